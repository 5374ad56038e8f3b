//! Termination analysis of a graph with cycles, which rejects unbounded expected rewards.
//!
//! A *choice* is one action of a decision node, or the whole distribution of a chance node. A
//! choice is *persistent* if it is undiscounted, has no missing mass, and leads only to nodes from
//! which a non-zero reward is reachable. An end component is a set of nodes in which persistent
//! choices can cycle indefinitely. Under imperfect recall, the nodes of one infoset must also agree
//! on the support, which makes the decision problem NP-hard. If every cycle is discounted, one pass
//! suffices.

use std::collections::VecDeque;
use std::ops::Range;

use super::{Edge, Graph, TerminationInfo};
use crate::model::tree::{Node, NodeId};
use crate::numerics::digraph::{ActionGraph, JaggedArray, find_strongly_connected_components};
use crate::runtime::error::quote_text;
use crate::{Error, Result, SolveContext};

/// The assumed episode length of a graph without a discount.
const UNDISCOUNTED_EPISODE_LENGTH: f64 = 1_000.0;
/// The maximum number of nodes and edges that the search over supports visits.
const MAX_SEARCH_WORK: usize = 100_000_000;
/// The maximum number of steps of a cycle in an error message.
const MAX_DISPLAYED_STEPS: usize = 12;

/// Identifies an edge by its source node and action.
#[derive(Clone, Copy)]
struct EdgeId {
    node: NodeId,
    action: usize,
}

/// The maximal end components that are consistent with a partial assignment of the support.
struct EndComponents {
    /// For each choice, whether it belongs to an end component.
    is_enabled: Vec<bool>,
    /// For each node, the index of its component.
    component_indices: Vec<u32>,
}

/// A backtracking search for a support under which an end component has a positive reward.
struct EndComponentSearch<'a> {
    graph: &'a Graph,
    choices: ActionGraph,
    /// For each choice, whether it is persistent.
    is_persistent: Vec<bool>,
    /// For each node, whether some strategy reaches it with a positive probability.
    is_reachable: Vec<bool>,
}

impl<'a> EndComponentSearch<'a> {
    fn new(graph: &'a Graph, is_zero_reward: &[bool]) -> Self {
        let mut owners = Vec::new();
        let mut children = JaggedArray::default();
        let mut is_persistent = Vec::new();
        for id in graph.node_ids() {
            let is_chance = matches!(graph.node(id), Node::Chance(..));
            let has_full_mass = graph.missing_mass(id) <= 0.0;
            for choice_index in 0..if is_chance { 1 } else { graph.actions(id).len() } {
                let edges =
                    || Self::get_choice_edges(graph, id, choice_index).map(|(_, edge)| edge);
                let is_edge_persistent =
                    |edge: Edge| edge.factor == 1.0 && !is_zero_reward[edge.child.index()];
                let is_choice_persistent = has_full_mass && edges().all(is_edge_persistent);
                owners.push(id.0);
                children.push(edges().filter(|_| is_choice_persistent).map(|edge| edge.child.0));
                is_persistent.push(is_choice_persistent);
            }
        }
        let choices = ActionGraph::new(graph.stored_node_count(), owners, children);
        Self { graph, choices, is_persistent, is_reachable: graph.find_reachable_nodes() }
    }

    /// Returns the edges with a positive probability of one choice of node `id`, each with its
    /// action index.
    fn get_choice_edges(
        graph: &Graph,
        id: NodeId,
        choice_index: usize,
    ) -> impl Iterator<Item = (usize, Edge)> {
        let is_chance = matches!(graph.node(id), Node::Chance(..));
        let actions =
            if is_chance { 0..graph.actions(id).len() } else { choice_index..choice_index + 1 };
        actions
            .map(move |action| (action, graph.edge(id, action)))
            .filter(|(_, edge)| edge.probability > 0.0)
    }

    /// Returns the edges of the enabled choices of node `id`, each with its action index.
    fn get_enabled_edges(
        &self,
        id: NodeId,
        is_enabled: &[bool],
    ) -> impl Iterator<Item = (usize, Edge)> {
        let choices = is_enabled[self.get_choice_range(id)].iter().enumerate();
        choices
            .filter(|(_, is_enabled)| **is_enabled)
            .flat_map(move |(index, _)| Self::get_choice_edges(self.graph, id, index))
    }

    fn get_choice_range(&self, id: NodeId) -> Range<usize> {
        self.choices.node_actions.row_range(id.index())
    }

    /// Returns the strategy indices of the actions of node `id`. Only a decision node has any.
    fn get_strategy_range(&self, id: NodeId) -> Range<usize> {
        match self.graph.node(id) {
            Node::Decision(infoset) => self.graph.layout().range(infoset),
            _ => 0..0,
        }
    }

