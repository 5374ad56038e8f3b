//! Builds the belief graph: a folded graph with the same utility, whose fully observable relaxation
//! is the problem of an agent with perfect recall.
//!
//! A belief is the weighted set of nodes of one infoset that a history of infosets and actions
//! reaches. All nodes of a belief use the same action distribution, so the belief has the value
//!
//! ```text
//! sum over actions a of x[a] * (sum over nodes of weight * constant(node, a) + successors(a))
//! ```
//!
//! where `successors(a)` is again a weighted set of nodes, which splits by infoset into beliefs.
//! Beliefs are therefore folded nodes with the same utility. In the relaxation a belief selects one
//! distribution for all its nodes instead of one per node, so the upper bound cannot increase.

use std::collections::BinaryHeap;

use super::folded::{FoldedGraph, FoldedNode, Root, ScaledNode, Term};
use super::hash_consing::{HashConser, ROUNDINGS_PER_NODE};
use crate::model::infosets::InfosetId;
use crate::{Result, SolveContext};

/// The typical ratio of the belief graph's size before and after merging equal nodes.
pub const UNMERGED_SIZE_FACTOR: usize = 10;
/// The maximum number of coefficients before merging.
const MAX_UNMERGED_SIZE: usize = 30_000_000;

struct BeliefExpander<'a> {
    graph: &'a FoldedGraph,
    chance_infoset: InfosetId,
    /// The distinct beliefs, each stored as a folded node with one term per member node.
    belief_table: HashConser,
    /// The weight of each node, accumulated for the next call of `split_into_beliefs`.
    weights: Vec<f64>,
    /// The nodes with a nonzero entry in `weights`.
    frontier: BinaryHeap<u32>,
    /// The number of additions since the last reset, for the rounding error bound.
    operation_count: usize,
}

impl BeliefExpander<'_> {
    /// Adds `weight` times each term's weight to the accumulated weight of its child.
    fn accumulate_weights(&mut self, terms: &[Term], weight: f64) {
        self.operation_count += terms.len() + 1;
        for term in terms.iter().filter(|term| weight * term.weight > 0.0) {
            if self.weights[term.child as usize] == 0.0 {
                self.frontier.push(term.child);
            }
            self.weights[term.child as usize] += weight * term.weight;
        }
    }

    /// Propagates the accumulated weights through chance nodes, groups the resulting nodes by
    /// infoset, and appends one term per belief to `terms`. Returns the expected reward of the
    /// chance nodes.
    fn split_into_beliefs(&mut self, action: u32, terms: &mut Vec<Term>) -> f64 {
        let graph = self.graph;
        let mut reward = 0.0;
        let mut members = Vec::new();
        // The heap yields parents before children, so a node's weight is complete when it is
        // popped.
        while let Some(child) = self.frontier.pop() {
            let weight = std::mem::take(&mut self.weights[child as usize]);
            let node = graph.node(child);
            if node.infoset == self.chance_infoset {
                reward += weight * node.constants[0];
                self.accumulate_weights(node.terms, weight);
            } else {
                members.push(Term { action: 0, child, weight });
            }
        }
        let get_infoset = |member: &Term| graph.node(member.child).infoset;
        members.sort_by_key(get_infoset);
        for members in members.chunk_by(|a, b| get_infoset(a) == get_infoset(b)) {
            let belief =
                FoldedNode { infoset: get_infoset(&members[0]), constants: &[0.0], terms: members };
            let ScaledNode { id: child, factor: weight } = self.belief_table.intern(belief);
            terms.push(Term { action, child, weight });
        }
        reward
    }

    /// Appends the constants and the successor beliefs of each action of `belief`.
    fn expand_belief(&mut self, belief: u32, constants: &mut Vec<f64>, terms: &mut Vec<Term>) {
        let graph = self.graph;
        let members = self.belief_table.graph.node(belief).terms.to_vec();
        let mut member_terms: Vec<_> =
            members.iter().map(|member| graph.node(member.child).terms_by_action()).collect();
        for action in 0..graph.node(members[0].child).constants.len() {
            let mut constant = 0.0;
            for (member, action_terms) in members.iter().zip(&mut member_terms) {
                constant += member.weight * graph.node(member.child).constants[action];
                self.accumulate_weights(action_terms.next().unwrap_or_default(), member.weight);
            }
            constants.push(constant + self.split_into_beliefs(action as u32, terms));
        }
    }
}

