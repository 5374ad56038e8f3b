//! The Pareto curve between the objective and the last reward function, by the sandwich algorithm, as in
//! Forejt, Kwiatkowska and Parker's multi-objective model checking.
//!
//! The mixtures of the known controllers form a concave curve below the true one, and each dual certificate is
//! a line above it. The pricing oracle is called for the segments where the two are furthest apart.
//!
//! A team, or an agent with bounded memory, cannot follow those mixtures. For them, a separate search runs at
//! each lower bound of a grid. The input is a [`ControllerPool`], and the output is a [`TradeoffCurve`].

use std::sync::Arc;

use super::lagrangian_master::{GapTarget, LagrangianMaster, MasterSolution};
use super::memory::{ControllerPool, FrontierSearch, PricingMode};
use super::objective::ConstrainedObjective;
use crate::model::controller::Controller;
use crate::runtime::context::lock;
use crate::search::column_generation::Column;
use crate::search::scheduler::SearchTask;
use crate::search::status::{RELATIVE_OPTIMALITY_TOLERANCE, Status, is_optimal};
use crate::{Result, SolveContext};

/// A round of the sandwich algorithm ends after this many timeouts of the oracle.
const MAX_TIMEOUTS_PER_ROUND: usize = 6;
/// Without mixing, the number of intervals of the grid of lower bounds.
const GRID_INTERVAL_COUNT: usize = 16;
/// The timeout of the first search at each grid point. It doubles with each round.
const INITIAL_TIMEOUT_SECONDS: f64 = 0.03;
/// The number of intervals at whose ends the upper bound is reported.
const BOUND_INTERVAL_COUNT: usize = 100;

/// Runs the tasks of a [`FrontierSearch`] until it is done or the context ends.
pub type FrontierSolver = fn(&FrontierSearch, &SolveContext) -> Result<()>;

pub struct TradeoffPoint {
    pub controller: Arc<Controller>,
    /// The expected total of the last reward function.
    pub total: f64,
    pub value: f64,
    /// An upper bound on the value of every controller whose total is at least `total`.
    pub bound: f64,
}

/// An upper `bound` on the value of every controller whose total is at least `total`.
pub struct TradeoffBound {
    pub total: f64,
    pub bound: f64,
}

pub struct TradeoffCurve {
    /// In increasing order of `total`.
    pub points: Vec<TradeoffPoint>,
    pub bounds: Vec<TradeoffBound>,
    pub status: Status,
}

/// A position in the plane of the curve, or a direction in it.
#[derive(Clone, Copy)]
struct Coordinates {
    total: f64,
    value: f64,
}

impl Coordinates {
    fn from_totals(totals: &[f64]) -> Self {
        Self { total: totals[totals.len() - 1], value: totals[0] }
    }
}

/// A part of the curve whose optimality gap exceeds its tolerance.
struct OpenSegment {
    /// The objective with a lower bound inside the segment.
    objective: ConstrainedObjective,
    target: GapTarget,
}

struct GridSolution {
    /// The best controller at each grid point, without repeats.
    columns: Vec<Column<Controller>>,
    is_optimal: bool,
}

/// The search for the half of a trade-off on which the last total is bounded from below.
pub struct TradeoffSearch<'a> {
    pool: &'a ControllerPool,
    /// The last reward function has no lower bound.
    objective: ConstrainedObjective,
    max_states: u32,
    solve_frontier: FrontierSolver,
    timeout: f64,
    is_done: bool,
}

impl<'a> TradeoffSearch<'a> {
    pub fn new(
        pool: &'a ControllerPool,
        objective: ConstrainedObjective,
        max_states: u32,
        solve_frontier: FrontierSolver,
    ) -> Self {
        let timeout = INITIAL_TIMEOUT_SECONDS;
        Self { pool, objective, max_states, solve_frontier, timeout, is_done: false }
    }

    fn can_mix(&self) -> bool {
        self.pool.can_mix() && self.max_states == u32::MAX
    }

