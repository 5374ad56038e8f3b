//! Groups the states by observation, and matches their choices with the actions of the infoset.
//!
//! Choices are matched by their action's name. Several choices with one name are matched by the
//! commands that they come from, so the order of the commands in a file never changes a value.

use hashbrown::{HashMap, HashSet};

use crate::error::{Monitor, Result, abbreviate, bail};
use crate::explicit::ExplicitModel;

const UNNAMED_ACTION: &str = "unnamed";
const NONE: u32 = u32::MAX;

#[derive(Debug)]
pub struct Infoset {
    pub name: String,
    /// An index into [`Infosets::action_lists`].
    pub action_list: u32,
}

#[derive(Debug, Default)]
pub struct Infosets {
    pub infosets: Vec<Infoset>,
    pub action_lists: Vec<Vec<String>>,
    /// The infoset of each decision state.
    pub state_infosets: Vec<u32>,
    /// The model's choices, with those of each decision state in the order of its infoset's actions.
    pub choices: Vec<u32>,
}

/// Appends ` #2`, ` #3` and so on to the repeats of a name.
pub(super) fn make_distinct(mut names: Vec<String>) -> Vec<String> {
    let mut taken: HashSet<String> = names.iter().cloned().collect();
    let mut use_counts: HashMap<String, usize> = HashMap::new();
    for name in &mut names {
        let use_count = use_counts.entry(name.clone()).or_default();
        *use_count += 1;
        while *use_count > 1 {
            let numbered = format!("{name} #{use_count}");
            if taken.insert(numbered.clone()) {
                *name = numbered;
                break;
            }
            *use_count += 1;
        }
    }
    names
}

/// The actions of an infoset, as indices of names.
struct ActionList {
    actions: Vec<u32>,
    /// The positions of the actions, grouped by name.
    sorted_positions: Vec<usize>,
    has_repeats: bool,
}

fn sort_positions(actions: &[u32]) -> Vec<usize> {
    let mut positions: Vec<usize> = (0..actions.len()).collect();
    positions.sort_by_key(|&position| actions[position]);
    positions
}

/// Names the unlabelled action, and gives actions with equal names the same index.
fn normalize_actions(model: &mut ExplicitModel) {
    for name in model.action_names.iter_mut().filter(|name| name.is_empty()) {
        UNNAMED_ACTION.clone_into(name);
    }
    let mut first_indices = HashMap::new();
    let names = (0..).zip(&model.action_names);
    let indices: Vec<u32> =
        names.map(|(k, name)| *first_indices.entry(name).or_insert(k)).collect();
    model.actions.iter_mut().for_each(|action| *action = indices[*action as usize]);
}

fn are_equivalent(model: &ExplicitModel, first: usize, second: usize) -> bool {
    let mut rewards = model.rewards.iter().flat_map(|rewards| &rewards.values);
    model.get_transitions(first) == model.get_transitions(second)
        && rewards.all(|values| values[first] == values[second])
}

/// Checks that the choices with one action's name have the same origins in all states of an
/// infoset. A state in which they are all equivalent is exempt, since any matching fits it.
#[derive(Default)]
struct OriginCheck {
    /// The origins by observation and action.
    origins: HashMap<[u32; 2], Vec<u64>>,
}

impl OriginCheck {
    /// Returns an action whose choices in `state` cannot be matched with those of earlier states.
    fn find_mismatch(&mut self, model: &ExplicitModel, state: usize) -> Option<u32> {
        let mut choices: Vec<usize> = model.get_choices(state).collect();
        choices.sort_by_key(|&choice| model.actions[choice]);
        for group in choices.chunk_by(|&a, &b| model.actions[a] == model.actions[b]) {
            if group[1..].iter().all(|&choice| are_equivalent(model, group[0], choice)) {
                continue;
            }
            let action = model.actions[group[0]];
            let origins: Vec<u64> =
                group.iter().filter_map(|&c| model.origins.get(c).copied()).collect();
            let previous =
                self.origins.insert([model.observations[state], action], origins.clone());
            if previous.is_some_and(|previous| previous != origins || origins.is_empty()) {
                return Some(action);
            }
        }
        None
    }
}

impl Infosets {
    /// Takes the names of the observations out of `model`.
    pub(super) fn new(
        model: &mut ExplicitModel,
        decision_states: &[u32],
        ambiguity_advice: &str,
        monitor: Monitor,
    ) -> Result<Self> {
        normalize_actions(model);
        let mut names = std::mem::take(&mut model.observation_names);
        let model = &*model;
        let list_names = |actions: &[u32]| -> Vec<String> {
            actions.iter().map(|&action| model.action_names[action as usize].clone()).collect()
        };
        let mut result =
            Self { choices: (0..model.actions.len() as u32).collect(), ..Self::default() };
        let mut infoset_indices = vec![NONE; names.len()];
        let (mut lists, mut list_indices) = (Vec::new(), HashMap::new());
        let mut origin_check = OriginCheck::default();
        for (count, &state) in decision_states.iter().enumerate() {
            if count.is_multiple_of(4096) {
                monitor(model.get_progress())?;
            }
            let choices = model.get_choices(state as usize);
            let actions = &model.actions[choices.clone()];
            let observation = model.observations[state as usize] as usize;
            if infoset_indices[observation] == NONE {
                infoset_indices[observation] = result.infosets.len() as u32;
                let action_list = *list_indices.entry(actions).or_insert_with(|| {
                    let sorted_positions = sort_positions(actions);
                    let has_repeats =
                        sorted_positions.array_windows().any(|&[a, b]| actions[a] == actions[b]);
                    lists.push(ActionList {
                        actions: actions.to_vec(),
                        sorted_positions,
                        has_repeats,
                    });
                    result.action_lists.push(make_distinct(list_names(actions)));
                    lists.len() as u32 - 1
                });
                result
                    .infosets
                    .push(Infoset { name: std::mem::take(&mut names[observation]), action_list });
            }
            result.state_infosets.push(infoset_indices[observation]);
            let infoset = &result.infosets[infoset_indices[observation] as usize];
            let list = &lists[infoset.action_list as usize];
            if list.actions != actions {
                let positions = sort_positions(actions);
                let expected = list.sorted_positions.iter().map(|&position| list.actions[position]);
                if !expected.eq(positions.iter().map(|&position| actions[position])) {
                    bail!(
                        "the states with the observation {} have different actions: {} and {}",
                        abbreviate(&infoset.name),
                        abbreviate(&format!("{:?}", list_names(&list.actions))),
                        abbreviate(&format!("{:?}", list_names(actions)))
                    );
                }
                for (slot, position) in list.sorted_positions.iter().zip(positions) {
                    result.choices[choices.start + slot] = (choices.start + position) as u32;
                }
            }
            if list.has_repeats
                && model.is_partially_observable
                && let Some(action) = origin_check.find_mismatch(model, state as usize)
            {
                bail!(
                    "the states with the observation {} have several choices with the action '{}', \
                     which cannot be matched between those states. {ambiguity_advice}",
                    abbreviate(&infoset.name),
                    abbreviate(&model.action_names[action as usize])
                );
            }
        }
        Ok(result)
    }
}
