//! Validates a [`GraphBuilder`], and computes the postorder and the statistics of the [`Graph`].

use super::Graph;
use super::builder::{Edge, GraphBuilder, check_magnitude};
use crate::model::infosets::{Label, Layout};
use crate::model::tree::{Node, NodeId, Tag, TreeStatistics};
use crate::runtime::memory_limit::MAX_NODE_COUNT;
use crate::{Error, Result, SolveContext};

impl GraphBuilder {
    /// Returns the validated graph, or [`Error::Unbounded`] if some strategy can collect positive
    /// rewards indefinitely.
    pub fn finish(self, context: &SolveContext) -> Result<Graph> {
        if self.tags.len().max(self.children.len()) as u64 > MAX_NODE_COUNT {
            return Err(Error::too_large(format!(
                "a graph has at most {MAX_NODE_COUNT} nodes and edges"
            )));
        }
        let layout = Layout::new(&self.labels.compute_arities()?);
        let offsets = self.check_nodes(&layout)?;
        self.check_rewards_and_factors()?;
        let mut graph = Graph {
            arrays: self,
            layout,
            offsets,
            postorder: Vec::new(),
            has_cycles: false,
            termination_info: None,
            statistics: TreeStatistics::default(),
            payoff_range: (0.0, 0.0),
        };
        graph.compute_postorder(context)?;
        if let Some(builder) = graph.add_missing_mass_edges() {
            return builder.finish(context);
        }
        match graph.has_cycles {
            true => graph.compute_cyclic_statistics(context)?,
            false => graph.compute_acyclic_statistics(context)?,
        }
        Ok(graph)
    }
}

/// A summary of the unrolled subtree of one node.
#[derive(Clone, Copy, Default)]
struct SubtreeSummary {
    statistics: TreeStatistics,
    /// The minimum and the maximum total reward of a path to a leaf.
    min_total: f64,
    max_total: f64,
    /// The maximum product of the factors on a path.
    max_factor: f64,
}

impl Graph {
    /// Sets `postorder` and `has_cycles` by a depth-first search. Returns an error if a node is
    /// unreachable.
    fn compute_postorder(&mut self, context: &SolveContext) -> Result<()> {
        #[derive(Clone, Copy, PartialEq)]
        enum VisitState {
            Unvisited,
            OnPath,
            Finished,
        }
        let mut visit_states = vec![VisitState::Unvisited; self.stored_node_count()];
        let mut postorder = Vec::with_capacity(visit_states.len());
        let mut has_cycles = false;
        let mut path = vec![(Self::ROOT, self.edges(Self::ROOT))];
        visit_states[Self::ROOT.index()] = VisitState::OnPath;
        while let Some((node, edges)) = path.last_mut() {
            let tree_edge = edges.find(|edge| {
                has_cycles |= visit_states[edge.child.index()] == VisitState::OnPath;
                visit_states[edge.child.index()] == VisitState::Unvisited
            });
            if let Some(Edge { child, .. }) = tree_edge {
                visit_states[child.index()] = VisitState::OnPath;
                path.push((child, self.edges(child)));
            } else {
                context.check_periodically(postorder.len())?;
                visit_states[node.index()] = VisitState::Finished;
                postorder.push(*node);
                path.pop();
            }
        }
        drop(path);
        if let Some(node) = visit_states.iter().position(|&state| state == VisitState::Unvisited) {
            return Err(Error::Node { node, reason: "the root does not lead to this node".into() });
        }
        self.postorder = postorder;
        self.has_cycles = has_cycles;
        Ok(())
    }

