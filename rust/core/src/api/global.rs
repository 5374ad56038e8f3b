//! Global optimisation without an adversary or constraints: schedules local search for the
//! incumbent, and branch and bound and the root bounds for the upper bound.

use super::local::{self, ControllerSearchAdapter, ControllerSearchStorage};
use crate::evaluation::{Circuit, CompiledProblem, ScalarEvaluation};
use crate::runtime::context::Progress;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::runtime::heuristics::Heuristic;
use crate::search::incumbent::Incumbent;
use crate::search::scheduler::{LazyTask, Scheduler, SearchTask};
use crate::search::status::{BoundedSolution, GlobalSettings, is_optimal};
use crate::solvers::global::{
    BoundingData, Conditioning, GlobalSearchState, RootBoundSearch, SpatialBranchAndBound,
};
use crate::solvers::local::IteratedLocalSearch;
use crate::{Problem, Result, SolveContext};

/// The scheduler weights. Each task scales its weight by its priority multiplier.
const LOCAL_SEARCH_WEIGHT: f64 = 1.0;
const BRANCH_AND_BOUND_WEIGHT: f64 = 1.0;
const ROOT_BOUND_WEIGHT: f64 = 0.35;
const CONTROLLER_SEARCH_WEIGHT: f64 = 0.25;

/// The fraction of the time limit for solving a tractable problem exactly.
const EXACT_SOLVE_TIME_FRACTION: f64 = 0.5;
/// In a cyclic problem, the full-information bound runs before any local search, for at most this
/// fraction of the time limit or `MIN_INITIAL_BOUND_SECONDS`, whichever is longer.
const INITIAL_BOUND_TIME_FRACTION: f64 = 0.3;
const MIN_INITIAL_BOUND_SECONDS: f64 = 0.2;
/// If rounding errors keep the gap open, local search continues until this many consecutive rounds
/// have not improved the incumbent.
const MAX_STALLED_ROUNDS: u32 = 25;

struct InitialIncumbent {
    incumbent: Incumbent<Vec<f64>>,
    /// Whether the exact optimum was among the evaluated strategies.
    is_exact: bool,
}

/// Evaluates `start`, and the exact optimum if `try_exact_solve` is set and the problem is
/// tractable, or otherwise the uniform strategy. One strategy is evaluated even after the deadline.
fn initialize_incumbent(
    circuit: &Circuit,
    start: Option<&[f64]>,
    try_exact_solve: bool,
    context: &SolveContext,
) -> Result<InitialIncumbent> {
    let exact_context = &context.subcontext(if try_exact_solve {
        EXACT_SOLVE_TIME_FRACTION * context.time_limit()
    } else {
        0.0
    });
    let exact_optimum = exact_context
        .check_stopped()
        .and_then(|()| circuit.find_exact_optimum(exact_context))
        .ignore_errors(&[ErrorKind::Interrupted])?
        .flatten();
    let uniform = circuit.layout().uniform_strategy();
    let x = start.or(exact_optimum).unwrap_or(&uniform);
    let ScalarEvaluation { evaluation, .. } =
        circuit.evaluate_candidate(x, &context.without_deadline())?;
    let incumbent = Incumbent::default();
    incumbent.offer(x.to_vec(), 1, evaluation.value, Some(evaluation.error));
    if start.is_some() {
        incumbent.evaluate_and_offer(circuit, exact_optimum.unwrap_or(&uniform), context);
    }
    Ok(InitialIncumbent { incumbent, is_exact: exact_optimum.is_some() })
}

