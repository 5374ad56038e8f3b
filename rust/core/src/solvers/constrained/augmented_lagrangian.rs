//! Local search under constraints: the augmented Lagrangian method of Hestenes, Powell and Rockafellar.
//!
//! Divide each reward function by its scale, and let `c[j]` be the surplus over lower bound `j`. A round maximises
//!
//! ```text
//! f - sum over j of max(0, multiplier[j] - penalty c[j])² / (2 penalty)
//! ```
//!
//! with L-BFGS, and then sets each multiplier to its `max` term. The iterates are feasible only in the limit. So
//! after each round, Newton's method moves a copy of the iterate onto the constraints.
//!
//! The input is a [`WarmStart`]. The output is the best feasible strategy, or else the least infeasible one.

use super::newton::take_newton_step;
use super::reward_circuits::{ConstrainedProblem, EvaluatedStrategy};
use crate::numerics::lbfgs::ProjectedLbfgs;
use crate::numerics::projection::project_to_strategy;
use crate::numerics::simd::add_multiple;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::runtime::heuristics::Heuristic;
use crate::{Result, SolveContext};

const MAX_EVALUATIONS_PER_ROUND: u64 = 40;
const MAX_ROUNDS: u32 = 60;
/// The initial penalty parameter without and with known multipliers.
const COLD_START_PENALTY: f64 = 10.0;
const WARM_START_PENALTY: f64 = 1e3;
const MAX_PENALTY: f64 = 1e10;
/// The penalty grows by this factor unless the residual has fallen by this factor.
const PENALTY_GROWTH: f64 = 4.0;
/// The penalty grows by this factor when the search returns to its best strategy.
const BACKTRACK_PENALTY_GROWTH: f64 = 1e3;
const MAX_NEWTON_STEPS: usize = 8;
/// Newton's method stops at this distance from the constraints, in feasibility margins.
const NEWTON_TOLERANCE: f64 = 0.01;

#[derive(Clone)]
pub struct WarmStart {
    pub x: Vec<f64>,
    /// The multiplier of each reward function at `x`, if known.
    pub multipliers: Option<Vec<f64>>,
}

impl From<Vec<f64>> for WarmStart {
    fn from(x: Vec<f64>) -> Self {
        Self { x, multipliers: None }
    }
}

/// The function that a round maximises, at one strategy.
struct Merit {
    value: f64,
    gradient: Vec<f64>,
}

pub struct AugmentedLagrangian {
    iterate: EvaluatedStrategy,
    multipliers: Vec<f64>,
    penalty: f64,
    /// The largest scaled residual of an active constraint after the last round.
    residual: f64,
    round_count: u32,
    pub evaluation_count: u64,
    pub max_evaluations: u64,
    /// The best feasible strategy, or else the least infeasible one.
    pub best: EvaluatedStrategy,
    /// The KKT gap of `best`.
    pub gap: f64,
}

fn compute_scaled_surplus(problem: ConstrainedProblem, point: &EvaluatedStrategy, j: usize) -> f64 {
    (point.totals[j] - problem.objective.lower_bounds[j]) / problem.rewards.scales[j]
}

/// Returns the gradient of the Lagrangian with `multiplier(j)` for constraint `j`, in units of the objective.
fn compute_lagrangian_gradient(
    problem: ConstrainedProblem,
    point: &EvaluatedStrategy,
    multiplier: impl Fn(usize) -> f64,
) -> Vec<f64> {
    let (scales, mut gradient) = (&problem.rewards.scales, point.gradients[0].clone());
    for j in problem.objective.constraint_indices() {
        add_multiple(&mut gradient, multiplier(j) * scales[0] / scales[j], &point.gradients[j]);
    }
    gradient
}

/// Returns the KKT gap at which the search has converged.
fn compute_target_gap(problem: ConstrainedProblem) -> f64 {
    problem.objective.tolerance * problem.rewards.scales[0].min(1.0)
}

