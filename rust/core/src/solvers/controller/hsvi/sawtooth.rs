//! The sawtooth upper bound (Hauskrecht), which interpolates between the corners of the belief
//! simplex and one interior belief point at a time.
//!
//! The inputs are upper bounds at the corners and at the belief points. The output is an upper
//! bound at any belief. In this module, beliefs are indexed by state rather than by node.

use hashbrown::HashMap;
use xxhash_rust::xxh3::xxh3_64;

use crate::evaluation::pomdp::sparse_vector::{
    SparseEntry, SparseVector, merge_duplicates, sum_weights,
};

/// The maximum total number of entries in all belief points.
const MAX_ENTRY_COUNT: usize = 20_000_000;
/// A belief point omits smaller weights, because their reciprocals could overflow.
const MIN_WEIGHT: f64 = 1e-150;

/// An upper bound, with the total magnitude of its terms, which scales its rounding error.
pub struct BoundWithMagnitude {
    pub value: f64,
    pub magnitude: f64,
}

pub struct BeliefPoint {
    /// The belief, in order of decreasing weight. The weights sum to 1 up to rounding.
    pub states: SparseVector,
    /// For each action, an upper bound on its Q-value at this belief.
    pub action_bounds: Vec<f64>,
    /// The probability that the greedy policy leads from this point to a belief that no trial has
    /// visited.
    pub unexplored_fraction: f64,
}

impl BeliefPoint {
    /// Returns the point's bound minus the linear interpolation of `corner_values`, but at most 0.
    fn compute_offset(&self, corner_values: &[f64]) -> f64 {
        let corner_terms =
            self.states.iter().map(|entry| entry.weight * corner_values[entry.index as usize]);
        let upper_bound = self.action_bounds.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        (upper_bound - corner_terms.sum::<f64>()).min(0.0)
    }
}

/// The data of a belief point that [`SawtoothBound::interpolate`] needs to skip it early.
#[derive(Clone, Copy)]
struct PointSummary {
    point_index: u32,
    /// The cached result of [`BeliefPoint::compute_offset`].
    offset: f64,
    /// The point's three most probable states, with the reciprocals of their weights.
    inverse_weights: [SparseEntry; 3],
}

struct CornerUpdate {
    state: u32,
    upper_bound: f64,
}

pub struct SawtoothBound {
    /// For each state, an upper bound at the belief that has all its mass on that state.
    pub corner_values: Vec<f64>,
    /// Corner updates are batched, because each invalidates the offsets of all points.
    pending_updates: Vec<CornerUpdate>,
    pub points: Vec<BeliefPoint>,
    /// Maps the result of [`hash_belief`] to an index into `points`.
    point_indices: HashMap<u64, u32>,
    /// For each state, the points in which it is the most probable state.
    summaries_by_state: Vec<Vec<PointSummary>>,
    /// The total number of entries in all points.
    entry_count: usize,
    /// A dense copy of the belief being interpolated. All elements are 0 between calls.
    dense_belief: Vec<f64>,
}

/// Returns a hash of the normalised and quantised belief, so that nearly proportional beliefs
/// collide.
fn hash_belief(belief: &[SparseEntry]) -> u64 {
    let mass = sum_weights(belief);
    let hash_entry = |&SparseEntry { index: state, weight }: &SparseEntry| {
        let bits = u64::from(state) << 32 | u64::from(((weight / mass) as f32).to_bits() >> 2);
        xxh3_64(&bits.to_le_bytes())
    };
    belief.iter().map(hash_entry).fold(0, u64::wrapping_add)
}

impl SawtoothBound {
    pub fn new(corner_values: Vec<f64>) -> Self {
        Self {
            summaries_by_state: vec![Vec::new(); corner_values.len()],
            dense_belief: vec![0.0; corner_values.len()],
            corner_values,
            pending_updates: Vec::new(),
            points: Vec::new(),
            point_indices: HashMap::new(),
            entry_count: 0,
        }
    }

    /// Returns the estimated multiplications of [`Self::apply_corner_updates`].
    pub fn corner_update_work(&self) -> usize {
        2 * self.entry_count + self.summaries_by_state.len()
    }

