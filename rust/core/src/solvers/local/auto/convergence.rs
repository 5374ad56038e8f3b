//! The convergence test of the default method, which is invariant to the scale of the payoffs.

use crate::evaluation::Circuit;
use crate::numerics::gradient_scale::compute_gradient_scale;

/// The target gap relative to the payoff spread and the gradient's scale, unless the tolerance is
/// larger.
const RELATIVE_TOLERANCE: f64 = 1e-6;
/// The minimum gradient scale as a fraction of the payoff spread, for optima at which the gradient
/// vanishes.
const MIN_RELATIVE_GRADIENT_SCALE: f64 = 1e-6;
/// The typical rounding error of the gap, relative to the gradient of the played actions.
const TYPICAL_RELATIVE_ROUNDING: f64 = 16.0 * f64::EPSILON;
/// The worst-case relative rounding error of the gap after long sums. A gap this large is accepted
/// only if the local search makes no further progress.
const MAX_RELATIVE_ROUNDING: f64 = 1e-12;

#[derive(Clone, Copy, Debug)]
pub struct ConvergenceTest<'a> {
    pub tolerance: f64,
    pub circuit: &'a Circuit,
}

impl ConvergenceTest<'_> {
    /// Returns the gap at which a local search stops at `x`.
    pub fn compute_target_gap(self, x: &[f64], gradient: &[f64]) -> f64 {
        let layout = self.circuit.layout();
        let spread = self.circuit.payoff_spread();
        let scale = spread.min(
            compute_gradient_scale(layout, x, gradient).max(MIN_RELATIVE_GRADIENT_SCALE * spread),
        );
        let scaled_tolerance = self.tolerance.min(self.tolerance.max(RELATIVE_TOLERANCE) * scale);
        scaled_tolerance.max(
            TYPICAL_RELATIVE_ROUNDING * layout.compute_weighted_gradient_magnitude(x, gradient),
        )
    }

    /// Returns the largest gap at `x` that may be reported as converged.
    pub fn compute_max_reported_gap(self, x: &[f64], gradient: &[f64]) -> f64 {
        self.tolerance.max(
            MAX_RELATIVE_ROUNDING
                * self.circuit.layout().compute_weighted_gradient_magnitude(x, gradient),
        )
    }
}
