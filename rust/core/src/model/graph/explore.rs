//! Builds the graph of a transition system, with one node for each distinct reachable state.
//!
//! The search is depth first, so states are expanded in the order of their first occurrence in the
//! unrolled tree.

use std::hash::Hash;

use hashbrown::HashMap;

use super::{Edge, Graph, GraphBuilder};
use crate::model::infosets::{ActionSetId, InfosetId, Labels};
use crate::model::tree::{Node, NodeId, Tag};
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Result, SolveContext};

/// The number of edges between two checks of the memory limit and the context.
const CHECK_INTERVAL: usize = 1 << 16;

#[derive(Clone, Copy, Debug)]
pub enum NodeKind {
    Chance(ActionSetId),
    Decision(InfosetId),
}

#[derive(Clone, Copy, Debug)]
pub enum Successor<S> {
    State(S),
    /// A terminal node with this payoff.
    Terminal(f64),
}

/// An [`Edge`] whose target has no [`NodeId`] yet.
#[derive(Clone, Copy, Debug)]
pub struct Transition<S> {
    pub successor: Successor<S>,
    pub probability: f64,
    pub reward: f64,
    pub factor: f64,
}

impl<S> From<Successor<S>> for Transition<S> {
    fn from(successor: Successor<S>) -> Self {
        Self { successor, probability: 1.0, reward: 0.0, factor: 1.0 }
    }
}

pub trait TransitionSystem {
    type State: Copy + Eq + Hash;

    /// Pushes a transition for each action of `state`, in order, and returns the kind of its node.
    /// [`explore`] calls this once for each state.
    fn expand(
        &mut self,
        state: Self::State,
        labels: &mut Labels,
        transitions: &mut Vec<Transition<Self::State>>,
    ) -> Result<NodeKind>;

    /// Returns the index in [`Labels::states`] of the model state of a decision node.
    fn model_state(&self, _state: Self::State) -> Option<u32> {
        None
    }
}

impl Graph {
    /// Returns node `id` as a successor in a transition system. `make_state` creates the state of a
    /// non-terminal node.
    pub(crate) fn get_successor<S>(
        &self,
        id: NodeId,
        make_state: impl FnOnce(NodeId) -> S,
    ) -> Successor<S> {
        if let Node::Leaf(payoff) = self.node(id) {
            Successor::Terminal(payoff)
        } else {
            Successor::State(make_state(id))
        }
    }
}

/// An edge whose target node has not been looked up yet.
struct PendingEdge<S> {
    /// `usize::MAX` for the start state, which has no incoming edge.
    index: usize,
    successor: Successor<S>,
}

/// Returns the unvalidated graph of the states of `system` that are reachable from `start`.
pub fn explore<System: TransitionSystem>(
    system: &mut System,
    start: Successor<System::State>,
    labels: Labels,
    memory_limit: &MemoryLimit,
    context: &SolveContext,
) -> Result<GraphBuilder> {
    let mut builder = GraphBuilder { labels, ..GraphBuilder::default() };
    let mut state_nodes = HashMap::new();
    let mut terminal_nodes = HashMap::new();
    let mut transitions = Vec::new();
    let mut pending = vec![PendingEdge { index: usize::MAX, successor: start }];
    let mut next_check = CHECK_INTERVAL;
    while let Some(PendingEdge { index: edge_index, successor }) = pending.pop() {
        let new_node = NodeId(builder.tags.len() as u32);
        let child = match successor {
            Successor::Terminal(payoff) => {
                *terminal_nodes.entry(payoff.to_bits()).or_insert_with(|| builder.push_leaf(payoff))
            }
            Successor::State(state) => *state_nodes.entry(state).or_insert(new_node),
        };
        if let Some(slot) = builder.children.get_mut(edge_index) {
            *slot = child;
        }
        let (Successor::State(state), true) = (successor, child == new_node) else { continue };
        let kind = system.expand(state, &mut builder.labels, &mut transitions)?;
        builder.tags.push(match kind {
            NodeKind::Chance(action_set) => Tag::chance(action_set),
            NodeKind::Decision(infoset) => Tag(infoset.0),
        });
        if let NodeKind::Decision(_) = kind {
            builder.set_model_state(system.model_state(state));
        }
        let first_edge = builder.children.len();
        for &Transition { probability, reward, factor, .. } in &transitions {
            builder.push_edge(Edge { child: new_node, probability, reward, factor });
        }
        pending.extend(transitions.drain(..).enumerate().rev().map(|(action, transition)| {
            PendingEdge { index: first_edge + action, successor: transition.successor }
        }));
        if first_edge >= next_check {
            next_check = first_edge + CHECK_INTERVAL;
            memory_limit.check_graph_size(
                "at least",
                builder.tags.len() as f64,
                first_edge as f64,
            )?;
            context.report_and_check(builder.tags.len())?;
        }
    }
    Ok(builder)
}
