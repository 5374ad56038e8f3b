//! Classifies the recall of a tree, in linear time.
//!
//! Recall is perfect if and only if all nodes of each infoset have the same last action of the
//! agent. The full action sequences are then equal too, by induction over that action's infoset.

use super::{Node, NodeId, Step, Tree};
use crate::model::infosets::InfosetId;
use crate::{Result, SolveContext};

#[derive(Clone, Debug)]
pub enum Recall<'a> {
    Perfect,
    /// The agent's actions differ between the witness's histories.
    Imperfect(Witness<'a>),
    /// The witness's first history is a prefix of its second.
    Absentminded(Witness<'a>),
}

/// Two histories that end in one infoset.
#[derive(Clone, Debug)]
pub struct Witness<'a> {
    pub infoset: InfosetId,
    pub histories: [Vec<Step<'a>>; 2],
}

/// For each infoset under perfect recall, the strategy index of the agent's last action before it,
/// or `None` if the agent has not acted.
pub type ParentActions = Vec<Option<usize>>;

/// A node of an infoset, with the agent's last action before it.
#[derive(Clone, Copy)]
struct Visit {
    id: NodeId,
    depth: usize,
    last_action: Option<usize>,
}

/// Two nodes of one infoset that violate perfect recall.
#[derive(Clone, Copy)]
struct Violation {
    infoset: InfosetId,
    nodes: [NodeId; 2],
}

impl Tree {
    /// Returns each infoset's parent action, or `None` at the first violation of perfect recall.
    pub fn find_parent_actions(&self, context: &SolveContext) -> Result<Option<ParentActions>> {
        let mut parent_actions = vec![None; self.layout.num_infosets()];
        // A stack with the last action before each unvisited child.
        let mut pending = vec![None];
        for (index, node) in self.nodes().enumerate() {
            context.check_periodically(index)?;
            let last_action = pending.pop().flatten();
            let Node::Decision(infoset) = node else {
                pending.extend(self.actions(node).iter().map(|_| last_action));
                continue;
            };
            if *parent_actions[infoset.index()].get_or_insert(last_action) != last_action {
                return Ok(None);
            }
            pending.extend(self.layout.range(infoset).rev().map(Some));
        }
        Ok(Some(parent_actions.into_iter().map(Option::flatten).collect()))
    }

    /// Returns the kind of recall, with a witness unless it is perfect.
    pub fn classify_recall(&self, context: &SolveContext) -> Result<Recall<'_>> {
        let mut latest_visits: Vec<Option<Visit>> = vec![None; self.layout.num_infosets()];
        // The agent's last action before the current path's node at each depth.
        let mut last_actions: Vec<Option<usize>> = Vec::new();
        let mut recall_violation = None;
        let mut absentminded_violation = None;
        self.traverse(context, |id, node, history| {
            if absentminded_violation.is_some() || matches!(node, Node::Leaf(_)) {
                return Ok(());
            }
            let depth = history.len();
            let last_action = history.last().and_then(|step| match step.node {
                Node::Decision(infoset) => Some(self.layout.range(infoset).start + step.action),
                _ => last_actions[depth - 1],
            });
            last_actions.truncate(depth);
            last_actions.push(last_action);
            let Node::Decision(infoset) = node else { return Ok(()) };
            // If an infoset repeats on a path, two of its nodes that are consecutive in preorder
            // are on one path.
            if let Some(previous) =
                latest_visits[infoset.index()].replace(Visit { id, depth, last_action })
            {
                if history.get(previous.depth).is_some_and(|step| step.id == previous.id) {
                    absentminded_violation = Some(Violation { infoset, nodes: [previous.id, id] });
                } else if previous.last_action != last_action {
                    recall_violation.get_or_insert(Violation { infoset, nodes: [previous.id, id] });
                }
            }
            Ok(())
        })?;
        let Some(Violation { infoset, nodes }) = absentminded_violation.or(recall_violation) else {
            return Ok(Recall::Perfect);
        };
        let mut witness = Witness { infoset, histories: Default::default() };
        self.traverse(context, |id, _, history| {
            if let Some(index) = nodes.iter().position(|&node| node == id) {
                witness.histories[index] = history.to_vec();
            }
            Ok(())
        })?;
        Ok(match absentminded_violation {
            Some(_) => Recall::Absentminded(witness),
            None => Recall::Imperfect(witness),
        })
    }
}
