//! Collects nodes in any order and sorts them into a [`Layer`].

use std::ops::Range;

use rayon::prelude::*;

use super::layer::{Layer, NodeGroup};
use crate::{Result, SolveContext};

#[derive(Clone, Copy)]
struct PendingNode {
    level: u32,
    first_weight: u32,
    insertion_index: u32,
    rule: u32,
    first_edge: u32,
    arity: u32,
}

pub struct LayerBuilder {
    /// The index of the layer's first node. Smaller indices belong to the lower layers.
    node_offset: u32,
    nodes: Vec<PendingNode>,
    children: Vec<u32>,
}

impl LayerBuilder {
    /// Creates a builder for a layer on top of `node_offset` existing nodes.
    pub fn with_offset(node_offset: usize) -> Self {
        Self { node_offset: node_offset as u32, nodes: Vec::new(), children: Vec::new() }
    }

    /// Adds a node with one child for each index in `weights`, and returns the index by which
    /// parents refer to the node. `level` must exceed the children's levels, and only the root may
    /// have the highest level.
    pub fn push(
        &mut self,
        level: u32,
        rule: u32,
        weights: Range<usize>,
        children: impl IntoIterator<Item = u32>,
    ) -> u32 {
        let (insertion_index, first_edge) = (self.nodes.len() as u32, self.children.len() as u32);
        self.children.extend(children);
        let (first_weight, arity) = (weights.start as u32, weights.len() as u32);
        self.nodes.push(PendingNode {
            level,
            first_weight,
            insertion_index,
            rule,
            first_edge,
            arity,
        });
        self.node_offset + insertion_index
    }

    /// Returns the index that the next call of [`Self::push`] will return.
    pub fn next_node_index(&self) -> u32 {
        self.node_offset + self.nodes.len() as u32
    }

    pub fn child_mut(&mut self, node: u32, action: usize) -> &mut u32 {
        &mut self.children
            [self.nodes[(node - self.node_offset) as usize].first_edge as usize + action]
    }

    pub fn num_edges(&self) -> usize {
        self.children.len()
    }

    pub fn finish(mut self, context: &SolveContext) -> Result<Layer> {
        self.nodes.par_sort_unstable_by_key(|pending| {
            (pending.level, pending.first_weight, pending.insertion_index)
        });
        let mut sorted_indices = vec![0; self.nodes.len()];
        (self.node_offset..)
            .zip(&self.nodes)
            .for_each(|(node, pending)| sorted_indices[pending.insertion_index as usize] = node);
        let remap_child = |&child: &u32| {
            child
                .checked_sub(self.node_offset)
                .map_or(child, |index| sorted_indices[index as usize])
        };
        let mut layer = Layer::default();
        layer.children.reserve_exact(self.children.len());
        layer.group_indices.reserve_exact(self.nodes.len());
        for level in self.nodes.chunk_by(|a, b| a.level == b.level) {
            let first_group = layer.groups.len();
            for nodes in level.chunk_by(|a, b| a.first_weight == b.first_weight) {
                context.check_periodically(layer.groups.len())?;
                let PendingNode { level, rule, first_weight, arity, .. } = nodes[0];
                let (first_node, first_edge) =
                    (self.node_offset + layer.group_indices.len() as u32, layer.num_edges() as u32);
                layer.group_indices.extend(nodes.iter().map(|_| layer.groups.len() as u32));
                layer.groups.push(NodeGroup {
                    rule,
                    level,
                    first_node,
                    first_weight,
                    first_edge,
                    node_count: nodes.len() as u32,
                    arity,
                });
                for pending in nodes {
                    let children = &self.children[pending.first_edge as usize..][..arity as usize];
                    layer.children.extend(children.iter().map(remap_child));
                }
            }
            layer.levels.push(first_group..layer.groups.len());
        }
        Ok(layer)
    }
}
