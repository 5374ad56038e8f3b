//! Accumulates the `R:` entries of a file, and computes the expected reward of each joint action
//! and state. Wildcards over next states and observations are never expanded into a dense table.

use super::selection::{Selection, select_rows};
use super::tokens::TokenStream;
use crate::model::pomdp::{Outcome, Pomdp};
use crate::runtime::memory_limit::format_count;
use crate::{Error, Result, SolveContext};

/// The maximum number of terms in all expected rewards together.
const MAX_TERM_COUNT: f64 = 2e9;
/// A reward that does not depend on the observation is still summed over up to this many
/// observations. Problem fingerprints depend on the resulting rounding.
const MAX_SUMMED_OBSERVATIONS: usize = 256;

/// The part of an `R:` entry after its action and state fields.
pub struct RewardEntry {
    /// `None` if the entry omits this field.
    pub next_states: Option<Selection>,
    /// `None` if the entry omits this field.
    pub observations: Option<Selection>,
    /// One reward for each combination of the omitted fields, in row-major order.
    pub rewards: Vec<f64>,
    pub line: u64,
}

impl RewardEntry {
    fn covers_all_outcomes(&self) -> bool {
        [&self.next_states, &self.observations]
            .iter()
            .all(|field| !matches!(field, Some(Selection::Subset(_))))
    }

    fn covers_next_state(&self, next_state: u32) -> bool {
        self.next_states.as_ref().is_none_or(|next_states| next_states.contains(next_state))
    }

    fn depends_on_observation(&self) -> bool {
        !matches!(self.observations, Some(Selection::All(_)))
    }

    /// Returns the reward for a `next_state` that the entry covers, if it also covers
    /// `observation`.
    fn get_reward(
        &self,
        next_state: u32,
        observation: u32,
        observation_count: usize,
    ) -> Option<f64> {
        let index = match (&self.next_states, &self.observations) {
            (None, _) => next_state as usize * observation_count + observation as usize,
            (_, None) => observation as usize,
            (_, Some(observations)) => observations.contains(observation).then_some(0)?,
        };
        Some(self.rewards[index])
    }
}

pub struct RewardEntries {
    state_count: usize,
    entries: Vec<RewardEntry>,
    /// For each joint action and state, the indices of the entries that are not fully overwritten,
    /// in the order of the file.
    row_entry_indices: Vec<Vec<u32>>,
}

impl RewardEntries {
    pub fn new(action_count: usize, state_count: usize) -> Self {
        let row_entry_indices = vec![Vec::new(); action_count * state_count];
        Self { state_count, entries: Vec::new(), row_entry_indices }
    }

    pub fn add_entry(
        &mut self,
        actions: &Selection,
        states: &Selection,
        entry: RewardEntry,
        tokens: &mut TokenStream,
    ) -> Result<()> {
        tokens.scanner.charge_bytes(2 * size_of::<RewardEntry>())?;
        for row in select_rows(actions, states, self.state_count, 0, tokens)? {
            if entry.covers_all_outcomes() {
                self.row_entry_indices[row].clear();
            }
            self.row_entry_indices[row].push(self.entries.len() as u32);
        }
        self.entries.push(entry);
        Ok(())
    }

    /// Returns the entries of `row`, in reverse order of the file.
    fn iterate_row_entries(&self, row: usize) -> impl Iterator<Item = &RewardEntry> {
        self.row_entry_indices[row].iter().rev().map(|&index| &self.entries[index as usize])
    }

    /// Returns an error if the expected rewards have more than [`MAX_TERM_COUNT`] terms.
    fn check_term_count(&self, pomdp: &Pomdp) -> Result<()> {
        let count_row_terms = |row: usize| {
            let depends_on_observation =
                self.iterate_row_entries(row).any(RewardEntry::depends_on_observation);
            let count_outcome_terms = |outcome: &Outcome| match depends_on_observation {
                true => pomdp.get_observations(row, outcome.index).len(),
                false => 1,
            };
            pomdp.transitions[row].iter().map(count_outcome_terms).sum::<usize>() as f64
        };
        let term_count: f64 = (0..self.row_entry_indices.len())
            .filter(|&row| !self.row_entry_indices[row].is_empty())
            .map(count_row_terms)
            .sum();
        if term_count > MAX_TERM_COUNT {
            return Err(Error::too_large(format!(
                "averaging the rewards over next states and observations takes {} terms, past the \
                 limit of {}; specify the rewards by action and state only",
                format_count(term_count),
                format_count(MAX_TERM_COUNT)
            )));
        }
        Ok(())
    }

    /// Returns [`Pomdp::rewards`] for a `pomdp` whose transitions and observations are complete.
    pub fn compute_expected_rewards(
        &self,
        pomdp: &Pomdp,
        context: &SolveContext,
    ) -> Result<Vec<f64>> {
        self.check_term_count(pomdp)?;
        let rewards = (0..self.row_entry_indices.len()).map(|row| {
            context.report_and_check(row)?;
            let entries: Vec<_> = self.iterate_row_entries(row).collect();
            let reward = compute_expected_reward(pomdp, row, &entries)?;
            Ok(if pomdp.is_cost { -reward } else { reward })
        });
        rewards.collect()
    }
}

/// Returns the expectation of the reward of `row` over next states and observations. `entries` are
/// in reverse order of the file.
fn compute_expected_reward(pomdp: &Pomdp, row: usize, entries: &[&RewardEntry]) -> Result<f64> {
    if entries.is_empty() {
        return Ok(0.0);
    }
    if let [entry] = entries
        && entry.covers_all_outcomes()
        && let [reward] = entry.rewards[..]
    {
        return Ok(reward);
    }
    let observation_count = pomdp.joint_observation_count();
    let dummy_observation = [Outcome::new(0, 1.0)];
    let mut expected_reward = 0.0;
    for transition in &pomdp.transitions[row] {
        let next_state = transition.index;
        let candidates: Vec<_> =
            entries.iter().filter(|entry| entry.covers_next_state(next_state)).collect();
        let mut observations = pomdp.get_observations(row, next_state);
        if observations.len() > MAX_SUMMED_OBSERVATIONS
            && !candidates.iter().any(|entry| entry.depends_on_observation())
        {
            observations = &dummy_observation;
        }
        for observation in observations {
            let mut matching_entries = candidates.iter().filter_map(|entry| {
                Some((entry, entry.get_reward(next_state, observation.index, observation_count)?))
            });
            let Some((latest_entry, reward)) = matching_entries.next() else { continue };
            if pomdp.agents.len() > 1
                && !latest_entry.covers_all_outcomes()
                && let Some((earlier_entry, _)) =
                    matching_entries.find(|&(_, reward)| reward != 0.0)
            {
                let reason = format!(
                    "this reward names a next state or an observation, and overlaps the reward in \
                     line {}. MADP adds the two, while Cassandra's format overwrites the earlier \
                     one. Write entries that do not overlap",
                    earlier_entry.line
                );
                return Err(Error::at_line(latest_entry.line, reason));
            }
            expected_reward += transition.probability * observation.probability * reward;
        }
    }
    Ok(expected_reward)
}