pub struct BeliefGraph {
    pub graph: FoldedGraph,
    /// The maximum number of roundings that the construction adds to a payoff.
    pub rounding_count: usize,
}

/// Returns the belief graph of `graph`, or `None` if the beliefs have more than
/// [`UNMERGED_SIZE_FACTOR`] times `max_size` coefficients before merging. Nodes of `chance_infoset`
/// are chance nodes.
pub fn build_belief_graph(
    graph: &FoldedGraph,
    chance_infoset: InfosetId,
    max_size: usize,
    context: &SolveContext,
) -> Result<Option<BeliefGraph>> {
    let mut expander = BeliefExpander {
        graph,
        chance_infoset,
        belief_table: HashConser::default(),
        weights: vec![0.0; graph.num_nodes()],
        frontier: BinaryHeap::new(),
        operation_count: 0,
    };
    let mut root = Root { constant: graph.root.constant, terms: Vec::new() };
    expander.accumulate_weights(&graph.root.terms, 1.0);
    root.constant += expander.split_into_beliefs(0, &mut root.terms);
    let root_rounding_count = std::mem::take(&mut expander.operation_count) + ROUNDINGS_PER_NODE;

    let mut unmerged = FoldedGraph::default();
    let mut rounding_counts = Vec::new();
    let mut constants = Vec::new();
    let mut terms = Vec::new();
    while unmerged.num_nodes() < expander.belief_table.graph.num_nodes() {
        if unmerged.num_nodes().is_multiple_of(64) {
            context.report_and_check(unmerged.num_nodes())?;
        }
        if unmerged.size() + expander.belief_table.graph.size()
            > (UNMERGED_SIZE_FACTOR * max_size).min(MAX_UNMERGED_SIZE)
        {
            return Ok(None);
        }
        let belief = unmerged.num_nodes() as u32;
        constants.clear();
        terms.clear();
        expander.expand_belief(belief, &mut constants, &mut terms);
        let infoset = expander.belief_table.graph.node(belief).infoset;
        unmerged.push(FoldedNode { infoset, constants: &constants, terms: &terms });
        // Each operation is a product and a sum. Both the belief and its expansion are merged.
        rounding_counts
            .push(2 * std::mem::take(&mut expander.operation_count) + 2 * ROUNDINGS_PER_NODE);
    }

    // Sort children first: a belief's first member has its highest index, which exceeds those of
    // all members of its successors.
    let mut order: Vec<u32> = (0..unmerged.num_nodes() as u32).collect();
    order.sort_by_key(|&belief| expander.belief_table.graph.node(belief).terms[0].child);
    let mut merged = HashConser::default();
    let mut merged_nodes = vec![ScaledNode::default(); order.len()];
    let remap_term = |term: &Term, merged_nodes: &[ScaledNode]| {
        let ScaledNode { id: child, factor } = merged_nodes[term.child as usize];
        Term { child, weight: term.weight * factor, ..*term }
    };
    for (step, belief) in order.into_iter().enumerate() {
        context.check_periodically(step)?;
        let node = unmerged.node(belief);
        rounding_counts[belief as usize] +=
            node.terms.iter().map(|term| rounding_counts[term.child as usize]).max().unwrap_or(0);
        terms.clear();
        terms.extend(node.terms.iter().map(|term| remap_term(term, &merged_nodes)));
        merged_nodes[belief as usize] = merged.intern(FoldedNode { terms: &terms, ..node });
    }
    root.terms = root.terms.iter().map(|term| remap_term(term, &merged_nodes)).collect();
    merged.graph.root = root;
    let rounding_count = 2 * root_rounding_count + rounding_counts.into_iter().max().unwrap_or(0);
    Ok(Some(BeliefGraph { graph: merged.graph, rounding_count }))
}
