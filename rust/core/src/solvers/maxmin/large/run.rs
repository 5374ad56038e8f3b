//! Runs a training of the team as a local solve, which computes no upper bound. The run's gap has
//! the same definition as in the other maxmin runs.

use super::training::{RoundOutcome, StationarityGap, Training};
use crate::runtime::context::Progress;
use crate::search::run::{Run, RunStatus, StoppingCriteria, TracePoint};
use crate::solvers::maxmin::worst_case_evaluator::WorstCaseValue;
use crate::{Error, Result, SolveContext};

/// An iteration computes one gradient for each side.
const GRADIENTS_PER_ITERATION: u64 = 2;

/// Appends `point` to the trace, with the better of `worst_case` and the run's best result so far.
fn record_result(run: &mut Run, worst_case: WorstCaseValue, gap: f64, point: TracePoint) {
    let is_best = worst_case.value > run.last.value
        || worst_case.value == run.last.value && gap < run.last.gap;
    let (value, gap) =
        if is_best { (worst_case.value, gap) } else { (run.last.value, run.last.gap) };
    if is_best {
        (run.x, run.error) = (worst_case.x, if worst_case.is_exact { 0.0 } else { f64::INFINITY });
    }
    run.last = TracePoint { value, gap, ..point };
    run.trace.push(run.last);
}

/// Trains until `criteria` are met, starting from the worst-case value of the `initial` strategy.
/// The run's error is infinite if its value is not exact. `training` is `None` if its setup was
/// interrupted.
pub fn run_training(
    training: Option<Training>,
    initial: WorstCaseValue,
    criteria: &StoppingCriteria,
    context: &SolveContext,
) -> Result<Run> {
    let mut run = Run::new(0, 0, Vec::new());
    let make_trace_point = |iteration_count| TracePoint {
        iteration: 1 + GRADIENTS_PER_ITERATION * iteration_count,
        seconds: context.elapsed_seconds(),
        ..TracePoint::default()
    };
    run.last.value = f64::NEG_INFINITY;
    record_result(&mut run, initial, f64::INFINITY, make_trace_point(0));
    let max_iterations = (criteria.max_iterations - 1) / GRADIENTS_PER_ITERATION;
    let train = |mut training: Training| loop {
        if let RoundOutcome::Guarantee(worst_case) =
            training.run_round(max_iterations, &context.without_progress())?
        {
            let StationarityGap { utility, gap } = training.compute_gap();
            if training.iteration_count == 0 {
                // The round has evaluated the initial strategy, and replaces its trace point.
                run.trace.clear();
            }
            let gap = (utility - worst_case.value).max(0.0) + gap;
            record_result(&mut run, worst_case, gap, make_trace_point(training.iteration_count));
            context.report_progress(run.add_to_progress(Progress::default()));
        }
        if criteria.tolerance > 0.0 && run.last.gap <= criteria.tolerance {
            return Ok(RunStatus::Converged);
        } else if training.iteration_count == max_iterations {
            return Ok(RunStatus::MaxIter);
        } else if training.is_out_of_time {
            return Err(Error::Interrupted);
        }
    };
    run.status = match training.map_or(Err(Error::Interrupted), train) {
        Err(Error::Interrupted) if context.without_deadline().is_stopped() => {
            RunStatus::Interrupted
        }
        Err(Error::Interrupted) => RunStatus::TimeLimit,
        status => status?,
    };
    Ok(run)
}