    /// Returns the vertices of the curve of mixtures of columns with at most `max_states`, from the highest
    /// value to the highest total.
    fn find_vertices(
        &self,
        master: &LagrangianMaster<Controller>,
        max_states: u32,
    ) -> Vec<MasterSolution<Controller>> {
        let find_extreme = |direction: Coordinates| {
            let score = |totals: &[f64]| {
                let Coordinates { total, value } = Coordinates::from_totals(totals);
                direction.total * total + direction.value * value
            };
            (master.solve_for_score(&self.objective, max_states, score))
                .filter(MasterSolution::is_feasible)
        };
        let estimate_noise =
            |x: f64, y: f64| RELATIVE_OPTIMALITY_TOLERANCE / 1e3 * x.abs().max(y.abs());
        let mut vertices = Vec::from_iter(find_extreme(Coordinates { total: 0.0, value: 1.0 }));
        let mut pending = Vec::from_iter(find_extreme(Coordinates { total: 1.0, value: 0.0 }));
        while let (Some(left), Some(right)) = (vertices.last(), pending.last()) {
            let [left, right] =
                [left, right].map(|vertex| Coordinates::from_totals(vertex.totals()));
            let (width, height) = (right.total - left.total, left.value - right.value);
            let total_noise = estimate_noise(left.total, right.total);
            let value_noise = estimate_noise(left.value, right.value);
            let is_above_chord = |solution: &MasterSolution<_>| {
                let Coordinates { total, value } = Coordinates::from_totals(solution.totals());
                height * (total - left.total) + width * (value - left.value)
                    > height * total_noise + width * value_noise
            };
            let normal = Coordinates { total: height, value: width };
            if width <= total_noise {
                pending.pop();
            } else if height <= value_noise {
                vertices.pop();
                vertices.extend(pending.pop());
            } else if let Some(vertex) = find_extreme(normal).filter(is_above_chord) {
                pending.push(vertex);
            } else {
                vertices.extend(pending.pop());
            }
        }
        vertices
    }

    /// Returns the objective whose last lower bound is one tolerance above `total`.
    fn make_objective_above(&self, total: f64) -> ConstrainedObjective {
        let (objective, last_index) = (&self.objective, self.objective.reward_count() - 1);
        let min_offset =
            4.0 * objective.with_last_lower_bound(total).feasibility_margin(last_index);
        let offset =
            (objective.tolerance * objective.max_rewards[last_index].min(1.0)).max(min_offset);
        objective.with_last_lower_bound(total + offset)
    }

    fn compute_tolerance(&self, value: f64) -> f64 {
        (self.objective.tolerance * self.objective.max_rewards[0].min(1.0))
            .max(RELATIVE_OPTIMALITY_TOLERANCE * value.abs())
    }

    /// Returns the open segments in decreasing order of their optimality gaps.
    fn find_open_segments(&self) -> Vec<OpenSegment> {
        let master = lock(&self.pool.master);
        let bound = master.compute_bound(&self.objective);
        if bound == f64::NEG_INFINITY {
            return Vec::new();
        }
        let vertices: Vec<_> = (self.find_vertices(&master, u32::MAX).iter())
            .map(|vertex| Coordinates::from_totals(vertex.totals()))
            .collect();
        let make_segment = |objective, optimality_gap, value| OpenSegment {
            objective,
            target: GapTarget { optimality_gap, pruning_tolerance: self.compute_tolerance(value) },
        };
        let (Some(leftmost), Some(rightmost)) = (vertices.first(), vertices.last()) else {
            return vec![make_segment(self.objective.clone(), f64::INFINITY, 0.0)];
        };
        let mut segments =
            vec![make_segment(self.objective.clone(), bound - leftmost.value, leftmost.value)];
        let outer_objective = self.make_objective_above(rightmost.total);
        if !master.is_proved_infeasible(&outer_objective) {
            segments.push(make_segment(outer_objective, f64::INFINITY, rightmost.value));
        }
        for &[left, right] in vertices.array_windows() {
            // The largest distance of a line above a segment is at one of the segment's endpoints.
            let endpoints =
                [left, right].map(|vertex| (self.make_objective_above(vertex.total), vertex.value));
            let compute_gap = |certificate| {
                (endpoints.iter())
                    .map(|(objective, value)| objective.compute_bound(certificate) - value)
                    .fold(f64::MIN, f64::max)
            };
            let gap = master.certificates.iter().map(compute_gap).fold(f64::INFINITY, f64::min);
            let objective = self.objective.with_last_lower_bound((left.total + right.total) / 2.0);
            segments.push(make_segment(objective, gap, left.value.abs().min(right.value.abs())));
        }
        segments.retain(|segment| segment.target.optimality_gap > segment.target.pruning_tolerance);
        segments.sort_by(|a, b| b.target.optimality_gap.total_cmp(&a.target.optimality_gap));
        segments
    }

    /// Calls the oracle for each open segment, and returns whether another round can help.
    fn run_sandwich_round(&self, context: &SolveContext) -> Result<bool> {
        let (mut can_improve, mut timeout_count) = (false, 0);
        for OpenSegment { objective, target } in self.find_open_segments() {
            context.check_stopped()?;
            let report = self.pool.generate_controllers(
                &objective,
                PricingMode::AnySize(target),
                context,
            )?;
            can_improve |= report.can_improve;
            timeout_count += usize::from(report.has_timed_out);
            if timeout_count == MAX_TIMEOUTS_PER_ROUND {
                break;
            }
        }
        Ok(can_improve)
    }

