//! Checks the master program against its dual, and the rounding error bounds against exact arithmetic.

use num_rational::BigRational;

use super::master_program::solve_master_program;
use super::objective::{ConstrainedObjective, DualCertificate};
use crate::model::rewards::{Constraint, MultiRewardModel, Payoffs, RewardTable};
use crate::model::tree::TreeBuilder;
use crate::numerics::linear_program::SimplexStatus;
use crate::numerics::rng::Rng;
use crate::numerics::rounding::RoundingSite;
use crate::{Problem, SolveContext};

fn to_rational(number: f64) -> BigRational {
    BigRational::from_float(number).unwrap()
}

/// A problem with one leaf. Its first payoff is maximised, and each other payoff has a lower bound.
struct LeafProblem {
    multi_reward: MultiRewardModel,
    objective: ConstrainedObjective,
}

impl LeafProblem {
    fn new(rewards: &[f64], lower_bounds: &[f64]) -> Self {
        let (mut table, mut builder) = (RewardTable::default(), TreeBuilder::default());
        builder.push_leaf(table.intern_dense(rewards.iter().copied()));
        let multi_reward = MultiRewardModel::new(Problem::Tree(builder.finish().unwrap()), table);
        let make_constraint =
            |(payoff, &lower_bound)| Constraint { payoff, lower_bound, upper_bound: f64::INFINITY };
        let mut payoffs = Payoffs {
            names: vec![String::new(); rewards.len()],
            constraints: (1..).zip(lower_bounds).map(make_constraint).collect(),
            ..Payoffs::default()
        };
        payoffs.weights = payoffs.make_unit_weights(0, 1.0);
        Self { objective: ConstrainedObjective::new(&payoffs, &multi_reward, 1e-6), multi_reward }
    }

    fn compute_lagrangian_reward(&self, multipliers: &[f64]) -> f64 {
        let context = &SolveContext::default();
        let lagrangian = self.objective.build_lagrangian(&self.multi_reward, multipliers, context);
        lagrangian.unwrap().payoff_range().0
    }
}

fn sample_vector(rng: &mut Rng, length: usize, min: f64, max: f64) -> Vec<f64> {
    (0..length).map(|_| rng.sample_range((min, max))).collect()
}

#[test]
fn the_dual_values_prove_optimality_or_infeasibility() {
    let mut outcome_counts = [0, 0];
    for seed in 0..2_000 {
        let rng = &mut Rng::new(seed);
        let (column_count, row_count) = (1 + rng.sample_index(12), rng.sample_index(5));
        // Integers produce ties and degenerate vertices.
        let mut sample_row = || {
            let entries = sample_vector(rng, column_count, -2.5, 2.0).into_iter();
            entries.map(|entry| if seed % 2 == 0 { entry.round() } else { entry }).collect()
        };
        let values: Vec<f64> = sample_row();
        let surpluses: Vec<_> = (0..row_count).map(|_| sample_row()).collect();
        let solution = solve_master_program(&values, &surpluses);
        let mean = |row: &[f64]| row.iter().zip(&solution.weights).map(|(a, b)| a * b).sum::<f64>();
        let dual_sum = |i: usize| -> f64 {
            solution.dual_values.iter().zip(&surpluses).map(|(dual, row)| dual * row[i]).sum()
        };
        assert_eq!(solution.status, SimplexStatus::Optimal, "seed {seed}");
        assert!((mean(&vec![1.0; column_count]) - 1.0).abs() < 1e-12, "seed {seed}");
        outcome_counts[usize::from(solution.is_feasible)] += 1;
        if solution.is_feasible {
            assert!(surpluses.iter().all(|row| mean(row) > -1e-12), "seed {seed}");
            let is_dual_feasible = |i: usize| values[i] + dual_sum(i) < mean(&values) + 1e-9;
            assert!((0..column_count).all(is_dual_feasible), "seed {seed}");
        } else {
            assert!((0..column_count).all(|i| dual_sum(i) < 0.0), "seed {seed}");
        }
    }
    assert!(outcome_counts.iter().all(|&count| count > 200));
}

#[test]
fn a_weighted_reward_is_never_rounded_down() {
    RoundingSite::WeightedRewards.assert_needed(200, |seed| {
        let rng = &mut Rng::new(seed);
        let rewards = sample_vector(rng, 3, -1e6, 1e6);
        let multipliers = sample_vector(rng, 3, 0.0, 10.0);
        let actual =
            LeafProblem::new(&rewards, &[0.0, 0.0]).compute_lagrangian_reward(&multipliers);
        let exact_sum: BigRational =
            rewards.iter().zip(&multipliers).map(|(&r, &w)| to_rational(r) * to_rational(w)).sum();
        to_rational(actual) >= exact_sum
    });
}

#[test]
fn the_lagrangian_bound_holds_in_exact_arithmetic() {
    RoundingSite::ConstraintBounds.assert_needed(200, |seed| {
        let rng = &mut Rng::new(seed);
        let lower_bounds = sample_vector(rng, 2, -1e6, 1e6);
        let multipliers = sample_vector(rng, 3, 0.1, 10.0);
        let objective = LeafProblem::new(&[1.0; 3], &lower_bounds).objective;
        let certificate = DualCertificate { multipliers, bound: rng.sample_range((-1e6, 1e6)) };
        let multiplier = |j: usize| to_rational(certificate.multipliers[j]);
        let min_total = |j: usize| {
            to_rational(objective.lower_bounds[j])
                - to_rational(2.0 * objective.feasibility_margin(j))
        };
        let constraint_sum: BigRational = (1..3).map(|j| multiplier(j) * min_total(j)).sum();
        to_rational(objective.compute_bound(&certificate))
            >= (to_rational(certificate.bound) - constraint_sum) / multiplier(0)
    });
}

#[test]
fn a_constraint_that_holds_with_equality_is_never_proved_infeasible() {
    for seed in 0..200 {
        let rng = &mut Rng::new(seed);
        let rewards = sample_vector(rng, 3, -1e6, 1e6);
        let mut multipliers = sample_vector(rng, 3, 0.1, 10.0);
        multipliers[0] = 0.0;
        let is_proved_infeasible = |lower_bounds: &[f64]| {
            let problem = LeafProblem::new(&rewards, lower_bounds);
            let bound = problem.compute_lagrangian_reward(&multipliers);
            let certificate = DualCertificate { multipliers: multipliers.clone(), bound };
            problem.objective.is_proved_infeasible_by(&certificate)
        };
        assert!(!is_proved_infeasible(&rewards[1..]), "seed {seed}");
        assert!(is_proved_infeasible(&[rewards[1] + 1.0, rewards[2]]), "seed {seed}");
    }
}
