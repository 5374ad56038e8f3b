//! Global search against an adversary: branch and price over polytopes of the team's strategies.
//!
//! In a node, the master problem mixes the known strategies, and its dual solution is a mixture of responses.
//! The team's best response to that mixture gives an upper bound and the next column. If the best mixture of
//! columns exceeds the incumbent, no mixture of responses can prune the node, and the node is bisected.
//!
//! The input is a [`WorstCaseEvaluator`], which gets the candidate strategies. The output is an upper bound.

use std::ops::ControlFlow;

use super::bound::compute_upper_bound;
use super::master::{MasterSolution, MaxminMaster};
use super::worst_case_evaluator::{CandidateStatus, WorstCaseEvaluator, add_grace_period};
use crate::evaluation::Circuit;
use crate::numerics::simd::add_multiple;
use crate::numerics::weighted::Weighted;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::runtime::heuristics::Heuristic;
use crate::search::branch_and_price::{
    BranchAndPrice, NodeOutcome, NodeRelaxation, NodeState, NodeVisit, PolytopeProblem,
    PolytopeTree, create_polytope_tree, select_bisection,
};
use crate::search::column_generation::{Decomposition, PricingResult, Termination};
use crate::search::mixture::{VisitedStrategy, blend_strategies};
use crate::search::scheduler::SearchTask;
use crate::search::status::{GlobalSettings, Status};
use crate::{Result, SolveContext};

/// With more actions of the adversary, the linear programs are too slow. The first limit applies to a bilinear
/// game, in which self-play is sure to converge.
const MAX_BILINEAR_ACTION_COUNT: usize = 300;
const MAX_ACTION_COUNT: usize = 2_500;
/// Column generation has converged once the bound can fall by at most this fraction of the node's optimality gap.
const CONVERGENCE_GAP_FRACTION: f64 = 0.1;
/// Dual smoothing: the weight of the realisation plan with the best bound in the plan that is priced.
const DUAL_SMOOTHING_WEIGHT: f64 = 0.5;
/// If episodes may not terminate, the uniform plan gets this weight, so that every response has some probability.
const TREMBLE_WEIGHT: f64 = 1e-9;
/// A point whose worst-case value is minus infinity is mixed with this weight of the polytope's center.
const CENTER_WEIGHT: f64 = 1e-3;
/// A change of a value or a bound counts as progress above this fraction of the pruning tolerance.
const MIN_PROGRESS_FRACTION: f64 = 1e-3;
/// Column generation ends after more than this many consecutive iterations without progress.
const MAX_STALLED_ITERATIONS: u32 = 6;
/// A node is closed after this many consecutive visits without progress.
const MAX_STALLED_VISITS: u32 = 4;

#[derive(Default)]
pub struct MaxminNodeState {
    /// The realisation plan that gave the node's bound. For a restricted model, it is valid for one visit only.
    best_plan: Option<Vec<f64>>,
    stalled_visit_count: u32,
    /// Whether the last call to the oracle reached its timeout.
    has_timed_out: bool,
}

impl NodeState for MaxminNodeState {
    fn to_child_state(&self) -> Self {
        Self { best_plan: self.best_plan.clone(), ..Self::default() }
    }

    fn heap_size_in_bytes(&self) -> usize {
        self.best_plan.as_deref().map_or(0, size_of_val)
    }
}

pub struct MaxminGlobalSearch<'a> {
    evaluator: &'a WorstCaseEvaluator<'a>,
    pub tree: PolytopeTree<MaxminNodeState>,
}

impl<'a> MaxminGlobalSearch<'a> {
    pub fn new(evaluator: &'a WorstCaseEvaluator<'a>, max_queue_bytes: usize) -> Self {
        Self { evaluator, tree: create_polytope_tree(max_queue_bytes) }
    }

    /// Returns `None` if the master problems would be too large.
    pub fn create_worker(&self) -> Option<impl SearchTask> {
        let game = &self.evaluator.game;
        let max_action_count =
            if game.is_bilinear() { MAX_BILINEAR_ACTION_COUNT } else { MAX_ACTION_COUNT };
        let problem = MaxminPolytopeProblem { evaluator: self.evaluator, is_odd_visit: false };
        (self.evaluator.adversary_model().action_count() <= max_action_count)
            .then(|| BranchAndPrice::new(problem, game.layout(), &self.tree))
    }
}

