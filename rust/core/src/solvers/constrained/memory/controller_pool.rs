//! Column generation over controllers (Dantzig and Wolfe), with a master problem that all threads share.
//!
//! The inputs are a problem without memory and oracles for unconstrained problems. The outputs are
//! controllers with their totals, and dual certificates that hold for any memory and any lower bounds.

use std::ops::ControlFlow;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::evaluation::pomdp::sparse_pomdp::SparsePomdp;
use crate::model::controller::Controller;
use crate::model::graph::Graph;
use crate::model::rewards::MultiRewardModel;
use crate::runtime::context::lock;
use crate::search::column_generation::{
    Column, ColumnMixture, Decomposition, PricingOracle, PricingRequest, PricingResult,
    Termination, generate_columns,
};
use crate::search::status::{Answer, Status};
use crate::solvers::constrained::lagrangian_master::{
    GapTarget, LagrangianMaster, MasterSolution, PricingQuery,
};
use crate::solvers::constrained::objective::ConstrainedObjective;
use crate::{Problem, Result, SolveContext};

#[derive(Clone, Copy)]
pub struct ControllerOracles {
    /// Finds the best controller of each size, and a bound for any memory.
    pub find_controllers: PricingOracle<Controller>,
    /// Spends all its time on the bound for any memory.
    pub compute_bound: PricingOracle<()>,
}

/// One reward function's problem, prepared for evaluating controllers.
struct RewardModel {
    graph: Graph,
    pomdp: SparsePomdp,
}

pub struct ControllerPool {
    /// The indexed problem is a graph without memory.
    pub(super) multi_reward: MultiRewardModel,
    reward_models: Vec<RewardModel>,
    pub(super) oracles: ControllerOracles,
    start_count: AtomicUsize,
    pub(in crate::solvers::constrained) master: Mutex<LagrangianMaster<Controller>>,
}

/// Which controllers an iteration of column generation searches for.
#[derive(Clone, Copy)]
pub enum PricingMode {
    /// Controllers of any size. The oracle's bound is recorded.
    AnySize(GapTarget),
    /// Controllers with at most `max_states`, which the oracle may derive from one of twice that size.
    Bounded { max_states: u32, timeout: f64 },
}

pub struct PricingReport {
    /// Whether another iteration can find an improving column.
    pub can_improve: bool,
    pub has_timed_out: bool,
}

impl ControllerPool {
    /// Creates the pool with the uniform controller as its only column.
    pub fn new(
        multi_reward: &MultiRewardModel,
        objective: &ConstrainedObjective,
        oracles: ControllerOracles,
        context: &SolveContext,
    ) -> Result<Self> {
        let graph = multi_reward.indexed_problem.to_graph(context)?.into_owned();
        let multi_reward = multi_reward.with_indexed_problem(Problem::Graph(graph));
        let mut reward_models = Vec::new();
        for problem in objective.build_reward_problems(&multi_reward, context)? {
            let Problem::Graph(graph) = problem else { unreachable!("scalarizing keeps a graph") };
            reward_models.push(RewardModel { pomdp: SparsePomdp::new(&graph, context)?, graph });
        }
        let (start_count, master) = Default::default();
        let pool = Self { multi_reward, reward_models, oracles, start_count, master };
        let uniform = pool.graph().layout().uniform_strategy();
        pool.add_controller(&Controller::from_strategy(pool.graph(), &uniform), context)?;
        Ok(pool)
    }

    pub fn graph(&self) -> &Graph {
        let Problem::Graph(graph) = &*self.multi_reward.indexed_problem else {
            unreachable!("the constructor converts the problem to a graph")
        };
        graph
    }

    pub fn controller_count(&self) -> usize {
        lock(&self.master).columns().len()
    }

    /// Returns whether one agent takes all actions, and so can draw a controller from a mixture.
    pub fn can_mix(&self) -> bool {
        self.graph().labels().infosets.windows(2).all(|pair| pair[0].agent == pair[1].agent)
    }

    /// Completes `controller` with the rules that any reward function needs, and adds and returns its column.
    pub fn add_controller(
        &self,
        controller: &Controller,
        context: &SolveContext,
    ) -> Result<Column<Controller>> {
        let controller = controller.complete_and_minimize(self.graph(), context)?;
        let evaluate = |RewardModel { graph, pomdp }: &RewardModel| {
            let estimate = controller.compute_value_with_error(graph, Some(pomdp), context)?;
            Ok((estimate.value, estimate.error))
        };
        let (totals, errors): (Vec<f64>, Vec<f64>) =
            self.reward_models.iter().map(evaluate).collect::<Result<_>>()?;
        let column = Column {
            state_count: controller.max_state_count(self.graph().labels()),
            solution: controller.into(),
            coefficients: totals,
            error: errors[0],
        };
        lock(&self.master).add_column(column.clone());
        Ok(column)
    }

