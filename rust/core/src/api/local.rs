//! Local solves with warm starts from the controller search, and the adapter that forwards that
//! search's strategies and upper bound to global search.

use std::sync::OnceLock;
use std::time::Instant;

use rayon::prelude::*;

use super::memory::{ControllerPortfolio, TaskWeights, find_controller};
use crate::evaluation::CompiledProblem;
use crate::model::graph::Graph;
use crate::model::infosets::Memory;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::runtime::heuristics::Heuristic;
use crate::search::run::{Run, StoppingCriteria};
use crate::search::scheduler::{Scheduler, SearchTask};
use crate::solvers::controller::ControllerSearchState;
use crate::solvers::global::GlobalSearchState;
use crate::solvers::local::{self, Algorithm, Method, Start};
use crate::{Problem, Result, SolveContext};

/// Seeds that are multiples of this number start from the result of a controller search.
const WARM_START_SEED_PERIOD: u64 = 6;
/// The work limit of that search for each edge. The total is clamped to `MIN_WORK..=MAX_WORK`.
const WORK_PER_EDGE: f64 = 5e4;
const MIN_WORK: f64 = 5e6;
const MAX_WORK: f64 = 6e8;
/// The fraction of the time limit that the search may take.
const WARM_START_TIME_FRACTION: f64 = 0.5;
/// From this many edges on, global search starts with a controller search, since its own first
/// steps may use the whole time limit.
const MIN_EDGES_FOR_GLOBAL_WARM_START: usize = 1_000_000;
/// The duration of one step of [`ControllerSearchAdapter`].
const TIME_SLICE_SECONDS: f64 = 0.01;
/// The adapter's priority multiplier while it improves the incumbent or has the best upper bound.
const IMPROVING_PRIORITY: f64 = 4.0;

/// The errors after which a warm start is skipped.
const SKIPPED_ERRORS: &[ErrorKind] =
    &[ErrorKind::TooLarge, ErrorKind::Inaccurate, ErrorKind::Interrupted];

/// The product of a graph with several memory states for every agent.
#[derive(Clone, Copy)]
struct MemoryProduct<'a> {
    graph: &'a Graph,
    state_count: u32,
}

fn get_memory_product(problem: &Problem) -> Option<MemoryProduct<'_>> {
    let Problem::Graph(graph) = problem else { return None };
    Some(MemoryProduct { graph, state_count: get_state_count(graph)? })
}

/// Returns the number of memory states of `graph`, if every agent has at least 2.
fn get_state_count(graph: &Graph) -> Option<u32> {
    if let Memory::States(state_count @ 2..) = graph.memory() { Some(state_count) } else { None }
}

/// Returns a strategy of the product, from a short controller search on the graph without memory.
/// Returns `None` if the search finds no controller or fails with one of [`SKIPPED_ERRORS`].
fn find_controller_warm_start(
    MemoryProduct { graph, state_count }: MemoryProduct,
    seed: u64,
    context: &SolveContext,
) -> Result<Option<Vec<f64>>> {
    let work = (WORK_PER_EDGE * graph.arrays().children.len() as f64).clamp(MIN_WORK, MAX_WORK);
    let search = || {
        let base_graph = graph.without_memory(context)?;
        let search_state = ControllerSearchState::new(&base_graph, context)?;
        find_controller(
            &search_state,
            state_count,
            search_state.single_agent_model().is_none(),
            seed,
            work,
            context,
        )
    };
    Ok(search()
        .ignore_errors(SKIPPED_ERRORS)?
        .flatten()
        .map(|entry| entry.solution.to_strategy(graph)))
}

/// Calls [`local::solve`]. On a problem with memory states, some seeds of the default method start
/// from the result of a controller search.
pub fn solve(
    CompiledProblem { problem, circuit }: CompiledProblem,
    methods: &[Method],
    starts: &[Start],
    criteria: &StoppingCriteria,
    context: &SolveContext,
) -> Result<Vec<Run>> {
    let is_default = methods.iter().all(|method| method.algorithm == Algorithm::Auto);
    let uses_warm_start =
        |_: &_| is_default && criteria.max_iterations > 1 && !circuit.may_be_tractable();
    let Some(product) = get_memory_product(problem).filter(uses_warm_start) else {
        return local::solve(circuit, methods, starts, criteria, context);
    };
    let warm_start_context = &context.subcontext_fraction(WARM_START_TIME_FRACTION);
    let resolve_start = |start: &Start| match *start {
        Start::Seed(seed)
            if seed % WARM_START_SEED_PERIOD == 0
                && Heuristic::ControllerWarmStart.is_enabled() =>
        {
            let start_time = Instant::now();
            let warm_start =
                find_controller_warm_start(product, seed, warm_start_context)?.map(Start::Strategy);
            Ok((warm_start.unwrap_or(Start::Seed(seed)), start_time.elapsed().as_secs_f64()))
        }
        _ => Ok((start.clone(), 0.0)),
    };
    let timed_starts: Vec<_> =
        starts.par_iter().with_max_len(1).map(resolve_start).collect::<Result<_>>()?;
    let (starts, warm_start_seconds): (Vec<_>, Vec<_>) = timed_starts.into_iter().unzip();
    let mut runs = local::solve(circuit, methods, &starts, criteria, context)?;
    for run in &mut runs {
        let points = run.trace.iter_mut().chain([&mut run.last]);
        points.for_each(|point| point.seconds += warm_start_seconds[run.start_index]);
    }
    Ok(runs)
}

