//! Finite-state controllers for any problem.
//!
//! [`product`] builds the product of a graph with memory states. In `with_memory`, the product has
//! every pair of an action and a next state. For a [`sparse`] controller, it has only the
//! controller's choices.

mod clock;
mod minimization;
mod partition_refinement;
pub mod product;
pub mod sparse;
mod with_memory;

pub use product::Choice;
pub use sparse::Controller;
pub(crate) use with_memory::GraphSize;
