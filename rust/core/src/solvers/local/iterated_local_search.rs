//! Iterated local search with the default method, which supplies the incumbent of a global search.
//!
//! Each round runs the default method from perturbations of a base strategy, or from new seeds once the base has
//! stalled. The input is a circuit, and the outputs are strategies for an incumbent.

use super::{Start, WarmupPhase};
use crate::evaluation::Circuit;
use crate::numerics::rng::Rng;
use crate::search::incumbent::Incumbent;
use crate::search::restart::{RestartPolicy, RestartSettings, StartDistribution};
use crate::search::run::{Run, StoppingCriteria};
use crate::search::scheduler::SearchTask;
use crate::solvers::local;
use crate::{Result, SolveContext};

/// The number of runs in a round from perturbations, and in a round from new seeds.
const PERTURBED_RUN_COUNT: usize = 8;
const SEEDED_RUN_COUNT: u64 = 12;
/// Of this many rounds, on average one warms up with regret matching, two have no warm-up, and the rest are optimistic.
const WARMUP_CHOICE_COUNT: usize = 6;
/// The minimum gain exceeds what further convergence to the same local optimum gives.
const RESTART_SETTINGS: RestartSettings =
    RestartSettings { incumbent_probability: 0.0, max_stalled_rounds: 21, min_relative_gain: 1e-9 };
const ROUND_ACCURACY: Accuracy = Accuracy { relative_tolerance: 1e-7, max_iterations: 250 };
const POLISHING_ACCURACY: Accuracy = Accuracy { relative_tolerance: 1e-10, max_iterations: 600 };
/// The priority multiplier falls from the first value to the second over this many stalled rounds.
const IMPROVING_PRIORITY: f64 = 2.0;
const STALLED_PRIORITY: f64 = 0.4;
const PRIORITY_DECAY_ROUNDS: u32 = 10;

struct Accuracy {
    /// The tolerance as a fraction of the incumbent's absolute value.
    relative_tolerance: f64,
    max_iterations: u64,
}

pub struct IteratedLocalSearch<'a> {
    circuit: &'a Circuit,
    incumbent: &'a Incumbent<Vec<f64>>,
    rng: Rng,
    restart_policy: RestartPolicy,
    /// The number of rounds since a round last improved the incumbent.
    pub stalled_round_count: u32,
    /// The index of the next block of seeds. Block 0 holds the seeds of a default `solve`.
    seed_block: u64,
    /// Whether the incumbent is a start of the user's that has not been polished.
    has_unpolished_start: bool,
}

impl<'a> IteratedLocalSearch<'a> {
    pub fn new(
        circuit: &'a Circuit,
        incumbent: &'a Incumbent<Vec<f64>>,
        seed: u64,
        has_user_start: bool,
    ) -> Self {
        Self {
            circuit,
            incumbent,
            rng: Rng::new(seed),
            restart_policy: RestartPolicy::new(RESTART_SETTINGS),
            stalled_round_count: 0,
            seed_block: seed << 32,
            has_unpolished_start: has_user_start,
        }
    }

    fn make_criteria(&self, accuracy: Accuracy) -> StoppingCriteria {
        let defaults = StoppingCriteria::default();
        let tolerance = accuracy.relative_tolerance * self.incumbent.value().abs();
        let tolerance = if tolerance.is_finite() { tolerance } else { defaults.tolerance };
        let tolerance = tolerance.max(f64::MIN_POSITIVE);
        StoppingCriteria { tolerance, max_iterations: accuracy.max_iterations, ..defaults }
    }

    /// Runs the default method from `starts`, and offers and returns the best run.
    fn run_from_starts(
        &self,
        starts: &[Start],
        criteria: StoppingCriteria,
        context: &SolveContext,
    ) -> Result<Option<Run>> {
        let context = &context.subcontext(f64::INFINITY);
        let best_run = local::find_best_run(self.circuit, starts, &criteria, context)?;
        Ok(best_run.inspect(|run| {
            _ = self.incumbent.offer(run.x.clone(), 1, run.last.value, Some(run.error))
        }))
    }

    /// If the incumbent has improved, converges from it to a fine tolerance, and makes the result the base.
    pub fn polish_incumbent(&mut self, context: &SolveContext) -> Result<()> {
        let value = self.incumbent.value();
        let min_gain = RESTART_SETTINGS.min_relative_gain * value.abs();
        if self.restart_policy.needs_polishing(value, min_gain) && !context.is_stopped() {
            let start = Start::WithWarmup(
                self.incumbent.get_best_strategy().solution.to_vec(),
                WarmupPhase::None,
            );
            self.run_from_starts(&[start], self.make_criteria(POLISHING_ACCURACY), context)?;
            let entry = self.incumbent.get_best_strategy();
            self.restart_policy.set_base(entry.solution.to_vec(), entry.value);
            self.restart_policy.mark_polished(entry.value);
        }
        Ok(())
    }

    fn sample_starts(&mut self) -> Vec<Start> {
        let rng = &mut self.rng;
        let distribution = self.restart_policy.select_starts(None, rng);
        if self.seed_block == 0 || matches!(distribution, StartDistribution::Random) {
            let first_seed = self.seed_block * SEEDED_RUN_COUNT;
            self.seed_block += 1;
            return (first_seed..first_seed + SEEDED_RUN_COUNT).map(Start::Seed).collect();
        }
        // The runs of a round have the same warm-up, so that they can share passes over the circuit.
        let warmup = match rng.sample_index(WARMUP_CHOICE_COUNT) {
            0 => WarmupPhase::Regret,
            1 | 2 => WarmupPhase::None,
            _ => WarmupPhase::sample(self.circuit, rng),
        };
        let sample_start =
            |_| Start::WithWarmup(distribution.sample(self.circuit.layout(), rng), warmup);
        (0..PERTURBED_RUN_COUNT).map(sample_start).collect()
    }

    fn run_round(&mut self, context: &SolveContext) -> Result<()> {
        if std::mem::take(&mut self.has_unpolished_start) {
            self.polish_incumbent(context)?;
        }
        // The first round is a default `solve`, so the result is never worse than that one's.
        let criteria = match self.seed_block {
            0 => StoppingCriteria::default(),
            _ => self.make_criteria(ROUND_ACCURACY),
        };
        let (starts, previous_value) = (self.sample_starts(), self.incumbent.value());
        let (x, value) = match self.run_from_starts(&starts, criteria, context)? {
            Some(run) => (run.x, run.last.value),
            None => {
                let entry = self.incumbent.get_best_strategy();
                (entry.solution.to_vec(), entry.value)
            }
        };
        self.stalled_round_count = if RESTART_SETTINGS.is_gain(value, previous_value) {
            0
        } else {
            self.stalled_round_count + 1
        };
        self.restart_policy.record_result(x, value);
        self.polish_incumbent(context)
    }
}

impl SearchTask for IteratedLocalSearch<'_> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        self.run_round(context).map(|()| 0.0)
    }

    fn priority_multiplier(&self, _: bool) -> f64 {
        let decay = f64::from(self.stalled_round_count.min(PRIORITY_DECAY_ROUNDS))
            / f64::from(PRIORITY_DECAY_ROUNDS);
        1.0 / ((1.0 - decay) / IMPROVING_PRIORITY + decay / STALLED_PRIORITY)
    }

    fn thread_count(&self) -> usize {
        if self.seed_block == 0 { rayon::current_num_threads() } else { 1 }
    }
}
