//! The Lagrangian bound over all strategies: a Lagrangian relaxation of constraints that link each
//! node's reach to its infoset's realisation weight.
//!
//! The choice of constraints is specific to irrs. The input is an acyclic folded graph and an
//! iteration count, and the output is an upper bound on the utility.
//!
//! An infoset's *parent* is an action that lies on every path to each of its nodes, such as a team
//! member's previous action. Let `y(I, a) = y(parent of I) * x[I, a]`, with `y = 1` where there is
//! no parent. All factors of `y` lie on every path through action `a` of a node `n` of `I`, so
//!
//! ```text
//! reach(n; x) * x[I, a]  <=  R(n) * y(I, a)
//! ```
//!
//! where `R` is the reach when every probability is 1. Multiply by any `multiplier(n, a) >= 0`, and
//! sum:
//!
//! ```text
//! U(x)  <=  [U(x) - sum of multiplier * reach * x]  +  [sum of multiplier * R * y]
//! ```
//!
//! The first bracket, the *node subproblem*, is a utility whose constants are reduced by the
//! multipliers, so it is at most its full-information value. The second bracket, the *infoset
//! subproblem*, is the utility of an agent with perfect recall, so backward induction over the
//! parents gives its maximum. Adam (Kingma and Ba) minimises a softmax smoothing of the sum. Any
//! multipliers give a bound, so the bound does not rely on convergence.
//!
//! **Rounding.** Both brackets are sums over paths, as in `rounding`. The roundings of a summand
//! are at most twice the sum of the problem's coefficient count and rounding count. The node
//! subproblem has the magnitude derived there, and the infoset subproblem at most the sum of
//! `multiplier * R`.

mod parents;

use std::ops::Range;

use super::rounding::UNDERFLOW_THRESHOLD;
use crate::SolveContext;
use crate::evaluation::relaxation::annotated::AnnotatedGraph;
use crate::model::infosets::Layout;
use crate::numerics::rounding::RoundingSite;
use parents::{InfosetParent, find_parents};

/// The step size and the temperature are fractions of a node's value range, and decrease linearly
/// to 0.
const INITIAL_STEP_SIZE: f64 = 0.01;
const INITIAL_TEMPERATURE: f64 = 0.01;
/// An infoset's temperature, divided by the sum of its nodes' temperatures weighted by `R`.
const INFOSET_TEMPERATURE_RATIO: f64 = 0.3;
/// Adam's decay rates for the first and the second moment of the gradient.
const FIRST_MOMENT_DECAY: f64 = 0.8;
const SECOND_MOMENT_DECAY: f64 = 0.99;
/// Shortens the steps for much smaller gradients. A gradient entry is a difference of
/// probabilities.
const ADAM_EPSILON: f64 = 1e-3;

/// The moving averages of one multiplier's gradient and squared gradient.
#[derive(Clone, Copy, Default)]
struct GradientMoments {
    mean: f64,
    mean_square: f64,
}

struct SubproblemSolution {
    value: f64,
    /// The probability of each node action in the node subproblem, or `y` in the infoset
    /// subproblem.
    maximizer: Vec<f64>,
}

pub struct LagrangianBound<'a> {
    annotated: &'a AnnotatedGraph,
    layout: &'a Layout,
    parents: Vec<InfosetParent>,
    /// For each node: its `R`, the range of its values, and the indices of its node actions.
    reaches: Vec<f64>,
    value_ranges: Vec<f64>,
    action_ranges: Vec<Range<usize>>,
    /// For each infoset, the sum over its nodes of `R` times the value range.
    infoset_scales: Vec<f64>,
}

/// Returns the log-sum-exp of `values` at `temperature`, and replaces them with their softmax. If
/// `temperature` is not positive, returns their maximum and replaces them with a uniform
/// distribution.
fn apply_softmax(values: &mut [f64], temperature: f64) -> f64 {
    let max_value = values.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    if temperature <= 0.0 {
        let probability = 1.0 / values.len() as f64;
        values.fill(probability);
        return max_value;
    }
    let mut total = 0.0;
    for value in &mut *values {
        let exponent = (*value - max_value) / temperature;
        *value = if exponent < -20.0 { 0.0 } else { exponent.exp() };
        total += *value;
    }
    values.iter_mut().for_each(|value| *value /= total);
    max_value + temperature * total.ln()
}

