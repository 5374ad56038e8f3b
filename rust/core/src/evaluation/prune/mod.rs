//! Specialises a circuit to the strategies of one run, to reduce the work per iteration.
//!
//! `support_filter` removes the nodes that a sparse strategy does not need, and `pruner` decides
//! when to do so. `partial_evaluation` substitutes constants for the probabilities that no longer
//! change, and `constant_tracker` decides when to do so.

mod constant_tracker;
mod partial_evaluation;
mod pruner;
mod support_filter;

pub use constant_tracker::ConstantTracker;
pub use pruner::Pruner;
pub use support_filter::Timed;
