//! The maxmin portfolio on the product with a fixed number of memory states for the team.
//!
//! A level starts from the best controller that fits its product, and imports any better one that other tasks
//! find. Its outputs are controllers for the shared incumbent, and responses for the upper bound.

use std::sync::OnceLock;

use super::state::RobustSearchState;
use crate::evaluation::CompiledProblem;
use crate::evaluation::pomdp::product::{self, CompiledProduct};
use crate::model::controller::Controller;
use crate::runtime::context::lock;
use crate::search::memory_levels::{LevelProgress, LevelTask, ProductSearch, StallPolicy};
use crate::search::scheduler::{Scheduler, SearchTask};
use crate::solvers::maxmin::game::Game;
use crate::solvers::maxmin::portfolio::MaxminPortfolio;
use crate::{Result, SolveContext};

/// The work of building the product, in multiplications per edge.
const BUILD_WORK_PER_EDGE: f64 = 4e3;
const TIME_SLICE_SECONDS: f64 = 0.01;
const STALL_POLICY: StallPolicy =
    StallPolicy { max_stalled_searches: 200, improving_priority: 3.0 };

/// Owns what one level builds, because the level's tasks borrow it.
#[derive(Default)]
pub struct LevelStorage<'a> {
    product: OnceLock<CompiledProduct>,
    portfolio: OnceLock<MaxminPortfolio<'a>>,
}

/// Creates a level. The first step of the level with one state evaluates a controller even after the deadline.
pub fn create_level_task<'a>(
    state: &'a RobustSearchState<'a>,
    storage: &'a LevelStorage<'a>,
    state_count: u32,
    max_states: u32,
) -> impl SearchTask {
    LevelTask::new(RobustProductSearch { state, storage }, state_count, max_states, STALL_POLICY)
}

struct RobustProductSearch<'a> {
    state: &'a RobustSearchState<'a>,
    storage: &'a LevelStorage<'a>,
}

struct RobustProduct<'a> {
    portfolio: &'a MaxminPortfolio<'a>,
    scheduler: Scheduler<'a>,
}

impl<'a> RobustProductSearch<'a> {
    fn compile_product(
        &self,
        state_count: u32,
        context: &SolveContext,
    ) -> Result<Option<CompiledProblem<'a>>> {
        let game = &self.state.game;
        if state_count == 1 {
            return Ok(Some(CompiledProblem { problem: game.problem, circuit: game.circuit }));
        }
        let product =
            product::compile_product(&game.graph, state_count, game.adversary_spec(), context)?;
        let stored_product = product.map(|product| self.storage.product.get_or_init(|| product));
        Ok(stored_product
            .map(|CompiledProduct { problem, circuit }| CompiledProblem { problem, circuit }))
    }

    /// Exports the portfolio's best strategy, and its responses if the level has the best controller of its size.
    fn export_results(
        &self,
        portfolio: &MaxminPortfolio,
        progress: &mut LevelProgress,
    ) -> Result<()> {
        let (state, evaluator) = (self.state, &portfolio.evaluator);
        let (graph, worst_case) = (&*evaluator.game.graph, evaluator.best());
        progress.search_count = portfolio.local_search_step_count();
        if worst_case.value > progress.synced_value
            || state.incumbent.get_best(progress.state_count).is_none()
        {
            progress.record_export(worst_case.value, evaluator.pruning_tolerance());
            state.offer(Controller::from_strategy(graph, &worst_case.x), &worst_case)?;
        }
        let has_best_controller = (state.incumbent.get_best(progress.state_count))
            .is_some_and(|entry| entry.state_count == progress.state_count);
        if let Some(mut responses) = portfolio.take_responses().filter(|_| has_best_controller) {
            for response in &mut responses {
                response.item =
                    Controller::from_strategy(graph, &response.item).to_strategy(&state.game.graph);
            }
            *lock(&state.level_responses) = Some(responses);
        }
        Ok(())
    }
}

impl<'a> ProductSearch for RobustProductSearch<'a> {
    type Product = RobustProduct<'a>;

    fn estimate_build_work(&self, state_count: u32) -> Option<f64> {
        let game = &self.state.game;
        let edge_count =
            product::estimate_edge_count(&game.graph, state_count, game.adversary_spec());
        // The product with one state is the game itself, so it is never too large.
        edge_count.map(|count| BUILD_WORK_PER_EDGE * count).or((state_count == 1).then_some(0.0))
    }

    fn build_product(
        &mut self,
        progress: &mut LevelProgress,
        context: &SolveContext,
    ) -> Result<Option<RobustProduct<'a>>> {
        let RobustSearchState { game, tolerance, incumbent, .. } = self.state;
        // Only the level with one state may overrun the deadline, because it supplies the first controller.
        let context = &match progress.state_count {
            1 => context.clone(),
            _ => context.subcontext(f64::INFINITY),
        };
        let untimed_context = &context.without_deadline();
        let Some(compiled) = self.compile_product(progress.state_count, untimed_context)? else {
            return Ok(None);
        };
        let game = Game::new(compiled, game.adversary_index, game.oracle, untimed_context)?;
        let start = incumbent
            .get_best(progress.state_count)
            .map(|entry| entry.solution.to_strategy(&game.graph));
        let portfolio = MaxminPortfolio::new(game, start.as_deref(), *tolerance, context)?;
        let portfolio = self.storage.portfolio.get_or_init(|| portfolio.without_bound());
        self.export_results(portfolio, progress)?;
        Ok(Some(RobustProduct { portfolio, scheduler: portfolio.create_scheduler() }))
    }

    fn run_round(
        &mut self,
        RobustProduct { portfolio, scheduler }: &mut RobustProduct<'a>,
        progress: &mut LevelProgress,
        context: &SolveContext,
    ) -> Result<f64> {
        let (evaluator, time_slice) =
            (&portfolio.evaluator, context.subcontext(TIME_SLICE_SECONDS));
        let min_gain = evaluator.pruning_tolerance();
        if let Some(entry) = progress.import_controller(&self.state.incumbent, min_gain) {
            evaluator.offer(&entry.solution.to_strategy(&evaluator.game.graph), context)?;
        }
        scheduler.run_while(1, context, || Ok(!time_slice.is_stopped()))?;
        self.export_results(portfolio, progress).map(|()| 0.0)
    }

    fn find_optimal_state_count(&self) -> Option<u32> {
        self.state.find_optimal_state_count(u32::MAX)
    }
}
