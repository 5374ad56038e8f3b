//! Iterated local search for controllers under each of a series of size limits, called levels. The
//! schedule is specific to irrs.
//!
//! A restart begins at a larger incumbent, at the level's own incumbent, at a perturbation of that
//! incumbent, or at a random controller. The local search is point-based policy iteration for a
//! single agent, and JESP for a team. Improved controllers are offered to the shared incumbent.

use std::time::Instant;

use super::jesp::JespStepResult;
use super::state::{CONTROLLER_SIZE_ERRORS, ControllerSearchState};
use crate::model::controller::sparse::Controller;
use crate::numerics::rng::Rng;
use crate::runtime::error::IgnoreErrors;
use crate::runtime::heuristics::Heuristic;
use crate::search::incumbent::is_improvement;
use crate::search::scheduler::SearchTask;
use crate::solvers::controller::policy_iteration::{PointBasedPolicyIteration, SizeLimit};
use crate::{Result, SolveContext};

/// The maximum number of rounds of one restart, per agent.
const MAX_ROUNDS_PER_AGENT: u32 = 12;
/// A restart ends after this many consecutive rounds without improvement, or one per agent if that
/// is more.
const MAX_STALLED_ROUNDS: u32 = 2;
/// The fixed overhead of a round, in multiplications.
const ROUND_OVERHEAD_WORK: f64 = 1e5;
/// The estimated work of a restart, in sweeps over the model per memory state.
const SWEEPS_PER_RESTART: f64 = 300.0;
/// The number of periodic extensions that are sampled for one restart.
const PERIODIC_EXTENSION_SAMPLES: usize = 24;
/// For a single agent, the scheduling weight of the requested size relative to that of the other
/// levels.
const REQUESTED_LEVEL_WEIGHT: u32 = 4;
/// For a team, the factor on this task's priority once it has stopped improving the incumbent.
const STALLED_TEAM_PRIORITY: f64 = 0.35;
/// A level has stalled once its restart count reaches twice the count at its last improvement, plus
/// this many restarts per memory state.
const STALL_RESTARTS_PER_STATE: u32 = 10;
/// A level has also stalled once its time reaches twice the time at its last improvement, plus this
/// many seconds.
const STALL_SECONDS: f64 = 0.3;
/// The minimum relative gain that counts as an improvement of a level.
const MIN_LEVEL_IMPROVEMENT: f64 = 1e-4;

/// The statistics of a level at the time of an improvement.
struct ImprovementRecord {
    value: f64,
    restart_count: u32,
    elapsed_seconds: f64,
}

/// The search statistics for one size limit.
struct Level {
    max_states: u32,
    work: f64,
    /// The value of the larger controller that was last shrunk to this level.
    last_shrunk_value: f64,
    last_improvement: ImprovementRecord,
    restart_count: u32,
    elapsed_seconds: f64,
}

impl Level {
    fn new(max_states: u32) -> Self {
        Self {
            max_states,
            work: 0.0,
            last_shrunk_value: f64::NEG_INFINITY,
            last_improvement: ImprovementRecord {
                value: f64::NEG_INFINITY,
                restart_count: 0,
                elapsed_seconds: 0.0,
            },
            restart_count: 0,
            elapsed_seconds: 0.0,
        }
    }

    /// Records a completed restart, after which `value` is the best value with at most `max_states`
    /// states.
    fn record_restart(&mut self, value: f64) {
        self.restart_count += 1;
        if is_improvement(value - MIN_LEVEL_IMPROVEMENT * value.abs(), self.last_improvement.value)
        {
            self.last_improvement = ImprovementRecord {
                value,
                restart_count: self.restart_count,
                elapsed_seconds: self.elapsed_seconds,
            };
        }
    }

    fn has_stalled(&self) -> bool {
        let extra_restarts = STALL_RESTARTS_PER_STATE.saturating_mul(self.max_states).min(1 << 20);
        self.restart_count >= 2 * self.last_improvement.restart_count + extra_restarts
            || self.elapsed_seconds >= 2.0 * self.last_improvement.elapsed_seconds + STALL_SECONDS
    }
}