    /// Returns a copy in which missing mass is an edge to a terminal node with payoff 0, or `None`
    /// if the graph has no edge rewards or no missing mass.
    ///
    /// An episode that ends through missing mass keeps its earlier rewards, and the unrolled tree
    /// can only represent those with a leaf.
    fn add_missing_mass_edges(&self) -> Option<GraphBuilder> {
        if !self.arrays.has_rewards() || !self.node_ids().any(|id| self.missing_mass(id) > 0.0) {
            return None;
        }
        let mut builder = GraphBuilder {
            labels: self.labels().clone(),
            payoffs: self.arrays.payoffs.clone(),
            start_reward: self.arrays.start_reward,
            states: self.arrays.states.clone(),
            ..GraphBuilder::default()
        };
        let terminal_node = NodeId(self.stored_node_count() as u32);
        let mut extended_action_sets = vec![None; builder.labels.action_sets.len()];
        for id in self.node_ids() {
            let missing_mass = self.missing_mass(id);
            let tag = match self.node(id) {
                Node::Chance(action_set, _) if missing_mass > 0.0 => {
                    let actions = self.actions(id).iter().cloned().chain([Label::from("lost")]);
                    let extended_action_set = &mut extended_action_sets[action_set.0 as usize];
                    Tag::chance(
                        *extended_action_set
                            .get_or_insert_with(|| builder.labels.add_action_set(actions)),
                    )
                }
                _ => self.arrays.tags[id.index()],
            };
            builder.tags.push(tag);
            self.edges(id).for_each(|edge| builder.push_edge(edge));
            if missing_mass > 0.0 {
                builder.push_edge(Edge {
                    child: terminal_node,
                    probability: missing_mass,
                    reward: 0.0,
                    factor: 1.0,
                });
            }
        }
        builder.push_leaf(0.0);
        Some(builder)
    }

    /// Sets the statistics and the payoff range of the unrolled tree, in one bottom-up pass.
    fn compute_acyclic_statistics(&mut self, context: &SolveContext) -> Result<()> {
        let mut summaries = vec![SubtreeSummary::default(); self.stored_node_count()];
        for (index, &id) in self.postorder.iter().enumerate() {
            context.check_periodically(index)?;
            let mut summary = SubtreeSummary {
                min_total: f64::INFINITY,
                max_total: f64::NEG_INFINITY,
                max_factor: 1.0,
                ..SubtreeSummary::default()
            };
            match self.node(id) {
                Node::Leaf(payoff) => {
                    summary = SubtreeSummary { min_total: payoff, max_total: payoff, ..summary };
                    summary.statistics.leaf_count = 1.0;
                }
                Node::Chance(..) => summary.statistics.chance_count = 1.0,
                Node::Decision(_) => summary.statistics.decision_count = 1.0,
            }
            for Edge { child, reward, factor, .. } in self.edges(id) {
                let child_summary = summaries[child.index()];
                summary.statistics.decision_count += child_summary.statistics.decision_count;
                summary.statistics.chance_count += child_summary.statistics.chance_count;
                summary.statistics.leaf_count += child_summary.statistics.leaf_count;
                summary.statistics.depth =
                    summary.statistics.depth.max(child_summary.statistics.depth + 1.0);
                summary.min_total =
                    summary.min_total.min(reward + factor * child_summary.min_total);
                summary.max_total =
                    summary.max_total.max(reward + factor * child_summary.max_total);
                summary.max_factor = summary.max_factor.max(factor * child_summary.max_factor);
            }
            check_magnitude("the total payoff of an episode", summary.min_total)?;
            check_magnitude("the total payoff of an episode", summary.max_total)?;
            check_magnitude("the product of an episode's factors", summary.max_factor)?;
            summaries[id.index()] = summary;
        }
        let SubtreeSummary { statistics, min_total, max_total, .. } = summaries[Self::ROOT.index()];
        self.statistics = statistics;
        self.payoff_range =
            (self.arrays.start_reward + min_total, self.arrays.start_reward + max_total);
        Ok(())
    }

    fn compute_cyclic_statistics(&mut self, context: &SolveContext) -> Result<()> {
        if self.arrays.factors.iter().any(|&factor| factor > 1.0) {
            return Err(Error::invalid_input(
                "in a graph with cycles, no edge's factor may exceed 1".into(),
            ));
        }
        self.statistics = TreeStatistics {
            decision_count: f64::INFINITY,
            chance_count: f64::INFINITY,
            leaf_count: f64::INFINITY,
            depth: f64::INFINITY,
        };
        let extend_range = |(low, high): (f64, f64), reward| (low.min(reward), high.max(reward));
        self.payoff_range = self.arrays.all_rewards().fold((0.0, 0.0), extend_range);
        self.termination_info = Some(self.compute_termination_info(context)?);
        Ok(())
    }
}
