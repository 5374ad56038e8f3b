//! A model as sparse arrays: states have choices, and choices have transitions.

pub mod arrays;
pub mod drn;
pub mod naming;

use std::ops::Range;

use crate::error::{Error, Monitor, Progress, Result, format_count};

pub const MAX_STATE_COUNT: usize = 1_000_000;
/// The probabilities of a distribution may miss 1 by this much, as in PRISM.
pub const PROBABILITY_TOLERANCE: f64 = 1e-5;
pub const SEVERAL_INITIAL_STATES: &str = "the model has several initial states, but needs just one";
/// The number of transitions between two calls of the monitor.
const MONITOR_INTERVAL: usize = 1 << 14;

pub fn check_state_count(state_count: usize, advice: &str) -> Result<()> {
    if state_count <= MAX_STATE_COUNT {
        return Ok(());
    }
    let limit = format_count(MAX_STATE_COUNT);
    Err(Error::Input(format!("the model has more states than the limit of {limit}. {advice}")))
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Transition {
    pub target: u32,
    pub probability: f64,
}

#[derive(Clone, Debug)]
pub struct Rewards {
    pub name: String,
    /// The expected reward of each choice, including its state's, or why there is none.
    pub values: Result<Vec<f64>>,
}

#[derive(Clone, Debug)]
pub struct Label {
    pub name: String,
    pub states: Vec<u32>,
}

#[derive(Debug, Default)]
pub struct ExplicitModel {
    pub(crate) initial_state: u32,
    pub(crate) is_partially_observable: bool,
    /// For each state, the end of its choices.
    pub(crate) choice_ends: Vec<u32>,
    /// For each state, an index into `observation_names`. An MDP's observations are its states.
    pub(crate) observations: Vec<u32>,
    pub(crate) observation_names: Vec<String>,
    /// For each choice, an index into `action_names`.
    pub(crate) actions: Vec<u32>,
    /// The name of an unlabelled action is empty.
    pub(crate) action_names: Vec<String>,
    /// For each choice of a POMDP, a key that identifies it among those with the same action. It
    /// is empty if the source has no such keys.
    pub(crate) origins: Vec<u64>,
    /// For each choice, the end of its transitions, which have distinct targets.
    pub(crate) transition_ends: Vec<usize>,
    pub(crate) transitions: Vec<Transition>,
    pub(crate) rewards: Vec<Rewards>,
}

impl ExplicitModel {
    pub fn get_state_count(&self) -> usize {
        self.choice_ends.len()
    }

    #[inline]
    pub fn get_choices(&self, state: usize) -> Range<usize> {
        let start = state.checked_sub(1).map_or(0, |previous| self.choice_ends[previous]);
        start as usize..self.choice_ends[state] as usize
    }

    #[inline]
    pub fn get_transitions(&self, choice: usize) -> &[Transition] {
        let start = choice.checked_sub(1).map_or(0, |previous| self.transition_ends[previous]);
        &self.transitions[start..self.transition_ends[choice]]
    }

    pub fn get_progress(&self) -> Progress {
        Progress {
            state_count: self.get_state_count(),
            choice_count: self.actions.len(),
            transition_count: self.transitions.len(),
        }
    }

    /// Ends a choice, which consists of the transitions that were pushed since the previous one.
    /// They are sorted and merged, those with probability 0 are dropped, and the rest is rescaled
    /// to sum to 1. Returns the sum before rescaling.
    pub(crate) fn finish_choice(&mut self, action: u32, monitor: Monitor) -> Result<f64> {
        let start = self.transition_ends.last().copied().unwrap_or(0);
        let row = &mut self.transitions[start..];
        row.sort_by_key(|transition| transition.target);
        let mut length = 0;
        for index in 0..row.len() {
            let transition = row[index];
            if length > 0 && row[length - 1].target == transition.target {
                row[length - 1].probability += transition.probability;
            } else if transition.probability != 0.0 {
                row[length] = transition;
                length += 1;
            }
        }
        let sum: f64 = row[..length].iter().map(|transition| transition.probability).sum();
        row[..length].iter_mut().for_each(|transition| transition.probability /= sum);
        let pushed_end = self.transitions.len();
        self.transitions.truncate(start + length);
        self.transition_ends.push(start + length);
        self.actions.push(action);
        if start / MONITOR_INTERVAL != pushed_end / MONITOR_INTERVAL {
            monitor(self.get_progress())?;
        }
        Ok(sum)
    }

    /// Ends a state, which consists of the choices that were finished since the previous one.
    pub(crate) fn finish_state(&mut self) {
        self.choice_ends.push(self.actions.len() as u32);
    }
}

/// A model that was given state by state, so that a property can refer only to its labels.
#[derive(Debug, Default)]
pub struct LabeledModel {
    pub model: ExplicitModel,
    pub labels: Vec<Label>,
}

impl LabeledModel {
    /// Makes the only one of `states` the initial state.
    fn set_initial_state(&mut self, states: &[u32]) -> Result<()> {
        self.model.initial_state = match states {
            [] => return Err(Error::Input("the model has no initial state".into())),
            [state] => *state,
            _ => return Err(Error::Input(SEVERAL_INITIAL_STATES.into())),
        };
        Ok(())
    }
}
