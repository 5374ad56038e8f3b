//! An acyclic folded graph with per-node bounds that hold for every strategy.

use crate::evaluation::{FoldedGraph, ROUNDINGS_PER_NODE};

/// A cost counts as a penalty from this multiple of the rewards of the best policy.
const MIN_PENALTY_RATIO: f64 = 100.0;

pub struct AnnotatedGraph {
    pub folded: FoldedGraph,
    /// For each node, its value under full information, which no strategy exceeds.
    pub upper_bounds: Vec<f64>,
    /// The upper bounds with every negative constant replaced by 0.
    pub positive_reward_bounds: Vec<f64>,
    /// The scale of each node's value: the upper bound with every constant replaced by its absolute
    /// value, capped so that penalties do not dominate.
    pub magnitudes: Vec<f64>,
    /// The maximum number of roundings between a constant and the root's value.
    pub rounding_count: usize,
}

impl AnnotatedGraph {
    pub fn new(folded: FoldedGraph) -> Self {
        let mut upper_bounds = Vec::new();
        let mut positive_reward_bounds = Vec::new();
        let mut magnitudes = Vec::new();
        let mut rounding_counts = Vec::<usize>::new();
        let mut action_values = Vec::new();
        for node in folded.nodes() {
            let mut maximize = |transform: fn(f64) -> f64, child_values: &[f64]| {
                action_values.clear();
                action_values.extend(node.constants.iter().copied().map(transform));
                node.add_child_values(&mut action_values, |child| child_values[child]);
                action_values.iter().copied().fold(f64::NEG_INFINITY, f64::max)
            };
            upper_bounds.push(maximize(|constant| constant, &upper_bounds));
            positive_reward_bounds
                .push(maximize(|constant| constant.max(0.0), &positive_reward_bounds));
            let id = magnitudes.len();
            let max_magnitude =
                MIN_PENALTY_RATIO * (positive_reward_bounds[id] + upper_bounds[id].abs());
            let magnitude = maximize(f64::abs, &magnitudes);
            magnitudes.push(if max_magnitude > 0.0 {
                magnitude.min(max_magnitude)
            } else {
                magnitude
            });
            let child_roundings = node
                .terms
                .iter()
                .map(|term| rounding_counts[term.child as usize])
                .max()
                .unwrap_or(0);
            rounding_counts.push(
                child_roundings + node.terms.len() + node.constants.len() + ROUNDINGS_PER_NODE,
            );
        }
        let rounding_count =
            rounding_counts.into_iter().max().unwrap_or(0) + folded.root.terms.len();
        Self { folded, upper_bounds, positive_reward_bounds, magnitudes, rounding_count }
    }

    /// Returns the full-information bound on the utility, without its rounding error bound.
    pub fn upper_bound(&self) -> f64 {
        self.folded.root.compute_value(|child| self.upper_bounds[child])
    }
}
