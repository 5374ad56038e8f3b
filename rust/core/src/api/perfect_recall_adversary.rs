//! The entry points for problems whose adversary is given perfect recall that its infosets lack.
//!
//! A small problem is expanded, so that the adversary's histories become infosets. In a large one, each side's
//! strategy is trained against the other's exact best response: the team's for the value, and the adversary's
//! for the upper bound.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use super::memory;
use super::memory::Frontier;
use super::perfect_recall_expansion::PerfectRecallExpansion;
use crate::model::controller::{Controller, GraphSize};
use crate::model::graph::Graph;
use crate::runtime::context::Progress;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::runtime::memory_limit::MemoryLimit;
use crate::search::incumbent::{Entry, Incumbent};
use crate::search::memory_levels::{LevelProgress, LevelTask, ProductSearch, StallPolicy};
use crate::search::run::{Run, StoppingCriteria};
use crate::search::scheduler::{Scheduler, SearchTask};
use crate::search::status::{Answer, GlobalSettings, is_optimal};
use crate::solvers::controller::generate_size_limits;
use crate::solvers::local::Start;
use crate::solvers::maxmin::large::{
    self, FixedTeamGame, Profile, RoundOutcome, Trainee, Training, TrainingTask,
};
use crate::solvers::maxmin::{WorstCaseValue, add_grace_period, compute_max_value};
use crate::{AdversarySpec, Result, SolveContext};

/// The limits on the product that a training runs on.
const MAX_LEVEL_STATES: u32 = 4;
const MAX_EDGE_COUNT: f64 = 5e7;
/// The weight of a random strategy in the start on a product, which breaks the symmetry between memory states.
const RANDOM_START_WEIGHT: f64 = 0.3;

struct Initialization {
    /// `None` if the time limit is too short to build the profile.
    profile: Option<Profile>,
    /// The worst-case value of the start, or the trivial lower bound.
    worst_case: WorstCaseValue,
}

/// Prepares a training from `start`, or from the uniform strategy.
fn initialize_training(
    graph: &Graph,
    adversary_index: u32,
    start: Option<&[f64]>,
    context: &SolveContext,
) -> Result<Initialization> {
    let (context, uniform) = (&add_grace_period(context), graph.layout().uniform_strategy());
    let mut worst_case =
        WorstCaseValue::with_trivial_bound(start.map_or(uniform, <[f64]>::to_vec), graph);
    let mut profile =
        Profile::new(graph, adversary_index, context).ignore_errors(&[ErrorKind::Interrupted])?;
    if let (Some(profile), Some(x)) = (&mut profile, start) {
        worst_case = FixedTeamGame::new(graph, adversary_index, x, context)
            .and_then(|evaluator| {
                evaluator.compute_worst_case_value(&context.subcontext_fraction(0.5))
            })
            .ignore_errors(&[ErrorKind::Interrupted])?
            .unwrap_or(worst_case);
        profile.initialize_from_strategy(x);
    }
    Ok(Initialization { profile, worst_case })
}

/// Returns a run for each start. On a large problem, one run from the uniform strategy is repeated for all seeds.
pub fn solve(
    graph: &Graph,
    adversary_index: u32,
    starts: &[Start],
    criteria: &StoppingCriteria,
    context: &SolveContext,
) -> Result<Vec<Run>> {
    if let Some(expansion) = PerfectRecallExpansion::new(graph, adversary_index, context)? {
        return expansion.solve(starts, criteria, context);
    }
    let start = if let [Start::Strategy(x)] = starts { Some(&x[..]) } else { None };
    let Initialization { profile, worst_case } =
        initialize_training(graph, adversary_index, start, context)?;
    let training = profile.map(|profile| Training::new(graph, &profile, Trainee::Team));
    Ok(large::run_training(training, worst_case, criteria, context)?
        .repeat_for_starts(starts.len()))
}

