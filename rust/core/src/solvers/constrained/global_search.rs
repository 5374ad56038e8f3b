//! Global search under constraints for a fixed memory: branch and price with the Lagrangian bound.
//!
//! The Lagrangian bound also holds for mixtures, so it can exceed the value of every strategy. Each node keeps
//! its own master problem, and is bisected once its bound is near the value of its best mixture. The blends
//! of those mixtures are offered to the incumbent, and are warm starts for a local search.
//!
//! The inputs are the problem, a start and an oracle for global search. The output is a strategy with a bound.

use std::ops::ControlFlow;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use super::augmented_lagrangian::WarmStart;
use super::incumbent::ConstrainedIncumbent;
use super::lagrangian_master::{GapTarget, LagrangianMaster, MasterSolution, PricingQuery};
use super::multistart::Multistart;
use super::reward_circuits::ConstrainedProblem;
use crate::model::infosets::EdgeBisection;
use crate::model::rewards::MultiRewardModel;
use crate::numerics::weighted::Weighted;
use crate::runtime::context::{Progress, lock};
use crate::search::branch_and_price::{
    BranchAndPrice, NodeOutcome, NodeRelaxation, NodeState, NodeVisit, PolytopeNode,
    PolytopeProblem, PolytopeTree, create_polytope_tree, select_bisection,
};
use crate::search::column_generation::{
    Column, Decomposition, PricingOracle, PricingRequest, PricingResult, Termination,
};
use crate::search::mixture::{VisitedStrategy, blend_strategies};
use crate::search::scheduler::SearchTask;
use crate::search::status::{Answer, BoundedSolution, Tolerance};
use crate::{Problem, Result, SolveContext};

const TIME_SLICE_SECONDS: f64 = 0.02;
/// A node is bisected once its bound exceeds its best mixture by at most this fraction of its optimality gap.
const BRANCHING_GAP_FRACTION: f64 = 0.25;
/// For that gap, the incumbent counts as at most this fraction of the objective's scale below the mixture.
const MAX_INCUMBENT_DEFICIT: f64 = 0.1;
/// The approximate bytes of a column apart from its point.
const COLUMN_OVERHEAD_BYTES: usize = 100;

/// The master problem of a node. The solutions of its columns are points of the node's polytope.
type NodeMaster = LagrangianMaster<Vec<f64>>;

impl NodeState for NodeMaster {
    fn to_child_state(&self) -> Self {
        Self::default()
    }

    fn heap_size_in_bytes(&self) -> usize {
        let point_sizes = self.columns().iter().map(|column| size_of_val(&column.solution[..]));
        point_sizes.map(|bytes| COLUMN_OVERHEAD_BYTES + bytes).sum()
    }
}

/// The state that all tasks of one global search share.
pub struct ConstrainedGlobalSearch<'a> {
    problem: ConstrainedProblem<'a>,
    oracle: PricingOracle<Vec<f64>>,
    pub incumbent: ConstrainedIncumbent<Vec<f64>>,
    /// The start of the next local search.
    warm_start: Mutex<Option<WarmStart>>,
    tree: PolytopeTree<NodeMaster>,
    /// Whether every closed node is proved to contain no feasible strategy.
    are_closed_nodes_infeasible: AtomicBool,
}

impl<'a> ConstrainedGlobalSearch<'a> {
    /// Evaluates `start` even after the deadline, so that there is always an answer.
    pub fn new(
        problem: ConstrainedProblem<'a>,
        oracle: PricingOracle<Vec<f64>>,
        start: Vec<f64>,
        max_queue_bytes: usize,
        context: &SolveContext,
    ) -> Result<Self> {
        let incumbent = ConstrainedIncumbent::default();
        let start_point = problem.rewards.evaluate(start.clone(), &context.without_deadline())?;
        incumbent.offer(problem.objective, &start_point.to_column());
        Ok(Self {
            problem,
            oracle,
            incumbent,
            warm_start: Mutex::new(Some(start.into())),
            tree: create_polytope_tree(max_queue_bytes),
            are_closed_nodes_infeasible: true.into(),
        })
    }

    fn compute_pruning_tolerance(&self) -> f64 {
        let ConstrainedProblem { rewards, objective } = self.problem;
        let tolerance =
            Tolerance { absolute: objective.tolerance, payoff_spread: rewards.scales[0] };
        self.incumbent.compute_pruning_tolerance(tolerance, self.incumbent_value())
    }

    pub fn is_done(&self) -> bool {
        self.can_prune(self.tree.max_open_bound())
    }

    pub fn progress(&self) -> Progress {
        let if_finite = |number: f64| number.is_finite().then_some(number);
        let (value, bound) = (if_finite(self.incumbent_value()), if_finite(self.tree.bound()));
        Progress { completed_count: self.tree.processed_node_count(), value, bound }
    }

