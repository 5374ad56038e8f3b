//! The state that all controller searches share: the problem and its POMDP, the best controller of
//! each size, and the upper bound. This module also decides when the search is complete.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};

use rayon::prelude::*;

use crate::evaluation::pomdp::occupancy::ValueEstimate;
use crate::evaluation::pomdp::sparse_pomdp::SparsePomdp;
use crate::model::controller::Controller;
use crate::model::graph::Graph;
use crate::runtime::context::lock;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::search::incumbent::{Entry, Incumbent, MIN_RELATIVE_GAIN};
use crate::search::status::is_optimal;
use crate::solvers::controller::observation_abstraction::ObservationAbstraction;
use crate::solvers::controller::policy_iteration::{
    MdpPolicy, PointBasedPolicyIteration, RuleSelection, SingleAgentModel,
};
use crate::{Error, Result, SolveContext};

/// The errors that mean that a controller has too many memory states for the memory limit or for
/// floating-point evaluation. A search can continue with smaller controllers.
pub(super) const CONTROLLER_SIZE_ERRORS: &[ErrorKind] =
    &[ErrorKind::TooLarge, ErrorKind::Inaccurate];
/// The result table lists every incumbent with at most this many memory states.
const MAX_ALWAYS_LISTED_STATES: u32 = 16;
/// A larger incumbent is listed if it has at least this many times the states of the previous
/// listed one.
const MIN_LISTED_SIZE_RATIO: f64 = 1.2;
/// The minimum time in seconds since the last improvement before the search counts as stalled.
const MIN_STALL_SECONDS: f64 = 0.2;

/// A greedy controller that is queued for refinement. The controller may be incomplete.
struct Proposal {
    controller: Controller,
    state_count: usize,
}

pub struct ControllerSearchState<'a> {
    /// The base problem, without memory states.
    pub graph: &'a Graph,
    pub model: SparsePomdp,
    /// `None` for a team, where each agent's best response has a separate model.
    mdp_policy: Option<MdpPolicy>,
    /// Built on first use.
    abstraction: OnceLock<Option<ObservationAbstraction>>,
    proposal: Mutex<Option<Proposal>>,
    /// The best minimised controller of each size, and the upper bound.
    pub incumbent: Incumbent<Controller>,
    /// The estimated part of the upper bound that is due to rounding, or 0 until the bound has
    /// converged.
    bound_rounding_error: Mutex<f64>,
    is_gap_closed: AtomicBool,
    /// The message of the first [`Error::Unbounded`] that any search has encountered.
    unbounded_message: OnceLock<String>,
}

impl<'a> ControllerSearchState<'a> {
    pub fn new(graph: &'a Graph, context: &SolveContext) -> Result<Self> {
        let incumbent = Incumbent::default();
        let model = SparsePomdp::new(graph, context)?;
        let is_single_agent = graph.labels().num_agents() == 1;
        let mdp_policy = is_single_agent.then(|| MdpPolicy::new(&model, context)).transpose()?;
        Ok(Self {
            graph,
            model,
            mdp_policy,
            abstraction: OnceLock::new(),
            proposal: Mutex::default(),
            incumbent,
            bound_rounding_error: Mutex::default(),
            is_gap_closed: AtomicBool::default(),
            unbounded_message: OnceLock::new(),
        })
    }

