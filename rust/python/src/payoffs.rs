//! A problem's payoffs, and the same problem with other weights or constraints. The caller has checked
//! that indices and lengths fit the payoffs.

use irrs_core::Error;
use irrs_core::model::rewards::{Constraint, Objective, Payoffs};
use pyo3::prelude::*;

use crate::problem::Problem;
use crate::worker_pool::{ProgressCallback, run_job};

/// A constraint as Python reads it. The relaxed bounds include the feasibility tolerance.
#[derive(IntoPyObject)]
pub struct ConstraintInfo {
    payoff_index: u32,
    at_least: f64,
    at_most: f64,
    relaxed_at_least: f64,
    relaxed_at_most: f64,
}

#[derive(IntoPyObject)]
pub struct PayoffInfo {
    names: Vec<String>,
    weights: Vec<f64>,
    constraints: Vec<ConstraintInfo>,
    is_objective_ambiguous: bool,
    /// Whether the weights follow from the constraints, and so change with them.
    is_objective_inferred: bool,
    second_objective_index: Option<u32>,
}

#[pyfunction]
pub fn get_payoffs(problem: &Problem) -> PayoffInfo {
    let payoffs = &problem.payoffs;
    let convert_constraint = |&constraint: &Constraint| {
        let relaxed = payoffs.relax(constraint);
        ConstraintInfo {
            payoff_index: constraint.payoff,
            at_least: constraint.lower_bound,
            at_most: constraint.upper_bound,
            relaxed_at_least: relaxed.lower_bound,
            relaxed_at_most: relaxed.upper_bound,
        }
    };
    PayoffInfo {
        names: payoffs.names.clone(),
        weights: payoffs.weights.clone(),
        constraints: payoffs.constraints.iter().map(convert_constraint).collect(),
        is_objective_ambiguous: payoffs.is_objective_ambiguous(),
        is_objective_inferred: payoffs.objective == Objective::Inferred,
        second_objective_index: match payoffs.objective {
            Objective::Tradeoff(index) => Some(index),
            _ => None,
        },
    }
}

/// Exactly one field is `Some`.
#[derive(IntoPyObject)]
pub struct ReweightedProblem {
    problem: Option<Problem>,
    /// The description of a cycle in which some strategy collects an unbounded total.
    unbounded_cycle: Option<String>,
}

/// Returns the problem whose objective is the sum of its payoffs with these `weights`.
#[pyfunction]
pub fn maximize(
    problem: &Problem,
    weights: Vec<f64>,
    progress: &ProgressCallback,
) -> PyResult<ReweightedProblem> {
    let wrap_problem =
        |problem| ReweightedProblem { problem: Some(problem), unbounded_cycle: None };
    if weights == problem.payoffs.weights {
        let payoffs = Payoffs { objective: Objective::Explicit, ..problem.payoffs.clone() };
        return Ok(wrap_problem(problem.with_specification(problem.adversary_spec, payoffs)));
    }
    run_job(progress, |context| {
        match problem.payoffs.with_weights(&problem.model, weights, context) {
            Ok(source) => Ok(wrap_problem(problem.with_model(source))),
            Err(Error::Unbounded(cycle)) => {
                Ok(ReweightedProblem { problem: None, unbounded_cycle: Some(cycle) })
            }
            Err(error) => Err(error),
        }
    })
}

#[pyfunction]
pub fn subject_to(
    problem: &Problem,
    payoff_index: u32,
    lower_bound: f64,
    upper_bound: f64,
    progress: &ProgressCallback,
) -> PyResult<Problem> {
    let constraint = Constraint { payoff: payoff_index, lower_bound, upper_bound };
    run_job(progress, |context| {
        let payoffs = problem.payoffs.with_constraint(&problem.model, constraint, context)?;
        Ok(match payoffs.infer_objective(context)? {
            Some(source) => problem.with_model(source),
            None => problem.with_specification(problem.adversary_spec, payoffs),
        })
    })
}
