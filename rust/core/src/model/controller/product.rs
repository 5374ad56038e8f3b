//! The product of a graph with its agents' memory states.
//!
//! A state of the product is a node, with the memory state of every agent that may still act. Each
//! agent observes and updates only its own memory.

use std::ops::Range;

use hashbrown::HashMap;

use crate::model::graph::{
    Edge, Graph, GraphBuilder, NodeKind, Successor, Transition, TransitionSystem, explore,
};
use crate::model::infosets::{InfosetId, Labels};
use crate::model::tree::{Node, NodeId};
use crate::numerics::digraph::find_strongly_connected_components;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Error, Result, SolveContext};

/// An action and the next memory state, with their joint probability.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Choice {
    pub action: u32,
    pub next_memory: u32,
    pub probability: f64,
}

/// Defines the choices of a product for each infoset and memory state.
pub trait ChoiceProvider {
    /// Whether edges with probability 0 are replaced by edges to a terminal node.
    const PRUNES_ZERO_PROBABILITY: bool;

    /// Appends the choices at `infoset` in state `memory` to `choices`, and returns the kind of
    /// their node. The product calls this once for each reachable pair.
    fn add_choices(
        &mut self,
        infoset: InfosetId,
        memory: u32,
        labels: &mut Labels,
        choices: &mut Vec<Choice>,
    ) -> Result<NodeKind>;

    /// Returns an error if `node`, which belongs to `infoset`, must not be reached in state
    /// `memory`.
    fn check_visit(&self, _node: NodeId, _infoset: InfosetId, _memory: u32) -> Result<()> {
        Ok(())
    }
}

/// Packs the memory states of all agents into bit fields of one `u128`.
pub struct MemoryEncoding {
    /// For each agent, the offset of its bit field.
    shifts: Vec<u32>,
    /// For each agent, the bits of its field.
    masks: Vec<u128>,
    /// For each node, the fields of the agents that can still act.
    live_masks: Vec<u128>,
}

impl MemoryEncoding {
    /// `state_counts` has each agent's number of memory states.
    pub fn new(graph: &Graph, state_counts: &[u32]) -> Result<Self> {
        let widths =
            state_counts.iter().map(|&count| u32::BITS - count.saturating_sub(1).leading_zeros());
        if widths.clone().sum::<u32>() > u128::BITS {
            return Err(Error::too_large(
                "the agents' memory states together exceed the limit of 128 bits".into(),
            ));
        }
        let shifts = widths
            .clone()
            .scan(0, |offset, width| Some(std::mem::replace(offset, *offset + width) % u128::BITS));
        let shifts: Vec<u32> = shifts.collect();
        let masks: Vec<_> =
            widths.zip(&shifts).map(|(width, shift)| ((1 << width) - 1) << shift).collect();
        let get_children = |node: usize| graph.edges(NodeId(node as u32)).map(|edge| edge.child.0);
        let components =
            find_strongly_connected_components(graph.stored_node_count(), get_children);
        let mut order: Vec<NodeId> = graph.node_ids().collect();
        order.sort_unstable_by_key(|id| components[id.index()]);
        let mut component_masks = vec![0u128; components.len()];
        for id in order {
            let node_mask = match graph.node(id) {
                Node::Decision(infoset) => {
                    masks[graph.labels().infosets[infoset.index()].agent as usize]
                }
                _ => 0,
            };
            let child_masks = get_children(id.index())
                .map(|child| component_masks[components[child as usize] as usize]);
            component_masks[components[id.index()] as usize] |=
                child_masks.fold(node_mask, |union, mask| union | mask);
        }
        let live_masks =
            components.iter().map(|&component| component_masks[component as usize]).collect();
        Ok(Self { shifts, masks, live_masks })
    }

