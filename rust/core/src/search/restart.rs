//! The restart policy of iterated local search: where the next local search starts.
//!
//! In order of preference, a search starts from
//! 1. the incumbent itself, if it has improved since it was last polished;
//! 2. a perturbation of the base, which is the best recent result, until the base has stalled;
//! 3. a perturbation of the incumbent, with a fixed probability;
//! 4. a random strategy.
//!
//! The inputs are the incumbent and the results of earlier searches. The policy never reads the clock.

use super::perturbation::resample_infosets;
use crate::model::infosets::Layout;
use crate::numerics::rng::Rng;

/// Random strategies are drawn with a seed below this number.
const SEED_COUNT: usize = 1 << 40;

#[derive(Clone, Copy)]
pub struct RestartSettings {
    /// The probability of perturbing the incumbent while there is no base.
    pub incumbent_probability: f64,
    /// The base is dropped after this many consecutive results that do not improve on it.
    pub max_stalled_rounds: u32,
    /// A result improves on the base if it is higher by this fraction of the base's absolute value.
    pub min_relative_gain: f64,
}

impl RestartSettings {
    /// Keeps no base: two starts in three perturb the incumbent, and the others are random.
    pub const WITHOUT_BASE: Self =
        Self { incumbent_probability: 2.0 / 3.0, max_stalled_rounds: 0, min_relative_gain: 0.0 };

    /// Returns whether `value` exceeds `reference` by more than `min_relative_gain`.
    pub fn is_gain(&self, value: f64, reference: f64) -> bool {
        value > reference
            && (reference == f64::NEG_INFINITY
                || value > reference + self.min_relative_gain * reference.abs())
    }
}

struct Base {
    x: Vec<f64>,
    value: f64,
    stalled_rounds: u32,
}

pub struct RestartPolicy {
    settings: RestartSettings,
    base: Option<Base>,
    /// The highest value of an incumbent from which a search has started unperturbed.
    polished_value: f64,
}

impl RestartPolicy {
    pub fn new(settings: RestartSettings) -> Self {
        Self { settings, base: None, polished_value: f64::NEG_INFINITY }
    }

    /// Returns whether `incumbent_value` exceeds every polished value by more than `min_gain`.
    pub fn needs_polishing(&self, incumbent_value: f64, min_gain: f64) -> bool {
        incumbent_value > self.polished_value + min_gain
    }

    pub fn mark_polished(&mut self, value: f64) {
        self.polished_value = self.polished_value.max(value);
    }

    /// Selects the distribution of the starts of one round.
    pub fn select_starts<'a>(
        &'a self,
        incumbent: Option<&'a [f64]>,
        rng: &mut Rng,
    ) -> StartDistribution<'a> {
        let incumbent =
            incumbent.filter(|_| rng.sample_unit() < self.settings.incumbent_probability);
        let center = self.base.as_ref().map(|base| &base.x[..]).or(incumbent);
        center.map_or(StartDistribution::Random, StartDistribution::Near)
    }

    pub fn set_base(&mut self, x: Vec<f64>, value: f64) {
        self.base = Some(Base { x, value, stalled_rounds: 0 });
    }

    /// Makes the best result of a round the base if it is a gain, and otherwise counts a stalled round.
    pub fn record_result(&mut self, x: Vec<f64>, value: f64) {
        match &mut self.base {
            Some(base) if !self.settings.is_gain(value, base.value) => base.stalled_rounds += 1,
            _ => self.set_base(x, value),
        }
        self.base.take_if(|base| base.stalled_rounds >= self.settings.max_stalled_rounds);
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StartDistribution<'a> {
    /// The given strategy with some of its infosets resampled.
    Near(&'a [f64]),
    Random,
}

impl StartDistribution<'_> {
    pub fn sample(self, layout: &Layout, rng: &mut Rng) -> Vec<f64> {
        match self {
            Self::Near(center) => resample_infosets(layout, center, rng),
            Self::Random => layout.sample_strategy(rng.sample_index(SEED_COUNT) as u64),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::StartDistribution::{Near, Random};
    use super::*;

    #[test]
    fn a_stalled_base_is_replaced_by_the_incumbent_or_a_random_start() {
        let rng = &mut Rng::new(0);
        let mut policy = RestartPolicy::new(RestartSettings {
            incumbent_probability: 1.0,
            max_stalled_rounds: 2,
            min_relative_gain: 0.1,
        });
        policy.record_result(vec![1.0], 1.0);
        policy.record_result(vec![2.0], 1.05);
        assert_eq!(policy.select_starts(Some(&[9.0]), rng), Near(&[1.0]));
        policy.record_result(vec![3.0], 1.05);
        assert_eq!(policy.select_starts(Some(&[9.0]), rng), Near(&[9.0]));
        assert_eq!(policy.select_starts(None, rng), Random);
    }
}
