//! Runs of the augmented Lagrangian method from several starts, without an upper bound.
//!
//! A few iterations of column generation come first, with a local search as the pricing oracle. The first runs
//! start from the blend of the best mixture and from its components, and the others from the caller's starts.
//! The output is a [`Run`] for each start, which depends on neither the clock nor the number of threads.

use std::ops::ControlFlow;
use std::time::Instant;

use rayon::prelude::*;

use super::augmented_lagrangian::{AugmentedLagrangian, WarmStart};
use super::lagrangian_master::{LagrangianMaster, PricingQuery};
use super::reward_circuits::ConstrainedProblem;
use crate::numerics::linear_program::SimplexStatus;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::runtime::heuristics::Heuristic;
use crate::search::column_generation::{
    Decomposition, PricingOracle, PricingRequest, PricingResult, Termination, generate_columns,
};
use crate::search::run::{Run, RunStatus, StoppingCriteria, TracePoint};
use crate::search::status::{Answer, Status};
use crate::{Error, Result, SolveContext};

/// The iteration limits of column generation once the oracle has been inexact, and while it has been exact.
const MAX_INEXACT_ITERATIONS: usize = 8;
const MAX_EXACT_ITERATIONS: usize = 1_000;
/// Column generation may take this fraction of a time limit.
const COLUMN_GENERATION_TIME_FRACTION: f64 = 0.5;

struct WarmStartDecomposition<'a> {
    problem: ConstrainedProblem<'a>,
    oracle: PricingOracle<Vec<f64>>,
    context: &'a SolveContext,
    master: LagrangianMaster<Vec<f64>>,
    iteration_count: usize,
    /// Whether the oracle has solved every pricing problem to optimality.
    is_exact: bool,
}

impl Decomposition for WarmStartDecomposition<'_> {
    type Solution = Vec<f64>;
    type Duals = PricingQuery;

    fn solve_master(&mut self) -> Result<ControlFlow<Termination, PricingQuery>> {
        if !self.is_exact && self.iteration_count >= MAX_INEXACT_ITERATIONS {
            return Ok(ControlFlow::Break(Termination::Paused));
        }
        self.iteration_count += 1;
        let solution = self.master.solve(self.problem.objective, 1);
        Ok(ControlFlow::Continue(
            self.master.create_query(self.problem.objective, solution.as_ref()),
        ))
    }

    fn solve_pricing(&mut self, query: &PricingQuery) -> Result<Option<PricingResult<Vec<f64>>>> {
        let ConstrainedProblem { rewards, objective } = self.problem;
        self.context.check_stopped()?;
        let lagrangian =
            objective.build_lagrangian(&rewards.multi_reward, &query.multipliers, self.context)?;
        (self.oracle)(PricingRequest::new(&lagrangian, f64::INFINITY), self.context).map(Some)
    }

    fn add_columns(
        &mut self,
        query: PricingQuery,
        result: PricingResult<Vec<f64>>,
    ) -> Result<ControlFlow<Termination>> {
        let Answer { best: x, bound, status, .. } = result.answer;
        let point = self.problem.rewards.evaluate(x, self.context)?;
        self.is_exact &= status == Status::Optimal;
        let can_improve = self.master.record_pricing_result(query, &point.totals, bound, status);
        self.master.add_column(point.to_column());
        Ok(match can_improve {
            true => ControlFlow::Continue(()),
            false => ControlFlow::Break(Termination::Converged),
        })
    }
}

#[derive(Default)]
struct WarmStarts {
    /// The blend of the best mixture, then its components.
    starts: Vec<WarmStart>,
    /// The value of the best mixture of all strategies, if column generation has found it.
    optimal_mixture_value: Option<f64>,
}

