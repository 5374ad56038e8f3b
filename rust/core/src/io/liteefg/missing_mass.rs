//! Removes the leaves that the writer adds to represent missing mass.

use crate::model::tree::{Node, Tree, TreeBuilder};
use crate::{Result, SolveContext};

/// Returns `tree` without each chance node's last action, if that action has `missing_mass_label`
/// and leads to a leaf with payoff 0.
pub fn remove_missing_mass_leaves(
    tree: &Tree,
    missing_mass_label: &str,
    always_normalize: bool,
    context: &SolveContext,
) -> Result<Tree> {
    let mut builder = TreeBuilder { labels: tree.labels().clone(), ..TreeBuilder::default() };
    let mut truncated_action_sets = vec![None; builder.labels.action_sets.len()];
    // Marks each leaf to remove, and its parent.
    let mut is_marked = vec![false; tree.num_nodes()];
    tree.traverse(context, |id, node, history| {
        if let (Node::Leaf(0.0), Some(step)) = (node, history.last())
            && let (Node::Chance(..), [_, .., last_action]) = (step.node, tree.actions(step.node))
            && step.action + 1 == tree.actions(step.node).len()
            && **last_action == *missing_mass_label
        {
            is_marked[id.index()] = true;
            is_marked[step.id.index()] = true;
        }
        Ok(())
    })?;
    for (node, is_marked) in tree.nodes().zip(is_marked) {
        match node {
            Node::Leaf(_) if is_marked => {}
            Node::Leaf(payoff) => builder.push_leaf(payoff),
            Node::Decision(infoset) => builder.push_decision(infoset),
            Node::Chance(action_set, [probabilities @ .., _]) if is_marked => {
                let actions = tree.actions(node)[..probabilities.len()].iter().cloned();
                let action_set = *truncated_action_sets[action_set.0 as usize]
                    .get_or_insert_with(|| builder.labels.add_action_set(actions));
                builder.push_chance(action_set, probabilities);
            }
            Node::Chance(action_set, probabilities) => {
                builder.push_chance(action_set, probabilities)
            }
        }
    }
    if always_normalize {
        builder.normalize_chance();
    }
    builder.finish()
}
