//! Finds each infoset's parent for the Lagrangian bound: an action on every path to the infoset.
//!
//! In a team, the parent is a member's previous action, and under perfect recall the agent's.

use crate::evaluation::FoldedGraph;
use crate::model::infosets::{InfosetId, Layout};

/// The parent is chosen among this many of the latest actions that all paths to a node share.
const MAX_PARENT_CANDIDATES: usize = 16;

#[derive(Clone, Copy)]
pub struct InfosetParent {
    pub infoset: InfosetId,
    /// The action's index in the whole strategy.
    pub parent: Option<usize>,
}

/// The actions on every path seen so far, earliest first. `None` before the first path.
type CommonActions = Option<Vec<usize>>;

fn intersect(common_actions: &mut CommonActions, path: &[usize]) {
    common_actions.get_or_insert_with(|| path.to_vec()).retain(|action| path.contains(action));
}

/// Returns the reachable infosets with their parents, each after the infoset of its parent.
pub fn find_parents(folded: &FoldedGraph, layout: &Layout) -> Vec<InfosetParent> {
    let mut common_by_node: Vec<CommonActions> = vec![None; folded.num_nodes()];
    let mut common_by_infoset: Vec<CommonActions> = vec![None; layout.num_infosets()];
    let mut order = Vec::new();
    folded
        .root
        .terms
        .iter()
        .for_each(|term| intersect(&mut common_by_node[term.child as usize], &[]));
    for (id, node) in folded.nodes().enumerate().rev() {
        let Some(mut path) = common_by_node[id].take() else { continue };
        let common_actions = &mut common_by_infoset[node.infoset.index()];
        order.extend(common_actions.is_none().then_some(node.infoset));
        intersect(common_actions, &path);
        path.drain(..path.len().saturating_sub(MAX_PARENT_CANDIDATES));
        let actions = layout.range(node.infoset);
        for term in node.terms {
            // An infoset's only action has probability 1, and would hide a more informative parent.
            let taken_action = (actions.len() > 1).then_some(actions.start + term.action as usize);
            path.extend(taken_action);
            intersect(&mut common_by_node[term.child as usize], &path);
            path.truncate(path.len() - taken_action.iter().len());
        }
    }
    let get_parent =
        |infoset: InfosetId| common_by_infoset[infoset.index()].as_ref()?.last().copied();
    order
        .into_iter()
        .map(|infoset| InfosetParent { infoset, parent: get_parent(infoset) })
        .collect()
}
