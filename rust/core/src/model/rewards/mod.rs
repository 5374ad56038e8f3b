//! A problem's named payoffs, with the weights of the objective and the constraints.
//!
//! A [`Problem`] stores each reward as one scalar, the weighted sum of the payoffs. Evaluation and
//! search therefore handle a single payoff, and a problem with one payoff has no overhead. A
//! problem with several payoffs also has a [`MultiRewardModel`].

mod feasibility;
mod multi_reward;
mod table;
mod union;

pub use feasibility::RewardMagnitudes;
pub use multi_reward::MultiRewardModel;
pub use table::{RewardEntry, RewardTable, compute_weighted_sum};
pub use union::combine_payoffs;

use crate::model::graph::GraphBuilder;
use crate::model::value_ranges::MAX_PAYOFF;
use crate::runtime::error::{ErrorKind, IgnoreErrors, quote_text};
use crate::{Error, Problem, Result, SolveContext};

/// The name of an unnamed payoff.
pub const DEFAULT_PAYOFF_NAME: &str = "payoff";

/// Bounds on the expected total of the payoff with index `payoff`. Either bound may be infinite.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Constraint {
    pub payoff: u32,
    pub lower_bound: f64,
    pub upper_bound: f64,
}

/// How the weights of the payoffs were chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objective {
    /// By the user, through `maximize`.
    Explicit,
    /// By the source of the problem.
    Default,
    /// The source is ambiguous. The weights select the only payoff without a constraint, and are
    /// all 0 if there is no such payoff.
    Inferred,
    /// The source asks for the trade-off between the weighted sum and the payoff with this index.
    Tradeoff(u32),
}

/// The named payoffs of a problem, with its objective and constraints.
#[derive(Clone, Debug)]
pub struct Payoffs {
    pub names: Vec<String>,
    /// Each payoff's weight in the utility.
    pub weights: Vec<f64>,
    pub objective: Objective,
    pub constraints: Vec<Constraint>,
    /// `None` if there is one payoff, which is the utility, and no constraint.
    pub multi_reward: Option<MultiRewardModel>,
}

impl Default for Payoffs {
    fn default() -> Self {
        Self::single(DEFAULT_PAYOFF_NAME)
    }
}

impl Payoffs {
    pub fn single(name: impl Into<String>) -> Self {
        Self {
            names: vec![name.into()],
            weights: vec![1.0],
            objective: Objective::Default,
            constraints: Vec::new(),
            multi_reward: None,
        }
    }

    /// Returns the problem that maximises the weighted sum of `multi_reward`, and its payoffs.
    pub fn from_multi_reward(
        multi_reward: MultiRewardModel,
        names: Vec<String>,
        weights: Vec<f64>,
        context: &SolveContext,
    ) -> Result<ProblemWithPayoffs> {
        let is_too_large =
            |entry: &RewardEntry| entry.amount.is_nan() || entry.amount.abs() > MAX_PAYOFF;
        if let Some(RewardEntry { payoff, amount }) =
            multi_reward.table.vectors().flatten().copied().find(is_too_large)
        {
            let name = quote_text(&names[payoff as usize]);
            return Err(Error::invalid_input(format!(
                "payoff {name} has the amount {amount:e}, which is not within the limit of ±{MAX_PAYOFF:e}"
            )));
        }
        let problem = multi_reward.scalarize(&weights, context)?;
        let multi_reward = (weights != [1.0]).then_some(multi_reward);
        let payoffs = Self { names, weights, multi_reward, ..Self::default() };
        Ok(ProblemWithPayoffs { problem, payoffs })
    }

    /// Returns whether there is a single unnamed payoff and no constraint.
    pub fn is_default(&self) -> bool {
        self.multi_reward.is_none() && self.names == [DEFAULT_PAYOFF_NAME]
    }

    /// Returns whether the source is ambiguous and the constraints do not resolve that.
    pub fn is_objective_ambiguous(&self) -> bool {
        self.objective == Objective::Inferred && self.weights.iter().all(|&weight| weight == 0.0)
    }

    /// Applies the rule of [`Objective::Inferred`] to the current constraints. Returns `None` if
    /// the weights stay the same. A payoff whose total can be infinite is not selected.
    pub fn infer_objective(&self, context: &SolveContext) -> Result<Option<ProblemWithPayoffs>> {
        let (Objective::Inferred, Some(multi_reward)) = (self.objective, &self.multi_reward) else {
            return Ok(None);
        };
        let mut unconstrained = (0..self.names.len() as u32).filter(|&payoff| {
            self.constraints.iter().all(|constraint| constraint.payoff != payoff)
        });
        let zeros = vec![0.0; self.names.len()];
        let selected = match (unconstrained.next(), unconstrained.next()) {
            (Some(payoff), None) => Some(self.make_unit_weights(payoff, 1.0)),
            _ => None,
        };
        for weights in selected.into_iter().chain([zeros]) {
            if weights == self.weights {
                break;
            }
            if let Some(problem) =
                multi_reward.scalarize(&weights, context).ignore_errors(&[ErrorKind::Unbounded])?
            {
                let payoffs = Self { weights, ..self.clone() };
                return Ok(Some(ProblemWithPayoffs { problem, payoffs }));
            }
        }
        Ok(None)
    }

