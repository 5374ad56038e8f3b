//! Node values in double-double precision, and the advantage of each action over them.
//!
//! An action's weights and its exit probability sum to 1, so its advantage is
//!
//! ```text
//! constant - exit * V(node) + sum over its terms of weight * (V(child) - V(node))
//! ```
//!
//! In this form the rounding error is proportional to the rewards and value differences of one
//! step, and not to the values. So a gain is detectable even if it becomes significant only over
//! more steps than an `f64` can resolve.

use crate::evaluation::fold::{ActionInfo, FoldedGraph};
use crate::numerics::rounding::RoundingSite;

/// The roundings of a summand besides the summation: two differences, their sum and a product,
/// counted twice.
const ROUNDINGS_PER_SUMMAND: usize = 8;

/// [`NodeValues::append_fast_gains`] subtracts this fraction of the operands' magnitude from a
/// gain.
const MIN_RELATIVE_FAST_GAIN: f64 = 1e-13;

/// Each value is the sum of a `high` and a `low` part.
#[derive(Clone, Default)]
pub struct NodeValues {
    pub high: Vec<f64>,
    low: Vec<f64>,
    /// The magnitude of each value's last change, to which the linear solve's error is
    /// proportional.
    change_magnitudes: Vec<f64>,
}

#[derive(Clone, Copy, Default)]
pub struct Advantage {
    pub gain: f64,
    /// A bound on the rounding error of `gain`, from folding and from its own sum.
    pub error: f64,
    /// The probability of moving to a node with another representative.
    pub transition_probability: f64,
    /// The expected sum of the last change magnitudes at both ends of such a transition.
    pub solve_error_scale: f64,
}
/// The utility that a set of node values gives.
pub struct InitialValue {
    pub value: f64,
    /// A bound on the rounding error of `value`.
    pub error: f64,
}

impl NodeValues {
    pub fn new(high: Vec<f64>) -> Self {
        Self {
            low: vec![0.0; high.len()],
            change_magnitudes: high.iter().map(|value| value.abs()).collect(),
            high,
        }
    }

    pub fn add(&mut self, corrections: &[f64]) {
        for (node, &correction) in corrections.iter().enumerate() {
            // Knuth's two-sum.
            let (high, low) = (self.high[node], self.low[node] + correction);
            let sum = high + low;
            let absorbed = sum - high;
            self.high[node] = sum;
            self.low[node] = (high - (sum - absorbed)) + (low - absorbed);
            self.change_magnitudes[node] = correction.abs() + f64::EPSILON * sum.abs();
        }
    }

    /// Replaces `advantages` with those of the actions of node `id`. Each node has the value of its
    /// representative.
    #[inline]
    pub fn compute_advantages(
        &self,
        folded: &FoldedGraph,
        representatives: &[u32],
        id: u32,
        advantages: &mut Vec<Advantage>,
    ) {
        let node = folded.node(id);
        let representative = representatives[id as usize] as usize;
        let (high, low) = (self.high[representative], self.low[representative]);
        let action_infos = &folded.action_infos[folded.action_range(id)];
        advantages.clear();
        for ((terms, constant), info) in
            node.terms_by_action().zip(node.constants).zip(action_infos)
        {
            let ActionInfo { exit_probability, absolute_constant: magnitude, rounding_count } =
                *info;
            let mut advantage = Advantage {
                gain: constant - exit_probability * high - exit_probability * low,
                ..Advantage::default()
            };
            let mut magnitude = magnitude + exit_probability * high.abs();
            for term in terms {
                let child = representatives[term.child as usize] as usize;
                if child != representative {
                    let differences = [self.high[child] - high, self.low[child] - low];
                    advantage.gain += term.weight * (differences[0] + differences[1]);
                    magnitude += term.weight * (differences[0].abs() + differences[1].abs());
                    advantage.transition_probability += term.weight;
                    advantage.solve_error_scale += term.weight
                        * (self.change_magnitudes[child] + self.change_magnitudes[representative]);
                }
            }
            let rounding_count =
                rounding_count as usize + terms.len() + action_infos.len() + ROUNDINGS_PER_SUMMAND;
            advantages.push(Advantage {
                error: RoundingSite::Advantage.error_bound(rounding_count, magnitude),
                ..advantage
            });
        }
    }

    /// Appends the advantage of each action of node `id` to `gains`, computed from the high parts
    /// only and reduced by a margin for rounding.
    #[inline]
    pub fn append_fast_gains(
        &self,
        folded: &FoldedGraph,
        representatives: &[u32],
        id: u32,
        gains: &mut Vec<f64>,
    ) {
        let node = folded.node(id);
        let get_value = |id: u32| self.high[representatives[id as usize] as usize];
        let mut terms = node.terms.iter().peekable();
        for (action, &constant) in (0..).zip(node.constants) {
            let (mut action_value, mut magnitude) =
                (constant, constant.abs() + get_value(id).abs());
            while let Some(term) = terms.next_if(|term| term.action == action) {
                action_value += term.weight * get_value(term.child);
                magnitude += term.weight * get_value(term.child).abs();
            }
            gains.push(action_value - get_value(id) - MIN_RELATIVE_FAST_GAIN * magnitude);
        }
    }

    /// Returns the utility under these values, with its rounding error bound.
    pub fn compute_initial_value(
        &self,
        folded: &FoldedGraph,
        representatives: &[u32],
    ) -> InitialValue {
        let get_value = |child: usize| self.high[representatives[child] as usize];
        let terms = &folded.root.terms;
        let ActionInfo { absolute_constant: magnitude, rounding_count, .. } =
            folded.action_infos[folded.num_node_actions()];
        let magnitude = magnitude
            + terms
                .iter()
                .map(|term| term.weight * get_value(term.child as usize).abs())
                .sum::<f64>();
        let rounding_count = rounding_count as usize + terms.len() + ROUNDINGS_PER_SUMMAND;
        InitialValue {
            value: folded.root.compute_value(get_value),
            error: RoundingSite::InitialValue.error_bound(rounding_count, magnitude),
        }
    }
}
