//! The builder of a graph, and the validation of individual nodes, rewards and factors.

use crate::model::infosets::{InfosetId, Labels, Layout};
use crate::model::tree::{NodeId, Tag, check_chance_probabilities};
use crate::model::value_ranges::MAX_PAYOFF;
use crate::runtime::error::quote_text;
use crate::{Error, Result};

/// One action of one node.
#[derive(Clone, Copy, Debug)]
pub struct Edge {
    pub child: NodeId,
    /// The chance probability, or 1 at a decision node.
    pub probability: f64,
    pub reward: f64,
    /// The multiplier of the child's value. A factor below 1 is a discount.
    pub factor: f64,
}

/// The arrays of a graph. The root is node 0, and edges are sorted by their source node.
#[derive(Clone, Debug, Default)]
pub struct GraphBuilder {
    pub labels: Labels,
    /// The tag of each node.
    pub tags: Vec<Tag>,
    /// The payoff of each terminal node.
    pub payoffs: Vec<f64>,
    /// The target node of each edge.
    pub children: Vec<NodeId>,
    /// The probability of each edge. Trailing entries of decision nodes may be omitted, and default
    /// to 1.
    pub probabilities: Vec<f64>,
    /// The reward of each edge. Omitted trailing entries default to 0.
    pub rewards: Vec<f64>,
    /// The factor of each edge. Omitted trailing entries default to 1.
    pub factors: Vec<f64>,
    /// The reward that is collected before the root.
    pub start_reward: f64,
    /// For each decision node, the index of its model state in [`Labels::states`], or
    /// [`UNNAMED_STATE`] if that is unknown. Trailing entries may be omitted.
    pub states: Vec<u32>,
}

pub const UNNAMED_STATE: u32 = u32::MAX;

impl GraphBuilder {
    #[inline]
    pub(super) fn edge(&self, index: usize) -> Edge {
        Edge {
            child: self.children[index],
            probability: self.probabilities.get(index).copied().unwrap_or(1.0),
            reward: self.rewards.get(index).copied().unwrap_or(0.0),
            factor: self.factors.get(index).copied().unwrap_or(1.0),
        }
    }

    /// Sets the model state of the node whose tag was pushed last.
    pub fn set_model_state(&mut self, state: Option<u32>) {
        if let Some(state) = state {
            self.states.resize(self.tags.len() - 1, UNNAMED_STATE);
            self.states.push(state);
        }
    }

    /// Appends a terminal node with this `payoff`.
    pub fn push_leaf(&mut self, payoff: f64) -> NodeId {
        self.tags.push(Tag::LEAF);
        self.payoffs.push(payoff);
        NodeId(self.tags.len() as u32 - 1)
    }

    /// Adds an edge to the node whose tag was pushed last.
    #[inline]
    pub fn push_edge(&mut self, edge: Edge) {
        let index = self.children.len();
        let is_chance_edge = self.tags.last().is_some_and(|tag| tag.action_set().is_some());
        self.children.push(edge.child);
        for (column, entry, default, is_required) in [
            (&mut self.probabilities, edge.probability, 1.0, is_chance_edge),
            (&mut self.rewards, edge.reward, 0.0, edge.reward != 0.0),
            (&mut self.factors, edge.factor, 1.0, edge.factor != 1.0),
        ] {
            if is_required {
                column.resize(index, default);
                column.push(entry);
            }
        }
    }

    /// Rescales the probabilities of every chance node to sum to 1, unless their sum is 0.
    pub fn normalize_chance(&mut self) {
        let mut first_edge = 0;
        for tag in &self.tags {
            let infoset = tag.infoset().and_then(|id| self.labels.infosets.get(id.index()));
            let action_set = tag.action_set().or(infoset.map(|infoset| infoset.action_set));
            let arity =
                action_set.and_then(|action_set| self.labels.arity(action_set)).unwrap_or(0);
            if let (Some(_), Some(probabilities)) =
                (tag.action_set(), self.probabilities.get_mut(first_edge..first_edge + arity))
            {
                crate::model::tree::normalize(probabilities);
            }
            first_edge += arity;
        }
    }

