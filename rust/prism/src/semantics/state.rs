//! Variables, and states packed into 64-bit words.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};

use crate::syntax::ast::Type;

/// The bits of a packed state that hold one variable, as an offset from its lower bound.
#[derive(Clone, Copy, Debug)]
pub struct Field {
    word: u32,
    shift: u32,
    mask: u32,
    pub low: i32,
    pub high: i32,
}

impl Field {
    /// Allocates the field at `bit_count`, and advances that. No field spans two words.
    pub fn allocate(low: i32, high: i32, bit_count: &mut usize) -> Self {
        let width = high.abs_diff(low).max(1).ilog2() + 1;
        if *bit_count % 64 + width as usize > 64 {
            *bit_count = bit_count.next_multiple_of(64);
        }
        let (word, shift) = ((*bit_count / 64) as u32, (*bit_count % 64) as u32);
        *bit_count += width as usize;
        Self { word, shift, mask: u32::MAX >> (32 - width), low, high }
    }

    #[inline]
    pub fn read(self, state: &[u64]) -> i32 {
        self.low.wrapping_add_unsigned((state[self.word as usize] >> self.shift) as u32 & self.mask)
    }

    /// `value` must be within the bounds.
    #[inline]
    pub fn write(self, state: &mut [u64], value: i32) {
        let word = &mut state[self.word as usize];
        *word &= !(u64::from(self.mask) << self.shift);
        *word |= u64::from(value.abs_diff(self.low)) << self.shift;
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Variable<'a> {
    pub name: &'a str,
    pub value_type: Type,
    pub field: Field,
    /// The index of its module, or `None` for a global variable.
    pub module: Option<usize>,
}

/// Numbers rows of `word_count` words in the order of their first insertion.
pub struct RowInterner {
    word_count: usize,
    words: Vec<u64>,
    indices: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl RowInterner {
    pub fn new(word_count: usize) -> Self {
        let hasher = DefaultHashBuilder::default();
        Self { word_count, words: Vec::new(), indices: HashTable::new(), hasher }
    }

    pub fn get_row_count(&self) -> usize {
        self.indices.len()
    }

    #[inline]
    pub fn get_row(&self, index: usize) -> &[u64] {
        &self.words[index * self.word_count..][..self.word_count]
    }

    #[inline]
    pub fn intern(&mut self, row: &[u64]) -> u32 {
        let Self { word_count, words, indices, hasher } = self;
        let get_row = |&index: &u32| &words[index as usize * *word_count..][..*word_count];
        let hash = |row: &[u64]| row.iter().fold(0, |seed, &word| hasher.hash_one((seed, word)));
        let row_hash = hash(row);
        if let Some(&index) = indices.find(row_hash, |index| get_row(index).iter().eq(row)) {
            return index;
        }
        let index = indices.len() as u32;
        indices.insert_unique(row_hash, index, |index| hash(get_row(index)));
        words.extend_from_slice(row);
        index
    }
}
