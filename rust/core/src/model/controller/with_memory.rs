//! Transforms that add memory states to a problem, and that remove them.

use hashbrown::HashMap;

use super::product::{Choice, ChoiceProvider, MemoryEncoding, explore_product};
use crate::model::graph::{Graph, NodeKind, Transition, TransitionSystem, explore};
use crate::model::infosets::{
    ActionSetId, ControllerInfo, Infoset, InfosetId, InfosetView, Labels, Memory, format_action,
};
use crate::model::tree::{Node, NodeId};
use crate::runtime::error::require;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{AdversarySpec, Error, Result, SolveContext};

/// Provides every pair of an action and a next memory state.
struct AllChoices<'a> {
    graph: &'a Graph,
    controller_info: ControllerInfo,
    /// Each agent's number of memory states.
    state_counts: &'a [u32],
    /// For each original action set, the action set of its pairs.
    action_sets: HashMap<u32, ActionSetId>,
}

impl ChoiceProvider for AllChoices<'_> {
    const PRUNES_ZERO_PROBABILITY: bool = false;

    fn add_choices(
        &mut self,
        base_infoset: InfosetId,
        memory: u32,
        labels: &mut Labels,
        choices: &mut Vec<Choice>,
    ) -> Result<NodeKind> {
        let Infoset { ref name, action_set, agent, ref view } =
            self.graph.labels().infosets[base_infoset.index()];
        let (actions, state_count) =
            (self.graph.labels().action_set(action_set), self.state_counts[agent as usize]);
        let pairs = (0..actions.len() as u32)
            .flat_map(|action| (0..state_count).map(move |next_memory| (action, next_memory)));
        choices.extend(pairs.clone().map(|(action, next_memory)| Choice {
            action,
            next_memory,
            probability: 1.0,
        }));
        let format_label = |(action, next_memory): (u32, u32)| {
            format!("{} -> m{}", format_action(actions, action as usize), next_memory + 1)
        };
        let product_action_set = match state_count {
            1 => action_set,
            _ => *self
                .action_sets
                .entry(action_set.0)
                .or_insert_with(|| labels.add_action_set(pairs.map(format_label))),
        };
        let (step, observation) = match view.as_ref().filter(|_| self.controller_info.is_pomdp()) {
            Some(view) => (view.step, view.observation.clone()),
            None if name.trim().is_empty() => (0, (base_infoset.0 + 1).to_string().into()),
            None => (0, name.as_str().into()),
        };
        let name = match state_count {
            1 => name.clone(),
            _ => self.controller_info.format_name(
                labels.agent_name_if_team(agent),
                step,
                memory,
                &observation,
            ),
        };
        let view = InfosetView {
            base_infoset: base_infoset.0,
            base_action_set: action_set.0,
            step,
            memory,
            next_memory: 0,
            observation,
        };
        Ok(NodeKind::Decision(labels.push_infoset(Infoset {
            name,
            action_set: product_action_set,
            agent,
            view: Some(view.into()),
        })))
    }
}

/// The transition system in which every action leads to memory state 0.
struct MemoryRemover<'a> {
    graph: &'a Graph,
}