fn generate_warm_starts(
    problem: ConstrainedProblem,
    oracle: PricingOracle<Vec<f64>>,
    context: &SolveContext,
) -> Result<WarmStarts> {
    let mut decomposition = WarmStartDecomposition {
        problem,
        oracle,
        context: &context.subcontext_fraction(COLUMN_GENERATION_TIME_FRACTION),
        master: LagrangianMaster::default(),
        iteration_count: 0,
        is_exact: true,
    };
    let termination = generate_columns(&mut decomposition, MAX_EXACT_ITERATIONS)
        .ignore_errors(&[ErrorKind::Interrupted, ErrorKind::Inaccurate])?;
    let Some(solution) = decomposition.master.solve(problem.objective, 1) else {
        return Ok(WarmStarts::default());
    };
    let components = solution.mixture.map_solutions(Vec::clone);
    let blend = problem.rewards.blend(&components, &context.without_deadline()).ok();
    let starts = (blend.into_iter().chain(components.into_iter().map(|component| component.item)))
        .map(|x| WarmStart { x, multipliers: Some(solution.multipliers.clone()) })
        .collect();
    let is_optimal = decomposition.is_exact
        && termination == Some(Termination::Converged)
        && solution.status == SimplexStatus::Optimal
        && solution.is_feasible();
    Ok(WarmStarts { starts, optimal_mixture_value: is_optimal.then_some(solution.value()) })
}

/// Runs one local search. An infeasible result has the value minus infinity, and its violation as its gap.
fn run_local_search(
    problem: ConstrainedProblem,
    start: WarmStart,
    criteria: &StoppingCriteria,
    context: &SolveContext,
) -> Result<Run> {
    let (start_time, mut run) = (Instant::now(), Run::new(0, 0, Vec::new()));
    let mut search = AugmentedLagrangian::new(problem, start, &context.without_deadline())?;
    search.max_evaluations = criteria.max_iterations;
    let mut stop_status = None;
    let status = loop {
        let (value, gap) = match problem.objective.compute_violation(&search.best.totals) {
            0.0 => (search.best.totals[0], search.gap),
            violation => (f64::NEG_INFINITY, violation),
        };
        let (iteration, seconds) = (search.evaluation_count, start_time.elapsed().as_secs_f64());
        run.record(TracePoint { iteration, seconds, value, gap });
        context.report_progress(run.add_to_progress(context.progress()));
        match stop_status {
            _ if search.has_converged(problem) => break RunStatus::Converged,
            Some(RunStatus::Stalled) if search.gap <= criteria.tolerance => {
                break RunStatus::Converged;
            }
            Some(status) => break status,
            None if iteration >= criteria.max_iterations => break RunStatus::MaxIter,
            None => {}
        }
        stop_status = match search.run_round(problem, context) {
            Err(Error::Interrupted) => Some(RunStatus::from_stopped_context(context)),
            should_continue => (!should_continue?).then_some(RunStatus::Stalled),
        };
    };
    run.error = search.best.error;
    Ok(run.finish(search.best.x, status))
}

/// Returns a run for each of the `starts`. With an `oracle`, warm starts replace up to half of them.
pub fn run_local_searches(
    problem: ConstrainedProblem,
    mut starts: Vec<Vec<f64>>,
    oracle: Option<PricingOracle<Vec<f64>>>,
    criteria: &StoppingCriteria,
    context: &SolveContext,
) -> Result<Vec<Run>> {
    let WarmStarts { starts: warm_starts, optimal_mixture_value } = match oracle {
        Some(oracle) if criteria.max_iterations > 1 && Heuristic::MixtureWarmStart.is_enabled() => {
            generate_warm_starts(problem, oracle, context)?
        }
        _ => WarmStarts::default(),
    };
    if let (Some(mixture_value), Some(blend)) = (optimal_mixture_value, warm_starts.first()) {
        let run = run_local_search(problem, blend.clone(), criteria, context)?;
        if run.status == RunStatus::Converged
            && run.last.value >= mixture_value - criteria.tolerance
        {
            return Ok(run.repeat_for_starts(starts.len()));
        }
    }
    let warm_start_count = warm_starts.len().min(starts.len().div_ceil(2));
    let cold_starts = starts.split_off(warm_start_count).into_iter().map(WarmStart::from);
    let starts: Vec<_> =
        warm_starts.into_iter().take(warm_start_count).chain(cold_starts).collect();
    let run_from_start = |(start_index, start): (usize, WarmStart)| {
        let should_run = start_index == 0 || !context.is_stopped();
        should_run.then(|| {
            Ok(Run { start_index, ..run_local_search(problem, start, criteria, context)? })
        })
    };
    starts.into_par_iter().enumerate().with_max_len(1).filter_map(run_from_start).collect()
}
