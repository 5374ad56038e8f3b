//! The reference implementation for graphs: the value and the gradient by a backward and a forward
//! scalar pass.
//!
//! Benchmarks use it as their baseline, and tests as an oracle. No solver calls it.

use super::{Edge, Graph};
use crate::model::tree::{Node, NodeId};
use crate::numerics::layout::ValueAndGradient;

/// With cycles, passes are repeated from zero until no entry changes by more than this fraction of
/// the largest.
const RELATIVE_TOLERANCE: f64 = 1e-10;

impl Graph {
    /// Calls `visit` for each edge of node `id`, with its strategy index (`None` for chance) and
    /// its probability under `x`.
    #[inline(always)]
    fn for_each_edge(
        &self,
        id: NodeId,
        x: &[f64],
        mut visit: impl FnMut(Option<usize>, f64, Edge),
    ) {
        match self.node(id) {
            Node::Decision(infoset) => {
                for (action, edge) in self.layout.range(infoset).zip(self.edges(id)) {
                    visit(Some(action), x[action], edge);
                }
            }
            _ => self.edges(id).for_each(|edge| visit(None, edge.probability, edge)),
        }
    }

    /// Returns the value and the gradient at `x`, which has one entry for each action. Episodes
    /// must terminate with probability 1.
    pub fn compute_reference_gradient(&self, x: &[f64]) -> ValueAndGradient {
        let has_converged = |max_change: f64, max_magnitude: f64| {
            !self.has_cycles || max_change <= RELATIVE_TOLERANCE * max_magnitude
        };
        let mut values = vec![0.0; self.stored_node_count()];
        loop {
            let mut max_change: f64 = 0.0;
            let mut max_magnitude: f64 = 0.0;
            for &id in &self.postorder {
                let mut value = if let Node::Leaf(payoff) = self.node(id) { payoff } else { 0.0 };
                self.for_each_edge(id, x, |_, probability, edge| {
                    value += probability * (edge.reward + edge.factor * values[edge.child.index()])
                });
                max_change = max_change.max((value - values[id.index()]).abs());
                max_magnitude = max_magnitude.max(value.abs());
                values[id.index()] = value;
            }
            if has_converged(max_change, max_magnitude) {
                break;
            }
        }
        let mut gradient = vec![0.0; x.len()];
        // For each node, the reach probability that has not been propagated to its children yet.
        let mut pending_reach = vec![0.0; self.stored_node_count()];
        pending_reach[Self::ROOT.index()] = 1.0;
        loop {
            let mut max_reach: f64 = 0.0;
            for &id in self.postorder.iter().rev() {
                let reach = std::mem::take(&mut pending_reach[id.index()]);
                max_reach = max_reach.max(reach);
                self.for_each_edge(
                    id,
                    x,
                    |action, probability, Edge { child, reward, factor, .. }| {
                        pending_reach[child.index()] += reach * probability * factor;
                        if let Some(action) = action {
                            gradient[action] += reach * (reward + factor * values[child.index()]);
                        }
                    },
                );
            }
            if has_converged(max_reach, 1.0) {
                let value = self.arrays.start_reward + values[Self::ROOT.index()];
                return ValueAndGradient { value, gradient };
            }
        }
    }
}
