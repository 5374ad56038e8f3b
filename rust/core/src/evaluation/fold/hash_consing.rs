//! Hash consing of folded nodes: merges nodes that are equal up to a positive factor.

use hashbrown::HashTable;

use super::folded::{FoldedGraph, FoldedNode, NodeSink, ScaledNode, Term};
use crate::model::infosets::InfosetId;

/// The maximum relative difference between equal coefficients: 32 roundings. Equal subtrees need a
/// tolerance, since `(3 a) / (3 b)` and `a / b` can round differently.
const MERGE_TOLERANCE: f64 = 16.0 * f64::EPSILON;

/// The roundings that a decision node contributes in addition to its sums: 32 for merging nearly
/// equal nodes, and a few for scaling and products.
pub const ROUNDINGS_PER_NODE: usize = 40;

/// The number of coefficients that are stored before merging may be aborted as ineffective.
const MIN_ABORT_SIZE: usize = 1 << 17;

impl FoldedNode<'_> {
    /// Hashes the leading bits of the coefficients, so that approximately equal nodes almost always
    /// have the same hash.
    fn compute_hash(&self) -> u64 {
        let quantize = |number: f64| (number + 0.0).to_bits().wrapping_add(1 << 23) >> 24;
        let mix = |hash: u64, bits: u64| {
            (hash.rotate_left(23) ^ bits).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        };
        let hash = self
            .constants
            .iter()
            .map(|&constant| quantize(constant))
            .fold(self.infoset.0.into(), mix);
        let pack_term = |term: &Term| {
            quantize(term.weight) ^ u64::from(term.child) << 32 ^ u64::from(term.action)
        };
        let hash = self.terms.iter().map(pack_term).fold(hash, mix);
        hash ^ hash >> 32
    }

    fn is_approximately_equal(&self, other: FoldedNode) -> bool {
        let is_close = |a: f64, b: f64| (a - b).abs() <= MERGE_TOLERANCE * a.abs();
        self.infoset == other.infoset
            && self.terms.len() == other.terms.len()
            && self.constants.iter().zip(other.constants).all(|(&a, &b)| is_close(a, b))
            && self.terms.iter().zip(other.terms).all(|(a, b)| {
                (a.action, a.child) == (b.action, b.child) && is_close(a.weight, b.weight)
            })
    }
}

/// A table of distinct normalised nodes.
#[derive(Default)]
pub struct HashConser {
    pub graph: FoldedGraph,
    table: HashTable<u32>,
    /// The number of coefficients received, including those of merged nodes.
    input_size: usize,
    /// The maximum number of coefficients to store as a [`NodeSink`].
    max_size: usize,
    /// The current node, scaled so that its value lies in [-1, 1] under every strategy. The scaling
    /// prevents overflow on paths of any length.
    constants: Vec<f64>,
    terms: Vec<Term>,
}

impl HashConser {
    /// Creates a table that aborts the fold of a tree of `node_count` nodes if too few merge.
    pub fn for_tree(node_count: usize) -> Self {
        Self { max_size: MIN_ABORT_SIZE.max(node_count / 8), ..Self::default() }
    }

    /// Returns whether merging has at least halved the number of coefficients.
    pub fn is_effective(&self) -> bool {
        2 * self.graph.size() <= self.input_size
    }

    /// Returns the stored node that equals the argument up to a factor, inserting it if absent.
    #[inline]
    pub fn intern(&mut self, FoldedNode { infoset, constants, terms }: FoldedNode) -> ScaledNode {
        self.input_size += constants.len() + terms.len();
        let mut scale = 0.0;
        let mut remaining_terms = terms;
        for (action, constant) in (0..).zip(constants) {
            let mut magnitude = constant.abs();
            while let [term, tail @ ..] = remaining_terms
                && term.action == action
            {
                magnitude += term.weight;
                remaining_terms = tail;
            }
            scale = if magnitude > scale { magnitude } else { scale };
        }
        let divisor = if scale > 0.0 { scale } else { 1.0 };
        self.constants.clear();
        self.constants.extend(constants.iter().map(|constant| constant / divisor));
        self.terms.clear();
        let nonzero_terms = terms.iter().filter(|term| term.weight != 0.0);
        self.terms
            .extend(nonzero_terms.map(|&term| Term { weight: term.weight / divisor, ..term }));

        let node = FoldedNode { infoset, constants: &self.constants, terms: &self.terms };
        let hash = node.compute_hash();
        if let Some(&id) =
            self.table.find(hash, |&id| node.is_approximately_equal(self.graph.node(id)))
        {
            return ScaledNode { id, factor: scale };
        }
        let id = self.graph.push(node);
        self.table.insert_unique(hash, id, |&id| self.graph.node(id).compute_hash());
        ScaledNode { id, factor: scale }
    }
}

impl NodeSink for HashConser {
    fn add_node(
        &mut self,
        infoset: InfosetId,
        constants: &[f64],
        terms: &[Term],
    ) -> Option<ScaledNode> {
        let interned = self.intern(FoldedNode { infoset, constants, terms });
        let size = self.graph.size();
        (size <= MIN_ABORT_SIZE || size <= self.max_size && self.is_effective()).then_some(interned)
    }
}
