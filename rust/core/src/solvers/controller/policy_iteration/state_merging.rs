//! Greedy merging of the reachable memory states whose merge loses the least value. The method is
//! specific to irrs. The inputs are the rule beliefs and the pool's values, and the output is a
//! smaller controller.
//!
//! At each infoset, the merged state takes the rule that causes the smaller loss at the other
//! rule's belief. So two states that are reachable at disjoint sets of infosets merge without loss.

use super::pool::StatePool;
use crate::evaluation::pomdp::occupancy::{OccupancyMeasure, RuleBelief, StageMemory};
use crate::evaluation::pomdp::sparse_pomdp::SparsePomdp;

/// A candidate merge of two memory states, with the estimated loss of value.
#[derive(Clone, Copy)]
struct MergeCandidate {
    loss: f64,
    target_memory: usize,
    source_memory: usize,
}

impl StatePool {
    /// Merges pairs of states. The total loss in each stage is at most an equal fraction of
    /// `max_loss`, unless the stage has more than `max_states` reachable states. `rule_beliefs`
    /// must be sorted by infoset and memory state. Returns whether any states were merged.
    pub fn merge_states(
        &mut self,
        model: &SparsePomdp,
        occupancy: &OccupancyMeasure,
        rule_beliefs: &[RuleBelief],
        max_states: usize,
        max_loss: f64,
    ) -> bool {
        let mut beliefs_by_stage = vec![Vec::new(); model.stage_count];
        for infoset_beliefs in rule_beliefs.chunk_by(|a, b| a.belief.infoset == b.belief.infoset) {
            let stage = model.stage(infoset_beliefs[0].belief.infoset).unwrap_or(0);
            beliefs_by_stage[stage as usize].push(infoset_beliefs);
        }
        // A state can be reachable without having a rule belief, if only chance nodes follow it.
        let mut is_reachable: Vec<_> =
            self.last_used_rounds.iter().map(|rounds| vec![false; rounds.len()]).collect();
        for StageMemory { stage, memory } in occupancy.reachable_memories(model) {
            is_reachable[stage][memory] = true;
        }
        let max_stage_loss = max_loss / model.stage_count as f64;
        let targets: Vec<_> = (0..)
            .zip(beliefs_by_stage.into_iter().zip(is_reachable))
            .map(|(stage, (beliefs_by_infoset, is_reachable))| {
                self.merge_stage_states(
                    stage,
                    &beliefs_by_infoset,
                    is_reachable,
                    max_states,
                    max_stage_loss,
                )
            })
            .collect();
        let has_merged = targets.iter().any(|stage_targets| {
            (0..).zip(stage_targets).any(|(memory, &target)| memory != target)
        });
        self.redirect_transitions(model, |stage, memory| targets[stage as usize][memory as usize]);
        has_merged
    }

    /// Merges disjoint pairs among the states of `stage` for which `is_mergeable` is true. Returns
    /// for each state the state that replaces it.
    fn merge_stage_states(
        &mut self,
        stage: u32,
        beliefs_by_infoset: &[&[RuleBelief]],
        mut is_mergeable: Vec<bool>,
        max_states: usize,
        max_loss: f64,
    ) -> Vec<u32> {
        let state_count = self.state_count(stage);
        let mut targets: Vec<u32> = (0..state_count as u32).collect();
        let memories: Vec<usize> =
            (0..state_count).filter(|&memory| is_mergeable[memory]).collect();
        if memories.len() < 2 {
            return targets;
        }
        // One matrix per infoset, whose entry (i, j) is the loss from using rule j at the belief of
        // rule i.
        let mut regret_matrices = Vec::new();
        let mut losses = vec![0.0; state_count * state_count];
        for beliefs in beliefs_by_infoset {
            let rule_count = beliefs.len();
            let mut regrets = Vec::with_capacity(rule_count.pow(2));
            for RuleBelief { memory, belief } in *beliefs {
                let values = self.compute_memory_values(stage, &belief.nodes);
                regrets.extend(beliefs.iter().map(|substitute| {
                    values[*memory as usize] - values[substitute.memory as usize]
                }));
            }
            for (i, j) in (0..rule_count).flat_map(|j| (0..j).map(move |i| (i, j))) {
                let min_regret = regrets[i * rule_count + j].min(regrets[j * rule_count + i]);
                losses[beliefs[i].memory as usize * state_count + beliefs[j].memory as usize] +=
                    min_regret.max(0.0);
            }
            self.updater.work += 3 * regrets.len();
            regret_matrices.push(regrets);
        }
        let pairs = memories
            .iter()
            .enumerate()
            .flat_map(|(j, &b)| memories[..j].iter().map(move |&a| (a, b)));
        let mut candidates: Vec<_> = pairs
            .map(|(target_memory, source_memory)| MergeCandidate {
                loss: losses[target_memory * state_count + source_memory],
                target_memory,
                source_memory,
            })
            .collect();
        candidates.retain(|candidate| memories.len() > max_states || candidate.loss <= max_loss);
        candidates.sort_unstable_by(|a, b| a.loss.total_cmp(&b.loss));
        self.updater.work += 20 * candidates.len();
        // Each state is merged at most once per call, because a merge invalidates its loss
        // estimates.
        let mut required_merges =
            memories.len().saturating_sub(max_states).min(memories.len().div_ceil(4));
        let mut remaining_loss = max_loss;
        for MergeCandidate { loss, target_memory, source_memory } in candidates {
            if !(is_mergeable[target_memory]
                && is_mergeable[source_memory]
                && (required_merges > 0 || loss <= remaining_loss))
            {
                continue;
            }
            is_mergeable[target_memory] = false;
            is_mergeable[source_memory] = false;
            targets[source_memory] = target_memory as u32;
            required_merges = required_merges.saturating_sub(1);
            remaining_loss -= loss;
            for (beliefs, regrets) in beliefs_by_infoset.iter().zip(&regret_matrices) {
                let find_rule_index = |memory: usize| {
                    beliefs
                        .binary_search_by_key(&(memory as u32), |rule_belief| rule_belief.memory)
                        .ok()
                };
                let Some(j) = find_rule_index(source_memory) else { continue };
                if find_rule_index(target_memory)
                    .is_none_or(|i| regrets[i * beliefs.len() + j] < regrets[j * beliefs.len() + i])
                {
                    let rules = &mut self.controller.rules[beliefs[0].belief.infoset.index()];
                    rules[target_memory] = rules[source_memory].clone();
                }
            }
        }
        targets
    }
}
