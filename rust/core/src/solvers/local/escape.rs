//! The step that every method takes at a strategy whose value is minus infinity, where the utility
//! has no gradient. Specific to irrs.

use crate::model::infosets::Layout;
use crate::numerics::simd::max_abs;

/// The relative tolerance within which an action's derivative counts as equal to the mean.
const RELATIVE_TOLERANCE: f64 = 1e-6;

/// Returns a strategy that is more likely than `x` to avoid the closed classes with costs.
/// `gradient` is the gradient of that probability at `x`.
///
/// Actions with a below-average derivative get probability 0. All others get a positive
/// probability, since leaving a closed class may require several actions at once.
pub fn compute_escape_strategy(layout: &Layout, x: &[f64], gradient: &[f64]) -> Vec<f64> {
    let mut next_x = vec![0.0; x.len()];
    for actions in layout.ranges() {
        let derivatives = &gradient[actions.clone()];
        let mean: f64 =
            derivatives.iter().zip(&x[actions.clone()]).map(|(derivative, x)| derivative * x).sum();
        let threshold = mean - RELATIVE_TOLERANCE * max_abs(derivatives);
        let safe_actions = || actions.clone().filter(|&action| gradient[action] >= threshold);
        let uniform_probability = 1.0 / safe_actions().count() as f64;
        let total: f64 = safe_actions().map(|action| x[action] + uniform_probability).sum();
        safe_actions()
            .for_each(|action| next_x[action] = (x[action] + uniform_probability) / total);
    }
    next_x
}