struct MaxminPolytopeProblem<'a> {
    evaluator: &'a WorstCaseEvaluator<'a>,
    /// If the problem has big-M costs, odd visits compute their columns with those costs clipped.
    is_odd_visit: bool,
}

impl PolytopeProblem for MaxminPolytopeProblem<'_> {
    type State = MaxminNodeState;

    fn incumbent_value(&self) -> f64 {
        self.evaluator.incumbent.value()
    }

    fn can_prune(&self, bound: f64) -> bool {
        bound <= self.evaluator.pruning_threshold()
    }

    fn create_time_slice(&self, context: &SolveContext) -> SolveContext {
        self.evaluator.create_time_slice(context)
    }

    fn create_relaxation<'a>(
        &'a mut self,
        visit: NodeVisit<'a, MaxminNodeState>,
    ) -> Result<impl NodeRelaxation> {
        let evaluator = self.evaluator;
        self.is_odd_visit = !self.is_odd_visit;
        let master = MaxminMaster::new(evaluator.adversary_model());
        visit.node.state.best_plan.take_if(|_| master.adversary().is_restricted());
        let incumbent_point = visit.node.is_root().then(|| evaluator.best().x.clone());
        let points = incumbent_point.into_iter().chain(visit.node.points.clone());
        let mut relaxation = MaxminRelaxation {
            evaluator,
            clipped_circuit: evaluator.clipped_circuit.as_ref().filter(|_| self.is_odd_visit),
            grace_context: add_grace_period(visit.context),
            oracle_timeout: evaluator.compute_oracle_timeout(visit.context),
            initial_bound: visit.node.bound,
            visit,
            master,
            solution: None,
            is_first_iteration: true,
            stalled_iteration_count: 0,
            max_mixture_value: f64::NEG_INFINITY,
        };
        for point in points {
            relaxation.add_point(point)?;
        }
        Ok(relaxation)
    }
}

struct MaxminRelaxation<'a> {
    evaluator: &'a WorstCaseEvaluator<'a>,
    /// The circuit with clipped big-M costs, if this visit uses it.
    clipped_circuit: Option<&'a Circuit>,
    grace_context: SolveContext,
    oracle_timeout: f64,
    /// The node's bound before this visit.
    initial_bound: f64,
    visit: NodeVisit<'a, MaxminNodeState>,
    /// The solutions of the columns are points of the polytope.
    master: MaxminMaster<Vec<f64>>,
    solution: Option<MasterSolution<Vec<f64>>>,
    is_first_iteration: bool,
    stalled_iteration_count: u32,
    max_mixture_value: f64,
}

struct ResponseQuery {
    realization_plan: Vec<f64>,
    settings: GlobalSettings,
    pruning_threshold: f64,
    pruning_tolerance: f64,
}

