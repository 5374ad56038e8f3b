//! The warm-ups of the default method, which move a start into a basin of attraction before L-BFGS.
//!
//! A warm-up is either RM+ or, specific to irrs, Frank-Wolfe steps along the optimistic gradient.
//! Neither is best on every problem, so the choice depends on the seed.

use super::restart_schedule::compute_warmup_steps;
use crate::evaluation::Circuit;
use crate::model::infosets::Layout;
use crate::numerics::rng::Rng;
use crate::runtime::heuristics::Heuristic;

/// The weight of the uniform strategy in the evaluated mixture, which gives unreached infosets a
/// gradient.
const UNIFORM_WEIGHT: f64 = 1e-4;
/// The fraction of a warm-up's steps after which the optimism has decayed to 0.
const DECAY_FRACTION: f64 = 0.75;
/// The sum of a warm-up's step sizes, unless a step would exceed [`MAX_STEP_SIZE`].
const TOTAL_STEP_SIZE: f64 = 10.0;
const MAX_STEP_SIZE: f64 = 0.5;
/// The maximum number of steps of a warm-up that updates only some infosets.
const MAX_PARTIAL_WARMUP_STEPS: u32 = 12;
/// The range of a sampled warm-up's number of steps, as multiples of the default.
const MIN_STEP_MULTIPLIER: f64 = 0.4;
const MAX_STEP_MULTIPLIER: f64 = 3.5;
const MIN_SAMPLED_STEPS: u32 = 8;
/// After a warm-up, probabilities below this fraction of their infoset's maximum are set to 0.
const TRUNCATION_THRESHOLD: f64 = 0.01;
/// Seeds that are congruent modulo this period use the same warm-up.
const SEED_PERIOD: u64 = 12;
/// The number of seeds at the start of each period that use RM+.
const REGRET_SEED_COUNT: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WarmupPhase {
    /// No warm-up.
    None,
    /// A few iterations of RM+, whose first steps are large.
    Regret,
    Optimism(OptimismSchedule),
}

/// The parameters of an optimistic warm-up. Each step moves every infoset by the fraction
/// `step_size` towards its best action under the optimistic gradient. The optimism decays linearly
/// from `initial_optimism` to 0.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OptimismSchedule {
    initial_optimism: f64,
    step_size: f64,
    step_count: u32,
}

impl OptimismSchedule {
    fn new(initial_optimism: f64, step_count: u32) -> Self {
        Self {
            initial_optimism,
            step_size: (TOTAL_STEP_SIZE / f64::from(step_count)).min(MAX_STEP_SIZE),
            step_count,
        }
    }
}

impl WarmupPhase {
    /// Returns the first warm-up of the run with this `seed`.
    pub fn from_seed(seed: u64, circuit: &Circuit) -> Self {
        match (seed % SEED_PERIOD).checked_sub(REGRET_SEED_COUNT) {
            None if Heuristic::RegretWarmup.is_enabled() => Self::Regret,
            None => Self::Optimism(OptimismSchedule::new(
                seed as f64 % 4.0 / 4.0,
                compute_warmup_steps(circuit),
            )),
            Some(_) if !Heuristic::OptimisticWarmup.is_enabled() => Self::None,
            Some(rank) => {
                let initial_optimism = (rank + 1) as f64 / (SEED_PERIOD - REGRET_SEED_COUNT) as f64;
                Self::Optimism(OptimismSchedule::new(
                    initial_optimism,
                    compute_warmup_steps(circuit),
                ))
            }
        }
    }

