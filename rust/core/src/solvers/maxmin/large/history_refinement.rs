//! Gives one side recall of its most relevant histories, as a layer on top of the game.
//!
//! The refinement is specific to irrs. The input is a profile, the previous refinement and the
//! actions that the last best response explored. The output is a profile with the new layer.
//!
//! The side remembers a tree of its histories, each of which becomes a separate rule. Once an
//! episode leaves that tree, the side acts on its infosets again, in the lower layers. A history is
//! included if its reach under both sides' strategies is high enough. The side's realisation weight
//! counts as 1 for a sequence that a recent exact best response explored, since the side may
//! deviate to that sequence.

use std::collections::BinaryHeap;

use hashbrown::HashMap;

use super::profile::Profile;
use crate::evaluation::best_response::{
    BayesFilter, ExploredAction, Successor, WeightedNode, get_successors, sum_probabilities,
};
use crate::evaluation::layered::LayerBuilder;
use crate::{Result, SolveContext};

/// The number of refinements in which an explored sequence is prioritised.
const PRIORITY_REFINEMENT_COUNT: u8 = 4;
/// Multiplies a prioritised sequence's reach in the queue, which matters if `max_edges` is reached.
const PRIORITY_MULTIPLIER: f64 = 100.0;

/// The side's last action, as an index into the weights. `None` is the empty sequence.
type Sequence = Option<usize>;

pub struct RefinementLimits {
    /// A history with less reach is not included.
    pub min_reach: f64,
    /// A history is also forgotten at a node that has less than this fraction of its reach. The
    /// side then conditions on something that it cannot observe, so its behaviour is a valid
    /// strategy only if the fraction is 0.
    pub min_belief_fraction: f64,
    /// Whether a history of the previous refinement is kept regardless of its reach. A side with a
    /// low learning rate would otherwise lose what it has learnt there.
    pub retains_histories: bool,
    pub max_edges: usize,
}

/// A profile with the histories that one side remembers in it.
pub struct Refinement {
    pub profile: Profile,
    pub history_table: HistoryTable,
}

/// The results of the previous round, from which a refinement is initialised.
#[derive(Clone, Copy)]
pub struct PreviousRound<'a> {
    pub profile: &'a Profile,
    pub history_table: &'a HistoryTable,
    /// The actions that the side's last best response explored.
    pub explored_actions: &'a [ExploredAction],
}

#[derive(PartialEq, Eq, Hash)]
struct HistoryKey {
    parent_sequence: Sequence,
    infoset: u32,
}

/// The histories that a side remembers.
#[derive(Default)]
pub struct HistoryTable {
    /// The index of each history's first weight.
    first_weights: HashMap<HistoryKey, usize>,
    /// For each prioritised sequence, the number of refinements for which it remains prioritised.
    priority_counts: HashMap<usize, u8>,
}

#[derive(PartialEq, Eq, Hash)]
struct ExploredKey {
    parent_index: Option<u32>,
    infoset: u32,
    action: u32,
}

/// The builder's edges that a sequence takes: one action at each node of a history.
#[derive(Clone, Copy)]
struct ParentEdges {
    /// The first of the history's nodes, which are consecutive.
    first_node: u32,
    action: usize,
}

/// A sequence whose child histories have not been added yet.
struct PendingSequence {
    sequence: Sequence,
    /// The same sequence in the previous refinement, if it was included there.
    previous_sequence: Option<Sequence>,
    /// The sequence's index among the explored actions, if it was explored.
    explored_index: Option<u32>,
    realization_weight: f64,
    /// The nodes that the sequence leads to, with the reach that chance and the other side
    /// contribute.
    successors: Vec<Successor>,
    /// `None` for the empty sequence.
    parent_edges: Option<ParentEdges>,
}

