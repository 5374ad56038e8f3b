//! The builder of a tree, and its validation.

use std::collections::BTreeMap;

use super::node::{NodeId, Tag};
use crate::model::infosets::{ActionSetId, InfosetId, Labels, Layout};
use crate::model::value_ranges::MAX_PAYOFF;
use crate::runtime::error::quote_text;
use crate::runtime::memory_limit::MAX_NODE_COUNT;
use crate::{Error, Result};

/// The maximum difference between 1 and a chance node's probability sum that is attributed to
/// rounded input.
pub const CHANCE_TOLERANCE: f64 = 1e-5;

/// The arrays of a tree. Push the nodes in preorder, then call [`TreeBuilder::finish`].
#[derive(Clone, Debug, Default)]
pub struct TreeBuilder {
    pub labels: Labels,
    /// The tag of each node.
    pub tags: Vec<Tag>,
    /// The payoff of each leaf.
    pub payoffs: Vec<f64>,
    /// The probability of each action of each chance node.
    pub probabilities: Vec<f64>,
    /// The labels of the nodes that have one.
    pub node_labels: BTreeMap<NodeId, String>,
}

/// Returns 1 minus the sum of `probabilities`, or 0 if that is within the rounding error of the
/// sum.
pub fn compute_missing_mass(probabilities: &[f64]) -> f64 {
    let missing_mass = 1.0 - probabilities.iter().sum::<f64>();
    if missing_mass.abs() <= f64::EPSILON * probabilities.len() as f64 { 0.0 } else { missing_mass }
}

/// Rescales `probabilities` to sum to 1, unless their sum is 0.
pub fn normalize(probabilities: &mut [f64]) {
    let sum: f64 = probabilities.iter().sum();
    if compute_missing_mass(probabilities) != 0.0 && sum > 0.0 {
        probabilities.iter_mut().for_each(|probability| *probability /= sum);
    }
}

/// Sets the probabilities below `min_fraction` of the largest to 0, and renormalises.
pub fn drop_small_probabilities(probabilities: &mut [f64], min_fraction: f64) {
    let threshold = min_fraction * probabilities.iter().copied().fold(0.0, f64::max);
    if probabilities.iter().any(|&p| 0.0 < p && p < threshold) {
        probabilities.iter_mut().filter(|p| **p < threshold).for_each(|p| *p = 0.0);
        normalize(probabilities);
    }
}

impl TreeBuilder {
    #[inline]
    pub fn push_leaf(&mut self, payoff: f64) {
        self.tags.push(Tag::LEAF);
        self.payoffs.push(payoff);
    }

    #[inline]
    pub fn push_chance(&mut self, action_set: ActionSetId, probabilities: &[f64]) {
        self.tags.push(Tag::chance(action_set));
        self.probabilities.extend_from_slice(probabilities);
    }

    #[inline]
    pub fn push_decision(&mut self, infoset: InfosetId) {
        self.tags.push(Tag(infoset.0));
    }

    /// Applies [`normalize`] to every chance node.
    pub fn normalize_chance(&mut self) {
        let mut remaining = self.probabilities.as_mut_slice();
        for action_set in self.tags.iter().filter_map(|tag| tag.action_set()) {
            let arity = self.labels.action_sets.get(action_set.0 as usize).map_or(0, Vec::len);
            let Some(probabilities) = remaining.split_off_mut(..arity) else { return };
            normalize(probabilities);
        }
    }

    /// Validates the labels and the nodes, and returns the layout of a strategy.
    pub(super) fn validate(&self) -> Result<Layout> {
        if self.tags.len() as u64 > MAX_NODE_COUNT {
            return Err(Error::too_large(format!("a tree has at most {MAX_NODE_COUNT} nodes")));
        }
        let arities = self.labels.compute_arities()?;
        self.check_nodes(&arities)?;
        Ok(Layout::new(&arities))
    }

