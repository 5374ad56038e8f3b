//! Computes the [`InfosetView`] of each infoset of a POMDP without memory states.

use hashbrown::HashMap;

use crate::model::infosets::{InfosetView, Labels};

/// An agent's information at an infoset.
#[derive(PartialEq, Eq, Hash)]
pub struct ObservationHistory<'a> {
    pub step: u32,
    /// The names of the observations that the agent recalls, in chronological order.
    pub observations: Vec<&'a str>,
}

/// Sets each infoset's view from its entry in `histories`.
///
/// Each history must come after its parent, which is the history without the latest observation.
pub fn add_views<'a>(labels: &mut Labels, histories: impl Iterator<Item = ObservationHistory<'a>>) {
    // A base infoset is identified by the agent, the step and the latest observation.
    let mut base_infosets = HashMap::new();
    // Histories are numbered consecutively for each agent and step.
    let mut history_indices = HashMap::new();
    let mut history_counts = HashMap::new();
    for (infoset, history) in labels.infosets.iter_mut().zip(histories) {
        let (agent, step) = (infoset.agent, history.step);
        let (&observation, prefix) = history.observations.split_last().unwrap_or((&"", &[]));
        let parent_history =
            ObservationHistory { step: step.wrapping_sub(1), observations: prefix.to_vec() };
        let parent_index = history_indices.get(&(agent, parent_history)).copied();
        let next_base_infoset = base_infosets.len() as u32;
        let base_infoset =
            *base_infosets.entry((agent, step, observation)).or_insert(next_base_infoset);
        let history_count = history_counts.entry((agent, step)).or_insert(0);
        infoset.view = Some(Box::new(InfosetView {
            base_infoset,
            base_action_set: infoset.action_set.0,
            step,
            memory: parent_index.unwrap_or(0),
            next_memory: *history_count,
            observation: observation.into(),
        }));
        history_indices.insert((agent, history), *history_count);
        *history_count += 1;
    }
}
