//! Regret matching (Hart and Mas-Colell, 2000) on one simplex: Algorithms 3 (RM, PRM) and 4 (RM+,
//! PRM+) of the paper.
//!
//! The inputs are the gradient `u` at the current strategy `x`, and a `prediction` of the next
//! gradient. The output is the next strategy. The state is the cumulative regret `r`, initially 0.
//!
//! ```text
//! GetX:  theta = max(r + prediction - <prediction, x>, 0)    (RM, RM+: prediction = 0)
//!        x     = theta / sum(theta), unchanged if theta = 0
//! Step:  r     = r + u - <u, x>                              (RM+, PRM+: r = max(r, 0))
//! ```

use super::Method;
use super::independent::LocalOptimizer;
use crate::numerics::simd::{Number, dot};

/// `PREDICTIVE` selects PRM, `PLUS` truncates negative regrets, and `LAZY` selects lazy updates.
pub struct RegretMatching<const PREDICTIVE: bool, const PLUS: bool, const LAZY: bool = false>;

impl<N: Number, const PREDICTIVE: bool, const PLUS: bool, const LAZY: bool> LocalOptimizer<N>
    for RegretMatching<PREDICTIVE, PLUS, LAZY>
{
    const LAZY: bool = LAZY;
    const SKIPS_ZERO_GRADIENTS: bool = true;

    /// The cumulative regret `r`.
    type State = [N; 1];

    fn new(_: &[Method]) -> Self {
        Self
    }

    fn init_state(_: N) -> Self::State {
        [N::ZERO]
    }

    #[inline(always)]
    fn get_x(&self, regrets: &mut [Self::State], prediction: &[N], x: &mut [N]) {
        let expected_utility = if PREDICTIVE { dot(prediction, x) } else { N::ZERO };
        let mut theta_sum = N::ZERO;
        for (&[regret], &predicted) in regrets.iter().zip(prediction) {
            theta_sum += Self::compute_theta(regret, predicted - expected_utility);
        }
        for ((&[regret], &predicted), x) in regrets.iter().zip(prediction).zip(x) {
            let theta = Self::compute_theta(regret, predicted - expected_utility);
            *x = theta_sum.select_if_greater(N::ZERO, theta / theta_sum, *x);
        }
    }

    #[inline(always)]
    fn step(&self, regrets: &mut [Self::State], u: &[N], x: &mut [N]) {
        let expected_utility = dot(u, x);
        for ([regret], &u) in regrets.iter_mut().zip(u) {
            let updated_regret = *regret + (u - expected_utility);
            *regret = if PLUS { updated_regret.max(N::ZERO) } else { updated_regret };
        }
    }
}

impl<const PREDICTIVE: bool, const PLUS: bool, const LAZY: bool>
    RegretMatching<PREDICTIVE, PLUS, LAZY>
{
    /// Returns an action's entry of `theta`, its unnormalised probability in the next strategy.
    #[inline(always)]
    fn compute_theta<N: Number>(regret: N, predicted_regret: N) -> N {
        (if PREDICTIVE { regret + predicted_regret } else { regret }).max(N::ZERO)
    }
}