struct HistoryRefiner<'a> {
    profile: Profile,
    history_table: HistoryTable,
    builder: LayerBuilder,
    limits: &'a RefinementLimits,
    previous: PreviousRound<'a>,
    explored_indices: HashMap<ExploredKey, u32>,
    pending: Vec<Option<PendingSequence>>,
    /// Indices into `pending`, keyed by the bits of their priority.
    queue: BinaryHeap<(u64, usize)>,
}

/// Maps each explored sequence to its first index in `explored_actions`, which may list it
/// repeatedly.
fn index_explored_actions(explored_actions: &[ExploredAction]) -> HashMap<ExploredKey, u32> {
    let (mut indices, mut first_indices) = (HashMap::new(), Vec::new());
    for (index, explored) in (0..).zip(explored_actions) {
        let parent_index = explored.parent_index.map(|parent| first_indices[parent as usize]);
        let key = ExploredKey { parent_index, infoset: explored.rule, action: explored.action };
        first_indices.push(*indices.entry(key).or_insert(index));
    }
    indices
}

impl HistoryRefiner<'_> {
    fn enqueue(&mut self, pending: PendingSequence, priority: f64) {
        self.queue.push((priority.to_bits(), self.pending.len()));
        self.pending.push(Some(pending));
    }

    /// Returns the index of the first weight that the history with `belief` had in the previous
    /// refinement.
    fn find_previous_weight(
        &self,
        parent: &PendingSequence,
        belief: &[WeightedNode],
    ) -> Option<usize> {
        let key = HistoryKey {
            parent_sequence: parent.previous_sequence?,
            infoset: belief[0].group.rule,
        };
        self.previous.history_table.first_weights.get(&key).copied()
    }

    /// Adds a rule and nodes for the history with `belief`, and returns the index of its first
    /// node.
    fn add_history(&mut self, parent: &PendingSequence, belief: &[WeightedNode]) -> u32 {
        let infoset = belief[0].group.rule;
        let previous_weight = self.find_previous_weight(parent, belief);
        let (infoset_weights, reach) = (belief[0].group.weights(), sum_probabilities(belief));
        let source_weights = previous_weight
            .map_or(infoset_weights.clone(), |start| start..start + infoset_weights.len());
        let rule = self.profile.add_rule(infoset, self.previous.profile, source_weights);
        let weights = self.profile.rules[rule as usize].clone();
        let key = HistoryKey { parent_sequence: parent.sequence, infoset };
        self.history_table.first_weights.insert(key, weights.start);
        let first_node = self.builder.next_node_index();
        for weighted_node in belief {
            self.builder.push(
                weighted_node.group.level,
                rule,
                weights.clone(),
                weighted_node.children.iter().copied(),
            );
        }
        for (action, sequence) in weights.enumerate() {
            let previous_sequence = previous_weight.map(|start| start + action);
            let explored_index = parent.explored_index.and_then(|parent_index| {
                let key = ExploredKey {
                    parent_index: Some(parent_index),
                    infoset,
                    action: action as u32,
                };
                self.explored_indices.get(&key).copied()
            });
            let remaining_count = previous_sequence
                .and_then(|previous| self.previous.history_table.priority_counts.get(&previous))
                .map_or(0, |count| count - 1);
            let priority_count =
                if explored_index.is_some() { PRIORITY_REFINEMENT_COUNT } else { remaining_count };
            let mut realization_weight = parent.realization_weight * self.profile.weights[sequence];
            if priority_count > 0 {
                self.history_table.priority_counts.insert(sequence, priority_count);
                realization_weight = 1.0;
            }
            if realization_weight * reach >= self.limits.min_reach
                || self.limits.retains_histories && previous_sequence.is_some()
            {
                let pending = PendingSequence {
                    sequence: Some(sequence),
                    previous_sequence: previous_sequence.map(Some),
                    explored_index,
                    realization_weight,
                    successors: get_successors(belief, action).collect(),
                    parent_edges: Some(ParentEdges { first_node, action }),
                };
                self.enqueue(
                    pending,
                    realization_weight
                        * reach
                        * if priority_count > 0 { PRIORITY_MULTIPLIER } else { 1.0 },
                );
            }
        }
        first_node
    }

    /// Adds the child histories of `pending`, and copies the nodes on the paths to them.
    fn expand_sequence(&mut self, pending: &PendingSequence, filter: &mut BayesFilter) {
        let min_probability = self.limits.min_belief_fraction
            * pending.successors.iter().map(|successor| successor.probability).sum::<f64>();
        filter.propagate(
            pending.successors.iter().copied(),
            &self.profile.weights,
            min_probability,
        );
        // For each visited node, its copy in the new layer, or the node itself if it has none.
        let mut copy_indices: Vec<u32> =
            filter.visited_nodes.iter().map(|weighted_node| weighted_node.node).collect();
        for belief in filter.beliefs() {
            let is_kept = self.limits.retains_histories
                && self.find_previous_weight(pending, belief).is_some();
            if is_kept
                || pending.realization_weight * sum_probabilities(belief) >= self.limits.min_reach
            {
                for (copy, weighted_node) in (self.add_history(pending, belief)..).zip(belief) {
                    copy_indices[filter
                        .find_index(weighted_node.node)
                        .expect("the filter has visited every arrival")] = copy;
                }
            }
        }
        let get_copy = |copy_indices: &[u32], node: u32| {
            filter.find_index(node).map_or(node, |index| copy_indices[index])
        };
        for &index in filter.expanded_indices.iter().rev() {
            let WeightedNode { group, children, .. } = filter.visited_nodes[index as usize];
            let is_root = pending.parent_edges.is_none() && index == 0;
            if is_root || children.iter().any(|&child| get_copy(&copy_indices, child) != child) {
                let children = children.iter().map(|&child| get_copy(&copy_indices, child));
                copy_indices[index as usize] =
                    self.builder.push(group.level, group.rule, group.weights(), children);
            }
        }
        if let Some(ParentEdges { first_node, action }) = pending.parent_edges {
            for (parent, &Successor { node, .. }) in (first_node..).zip(&pending.successors) {
                *self.builder.child_mut(parent, action) = get_copy(&copy_indices, node);
            }
        }
    }
}