    /// Returns the column of the single controller that follows `mixture`. Requires [`Self::can_mix`].
    pub fn merge_mixture(
        &self,
        mixture: &ColumnMixture<Controller>,
        context: &SolveContext,
    ) -> Result<Column<Controller>> {
        if let [component] = &mixture.components[..] {
            return Ok(component.item.clone());
        }
        let components: Vec<_> = mixture.iter_solutions().collect();
        let controller = Controller::mix_and_minimize(&components, self.graph(), context)?;
        Ok(Column {
            state_count: controller.max_state_count(self.graph().labels()),
            solution: controller.into(),
            coefficients: mixture.coefficients.clone(),
            error: mixture.compute_error(),
        })
    }

    /// Cycles through the components of the mixture and then no start, because each can lead to another optimum.
    fn select_start<'a>(&self, solution: &'a MasterSolution<Controller>) -> Option<&'a Controller> {
        let components = &solution.mixture.components;
        let index = self.start_count.fetch_add(1, Ordering::Relaxed) % (components.len() + 1);
        components.get(index).map(|component| &*component.item.solution)
    }

    /// Runs one iteration of column generation for `objective`.
    pub fn generate_controllers(
        &self,
        objective: &ConstrainedObjective,
        mode: PricingMode,
        context: &SolveContext,
    ) -> Result<PricingReport> {
        let mut decomposition = ControllerDecomposition {
            pool: self,
            objective,
            mode,
            context,
            start_solution: None,
            has_timed_out: false,
        };
        let can_improve = generate_columns(&mut decomposition, 1)? != Termination::Converged;
        Ok(PricingReport { can_improve, has_timed_out: decomposition.has_timed_out })
    }
}

struct ControllerDecomposition<'a> {
    pool: &'a ControllerPool,
    objective: &'a ConstrainedObjective,
    mode: PricingMode,
    context: &'a SolveContext,
    /// The mixture whose components are the oracle's starts.
    start_solution: Option<MasterSolution<Controller>>,
    has_timed_out: bool,
}

impl Decomposition for ControllerDecomposition<'_> {
    type Solution = Controller;
    type Duals = PricingQuery;

    fn solve_master(&mut self) -> Result<ControlFlow<Termination, PricingQuery>> {
        let (master, objective) = (lock(&self.pool.master), self.objective);
        Ok(ControlFlow::Continue(match self.mode {
            PricingMode::AnySize(target) => {
                self.start_solution = master.solve(objective, u32::MAX);
                let query = master.create_query(objective, self.start_solution.as_ref());
                query.with_tolerance_for(objective, target)
            }
            PricingMode::Bounded { max_states, .. } => {
                self.start_solution = master.solve(objective, 2 * max_states);
                master.create_query(objective, master.solve(objective, max_states).as_ref())
            }
        }))
    }

    fn solve_pricing(&mut self, query: &PricingQuery) -> Result<Option<PricingResult<Controller>>> {
        let Self { pool, objective, context, .. } = *self;
        let lagrangian =
            &objective.build_lagrangian(&pool.multi_reward, &query.multipliers, context)?;
        let request = match self.mode {
            PricingMode::AnySize(_) => PricingRequest::new(
                lagrangian,
                query.timeout.min(context.remaining_seconds() / 2.0),
            )
            .with_tolerance(query.tolerance),
            PricingMode::Bounded { max_states, timeout } => {
                PricingRequest { max_states, ..PricingRequest::new(lagrangian, timeout) }
                    .with_tolerance(objective.tolerance)
            }
        };
        let start = self.start_solution.as_ref().and_then(|solution| pool.select_start(solution));
        (pool.oracles.find_controllers)(request.with_start(start), context).map(Some)
    }

    fn add_columns(
        &mut self,
        query: PricingQuery,
        result: PricingResult<Controller>,
    ) -> Result<ControlFlow<Termination>> {
        let Answer { best, bound, status, .. } = result.answer;
        let untimed_context = &self.context.without_deadline();
        let totals = self.pool.add_controller(&best, untimed_context)?.coefficients;
        self.has_timed_out = status == Status::LimitReached;
        let can_improve = matches!(self.mode, PricingMode::Bounded { .. })
            || lock(&self.pool.master).record_pricing_result(query, &totals, bound, status);
        for controller in result.smaller_solutions.iter().take_while(|_| !self.context.is_stopped())
        {
            self.pool.add_controller(controller, untimed_context)?;
        }
        Ok(match can_improve {
            true => ControlFlow::Continue(()),
            false => ControlFlow::Break(Termination::Converged),
        })
    }
}
