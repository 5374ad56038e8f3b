//! Constant folding: converts a problem to a [`FoldedGraph`].
//!
//! `tree` and `graph` fold terminal and chance nodes into coefficients, `hash_consing` merges equal
//! nodes, and `beliefs` groups the nodes that an agent with perfect recall cannot distinguish.

mod beliefs;
mod folded;
mod graph;
mod hash_consing;
mod tree;

pub use beliefs::{BeliefGraph, UNMERGED_SIZE_FACTOR, build_belief_graph};
pub use folded::{ActionInfo, FoldedGraph, FoldedNode, NodeSink, Root, ScaledNode, Term};
pub use hash_consing::ROUNDINGS_PER_NODE;
pub use tree::fold_tree;

use crate::model::graph::Graph;
use crate::model::tree::Tree;
use crate::{Result, SolveContext};
use graph::fold_graph;
use hash_consing::HashConser;

impl FoldedGraph {
    /// Folds `tree` and merges equal subtrees. Returns `None` unless merging halves the size.
    pub fn from_tree_merged(tree: &Tree, context: &SolveContext) -> Result<Option<Self>> {
        let mut hash_conser = HashConser::for_tree(tree.num_nodes());
        let root =
            fold_tree(tree, &mut hash_conser, context)?.filter(|_| hash_conser.is_effective());
        Ok(root.map(|root| hash_conser.graph.with_root(root)))
    }

    /// Folds `tree` without merging nodes.
    pub fn from_tree(tree: &Tree, context: &SolveContext) -> Result<Self> {
        let mut folded = Self::default();
        folded.root =
            fold_tree(tree, &mut folded, context)?.expect("FoldedGraph accepts every node");
        Ok(folded)
    }

    /// Folds `graph`, and merges equal nodes if it is acyclic.
    pub fn from_graph_merged(graph: &Graph, context: &SolveContext) -> Result<Self> {
        if graph.has_cycles() {
            return Self::from_graph(graph, context);
        }
        let mut hash_conser = HashConser::default();
        let root = fold_graph(graph, |node| hash_conser.intern(node), None, context)?;
        Ok(hash_conser.graph.with_root(root))
    }

    /// Folds `graph` without merging nodes, so that weights remain probabilities and `action_infos`
    /// is filled.
    pub fn from_graph(graph: &Graph, context: &SolveContext) -> Result<Self> {
        let mut folded = Self::default();
        let mut action_infos = Vec::new();
        let store_node = |node: FoldedNode| ScaledNode::unscaled(folded.push(node));
        let root = fold_graph(graph, store_node, Some(&mut action_infos), context)?;
        folded.action_infos = action_infos;
        Ok(folded.with_root(root))
    }
}
