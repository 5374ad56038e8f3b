//! One run of a local search: its stopping criteria, its trace and its result.

use crate::runtime::context::Progress;
use crate::runtime::error::{check_tolerance, require};
use crate::{Result, SolveContext};

/// The trace records every iteration up to this one, and then about 1,000 points per doubling of the count.
const MAX_DENSE_TRACE_ITERATION: u64 = 10_000;

#[derive(Clone, Copy, Debug)]
pub struct StoppingCriteria {
    /// A run has converged once its gap is at most this value. At 0, no run stops early.
    pub tolerance: f64,
    pub max_iterations: u64,
    /// Whether to stop the runs of a setting once most runs of another setting have converged sooner.
    pub use_racing: bool,
}

impl Default for StoppingCriteria {
    fn default() -> Self {
        Self { tolerance: 1e-6, max_iterations: 6000, use_racing: false }
    }
}

impl StoppingCriteria {
    pub fn validate(&self) -> Result<()> {
        check_tolerance(self.tolerance)?;
        require!(self.max_iterations > 0, "max_iter", "must be at least 1");
        Ok(())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunStatus {
    Converged,
    /// The run has not converged, and more iterations would not help.
    Stalled,
    MaxIter,
    TimeLimit,
    Interrupted,
    /// The runs of another setting converged sooner.
    LostRace,
}

impl RunStatus {
    /// Returns the status of a run that has been stopped by `context`.
    pub(crate) fn from_stopped_context(context: &SolveContext) -> Self {
        if context.without_deadline().is_stopped() { Self::Interrupted } else { Self::TimeLimit }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Converged => "converged",
            Self::Stalled => "stalled",
            Self::MaxIter => "max_iter",
            Self::TimeLimit => "time_limit",
            Self::Interrupted => "interrupted",
            Self::LostRace => "cut",
        }
    }
}

/// One evaluated strategy.
#[derive(Clone, Copy, Debug, Default)]
pub struct TracePoint {
    /// The number of gradient evaluations so far.
    pub iteration: u64,
    /// The processor time attributed to the run so far.
    pub seconds: f64,
    pub value: f64,
    pub gap: f64,
}

#[derive(Clone, Debug)]
pub struct Run {
    /// The index into the list of settings.
    pub setting_index: usize,
    /// The index into the list of starts.
    pub start_index: usize,
    /// The last strategy evaluated, to which `last` belongs.
    pub x: Vec<f64>,
    pub last: TracePoint,
    /// A bound on the error that solving for cycles adds to the value. Against an adversary, the
    /// error is infinite if the value is only a certified lower bound.
    pub error: f64,
    pub status: RunStatus,
    pub trace: Vec<TracePoint>,
}

impl Run {
    /// Creates a run without any iteration.
    pub(crate) fn new(setting_index: usize, start_index: usize, x: Vec<f64>) -> Self {
        Self {
            setting_index,
            start_index,
            x,
            last: TracePoint::default(),
            error: 0.0,
            status: RunStatus::Interrupted,
            trace: Vec::new(),
        }
    }

    pub(crate) fn record(&mut self, point: TracePoint) {
        self.last = point;
        let iteration = point.iteration;
        if iteration <= MAX_DENSE_TRACE_ITERATION
            || iteration.is_multiple_of(1 << (iteration.ilog2() - 10))
        {
            self.trace.push(point);
        }
    }

    /// Returns the combined progress of this run and of the runs that `progress` describes.
    pub(crate) fn add_to_progress(&self, progress: Progress) -> Progress {
        let TracePoint { iteration, value, .. } = self.last;
        let values = progress.value.into_iter().chain((iteration > 0).then_some(value));
        Progress {
            completed_count: progress.completed_count.max(iteration),
            value: values.reduce(f64::max),
            bound: None,
        }
    }

    /// Returns a copy of the run for each start, for a search whose result does not depend on its start.
    pub(crate) fn repeat_for_starts(&self, start_count: usize) -> Vec<Self> {
        (0..start_count).map(|start_index| Self { start_index, ..self.clone() }).collect()
    }

    pub(crate) fn finish(mut self, x: Vec<f64>, status: RunStatus) -> Self {
        if self.trace.last().is_some_and(|point| point.iteration < self.last.iteration) {
            self.trace.push(self.last);
        }
        Self { x, status, ..self }
    }
}