impl<'a> LagrangianBound<'a> {
    /// Returns `None` if the graph has so many paths that `R` overflows.
    pub fn new(annotated: &'a AnnotatedGraph, layout: &'a Layout) -> Option<Self> {
        let folded = &annotated.folded;
        let mut reaches = vec![0.0; folded.num_nodes()];
        let add_reach = |reach: &mut f64, increment: f64| {
            *reach = (*reach + increment).max(UNDERFLOW_THRESHOLD)
        };
        folded
            .root
            .terms
            .iter()
            .for_each(|term| add_reach(&mut reaches[term.child as usize], term.weight));
        for (id, node) in folded.nodes().enumerate().rev() {
            let reach = reaches[id];
            for term in node.terms.iter().filter(|_| reach > 0.0) {
                add_reach(&mut reaches[term.child as usize], reach * term.weight);
            }
        }
        let mut lower_bounds = Vec::new();
        let mut value_ranges = Vec::new();
        let mut action_ranges: Vec<Range<usize>> = Vec::new();
        let mut infoset_scales = vec![0.0; layout.num_infosets()];
        for (id, node) in folded.nodes().enumerate() {
            let mut values = node.constants.to_vec();
            node.add_child_values(&mut values, |child| lower_bounds[child]);
            lower_bounds.push(values.iter().copied().fold(f64::INFINITY, f64::min));
            value_ranges.push(
                (annotated.upper_bounds[id] - lower_bounds[id]).min(2.0 * annotated.magnitudes[id]),
            );
            infoset_scales[node.infoset.index()] += reaches[id] * value_ranges[id];
            let first_action = action_ranges.last().map_or(0, |actions| actions.end);
            action_ranges.push(first_action..first_action + values.len());
        }
        (infoset_scales.iter().sum::<f64>() < 1.0 / UNDERFLOW_THRESHOLD).then(|| {
            let parents = find_parents(folded, layout);
            Self {
                annotated,
                layout,
                parents,
                reaches,
                value_ranges,
                action_ranges,
                infoset_scales,
            }
        })
    }

    /// Returns the approximate number of multiplications in one iteration.
    pub fn estimate_work(&self) -> f64 {
        30.0 * self.annotated.folded.size() as f64
    }

    /// Maximises the node subproblem, smoothed by `temperature`.
    fn solve_node_subproblem(&self, multipliers: &[f64], temperature: f64) -> SubproblemSolution {
        let folded = &self.annotated.folded;
        let mut values = Vec::with_capacity(folded.num_nodes());
        let mut probabilities = Vec::with_capacity(multipliers.len());
        for ((node, actions), value_range) in
            folded.nodes().zip(&self.action_ranges).zip(&self.value_ranges)
        {
            probabilities.extend(
                node.constants
                    .iter()
                    .zip(&multipliers[actions.clone()])
                    .map(|(constant, multiplier)| constant - multiplier),
            );
            node.add_child_values(&mut probabilities[actions.clone()], |child| values[child]);
            values.push(apply_softmax(
                &mut probabilities[actions.clone()],
                temperature * value_range,
            ));
        }
        SubproblemSolution {
            value: folded.root.compute_value(|child| values[child]),
            maximizer: probabilities,
        }
    }

    /// Maximises the infoset subproblem, smoothed by `temperature`.
    fn solve_infoset_subproblem(
        &self,
        multipliers: &[f64],
        temperature: f64,
    ) -> SubproblemSolution {
        let mut y = vec![0.0; self.layout.num_actions()];
        let nodes = self.annotated.folded.nodes();
        for ((node, actions), reach) in nodes.zip(&self.action_ranges).zip(&self.reaches) {
            let infoset_y = &mut y[self.layout.range(node.infoset)];
            infoset_y
                .iter_mut()
                .zip(&multipliers[actions.clone()])
                .for_each(|(y, multiplier)| *y += reach * multiplier);
        }
        let mut total = 0.0;
        for &InfosetParent { infoset, parent } in self.parents.iter().rev() {
            let temperature =
                temperature * self.infoset_scales[infoset.index()] * INFOSET_TEMPERATURE_RATIO;
            let value = apply_softmax(&mut y[self.layout.range(infoset)], temperature);
            *parent.map_or(&mut total, |action| &mut y[action]) += value;
        }
        for &InfosetParent { infoset, parent } in &self.parents {
            let parent_weight = parent.map_or(1.0, |action| y[action]);
            y[self.layout.range(infoset)].iter_mut().for_each(|y| *y *= parent_weight);
        }
        SubproblemSolution { value: total, maximizer: y }
    }

