//! The entry points for problems with an adversary who acts on its own infosets.

use std::sync::Mutex;

use rayon::prelude::*;

use super::memory::Frontier;
use super::{global, memory};
use crate::evaluation::{Circuit, CompileOptions, CompiledProblem};
use crate::model::controller::Controller;
use crate::runtime::context::{Progress, lock};
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::search::column_generation::{PricingOracle, PricingRequest, PricingResult};
use crate::search::run::{Run, RunStatus, StoppingCriteria, TracePoint};
use crate::search::scheduler::{Scheduler, SearchTask};
use crate::search::status::{Answer, GlobalSettings};
use crate::solvers::controller::generate_size_limits;
use crate::solvers::local::Start;
use crate::solvers::maxmin::large::{self, Profile, Trainee, Training};
use crate::solvers::maxmin::robust::{
    ControllerGeneration, LevelStorage, RobustSearchState, create_level_task,
};
use crate::solvers::maxmin::{
    Game, MaxminGlobalSearch, MaxminPortfolio, RunStart, WorstCaseEvaluator, WorstCaseValue,
    run_local_search,
};
use crate::{Problem, Result, SolveContext};

/// The pricing oracle for strategies that proves an upper bound.
pub const GLOBAL_SEARCH_ORACLE: PricingOracle<Vec<f64>> = price_by_global_search;
/// The scheduler weight of branch and price. The other tasks have a total weight of about 1.
const BRANCH_AND_PRICE_WEIGHT: f64 = 1.0;
/// The scheduler weight of column generation over controllers. Each level has the weight 1.
const COLUMN_GENERATION_WEIGHT: f64 = 2.0;
/// Once the gap is closed, the search for smaller controllers may take the elapsed time again, or this long.
const MIN_SHRINKING_TIMEOUT_SECONDS: f64 = 15.0;
/// The size of the largest level. Only mixtures of controllers have more memory states.
const MAX_LEVEL_STATES: u32 = 16;
/// A run warms up with self-play if its seed is a multiple of this number.
const SELF_PLAY_SEED_PERIOD: u64 = 6;

fn price_by_global_search(
    PricingRequest { problem, start, settings, timeout, .. }: PricingRequest<Vec<f64>>,
    context: &SolveContext,
) -> Result<PricingResult<Vec<f64>>> {
    let circuit = Circuit::compile(problem, CompileOptions::default(), context)?;
    let start = start.map(Vec::as_slice);
    global::solve_global(
        CompiledProblem { problem, circuit: &circuit },
        start,
        settings,
        &context.subcontext(timeout),
    )
    .map(Into::into)
}

/// Runs mirror descent against an adversary with perfect recall. The value is a lower bound against the true
/// adversary, whose own best response is often too hard for the other runs to make progress.
fn run_mirror_descent(
    game: &Game,
    criteria: &StoppingCriteria,
    context: &SolveContext,
) -> Result<Option<Run>> {
    let Some(profile) = Profile::new(&game.graph, game.adversary_index, context)
        .ignore_errors(&[ErrorKind::Interrupted, ErrorKind::TooLarge])?
    else {
        return Ok(None);
    };
    let training = Training::new(&game.graph, &profile, Trainee::Team);
    let initial_value =
        WorstCaseValue::with_trivial_bound(game.layout().uniform_strategy(), &game.graph);
    let run = large::run_training(Some(training), initial_value, criteria, context)?;
    Ok(Some(Run { error: f64::INFINITY, ..run }))
}

/// Returns a run for the strategy that `evaluator` has evaluated first, for when no other run has a result.
fn make_fallback_run(evaluator: &WorstCaseEvaluator, context: &SolveContext) -> Run {
    let (worst_case, mut run) = (evaluator.best(), Run::new(0, 0, Vec::new()));
    run.error = if worst_case.is_exact { 0.0 } else { f64::INFINITY };
    let (seconds, value) = (context.elapsed_seconds(), worst_case.value);
    run.record(TracePoint { iteration: 1, seconds, value, gap: f64::INFINITY });
    run.finish(worst_case.x.clone(), RunStatus::TimeLimit)
}

