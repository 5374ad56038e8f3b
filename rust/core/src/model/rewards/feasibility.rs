//! The tolerance that decides whether an expected total satisfies a constraint.
//!
//! Solvers, controllers and commands all use this one tolerance. It is relative to the *scale* of
//! the constraint, which is the magnitude of its bound unless rounding errors in the total can be
//! larger:
//!
//! - Positive and negative rewards can cancel in a total. The cancelled amount is limited by the
//!   smaller of the two sides, so one very large penalty does not increase the scale.
//! - A bound of 0 on rewards of one sign has no magnitude, so the smallest non-zero reward gives
//!   the scale.

/// The maximum violation of a constraint, as a fraction of its scale.
const RELATIVE_TOLERANCE: f64 = 2e-10;
/// The factor from the magnitude of a reward to the scale of a constraint.
const REWARD_FACTOR: f64 = 1e-3;

/// The magnitudes of one payoff's rewards.
#[derive(Clone, Copy, Debug)]
pub struct RewardMagnitudes {
    max_positive: f64,
    max_negative: f64,
    /// 1 if all rewards are 0.
    min_nonzero: f64,
}

impl RewardMagnitudes {
    pub fn new(rewards: impl Iterator<Item = f64>) -> Self {
        let (mut max_positive, mut max_negative, mut min_nonzero) = (0.0, 0.0, None);
        for reward in rewards.filter(|&reward| reward != 0.0) {
            max_positive = reward.max(max_positive);
            max_negative = (-reward).max(max_negative);
            min_nonzero = Some(reward.abs().min(min_nonzero.unwrap_or(f64::INFINITY)));
        }
        Self { max_positive, max_negative, min_nonzero: min_nonzero.unwrap_or(1.0) }
    }

    /// Returns the largest magnitude, or 1 if all rewards are 0.
    pub fn max(self) -> f64 {
        self.max_positive.max(self.max_negative).max(self.min_nonzero)
    }

    /// Returns the absolute amount by which a total may violate the finite `bound`.
    pub fn compute_tolerance(self, bound: f64) -> f64 {
        let scale = bound.abs().max(REWARD_FACTOR * self.max_positive.min(self.max_negative));
        RELATIVE_TOLERANCE * if scale > 0.0 { scale } else { REWARD_FACTOR * self.min_nonzero }
    }
}
