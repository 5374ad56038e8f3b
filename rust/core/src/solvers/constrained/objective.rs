//! The objective and the constraints as a list of reward functions, and the Lagrangian bound.
//!
//! Reward function 0 is the objective. The expected total of each other one must be at least its lower
//! bound. An upper bound on a payoff is stored as a lower bound on minus the payoff.
//!
//! Take multipliers `w >= 0`, and let `U` be an upper bound on the weighted sum of the totals. A strategy with
//! the objective value `f` and totals `g` that satisfy all lower bounds `b` then has
//!
//! ```text
//! w[0] f  <=  w[0] f + sum over j of w[j] (g[j] - b[j])  <=  U - sum over j of w[j] b[j]
//! ```
//!
//! If `w[0] > 0`, the inequality bounds `f`. If `w[0] = 0` and the right side is negative, no strategy is feasible.

use crate::model::rewards::{
    MultiRewardModel, Payoffs, RewardEntry, RewardMagnitudes, SignedBound, compute_weighted_sum,
};
use crate::numerics::rounding::RoundingSite;
use crate::{Problem, Result, SolveContext};

/// Each vector has one element for each reward function.
#[derive(Clone, Debug)]
pub struct ConstrainedObjective {
    /// The weight of each named payoff in the reward function.
    payoff_weights: Vec<Vec<f64>>,
    /// Minus infinity for the objective, and for a reward function without a constraint.
    pub lower_bounds: Vec<f64>,
    /// The largest absolute reward, or 1 if all rewards are 0.
    pub max_rewards: Vec<f64>,
    magnitudes: Vec<RewardMagnitudes>,
    pub tolerance: f64,
}

/// The statement that no strategy exceeds `bound` in the sum of the totals, weighted by `multipliers`.
#[derive(Clone, Debug)]
pub struct DualCertificate {
    pub multipliers: Vec<f64>,
    pub bound: f64,
}

impl ConstrainedObjective {
    pub fn new(payoffs: &Payoffs, multi_reward: &MultiRewardModel, tolerance: f64) -> Self {
        let (payoff_weights, lower_bounds, max_rewards, magnitudes) = Default::default();
        let mut objective =
            Self { payoff_weights, lower_bounds, max_rewards, magnitudes, tolerance };
        objective.add_reward(multi_reward, payoffs.weights.clone(), f64::NEG_INFINITY);
        for constraint in &payoffs.constraints {
            for SignedBound { sign, bound: lower_bound } in constraint.signed_lower_bounds() {
                let payoff_weights = payoffs.make_unit_weights(constraint.payoff, sign);
                objective.add_reward(multi_reward, payoff_weights, lower_bound);
            }
        }
        objective
    }

    /// Appends a reward function. For a constraint, `payoff_weights` must be plus or minus a unit vector,
    /// so that its rewards are exact.
    pub fn add_reward(
        &mut self,
        multi_reward: &MultiRewardModel,
        payoff_weights: Vec<f64>,
        lower_bound: f64,
    ) {
        let magnitudes = multi_reward.compute_magnitudes(&payoff_weights);
        self.max_rewards.push(magnitudes.max());
        self.magnitudes.push(magnitudes);
        self.payoff_weights.push(payoff_weights);
        self.lower_bounds.push(lower_bound);
    }

    pub fn reward_count(&self) -> usize {
        self.lower_bounds.len()
    }

    pub fn with_last_lower_bound(&self, lower_bound: f64) -> Self {
        let mut objective = self.clone();
        objective.lower_bounds[self.reward_count() - 1] = lower_bound;
        objective
    }

    /// Returns the indices of the reward functions that have a finite lower bound.
    pub fn constraint_indices(&self) -> impl Iterator<Item = usize> + Clone {
        (1..self.reward_count()).filter(|&j| self.lower_bounds[j].is_finite())
    }

    /// Returns the violation of constraint `j` that a search accepts: half the feasibility tolerance. The other
    /// half covers the rounding of a later evaluation, and [`Self::compute_bound`] covers the whole tolerance.
    pub fn feasibility_margin(&self, j: usize) -> f64 {
        self.magnitudes[j].compute_tolerance(self.lower_bounds[j]) / 2.0
    }

    /// Returns the largest violation of a constraint by `totals`, relative to that constraint's largest reward.
    pub fn compute_violation(&self, totals: &[f64]) -> f64 {
        let violation = |j: usize| {
            (self.lower_bounds[j] - self.feasibility_margin(j) - totals[j]) / self.max_rewards[j]
        };
        self.constraint_indices().map(violation).fold(0.0, f64::max)
    }

    pub fn is_feasible(&self, totals: &[f64]) -> bool {
        self.compute_violation(totals) == 0.0
    }

    /// Returns a problem for each reward function.
    pub fn build_reward_problems(
        &self,
        multi_reward: &MultiRewardModel,
        context: &SolveContext,
    ) -> Result<Vec<Problem>> {
        self.payoff_weights.iter().map(|weights| multi_reward.scalarize(weights, context)).collect()
    }

    /// Returns the problem whose reward is the sum of the reward functions, weighted by `multipliers`.
    ///
    /// Each reward is rounded up, so no strategy gets less than the exact sum, however long its episodes are.
    /// On a cycle that an episode need never leave, no reward function is positive, and the rounding error
    /// bound is then too small to make the sum positive.
    pub fn build_lagrangian(
        &self,
        multi_reward: &MultiRewardModel,
        multipliers: &[f64],
        context: &SolveContext,
    ) -> Result<Problem> {
        let compute_reward = |entries: &[RewardEntry]| {
            let terms = (self.payoff_weights.iter().zip(multipliers))
                .map(|(weights, multiplier)| multiplier * compute_weighted_sum(entries, weights));
            let magnitude = terms.clone().map(f64::abs).sum();
            terms.sum::<f64>()
                + RoundingSite::WeightedRewards.error_bound(self.reward_count() + 1, magnitude)
        };
        multi_reward.scalarize_with(compute_reward, context)
    }

    /// Returns the right side of the Lagrangian inequality. The result covers every strategy that violates no
    /// constraint by more than twice its margin, and so every strategy whose computed totals are within the margin.
    fn compute_dual_value(&self, DualCertificate { multipliers, bound }: &DualCertificate) -> f64 {
        let active_indices = (1..self.reward_count()).filter(|&j| multipliers[j] > 0.0);
        if active_indices.clone().any(|j| self.lower_bounds[j].is_infinite()) {
            return f64::INFINITY;
        }
        if bound.is_infinite() {
            return *bound;
        }
        let terms = active_indices
            .map(|j| multipliers[j] * (self.lower_bounds[j] - 2.0 * self.feasibility_margin(j)));
        let magnitude = terms.clone().map(f64::abs).sum::<f64>() + bound.abs();
        bound - terms.sum::<f64>()
            + RoundingSite::ConstraintBounds.error_bound(self.reward_count() + 3, magnitude)
    }

    /// Returns whether `certificate` proves that no strategy satisfies the constraints.
    pub fn is_proved_infeasible_by(&self, certificate: &DualCertificate) -> bool {
        certificate.multipliers[0] == 0.0 && self.compute_dual_value(certificate) < 0.0
    }

    /// Returns the upper bound that `certificate` proves for the objective of a feasible strategy.
    pub fn compute_bound(&self, certificate: &DualCertificate) -> f64 {
        match certificate.multipliers[0] {
            0.0 if self.is_proved_infeasible_by(certificate) => f64::NEG_INFINITY,
            0.0 => f64::INFINITY,
            objective_multiplier => self.compute_dual_value(certificate) / objective_multiplier,
        }
    }
}
