//! Projected L-BFGS over a product of simplices, with a non-monotone line search.
//!
//! Each step stays in the face of the *free* actions: those with a positive probability or an
//! above-average gradient entry. The initial inverse Hessian divides each infoset's step by its
//! largest absolute gradient entry. That entry is about the reach probability times the payoff
//! scale, so rarely reached infosets converge equally fast and the method is scale-invariant.
//!
//! L-BFGS is due to Nocedal. The caller evaluates the objective, through [`ProjectedLbfgs::ask`]
//! and [`ProjectedLbfgs::tell`].

use std::collections::VecDeque;

use super::gradient_scale::{compute_infoset_scale, find_free_actions};
use crate::model::infosets::Layout;
use crate::numerics::simd::{add_multiple, max_abs};

/// The relative difference between two values that is attributed to rounding.
pub const RELATIVE_ROUNDING_TOLERANCE: f64 = 1e-14;
/// The number of stored secant pairs, and of previous values in the non-monotone line search.
const HISTORY_LENGTH: usize = 5;
/// The Armijo constant: the minimum ratio of the actual gain to the first-order prediction.
const ARMIJO_FRACTION: f64 = 1e-4;
/// The lower bound on an infoset's scale, as a fraction of the largest scale.
const MIN_RELATIVE_SCALE: f64 = 1e-9;
/// The history is cleared if the magnitudes of the value and the gradient both decrease by this
/// factor in one step, which happens only when a large penalty leaves the support.
const RESET_RATIO: f64 = 1e3;
/// The bounds on the scalar factor of the initial inverse Hessian.
const MIN_HESSIAN_FACTOR: f64 = 1e-12;
const MAX_HESSIAN_FACTOR: f64 = 1e12;

/// A secant pair: the step `s`, the decrease `y` of the gradient along it, and `sy = <s, y>`.
#[derive(Clone)]
struct Secant {
    s: Vec<f64>,
    y: Vec<f64>,
    sy: f64,
}

#[derive(Clone, Default)]
pub struct ProjectedLbfgs {
    /// The last accepted strategy and its gradient.
    x: Vec<f64>,
    gradient: Vec<f64>,
    /// The projection of `gradient` onto the face of the free actions.
    projected_gradient: Vec<f64>,
    /// For each action, 1 if it is free and 0 otherwise.
    free_mask: Vec<f64>,
    /// For each action, the scale of its infoset.
    scales: Vec<f64>,
    /// The values of the last accepted strategies, newest first.
    recent_values: VecDeque<f64>,
    /// The secant pairs, newest first.
    secants: VecDeque<Secant>,
    /// The scalar factor of the initial inverse Hessian.
    hessian_factor: f64,
    direction: Vec<f64>,
    /// The multiple of `direction` for the next trial point.
    step_size: f64,
}

/// Returns the inner product, with four partial sums so that the additions are pipelined.
fn dot(left: &[f64], right: &[f64]) -> f64 {
    let (left, left_remainder) = left.as_chunks::<4>();
    let (right, right_remainder) = right.as_chunks::<4>();
    let mut sums =
        [left_remainder.iter().zip(right_remainder).map(|(a, b)| a * b).sum(), 0.0, 0.0, 0.0];
    for (left, right) in left.iter().zip(right) {
        sums = std::array::from_fn(|k| sums[k] + left[k] * right[k]);
    }
    sums.iter().sum()
}

impl ProjectedLbfgs {
    /// Returns the point whose projection onto the simplices is the next trial strategy.
    pub fn ask(&self) -> impl Iterator<Item = f64> {
        // Actions that are not free are set to -1, so that rounding in the projection cannot make
        // them positive.
        let entries = self.x.iter().zip(&self.direction).zip(&self.free_mask);
        entries.map(|((x, direction), is_free)| x + self.step_size * direction + (is_free - 1.0))
    }

    /// Records the `value` and `gradient` at `x`, which is the initial or the trial strategy.
    /// Returns whether `x` is accepted as the next iterate.
    pub fn tell(&mut self, layout: &Layout, x: Vec<f64>, value: f64, gradient: Vec<f64>) -> bool {
        let Some(&last_value) = self.recent_values.front() else {
            self.hessian_factor = 1.0;
            self.accept_iterate(layout, x, value, gradient);
            return true;
        };
        let s: Vec<f64> = x.iter().zip(&self.x).map(|(new, old)| new - old).collect();
        let predicted_gain = dot(&s, &self.projected_gradient);
        let min_recent_value = self.recent_values.iter().copied().fold(last_value, f64::min);
        let threshold = if predicted_gain > 0.0 {
            min_recent_value + ARMIJO_FRACTION * predicted_gain
        } else {
            last_value
        };
        let is_accepted = value >= threshold - RELATIVE_ROUNDING_TOLERANCE * threshold.abs();
        if is_accepted {
            let mut gradient_decrease = std::mem::take(&mut self.gradient);
            add_multiple(&mut gradient_decrease, -1.0, &gradient);
            let y = self.project_onto_face(layout, gradient_decrease);
            self.update_history(Secant { sy: dot(&s, &y), s, y });
            self.accept_iterate(layout, x, value, gradient);
        } else if predicted_gain > 0.0 || self.secants.is_empty() {
            // The maximiser of the quadratic that interpolates both values and the predicted slope.
            let maximizer = predicted_gain / (2.0 * (predicted_gain + last_value - value));
            self.step_size *= if maximizer > 0.1 { maximizer.min(0.5) } else { 0.1 };
        } else {
            // The projected step is not an ascent direction. The projected gradient always is.
            self.secants.clear();
            self.compute_direction(layout);
        }
        is_accepted
    }

