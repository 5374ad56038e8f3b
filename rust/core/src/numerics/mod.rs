//! Numerical methods and data structures that do not depend on a decision problem.

pub mod bicgstab;
pub mod digraph;
pub mod gradient_scale;
pub mod layout;
pub mod lbfgs;
pub mod linear_program;
pub mod projection;
pub mod rng;
pub mod rounding;
pub mod simd;
pub mod weighted;
