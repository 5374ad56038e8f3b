//! The restricted master problem under constraints, and the choice of the next Lagrange multipliers.
//!
//! A column's coefficients are the expected totals of the reward functions. The inputs are columns and the
//! results of pricing. The outputs are the best feasible mixture, the next [`PricingQuery`], and the Lagrangian bound.

use super::master_program::solve_master_program;
use super::objective::{ConstrainedObjective, DualCertificate};
use crate::numerics::linear_program::SimplexStatus;
use crate::search::column_generation::{Column, ColumnMixture, ColumnPool};
use crate::search::incumbent::MIN_RELATIVE_GAIN;
use crate::search::status::Status;

/// A smaller weight in a mixture is a rounding error.
const MIN_MIXTURE_WEIGHT: f64 = 1e-14;
/// If no mixture satisfies the exact constraints, they are relaxed by this fraction of their feasibility margins.
const MARGIN_FRACTION: f64 = 0.9;
/// A column is improving if its reduced cost exceeds this fraction of the magnitude of its terms.
const MIN_RELATIVE_REDUCED_COST: f64 = 1e-13;
/// The multiplier added for a total that has been infinite, relative to the other multipliers.
const INITIAL_PERTURBATION: f64 = 1e-2;
const PERTURBATION_DECAY: f64 = 1e-2;
const MIN_PERTURBATION: f64 = 1e-12;
/// After a timeout, the oracle gets twice the time unless its column closes this fraction of the pricing gap.
const MIN_PROGRESS_FRACTION: f64 = 0.03;
const INITIAL_TIMEOUT_SECONDS: f64 = 0.02;
/// The oracle's tolerance as a fraction of the remaining optimality gap, or of the remaining violation.
const PRICING_GAP_FRACTION: f64 = 0.05;

/// Returns the sum of `totals` weighted by `multipliers`. A total whose multiplier is 0 may be infinite.
fn compute_weighted_total(multipliers: &[f64], totals: &[f64]) -> f64 {
    let terms = multipliers.iter().zip(totals).filter(|&(&multiplier, _)| multiplier > 0.0);
    terms.map(|(multiplier, total)| multiplier * total).sum()
}

pub struct MasterSolution<T> {
    pub mixture: ColumnMixture<T>,
    /// One for each reward function. The objective's is 1, or 0 if no feasible mixture was found.
    pub multipliers: Vec<f64>,
    /// Only at `Optimal` does no column have a higher weighted total than `mixture`.
    pub status: SimplexStatus,
}

impl<T> MasterSolution<T> {
    pub fn is_feasible(&self) -> bool {
        self.multipliers[0] > 0.0
    }

    pub fn totals(&self) -> &[f64] {
        &self.mixture.coefficients
    }

    /// Returns the mixture's objective value.
    pub fn value(&self) -> f64 {
        self.totals()[0]
    }
}

/// The dual solution of the master problem, which defines a column's reduced cost.
struct DualSolution {
    multipliers: Vec<f64>,
    /// The highest weighted total of any column in the pool.
    max_weighted_total: f64,
}

/// The parameters of one call to the pricing oracle.
pub struct PricingQuery {
    /// The master problem's multipliers, perturbed at `perturbed_indices`.
    pub multipliers: Vec<f64>,
    perturbed_indices: Vec<usize>,
    dual_solution: Option<DualSolution>,
    pub timeout: f64,
    /// The optimality gap at which the oracle may stop.
    pub tolerance: f64,
    /// The smallest tolerance that a later query can need.
    min_tolerance: f64,
}

/// The state of the constrained search from which a query's tolerance is derived.
#[derive(Clone, Copy)]
pub struct GapTarget {
    /// The current upper bound minus the current value.
    pub optimality_gap: f64,
    /// The optimality gap at which the search stops.
    pub pruning_tolerance: f64,
}

