//! The belief update for one side: Bayes' rule from one of its actions, through chance and the
//! other agents, to its next decision.

use std::collections::BinaryHeap;

use crate::evaluation::layered::{LayeredGraph, NodeGroup, NodeRef, ONE};

/// A node with its reach probability. A belief is a list of weighted nodes that have one rule.
#[derive(Clone, Copy)]
pub struct WeightedNode<'a> {
    pub node: u32,
    pub probability: f64,
    pub group: &'a NodeGroup,
    pub children: &'a [u32],
}

/// A node that an action leads to, with its reach probability.
#[derive(Clone, Copy)]
pub struct Successor {
    pub node: u32,
    pub probability: f64,
}

pub struct BayesFilter<'a> {
    game: &'a LayeredGraph,
    /// For each rule, whether the side owns it.
    is_owned: &'a [bool],
    /// For each node, its index in `visited_nodes`. An index is valid only if that entry is the
    /// node.
    visited_indices: Vec<u32>,
    /// The other agents' nodes that await expansion. A node is popped after all its parents.
    queue: BinaryHeap<u32>,
    /// All nodes that the last update visited.
    pub visited_nodes: Vec<WeightedNode<'a>>,
    /// The indices in `visited_nodes` of the expanded nodes, parents first.
    pub expanded_indices: Vec<u32>,
    /// The side's visited nodes, sorted by rule and node.
    pub arrivals: Vec<WeightedNode<'a>>,
    /// The expected reward collected during the last update.
    pub reward: f64,
    /// The number of terms that the last update summed.
    pub term_count: usize,
}

impl<'a> BayesFilter<'a> {
    pub fn new(game: &'a LayeredGraph, is_owned: &'a [bool]) -> Self {
        Self {
            game,
            is_owned,
            visited_indices: vec![0; game.num_nodes()],
            queue: BinaryHeap::new(),
            visited_nodes: Vec::new(),
            expanded_indices: Vec::new(),
            arrivals: Vec::new(),
            reward: 0.0,
            term_count: 0,
        }
    }

    /// Returns the index of `node` in `visited_nodes`, if the last update visited it.
    #[inline(always)]
    pub fn find_index(&self, node: u32) -> Option<usize> {
        let index = self.visited_indices[node as usize] as usize;
        self.visited_nodes
            .get(index)
            .is_some_and(|weighted_node| weighted_node.node == node)
            .then_some(index)
    }

    #[inline(always)]
    fn add_probability(&mut self, node: u32, probability: f64) {
        self.term_count += 1;
        if node == ONE {
            self.reward += probability;
        } else if let Some(index) = self.find_index(node) {
            self.visited_nodes[index].probability += probability;
        } else if let Some(NodeRef { group, children }) = self.game.node(node) {
            self.visited_indices[node as usize] = self.visited_nodes.len() as u32;
            self.visited_nodes.push(WeightedNode { node, probability, group, children });
            self.queue.extend((!group.is_selected(self.is_owned)).then_some(node));
        }
    }

    /// Propagates the probabilities of `sources` to the side's next decision nodes.
    /// Nodes whose probability is below `min_probability` are neither expanded nor added to
    /// `arrivals`.
    pub fn propagate(
        &mut self,
        sources: impl Iterator<Item = Successor>,
        weights: &[f64],
        min_probability: f64,
    ) {
        self.visited_nodes.clear();
        self.expanded_indices.clear();
        self.arrivals.clear();
        (self.reward, self.term_count) = (0.0, 0);
        sources.for_each(|Successor { node, probability }| self.add_probability(node, probability));
        while let Some(node) = self.queue.pop() {
            let index = self.visited_indices[node as usize];
            let WeightedNode { probability, group, children, .. } =
                self.visited_nodes[index as usize];
            if probability >= min_probability {
                self.expanded_indices.push(index);
                let terms = weights[group.weights()].iter().zip(children);
                for (weight, &child) in terms.filter(|&(&weight, _)| weight != 0.0) {
                    self.add_probability(child, probability * weight);
                }
            }
        }
        let is_arrival = |weighted_node: &&WeightedNode| {
            weighted_node.group.is_selected(self.is_owned)
                && weighted_node.probability >= min_probability
        };
        self.arrivals.extend(self.visited_nodes.iter().filter(is_arrival));
        self.arrivals
            .sort_unstable_by_key(|weighted_node| (weighted_node.group.rule, weighted_node.node));
    }

    /// Returns the arrivals grouped by rule: one unnormalised belief for each possible observation.
    pub fn beliefs(&self) -> impl Iterator<Item = &[WeightedNode<'a>]> {
        let by_rule = self.arrivals.chunk_by(|a, b| a.group.rule == b.group.rule);
        by_rule.filter(|belief| belief.iter().any(|weighted_node| weighted_node.probability > 0.0))
    }
}

pub fn sum_probabilities(belief: &[WeightedNode]) -> f64 {
    belief.iter().map(|weighted_node| weighted_node.probability).sum()
}

/// Returns the nodes that `action` leads to from `belief`.
pub fn get_successors<'a>(
    belief: &'a [WeightedNode],
    action: usize,
) -> impl Iterator<Item = Successor> + 'a {
    belief.iter().map(move |weighted_node| Successor {
        node: weighted_node.children[action],
        probability: weighted_node.probability,
    })
}