    /// Returns whether `agent` can act at node `id` or a descendant, so that its memory state is
    /// relevant.
    pub fn is_live(&self, agent: u32, id: NodeId) -> bool {
        self.live_masks[id.index()] & self.masks[agent as usize] != 0
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct ProductState {
    node: NodeId,
    /// The agents' memory states, packed by [`MemoryEncoding`].
    memories: u128,
}

/// The infoset and the memory state that select a rule.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct RuleKey {
    pub infoset: InfosetId,
    pub memory: u32,
}

#[derive(Clone)]
struct CachedChoices {
    kind: NodeKind,
    /// The range in [`ProductSystem::choices`].
    range: Range<usize>,
}

struct ProductSystem<'a, Provider> {
    graph: &'a Graph,
    encoding: &'a MemoryEncoding,
    provider: &'a mut Provider,
    choice_cache: HashMap<RuleKey, CachedChoices>,
    choices: Vec<Choice>,
}

impl<Provider: ChoiceProvider> TransitionSystem for ProductSystem<'_, Provider> {
    type State = ProductState;

    fn model_state(&self, state: ProductState) -> Option<u32> {
        self.graph.state(state.node)
    }

    fn expand(
        &mut self,
        ProductState { node: id, memories }: ProductState,
        labels: &mut Labels,
        transitions: &mut Vec<Transition<Self::State>>,
    ) -> Result<NodeKind> {
        let Self { graph, encoding, .. } = *self;
        let make_transition = |Edge { child, probability, reward, factor }, memories: u128| {
            let successor = match Provider::PRUNES_ZERO_PROBABILITY && probability == 0.0 {
                true => Successor::Terminal(0.0),
                false => graph.get_successor(child, |node| ProductState {
                    node,
                    memories: memories & encoding.live_masks[node.index()],
                }),
            };
            Transition { successor, probability, reward, factor }
        };
        let infoset = match graph.node(id) {
            Node::Decision(infoset) => infoset,
            Node::Chance(action_set, _) => {
                transitions.extend(graph.edges(id).map(|edge| make_transition(edge, memories)));
                return Ok(NodeKind::Chance(action_set));
            }
            Node::Leaf(_) => unreachable!("terminal nodes are not expanded"),
        };
        let agent = graph.labels().infosets[infoset.index()].agent as usize;
        let (mask, shift) = (encoding.masks[agent], encoding.shifts[agent]);
        let memory = ((memories & mask) >> shift) as u32;
        self.provider.check_visit(id, infoset, memory)?;
        let key = RuleKey { infoset, memory };
        if !self.choice_cache.contains_key(&key) {
            let start = self.choices.len();
            let kind = self.provider.add_choices(infoset, memory, labels, &mut self.choices)?;
            self.choice_cache.insert(key, CachedChoices { kind, range: start..self.choices.len() });
        }
        let CachedChoices { kind, range } = self.choice_cache[&key].clone();
        for &Choice { action, next_memory, probability } in &self.choices[range] {
            let probability = if let NodeKind::Chance(_) = kind { probability } else { 1.0 };
            let edge = Edge { probability, ..graph.edge(id, action as usize) };
            transitions.push(make_transition(
                edge,
                memories & !mask | u128::from(next_memory) << shift & mask,
            ));
        }
        Ok(kind)
    }
}

/// Returns the unvalidated product. It has the action sets and agents of `graph`, and the infosets
/// that `provider` adds.
pub fn explore_product(
    graph: &Graph,
    encoding: &MemoryEncoding,
    provider: &mut impl ChoiceProvider,
    memory_limit: &MemoryLimit,
    context: &SolveContext,
) -> Result<GraphBuilder> {
    let labels = Labels { infosets: Vec::new(), controller_info: None, ..graph.labels().clone() };
    let mut system = ProductSystem {
        graph,
        encoding,
        provider,
        choice_cache: HashMap::new(),
        choices: Vec::new(),
    };
    let start = graph.get_successor(Graph::ROOT, |node| ProductState { node, memories: 0 });
    let mut builder = explore(&mut system, start, labels, memory_limit, context)?;
    builder.start_reward = graph.arrays().start_reward;
    Ok(builder)
}
