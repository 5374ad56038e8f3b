//! An upper bound for any memory against an adversary, by column generation over controllers. Solving a game
//! through best-response oracles follows McMahan, Gordon and Blum (2003).
//!
//! No controller's worst-case value exceeds the best value against a fixed mixture of responses. That value is
//! the optimum of a problem without an adversary, for which the oracle returns a bound and a good controller,
//! the next column. The master problem mixes the columns, and its dual solution is the next mixture of responses.
//!
//! The oracle treats the team as one agent. If the team is one agent, a mixture of columns is also a controller,
//! because the agent can draw a column with its first action and remember it. The outputs are upper bounds and
//! such controllers, for the incumbent of a [`RobustSearchState`].

use std::borrow::Cow;
use std::ops::ControlFlow;
use std::sync::Arc;

use super::induced_problem::InducedAdversaryProblem;
use super::state::RobustSearchState;
use crate::model::controller::Controller;
use crate::model::graph::Graph;
use crate::model::infosets::Vertices;
use crate::numerics::weighted::Weighted;
use crate::runtime::context::lock;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::search::column_generation::{
    Decomposition, PricingOracle, PricingRequest, PricingResult, Termination, generate_columns,
};
use crate::search::scheduler::SearchTask;
use crate::solvers::maxmin::bound::round_mixture_to_grid;
use crate::solvers::maxmin::double_oracle::AdversaryModel;
use crate::solvers::maxmin::game::{Game, ResponseMixture};
use crate::solvers::maxmin::master::{MasterSolution, MaxminMaster};
use crate::solvers::maxmin::restricted_game::{RestrictedGame, RestrictedProblem};
use crate::{Error, Result, SolveContext};

/// With more actions of the adversary, the master problem is too slow, and only the levels supply responses.
const MAX_ACTION_COUNT: usize = 1_000;
/// Dual smoothing: the weight of the previous realisation plan in the next, which also keeps every entry positive.
const DUAL_SMOOTHING_WEIGHT: f64 = 0.5;
/// The oracle's timeout as a fraction of the elapsed time. The long one applies whenever that time has doubled.
const SHORT_TIMEOUT_FRACTION: f64 = 0.01;
const LONG_TIMEOUT_FRACTION: f64 = 0.2;
/// A mixture is offered to the incumbent once it would close this fraction of the optimality gap.
const MIN_GAP_FRACTION: f64 = 0.05;
/// The number of newest columns that are kept even if the mixture does not use them.
const RECENT_COLUMN_COUNT: usize = 30;

pub struct ControllerGeneration<'a> {
    state: &'a RobustSearchState<'a>,
    oracle: PricingOracle<Controller>,
    /// The game's graph with the team merged into one agent. Borrowed if the team already is one agent.
    centralized_graph: Cow<'a, Graph>,
    max_states: u32,
    master: MaxminMaster<Controller>,
    /// The smoothed dual solution.
    realization_plan: Vec<f64>,
    iteration_count: u64,
    /// The elapsed seconds at the end of the last call to the oracle with the long timeout.
    last_long_call_seconds: f64,
    is_finished: bool,
}

fn centralize_team<'a>(game: &'a Game, context: &SolveContext) -> Result<Cow<'a, Graph>> {
    let agents = game.graph.labels().infosets.iter().map(|infoset| infoset.agent);
    let mut members = agents.filter(|&agent| agent != game.adversary_index);
    let Some(first_member) =
        members.next().filter(|&first_member| members.any(|agent| agent != first_member))
    else {
        return Ok(Cow::Borrowed(&game.graph));
    };
    let mut builder = game.graph.arrays().clone();
    for infoset in &mut builder.labels.infosets {
        if infoset.agent != game.adversary_index {
            infoset.agent = first_member;
        }
    }
    builder.finish(context).map(Cow::Owned)
}

impl<'a> ControllerGeneration<'a> {
    pub fn new(
        state: &'a RobustSearchState<'a>,
        oracle: PricingOracle<Controller>,
        max_states: u32,
        context: &SolveContext,
    ) -> Result<Self> {
        let adversary = AdversaryModel::new(&state.game);
        Ok(Self {
            state,
            oracle,
            centralized_graph: centralize_team(&state.game, context)?,
            max_states,
            realization_plan: adversary.make_uniform_plan(),
            master: MaxminMaster::new(adversary.into()),
            iteration_count: 0,
            last_long_call_seconds: 0.0,
            is_finished: false,
        })
    }

