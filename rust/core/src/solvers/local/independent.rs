//! Algorithm 1 of the paper: first-order optimisation over a product of simplices, with an
//! independent local optimiser at each infoset.
//!
//! The inputs are a starting strategy and, in each iteration, the gradient at the current strategy.
//! The output is the next strategy.
//!
//! ```text
//! repeat:
//!     u = gradient of the utility at x        (computed by the batch)
//!     for each infoset i:
//!         optimizer[i].Step(u[i])
//!         x[i] = optimizer[i].GetX(prediction = u[i])
//! ```

use super::stepper::{BatchContext, PackedGradient, Stepper};
use super::{Method, Start};
use crate::Result;
use crate::numerics::simd;
use crate::numerics::simd::{Mask, Number};
use crate::runtime::heuristics::Heuristic;

/// An optimiser over one simplex, for a pack of runs. Each slice has one entry per action.
pub trait LocalOptimizer<N>: Send {
    /// The optimiser's state for one action.
    type State: AsRef<[N]> + AsMut<[N]> + Copy + Send;

    /// Creates the optimiser from one setting per lane.
    fn new(settings: &[Method]) -> Self;

    /// Returns the initial state of an action whose initial probability is `x`.
    fn init_state(x: N) -> Self::State;

    /// `GetX` in the paper: replaces `x` with the next strategy. `prediction` is the last gradient.
    fn get_x(&self, state: &mut [Self::State], prediction: &[N], x: &mut [N]);

    /// Whether an infoset skips the update in each iteration in which its gap is within the
    /// tolerance.
    const LAZY: bool = false;

    /// Whether a second consecutive zero gradient leaves the state and the strategy bitwise
    /// unchanged.
    const SKIPS_ZERO_GRADIENTS: bool = false;

    /// As in [`Stepper::HAS_MOMENTUM`].
    const HAS_MOMENTUM: bool = false;

    /// `Step` in the paper: updates `state` with the gradient `u` at `x`.
    fn step(&self, state: &mut [Self::State], u: &[N], x: &mut [N]);
}

pub struct Independent<N, L: LocalOptimizer<N>> {
    settings: Vec<Method>,
    optimizer: L,
    state: Vec<L::State>,
    /// For each infoset, whether its last gradient was 0 in all lanes.
    was_zero: Vec<bool>,
}

impl<N: Number, L: LocalOptimizer<N>> Stepper for Independent<N, L> {
    type Pack = N;

    const ALLOWS_PARTIAL_EVALUATION: bool = true;
    const HAS_MOMENTUM: bool = L::HAS_MOMENTUM;

    fn new(settings: &[Method], _: &[&Start], x: &[N]) -> Self {
        Self {
            settings: settings.to_vec(),
            optimizer: L::new(settings),
            state: x.iter().map(|&x| L::init_state(x)).collect(),
            was_zero: Vec::new(),
        }
    }

    /// The listing calls `GetX` first, but its first call returns the starting strategy. The loop
    /// is therefore rotated to begin with `Step`.
    #[inline(always)]
    fn advance(
        &mut self,
        batch_context: &BatchContext,
        active: Mask,
        gradient: &PackedGradient<N>,
        x: &mut [N],
    ) -> Result<Mask> {
        let tolerance = N::splat(batch_context.criteria.tolerance);
        let mut snapshot = Vec::new();
        let skips_zero_gradients =
            L::SKIPS_ZERO_GRADIENTS && Heuristic::ZeroGradientSkipping.is_enabled();
        let layout = batch_context.circuit.layout();
        self.was_zero.resize(layout.num_infosets(), false);
        for ((actions, &is_zero), was_zero) in
            layout.ranges().zip(&gradient.is_zero).zip(&mut self.was_zero)
        {
            if skips_zero_gradients && std::mem::replace(was_zero, is_zero) && is_zero {
                continue;
            }
            let state = &mut self.state[actions.clone()];
            let u = &gradient.entries[actions.clone()];
            let x = &mut x[actions];
            let gap = if L::LAZY { simd::compute_infoset_gap(x, u) } else { N::ZERO };
            if L::LAZY {
                snapshot.clear();
                snapshot.extend(x.iter().copied().zip(state.iter().copied()));
            }
            self.optimizer.step(state, u, x);
            self.optimizer.get_x(state, u, x);
            // With lazy updates, undo the update in the lanes whose gap is within the tolerance.
            for ((old_x, old_state), (x, state)) in snapshot.iter().zip(x.iter_mut().zip(state)) {
                *x = gap.select_if_greater(tolerance, *x, *old_x);
                for (new_value, &old_value) in state.as_mut().iter_mut().zip(old_state.as_ref()) {
                    *new_value = gap.select_if_greater(tolerance, *new_value, old_value);
                }
            }
        }
        for (lane, escape_strategy) in gradient.escape_strategies.iter().enumerate() {
            simd::set_lane(x, lane, escape_strategy.iter().flatten().copied());
        }
        Ok(active)
    }

    fn transfer_lane(&mut self, lane: usize, other: &mut Self, other_lane: usize) {
        self.settings[lane] = other.settings[other_lane];
        self.optimizer = L::new(&self.settings);
        self.was_zero.clear();
        for (action_state, other_state) in self.state.iter_mut().zip(&other.state) {
            simd::set_lane(
                action_state.as_mut(),
                lane,
                simd::get_lane(other_state.as_ref(), other_lane),
            );
        }
    }
}
