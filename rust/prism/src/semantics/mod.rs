//! From a model's syntax tree to its reachable states: type checking, compilation and exploration.

pub mod compiler;
mod composition;
pub mod explore;
mod initial_state;
pub mod model;
mod name_order;
pub mod node;
mod observation;
mod outcomes;
pub mod scope;
pub mod state;
mod update;