    fn can_solve_master(&self) -> bool {
        self.master.adversary().action_count() <= MAX_ACTION_COUNT
    }

    fn compute_timeout(&self, fraction: f64, context: &SolveContext) -> f64 {
        (fraction * context.elapsed_seconds()).max(self.state.game.estimate_oracle_seconds())
    }

    /// Adds the column of `controller`, which must have a rule for every infoset.
    fn add_controller(
        &mut self,
        controller: Arc<Controller>,
        context: &SolveContext,
    ) -> Result<()> {
        let game = &self.state.game;
        let induced = InducedAdversaryProblem::new(
            &self.centralized_graph,
            game.adversary_index,
            &controller,
            context,
        )?;
        let payoffs =
            self.master.adversary().compute_payoffs_with(game, |y| induced.evaluate(y, context))?;
        self.master.add_column(controller, payoffs);
        Ok(())
    }

    /// Solves the master problem, moves the realisation plan towards its dual solution, and evaluates its mixture.
    fn update_duals(&mut self, context: &SolveContext) -> Result<()> {
        let Some(solution) = self.master.solve(context) else { return Ok(()) };
        for (weight, dual) in self.realization_plan.iter_mut().zip(&solution.realization_plan) {
            *weight = dual + DUAL_SMOOTHING_WEIGHT * (*weight - dual);
        }
        self.master.remove_inactive_columns(&solution, RECENT_COLUMN_COUNT);
        self.evaluate_mixture(&solution, context)
    }

    /// Evaluates the mixture of `solution` as one controller. Offers the controller if it is admissible, and adds
    /// the best response to a restricted adversary model.
    fn evaluate_mixture(
        &mut self,
        solution: &MasterSolution<Controller>,
        context: &SolveContext,
    ) -> Result<()> {
        let RobustSearchState { game, incumbent, tolerance, .. } = self.state;
        let (graph, is_restricted) =
            (&self.centralized_graph, self.master.adversary().is_restricted());
        let components: Vec<_> = solution.mixture.iter_solutions().collect();
        let controller = match components[..] {
            [Weighted { item, .. }] => item.clone(),
            _ => Controller::mix(&components, graph.labels()),
        };
        let (value, bound) = (incumbent.value(), incumbent.bound());
        let should_offer = solution.value > value
            && (solution.value - value >= MIN_GAP_FRACTION * (bound - value) || !bound.is_finite())
            && matches!(graph, Cow::Borrowed(_))
            && controller.max_state_count(graph.labels()) <= self.max_states;
        if !should_offer && !is_restricted {
            return Ok(());
        }
        let induced =
            InducedAdversaryProblem::new(graph, game.adversary_index, &controller, context)?;
        let response_context =
            &context.subcontext(self.compute_timeout(LONG_TIMEOUT_FRACTION, context));
        let worst_case = induced.compute_worst_case_value(
            game.layout().uniform_strategy(),
            game.oracle,
            *tolerance,
            response_context,
        )?;
        if should_offer {
            self.state.offer(controller, &worst_case)?;
        }
        if is_restricted
            && induced.evaluate(&worst_case.x, context)?.value < solution.value - tolerance / 8.0
        {
            let adversary = self.master.adversary().with_response(game, &worst_case.x, context)?;
            self.realization_plan = adversary.make_uniform_plan();
            let old_master =
                std::mem::replace(&mut self.master, MaxminMaster::new(adversary.into()));
            for column in old_master.pool().columns() {
                self.add_controller(column.solution.clone(), context)?;
            }
        }
        Ok(())
    }
}

struct ResponseQuery {
    responses: ResponseMixture,
    has_long_timeout: bool,
}

/// One step of the task: prices the stored duals, and then solves the master problem with the new column.
struct ControllerDecomposition<'s, 'a> {
    task: &'s mut ControllerGeneration<'a>,
    context: &'s SolveContext,
    has_called_oracle: bool,
}

impl Decomposition for ControllerDecomposition<'_, '_> {
    type Solution = Controller;
    type Duals = ResponseQuery;

