//! Point-based policy iteration on the sparse finite-state controller of a single agent.
//!
//! The algorithm is similar to the incremental policy iteration of Grzes and Poupart (2015), and
//! keeps controllers sparse as in Hansen (2008). The inputs are a POMDP and a complete controller.
//! The output is an improved controller with an estimate of its value. One round has three steps:
//!
//! 1. `extend` adds the memory states that `backup` constructs to the `pool`.
//! 2. `improve` gives each reachable rule the best choice for its belief.
//! 3. `state_merging` merges the memory states whose distinction adds the least value.

mod backup;
mod evaluation;
mod extend;
mod improve;
mod mdp_policy;
mod pool;
mod state;
mod state_merging;

pub use mdp_policy::MdpPolicy;
pub use state::{PointBasedPolicyIteration, RuleSelection, SingleAgentModel};

use crate::runtime::heuristics::Heuristic;
use crate::{Result, SolveContext};
use pool::SuccessorSet;
use state::MIN_SEARCH_WORK;

/// Merging states may lose at most this fraction of the value that the round has gained.
const MAX_MERGE_LOSS_FRACTION: f64 = 0.25;

/// The limit on the number of reachable memory states per stage after a round.
#[derive(Clone, Copy)]
pub enum SizeLimit {
    /// At most this many states. Below the limit, only lossless merges are made.
    Fixed(usize),
    /// The states that add enough value, up to `max_states`. The number of candidate states and the
    /// work for finding them are multiplied by `beam_width`.
    Adaptive { max_states: usize, beam_width: usize },
}

impl PointBasedPolicyIteration<'_> {
    /// Merges states until no stage has more than `max_states` reachable ones. If that already
    /// holds, merges the states whose estimated total loss of value is at most `max_loss`.
    pub fn shrink_controller(
        &mut self,
        max_states: usize,
        max_loss: f64,
        context: &SolveContext,
    ) -> Result<()> {
        if self.count_reachable_states() > max_states {
            while self.count_reachable_states() > max_states {
                self.merge_states(max_states, self.min_gain());
                let occupancy = self.compute_occupancy(context)?;
                self.set_occupancy(occupancy, context)?;
            }
            return self.improve_rules(SuccessorSet::Reachable, context);
        }
        let min_value = self.value() - self.min_gain() - self.error() - 1.5 * max_loss;
        for loss_limit in [max_loss, max_loss / 8.0, 0.0] {
            let previous_controller = self.pool.controller.clone();
            let previous_initial_memory = self.pool.initial_memory;
            if !self.merge_states(max_states, loss_limit + self.min_gain()) {
                break;
            }
            let occupancy = self.compute_occupancy(context)?;
            if occupancy.value >= min_value {
                return self.set_occupancy(occupancy, context);
            }
            self.pool.controller = previous_controller;
            self.pool.initial_memory = previous_initial_memory;
            if loss_limit == 0.0 {
                break;
            }
        }
        Ok(())
    }

    /// Runs one round. With `use_rollouts`, new states are backed up along simulated episodes
    /// instead of at the beliefs of reachable rules. After an error, `self` is inconsistent and
    /// must be dropped.
    pub fn run_round(
        &mut self,
        size_limit: SizeLimit,
        use_rollouts: bool,
        context: &SolveContext,
    ) -> Result<()> {
        let previous_value = self.value();
        let (max_new_states, max_states) = match size_limit {
            SizeLimit::Fixed(max_states) => (2 + max_states / 3, max_states),
            SizeLimit::Adaptive { max_states, beam_width } => {
                self.search_work = beam_width * self.search_work.max(MIN_SEARCH_WORK / 4);
                (((4 + self.count_reachable_states() / 3) * beam_width).min(max_states), max_states)
            }
        };
        match use_rollouts && Heuristic::SimulatedEpisodes.is_enabled() {
            true => self.add_states_along_rollouts(8 + 2 * max_new_states, context)?,
            false => self.add_states_at_rule_beliefs(max_new_states, context)?,
        }
        self.improve_rules(SuccessorSet::All, context)?;
        let max_loss = match size_limit {
            SizeLimit::Adaptive { .. } => {
                MAX_MERGE_LOSS_FRACTION
                    * (self.value() - previous_value)
                        .clamp(0.0, 0.1 * self.occupancy.expected_absolute_reward)
            }
            SizeLimit::Fixed(_) => 0.0,
        };
        self.shrink_controller(max_states, max_loss, context)?;
        let retained_memories = self.pool.evict_unused_states(self.model, max_new_states);
        self.occupancy.renumber_memories(self.model, &retained_memories);
        self.update_rule_beliefs();
        Ok(())
    }

    /// See [`pool::StatePool::merge_states`].
    fn merge_states(&mut self, max_states: usize, max_loss: f64) -> bool {
        self.pool.merge_states(
            self.model,
            &self.occupancy,
            &self.rule_beliefs,
            max_states,
            max_loss,
        )
    }
}
