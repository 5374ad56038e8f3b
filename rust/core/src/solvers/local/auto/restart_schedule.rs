//! The restart policy of the default method, specific to irrs: selects the next restart, or stops.
//!
//! The inputs are the values that earlier restarts reached, and the cost of a pass. The policy
//! never depends on the clock, so runs are reproducible.

use crate::evaluation::Circuit;
use crate::numerics::lbfgs::RELATIVE_ROUNDING_TOLERANCE;
use crate::runtime::heuristics::Heuristic;

/// The cost multiplier for a pass over an unmerged tree, whose local searches are much cheaper
/// because they are pruned.
const TREE_COST_FACTOR: usize = 20;
/// The maximum work of a warm-up, in coefficients.
const MAX_WARMUP_WORK: usize = 150_000_000;
/// The work in coefficients after which a run starts no further restart.
const MAX_RUN_WORK: usize = 200_000_000;
/// After a first search with more evaluations than this, any small gain would take equally long to
/// converge.
const LONG_SEARCH_EVALUATIONS: usize = 300;
/// The minimum and maximum number of steps of an optimistic warm-up.
const MIN_WARMUP_STEPS: usize = 8;
const MAX_WARMUP_STEPS: usize = 48;
/// The warm-up steps per infoset. Few infosets need few steps to coordinate.
const STEPS_PER_INFOSET: usize = 4;

/// From this circuit size on, a warm-up solves the linear system only every [`SOLVE_PERIOD`] steps.
const MIN_PERIODIC_SOLVE_SIZE: usize = 50_000;
const SOLVE_PERIOD: usize = 12;

/// The initial failure budget of resampling restarts.
const FAILURE_BUDGET: u32 = 2;
/// The initial failure budget on a tiny problem, where restarts are almost free.
const TINY_FAILURE_BUDGET: u32 = 16;
/// The maximum number of actions of a tiny problem.
const MAX_TINY_ACTIONS: usize = 24;

/// The approximate factor by which clipped big-M costs widen the payoff range.
const BIG_M_RANGE_FACTOR: f64 = 128.0;

/// The value scale of a run is the smaller of its gain over the start and the magnitude of its
/// value, but at least this fraction of the gain. The next three constants are fractions of that
/// scale.
const MIN_SCALE_FRACTION: f64 = 0.1;
/// The minimum improvement that replenishes the failure budget.
const MIN_RELATIVE_IMPROVEMENT: f64 = 1e-3;
/// A restart whose value differs from the best by more than this has found another basin.
const OTHER_BASIN_THRESHOLD: f64 = 1e-2;
/// A run stops once its value is within this distance of the maximum payoff.
const MAX_PAYOFF_TOLERANCE: f64 = 3e-3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RestartKind {
    #[default]
    Initial,
    /// Optimises the rarely reached infosets, so that the actions leading to them are not
    /// undervalued.
    RareInfosets,
    /// Takes a small random step among actions with equal gradient entries, to leave a saddle
    /// point.
    Perturbation,
    /// Resamples some infosets.
    Resampling,
}

fn estimate_pass_cost(circuit: &Circuit) -> usize {
    1 + circuit.size() * if circuit.has_blocks() { TREE_COST_FACTOR } else { 1 }
}

fn is_tiny(circuit: &Circuit) -> bool {
    circuit.layout().num_actions() <= MAX_TINY_ACTIONS
}

/// Returns the probability that a resampling restart has an optimistic warm-up. With few actions,
/// more restarts without a warm-up perform better.
pub fn get_optimistic_restart_probability(circuit: &Circuit) -> f64 {
    if is_tiny(circuit) { 0.1 } else { 0.7 }
}

/// Returns the number of steps of an optimistic warm-up.
pub fn compute_warmup_steps(circuit: &Circuit) -> u32 {
    let useful_steps = STEPS_PER_INFOSET * (circuit.layout().num_infosets() + 2);
    useful_steps
        .min(MAX_WARMUP_WORK / estimate_pass_cost(circuit))
        .clamp(MIN_WARMUP_STEPS, MAX_WARMUP_STEPS) as u32
}

/// Returns the number of optimistic steps per linear solve. The other steps perform a single sweep.
pub fn get_solve_period(circuit: &Circuit) -> usize {
    if circuit.size() >= MIN_PERIODIC_SOLVE_SIZE { SOLVE_PERIOD } else { 1 }
}

#[derive(Default)]
pub struct RestartPolicy {
    pub restart_kind: RestartKind,
    pub evaluation_count: usize,
    /// The value of the run's start.
    pub initial_value: f64,
    /// The best value before the current restart.
    previous_best_value: f64,
    /// Decreases with each resampling restart that fails to improve, by less if it finds another
    /// basin.
    failure_budget: u32,
}

impl RestartPolicy {
    /// Returns the next restart, or `None` to stop. `reached_value` is the best value of the last
    /// restart, and `best_value` that of the run.
    pub fn select_restart(
        &mut self,
        circuit: &Circuit,
        reached_value: f64,
        best_value: f64,
    ) -> Option<RestartKind> {
        let (low, high) = circuit.payoff_range();
        let gain = match circuit.has_big_m_costs() || self.initial_value == f64::NEG_INFINITY {
            // The loss at the start does not indicate how much remains to be gained.
            true => (best_value - self.initial_value)
                .min(best_value.abs().max((high - low) / BIG_M_RANGE_FACTOR)),
            false => best_value - self.initial_value,
        };
        let value_scale = gain
            .min(best_value.abs().max(MIN_SCALE_FRACTION * gain))
            .max(RELATIVE_ROUNDING_TOLERANCE / MIN_RELATIVE_IMPROVEMENT * best_value.abs());
        let previous_best_value = std::mem::replace(&mut self.previous_best_value, best_value);
        let has_improved =
            best_value > previous_best_value + MIN_RELATIVE_IMPROVEMENT * value_scale;
        let is_other_basin =
            (reached_value - previous_best_value).abs() > OTHER_BASIN_THRESHOLD * value_scale;
        self.failure_budget = match self.restart_kind {
            RestartKind::Initial if is_tiny(circuit) => TINY_FAILURE_BUDGET,
            RestartKind::Initial => FAILURE_BUDGET,
            _ if has_improved => self.failure_budget.max(2 * FAILURE_BUDGET),
            RestartKind::Resampling => {
                self.failure_budget.saturating_sub(if is_other_basin { 1 } else { 2 })
            }
            _ => self.failure_budget,
        };
        let is_within_work_limit =
            self.evaluation_count.saturating_mul(estimate_pass_cost(circuit)) <= MAX_RUN_WORK;
        let is_near_max_payoff = !circuit.has_cycles()
            && circuit.payoff_range().1 - best_value <= MAX_PAYOFF_TOLERANCE * value_scale;
        match self.restart_kind {
            RestartKind::Initial
                if !is_within_work_limit && self.evaluation_count > LONG_SEARCH_EVALUATIONS =>
            {
                None
            }
            RestartKind::Initial if is_within_work_limit || !circuit.has_blocks() => {
                Some(RestartKind::RareInfosets)
            }
            RestartKind::Initial => (!is_near_max_payoff).then_some(RestartKind::Perturbation),
            _ if has_improved && is_within_work_limit => Some(RestartKind::RareInfosets),
            RestartKind::RareInfosets => Some(RestartKind::Perturbation),
            _ => (self.failure_budget > 0
                && Heuristic::ResamplingRestart.is_enabled()
                && is_within_work_limit
                && !is_near_max_payoff)
                .then_some(RestartKind::Resampling),
        }
    }
}
