//! The POMDP view of a graph, in which the infosets are the observations.
//!
//! Decision nodes of different infosets that have the same actions, rewards and successors share
//! one *state*, so a decision node is a pair of a state and an observation. Each *state-action*
//! pair has a reward and a distribution over successor nodes. These are decision nodes, and the
//! chance nodes that are not inlined into their parents. A chance node has a state of its own, with
//! a single action.
//!
//! A controller chooses a memory state at one infoset and reads it at the next. The infosets that
//! can follow the same choice form a *stage*, such as one time step of a finite horizon. Each stage
//! numbers its memory states independently.

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashMap;

use super::sparse_vector::{SparseEntry, SparseVector, merge_duplicates};
use crate::evaluation::{ActionInfo, FoldedGraph, FoldedNode, Term};
use crate::model::graph::{Graph, TerminationInfo};
use crate::model::infosets::{InfosetId, Layout};
use crate::numerics::digraph::{DisjointSets, JaggedArray, find_strongly_connected_components};
use crate::runtime::memory_limit::{MemoryLimit, format_count};
use crate::{Result, SolveContext};

/// A chance node with a single parent is inlined unless both its number of outcomes and the number
/// of decision nodes in its parent's state reach this threshold.
const INLINING_THRESHOLD: usize = 3;
/// The memory per graph edge for the model, an initial controller and the upper bound.
const BYTES_PER_EDGE: f64 = 250.0;
/// The termination probability that searches add at each node if the episode length is unbounded.
const ARTIFICIAL_EXIT_PROBABILITY: f64 = 1e-6;

#[derive(Clone, Debug)]
pub struct StateAction {
    /// The expected immediate reward.
    pub reward: f64,
    /// The range of the successors in [`SparsePomdp::transitions`].
    pub transition_range: Range<u32>,
}

/// A decision node, which is a pair of a state and an observation, or a chance node.
#[derive(Clone, Copy, Debug)]
pub struct PomdpNode {
    /// `None` for a chance node, except that chance nodes on a cycle without decisions count as
    /// decision nodes of [`SparsePomdp::dummy_infoset`].
    pub infoset: Option<InfosetId>,
    /// The index of the node's first state-action pair, which also identifies its state.
    pub state: u32,
    pub stage: u32,
    /// The maximum number of chance nodes on a path from this node to the next decision node.
    pub height: u32,
}

pub struct SparsePomdp {
    /// In reverse topological order, apart from the edges that close cycles.
    pub nodes: Vec<PomdpNode>,
    pub state_actions: Vec<StateAction>,
    /// For each state-action pair, its exit probability and the inputs of its rounding error bound.
    pub action_infos: Vec<ActionInfo>,
    /// The successor nodes of all state-action pairs, with their probabilities.
    pub transitions: Vec<SparseEntry>,
    /// The state-action pair whose successors are the initial distribution.
    pub initial_state_action: u32,
    /// The problem's layout, followed by the dummy infoset.
    pub layout: Layout,
    /// For each infoset, its decision nodes.
    pub infoset_nodes: JaggedArray<u32>,
    /// For each action, the stage that reads the memory state chosen with it. The last element is
    /// the initial stage.
    next_stages: Vec<Option<u32>>,
    pub stage_count: usize,
    /// A feedback vertex set: the nodes that are successors of a node with the same or a lower
    /// index.
    pub feedback_nodes: Vec<u32>,
    /// `None` if the graph is acyclic.
    pub termination_info: Option<TerminationInfo>,
    pub folded_graph: Arc<FoldedGraph>,
    /// For each node, its index in `folded_graph`.
    pub folded_nodes: Vec<u32>,
}

/// The result of [`SparsePomdp::relabel_observations`].
pub struct RelabelledPomdp {
    pub model: SparsePomdp,
    /// For each node of `model`, a node of the original model that it represents.
    pub base_nodes: Vec<u32>,
}

/// A node's position within the subgraph of chance nodes.
#[derive(Clone, Copy, Default)]
struct ChanceTopology {
    /// Whether the node is on a cycle that consists of chance nodes only.
    is_on_cycle: bool,
    /// See [`PomdpNode::height`].
    height: u32,
}

