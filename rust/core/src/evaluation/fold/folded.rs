//! The folded representation of a problem, in which terminal and chance nodes are coefficients.
//!
//! A folded node of infoset `I` has the value
//! `sum over actions a of x[I, a] * (constants[a] + sum over a's terms of weight * value(child))`.
//! A constant sums the payoffs of the leaves below an action, weighted by their chance
//! probabilities.

use std::ops::Range;

use crate::model::infosets::InfosetId;

/// A weighted edge from an action to a child node. The weight includes the factor that the
/// [`NodeSink`] extracted from the child.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Term {
    /// Index of the action within its infoset.
    pub action: u32,
    pub child: u32,
    pub weight: f64,
}

/// The utility as an affine function of the values of the topmost nodes.
#[derive(Clone, Debug, Default)]
pub struct Root {
    pub constant: f64,
    pub terms: Vec<Term>,
}

impl Root {
    /// Returns the utility, given a function from node index to node value.
    pub fn compute_value(&self, get_value: impl Fn(usize) -> f64) -> f64 {
        self.constant
            + self
                .terms
                .iter()
                .map(|term| term.weight * get_value(term.child as usize))
                .sum::<f64>()
    }
}

/// A reference to a stored node. The referenced value is `factor * value(id)`.
#[derive(Clone, Copy, Debug, Default)]
pub struct ScaledNode {
    pub id: u32,
    pub factor: f64,
}

impl ScaledNode {
    #[inline]
    pub fn unscaled(id: u32) -> Self {
        Self { id, factor: 1.0 }
    }
}

/// A consumer of folded nodes. Children arrive before parents, and terms are sorted by action.
pub trait NodeSink {
    /// Stores a node and returns a reference to it, or `None` to abort the fold.
    fn add_node(
        &mut self,
        infoset: InfosetId,
        constants: &[f64],
        terms: &[Term],
    ) -> Option<ScaledNode>;
}

/// Folded nodes in topological order, children first, except for terms that close a cycle.
#[derive(Clone, Debug, Default)]
pub struct FoldedGraph {
    pub root: Root,
    nodes: Vec<NodeRecord>,
    constants: Vec<f64>,
    terms: Vec<Term>,
    /// One entry per constant, followed by one for the root. Filled only by [`Self::from_graph`].
    pub action_infos: Vec<ActionInfo>,
}

/// Quantities of one action that cannot be recovered from its folded coefficients.
#[derive(Clone, Copy, Debug, Default)]
pub struct ActionInfo {
    /// The probability that the episode terminates before the next node: at a leaf, through missing
    /// mass or through the discount. Accumulated separately, since `1 - sum of weights` suffers
    /// from cancellation.
    pub exit_probability: f64,
    /// The constant, computed with the absolute value of each reward.
    pub absolute_constant: f64,
    /// The maximum number of rounded operations in the constant, the exit probability or a weight.
    pub rounding_count: u32,
}

/// A node's infoset and its `[start, end]` offsets into the constant and term arrays.
#[derive(Clone, Copy, Debug)]
struct NodeRecord {
    infoset: InfosetId,
    constants: [u32; 2],
    terms: [u32; 2],
}

/// A borrowed view of one node, with one constant per action.
#[derive(Clone, Copy, Debug)]
pub struct FoldedNode<'a> {
    pub infoset: InfosetId,
    pub constants: &'a [f64],
    pub terms: &'a [Term],
}

impl FoldedGraph {
    pub fn with_root(self, root: Root) -> Self {
        Self { root, ..self }
    }

    /// Returns the nodes in index order.
    pub fn nodes(&self) -> impl DoubleEndedIterator<Item = FoldedNode<'_>> + ExactSizeIterator {
        (0..self.num_nodes() as u32).map(|id| self.node(id))
    }

    pub fn num_nodes(&self) -> usize {
        self.nodes.len()
    }

    #[inline]
    pub fn node(&self, id: u32) -> FoldedNode<'_> {
        let NodeRecord { infoset, constants, terms } = self.nodes[id as usize];
        FoldedNode {
            infoset,
            constants: &self.constants[constants[0] as usize..constants[1] as usize],
            terms: &self.terms[terms[0] as usize..terms[1] as usize],
        }
    }

    /// Returns the index range of node `id`'s actions among the actions of all nodes.
    #[inline]
    pub fn action_range(&self, id: u32) -> Range<usize> {
        let [start, end] = self.nodes[id as usize].constants;
        start as usize..end as usize
    }

    /// Returns a copy in which all negative rewards are 0. Requires `action_infos`.
    pub fn without_costs(&self) -> Self {
        let mut graph = self.clone();
        for (constant, action_info) in graph.constants.iter_mut().zip(&mut graph.action_infos) {
            *constant = (constant.midpoint(action_info.absolute_constant)).max(0.0);
            action_info.absolute_constant = *constant;
        }
        graph
    }

    /// Returns the sum of the positive rewards in the root's constant. Requires `action_infos`.
    pub fn compute_root_positive_reward(&self) -> f64 {
        self.root
            .constant
            .midpoint(self.action_infos[self.num_node_actions()].absolute_constant)
            .max(0.0)
    }

    pub fn num_node_actions(&self) -> usize {
        self.constants.len()
    }

    /// Returns the length of the longest path from each node. The graph must be acyclic.
    pub fn compute_heights(&self) -> Vec<u32> {
        let mut heights = Vec::with_capacity(self.num_nodes());
        for node in self.nodes() {
            let path_lengths = node.terms.iter().map(|term| heights[term.child as usize] + 1);
            heights.push(path_lengths.max().unwrap_or(0));
        }
        heights
    }

    /// Returns the number of coefficients.
    pub fn size(&self) -> usize {
        self.constants.len() + self.terms.len()
    }

    /// Appends a node and returns its index.
    pub fn push(&mut self, FoldedNode { infoset, constants, terms }: FoldedNode) -> u32 {
        let make_range = |start: usize, len: usize| [start as u32, (start + len) as u32];
        self.nodes.push(NodeRecord {
            infoset,
            constants: make_range(self.constants.len(), constants.len()),
            terms: make_range(self.terms.len(), terms.len()),
        });
        self.constants.extend_from_slice(constants);
        self.terms.extend_from_slice(terms);
        self.nodes.len() as u32 - 1
    }
}

impl NodeSink for FoldedGraph {
    fn add_node(
        &mut self,
        infoset: InfosetId,
        constants: &[f64],
        terms: &[Term],
    ) -> Option<ScaledNode> {
        Some(ScaledNode::unscaled(self.push(FoldedNode { infoset, constants, terms })))
    }
}

impl<'a> FoldedNode<'a> {
    /// Returns one slice of terms per action.
    pub fn terms_by_action(self) -> impl Iterator<Item = &'a [Term]> {
        let mut remaining_terms = self.terms;
        (0..self.constants.len() as u32).map(move |action| {
            let term_count =
                remaining_terms.iter().take_while(|term| term.action == action).count();
            remaining_terms.split_off(..term_count).unwrap_or_default()
        })
    }

    /// Adds `weight * get_value(child)` to `values[action]` for each term.
    #[inline]
    pub fn add_child_values(&self, values: &mut [f64], get_value: impl Fn(usize) -> f64) {
        for term in self.terms {
            values[term.action as usize] += term.weight * get_value(term.child as usize);
        }
    }
}