    fn check_nodes(&self, arities: &[usize]) -> Result<()> {
        let mut is_used = vec![false; arities.len()];
        let mut probabilities = self.probabilities.as_slice();
        // The root plus the children of the nodes so far. The tree is complete after that many
        // nodes.
        let mut expected_node_count = 1;
        let mut inner_count = 0;
        let mut inner_nodes = [0; 256];
        for (chunk_index, tags) in self.tags.chunks(inner_nodes.len()).enumerate() {
            // Listing the inner nodes first avoids an unpredictable branch for every leaf.
            let mut chunk_inner_count = 0;
            for (offset, &tag) in tags.iter().enumerate() {
                inner_nodes[chunk_inner_count] = chunk_index * inner_nodes.len() + offset;
                chunk_inner_count += usize::from(tag != Tag::LEAF);
            }
            inner_count += chunk_inner_count;
            for &node in &inner_nodes[..chunk_inner_count] {
                let make_error = |reason: &str| Error::Node { node, reason: reason.into() };
                if node >= expected_node_count {
                    return Err(make_error("the node comes after the last node of the tree"));
                }
                expected_node_count += if let Some(action_set) = self.tags[node].action_set() {
                    let distribution = self
                        .labels
                        .arity(action_set)
                        .and_then(|arity| probabilities.split_off(..arity));
                    let distribution = distribution.ok_or_else(|| {
                        make_error("the chance node has no actions or probabilities")
                    })?;
                    check_chance_probabilities(distribution)
                        .map_err(|reason| make_error(&reason))?;
                    distribution.len()
                } else {
                    let infoset = self.tags[node].0 as usize;
                    *is_used
                        .get_mut(infoset)
                        .ok_or_else(|| make_error("the node's infoset is unknown"))? = true;
                    arities[infoset]
                };
            }
        }
        let node_count = self.tags.len();
        let reason = if expected_node_count != node_count {
            format!("the actions call for {expected_node_count} nodes, but there are {node_count}")
        } else if self.payoffs.len() != node_count - inner_count || !probabilities.is_empty() {
            "the number of payoffs or probabilities does not match the nodes".into()
        } else if let Some(unused_index) = is_used.iter().position(|is_used| !is_used) {
            format!("infoset {} has no node", quote_text(&self.labels.infosets[unused_index].name))
        } else {
            return Ok(());
        };
        Err(Error::invalid_input(reason))
    }

    /// Returns the minimum and the maximum payoff, or an error if a payoff exceeds [`MAX_PAYOFF`]
    /// in magnitude or is NaN.
    pub(super) fn compute_payoff_range(&self) -> Result<(f64, f64)> {
        let (mut low, mut high) = (f64::INFINITY, f64::NEG_INFINITY);
        for (leaf_index, &payoff) in self.payoffs.iter().enumerate() {
            // A payoff within the current range needs no check, which is the common case.
            if (low..=high).contains(&payoff) {
                continue;
            }
            if !(-MAX_PAYOFF..=MAX_PAYOFF).contains(&payoff) {
                return Err(self.make_payoff_error(leaf_index));
            }
            (low, high) = (low.min(payoff), high.max(payoff));
        }
        Ok((low, high))
    }

    fn make_payoff_error(&self, leaf_index: usize) -> Error {
        let mut leaves = (0..self.tags.len()).filter(|&node| self.tags[node] == Tag::LEAF);
        let payoff = self.payoffs[leaf_index];
        Error::Node {
            node: leaves.nth(leaf_index).unwrap_or_default(),
            reason: format!("payoff {payoff:e} is not a finite number within ±{MAX_PAYOFF:e}"),
        }
    }
}

/// Returns the reason as an error if a probability is invalid or the sum exceeds 1 by more than
/// [`CHANCE_TOLERANCE`].
pub fn check_chance_probabilities(probabilities: &[f64]) -> std::result::Result<(), String> {
    if let Some(probability) = probabilities.iter().find(|p| !p.is_finite() || **p < 0.0) {
        return Err(format!("probability {probability} is negative or not finite"));
    }
    match compute_missing_mass(probabilities) {
        missing_mass if missing_mass < -CHANCE_TOLERANCE => {
            Err(format!("probabilities sum to {}", 1.0 - missing_mass))
        }
        _ => Ok(()),
    }
}
