//! The interface between a method and the batch that runs it.

use super::method::Method;
use super::start::Start;
use crate::evaluation::Circuit;
use crate::model::infosets::Layout;
use crate::numerics::simd;
use crate::numerics::simd::{MAX_LANES, Mask, Number, Pack};
use crate::search::run::{RunStatus, StoppingCriteria};
use crate::{Result, SolveContext};

/// The inputs that all batches of a solve share.
#[derive(Clone, Copy)]
pub struct BatchContext<'a> {
    pub circuit: &'a Circuit,
    pub criteria: &'a StoppingCriteria,
    /// The maximum size of one run's pruned circuit, as a fraction of the full circuit's size.
    pub max_pruned_fraction: f64,
    /// Whether the solve has a single run, for which a scalar pass is faster than a packed one.
    pub is_single_run: bool,
    /// Cancels a linear solve, in which case the iteration is discarded.
    pub context: &'a SolveContext,
}

/// The evaluation of one lane's strategy in the current iteration.
pub struct LaneEvaluation<'a, N = Pack> {
    pub value: f64,
    pub gap: f64,
    /// A bound on the error in `value`, as in [`Run`](super::Run).
    pub error: f64,
    pub lane: usize,
    pub x: &'a [N],
    pub gradient: &'a PackedGradient<N>,
}

impl<N: Number> LaneEvaluation<'_, N> {
    pub fn copy_strategy(&self) -> Vec<f64> {
        simd::get_lane(self.x, self.lane).collect()
    }

    pub fn copy_gradient(&self) -> Vec<f64> {
        simd::get_lane(&self.gradient.entries, self.lane).collect()
    }

    pub fn copy_escape_strategy(&self) -> Option<Vec<f64>> {
        self.gradient.escape_strategies[self.lane].clone()
    }
}

/// The gradients of a pack of runs.
#[derive(Default)]
pub struct PackedGradient<N = Pack> {
    pub entries: Vec<N>,
    /// For each infoset, whether its entries are known to be 0 in all lanes.
    pub is_zero: Vec<bool>,
    /// For each lane whose value is minus infinity, the next strategy. The lane's entries are 0.
    pub escape_strategies: [Option<Vec<f64>>; MAX_LANES],
}

impl<N: Number> PackedGradient<N> {
    /// Returns [`Layout::compute_gap`] for each lane, and updates `is_zero`.
    #[inline(always)]
    pub fn compute_gaps(&mut self, layout: &Layout, x: &[N]) -> N {
        let mut gap = N::ZERO;
        self.is_zero.resize(layout.num_infosets(), false);
        for (actions, is_zero) in layout.ranges().zip(&mut self.is_zero) {
            let entries = &self.entries[actions.clone()];
            *is_zero = simd::is_zero(entries);
            if !*is_zero {
                gap = gap.max(simd::compute_infoset_gap(&x[actions], entries));
            }
        }
        gap
    }

    /// Returns the actions whose gradient entry in `lane` exceeds the expectation under `x`.
    pub fn find_improving_actions(
        &self,
        layout: &Layout,
        x: &[N],
        lane: usize,
    ) -> impl Iterator<Item = usize> {
        layout.ranges().flat_map(move |actions| {
            let derivative = move |action: usize| self.entries[action].get(lane);
            let expected_utility: f64 =
                actions.clone().map(|action| x[action].get(lane) * derivative(action)).sum();
            actions.filter(move |&action| derivative(action) > expected_utility)
        })
    }
}

/// The statistics of the strategy that a run would return if it stopped now.
#[derive(Clone, Copy, Default)]
pub struct BestIterate {
    pub value: f64,
    pub gap: f64,
    pub error: f64,
    pub converged: bool,
    /// The final status, once the method has terminated.
    pub final_status: Option<RunStatus>,
}

/// A method's state for a pack of runs.
pub trait Stepper: Send {
    /// The SIMD type, with one lane per run.
    type Pack: Number;

    /// Whether [`Self::observe`] does enough work to be included in a run's time.
    const IS_OBSERVE_TIMED: bool = false;
    /// Whether runs are long and return their last strategy, which partial evaluation requires.
    const ALLOWS_PARTIAL_EVALUATION: bool = false;
    /// Whether an improving action tends to enter the support a few iterations later, which lets
    /// the pruner predict the support.
    const HAS_MOMENTUM: bool = false;

    /// Creates the state from one setting and one start per lane, and the initial strategies `x`.
    fn new(settings: &[Method], starts: &[&Start], x: &[Self::Pack]) -> Self;

    /// Replaces `x`, at which `gradient` was computed, with the next strategy. Returns the `active`
    /// lanes that need an evaluation. The other active lanes used this iteration for other work.
    fn advance(
        &mut self,
        batch_context: &BatchContext,
        active: Mask,
        gradient: &PackedGradient<Self::Pack>,
        x: &mut [Self::Pack],
    ) -> Result<Mask>;

    /// Receives the evaluation of one lane and returns the run's best iterate, which by default is
    /// the last one. `evaluation` is `None` if [`Self::advance`] did not request one.
    fn observe(
        &mut self,
        batch_context: &BatchContext,
        _lane: usize,
        evaluation: Option<LaneEvaluation<Self::Pack>>,
    ) -> BestIterate {
        let LaneEvaluation { value, gap, error, .. } =
            evaluation.expect("the default `observe` requires an evaluation in every iteration");
        let converged = gap <= batch_context.criteria.tolerance;
        BestIterate {
            value,
            gap,
            error,
            converged,
            final_status: converged.then_some(RunStatus::Converged),
        }
    }

    /// Returns the strategy of the best iterate, or `None` if that is always the last strategy.
    fn get_best_strategy(&self, _lane: usize) -> Option<Vec<f64>> {
        None
    }

    /// Moves the run in `other_lane` of `other` to `lane`.
    fn transfer_lane(&mut self, lane: usize, other: &mut Self, other_lane: usize);
}