impl MaxminRelaxation<'_> {
    /// Adds the column of `point`, or of a point nearer the center if the payoffs of `point` are not finite.
    fn add_point(&mut self, point: Vec<f64>) -> Result<()> {
        let game = &self.evaluator.game;
        let circuit = self.clipped_circuit.unwrap_or(game.circuit);
        let move_to_center = |(z, center): (&f64, f64)| z + CENTER_WEIGHT * (center - z);
        let interior_point =
            point.iter().zip(game.layout().uniform_strategy()).map(move_to_center).collect();
        for point in [point, interior_point] {
            let x = self.visit.polytope.to_strategy(&point);
            let payoffs =
                self.master.adversary().compute_payoffs(game, circuit, &x, &self.grace_context)?;
            if self.master.add_column(point.into(), payoffs.entries) {
                break;
            }
        }
        Ok(())
    }

    /// Returns the realisation plan to price: the dual solution, smoothed and with a tremble.
    fn select_realization_plan(&self) -> Vec<f64> {
        let adversary = self.master.adversary();
        let mut plan = (self.solution.as_ref()).map_or_else(
            || adversary.make_uniform_plan(),
            |solution| solution.realization_plan.clone(),
        );
        if let Some(best_plan) = &self.visit.node.state.best_plan
            && self.stalled_iteration_count == 0
            && !self.is_first_iteration
            && Heuristic::DualSmoothing.is_enabled()
        {
            for (weight, best_weight) in plan.iter_mut().zip(best_plan) {
                *weight += DUAL_SMOOTHING_WEIGHT * (best_weight - *weight);
            }
        }
        let termination = self.evaluator.game.graph.termination_info();
        if termination.is_some_and(|termination| termination.may_not_terminate) {
            add_multiple(&mut plan, TREMBLE_WEIGHT, &adversary.make_uniform_plan());
        }
        plan
    }

    /// Returns the components of the mixture with their visits to the team's infosets against a uniform adversary.
    fn compute_component_visits(&self) -> Result<Vec<VisitedStrategy<'_>>> {
        let game = &self.evaluator.game;
        let uniform = game.layout().uniform_strategy();
        let mut components = Vec::new();
        for Weighted { weight, item: point } in
            self.solution.iter().flat_map(|solution| solution.mixture.iter_solutions())
        {
            let x =
                game.adversary.replace_entries(&self.visit.polytope.to_strategy(point), &uniform);
            let mut visit_counts = (game.problem.compute_visits(&x, &self.grace_context))
                .ignore_errors(&[ErrorKind::Inaccurate])?
                .unwrap_or_else(|| vec![1.0; game.layout().num_infosets()]);
            for (visit_count, &is_adversarial) in
                visit_counts.iter_mut().zip(&game.adversary.owns_infoset)
            {
                if is_adversarial {
                    *visit_count = 0.0;
                }
            }
            components.push(VisitedStrategy { weight, x: point, visit_counts });
        }
        Ok(components)
    }

    /// Offers the column with the best worst-case value. A mixture incurs every big-M cost that one of its
    /// components risks, so a single column can be better than the blend.
    fn offer_best_column(&self) -> Result<()> {
        let compute_value =
            |payoffs: &[f64]| self.master.adversary().compute_worst_case_value(payoffs);
        if let Some(column) = self.master.pool().find_best(compute_value)
            && (self.clipped_circuit.is_some()
                || compute_value(&column.coefficients) > self.evaluator.pruning_threshold())
        {
            let x = self.visit.polytope.to_strategy(&column.solution);
            self.evaluator.offer(&x, self.visit.context)?;
        }
        Ok(())
    }
}

