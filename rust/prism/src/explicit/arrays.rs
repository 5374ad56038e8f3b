//! A model from the arrays of one that Storm has built.

use hashbrown::{HashMap, HashSet};

use super::naming::{append_conjunct, format_numbered};
use super::{Label, LabeledModel, PROBABILITY_TOLERANCE, Rewards, Transition, check_state_count};
use crate::error::{Error, Monitor, Result, abbreviate, bail};

/// The values of one variable in all states.
#[derive(Debug)]
pub struct ValuationColumn {
    pub name: String,
    pub is_boolean: bool,
    pub values: Vec<f64>,
}

#[derive(Debug)]
pub struct RewardArrays {
    pub name: String,
    /// The reward of each choice, including its state's. `None` for rewards on transitions.
    pub values: Option<Vec<f64>>,
}

#[derive(Debug, Default)]
pub struct ModelArrays {
    pub initial_states: Vec<u32>,
    /// The number of choices of each state.
    pub choice_counts: Vec<u32>,
    /// The number of transitions of each choice.
    pub transition_counts: Vec<u32>,
    pub targets: Vec<u32>,
    pub probabilities: Vec<f64>,
    /// For each choice, an index into `action_names`.
    pub actions: Vec<u32>,
    pub action_names: Vec<String>,
    /// Whether the choices with the same action correspond by position between states.
    pub has_positional_actions: bool,
    /// The observation of each state, or `None` for an MDP.
    pub observations: Option<Vec<u32>>,
    /// The observed variables, which name the observations.
    pub columns: Vec<ValuationColumn>,
    pub labels: Vec<Label>,
    pub rewards: Vec<RewardArrays>,
}

impl ModelArrays {
    fn is_consistent(&self) -> bool {
        let (state_count, choice_count) = (self.choice_counts.len(), self.actions.len());
        let sum = |counts: &[u32]| counts.iter().map(|&count| count as usize).sum::<usize>();
        let are_states =
            |states: &[u32]| states.iter().all(|&state| (state as usize) < state_count);
        sum(&self.choice_counts) == choice_count
            && self.transition_counts.len() == choice_count
            && sum(&self.transition_counts) == self.targets.len()
            && self.targets.len() == self.probabilities.len()
            && are_states(&self.targets)
            && are_states(&self.initial_states)
            && self.labels.iter().all(|label| are_states(&label.states))
            && self.actions.iter().all(|&action| (action as usize) < self.action_names.len())
            && self.observations.iter().all(|observations| observations.len() == state_count)
            && self.columns.iter().all(|column| column.values.len() == state_count)
            && self.rewards.iter().flat_map(|r| &r.values).all(|v| v.len() == choice_count)
    }

    /// Names the observations by the columns if those tell them apart, and otherwise by number.
    fn name_observations(&self, labeled: &mut LabeledModel) {
        let model = &mut labeled.model;
        let (mut indices, mut numbers) = (HashMap::new(), Vec::new());
        for state in 0..self.choice_counts.len() {
            let number = self.observations.as_ref().map_or(state as u32, |all| all[state]);
            model.observations.push(*indices.entry(number).or_insert_with(|| {
                let mut name = String::new();
                for column in &self.columns {
                    append_conjunct(
                        &mut name,
                        &column.name,
                        column.is_boolean,
                        column.values[state],
                    );
                }
                model.observation_names.push(name);
                numbers.push(number);
                numbers.len() as u32 - 1
            }));
        }
        let distinct_count = model.observation_names.iter().collect::<HashSet<_>>().len();
        if self.columns.is_empty() || distinct_count < numbers.len() {
            let format_name = |number| format_numbered(model.is_partially_observable, number);
            model.observation_names = numbers.into_iter().map(format_name).collect();
        }
    }

    pub(crate) fn convert(self, monitor: Monitor) -> Result<LabeledModel> {
        check_state_count(self.choice_counts.len(), "Build a smaller model")?;
        if !self.is_consistent() {
            bail!("the model's arrays have inconsistent lengths or indices");
        }
        let mut labeled = LabeledModel::default();
        labeled.set_initial_state(&self.initial_states)?;
        labeled.model.is_partially_observable = self.observations.is_some();
        self.name_observations(&mut labeled);
        let model = &mut labeled.model;
        let entries = self.targets.iter().zip(&self.probabilities);
        let mut entries = entries.map(|(&target, &probability)| Transition { target, probability });
        for (state, &choice_count) in self.choice_counts.iter().enumerate() {
            for _ in 0..choice_count {
                let (choice, start) = (model.actions.len(), model.transitions.len());
                model
                    .transitions
                    .extend(entries.by_ref().take(self.transition_counts[choice] as usize));
                let is_signed = model.transitions[start..].iter().any(|t| t.probability < 0.0);
                let sum = model.finish_choice(self.actions[choice], monitor)?;
                if is_signed || sum.is_nan() || (sum - 1.0).abs() > PROBABILITY_TOLERANCE {
                    bail!(
                        "in state {state}, the probabilities of choice {choice} sum to {sum}, or \
                         one is negative"
                    );
                }
            }
            model.finish_state();
        }
        if self.has_positional_actions {
            model.origins = vec![0; self.actions.len()];
        }
        model.action_names = self.action_names;
        for RewardArrays { name, values } in self.rewards {
            let values = values.ok_or_else(|| {
                let name = abbreviate(&name);
                Error::Input(format!("the rewards '{name}' are on transitions, and not on choices"))
            });
            model.rewards.push(Rewards { name, values });
        }
        labeled.labels = self.labels;
        Ok(labeled)
    }
}
