//! Sparse vectors of nonnegative weights, which represent transition distributions and beliefs.

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SparseEntry {
    pub index: u32,
    pub weight: f64,
}

/// The entries need not be sorted, and their weights need not sum to 1.
pub type SparseVector = Vec<SparseEntry>;

impl SparseEntry {
    #[inline(always)]
    pub fn new(index: u32, weight: f64) -> Self {
        Self { index, weight }
    }
}

#[inline]
pub fn sum_weights(vector: &[SparseEntry]) -> f64 {
    vector.iter().map(|entry| entry.weight).sum()
}

/// Returns the largest weight, or 0 if `vector` is empty.
#[inline]
pub fn find_max_weight(vector: &[SparseEntry]) -> f64 {
    vector.iter().map(|entry| entry.weight).fold(0.0, f64::max)
}

/// Sorts `vector` by index, and sums the weights of entries that have the same index.
pub fn merge_duplicates(vector: &mut SparseVector) {
    vector.sort_by_key(|entry| entry.index);
    vector.dedup_by(|entry, previous| {
        previous.weight += if entry.index == previous.index { entry.weight } else { 0.0 };
        entry.index == previous.index
    });
}
