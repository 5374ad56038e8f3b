//! Fixes the strategy at some infosets, which turns their nodes into chance nodes.

use crate::model::graph::{
    Edge, Graph, NodeKind, Successor, Transition, TransitionSystem, explore,
};
use crate::model::infosets::{Infoset, InfosetId, Labels};
use crate::model::tree::{Node, NodeId};
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Problem, Result, SolveContext};

impl Graph {
    /// Returns the problem in which the infosets marked in `is_fixed` play their part of `x`. The
    /// other infosets keep their order. With `prunes_zero_probability`, nodes behind an edge of
    /// probability 0 are removed; every infoset that is not fixed must then keep a node.
    pub fn fix_infosets(
        &self,
        x: &[f64],
        is_fixed: &[bool],
        prunes_zero_probability: bool,
        context: &SolveContext,
    ) -> Result<Problem> {
        // With part of a controller fixed, the remaining strategies are not controllers.
        let mut labels = self.labels().clone().without_controller_info();
        let infosets = std::mem::take(&mut labels.infosets);
        let keep_unless_fixed = |(infoset, &is_fixed): (Infoset, &bool)| {
            (!is_fixed).then(|| labels.push_infoset(infoset))
        };
        let new_infoset_ids = infosets.into_iter().zip(is_fixed).map(keep_unless_fixed).collect();
        let mut system =
            FixedStrategySystem { graph: self, x, new_infoset_ids, prunes_zero_probability };
        let memory_limit = MemoryLimit::default();
        let mut builder = explore(
            &mut system,
            self.get_successor(Self::ROOT, |id| id),
            labels,
            &memory_limit,
            context,
        )?;
        builder.start_reward = self.arrays().start_reward;
        Problem::from_graph(builder.finish(context)?, &memory_limit, context)
    }
}

struct FixedStrategySystem<'a> {
    graph: &'a Graph,
    x: &'a [f64],
    /// Each infoset's id in the result, or `None` if it is fixed.
    new_infoset_ids: Vec<Option<InfosetId>>,
    prunes_zero_probability: bool,
}

impl TransitionSystem for FixedStrategySystem<'_> {
    type State = NodeId;

    fn expand(
        &mut self,
        id: NodeId,
        _: &mut Labels,
        transitions: &mut Vec<Transition<NodeId>>,
    ) -> Result<NodeKind> {
        let graph = self.graph;
        let (kind, probabilities) = match graph.node(id) {
            Node::Decision(infoset) => match self.new_infoset_ids[infoset.index()] {
                Some(new_infoset) => (NodeKind::Decision(new_infoset), &[][..]),
                None => (
                    NodeKind::Chance(graph.labels().infosets[infoset.index()].action_set),
                    &self.x[graph.layout().range(infoset)],
                ),
            },
            Node::Chance(action_set, probabilities) => {
                (NodeKind::Chance(action_set), probabilities)
            }
            Node::Leaf(_) => unreachable!("terminal nodes are not expanded"),
        };
        for (action, Edge { child, reward, factor, .. }) in graph.edges(id).enumerate() {
            let probability = probabilities.get(action).copied().unwrap_or(1.0);
            let successor = if self.prunes_zero_probability && probability == 0.0 {
                Successor::Terminal(0.0)
            } else {
                graph.get_successor(child, |id| id)
            };
            transitions.push(Transition { successor, probability, reward, factor });
        }
        Ok(kind)
    }
}
