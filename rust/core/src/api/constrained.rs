//! The entry points for problems with constraints. Each uses the unconstrained solver as its pricing oracle.

use super::memory::Frontier;
use super::request::SolveRequest;
use super::{adversary, local, memory};
use crate::evaluation::{Circuit, CompileOptions, CompiledProblem};
use crate::model::controller::Controller;
use crate::model::rewards::{MultiRewardModel, Payoffs};
use crate::runtime::context::Progress;
use crate::runtime::error::{ErrorKind, IgnoreErrors, require};
use crate::runtime::heuristics::Heuristic;
use crate::search::column_generation::{PricingOracle, PricingRequest, PricingResult};
use crate::search::incumbent::Incumbent;
use crate::search::memory_levels::STATE_COUNTS;
use crate::search::run::{Run, StoppingCriteria};
use crate::search::scheduler::Scheduler;
use crate::search::status::{Answer, BoundedSolution, GlobalSettings, Status};
use crate::solvers::constrained::memory::{
    ControllerOracles, ControllerPool, FrontierSearch, MultiplierPatternSearch, PricingTask,
    create_level_task,
};
use crate::solvers::constrained::{
    ConstrainedGlobalSearch, ConstrainedIncumbent, ConstrainedObjective, ConstrainedProblem,
    RewardCircuits, TradeoffCurve, TradeoffSearch, run_local_searches,
};
use crate::solvers::local::{Method, Start};
use crate::{Error, Result, SolveContext};

const CONTROLLER_ORACLES: ControllerOracles = ControllerOracles {
    find_controllers: memory::price_controllers,
    compute_bound: memory::price_upper_bound,
};

/// The scheduler weights of each kind of task.
const LOCAL_SEARCH_WEIGHT: f64 = 0.5;
const BRANCH_AND_PRICE_WEIGHT: f64 = 1.0;
const PRICING_WEIGHT: f64 = 1.0;
const PATTERN_SEARCH_WEIGHT: f64 = 0.25;
const LEVELS_WEIGHT: f64 = 0.5;
/// The iteration limit of the default method as a pricing oracle.
const MAX_PRICING_ITERATIONS: u64 = 100;
/// The user's `max_memory` gets a level of its own if it is at most this number.
const MAX_LEVEL_STATES: u32 = 32;
/// Once the gap is closed, the search for smaller controllers gets the elapsed time again, and at least this long.
const MIN_SHRINKING_SECONDS: f64 = 0.5;

struct ConstrainedModel {
    multi_reward: MultiRewardModel,
    objective: ConstrainedObjective,
}

/// Returns an error if the request has an adversary.
fn build_model(
    request: SolveRequest,
    payoffs: &Payoffs,
    tolerance: f64,
    context: &SolveContext,
) -> Result<ConstrainedModel> {
    require!(
        request.adversary_spec.adversary.is_none(),
        "against",
        "no solver takes an adversary together with the constraints of subject_to or a trade-off; \
         remove the adversary or the constraints"
    );
    let multi_reward =
        payoffs.get_or_build_multi_reward(request.problem, &context.without_deadline())?;
    let objective = ConstrainedObjective::new(payoffs, &multi_reward, tolerance);
    Ok(ConstrainedModel { multi_reward, objective })
}

/// A pricing oracle that proves no bound: the exact optimum of a tractable problem, and otherwise the default
/// method with two seeds. An iteration limit replaces the timeout, so the result does not depend on the clock.
fn price_by_local_search(
    PricingRequest { problem, .. }: PricingRequest<Vec<f64>>,
    context: &SolveContext,
) -> Result<PricingResult<Vec<f64>>> {
    let circuit = Circuit::compile(problem, CompileOptions::default(), context)?;
    let make_result = |best, status| {
        Answer { best, value: f64::NEG_INFINITY, bound: f64::INFINITY, status }.into()
    };
    if let Some(x) = circuit.find_exact_optimum(context)? {
        return Ok(make_result(x.to_vec(), Status::Optimal));
    }
    let criteria =
        StoppingCriteria { max_iterations: MAX_PRICING_ITERATIONS, ..StoppingCriteria::default() };
    let starts = [Start::Seed(0), Start::Seed(1)];
    let runs = local::solve(
        CompiledProblem { problem, circuit: &circuit },
        &[Method::AUTO],
        &starts,
        &criteria,
        context,
    )?;
    let best_run = runs.into_iter().max_by(|a, b| a.last.value.total_cmp(&b.last.value));
    Ok(make_result(best_run.ok_or(Error::Interrupted)?.x, Status::Stalled))
}

