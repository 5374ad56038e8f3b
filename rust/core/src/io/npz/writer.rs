//! Writes a problem as an .npz archive in the current format version.

use std::io::{Seek, Write};

use super::CURRENT_VERSION;
use super::npy::ArrayWriter;
use super::payoffs::write_payoffs;
use super::states::write_states;
use crate::io::ProblemRef;
use crate::{Problem, Result, SolveContext};

pub fn write_archive(
    ProblemRef { problem, adversary_spec, payoffs }: ProblemRef,
    output: impl Write + Seek,
    context: &SolveContext,
) -> Result<()> {
    let problem =
        payoffs.multi_reward.as_ref().map_or(problem, |multi_reward| &multi_reward.indexed_problem);
    let labels = problem.labels();
    let mut strings = vec![&*labels.title];
    strings.extend(labels.action_sets.iter().flatten().map(|label| &**label));
    strings.extend(labels.infosets.iter().map(|infoset| &*infoset.name));
    let mut writer = ArrayWriter::new(output, context);
    writer.write_integers("version", [CURRENT_VERSION])?;
    match problem {
        Problem::Tree(tree) => {
            let parts = tree.arrays();
            strings.extend(parts.node_labels.values().map(String::as_str));
            writer.write_integers("nodes", parts.tags.iter().map(|tag| tag.0))?;
            writer.write_floats("payoffs", &parts.payoffs)?;
            writer.write_floats("probabilities", &parts.probabilities)?;
            writer.write_integers("labelled_nodes", parts.node_labels.keys().map(|node| node.0))?;
        }
        Problem::Graph(graph) => {
            let parts = graph.arrays();
            writer.write_integers("nodes", parts.tags.iter().map(|tag| tag.0))?;
            writer.write_integers("children", parts.children.iter().map(|child| child.0))?;
            writer.write_floats("payoffs", &parts.payoffs)?;
            writer.write_floats("probabilities", &parts.probabilities)?;
            writer.write_floats("rewards", &parts.rewards)?;
            writer.write_floats("factors", &parts.factors)?;
            writer.write_floats("start_reward", &[parts.start_reward])?;
            write_states(parts, &mut writer)?;
        }
    }
    // The array `agents` has the agent count, followed by the agent of each infoset.
    let mut agents_array = vec![labels.agents.len() as u32];
    agents_array.extend(labels.infosets.iter().map(|infoset| infoset.agent));
    writer.write_integers("agents", agents_array)?;
    strings.extend(labels.agents.iter().map(|agent| &**agent));
    writer.write_integers("adversary", adversary_spec.adversary)?;
    writer.write_integers("recall", adversary_spec.recall.map(u32::from))?;
    write_payoffs(payoffs, &mut writer)?;
    if let Some(controller_info) = labels.controller_info {
        let controller_fields = [
            controller_info.pomdp_agent_count,
            controller_info.horizon.unwrap_or(0),
            controller_info.memory.state_count().unwrap_or(0),
            controller_info.is_cost.into(),
        ];
        writer.write_integers("controllers", controller_fields)?;
        let views = labels.infosets.iter().filter_map(|infoset| infoset.view.as_ref());
        let view_fields = views.clone().flat_map(|view| {
            [view.base_infoset, view.base_action_set, view.step, view.memory, view.next_memory]
        });
        writer.write_integers("views", view_fields.collect::<Vec<_>>())?;
        strings.extend(views.map(|view| &*view.observation));
    }
    let action_counts = labels.action_sets.iter().map(|action_set| action_set.len() as u32);
    writer.write_integers("menu_sizes", action_counts)?;
    let infoset_action_sets = labels.infosets.iter().map(|infoset| infoset.action_set.0);
    writer.write_integers("infoset_menus", infoset_action_sets)?;
    writer.write_integers("text_lengths", strings.iter().map(|string| string.len() as u32))?;
    writer.write_text("text", &strings.concat())?;
    writer.finish()
}
