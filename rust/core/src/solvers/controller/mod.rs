//! Finite-state controllers of every size for any problem, with an upper bound for unlimited
//! memory.
//!
//! - `policy_iteration` improves one agent's sparse controller on the problem's POMDP.
//! - `softmax` is a dense controller of fixed size, for gradient ascent.
//! - `hsvi` computes the upper bound.
//! - `observation_abstraction` builds a POMDP on which policy iteration is cheaper.
//! - `search` wraps these algorithms as tasks for the scheduler, and chooses their starting points.

mod hsvi;
mod observation_abstraction;
mod policy_iteration;
mod search;
mod softmax;
#[cfg(test)]
mod tests;

pub use search::{
    ControllerSearchState, FixedSizeSearch, GreedyRefinement, IncrementalControllerSearch,
    PolicyGradient, UpperBoundSearch, generate_size_limits,
};
