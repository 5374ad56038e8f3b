//! Tests that span several layers, and the random problems that all tests share.
//!
//! The tests are in the library's test binary, because a separate binary would compile the library
//! again.

mod certify;
mod formats;
mod graph;
mod memory;
mod memory_limit;
mod objective;
mod optimize;
pub mod support;
