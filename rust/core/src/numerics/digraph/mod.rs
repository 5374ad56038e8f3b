//! Directed graphs as adjacency lists, and their components.

mod components;
mod jagged_array;
mod union_find;

pub use components::{ActionGraph, find_strongly_connected_components};
pub use jagged_array::JaggedArray;
pub use union_find::DisjointSets;
