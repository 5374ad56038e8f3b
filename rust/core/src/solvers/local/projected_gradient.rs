//! Projected gradient ascent on one simplex, plain (PGD) and optimistic: Algorithm 2 of the paper.
//!
//! The inputs are the gradient `u` at the current strategy `x`, and a `prediction` of the next
//! gradient. The output is the next strategy. The state is `x_hat`, initially the starting
//! strategy.
//!
//! ```text
//! GetX:  x     = project(x_hat + learning_rate * prediction)    (PGD: prediction = 0)
//! Step:  x_hat = project(x_hat + learning_rate * u)
//! ```

use super::Method;
use super::independent::LocalOptimizer;
use crate::numerics::projection::project_with_hint;
use crate::numerics::simd::Number;

pub struct ProjectedGradientAscent<N, const OPTIMISTIC: bool> {
    learning_rate: N,
}

impl<N: Number, const OPTIMISTIC: bool> ProjectedGradientAscent<N, OPTIMISTIC> {
    /// Sets `x = project(x_hat + learning_rate * direction)`.
    #[inline(always)]
    fn take_projected_step(&self, x_hat: &[[N; 1]], direction: &[N], x: &mut [N]) {
        for ((x, &[x_hat]), &direction) in x.iter_mut().zip(x_hat).zip(direction) {
            *x = x_hat + self.learning_rate * direction;
        }
        project_with_hint(x, x_hat.as_flattened());
    }
}

impl<N: Number, const OPTIMISTIC: bool> LocalOptimizer<N>
    for ProjectedGradientAscent<N, OPTIMISTIC>
{
    /// The anchor point `x_hat`, from which both procedures step.
    type State = [N; 1];

    fn new(settings: &[Method]) -> Self {
        Self { learning_rate: N::from_fn(|lane| settings[lane].learning_rate) }
    }

    fn init_state(x: N) -> Self::State {
        [x]
    }

    #[inline(always)]
    fn get_x(&self, x_hat: &mut [Self::State], prediction: &[N], x: &mut [N]) {
        // Without a prediction the next strategy is `x_hat`, which `step` has already stored in
        // `x`.
        if OPTIMISTIC {
            self.take_projected_step(x_hat, prediction, x);
        }
    }

    #[inline(always)]
    fn step(&self, x_hat: &mut [Self::State], u: &[N], x: &mut [N]) {
        self.take_projected_step(x_hat, u, x);
        for ([x_hat], &x) in x_hat.iter_mut().zip(&*x) {
            *x_hat = x;
        }
    }
}
