//! Pseudorandom numbers that are identical on every platform and in every release.
//!
//! PCG's stream is fixed by its definition, and the conversions below use exact arithmetic only.

use rand_pcg::Pcg64Mcg;
use rand_pcg::rand_core::{Rng as _, SeedableRng};

pub struct Rng(Pcg64Mcg);

impl Rng {
    pub fn new(seed: u64) -> Self {
        Self(Pcg64Mcg::seed_from_u64(seed))
    }

    /// Returns a uniform sample from `[0, 1)`.
    #[inline]
    pub fn sample_unit(&mut self) -> f64 {
        (self.0.next_u64() >> 11) as i64 as f64 / (1u64 << 53) as f64
    }

    /// Returns a uniform sample from the interval between `low` and `high`.
    #[inline]
    pub fn sample_range(&mut self, (low, high): (f64, f64)) -> f64 {
        low + (high - low) * self.sample_unit()
    }

    /// Returns a uniform sample from `0..count`, with a bias below `count / 2^64`.
    #[inline]
    pub fn sample_index(&mut self, count: usize) -> usize {
        ((u128::from(self.0.next_u64()) * count as u128) >> 64) as usize
    }

    /// Returns a generator for the next `sample_count` samples, and advances `self` past them.
    pub fn split_off(&mut self, sample_count: usize) -> Self {
        let prefix = Self(self.0.clone());
        self.0.advance(sample_count as u128);
        prefix
    }

    /// Returns a seed for an independent generator.
    pub fn sample_seed(&mut self) -> u64 {
        self.0.next_u64()
    }

    pub fn choose<'a, T>(&mut self, items: &'a [T]) -> &'a T {
        &items[self.sample_index(items.len())]
    }

    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        for index in (1..items.len()).rev() {
            items.swap(index, self.sample_index(index + 1));
        }
    }

    /// Fills `point` with a uniform sample from the simplex: the spacings of sorted uniform
    /// samples.
    pub fn sample_simplex(&mut self, point: &mut [f64]) {
        let Some((last_entry, samples)) = point.split_last_mut() else { return };
        *last_entry = 1.0;
        samples.fill_with(|| self.sample_unit());
        samples.sort_unstable_by_key(|sample| sample.to_bits());
        for index in (1..point.len()).rev() {
            point[index] -= point[index - 1];
        }
    }
}