/// Runs all search tasks until the optimality gap closes, no open box remains, or `context` stops.
/// Returns whether the search finished.
fn run_branch_and_bound(
    problem: &Problem,
    global_state: &GlobalSearchState,
    local_searches: &mut [IteratedLocalSearch],
    context: &SolveContext,
) -> Result<bool> {
    let storage = ControllerSearchStorage::default();
    let mut scheduler = Scheduler::new(global_state.incumbent);
    let (thread_count, local_search_count) =
        (rayon::current_num_threads(), local_searches.len() as f64);
    for local_search in local_searches {
        // In an acyclic problem one local search has already run, and most solves need no other.
        match problem.has_cycles() {
            true => scheduler.add(LOCAL_SEARCH_WEIGHT / local_search_count, local_search),
            false => scheduler.add(
                LOCAL_SEARCH_WEIGHT / local_search_count,
                LazyTask::new(|_: &_| Ok(Some(local_search))),
            ),
        }
    }
    (0..thread_count).for_each(|_| {
        scheduler.add(
            BRANCH_AND_BOUND_WEIGHT / thread_count as f64,
            SpatialBranchAndBound::new(global_state),
        )
    });
    scheduler.add(
        Heuristic::InfosetChainBound.weight_if_enabled(ROOT_BOUND_WEIGHT),
        LazyTask::new(|_: &_| Ok(RootBoundSearch::for_infoset_chains(global_state))),
    );
    scheduler.add(
        Heuristic::LagrangianBound.weight_if_enabled(ROOT_BOUND_WEIGHT),
        LazyTask::new(|_: &_| Ok(RootBoundSearch::for_lagrangian(global_state))),
    );
    if let Problem::Graph(graph) = problem {
        let make_adapter =
            |context: &_| ControllerSearchAdapter::new(graph, &storage, global_state, context);
        scheduler.add(
            Heuristic::ControllerSearch.weight_if_enabled(CONTROLLER_SEARCH_WEIGHT),
            LazyTask::new(make_adapter),
        );
    }
    scheduler.run_until(context, || {
        let (value, bound) = (
            Some(global_state.incumbent.value()),
            Some(global_state.add_error_bound(global_state.bound())),
        );
        context.report_progress(Progress {
            completed_count: global_state.boxes.processed_node_count(),
            value,
            bound,
        });
        Ok(global_state.is_done())
    })?;
    Ok(global_state.is_done())
}

/// Maximises the utility, from the strategy `start` if there is one. If `progress_context` stops
/// early, the upper bound is looser but still valid.
pub fn solve_global(
    CompiledProblem { problem, circuit }: CompiledProblem,
    start: Option<&[f64]>,
    settings: GlobalSettings,
    progress_context: &SolveContext,
) -> Result<BoundedSolution> {
    let (tolerance, context) = (settings.tolerance, &progress_context.without_progress());
    let warm_start =
        if start.is_none() { local::find_initial_strategy(problem, context)? } else { None };
    let start = start.or(warm_start.as_deref());
    let InitialIncumbent { incumbent, is_exact } =
        &initialize_incumbent(circuit, start, settings.use_local_search, context)?;
    let make_solution = |bound, is_finished| {
        let best = incumbent.get_best_strategy();
        BoundedSolution::new(best.solution.to_vec(), best.value, bound, tolerance, is_finished)
    };
    let local_search_count = if settings.use_local_search && !is_exact {
        rayon::current_num_threads().div_ceil(2)
    } else {
        0
    };
    let make_local_search =
        |seed| IteratedLocalSearch::new(circuit, incumbent, seed, start.is_some());
    let mut local_searches: Vec<_> =
        (0..local_search_count as u64).map(make_local_search).collect();

    // Local search runs first, so that a good strategy exists if time runs out. In a cyclic problem
    // the full-information bound runs first, since there is no cheaper bound and its policy may be
    // optimal.
    let mut bounding_context = context.clone();
    if problem.has_cycles() {
        bounding_context = context.subcontext(
            MIN_INITIAL_BOUND_SECONDS.max(INITIAL_BOUND_TIME_FRACTION * context.time_limit()),
        );
    } else if let Some(local_search) = local_searches.first_mut().filter(|_| !context.is_stopped())
    {
        local_search.step(context)?;
    }
    let conditioning = Conditioning::new(problem);
    let Some(bounds) = BoundingData::new(
        problem,
        circuit,
        &conditioning,
        &bounding_context,
        &context.without_deadline(),
    )
    .ignore_errors(&[ErrorKind::Interrupted])?
    else {
        let bound = conditioning.upper_bound;
        return make_solution(
            bound + conditioning.compute_error_bound(0, bound) + incumbent.error(),
            false,
        );
    };
    bounds
        .relaxation_strategy
        .iter()
        .for_each(|x| incumbent.evaluate_and_offer(circuit, x, context));

    let global_state = &GlobalSearchState::new(&bounds, circuit, incumbent, settings);
    let is_done =
        run_branch_and_bound(problem, global_state, &mut local_searches, progress_context)?;
    let bound = global_state.bound();
    if let Some(local_search) =
        local_searches.first_mut().filter(|_| !global_state.is_outside_window(bound))
    {
        let is_gap_open =
            || !is_optimal(incumbent.value(), global_state.add_error_bound(bound), tolerance);
        while is_gap_open()
            && local_search.stalled_round_count < MAX_STALLED_ROUNDS
            && !context.is_stopped()
        {
            local_search.step(context)?;
        }
        local_search.polish_incumbent(context)?;
    }
    make_solution(global_state.add_error_bound(bound), is_done && !context.is_stopped())
}