/// The incoming edges of a node, which decide whether it is inlined.
#[derive(Clone, Copy)]
struct ParentInfo {
    in_degree: u32,
    /// The number of decision nodes in the state of the last parent, or `usize::MAX` if that parent
    /// is not a decision node.
    parent_state_size: usize,
}

/// Returns for each decision node the first node with the same actions, rewards and successors.
/// Each chance node represents itself.
fn find_representatives(folded: &FoldedGraph, chance_infoset: InfosetId) -> Vec<u32> {
    let mut representatives = HashMap::new();
    let find_representative = |(id, node): (u32, FoldedNode)| {
        if node.infoset == chance_infoset {
            return id;
        }
        let actions = node.constants.iter().zip(&folded.action_infos[folded.action_range(id)]);
        let action_fields = actions.flat_map(|(reward, action_info)| {
            [*reward, action_info.exit_probability, action_info.absolute_constant]
        });
        let term_fields = node.terms.iter().flat_map(|term| {
            [u64::from(term.action) << 32 | u64::from(term.child), term.weight.to_bits()]
        });
        let key: Vec<u64> = action_fields.map(f64::to_bits).chain(term_fields).collect();
        *representatives.entry((node.constants.len(), key)).or_insert(id)
    };
    (0..).zip(folded.nodes()).map(find_representative).collect()
}

fn compute_chance_topology(folded: &FoldedGraph, chance_infoset: InfosetId) -> Vec<ChanceTopology> {
    let chance_successors = |id: usize| {
        let node = folded.node(id as u32);
        node.terms.iter().filter(move |_| node.infoset == chance_infoset).map(|term| term.child)
    };
    let components = find_strongly_connected_components(folded.num_nodes(), chance_successors);
    let mut postorder: Vec<usize> = (0..components.len()).collect();
    postorder.sort_unstable_by_key(|&id| components[id]);
    let mut topology = vec![ChanceTopology::default(); components.len()];
    for id in postorder.into_iter().filter(|&id| folded.node(id as u32).infoset == chance_infoset) {
        let is_on_cycle =
            chance_successors(id).any(|child| components[child as usize] == components[id]);
        let child_heights = chance_successors(id).map(|child| topology[child as usize].height);
        let height = if is_on_cycle { 0 } else { 1 + child_heights.max().unwrap_or(0) };
        topology[id] = ChanceTopology { is_on_cycle, height };
    }
    topology
}

/// Returns the [`ParentInfo`] of each node. `state_sizes` has the number of nodes that each node
/// represents.
fn collect_parent_infos(
    folded: &FoldedGraph,
    chance_infoset: InfosetId,
    state_sizes: &[usize],
) -> Vec<ParentInfo> {
    let mut parent_infos =
        vec![ParentInfo { in_degree: 0, parent_state_size: usize::MAX }; folded.num_nodes()];
    // An edge from the root counts twice, so that the root's children are never inlined.
    folded.root.terms.iter().for_each(|term| parent_infos[term.child as usize].in_degree += 2);
    for (id, node) in folded.nodes().enumerate().filter(|&(id, _)| state_sizes[id] > 0) {
        let state_size = if node.infoset == chance_infoset { usize::MAX } else { state_sizes[id] };
        for term in node.terms {
            let parent_info = &mut parent_infos[term.child as usize];
            parent_info.in_degree += 1;
            parent_info.parent_state_size = state_size;
        }
    }
    parent_infos
}

