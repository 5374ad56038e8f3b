//! The incumbent: the best solution for each number of memory states, and the lowest upper bound.
//!
//! All threads of a search share one incumbent. A search for a strategy offers each solution with 1 state.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use crate::SolveContext;
use crate::evaluation::{Circuit, ScalarEvaluation};
use crate::runtime::context::lock;

/// A solution with more memory states must improve the value by this fraction to be kept.
pub const MIN_RELATIVE_GAIN: f64 = 2e-10;
/// A reported bound covers at least this relative error in the value that it is compared with.
const MIN_RELATIVE_VALUE_ERROR: f64 = 1e-10;

#[derive(Debug)]
pub struct Entry<T> {
    pub solution: Arc<T>,
    /// The number of memory states of `solution`.
    pub state_count: u32,
    pub value: f64,
    /// A bound on the absolute error of `value`. `None` if `value` is a conservative estimate.
    pub error: Option<f64>,
    /// The seconds from the start of the search until `solution` was found.
    pub discovery_seconds: f64,
    /// The seconds spent searching for a better solution. [`Incumbent::attribute_search_time`] sets the field.
    pub search_seconds: f64,
}

impl<T> Clone for Entry<T> {
    fn clone(&self) -> Self {
        Self { solution: self.solution.clone(), ..*self }
    }
}

/// A float that threads read without a lock.
struct AtomicF64(AtomicU64);

impl AtomicF64 {
    fn new(number: f64) -> Self {
        Self(number.to_bits().into())
    }

    fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Ordering::Relaxed))
    }

    fn set(&self, number: f64) {
        self.0.store(number.to_bits(), Ordering::Relaxed);
    }
}

/// For each limit on memory states, the seconds spent by tasks with that limit.
#[derive(Default)]
pub struct SearchTimes(Mutex<BTreeMap<u32, f64>>);

impl SearchTimes {
    pub fn add(&self, max_states: u32, seconds: f64) {
        *lock(&self.0).entry(max_states).or_default() += seconds;
    }
}

pub struct Incumbent<T> {
    /// In increasing order of both size and value. The atomic fields are written only under this lock.
    entries: Mutex<Vec<Entry<T>>>,
    value: AtomicF64,
    error: AtomicF64,
    bound: AtomicF64,
    start_time: Instant,
    pub search_times: SearchTimes,
}

pub fn is_improvement(value: f64, reference: f64) -> bool {
    value > reference
        && (reference == f64::NEG_INFINITY
            || value - reference > MIN_RELATIVE_GAIN * reference.abs())
}

impl<T> Default for Incumbent<T> {
    fn default() -> Self {
        Self {
            entries: Mutex::default(),
            value: AtomicF64::new(f64::NEG_INFINITY),
            error: AtomicF64::new(0.0),
            bound: AtomicF64::new(f64::INFINITY),
            start_time: Instant::now(),
            search_times: SearchTimes::default(),
        }
    }
}

impl<T> Incumbent<T> {
    /// Returns the highest value of any entry.
    pub fn value(&self) -> f64 {
        self.value.get()
    }

    /// Returns a bound on the absolute error of the highest value.
    pub fn error(&self) -> f64 {
        self.error.get()
    }

    pub fn bound(&self) -> f64 {
        self.bound.get()
    }

    /// Returns the upper bound, widened so that it also holds for the floating-point value of `best_entry`.
    pub fn bound_with_error(&self, best_entry: &Entry<T>) -> f64 {
        let (bound, error) = (self.bound(), best_entry.error.unwrap_or(0.0));
        if bound.is_finite() {
            bound + error.max(MIN_RELATIVE_VALUE_ERROR * bound.abs())
        } else {
            bound
        }
    }

    /// Returns whether `bound` is lower than every earlier upper bound.
    pub fn tighten_upper_bound(&self, bound: f64) -> bool {
        let _lock = lock(&self.entries);
        let is_lower = bound < self.bound();
        self.bound.set(bound.min(self.bound()));
        is_lower
    }

    pub fn elapsed(&self) -> f64 {
        self.start_time.elapsed().as_secs_f64()
    }

    pub fn entries(&self) -> Vec<Entry<T>> {
        lock(&self.entries).clone()
    }

    /// Sets each row's `search_seconds` to the time spent on the sizes for which the row is the best solution:
    /// from the row's size up to, and excluding, the next row's.
    pub fn attribute_search_time<U>(&self, mut rows: Vec<Entry<U>>) -> Vec<Entry<U>> {
        rows.iter_mut().for_each(|row| row.search_seconds = 0.0);
        for (&max_states, seconds) in lock(&self.search_times.0).iter() {
            if let Some(row) = rows.iter_mut().rfind(|row| row.state_count <= max_states) {
                row.search_seconds += seconds;
            }
        }
        rows
    }

