//! Extracts a controller from an [`HsviUpperBound`]. The construction is specific to irrs.
//!
//! The controller tracks an approximate belief and takes the action with the highest upper bound.
//! Each memory state represents the belief after an action. Observations are expanded in order of
//! decreasing reach probability. Each leads to the memory state with the nearest belief, or to a
//! new memory state if that distance exceeds the merge radius and the stage is below its size
//! limit.

use super::{HsviUpperBound, find_argmax};
use crate::evaluation::pomdp::belief::Belief;
use crate::evaluation::pomdp::sparse_pomdp::SparsePomdp;
use crate::evaluation::pomdp::sparse_vector::{SparseEntry, SparseVector, find_max_weight};
use crate::model::controller::sparse::{Controller, UNUSED_MEMORY, make_deterministic_rule};
use crate::model::infosets::InfosetId;
use crate::search::heap::Heap;
use crate::{Result, SolveContext};

/// Observations and nodes whose probability is at most this fraction of the largest one are
/// ignored. Such an observation gets no rule, and such a node does not contribute to distances.
const MIN_RELATIVE_PROBABILITY: f64 = 1e-3;
/// Actions are selected by one-step lookahead until the work reaches this many multiplications per
/// permitted memory state.
const LOOKAHEAD_WORK_PER_STATE: usize = 100_000;

#[derive(Clone, Copy)]
pub struct ExtractionOptions {
    /// Beliefs within this total variation distance share a memory state.
    pub merge_radius: f64,
    /// The maximum number of memory states per stage.
    pub max_states: u32,
}

pub struct ExtractedController {
    pub controller: Controller,
    /// The estimated multiplications of the extraction.
    pub work: usize,
}

/// A new memory state whose observations are not yet queued.
struct UnexpandedState {
    memory: u32,
    reach_probability: f64,
}

/// A memory state and an observation that need a rule, with the normalised belief there.
struct PendingRule {
    memory: u32,
    reach_probability: f64,
    belief: Belief,
}

struct NearestState {
    memory: u32,
    distance: f64,
}

/// An inverted index of the memory states' beliefs, for nearest-neighbour queries.
struct BeliefIndex {
    /// For each stage, its number of memory states.
    state_counts: Vec<u32>,
    /// For each node, the memory states whose beliefs contain it, with the node's weight in each.
    memories_by_node: Vec<SparseVector>,
    /// An accumulator by memory state. All elements are 0 between calls.
    overlaps: Vec<f64>,
}

impl BeliefIndex {
    fn new(model: &SparsePomdp, max_states: u32) -> Self {
        Self {
            state_counts: vec![0; model.stage_count],
            memories_by_node: vec![Vec::new(); model.nodes.len()],
            overlaps: vec![0.0; max_states as usize],
        }
    }

    /// Returns the memory state whose belief is nearest to `belief` in total variation, or `None`
    /// if no support overlaps. Adds the estimated multiplications to `work`.
    fn find_nearest(&mut self, belief: &[SparseEntry], work: &mut usize) -> Option<NearestState> {
        let mut candidates = Vec::new();
        for &SparseEntry { index: node, weight } in belief {
            let memories = &self.memories_by_node[node as usize];
            *work += 3 * memories.len();
            for &SparseEntry { index: memory, weight: stored_weight } in memories {
                candidates.extend((self.overlaps[memory as usize] == 0.0).then_some(memory));
                self.overlaps[memory as usize] += weight.min(stored_weight);
            }
        }
        let take_distance = |memory: u32| NearestState {
            memory,
            distance: 1.0 - std::mem::take(&mut self.overlaps[memory as usize]),
        };
        candidates.into_iter().map(take_distance).min_by(|a, b| a.distance.total_cmp(&b.distance))
    }

    /// Adds a memory state for `belief` to `stage`, and returns its index.
    fn add_state(&mut self, stage: u32, belief: &[SparseEntry]) -> u32 {
        let memory = self.state_counts[stage as usize];
        self.state_counts[stage as usize] += 1;
        for entry in belief {
            self.memories_by_node[entry.index as usize]
                .push(SparseEntry::new(memory, entry.weight));
        }
        memory
    }
}

/// Returns `belief` without its negligible entries, normalised to sum to 1.
fn truncate_and_normalize(belief: &[SparseEntry]) -> SparseVector {
    let min_weight = MIN_RELATIVE_PROBABILITY * find_max_weight(belief);
    let retained_entries = belief.iter().filter(|entry| entry.weight > min_weight);
    let mass: f64 = retained_entries.clone().map(|entry| entry.weight).sum();
    retained_entries.map(|entry| SparseEntry::new(entry.index, entry.weight / mass)).collect()
}