impl SparsePomdp {
    pub fn new(graph: &Graph, context: &SolveContext) -> Result<Self> {
        let edge_count = graph.arrays().children.len();
        MemoryLimit::default().check_bytes(BYTES_PER_EDGE * edge_count as f64, || {
            format!("the POMDP model has {} edges", format_count(edge_count as f64))
        })?;
        let folded = FoldedGraph::from_graph(graph, context)?;
        let chance_infoset = graph.layout().chance_infoset();
        let folded_count = folded.num_nodes();
        let representatives = find_representatives(&folded, chance_infoset);
        let topology = compute_chance_topology(&folded, chance_infoset);
        context.check_stopped()?;
        let mut state_sizes = vec![0; folded_count];
        representatives.iter().for_each(|&id| state_sizes[id as usize] += 1);
        let parent_infos = collect_parent_infos(&folded, chance_infoset, &state_sizes);
        let is_inlined = |id: u32| {
            let ParentInfo { in_degree, parent_state_size } = parent_infos[id as usize];
            let is_small = parent_state_size.min(folded.node(id).terms.len()) < INLINING_THRESHOLD;
            topology[id as usize].height > 0
                && in_degree == 1
                && parent_state_size < usize::MAX
                && is_small
        };
        let folded_nodes: Vec<u32> =
            (0..folded_count as u32).filter(|&id| !is_inlined(id)).collect();
        let mut node_indices = vec![u32::MAX; folded_count];
        (0..)
            .zip(&folded_nodes)
            .for_each(|(node_index, &id)| node_indices[id as usize] = node_index);

        let (mut state_actions, mut action_infos, mut transitions) =
            (Vec::new(), Vec::new(), Vec::new());
        let mut add_state_action =
            |mut reward: f64, mut action_info: ActionInfo, terms: &[Term]| {
                let first_transition = transitions.len() as u32;
                for term in terms.iter().filter(|term| term.weight > 0.0) {
                    if !is_inlined(term.child) {
                        transitions
                            .push(SparseEntry::new(node_indices[term.child as usize], term.weight));
                        continue;
                    }
                    let child = folded.node(term.child);
                    let ActionInfo { exit_probability, absolute_constant, rounding_count } =
                        folded.action_infos[folded.action_range(term.child).start];
                    reward += term.weight * child.constants[0];
                    action_info.exit_probability += term.weight * exit_probability;
                    action_info.absolute_constant += term.weight * absolute_constant;
                    action_info.rounding_count =
                        action_info.rounding_count.saturating_add(rounding_count).saturating_add(2);
                    let outcomes = child.terms.iter().filter(|outcome| outcome.weight > 0.0);
                    transitions.extend(outcomes.map(|outcome| {
                        SparseEntry::new(
                            node_indices[outcome.child as usize],
                            term.weight * outcome.weight,
                        )
                    }));
                }
                let transition_range = first_transition..transitions.len() as u32;
                state_actions.push(StateAction { reward, transition_range });
                action_infos.push(action_info);
                state_actions.len() as u32 - 1
            };
        let mut states = vec![0; folded_count];
        for &id in folded_nodes.iter().filter(|&&id| representatives[id as usize] == id) {
            let node = folded.node(id);
            let actions = node
                .terms_by_action()
                .zip(node.constants)
                .zip(&folded.action_infos[folded.action_range(id)]);
            let last_state_action = actions
                .map(|((terms, &reward), &action_info)| {
                    add_state_action(reward, action_info, terms)
                })
                .fold(0, u32::max);
            states[id as usize] = last_state_action + 1 - node.constants.len() as u32;
        }
        let initial_state_action = add_state_action(
            folded.root.constant,
            folded.action_infos[folded.num_node_actions()],
            &folded.root.terms,
        );
        let make_node = |&id: &u32| {
            let ChanceTopology { is_on_cycle, height } = topology[id as usize];
            let infoset = folded.node(id).infoset;
            PomdpNode {
                infoset: (infoset != chance_infoset || is_on_cycle).then_some(infoset),
                state: states[representatives[id as usize] as usize],
                stage: 0,
                height,
            }
        };
        let model = Self {
            nodes: folded_nodes.iter().map(make_node).collect(),
            state_actions,
            action_infos,
            transitions,
            initial_state_action,
            layout: graph.layout().with_extra_infosets(1),
            infoset_nodes: JaggedArray::default(),
            next_stages: Vec::new(),
            stage_count: 0,
            feedback_nodes: Vec::new(),
            termination_info: graph.termination_info(),
            folded_graph: folded.into(),
            folded_nodes,
        };
        context.check_stopped()?;
        Ok(model.with_stages())
    }