    /// Returns the inputs of policy iteration, or `None` for a team.
    pub fn single_agent_model(&self) -> Option<SingleAgentModel<'_>> {
        Some(SingleAgentModel { pomdp: &self.model, mdp_policy: self.mdp_policy.as_ref()? })
    }

    /// Returns the observation abstraction, or `None` if there is no useful one. The problem must
    /// have a single agent.
    pub(super) fn get_or_build_abstraction(
        &self,
        context: &SolveContext,
    ) -> Result<Option<&ObservationAbstraction>> {
        if self.abstraction.get().is_none() {
            _ = self.abstraction.set(ObservationAbstraction::build(&self.model, context)?);
        }
        Ok(self.abstraction.get().and_then(Option::as_ref))
    }

    pub(super) fn set_proposal(&self, controller: Controller) {
        let state_count = controller.max_state_count(self.graph.labels()) as usize;
        *lock(&self.proposal) = Some(Proposal { controller, state_count });
    }

    /// Returns the number of memory states of the queued proposal, or `None` if there is no
    /// proposal.
    pub(super) fn proposal_state_count(&self) -> Option<usize> {
        lock(&self.proposal).as_ref().map(|proposal| proposal.state_count)
    }

    pub(super) fn take_proposal(&self) -> Option<Controller> {
        lock(&self.proposal).take().map(|proposal| proposal.controller)
    }

    /// Returns [`Error::Unbounded`] if any search has found a controller whose value is infinite.
    pub fn check_bounded(&self) -> Result<()> {
        self.unbounded_message
            .get()
            .map_or(Ok(()), |message| Err(Error::Unbounded(message.clone())))
    }

    /// Records an [`Error::Unbounded`] in `result` for [`Self::check_bounded`], and maps it to
    /// `Ok(None)`.
    pub(super) fn record_unbounded<T>(&self, result: Result<T>) -> Result<Option<T>> {
        if let Err(Error::Unbounded(message)) = &result {
            self.unbounded_message.get_or_init(|| message.clone());
        }
        result.ignore_errors(&[ErrorKind::Unbounded])
    }

    /// Returns the value of `controller` with an error bound. An unbounded value is recorded and
    /// returned as infinity.
    pub(super) fn evaluate_controller(
        &self,
        controller: &Controller,
        context: &SolveContext,
    ) -> Result<ValueEstimate> {
        let result = controller.compute_value_with_error(self.graph, Some(&self.model), context);
        Ok(self
            .record_unbounded(result)?
            .unwrap_or(ValueEstimate { value: f64::INFINITY, error: 0.0 }))
    }

    /// Minimises `controller` and offers it to the incumbent. The controller must define every
    /// reachable rule. `lower_estimate` is a conservative estimate of its value, which can replace
    /// an exact evaluation.
    pub fn offer(
        &self,
        controller: &Controller,
        lower_estimate: Option<f64>,
        context: &SolveContext,
    ) -> Result<()> {
        self.offer_minimized(controller.minimize(self.graph, context)?, lower_estimate, context)
    }

    fn offer_minimized(
        &self,
        controller: Controller,
        lower_estimate: Option<f64>,
        context: &SolveContext,
    ) -> Result<()> {
        // An estimate is invalid if policy iteration applied the artificial discount. An estimate
        // also must not replace a controller that has closed the optimality gap.
        let lower_estimate =
            lower_estimate.filter(|_| self.model.search_discount() == 1.0 && !self.is_gap_closed());
        let (value, error) = match lower_estimate {
            Some(value) => (value, None),
            None => {
                let ValueEstimate { value, error } =
                    self.evaluate_controller(&controller, context)?;
                (value, Some(error))
            }
        };
        let state_count = controller.max_state_count(self.graph.labels());
        self.incumbent.offer(controller, state_count, value, error);
        Ok(())
    }

    /// Offers the controller of `solver` if its estimated value improves on the incumbent.
    /// `abstraction` is the one on whose model `solver` runs, if any. The problem must have a
    /// single agent.
    pub(super) fn offer_from_solver(
        &self,
        solver: &PointBasedPolicyIteration,
        abstraction: Option<&ObservationAbstraction>,
        context: &SolveContext,
    ) -> Result<()> {
        let state_count = solver.count_reachable_states() as u32;
        let lower_estimate = solver.value() - solver.error();
        // Minimisation may remove states, so the comparison assumes a slightly smaller size.
        if self.incumbent.would_improve(state_count - state_count / 8, lower_estimate) {
            let mut controller = solver.extract_controller(RuleSelection::Reachable);
            if let Some(abstraction) = abstraction {
                controller = abstraction.lift_controller(&controller, &self.model);
            }
            let minimized = controller.merge_equivalent_states(self.graph.labels(), context)?;
            self.offer_minimized(minimized, Some(lower_estimate), context)?;
        }
        Ok(())
    }

    pub(super) fn update_upper_bound(&self, upper_bound: f64, rounding_error: f64) {
        self.incumbent.tighten_upper_bound(upper_bound);
        *lock(&self.bound_rounding_error) = rounding_error;
    }

    /// Returns whether [`Self::is_done`] has found the optimality gap to be within its tolerance.
    pub fn is_gap_closed(&self) -> bool {
        self.is_gap_closed.load(Ordering::Relaxed)
    }

    /// Returns whether the search can stop. That holds if the optimality gap of the best controller
    /// with at most `max_states` states is within `tolerance`, if the gap is only rounding error
    /// and the search has stalled, or if the value is unbounded.
    pub fn is_done(&self, max_states: u32, tolerance: f64, context: &SolveContext) -> Result<bool> {
        while let Some(best_entry) =
            self.incumbent.get_best(max_states).filter(|_| self.check_bounded().is_ok())
        {
            // A smaller controller with a marginally lower value may still replace this entry.
            let min_value = best_entry.value - 2.0 * MIN_RELATIVE_GAIN * best_entry.value.abs();
            if !is_optimal(min_value, self.incumbent.bound_with_error(&best_entry), tolerance) {
                let rounding_error = *lock(&self.bound_rounding_error);
                let gap = self.incumbent.bound() - best_entry.value;
                let has_stalled = self.incumbent.elapsed()
                    > 2.0 * best_entry.discovery_seconds + MIN_STALL_SECONDS;
                return Ok(has_stalled
                    && rounding_error > 0.0
                    && gap <= rounding_error + best_entry.error.unwrap_or(0.0));
            }
            if best_entry.error.is_some() {
                self.is_gap_closed.store(true, Ordering::Relaxed);
                return Ok(true);
            }
            self.incumbent.insert(self.evaluate_entry(best_entry, context)?);
        }
        Ok(self.check_bounded().is_err())
    }

    /// Returns `entry` with its exact value and error bound in place of an estimate.
    fn evaluate_entry(
        &self,
        entry: Entry<Controller>,
        context: &SolveContext,
    ) -> Result<Entry<Controller>> {
        if entry.error.is_some() {
            return Ok(entry);
        }
        let ValueEstimate { value, error } = self.evaluate_controller(&entry.solution, context)?;
        Ok(Entry { value, error: Some(error), ..entry })
    }

    /// Returns the result table: a subset of the incumbents with at most `max_states` states, with
    /// exact values. The table has at least one entry, because this function ignores the deadline.
    pub fn build_table(&self, max_states: u32) -> Result<Vec<Entry<Controller>>> {
        let context = &SolveContext::default();
        if self.incumbent.get_best(max_states).is_none() {
            let uniform_strategy = self.graph.layout().uniform_strategy();
            self.offer(&Controller::from_strategy(self.graph, &uniform_strategy), None, context)?;
        }
        let mut entries = self.incumbent.entries();
        entries.retain(|entry| entry.state_count <= max_states);
        let best_entry = entries.pop();
        let mut last_listed_size = 0;
        entries.retain(|entry| {
            let is_listed = entry.state_count <= MAX_ALWAYS_LISTED_STATES
                || f64::from(entry.state_count)
                    >= MIN_LISTED_SIZE_RATIO * f64::from(last_listed_size);
            if is_listed {
                last_listed_size = entry.state_count;
            }
            is_listed
        });
        let evaluated_entries = entries
            .into_par_iter()
            .chain(best_entry)
            .map(|entry| self.evaluate_entry(entry, context));
        let table = Incumbent::default();
        evaluated_entries
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .for_each(|entry| _ = table.insert(entry));
        Ok(table.entries())
    }
}
