//! Policy evaluation of finite-state controllers on the POMDP view of a problem.
//!
//! `sparse_pomdp` builds the view, and `belief` implements its belief update. `occupancy` and
//! `value` evaluate sparse controllers. `dense_controller` and `tensors` evaluate dense ones, and
//! `product` compiles the product of a problem with memory states.

pub mod belief;
pub mod dense_controller;
pub mod occupancy;
pub mod product;
pub mod sparse_pomdp;
pub mod sparse_vector;
pub mod tensors;
mod value;
