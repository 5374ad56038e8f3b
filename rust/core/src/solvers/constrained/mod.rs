//! The best strategy subject to constraints on expected totals, as in a constrained MDP.
//!
//! A [`ConstrainedObjective`] lists the objective and the constraints as reward functions. Any weighted sum
//! of them is an unconstrained problem, which a pricing oracle solves. The oracle's bound gives a Lagrangian
//! bound, and its strategy becomes a column of the `lagrangian_master`, which mixes the columns and returns
//! the next multipliers.
//!
//! A mixture is not a behaviour strategy. A single agent with unlimited `memory` can follow a mixture by drawing
//! its second memory state. A team cannot, because its agents share no randomness, and neither can an agent
//! with a fixed memory. For those, `augmented_lagrangian` is a local search that enforces the constraints, and
//! `global_search` branches until mixing gains nothing. `local_search` gives runs without a bound, and
//! `tradeoff` follows one constraint over its whole range.

mod augmented_lagrangian;
mod global_search;
mod incumbent;
mod lagrangian_master;
mod local_search;
mod master_program;
pub(crate) mod memory;
mod multistart;
mod newton;
mod objective;
mod reward_circuits;
#[cfg(test)]
mod tests;
mod tradeoff;

pub(crate) use global_search::ConstrainedGlobalSearch;
pub(crate) use incumbent::ConstrainedIncumbent;
pub(crate) use local_search::run_local_searches;
pub(crate) use objective::ConstrainedObjective;
pub(crate) use reward_circuits::{ConstrainedProblem, RewardCircuits};
pub(crate) use tradeoff::TradeoffSearch;
pub use tradeoff::{TradeoffCurve, TradeoffPoint};
