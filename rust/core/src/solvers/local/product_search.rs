//! Iterated local search with the default method, on the products with a few memory states. Specific to irrs.
//!
//! A round costs the square of the number of states. In return it finds stochastic controllers, and its optimistic
//! warm-up lets the agents of a team change together. The input is a graph without memory, and the outputs are
//! controllers for an incumbent. One task serves all sizes and selects among them by work, never by the clock.

use super::{Method, Start, WarmupPhase};
use crate::evaluation::Circuit;
use crate::evaluation::pomdp::product::{self, CompiledProduct};
use crate::model::controller::sparse::Controller;
use crate::model::graph::Graph;
use crate::numerics::rng::Rng;
use crate::numerics::simd::LANES;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::search::incumbent::Incumbent;
use crate::search::memory_levels::{LevelProgress, MemoryLevel, ProductSearch, STATE_COUNTS};
use crate::search::restart::{RestartPolicy, RestartSettings};
use crate::search::run::{RunStatus, StoppingCriteria};
use crate::search::scheduler::SearchTask;
use crate::solvers::local;
use crate::{AdversarySpec, Problem, Result, SolveContext};

const MAX_ITERATIONS: u64 = 250;
const RESTART_SETTINGS: RestartSettings =
    RestartSettings { incumbent_probability: 0.3, max_stalled_rounds: 6, min_relative_gain: 1e-7 };
/// The work of building a product, in multiplications per edge.
const BUILD_WORK_PER_EDGE: f64 = 400.0;
/// The estimated work of a level's first round, in multiplications per coefficient of its circuit.
const ROUND_WORK_PER_COEFFICIENT: f64 = 250.0;
/// A step with less work is cheap enough to run after the optimality gap has closed.
const MAX_CHEAP_WORK: f64 = 1e7;
/// In this many first rounds, a result is also minimised if it would be the best with one state fewer.
const MINIMIZATION_ROUND_COUNT: u64 = 8;
/// The priority multiplier while the search gains for a single agent.
const IMPROVING_PRIORITY: f64 = 4.0;
/// The priority multiplier once the search has stopped gaining for a team.
const STALLED_PRIORITY: f64 = 0.35;

struct ProductState {
    problem: Problem,
    circuit: Circuit,
    restart_policy: RestartPolicy,
    total_work: f64,
    round_count: u64,
}

/// What the rounds of all levels share.
struct DefaultMethodSearch<'a> {
    graph: &'a Graph,
    incumbent: &'a Incumbent<Controller>,
    /// The maximum seconds of one round.
    timeout: f64,
    rng: Rng,
}

impl ProductSearch for DefaultMethodSearch<'_> {
    type Product = ProductState;

    fn estimate_build_work(&self, state_count: u32) -> Option<f64> {
        product::estimate_edge_count(self.graph, state_count, AdversarySpec::default())
            .map(|edge_count| BUILD_WORK_PER_EDGE * edge_count)
    }

    fn build_product(
        &mut self,
        progress: &mut LevelProgress,
        context: &SolveContext,
    ) -> Result<Option<ProductState>> {
        let product = product::compile_product(
            self.graph,
            progress.state_count,
            AdversarySpec::default(),
            context,
        )?;
        Ok(product.map(|CompiledProduct { problem, circuit }| ProductState {
            problem,
            circuit,
            restart_policy: RestartPolicy::new(RESTART_SETTINGS),
            total_work: 0.0,
            round_count: 0,
        }))
    }

    fn estimate_round_work(&self, product: &ProductState) -> Option<f64> {
        Some(match product.round_count {
            0 => ROUND_WORK_PER_COEFFICIENT * product.circuit.size() as f64,
            round_count => product.total_work / round_count as f64,
        })
    }

    fn run_round(
        &mut self,
        product: &mut ProductState,
        progress: &mut LevelProgress,
        context: &SolveContext,
    ) -> Result<f64> {
        let Self { graph, incumbent, timeout, rng } = self;
        let ProductState { problem, circuit, restart_policy, total_work, round_count } = product;
        let Problem::Graph(product_graph) = problem else { unreachable!("a product is a graph") };
        let (layout, state_count) = (product_graph.layout(), progress.state_count);
        let best_entry = incumbent.get_best(state_count);
        let best_x = best_entry.as_ref().map(|entry| entry.solution.to_strategy(product_graph));
        let distribution = restart_policy.select_starts(best_x.as_deref(), rng);
        let sample_start = |_| {
            Start::WithWarmup(distribution.sample(layout, rng), WarmupPhase::sample(circuit, rng))
        };
        let mut starts: Vec<_> = (0..LANES).map(sample_start).collect();
        if let (Some(entry), Some(x)) = (best_entry, best_x)
            && restart_policy.needs_polishing(entry.value, 0.0)
        {
            starts[0] = Start::WithWarmup(x, WarmupPhase::None);
            restart_policy.mark_polished(entry.value);
        }
        let criteria =
            StoppingCriteria { max_iterations: MAX_ITERATIONS, ..StoppingCriteria::default() };
        let runs = local::solve(
            circuit,
            &[Method::AUTO],
            &starts,
            &criteria,
            &context.subcontext(*timeout),
        )
        .ignore_errors(&[ErrorKind::Inaccurate])?
        .unwrap_or_default();
        let iteration_count =
            runs.iter().map(|run| run.last.iteration).max().unwrap_or(MAX_ITERATIONS);
        let work = iteration_count as f64
            * (1.5 * circuit.size() as f64 + 100.0 * layout.num_actions() as f64 + 2e3);
        *total_work += work;
        *round_count += 1;
        let Some(run) = runs.into_iter().max_by(|a, b| a.last.value.total_cmp(&b.last.value))
        else {
            return Ok(work);
        };
        let value = run.last.value;
        if incumbent.would_improve(state_count, value)
            || incumbent.would_improve(state_count - 1, value)
                && *round_count <= MINIMIZATION_ROUND_COUNT
        {
            let controller = Controller::from_strategy(product_graph, &run.x)
                .minimize(graph, &SolveContext::default())?;
            let minimized_state_count = controller.max_state_count(graph.labels());
            incumbent.offer(controller, minimized_state_count, value - run.error, None);
            if run.status != RunStatus::TimeLimit {
                restart_policy.mark_polished(value);
            }
        }
        restart_policy.record_result(run.x, value);
        Ok(work)
    }
}

