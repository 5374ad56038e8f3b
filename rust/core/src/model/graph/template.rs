//! A model as the user's code defines it, with edges that end a time step. With a horizon, the
//! steps are unrolled into an acyclic graph. Without one, they form cycles.

use hashbrown::HashMap;

use super::{Graph, NodeKind, Successor, Transition, TransitionSystem, UNNAMED_STATE, explore};
use crate::model::infosets::{ControllerInfo, InfosetId, InfosetView, Label, Labels, Memory};
use crate::model::rewards::{RewardEntry, RewardTable};
use crate::model::value_ranges::check_discount;
use crate::runtime::error::require;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Result, SolveContext};

#[derive(Clone, Copy, Debug)]
pub enum Target {
    /// A terminal node with this payoff.
    Terminal(f64),
    /// The node with this index, in the same step.
    Node(u32),
    /// The state with this index, in which the next step begins.
    State(u32),
}

#[derive(Clone, Copy, Debug)]
pub struct Branch {
    pub target: Target,
    pub probability: f64,
    pub reward: f64,
}

#[derive(Debug)]
struct TemplateNode {
    kind: NodeKind,
    first_branch: usize,
}

#[derive(Debug, Default)]
pub struct Template {
    pub labels: Labels,
    /// The number of infosets that keep their indices. The others follow in order of first
    /// appearance.
    pub declared_infoset_count: usize,
    /// Whether the utility is a negated cost, if the infosets are one agent's observations in a
    /// POMDP. With a horizon, that agent also observes the step. `None` for other models.
    pub pomdp_is_cost: Option<bool>,
    /// Whether infoset names include the step under a horizon, also if the model is not a POMDP.
    pub has_step_in_names: bool,
    /// Set if there are named payoffs. Every reward is then a key of this table.
    table: Option<RewardTable>,
    nodes: Vec<TemplateNode>,
    branches: Vec<Branch>,
    /// For each state, the branch to a node or a leaf with which its step begins. State 0 is the
    /// initial state.
    states: Vec<Branch>,
    /// The names of the named states.
    state_names: Vec<Label>,
    /// For each node, an index in `state_names`, or [`UNNAMED_STATE`].
    node_states: Vec<u32>,
}

/// A node of the template in one time step.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct TimedNode {
    node: u32,
    /// The number of steps after the current one, or `None` without a horizon.
    remaining_steps: Option<u64>,
}

/// An infoset of the template in one time step. `step` is 0 if the agent does not observe it.
#[derive(PartialEq, Eq, Hash)]
struct TimedInfoset {
    infoset: InfosetId,
    step: u32,
}

pub struct InstantiatedTemplate {
    pub graph: Graph,
    /// If present, the rewards of `graph` are keys of this table.
    pub reward_table: Option<RewardTable>,
}

impl Template {
    pub fn add_node(&mut self, kind: NodeKind, branches: impl IntoIterator<Item = Branch>) -> u32 {
        self.nodes.push(TemplateNode { kind, first_branch: self.branches.len() });
        self.branches.extend(branches);
        self.nodes.len() as u32 - 1
    }

    /// Sets the state name of all nodes that have been added since the previous call.
    pub fn set_state_name(&mut self, name: Option<Label>) {
        let state = name.as_ref().map_or(UNNAMED_STATE, |_| self.state_names.len() as u32);
        self.node_states.resize(self.nodes.len(), state);
        self.state_names.extend(name);
    }

    /// Adds a state whose step begins with `initial_branch`. States are numbered in insertion
    /// order.
    pub fn add_state(&mut self, initial_branch: Branch) {
        self.states.push(initial_branch);
    }

    /// Returns the key of the reward vector with these `components`. After the first call, all
    /// rewards must be keys. The first call converts the existing rewards to components of payoff
    /// 0.
    pub fn intern_rewards(&mut self, components: impl IntoIterator<Item = RewardEntry>) -> f64 {
        let table = self.table.get_or_insert_with(|| {
            let mut table = RewardTable::default();
            for branch in self.branches.iter_mut().chain(&mut self.states) {
                branch.reward = table.intern_dense([branch.reward]);
                if let Target::Terminal(payoff) = &mut branch.target {
                    *payoff = table.intern_dense([*payoff]);
                }
            }
            table
        });
        table.intern(components)
    }