    /// Returns the end components under `is_in_support`, in which `None` leaves an action
    /// undecided.
    fn find_components(
        &self,
        is_in_support: &[Option<bool>],
        context: &SolveContext,
    ) -> Result<EndComponents> {
        let mut is_enabled = self.is_persistent.clone();
        for id in self.graph.node_ids() {
            for (choice, action) in self.get_choice_range(id).zip(self.get_strategy_range(id)) {
                is_enabled[choice] &= is_in_support[action] != Some(false);
            }
        }
        let is_node_valid = |node: usize, is_enabled: &[bool]| {
            let mut actions = self.get_strategy_range(NodeId(node as u32)).zip(is_enabled);
            actions.all(|(action, &is_enabled)| is_enabled || is_in_support[action] != Some(true))
        };
        let component_indices =
            self.choices.find_end_components(&mut is_enabled, is_node_valid, context)?;
        Ok(EndComponents { is_enabled, component_indices })
    }

    /// Returns an edge with a positive reward in a reachable end component.
    fn find_positive_edge(&self, is_enabled: &[bool]) -> Option<EdgeId> {
        self.graph.node_ids().filter(|id| self.is_reachable[id.index()]).find_map(|node| {
            let (action, _) =
                self.get_enabled_edges(node, is_enabled).find(|(_, edge)| edge.reward > 0.0)?;
            Some(EdgeId { node, action })
        })
    }

    /// Returns the strategy index of an action that is enabled at one of `nodes` and disabled at
    /// another.
    fn find_conflicting_action(
        &self,
        nodes: impl Iterator<Item = NodeId>,
        is_enabled: &[bool],
    ) -> Option<usize> {
        let mut is_action_enabled = vec![None; self.graph.layout().num_actions()];
        nodes
            .flat_map(|id| self.get_strategy_range(id).zip(self.get_choice_range(id)))
            .find(|&(action, choice)| {
                *is_action_enabled[action].get_or_insert(is_enabled[choice]) != is_enabled[choice]
            })
            .map(|(action, _)| action)
    }

    /// Formats a shortest cycle of enabled edges that starts with `first_edge`.
    fn format_cycle(&self, first_edge: EdgeId, is_enabled: &[bool]) -> String {
        let graph = self.graph;
        let start = graph.edge(first_edge.node, first_edge.action).child;
        let mut parent_edges = vec![None; graph.stored_node_count()];
        parent_edges[start.index()] = Some(first_edge);
        let mut queue = VecDeque::from([start]);
        while let Some(node) = queue.pop_front() {
            for (action, Edge { child, .. }) in self.get_enabled_edges(node, is_enabled) {
                if parent_edges[child.index()].is_none() {
                    parent_edges[child.index()] = Some(EdgeId { node, action });
                    queue.push_back(child);
                }
            }
        }
        let get_previous_edge = |edge: &EdgeId| {
            parent_edges[edge.node.index()].filter(|_| edge.node != first_edge.node)
        };
        let format_edge = |&EdgeId { node, action }: &EdgeId| {
            let actor = match graph.node(node) {
                Node::Decision(infoset) => {
                    quote_text(&graph.labels().infosets[infoset.index()].name)
                }
                _ => "chance".into(),
            };
            format!("{actor}: {}", quote_text(&graph.actions(node)[action]))
        };
        let edges: Vec<_> =
            std::iter::successors(parent_edges[first_edge.node.index()], get_previous_edge)
                .collect();
        let mut steps: Vec<_> =
            edges.iter().rev().take(MAX_DISPLAYED_STEPS).map(format_edge).collect();
        if edges.len() > MAX_DISPLAYED_STEPS {
            steps.push(format!("({} more)", edges.len() - MAX_DISPLAYED_STEPS));
        }
        steps.join(" > ")
    }

