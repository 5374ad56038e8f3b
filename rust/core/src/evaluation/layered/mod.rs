//! An acyclic graph in a compact layout, for games with billions of histories.
//!
//! Node 0 is the constant 1, every other node is a weighted sum of earlier nodes, and the last node
//! is the root. A decision node has the weights of its *rule*, which is an infoset or a subset of
//! an infoset's histories. All other weights are fixed, and hold chance probabilities, discount
//! factors and rewards. Unlike a circuit, this form keeps every decision node, so it also provides
//! an infoset's visit counts and beliefs. An edge takes 4 bytes.
//!
//! Nodes are sorted by their longest distance from the root, and then by their weights. So a pass
//! reads a rule once for a whole [`NodeGroup`], and a level can be split between threads. A further
//! [`Layer`], whose nodes have children in the lower layers, can be added on top. That changes the
//! game near its root without copying the rest.

mod builder;
mod flatten;
mod layer;

pub use builder::LayerBuilder;
pub use flatten::WeightedGame;
pub use layer::{FIXED_RULE, Layer, NodeGroup, NodeRef};

use std::sync::Arc;

/// The index of the node whose value is the constant 1.
pub const ONE: u32 = 0;

#[derive(Clone, Debug)]
pub struct LayeredGraph {
    layers: Vec<Arc<Layer>>,
}

impl LayeredGraph {
    /// Returns the layers from the bottom up.
    pub fn layers(&self) -> impl DoubleEndedIterator<Item = &Layer> {
        self.layers.iter().map(|layer| &**layer)
    }

    /// Returns each group with its layer, from the bottom up.
    pub fn groups(&self) -> impl DoubleEndedIterator<Item = (&Layer, &NodeGroup)> {
        self.layers().flat_map(|layer| layer.groups().iter().map(move |group| (layer, group)))
    }

    pub fn num_nodes(&self) -> usize {
        self.layers().next_back().map_or(1, |top_layer| top_layer.nodes().end)
    }

    pub fn num_edges(&self) -> usize {
        self.layers().map(Layer::num_edges).sum()
    }

    /// Returns an upper bound on the number of edges on a path.
    pub fn depth(&self) -> usize {
        self.layers().map(Layer::depth).sum()
    }

    pub fn max_arity(&self) -> usize {
        self.groups().map(|(_, group)| group.weights().len()).max().unwrap_or(0)
    }

    pub fn root(&self) -> u32 {
        self.num_nodes() as u32 - 1
    }

    /// Returns the graph with `top_layer` added, whose last node is the new root.
    pub fn with_top_layer(&self, top_layer: Layer) -> Self {
        Self { layers: self.layers.iter().cloned().chain([top_layer.into()]).collect() }
    }

    /// Returns the group and the children of `node`, or `None` for [`ONE`].
    #[inline(always)]
    pub fn node(&self, node: u32) -> Option<NodeRef<'_>> {
        self.layers().find_map(|layer| layer.node(node))
    }
}
