//! Builds and validates a single-agent POMDP from dense arrays.

use super::{Agent, Distribution, MissingRow, Pomdp, collect_outcomes, normalize_distribution};
use crate::model::infosets::Label;
use crate::{Error, Result};

/// Flat arrays in row-major order. Their lengths must match the three lists of names.
pub struct PomdpArrays<'a> {
    pub action_names: Vec<Label>,
    pub state_names: Vec<Label>,
    pub observation_names: Vec<Label>,
    /// Indexed by action, state and next state.
    pub transitions: &'a [f64],
    /// Indexed by action, next state and observation.
    pub observations: &'a [f64],
    /// Indexed by action and state.
    pub rewards: &'a [f64],
    /// The initial distribution over states.
    pub initial_distribution: &'a [f64],
    /// Indexed by state and observation. Empty if no observation precedes the first action.
    pub initial_observations: &'a [f64],
    /// The indices of the states that end an episode.
    pub terminal_states: Vec<u32>,
}

fn make_sum_error(row_name: String, sum: f64) -> Error {
    Error::invalid_input(format!("{row_name}: the probabilities sum to {sum}, not 1"))
}

/// Validates a dense row and makes it sparse. A row of zeros becomes an empty distribution.
fn convert_row(row: &[f64], format_row_name: impl Fn() -> String) -> Result<Distribution> {
    if let Some(index) = row.iter().position(|entry| !(entry.is_finite() && *entry >= 0.0)) {
        return Err(Error::invalid_input(format!(
            "{}: entry {index} is {}, which is no probability",
            format_row_name(),
            row[index]
        )));
    }
    let mut distribution = collect_outcomes(row.iter().copied());
    if !distribution.is_empty() {
        normalize_distribution(&mut distribution, 0.0)
            .map_err(|sum| make_sum_error(format_row_name(), sum))?;
    }
    Ok(distribution)
}

fn convert_table(
    entries: &[f64],
    column_count: usize,
    format_row_name: impl Fn(usize) -> String,
) -> Result<Vec<Distribution>> {
    let rows = entries.chunks(column_count).enumerate();
    rows.map(|(row_index, row)| convert_row(row, || format_row_name(row_index))).collect()
}

impl PomdpArrays<'_> {
    pub fn into_pomdp(mut self) -> Result<Pomdp> {
        let state_count = self.state_names.len();
        let observation_count = self.observation_names.len();
        let format_index = |row: usize| format!("[{}, {}]", row / state_count, row % state_count);
        let format_transition_row = |row| format!("transitions{}", format_index(row));
        let format_observation_row = |row| format!("observations{}", format_index(row));
        let format_initial_row = |state: usize| format!("first_observations[{state}]");
        self.terminal_states.sort_unstable();
        let pomdp = Pomdp {
            agents: vec![Agent {
                name: "agent 1".into(),
                actions: self.action_names,
                observations: self.observation_names,
            }],
            states: self.state_names,
            initial_distribution: convert_row(self.initial_distribution, || "start".into())?,
            transitions: convert_table(self.transitions, state_count, format_transition_row)?,
            observations: convert_table(
                self.observations,
                observation_count,
                format_observation_row,
            )?,
            rewards: self.rewards.to_vec(),
            initial_observations: convert_table(
                self.initial_observations,
                observation_count,
                format_initial_row,
            )?,
            terminal_states: self.terminal_states,
            ..Pomdp::default()
        };
        let lacks_initial_observation = |&state: &u32| {
            !pomdp.is_terminal(state)
                && pomdp.initial_observations.get(state as usize).is_some_and(Vec::is_empty)
        };
        let missing_row_name = match pomdp.find_missing_row() {
            _ if pomdp.initial_distribution.is_empty() => Some("start".into()),
            Some(MissingRow::Transition(row)) => Some(format_transition_row(row)),
            Some(MissingRow::Observation(row)) => Some(format_observation_row(row)),
            None => pomdp
                .initial_distribution
                .iter()
                .map(|outcome| outcome.index)
                .find(lacks_initial_observation)
                .map(|state| format_initial_row(state as usize)),
        };
        missing_row_name.map_or(Ok(pomdp), |row_name| Err(make_sum_error(row_name, 0.0)))
    }
}
