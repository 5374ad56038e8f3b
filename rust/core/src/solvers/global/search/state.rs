//! The state that all threads of a global search share, and the pruning rule.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::evaluation::Circuit;
use crate::model::infosets::BoundChange;
use crate::search::branch_and_bound::{BranchAndBound, Node};
use crate::search::incumbent::Incumbent;
use crate::search::status::{GlobalSettings, Tolerance};
use crate::solvers::global::bounds::BoundingData;

/// The work, in coefficient visits, that may be spent on boxes that only rounding error bounds keep
/// open. After that, such boxes are closed with their current bounds.
const MAX_STALLED_WORK: usize = 20_000_000;
/// The fixed cost of processing a box, in coefficient visits.
const BOX_OVERHEAD: usize = 500;

/// A box that may contain a better strategy than the incumbent.
pub struct OpenBox {
    pub bound: f64,
    pub bound_changes: Vec<BoundChange>,
}

impl Node for OpenBox {
    fn bound(&self) -> f64 {
        self.bound
    }

    fn depth(&self) -> usize {
        self.bound_changes.len()
    }

    fn size_in_bytes(&self) -> usize {
        2 * size_of::<Self>() + self.bound_changes.capacity() * size_of::<BoundChange>()
    }
}

pub struct GlobalSearchState<'a> {
    pub bounds: &'a BoundingData,
    pub circuit: &'a Circuit,
    /// The best strategy, with the lowest of the bounds that hold over all strategies.
    pub incumbent: &'a Incumbent<Vec<f64>>,
    pub boxes: BranchAndBound<OpenBox>,
    tolerance: Tolerance,
    /// The search ends once the upper bound is at most this value.
    bound_cutoff: f64,
    /// The search ends once the incumbent's value is at least this value.
    target_value: f64,
    stalled_work: AtomicUsize,
}

impl<'a> GlobalSearchState<'a> {
    pub fn new(
        bounds: &'a BoundingData,
        circuit: &'a Circuit,
        incumbent: &'a Incumbent<Vec<f64>>,
        settings: GlobalSettings,
    ) -> Self {
        let root_box = OpenBox { bound: bounds.root_bound, bound_changes: Vec::new() };
        let boxes = BranchAndBound::new(root_box, settings.max_queue_bytes);
        let tolerance =
            Tolerance { absolute: settings.tolerance, payoff_spread: circuit.payoff_spread() };
        Self {
            bounds,
            circuit,
            incumbent,
            boxes,
            tolerance,
            bound_cutoff: settings.bound_cutoff,
            target_value: settings.target_value,
            stalled_work: 0.into(),
        }
    }

    /// Returns the best upper bound so far, which is valid after [`Self::add_error_bound`].
    pub fn bound(&self) -> f64 {
        self.boxes.bound().min(self.incumbent.bound())
    }

    pub fn is_done(&self) -> bool {
        self.can_prune(self.boxes.max_open_bound().min(self.incumbent.bound()))
    }

    /// Returns `bound` plus its rounding error bound. The result bounds both the exact utility and
    /// its floating-point evaluation.
    pub fn add_error_bound(&self, bound: f64) -> f64 {
        bound + self.compute_error_bound(bound)
    }

    fn compute_error_bound(&self, bound: f64) -> f64 {
        self.bounds.compute_error_bound(bound) + self.incumbent.error()
    }

    /// Returns the gap between a box's bound and the incumbent's value at which the box is pruned.
    pub fn pruning_tolerance(&self) -> f64 {
        let value = self.incumbent.value();
        self.tolerance.pruning_tolerance(
            value,
            self.bounds.conditioning.bound_magnitude(value),
            self.compute_error_bound(value),
        )
    }

    pub fn can_prune(&self, bound: f64) -> bool {
        bound <= self.incumbent.value() + self.pruning_tolerance() || self.is_outside_window(bound)
    }

    pub fn is_outside_window(&self, bound: f64) -> bool {
        self.add_error_bound(bound) <= self.bound_cutoff
            || self.incumbent.value() >= self.target_value
    }

    /// Returns whether to close a box that cannot be pruned only because of rounding. `estimate` is
    /// its bound without rounding error bounds, and `work` is its cost in coefficient visits.
    pub fn should_abandon(&self, estimate: f64, work: usize) -> bool {
        let value = self.incumbent.value();
        self.can_prune(estimate - self.compute_error_bound(value))
            && self.stalled_work.fetch_add(work + BOX_OVERHEAD, Ordering::Relaxed)
                > MAX_STALLED_WORK
    }
}