    /// Builds the graph.
    pub fn finish(
        mut self,
        horizon: Option<u64>,
        discount: f64,
        memory_limit: &MemoryLimit,
        context: &SolveContext,
    ) -> Result<InstantiatedTemplate> {
        check_discount(discount, horizon)?;
        require!(horizon != Some(0), "horizon", "must be at least 1");
        let max_horizon = u64::from(u32::MAX);
        require!(
            self.pomdp_is_cost.is_none() || horizon <= Some(max_horizon),
            "horizon",
            "must be at most {max_horizon}"
        );
        if let Some(horizon) = horizon {
            self.check_horizon(horizon, memory_limit)?;
        }
        let mut labels = std::mem::take(&mut self.labels);
        labels.states = std::mem::take(&mut self.state_names).into();
        let infoset_ids = (0..self.declared_infoset_count as u32)
            .map(InfosetId)
            .map(|infoset| (TimedInfoset { infoset, step: 0 }, infoset))
            .collect();
        let pomdp_agent_count = labels.num_agents() as u32;
        labels.controller_info = self.pomdp_is_cost.map(|is_cost| ControllerInfo {
            pomdp_agent_count,
            horizon: horizon.map(|horizon| horizon as u32),
            memory: Memory::States(1),
            is_cost,
        });
        self.labels.infosets.clone_from(&labels.infosets);
        labels.infosets.truncate(self.declared_infoset_count);
        let table = self.table.take();
        let observed_horizon =
            horizon.filter(|_| self.pomdp_is_cost.is_some() || self.has_step_in_names);
        let mut unroller =
            TemplateUnroller { template: &self, table, discount, observed_horizon, infoset_ids };
        let start = unroller.make_transition(self.states[0], horizon.map(|horizon| horizon - 1));
        let mut builder = explore(&mut unroller, start.successor, labels, memory_limit, context)?;
        builder.start_reward = start.reward;
        let graph = builder.finish(context)?;
        memory_limit.check_unrolled_size(graph.statistics().node_count())?;
        Ok(InstantiatedTemplate { graph, reward_table: unroller.table })
    }

    /// Rejects a `horizon` that is too long before any node is built. If the template has a cycle,
    /// the graph has at least one node for every step.
    fn check_horizon(&self, horizon: u64, memory_limit: &MemoryLimit) -> Result<()> {
        let Err(error) = memory_limit.check_graph_size("at least", horizon as f64, horizon as f64)
        else {
            return Ok(());
        };
        let resolve_target = |target| match target {
            Target::State(state) => self.states[state as usize].target,
            _ => target,
        };
        let get_children = |node: usize| {
            self.get_branches(node).iter().filter_map(|branch| {
                match resolve_target(branch.target) {
                    Target::Node(child) => Some(child as usize),
                    _ => None,
                }
            })
        };
        // Kahn's algorithm: a node that is never removed is on a cycle or reachable from one.
        let mut in_degrees = vec![0; self.nodes.len()];
        (0..in_degrees.len()).flat_map(get_children).for_each(|child| in_degrees[child] += 1);
        let mut sources: Vec<usize> =
            (0..in_degrees.len()).filter(|&node| in_degrees[node] == 0).collect();
        while let Some(node) = sources.pop() {
            for child in get_children(node) {
                in_degrees[child] -= 1;
                sources.extend((in_degrees[child] == 0).then_some(child));
            }
        }
        if in_degrees.iter().any(|&in_degree| in_degree > 0) { Err(error) } else { Ok(()) }
    }

    fn get_branches(&self, node: usize) -> &[Branch] {
        let end = self
            .nodes
            .get(node + 1)
            .map_or(self.branches.len(), |next_node| next_node.first_branch);
        &self.branches[self.nodes[node].first_branch..end]
    }
}