    /// Returns the projection of `vector` onto the face of the free actions.
    fn project_onto_face(&self, layout: &Layout, mut vector: Vec<f64>) -> Vec<f64> {
        for actions in layout.ranges() {
            let vector = &mut vector[actions.clone()];
            let free_mask = &self.free_mask[actions];
            let (sum, count) =
                vector.iter().zip(free_mask).fold((0.0, 0.0), |(sum, count), (entry, is_free)| {
                    (sum + entry * is_free, count + is_free)
                });
            let mean = sum / count;
            vector
                .iter_mut()
                .zip(free_mask)
                .for_each(|(entry, is_free)| *entry = (*entry - mean) * is_free);
        }
        vector
    }

    fn update_history(&mut self, secant: Secant) {
        if self.step_size < 1e-3 {
            self.secants.clear();
        }
        if secant.sy > 0.0 {
            let scaled_y = &mut self.direction;
            scaled_y.clear();
            scaled_y.extend(secant.y.iter().zip(&self.scales).map(|(y, scale)| y / scale));
            self.hessian_factor =
                (secant.sy / dot(&secant.y, scaled_y)).max(0.1 * self.hessian_factor);
            self.secants.push_front(secant);
            self.secants.truncate(HISTORY_LENGTH);
        } else {
            // The utility is not concave along this step, so a longer step should gain more.
            self.hessian_factor *= 2.0;
        }
        self.hessian_factor = self.hessian_factor.clamp(MIN_HESSIAN_FACTOR, MAX_HESSIAN_FACTOR);
    }

    fn accept_iterate(&mut self, layout: &Layout, x: Vec<f64>, value: f64, gradient: Vec<f64>) {
        let previous_max_scale = max_abs(&self.scales);
        self.free_mask.clear();
        self.scales.clear();
        for actions in layout.ranges() {
            let x = &x[actions.clone()];
            let gradient = &gradient[actions];
            self.free_mask.extend(find_free_actions(x, gradient).map(f64::from));
            self.scales.resize(self.free_mask.len(), compute_infoset_scale(x, gradient));
        }
        let max_scale = max_abs(&self.scales);
        let min_scale = (MIN_RELATIVE_SCALE * max_scale).max(f64::MIN_POSITIVE);
        self.scales.iter_mut().for_each(|scale| *scale = scale.max(min_scale));
        if previous_max_scale > RESET_RATIO * max_scale
            && self
                .recent_values
                .front()
                .is_some_and(|last_value| last_value.abs() > RESET_RATIO * value.abs())
        {
            // A large penalty has left the support, so the curvature history no longer applies.
            self.secants.clear();
            self.recent_values.clear();
            self.hessian_factor = 1.0;
        }
        self.x = x;
        let mut projected_gradient = std::mem::take(&mut self.projected_gradient);
        projected_gradient.clone_from(&gradient);
        self.projected_gradient = self.project_onto_face(layout, projected_gradient);
        self.gradient = gradient;
        self.recent_values.push_front(value);
        self.recent_values.truncate(HISTORY_LENGTH);
        self.compute_direction(layout);
    }

    /// Sets `direction` by the two-loop recursion, and resets `step_size`.
    fn compute_direction(&mut self, layout: &Layout) {
        let mut q = std::mem::take(&mut self.direction);
        q.clone_from(&self.projected_gradient);
        let mut alphas = [0.0; HISTORY_LENGTH];
        for (secant, alpha) in self.secants.iter().zip(&mut alphas) {
            *alpha = dot(&secant.s, &q) / secant.sy;
            add_multiple(&mut q, -*alpha, &secant.y);
        }
        q.iter_mut().zip(&self.scales).for_each(|(q, scale)| *q = *q / scale * self.hessian_factor);
        for (secant, alpha) in self.secants.iter().zip(alphas).rev() {
            let correction = alpha - dot(&secant.y, &q) / secant.sy;
            add_multiple(&mut q, correction, &secant.s);
        }
        self.direction = self.project_onto_face(layout, q);
        self.step_size = 1.0;
        if !self.secants.is_empty() && !dot(&self.direction, &self.direction).is_finite() {
            self.secants.clear();
            self.compute_direction(layout);
        }
    }
}
