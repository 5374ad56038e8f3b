//! Classifies the recall of a graph, without unrolling it.
//!
//! As in a tree, recall is perfect if and only if all histories of each infoset have the same last
//! action of the agent. The agent is absentminded if some path visits an infoset twice.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use super::Graph;
use crate::model::infosets::InfosetId;
use crate::model::tree::{Node, NodeId, ParentActions, Recall, Step, Witness};
use crate::{Result, SolveContext};

/// A state of the breadth-first search: a node, with the agent's last action on a path to it. The
/// search keeps at most two for each node, with different last actions.
#[derive(Clone, Copy)]
struct Arrival {
    node: NodeId,
    /// The strategy index of the agent's last action.
    last_action: Option<u32>,
    predecessor: Option<Predecessor>,
}

/// The parent in a breadth-first search tree, and the action that is taken there.
#[derive(Clone, Copy)]
struct Predecessor {
    /// The parent's index among the arrivals or the nodes.
    index: u32,
    action: u32,
}

/// The distinct last actions with which the search has reached one node.
#[derive(Clone, Copy)]
enum LastActions {
    Unreached,
    One(Option<u32>),
    Several,
}

/// Two arrivals at one infoset with different last actions.
struct Conflict {
    infoset: InfosetId,
    arrival_indices: [u32; 2],
}

struct ArrivalSearchResult {
    arrivals: Vec<Arrival>,
    conflict: Option<Conflict>,
}

impl Graph {
    fn infoset(&self, id: NodeId) -> Option<InfosetId> {
        self.arrays.tags[id.index()].infoset()
    }

    /// Searches breadth first until the first conflict. Infosets for which `is_owned` is false
    /// count as chance.
    fn search_arrivals(
        &self,
        is_owned: &dyn Fn(&InfosetId) -> bool,
        context: &SolveContext,
    ) -> Result<ArrivalSearchResult> {
        let mut arrivals = vec![Arrival { node: Self::ROOT, last_action: None, predecessor: None }];
        let mut node_actions = vec![LastActions::Unreached; self.stored_node_count()];
        node_actions[Self::ROOT.index()] = LastActions::One(None);
        let mut first_arrivals: Vec<Option<u32>> = vec![None; self.layout.num_infosets()];
        let mut index = 0;
        while let Some(&Arrival { node, last_action, .. }) = arrivals.get(index as usize) {
            context.check_periodically(index as usize)?;
            let infoset = self.infoset(node).filter(is_owned);
            if let Some(infoset) = infoset {
                let first_index = *first_arrivals[infoset.index()].get_or_insert(index);
                if arrivals[first_index as usize].last_action != last_action {
                    let conflict =
                        Some(Conflict { infoset, arrival_indices: [first_index, index] });
                    return Ok(ArrivalSearchResult { arrivals, conflict });
                }
            }
            let start = infoset.map(|infoset| self.layout.range(infoset).start as u32);
            for (action, edge) in (0..).zip(self.edges(node)) {
                let last_action = start.map(|start| start + action).or(last_action);
                let child_actions = &mut node_actions[edge.child.index()];
                *child_actions = match *child_actions {
                    LastActions::Unreached => LastActions::One(last_action),
                    LastActions::One(action) if action != last_action => LastActions::Several,
                    _ => continue,
                };
                arrivals.push(Arrival {
                    node: edge.child,
                    last_action,
                    predecessor: Some(Predecessor { index, action }),
                });
            }
            index += 1;
        }
        Ok(ArrivalSearchResult { arrivals, conflict: None })
    }

    /// Returns each infoset's parent action, or `None` if recall is not perfect.
    pub fn find_parent_actions(&self, context: &SolveContext) -> Result<Option<ParentActions>> {
        self.find_parent_actions_among(&|_| true, context)
    }

