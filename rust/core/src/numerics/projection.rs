//! Euclidean projections onto a simplex, in all lanes at once and without sorting.
//!
//! The projection subtracts a threshold and clips at 0. Newton's method on the clipped sum finds
//! the threshold from below in at most one iteration per action (Michelot's algorithm). The
//! threshold never decreases, so a converged lane is unchanged while the other lanes iterate.

use crate::model::infosets::Layout;
use crate::numerics::simd::{Number, Pack, get_lane};

/// Returns the strategy that is nearest to `point`.
pub fn project_to_strategy(layout: &Layout, point: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut packs: Vec<Pack> = point.map(Pack::splat).collect();
    layout.ranges().for_each(|actions| project(&mut packs[actions]));
    get_lane(&packs, 0).collect()
}

/// Replaces `y` with the nearest point of the simplex.
#[inline(always)]
pub fn project<N: Number>(y: &mut [N]) {
    project_from_threshold(y, find_max(y), N::splat(-1.0));
}

/// Like [`project`], but faster if the result has the same support as the distribution `hint`.
#[inline(always)]
pub fn project_with_hint<N: Number>(y: &mut [N], hint: &[N]) {
    let max_entry = find_max(y);
    let mut sum = N::ZERO;
    let mut count = N::ZERO;
    for (&y, &hint) in y.iter().zip(hint) {
        sum += hint.select_if_greater(N::ZERO, y - max_entry, N::ZERO);
        count += hint.select_if_greater(N::ZERO, N::ONE, N::ZERO);
    }
    // The threshold at which a subset of the entries sums to 1 is a lower bound on the exact one.
    project_from_threshold(y, max_entry, ((sum - N::ONE) / count).max(N::splat(-1.0)));
}

#[inline(always)]
fn find_max<N: Number>(y: &[N]) -> N {
    let mut max_entry = N::NEG_INFINITY;
    for &y in y {
        max_entry = max_entry.max(y);
    }
    max_entry
}

/// Projects `y`, starting from a lower bound on the `threshold`. The threshold is relative to
/// `max_entry`, which preserves precision for entries of any magnitude.
#[inline(always)]
fn project_from_threshold<N: Number>(y: &mut [N], max_entry: N, mut threshold: N) {
    loop {
        let mut sum = N::ZERO;
        let mut count = N::ZERO;
        for &y in &*y {
            sum += (y - max_entry).select_if_greater(threshold, y - max_entry, N::ZERO);
            count += (y - max_entry).select_if_greater(threshold, N::ONE, N::ZERO);
        }
        let next_threshold = (sum - N::ONE) / count;
        if !next_threshold.any_greater(threshold) {
            break;
        }
        threshold = next_threshold.max(threshold);
    }
    for y in y {
        *y = (*y - max_entry - threshold).max(N::ZERO);
    }
}

/// Replaces `y` with the point `x` of the simplex that minimises the sum of `(x - y)² / weight`,
/// where an action's weight is the last entry of its `optimizer_state`.
#[inline(always)]
pub fn project_weighted<N: Number, const M: usize>(y: &mut [N], optimizer_state: &[[N; M]]) {
    let mut threshold = N::NEG_INFINITY;
    loop {
        let mut sum = N::ZERO;
        let mut weight_sum = N::ZERO;
        for (&y, optimizer_state) in y.iter().zip(optimizer_state) {
            let cutoff = threshold * optimizer_state[M - 1];
            sum += y.select_if_greater(cutoff, y, N::ZERO);
            weight_sum += y.select_if_greater(cutoff, optimizer_state[M - 1], N::ZERO);
        }
        let next_threshold = (sum - N::ONE) / weight_sum;
        if !next_threshold.any_greater(threshold) {
            break;
        }
        threshold = next_threshold.max(threshold);
    }
    let mut total = N::ZERO;
    for (y, optimizer_state) in y.iter_mut().zip(optimizer_state) {
        *y = (*y - threshold * optimizer_state[M - 1]).max(N::ZERO);
        total += *y;
    }
    // A long step causes a rounding error proportional to its length, so the sum is normalised.
    for y in y {
        *y = *y / total;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numerics::rng::Rng;

    /// Returns the projection of `y` by the sorting algorithm of Held, Wolfe and Crowder.
    fn project_by_sorting(y: &[f64]) -> Vec<f64> {
        let mut sorted = y.to_vec();
        sorted.sort_by(|a, b| b.total_cmp(a));
        let compute_threshold =
            |count: usize| (sorted[..count].iter().sum::<f64>() - 1.0) / count as f64;
        let threshold = (1..=y.len()).map(compute_threshold).fold(f64::MIN, f64::max);
        y.iter().map(|y| (y - threshold).max(0.0)).collect()
    }

    #[test]
    fn projection_is_independent_of_support_hint() {
        let mut rng = Rng::new(1);
        for case in 0..2_000 {
            let scale = [0.01, 1.0, 100.0][case % 3];
            let point: Vec<_> =
                (0..=case % 11).map(|_| rng.sample_range((-scale, scale))).collect();
            let expected = project_by_sorting(&point);
            let random_hint = point.iter().map(|_| (rng.sample_unit() - 0.5).max(0.0)).collect();
            for hint in [random_hint, expected.clone(), vec![0.0; point.len()]] {
                let mut actual = point.clone();
                project_with_hint(&mut actual, &hint);
                let is_close = actual.iter().zip(&expected).all(|(a, b)| (a - b).abs() < 1e-12);
                assert!(is_close, "point {point:?} with hint {hint:?} was projected to {actual:?}");
            }
        }
    }
}
