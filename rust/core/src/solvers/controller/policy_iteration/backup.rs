//! The point-based backup, which constructs a new memory state that is good at a given belief.
//!
//! The inputs are a belief and the pool's values. For each action, the standard backup follows each
//! observation with the rule of the best existing state. The most probable observations then get a
//! second step of lookahead. The output is the best action, with the memory state that follows it.

use super::pool::{RuleOverride, ScoredMemory, StatePool, find_best_memory};
use crate::evaluation::pomdp::belief::{Belief, BeliefTransition};
use crate::evaluation::pomdp::sparse_pomdp::SparsePomdp;
use crate::model::controller::product::Choice;
use crate::model::controller::sparse::{Rule, make_deterministic_rule};
use crate::model::infosets::InfosetId;
use crate::numerics::rng::Rng;

/// The range for the number of observations that get two-step lookahead.
const MIN_LOOKAHEAD_OBSERVATIONS: usize = 3;
const MAX_LOOKAHEAD_OBSERVATIONS: usize = 24;
/// Within that range, an observation gets two-step lookahead if its probability is at least this
/// fraction of the largest one.
const MIN_LOOKAHEAD_PROBABILITY_RATIO: f64 = 0.2;
/// All actions get two-step lookahead if that takes at most about this many multiplications.
/// Otherwise, at most three actions do.
const MAX_FULL_LOOKAHEAD_WORK: usize = 60_000;
/// The maximum number of a stage's infosets that are considered for a candidate's default rule.
const MAX_DEFAULT_RULE_INFOSETS: usize = 24;

/// The rule of a candidate state for one observation, with the belief and the rule's value there.
struct CandidateRule {
    belief: Belief,
    rule: Rule,
    value: f64,
}

/// An action, and a new memory state to follow it.
pub struct CandidateState {
    pub action: u32,
    pub stage: u32,
    /// The value of the action and the new state at the belief that was backed up.
    pub value: f64,
    /// The best existing state, which provides the rules for all other observations.
    template_memory: u32,
    /// In order of decreasing observation probability.
    rules: Vec<CandidateRule>,
}

/// Returns whether the first node of `belief` has the same state as some node of `infoset`.
fn has_common_state(model: &SparsePomdp, belief: &Belief, infoset: InfosetId) -> bool {
    let state = model.nodes[belief.nodes[0].index as usize].state;
    model
        .infoset_nodes
        .row(infoset.index())
        .iter()
        .any(|&node| model.nodes[node as usize].state == state)
}

/// Returns whether `rule`, which belongs to `source_infoset`, is also a valid rule for
/// `target_infoset`.
fn is_rule_transferable(
    model: &SparsePomdp,
    rule: &[Choice],
    source_infoset: InfosetId,
    target_infoset: InfosetId,
) -> bool {
    let has_same_next_stage = |choice: &Choice| {
        model.next_stage(source_infoset, choice.action)
            == model.next_stage(target_infoset, choice.action)
    };
    model.action_count(target_infoset) == model.action_count(source_infoset)
        && rule.iter().all(has_same_next_stage)
}

impl StatePool {
    /// Returns the candidate that follows each observation after `action` with the rule of the best
    /// existing state. Returns `None` if no stage follows `action`.
    fn back_up_action(
        &mut self,
        model: &SparsePomdp,
        belief: &Belief,
        action: u32,
    ) -> Option<CandidateState> {
        let stage = model.next_stage(belief.infoset, action)?;
        let BeliefTransition { reward, beliefs: mut successors } =
            self.updater.apply_action(model, &belief.nodes, action);
        successors.sort_by(|a, b| b.mass().total_cmp(&a.mass()));
        let mut total_value = reward;
        let mut memory_totals = vec![0.0; self.state_count(stage)];
        let mut rules = Vec::new();
        for successor in successors {
            let memory_values = self.compute_memory_values(stage, &successor.nodes);
            let ScoredMemory { memory, value } = find_best_memory(memory_values, |_| true);
            memory_totals
                .iter_mut()
                .zip(memory_values)
                .for_each(|(total, memory_value)| *total += memory_value);
            total_value += value;
            if successor.infoset != model.dummy_infoset() {
                let rule =
                    self.controller.rules[successor.infoset.index()][memory as usize].clone();
                rules.push(CandidateRule { belief: successor, rule, value });
            }
        }
        let template_memory = find_best_memory(&memory_totals, |_| true).memory;
        Some(CandidateState { action, stage, value: total_value, template_memory, rules })
    }

