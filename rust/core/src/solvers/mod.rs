//! The solvers. Each provides search tasks and bounds to the scheduler, and none calls another.

pub mod constrained;
pub mod controller;
pub mod global;
pub mod local;
pub mod maxmin;
