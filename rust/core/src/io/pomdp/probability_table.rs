//! Accumulates the `T:` or `O:` entries of a file in a sparse table.

use super::selection::{Selection, select_rows};
use super::tokens::{Probability, TokenStream};
use crate::io::chance_validation::suggest_normalization;
use crate::model::pomdp::{Distribution, Outcome, Pomdp, normalize_distribution};
use crate::runtime::error::quote_text;
use crate::{Error, Result, SolveContext};

const BYTES_PER_CELL: usize = size_of::<TableCell>();

/// One probability of a row. With `rounding_bound` as `f32`, it is no larger than an [`Outcome`].
#[derive(Clone, Copy)]
pub struct TableCell {
    column: u32,
    rounding_bound: f32,
    probability: f64,
}

impl TableCell {
    pub fn new(column: u32, Probability { value, rounding_bound }: Probability) -> Self {
        Self { column, rounding_bound: rounding_bound as f32, probability: value }
    }

    pub fn from_exact(column: u32, probability: f64) -> Self {
        Self::new(column, Probability::from_exact(probability))
    }
}

/// A table with one row for each pair of a joint action and a state.
pub struct ProbabilityTable {
    /// The keyword of the table's entries, for error messages.
    keyword: char,
    state_count: usize,
    /// Each row's cells in the order of assignment. The last cell of a column takes precedence.
    rows: Vec<Vec<TableCell>>,
    /// The line of each row's last assignment, or 0 if the row has none.
    assignment_lines: Vec<u64>,
}

impl ProbabilityTable {
    pub fn new(keyword: char, action_count: usize, state_count: usize) -> Self {
        let row_count = action_count * state_count;
        Self {
            keyword,
            state_count,
            rows: vec![Vec::new(); row_count],
            assignment_lines: vec![0; row_count],
        }
    }

    /// Replaces each selected row by `cells`.
    pub fn set_rows(
        &mut self,
        actions: &Selection,
        states: &Selection,
        cells: &[TableCell],
        tokens: &mut TokenStream,
    ) -> Result<()> {
        let bytes_per_row = BYTES_PER_CELL * cells.len();
        for row in select_rows(actions, states, self.state_count, bytes_per_row, tokens)? {
            cells.clone_into(&mut self.rows[row]);
            self.assignment_lines[row] = tokens.line;
        }
        Ok(())
    }

    /// Assigns `probability` to the selected `columns` of each selected row.
    pub fn set_cells(
        &mut self,
        actions: &Selection,
        states: &Selection,
        columns: &Selection,
        probability: Probability,
        tokens: &mut TokenStream,
    ) -> Result<()> {
        let replaces_row = matches!(columns, Selection::All(_));
        let cell_count = if replaces_row && probability.value == 0.0 { 0 } else { columns.len() };
        let bytes_per_row = BYTES_PER_CELL * cell_count;
        for row in select_rows(actions, states, self.state_count, bytes_per_row, tokens)? {
            if replaces_row {
                self.rows[row].clear();
            }
            let cells = columns.iter().map(|column| TableCell::new(column, probability));
            self.rows[row].extend(cells.take(cell_count));
            self.assignment_lines[row] = tokens.line;
        }
        Ok(())
    }

    /// Moves the rows out of the table as normalized distributions. An empty row stays empty.
    pub fn take_distributions(
        &mut self,
        pomdp: &Pomdp,
        always_normalize: bool,
        context: &SolveContext,
    ) -> Result<Vec<Distribution>> {
        let mut distributions = Vec::with_capacity(self.rows.len());
        for (row, mut cells) in std::mem::take(&mut self.rows).into_iter().enumerate() {
            context.check_periodically(row)?;
            if !cells.is_sorted_by(|left, right| left.column < right.column) {
                // The sort is stable, so each column keeps its last assignment.
                cells.reverse();
                cells.sort_by_key(|cell| cell.column);
                cells.dedup_by_key(|cell| cell.column);
            }
            cells.retain(|cell| cell.probability > 0.0);
            let rounding_bound = match always_normalize {
                true => f64::INFINITY,
                false => cells.iter().map(|cell| f64::from(cell.rounding_bound)).sum(),
            };
            let mut distribution: Distribution =
                cells.into_iter().map(|cell| Outcome::new(cell.column, cell.probability)).collect();
            if !distribution.is_empty() {
                normalize_distribution(&mut distribution, rounding_bound)
                    .map_err(|sum| self.make_row_error(pomdp, row, sum))?;
            }
            distributions.push(distribution);
        }
        Ok(distributions)
    }

    /// Returns the error for a `row` whose probabilities have the invalid `sum`.
    pub fn make_row_error(&self, pomdp: &Pomdp, row: usize, sum: f64) -> Error {
        let action = pomdp.format_joint_name(row / self.state_count, |agent| &agent.actions);
        let state = &pomdp.states[row % self.state_count];
        let entry = quote_text(&format!("{}: {action} : {state}", self.keyword));
        match self.assignment_lines[row] {
            0 => Error::invalid_input(format!(
                "no entry gives the probabilities of {entry}, which is reachable; the file may \
                 be truncated"
            )),
            line => suggest_normalization(
                Error::at_line(line, format!("the probabilities of {entry} sum to {sum}, not 1")),
                sum,
            ),
        }
    }
}
