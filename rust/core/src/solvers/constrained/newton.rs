//! Feasibility restoration: one step of Newton's method from a strategy onto the constraints.
//!
//! Each probability changes in proportion to itself, so the step stays on the strategy's face of the
//! simplices. Hildreth's method finds the shortest such step that satisfies the linearised constraints.

use super::reward_circuits::{ConstrainedProblem, EvaluatedStrategy};
use crate::model::infosets::Layout;
use crate::model::tree::normalize;
use crate::numerics::simd::add_multiple;

const HILDRETH_SWEEP_COUNT: usize = 100;

/// Returns for each action in the support of `x` its gradient minus the mean of its infoset, and 0 for others.
fn compute_advantages(layout: &Layout, x: &[f64], gradient: &[f64]) -> Vec<f64> {
    let mut advantages = vec![0.0; x.len()];
    for actions in layout.ranges() {
        let mean: f64 = actions.clone().map(|a| x[a] * gradient[a]).sum();
        actions.filter(|&a| x[a] > 0.0).for_each(|a| advantages[a] = gradient[a] - mean);
    }
    advantages
}

/// Returns the strategy after the step. A constraint with a positive multiplier is treated as an equation.
pub fn take_newton_step(
    ConstrainedProblem { rewards, objective }: ConstrainedProblem,
    point: &EvaluatedStrategy,
    multipliers: &[f64],
) -> Vec<f64> {
    let (layout, x) = (rewards.layout(), &point.x);
    let constraints: Vec<usize> = objective.constraint_indices().collect();
    let directions: Vec<_> =
        constraints.iter().map(|&j| compute_advantages(layout, x, &point.gradients[j])).collect();
    let inner_product =
        |a: &[f64], b: &[f64]| (0..x.len()).map(|k| x[k] * a[k] * b[k]).sum::<f64>();
    let gram_matrix: Vec<Vec<f64>> = (directions.iter())
        .map(|a| directions.iter().map(|b| inner_product(a, b)).collect())
        .collect();

    let mut step_sizes = vec![0.0; constraints.len()];
    for _ in 0..HILDRETH_SWEEP_COUNT {
        for (k, &j) in constraints.iter().enumerate().filter(|&(k, _)| gram_matrix[k][k] > 0.0) {
            let predicted_change: f64 =
                gram_matrix[k].iter().zip(&step_sizes).map(|(entry, size)| entry * size).sum();
            let min_step_size = if multipliers[j] > 0.0 { f64::MIN } else { 0.0 };
            let residual = objective.lower_bounds[j] - point.totals[j] - predicted_change;
            step_sizes[k] = (step_sizes[k] + residual / gram_matrix[k][k]).max(min_step_size);
        }
    }

    let mut relative_changes = vec![0.0; x.len()];
    for (&step_size, direction) in step_sizes.iter().zip(&directions) {
        add_multiple(&mut relative_changes, step_size, direction);
    }
    let mut next_x: Vec<f64> =
        x.iter().zip(relative_changes).map(|(x, change)| x * (1.0 + change).max(0.0)).collect();
    for actions in layout.ranges() {
        // The changes of an infoset have mean 0, so in exact arithmetic one probability stays positive.
        // If all advantages are rounding errors, a long step can clamp every probability to 0.
        if next_x[actions.clone()].iter().all(|&probability| probability == 0.0) {
            next_x[actions.clone()].copy_from_slice(&x[actions.clone()]);
        }
        normalize(&mut next_x[actions]);
    }
    next_x
}
