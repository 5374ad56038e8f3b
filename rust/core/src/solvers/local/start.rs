//! The starting point of a run.

use super::auto::WarmupPhase;

#[derive(Clone, Debug)]
pub enum Start {
    /// A strategy sampled uniformly from each simplex with this seed.
    Seed(u64),
    Strategy(Vec<f64>),
    /// A strategy from which `Auto` performs this warm-up and one local search, without restarts.
    WithWarmup(Vec<f64>, WarmupPhase),
}