/// The transition system that repeats the steps of a template.
struct TemplateUnroller<'a> {
    template: &'a Template,
    table: Option<RewardTable>,
    discount: f64,
    /// The horizon, if the agents observe the step.
    observed_horizon: Option<u64>,
    /// The ids in the graph of the infosets that have appeared so far.
    infoset_ids: HashMap<TimedInfoset, InfosetId>,
}

impl TemplateUnroller<'_> {
    /// Returns `reward + discount * next_reward`. With a table, the arguments and the result are
    /// keys.
    fn add_discounted_reward(&mut self, reward: f64, next_reward: f64) -> f64 {
        match &mut self.table {
            Some(table) if next_reward != 0.0 => {
                let discounted = table
                    .entries(next_reward)
                    .iter()
                    .map(|&entry| RewardEntry { amount: self.discount * entry.amount, ..entry });
                let components: Vec<_> =
                    table.entries(reward).iter().copied().chain(discounted).collect();
                table.intern(components)
            }
            _ => reward + self.discount * next_reward,
        }
    }

    fn make_transition(
        &mut self,
        branch: Branch,
        remaining_steps: Option<u64>,
    ) -> Transition<TimedNode> {
        let Branch { target, probability, reward } = branch;
        let to_successor = |target, remaining_steps| match target {
            Target::Terminal(payoff) => Successor::Terminal(payoff),
            Target::Node(node) => Successor::State(TimedNode { node, remaining_steps }),
            Target::State(_) => Successor::Terminal(0.0),
        };
        match target {
            Target::State(state) if remaining_steps != Some(0) => {
                let initial_branch = self.template.states[state as usize];
                let successor =
                    to_successor(initial_branch.target, remaining_steps.map(|count| count - 1));
                let reward = self.add_discounted_reward(reward, initial_branch.reward);
                Transition { successor, probability, reward, factor: self.discount }
            }
            _ => Transition {
                successor: to_successor(target, remaining_steps),
                probability,
                reward,
                factor: 1.0,
            },
        }
    }
}

impl TransitionSystem for TemplateUnroller<'_> {
    type State = TimedNode;

    fn model_state(&self, TimedNode { node, .. }: TimedNode) -> Option<u32> {
        self.template
            .node_states
            .get(node as usize)
            .copied()
            .filter(|&state| state != UNNAMED_STATE)
    }

    fn expand(
        &mut self,
        TimedNode { node, remaining_steps }: TimedNode,
        labels: &mut Labels,
        transitions: &mut Vec<Transition<TimedNode>>,
    ) -> Result<NodeKind> {
        let kind = self.template.nodes[node as usize].kind;
        let branches = self.template.get_branches(node as usize);
        transitions
            .extend(branches.iter().map(|&branch| self.make_transition(branch, remaining_steps)));
        let NodeKind::Decision(infoset) = kind else { return Ok(kind) };
        let step = self
            .observed_horizon
            .zip(remaining_steps)
            .map_or(0, |(horizon, remaining_steps)| horizon - 1 - remaining_steps)
            as u32;
        Ok(NodeKind::Decision(
            *self.infoset_ids.entry(TimedInfoset { infoset, step }).or_insert_with(|| {
                let mut new_infoset = self.template.labels.infosets[infoset.index()].clone();
                if let Some(controller_info) = labels.controller_info {
                    let (base_infoset, observation) =
                        (labels.infosets.len() as u32, new_infoset.name.as_str().into());
                    new_infoset.view = Some(
                        InfosetView {
                            base_infoset,
                            base_action_set: new_infoset.action_set.0,
                            step,
                            memory: 0,
                            next_memory: 0,
                            observation,
                        }
                        .into(),
                    );
                    new_infoset.name =
                        controller_info.format_name(None, step, 0, &new_infoset.name);
                } else if self.observed_horizon.is_some() {
                    new_infoset.name = format!("step {}, {}", step + 1, new_infoset.name);
                }
                labels.push_infoset(new_infoset)
            }),
        ))
    }
}