    /// Returns the model in which decision node `i` belongs to the infoset `node_infosets[i]`,
    /// where infoset `j` has `action_counts[j]` actions. Nodes with the same state and new infoset
    /// are merged.
    pub fn relabel_observations(
        &self,
        action_counts: &[usize],
        node_infosets: &[u32],
    ) -> RelabelledPomdp {
        let (mut nodes, mut base_nodes, mut merged_indices) =
            (Vec::new(), Vec::new(), HashMap::new());
        let relabel_node = |(base_index, &node): (u32, &PomdpNode)| {
            let infoset_index = match node.infoset == Some(self.dummy_infoset()) {
                true => action_counts.len() as u32,
                false => node_infosets[base_index as usize],
            };
            let infoset = node.infoset.map(|_| InfosetId(infoset_index));
            *merged_indices.entry((infoset, node.state)).or_insert_with(|| {
                nodes.push(PomdpNode { infoset, ..node });
                base_nodes.push(base_index);
                nodes.len() as u32 - 1
            })
        };
        let new_indices: Vec<u32> = (0..).zip(&self.nodes).map(relabel_node).collect();
        let mut transitions = Vec::new();
        let relabel_state_action = |(index, state_action): (u32, &StateAction)| {
            let relabel_entry = |entry: &SparseEntry| {
                SparseEntry::new(new_indices[entry.index as usize], entry.weight)
            };
            let mut successors: SparseVector =
                self.successors(index).iter().map(relabel_entry).collect();
            merge_duplicates(&mut successors);
            let first_transition = transitions.len() as u32;
            transitions.append(&mut successors);
            StateAction {
                transition_range: first_transition..transitions.len() as u32,
                ..*state_action
            }
        };
        let model = Self {
            nodes,
            state_actions: (0..).zip(&self.state_actions).map(relabel_state_action).collect(),
            action_infos: self.action_infos.clone(),
            transitions,
            layout: Layout::new(action_counts).with_extra_infosets(1),
            infoset_nodes: JaggedArray::default(),
            next_stages: Vec::new(),
            feedback_nodes: Vec::new(),
            folded_graph: self.folded_graph.clone(),
            folded_nodes: base_nodes.iter().map(|&node| self.folded_nodes[node as usize]).collect(),
            ..*self
        };
        RelabelledPomdp { model: model.with_stages(), base_nodes }
    }

    /// Computes `infoset_nodes`, the stages and `feedback_nodes`. A stage is a connected component
    /// of the graph that links the nodes, infosets and actions that share a memory state.
    fn with_stages(mut self) -> Self {
        let node_count = self.nodes.len() as u32;
        let decision_nodes =
            self.nodes.iter().zip(0..).filter_map(|(node, index)| Some((node.infoset?.0, index)));
        self.infoset_nodes = JaggedArray::from_pairs(self.layout.num_infosets(), decision_nodes);
        // The elements of `sets` are the nodes, the infosets, the actions and the start, in that
        // order.
        let infoset_offset = node_count;
        let action_offset = infoset_offset + self.layout.num_infosets() as u32;
        let start_element = action_offset + self.layout.num_actions() as u32;
        let mut sets = DisjointSets::new(start_element as usize + 1);
        let mut link_elements = |left: u32, right: u32| _ = sets.union(left, right);
        let mut is_feedback = vec![false; self.nodes.len()];
        for (index, node) in (0..).zip(&self.nodes) {
            let actions = node.infoset.map_or(0..1, |infoset| self.layout.range(infoset));
            node.infoset.inspect(|infoset| link_elements(index, infoset_offset + infoset.0));
            let preserves_memory = self.agent_infoset(node).is_none();
            for (state_action, action) in (node.state..).zip(actions) {
                let source = if preserves_memory { index } else { action_offset + action as u32 };
                for successor in self.successors(state_action) {
                    link_elements(source, successor.index);
                    is_feedback[successor.index as usize] |= successor.index >= index;
                }
            }
        }
        // The last action is that of the dummy infoset.
        link_elements(start_element - 1, infoset_offset + self.dummy_infoset().0);
        self.initial_distribution()
            .iter()
            .for_each(|entry| link_elements(start_element, entry.index));
        let mut stages = HashMap::new();
        for (index, node) in (0..).zip(&mut self.nodes) {
            let new_stage = stages.len() as u32;
            node.stage = *stages.entry(sets.find(index)).or_insert(new_stage);
        }
        self.next_stages = (action_offset..=start_element)
            .map(|element| stages.get(&sets.find(element)).copied())
            .collect();
        self.stage_count = stages.len();
        self.feedback_nodes = (0..node_count).filter(|&node| is_feedback[node as usize]).collect();
        self
    }