    /// Renumbers the infosets in `order`, which must list each infoset once.
    pub fn reorder_infosets(&mut self, order: impl Iterator<Item = InfosetId>) {
        let old_infosets = std::mem::take(&mut self.labels.infosets);
        let mut new_tags = vec![Tag::LEAF; old_infosets.len()];
        for infoset in order {
            new_tags[infoset.index()] = Tag(self.labels.infosets.len() as u32);
            self.labels.infosets.push(old_infosets[infoset.index()].clone());
        }
        self.tags
            .iter_mut()
            .for_each(|tag| *tag = tag.infoset().map_or(*tag, |infoset| new_tags[infoset.index()]));
    }

    /// Validates the nodes. Returns for each node the index of its first edge, or for a terminal
    /// node the index of its payoff.
    pub(super) fn check_nodes(&self, layout: &Layout) -> Result<Vec<u32>> {
        let mut is_used = vec![false; layout.num_infosets()];
        let mut offsets = Vec::with_capacity(self.tags.len());
        let mut edge_count = 0;
        let mut leaf_count = 0;
        for (node, tag) in self.tags.iter().enumerate() {
            let make_error = |reason: &str| Error::Node { node, reason: reason.into() };
            offsets.push(if *tag == Tag::LEAF { leaf_count } else { edge_count } as u32);
            if let Some(infoset) = tag.infoset() {
                *is_used
                    .get_mut(infoset.index())
                    .ok_or_else(|| make_error("the node's infoset is unknown"))? = true;
                let arity = layout.range(infoset).len();
                if self.probabilities.iter().skip(edge_count).take(arity).any(|&p| p != 1.0) {
                    return Err(make_error("a decision node's edges must have probability 1"));
                }
                edge_count += arity;
            } else if let Some(action_set) = tag.action_set() {
                let arity = self.labels.arity(action_set);
                let distribution =
                    arity.and_then(|arity| self.probabilities.get(edge_count..edge_count + arity));
                let distribution = distribution
                    .ok_or_else(|| make_error("the chance node has no actions or probabilities"))?;
                check_chance_probabilities(distribution).map_err(|reason| make_error(&reason))?;
                edge_count += distribution.len();
            } else {
                leaf_count += 1;
            }
        }
        let max_column_length =
            self.probabilities.len().max(self.rewards.len()).max(self.factors.len());
        let reason = if self.tags.is_empty() {
            "the graph has no nodes".into()
        } else if edge_count != self.children.len()
            || edge_count < max_column_length
            || leaf_count != self.payoffs.len()
        {
            format!(
                "the nodes call for {edge_count} edges and {leaf_count} payoffs, but the arrays have other lengths"
            )
        } else if let Some(child) =
            self.children.iter().find(|child| child.index() >= self.tags.len())
        {
            format!("an edge leads to node {}, which does not exist", child.0)
        } else if let Some(unused_index) = is_used.iter().position(|is_used| !is_used) {
            format!("infoset {} has no node", quote_text(&self.labels.infosets[unused_index].name))
        } else {
            return Ok(offsets);
        };
        Err(Error::invalid_input(reason))
    }

    pub(crate) fn all_rewards(&self) -> impl Iterator<Item = f64> {
        self.payoffs.iter().chain(&self.rewards).chain([&self.start_reward]).copied()
    }

    pub(super) fn check_rewards_and_factors(&self) -> Result<()> {
        self.all_rewards().try_for_each(|reward| check_magnitude("a payoff or reward", reward))?;
        match self.factors.iter().find(|&factor| !(0.0..=MAX_PAYOFF).contains(factor)) {
            Some(factor) => Err(Error::invalid_input(format!(
                "an edge's factor is {factor:e}, not between 0 and the limit of {MAX_PAYOFF:e}"
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn has_rewards(&self) -> bool {
        self.start_reward != 0.0 || self.rewards.iter().any(|&reward| reward != 0.0)
    }
}

/// Returns [`Error::TooLarge`] unless `|value| <= MAX_PAYOFF`. `description` names the value.
pub(super) fn check_magnitude(description: &str, value: f64) -> Result<()> {
    match value.abs() <= MAX_PAYOFF {
        true => Ok(()),
        false => Err(Error::too_large(format!(
            "{description} is {value:e}, not within the limit of ±{MAX_PAYOFF:e}"
        ))),
    }
}
