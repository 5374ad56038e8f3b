//! The magnitude of a gradient, excluding the actions that a large penalty dominates.

use crate::model::infosets::Layout;

/// An action with probability 0 is excluded if the magnitude of its gradient entry exceeds this
/// multiple of the largest magnitude among the free actions.
const MAX_MAGNITUDE_RATIO: f64 = 100.0;

/// Returns for each action of one infoset whether it is *free*: its probability in `x` is positive,
/// or its gradient entry is above the mean under `x`.
pub fn find_free_actions<'a>(x: &'a [f64], gradient: &'a [f64]) -> impl Iterator<Item = bool> + 'a {
    let mean: f64 = x.iter().zip(gradient).map(|(x, g)| x * g).sum();
    x.iter().zip(gradient).map(move |(&x, &g)| (x > 0.0) | (g > mean))
}

/// Returns the largest magnitude among one infoset's gradient entries that are not excluded.
pub fn compute_infoset_scale(x: &[f64], gradient: &[f64]) -> f64 {
    let select_max =
        |maximum: f64, magnitude: f64| if magnitude > maximum { magnitude } else { maximum };
    let magnitudes = || gradient.iter().map(|g| g.abs());
    let free_magnitudes = magnitudes()
        .zip(find_free_actions(x, gradient))
        .map(|(magnitude, is_free)| magnitude * f64::from(is_free));
    let threshold = MAX_MAGNITUDE_RATIO * free_magnitudes.fold(0.0, select_max);
    magnitudes()
        .map(|magnitude| if magnitude <= threshold { magnitude } else { 0.0 })
        .fold(0.0, select_max)
}

/// Returns the maximum of [`compute_infoset_scale`] over all infosets.
pub fn compute_gradient_scale(layout: &Layout, x: &[f64], gradient: &[f64]) -> f64 {
    layout
        .ranges()
        .map(|actions| compute_infoset_scale(&x[actions.clone()], &gradient[actions]))
        .fold(0.0, f64::max)
}