/// The trainings of the team for each number of memory states, and of the adversary for the upper bound.
struct TrainingSearch<'a> {
    graph: &'a Graph,
    adversary_index: u32,
    max_states: u32,
    /// The product for each number of states above 1, once its level has built it.
    products: BTreeMap<u32, OnceLock<Graph>>,
    /// The values are certified lower bounds, and each solution is a strategy of the product of its size.
    incumbent: Incumbent<WorstCaseValue>,
}

impl<'a> TrainingSearch<'a> {
    fn new(graph: &'a Graph, adversary_index: u32, max_states: u32) -> Self {
        let state_counts = generate_size_limits(max_states.min(MAX_LEVEL_STATES)).skip(1);
        let products = state_counts.map(|state_count| (state_count, OnceLock::new())).collect();
        Self { graph, adversary_index, max_states, products, incumbent: Incumbent::default() }
    }

    fn record_outcome(&self, state_count: u32, outcome: RoundOutcome) {
        match outcome {
            RoundOutcome::Bound(bound) => self.incumbent.tighten_upper_bound(bound),
            RoundOutcome::Guarantee(worst_case) => {
                let lower_bound = worst_case.lower_bound;
                let error = worst_case.is_exact.then_some(worst_case.value - lower_bound);
                self.incumbent.offer(worst_case, state_count, lower_bound, error)
            }
        };
    }

    fn create_task<'s>(&'s self, training: Training<'s>, state_count: u32) -> impl SearchTask + 's {
        let on_outcome = move |outcome, _: &SolveContext| {
            self.record_outcome(state_count, outcome);
            Ok(())
        };
        TrainingTask { training, on_outcome }
    }

    fn get_best_entry(&self) -> Entry<WorstCaseValue> {
        self.incumbent.get_best(u32::MAX).expect("the search records an initial strategy first")
    }

    /// Returns the upper bound, widened so that it also holds for the floating-point value of `entry`.
    fn compute_bound(&self, entry: &Entry<WorstCaseValue>) -> f64 {
        (self.incumbent.bound() + entry.error.unwrap_or(0.0)).next_up()
    }

    fn run(&self, start: Option<&[f64]>, tolerance: f64, context: &SolveContext) -> Result<()> {
        let Initialization { profile, worst_case } =
            initialize_training(self.graph, self.adversary_index, start, context)?;
        self.record_outcome(1, RoundOutcome::Guarantee(worst_case));
        self.record_outcome(1, RoundOutcome::Bound(compute_max_value(self.graph)));
        let mut scheduler = Scheduler::new(&self.incumbent);
        if let Some(profile) = &profile {
            let mut team_training = Training::new(self.graph, profile, Trainee::Team);
            let first_round = team_training.run_round(u64::MAX, &context.without_progress());
            if let Some(outcome) = first_round.ignore_errors(&[ErrorKind::Interrupted])? {
                self.record_outcome(1, outcome);
            }
            scheduler.add(1.0, self.create_task(team_training, 1));
            let adversary_training =
                Training::new(self.graph, profile, Trainee::Adversary { has_recall: true });
            scheduler.add(1.0, self.create_task(adversary_training, 1));
        }
        for &state_count in self.products.keys() {
            let level = LevelTask::new(self, state_count, self.max_states, StallPolicy::NONE);
            scheduler.add(1.0 / f64::from(state_count - 1), level);
        }
        let step_count = AtomicU64::new(0);
        scheduler.run_until(context, || {
            let entry = self.get_best_entry();
            let (value, bound) = (entry.solution.value, self.compute_bound(&entry));
            let completed_count = step_count.fetch_add(1, Ordering::Relaxed);
            context.report_progress(Progress {
                completed_count,
                value: Some(value),
                bound: Some(bound),
            });
            Ok(is_optimal(value, bound, tolerance))
        })
    }
}

