//! The state that all searches for a robust controller share.

use std::sync::Mutex;

use crate::model::controller::Controller;
use crate::search::incumbent::Incumbent;
use crate::search::status::is_optimal;
use crate::solvers::maxmin::game::{Game, ResponseMixture};
use crate::solvers::maxmin::worst_case_evaluator::WorstCaseValue;
use crate::{Result, SolveContext};

pub struct RobustSearchState<'a> {
    /// The game without memory.
    pub(super) game: Game<'a>,
    pub(super) tolerance: f64,
    /// The values are worst-case values.
    pub incumbent: Incumbent<Controller>,
    /// The soft responses at a level's best strategy, which may give a good upper bound.
    pub(super) level_responses: Mutex<Option<ResponseMixture>>,
}

impl<'a> RobustSearchState<'a> {
    pub fn new(game: Game<'a>, tolerance: f64) -> Self {
        Self { game, tolerance, incumbent: Incumbent::default(), level_responses: None.into() }
    }

    /// Returns the size of the best controller with at most `max_states`, if that controller attains the bound.
    pub fn find_optimal_state_count(&self, max_states: u32) -> Option<u32> {
        let entry = self.incumbent.get_best(max_states)?;
        is_optimal(entry.value, self.incumbent.bound_with_error(&entry), self.tolerance)
            .then_some(entry.state_count)
    }

    /// Offers the team's part of `controller`, whose worst-case value is `worst_case`.
    pub fn offer(&self, controller: Controller, worst_case: &WorstCaseValue) -> Result<()> {
        let graph = &*self.game.graph;
        let controller = controller
            .with_uniform_adversary(graph, self.game.adversary_spec())
            .minimize(graph, &SolveContext::default())?;
        let WorstCaseValue { value, lower_bound, is_exact, .. } = *worst_case;
        let error = if value > lower_bound { value - lower_bound } else { 0.0 };
        let state_count = controller.max_state_count(graph.labels());
        self.incumbent.offer(controller, state_count, value, is_exact.then_some(error));
        Ok(())
    }
}