enum LocalSearch<'a> {
    PolicyIteration(Box<PointBasedPolicyIteration<'a>>),
    /// JESP on a complete joint `controller`, where `agent` responded last.
    Jesp {
        controller: Controller,
        agent: u32,
    },
}

/// The restart that is in progress.
struct Restart<'a> {
    level_index: usize,
    local_search: LocalSearch<'a>,
    best_value: f64,
    round_count: u32,
    /// The number of consecutive rounds without improvement.
    stalled_rounds: u32,
}

pub struct FixedSizeSearch<'a> {
    search_state: &'a ControllerSearchState<'a>,
    /// In order of increasing size limit.
    levels: Vec<Level>,
    requested_states: u32,
    restart: Option<Restart<'a>>,
    rng: Rng,
}

/// Returns the terms of 1, 2, 3, 4, 6, 8, 12, 16, ... that are below `max_states`, followed by
/// `max_states`.
pub fn generate_size_limits(max_states: u32) -> impl Iterator<Item = u32> {
    let get_next_limit = |&limit: &u32| {
        limit.checked_add(if limit.is_power_of_two() { limit.div_ceil(2) } else { limit / 3 })
    };
    std::iter::successors(Some(1), get_next_limit)
        .take_while(move |&limit| limit < max_states)
        .chain([max_states])
}

impl<'a> FixedSizeSearch<'a> {
    /// Searches for controllers with at most `max_states` states. There are levels up to twice that
    /// size, because shrinking a larger controller is often the fastest way to find a small one.
    pub fn new(search_state: &'a ControllerSearchState, max_states: u32, seed: u64) -> Self {
        let larger_limits =
            generate_size_limits(max_states.saturating_mul(2)).filter(|&limit| limit > max_states);
        Self {
            search_state,
            levels: generate_size_limits(max_states).chain(larger_limits).map(Level::new).collect(),
            requested_states: max_states,
            restart: None,
            rng: Rng::new(seed),
        }
    }

    /// Restricts all further search to controllers with fewer than `state_count` states.
    pub fn restrict_size(&mut self, state_count: u32) {
        if state_count > 1
            && let Some(index) =
                self.levels.iter().position(|level| level.max_states >= state_count)
        {
            let needs_top_level = index == 0 || self.levels[index - 1].max_states < state_count - 1;
            self.levels.truncate(index + usize::from(needs_top_level));
            self.levels
                .iter_mut()
                .for_each(|level| level.max_states = level.max_states.min(state_count - 1));
            self.restart = None;
        }
    }

    pub fn has_stalled(&self) -> bool {
        self.levels.iter().all(Level::has_stalled)
    }

    /// Returns the index of the level with the lowest weighted work, among the levels that are not
    /// much larger than the best controller. Once the optimality gap is closed, stalled levels have
    /// the lowest priority.
    fn select_level(&self) -> usize {
        let best_size =
            self.search_state.incumbent.get_best(u32::MAX).map_or(1, |entry| entry.state_count);
        let is_single_agent = self.search_state.single_agent_model().is_some();
        let max_eligible_size = if is_single_agent { best_size + 1 } else { 2 * best_size + 4 };
        let get_weight = |max_states: u32| match is_single_agent {
            true if max_states == self.requested_states => f64::from(2 * REQUESTED_LEVEL_WEIGHT),
            true => f64::from(max_states.min(2)),
            false => f64::from(max_states.min(3)),
        };
        let restart_work_per_state = SWEEPS_PER_RESTART * self.search_state.model.size() as f64;
        let compute_weighted_work = |level: &Level| {
            (level.work + restart_work_per_state * f64::from(level.max_states))
                / get_weight(level.max_states)
        };
        let is_deferred = |level: &Level| self.search_state.is_gap_closed() && level.has_stalled();
        let compare_levels = |a: &Level, b: &Level| {
            is_deferred(a)
                .cmp(&is_deferred(b))
                .then(compute_weighted_work(a).total_cmp(&compute_weighted_work(b)))
        };
        let eligible_levels = self
            .levels
            .iter()
            .enumerate()
            .filter(|(_, level)| level.max_states <= max_eligible_size);
        eligible_levels.min_by(|(_, a), (_, b)| compare_levels(a, b)).map_or(0, |(index, _)| index)
    }

