//! Rows of varying length in one contiguous vector, as in the compressed sparse row format.

use std::ops::Range;

#[derive(Clone, Debug, PartialEq)]
pub struct JaggedArray<T> {
    /// The index in `entries` at which each row starts, followed by the length of `entries`.
    starts: Vec<usize>,
    pub entries: Vec<T>,
}

impl<T> Default for JaggedArray<T> {
    fn default() -> Self {
        Self { starts: vec![0], entries: Vec::new() }
    }
}

impl<T> JaggedArray<T> {
    /// Builds `row_count` rows from pairs of a row index and an entry, by a stable counting sort.
    pub fn from_pairs(row_count: usize, pairs: impl Iterator<Item = (u32, T)> + Clone) -> Self
    where
        T: Copy + Default,
    {
        let mut starts = vec![0; row_count + 2];
        pairs.clone().for_each(|(row, _)| starts[row as usize + 2] += 1);
        (2..starts.len()).for_each(|row| starts[row] += starts[row - 1]);
        let mut entries = vec![T::default(); starts[row_count + 1]];
        pairs.for_each(|(row, entry)| {
            entries[starts[row as usize + 1]] = entry;
            starts[row as usize + 1] += 1;
        });
        starts.pop();
        Self { starts, entries }
    }

    pub fn push(&mut self, row: impl IntoIterator<Item = T>) {
        self.entries.extend(row);
        self.starts.push(self.entries.len());
    }

    pub fn clear(&mut self) {
        self.starts.truncate(1);
        self.entries.clear();
    }

    pub fn num_rows(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub fn row_range(&self, row: usize) -> Range<usize> {
        self.starts[row]..self.starts[row + 1]
    }

    #[inline(always)]
    pub fn row(&self, row: usize) -> &[T] {
        &self.entries[self.row_range(row)]
    }
}