/// Returns a run for each start. Warm starts replace some seeds, but never a strategy of the user's.
pub fn solve(
    request: SolveRequest,
    payoffs: &Payoffs,
    starts: &[Start],
    criteria: &StoppingCriteria,
    context: &SolveContext,
) -> Result<Vec<Run>> {
    let ConstrainedModel { multi_reward, objective } =
        build_model(request, payoffs, criteria.tolerance, context)?;
    let rewards = RewardCircuits::new(multi_reward, &objective, &context.without_deadline())?;
    let to_strategy = |start: &Start| match start {
        Start::Seed(seed) => rewards.layout().sample_strategy(*seed),
        Start::Strategy(x) | Start::WithWarmup(x, _) => x.clone(),
    };
    let oracle: Option<PricingOracle<Vec<f64>>> =
        if let [Start::Seed(_), ..] = starts { Some(price_by_local_search) } else { None };
    let problem = ConstrainedProblem { rewards: &rewards, objective: &objective };
    run_local_searches(problem, starts.iter().map(to_strategy).collect(), oracle, criteria, context)
}

/// Returns the best feasible strategy found, with an upper bound on all feasible strategies.
pub fn solve_global(
    request: SolveRequest,
    payoffs: &Payoffs,
    start: Option<&[f64]>,
    settings: GlobalSettings,
    context: &SolveContext,
) -> Result<BoundedSolution> {
    let ConstrainedModel { multi_reward, objective } =
        build_model(request, payoffs, settings.tolerance, context)?;
    let rewards = RewardCircuits::new(multi_reward, &objective, &context.without_deadline())?;
    let search = &ConstrainedGlobalSearch::new(
        ConstrainedProblem { rewards: &rewards, objective: &objective },
        adversary::GLOBAL_SEARCH_ORACLE,
        start.map_or_else(|| rewards.layout().uniform_strategy(), <[f64]>::to_vec),
        settings.max_queue_bytes,
        context,
    )?;
    let mut scheduler = Scheduler::new(&search.incumbent.feasible);
    let thread_count = rayon::current_num_threads();
    for _ in 0..thread_count {
        scheduler.add(BRANCH_AND_PRICE_WEIGHT / thread_count as f64, search.create_worker());
    }
    if settings.use_local_search && rewards.layout().num_infosets() > 0 {
        scheduler.add(LOCAL_SEARCH_WEIGHT, search.create_local_search(0));
    }
    scheduler.run_until(context, || {
        context.report_progress(search.progress());
        Ok(search.is_done())
    })?;
    search.to_answer(search.is_done() && !context.is_stopped())
}

fn create_frontier_scheduler<'a>(
    search: &'a FrontierSearch<'a>,
    thread_count: usize,
    seed: u64,
) -> Scheduler<'a> {
    let mut scheduler = Scheduler::new(&search.incumbent.feasible);
    for _ in 0..thread_count {
        scheduler.add(PRICING_WEIGHT / thread_count as f64, PricingTask(search));
    }
    scheduler.add(
        Heuristic::ConstrainedBoundTightening.weight_if_enabled(PATTERN_SEARCH_WEIGHT),
        MultiplierPatternSearch::new(search),
    );
    let state_counts: Vec<_> = (STATE_COUNTS.into_iter())
        .filter(|&state_count| state_count < search.max_states)
        .chain((search.max_states <= MAX_LEVEL_STATES).then_some(search.max_states))
        .collect();
    let level_weight = Heuristic::ConstrainedFixedSizeSearch
        .weight_if_enabled(LEVELS_WEIGHT / state_counts.len() as f64);
    for state_count in state_counts.into_iter().filter(|_| search.has_infosets()) {
        scheduler.add(level_weight, create_level_task(search, state_count, seed));
    }
    scheduler
}

