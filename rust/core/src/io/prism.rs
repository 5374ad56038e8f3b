//! PRISM and DRN models as graphs. The crate `irrs-prism` reads them and applies the objective.
//!
//! Each state in which the episode continues becomes a decision node, and each choice with several
//! successors a chance node. The infosets are the model's observations. Nodes and infosets are
//! numbered in depth-first order, as `model::graph::explore` numbers them. Using that function
//! would cost a hash lookup for each edge, where the model's own indices need none.

use std::borrow::Cow;
use std::cell::Cell;

use hashbrown::HashMap;
use irrs_prism::{Amount, Monitor, Progress, Task, Transition};

use crate::model::graph::{Edge, GraphBuilder};
use crate::model::infosets::{
    ActionSetId, ControllerInfo, Infoset, InfosetView, Label, Labels, Memory,
};
use crate::model::rewards::{
    MultiRewardModel, Payoffs, ProblemWithPayoffs, RewardEntry, RewardTable,
};
use crate::model::tree::{NodeId, Tag};
use crate::model::value_ranges::check_discount;
use crate::runtime::error::require;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Error, Problem, Result, SolveContext};

impl From<irrs_prism::Error> for Error {
    fn from(error: irrs_prism::Error) -> Self {
        match error {
            irrs_prism::Error::Input(message) => Self::invalid_input(message),
            irrs_prism::Error::Argument { name, reason } => Self::Argument { name, reason },
            irrs_prism::Error::Interrupted => Self::Interrupted,
        }
    }
}

/// Decodes UTF-8, or the encoding that a byte-order mark states. Invalid bytes become U+FFFD,
/// which the readers reject outside comments.
pub fn decode_text(content: &[u8]) -> Cow<'_, str> {
    encoding_rs::UTF_8.decode(content).0
}

/// Runs `job` with a monitor that reports progress, and that cancels the job if `context` stops or
/// if the model's graph would not fit into memory.
pub fn run_monitored<T>(
    context: &SolveContext,
    job: impl FnOnce(Monitor) -> irrs_prism::Result<T>,
) -> Result<T> {
    let (memory_limit, cause) = (MemoryLimit::default(), Cell::new(None));
    let monitor = |Progress { state_count, choice_count, transition_count }| {
        let edge_count = transition_count.max(choice_count) as f64;
        let result = memory_limit.check_graph_size("at least", state_count as f64, edge_count);
        result.and_then(|()| context.report_and_check(state_count)).map_err(|error| {
            cause.set(Some(error));
            irrs_prism::Error::Interrupted
        })
    };
    job(&monitor).map_err(|error| cause.take().unwrap_or(error.into()))
}

/// Maps an index of the model and a step to an index of the graph.
struct StepMap {
    /// Without a horizon, every step is 0.
    first_step: Vec<Option<u32>>,
    later_steps: HashMap<[u32; 2], Option<u32>>,
}

impl StepMap {
    fn new(index_count: usize) -> Self {
        Self { first_step: vec![None; index_count], later_steps: HashMap::new() }
    }

    fn get_entry(&mut self, index: u32, step: u32) -> &mut Option<u32> {
        match step {
            0 => &mut self.first_step[index as usize],
            _ => self.later_steps.entry([index, step]).or_default(),
        }
    }
}

/// A node that may not be in the graph yet.
#[derive(Clone, Copy)]
enum Child {
    /// `index` is an index into the task's decision states.
    Decision {
        index: u32,
        step: u32,
    },
    Chance {
        state: u32,
        choice: u32,
        step: u32,
    },
    Terminal {
        payoff: f64,
    },
}

struct PendingEdge {
    edge_index: usize,
    child: Child,
}

struct TaskConverter<'a> {
    task: &'a Task,
    controllers: ControllerInfo,
    builder: GraphBuilder,
    /// Set if rewards are keys of a table. The only payoff of a maximisation needs none.
    table: Option<RewardTable>,
    /// For each state of the model, its index among the decision states.
    decision_indices: Vec<Option<u32>>,
    state_names: Vec<Label>,
    decision_nodes: StepMap,
    infosets: StepMap,
    /// The leaves, by the bits of their payoff.
    terminal_nodes: HashMap<u64, NodeId>,
    /// For each choice, the action set of its chance nodes.
    action_sets: Vec<Option<ActionSetId>>,
    pending_edges: Vec<PendingEdge>,
}

