//! The entry point for the best controller of each size, with a bound for any memory, when there is neither an
//! adversary nor a constraint. The same searches serve the other solvers as pricing oracles.

use std::ops::Range;
use std::sync::Arc;

use crate::evaluation::{Circuit, CompileOptions};
use crate::model::controller::Controller;
use crate::runtime::context::Progress;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::runtime::heuristics::Heuristic;
use crate::search::column_generation::{PricingRequest, PricingResult};
use crate::search::incumbent::{Entry, Incumbent};
use crate::search::run::StoppingCriteria;
use crate::search::scheduler::{LazyTask, Scheduler, SearchTask};
use crate::search::status::{Answer, Status};
use crate::solvers::controller::{
    ControllerSearchState, FixedSizeSearch, GreedyRefinement, IncrementalControllerSearch,
    PolicyGradient, UpperBoundSearch,
};
use crate::solvers::local::{self, ProductLocalSearch, Start};
use crate::{Problem, Result, SolveContext};

/// On a tree, the default method runs first, with this many seeds and for this fraction of the time limit.
const INITIAL_RUN_COUNT: u64 = 12;
const INITIAL_RUN_TIME_FRACTION: f64 = 0.2;
/// Once the gap is closed, the search for smaller controllers runs in slices of this fraction of the elapsed time,
/// until it has stalled. No slice starts after `MAX_SHRINKING_SECONDS`.
const SHRINKING_SLICE_FRACTION: f64 = 0.5;
const MIN_SHRINKING_SLICE_SECONDS: f64 = 0.1;
const MAX_SHRINKING_SECONDS: f64 = 4.0;
/// A step that cannot be paused takes at most this fraction of its task's part of the time limit.
const MAX_STEP_FRACTION: f64 = 0.5;

/// The best controller of each size, in increasing order of both size and value.
pub type Frontier = Answer<Vec<Entry<Controller>>>;

/// Returns the frontier that lists `entries`, with the bound and the search times of `incumbent`.
pub fn build_frontier(
    incumbent: &Incumbent<Controller>,
    entries: Vec<Entry<Controller>>,
    tolerance: f64,
    has_terminated: bool,
) -> Result<Frontier> {
    let best_entry =
        entries.last().expect("a search evaluates one controller even after its deadline");
    let (value, bound) = (best_entry.value, incumbent.bound_with_error(best_entry));
    Frontier::new(incumbent.attribute_search_time(entries), value, bound, tolerance, has_terminated)
}

pub fn report_progress(incumbent: &Incumbent<Controller>, max_states: u32, context: &SolveContext) {
    if let Some(entry) = incumbent.get_best(max_states) {
        context.report_progress(Progress {
            completed_count: entry.state_count.into(),
            value: Some(entry.value),
            bound: Some(incumbent.bound_with_error(&entry)).filter(|bound| bound.is_finite()),
        });
    }
}

/// The scheduler weight of each kind of task. The start of the last three depends on the clock.
#[derive(Clone, Copy)]
pub struct TaskWeights {
    upper_bound: f64,
    product_search: f64,
    fixed_size: f64,
    incremental: f64,
    observation_abstraction: f64,
    greedy_refinement: f64,
    policy_gradient: f64,
}

impl TaskWeights {
    const ZERO: Self = Self {
        upper_bound: 0.0,
        product_search: 0.0,
        fixed_size: 0.0,
        incremental: 0.0,
        observation_abstraction: 0.0,
        greedy_refinement: 0.0,
        policy_gradient: 0.0,
    };
    pub const BOUND_ONLY: Self = Self { upper_bound: 1.0, ..Self::ZERO };
    const UNBOUNDED_SIZE: Self =
        Self { upper_bound: 0.5, incremental: 0.5, observation_abstraction: 0.5, ..Self::ZERO };
    const SINGLE_AGENT: Self = Self {
        upper_bound: 0.22,
        product_search: 0.06,
        fixed_size: 0.3,
        incremental: 0.42,
        observation_abstraction: 0.6,
        greedy_refinement: 0.2,
        policy_gradient: 0.05,
    };
    const TEAM: Self = Self {
        upper_bound: 0.05,
        product_search: 0.4,
        fixed_size: 0.55,
        policy_gradient: 0.12,
        ..Self::ZERO
    };

    /// Returns the default weights for the problem of `state`.
    pub fn for_problem(state: &ControllerSearchState) -> Self {
        if state.single_agent_model().is_some() { Self::SINGLE_AGENT } else { Self::TEAM }
    }
}

/// The tasks with a limit on the controller's size, for one seed.
struct SizeLimitedTasks<F, P> {
    fixed_size: F,
    product_search: P,
}

