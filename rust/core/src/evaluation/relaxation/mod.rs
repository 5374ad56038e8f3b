//! The full-information relaxation, in which the agent observes its node. Every upper bound starts
//! from this relaxation and its rounding error bounds.

pub mod annotated;
pub mod choices;
pub mod cyclic;
pub mod nodes;