/// Returns a run for each start. In a bilinear game the start does not matter, and one run is repeated.
pub fn solve(
    compiled: CompiledProblem,
    adversary_index: u32,
    starts: &[Start],
    criteria: &StoppingCriteria,
    context: &SolveContext,
) -> Result<Vec<Run>> {
    let game =
        Game::new(compiled, adversary_index, GLOBAL_SEARCH_ORACLE, &context.without_deadline())?;
    let evaluator = &WorstCaseEvaluator::new(game, None, criteria.tolerance, context)?;
    let (game, run_context) = (&evaluator.game, &context.without_progress());
    let to_run_start = |start: &Start| match *start {
        Start::Seed(seed) => RunStart {
            x: game.layout().sample_strategy(seed),
            warms_up_with_self_play: seed.is_multiple_of(SELF_PLAY_SEED_PERIOD),
            seed,
        },
        Start::Strategy(ref x) | Start::WithWarmup(ref x, _) => {
            RunStart { x: x.clone(), warms_up_with_self_play: false, seed: 0 }
        }
    };
    let uses_mirror_descent =
        game.should_use_mirror_descent() && !game.adversary.has_perfect_recall;
    let progress = Mutex::new(Progress::default());
    let run_from_start = |(start_index, start): (usize, &Start)| -> Result<Option<Run>> {
        let run = match (start_index, start) {
            (0, Start::Seed(_)) if uses_mirror_descent => {
                run_mirror_descent(game, criteria, run_context)?
            }
            (1.., _) if context.is_stopped() => None,
            _ => run_local_search(evaluator, to_run_start(start), criteria, run_context)?,
        };
        Ok(run.map(|run| {
            let progress = &mut *lock(&progress);
            *progress = run.add_to_progress(*progress);
            context.report_progress(*progress);
            Run { start_index, ..run }
        }))
    };
    let runs = if game.is_bilinear() {
        run_from_start((0, &starts[0]))?.map_or_default(|run| run.repeat_for_starts(starts.len()))
    } else {
        let results = starts.par_iter().enumerate().with_max_len(1).map(run_from_start);
        results.filter_map(Result::transpose).collect::<Result<Vec<_>>>()?
    };
    Ok(if runs.is_empty() { vec![make_fallback_run(evaluator, context)] } else { runs })
}

/// Maximises the team's worst-case value with an upper bound, from the team's part of `start` if there is one.
pub fn solve_global(
    compiled: CompiledProblem,
    adversary_index: u32,
    start: Option<&[f64]>,
    settings: GlobalSettings,
    context: &SolveContext,
) -> Result<Answer<WorstCaseValue>> {
    let game =
        Game::new(compiled, adversary_index, GLOBAL_SEARCH_ORACLE, &context.without_deadline())?;
    let portfolio = MaxminPortfolio::new(game, start, settings.tolerance, context)?;
    let evaluator = &portfolio.evaluator;
    let search = MaxminGlobalSearch::new(evaluator, settings.max_queue_bytes);
    let mut scheduler = portfolio.create_scheduler();
    let thread_count = rayon::current_num_threads();
    for worker in (0..thread_count).filter_map(|_| search.create_worker()) {
        scheduler.add(BRANCH_AND_PRICE_WEIGHT / thread_count as f64, worker);
    }
    scheduler.run_until(context, || {
        let root_bound = evaluator.incumbent.bound();
        context.report_progress(Progress {
            completed_count: search.tree.processed_node_count(),
            value: Some(evaluator.best().value),
            bound: Some(root_bound.min(search.tree.bound())).filter(|bound| bound.is_finite()),
        });
        Ok(root_bound.min(search.tree.max_open_bound()) <= evaluator.pruning_threshold())
    })?;
    let has_terminated = !context.is_stopped();
    evaluator.certify_incumbent(context)?;
    evaluator.to_answer(search.tree.bound(), has_terminated)
}

/// Returns the best worst-case value for each number of the team's memory states, and a bound for any memory.
pub fn solve_memory(
    problem: &Problem,
    adversary_index: u32,
    max_states: u32,
    tolerance: f64,
    context: &SolveContext,
) -> Result<Frontier> {
    let untimed_context = &context.without_deadline();
    let circuit = &Circuit::compile(problem, CompileOptions::default(), untimed_context)?;
    let compiled = CompiledProblem { problem, circuit };
    let game = Game::new(compiled, adversary_index, GLOBAL_SEARCH_ORACLE, untimed_context)?;
    let has_perfect_recall = game.team.has_perfect_recall;
    let state = &RobustSearchState::new(game, tolerance);
    if has_perfect_recall {
        // Memory adds nothing to perfect recall.
        let settings = GlobalSettings { tolerance, ..GlobalSettings::default() };
        let answer = solve_global(compiled, adversary_index, None, settings, context)?;
        let graph = problem.to_graph(untimed_context)?;
        state.offer(Controller::from_strategy(&graph, &answer.best.x), &answer.best)?;
        return Ok(answer.map(|_| state.incumbent.entries()));
    }
    let state_counts: Vec<u32> = generate_size_limits(max_states.min(MAX_LEVEL_STATES)).collect();
    let storages: Vec<_> = state_counts.iter().map(|_| LevelStorage::default()).collect();
    let mut scheduler = Scheduler::new(&state.incumbent);
    for (&state_count, storage) in state_counts.iter().zip(&storages) {
        let mut level = create_level_task(state, storage, state_count, max_states);
        if state_count == 1 {
            level.step(context)?;
        }
        scheduler.add(1.0, level);
    }
    let oracle = memory::price_unbounded_controller;
    scheduler.add(
        COLUMN_GENERATION_WEIGHT,
        ControllerGeneration::new(state, oracle, max_states, untimed_context)?,
    );
    scheduler.run_until(context, || {
        memory::report_progress(&state.incumbent, max_states, context);
        Ok(state.find_optimal_state_count(max_states).is_some())
    })?;
    // Each level that is smaller than the best controller continues until it has stalled.
    let shrinking_timeout = MIN_SHRINKING_TIMEOUT_SECONDS.max(context.elapsed_seconds());
    scheduler.run_until(&context.subcontext(shrinking_timeout), || Ok(false))?;
    memory::build_frontier(
        &state.incumbent,
        state.incumbent.entries(),
        tolerance,
        !context.is_stopped(),
    )
}
