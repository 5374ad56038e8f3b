//! Migrations from earlier format versions, which encoded data in names or in the version number.

use hashbrown::HashMap;

use crate::AdversarySpec;
use crate::model::infosets::{ControllerInfo, Label, Labels, Memory};
use crate::model::pomdp::{ObservationHistory, add_views};

/// The first format version that stores each group of arrays.
pub mod since {
    pub const AGENTS: u32 = 3;
    pub const ADVERSARY: u32 = 4;
    /// Named payoffs, constraints and the array `recall`.
    pub const PAYOFFS: u32 = 6;
    pub const OBJECTIVE: u32 = 7;
}

/// The components of a name from [`ControllerInfo::format_name`].
struct ParsedInfosetName<'a> {
    agent_name: &'a str,
    step: u32,
    memory_state: u32,
    /// The observation names, separated by spaces.
    observations: &'a str,
}

/// Returns `None` if `name` lacks a component that `controller_info` requires.
fn parse_infoset_name(
    name: &str,
    controller_info: ControllerInfo,
) -> Option<ParsedInfosetName<'_>> {
    let mut components = name.split(", ");
    let agent_name =
        if controller_info.pomdp_agent_count > 1 { components.next()? } else { "agent 1" };
    let mut parse_index = |is_present: bool, prefix: &str| match is_present {
        true => components.next()?.strip_prefix(prefix)?.parse::<u32>().ok()?.checked_sub(1),
        false => Some(0),
    };
    let step = parse_index(controller_info.horizon.is_some(), "step ")?;
    let has_memory =
        controller_info.memory.state_count().is_some_and(|memory_count| memory_count > 1);
    let memory_state = parse_index(has_memory, "m")?;
    Some(ParsedInfosetName { agent_name, step, memory_state, observations: components.next()? })
}

/// Splits `text` at spaces, except within the name `start (observed)`.
fn split_observations(text: &str) -> Vec<&str> {
    let mut words: Vec<_> = text.split(' ').collect();
    while let Some(index @ 1..) = words.iter().position(|&word| word == "(observed)") {
        words.splice(index - 1..=index, ["start (observed)"]);
    }
    words
}

/// Version 2 encodes a POMDP's agents and views in the infosets' names. Returns the labels with
/// both restored, or `None` if some name does not have the expected form.
pub fn infer_views_from_names(
    stored_labels: &Labels,
    controller_info: ControllerInfo,
) -> Option<Labels> {
    let parsed_names: Vec<_> = stored_labels
        .infosets
        .iter()
        .map(|infoset| parse_infoset_name(&infoset.name, controller_info))
        .collect::<Option<_>>()?;
    let mut labels = Labels { controller_info: Some(controller_info), ..stored_labels.clone() };
    let mut agent_indices = HashMap::new();
    for (infoset, parsed_name) in labels.infosets.iter_mut().zip(&parsed_names) {
        infoset.agent = *agent_indices.entry(parsed_name.agent_name).or_insert_with(|| {
            labels.agents.push(parsed_name.agent_name.into());
            labels.agents.len() as u32 - 1
        });
    }
    labels.controller_info =
        Some(ControllerInfo { pomdp_agent_count: labels.num_agents() as u32, ..controller_info });
    let histories = parsed_names.iter().map(|parsed_name| ObservationHistory {
        step: parsed_name.step,
        observations: split_observations(parsed_name.observations),
    });
    add_views(&mut labels, histories);
    let Memory::States(memory_count @ 2..) = controller_info.memory else { return Some(labels) };
    let mut base_action_sets = HashMap::new();
    for (infoset_index, parsed_name) in parsed_names.iter().enumerate() {
        let action_set = labels.infosets[infoset_index].action_set;
        let base_actions: Vec<_> = stored_labels
            .action_sets
            .get(action_set.0 as usize)?
            .iter()
            .step_by(memory_count as usize)
            .map(|action| action.strip_suffix(" -> m1").map(Label::from))
            .collect::<Option<_>>()?;
        let base_action_set = *base_action_sets
            .entry(action_set.0)
            .or_insert_with(|| labels.add_action_set(base_actions));
        let view = labels.infosets[infoset_index].view.as_mut()?;
        view.base_action_set = base_action_set.0;
        view.memory = parsed_name.memory_state;
    }
    Some(labels)
}

/// Up to version 3, only a problem from `worst_of` has an adversary, which its title identifies.
pub fn infer_adversary_from_title(labels: &Labels) -> AdversarySpec {
    let model_count =
        labels.title.strip_prefix("The worst of ").and_then(|text| text.strip_suffix(" models"));
    let is_worst_of =
        model_count.is_some_and(|digits| digits.parse::<u32>().is_ok()) && labels.agents.len() > 1;
    let adversary = labels.agents.iter().position(|agent| &**agent == "adversary");
    adversary
        .filter(|_| is_worst_of)
        .map_or_else(AdversarySpec::default, |agent| AdversarySpec::against(agent as u32))
}

/// Versions 4 and 5 have the same arrays. Only in version 5 does the adversary have perfect recall.
pub fn infer_recall_from_version(version: u32) -> bool {
    version == 5
}
