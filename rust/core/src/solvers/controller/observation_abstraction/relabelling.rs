//! The output of each kind of observation abstraction: an assignment of a model's nodes to new
//! infosets.

use crate::numerics::digraph::JaggedArray;

pub struct Relabelling {
    /// For each decision node, its new infoset.
    pub node_infosets: Vec<u32>,
    /// For each new infoset, the base model's infosets that it represents. They all belong to one
    /// stage.
    pub base_infosets: JaggedArray<u32>,
}