impl<'s> ProductSearch for &'s TrainingSearch<'_> {
    type Product = Box<dyn SearchTask + 's>;

    /// The work is not estimated, because the scheduler weights already delay the larger products.
    fn estimate_build_work(&self, state_count: u32) -> Option<f64> {
        let adversary_spec = AdversarySpec::against(self.adversary_index);
        let GraphSize { edge_count, .. } =
            self.graph.estimate_size_with_memory(state_count, adversary_spec).ok()?;
        (edge_count <= MAX_EDGE_COUNT).then_some(0.0)
    }

    fn build_product(
        &mut self,
        progress: &mut LevelProgress,
        context: &SolveContext,
    ) -> Result<Option<Self::Product>> {
        let (search, state_count) = (*self, progress.state_count);
        let adversary_spec = AdversarySpec::against(search.adversary_index);
        let Some(graph) = (search.graph)
            .with_memory(state_count, adversary_spec, &MemoryLimit::without_circuit(), context)
            .ignore_errors(&[ErrorKind::TooLarge])?
        else {
            return Ok(None);
        };
        let graph = search.products[&state_count].get_or_init(|| graph);
        let (mut profile, layout) =
            (Profile::new(graph, search.adversary_index, context)?, graph.layout());
        let start: Vec<_> = (layout.uniform_strategy().into_iter().zip(layout.sample_strategy(0)))
            .map(|(uniform, random)| uniform + RANDOM_START_WEIGHT * (random - uniform))
            .collect();
        profile.initialize_from_strategy(&start);
        Ok(Some(Box::new(
            search.create_task(Training::new(graph, &profile, Trainee::Team), state_count),
        )))
    }

    fn estimate_round_work(&self, task: &Self::Product) -> Option<f64> {
        task.estimate_next_work()
    }

    fn run_round(
        &mut self,
        task: &mut Self::Product,
        _: &mut LevelProgress,
        context: &SolveContext,
    ) -> Result<f64> {
        task.step(context)
    }
}

/// Maximises the team's worst-case value with an upper bound, from the team's part of `start` if there is one.
pub fn solve_global(
    graph: &Graph,
    adversary_index: u32,
    start: Option<&[f64]>,
    settings: GlobalSettings,
    context: &SolveContext,
) -> Result<Answer<WorstCaseValue>> {
    if let Some(expansion) = PerfectRecallExpansion::new(graph, adversary_index, context)? {
        return expansion.solve_global(start, settings, context);
    }
    let search = TrainingSearch::new(graph, adversary_index, 1);
    search.run(start, settings.tolerance, context)?;
    let entry = search.get_best_entry();
    let (value, bound) = (entry.solution.value, search.compute_bound(&entry));
    Answer::new(WorstCaseValue::clone(&entry.solution), value, bound, settings.tolerance, false)
}

/// Returns the best worst-case value for each number of the team's memory states, and a bound for any memory.
pub fn solve_memory(
    graph: &Graph,
    adversary_index: u32,
    max_states: u32,
    tolerance: f64,
    context: &SolveContext,
) -> Result<Frontier> {
    if let Some(expansion) = PerfectRecallExpansion::new(graph, adversary_index, context)? {
        return expansion.solve_memory(max_states, tolerance, context);
    }
    let search = TrainingSearch::new(graph, adversary_index, max_states);
    let controllers = Incumbent::default();
    search.run(None, tolerance, context)?;
    for entry in search.incumbent.entries() {
        let product = search.products.get(&entry.state_count).and_then(OnceLock::get);
        let controller = Controller::from_strategy(product.unwrap_or(graph), &entry.solution.x)
            .with_uniform_adversary(graph, AdversarySpec::against(adversary_index))
            .minimize(graph, &SolveContext::default())?;
        controllers.insert(Entry {
            state_count: controller.max_state_count(graph.labels()),
            solution: controller.into(),
            value: entry.solution.value,
            error: entry.error,
            discovery_seconds: entry.discovery_seconds,
            search_seconds: 0.0,
        });
    }
    controllers.tighten_upper_bound(search.incumbent.bound());
    let frontier = memory::build_frontier(&controllers, controllers.entries(), tolerance, false)?;
    Ok(frontier.map(|entries| search.incumbent.attribute_search_time(entries)))
}
