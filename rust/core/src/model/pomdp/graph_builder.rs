//! Builds the decision problem whose strategies are the controllers of a POMDP.
//!
//! An infoset consists of an agent's latest observation, or of all its observations, and of the
//! step if there is a horizon. [`Graph::with_memory`] adds memory states. The agents act
//! sequentially, so the edge count grows with the sum of their action counts and not with the
//! product.
//!
//! A distribution with a single outcome gets no chance node.

use hashbrown::HashMap;

use super::{Distribution, ObservationHistory, Pomdp, PomdpOptions, add_views};
use crate::model::graph::{Graph, NodeKind, Successor, Transition, TransitionSystem, explore};
use crate::model::infosets::{ActionSetId, ControllerInfo, Infoset, InfosetId, Labels, Memory};
use crate::model::value_ranges::check_discount;
use crate::runtime::error::require;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{AdversarySpec, Error, Result, SolveContext};

/// The observation name for the first step of a model without initial observations.
const START_OBSERVATION: &str = "start";

/// The part of a graph state that persists across steps, apart from the POMDP's state.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct StepState {
    /// Always 0 without a horizon.
    step: u32,
    /// With [`Memory::FullHistory`], 1 plus an index into `PomdpSystem::history_nodes`. The empty history
    /// is 0.
    history_id: u64,
}

impl StepState {
    const INITIAL: Self = Self { step: 0, history_id: 0 };
}

/// A nonempty joint observation history, as a node of a prefix tree.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct HistoryNode {
    parent_id: u64,
    joint_observation: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct DecisionState {
    step_state: StepState,
    state: u32,
    agent: u32,
    /// The joint action of the agents before `agent`.
    action_prefix: u32,
    /// The joint observation of `agent` and the agents after it, if there is an observation.
    observation_suffix: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum GraphState {
    /// The chance node that samples the initial state.
    Root,
    /// The chance node that samples the initial observation in `state`.
    InitialObservation {
        state: u32,
    },
    Decision(DecisionState),
    /// The chance node that samples the next state from a `row` of the transition table.
    Transition {
        step_state: StepState,
        row: u32,
    },
    /// The chance node that samples an observation from a canonical `row` of the observation table.
    Observation {
        step_state: StepState,
        row: u32,
    },
}

/// An agent's information at a decision node. The graph's infosets are sorted by this key.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct InfosetKey {
    agent: u32,
    step: u32,
    observations: Vec<u32>,
}

struct PomdpSystem<'a> {
    pomdp: &'a Pomdp,
    controller_info: ControllerInfo,
    discount: f64,
    /// For each row of the observation table, the first row with the same state and distribution.
    canonical_observation_rows: Vec<u32>,
    /// With [`Memory::FullHistory`], the nonempty joint histories.
    history_nodes: Vec<HistoryNode>,
    history_ids: HashMap<HistoryNode, u64>,
    infosets: HashMap<InfosetKey, InfosetId>,
    agent_action_sets: Vec<ActionSetId>,
    /// The action set of a chance node, by row of the transition table.
    transition_action_sets: HashMap<u32, ActionSetId>,
    /// The action set of a chance node, by row of the observation table.
    observation_action_sets: HashMap<u32, ActionSetId>,
}

