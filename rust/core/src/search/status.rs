//! The status of a result with an upper bound, and the tolerance at which a search may stop.

use crate::{Error, Result};

/// A result is optimal if its optimality gap is at most this fraction of its value, even above the tolerance.
pub const RELATIVE_OPTIMALITY_TOLERANCE: f64 = 1e-9;
/// A search closes the gap to this fraction of the payoff scale, or to the tolerance's fraction if that is larger.
pub const TARGET_RELATIVE_GAP: f64 = 1e-6;

/// The settings of a search that proves an upper bound.
#[derive(Clone, Copy, Debug)]
pub struct GlobalSettings {
    pub tolerance: f64,
    /// The bytes that the open nodes of a branch and bound may take. Beyond that the search is depth first.
    pub max_queue_bytes: usize,
    /// Tests disable local search, because a good incumbent would mask a bound that excludes the optimum.
    pub use_local_search: bool,
    /// The search also ends once the upper bound is at most this value.
    pub bound_cutoff: f64,
    /// The search also ends once the incumbent reaches this value.
    pub target_value: f64,
}

impl Default for GlobalSettings {
    fn default() -> Self {
        Self {
            tolerance: 1e-6,
            max_queue_bytes: 512 << 20,
            use_local_search: true,
            bound_cutoff: f64::NEG_INFINITY,
            target_value: f64::INFINITY,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// The bound is within the tolerance of the value, or within 1e-9 of its absolute value.
    Optimal,
    /// The optimality gap is open, and rounding errors keep more time from closing it.
    Stalled,
    /// The time limit was reached, or the caller cancelled the search.
    LimitReached,
    /// No solution satisfies the constraints, and the search has proved that.
    Infeasible,
}

#[derive(Clone, Debug)]
pub struct Answer<T> {
    pub best: T,
    pub value: f64,
    /// An upper bound on the value of every admissible solution, valid in exact arithmetic.
    pub bound: f64,
    pub status: Status,
}

/// An answer whose solution is a strategy.
pub type BoundedSolution = Answer<Vec<f64>>;

impl<T> Answer<T> {
    /// Derives the status. `has_terminated` is whether the search ended before any limit. A `bound` below
    /// `value` is reported as a bug, and is never raised to the value.
    pub fn new(
        best: T,
        value: f64,
        bound: f64,
        tolerance: f64,
        has_terminated: bool,
    ) -> Result<Self> {
        let status = match is_optimal(value, bound, tolerance) {
            true => Status::Optimal,
            false if has_terminated => Status::Stalled,
            false => Status::LimitReached,
        };
        match bound >= value {
            true => Ok(Self { best, value, bound, status }),
            false => Err(Error::Bug(format!("the bound {bound:e} is below the value {value:e}"))),
        }
    }

    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Answer<U> {
        let Self { best, value, bound, status } = self;
        Answer { best: convert(best), value, bound, status }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Tolerance {
    /// The tolerance that the user has requested.
    pub absolute: f64,
    /// The spread of the payoffs, with big-M costs clipped.
    pub payoff_spread: f64,
}

pub fn is_optimal(value: f64, bound: f64, tolerance: f64) -> bool {
    bound == value
        || value.is_finite()
            && bound - value <= tolerance.max(RELATIVE_OPTIMALITY_TOLERANCE * value.abs())
}

impl Tolerance {
    /// Returns by how much a node's bound may exceed `value` for the node to be pruned. `rounding_error` is added
    /// to every bound at the end. `reward_magnitude` is the magnitude of the rewards that sum to `value`.
    ///
    /// However large `rounding_error` is, the result is at most the gap at which a result counts as optimal.
    pub fn pruning_tolerance(self, value: f64, reward_magnitude: f64, rounding_error: f64) -> f64 {
        if value == f64::NEG_INFINITY {
            return 0.0;
        }
        let target_gap = self
            .absolute
            .min(self.absolute.max(TARGET_RELATIVE_GAP) * self.payoff_spread.min(reward_magnitude));
        if target_gap >= 2.0 * rounding_error {
            return target_gap - rounding_error;
        }
        let attainable_gap = target_gap.max(RELATIVE_OPTIMALITY_TOLERANCE * value.abs());
        (attainable_gap - rounding_error)
            .max(attainable_gap / 8.0)
            .min(rounding_error.max(RELATIVE_OPTIMALITY_TOLERANCE / 8.0 * value.abs()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_below_the_value_is_reported_as_a_bug() {
        let make_answer = |bound, has_terminated| Answer::new((), 1.0, bound, 1e-6, has_terminated);
        assert!(matches!(make_answer(1f64.next_down(), true), Err(Error::Bug(_))));
        assert!(matches!(make_answer(f64::NAN, true), Err(Error::Bug(_))));
        assert_eq!(make_answer(1.0, false).unwrap().status, Status::Optimal);
        assert_eq!(make_answer(1.0 + 2e-6, true).unwrap().status, Status::Stalled);
        assert_eq!(make_answer(1.0 + 2e-6, false).unwrap().status, Status::LimitReached);
    }
}
