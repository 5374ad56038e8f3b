//! Infrastructure for all layers: deadlines, cancellation, progress, memory limits, options and
//! errors.

pub mod context;
pub mod error;
pub mod heuristics;
pub mod memory_limit;
