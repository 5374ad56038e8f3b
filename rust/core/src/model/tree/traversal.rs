//! An iterative preorder traversal that provides each node's history.

use super::{Node, NodeId, Tree, TreeStatistics};
use crate::{Result, SolveContext};

/// An ancestor, and the action taken there.
#[derive(Clone, Copy, Debug)]
pub struct Step<'a> {
    pub id: NodeId,
    pub node: Node<'a>,
    pub action: usize,
}

impl Tree {
    /// Calls `visit` on each node in preorder, with the steps that lead to it from the root.
    pub fn traverse<'a>(
        &'a self,
        context: &SolveContext,
        mut visit: impl FnMut(NodeId, Node<'a>, &[Step<'a>]) -> Result<()>,
    ) -> Result<()> {
        let mut history: Vec<Step> = Vec::new();
        for (index, node) in self.nodes().enumerate() {
            context.check_periodically(index)?;
            let id = NodeId(index as u32);
            visit(id, node, &history)?;
            if !matches!(node, Node::Leaf(_)) {
                history.push(Step { id, node, action: 0 });
                continue;
            }
            while let Some(step) = history.last_mut() {
                step.action += 1;
                if step.action < self.actions(step.node).len() {
                    break;
                }
                history.pop();
            }
        }
        Ok(())
    }

    pub fn compute_statistics(&self, context: &SolveContext) -> Result<TreeStatistics> {
        let mut statistics = TreeStatistics::default();
        self.traverse(context, |_, node, history| {
            statistics.depth = statistics.depth.max(history.len() as f64);
            match node {
                Node::Leaf(_) => statistics.leaf_count += 1.0,
                Node::Chance(..) => statistics.chance_count += 1.0,
                Node::Decision(_) => statistics.decision_count += 1.0,
            }
            Ok(())
        })?;
        Ok(statistics)
    }
}
