//! The augmented Lagrangian method on the product with a fixed number of memory states.
//!
//! Searches start from the best controller that fits the product, from the best mixture of such controllers,
//! and from the restart policy. Between them, the pricing oracle adds controllers of that size to the pool.
//! The outputs are controllers for the pool and for the incumbent of a [`FrontierSearch`].

use std::time::Instant;

use super::controller_pool::PricingMode;
use super::frontier_search::FrontierSearch;
use crate::evaluation::pomdp::product;
use crate::model::controller::Controller;
use crate::runtime::context::lock;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::runtime::heuristics::Heuristic;
use crate::runtime::memory_limit::MemoryLimit;
use crate::search::incumbent::is_improvement;
use crate::search::memory_levels::{LevelProgress, LevelTask, ProductSearch, StallPolicy};
use crate::search::scheduler::SearchTask;
use crate::solvers::constrained::augmented_lagrangian::WarmStart;
use crate::solvers::constrained::incumbent::ConstrainedIncumbent;
use crate::solvers::constrained::multistart::Multistart;
use crate::solvers::constrained::reward_circuits::{ConstrainedProblem, RewardCircuits};
use crate::{AdversarySpec, Problem, Result, SolveContext};

/// The work of building the product, in multiplications per edge and reward function.
const BUILD_WORK_PER_EDGE: f64 = 4e3;
const STALL_POLICY: StallPolicy = StallPolicy { max_stalled_searches: 30, improving_priority: 2.0 };
/// The pricing oracle gets this fraction of the time of the local searches since its last call.
const PRICING_TIME_FRACTION: f64 = 0.5;
const MIN_PRICING_SECONDS: f64 = 0.002;
const MAX_PRICING_SECONDS: f64 = 2.0;

pub fn create_level_task<'a>(
    frontier: &'a FrontierSearch<'a>,
    state_count: u32,
    seed: u64,
) -> impl SearchTask {
    let search = ConstrainedProductSearch { frontier, seed };
    LevelTask::new(search, state_count, frontier.max_states, STALL_POLICY)
}

struct ConstrainedProductSearch<'a> {
    frontier: &'a FrontierSearch<'a>,
    seed: u64,
}

struct ConstrainedProduct {
    rewards: RewardCircuits,
    /// The best strategy of the product.
    incumbent: ConstrainedIncumbent<Vec<f64>>,
    multistart: Multistart,
    /// The totals of the last mixture from which warm starts were made.
    imported_totals: Vec<f64>,
    /// A stack of starts. One search without a warm start follows them, and then the next import.
    warm_starts: Vec<WarmStart>,
    next_import_search_count: u64,
    seconds_since_import: f64,
}