impl Pomdp {
    pub fn build_graph(
        &self,
        options: PomdpOptions,
        memory_limit: &MemoryLimit,
        context: &SolveContext,
    ) -> Result<Graph> {
        let PomdpOptions { horizon, memory, discount } = options;
        let memory = memory.unwrap_or(Memory::States(1));
        let discount = discount.or(self.discount).unwrap_or(1.0);
        check_discount(discount, horizon)?;
        require!(horizon != Some(0), "horizon", "must be at least 1");
        require!(memory != Memory::States(0), "memory", "must be at least 1");
        require!(
            horizon.is_some() || memory != Memory::FullHistory,
            "memory",
            "\"all\" needs a horizon"
        );
        let size = self.estimate_graph_size(horizon, memory, context)?;
        memory_limit.check_graph_size("about", size.node_count, size.edge_count).map_err(
            |error| Error::too_large(format!("{error}; choose less memory or a shorter horizon")),
        )?;
        let controller_info = ControllerInfo {
            pomdp_agent_count: self.agents.len() as u32,
            horizon: horizon.map(|horizon| horizon as u32),
            memory: if memory == Memory::FullHistory { memory } else { Memory::States(1) },
            is_cost: self.is_cost,
        };
        let mut labels =
            Labels::with_title(if self.agents.len() > 1 { "Dec-POMDP" } else { "POMDP" });
        labels.controller_info = Some(controller_info);
        labels.states = self.states[..].into();
        labels.agents = self.agents.iter().map(|agent| agent.name.clone()).collect();
        let mut system = PomdpSystem::new(self, controller_info, discount, &mut labels);
        let root = match self.initial_distribution[..] {
            [outcome] => system.apply_initial_state(outcome.index),
            _ => Successor::State(GraphState::Root),
        };
        let mut builder = explore(&mut system, root, labels, memory_limit, context)?;
        let mut sorted_infosets: Vec<_> =
            std::mem::take(&mut system.infosets).into_iter().collect();
        sorted_infosets.sort_unstable();
        builder.reorder_infosets(sorted_infosets.iter().map(|&(_, infoset)| infoset));
        let histories = sorted_infosets.iter().map(|(key, _)| ObservationHistory {
            step: key.step,
            observations: system.get_observation_names(key),
        });
        add_views(&mut builder.labels, histories);
        let mut graph = builder.finish(context)?;
        if let Memory::States(memory_count @ 2..) = memory {
            graph = graph.with_memory(
                memory_count,
                AdversarySpec::default(),
                &MemoryLimit::unbounded(),
                context,
            )?;
        }
        memory_limit.check_unrolled_size(graph.statistics().node_count())?;
        Ok(graph)
    }

    fn find_canonical_observation_rows(&self) -> Vec<u32> {
        let mut first_rows = HashMap::new();
        let canonical_rows = self.observations.iter().enumerate().map(|(row, distribution)| {
            let hashable_distribution: Vec<_> = distribution
                .iter()
                .map(|outcome| (outcome.index, outcome.probability.to_bits()))
                .collect();
            *first_rows
                .entry((row % self.states.len(), hashable_distribution))
                .or_insert(row as u32)
        });
        canonical_rows.collect()
    }

    /// Adds the action set of a chance node that samples a state from `distribution`.
    fn add_state_labels(&self, distribution: &Distribution, labels: &mut Labels) -> ActionSetId {
        labels.add_action_set(
            distribution.iter().map(|outcome| self.states[outcome.index as usize].clone()),
        )
    }

    /// Adds the action set of a chance node that samples a joint observation from `distribution`.
    fn add_observation_labels(
        &self,
        distribution: &Distribution,
        labels: &mut Labels,
    ) -> ActionSetId {
        labels.add_action_set(distribution.iter().map(|outcome| {
            self.format_joint_name(outcome.index as usize, |agent| &agent.observations)
        }))
    }
}

/// Returns the first agent's decision node in a step.
fn begin_step(
    step_state: StepState,
    state: u32,
    joint_observation: Option<u32>,
) -> Successor<GraphState> {
    Successor::State(GraphState::Decision(DecisionState {
        step_state,
        state,
        agent: 0,
        action_prefix: 0,
        observation_suffix: joint_observation,
    }))
}

/// Returns a transition for each outcome of `distribution`. `get_successor` takes its index.
fn make_chance_transitions(
    distribution: &Distribution,
    mut get_successor: impl FnMut(u32) -> Successor<GraphState>,
) -> impl Iterator<Item = Transition<GraphState>> {
    distribution.iter().map(move |outcome| Transition {
        probability: outcome.probability,
        ..get_successor(outcome.index).into()
    })
}

impl<'a> PomdpSystem<'a> {
    fn new(
        pomdp: &'a Pomdp,
        controller_info: ControllerInfo,
        discount: f64,
        labels: &mut Labels,
    ) -> Self {
        Self {
            pomdp,
            controller_info,
            discount,
            canonical_observation_rows: pomdp.find_canonical_observation_rows(),
            history_nodes: Vec::new(),
            history_ids: HashMap::new(),
            infosets: HashMap::new(),
            agent_action_sets: pomdp
                .agents
                .iter()
                .map(|agent| labels.add_action_set(agent.actions.iter().cloned()))
                .collect(),
            transition_action_sets: HashMap::new(),
            observation_action_sets: HashMap::new(),
        }
    }

