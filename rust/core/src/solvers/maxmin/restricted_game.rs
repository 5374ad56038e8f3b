//! The restricted game, or best-response problem, of one side against a fixed mixture of the other side.
//!
//! The restricted game is built without arithmetic, so a bound on it holds for the game as it is stored.
//! Transitions with probability 0 are omitted.

use hashbrown::HashMap;

use super::game::{Game, Side};
use crate::model::graph::{
    Edge, Graph, NodeKind, Successor, Transition, TransitionSystem, explore,
};
use crate::model::infosets::{ActionSetId, InfosetId, Labels, Vertices};
use crate::model::tree::{Node, NodeId};
use crate::numerics::weighted::Weighted;
use crate::runtime::memory_limit::MemoryLimit;
use crate::search::column_generation::PricingRequest;
use crate::search::status::{BoundedSolution, GlobalSettings};
use crate::{Problem, Result, SolveContext};

#[derive(Clone, Copy)]
pub struct RestrictedGame<'a> {
    pub game: &'a Game<'a>,
    /// The side that maximises its sign times the utility.
    pub responder: &'a Side,
    /// A chance node at the root draws the other side's strategy from this mixture.
    pub mixture: &'a [Weighted<Vec<f64>>],
    /// At an infoset with vertices, the responder chooses a vertex, and a chance node draws the action from it.
    pub vertices: &'a Vertices,
    /// An additional discount factor on each of the game's edges.
    pub discount: f64,
}

/// A restricted game as a problem of one agent.
pub struct RestrictedProblem {
    pub problem: Problem,
    /// For each action of `problem`, its index in a strategy of the game.
    pub original_actions: Vec<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Location {
    Root,
    Node(NodeId),
    /// A node of the fixed side, before which the responder has made its choice for the following node.
    BeforeChoice {
        node: NodeId,
        choice: u32,
    },
    /// A node of the responder at which the choice has been made.
    AfterChoice {
        node: NodeId,
        choice: u32,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct State {
    /// The index of the mixture's component that has been drawn.
    component_index: u32,
    location: Location,
}

struct Builder<'a> {
    restricted_game: RestrictedGame<'a>,
    graph: &'a Graph,
    /// For each infoset of the game, its infoset in the restricted game once that has been created.
    infosets: Vec<Option<InfosetId>>,
    original_actions: Vec<usize>,
    action_sets_by_arity: HashMap<usize, ActionSetId>,
}

impl Builder<'_> {
    fn intern_action_set(&mut self, arity: usize, labels: &mut Labels) -> ActionSetId {
        *(self.action_sets_by_arity.entry(arity))
            .or_insert_with(|| labels.add_action_set(std::iter::repeat_n("", arity)))
    }

    fn make_decision_node(&mut self, infoset: InfosetId, labels: &mut Labels) -> NodeKind {
        let actions = self.graph.layout().range(infoset);
        let action_set = self.intern_action_set(actions.len(), labels);
        NodeKind::Decision(*self.infosets[infoset.index()].get_or_insert_with(|| {
            self.original_actions.extend(actions);
            labels.add_infoset(String::new(), action_set)
        }))
    }

    fn get_responder_infoset(&self, node: NodeId) -> Option<InfosetId> {
        let infoset = self.graph.arrays().tags[node.index()].infoset();
        infoset.filter(|infoset| self.restricted_game.responder.owns_infoset[infoset.index()])
    }

    /// Returns the responder's infoset into which all actions of a fixed `node` lead, as in a simultaneous move.
    /// Deciding before `node` changes no value and merges the infoset's nodes, so an MDP remains an MDP.
    fn find_common_next_infoset(&self, node: NodeId) -> Option<InfosetId> {
        let mut infosets =
            self.graph.edges(node).map(|edge| self.get_responder_infoset(edge.child));
        let first_infoset = infosets.next().flatten();
        let is_tree = matches!(self.restricted_game.game.problem, Problem::Tree(_));
        first_infoset.filter(|_| !is_tree && infosets.all(|infoset| infoset == first_infoset))
    }

    fn make_transition(
        &self,
        edge: Edge,
        probability: f64,
        make_state: impl FnOnce(NodeId) -> State,
    ) -> Transition<State> {
        let RestrictedGame { responder, discount, .. } = self.restricted_game;
        let successor = match self.graph.get_successor(edge.child, make_state) {
            _ if probability == 0.0 => {
                return Transition { probability, ..Successor::Terminal(0.0).into() };
            }
            Successor::Terminal(payoff) => Successor::Terminal(responder.sign * payoff),
            successor => successor,
        };
        let (reward, factor) = (responder.sign * edge.reward, discount * edge.factor);
        Transition { successor, probability, reward, factor }
    }
}

impl TransitionSystem for Builder<'_> {
    type State = State;

