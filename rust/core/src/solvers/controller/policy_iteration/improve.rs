//! The improvement step of point-based policy iteration, which gives each reachable rule the best
//! action and next memory state for its belief.
//!
//! The inputs are the rule beliefs and the pool's values. Changing rules also changes the beliefs,
//! so a set of changes is retained only if re-evaluation shows that the controller's value has
//! increased.

use super::pool::{ChoiceEvaluation, StatePool, SuccessorSet, find_best_memory};
use super::state::{MIN_SEARCH_WORK, PointBasedPolicyIteration, shuffle_by_visits};
use crate::evaluation::pomdp::occupancy::RuleBelief;
use crate::model::controller::sparse::{Rule, make_deterministic_rule};
use crate::model::infosets::InfosetId;
use crate::{Result, SolveContext};

/// The maximum number of successively smaller sets of changes that one improvement step evaluates.
const MAX_BACKTRACKING_STEPS: usize = 4;

enum Replacement {
    Rule { infoset: InfosetId, memory: u32, rule: Rule },
    InitialMemory(u32),
}

struct ControllerChange {
    /// The increase in value at the current belief.
    gain: f64,
    replacement: Replacement,
}

impl ControllerChange {
    /// Exchanges the replacement with the pool's current data. A second call reverts the change.
    fn swap_with_pool(&mut self, pool: &mut StatePool) {
        match &mut self.replacement {
            Replacement::Rule { infoset, memory, rule } => {
                std::mem::swap(pool.controller.rule_mut(*infoset, *memory), rule)
            }
            Replacement::InitialMemory(memory) => std::mem::swap(&mut pool.initial_memory, memory),
        }
    }
}

impl PointBasedPolicyIteration<'_> {
    /// Returns the improving changes whose next memory state is in `successor_set`, in order of
    /// decreasing gain. The initial memory state is considered only with [`SuccessorSet::All`].
    fn find_improving_changes(
        &mut self,
        successor_set: SuccessorSet,
        context: &SolveContext,
    ) -> Result<Vec<ControllerChange>> {
        let min_gain = self.min_gain();
        let work_limit = self.work() + 2 * self.search_work + 10 * MIN_SEARCH_WORK;
        let Self { model, pool, rule_beliefs, rng, .. } = self;
        let mut changes = Vec::new();
        for &RuleBelief { memory, ref belief } in shuffle_by_visits(rule_beliefs, rng) {
            context.check_stopped()?;
            let current_rule =
                pool.controller.rules[belief.infoset.index()][memory as usize].clone();
            let ChoiceEvaluation { best_choice, rule_value } =
                pool.evaluate_choices(model, belief, &current_rule, successor_set);
            let rule = make_deterministic_rule(best_choice.action, best_choice.next_memory);
            let gain = best_choice.value - rule_value;
            if gain > min_gain && current_rule != rule {
                let replacement = Replacement::Rule { infoset: belief.infoset, memory, rule };
                changes.push(ControllerChange { gain, replacement });
            }
            if pool.updater.work > work_limit {
                break;
            }
        }
        if let Some(stage) = model.initial_stage().filter(|_| successor_set == SuccessorSet::All) {
            let initial_memory = pool.initial_memory as usize;
            let memory_values = pool.compute_memory_values(stage, model.initial_distribution());
            let best_memory = find_best_memory(memory_values, |_| true);
            let gain = best_memory.value - memory_values[initial_memory];
            if gain > min_gain {
                changes.push(ControllerChange {
                    gain,
                    replacement: Replacement::InitialMemory(best_memory.memory),
                });
            }
        }
        changes.sort_by(|a, b| b.gain.total_cmp(&a.gain));
        Ok(changes)
    }

    /// Applies all improving changes at once. If the value does not increase, backtracks to smaller
    /// subsets. If no subset succeeds, re-evaluates the unchanged controller with a smaller
    /// tolerance.
    pub(super) fn improve_rules(
        &mut self,
        successor_set: SuccessorSet,
        context: &SolveContext,
    ) -> Result<()> {
        let mut changes = self.find_improving_changes(successor_set, context)?;
        for step in 0..MAX_BACKTRACKING_STEPS {
            if changes.is_empty() {
                break;
            }
            changes.iter_mut().for_each(|change| change.swap_with_pool(&mut self.pool));
            let occupancy = self.compute_occupancy(context)?;
            if occupancy.value > self.occupancy.value + self.min_gain() {
                self.recent_gain = occupancy.value - self.occupancy.value;
                return self.set_occupancy(occupancy, context);
            }
            changes.iter_mut().for_each(|change| change.swap_with_pool(&mut self.pool));
            // The changes with the largest estimated gains can be the harmful ones, so later
            // subsets are random.
            if step > 0 {
                self.rng.shuffle(&mut changes);
            }
            changes.truncate(if changes.len() == 1 { 0 } else { changes.len().div_ceil(3) });
        }
        self.recent_gain = self.recent_gain.min(self.occupancy.expected_absolute_reward) / 10.0;
        let tolerance = self.relative_tolerance();
        let mut occupancy = std::mem::take(&mut self.occupancy);
        self.pool.updater.work += occupancy.solve_visits(self.model, tolerance, context)?;
        self.set_occupancy(occupancy, context)
    }
}
