//! The best response as a tree of the responder's reachable histories, which is expanded on demand.

use std::collections::BinaryHeap;
use std::ops::Range;

use super::bayes_filter::{BayesFilter, WeightedNode, get_successors, sum_probabilities};
use super::depth_first_search::{HistorySearch, SearchLimits};
use super::shared_state::Responder;
use crate::SolveContext;

/// One history of the responder, with its best action.
#[derive(Clone, Copy, Debug)]
pub struct ResponseNode {
    /// The index of the preceding history. The root has no rule, and is its own parent.
    pub parent_index: usize,
    pub rule: u32,
    pub action: u32,
    /// The probability of reaching the history, times any discount factors.
    pub reach: f64,
}

enum Expansion<'a> {
    /// The node's belief.
    Pending(Vec<WeightedNode<'a>>),
    /// The indices of the node's children, which are sorted by rule.
    Expanded(Range<usize>),
}

pub struct ResponseTree<'a> {
    responder: &'a Responder<'a>,
    filter: BayesFilter<'a>,
    search: HistorySearch<'a>,
    pub nodes: Vec<ResponseNode>,
    expansions: Vec<Expansion<'a>>,
}

impl<'a> ResponseTree<'a> {
    pub const ROOT: usize = 0;

    pub fn new(responder: &'a Responder<'a>) -> Self {
        Self {
            responder,
            filter: BayesFilter::new(responder.game, responder.is_owned),
            search: HistorySearch::new(responder),
            nodes: vec![ResponseNode {
                parent_index: Self::ROOT,
                rule: u32::MAX,
                action: 0,
                reach: 1.0,
            }],
            expansions: vec![Expansion::Pending(vec![responder.initial_node()])],
        }
    }

    /// Returns the indices of the children of node `parent_index`, creating them if necessary. Once
    /// `context` has stopped, their actions may be suboptimal.
    pub fn expand_node(&mut self, parent_index: usize, context: &SolveContext) -> Range<usize> {
        let ResponseNode { action, reach, .. } = self.nodes[parent_index];
        match &self.expansions[parent_index] {
            Expansion::Expanded(children) => return children.clone(),
            Expansion::Pending(belief) => {
                self.filter.propagate(
                    get_successors(belief, action as usize),
                    self.responder.weights,
                    0.0,
                );
            }
        }
        let (first_child, limits) =
            (self.nodes.len(), SearchLimits { min_reach: 0.0, max_terms: usize::MAX });
        for belief in self.filter.beliefs() {
            let (action, probability) = (
                self.search.compute_value(belief, limits, context).action,
                sum_probabilities(belief),
            );
            self.nodes.push(ResponseNode {
                parent_index,
                rule: belief[0].group.rule,
                action,
                reach: reach * probability,
            });
            let normalized = belief.iter().map(|weighted_node| WeightedNode {
                probability: weighted_node.probability / probability,
                ..*weighted_node
            });
            self.expansions.push(Expansion::Pending(normalized.collect()));
        }
        self.expansions[parent_index] = Expansion::Expanded(first_child..self.nodes.len());
        first_child..self.nodes.len()
    }

    /// Returns the index of the child of node `parent_index` that has `rule`, if it is reachable.
    pub fn find_child(
        &mut self,
        parent_index: usize,
        rule: u32,
        context: &SolveContext,
    ) -> Option<usize> {
        let children = self.expand_node(parent_index, context);
        let search_result =
            self.nodes[children.clone()].binary_search_by_key(&rule, |node| node.rule);
        search_result.ok().map(|offset| children.start + offset)
    }

    /// Expands nodes in order of decreasing reach, until the tree is complete or has about
    /// `max_nodes` nodes.
    pub fn expand(&mut self, max_nodes: usize, context: &SolveContext) {
        let mut queue = BinaryHeap::from([(0, Self::ROOT)]);
        while self.nodes.len() < max_nodes
            && let Some((_, index)) = queue.pop()
        {
            let children = self.expand_node(index, context);
            queue.extend(children.map(|child| (self.nodes[child].reach.to_bits(), child)));
        }
    }
}