    /// Returns the last infoset, which holds the nodes on chance-only cycles. Its single action
    /// leaves the memory state unchanged.
    pub fn dummy_infoset(&self) -> InfosetId {
        InfosetId(self.layout.num_infosets() as u32 - 1)
    }

    /// Returns the infoset in which an agent decides at `node`: `None` for chance and for the dummy
    /// infoset.
    #[inline(always)]
    pub fn agent_infoset(&self, node: &PomdpNode) -> Option<InfosetId> {
        node.infoset.filter(|&infoset| infoset != self.dummy_infoset())
    }

    /// Returns all infosets except the dummy infoset.
    pub fn infosets(&self) -> impl Iterator<Item = InfosetId> + use<> {
        (0..self.dummy_infoset().0).map(InfosetId)
    }

    /// Returns the successor nodes of `state_action`, with their probabilities.
    #[inline(always)]
    pub fn successors(&self, state_action: u32) -> &[SparseEntry] {
        let range = &self.state_actions[state_action as usize].transition_range;
        &self.transitions[range.start as usize..range.end as usize]
    }

    /// Returns the expected immediate reward of `state_action`.
    #[inline(always)]
    pub fn reward(&self, state_action: u32) -> f64 {
        self.state_actions[state_action as usize].reward
    }

    /// Returns the distribution over the nodes at which an episode starts.
    pub fn initial_distribution(&self) -> &[SparseEntry] {
        self.successors(self.initial_state_action)
    }

    pub fn action_count(&self, infoset: InfosetId) -> u32 {
        self.layout.range(infoset).len() as u32
    }

    /// Returns the stage of `infoset`, or `None` if the infoset is unreachable.
    pub fn stage(&self, infoset: InfosetId) -> Option<u32> {
        self.infoset_nodes.row(infoset.index()).first().map(|&node| self.nodes[node as usize].stage)
    }

    /// Returns the stage that reads the memory state chosen with `action`, or `None` if no stage
    /// reads it.
    pub fn next_stage(&self, infoset: InfosetId, action: u32) -> Option<u32> {
        self.next_stages[self.layout.range(infoset).start + action as usize]
    }

    /// Returns the stage of the successors of `state_action`, or `None` if it has no successors.
    pub fn successor_stage(&self, state_action: u32) -> Option<u32> {
        self.successors(state_action).first().map(|entry| self.nodes[entry.index as usize].stage)
    }

    pub fn initial_stage(&self) -> Option<u32> {
        self.next_stages[self.layout.num_actions()]
    }

    /// Returns the artificial discount that searches apply at each node. The discount is 1 unless
    /// the episode length is unbounded.
    pub fn search_discount(&self) -> f64 {
        if self.termination_info.is_some_and(|info| info.max_expected_length.is_infinite()) {
            1.0 - ARTIFICIAL_EXIT_PROBABILITY
        } else {
            1.0
        }
    }

    /// Returns an estimate of the number of steps in an episode.
    pub fn typical_episode_length(&self) -> f64 {
        self.termination_info.map_or(self.stage_count as f64, |info| info.typical_length)
    }

    /// Returns the number of multiplications per memory state in one sweep over the model.
    pub fn size(&self) -> usize {
        self.nodes.len() + self.transitions.len()
    }
}
