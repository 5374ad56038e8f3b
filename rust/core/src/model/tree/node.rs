//! The nodes of trees and graphs.

use crate::model::infosets::{ActionSetId, InfosetId, Label, Labels};

/// The index of a node. The nodes of a tree are numbered in preorder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u32);

impl NodeId {
    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Node<'a> {
    /// A terminal node, with its payoff.
    Leaf(f64),
    /// A chance node, with its action set and the probability of each action.
    Chance(ActionSetId, &'a [f64]),
    Decision(InfosetId),
}

impl Node<'_> {
    /// Returns the node's action labels.
    #[inline]
    pub fn actions(self, labels: &Labels) -> &[Label] {
        match self {
            Self::Leaf(_) => &[],
            Self::Chance(action_set, _) => labels.action_set(action_set),
            Self::Decision(infoset) => labels.actions(infoset),
        }
    }
}

/// The node counts and the depth of a tree. They are floats, since the counts of an unrolled graph
/// can overflow any integer.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct TreeStatistics {
    pub decision_count: f64,
    pub chance_count: f64,
    pub leaf_count: f64,
    pub depth: f64,
}

impl TreeStatistics {
    pub fn node_count(self) -> f64 {
        self.decision_count + self.chance_count + self.leaf_count
    }
}

/// A node encoded in four bytes: an infoset's index, a chance node's action set with the top bit
/// set, or [`Tag::LEAF`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag(pub u32);

impl Tag {
    pub const LEAF: Self = Self(u32::MAX);
    const CHANCE_BIT: u32 = 1 << 31;

    pub fn chance(action_set: ActionSetId) -> Self {
        Self(Self::CHANCE_BIT | action_set.0)
    }

    /// Returns the action set of a chance node, and otherwise `None`.
    #[inline(always)]
    pub fn action_set(self) -> Option<ActionSetId> {
        (Self::CHANCE_BIT..u32::MAX)
            .contains(&self.0)
            .then_some(ActionSetId(self.0 & !Self::CHANCE_BIT))
    }

    /// Returns the infoset of a decision node, and otherwise `None`.
    #[inline(always)]
    pub fn infoset(self) -> Option<InfosetId> {
        (self.0 < Self::CHANCE_BIT).then_some(InfosetId(self.0))
    }
}