/// Returns an initial strategy for global search on a large problem with memory states, and
/// otherwise `None`.
pub fn find_initial_strategy(
    problem: &Problem,
    context: &SolveContext,
) -> Result<Option<Vec<f64>>> {
    let large_product = get_memory_product(problem)
        .filter(|product| product.graph.arrays().children.len() >= MIN_EDGES_FOR_GLOBAL_WARM_START);
    large_product.map_or(Ok(None), |product| {
        find_controller_warm_start(
            product,
            0,
            &context.subcontext_fraction(WARM_START_TIME_FRACTION / 2.0),
        )
    })
}

/// Owns the data that the tasks of a [`ControllerSearchAdapter`] borrow.
#[derive(Default)]
pub struct ControllerSearchStorage<'a> {
    base_graph: OnceLock<Graph>,
    search_state: OnceLock<ControllerSearchState<'a>>,
}

/// The controller search as a task of global search on a graph. The adapter forwards the upper
/// bound for any memory and, if the graph has memory states, the best controller.
pub struct ControllerSearchAdapter<'a> {
    graph: &'a Graph,
    search_state: &'a ControllerSearchState<'a>,
    global_state: &'a GlobalSearchState<'a>,
    /// `None` once the controller search has failed.
    scheduler: Option<Scheduler<'a>>,
    /// The value of the last controller that was forwarded.
    forwarded_value: f64,
}

impl<'a> ControllerSearchAdapter<'a> {
    /// Returns `None` if preparing the search fails with one of [`SKIPPED_ERRORS`].
    pub fn new(
        graph: &'a Graph,
        storage: &'a ControllerSearchStorage<'a>,
        global_state: &'a GlobalSearchState<'a>,
        context: &SolveContext,
    ) -> Result<Option<Self>> {
        let prepare = || {
            let base_graph = graph.without_memory(context)?;
            let search_state =
                ControllerSearchState::new(storage.base_graph.get_or_init(|| base_graph), context)?;
            Ok(storage.search_state.get_or_init(|| search_state))
        };
        Ok(prepare().ignore_errors(SKIPPED_ERRORS)?.map(|search_state| {
            let state_count = get_state_count(graph);
            let weights = if state_count.is_some() {
                TaskWeights::for_problem(search_state)
            } else {
                TaskWeights::BOUND_ONLY
            };
            let seeds = 0..get_half_thread_count() as u64;
            let searches = ControllerPortfolio::new(
                search_state,
                state_count.unwrap_or(1),
                weights,
                seeds,
                context,
            );
            let scheduler = Some(searches.into_scheduler());
            Self {
                graph,
                search_state,
                global_state,
                scheduler,
                forwarded_value: f64::NEG_INFINITY,
            }
        }))
    }
}

fn get_half_thread_count() -> usize {
    rayon::current_num_threads().div_ceil(2)
}

impl SearchTask for ControllerSearchAdapter<'_> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        let Self { graph, search_state, global_state, .. } = *self;
        let (time_slice, thread_count) =
            (context.subcontext(TIME_SLICE_SECONDS), self.thread_count());
        let run = |scheduler: &Scheduler| {
            scheduler.run_while(thread_count, context, || Ok(!time_slice.is_stopped()))
        };
        if self.scheduler.iter().try_for_each(run).ignore_errors(SKIPPED_ERRORS)?.is_none() {
            self.scheduler = None;
        }
        global_state.incumbent.tighten_upper_bound(search_state.incumbent.bound());
        let best = get_state_count(graph)
            .and_then(|state_count| search_state.incumbent.get_best(state_count));
        if let Some(best) = best.filter(|best| best.value > self.forwarded_value) {
            self.forwarded_value = best.value;
            global_state.incumbent.evaluate_and_offer(
                global_state.circuit,
                &best.solution.to_strategy(graph),
                context,
            );
        }
        Ok(0.0)
    }

    fn estimate_next_work(&self) -> Option<f64> {
        self.scheduler.as_ref().map(|_| 0.0)
    }

    fn priority_multiplier(&self, has_recent_gain: bool) -> f64 {
        let has_best_bound = self.search_state.incumbent.bound() < self.global_state.boxes.bound();
        if has_recent_gain || has_best_bound { IMPROVING_PRIORITY } else { 1.0 }
    }

    fn thread_count(&self) -> usize {
        if get_state_count(self.graph).is_some() { get_half_thread_count() } else { 1 }
    }
}
