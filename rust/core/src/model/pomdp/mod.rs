//! Tabular POMDPs and Dec-POMDPs, and their conversion to decision problems.
//!
//! The index of a joint action or joint observation is a mixed-radix number whose least significant
//! digit belongs to the last agent.

mod arrays;
mod graph_builder;
mod size_estimate;
mod views;

pub use arrays::PomdpArrays;
pub(crate) use views::{ObservationHistory, add_views};

use crate::model::infosets::{Label, Memory};
use crate::model::tree::CHANCE_TOLERANCE;

/// A state or joint observation with its probability.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outcome {
    pub index: u32,
    pub probability: f64,
}

impl Outcome {
    pub fn new(index: u32, probability: f64) -> Self {
        Self { index, probability }
    }
}

/// A sparse distribution: the outcomes with positive probability, in ascending order of index.
pub type Distribution = Vec<Outcome>;

/// The user's options for converting a [`Pomdp`] to a decision problem.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PomdpOptions {
    /// The number of steps, or `None` for an infinite horizon.
    pub horizon: Option<u64>,
    /// Defaults to one memory state.
    pub memory: Option<Memory>,
    /// Defaults to the model's discount, or to 1 if the model has none.
    pub discount: Option<f64>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Agent {
    pub name: Label,
    pub actions: Vec<Label>,
    pub observations: Vec<Label>,
}

/// The index of a table row that is reachable but has no distribution.
pub enum MissingRow {
    Transition(usize),
    Observation(usize),
}

/// A POMDP, or a Dec-POMDP if there are several agents.
///
/// `transitions`, `observations` and `rewards` have the row `joint_action * state_count + state`.
/// Every distribution sums to 1, except that an unreachable row may be empty.
#[derive(Debug, Default, PartialEq)]
pub struct Pomdp {
    pub agents: Vec<Agent>,
    pub states: Vec<Label>,
    pub initial_distribution: Distribution,
    /// Distributions over the next state.
    pub transitions: Vec<Distribution>,
    /// Distributions over joint observations. A row's state is the state after the action.
    pub observations: Vec<Distribution>,
    /// Expected rewards. Costs are stored negated.
    pub rewards: Vec<f64>,
    /// For each initial state, the distribution of the observation before the first action. Empty
    /// if there is no such observation.
    pub initial_observations: Vec<Distribution>,
    /// The states that end an episode, in ascending order.
    pub terminal_states: Vec<u32>,
    pub discount: Option<f64>,
    /// Whether the source specifies costs instead of rewards.
    pub is_cost: bool,
}

impl Pomdp {
    pub fn is_terminal(&self, state: u32) -> bool {
        self.terminal_states.binary_search(&state).is_ok()
    }

    /// Returns the row of `observations` for the joint action of `transition_row` and `next_state`.
    fn get_observation_row(&self, transition_row: usize, next_state: u32) -> usize {
        transition_row - transition_row % self.states.len() + next_state as usize
    }

    /// Returns the distribution of the joint observation after `transition_row` led to
    /// `next_state`.
    pub fn get_observations(&self, transition_row: usize, next_state: u32) -> &[Outcome] {
        &self.observations[self.get_observation_row(transition_row, next_state)]
    }

    /// Returns the first empty row that a depth-first search from the initial states reaches.
    pub fn find_missing_row(&self) -> Option<MissingRow> {
        let state_count = self.states.len();
        let mut is_visited = vec![false; state_count];
        let mut stack: Vec<u32> =
            self.initial_distribution.iter().map(|outcome| outcome.index).collect();
        while let Some(state) = stack.pop() {
            if std::mem::replace(&mut is_visited[state as usize], true) || self.is_terminal(state) {
                continue;
            }
            for row in (state as usize..self.transitions.len()).step_by(state_count) {
                if self.transitions[row].is_empty() {
                    return Some(MissingRow::Transition(row));
                }
                let next_states = self.transitions[row].iter().map(|outcome| outcome.index);
                for next_state in next_states.filter(|&next_state| !self.is_terminal(next_state)) {
                    let observation_row = self.get_observation_row(row, next_state);
                    if self.observations[observation_row].is_empty() {
                        return Some(MissingRow::Observation(observation_row));
                    }
                    stack.extend((!is_visited[next_state as usize]).then_some(next_state));
                }
            }
        }
        None
    }

    /// Returns the MDP in which the only agent observes the state, also before its first action.
    pub fn into_fully_observable(mut self) -> Self {
        self.initial_observations =
            (0..self.states.len() as u32).map(|state| vec![Outcome::new(state, 1.0)]).collect();
        let row_count = self.transitions.len();
        self.observations =
            self.initial_observations.iter().cycle().take(row_count).cloned().collect();
        self.agents[0].observations.clone_from(&self.states);
        self
    }

    pub fn joint_observation_count(&self) -> usize {
        self.agents.iter().map(|agent| agent.observations.len()).product()
    }

    /// Returns the agents' components of a joint action or observation, separated by spaces.
    /// `get_names` selects an agent's action names or observation names.
    pub fn format_joint_name(
        &self,
        mut joint_index: usize,
        get_names: fn(&Agent) -> &Vec<Label>,
    ) -> String {
        let mut components = Vec::new();
        for names in self.agents.iter().rev().map(get_names) {
            components.push(&*names[joint_index % names.len()]);
            joint_index /= names.len();
        }
        components.reverse();
        components.join(" ")
    }
}

/// Returns `count` labels that consist of `prefix` and an index, such as `s0` and `s1`.
pub fn make_numbered_labels(prefix: &str, count: usize) -> Vec<Label> {
    (0..count).map(|index| format!("{prefix}{index}").into()).collect()
}

/// Returns whether `sum` differs from 1 by at most `rounding_bound` or the default tolerance.
pub fn is_one_within_rounding(sum: f64, rounding_bound: f64) -> bool {
    // A deviation that equals the tolerance in decimal may slightly exceed it in floating point.
    (sum - 1.0).abs() <= 1.001 * rounding_bound.max(CHANCE_TOLERANCE)
}

/// Rescales a distribution whose positive sum is within `rounding_bound`, or the default tolerance,
/// of 1. Otherwise returns the sum. An infinite `rounding_bound` accepts any finite sum.
pub fn normalize_distribution(outcomes: &mut [Outcome], rounding_bound: f64) -> Result<(), f64> {
    let sum = outcomes.iter().fold(0.0, |sum, outcome| sum + outcome.probability);
    if !(sum > 0.0 && sum.is_finite() && is_one_within_rounding(sum, rounding_bound)) {
        return Err(sum);
    }
    outcomes.iter_mut().for_each(|outcome| outcome.probability /= sum);
    Ok(())
}

/// Returns the positive entries of a dense row as a sparse distribution, without rescaling them.
pub fn collect_outcomes(dense_row: impl IntoIterator<Item = f64>) -> Distribution {
    let outcomes = (0..).zip(dense_row).map(|(index, probability)| Outcome { index, probability });
    outcomes.filter(|outcome| outcome.probability > 0.0).collect()
}
