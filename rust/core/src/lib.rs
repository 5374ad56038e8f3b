//! Decision making under imperfect recall.
//!
//! The modules form layers, and each uses only the layers below it. From the bottom up:
//!
//! - [`runtime`]: deadlines, cancellation, memory limits and errors.
//! - [`numerics`]: SIMD, numerical methods and graph algorithms.
//! - [`model`]: the [`Problem`], its [`AdversarySpec`], its payoffs and its controllers.
//! - [`io`] and [`generators`] create problems. [`evaluation`] computes values, gradients and best
//!   responses.
//! - [`search`]: the scheduler, the incumbent and the search algorithms that solvers share.
//! - [`solvers`]: the local, global, controller, max-min and constrained solvers.
//! - [`api`]: one entry point for each public solver.

pub mod api;
pub mod evaluation;
pub mod generators;
pub mod io;
pub mod model;
pub mod numerics;
pub mod runtime;
pub mod search;
pub mod solvers;
#[cfg(test)]
mod tests;

pub use model::adversary::AdversarySpec;
pub use model::problem::Problem;
pub use runtime::context::SolveContext;
pub use runtime::error::{Error, Result};
