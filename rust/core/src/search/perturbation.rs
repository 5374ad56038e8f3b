//! Perturbations that turn a converged strategy into the start of another local search. Specific to irrs.

use crate::model::infosets::Layout;
use crate::numerics::gradient_scale::compute_gradient_scale;
use crate::numerics::rng::Rng;
use crate::numerics::simd::max_abs;

/// A gradient entry below this fraction of the gradient's scale is negligible.
const NEGLIGIBLE_GRADIENT_FRACTION: f64 = 1e-6;
/// The weight of the random strategy in [`perturb_strategy`].
const PERTURBATION_WEIGHT: f64 = 0.05;
/// The minimum probability with which [`resample_infosets`] resamples each infoset.
const MIN_RESAMPLING_PROBABILITY: f64 = 0.1;

/// Returns for each infoset whether `x` reaches it so rarely that its gradient is negligible.
pub fn find_rare_infosets(layout: &Layout, x: &[f64], gradient: &[f64]) -> Vec<bool> {
    let threshold = NEGLIGIBLE_GRADIENT_FRACTION * compute_gradient_scale(layout, x, gradient);
    layout
        .ranges()
        .map(|actions| actions.len() > 1 && max_abs(&gradient[actions]) <= threshold)
        .collect()
}

/// Returns `base` after a small step towards a random strategy. The random strategy uses only actions in the
/// support of `base` or with a near-maximal gradient, because no other action leads away from a saddle point.
pub fn perturb_strategy(
    layout: &Layout,
    base: &[f64],
    gradient: &[f64],
    rng: &mut Rng,
) -> Vec<f64> {
    let margin =
        NEGLIGIBLE_GRADIENT_FRACTION.sqrt() * compute_gradient_scale(layout, base, gradient);
    let mut x: Vec<f64> = base.iter().map(|x| x * (1.0 - PERTURBATION_WEIGHT)).collect();
    for actions in layout.ranges() {
        let max_gradient =
            gradient[actions.clone()].iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let candidate_actions: Vec<usize> =
            actions.filter(|&a| base[a] > 0.0 || gradient[a] >= max_gradient - margin).collect();
        let mut probabilities = vec![0.0; candidate_actions.len()];
        rng.sample_simplex(&mut probabilities);
        for (action, probability) in candidate_actions.into_iter().zip(probabilities) {
            x[action] += PERTURBATION_WEIGHT * probability;
        }
    }
    x
}

/// Returns `base` with a random subset of its infosets resampled: at least one, and usually few. The samples
/// come from whole simplices, from faces or from vertices, because narrow basins tend to lie on the boundary.
pub fn resample_infosets(layout: &Layout, base: &[f64], rng: &mut Rng) -> Vec<f64> {
    let mut x = base.to_vec();
    let resampling_probability =
        MIN_RESAMPLING_PROBABILITY + (1.0 - MIN_RESAMPLING_PROBABILITY) * rng.sample_unit().powi(2);
    let drop_probability = *rng.choose(&[0.0, 0.5, 1.0]);
    let forced_infoset = rng.sample_index(layout.num_infosets());
    for (infoset, actions) in layout.ranges().enumerate() {
        if infoset == forced_infoset || rng.sample_unit() < resampling_probability {
            let x = &mut x[actions];
            rng.sample_simplex(x);
            let kept_action = rng.sample_index(x.len());
            let dropped_actions = (0..x.len())
                .filter(|&action| action != kept_action && rng.sample_unit() < drop_probability);
            for action in dropped_actions {
                x[kept_action] += std::mem::take(&mut x[action]);
            }
        }
    }
    x
}