type SeedTasks<'a> = SizeLimitedTasks<FixedSizeSearch<'a>, ProductLocalSearch<'a>>;

impl<F, P> SizeLimitedTasks<F, P> {
    fn as_mut(&mut self) -> SizeLimitedTasks<&mut F, &mut P> {
        SizeLimitedTasks {
            fixed_size: &mut self.fixed_size,
            product_search: &mut self.product_search,
        }
    }
}

/// Adds `tasks`, dividing the weight of each kind equally among the seeds.
fn add_size_limited_tasks<'a, F: SearchTask + 'a, P: SearchTask + 'a>(
    scheduler: &mut Scheduler<'a>,
    weights: TaskWeights,
    tasks: impl ExactSizeIterator<Item = SizeLimitedTasks<F, P>>,
) {
    let seed_count = tasks.len() as f64;
    let fixed_size_weight =
        Heuristic::FixedSizeSearch.weight_if_enabled(weights.fixed_size / seed_count);
    let product_search_weight =
        Heuristic::ProductLocalSearch.weight_if_enabled(weights.product_search / seed_count);
    for SizeLimitedTasks { fixed_size, product_search } in tasks {
        scheduler.add(fixed_size_weight, fixed_size);
        scheduler.add(product_search_weight, product_search);
    }
}

/// The portfolio of controller searches: the size-limited tasks for each seed, and one task of each other kind.
pub struct ControllerPortfolio<'a> {
    state: &'a ControllerSearchState<'a>,
    weights: TaskWeights,
    max_states: u32,
    first_seed: u64,
    upper_bound: UpperBoundSearch<'a>,
    seed_tasks: Vec<SeedTasks<'a>>,
}

impl<'a> ControllerPortfolio<'a> {
    pub fn new(
        state: &'a ControllerSearchState<'a>,
        max_states: u32,
        weights: TaskWeights,
        seeds: Range<u64>,
        context: &SolveContext,
    ) -> Self {
        let step_timeout = |weight: f64| MAX_STEP_FRACTION * weight * context.time_limit();
        let round_timeout = step_timeout(weights.product_search.max(0.2));
        let create_seed_tasks = |seed| SizeLimitedTasks {
            fixed_size: FixedSizeSearch::new(state, max_states, seed),
            product_search: ProductLocalSearch::new(
                state.graph,
                &state.incumbent,
                max_states,
                seed,
                round_timeout,
            ),
        };
        let greedy_refinement =
            Heuristic::GreedyExtraction.weight_if_enabled(weights.greedy_refinement);
        let bound_timeout = step_timeout(weights.upper_bound) / 2.0;
        Self {
            state,
            weights: TaskWeights { greedy_refinement, ..weights },
            max_states,
            first_seed: seeds.start,
            upper_bound: UpperBoundSearch::new(state, bound_timeout, greedy_refinement > 0.0),
            seed_tasks: seeds.filter(|_| weights.fixed_size > 0.0).map(create_seed_tasks).collect(),
        }
    }