impl PricingQuery {
    pub fn with_tolerance_for(self, objective: &ConstrainedObjective, target: GapTarget) -> Self {
        let min_tolerance = self.multipliers[0] * target.pruning_tolerance / 4.0;
        match &self.dual_solution {
            Some(DualSolution { multipliers, max_weighted_total }) if multipliers[0] == 0.0 => {
                let violation =
                    compute_weighted_total(&multipliers[1..], &objective.lower_bounds[1..])
                        - max_weighted_total;
                let tolerance = PRICING_GAP_FRACTION * violation.max(0.0);
                Self { tolerance, min_tolerance: f64::INFINITY, ..self }
            }
            _ if target.optimality_gap.is_finite() => {
                let tolerance = self.multipliers[0] * PRICING_GAP_FRACTION * target.optimality_gap;
                Self { tolerance: min_tolerance.max(tolerance), min_tolerance, ..self }
            }
            _ => Self { tolerance: min_tolerance, min_tolerance, ..self },
        }
    }
}

pub struct LagrangianMaster<T> {
    pool: ColumnPool<T>,
    pub certificates: Vec<DualCertificate>,
    /// A total whose multiplier is 0 can be infinite in the oracle's solution, which then cannot enter a
    /// mixture. The multipliers at these indices are increased until an improving column is found.
    perturbed_indices: Vec<usize>,
    perturbation: f64,
    pricing_timeout: f64,
}

impl<T> Default for LagrangianMaster<T> {
    fn default() -> Self {
        Self {
            pool: ColumnPool::default(),
            certificates: Vec::new(),
            perturbed_indices: Vec::new(),
            perturbation: INITIAL_PERTURBATION,
            pricing_timeout: INITIAL_TIMEOUT_SECONDS,
        }
    }
}

impl<T> LagrangianMaster<T> {
    pub fn columns(&self) -> &[Column<T>] {
        self.pool.columns()
    }

    pub fn add_column(&mut self, column: Column<T>) {
        self.pool.insert_nondominated(column);
    }

    /// Returns the best mixture of the columns with finite totals and at most `max_states`, if there are any.
    pub fn solve(
        &self,
        objective: &ConstrainedObjective,
        max_states: u32,
    ) -> Option<MasterSolution<T>> {
        self.solve_for_score(objective, max_states, |totals| totals[0])
    }

    /// Like [`Self::solve`], but maximises `score`, a linear function of the totals.
    pub fn solve_for_score(
        &self,
        objective: &ConstrainedObjective,
        max_states: u32,
        score: impl Fn(&[f64]) -> f64,
    ) -> Option<MasterSolution<T>> {
        let columns: Vec<_> = (self.columns().iter())
            .filter(|column| column.state_count <= max_states && column.is_finite())
            .collect();
        if columns.is_empty() {
            return None;
        }
        let scores: Vec<f64> = columns.iter().map(|column| score(&column.coefficients)).collect();
        let solve_with_margin = |margin_fraction: f64| {
            let surpluses = objective.constraint_indices().map(|j| {
                let lower_bound =
                    objective.lower_bounds[j] - margin_fraction * objective.feasibility_margin(j);
                columns.iter().map(|column| column.coefficients[j] - lower_bound).collect()
            });
            solve_master_program(&scores, &surpluses.collect::<Vec<_>>())
        };
        let solution = Some(solve_with_margin(0.0))
            .filter(|solution| solution.is_feasible)
            .unwrap_or_else(|| solve_with_margin(MARGIN_FRACTION));

        let mut multipliers = vec![0.0; objective.reward_count()];
        multipliers[0] = f64::from(solution.is_feasible);
        for (j, dual_value) in objective.constraint_indices().zip(solution.dual_values) {
            multipliers[j] = dual_value;
        }
        let mixture = ColumnMixture::new(columns, &solution.weights, MIN_MIXTURE_WEIGHT)?;
        Some(MasterSolution { mixture, multipliers, status: solution.status })
    }