    /// Returns the stored multi-reward model, or builds one from `problem` if there is none.
    pub fn get_or_build_multi_reward(
        &self,
        problem: &Problem,
        context: &SolveContext,
    ) -> Result<MultiRewardModel> {
        self.multi_reward
            .clone()
            .map_or_else(|| MultiRewardModel::from_problem(problem, context), Ok)
    }

    /// Returns the weight vector that has `sign` at index `payoff`, and 0 elsewhere.
    pub fn make_unit_weights(&self, payoff: u32, sign: f64) -> Vec<f64> {
        (0..self.names.len() as u32).map(|index| if index == payoff { sign } else { 0.0 }).collect()
    }

    /// Returns `constraint` with each finite bound relaxed by the feasibility tolerance.
    pub fn relax(&self, constraint: Constraint) -> Constraint {
        let multi_reward =
            self.multi_reward.as_ref().expect("constrained payoffs have a multi-reward model");
        let magnitudes =
            multi_reward.compute_magnitudes(&self.make_unit_weights(constraint.payoff, 1.0));
        Constraint {
            lower_bound: constraint.lower_bound
                - magnitudes.compute_tolerance(constraint.lower_bound),
            upper_bound: constraint.upper_bound
                + magnitudes.compute_tolerance(constraint.upper_bound),
            ..constraint
        }
    }

    /// Adds the payoff's name to an [`Error::Unbounded`] that arose from maximising `sign` times
    /// its total. Returns any other error unchanged.
    pub fn explain_unbounded(&self, payoff: u32, sign: f64, error: Error) -> Error {
        let Error::Unbounded(cause) = error else { return error };
        let name = quote_text(&self.names[payoff as usize]);
        let (sign_prefix, cause_prefix) =
            if sign > 0.0 { ("", "") } else { ("minus ", "counting it as a cost, ") };
        Error::invalid_input(format!(
            "the expected total of {name} can be {sign_prefix}infinity: {cause_prefix}{cause}"
        ))
    }

    /// Applies `transform_problem` to `problem`, and returns the result with its payoffs.
    /// `transform_problem` may copy rewards, but must not compute with them.
    pub fn transform(
        &self,
        problem: &Problem,
        transform_problem: impl FnOnce(&Problem) -> Result<Problem>,
        context: &SolveContext,
    ) -> Result<ProblemWithPayoffs> {
        let Some(multi_reward) = &self.multi_reward else {
            return Ok(ProblemWithPayoffs {
                problem: transform_problem(problem)?,
                payoffs: self.clone(),
            });
        };
        let multi_reward =
            multi_reward.with_indexed_problem(transform_problem(&multi_reward.indexed_problem)?);
        Ok(ProblemWithPayoffs {
            problem: multi_reward.scalarize(&self.weights, context)?,
            payoffs: Self { multi_reward: Some(multi_reward), ..self.clone() },
        })
    }

    /// Returns `problem` and its payoffs with the objective `weights`.
    pub fn with_weights(
        &self,
        problem: &Problem,
        weights: Vec<f64>,
        context: &SolveContext,
    ) -> Result<ProblemWithPayoffs> {
        let mut multi_reward = self.get_or_build_multi_reward(problem, context)?;
        // With explicit weights, the utility is no longer a negated cost.
        if let Problem::Graph(graph) = &*multi_reward.indexed_problem
            && graph.labels().controller_info.is_some_and(|info| info.is_cost)
        {
            let mut builder: GraphBuilder = graph.arrays().clone();
            builder.labels.controller_info.iter_mut().for_each(|info| info.is_cost = false);
            multi_reward =
                multi_reward.with_indexed_problem(Problem::Graph(builder.finish(context)?));
        }
        let problem = multi_reward.scalarize(&weights, context)?;
        let objective = Objective::Explicit;
        let payoffs = Self { weights, objective, multi_reward: Some(multi_reward), ..self.clone() };
        Ok(ProblemWithPayoffs { problem, payoffs })
    }

    /// Returns the payoffs of `problem` with `constraint` added. Returns an error if the total can
    /// be infinite in the direction that satisfies the constraint.
    pub fn with_constraint(
        &self,
        problem: &Problem,
        constraint: Constraint,
        context: &SolveContext,
    ) -> Result<Self> {
        let multi_reward = self.get_or_build_multi_reward(problem, context)?;
        for SignedBound { sign, .. } in
            constraint.signed_lower_bounds().filter(|_| problem.has_cycles())
        {
            let scalarized =
                multi_reward.scalarize(&self.make_unit_weights(constraint.payoff, sign), context);
            scalarized.map_err(|error| self.explain_unbounded(constraint.payoff, sign, error))?;
        }
        let constraints = [&self.constraints[..], &[constraint]].concat();
        Ok(Self { constraints, multi_reward: Some(multi_reward), ..self.clone() })
    }
}

pub struct ProblemWithPayoffs {
    pub problem: Problem,
    pub payoffs: Payoffs,
}

/// The inequality `sign * total >= bound`.
#[derive(Clone, Copy)]
pub struct SignedBound {
    pub sign: f64,
    pub bound: f64,
}

impl Constraint {
    /// Returns the inequality of each finite bound.
    pub fn signed_lower_bounds(self) -> impl Iterator<Item = SignedBound> {
        [
            SignedBound { sign: 1.0, bound: self.lower_bound },
            SignedBound { sign: -1.0, bound: -self.upper_bound },
        ]
        .into_iter()
        .filter(|inequality| inequality.bound.is_finite())
    }
}
