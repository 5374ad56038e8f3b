//! Conversions between graphs and trees. Unrolling moves every reward to the leaves, which
//! preserves the value of each strategy.

use super::{Edge, Graph, GraphBuilder};
use crate::model::fingerprint::Fingerprint;
use crate::model::tree::{Node, NodeId, Tree, TreeBuilder};
use crate::runtime::memory_limit::{MAX_NODE_COUNT, MemoryLimit};
use crate::{Result, SolveContext};

/// The rewards and factors on a path from the root.
#[derive(Clone, Copy)]
struct PathPrefix {
    /// The discounted sum of the rewards.
    total_reward: f64,
    /// The product of the factors.
    total_factor: f64,
}

impl Graph {
    /// Calls `visit` on each node of the unrolled tree in preorder, with its depth. The children of
    /// a node are skipped unless `visit` returns true.
    pub fn traverse_unrolled<'a>(
        &'a self,
        context: &SolveContext,
        mut visit: impl FnMut(Node<'a>, usize) -> bool,
    ) -> Result<()> {
        // For each ancestor, its unvisited edges and the prefix that leads to it.
        let mut path = Vec::new();
        let root_prefix = PathPrefix { total_reward: self.arrays.start_reward, total_factor: 1.0 };
        let mut next_node = Some((Self::ROOT, root_prefix));
        let mut visited_count = 0;
        while let Some((id, prefix)) = next_node.take() {
            context.check_periodically(visited_count)?;
            visited_count += 1;
            match self.node(id) {
                Node::Leaf(payoff) => {
                    visit(
                        Node::Leaf(prefix.total_reward + prefix.total_factor * payoff),
                        path.len(),
                    );
                }
                node if visit(node, path.len()) => path.push((self.edges(id), prefix)),
                _ => {}
            }
            while let (None, Some((edges, prefix))) = (next_node, path.last_mut()) {
                match edges.next() {
                    Some(Edge { child, reward, factor, .. }) => {
                        let total_reward = prefix.total_reward + prefix.total_factor * reward;
                        let total_factor = prefix.total_factor * factor;
                        next_node = Some((child, PathPrefix { total_reward, total_factor }));
                    }
                    None => _ = path.pop(),
                }
            }
        }
        Ok(())
    }

    pub fn unroll(&self, memory_limit: &MemoryLimit, context: &SolveContext) -> Result<Tree> {
        memory_limit.check_tree_size("exactly", self.statistics.node_count())?;
        let mut builder = TreeBuilder { labels: self.labels().clone(), ..TreeBuilder::default() };
        self.traverse_unrolled(context, |node, _| {
            match node {
                Node::Leaf(payoff) => builder.push_leaf(payoff),
                Node::Chance(action_set, probabilities) => {
                    builder.push_chance(action_set, probabilities)
                }
                Node::Decision(infoset) => builder.push_decision(infoset),
            }
            true
        })?;
        builder.finish()
    }

    /// Returns whether the graph has no shared inner nodes, edge rewards, factors or controller
    /// metadata.
    pub fn is_tree(&self) -> bool {
        let has_only_tree_features = !self.arrays.has_rewards()
            && self.arrays.factors.is_empty()
            && self.labels().controller_info.is_none();
        let is_shared_inner_node =
            |(id, is_shared)| is_shared && !matches!(self.node(NodeId(id)), Node::Leaf(_));
        has_only_tree_features && !(0..).zip(self.find_shared_nodes()).any(is_shared_inner_node)
    }

    /// Returns the fingerprint of the unrolled tree if that has at most [`MAX_NODE_COUNT`] nodes,
    /// and otherwise a hash of the graph's arrays.
    pub fn compute_fingerprint(&self, context: &SolveContext) -> Result<String> {
        if self.statistics.node_count() <= MAX_NODE_COUNT as f64 {
            return Fingerprint::hash_tree(self, context);
        }
        let mut fingerprint = Fingerprint::default();
        fingerprint.push_number(self.arrays.start_reward);
        for id in self.node_ids() {
            context.check_periodically(id.index())?;
            fingerprint.push_node(self.node(id));
            if let Node::Leaf(payoff) = self.node(id) {
                fingerprint.push_number(payoff);
            }
            for Edge { child, probability, reward, factor } in self.edges(id) {
                [child.0.into(), probability, reward, factor]
                    .into_iter()
                    .for_each(|number| fingerprint.push_number(number));
            }
        }
        Ok(fingerprint.finish())
    }

    /// Converts `tree` to a graph with the same nodes in the same order.
    pub fn from_tree(tree: &Tree, context: &SolveContext) -> Result<Self> {
        let parts = tree.arrays();
        let mut builder = GraphBuilder {
            labels: parts.labels.clone(),
            payoffs: parts.payoffs.clone(),
            ..GraphBuilder::default()
        };
        // A stack of the edges whose child is not set yet.
        let mut pending: Vec<usize> = Vec::new();
        for ((id, node), &tag) in (0..).map(NodeId).zip(tree.nodes()).zip(&parts.tags) {
            context.check_periodically(id.index())?;
            if let Some(edge) = pending.pop() {
                builder.children[edge] = id;
            }
            builder.tags.push(tag);
            let first_edge = builder.children.len();
            for action in 0..tree.actions(node).len() {
                let probability = if let Node::Chance(_, probabilities) = node {
                    probabilities[action]
                } else {
                    1.0
                };
                builder.push_edge(Edge { child: id, probability, reward: 0.0, factor: 1.0 });
            }
            pending.extend((first_edge..builder.children.len()).rev());
        }
        builder.finish(context)
    }
}