/// Returns the best feasible controller of each size. The `initial_controllers` need not be feasible.
pub fn solve_memory(
    request: SolveRequest,
    payoffs: &Payoffs,
    max_states: u32,
    tolerance: f64,
    initial_controllers: &[&Controller],
    context: &SolveContext,
) -> Result<Frontier> {
    let untimed_context = &context.without_deadline();
    let ConstrainedModel { multi_reward, objective } =
        build_model(request, payoffs, tolerance, context)?;
    let pool =
        &ControllerPool::new(&multi_reward, &objective, CONTROLLER_ORACLES, untimed_context)?;
    for controller in initial_controllers {
        pool.add_controller(controller, untimed_context)?;
    }
    let search = &FrontierSearch::new(pool, objective, max_states, untimed_context)?;
    let scheduler = create_frontier_scheduler(search, rayon::current_num_threads(), 0);
    scheduler.run_until(context, || {
        memory::report_progress(&search.incumbent.feasible, max_states, context);
        Ok(search.is_done())
    })?;
    let has_terminated = !context.is_stopped();
    let shrinking_context =
        context.subcontext(MIN_SHRINKING_SECONDS.max(context.elapsed_seconds()));
    scheduler.run_until(&shrinking_context, || Ok(false))?;
    search.to_answer(has_terminated)
}

/// Solves one grid point of a trade-off on one thread. Each round has a longer timeout, and so another seed.
fn solve_grid_point(search: &FrontierSearch, context: &SolveContext) -> Result<()> {
    let seed = context.time_limit().to_bits();
    create_frontier_scheduler(search, 1, seed).run_while(1, context, || Ok(!search.is_done()))
}

/// The Pareto curves of the value against a payoff's total. A curve is `None` if the total is unbounded in its direction.
pub struct TradeoffCurves {
    /// The curve for an upper bound on the total. Its totals are negated.
    pub at_most: Option<TradeoffCurve>,
    /// The curve for a lower bound on the total.
    pub at_least: Option<TradeoffCurve>,
}

/// Returns the Pareto curves against the total of `payoff`.
pub fn solve_tradeoff(
    request: SolveRequest,
    payoffs: &Payoffs,
    payoff: u32,
    max_states: u32,
    tolerance: f64,
    context: &SolveContext,
) -> Result<TradeoffCurves> {
    let untimed_context = &context.without_deadline();
    let ConstrainedModel { multi_reward, objective } =
        build_model(request, payoffs, tolerance, context)?;
    let objectives = [-1.0, 1.0].map(|sign| {
        let (mut objective, weights) = (objective.clone(), payoffs.make_unit_weights(payoff, sign));
        objective.add_reward(&multi_reward, weights, f64::NEG_INFINITY);
        objective
    });
    let create_pool = |side: usize| {
        ControllerPool::new(&multi_reward, &objectives[side], CONTROLLER_ORACLES, untimed_context)
    };
    let lower_pool = create_pool(0).ignore_errors(&[ErrorKind::Unbounded])?;
    let upper_pool = match lower_pool {
        Some(_) => create_pool(1).ignore_errors(&[ErrorKind::Unbounded])?,
        None => {
            Some(create_pool(1).map_err(|error| payoffs.explain_unbounded(payoff, 1.0, error))?)
        }
    };
    let pools = [lower_pool, upper_pool];
    let mut searches = [0, 1].map(|side| {
        let (pool, objective) = (pools[side].as_ref()?, objectives[side].clone());
        Some(TradeoffSearch::new(pool, objective, max_states, solve_grid_point))
    });
    let unused_incumbent = Incumbent::<()>::default();
    let mut scheduler = Scheduler::new(&unused_incumbent);
    searches.iter_mut().flatten().for_each(|search| scheduler.add(1.0, search));
    scheduler.run_until(context, || {
        let completed_count =
            pools.iter().flatten().map(|pool| pool.controller_count() as u64).sum();
        context.report_progress(Progress { completed_count, ..Progress::default() });
        Ok(false)
    })?;
    drop(scheduler);
    let [at_most, at_least] = searches.map(|search| {
        search.map(|search| search.build_curve(&SolveContext::default())).transpose()
    });
    Ok(TradeoffCurves { at_most: at_most?, at_least: at_least? })
}

/// Returns the best feasible one of the `controllers`, or else the least infeasible one.
pub fn select_best_controller(
    request: SolveRequest,
    payoffs: &Payoffs,
    controllers: &[Controller],
    context: &SolveContext,
) -> Result<Controller> {
    let ConstrainedModel { multi_reward, objective } =
        build_model(request, payoffs, GlobalSettings::default().tolerance, context)?;
    let pool = ControllerPool::new(&multi_reward, &objective, CONTROLLER_ORACLES, context)?;
    let incumbent = ConstrainedIncumbent::default();
    for controller in controllers {
        incumbent.offer(&objective, &pool.add_controller(controller, context)?);
    }
    Ok(Controller::clone(&incumbent.get_best(u32::MAX).expect("controllers is not empty").solution))
}
