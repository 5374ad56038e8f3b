//! An agent's belief at an infoset: the histories that end in the infoset, with their expected
//! visit counts.

use crate::model::graph::Graph;
use crate::model::infosets::InfosetId;
use crate::model::tree::{Node, NodeId};
use crate::{Result, SolveContext};

/// If the prefix tree of an infoset's histories has more nodes, histories that end in the same
/// graph node are merged.
const MAX_PREFIX_TREE_SIZE: f64 = 2e6;

/// A history in a prefix tree: the history `parent_index`, extended by `action` at `node`.
#[derive(Clone, Copy, Debug)]
pub struct HistoryNode {
    pub parent_index: usize,
    pub node: NodeId,
    pub action: usize,
}

/// A history that ends in the infoset.
#[derive(Clone, Copy, Debug)]
pub struct FinalHistory {
    pub history_index: usize,
    pub visit_count: f64,
    /// Whether the history represents several merged histories.
    pub is_merged: bool,
}

#[derive(Debug, Default)]
pub struct Beliefs {
    /// The prefix tree. Element `k` is the history with index `k + 1`, and index 0 is the empty
    /// history.
    pub history_nodes: Vec<HistoryNode>,
    pub final_histories: Vec<FinalHistory>,
}

/// An entry of the depth-first stack in [`Graph::compute_beliefs`].
struct StackEntry {
    node: NodeId,
    history_index: usize,
    reach_probability: f64,
}

/// An entry of the breadth-first queue in [`Graph::compute_beliefs_by_node`].
#[derive(Clone, Copy)]
struct QueueEntry {
    node: NodeId,
    has_multiple_histories: bool,
}

impl Graph {
    /// Returns the histories that end in `infoset`, weighted by their visit counts under
    /// `strategy`.
    pub fn compute_beliefs(
        &self,
        strategy: &[f64],
        infoset: InfosetId,
        context: &SolveContext,
    ) -> Result<Beliefs> {
        let is_in_infoset =
            |id: NodeId| matches!(self.node(id), Node::Decision(label) if label == infoset);
        // For each node, the size of the prefix tree of its paths to the infoset, which is 0
        // without a path.
        let mut tree_sizes = vec![0.0; self.stored_node_count()];
        for (iteration, &id) in self.postorder().iter().enumerate() {
            context.check_periodically(iteration)?;
            let descendant_count: f64 =
                self.edges(id).map(|edge| tree_sizes[edge.child.index()]).sum();
            tree_sizes[id.index()] =
                descendant_count + f64::from(descendant_count > 0.0 || is_in_infoset(id));
        }
        if self.has_cycles()
            || tree_sizes[Self::ROOT.index()] > MAX_PREFIX_TREE_SIZE && !self.is_tree()
        {
            let visits = self.compute_node_visits(strategy, context)?;
            let has_recurrent_node =
                self.node_ids().any(|id| is_in_infoset(id) && visits.is_recurrent(id));
            let weights = visits.get_weights(has_recurrent_node);
            return self.compute_beliefs_by_node(weights, is_in_infoset, context);
        }
        let mut beliefs = Beliefs::default();
        let mut stack =
            vec![StackEntry { node: Self::ROOT, history_index: 0, reach_probability: 1.0 }];
        while let Some(StackEntry { node, history_index, reach_probability }) = stack.pop() {
            context.check_periodically(beliefs.history_nodes.len())?;
            if is_in_infoset(node) {
                beliefs.final_histories.push(FinalHistory {
                    history_index,
                    visit_count: reach_probability,
                    is_merged: false,
                });
            }
            let first_child_index = stack.len();
            for (action, transition) in self.transitions(node, strategy).enumerate() {
                if tree_sizes[transition.child.index()] > 0.0 {
                    beliefs.history_nodes.push(HistoryNode {
                        parent_index: history_index,
                        node,
                        action,
                    });
                    stack.push(StackEntry {
                        node: transition.child,
                        history_index: beliefs.history_nodes.len(),
                        reach_probability: reach_probability * transition.probability,
                    });
                }
            }
            stack[first_child_index..].reverse();
        }
        Ok(beliefs)
    }

    /// Returns one shortest history for each stored node that satisfies `is_selected`, weighted by
    /// the node's entry in `weights`.
    pub fn compute_beliefs_by_node(
        &self,
        weights: &[f64],
        is_selected: impl Fn(NodeId) -> bool,
        context: &SolveContext,
    ) -> Result<Beliefs> {
        let mut beliefs = Beliefs::default();
        let is_shared = self.find_shared_nodes();
        let mut is_visited = vec![false; self.stored_node_count()];
        is_visited[Self::ROOT.index()] = true;
        // Entry `k` holds the last node of the history with index `k`.
        let mut queue = vec![QueueEntry {
            node: Self::ROOT,
            has_multiple_histories: is_shared[Self::ROOT.index()],
        }];
        let mut history_index = 0;
        while let Some(&QueueEntry { node, has_multiple_histories }) = queue.get(history_index) {
            context.check_periodically(history_index)?;
            if is_selected(node) {
                let weight = weights[node.index()];
                beliefs.final_histories.push(FinalHistory {
                    history_index,
                    visit_count: weight,
                    is_merged: has_multiple_histories,
                });
            }
            for (action, edge) in self.edges(node).enumerate() {
                if !std::mem::replace(&mut is_visited[edge.child.index()], true) {
                    beliefs.history_nodes.push(HistoryNode {
                        parent_index: history_index,
                        node,
                        action,
                    });
                    queue.push(QueueEntry {
                        node: edge.child,
                        has_multiple_histories: has_multiple_histories
                            || is_shared[edge.child.index()],
                    });
                }
            }
            history_index += 1;
        }
        Ok(beliefs)
    }
}
