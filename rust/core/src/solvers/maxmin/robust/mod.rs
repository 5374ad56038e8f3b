//! Robust controllers: the best worst-case value for each size, and an upper bound for any memory.
//!
//! Each level from [`create_level_task`] searches with a fixed number of memory states. [`ControllerGeneration`]
//! lowers the bound by column generation, and mixes the controllers that it generates. The adversary has no
//! memory states: it knows the controller, and observes its own infoset.

mod controller_generation;
mod induced_problem;
mod level;
mod state;

pub(crate) use controller_generation::ControllerGeneration;
pub use induced_problem::InducedAdversaryProblem;
pub(crate) use level::{LevelStorage, create_level_task};
pub(crate) use state::RobustSearchState;