impl AugmentedLagrangian {
    pub fn new(
        problem: ConstrainedProblem,
        start: WarmStart,
        context: &SolveContext,
    ) -> Result<Self> {
        let (iterate, scales) =
            (problem.rewards.evaluate(start.x, context)?, &problem.rewards.scales);
        let scaled_multipliers: Option<Vec<f64>> =
            (start.multipliers).filter(|multipliers| multipliers[0] == 1.0).map(|multipliers| {
                multipliers.iter().zip(scales).map(|(w, scale)| w * scale / scales[0]).collect()
            });
        let mut search = Self {
            penalty: scaled_multipliers.as_ref().map_or(COLD_START_PENALTY, |_| WARM_START_PENALTY),
            multipliers: scaled_multipliers.unwrap_or_else(|| vec![0.0; scales.len()]),
            residual: f64::INFINITY,
            round_count: 0,
            evaluation_count: 1,
            max_evaluations: u64::MAX,
            best: iterate.clone(),
            gap: f64::INFINITY,
            iterate,
        };
        search.gap = search.compute_kkt_gap(problem, &search.iterate);
        Ok(search)
    }

    /// Returns the first-order update of multiplier `j` at `point`.
    fn estimate_multiplier(
        &self,
        problem: ConstrainedProblem,
        point: &EvaluatedStrategy,
        j: usize,
    ) -> f64 {
        (self.multipliers[j] - self.penalty * compute_scaled_surplus(problem, point, j)).max(0.0)
    }

    /// Where a total is infinite, the merit's gradient is that total's, which leads out of its cycles.
    fn compute_merit(&self, problem: ConstrainedProblem, point: &EvaluatedStrategy) -> Merit {
        let constraints = problem.objective.constraint_indices();
        let mut reward_indices = [0].into_iter().chain(constraints.clone());
        if let Some(j) = reward_indices.find(|&j| point.totals[j].is_infinite()) {
            return Merit { value: f64::NEG_INFINITY, gradient: point.gradients[j].clone() };
        }
        let multiplier = |j| self.estimate_multiplier(problem, point, j);
        let sum_of_squares: f64 = constraints.map(|j| multiplier(j).powi(2)).sum();
        Merit {
            value: point.totals[0]
                - problem.rewards.scales[0] * sum_of_squares / (2.0 * self.penalty),
            gradient: compute_lagrangian_gradient(problem, point, multiplier),
        }
    }

    /// Returns the larger of the Lagrangian's deviation gap and the violation of complementary slackness.
    /// At 0, `point` satisfies the Karush-Kuhn-Tucker conditions. An infeasible point has an infinite gap.
    fn compute_kkt_gap(&self, problem: ConstrainedProblem, point: &EvaluatedStrategy) -> f64 {
        let ConstrainedProblem { rewards, objective } = problem;
        if !objective.is_feasible(&point.totals) {
            return f64::INFINITY;
        }
        let gradient = compute_lagrangian_gradient(problem, point, |j| self.multipliers[j]);
        let slackness_terms = (objective.constraint_indices())
            .map(|j| self.multipliers[j] * compute_scaled_surplus(problem, point, j));
        let deviation_gap = rewards.layout().compute_gap(&point.x, point.totals[0], &gradient);
        deviation_gap.max(rewards.scales[0] * slackness_terms.sum::<f64>())
    }

    /// Returns `None` if `x` cannot be evaluated accurately, or if `max_evaluations` has been reached.
    fn evaluate(
        &mut self,
        problem: ConstrainedProblem,
        x: Vec<f64>,
        context: &SolveContext,
    ) -> Result<Option<EvaluatedStrategy>> {
        context.check_stopped()?;
        if self.evaluation_count >= self.max_evaluations {
            return Ok(None);
        }
        self.evaluation_count += 1;
        problem.rewards.evaluate(x, context).ignore_errors(&[ErrorKind::Inaccurate])
    }

    /// Returns the largest distance of `point` from a violated or active constraint, in feasibility margins.
    fn compute_constraint_distance(
        &self,
        ConstrainedProblem { objective, .. }: ConstrainedProblem,
        point: &EvaluatedStrategy,
    ) -> f64 {
        let distance = |j: usize| {
            let violation =
                (objective.lower_bounds[j] - point.totals[j]) / objective.feasibility_margin(j);
            if self.multipliers[j] > 0.0 { violation.abs() } else { violation }
        };
        objective.constraint_indices().map(distance).fold(0.0, f64::max)
    }

