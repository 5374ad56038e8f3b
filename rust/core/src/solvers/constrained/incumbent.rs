//! The incumbent under constraints: the best feasible solutions, and the least infeasible ones as a fallback.

use std::sync::Arc;

use super::objective::ConstrainedObjective;
use crate::Result;
use crate::search::column_generation::Column;
use crate::search::incumbent::{Entry, Incumbent};
use crate::search::status::{Answer, RELATIVE_OPTIMALITY_TOLERANCE, Status, Tolerance};

pub struct ConstrainedIncumbent<T> {
    /// The bound of this incumbent holds for feasible solutions.
    pub feasible: Incumbent<T>,
    /// The value of each entry is minus its violation.
    infeasible: Incumbent<T>,
}

impl<T> Default for ConstrainedIncumbent<T> {
    fn default() -> Self {
        Self { feasible: Incumbent::default(), infeasible: Incumbent::default() }
    }
}

impl<T> ConstrainedIncumbent<T> {
    /// Returns whether `column` is feasible and has been kept as the best solution of its size.
    pub fn offer(&self, objective: &ConstrainedObjective, column: &Column<T>) -> bool {
        let best_entry = self.feasible.get_best(column.state_count);
        if best_entry.is_some_and(|entry| Arc::ptr_eq(&entry.solution, &column.solution)) {
            return false;
        }
        let make_entry = |value| Entry {
            solution: column.solution.clone(),
            state_count: column.state_count,
            value,
            error: Some(column.error),
            discovery_seconds: self.feasible.elapsed(),
            search_seconds: 0.0,
        };
        match objective.compute_violation(&column.coefficients) {
            0.0 => self.feasible.insert(make_entry(column.coefficients[0])),
            violation => {
                self.infeasible.insert(make_entry(-violation));
                false
            }
        }
    }

    /// Returns the best entry with at most `max_states`. The value of an infeasible entry is minus infinity.
    pub fn get_best(&self, max_states: u32) -> Option<Entry<T>> {
        let mark_infeasible = |entry| Entry { value: f64::NEG_INFINITY, error: Some(0.0), ..entry };
        (self.feasible.get_best(max_states))
            .or_else(|| self.infeasible.get_best(max_states).map(mark_infeasible))
    }

    /// Returns by how much a bound may exceed `value` for a search to stop.
    pub fn compute_pruning_tolerance(&self, tolerance: Tolerance, value: f64) -> f64 {
        let value = if value.is_finite() { value } else { 0.0 };
        let rounding_error =
            self.feasible.error().max(RELATIVE_OPTIMALITY_TOLERANCE / 5.0 * value.abs());
        tolerance.pruning_tolerance(value, f64::INFINITY, rounding_error)
    }

    /// Returns the answer for `best_entry`. Its status is `Infeasible` only if that `is_proved_infeasible`.
    pub fn to_answer(
        &self,
        objective: &ConstrainedObjective,
        best_entry: Entry<T>,
        is_proved_infeasible: bool,
        has_terminated: bool,
    ) -> Result<Answer<Entry<T>>> {
        let (value, bound) = (best_entry.value, self.feasible.bound_with_error(&best_entry));
        let answer = Answer::new(best_entry, value, bound, objective.tolerance, has_terminated)?;
        let status = if is_proved_infeasible { Status::Infeasible } else { answer.status };
        Ok(Answer { status, ..answer })
    }
}