    /// Returns the node that follows the sampling of the initial `state`.
    fn apply_initial_state(&mut self, state: u32) -> Successor<GraphState> {
        if self.pomdp.is_terminal(state) {
            return Successor::Terminal(0.0);
        }
        match self.pomdp.initial_observations.get(state as usize).map(Vec::as_slice) {
            None => begin_step(StepState::INITIAL, state, None),
            Some([outcome]) => self.apply_observation(StepState::INITIAL, state, outcome.index),
            Some(_) => Successor::State(GraphState::InitialObservation { state }),
        }
    }

    /// Returns the last agent's transition, which completes `joint_action` and has its reward.
    fn apply_joint_action(
        &mut self,
        mut step_state: StepState,
        state: u32,
        joint_action: u32,
    ) -> Transition<GraphState> {
        let row = joint_action * self.pomdp.states.len() as u32 + state;
        let horizon = self.controller_info.horizon;
        step_state.step += u32::from(horizon.is_some());
        let successor = match self.pomdp.transitions[row as usize][..] {
            _ if horizon == Some(step_state.step) => Successor::Terminal(0.0),
            [outcome] => self.apply_next_state(step_state, row, outcome.index),
            _ => Successor::State(GraphState::Transition { step_state, row }),
        };
        Transition {
            successor,
            probability: 1.0,
            reward: self.pomdp.rewards[row as usize],
            factor: self.discount,
        }
    }

    /// Returns the node that follows the sampling of `next_state` from `transition_row`.
    fn apply_next_state(
        &mut self,
        step_state: StepState,
        transition_row: u32,
        next_state: u32,
    ) -> Successor<GraphState> {
        let row = self.pomdp.get_observation_row(transition_row as usize, next_state);
        let row = self.canonical_observation_rows[row];
        match self.pomdp.observations[row as usize][..] {
            _ if self.pomdp.is_terminal(next_state) => Successor::Terminal(0.0),
            [outcome] => self.apply_observation(step_state, next_state, outcome.index),
            _ => Successor::State(GraphState::Observation { step_state, row }),
        }
    }

    /// Returns the node that follows the sampling of `joint_observation` in `state`.
    fn apply_observation(
        &mut self,
        mut step_state: StepState,
        state: u32,
        joint_observation: u32,
    ) -> Successor<GraphState> {
        if self.controller_info.memory == Memory::FullHistory {
            let node = HistoryNode { parent_id: step_state.history_id, joint_observation };
            step_state.history_id = *self.history_ids.entry(node).or_insert_with(|| {
                self.history_nodes.push(node);
                self.history_nodes.len() as u64
            });
        }
        begin_step(step_state, state, Some(joint_observation))
    }

    /// Returns the stride of `agent`'s observation in the index of a joint observation.
    fn compute_observation_stride(&self, agent: u32) -> u32 {
        let later_agents = &self.pomdp.agents[agent as usize + 1..];
        later_agents.iter().map(|agent| agent.observations.len() as u32).product()
    }

    fn make_infoset_key(&self, decision: DecisionState) -> InfosetKey {
        let DecisionState { step_state, agent, observation_suffix, .. } = decision;
        let observation_count = self.pomdp.agents[agent as usize].observations.len() as u32;
        let extract_observation = |joint_observation: u32| {
            joint_observation / self.compute_observation_stride(agent) % observation_count
        };
        let mut observations: Vec<u32> =
            observation_suffix.map(extract_observation).into_iter().collect();
        // If an agent has only one possible observation, its history carries no information.
        if self.controller_info.memory == Memory::FullHistory && observation_count > 1 {
            let get_node = |history_id: u64| {
                history_id.checked_sub(1).map(|index| self.history_nodes[index as usize])
            };
            let ancestors = std::iter::successors(get_node(step_state.history_id), |node| {
                get_node(node.parent_id)
            });
            observations =
                ancestors.map(|node| extract_observation(node.joint_observation)).collect();
            observations.reverse();
        }
        InfosetKey { agent, step: step_state.step, observations }
    }