    /// Returns the index of the level on which the next step works.
    fn next_level_index(&self) -> usize {
        self.restart.as_ref().map_or_else(|| self.select_level(), |restart| restart.level_index)
    }

    /// Samples periodic extensions of `controller`, and returns the best one whose value differs
    /// from that of `controller`. Returns a copy of `controller` if there is no such extension.
    fn find_best_periodic_extension(
        &mut self,
        controller: &Controller,
        context: &SolveContext,
    ) -> Result<Controller> {
        let (mut best_value, mut best_extension) = (f64::NEG_INFINITY, controller.clone());
        let base_value = self.search_state.evaluate_controller(controller, context)?.value;
        for _ in 0..PERIODIC_EXTENSION_SAMPLES {
            let extension =
                controller.sample_periodic_extension(self.search_state.graph, &mut self.rng);
            let value = self.search_state.evaluate_controller(&extension, context)?.value;
            if value > best_value
                && (is_improvement(value, base_value) || is_improvement(base_value, value))
            {
                (best_value, best_extension) = (value, extension);
            }
        }
        Ok(best_extension)
    }

    /// Returns a complete controller from which to restart. The controller may exceed the level's
    /// size limit.
    fn sample_initial_controller(
        &mut self,
        level_index: usize,
        context: &SolveContext,
    ) -> Result<Controller> {
        let ControllerSearchState { graph, incumbent, .. } = self.search_state;
        let (level, rng) = (&mut self.levels[level_index], &mut self.rng);
        let find_larger_entry = |size_factor: u32| {
            let best_entry =
                incumbent.get_best(level.max_states.saturating_add(1).saturating_mul(size_factor));
            best_entry.filter(|entry| entry.state_count > level.max_states)
        };
        let larger_entry =
            find_larger_entry(2).or_else(|| find_larger_entry(4)).or_else(|| find_larger_entry(8));
        let sample = rng.sample_unit();
        if let Some(entry) =
            larger_entry.filter(|entry| entry.value > level.last_shrunk_value || sample < 0.1)
        {
            level.last_shrunk_value = entry.value;
            return Ok(entry.solution.complete(graph.labels()));
        }
        let has_horizon = graph.labels().controller_info.is_some_and(|info| info.horizon.is_some());
        let is_single_agent = self.search_state.single_agent_model().is_some();
        let best_controller = incumbent
            .get_best(level.max_states)
            .map(|entry| entry.solution.complete(graph.labels()));
        Ok(match best_controller {
            Some(controller) if sample < 0.2 || is_single_agent && sample < 0.7 => controller,
            Some(controller)
                if has_horizon && sample < 0.5 && Heuristic::PeriodicExtension.is_enabled() =>
            {
                self.find_best_periodic_extension(&controller, context)?
            }
            Some(controller)
                if sample < 0.6 || (is_single_agent || has_horizon) && sample < 0.9 =>
            {
                controller.resample_rules(graph, rng)
            }
            _ => {
                let state_count = 1 + rng.sample_index(level.max_states.min(4) as usize) as u32;
                Controller::new_random(graph.layout(), state_count, rng)
            }
        })
    }