    /// Replaces the rules of the most probable observations by the best of all deterministic
    /// choices.
    fn apply_lookahead(&mut self, model: &SparsePomdp, candidate: &mut CandidateState) {
        let min_mass = candidate
            .rules
            .first()
            .map_or(0.0, |rule| MIN_LOOKAHEAD_PROBABILITY_RATIO * rule.belief.mass());
        let observation_count = candidate
            .rules
            .partition_point(|rule| rule.belief.mass() >= min_mass)
            .clamp(MIN_LOOKAHEAD_OBSERVATIONS, MAX_LOOKAHEAD_OBSERVATIONS);
        for CandidateRule { belief, rule, value } in
            candidate.rules.iter_mut().take(observation_count)
        {
            let best_choice = self.find_best_choice(model, belief);
            if best_choice.value > *value {
                candidate.value += best_choice.value - std::mem::replace(value, best_choice.value);
                *rule = make_deterministic_rule(best_choice.action, best_choice.next_memory);
            }
        }
    }

    /// Returns the best candidate at `belief`, or `None` if no action has a next stage. Two-step
    /// lookahead is applied at least to `preferred_action`, to the best one-step action and to one
    /// random action.
    pub fn back_up_belief(
        &mut self,
        model: &SparsePomdp,
        belief: &Belief,
        preferred_action: u32,
        rng: &mut Rng,
    ) -> Option<CandidateState> {
        let initial_work = self.updater.work;
        let action_count = model.action_count(belief.infoset);
        let mut candidates: Vec<_> = (0..action_count)
            .filter_map(|action| self.back_up_action(model, belief, action))
            .collect();
        candidates.sort_by(|a, b| b.value.total_cmp(&a.value));
        let use_full_lookahead =
            (self.updater.work - initial_work) * action_count as usize <= MAX_FULL_LOOKAHEAD_WORK;
        let random_action = rng.sample_index(action_count as usize) as u32;
        for (rank, candidate) in candidates.iter_mut().enumerate() {
            if use_full_lookahead
                || rank == 0
                || [preferred_action, random_action].contains(&candidate.action)
            {
                self.apply_lookahead(model, candidate);
            }
        }
        candidates.into_iter().max_by(|a, b| a.value.total_cmp(&b.value))
    }

    /// Adds the state of `candidate` to the pool. Observations for which `candidate` has no rule
    /// get the rule of its most probable observation where that rule is applicable, and otherwise
    /// the template's rule.
    pub fn add_candidate(&mut self, model: &SparsePomdp, candidate: CandidateState) {
        let CandidateState { stage, template_memory, rules, .. } = candidate;
        let mut default_overrides = Vec::new();
        if let Some(CandidateRule { belief, rule, .. }) = rules.first() {
            default_overrides.extend(
                self.stage_infosets[stage as usize]
                    .iter()
                    .take(MAX_DEFAULT_RULE_INFOSETS)
                    .filter(|&&infoset| is_rule_transferable(model, rule, belief.infoset, infoset))
                    .filter(|&&infoset| has_common_state(model, belief, infoset))
                    .map(|&infoset| RuleOverride { infoset, rule: rule.clone() }),
            );
        }
        let overrides = rules.into_iter().map(|CandidateRule { belief, rule, .. }| RuleOverride {
            infoset: belief.infoset,
            rule,
        });
        self.add_state(
            model,
            stage,
            template_memory,
            default_overrides.into_iter().chain(overrides),
        );
    }
}