/// Returns `base` with recall for the side given by `is_adversary`, which must have no histories in
/// `base`. Histories of the `previous` round keep their strategies, and new ones copy those of
/// their infosets.
pub fn refine_histories(
    base: &Profile,
    is_adversary: bool,
    previous: PreviousRound,
    limits: &RefinementLimits,
    context: &SolveContext,
) -> Result<Refinement> {
    let is_owned = base.make_owner_mask(is_adversary);
    let filter = &mut BayesFilter::new(&base.game, &is_owned);
    let mut refiner = HistoryRefiner {
        profile: base.clone(),
        history_table: HistoryTable::default(),
        builder: LayerBuilder::with_offset(base.game.num_nodes()),
        limits,
        previous,
        explored_indices: index_explored_actions(previous.explored_actions),
        pending: Vec::new(),
        queue: BinaryHeap::new(),
    };
    // The explored action with index 0 is the virtual action that leads to the root.
    refiner.enqueue(
        PendingSequence {
            sequence: None,
            previous_sequence: Some(None),
            explored_index: Some(0),
            realization_weight: 1.0,
            successors: vec![Successor { node: base.game.root(), probability: 1.0 }],
            parent_edges: None,
        },
        1.0,
    );
    while refiner.builder.num_edges() <= limits.max_edges
        && let Some((_, index)) = refiner.queue.pop()
    {
        context.check_stopped()?;
        let pending = refiner.pending[index].take().expect("each sequence is queued once");
        refiner.expand_sequence(&pending, filter);
    }
    let game = base.game.with_top_layer(refiner.builder.finish(context)?);
    Ok(Refinement {
        profile: Profile { game, ..refiner.profile },
        history_table: refiner.history_table,
    })
}
