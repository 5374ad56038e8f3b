//! Removes the time step from the agents' observations.

use hashbrown::HashMap;

use crate::model::graph::Graph;
use crate::model::infosets::{ControllerInfo, Infoset, InfosetView};
use crate::model::tree::Tag;
use crate::{Result, SolveContext};

impl Graph {
    /// Merges each agent's infosets that differ only in the step. Episodes still end at the
    /// horizon. The agents must have no memory.
    pub fn without_step_observation(&self, context: &SolveContext) -> Result<Self> {
        let Some(timed_info) = self.labels().controller_info else { return Ok(self.clone()) };
        let controller_info = ControllerInfo { horizon: None, ..timed_info };
        let mut builder = self.arrays().clone();
        let labels = &mut builder.labels;
        labels.controller_info = Some(controller_info);
        let (mut merged_indices, mut new_indices) = (HashMap::new(), Vec::new());
        for Infoset { name, action_set, agent, view } in std::mem::take(&mut labels.infosets) {
            let view = *view.expect("each infoset has a view");
            let new_index =
                *merged_indices.entry((agent, view.observation.clone())).or_insert_with(|| {
                    let name = match controller_info.is_external_agent(agent) {
                        true => name,
                        false => controller_info.format_name(
                            labels.agent_name_if_team(agent),
                            0,
                            0,
                            &view.observation,
                        ),
                    };
                    let view =
                        InfosetView { base_infoset: labels.infosets.len() as u32, step: 0, ..view };
                    labels
                        .push_infoset(Infoset { name, action_set, agent, view: Some(view.into()) })
                        .0
                });
            new_indices.push(new_index);
        }
        for tag in &mut builder.tags {
            if let Some(infoset) = tag.infoset() {
                *tag = Tag(new_indices[infoset.index()]);
            }
        }
        builder.finish(context)
    }
}