impl<'a> TaskConverter<'a> {
    fn new(task: &'a Task, has_table: bool) -> Self {
        let controllers = ControllerInfo {
            pomdp_agent_count: 1,
            horizon: task.horizon.map(|horizon| horizon as u32),
            memory: Memory::States(1),
            is_cost: task.objective_weight < 0.0,
        };
        let state_count = task.model.get_state_count();
        let state_names: Vec<Label> = (0..state_count).map(|s| format!("s{s}").into()).collect();
        let mut labels =
            Labels { controller_info: Some(controllers), ..Labels::with_title("POMDP") };
        labels.states =
            task.decision_states.iter().map(|&s| state_names[s as usize].clone()).collect();
        for actions in &task.infosets.action_lists {
            labels.add_action_set(actions.iter().map(String::as_str));
        }
        let mut decision_indices = vec![None; state_count];
        for (index, &state) in (0..).zip(&task.decision_states) {
            decision_indices[state as usize] = Some(index);
        }
        Self {
            task,
            controllers,
            builder: GraphBuilder { labels, ..GraphBuilder::default() },
            table: has_table.then(RewardTable::default),
            decision_indices,
            state_names,
            decision_nodes: StepMap::new(task.decision_states.len()),
            infosets: StepMap::new(task.infosets.infosets.len()),
            terminal_nodes: HashMap::new(),
            action_sets: vec![None; task.infosets.choices.len()],
            pending_edges: Vec::new(),
        }
    }

    fn encode_reward(&mut self, amounts: impl Iterator<Item = Amount>) -> f64 {
        let mut amounts = amounts.peekable();
        match (amounts.peek(), &mut self.table) {
            (None, _) => 0.0,
            (Some(amount), None) => amount.value,
            (_, Some(table)) => table.intern(
                amounts.map(|amount| RewardEntry { payoff: amount.payoff, amount: amount.value }),
            ),
        }
    }

    fn add_edge(&mut self, child: Child, probability: f64, reward: f64, factor: f64) {
        self.pending_edges.push(PendingEdge { edge_index: self.builder.children.len(), child });
        self.builder.push_edge(Edge { child: NodeId(0), probability, reward, factor });
    }

    /// Adds the edge that ends `step` with a `transition` from `state`, with the additional reward `amounts`.
    fn add_arrival(
        &mut self,
        state: u32,
        step: u32,
        Transition { target, probability }: Transition,
        amounts: impl Iterator<Item = Amount>,
    ) {
        let arrival_amounts = self.task.get_arrival_amounts(state, target);
        let Some(index) = self.decision_indices[target as usize] else {
            let reward = self.encode_reward(amounts);
            let payoff = self.encode_reward(arrival_amounts);
            return self.add_edge(Child::Terminal { payoff }, probability, reward, 1.0);
        };
        let reward = self.encode_reward(amounts.chain(arrival_amounts));
        let step = step + u32::from(self.controllers.horizon.is_some());
        match self.controllers.horizon == Some(step) {
            true => self.add_edge(Child::Terminal { payoff: 0.0 }, probability, reward, 1.0),
            false => self.add_edge(
                Child::Decision { index, step },
                probability,
                reward,
                self.task.discount,
            ),
        }
    }

    fn find_infoset(&mut self, observation_index: u32, step: u32) -> u32 {
        let labels = &mut self.builder.labels;
        *self.infosets.get_entry(observation_index, step).get_or_insert_with(|| {
            let source = &self.task.infosets.infosets[observation_index as usize];
            let (origin, action_set) = (labels.infosets.len() as u32, source.action_list);
            let observation = source.name.as_str().into();
            let view = Some(
                InfosetView {
                    base_infoset: origin,
                    base_action_set: action_set,
                    step,
                    memory: 0,
                    next_memory: 0,
                    observation,
                }
                .into(),
            );
            let name = self.controllers.format_name(None, step, 0, &source.name);
            labels
                .push_infoset(Infoset { name, action_set: ActionSetId(action_set), agent: 0, view })
                .0
        })
    }