impl Decomposition for MaxminRelaxation<'_> {
    type Solution = Vec<f64>;
    type Duals = ResponseQuery;

    fn solve_master(&mut self) -> Result<ControlFlow<Termination, ResponseQuery>> {
        self.solution =
            self.master.solve(&self.visit.time_slice.extend_deadline(self.oracle_timeout));
        let mixture_value =
            self.solution.as_ref().map_or(f64::NEG_INFINITY, |solution| solution.value);
        let pruning_threshold = self.evaluator.pruning_threshold();
        let pruning_tolerance = self.evaluator.pruning_tolerance();
        let (bound, has_timed_out) = (self.visit.node.bound, self.visit.node.state.has_timed_out);
        let target_gap =
            (CONVERGENCE_GAP_FRACTION * (bound - pruning_threshold)).max(pruning_tolerance / 2.0);
        if mixture_value > self.max_mixture_value + MIN_PROGRESS_FRACTION * pruning_tolerance {
            self.stalled_iteration_count = 0;
        } else {
            self.stalled_iteration_count += 1;
        }
        self.max_mixture_value = self.max_mixture_value.max(mixture_value);
        if bound - mixture_value <= target_gap && target_gap.is_finite()
            || self.stalled_iteration_count > MAX_STALLED_ITERATIONS
        {
            return Ok(ControlFlow::Break(Termination::Converged));
        }
        if !self.is_first_iteration && (self.visit.time_slice.is_stopped() || has_timed_out) {
            return Ok(ControlFlow::Break(Termination::Paused));
        }
        let settings = GlobalSettings {
            tolerance: if target_gap.is_finite() && self.stalled_iteration_count == 0 {
                (target_gap / 8.0).min(0.1 * (bound - mixture_value))
            } else {
                pruning_tolerance / 8.0
            },
            // Branch and bound alone may never find a strategy that avoids all cycles with costs.
            use_local_search: has_timed_out || pruning_threshold == f64::NEG_INFINITY,
            bound_cutoff: pruning_threshold,
            ..GlobalSettings::default()
        };
        let realization_plan = self.select_realization_plan();
        self.is_first_iteration = false;
        let query =
            ResponseQuery { realization_plan, settings, pruning_threshold, pruning_tolerance };
        Ok(ControlFlow::Continue(query))
    }

    fn solve_pricing(&mut self, query: &ResponseQuery) -> Result<Option<PricingResult<Vec<f64>>>> {
        let (game, adversary) = (&self.evaluator.game, self.master.adversary());
        let start = (self.master.find_best_column(&query.realization_plan))
            .map_or_else(|| game.layout().uniform_strategy(), |column| column.solution.to_vec());
        let answer = compute_upper_bound(
            game,
            &self.visit.polytope.vertices,
            adversary.to_response_mixture(adversary.to_strategy(&query.realization_plan)),
            &start,
            query.settings,
            self.oracle_timeout,
            &self.grace_context,
        );
        answer.map(PricingResult::from).ignore_errors(&[ErrorKind::Inaccurate])
    }

    fn add_columns(
        &mut self,
        query: ResponseQuery,
        PricingResult { answer, .. }: PricingResult<Vec<f64>>,
    ) -> Result<ControlFlow<Termination>> {
        let ResponseQuery { realization_plan, pruning_threshold, pruning_tolerance, .. } = query;
        let node = &mut *self.visit.node;
        node.state.has_timed_out = answer.status == Status::LimitReached;
        if answer.bound < node.bound {
            if answer.bound <= node.bound - MIN_PROGRESS_FRACTION * pruning_tolerance {
                self.stalled_iteration_count = 0;
            }
            (node.bound, node.state.best_plan) = (answer.bound, Some(realization_plan));
        }
        // If rounding errors keep this bound above the threshold, they would do so for any other responses.
        let is_limited_by_rounding = answer.status == Status::Stalled
            && answer.value <= pruning_threshold - pruning_tolerance / 2.0;
        if node.bound <= pruning_threshold || is_limited_by_rounding {
            return Ok(ControlFlow::Break(Termination::Pruned));
        }
        self.add_point(answer.best).map(ControlFlow::Continue)
    }
}

impl NodeRelaxation for MaxminRelaxation<'_> {
    fn select_outcome(mut self, termination: Termination) -> Result<NodeOutcome> {
        let (evaluator, layout) = (self.evaluator, self.evaluator.game.layout());
        let components = self.compute_component_visits()?;
        let blend = match components.is_empty() {
            true => layout.uniform_strategy(),
            false => blend_strategies(layout, &components),
        };
        let bisection = select_bisection(layout, self.visit.polytope, &components);
        self.offer_best_column()?;
        let status =
            evaluator.offer(&self.visit.polytope.to_strategy(&blend), self.visit.context)?;

        let is_paused = termination == Termination::Paused;
        if let Some(solution) = &self.solution {
            let recent_count =
                if is_paused { 1 + self.master.adversary().action_count() } else { 1 };
            self.master.remove_inactive_columns(solution, recent_count);
        }
        let (node, columns) = (self.visit.node, self.master.pool().columns());
        node.points = columns.iter().rev().map(|column| column.solution.to_vec()).collect();
        if is_paused
            || status == CandidateStatus::Refuted
            || node.bound <= evaluator.pruning_threshold()
        {
            return Ok(NodeOutcome::Requeue);
        }
        if let Some(bisection) = bisection.filter(|_| !evaluator.game.team.has_perfect_recall) {
            return Ok(NodeOutcome::Branch(bisection));
        }
        let has_stalled = node.bound == self.initial_bound
            && status == CandidateStatus::Rejected
            && !node.state.has_timed_out
            && !evaluator.has_pending_candidate();
        if has_stalled && self.clipped_circuit.is_some() {
            // Only a visit with the true costs can show that the node has stalled.
            return Ok(NodeOutcome::Requeue);
        }
        let stalled_visit_count = &mut node.state.stalled_visit_count;
        *stalled_visit_count = if has_stalled { *stalled_visit_count + 1 } else { 0 };
        Ok(match *stalled_visit_count < MAX_STALLED_VISITS {
            true => NodeOutcome::Requeue,
            false => NodeOutcome::Close,
        })
    }
}