impl ConstrainedProductSearch<'_> {
    /// Makes warm starts from what other tasks have found since the last import.
    fn import_warm_starts(
        &self,
        product: &mut ConstrainedProduct,
        progress: &mut LevelProgress,
        context: &SolveContext,
    ) -> Result<()> {
        let FrontierSearch { pool, objective, incumbent, .. } = self.frontier;
        let graph = product.rewards.multi_reward.indexed_problem.to_graph(context)?;
        let solution = lock(&pool.master).solve(objective, progress.state_count);
        let multipliers = solution.as_ref().map(|solution| solution.multipliers.clone());
        let mut starts = Vec::new();
        if let Some(solution) =
            solution.filter(|solution| solution.totals() != product.imported_totals)
        {
            let components =
                solution.mixture.map_solutions(|controller| controller.to_strategy(&graph));
            let blend = (components.len() > 1).then(|| product.rewards.blend(&components, context));
            starts.extend(components.into_iter().map(|component| component.item));
            starts.extend(blend.transpose()?);
            product.imported_totals = solution.mixture.coefficients;
        }
        if let Some(entry) = progress.import_controller(&incumbent.feasible, 0.0) {
            starts.insert(0, entry.solution.to_strategy(&graph));
        }
        product.warm_starts =
            starts.into_iter().map(|x| WarmStart { x, multipliers: multipliers.clone() }).collect();
        product.next_import_search_count =
            progress.search_count + product.warm_starts.len() as u64 + 1;
        product.seconds_since_import = 0.0;
        Ok(())
    }

    /// Adds the product's best strategy to the pool if it is an improvement. While no controller of this size
    /// is feasible, adds it after each search.
    fn export_controller(
        &self,
        product: &ConstrainedProduct,
        progress: &mut LevelProgress,
        context: &SolveContext,
    ) -> Result<()> {
        let FrontierSearch { pool, objective, incumbent, .. } = self.frontier;
        let Some(entry) = product.incumbent.get_best(1) else { return Ok(()) };
        let should_export = match incumbent.feasible.get_best(progress.state_count) {
            Some(shared_entry) => {
                is_improvement(entry.value, progress.synced_value)
                    && is_improvement(entry.value, shared_entry.value)
            }
            None => product.multistart.is_between_searches(),
        };
        if should_export {
            progress.record_export(entry.value, objective.tolerance);
            let graph = product.rewards.multi_reward.indexed_problem.to_graph(context)?;
            let controller = Controller::from_strategy(&graph, &entry.solution);
            incumbent.offer(objective, &pool.add_controller(&controller, context)?);
        }
        Ok(())
    }

    fn advance_search(
        &self,
        product: &mut ConstrainedProduct,
        progress: &mut LevelProgress,
        context: &SolveContext,
    ) -> Result<()> {
        let FrontierSearch { pool, objective, .. } = self.frontier;
        if product.multistart.is_between_searches()
            && product.warm_starts.is_empty()
            && progress.search_count >= product.next_import_search_count
        {
            if progress.search_count > 0 && Heuristic::SmallControllerPricing.is_enabled() {
                let timeout = (PRICING_TIME_FRACTION * product.seconds_since_import)
                    .clamp(MIN_PRICING_SECONDS, MAX_PRICING_SECONDS);
                let mode = PricingMode::Bounded { max_states: progress.state_count, timeout };
                pool.generate_controllers(objective, mode, context)?;
                self.frontier.sync_with_pool(context)?;
            }
            self.import_warm_starts(product, progress, context)?;
        }
        let start_time = Instant::now();
        let ConstrainedProduct { rewards, incumbent, multistart, warm_starts, .. } = product;
        let problem = ConstrainedProblem { rewards, objective };
        multistart.run_round(problem, incumbent, || warm_starts.pop(), context)?;
        progress.search_count = multistart.finished_search_count;
        product.seconds_since_import += start_time.elapsed().as_secs_f64();
        self.export_controller(product, progress, context)
    }
}

impl ProductSearch for ConstrainedProductSearch<'_> {
    type Product = ConstrainedProduct;

    fn estimate_build_work(&self, state_count: u32) -> Option<f64> {
        let FrontierSearch { pool, objective, .. } = self.frontier;
        let edge_count =
            product::estimate_edge_count(pool.graph(), state_count, AdversarySpec::default())?;
        Some(BUILD_WORK_PER_EDGE * edge_count * objective.reward_count() as f64)
    }

    fn build_product(
        &mut self,
        progress: &mut LevelProgress,
        context: &SolveContext,
    ) -> Result<Option<ConstrainedProduct>> {
        let FrontierSearch { pool, objective, .. } = self.frontier;
        let (adversary_spec, memory_limit) = (AdversarySpec::default(), &MemoryLimit::default());
        let rewards = (pool.graph())
            .with_memory(progress.state_count, adversary_spec, memory_limit, context)
            .map(|graph| pool.multi_reward.with_indexed_problem(Problem::Graph(graph)))
            .and_then(|multi_reward| RewardCircuits::new(multi_reward, objective, context))
            .ignore_errors(&[ErrorKind::TooLarge, ErrorKind::Inaccurate, ErrorKind::Unbounded])?;
        Ok(rewards.map(|rewards| ConstrainedProduct {
            rewards,
            incumbent: ConstrainedIncumbent::default(),
            multistart: Multistart::new(self.seed),
            imported_totals: Vec::new(),
            warm_starts: Vec::new(),
            next_import_search_count: 0,
            seconds_since_import: 0.0,
        }))
    }

    fn run_round(
        &mut self,
        product: &mut ConstrainedProduct,
        progress: &mut LevelProgress,
        context: &SolveContext,
    ) -> Result<f64> {
        self.advance_search(product, progress, context).ignore_errors(&[ErrorKind::Inaccurate])?;
        Ok(0.0)
    }

    fn find_optimal_state_count(&self) -> Option<u32> {
        self.frontier.find_optimal_state_count()
    }
}
