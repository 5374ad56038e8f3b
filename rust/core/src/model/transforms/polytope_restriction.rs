//! Restricts a problem to a polytope, so that its strategies are weights of the polytope's
//! vertices.

use crate::model::graph::{
    Edge, Graph, NodeKind, Successor, Transition, TransitionSystem, explore,
};
use crate::model::infosets::{Labels, Vertices};
use crate::model::tree::{Node, NodeId};
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Result, SolveContext};

impl Graph {
    /// Returns the problem in which each infoset of `vertices` chooses a vertex, after which a
    /// chance node samples the action from that vertex.
    pub(crate) fn restrict_to_polytope(
        &self,
        vertices: &Vertices,
        context: &SolveContext,
    ) -> Result<Self> {
        let (start, labels) =
            (self.get_successor(Self::ROOT, RestrictedState::new), self.labels().clone());
        let mut system = RestrictedSystem { graph: self, vertices };
        let mut builder = explore(
            &mut system,
            start,
            labels.without_controller_info(),
            &MemoryLimit::default(),
            context,
        )?;
        builder.start_reward = self.arrays().start_reward;
        builder.finish(context)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct RestrictedState {
    node: NodeId,
    /// The index of the vertex, once the agent has chosen one at `node`.
    chosen_vertex: Option<u32>,
}

impl RestrictedState {
    fn new(node: NodeId) -> Self {
        Self { node, chosen_vertex: None }
    }
}

struct RestrictedSystem<'a> {
    graph: &'a Graph,
    vertices: &'a Vertices,
}

impl TransitionSystem for RestrictedSystem<'_> {
    type State = RestrictedState;

    fn expand(
        &mut self,
        RestrictedState { node: id, chosen_vertex }: RestrictedState,
        labels: &mut Labels,
        transitions: &mut Vec<Transition<Self::State>>,
    ) -> Result<NodeKind> {
        let graph = self.graph;
        let make_transition = |Edge { child, probability, reward, factor }| Transition {
            successor: graph.get_successor(child, RestrictedState::new),
            probability,
            reward,
            factor,
        };
        let infoset = match graph.node(id) {
            Node::Decision(infoset) => infoset,
            Node::Chance(action_set, _) => {
                transitions.extend(graph.edges(id).map(make_transition));
                return Ok(NodeKind::Chance(action_set));
            }
            Node::Leaf(_) => unreachable!("terminal nodes are not expanded"),
        };
        match (self.vertices.get(&infoset), chosen_vertex) {
            (None, _) => transitions.extend(graph.edges(id).map(make_transition)),
            (Some(infoset_vertices), None) => {
                transitions.extend(
                    (0..infoset_vertices.len() as u32)
                        .map(|vertex| RestrictedState { node: id, chosen_vertex: Some(vertex) })
                        .map(|state| Transition::from(Successor::State(state))),
                );
            }
            (Some(infoset_vertices), Some(vertex)) => {
                let edges = graph.edges(id).zip(&infoset_vertices[vertex as usize]);
                transitions.extend(
                    edges.map(|(edge, &probability)| make_transition(Edge { probability, ..edge })),
                );
                return Ok(NodeKind::Chance(labels.infosets[infoset.index()].action_set));
            }
        }
        Ok(NodeKind::Decision(infoset))
    }
}
