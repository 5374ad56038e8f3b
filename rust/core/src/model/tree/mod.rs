//! Decision trees as flat arrays in preorder.
//!
//! A [`Tree`] is a [`TreeBuilder`] that passed validation, so no other code validates it again.
//! Chance probabilities may sum to less than 1, and the missing mass has payoff 0.

mod builder;
mod node;
mod recall;
mod reference;
mod sequences;
mod traversal;

pub use builder::{CHANCE_TOLERANCE, TreeBuilder, compute_missing_mass};
pub(crate) use builder::{check_chance_probabilities, drop_small_probabilities, normalize};
pub use node::{Node, NodeId, Tag, TreeStatistics};
pub use recall::{ParentActions, Recall, Witness};
pub use sequences::Sequences;
pub use traversal::Step;

use crate::Result;
use crate::model::infosets::{InfosetId, Label, Labels, Layout};

#[derive(Clone, Debug)]
pub struct Tree {
    arrays: TreeBuilder,
    layout: Layout,
    payoff_range: (f64, f64),
}

impl TreeBuilder {
    pub fn finish(mut self) -> Result<Tree> {
        let layout = self.validate()?;
        let payoff_range = self.compute_payoff_range()?;
        self.tags.shrink_to_fit();
        self.payoffs.shrink_to_fit();
        self.probabilities.shrink_to_fit();
        Ok(Tree { arrays: self, layout, payoff_range })
    }
}

impl Tree {
    /// Returns the arrays and labels.
    pub fn arrays(&self) -> &TreeBuilder {
        &self.arrays
    }

    pub fn labels(&self) -> &Labels {
        &self.arrays.labels
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    pub fn num_nodes(&self) -> usize {
        self.arrays.tags.len()
    }

    /// Returns the action labels of `node`.
    pub fn actions(&self, node: Node) -> &[Label] {
        node.actions(self.labels())
    }

    /// Returns the nodes in preorder.
    #[inline]
    pub fn nodes(&self) -> impl Iterator<Item = Node<'_>> {
        let mut leaf_count = 0;
        let mut probability_count = 0;
        self.arrays.tags.iter().map(move |tag| {
            if *tag == Tag::LEAF {
                leaf_count += 1;
                Node::Leaf(self.arrays.payoffs[leaf_count - 1])
            } else if let Some(action_set) = tag.action_set() {
                let start = probability_count;
                probability_count += self.arrays.labels.action_set(action_set).len();
                Node::Chance(action_set, &self.arrays.probabilities[start..probability_count])
            } else {
                Node::Decision(InfosetId(tag.0))
            }
        })
    }

    /// Returns the minimum and the maximum payoff of a leaf.
    pub fn payoff_range(&self) -> (f64, f64) {
        self.payoff_range
    }
}