impl HsviUpperBound<'_> {
    /// Returns whether the fast informed bound has converged, so that the bounds can rank the
    /// actions.
    pub fn has_converged_q_values(&self) -> bool {
        self.sweep_progress.is_none()
    }

    /// Returns the action with the highest bound at `belief`. With `use_lookahead`, the stored
    /// bounds are first tightened by backups.
    fn select_controller_action(&mut self, belief: &Belief, use_lookahead: bool) -> u32 {
        let mut action_bounds = self.compute_informed_bounds(belief);
        if let Some(point_index) = self.sawtooth.find_point(&self.map_to_states(belief)) {
            let point_bounds = &self.sawtooth.points[point_index].action_bounds;
            for (bound, &point_bound) in action_bounds.iter_mut().zip(point_bounds) {
                *bound = bound.min(point_bound);
            }
        }
        match use_lookahead {
            true => self.select_greedy_action(belief, &mut action_bounds).action as u32,
            false => find_argmax(&action_bounds) as u32,
        }
    }

    /// Returns the greedy controller of the current bound.
    ///
    /// Because beliefs are merged, an episode can reach an observation for which a memory state has
    /// no rule. However, every reachable infoset has a rule in at least one memory state.
    pub fn extract_controller(
        &mut self,
        ExtractionOptions { merge_radius, max_states }: ExtractionOptions,
        context: &SolveContext,
    ) -> Result<ExtractedController> {
        let (model, initial_work) = (self.model, self.updater.work);
        let mut controller = Controller::empty(model.dummy_infoset().index());
        let Some(initial_stage) = model.initial_stage() else {
            return Ok(ExtractedController { controller, work: 0 });
        };
        let (mut belief_index, mut queue) = (BeliefIndex::new(model, max_states), Heap::default());
        // The distribution after the latest action, which is the belief of `unexpanded_state`.
        let mut successors = model.initial_distribution().to_vec();
        let mut unexpanded_state = Some(UnexpandedState {
            memory: belief_index.add_state(initial_stage, &truncate_and_normalize(&successors)),
            reach_probability: 1.0,
        });
        let mut unchecked_infosets = model.infosets();
        loop {
            context.check_stopped()?;
            if let Some(UnexpandedState { memory, reach_probability }) = unexpanded_state.take() {
                let mut transition = self.updater.observe(model, &successors);
                self.unroll_chance_cycles(&mut transition);
                let mut beliefs = transition.beliefs;
                let min_mass =
                    MIN_RELATIVE_PROBABILITY * beliefs.iter().map(Belief::mass).fold(0.0, f64::max);
                beliefs.retain(|belief| {
                    belief.infoset != model.dummy_infoset() && belief.mass() > min_mass
                });
                for belief in beliefs {
                    let reach_probability = reach_probability * belief.mass();
                    let belief = belief.into_normalized();
                    queue.push(
                        reach_probability,
                        0,
                        PendingRule { memory, reach_probability, belief },
                    );
                }
            }
            // Once the queue is empty, each infoset without a rule gets one for its uniform belief.
            let find_uncovered_infoset = || {
                let is_uncovered = |&infoset: &InfosetId| {
                    controller.rules[infoset.index()].is_empty() && model.stage(infoset).is_some()
                };
                let infoset = unchecked_infosets.find(is_uncovered)?;
                let nodes = model
                    .infoset_nodes
                    .row(infoset.index())
                    .iter()
                    .map(|&node| SparseEntry::new(node, 1.0));
                let belief = Belief { infoset, nodes: nodes.collect() }.into_normalized();
                Some(PendingRule { memory: 0, reach_probability: 0.0, belief })
            };
            let Some(PendingRule { memory, reach_probability, belief }) =
                queue.pop_if(|_| true).or_else(find_uncovered_infoset)
            else {
                break;
            };
            let use_lookahead =
                self.updater.work < initial_work + LOOKAHEAD_WORK_PER_STATE * max_states as usize;
            let action = self.select_controller_action(&belief, use_lookahead);
            self.updater.predict(model, &belief.nodes, action, &mut successors);
            let next_memory =
                model.next_stage(belief.infoset, action).map_or(UNUSED_MEMORY, |stage| {
                    let next_belief = truncate_and_normalize(&successors);
                    let is_full = belief_index.state_counts[stage as usize] == max_states;
                    match belief_index.find_nearest(&next_belief, &mut self.updater.work) {
                        Some(nearest) if nearest.distance <= merge_radius || is_full => {
                            nearest.memory
                        }
                        None if is_full || next_belief.is_empty() => 0,
                        _ => {
                            let memory = belief_index.add_state(stage, &next_belief);
                            unexpanded_state = Some(UnexpandedState { memory, reach_probability });
                            memory
                        }
                    }
                });
            *controller.rule_mut(belief.infoset, memory) =
                make_deterministic_rule(action, next_memory);
            self.updater.work += 300;
        }
        Ok(ExtractedController { controller, work: self.updater.work - initial_work })
    }
}