    /// Returns the names of the observations in `key`, or [`START_OBSERVATION`] if it has none.
    fn get_observation_names(&self, key: &InfosetKey) -> Vec<&'a str> {
        let agent_names = &self.pomdp.agents[key.agent as usize].observations;
        let names = key.observations.iter().map(|&index| match &*agent_names[index as usize] {
            START_OBSERVATION if self.pomdp.initial_observations.is_empty() => "start (observed)",
            name => name,
        });
        names.chain(key.observations.is_empty().then_some(START_OBSERVATION)).collect()
    }

    fn get_or_add_infoset(&mut self, key: InfosetKey, labels: &mut Labels) -> InfosetId {
        if let Some(&infoset) = self.infosets.get(&key) {
            return infoset;
        }
        let InfosetKey { agent, step, .. } = key;
        let name = self.controller_info.format_name(
            labels.agent_name_if_team(agent),
            step,
            0,
            &self.get_observation_names(&key).join(" "),
        );
        let action_set = self.agent_action_sets[agent as usize];
        let infoset = labels.push_infoset(Infoset { name, action_set, agent, view: None });
        self.infosets.insert(key, infoset);
        infoset
    }

    /// Appends a transition for each action of the deciding agent.
    fn expand_decision(
        &mut self,
        decision: DecisionState,
        transitions: &mut Vec<Transition<GraphState>>,
    ) {
        let DecisionState { step_state, state, agent, action_prefix, observation_suffix } =
            decision;
        let action_count = self.pomdp.agents[agent as usize].actions.len() as u32;
        let is_last_agent = agent as usize + 1 == self.pomdp.agents.len();
        let observation_suffix =
            observation_suffix.map(|suffix| suffix % self.compute_observation_stride(agent));
        for action_prefix in action_prefix * action_count..(action_prefix + 1) * action_count {
            transitions.push(if is_last_agent {
                self.apply_joint_action(step_state, state, action_prefix)
            } else {
                let next_decision = DecisionState {
                    agent: agent + 1,
                    action_prefix,
                    observation_suffix,
                    ..decision
                };
                Successor::State(GraphState::Decision(next_decision)).into()
            });
        }
    }
}

impl TransitionSystem for PomdpSystem<'_> {
    type State = GraphState;

    fn model_state(&self, graph_state: GraphState) -> Option<u32> {
        if let GraphState::Decision(decision) = graph_state { Some(decision.state) } else { None }
    }

    fn expand(
        &mut self,
        graph_state: GraphState,
        labels: &mut Labels,
        transitions: &mut Vec<Transition<GraphState>>,
    ) -> Result<NodeKind> {
        let pomdp = self.pomdp;
        Ok(match graph_state {
            GraphState::Root => {
                let distribution = &pomdp.initial_distribution;
                transitions.extend(make_chance_transitions(distribution, |state| {
                    self.apply_initial_state(state)
                }));
                NodeKind::Chance(pomdp.add_state_labels(distribution, labels))
            }
            GraphState::InitialObservation { state } => {
                let distribution = &pomdp.initial_observations[state as usize];
                transitions.extend(make_chance_transitions(distribution, |joint_observation| {
                    self.apply_observation(StepState::INITIAL, state, joint_observation)
                }));
                NodeKind::Chance(pomdp.add_observation_labels(distribution, labels))
            }
            GraphState::Transition { step_state, row } => {
                let distribution = &pomdp.transitions[row as usize];
                transitions.extend(make_chance_transitions(distribution, |next_state| {
                    self.apply_next_state(step_state, row, next_state)
                }));
                let entry = self.transition_action_sets.entry(row);
                NodeKind::Chance(
                    *entry.or_insert_with(|| pomdp.add_state_labels(distribution, labels)),
                )
            }
            GraphState::Observation { step_state, row } => {
                let distribution = &pomdp.observations[row as usize];
                let state = row % pomdp.states.len() as u32;
                transitions.extend(make_chance_transitions(distribution, |joint_observation| {
                    self.apply_observation(step_state, state, joint_observation)
                }));
                let entry = self.observation_action_sets.entry(row);
                NodeKind::Chance(
                    *entry.or_insert_with(|| pomdp.add_observation_labels(distribution, labels)),
                )
            }
            GraphState::Decision(decision) => {
                let key = self.make_infoset_key(decision);
                self.expand_decision(decision, transitions);
                NodeKind::Decision(self.get_or_add_infoset(key, labels))
            }
        })
    }
}
