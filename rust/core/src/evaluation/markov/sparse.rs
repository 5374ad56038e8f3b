//! A matrix in compressed sparse row (CSR) format that omits the entries that are 0 in all SIMD
//! lanes.
//!
//! Such entries contribute nothing to any sum, so a strategy with a small support is cheaper to
//! evaluate, with bitwise identical results.

use crate::numerics::simd::Number;

#[derive(Clone, Default)]
pub struct CsrMatrix<N> {
    /// The index of each row's first entry, including the row under construction.
    row_offsets: Vec<usize>,
    /// Only the first `entry_count` elements of `columns` and `entries` are valid.
    columns: Vec<u32>,
    entries: Vec<N>,
    entry_count: usize,
}

impl<N: Number> CsrMatrix<N> {
    /// Removes all rows, and allocates storage for `capacity` calls of [`Self::push`].
    pub fn reset(&mut self, capacity: usize) {
        (self.row_offsets, self.entry_count) = (vec![0], 0);
        self.columns.resize(capacity, 0);
        self.entries.resize(capacity, N::default());
    }

    /// Appends `entry` to the row under construction, unless it is 0 in all lanes.
    #[inline(always)]
    pub fn push(&mut self, column: u32, entry: N) {
        (self.columns[self.entry_count], self.entries[self.entry_count]) = (column, entry);
        self.entry_count += usize::from(entry.nonzero_mask() != 0);
    }

    /// Completes the row under construction, and returns its entries.
    #[inline(always)]
    pub fn finish_row(&mut self) -> &mut [N] {
        let row_offset = self.row_offsets[self.row_offsets.len() - 1];
        self.row_offsets.push(self.entry_count);
        &mut self.entries[row_offset..self.entry_count]
    }

    /// Returns the column indices of `row`, zipped with its entries.
    #[inline(always)]
    pub fn row(&self, row: usize) -> impl Iterator<Item = (&u32, &N)> {
        let range = self.row_offsets[row]..self.row_offsets[row + 1];
        self.columns[range.clone()].iter().zip(&self.entries[range])
    }

    /// Returns the dot product of `row` and `vector`, where `vector[0]` belongs to `first_column`.
    #[inline(always)]
    pub fn dot_row(&self, row: usize, vector: &[N], first_column: usize) -> N {
        let mut sum = N::default();
        for (&column, &entry) in self.row(row) {
            sum += entry * vector[column as usize - first_column];
        }
        sum
    }

    /// Adds `factor` times `row` to `vector`, where `vector[0]` belongs to `first_column`.
    #[inline(always)]
    pub fn scatter_row(&self, row: usize, factor: N, vector: &mut [N], first_column: usize) {
        for (&column, &entry) in self.row(row) {
            vector[column as usize - first_column] += factor * entry;
        }
    }
}
