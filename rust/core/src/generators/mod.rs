//! Generators for the three benchmark families of Tewolde et al. (arXiv:2602.15252), and for
//! phantom board games.
//!
//! Simulation, detection and the board games implement
//! [`TransitionSystem`](crate::model::graph::TransitionSystem) and become graphs. Random problems
//! are trees. All random draws come from [`crate::numerics::rng::Rng`] in a fixed order, so a seed
//! gives the same problem on every platform.

mod detection;
mod network;
mod phantom;
mod placement;
mod random;
mod simulation;

pub use detection::Detection;
pub use network::NetworkSource;
pub use phantom::{BoardGame, Phantom};
pub use placement::{Shape, Subgroup, Subgroups};
pub use random::{InfosetSize, Random, WeightedArity};
pub use simulation::{DeploymentPayoffs, Simulation};

use std::ops::RangeInclusive;

use crate::model::value_ranges::MAX_PAYOFF;
use crate::runtime::error::require;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Problem, Result, SolveContext};

/// The parameters of one instance of a benchmark family.
pub trait Family: Send + Sync {
    /// Returns the node count of the problem's tree, without building the tree.
    fn count_nodes(&self, memory_limit: &MemoryLimit, context: &SolveContext) -> Result<f64>;

    fn generate_problem(
        &self,
        memory_limit: &MemoryLimit,
        context: &SolveContext,
    ) -> Result<Problem>;
}

fn check_count(name: &'static str, count: usize, range: RangeInclusive<usize>) -> Result<()> {
    let (min_count, max_count) = (range.start(), range.end());
    require!(range.contains(&count), name, "must be {min_count} to {max_count}, not {count}");
    Ok(())
}

fn check_probability(name: &'static str, probability: f64) -> Result<()> {
    require!((0.0..=1.0).contains(&probability), name, "must be from 0 to 1, not {probability}");
    Ok(())
}

fn check_payoff(name: &'static str, payoff: f64) -> Result<()> {
    require!(payoff.abs() <= MAX_PAYOFF, name, "must be within ±{MAX_PAYOFF:e}, not {payoff:e}");
    Ok(())
}

fn check_payoff_range(name: &'static str, (low, high): (f64, f64)) -> Result<()> {
    check_payoff(name, low)?;
    check_payoff(name, high)?;
    require!(low <= high, name, "must be (low, high) with low <= high, not ({low}, {high})");
    Ok(())
}