    fn add_decision_node(&mut self, index: u32, step: u32) {
        let task = self.task;
        let state = task.decision_states[index as usize];
        let infoset = self.find_infoset(task.infosets.state_infosets[index as usize], step);
        self.builder.tags.push(Tag(infoset));
        self.builder.set_model_state(Some(index));
        for &choice in &task.infosets.choices[task.model.get_choices(state as usize)] {
            let amounts = task.get_choice_amounts(choice as usize);
            if let [only] = *task.model.get_transitions(choice as usize) {
                self.add_arrival(state, step, only, amounts);
            } else {
                let reward = self.encode_reward(amounts);
                self.add_edge(Child::Chance { state, choice, step }, 1.0, reward, 1.0);
            }
        }
    }

    fn add_chance_node(&mut self, state: u32, choice: u32, step: u32) {
        let transitions = self.task.model.get_transitions(choice as usize);
        let names = transitions.iter().map(|t| self.state_names[t.target as usize].clone());
        let action_set = self.action_sets[choice as usize]
            .get_or_insert_with(|| self.builder.labels.add_action_set(names));
        self.builder.tags.push(Tag::chance(*action_set));
        for &transition in transitions {
            self.add_arrival(state, step, transition, std::iter::empty());
        }
    }

    /// Returns the node of `child`. A new node is added, and its edges become pending.
    fn find_node(&mut self, child: Child) -> NodeId {
        let (new_node, first_edge) = (self.builder.tags.len() as u32, self.pending_edges.len());
        match child {
            Child::Terminal { payoff } => {
                let entry = self.terminal_nodes.entry(payoff.to_bits());
                return *entry.or_insert_with(|| self.builder.push_leaf(payoff));
            }
            Child::Decision { index, step } => {
                let node = *self.decision_nodes.get_entry(index, step).get_or_insert(new_node);
                if node != new_node {
                    return NodeId(node);
                }
                self.add_decision_node(index, step);
            }
            Child::Chance { state, choice, step } => self.add_chance_node(state, choice, step),
        }
        self.pending_edges[first_edge..].reverse();
        NodeId(new_node)
    }

    fn add_nodes(&mut self, memory_limit: &MemoryLimit, context: &SolveContext) -> Result<()> {
        const CHECK_INTERVAL: usize = 1 << 16;
        let start_reward = self.encode_reward(self.task.get_initial_amounts());
        let decision_state_count = self.task.decision_states.len();
        if decision_state_count == 0 {
            self.find_node(Child::Terminal { payoff: start_reward });
            return Ok(());
        }
        self.builder.start_reward = start_reward;
        self.find_node(Child::Decision { index: 0, step: 0 });
        let mut edge_count = 0_usize;
        while let Some(PendingEdge { edge_index, child }) = self.pending_edges.pop() {
            self.builder.children[edge_index] = self.find_node(child);
            edge_count += 1;
            // A path with more steps than there are states has a cycle, so every step has a node.
            if matches!(child, Child::Decision { step, .. } if step as usize == decision_state_count)
            {
                let horizon = self.controllers.horizon.map_or(0.0, f64::from);
                memory_limit.check_graph_size("at least", horizon, horizon)?;
            }
            if edge_count.is_multiple_of(CHECK_INTERVAL) {
                let (node_count, edge_count) =
                    (self.builder.tags.len(), self.builder.children.len());
                memory_limit.check_graph_size("at least", node_count as f64, edge_count as f64)?;
                context.report_and_check(node_count)?;
            }
        }
        Ok(())
    }
}

/// Builds the problem of `task`, without its constraints.
pub fn build_problem(
    task: &Task,
    memory_limit: &MemoryLimit,
    context: &SolveContext,
) -> Result<ProblemWithPayoffs> {
    check_discount(task.discount, task.horizon)?;
    let max_horizon = u64::from(u32::MAX);
    require!(
        task.horizon <= Some(max_horizon),
        "objective",
        "the step bound must be at most {max_horizon}"
    );
    let mut weights = vec![0.0; task.payoff_names.len()];
    weights[0] = task.objective_weight;
    let (draft, table) = {
        let mut builder = TaskConverter::new(task, weights != [1.0]);
        builder.add_nodes(memory_limit, context)?;
        (builder.builder, builder.table)
    };
    let graph = draft.finish(context)?;
    memory_limit.check_unrolled_size(graph.statistics().node_count())?;
    let (problem, names) = (Problem::Graph(graph), task.payoff_names.clone());
    match table {
        Some(table) => Payoffs::from_multi_reward(
            MultiRewardModel::new(problem, table),
            names,
            weights,
            context,
        ),
        None => Ok(ProblemWithPayoffs { problem, payoffs: Payoffs::single(&names[0]) }),
    }
}
