//! The scheduler task that runs point-based policy iteration (see `policy_iteration`) for a single
//! agent, and lets the controller grow while its value improves.
//!
//! The input is the shared POMDP model or its observation abstraction. The search starts at the
//! incumbent or at a blind controller, and offers each improved controller to the incumbent.

use super::state::{CONTROLLER_SIZE_ERRORS, ControllerSearchState};
use crate::evaluation::pomdp::sparse_pomdp::SparsePomdp;
use crate::model::controller::sparse::Controller;
use crate::numerics::rng::Rng;
use crate::runtime::error::IgnoreErrors;
use crate::runtime::heuristics::Heuristic;
use crate::search::incumbent::Entry;
use crate::search::scheduler::SearchTask;
use crate::solvers::controller::observation_abstraction::ObservationAbstraction;
use crate::solvers::controller::policy_iteration::{
    PointBasedPolicyIteration, SingleAgentModel, SizeLimit,
};
use crate::{Result, SolveContext};

/// The memory per node and reachable memory state, including the pool's spare states and the
/// occupancy measures.
const BYTES_PER_NODE_AND_STATE: f64 = 100.0;
const MAX_BYTES: f64 = 1.0e9;
/// The maximum size of the initial blind controller, which has one memory state per action.
const MAX_BLIND_STATES: usize = 16;
/// The search switches to another task's controller only if its value is higher by this relative
/// margin.
const MIN_SWITCH_MARGIN: f64 = 1e-4;
/// While the search is improving, that margin must also exceed the gain of this many rounds.
const MIN_SWITCH_MARGIN_ROUNDS: f64 = 10.0;
/// A relative gain per round above this rate raises the task's priority.
const HIGH_PRIORITY_GAIN_RATE: f64 = 0.002;
const MAX_BEAM_WIDTH: u32 = 12;

/// Returns `max_states`, reduced to the number of memory states for which policy iteration fits
/// into memory.
pub fn clamp_state_limit(model: &SparsePomdp, max_states: u32) -> usize {
    let bytes = MAX_BYTES.min(crate::runtime::memory_limit::read_free_bytes() / 4.0);
    (bytes / (BYTES_PER_NODE_AND_STATE * model.nodes.len() as f64)).clamp(1.0, max_states.into())
        as usize
}

pub struct IncrementalControllerSearch<'a> {
    search_state: &'a ControllerSearchState<'a>,
    /// The model of `abstraction` if there is one, and otherwise the base model.
    model: SingleAgentModel<'a>,
    abstraction: Option<&'a ObservationAbstraction>,
    /// The incumbent at the time of construction, until the first round consumes it.
    warm_start: Option<Entry<Controller>>,
    solver: Option<PointBasedPolicyIteration<'a>>,
    max_states: usize,
    /// The value of the last controller that was imported from the incumbent.
    last_imported_value: f64,
    /// The number of consecutive rounds without improvement.
    stalled_rounds: u32,
    /// An exponentially decaying maximum of the relative gain per round.
    gain_rate: f64,
    round_count: u32,
    rng: Rng,
}

impl<'a> IncrementalControllerSearch<'a> {
    /// Returns a search for controllers with at most `max_states` states, or `None` for a team.
    pub fn new(
        search_state: &'a ControllerSearchState,
        max_states: u32,
        seed: u64,
    ) -> Option<Self> {
        let model = search_state.single_agent_model()?;
        let max_states = clamp_state_limit(model.pomdp, max_states);
        Some(Self {
            search_state,
            model,
            abstraction: None,
            warm_start: search_state.incumbent.get_best(max_states as u32),
            solver: None,
            max_states,
            last_imported_value: f64::NEG_INFINITY,
            stalled_rounds: 0,
            gain_rate: 0.0,
            round_count: 0,
            rng: Rng::new(seed),
        })
    }

    /// Like [`Self::new`], but on the observation abstraction. Also returns `None` if there is no
    /// abstraction, or if its controllers would need more than `max_states` states in the base
    /// model.
    pub fn with_observation_abstraction(
        search_state: &'a ControllerSearchState,
        max_states: u32,
        seed: u64,
        context: &SolveContext,
    ) -> Result<Option<Self>> {
        let Some(base_search) = Self::new(search_state, max_states, seed) else { return Ok(None) };
        let is_within_limit = |abstraction: &&ObservationAbstraction| {
            abstraction.model.stage_count
                <= search_state.model.stage_count.saturating_mul(max_states as usize)
        };
        Ok(search_state.get_or_build_abstraction(context)?.filter(is_within_limit).map(
            |abstraction| Self {
                model: abstraction.single_agent_model(),
                abstraction: Some(abstraction),
                warm_start: None,
                max_states: clamp_state_limit(&abstraction.model, max_states),
                ..base_search
            },
        ))
    }