    pub fn to_answer(&self, has_terminated: bool) -> Result<BoundedSolution> {
        let (incumbent, bound) = (&self.incumbent, self.tree.bound());
        incumbent.feasible.tighten_upper_bound(bound);
        let is_infeasible =
            bound == f64::NEG_INFINITY && self.are_closed_nodes_infeasible.load(Ordering::Relaxed);
        let best_entry = incumbent.get_best(1).expect("the start has been offered");
        let answer = incumbent.to_answer(
            self.problem.objective,
            best_entry,
            is_infeasible,
            has_terminated,
        )?;
        Ok(answer.map(|entry| entry.solution.to_vec()))
    }

    pub fn create_worker(&self) -> impl SearchTask {
        BranchAndPrice::new(self, self.problem.rewards.layout(), &self.tree)
    }

    pub fn create_local_search(&self, seed: u64) -> impl SearchTask {
        LocalSearchTask { search: self, multistart: Multistart::new(seed) }
    }

    /// Evaluates the strategy `x`, offers it to the incumbent, and returns its column.
    fn offer_strategy(&self, x: Vec<f64>, context: &SolveContext) -> Result<Column<Vec<f64>>> {
        let column = self.problem.rewards.evaluate(x, context)?.to_column();
        self.incumbent.offer(self.problem.objective, &column);
        Ok(column)
    }
}

impl PolytopeProblem for &ConstrainedGlobalSearch<'_> {
    type State = NodeMaster;

    fn incumbent_value(&self) -> f64 {
        self.incumbent.feasible.value()
    }

    fn can_prune(&self, bound: f64) -> bool {
        bound <= self.incumbent_value() + self.compute_pruning_tolerance()
    }

    fn create_time_slice(&self, context: &SolveContext) -> SolveContext {
        context.subcontext(TIME_SLICE_SECONDS)
    }

    fn create_relaxation<'a>(
        &'a mut self,
        visit: NodeVisit<'a, NodeMaster>,
    ) -> Result<impl NodeRelaxation> {
        let (context, mut multi_reward) =
            (visit.context, self.problem.rewards.multi_reward.clone());
        if !visit.node.is_root() {
            let graph = (multi_reward.indexed_problem.to_graph(context)?)
                .restrict_to_polytope(&visit.polytope.vertices, context)?;
            multi_reward = multi_reward.with_indexed_problem(Problem::Graph(graph));
        }
        let relaxation = LagrangianRelaxation {
            search: self,
            visit,
            multi_reward,
            solution: None,
            can_improve: None,
            bisection: None,
        };
        while let Some(point) = relaxation.visit.node.points.pop() {
            let column = relaxation.evaluate_point(point, context)?;
            relaxation.visit.node.state.add_column(column);
        }
        Ok(relaxation)
    }

    fn record_closed_node(&self, node: &PolytopeNode<NodeMaster>) {
        let is_infeasible = node.state.is_proved_infeasible(self.problem.objective);
        self.are_closed_nodes_infeasible.fetch_and(is_infeasible, Ordering::Relaxed);
    }
}

struct LagrangianRelaxation<'a> {
    search: &'a ConstrainedGlobalSearch<'a>,
    visit: NodeVisit<'a, NodeMaster>,
    /// The problem restricted to the node's polytope, whose actions are the vertices.
    multi_reward: MultiRewardModel,
    /// The latest solution of the master problem.
    solution: Option<MasterSolution<Vec<f64>>>,
    /// Whether more pricing can help. `None` until this visit has called the oracle.
    can_improve: Option<bool>,
    bisection: Option<EdgeBisection>,
}

impl LagrangianRelaxation<'_> {
    /// Offers the strategy at `point` of the polytope to the incumbent, and returns the point's column.
    fn evaluate_point(&self, point: Vec<f64>, context: &SolveContext) -> Result<Column<Vec<f64>>> {
        let column =
            self.search.offer_strategy(self.visit.polytope.to_strategy(&point), context)?;
        Ok(Column { solution: point.into(), ..column })
    }

    fn compute_optimality_gap(&self, solution: &MasterSolution<Vec<f64>>) -> f64 {
        let min_value =
            solution.value() - MAX_INCUMBENT_DEFICIT * self.search.problem.rewards.scales[0];
        self.visit.node.bound - self.search.incumbent_value().max(min_value)
    }

    /// Offers the blend of a feasible mixture. Returns a bisection if branching is better than more pricing.
    fn blend_and_select_bisection(
        &self,
        solution: &MasterSolution<Vec<f64>>,
        can_improve: bool,
    ) -> Result<Option<EdgeBisection>> {
        let NodeVisit { polytope, context, .. } = self.visit;
        let (search, bound) = (self.search, self.visit.node.bound);
        let problem = &search.problem.rewards.multi_reward.indexed_problem;
        let mut components = Vec::new();
        for Weighted { weight, item: point } in solution.mixture.iter_solutions() {
            let visit_counts = problem.compute_visits(&polytope.to_strategy(point), context)?;
            components.push(VisitedStrategy { weight, x: point, visit_counts });
        }
        let x = polytope.to_strategy(&blend_strategies(problem.layout(), &components));
        search.offer_strategy(x.clone(), context)?;
        *lock(&search.warm_start) =
            Some(WarmStart { x, multipliers: Some(solution.multipliers.clone()) });

        let is_near_bound = bound - solution.value()
            <= BRANCHING_GAP_FRACTION * self.compute_optimality_gap(solution);
        let should_branch = !search.can_prune(solution.value())
            && bound.is_finite()
            && (is_near_bound || !can_improve);
        Ok(should_branch
            .then(|| select_bisection(problem.layout(), polytope, &components))
            .flatten())
    }
}

