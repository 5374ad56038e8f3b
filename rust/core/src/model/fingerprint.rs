//! A hash of a problem's structure, infosets, probabilities and payoffs. Labels are not hashed.

use xxhash_rust::xxh3::Xxh3Default;

use crate::model::graph::Graph;
use crate::model::infosets::{ActionSetId, Layout};
use crate::model::tree::{Node, Tag, Tree};
use crate::{Result, SolveContext};

const BUFFER_BYTES: usize = 1 << 16;

/// A tree, or a graph that is traversed as its unrolled tree.
pub trait PreorderTraversal {
    fn layout(&self) -> &Layout;

    fn for_each_node(&self, context: &SolveContext, visit: impl FnMut(Node)) -> Result<()>;
}

impl PreorderTraversal for Tree {
    fn layout(&self) -> &Layout {
        self.layout()
    }

    fn for_each_node(&self, context: &SolveContext, mut visit: impl FnMut(Node)) -> Result<()> {
        self.nodes().enumerate().try_for_each(|(index, node)| {
            visit(node);
            context.check_periodically(index)
        })
    }
}

impl PreorderTraversal for Graph {
    fn layout(&self) -> &Layout {
        self.layout()
    }

    fn for_each_node(&self, context: &SolveContext, mut visit: impl FnMut(Node)) -> Result<()> {
        self.traverse_unrolled(context, |node, _| {
            visit(node);
            true
        })
    }
}

/// A buffered incremental hash.
#[derive(Default)]
pub struct Fingerprint {
    hasher: Xxh3Default,
    bytes: Vec<u8>,
}

impl Fingerprint {
    /// Returns the fingerprint of `tree`. Stored results identify problems by it, so the order of
    /// the hashed data must never change.
    pub fn hash_tree(tree: &impl PreorderTraversal, context: &SolveContext) -> Result<String> {
        let mut fingerprint = Self::default();
        tree.for_each_node(context, |node| fingerprint.push_node(node))?;
        tree.layout().ranges().for_each(|actions| fingerprint.push_number(actions.len() as f64));
        tree.for_each_node(context, |node| {
            if let Node::Chance(_, probabilities) = node {
                probabilities.iter().for_each(|&probability| fingerprint.push_number(probability));
            }
        })?;
        tree.for_each_node(context, |node| {
            if let Node::Leaf(payoff) = node {
                fingerprint.push_number(payoff);
            }
        })?;
        Ok(fingerprint.finish())
    }

    #[inline]
    fn push_bytes<const N: usize>(&mut self, bytes: [u8; N]) {
        self.bytes.extend_from_slice(&bytes);
        if self.bytes.len() >= BUFFER_BYTES {
            self.hasher.update(&self.bytes);
            self.bytes.clear();
        }
    }

    /// Hashes the tag of `node`. For a chance node, the arity replaces the action set's id.
    #[inline]
    pub fn push_node(&mut self, node: Node) {
        let tag = match node {
            Node::Leaf(_) => Tag::LEAF,
            Node::Chance(_, probabilities) => Tag::chance(ActionSetId(probabilities.len() as u32)),
            Node::Decision(infoset) => Tag(infoset.0),
        };
        self.push_bytes(tag.0.to_le_bytes());
    }

    #[inline]
    pub fn push_number(&mut self, number: f64) {
        // Adding zero turns -0 into 0.
        self.push_bytes((number + 0.0).to_le_bytes());
    }

    pub fn finish(mut self) -> String {
        self.hasher.update(&self.bytes);
        format!("{:016x}", self.hasher.digest())
    }
}
