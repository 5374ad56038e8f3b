//! The scheduler task for heuristic search value iteration (see `hsvi`).
//!
//! The input is the shared POMDP model. The outputs are the incumbent's upper bound and,
//! periodically, a greedy controller for [`super::GreedyRefinement`]. Successive controllers have a
//! smaller merge radius and more memory states.

use super::state::ControllerSearchState;
use crate::search::scheduler::SearchTask;
use crate::solvers::controller::hsvi::{ExtractionOptions, HsviUpperBound};
use crate::{Result, SolveContext};

/// The range in seconds for the timeout of each MDP solve that initialises the bound.
const MIN_MDP_TIMEOUT: f64 = 1.0;
const MAX_MDP_TIMEOUT: f64 = 30.0;
const INITIAL_EXTRACTION_OPTIONS: ExtractionOptions =
    ExtractionOptions { merge_radius: 0.3, max_states: 32 };
/// The factor on the merge radius after each proposed controller.
const MERGE_RADIUS_DECAY: f64 = 0.8;
/// The factor on the size limit after each extraction.
const STATE_LIMIT_GROWTH: u32 = 2;
/// The maximum product of the numbers of infosets and memory states in one stage of an extracted
/// controller.
const MAX_RULES_PER_STAGE: usize = 1 << 22;
/// An extraction that reaches its size limit with fewer multiplications is repeated with a larger
/// limit.
const MIN_EXTRACTION_WORK: f64 = 3e6;
/// The ratio of the work on the bound between two extractions to the work of the earlier
/// extraction.
const BOUND_TO_EXTRACTION_WORK_RATIO: f64 = 10.0;

pub struct UpperBoundSearch<'a> {
    search_state: &'a ControllerSearchState<'a>,
    /// Created by the first step.
    bound: Option<Box<HsviUpperBound<'a>>>,
    mdp_timeout: f64,
    /// The options for the next extraction, or `None` if extraction is disabled.
    extraction_options: Option<ExtractionOptions>,
    /// The multiplications to spend on the bound before the next extraction.
    work_until_extraction: f64,
}

impl<'a> UpperBoundSearch<'a> {
    /// `mdp_timeout` is the time limit in seconds for each initial MDP solve. With
    /// `propose_controllers`, a [`super::GreedyRefinement`] task must consume the proposals.
    pub fn new(
        search_state: &'a ControllerSearchState<'a>,
        mdp_timeout: f64,
        propose_controllers: bool,
    ) -> Self {
        Self {
            search_state,
            bound: None,
            mdp_timeout: mdp_timeout.clamp(MIN_MDP_TIMEOUT, MAX_MDP_TIMEOUT),
            extraction_options: propose_controllers.then_some(INITIAL_EXTRACTION_OPTIONS),
            work_until_extraction: MIN_EXTRACTION_WORK,
        }
    }

    /// Extracts a controller and proposes it, unless a larger one should be extracted first.
    /// Returns the work.
    fn extract_and_propose(
        &mut self,
        bound: &mut HsviUpperBound,
        options: ExtractionOptions,
        context: &SolveContext,
    ) -> Result<f64> {
        let (model, labels) = (&self.search_state.model, self.search_state.graph.labels());
        let extraction = bound.extract_controller(options, context)?;
        let (controller, work) = (extraction.controller, extraction.work as f64);
        let state_limit = (MAX_RULES_PER_STAGE * model.stage_count / model.layout.num_infosets())
            .clamp(1, MAX_RULES_PER_STAGE);
        let next_max_states = (STATE_LIMIT_GROWTH * options.max_states).min(state_limit as u32);
        let is_full = controller.max_state_count(labels) >= options.max_states;
        if is_full && next_max_states > options.max_states && work < MIN_EXTRACTION_WORK {
            self.extraction_options =
                Some(ExtractionOptions { max_states: next_max_states, ..options });
        } else {
            self.search_state.set_proposal(controller.merge_equivalent_states(labels, context)?);
            self.extraction_options = Some(ExtractionOptions {
                merge_radius: MERGE_RADIUS_DECAY * options.merge_radius,
                max_states: next_max_states,
            });
            self.work_until_extraction =
                BOUND_TO_EXTRACTION_WORK_RATIO * work.max(MIN_EXTRACTION_WORK);
        }
        Ok(work)
    }

    /// Extracts a controller if one is due, and otherwise tightens `bound`. Returns the work.
    fn run_step(&mut self, bound: &mut HsviUpperBound, context: &SolveContext) -> Result<f64> {
        let is_extraction_due = self.work_until_extraction < 0.0
            && bound.has_converged_q_values()
            && self.search_state.proposal_state_count().is_none();
        if let Some(options) = self.extraction_options.filter(|_| is_extraction_due) {
            return self.extract_and_propose(bound, options, context);
        }
        let work = bound.tighten(context);
        self.search_state.update_upper_bound(bound.value, bound.converged_rounding_error());
        work.inspect(|work| self.work_until_extraction -= work)
    }
}

impl SearchTask for UpperBoundSearch<'_> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        let mut bound = match self.bound.take() {
            Some(bound) => bound,
            None => {
                HsviUpperBound::new(&self.search_state.model, self.mdp_timeout, context)?.into()
            }
        };
        let work = self.run_step(&mut bound, context);
        self.bound = Some(bound);
        work
    }
}
