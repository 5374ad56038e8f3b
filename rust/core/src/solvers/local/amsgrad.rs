//! AMSGrad (Reddi, Kale and Kumar, 2018) on one simplex: Algorithm 5 of the paper, with the square
//! root that the listing omits from the step.
//!
//! The input is the gradient `u` at the current strategy `x`, and the output is the next strategy.
//! The state is `m`, `v` and `v_hat`, initially 0.
//!
//! ```text
//! GetX:  x is unchanged
//! Step:  m     = beta1 * m + (1 - beta1) * u
//!        v     = beta2 * v + (1 - beta2) * u^2
//!        v_hat = max(v_hat, v)
//!        x     = project(x + learning_rate * m / sqrt(v_hat)), with weights sqrt(v_hat)
//! ```

use super::Method;
use super::independent::LocalOptimizer;
use crate::numerics::projection::project_weighted;
use crate::numerics::simd::Number;

/// The substitute for the inverse of a zero weight. It far exceeds the inverse of any positive
/// weight, so such actions absorb the remaining probability mass, as they do in the limit.
const INVERSE_OF_ZERO_WEIGHT: f64 = 1e200;

pub struct AmsGrad<N> {
    learning_rate: N,
    beta1: N,
    beta2: N,
}

impl<N: Number> LocalOptimizer<N> for AmsGrad<N> {
    const HAS_MOMENTUM: bool = true;

    /// `[m, v, v_hat, 1 / sqrt(v_hat)]`. The weighted projection reads the last element.
    type State = [N; 4];

    fn new(settings: &[Method]) -> Self {
        Self {
            learning_rate: N::from_fn(|lane| settings[lane].learning_rate),
            beta1: N::from_fn(|lane| settings[lane].betas[0]),
            beta2: N::from_fn(|lane| settings[lane].betas[1]),
        }
    }

    fn init_state(_: N) -> Self::State {
        [N::ZERO; 4]
    }

    #[inline(always)]
    fn get_x(&self, _: &mut [Self::State], _: &[N], _: &mut [N]) {}

    #[inline(always)]
    fn step(&self, state: &mut [Self::State], u: &[N], x: &mut [N]) {
        for (([m, v, v_hat, inverse_weight], &u), x) in state.iter_mut().zip(u).zip(x.iter_mut()) {
            *m = self.beta1 * *m + (N::ONE - self.beta1) * u;
            *v = self.beta2 * *v + (N::ONE - self.beta2) * (u * u);
            *v_hat = v_hat.max(*v);
            *inverse_weight = v_hat.select_if_greater(
                N::ZERO,
                N::ONE / v_hat.sqrt(),
                N::splat(INVERSE_OF_ZERO_WEIGHT),
            );
            *x += v_hat.select_if_greater(
                N::ZERO,
                self.learning_rate * (*m * *inverse_weight),
                N::ZERO,
            );
        }
        project_weighted(x, state);
    }
}