    /// Returns the query for the multipliers of `solution`, with a tolerance of 0.
    pub fn create_query(
        &self,
        objective: &ConstrainedObjective,
        solution: Option<&MasterSolution<T>>,
    ) -> PricingQuery {
        let dual_solution = solution.map(|solution| DualSolution {
            multipliers: solution.multipliers.clone(),
            max_weighted_total: compute_weighted_total(&solution.multipliers, solution.totals()),
        });
        let mut multipliers = solution
            .map_or(vec![0.0; objective.reward_count()], |solution| solution.multipliers.clone());
        if solution.is_none() && self.perturbed_indices.iter().all(|&j| j == 0) {
            multipliers[0] = 1.0;
        }
        let reward_scale = Some(compute_weighted_total(&multipliers, &objective.max_rewards))
            .filter(|&scale| scale > 0.0)
            .unwrap_or(1.0);
        for &j in &self.perturbed_indices {
            multipliers[j] += self.perturbation * reward_scale / objective.max_rewards[j];
        }
        PricingQuery {
            multipliers,
            perturbed_indices: self.perturbed_indices.clone(),
            dual_solution,
            timeout: self.pricing_timeout,
            tolerance: 0.0,
            min_tolerance: 0.0,
        }
    }

    /// Records the oracle's `bound` and `status` for `query`, and the `totals` of its best solution.
    ///
    /// Returns whether more pricing can help: the solution has a positive reduced cost, or another query with
    /// other multipliers, a longer timeout or a smaller tolerance may find one that has.
    pub fn record_pricing_result(
        &mut self,
        query: PricingQuery,
        totals: &[f64],
        bound: f64,
        status: Status,
    ) -> bool {
        let has_timed_out = status == Status::LimitReached;
        let can_refine = status == Status::Optimal
            && query.tolerance > query.min_tolerance
            && bound - compute_weighted_total(&query.multipliers, totals) > query.min_tolerance;
        let new_infinite_indices: Vec<usize> = (0..totals.len())
            .filter(|j| totals[*j].is_infinite() && !query.perturbed_indices.contains(j))
            .collect();
        let is_finite = totals.iter().all(|total| total.is_finite());
        let (mut is_improving, mut has_progressed) = (is_finite, is_finite);
        if is_finite
            && let Some(DualSolution { multipliers, max_weighted_total }) = query.dual_solution
        {
            let magnitudes: Vec<f64> = totals.iter().map(|total| total.abs()).collect();
            let reduced_cost = compute_weighted_total(&multipliers, totals) - max_weighted_total;
            is_improving = reduced_cost
                > MIN_RELATIVE_REDUCED_COST * compute_weighted_total(&multipliers, &magnitudes);
            has_progressed = reduced_cost
                > (MIN_PROGRESS_FRACTION * (bound - max_weighted_total))
                    .max(MIN_RELATIVE_GAIN * max_weighted_total.abs());
        }
        self.certificates.push(DualCertificate { multipliers: query.multipliers, bound });
        if has_timed_out && !has_progressed {
            self.pricing_timeout = self.pricing_timeout.max(2.0 * query.timeout);
        }
        let can_reduce_perturbation = is_finite
            && !query.perturbed_indices.is_empty()
            && self.perturbation > MIN_PERTURBATION;
        if is_improving {
            self.perturbed_indices.clear();
        } else if can_reduce_perturbation {
            self.perturbation *= PERTURBATION_DECAY;
        }
        self.perturbed_indices.retain(|j| !new_infinite_indices.contains(j));
        self.perturbed_indices.extend(&new_infinite_indices);
        is_improving
            || !new_infinite_indices.is_empty()
            || can_reduce_perturbation
            || has_timed_out
            || can_refine
    }

    /// Returns whether the oracle has needed more than its initial timeout.
    pub fn has_increased_timeout(&self) -> bool {
        self.pricing_timeout > INITIAL_TIMEOUT_SECONDS
    }

    /// Returns the lowest upper bound that the certificates prove for `objective`.
    pub fn compute_bound(&self, objective: &ConstrainedObjective) -> f64 {
        let bounds =
            self.certificates.iter().map(|certificate| objective.compute_bound(certificate));
        bounds.fold(f64::INFINITY, f64::min)
    }

    pub fn is_proved_infeasible(&self, objective: &ConstrainedObjective) -> bool {
        self.certificates.iter().any(|certificate| objective.is_proved_infeasible_by(certificate))
    }
}