    pub fn into_scheduler(mut self) -> Scheduler<'a> {
        let seed_tasks = std::mem::take(&mut self.seed_tasks);
        self.into_scheduler_with(seed_tasks.into_iter())
    }

    /// Returns a scheduler with the tasks that have no size limit, and with `seed_tasks`.
    fn into_scheduler_with<'b, F: SearchTask + 'b, P: SearchTask + 'b>(
        self,
        seed_tasks: impl ExactSizeIterator<Item = SizeLimitedTasks<F, P>>,
    ) -> Scheduler<'b>
    where
        'a: 'b,
    {
        let Self { state, weights, max_states, first_seed: seed, upper_bound, .. } = self;
        // A small controller is often found sooner by shrinking a larger one.
        let max_grown_states = max_states.saturating_mul(4).saturating_add(16);
        let seed_count = seed_tasks.len().max(1) as f64;
        let mut scheduler = Scheduler::new(&state.incumbent);
        if let Some(task) = IncrementalControllerSearch::new(state, max_grown_states, seed)
            .filter(|_| Heuristic::IncrementalGrowth.is_enabled())
        {
            scheduler.add(weights.incremental * seed_count, task);
            let create_task = move |context: &SolveContext| {
                IncrementalControllerSearch::with_observation_abstraction(
                    state,
                    max_grown_states,
                    seed,
                    context,
                )
            };
            scheduler.add(weights.observation_abstraction * seed_count, LazyTask::new(create_task));
        }
        let weight = Heuristic::PolicyGradient.weight_if_enabled(weights.policy_gradient);
        scheduler.add(
            weight,
            LazyTask::new(move |_: &_| Ok(PolicyGradient::<8>::new(state, max_states, seed))),
        );
        scheduler.add(
            weight,
            LazyTask::new(move |_: &_| Ok(PolicyGradient::<16>::new(state, max_states, seed))),
        );
        scheduler.add(
            weight,
            LazyTask::new(move |_: &_| Ok(PolicyGradient::<32>::new(state, max_states, seed))),
        );
        scheduler.add(weights.upper_bound, upper_bound);
        scheduler
            .add(weights.greedy_refinement, GreedyRefinement::new(state, max_grown_states, seed));
        add_size_limited_tasks(&mut scheduler, weights, seed_tasks);
        scheduler
    }

    /// Runs until the optimality gap is closed, and then searches for smaller controllers for a limited time.
    fn run(mut self, tolerance: f64, context: &SolveContext) -> Result<()> {
        let Self { state, weights, max_states, .. } = self;
        let mut seed_tasks = std::mem::take(&mut self.seed_tasks);
        self.into_scheduler_with(seed_tasks.iter_mut().map(SeedTasks::as_mut)).run_until(
            context,
            || {
                report_progress(&state.incumbent, max_states, context);
                state.is_done(max_states, tolerance, &context.without_deadline())
            },
        )?;

        let best_size =
            || state.incumbent.get_best(max_states).map_or(1, |entry| entry.state_count);
        let create_time_slice = || {
            context.subcontext(
                MIN_SHRINKING_SLICE_SECONDS
                    .max(SHRINKING_SLICE_FRACTION * context.elapsed_seconds()),
            )
        };
        let (mut time_slice, mut size_limit) = (create_time_slice(), u32::MAX);
        let shrinking_context = context.subcontext(MAX_SHRINKING_SECONDS);
        while best_size() > 1
            && state.is_gap_closed()
            && !context.is_stopped()
            && state.check_bounded().is_ok()
        {
            if best_size() < std::mem::replace(&mut size_limit, best_size()) {
                for tasks in &mut seed_tasks {
                    tasks.fixed_size.restrict_size(size_limit);
                    tasks.product_search.retain_levels_below(size_limit);
                }
            }
            if time_slice.is_stopped() {
                if shrinking_context.is_stopped()
                    || seed_tasks.iter().all(|tasks| tasks.fixed_size.has_stalled())
                {
                    break;
                }
                time_slice = create_time_slice();
            }
            let mut scheduler = Scheduler::new(&state.incumbent);
            add_size_limited_tasks(
                &mut scheduler,
                weights,
                seed_tasks.iter_mut().map(SeedTasks::as_mut),
            );
            scheduler.run_until(&time_slice, || Ok(best_size() < size_limit))?;
        }

        // The table of a small problem must not depend on how soon the gap was closed.
        for SizeLimitedTasks { product_search, .. } in &mut seed_tasks {
            while product_search.has_cheap_initial_steps() && !context.is_stopped() {
                let result = product_search.step(&context.without_progress());
                if result.ignore_errors(&[ErrorKind::Interrupted])?.is_none() {
                    break;
                }
                product_search.retain_levels_below(best_size());
            }
        }
        Ok(())
    }
}

/// Returns the default method's strategy for a tree, which compiles to a far smaller circuit than its graph.
fn find_tree_strategy(problem: &Problem, context: &SolveContext) -> Result<Option<Vec<f64>>> {
    let Problem::Tree(_) = problem else { return Ok(None) };
    let Some(circuit) =
        Circuit::compile(problem, CompileOptions::default(), &context.without_progress())
            .ignore_errors(&[ErrorKind::Interrupted])?
    else {
        return Ok(None);
    };
    let starts: Vec<_> = (0..INITIAL_RUN_COUNT).map(Start::Seed).collect();
    let run_context = &context.subcontext_fraction(INITIAL_RUN_TIME_FRACTION);
    let best_run =
        local::find_best_run(&circuit, &starts, &StoppingCriteria::default(), run_context)?;
    Ok(best_run.map(|run| run.x))
}

/// Returns the best controller of each size up to `max_states` per agent that is found before `context` ends.
/// `problem` must have no memory states of its own.
pub fn solve_memory(
    problem: &Problem,
    max_states: u32,
    tolerance: f64,
    context: &SolveContext,
) -> Result<Frontier> {
    let untimed_context = &context.without_deadline();
    let tree_strategy = find_tree_strategy(problem, context)?;
    let graph = &*problem.to_graph(untimed_context)?;
    let state = &ControllerSearchState::new(graph, untimed_context)?;
    if let Some(x) = tree_strategy {
        state.offer(&Controller::from_strategy(graph, &x), None, untimed_context)?;
    }
    let seeds = 0..rayon::current_num_threads() as u64;
    ControllerPortfolio::new(state, max_states, TaskWeights::for_problem(state), seeds, context)
        .run(tolerance, context)?;
    collect_frontier(state, max_states, tolerance, !context.is_stopped())
}