    /// Every other iteration with the short timeout prices a level's responses in place of the dual solution.
    fn solve_master(&mut self) -> Result<ControlFlow<Termination, ResponseQuery>> {
        let (task, context) = (&mut *self.task, self.context);
        if self.has_called_oracle {
            if !task.is_finished {
                task.update_duals(context)?;
            }
            return Ok(ControlFlow::Break(Termination::Paused));
        }
        task.iteration_count += 1;
        let has_long_timeout = context.elapsed_seconds() >= 2.0 * task.last_long_call_seconds;
        let uses_duals = task.can_solve_master()
            && (has_long_timeout || !task.iteration_count.is_multiple_of(2));
        let level_responses = lock(&task.state.level_responses).take_if(|_| !uses_duals);
        let adversary = task.master.adversary();
        let responses = level_responses.unwrap_or_else(|| {
            adversary.to_response_mixture(adversary.to_strategy(&task.realization_plan))
        });
        Ok(ControlFlow::Continue(ResponseQuery { responses, has_long_timeout }))
    }

    fn solve_pricing(
        &mut self,
        query: &ResponseQuery,
    ) -> Result<Option<PricingResult<Controller>>> {
        let (task, context) = (&mut *self.task, self.context);
        let RobustSearchState { game, tolerance, .. } = task.state;
        self.has_called_oracle = true;
        let fraction =
            if query.has_long_timeout { LONG_TIMEOUT_FRACTION } else { SHORT_TIMEOUT_FRACTION };
        let timeout = task.compute_timeout(fraction, context);
        let (mixture, vertices) =
            (&round_mixture_to_grid(game, query.responses.clone()), &Vertices::new());
        let RestrictedProblem { problem, original_actions } =
            RestrictedGame { game, responder: &game.team, mixture, vertices, discount: 1.0 }
                .build_problem(context)?;
        let original_infosets: Vec<_> = (problem.layout().ranges())
            .map(|actions| game.layout().find_infoset(original_actions[actions.start]).index())
            .collect();
        let start = task.master.find_best_column(&task.realization_plan).map(|column| Controller {
            rules: original_infosets
                .iter()
                .map(|&infoset| column.solution.rules[infoset].clone())
                .collect(),
        });
        let request = PricingRequest::new(&problem, timeout)
            .with_start(start.as_ref())
            .with_tolerance(tolerance / 8.0);
        let result = (task.oracle)(request, context).ignore_errors(&[ErrorKind::Unbounded])?;
        if query.has_long_timeout {
            task.last_long_call_seconds = context.elapsed_seconds();
        }
        task.is_finished = result.is_none();
        let to_game_controller = |restricted_controller: Controller| {
            let mut controller = Controller::empty(game.layout().num_infosets());
            for (infoset, rules) in original_infosets.into_iter().zip(restricted_controller.rules) {
                controller.rules[infoset] = rules;
            }
            controller
        };
        Ok(result.map(|result| result.answer.map(to_game_controller).into()))
    }

    fn add_columns(
        &mut self,
        _: ResponseQuery,
        PricingResult { answer, .. }: PricingResult<Controller>,
    ) -> Result<ControlFlow<Termination>> {
        let task = &mut *self.task;
        task.state.incumbent.tighten_upper_bound(answer.bound);
        if !task.can_solve_master() {
            return Ok(ControlFlow::Break(Termination::Paused));
        }
        let controller = answer.best.complete(task.centralized_graph.labels());
        task.add_controller(controller.into(), self.context)?;
        Ok(ControlFlow::Continue(()))
    }
}

impl SearchTask for ControllerGeneration<'_> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        let mut decomposition =
            ControllerDecomposition { task: self, context, has_called_oracle: false };
        match generate_columns(&mut decomposition, usize::MAX)
            .ignore_errors(&[ErrorKind::Inaccurate])
        {
            Err(Error::TooLarge(_)) => self.is_finished = true,
            result => _ = result?,
        }
        Ok(0.0)
    }

    fn estimate_next_work(&self) -> Option<f64> {
        let has_responses = self.can_solve_master() || lock(&self.state.level_responses).is_some();
        let is_gap_closed = || self.state.find_optimal_state_count(self.max_states).is_some();
        (has_responses && !self.is_finished && !is_gap_closed()).then_some(0.0)
    }
}
