//! Observation abstraction: a POMDP with different observations, on which policy iteration is
//! cheaper.
//!
//! `clustering` merges observations that carry nearly the same information. `augmentation` adds
//! information that the agent can infer from its history. The input is the problem's POMDP, called
//! the base model. Every controller for the abstract model maps to a controller for the base model
//! with the same value.

mod augmentation;
mod clustering;
mod relabelling;

use super::policy_iteration::{MdpPolicy, SingleAgentModel};
use crate::evaluation::pomdp::sparse_pomdp::{RelabelledPomdp, SparsePomdp};
use crate::model::controller::product::Choice;
use crate::model::controller::sparse::{Controller, DefinedRule, UNUSED_MEMORY};
use crate::model::infosets::InfosetId;
use crate::numerics::digraph::JaggedArray;
use crate::runtime::heuristics::Heuristic;
use crate::{Result, SolveContext};
use relabelling::Relabelling;

pub struct ObservationAbstraction {
    pub model: SparsePomdp,
    mdp_policy: MdpPolicy,
    /// See [`Relabelling::base_infosets`].
    base_infosets: JaggedArray<u32>,
    /// For each stage of `model`, the stage of the base model that contains it.
    base_stages: Vec<usize>,
}

impl ObservationAbstraction {
    /// Returns `None` if neither clustering nor augmentation reduces the cost enough.
    pub fn build(base_model: &SparsePomdp, context: &SolveContext) -> Result<Option<Self>> {
        let mut relabelling = None;
        if Heuristic::ObservationClustering.is_enabled() {
            relabelling = clustering::cluster_observations(base_model, context)?;
        }
        if relabelling.is_none() && Heuristic::ObservationAugmentation.is_enabled() {
            relabelling = augmentation::augment_observations(base_model, context)?;
        }
        let Some(Relabelling { node_infosets, base_infosets }) = relabelling else {
            return Ok(None);
        };
        let get_action_count =
            |infoset| base_model.action_count(InfosetId(base_infosets.row(infoset)[0])) as usize;
        let action_counts: Vec<_> = (0..base_infosets.num_rows()).map(get_action_count).collect();
        let RelabelledPomdp { model, base_nodes } =
            base_model.relabel_observations(&action_counts, &node_infosets);
        let mut base_stages = vec![0; model.stage_count];
        for (node, base_node) in model.nodes.iter().zip(base_nodes) {
            base_stages[node.stage as usize] = base_model.nodes[base_node as usize].stage as usize;
        }
        Ok(Some(Self {
            mdp_policy: MdpPolicy::new(&model, context)?,
            model,
            base_infosets,
            base_stages,
        }))
    }

    pub fn single_agent_model(&self) -> SingleAgentModel<'_> {
        SingleAgentModel { pomdp: &self.model, mdp_policy: &self.mdp_policy }
    }

    /// Maps a complete controller for the base model to the abstract model. With clustering, the
    /// value can decrease.
    pub fn project_controller(&self, controller: &Controller) -> Controller {
        let get_rules = |infoset: InfosetId| {
            &controller.rules[self.base_infosets.row(infoset.index())[0] as usize]
        };
        Controller { rules: self.model.infosets().map(get_rules).cloned().collect() }
    }

    /// Maps a controller for the abstract model to `base_model`. The memory must store the inferred
    /// information, so abstract stages within one base stage get disjoint ranges of memory states.
    pub fn lift_controller(&self, controller: &Controller, base_model: &SparsePomdp) -> Controller {
        let offsets = self.compute_memory_offsets(controller, base_model);
        let mut base_controller = Controller::empty(base_model.dummy_infoset().index());
        for DefinedRule { infoset, memory, rule } in controller.defined_rules() {
            let lift_choice = |&choice: &Choice| match self.model.next_stage(infoset, choice.action)
            {
                Some(stage) if choice.next_memory != UNUSED_MEMORY => {
                    Choice { next_memory: offsets[stage as usize] + choice.next_memory, ..choice }
                }
                _ => Choice { next_memory: UNUSED_MEMORY, ..choice },
            };
            let base_memory =
                memory + self.model.stage(infoset).map_or(0, |stage| offsets[stage as usize]);
            for &base_infoset in self.base_infosets.row(infoset.index()) {
                *base_controller.rule_mut(InfosetId(base_infoset), base_memory) =
                    rule.iter().map(lift_choice).collect();
            }
        }
        base_controller
    }

    /// Returns for each abstract stage the index that its memory state 0 has in `base_model`. The
    /// initial stage gets the offset 0.
    fn compute_memory_offsets(
        &self,
        controller: &Controller,
        base_model: &SparsePomdp,
    ) -> Vec<u32> {
        let Self { model, base_stages, .. } = self;
        let mut state_counts = vec![0; model.stage_count];
        let mut record_memory = |stage: Option<u32>, memory: u32| {
            if let Some(stage) = stage.filter(|_| memory != UNUSED_MEMORY) {
                state_counts[stage as usize] = u32::max(state_counts[stage as usize], memory + 1);
            }
        };
        for DefinedRule { infoset, memory, rule } in controller.defined_rules() {
            record_memory(model.stage(infoset), memory);
            for choice in rule {
                record_memory(model.next_stage(infoset, choice.action), choice.next_memory);
            }
        }
        let mut offsets = vec![0; model.stage_count];
        let mut base_state_counts = vec![0; base_model.stage_count];
        let mut stages: Vec<usize> = (0..model.stage_count).collect();
        stages.sort_by_key(|&stage| Some(stage as u32) != model.initial_stage());
        for stage in stages {
            offsets[stage] = base_state_counts[base_stages[stage]];
            base_state_counts[base_stages[stage]] += state_counts[stage];
        }
        offsets
    }
}
