//! One thread's search task in spatial branch and bound over boxes of strategies.
//!
//! Branch and bound is due to Land and Doig. The task takes open boxes from the
//! [`GlobalSearchState`], and updates its incumbent and upper bound.

use super::node_processor::BoxProcessor;
use super::state::{GlobalSearchState, OpenBox};
use crate::search::branch_and_bound::Worker;
use crate::search::scheduler::SearchTask;
use crate::{Result, SolveContext};

/// A time slice is this fraction of the elapsed time, within the limits below. A thread without a
/// box waits for the end of another worker's slice, but two workers that alternate quickly on one
/// thread evict each other's cache.
const TIME_SLICE_FRACTION: f64 = 0.02;
const MIN_TIME_SLICE_SECONDS: f64 = 3e-4;
const MAX_TIME_SLICE_SECONDS: f64 = 0.1;
/// The task's priority multiplier while the optimality gap is converging.
const CONVERGING_PRIORITY: f64 = 15.0;
/// The gap is converging if it shrank by this fraction of its current size while the elapsed time
/// doubled.
const MIN_GAP_REDUCTION: f64 = 0.1;

pub struct SpatialBranchAndBound<'a> {
    state: &'a GlobalSearchState<'a>,
    worker: Worker<'a, OpenBox>,
    /// Created on first use, because the processor allocates memory for every node.
    processor: Option<BoxProcessor<'a>>,
    /// The elapsed time at the last convergence check.
    last_check_seconds: f64,
    /// The decrease of the optimality gap during this task's steps since that check.
    gap_reduction: f64,
    is_converging: bool,
}

impl<'a> SpatialBranchAndBound<'a> {
    pub fn new(state: &'a GlobalSearchState<'a>) -> Self {
        let worker = state.boxes.create_worker();
        Self {
            state,
            worker,
            processor: None,
            last_check_seconds: 0.0,
            gap_reduction: 0.0,
            is_converging: false,
        }
    }
}

impl SearchTask for SpatialBranchAndBound<'_> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        let state = self.state;
        let compute_gap = || state.bound() - state.incumbent.value();
        let previous_gap = compute_gap();
        let processor = self.processor.get_or_insert_with(|| BoxProcessor::new(state));
        let slice_seconds = (TIME_SLICE_FRACTION * context.elapsed_seconds())
            .clamp(MIN_TIME_SLICE_SECONDS, MAX_TIME_SLICE_SECONDS);
        self.worker.process_nodes(processor, &context.subcontext(slice_seconds), context)?;
        self.gap_reduction += previous_gap - compute_gap();
        if context.elapsed_seconds() >= 2.0 * self.last_check_seconds {
            self.is_converging =
                std::mem::take(&mut self.gap_reduction) > MIN_GAP_REDUCTION * compute_gap();
            self.last_check_seconds = context.elapsed_seconds();
        }
        Ok(0.0)
    }

    fn estimate_next_work(&self) -> Option<f64> {
        self.worker.has_work(|bound| self.state.can_prune(bound)).then_some(0.0)
    }

    fn priority_multiplier(&self, _: bool) -> f64 {
        if self.is_converging { CONVERGING_PRIORITY } else { 1.0 }
    }
}
