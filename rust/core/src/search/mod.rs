//! The drivers and the state that all solvers share.
//!
//! The [`scheduler`] divides the time of a [`crate::SolveContext`] among search tasks. The tasks report
//! solutions and bounds to an [`incumbent`], and [`status`] classifies the result. Each other module is one
//! generic algorithm, which a solver instantiates by implementing a trait or by passing settings.

pub mod branch_and_bound;
pub(crate) mod branch_and_price;
pub(crate) mod column_generation;
pub(crate) mod heap;
pub mod incumbent;
pub(crate) mod memory_levels;
pub(crate) mod mixture;
pub mod perturbation;
pub(crate) mod restart;
pub mod run;
pub mod scheduler;
pub mod status;
