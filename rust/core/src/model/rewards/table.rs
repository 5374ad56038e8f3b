//! An interning table of sparse reward vectors, which have one component for each payoff.
//!
//! Each distinct vector is stored once, and has a *key*: 0 for the zero vector, and otherwise -1,
//! -2 and so on. A key is an `f64`, so a tree or a graph can store it instead of a reward. Keys are
//! never positive, so validation never rejects a cycle of keys as unbounded.

use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A component of a reward vector.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RewardEntry {
    /// The index of the payoff.
    pub payoff: u32,
    pub amount: f64,
}

#[derive(Clone, Debug, Default)]
pub struct RewardTable {
    /// The non-zero components of all vectors. Those of one vector are sorted by payoff.
    entries: Vec<RewardEntry>,
    /// For each vector, the index in `entries` after its last component.
    row_ends: Vec<usize>,
    /// The row indices, hashed by their vectors.
    row_lookup: HashTable<u32>,
}

fn hash_vector(vector: &[RewardEntry]) -> u64 {
    vector.iter().fold(0, |seed, &RewardEntry { payoff, amount }| {
        xxh3_64_with_seed(&amount.to_le_bytes(), seed ^ u64::from(payoff))
    })
}

impl RewardTable {
    /// Returns the key of the vector with these `components`, and inserts the vector if it is new.
    /// Components of the same payoff are summed.
    pub fn intern(&mut self, components: impl IntoIterator<Item = RewardEntry>) -> f64 {
        let mut vector: Vec<RewardEntry> = components.into_iter().collect();
        vector.sort_by_key(|entry| entry.payoff);
        vector.dedup_by(|entry, previous| {
            let is_duplicate = entry.payoff == previous.payoff;
            previous.amount += if is_duplicate { entry.amount } else { 0.0 };
            is_duplicate
        });
        vector.retain(|entry| entry.amount != 0.0);
        if vector.is_empty() {
            return 0.0;
        }
        let Self { entries, row_ends, row_lookup } = self;
        let get_vector = |&row: &u32| Self::get_row(entries, row_ends, row as usize);
        let slot = row_lookup.entry(
            hash_vector(&vector),
            |row| get_vector(row) == vector,
            |row| hash_vector(get_vector(row)),
        );
        let row = *slot.or_insert(row_ends.len() as u32).get();
        if row as usize == row_ends.len() {
            entries.extend(vector);
            row_ends.push(entries.len());
        }
        -1.0 - f64::from(row)
    }

    /// Like [`Self::intern`], for the vector that has one of `amounts` for each payoff.
    pub fn intern_dense(&mut self, amounts: impl IntoIterator<Item = f64>) -> f64 {
        self.intern((0..).zip(amounts).map(|(payoff, amount)| RewardEntry { payoff, amount }))
    }

    fn get_row<'a>(
        entries: &'a [RewardEntry],
        row_ends: &[usize],
        row: usize,
    ) -> &'a [RewardEntry] {
        &entries[row.checked_sub(1).map_or(0, |previous_row| row_ends[previous_row])..row_ends[row]]
    }

    /// Returns the components of the vector with this `key`.
    pub fn entries(&self, key: f64) -> &[RewardEntry] {
        if key == 0.0 {
            &[]
        } else {
            Self::get_row(&self.entries, &self.row_ends, -key as usize - 1)
        }
    }

    /// Returns the non-zero vectors in the order of their keys: -1, -2 and so on.
    pub fn vectors(&self) -> impl ExactSizeIterator<Item = &[RewardEntry]> {
        (0..self.row_ends.len()).map(|row| Self::get_row(&self.entries, &self.row_ends, row))
    }

    pub fn contains_key(&self, key: f64) -> bool {
        key.fract() == 0.0 && (0.0..=self.row_ends.len() as f64).contains(&-key)
    }

    /// Decrements every payoff index. No vector may have a component for payoff 0.
    pub fn drop_first_payoff(&mut self) {
        self.entries.iter_mut().for_each(|entry| entry.payoff -= 1);
        self.row_lookup = HashTable::new();
    }
}

/// Returns the inner product of the sparse `vector` and the dense `weights`.
pub fn compute_weighted_sum(vector: &[RewardEntry], weights: &[f64]) -> f64 {
    vector.iter().fold(0.0, |sum, entry| sum + weights[entry.payoff as usize] * entry.amount)
}