impl TransitionSystem for MemoryRemover<'_> {
    type State = NodeId;

    fn model_state(&self, id: Self::State) -> Option<u32> {
        self.graph.state(id)
    }

    fn expand(
        &mut self,
        id: NodeId,
        _: &mut Labels,
        transitions: &mut Vec<Transition<NodeId>>,
    ) -> Result<NodeKind> {
        let graph = self.graph;
        let (kind, stride) = match graph.node(id) {
            Node::Decision(infoset) => {
                let state_count =
                    graph.labels().count_next_states(&graph.labels().infosets[infoset.index()]);
                (
                    NodeKind::Decision(InfosetId(graph.view(infoset).base_infoset)),
                    state_count as usize,
                )
            }
            Node::Chance(action_set, _) => (NodeKind::Chance(action_set), 1),
            Node::Leaf(_) => unreachable!("terminal nodes are not expanded"),
        };
        transitions.extend(graph.edges(id).step_by(stride).map(|edge| Transition {
            successor: graph.get_successor(edge.child, |child| child),
            probability: edge.probability,
            reward: edge.reward,
            factor: edge.factor,
        }));
        Ok(kind)
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct GraphSize {
    pub node_count: f64,
    pub edge_count: f64,
}

impl Graph {
    /// Returns the view of `infoset`. The strategies must be controllers.
    fn view(&self, infoset: InfosetId) -> &InfosetView {
        self.labels().infosets[infoset.index()].view.as_ref().expect("each infoset has a view")
    }

    /// Returns the memory of each agent, which is one state unless the strategies are controllers.
    pub fn memory(&self) -> Memory {
        self.labels()
            .controller_info
            .map_or(Memory::States(1), |controller_info| controller_info.memory)
    }

    /// Returns each agent's number of memory states: `state_count`, or 1 for the adversary and
    /// external agents.
    fn get_state_counts(&self, state_count: u32, adversary_spec: AdversarySpec) -> Vec<u32> {
        let is_external_agent =
            |agent| self.labels().controller_info.is_some_and(|info| info.is_external_agent(agent));
        let get_count = |agent| {
            if Some(agent) == adversary_spec.adversary || is_external_agent(agent) {
                1
            } else {
                state_count
            }
        };
        (0..self.labels().num_agents() as u32).map(get_count).collect()
    }

    /// Returns an estimate of the node count and the edge count of [`Self::with_memory`].
    pub(crate) fn estimate_size_with_memory(
        &self,
        state_count: u32,
        adversary_spec: AdversarySpec,
    ) -> Result<GraphSize> {
        let state_counts = self.get_state_counts(state_count, adversary_spec);
        let encoding = MemoryEncoding::new(self, &state_counts)?;
        Ok(self.node_ids().fold(GraphSize::default(), |size, id| {
            let live_agents =
                (0..).zip(&state_counts).filter(|&(agent, _)| encoding.is_live(agent, id));
            let copy_count: f64 = live_agents.map(|(_, &count)| f64::from(count)).product();
            let next_state_count = match self.node(id) {
                Node::Decision(infoset) => {
                    state_counts[self.labels().infosets[infoset.index()].agent as usize]
                }
                _ => 1,
            };
            let new_edge_count =
                copy_count * f64::from(next_state_count) * self.actions(id).len() as f64;
            GraphSize {
                node_count: size.node_count + copy_count,
                edge_count: size.edge_count + new_edge_count,
            }
        }))
    }

    /// Returns the problem in which each agent of the team observes one of `state_count` memory
    /// states, and chooses the next state with its action. An existing number of states is
    /// multiplied by `state_count`.
    pub fn with_memory(
        &self,
        state_count: u32,
        adversary_spec: AdversarySpec,
        memory_limit: &MemoryLimit,
        context: &SolveContext,
    ) -> Result<Self> {
        require!(state_count > 0, "memory", "must be at least 1");
        if state_count == 1 {
            return Ok(self.clone());
        }
        if let Memory::States(existing_count @ 2..) = self.memory() {
            return self.without_memory(context)?.with_memory(
                existing_count.saturating_mul(state_count),
                adversary_spec,
                memory_limit,
                context,
            );
        }
        let GraphSize { node_count, edge_count } =
            self.estimate_size_with_memory(state_count, adversary_spec)?;
        let add_advice = |error| Error::too_large(format!("{error}; choose less memory"));
        memory_limit.check_graph_size("about", node_count, edge_count).map_err(add_advice)?;
        let memory = Memory::States(state_count);
        let controller_info = match self.labels().controller_info {
            Some(info) if info.memory != Memory::FullHistory => ControllerInfo { memory, ..info },
            info => ControllerInfo {
                pomdp_agent_count: 0,
                horizon: None,
                memory,
                is_cost: info.is_some_and(|info| info.is_cost),
            },
        };
        let state_counts = &self.get_state_counts(state_count, adversary_spec);
        let encoding = MemoryEncoding::new(self, state_counts)?;
        let mut provider =
            AllChoices { graph: self, controller_info, state_counts, action_sets: HashMap::new() };
        let mut builder = explore_product(self, &encoding, &mut provider, memory_limit, context)?;
        builder.labels.controller_info = Some(controller_info);
        let get_sort_key = |infoset: &Infoset| {
            infoset
                .view
                .as_ref()
                .map(|view| (infoset.agent, view.step, view.memory, view.base_infoset))
        };
        let mut order: Vec<_> =
            builder.labels.infosets.iter().map(get_sort_key).zip((0..).map(InfosetId)).collect();
        order.sort_unstable();
        builder.reorder_infosets(order.into_iter().map(|(_, infoset)| infoset));
        let graph = builder.finish(context)?;
        memory_limit.check_unrolled_size(graph.statistics().node_count())?;
        Ok(graph)
    }

    /// Returns the problem in which each agent observes only its latest observation.
    pub fn without_memory(&self, context: &SolveContext) -> Result<Self> {
        let Some(original_info) = self.labels().controller_info else { return Ok(self.clone()) };
        let controller_info = ControllerInfo { memory: Memory::States(1), ..original_info };
        let mut representatives: Vec<_> =
            (0..self.layout().num_infosets() as u32).map(InfosetId).collect();
        representatives.sort_by_key(|&infoset| self.view(infoset).base_infoset);
        representatives.dedup_by_key(|infoset| self.view(*infoset).base_infoset);
        let mut labels = Labels {
            infosets: Vec::new(),
            controller_info: Some(controller_info),
            ..self.labels().clone()
        };
        for infoset in representatives {
            let agent = self.labels().infosets[infoset.index()].agent;
            let view = InfosetView { memory: 0, next_memory: 0, ..self.view(infoset).clone() };
            let name = match original_info.is_external_agent(agent) {
                true => view.observation.to_string(),
                false => controller_info.format_name(
                    labels.agent_name_if_team(agent),
                    view.step,
                    0,
                    &view.observation,
                ),
            };
            labels.push_infoset(Infoset {
                name,
                action_set: ActionSetId(view.base_action_set),
                agent,
                view: Some(view.into()),
            });
        }
        let labels =
            if original_info.is_pomdp() { labels } else { labels.without_controller_info() };
        let mut system = MemoryRemover { graph: self };
        let start = self.get_successor(Self::ROOT, |id| id);
        let mut builder = explore(&mut system, start, labels, &MemoryLimit::default(), context)?;
        builder.start_reward = self.arrays().start_reward;
        builder.finish(context)
    }
}