impl Decomposition for LagrangianRelaxation<'_> {
    type Solution = Vec<f64>;
    type Duals = PricingQuery;

    fn solve_master(&mut self) -> Result<ControlFlow<Termination, PricingQuery>> {
        let (search, objective) = (self.search, self.search.problem.objective);
        self.solution = self.visit.node.state.solve(objective, 1);
        if let Some(can_improve) = self.can_improve {
            if let Some(solution) = self.solution.as_ref().filter(|solution| solution.is_feasible())
            {
                self.bisection = self.blend_and_select_bisection(solution, can_improve)?;
            }
            if search.can_prune(self.visit.node.bound) {
                return Ok(ControlFlow::Break(Termination::Pruned));
            } else if self.bisection.is_some() || !can_improve {
                return Ok(ControlFlow::Break(Termination::Converged));
            } else if self.visit.time_slice.is_stopped() {
                return Ok(ControlFlow::Break(Termination::Paused));
            }
        }
        let solution = self.solution.as_ref();
        let target = GapTarget {
            optimality_gap: solution
                .map_or(f64::INFINITY, |solution| self.compute_optimality_gap(solution)),
            pruning_tolerance: search.compute_pruning_tolerance(),
        };
        let query = self.visit.node.state.create_query(objective, solution);
        Ok(ControlFlow::Continue(query.with_tolerance_for(objective, target)))
    }

    fn solve_pricing(&mut self, query: &PricingQuery) -> Result<Option<PricingResult<Vec<f64>>>> {
        let (objective, context) = (self.search.problem.objective, self.visit.context);
        let lagrangian =
            objective.build_lagrangian(&self.multi_reward, &query.multipliers, context)?;
        let start =
            self.solution.as_ref().map(|solution| &*solution.mixture.components[0].item.solution);
        let request = PricingRequest::new(&lagrangian, query.timeout)
            .with_start(start)
            .with_tolerance(query.tolerance);
        (self.search.oracle)(request, context).map(Some)
    }

    fn add_columns(
        &mut self,
        query: PricingQuery,
        result: PricingResult<Vec<f64>>,
    ) -> Result<ControlFlow<Termination>> {
        let Answer { best: point, bound, status, .. } = result.answer;
        let column = self.evaluate_point(point, &self.visit.context.without_deadline())?;
        let node = &mut *self.visit.node;
        self.can_improve =
            Some(node.state.record_pricing_result(query, &column.coefficients, bound, status));
        node.state.add_column(column);
        node.bound = node.bound.min(node.state.compute_bound(self.search.problem.objective));
        Ok(match self.search.can_prune(node.bound) {
            true => ControlFlow::Break(Termination::Pruned),
            false => ControlFlow::Continue(()),
        })
    }
}

impl NodeRelaxation for LagrangianRelaxation<'_> {
    fn select_outcome(self, termination: Termination) -> Result<NodeOutcome> {
        Ok(match (self.bisection, self.solution) {
            (Some(bisection), Some(solution)) => {
                let points =
                    solution.mixture.iter_solutions().map(|component| component.item.clone());
                self.visit.node.points = points.collect();
                NodeOutcome::Branch(bisection)
            }
            _ if termination == Termination::Paused => NodeOutcome::Requeue,
            _ => NodeOutcome::Close,
        })
    }
}

struct LocalSearchTask<'a> {
    search: &'a ConstrainedGlobalSearch<'a>,
    multistart: Multistart,
}

impl SearchTask for LocalSearchTask<'_> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        let ConstrainedGlobalSearch { problem, incumbent, warm_start, .. } = self.search;
        let take_warm_start = || lock(warm_start).take();
        self.multistart.run_round(*problem, incumbent, take_warm_start, context).map(|()| 0.0)
    }
}