    /// Searches the supports depth first, and returns whether the graph has any end component.
    ///
    /// Returns [`Error::Unbounded`] if a reachable end component has a positive reward, or if the
    /// search exceeds [`MAX_SEARCH_WORK`] before it has excluded that.
    fn run(&self, context: &SolveContext) -> Result<bool> {
        let graph = self.graph;
        let mut is_in_support = vec![None; graph.layout().num_actions()];
        let mut branching_actions: Vec<usize> = Vec::new();
        let mut has_end_component = false;
        for iteration in 1.. {
            let EndComponents { is_enabled, component_indices } =
                self.find_components(&is_in_support, context)?;
            has_end_component |= is_enabled.contains(&true);
            if let Some(edge) = self.find_positive_edge(&is_enabled) {
                let component = component_indices[edge.node.index()];
                let nodes =
                    graph.node_ids().filter(|id| component_indices[id.index()] == component);
                let work = iteration * (graph.arrays.children.len() + graph.stored_node_count());
                let conclusion = match self.find_conflicting_action(nodes, &is_enabled) {
                    None => "some strategy stays",
                    Some(_) if work > MAX_SEARCH_WORK => {
                        "the search reached its work limit, and cannot exclude a strategy that stays"
                    }
                    Some(action) => {
                        is_in_support[action] = Some(true);
                        branching_actions.push(action);
                        continue;
                    }
                };
                return Err(Error::Unbounded(format!(
                    "{conclusion} for ever in this cycle, whose first edge has the reward {}: {} \
                     > and again. Give a horizon, or a discount below 1",
                    graph.edge(edge.node, edge.action).reward,
                    self.format_cycle(edge, &is_enabled)
                )));
            }
            while let Some(action) =
                branching_actions.pop_if(|action| is_in_support[*action] == Some(false))
            {
                is_in_support[action] = None;
            }
            let Some(&action) = branching_actions.last() else { break };
            is_in_support[action] = Some(false);
        }
        Ok(has_end_component)
    }
}

impl Graph {
    fn find_reachable_nodes(&self) -> Vec<bool> {
        let mut is_reachable = vec![false; self.stored_node_count()];
        let mut pending = vec![Self::ROOT];
        while let Some(id) = pending.pop() {
            if !std::mem::replace(&mut is_reachable[id.index()], true) {
                pending.extend(
                    self.edges(id).filter(|edge| edge.probability > 0.0).map(|edge| edge.child),
                );
            }
        }
        is_reachable
    }

    /// Returns for each node whether all rewards that are reachable from it are 0. Such a node is
    /// equivalent to a terminal node.
    pub(crate) fn find_zero_reward_nodes(&self) -> Vec<bool> {
        let get_possible_edges = |id| self.edges(id).filter(|edge| edge.probability > 0.0);
        let reversed_edges = self
            .node_ids()
            .flat_map(|id| get_possible_edges(id).map(move |edge| (edge.child.0, id.0)));
        let parents = JaggedArray::from_pairs(self.stored_node_count(), reversed_edges);
        let has_reward = |id| match self.node(id) {
            Node::Leaf(payoff) => payoff != 0.0,
            _ => get_possible_edges(id).any(|edge| edge.reward != 0.0),
        };
        let mut is_zero_reward: Vec<bool> = self.node_ids().map(|id| !has_reward(id)).collect();
        let mut pending: Vec<u32> = (0..is_zero_reward.len() as u32)
            .filter(|&node| !is_zero_reward[node as usize])
            .collect();
        while let Some(node) = pending.pop() {
            let node_parents = parents.row(node as usize).iter();
            pending.extend(
                node_parents
                    .filter(|&&parent| std::mem::take(&mut is_zero_reward[parent as usize])),
            );
        }
        is_zero_reward
    }

    /// Returns the maximum number of nodes on an undiscounted path, or infinity if there is an
    /// undiscounted cycle.
    fn compute_max_undiscounted_length(&self) -> f64 {
        let get_undiscounted_children = |node: usize| {
            let edges = self.edges(NodeId(node as u32));
            edges.filter(|edge| edge.factor == 1.0).map(|edge| edge.child.0)
        };
        let components =
            find_strongly_connected_components(self.stored_node_count(), get_undiscounted_children);
        let mut order: Vec<usize> = (0..components.len()).collect();
        order.sort_unstable_by_key(|&node| components[node]);
        // In a cycle, some node has a child whose length is still infinite.
        let mut lengths = vec![f64::INFINITY; components.len()];
        for node in order {
            lengths[node] = 1.0
                + get_undiscounted_children(node)
                    .map(|child| lengths[child as usize])
                    .fold(0.0, f64::max);
        }
        lengths.into_iter().fold(0.0, f64::max)
    }

    /// Analyses a graph with cycles. Zero-reward nodes count as terminal.
    pub(super) fn compute_termination_info(
        &self,
        context: &SolveContext,
    ) -> Result<TerminationInfo> {
        let discounts = self.arrays.factors.iter().copied().filter(|&factor| factor < 1.0);
        let effective_horizon = discounts.reduce(f64::max).map(|discount| 1.0 / (1.0 - discount));
        // The factor 2 covers chance nodes whose probabilities sum to slightly more than 1.
        let max_expected_length =
            2.0 * self.compute_max_undiscounted_length() * effective_horizon.unwrap_or(1.0);
        let typical_length = effective_horizon.unwrap_or(UNDISCOUNTED_EPISODE_LENGTH);
        let may_not_terminate = match max_expected_length.is_infinite() {
            true => EndComponentSearch::new(self, &self.find_zero_reward_nodes()).run(context)?,
            false => false,
        };
        Ok(TerminationInfo { typical_length, max_expected_length, may_not_terminate })
    }
}
