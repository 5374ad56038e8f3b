//! The entry point of the default method, which is specific to irrs.
//!
//! A tractable problem is solved exactly. Otherwise each start gets one run of [`Auto`]. Under a
//! short time limit the starts are processed in chunks, so that at least the first runs converge.

use std::time::Instant;

use super::auto::{Auto, ConvergenceTest};
use super::driver::{GRACE_SECONDS, execute_runs, get_thread_count};
use super::method::Method;
use super::start::Start;
use crate::evaluation::{Circuit, ScalarEvaluation};
use crate::numerics::simd::LANES;
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::search::run::{Run, RunStatus, StoppingCriteria, TracePoint};
use crate::{Result, SolveContext};

/// The fraction of the remaining time that the exact solver may use.
const EXACT_TIME_FRACTION: f64 = 0.6;
/// A time limit is short if it leaves a pack of runs less than this many seconds per coefficient.
const SECONDS_PER_COEFFICIENT: f64 = 2e-6;

pub fn solve(
    circuit: &Circuit,
    settings: &[Method],
    starts: &[Start],
    criteria: &StoppingCriteria,
    context: &SolveContext,
) -> Result<Vec<Run>> {
    let start_time = Instant::now();
    let remaining_seconds = context.remaining_seconds();
    let grace_context = context.extend_deadline(GRACE_SECONDS);
    let has_no_fixed_warmup = starts.iter().all(|start| !matches!(start, Start::WithWarmup(..)));
    let mut starts = starts.to_vec();
    if has_no_fixed_warmup && criteria.max_iterations > 1 {
        let exact_context = context.subcontext(EXACT_TIME_FRACTION * context.remaining_seconds());
        match solve_exactly(circuit, criteria, &exact_context)
            .ignore_errors(&[ErrorKind::Interrupted])?
            .flatten()
        {
            Some(run) if run.status == RunStatus::Converged => {
                let last = TracePoint { seconds: start_time.elapsed().as_secs_f64(), ..run.last };
                let run = Run { last, trace: vec![last], ..run };
                let mut runs = Vec::new();
                for setting_index in 0..settings.len() {
                    for start_index in 0..starts.len() {
                        runs.push(Run { setting_index, start_index, ..run.clone() });
                    }
                }
                return Ok(runs);
            }
            Some(run) => starts[0] = Start::Strategy(run.x),
            None => {}
        }
    }
    let thread_count = get_thread_count();
    let chunk_count = starts.len().div_ceil(thread_count * LANES) as f64;
    let is_time_short =
        remaining_seconds < chunk_count * circuit.size() as f64 * SECONDS_PER_COEFFICIENT;
    let chunk_size =
        if is_time_short && settings.len() == 1 { thread_count * LANES } else { starts.len() };
    let mut runs = Vec::new();
    for (first_start_index, starts) in (0..).step_by(chunk_size).zip(starts.chunks(chunk_size)) {
        if first_start_index > 0 && grace_context.is_stopped() {
            break;
        }
        let chunk_runs = execute_runs::<Auto>(
            circuit,
            settings,
            starts,
            criteria,
            first_start_index == 0,
            context,
        )?;
        runs.extend(
            chunk_runs
                .into_iter()
                .map(|run| Run { start_index: first_start_index + run.start_index, ..run }),
        );
    }
    Ok(runs)
}

/// Returns the exact optimum as a run, which has converged unless rounding errors prevent it.
fn solve_exactly(
    circuit: &Circuit,
    criteria: &StoppingCriteria,
    context: &SolveContext,
) -> Result<Option<Run>> {
    let Some(x) = circuit.find_exact_optimum(context)? else { return Ok(None) };
    let ScalarEvaluation { evaluation, gradient } = circuit.evaluate_candidate(x, context)?;
    let gap = circuit.layout().compute_gap(x, evaluation.value, &gradient);
    let convergence_test = ConvergenceTest { tolerance: criteria.tolerance, circuit };
    let converged =
        criteria.tolerance > 0.0 && gap <= convergence_test.compute_max_reported_gap(x, &gradient);
    Ok(Some(Run {
        setting_index: 0,
        start_index: 0,
        x: x.to_vec(),
        last: TracePoint { iteration: 1, seconds: 0.0, value: evaluation.value, gap },
        error: evaluation.error,
        status: if converged { RunStatus::Converged } else { RunStatus::Stalled },
        trace: Vec::new(),
    }))
}