    /// Returns the upper bound at `belief`, and adds the estimated multiplications to `work`.
    pub fn interpolate(&mut self, belief: &[SparseEntry], work: &mut usize) -> BoundWithMagnitude {
        let (mut corner_bound, mut corner_magnitude) = (0.0, 0.0);
        for &SparseEntry { index: state, weight } in belief {
            self.dense_belief[state as usize] += weight;
            corner_bound += weight * self.corner_values[state as usize];
            corner_magnitude += weight * self.corner_values[state as usize].abs();
        }
        let mut min_offset = 0.0;
        for belief_entry in belief {
            let summaries = &self.summaries_by_state[belief_entry.index as usize];
            *work += 2 * summaries.len();
            for summary in summaries {
                // `ratio` decreases to the largest `r` for which `belief - r * point` is
                // nonnegative.
                let compute_ratio = |k: usize| {
                    let SparseEntry { index: state, weight: inverse_weight } =
                        summary.inverse_weights[k];
                    self.dense_belief[state as usize] * inverse_weight
                };
                let mut ratio = compute_ratio(0).min(compute_ratio(1)).min(compute_ratio(2));
                if ratio * summary.offset >= min_offset {
                    continue;
                }
                let point = &self.points[summary.point_index as usize];
                for &SparseEntry { index: state, weight } in point.states.iter().skip(3) {
                    *work += 2;
                    if self.dense_belief[state as usize] < ratio * weight {
                        ratio = self.dense_belief[state as usize] / weight;
                        if ratio * summary.offset >= min_offset {
                            break;
                        }
                    }
                }
                min_offset = f64::min(min_offset, ratio * summary.offset);
            }
        }
        belief.iter().for_each(|entry| self.dense_belief[entry.index as usize] = 0.0);
        BoundWithMagnitude {
            value: corner_bound + min_offset,
            magnitude: 2.0 * corner_magnitude - min_offset,
        }
    }

    /// Records `upper_bound` for the corner of `state`, effective from the next
    /// [`Self::apply_corner_updates`].
    pub fn queue_corner_update(&mut self, state: u32, upper_bound: f64) {
        self.pending_updates.push(CornerUpdate { state, upper_bound });
    }

    /// Applies the pending corner updates, and recomputes the offsets of all points.
    pub fn apply_corner_updates(&mut self) {
        for CornerUpdate { state, upper_bound } in self.pending_updates.drain(..) {
            self.corner_values[state as usize] =
                self.corner_values[state as usize].min(upper_bound);
        }
        for summary in self.summaries_by_state.iter_mut().flatten() {
            summary.offset =
                self.points[summary.point_index as usize].compute_offset(&self.corner_values);
        }
        for summaries in &mut self.summaries_by_state {
            summaries.sort_by(|a, b| a.offset.total_cmp(&b.offset));
        }
    }

    /// Returns the index of the point that equals `belief` up to scale and quantisation, if there
    /// is one.
    pub fn find_point(&self, belief: &[SparseEntry]) -> Option<usize> {
        self.point_indices.get(&hash_belief(belief)).map(|&point_index| point_index as usize)
    }

    /// Adds a point at `belief` with infinite bounds for `action_count` actions. Returns the
    /// point's index, or `None` if [`MAX_ENTRY_COUNT`] is reached.
    pub fn add_point(&mut self, mut belief: SparseVector, action_count: usize) -> Option<usize> {
        if self.entry_count >= MAX_ENTRY_COUNT {
            return None;
        }
        let point_index = self.points.len() as u32;
        self.point_indices.insert(hash_belief(&belief), point_index);
        let mass = sum_weights(&belief);
        merge_duplicates(&mut belief);
        let normalized =
            belief.into_iter().map(|entry| SparseEntry::new(entry.index, entry.weight / mass));
        let mut states: SparseVector =
            normalized.filter(|entry| entry.weight > MIN_WEIGHT).collect();
        states.sort_by(|a, b| b.weight.total_cmp(&a.weight));
        let inverse_weights = std::array::from_fn(|k| states[k.min(states.len() - 1)])
            .map(|entry| SparseEntry::new(entry.index, 1.0 / entry.weight));
        self.entry_count += states.len();
        let summary = PointSummary { point_index, offset: 0.0, inverse_weights };
        self.summaries_by_state[states[0].index as usize].push(summary);
        let action_bounds = vec![f64::INFINITY; action_count];
        self.points.push(BeliefPoint { states, action_bounds, unexplored_fraction: 1.0 });
        Some(point_index as usize)
    }

    /// Stores the result of a backup at a point. If the point is a corner, a corner update is
    /// queued too.
    pub fn update_point(
        &mut self,
        point_index: usize,
        action_bounds: Vec<f64>,
        unexplored_fraction: f64,
    ) {
        if let [SparseEntry { index: state, weight: 1.0 }] = self.points[point_index].states[..] {
            self.queue_corner_update(
                state,
                action_bounds.iter().copied().fold(f64::NEG_INFINITY, f64::max),
            );
        }
        let point = &mut self.points[point_index];
        point.action_bounds = action_bounds;
        point.unexplored_fraction = unexplored_fraction;
        let summary = self.summaries_by_state[point.states[0].index as usize]
            .iter_mut()
            .find(|summary| summary.point_index as usize == point_index)
            .expect("every point has a summary");
        summary.offset = point.compute_offset(&self.corner_values);
    }
}