fn collect_frontier(
    state: &ControllerSearchState,
    max_states: u32,
    tolerance: f64,
    has_terminated: bool,
) -> Result<Frontier> {
    let entries = state.build_table(max_states)?;
    state.check_bounded()?;
    build_frontier(&state.incumbent, entries, tolerance, has_terminated)
}

/// Answers `request` on one thread, with the tasks that `select_weights` selects.
fn price_with_weights(
    request: PricingRequest<Controller>,
    select_weights: fn(&ControllerSearchState) -> TaskWeights,
    context: &SolveContext,
) -> Result<PricingResult<Controller>> {
    let PricingRequest { problem, start, settings, max_states, timeout } = request;
    let context = &context.subcontext(timeout);
    let untimed_context = &context.without_deadline();
    let graph = &*problem.to_graph(untimed_context)?;
    let state = &ControllerSearchState::new(graph, untimed_context)?;
    if let Some(start) = start {
        state.offer(start, None, untimed_context)?;
    }
    // The steps are short and may overrun the timeout, because an interrupted step loses its work.
    let searches =
        ControllerPortfolio::new(state, max_states, select_weights(state), 0..1, context);
    searches.into_scheduler().run_while(1, untimed_context, || {
        Ok(!state.is_done(max_states, settings.tolerance, untimed_context)?
            && !context.is_stopped())
    })?;
    untimed_context.check_stopped()?;
    let frontier = collect_frontier(state, max_states, settings.tolerance, !context.is_stopped())?;
    let mut smaller_solutions = Vec::new();
    let answer = frontier.map(|entries| {
        smaller_solutions
            .extend(entries.into_iter().map(|entry| Arc::unwrap_or_clone(entry.solution)));
        smaller_solutions.pop().expect("a frontier is not empty")
    });
    Ok(PricingResult { answer, smaller_solutions })
}

/// The pricing oracle for the best controller of each size, with a bound for any memory.
pub fn price_controllers(
    request: PricingRequest<Controller>,
    context: &SolveContext,
) -> Result<PricingResult<Controller>> {
    price_with_weights(request, TaskWeights::for_problem, context)
}

/// The pricing oracle for one agent's best controller of any size, with a bound for any memory.
pub fn price_unbounded_controller(
    request: PricingRequest<Controller>,
    context: &SolveContext,
) -> Result<PricingResult<Controller>> {
    price_with_weights(request, |_| TaskWeights::UNBOUNDED_SIZE, context)
}

/// The pricing oracle for the bound for any memory alone. The bound is infinite if the timeout comes first.
pub fn price_upper_bound(
    request: PricingRequest<()>,
    context: &SolveContext,
) -> Result<PricingResult<()>> {
    let context = &context.subcontext(request.timeout);
    let untimed_context = &context.without_deadline();
    let graph = &*request.problem.to_graph(untimed_context)?;
    let state = &ControllerSearchState::new(graph, untimed_context)?;
    let searches = ControllerPortfolio::new(state, 1, TaskWeights::BOUND_ONLY, 0..1, context);
    searches.into_scheduler().run_while(1, untimed_context, || Ok(!context.is_stopped()))?;
    let bound = state.incumbent.bound();
    Ok(Answer { best: (), value: f64::NEG_INFINITY, bound, status: Status::LimitReached }.into())
}

/// Returns the best controller with at most `max_states` that one thread finds in about `max_work` multiplications.
///
/// The result depends on `seed` and not on the clock, unless `context` ends. The controller is deterministic
/// if `allows_stochastic` is false and the controllers in `state` are deterministic.
pub fn find_controller(
    state: &ControllerSearchState,
    max_states: u32,
    allows_stochastic: bool,
    seed: u64,
    max_work: f64,
    context: &SolveContext,
) -> Result<Option<Entry<Controller>>> {
    let TaskWeights { product_search, fixed_size, incremental, .. } =
        TaskWeights::for_problem(state);
    let product_search = if allows_stochastic { product_search / 2.0 } else { 0.0 };
    let weights = TaskWeights { product_search, fixed_size, incremental, ..TaskWeights::ZERO };
    let searches = ControllerPortfolio::new(
        state,
        max_states,
        weights,
        seed..seed + 1,
        &SolveContext::default(),
    );
    searches.into_scheduler().run_for_work(max_work, context)?;
    Ok(state.incumbent.get_best(max_states))
}
