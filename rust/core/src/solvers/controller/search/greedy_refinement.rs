//! The scheduler task that runs point-based policy iteration (see `policy_iteration`) on each
//! greedy controller that [`super::UpperBoundSearch`] proposes.
//!
//! Each round's controller is offered to the incumbent. Refinement of a proposal continues while
//! linear extrapolation of its last gain exceeds the incumbent's value.

use super::incremental::clamp_state_limit;
use super::state::{CONTROLLER_SIZE_ERRORS, ControllerSearchState};
use crate::runtime::error::IgnoreErrors;
use crate::search::scheduler::SearchTask;
use crate::solvers::controller::policy_iteration::{PointBasedPolicyIteration, SizeLimit};
use crate::{Result, SolveContext};

/// The number of rounds over which the last round's gain is extrapolated.
const EXTRAPOLATION_ROUNDS: f64 = 8.0;
/// The estimated work of a round, in sweeps over the model per memory state.
const SWEEPS_PER_ROUND: f64 = 100.0;

pub struct GreedyRefinement<'a> {
    search_state: &'a ControllerSearchState<'a>,
    /// The solver for the current proposal, if one is being refined.
    solver: Option<PointBasedPolicyIteration<'a>>,
    max_states: usize,
    seed: u64,
}

impl<'a> GreedyRefinement<'a> {
    /// The problem must have a single agent. A proposal with more than `max_states` states is
    /// evaluated but not refined.
    pub fn new(search_state: &'a ControllerSearchState, max_states: u32, seed: u64) -> Self {
        Self {
            search_state,
            solver: None,
            max_states: clamp_state_limit(&search_state.model, max_states),
            seed,
        }
    }

    /// Takes the queued proposal, if there is one, and offers it to the incumbent. Returns the
    /// work.
    fn load_proposal(&mut self, context: &SolveContext) -> Result<f64> {
        let (search_state, labels) = (self.search_state, self.search_state.graph.labels());
        let (Some(proposal), Some(model)) =
            (search_state.take_proposal(), search_state.single_agent_model())
        else {
            return Ok(0.0);
        };
        let state_count = proposal.max_state_count(labels) as usize;
        let controller = proposal.fill_missing_rules(labels);
        if state_count > self.max_states {
            return search_state.offer(&controller, None, context).map(|()| 0.0);
        }
        let solver = self.solver.insert(PointBasedPolicyIteration::new(
            model,
            controller,
            state_count,
            self.seed,
            context,
        )?);
        search_state.offer_from_solver(solver, None, context).map(|()| solver.take_work())
    }

    /// Runs one round on the current proposal, or loads the next proposal. Returns the work.
    fn run_round(&mut self, context: &SolveContext) -> Result<f64> {
        let Some(mut solver) = self.solver.take() else { return self.load_proposal(context) };
        let previous_value = solver.value();
        solver.run_round(
            SizeLimit::Adaptive { max_states: self.max_states, beam_width: 1 },
            false,
            context,
        )?;
        self.search_state.offer_from_solver(&solver, None, context)?;
        let work = solver.take_work();
        let extrapolated_value =
            previous_value + EXTRAPOLATION_ROUNDS * (solver.value() - previous_value);
        let should_continue = solver.has_improved_on(previous_value)
            && extrapolated_value > self.search_state.incumbent.value();
        self.solver = should_continue.then_some(solver);
        Ok(work)
    }
}

impl SearchTask for GreedyRefinement<'_> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        Ok(self.run_round(context).ignore_errors(CONTROLLER_SIZE_ERRORS)?.unwrap_or(0.0))
    }

    fn state_limit(&self) -> Option<u32> {
        Some(u32::MAX)
    }

    fn estimate_next_work(&self) -> Option<f64> {
        let state_count = self
            .solver
            .as_ref()
            .map(PointBasedPolicyIteration::count_reachable_states)
            .or_else(|| self.search_state.proposal_state_count())?;
        Some(SWEEPS_PER_ROUND * (state_count * self.search_state.model.size()) as f64)
    }
}