pub struct ProductLocalSearch<'a> {
    search: DefaultMethodSearch<'a>,
    /// The available levels in increasing order of size, which is also the order in which they are built.
    levels: Vec<MemoryLevel<DefaultMethodSearch<'a>>>,
}

impl<'a> ProductLocalSearch<'a> {
    /// Each round takes at most `timeout` seconds.
    pub fn new(
        graph: &'a Graph,
        incumbent: &'a Incumbent<Controller>,
        max_states: u32,
        seed: u64,
        timeout: f64,
    ) -> Self {
        let search = DefaultMethodSearch { graph, incumbent, timeout, rng: Rng::new(seed) };
        let levels = (STATE_COUNTS.into_iter().filter(|&state_count| state_count <= max_states))
            .map(|state_count| MemoryLevel::new(&search, state_count))
            .filter(MemoryLevel::is_available)
            .collect();
        Self { search, levels }
    }

    /// Returns the index of the level for the next step: a built level or the smallest unbuilt one. The
    /// selection gives each level about the same work.
    fn select_level(&self) -> Option<usize> {
        let built_count = self.levels.partition_point(|level| level.product().is_some());
        let compute_cost = |level: &MemoryLevel<_>| {
            let work = level.estimate_next_work(&self.search).unwrap_or(f64::INFINITY);
            let Some(ProductState { total_work, round_count, .. }) = level.product() else {
                let edge_count = work / BUILD_WORK_PER_EDGE;
                return 4.0 * (BUILD_WORK_PER_EDGE + ROUND_WORK_PER_COEFFICIENT) * edge_count;
            };
            // A level with few states needs few rounds to find its optimum.
            (total_work + work)
                * (1.0 + *round_count as f64 / f64::from(10 * level.state_count().pow(2)))
        };
        let costs = self.levels.iter().take(built_count + 1).map(compute_cost);
        costs.enumerate().min_by(|(_, a), (_, b)| a.total_cmp(b)).map(|(index, _)| index)
    }

    /// Returns whether some level has had fewer than two rounds, and the next step is cheap.
    pub fn has_cheap_initial_steps(&self) -> bool {
        let has_new_level = (self.levels.iter())
            .any(|level| level.product().is_none_or(|product| product.round_count < 2));
        has_new_level && self.estimate_next_work().is_some_and(|work| work < MAX_CHEAP_WORK)
    }

    /// Removes the levels with `state_count` or more states.
    pub fn retain_levels_below(&mut self, state_count: u32) {
        self.levels.retain(|level| level.state_count() < state_count);
    }
}

impl SearchTask for ProductLocalSearch<'_> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        let Some(index) = self.select_level() else { return Ok(0.0) };
        let work = self.levels[index].step(&mut self.search, context)?;
        if !self.levels[index].is_available() {
            // If a product cannot be built, neither can a larger one.
            self.levels.truncate(index);
        }
        Ok(work)
    }

    fn estimate_next_work(&self) -> Option<f64> {
        self.levels[self.select_level()?].estimate_next_work(&self.search)
    }

    fn state_limit(&self) -> Option<u32> {
        let level = &self.levels[self.select_level()?];
        level.product().map(|_| level.state_count())
    }

    fn priority_multiplier(&self, has_recent_gain: bool) -> f64 {
        match (self.search.graph.labels().num_agents(), has_recent_gain) {
            (1, true) => IMPROVING_PRIORITY,
            (2.., false) => STALLED_PRIORITY,
            _ => 1.0,
        }
    }
}
