//! The reference implementation for trees: the value and the gradient by one recursive scalar pass.
//!
//! Benchmarks use it as their baseline, and tests as their oracle. No solver calls it.

use super::{Tag, Tree};
use crate::model::infosets::InfosetId;
use crate::numerics::layout::ValueAndGradient;
use crate::{Error, Result};

/// The maximum depth of a tree. Deeper trees are rejected, since they could overflow the stack.
const MAX_DEPTH: usize = 2_000;

struct ReferenceEvaluator<'a> {
    tree: &'a Tree,
    x: &'a [f64],
    gradient: Vec<f64>,
    /// The indices of the next unread tag, payoff and chance probability.
    node_index: usize,
    leaf_index: usize,
    probability_index: usize,
    exceeds_max_depth: bool,
}

impl ReferenceEvaluator<'_> {
    #[inline(always)]
    fn evaluate_node(&mut self, reach: f64, depth: usize) -> f64 {
        let tag = self.tree.arrays.tags[self.node_index];
        self.node_index += 1;
        if tag == Tag::LEAF {
            self.leaf_index += 1;
            return self.tree.arrays.payoffs[self.leaf_index - 1];
        }
        self.evaluate_inner_node(tag, reach, depth + 1)
    }

    fn evaluate_inner_node(&mut self, tag: Tag, reach: f64, depth: usize) -> f64 {
        let tree = self.tree;
        let mut value = 0.0;
        if depth > MAX_DEPTH {
            self.exceeds_max_depth = true;
        } else if let Some(action_set) = tag.action_set() {
            let start = self.probability_index;
            self.probability_index += tree.arrays.labels.action_set(action_set).len();
            for &probability in &tree.arrays.probabilities[start..self.probability_index] {
                value += probability * self.evaluate_node(reach * probability, depth);
            }
        } else {
            for action in tree.layout.range(InfosetId(tag.0)) {
                let probability = self.x[action];
                let child_value = self.evaluate_node(reach * probability, depth);
                self.gradient[action] += reach * child_value;
                value += probability * child_value;
            }
        }
        value
    }
}

impl Tree {
    /// Returns the value and the gradient at `x`, which has one entry for each action.
    pub fn compute_reference_gradient(&self, x: &[f64]) -> Result<ValueAndGradient> {
        let gradient = vec![0.0; x.len()];
        let mut evaluator = ReferenceEvaluator {
            tree: self,
            x,
            gradient,
            node_index: 0,
            leaf_index: 0,
            probability_index: 0,
            exceeds_max_depth: false,
        };
        let value = evaluator.evaluate_node(1.0, 0);
        if evaluator.exceeds_max_depth {
            return Err(Error::too_large(format!(
                "the tree exceeds the reference implementation's maximum depth of {MAX_DEPTH}"
            )));
        }
        Ok(ValueAndGradient { value, gradient: evaluator.gradient })
    }
}
