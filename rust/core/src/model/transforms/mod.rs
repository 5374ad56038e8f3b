//! Transforms that derive a problem from other problems.

mod combine;
mod fix;
mod polytope_restriction;
mod with_recall;

pub use combine::{ComponentProblem, combine};
pub(crate) use with_recall::RecallProblem;
