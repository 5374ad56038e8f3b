//! Runs a job on a dedicated thread pool, while the calling thread handles Ctrl-C and reports progress.
//!
//! No pool outlives a call, so a forked process inherits none.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Mutex, OnceLock};
use std::time::Duration;

use irrs_core::SolveContext;
use irrs_core::numerics::simd::Isa;
use pyo3::exceptions::{PyKeyboardInterrupt, PyOSError};
use pyo3::prelude::*;

use crate::error::convert_error;

const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// A Python callable that takes the number of completed units, the value and the bound.
pub type ProgressCallback<'py> = Bound<'py, PyAny>;

/// Returns `RAYON_NUM_THREADS` if it is set, and otherwise the number of cores.
pub fn get_default_thread_count() -> usize {
    static CORE_COUNT: OnceLock<usize> = OnceLock::new();
    let configured_count =
        std::env::var("RAYON_NUM_THREADS").ok().and_then(|text| text.parse().ok());
    let count_cores = || std::thread::available_parallelism().map_or(1, usize::from);
    configured_count
        .filter(|&thread_count| thread_count > 0)
        .unwrap_or_else(|| *CORE_COUNT.get_or_init(count_cores))
}

/// Runs `job` on one thread. Ctrl-C raises `KeyboardInterrupt`.
pub fn run_job<T: Send>(
    progress: &ProgressCallback,
    job: impl FnOnce(&SolveContext) -> irrs_core::Result<T> + Send,
) -> PyResult<T> {
    run_parallel_job(progress, 1, job)
}

/// Runs a `job` that builds a problem or a circuit on up to two threads. Ctrl-C raises
/// `KeyboardInterrupt`.
pub fn run_build_job<T: Send>(
    progress: &ProgressCallback,
    job: impl FnOnce(&SolveContext) -> irrs_core::Result<T> + Send,
) -> PyResult<T> {
    run_parallel_job(progress, get_default_thread_count().min(2), job)
}

/// Runs `job` on `thread_count` threads. Ctrl-C raises `KeyboardInterrupt`.
pub fn run_parallel_job<T: Send>(
    progress: &ProgressCallback,
    thread_count: usize,
    job: impl FnOnce(&SolveContext) -> irrs_core::Result<T> + Send,
) -> PyResult<T> {
    let Outcome { result, is_interrupted } = run_anytime_job(progress, thread_count, job)?;
    if is_interrupted { Err(PyKeyboardInterrupt::new_err(())) } else { Ok(result) }
}

pub struct Outcome<T> {
    pub result: T,
    /// Whether Ctrl-C cancelled the job.
    pub is_interrupted: bool,
}

/// Runs a `job` that returns its best result so far if Ctrl-C cancels it.
pub fn run_anytime_job<T: Send>(
    progress: &ProgressCallback,
    thread_count: usize,
    job: impl FnOnce(&SolveContext) -> irrs_core::Result<T> + Send,
) -> PyResult<Outcome<T>> {
    let mut result = None;
    let is_interrupted =
        supervise_job(progress, thread_count, Box::new(|context| result = Some(job(context))))?;
    let result = result.expect("`supervise_job` returns after the job").map_err(convert_error)?;
    Ok(Outcome { result, is_interrupted })
}

/// Runs `job`, and returns whether Ctrl-C cancelled it. The job is boxed so that the pool and the
/// channel are compiled once.
fn supervise_job(
    progress: &ProgressCallback,
    thread_count: usize,
    job: Box<dyn FnOnce(&SolveContext) + Send + '_>,
) -> PyResult<bool> {
    Isa::from_environment().map_err(convert_error)?;
    let py = progress.py();
    let pool = rayon::ThreadPoolBuilder::new().num_threads(thread_count).build();
    let pool =
        pool.map_err(|cause| PyOSError::new_err(format!("cannot start threads: {cause}")))?;
    let context = &SolveContext::default();
    // Nothing is sent: the job's end, or its panic, drops the sender.
    let (sender, receiver) = mpsc::channel::<()>();
    let receiver = Mutex::new(receiver);
    let wait = || {
        receiver
            .lock()
            .expect("only the calling thread locks the receiver")
            .recv_timeout(POLL_INTERVAL)
    };
    let mut exception = None;
    pool.in_place_scope(|scope| {
        scope.spawn(move |_| {
            job(context);
            drop(sender);
        });
        while py.detach(wait) == Err(RecvTimeoutError::Timeout) {
            if exception.is_none() {
                let snapshot = context.progress();
                let report_progress =
                    || progress.call1((snapshot.completed_count, snapshot.value, snapshot.bound));
                exception = py.check_signals().and_then(|()| report_progress()).err();
                exception.iter().for_each(|_| context.cancel());
            }
        }
    });
    match exception {
        Some(error) if !error.is_instance_of::<PyKeyboardInterrupt>(py) => Err(error),
        _ => Ok(exception.is_some()),
    }
}