    /// Returns the best entry with at most `max_states` memory states.
    pub fn get_best(&self, max_states: u32) -> Option<Entry<T>> {
        lock(&self.entries).iter().rfind(|entry| entry.state_count <= max_states).cloned()
    }

    /// Returns whether `value` improves on every entry with at most `state_count` memory states.
    pub fn would_improve(&self, state_count: u32, value: f64) -> bool {
        self.get_best(state_count).is_none_or(|best| is_improvement(value, best.value))
    }

    /// Inserts `solution` with the current time, and returns whether it was kept.
    pub fn offer(&self, solution: T, state_count: u32, value: f64, error: Option<f64>) -> bool {
        let (solution, seconds) = (solution.into(), self.elapsed());
        self.insert(Entry {
            solution,
            state_count,
            value,
            error,
            discovery_seconds: seconds,
            search_seconds: 0.0,
        })
    }

    /// Keeps `candidate` unless an entry dominates it, removes the entries that it dominates, and returns whether
    /// it was kept. An entry that has the same solution is removed first, so that its value is updated.
    pub fn insert(&self, mut candidate: Entry<T>) -> bool {
        let mut entries = lock(&self.entries);
        entries.retain(|entry| !Arc::ptr_eq(&entry.solution, &candidate.solution));
        let best_fitting_entry =
            entries.iter().rfind(|entry| entry.state_count <= candidate.state_count);
        let is_kept = match best_fitting_entry
            .filter(|entry| !is_improvement(candidate.value, entry.value))
        {
            None => true,
            // A gain in the last digits is kept at the same size, but does not update the time.
            Some(entry) => {
                candidate.discovery_seconds = entry.discovery_seconds;
                let is_higher = candidate.value > entry.value;
                entry.state_count == candidate.state_count
                    && (is_higher || candidate.value == entry.value && entry.error.is_none())
            }
        };
        if is_kept {
            entries.retain(|entry| {
                entry.state_count < candidate.state_count
                    || is_improvement(entry.value, candidate.value)
            });
            let index = entries.partition_point(|entry| entry.state_count < candidate.state_count);
            entries.insert(index, candidate);
        }
        if let Some(best_entry) = entries.last() {
            self.value.set(best_entry.value);
            self.error.set(best_entry.error.unwrap_or(0.0));
        }
        is_kept
    }
}

impl Incumbent<Vec<f64>> {
    /// Returns the best strategy, which must exist.
    pub fn get_best_strategy(&self) -> Entry<Vec<f64>> {
        self.get_best(1).expect("a search offers an initial strategy first")
    }

    /// Evaluates `x`, and keeps it if it is the best strategy. Ignores `x` if its evaluation fails or times out.
    pub fn evaluate_and_offer(&self, circuit: &Circuit, x: &[f64], context: &SolveContext) {
        if let Ok(ScalarEvaluation { evaluation, .. }) = circuit.evaluate_candidate(x, context)
            && evaluation.value > self.value()
        {
            self.offer(x.to_vec(), 1, evaluation.value, Some(evaluation.error));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Entry, Incumbent};

    #[test]
    fn a_larger_solution_is_kept_only_if_it_is_better() {
        let incumbent = Incumbent::default();
        let offers =
            [('a', 3, 5.0), ('b', 1, 2.0), ('c', 2, 2.0 + 1e-12), ('d', 4, 6.0), ('e', 2, 5.0)];
        let are_kept = offers
            .map(|(name, state_count, value)| incumbent.offer(name, state_count, value, None));
        assert_eq!(are_kept, [true, true, false, true, true]);
        let list_names =
            || incumbent.entries().iter().map(|entry| *entry.solution).collect::<String>();
        assert_eq!((list_names().as_str(), incumbent.value()), ("bed", 6.0));

        let best_entry = incumbent.get_best(9).unwrap();
        assert!(!incumbent.insert(Entry { value: 4.0, error: Some(0.0), ..best_entry }));
        assert_eq!((list_names().as_str(), incumbent.value()), ("be", 5.0));
    }

    #[test]
    fn a_row_gets_the_search_time_of_the_sizes_below_the_next_row() {
        let incumbent = Incumbent::default();
        incumbent.offer((), 2, 1.0, None);
        incumbent.offer((), 5, 2.0, None);
        let search_times = [(1, 1.0), (2, 2.0), (4, 4.0), (4, 8.0), (5, 16.0), (u32::MAX, 32.0)];
        search_times
            .into_iter()
            .for_each(|(max_states, seconds)| incumbent.search_times.add(max_states, seconds));
        let rows = incumbent.attribute_search_time(incumbent.entries());
        assert_eq!([rows[0].search_seconds, rows[1].search_seconds], [14.0, 48.0]);
    }
}