    /// Like [`Self::find_parent_actions`], but infosets for which `is_owned` is false count as
    /// chance.
    pub fn find_parent_actions_among(
        &self,
        is_owned: &dyn Fn(&InfosetId) -> bool,
        context: &SolveContext,
    ) -> Result<Option<ParentActions>> {
        let ArrivalSearchResult { arrivals, conflict: None } =
            self.search_arrivals(is_owned, context)?
        else {
            return Ok(None);
        };
        let mut parent_actions = vec![None; self.layout.num_infosets()];
        for Arrival { node, last_action, .. } in arrivals {
            if let Some(infoset) = self.infoset(node) {
                parent_actions[infoset.index()] = last_action.map(|action| action as usize);
            }
        }
        Ok(Some(parent_actions))
    }

    /// Returns whether `agent` has perfect recall of its own infosets and actions.
    pub fn has_perfect_recall(&self, agent: u32, context: &SolveContext) -> Result<bool> {
        let is_owned = |infoset: &InfosetId| self.labels().infosets[infoset.index()].agent == agent;
        Ok(self.find_parent_actions_among(&is_owned, context)?.is_some())
    }

    /// Returns the kind of recall, with a witness unless it is perfect.
    pub fn classify_recall(&self, context: &SolveContext) -> Result<Recall<'_>> {
        let ArrivalSearchResult { arrivals, conflict: Some(Conflict { infoset, arrival_indices }) } =
            self.search_arrivals(&|_| true, context)?
        else {
            return Ok(Recall::Perfect);
        };
        let mut repeated_infoset = None;
        self.visit_repeated_infosets(context, |node, infoset| {
            repeated_infoset = Some((node, infoset));
            ControlFlow::Break(())
        })?;
        if let Some((node, infoset)) = repeated_infoset {
            let prefix = if node == Self::ROOT {
                Vec::new()
            } else {
                self.find_shortest_path(Self::ROOT, |id| id == node)
            };
            let suffix = self.find_shortest_path(node, |id| self.infoset(id) == Some(infoset));
            let full_history = [&prefix[..], &suffix].concat();
            return Ok(Recall::Absentminded(Witness {
                infoset,
                histories: [prefix, full_history],
            }));
        }
        let build_history = |arrival_index: u32| {
            let get_predecessor = |index: u32| arrivals[index as usize].predecessor;
            let predecessors =
                std::iter::successors(get_predecessor(arrival_index), |predecessor| {
                    get_predecessor(predecessor.index)
                });
            let steps = predecessors.map(|Predecessor { index, action }| {
                self.make_step(arrivals[index as usize].node, action as usize)
            });
            let mut steps: Vec<_> = steps.collect();
            steps.reverse();
            steps
        };
        Ok(Recall::Imperfect(Witness { infoset, histories: arrival_indices.map(build_history) }))
    }

    fn make_step(&self, id: NodeId, action: usize) -> Step<'_> {
        Step { id, node: self.node(id), action }
    }

    /// Returns a shortest non-empty path from `start` to a node for which `is_target` is true.
    /// Panics if there is none.
    fn find_shortest_path(
        &self,
        start: NodeId,
        is_target: impl Fn(NodeId) -> bool,
    ) -> Vec<Step<'_>> {
        let mut predecessors: Vec<Option<Predecessor>> = vec![None; self.stored_node_count()];
        let mut queue = VecDeque::from([start]);
        while let Some(id) = queue.pop_front() {
            for (action, edge) in (0..).zip(self.edges(id)) {
                let predecessor = Predecessor { index: id.0, action };
                if is_target(edge.child) {
                    let ancestors = std::iter::successors(Some(predecessor), |ancestor| {
                        predecessors[ancestor.index as usize]
                    });
                    let mut steps: Vec<_> = ancestors
                        .map(|Predecessor { index, action }| {
                            self.make_step(NodeId(index), action as usize)
                        })
                        .collect();
                    steps.reverse();
                    return steps;
                }
                if edge.child != start && predecessors[edge.child.index()].is_none() {
                    predecessors[edge.child.index()] = Some(predecessor);
                    queue.push_back(edge.child);
                }
            }
        }
        unreachable!("a target is reachable from the start node")
    }

    /// Returns for each infoset whether no path visits it twice, so that the utility is linear in
    /// it.
    pub fn find_linear_infosets(&self, context: &SolveContext) -> Result<Vec<bool>> {
        let mut is_linear = vec![true; self.layout.num_infosets()];
        self.visit_repeated_infosets(context, |_, infoset| {
            is_linear[infoset.index()] = false;
            ControlFlow::Continue(())
        })?;
        Ok(is_linear)
    }

    /// Returns the length of the longest path from each node to a leaf, which strictly decreases
    /// along every edge. With cycles, all heights are 0.
    fn compute_heights(&self) -> Vec<u32> {
        let mut heights = vec![0; self.stored_node_count()];
        for &id in self.postorder.iter().filter(|_| !self.has_cycles) {
            let height = self.edges(id).map(|edge| heights[edge.child.index()] + 1).max();
            heights[id.index()] = height.unwrap_or(0);
        }
        heights
    }

    /// Calls `visit` at least once for each infoset that some path visits twice, with a node from
    /// which the infoset is reachable again.
    ///
    /// Infosets are processed in chunks of 64, with a bit set of the reachable infosets for each
    /// node. A pass covers only the heights at which the chunk has nodes, which is a small range in
    /// a model with a horizon.
    fn visit_repeated_infosets(
        &self,
        context: &SolveContext,
        mut visit: impl FnMut(NodeId, InfosetId) -> ControlFlow<()>,
    ) -> Result<()> {
        let heights = self.compute_heights();
        let mut height_ranges = vec![(u32::MAX, 0); self.layout.num_infosets()];
        let mut is_reported = vec![false; height_ranges.len()];
        for &id in self.postorder.iter().rev() {
            let Some(infoset) = self.infoset(id) else { continue };
            let (low, high) = height_ranges[infoset.index()];
            height_ranges[infoset.index()] =
                (low.min(heights[id.index()]), high.max(heights[id.index()]));
            if !is_reported[infoset.index()]
                && self.edges(id).any(|edge| self.infoset(edge.child) == Some(infoset))
            {
                is_reported[infoset.index()] = true;
                if visit(id, infoset).is_break() {
                    return Ok(());
                }
            }
        }
        let is_candidate = |&infoset: &usize| {
            !is_reported[infoset]
                && (self.has_cycles || height_ranges[infoset].0 < height_ranges[infoset].1)
        };
        let mut candidates: Vec<usize> = (0..height_ranges.len()).filter(is_candidate).collect();
        candidates.sort_by_key(|&infoset| height_ranges[infoset]);
        let mut nodes_by_height = self.postorder.clone();
        nodes_by_height.sort_by_key(|id| heights[id.index()]);
        let mut infoset_bits = vec![0u64; height_ranges.len()];
        // For each node, the infosets of the chunk that are reachable from it, including its own.
        let mut reachable_sets = vec![0u64; self.stored_node_count()];
        for chunk in candidates.chunks(u64::BITS as usize) {
            (0..).zip(chunk).for_each(|(bit, &infoset)| infoset_bits[infoset] = 1 << bit);
            let max_height =
                chunk.iter().map(|&infoset| height_ranges[infoset].1).max().unwrap_or(0);
            let start = nodes_by_height
                .partition_point(|id| heights[id.index()] < height_ranges[chunk[0]].0);
            let nodes = &nodes_by_height
                [start..nodes_by_height.partition_point(|id| heights[id.index()] <= max_height)];
            let mut has_changed = true;
            while std::mem::take(&mut has_changed) {
                for (index, &id) in nodes.iter().enumerate() {
                    context.check_periodically(index)?;
                    let descendant_set = self
                        .edges(id)
                        .fold(0, |set, edge| set | reachable_sets[edge.child.index()]);
                    let node_bit =
                        self.infoset(id).map_or(0, |infoset| infoset_bits[infoset.index()]);
                    if let Node::Decision(infoset) = self.node(id)
                        && descendant_set & node_bit != 0
                        && visit(id, infoset).is_break()
                    {
                        return Ok(());
                    }
                    has_changed |=
                        self.has_cycles && reachable_sets[id.index()] != descendant_set | node_bit;
                    reachable_sets[id.index()] = descendant_set | node_bit;
                }
            }
            chunk.iter().for_each(|&infoset| infoset_bits[infoset] = 0);
            nodes.iter().for_each(|id| reachable_sets[id.index()] = 0);
        }
        Ok(())
    }
}
