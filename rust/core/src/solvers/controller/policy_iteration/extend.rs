//! The expansion step of point-based policy iteration, which selects the beliefs at which to back
//! up new memory states: the beliefs of reachable rules, or beliefs along simulated episodes.
//!
//! The input is the current controller with its rule beliefs. The output is a larger state pool.

use super::backup::CandidateState;
use super::mdp_policy::{RolloutOptions, RolloutStep};
use super::state::{MIN_SEARCH_WORK, PointBasedPolicyIteration, shuffle_by_visits};
use crate::evaluation::pomdp::belief::{Belief, sample_index};
use crate::evaluation::pomdp::occupancy::RuleBelief;
use crate::{Result, SolveContext};

const MAX_ROLLOUT_STEPS: usize = 80;

/// A candidate state, with the belief at which it was backed up and its gain over the pool at that
/// belief.
struct RankedCandidate<'a> {
    gain: f64,
    belief: &'a Belief,
    candidate: CandidateState,
}

impl PointBasedPolicyIteration<'_> {
    /// Returns an index into `rule_beliefs`, with probability proportional to the rule's visit
    /// count.
    fn sample_rule_index(&mut self) -> Option<usize> {
        sample_index(
            self.rule_beliefs.iter().map(|rule_belief| rule_belief.belief.mass()),
            &mut self.rng,
        )
    }

    /// Backs up candidates at the beliefs of reachable rules, and adds those with the largest
    /// gains, up to `max_new_states` per stage.
    pub(super) fn add_states_at_rule_beliefs(
        &mut self,
        max_new_states: usize,
        context: &SolveContext,
    ) -> Result<()> {
        let min_gain = self.min_gain();
        let work_limit = self.work() + 2 * self.search_work + MIN_SEARCH_WORK;
        let Self { model, pool, rule_beliefs, rng, .. } = self;
        let max_belief_count = 4 * max_new_states * model.stage_count;
        let mut candidates = Vec::new();
        for RuleBelief { belief, .. } in shuffle_by_visits(rule_beliefs, rng).take(max_belief_count)
        {
            context.check_stopped()?;
            let best_choice = pool.find_best_choice(model, belief);
            if let Some(candidate) = pool.back_up_belief(model, belief, best_choice.action, rng)
                && let gain = candidate.value - best_choice.value
                && gain > min_gain
            {
                candidates.push(RankedCandidate { gain, belief, candidate });
            }
            if pool.updater.work > work_limit {
                break;
            }
        }
        candidates.sort_by(|a, b| b.gain.total_cmp(&a.gain));
        let mut added_counts = vec![0; model.stage_count];
        for RankedCandidate { gain, belief, candidate } in candidates {
            context.check_stopped()?;
            // A state that this loop has already added may provide most of the gain at this belief.
            let stage = candidate.stage as usize;
            if added_counts[stage] < max_new_states
                && (added_counts[stage] == 0
                    || candidate.value - pool.find_best_choice(model, belief).value > gain / 2.0)
            {
                pool.add_candidate(model, candidate);
                added_counts[stage] += 1;
            }
        }
        Ok(())
    }

    /// Backs up the beliefs of simulated episodes in reverse order, until the largest stage has
    /// grown by `max_new_states` or the work limit is reached.
    pub(super) fn add_states_along_rollouts(
        &mut self,
        max_new_states: usize,
        context: &SolveContext,
    ) -> Result<()> {
        let work_limit = self.work() + 4 * self.search_work + MIN_SEARCH_WORK;
        let max_pool_size = self.pool.max_state_count() + max_new_states;
        while self.work() < work_limit && self.pool.max_state_count() < max_pool_size {
            let Some(rule_index) = self.sample_rule_index() else { break };
            let (min_gain, truncation_threshold) = (self.min_gain(), self.truncation_threshold());
            let Self { model, pool, rule_beliefs, rng, mdp_policy, .. } = self;
            let mut start_belief = rule_beliefs[rule_index].belief.clone();
            if rng.sample_unit() < 0.5 {
                let mut initial_beliefs = pool.updater.start_episode(model).beliefs;
                start_belief = sample_index(initial_beliefs.iter().map(Belief::mass), rng)
                    .map_or(start_belief, |index| initial_beliefs.swap_remove(index));
            }
            let step_limit = MAX_ROLLOUT_STEPS.min(3 * model.typical_episode_length() as usize + 2);
            let options = RolloutOptions {
                max_steps: (2 + rng.sample_index(3 * step_limit / 2)).min(step_limit),
                pool_action_probability: *rng.choose(&[0.0, 0.0, 0.5, 0.9, 1.0]),
                truncation_threshold,
            };
            pool.updater.work += 2_000;
            let rollout = mdp_policy.sample_rollout(
                model,
                pool,
                start_belief.into_normalized(),
                options,
                rng,
            );
            for RolloutStep { belief, action } in rollout.into_iter().rev() {
                context.check_stopped()?;
                let best_choice = pool.find_best_choice(model, &belief);
                if let Some(candidate) = pool.back_up_belief(model, &belief, action, rng)
                    && belief.infoset != model.dummy_infoset()
                    && candidate.value - best_choice.value > 1e4 * min_gain
                {
                    pool.add_candidate(model, candidate);
                }
            }
        }
        Ok(())
    }
}
