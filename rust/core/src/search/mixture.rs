//! Mixtures of strategies, and their approximation by one behaviour strategy.
//!
//! A mixture draws one of its components at the start of an episode, and follows it throughout.

use crate::model::infosets::Layout;
use crate::model::tree::normalize;
use crate::numerics::weighted::Weighted;

/// Visit counts are clamped to this range, so that infinite counts and zeros still give finite, positive weights.
const MIN_VISIT_COUNT: f64 = 1e-200;
const MAX_VISIT_COUNT: f64 = 1e30;

/// Returns the mixture that always draws `item`.
pub fn make_pure_mixture<T>(item: T) -> Vec<Weighted<T>> {
    vec![Weighted { weight: 1.0, item }]
}

/// A component of a mixture of strategies, with the expected number of visits to each infoset under it.
pub struct VisitedStrategy<'a> {
    pub weight: f64,
    pub x: &'a [f64],
    pub visit_counts: Vec<f64>,
}

/// Returns the strategy that averages the `components` at each infoset, in proportion to weight times visits.
///
/// The blend has the value of the mixture if the agent has perfect recall (Kuhn's theorem) or observes its
/// state. Otherwise it is a start for a local search. `components` must not be empty.
pub fn blend_strategies(layout: &Layout, components: &[VisitedStrategy]) -> Vec<f64> {
    let mut blend = vec![0.0; layout.num_actions()];
    for VisitedStrategy { weight, x, visit_counts } in components {
        for (actions, visit_count) in layout.ranges().zip(visit_counts) {
            let infoset_weight = weight * visit_count.clamp(MIN_VISIT_COUNT, MAX_VISIT_COUNT);
            actions.for_each(|action| blend[action] += infoset_weight * x[action]);
        }
    }
    layout.ranges().for_each(|actions| normalize(&mut blend[actions]));
    blend
}