    fn create_restart(
        &mut self,
        level_index: usize,
        context: &SolveContext,
    ) -> Result<Restart<'a>> {
        let controller = self.sample_initial_controller(level_index, context)?;
        let labels = self.search_state.graph.labels();
        let local_search = match self.search_state.single_agent_model() {
            Some(model) => {
                let state_count = controller.max_state_count(labels) as usize;
                let seed = self.rng.sample_seed();
                let mut solver =
                    PointBasedPolicyIteration::new(model, controller, state_count, seed, context)?;
                solver.shrink_controller(
                    self.levels[level_index].max_states as usize,
                    0.0,
                    context,
                )?;
                LocalSearch::PolicyIteration(solver.into())
            }
            None => LocalSearch::Jesp {
                controller,
                agent: self.rng.sample_index(labels.num_agents()) as u32,
            },
        };
        Ok(Restart {
            level_index,
            local_search,
            best_value: f64::NEG_INFINITY,
            round_count: 0,
            stalled_rounds: 0,
        })
    }

    /// Runs one round of the current restart, or of a new one at `level_index`. Returns the work.
    fn run_round(&mut self, level_index: usize, context: &SolveContext) -> Result<f64> {
        let mut restart = match self.restart.take() {
            Some(restart) => restart,
            None => self.create_restart(level_index, context)?,
        };
        let (search_state, max_states) = (self.search_state, self.levels[level_index].max_states);
        let labels = search_state.graph.labels();
        let agent_count = labels.num_agents() as u32;
        let (value, work) = match &mut restart.local_search {
            LocalSearch::PolicyIteration(solver) => {
                let use_rollouts = restart.round_count % 3 == 2;
                solver.run_round(SizeLimit::Fixed(max_states as usize), use_rollouts, context)?;
                search_state.offer_from_solver(solver, None, context)?;
                (solver.value(), solver.take_work())
            }
            LocalSearch::Jesp { controller, agent } => {
                *agent = (*agent + 1) % agent_count;
                let seed = self.rng.sample_seed();
                let result =
                    controller.improve_agent(search_state.graph, *agent, max_states, seed, context);
                let Some(JespStepResult { estimate, work }) =
                    search_state.record_unbounded(result)?
                else {
                    return Ok(0.0);
                };
                let state_count = controller.max_state_count(labels);
                let lower_estimate = estimate.value - estimate.error;
                if search_state
                    .incumbent
                    .would_improve(state_count - state_count / 4, lower_estimate)
                {
                    search_state.offer(controller, Some(lower_estimate), context)?;
                }
                (estimate.value, work)
            }
        };
        let has_improved = is_improvement(value - 1e-6 * value.abs(), restart.best_value);
        restart.stalled_rounds = if has_improved { 0 } else { restart.stalled_rounds + 1 };
        restart.best_value = restart.best_value.max(value);
        restart.round_count += 1;
        if restart.stalled_rounds < MAX_STALLED_ROUNDS.max(agent_count)
            && restart.round_count < MAX_ROUNDS_PER_AGENT * agent_count
        {
            self.restart = Some(restart);
        } else if let Some(best_entry) = search_state.incumbent.get_best(max_states) {
            self.levels[level_index].record_restart(best_entry.value);
        }
        Ok(work)
    }
}

impl SearchTask for FixedSizeSearch<'_> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        let (level_index, start_time) = (self.next_level_index(), Instant::now());
        let result = self.run_round(level_index, context);
        let level = &mut self.levels[level_index];
        level.elapsed_seconds += start_time.elapsed().as_secs_f64();
        let work = match result.ignore_errors(CONTROLLER_SIZE_ERRORS)? {
            Some(work) => work + ROUND_OVERHEAD_WORK,
            // The penalty more than doubles the level's work, so other levels are selected first.
            None => level.work + 1e3 * self.search_state.model.size() as f64,
        };
        level.work += work;
        Ok(work)
    }

    fn state_limit(&self) -> Option<u32> {
        Some(self.levels[self.next_level_index()].max_states)
    }

    fn priority_multiplier(&self, has_improved_recently: bool) -> f64 {
        if has_improved_recently || self.search_state.single_agent_model().is_some() {
            1.0
        } else {
            STALLED_TEAM_PRIORITY
        }
    }
}