    /// Returns the derivative of the smoothed bound with respect to each multiplier, divided by
    /// `R`.
    fn compute_gradient(&self, multipliers: &[f64], temperature: f64) -> Vec<f64> {
        let folded = &self.annotated.folded;
        let (
            SubproblemSolution { maximizer: mut gradient, .. },
            SubproblemSolution { maximizer: y, .. },
        ) = rayon::join(
            || self.solve_node_subproblem(multipliers, temperature),
            || self.solve_infoset_subproblem(multipliers, temperature),
        );
        let mut reaches = vec![0.0; folded.num_nodes()];
        folded.root.terms.iter().for_each(|term| reaches[term.child as usize] += term.weight);
        for (id, node) in folded.nodes().enumerate().rev() {
            // Each entry holds its node action's probability until the derivative overwrites it.
            let node_entries = &mut gradient[self.action_ranges[id].clone()];
            for term in node.terms {
                reaches[term.child as usize] +=
                    reaches[id] * node_entries[term.action as usize] * term.weight;
            }
            let relative_reach = reaches[id] / self.reaches[id].max(UNDERFLOW_THRESHOLD);
            for (entry, y) in node_entries.iter_mut().zip(&y[self.layout.range(node.infoset)]) {
                *entry = y - relative_reach * *entry;
            }
        }
        gradient
    }

    /// Returns the upper bound for `multipliers`, without smoothing and including rounding errors.
    fn evaluate_dual(&self, multipliers: &[f64]) -> f64 {
        let AnnotatedGraph { folded, positive_reward_bounds, rounding_count, .. } = self.annotated;
        let sum_multipliers =
            |actions: &Range<usize>| multipliers[actions.clone()].iter().sum::<f64>();
        let weighted_multiplier_sum: f64 = self
            .action_ranges
            .iter()
            .zip(&self.reaches)
            .map(|(actions, reach)| reach * sum_multipliers(actions))
            .sum();
        let root_rewards = folded
            .root
            .terms
            .iter()
            .map(|term| term.weight * positive_reward_bounds[term.child as usize]);
        let node_value = self.solve_node_subproblem(multipliers, 0.0).value;
        let magnitude = 2.0
            * (folded.root.constant.abs() + root_rewards.sum::<f64>() + weighted_multiplier_sum)
            + node_value.abs();
        node_value
            + self.solve_infoset_subproblem(multipliers, 0.0).value
            + RoundingSite::Lagrangian.error_bound(2 * (folded.size() + rounding_count), magnitude)
    }

    /// Returns the upper bound after `iteration_count` iterations, or `None` if `context` stops
    /// first.
    pub fn compute_bound(&self, iteration_count: usize, context: &SolveContext) -> Option<f64> {
        let mut multipliers = vec![0.0; self.action_ranges.last()?.end];
        let mut moments = vec![GradientMoments::default(); multipliers.len()];
        for iteration in 0..iteration_count {
            if context.is_stopped() {
                return None;
            }
            let remaining_fraction = 1.0 - iteration as f64 / iteration_count as f64;
            let gradient =
                self.compute_gradient(&multipliers, INITIAL_TEMPERATURE * remaining_fraction);
            let bias_correction = 1.0 - SECOND_MOMENT_DECAY.powi(iteration as i32 + 1);
            for (actions, value_range) in self.action_ranges.iter().zip(&self.value_ranges) {
                for node_action in actions.clone() {
                    let GradientMoments { mean, mean_square } = &mut moments[node_action];
                    *mean = FIRST_MOMENT_DECAY * *mean
                        + (1.0 - FIRST_MOMENT_DECAY) * gradient[node_action];
                    *mean_square = SECOND_MOMENT_DECAY * *mean_square
                        + (1.0 - SECOND_MOMENT_DECAY) * gradient[node_action].powi(2);
                    let root_mean_square = (*mean_square / bias_correction).sqrt() + ADAM_EPSILON;
                    multipliers[node_action] = (multipliers[node_action]
                        - INITIAL_STEP_SIZE * remaining_fraction * value_range * *mean
                            / root_mean_square)
                        .max(0.0);
                }
            }
        }
        Some(self.evaluate_dual(&multipliers))
    }
}
