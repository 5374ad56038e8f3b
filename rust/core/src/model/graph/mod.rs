//! Problems as directed graphs, which store each distinct state once.
//!
//! A [`Graph`] is a [`GraphBuilder`] that passed validation, so no other code validates it again.
//! The value of an edge is `reward + factor * value(child)`, and that of a node is the expectation
//! over its edges under chance or the strategy. A factor below 1 is a discount. Cycles are allowed
//! unless some strategy can collect positive rewards in one indefinitely.

mod builder;
mod end_components;
mod explore;
mod recall;
mod recall_benefit;
mod reference;
mod template;
mod unroll;
mod validation;

pub use builder::{Edge, GraphBuilder, UNNAMED_STATE};
pub use explore::{NodeKind, Successor, Transition, TransitionSystem, explore};
pub use template::{Branch, InstantiatedTemplate, Target, Template};

use crate::model::infosets::{Label, Labels, Layout};
use crate::model::tree::{Node, NodeId, TreeStatistics, compute_missing_mass};

/// Properties of the episode length of a graph with cycles, under any strategy.
#[derive(Clone, Copy, Debug)]
pub struct TerminationInfo {
    /// An estimate of the episode length, which guides the choice between a direct and an iterative
    /// linear solver.
    pub typical_length: f64,
    /// An upper bound on the expected number of nodes in an episode. Infinite unless every cycle is
    /// discounted.
    pub max_expected_length: f64,
    /// Whether the graph has an end component.
    pub may_not_terminate: bool,
}

#[derive(Clone, Debug)]
pub struct Graph {
    arrays: GraphBuilder,
    layout: Layout,
    /// For each node, the index of its first edge, or for a terminal node the index of its payoff.
    offsets: Vec<u32>,
    postorder: Vec<NodeId>,
    has_cycles: bool,
    termination_info: Option<TerminationInfo>,
    statistics: TreeStatistics,
    payoff_range: (f64, f64),
}

impl Graph {
    pub const ROOT: NodeId = NodeId(0);

    /// Returns the arrays and labels.
    pub fn arrays(&self) -> &GraphBuilder {
        &self.arrays
    }

    /// Returns the index in [`Labels::states`] of the model state of decision node `id`.
    pub fn state(&self, id: NodeId) -> Option<u32> {
        self.arrays.states.get(id.index()).copied().filter(|&state| state != UNNAMED_STATE)
    }

    /// Returns a copy in which each node's state is its index, so that each node of a product
    /// identifies its original node.
    pub(crate) fn with_nodes_as_states(&self) -> Self {
        let mut graph = self.clone();
        graph.arrays.states = self.node_ids().map(|id| id.0).collect();
        graph
    }

    pub fn labels(&self) -> &Labels {
        &self.arrays.labels
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    pub fn stored_node_count(&self) -> usize {
        self.arrays.tags.len()
    }

    pub fn has_cycles(&self) -> bool {
        self.has_cycles
    }

    /// Returns `None` for an acyclic graph.
    pub(crate) fn termination_info(&self) -> Option<TerminationInfo> {
        self.termination_info
    }

    pub fn node_ids(&self) -> impl Iterator<Item = NodeId> + Clone + use<> {
        (0..self.stored_node_count() as u32).map(NodeId)
    }

    /// Returns the statistics of the unrolled tree.
    pub fn statistics(&self) -> TreeStatistics {
        self.statistics
    }

    /// Returns the minimum and the maximum total reward of an episode. With cycles, returns those
    /// of a single reward or terminal payoff.
    pub fn payoff_range(&self) -> (f64, f64) {
        self.payoff_range
    }

    /// Returns all nodes in depth-first postorder: each after its children, except along back
    /// edges.
    pub fn postorder(&self) -> &[NodeId] {
        &self.postorder
    }

    #[inline]
    pub fn node(&self, id: NodeId) -> Node<'_> {
        let tag = self.arrays.tags[id.index()];
        let offset = self.offsets[id.index()] as usize;
        if let Some(infoset) = tag.infoset() {
            Node::Decision(infoset)
        } else if let Some(action_set) = tag.action_set() {
            let arity = self.labels().action_set(action_set).len();
            Node::Chance(action_set, &self.arrays.probabilities[offset..offset + arity])
        } else {
            Node::Leaf(self.arrays.payoffs[offset])
        }
    }

    /// Returns the action labels of node `id`.
    #[inline]
    pub fn actions(&self, id: NodeId) -> &[Label] {
        self.node(id).actions(self.labels())
    }

    #[inline]
    pub fn edge(&self, id: NodeId, action: usize) -> Edge {
        self.arrays.edge(self.offsets[id.index()] as usize + action)
    }

    #[inline]
    pub fn edges(&self, id: NodeId) -> impl DoubleEndedIterator<Item = Edge> + Clone {
        (0..self.actions(id).len()).map(move |action| self.edge(id, action))
    }

    /// Returns 1 minus the sum of the probabilities of node `id`, which is negative if the sum
    /// exceeds 1.
    pub(crate) fn missing_mass(&self, id: NodeId) -> f64 {
        if let Node::Chance(_, probabilities) = self.node(id) {
            compute_missing_mass(probabilities)
        } else {
            0.0
        }
    }

    /// Returns for each node whether it has more than one incoming edge. The root has an implicit
    /// one.
    pub fn find_shared_nodes(&self) -> Vec<bool> {
        let mut is_seen = vec![false; self.stored_node_count()];
        let mut is_shared = is_seen.clone();
        for child in self.arrays.children.iter().chain([&Self::ROOT]) {
            is_shared[child.index()] = std::mem::replace(&mut is_seen[child.index()], true);
        }
        is_shared
    }
}
