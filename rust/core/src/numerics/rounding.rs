//! Rounding error bounds, with which a bound computed in floating point holds in exact arithmetic.
//!
//! Each floating-point operation multiplies the terms that pass through it by `1 + d`, with
//! `|d| <= EPSILON / 2`. If no term of a sum passes through more than `k` operations, the error is
//! at most
//!
//! ```text
//! ((1 + EPSILON / 2)^k - 1) * magnitude  <=  k * EPSILON * magnitude
//! ```
//!
//! where `magnitude` is the sum of the absolute values of the terms, and `k * EPSILON <= 1`.

/// The computations that add a rounding error bound. Each has a test that fails without its bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RoundingSite {
    /// The folding of an acyclic problem, its full-information bound and its Bernstein
    /// coefficients.
    Folding,
    /// Products that underflow.
    Underflow,
    /// The advantage intervals of the centred-form bound.
    ActionAdvantage,
    /// The sums of the centred-form bound.
    CenteredForm,
    InfosetChains,
    SumOfSquares,
    Lagrangian,
    /// An action's advantage in a problem with cycles.
    Advantage,
    /// The value of the initial state in a problem with cycles.
    InitialValue,
    /// The minimal visit counts of the linearisation bound.
    VisitCounts,
    /// The sums of the linearisation bound.
    Linearization,
    /// The belief-space upper bound for controllers of any size.
    Beliefs,
    /// The best response of an adversary with perfect recall.
    BestResponse,
    /// The best response that a search over the adversary's histories computes.
    HistorySearch,
    /// The weighted sums of rewards in a constrained problem.
    WeightedRewards,
    /// The Lagrangian bound of a constrained problem.
    ConstraintBounds,
}

#[cfg(test)]
thread_local! {
    static DISABLED_SITE: std::cell::Cell<Option<RoundingSite>> = const { std::cell::Cell::new(None) };
}

impl RoundingSite {
    /// Returns the error bound for a sum of this `magnitude` whose terms pass through at most
    /// `rounding_count` operations.
    #[inline]
    pub fn error_bound(self, rounding_count: usize, magnitude: f64) -> f64 {
        #[cfg(test)]
        if DISABLED_SITE.get() == Some(self) {
            return 0.0;
        }
        rounding_count as f64 * f64::EPSILON * magnitude
    }

    /// Asserts that `is_bound_valid` is true for all seeds in `0..case_count`, and false for at
    /// least one when this site's error bound is disabled.
    #[cfg(test)]
    pub fn assert_needed(self, case_count: u64, is_bound_valid: impl Fn(u64) -> bool + Sync) {
        let single_thread_pool = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap();
        single_thread_pool.install(|| {
            (0..case_count).for_each(|seed| assert!(is_bound_valid(seed), "{self:?}: seed {seed}"));
            DISABLED_SITE.set(Some(self));
            assert!(
                !(0..case_count).all(&is_bound_valid),
                "{self:?}: no case needs the error bound"
            );
        });
    }
}