    /// Returns an objective for each grid point, from the highest lower bound to none.
    fn make_grid_objectives(&self) -> Vec<ConstrainedObjective> {
        let vertices = self.find_vertices(&lock(&self.pool.master), self.max_states);
        let mut lower_bounds = Vec::new();
        if let [leftmost, .., rightmost] = &vertices[..] {
            let [min_total, max_total] =
                [leftmost, rightmost].map(|vertex| Coordinates::from_totals(vertex.totals()).total);
            lower_bounds.extend((0..GRID_INTERVAL_COUNT).map(|k| {
                max_total - (max_total - min_total) * k as f64 / GRID_INTERVAL_COUNT as f64
            }));
        }
        (lower_bounds.into_iter().chain([f64::NEG_INFINITY]))
            .map(|lower_bound| self.objective.with_last_lower_bound(lower_bound))
            .collect()
    }

    fn select_grid_controllers(&self) -> GridSolution {
        let (objectives, master) = (self.make_grid_objectives(), lock(&self.pool.master));
        let mut solution = GridSolution { columns: Vec::new(), is_optimal: true };
        for objective in objectives.iter().rev() {
            let is_admissible = |column: &&Column<_>| {
                column.state_count <= self.max_states
                    && column.is_finite()
                    && objective.is_feasible(&column.coefficients)
            };
            let sort_key = |column: &Column<_>| {
                let Coordinates { total, value } = Coordinates::from_totals(&column.coefficients);
                (value, total)
            };
            let best_column = (master.columns().iter().filter(is_admissible))
                .max_by(|a, b| sort_key(a).partial_cmp(&sort_key(b)).expect("totals are finite"));
            let value = best_column.map_or(f64::NEG_INFINITY, |column| column.coefficients[0]);
            solution.is_optimal &=
                is_optimal(value, master.compute_bound(objective), self.objective.tolerance);
            solution.columns.extend(best_column.cloned());
        }
        solution.columns.dedup_by(|a, b| a.coefficients == b.coefficients);
        solution
    }

    pub fn build_curve(&self, context: &SolveContext) -> Result<TradeoffCurve> {
        let GridSolution { columns, is_optimal } = if self.can_mix() {
            let vertices = self.find_vertices(&lock(&self.pool.master), u32::MAX);
            let columns =
                vertices.iter().map(|vertex| self.pool.merge_mixture(&vertex.mixture, context));
            GridSolution { columns: columns.collect::<Result<_>>()?, is_optimal: true }
        } else {
            self.select_grid_controllers()
        };
        let is_gap_closed = is_optimal && self.find_open_segments().is_empty();
        let master = lock(&self.pool.master);
        let compute_bound =
            |total| master.compute_bound(&self.objective.with_last_lower_bound(total));
        let make_point = |column: Column<Controller>| {
            let Coordinates { total, value } = Coordinates::from_totals(&column.coefficients);
            let error = column.error.max(RELATIVE_OPTIMALITY_TOLERANCE / 10.0 * value.abs());
            let bound = compute_bound(total) + error;
            TradeoffPoint { controller: column.solution, total, value, bound }
        };
        let points: Vec<_> = columns.into_iter().map(make_point).collect();
        let mut bounds = Vec::new();
        if let (Some(leftmost), Some(rightmost)) = (points.first(), points.last()) {
            let width = rightmost.total - leftmost.total;
            let totals = (0..=BOUND_INTERVAL_COUNT)
                .map(|k| leftmost.total + width * k as f64 / BOUND_INTERVAL_COUNT as f64);
            bounds.extend(totals.map(|total| TradeoffBound { total, bound: compute_bound(total) }));
        }
        let status = match self.is_done {
            _ if master.is_proved_infeasible(&self.objective) => Status::Infeasible,
            _ if is_gap_closed => Status::Optimal,
            true => Status::Stalled,
            false => Status::LimitReached,
        };
        Ok(TradeoffCurve { points, bounds, status })
    }
}

impl SearchTask for TradeoffSearch<'_> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        let has_converged = !self.run_sandwich_round(context)?;
        if self.can_mix() {
            self.is_done = has_converged;
            return Ok(0.0);
        }
        for objective in self.make_grid_objectives() {
            context.check_stopped()?;
            let frontier = FrontierSearch::new(self.pool, objective, self.max_states, context)?;
            if !frontier.is_done() {
                (self.solve_frontier)(&frontier, &context.subcontext(self.timeout))?;
            }
        }
        self.timeout *= 2.0;
        self.is_done = has_converged && self.select_grid_controllers().is_optimal;
        Ok(0.0)
    }

    fn estimate_next_work(&self) -> Option<f64> {
        (!self.is_done).then_some(0.0)
    }
}
