//! The reward functions of a constrained problem with a fixed memory, each compiled to a circuit.

use super::objective::ConstrainedObjective;
use crate::evaluation::{Circuit, CompileOptions, ScalarEvaluation};
use crate::model::infosets::Layout;
use crate::model::rewards::MultiRewardModel;
use crate::numerics::weighted::Weighted;
use crate::search::column_generation::Column;
use crate::search::mixture::{VisitedStrategy, blend_strategies};
use crate::{Result, SolveContext};

/// The scale of a reward function is at least this fraction of its largest reward. That minimum applies
/// where the uniform strategy is a stationary point.
const MIN_RELATIVE_SCALE: f64 = 1e-3;

pub struct RewardCircuits {
    pub multi_reward: MultiRewardModel,
    circuits: Vec<Circuit>,
    /// For each reward function, an estimate of how much a change of strategy can change its total.
    pub scales: Vec<f64>,
}

/// The compiled reward functions, with the constraints on their totals.
#[derive(Clone, Copy)]
pub struct ConstrainedProblem<'a> {
    pub rewards: &'a RewardCircuits,
    pub objective: &'a ConstrainedObjective,
}

/// A strategy with the expected total and the gradient of each reward function.
#[derive(Clone)]
pub struct EvaluatedStrategy {
    pub x: Vec<f64>,
    pub totals: Vec<f64>,
    pub gradients: Vec<Vec<f64>>,
    /// A bound on the absolute error of the objective value.
    pub error: f64,
}

impl EvaluatedStrategy {
    pub fn to_column(&self) -> Column<Vec<f64>> {
        let (solution, coefficients) = (self.x.clone().into(), self.totals.clone());
        Column { solution, state_count: 1, coefficients, error: self.error }
    }
}

/// Returns the maximum minus the minimum, over all strategies, of the linear function with this `gradient`.
fn compute_linear_range(layout: &Layout, gradient: &[f64]) -> f64 {
    let compute_range = |entries: &[f64]| {
        entries.iter().fold(f64::MIN, |a, &b| a.max(b))
            - entries.iter().fold(f64::MAX, |a, &b| a.min(b))
    };
    layout.ranges().map(|actions| compute_range(&gradient[actions])).sum()
}

impl RewardCircuits {
    pub fn new(
        multi_reward: MultiRewardModel,
        objective: &ConstrainedObjective,
        context: &SolveContext,
    ) -> Result<Self> {
        let problems = objective.build_reward_problems(&multi_reward, context)?;
        let compile = |problem| Circuit::compile(problem, CompileOptions::default(), context);
        let circuits = problems.iter().map(compile).collect::<Result<_>>()?;
        let mut rewards = Self { multi_reward, circuits, scales: objective.max_rewards.clone() };
        let layout = rewards.layout().clone();
        let uniform = rewards.evaluate(layout.uniform_strategy(), context)?;
        for (j, scale) in rewards.scales.iter_mut().enumerate() {
            if uniform.totals[j].is_finite() {
                *scale = compute_linear_range(&layout, &uniform.gradients[j])
                    .max(MIN_RELATIVE_SCALE * *scale);
            }
        }
        Ok(rewards)
    }

    pub fn layout(&self) -> &Layout {
        self.multi_reward.indexed_problem.layout()
    }

    pub fn evaluate(&self, x: Vec<f64>, context: &SolveContext) -> Result<EvaluatedStrategy> {
        let results = self.circuits.iter().map(|circuit| {
            let ScalarEvaluation { evaluation, gradient } =
                circuit.evaluate_candidate(&x, context)?;
            Ok((evaluation, gradient))
        });
        let (evaluations, gradients): (Vec<_>, _) = results.collect::<Result<_>>()?;
        let totals = evaluations.iter().map(|evaluation| evaluation.value).collect();
        Ok(EvaluatedStrategy { x, totals, gradients, error: evaluations[0].error })
    }

    /// Returns the visit-weighted blend of a mixture of strategies.
    pub fn blend(
        &self,
        mixture: &[Weighted<Vec<f64>>],
        context: &SolveContext,
    ) -> Result<Vec<f64>> {
        let mut components = Vec::new();
        for Weighted { weight, item: x } in mixture {
            let visit_counts = self.multi_reward.indexed_problem.compute_visits(x, context)?;
            components.push(VisitedStrategy { weight: *weight, x, visit_counts });
        }
        Ok(blend_strategies(self.layout(), &components))
    }
}