    fn expand(
        &mut self,
        State { component_index, location }: State,
        labels: &mut Labels,
        transitions: &mut Vec<Transition<State>>,
    ) -> Result<NodeKind> {
        let (graph, RestrictedGame { mixture, vertices, .. }) = (self.graph, self.restricted_game);
        let node_state = |node| State { component_index, location: Location::Node(node) };
        let fixed_probabilities = |node| match graph.node(node) {
            Node::Decision(infoset) => {
                &mixture[component_index as usize].item[graph.layout().range(infoset)]
            }
            Node::Chance(_, probabilities) => probabilities,
            Node::Leaf(_) => unreachable!("a leaf is not a state"),
        };
        let choices = |infoset| 0..graph.layout().range(infoset).len() as u32;
        let move_to =
            |location| Transition::from(Successor::State(State { component_index, location }));
        match location {
            Location::Root => transitions.extend((0..).zip(mixture).map(|(index, component)| {
                let probability = component.weight;
                let edge = Edge { child: Graph::ROOT, probability, reward: 0.0, factor: 1.0 };
                let make_state = |node| State { component_index: index, ..node_state(node) };
                self.make_transition(edge, probability, make_state)
            })),
            Location::Node(node) => {
                if let Some(infoset) = self.get_responder_infoset(node) {
                    if vertices.contains_key(&infoset) {
                        let locations =
                            choices(infoset).map(|choice| Location::AfterChoice { node, choice });
                        transitions.extend(locations.map(move_to));
                    } else {
                        let edges = graph.edges(node);
                        transitions
                            .extend(edges.map(|edge| self.make_transition(edge, 1.0, node_state)));
                    }
                    return Ok(self.make_decision_node(infoset, labels));
                }
                if let Node::Decision(_) = graph.node(node)
                    && let Some(infoset) = self.find_common_next_infoset(node)
                {
                    let locations =
                        choices(infoset).map(|choice| Location::BeforeChoice { node, choice });
                    transitions.extend(locations.map(move_to));
                    return Ok(self.make_decision_node(infoset, labels));
                }
                let edges = graph.edges(node).zip(fixed_probabilities(node));
                transitions
                    .extend(edges.map(|(edge, &p)| self.make_transition(edge, p, node_state)));
            }
            Location::BeforeChoice { node, choice } => {
                let make_state = |node| State {
                    component_index,
                    location: Location::AfterChoice { node, choice },
                };
                let edges = graph.edges(node).zip(fixed_probabilities(node));
                transitions
                    .extend(edges.map(|(edge, &p)| self.make_transition(edge, p, make_state)));
            }
            Location::AfterChoice { node, choice } => {
                match self.get_responder_infoset(node).and_then(|infoset| vertices.get(&infoset)) {
                    Some(infoset_vertices) => {
                        let edges = graph.edges(node).zip(&infoset_vertices[choice as usize]);
                        transitions.extend(
                            edges.map(|(edge, &p)| self.make_transition(edge, p, node_state)),
                        );
                    }
                    None => {
                        let edge = graph.edge(node, choice as usize);
                        transitions.push(self.make_transition(edge, 1.0, node_state));
                    }
                }
            }
        }
        Ok(NodeKind::Chance(self.intern_action_set(transitions.len(), labels)))
    }
}

impl RestrictedGame<'_> {
    pub fn build_problem(self, context: &SolveContext) -> Result<RestrictedProblem> {
        let graph = &*self.game.graph;
        let mut builder = Builder {
            restricted_game: self,
            graph,
            infosets: vec![None; graph.layout().num_infosets()],
            original_actions: Vec::new(),
            action_sets_by_arity: HashMap::new(),
        };
        let root = Successor::State(State { component_index: 0, location: Location::Root });
        let mut graph_builder =
            explore(&mut builder, root, Labels::default(), &MemoryLimit::default(), context)?;
        graph_builder.start_reward = self.responder.sign * graph.arrays().start_reward;
        let problem = Problem::Graph(graph_builder.finish(context)?);
        Ok(RestrictedProblem { problem, original_actions: builder.original_actions })
    }

    /// Solves the restricted game from the responder's part of `start`. The result is laid out as a strategy of
    /// the game, and keeps the other entries of `start`. `timeout` does not include the time for building.
    pub fn solve(
        self,
        start: &[f64],
        settings: GlobalSettings,
        timeout: f64,
        context: &SolveContext,
    ) -> Result<BoundedSolution> {
        let RestrictedProblem { problem, original_actions } = self.build_problem(context)?;
        let restricted_start: Vec<f64> =
            original_actions.iter().map(|&action| start[action]).collect();
        let request = PricingRequest { settings, ..PricingRequest::new(&problem, timeout) };
        let result = (self.game.oracle)(request.with_start(Some(&restricted_start)), context)?;
        Ok(result.answer.map(|response| {
            let mut x = start.to_vec();
            original_actions.iter().zip(response).for_each(|(&action, p)| x[action] = p);
            x
        }))
    }
}
