//! Deadlines, cancellation and progress reporting.
//!
//! Every long-running function takes a [`SolveContext`], and derives subcontexts for its callees.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::{Error, Result};

/// The number of work items between two checks of [`SolveContext::check_periodically`].
const CHECK_INTERVAL: usize = 1 << 14;

/// A snapshot of the progress of a computation.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// The number of completed work items: nodes, iterations or boxes.
    pub completed_count: u64,
    /// The incumbent's value, if the computation has one.
    pub value: Option<f64>,
    /// The current upper bound, if the computation has one.
    pub bound: Option<f64>,
}

/// A token counts as cancelled if it or any of its ancestors is cancelled.
#[derive(Debug, Default)]
struct CancellationToken {
    is_cancelled: AtomicBool,
    parent: Option<Arc<CancellationToken>>,
}

/// The deadline, cancellation token and progress sink of one computation.
#[derive(Clone, Debug)]
pub struct SolveContext {
    cancellation: Arc<CancellationToken>,
    progress: Option<Arc<Mutex<Progress>>>,
    start: Instant,
    /// `None` if there is no time limit.
    deadline: Option<Instant>,
    /// The deadline of the parent context, which limits [`Self::extend_deadline`].
    parent_deadline: Option<Instant>,
}

/// Returns the earlier of `start + seconds` and `max_deadline`. `None` means no deadline.
fn compute_deadline(
    start: Instant,
    seconds: f64,
    max_deadline: Option<Instant>,
) -> Option<Instant> {
    let duration = Duration::try_from_secs_f64(seconds.max(0.0)).ok();
    duration.and_then(|duration| start.checked_add(duration)).into_iter().chain(max_deadline).min()
}

impl Default for SolveContext {
    /// Returns a context without a deadline, which only cancellation stops.
    fn default() -> Self {
        let (cancellation, progress) = (Arc::default(), Some(Arc::default()));
        Self {
            cancellation,
            progress,
            start: Instant::now(),
            deadline: None,
            parent_deadline: None,
        }
    }
}

impl SolveContext {
    /// Returns a subcontext with a time limit of `seconds` from now that shares the progress sink.
    pub fn with_time_limit(&self, seconds: f64) -> Self {
        Self { progress: self.progress.clone(), ..self.subcontext(seconds) }
    }

    /// Returns a context without a progress sink that stops after `seconds`, or when `self` stops.
    pub fn subcontext(&self, seconds: f64) -> Self {
        let start = Instant::now();
        let deadline = compute_deadline(start, seconds, self.deadline);
        Self {
            cancellation: self.cancellation.clone(),
            progress: None,
            start,
            deadline,
            parent_deadline: self.deadline,
        }
    }

    /// Returns a subcontext whose time limit is `fraction` of the total time limit.
    pub(crate) fn subcontext_fraction(&self, fraction: f64) -> Self {
        self.subcontext(fraction * self.time_limit())
    }

    /// Returns a context for finishing work in progress. Its deadline is `seconds` later, but not
    /// after the parent's deadline, and it has no progress sink.
    pub(crate) fn extend_deadline(&self, seconds: f64) -> Self {
        Self {
            deadline: self
                .deadline
                .and_then(|deadline| compute_deadline(deadline, seconds, self.parent_deadline)),
            ..self.without_progress()
        }
    }

    /// Returns a context for mandatory work, to which only the parent's deadline applies.
    pub(crate) fn without_deadline(&self) -> Self {
        self.extend_deadline(f64::INFINITY)
    }

    /// Returns a copy that discards progress reports.
    pub(crate) fn without_progress(&self) -> Self {
        Self { progress: None, ..self.clone() }
    }

    /// Returns a copy that can be cancelled without cancelling `self`.
    pub(crate) fn with_local_cancellation(&self) -> Self {
        let token = CancellationToken {
            is_cancelled: false.into(),
            parent: Some(self.cancellation.clone()),
        };
        Self { cancellation: token.into(), ..self.clone() }
    }

    pub fn cancel(&self) {
        self.cancellation.is_cancelled.store(true, Ordering::Relaxed);
    }

    /// Returns whether the context is cancelled or its deadline has passed.
    pub fn is_stopped(&self) -> bool {
        let mut tokens =
            std::iter::successors(Some(&*self.cancellation), |token| token.parent.as_deref());
        tokens.any(|token| token.is_cancelled.load(Ordering::Relaxed))
            || self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// Returns [`Error::Interrupted`] if the context is stopped.
    pub(crate) fn check_stopped(&self) -> Result<()> {
        if self.is_stopped() { Err(Error::Interrupted) } else { Ok(()) }
    }

    /// Returns the seconds from the start to the deadline, or infinity without a deadline.
    pub fn time_limit(&self) -> f64 {
        self.deadline.map_or(f64::INFINITY, |deadline| (deadline - self.start).as_secs_f64())
    }

    /// Returns the seconds since the start.
    pub(crate) fn elapsed_seconds(&self) -> f64 {
        self.start.elapsed().as_secs_f64()
    }

    /// Returns the seconds until the deadline, or 0 if it has passed.
    pub(crate) fn remaining_seconds(&self) -> f64 {
        (self.time_limit() - self.elapsed_seconds()).max(0.0)
    }

    pub fn progress(&self) -> Progress {
        self.progress.as_ref().map(|sink| *lock(sink)).unwrap_or_default()
    }

    pub(crate) fn report_progress(&self, progress: Progress) {
        self.progress.iter().for_each(|sink| *lock(sink) = progress);
    }

    /// Calls [`Self::report_and_check`] if `completed_count` is a multiple of [`CHECK_INTERVAL`].
    #[inline]
    pub(crate) fn check_periodically(&self, completed_count: usize) -> Result<()> {
        if completed_count.is_multiple_of(CHECK_INTERVAL) {
            self.report_and_check(completed_count)
        } else {
            Ok(())
        }
    }

    /// Reports `completed_count`, and returns [`Error::Interrupted`] if the context is stopped.
    pub(crate) fn report_and_check(&self, completed_count: usize) -> Result<()> {
        self.report_progress(Progress {
            completed_count: completed_count as u64,
            ..Progress::default()
        });
        self.check_stopped()
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().expect("the mutex is not poisoned")
}

#[cfg(test)]
mod tests {
    use super::SolveContext;

    #[test]
    fn extended_deadline_is_limited_by_parent_deadline() {
        let expired = SolveContext::default().with_time_limit(0.0);
        assert!(
            expired.is_stopped()
                && !expired.extend_deadline(1e3).is_stopped()
                && !expired.without_deadline().is_stopped()
        );
        assert!(
            expired.subcontext(1e3).is_stopped()
                && expired.subcontext(1e3).without_deadline().is_stopped()
        );
    }

    #[test]
    fn cancellation_propagates_to_children_only() {
        let parent = SolveContext::default();
        let (child, sibling) = (parent.with_local_cancellation(), parent.with_local_cancellation());
        child.cancel();
        assert!(
            child.without_deadline().is_stopped() && !sibling.is_stopped() && !parent.is_stopped()
        );
        parent.cancel();
        assert!(sibling.is_stopped());
    }
}