    /// Samples an optimistic warm-up. The initial optimism is 0 with probability 1/5 and otherwise
    /// uniform, and the number of steps is skewed towards few.
    pub fn sample(circuit: &Circuit, rng: &mut Rng) -> Self {
        if !Heuristic::OptimisticWarmup.is_enabled() {
            return Self::None;
        }

        let step_count = f64::from(compute_warmup_steps(circuit))
            * (MIN_STEP_MULTIPLIER
                + (MAX_STEP_MULTIPLIER - MIN_STEP_MULTIPLIER) * rng.sample_unit().powi(4));
        Self::Optimism(OptimismSchedule::new(
            rng.sample_range((-0.25, 1.0)).max(0.0),
            (step_count as u32).max(MIN_SAMPLED_STEPS),
        ))
    }
}

/// The state of an optimistic warm-up in progress.
#[derive(Clone, Debug)]
pub struct OptimisticWarmup {
    x: Vec<f64>,
    /// For each infoset, whether it is updated. Empty if all infosets are.
    is_updated: Vec<bool>,
    schedule: OptimismSchedule,
    completed_steps: u32,
    /// The warm start of [`Circuit::compute_optimistic_gradient`], kept between steps.
    pub warm_start: Vec<f64>,
}

impl OptimisticWarmup {
    pub fn new(x: Vec<f64>, schedule: OptimismSchedule) -> Self {
        Self { x, is_updated: Vec::new(), schedule, completed_steps: 0, warm_start: Vec::new() }
    }

    /// Creates a warm-up that updates only the `is_updated` infosets, in at most `step_count`
    /// steps.
    pub fn for_infosets(x: Vec<f64>, is_updated: Vec<bool>, step_count: u32) -> Self {
        Self {
            is_updated,
            ..Self::new(x, OptimismSchedule::new(1.0, step_count.min(MAX_PARTIAL_WARMUP_STEPS)))
        }
    }

    pub fn optimism(&self) -> f64 {
        let decay_steps = DECAY_FRACTION * f64::from(self.schedule.step_count);
        let decay = f64::from(self.completed_steps) / decay_steps;
        self.schedule.initial_optimism * (1.0 - decay).max(0.0)
    }

    /// Returns the current strategy mixed with the uniform strategy.
    pub fn perturbed_strategy(&self, layout: &Layout) -> impl Iterator<Item = f64> {
        layout.ranges().flat_map(|actions| {
            let uniform = 1.0 / actions.len() as f64;
            self.x[actions].iter().map(move |x| x + UNIFORM_WEIGHT * (uniform - x))
        })
    }

    fn find_updated_ranges(&self, layout: &Layout) -> Vec<std::ops::Range<usize>> {
        let infosets = layout.ranges().enumerate();
        infosets
            .filter(|&(infoset, _)| self.is_updated.get(infoset) != Some(&false))
            .map(|(_, actions)| actions)
            .collect()
    }

    pub fn step(&mut self, layout: &Layout, gradient: &[f64]) {
        for actions in self.find_updated_ranges(layout) {
            let x = &mut self.x[actions.clone()];
            let gradient = &gradient[actions];
            // Ties go to the action with the highest probability, to avoid a bias towards the first
            // action.
            let select_better =
                |a: usize, b: usize| if (gradient[b], x[b]) > (gradient[a], x[a]) { b } else { a };
            let best_action = (0..x.len()).fold(0, select_better);
            x.iter_mut().for_each(|x| *x *= 1.0 - self.schedule.step_size);
            x[best_action] += self.schedule.step_size;
        }
        self.completed_steps += 1;
    }

    /// Returns the final strategy, or `None` if steps remain.
    pub fn finish(&mut self, layout: &Layout) -> Option<Vec<f64>> {
        if self.completed_steps < self.schedule.step_count {
            return None;
        }
        for actions in self.find_updated_ranges(layout) {
            let x = &mut self.x[actions];
            let threshold = TRUNCATION_THRESHOLD * x.iter().copied().fold(0.0, f64::max);
            x.iter_mut().filter(|x| **x < threshold).for_each(|x| *x = 0.0);
            let total: f64 = x.iter().sum();
            x.iter_mut().for_each(|x| *x /= total);
        }
        Some(std::mem::take(&mut self.x))
    }
}