    /// Returns a solver that starts at `controller`, which is a controller for the base model.
    fn create_solver(
        &mut self,
        controller: &Controller,
        context: &SolveContext,
    ) -> Result<PointBasedPolicyIteration<'a>> {
        let labels = self.search_state.graph.labels();
        let state_count = controller.max_state_count(labels) as usize;
        let mut controller = controller.complete(labels);
        if let Some(abstraction) = self.abstraction {
            controller = abstraction.project_controller(&controller);
        }
        PointBasedPolicyIteration::new(
            self.model,
            controller,
            state_count,
            self.rng.sample_seed(),
            context,
        )
    }

    /// Returns the solver for the next round: the current one, unless the incumbent is
    /// significantly better.
    fn select_solver(&mut self, context: &SolveContext) -> Result<PointBasedPolicyIteration<'a>> {
        let Some(solver) = self.solver.take() else {
            let make_blind_controller = || {
                Controller::new_blind(
                    self.search_state.graph.layout(),
                    MAX_BLIND_STATES.min(self.max_states),
                )
            };
            let controller = self
                .warm_start
                .take()
                .map_or_else(|| make_blind_controller().into(), |entry| entry.solution);
            return self.create_solver(&controller, context);
        };
        let value = (solver.value() + solver.error()).max(self.last_imported_value);
        let margin = match self.stalled_rounds {
            0 => MIN_SWITCH_MARGIN.max(MIN_SWITCH_MARGIN_ROUNDS * self.gain_rate),
            _ => MIN_SWITCH_MARGIN,
        };
        let best_entry = self.search_state.incumbent.get_best(self.max_states as u32);
        let Some(best_entry) =
            best_entry.filter(|entry| entry.value > value + margin * value.abs())
        else {
            return Ok(solver);
        };
        self.last_imported_value = best_entry.value;
        let imported_solver = self.create_solver(&best_entry.solution, context)?;
        Ok(if imported_solver.value() > solver.value() { imported_solver } else { solver })
    }

    /// Runs one round of policy iteration, and returns the work.
    fn run_round(&mut self, context: &SolveContext) -> Result<f64> {
        let mut solver = self.select_solver(context)?;
        let previous_value = solver.value();
        self.round_count += 1;
        // An improvement may need many new states at once, none of which increases the value by
        // itself.
        let beam_width = match Heuristic::BeamWidening.is_enabled() {
            true => 1 + (self.stalled_rounds / 2 % MAX_BEAM_WIDTH) as usize,
            false => 1,
        };
        let use_rollouts = self.round_count % 2 == 1;
        solver.run_round(
            SizeLimit::Adaptive { max_states: self.max_states, beam_width },
            use_rollouts,
            context,
        )?;
        self.stalled_rounds =
            if solver.has_improved_on(previous_value) { 0 } else { self.stalled_rounds + 1 };
        let relative_gain =
            (solver.value() - previous_value) / solver.value().abs().max(previous_value.abs());
        self.gain_rate = relative_gain.max(self.gain_rate / 2.0).min(1.0);
        self.search_state.offer_from_solver(&solver, self.abstraction, context)?;
        Ok(self.solver.insert(solver).take_work() + 2e4)
    }
}

impl SearchTask for IncrementalControllerSearch<'_> {
    fn state_limit(&self) -> Option<u32> {
        Some(u32::MAX)
    }

    fn priority_multiplier(&self, _: bool) -> f64 {
        if self.gain_rate > HIGH_PRIORITY_GAIN_RATE {
            3.0
        } else {
            4.0 / f64::from(self.stalled_rounds.clamp(4, 20))
        }
    }

    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        if let Some(work) = self.run_round(context).ignore_errors(CONTROLLER_SIZE_ERRORS)? {
            return Ok(work);
        }
        // The failed round has dropped the solver, so the next round restarts with half the size
        // limit.
        self.max_states = self.max_states.div_ceil(2);
        self.stalled_rounds += 1;
        Ok(1e3 * self.model.pomdp.size() as f64)
    }
}
