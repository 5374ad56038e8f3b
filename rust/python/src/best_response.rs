//! Evaluates a team's strategy or controller against the adversary's best response.

use irrs_core::api::{self, TeamPolicy};
use irrs_core::evaluation::analysis::SimulationOptions;
use irrs_core::{Result, SolveContext};
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use crate::analysis::{EpisodeRecord, convert_episodes};
use crate::controller::Controller;
use crate::problem::{Problem, Vector};
use crate::worker_pool::{ProgressCallback, get_default_thread_count, run_parallel_job};

#[derive(FromPyObject)]
pub enum Policy<'py> {
    Strategy(PyReadonlyArray1<'py, f64>),
    Controller(PyRef<'py, Controller>),
}

fn run_with_policy<T: Send>(
    problem: &Problem,
    policy: Policy,
    progress: &ProgressCallback,
    job: impl FnOnce(TeamPolicy, &SolveContext) -> Result<T> + Send,
) -> PyResult<T> {
    let x;
    let team_policy = match &policy {
        Policy::Controller(controller) => TeamPolicy::Controller(&controller.0),
        Policy::Strategy(array) => {
            x = problem.copy_strategy(array)?;
            TeamPolicy::Strategy(&x)
        }
    };
    run_parallel_job(progress, get_default_thread_count(), |context| job(team_policy, context))
}

#[derive(IntoPyObject)]
pub struct WorstCase<'py> {
    /// A strategy that contains the adversary's best response.
    x: Vector<'py>,
    /// The team's guarantee, or a lower bound on it unless `is_exact`.
    value: f64,
    is_exact: bool,
}

#[pyfunction]
pub fn compute_guarantee<'py>(
    problem: &Problem,
    policy: Policy,
    time_limit: f64,
    progress: &ProgressCallback<'py>,
) -> PyResult<WorstCase<'py>> {
    let guarantee = run_with_policy(problem, policy, progress, |policy, context| {
        api::compute_guarantee(problem.as_request(), policy, &context.with_time_limit(time_limit))
    })?;
    let x = PyArray1::from_vec(progress.py(), guarantee.x);
    Ok(WorstCase { x, value: guarantee.value, is_exact: guarantee.is_exact })
}

/// A history of the adversary, with the action of its best response there.
#[derive(IntoPyObject)]
pub struct ResponseHistory {
    /// The index of the preceding history, counted from 1, or 0 if there is none.
    parent_index: usize,
    infoset: u32,
    action: u32,
    reach_probability: f64,
}

/// Returns the most probable histories of the best response of an adversary with perfect recall.
#[pyfunction]
pub fn compute_response(
    problem: &Problem,
    policy: Policy,
    time_limit: f64,
    progress: &ProgressCallback,
) -> PyResult<Vec<ResponseHistory>> {
    let histories = run_with_policy(problem, policy, progress, |policy, context| {
        api::compute_response(problem.as_request(), policy, &context.with_time_limit(time_limit))
    })?;
    let histories = histories[1..].iter().map(|history| ResponseHistory {
        parent_index: history.parent_index,
        infoset: history.rule,
        action: history.action,
        reach_probability: history.reach,
    });
    Ok(histories.collect())
}

/// Samples episodes against the best response of an adversary with perfect recall.
#[pyfunction]
pub fn simulate_against(
    problem: &Problem,
    policy: Policy,
    episode_count: usize,
    seed: u64,
    progress: &ProgressCallback,
) -> PyResult<Vec<EpisodeRecord>> {
    run_with_policy(problem, policy, progress, |policy, context| {
        let options = SimulationOptions { episode_count, seed, payoffs: &problem.payoffs };
        api::simulate(problem.as_request(), policy, options, context)
    })
    .map(convert_episodes)
}