    /// Runs Newton's method from the iterate. Each point on its path is a candidate for `best`.
    fn restore_feasibility(
        &mut self,
        problem: ConstrainedProblem,
        context: &SolveContext,
    ) -> Result<()> {
        let mut point = self.iterate.clone();
        self.update_best(problem, &point);
        for _ in 0..MAX_NEWTON_STEPS {
            let previous_distance = self.compute_constraint_distance(problem, &point);
            if previous_distance <= NEWTON_TOLERANCE
                || previous_distance.is_infinite()
                || !Heuristic::FeasibilityRestoration.is_enabled()
            {
                break;
            }
            let x = take_newton_step(problem, &point, &self.multipliers);
            let Some(next_point) = self.evaluate(problem, x, context)? else { break };
            point = next_point;
            self.update_best(problem, &point);
            if self.compute_constraint_distance(problem, &point) >= previous_distance {
                break;
            }
        }
        Ok(())
    }

    /// Between feasible strategies whose values differ by at most 1 % of the target gap, the smaller gap decides.
    fn update_best(&mut self, problem: ConstrainedProblem, point: &EvaluatedStrategy) {
        let gap = self.compute_kkt_gap(problem, point);
        let gain = point.totals[0] - self.best.totals[0];
        let tie_margin = compute_target_gap(problem) / 100.0;
        let violation = problem.objective.compute_violation(&point.totals);
        let is_better = match (violation, problem.objective.compute_violation(&self.best.totals)) {
            (0.0, 0.0) => gain > tie_margin || gain >= -tie_margin && gap < self.gap,
            (_, best_violation) => violation < best_violation,
        };
        if is_better {
            (self.best, self.gap) = (point.clone(), gap);
        }
    }

    pub fn has_converged(&self, problem: ConstrainedProblem) -> bool {
        self.gap <= compute_target_gap(problem)
    }

    /// Maximises the merit function from the iterate. Returns whether the iterate is stationary.
    fn maximize_merit(
        &mut self,
        problem: ConstrainedProblem,
        context: &SolveContext,
    ) -> Result<bool> {
        let (layout, mut lbfgs) = (problem.rewards.layout(), ProjectedLbfgs::default());
        let mut trial = self.iterate.clone();
        for _ in 0..MAX_EVALUATIONS_PER_ROUND {
            let Merit { value, gradient } = self.compute_merit(problem, &trial);
            let gap = layout.compute_gap(&trial.x, value, &gradient);
            if lbfgs.tell(layout, trial.x.clone(), value, gradient) {
                self.iterate = trial;
                if gap <= compute_target_gap(problem) / 10.0 {
                    return Ok(true);
                }
            }
            let x = project_to_strategy(layout, lbfgs.ask());
            let Some(next_trial) = self.evaluate(problem, x, context)? else { break };
            trial = next_trial;
        }
        Ok(false)
    }

    /// Runs one round, and returns whether the search should continue.
    pub fn run_round(
        &mut self,
        problem: ConstrainedProblem,
        context: &SolveContext,
    ) -> Result<bool> {
        if self.has_converged(problem) || self.round_count == MAX_ROUNDS {
            return Ok(false);
        }
        self.round_count += 1;
        let is_stationary = self.maximize_merit(problem, context)?;

        let mut residual: f64 = 0.0;
        let constraints = problem.objective.constraint_indices();
        for j in constraints.filter(|&j| self.iterate.totals[j].is_finite()) {
            let multiplier = self.estimate_multiplier(problem, &self.iterate, j);
            residual = residual.max((multiplier - self.multipliers[j]).abs() / self.penalty);
            self.multipliers[j] = multiplier;
        }
        self.restore_feasibility(problem, context)?;
        let is_residual_stalled = residual > self.residual / PENALTY_GROWTH;
        if is_stationary && is_residual_stalled && self.penalty >= MAX_PENALTY {
            return Ok(false);
        }
        if is_residual_stalled && (is_stationary || self.gap.is_infinite()) {
            self.penalty *= PENALTY_GROWTH;
        }
        self.residual = residual;
        // An iterate that has converged to a worse local optimum restarts from `best` with a higher penalty.
        let is_worse = self.iterate.totals[0] < self.best.totals[0] - compute_target_gap(problem);
        if self.gap.is_finite()
            && is_stationary
            && is_worse
            && (is_residual_stalled || residual < 1e-9)
        {
            self.iterate = self.best.clone();
            self.penalty = (self.penalty * BACKTRACK_PENALTY_GROWTH).min(MAX_PENALTY);
        }
        Ok(true)
    }
}
