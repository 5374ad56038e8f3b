//! Decides when to treat a run's unchanged probabilities as constants, and caches the resulting
//! partially evaluated polynomial while they remain unchanged.
//!
//! Partial evaluation reorders sums. To keep a run reproducible, every decision depends only on the
//! circuit and the run's own strategies.

use super::partial_evaluation::PartiallyEvaluatedPolynomial;
use crate::evaluation::circuit::Circuit;
use crate::numerics::layout::ValueAndGradient;

/// The first iteration at which partial evaluation is considered. Most runs whose probabilities
/// stop changing earlier are about to converge.
const MIN_ITERATION: u64 = 24;
/// The number of iterations without change after which a probability becomes a constant. Each
/// invalidation doubles it.
const MIN_UNCHANGED_ITERATIONS: u64 = 3;
/// The maximum fraction of actions that may remain variables. With more, few like terms combine.
const MAX_VARIABLE_FRACTION: f64 = 0.2;
/// Partial evaluation is repeated once the number of variables has shrunk by this factor.
const RETRY_SHRINK_FACTOR: f64 = 0.6;
/// The maximum size of a polynomial, as a fraction of the circuit's size.
const MAX_SIZE_FRACTION: f64 = 0.03;
/// The maximum size of a polynomial in terms, which take about 6 MB.
const MAX_TERM_COUNT: usize = 400_000;

#[derive(Debug)]
struct Specialization {
    polynomial: PartiallyEvaluatedPolynomial,
    /// For each action, whether its probability is a variable of `polynomial`.
    is_variable: Vec<bool>,
}

#[derive(Debug, Default)]
pub struct ConstantTracker {
    iteration: u64,
    /// The most recent strategy.
    x: Vec<f64>,
    /// The last iteration in which each probability changed.
    last_change_iterations: Vec<u64>,
    invalidation_count: u32,
    /// The number of variables at the last partial evaluation, unless its result was invalidated.
    last_variable_count: Option<usize>,
    specialization: Option<Specialization>,
}

impl ConstantTracker {
    /// Records the run's next strategy `x`. Returns its value and gradient if a partially evaluated
    /// polynomial is valid for it.
    pub fn evaluate(&mut self, circuit: &Circuit, x: &[f64]) -> Option<ValueAndGradient> {
        self.record_strategy(circuit, x);
        if self.iteration >= MIN_ITERATION {
            self.update_specialization(circuit);
        }
        self.specialization
            .as_ref()
            .map(|cached| cached.polynomial.compute_value_and_gradient(&self.x))
    }

    /// Records which probabilities changed, and invalidates the polynomial if one of its constants
    /// did.
    fn record_strategy(&mut self, circuit: &Circuit, x: &[f64]) {
        self.iteration += 1;
        self.x.resize(circuit.layout().num_actions(), f64::NAN);
        self.last_change_iterations.resize(self.x.len(), 0);
        for ((previous, last_change), &x) in
            self.x.iter_mut().zip(&mut self.last_change_iterations).zip(x)
        {
            *last_change =
                if std::mem::replace(previous, x) == x { *last_change } else { self.iteration };
        }
        let is_invalidated = |Specialization { is_variable, .. }: &mut Specialization| {
            is_variable
                .iter()
                .zip(&self.last_change_iterations)
                .any(|(&is_variable, &last_change)| !is_variable && last_change == self.iteration)
        };
        if self.specialization.take_if(is_invalidated).is_some() {
            self.invalidation_count += 1;
            self.last_variable_count = None;
        }
    }

    /// Partially evaluates the circuit if few probabilities still change, or if far fewer change
    /// than at the last partial evaluation and the current polynomial is still large.
    fn update_specialization(&mut self, circuit: &Circuit) {
        let cutoff_iteration = self
            .iteration
            .saturating_sub(MIN_UNCHANGED_ITERATIONS << self.invalidation_count.min(32));
        let variable_count = self
            .last_change_iterations
            .iter()
            .filter(|&&last_change| last_change > cutoff_iteration)
            .count();
        let max_variable_count = match self.last_variable_count {
            Some(previous_count) => RETRY_SHRINK_FACTOR * previous_count as f64,
            None => MAX_VARIABLE_FRACTION * self.x.len() as f64,
        };
        let is_cheap = |Specialization { polynomial, .. }: &Specialization| {
            polynomial.size() as u64 * self.iteration < circuit.size() as u64
        };
        if variable_count as f64 >= max_variable_count
            || self.specialization.as_ref().is_some_and(is_cheap)
        {
            return;
        }
        self.last_variable_count = Some(variable_count);
        let is_variable: Vec<bool> = self
            .last_change_iterations
            .iter()
            .map(|&last_change| last_change > cutoff_iteration)
            .collect();
        let max_size = MAX_TERM_COUNT.min((MAX_SIZE_FRACTION * circuit.size() as f64) as usize);
        if let Some(polynomial) = circuit.evaluate_partially(&self.x, &is_variable, max_size) {
            self.specialization = Some(Specialization { polynomial, is_variable });
        }
    }
}
