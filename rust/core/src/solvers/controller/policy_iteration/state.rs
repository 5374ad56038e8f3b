//! The state of point-based policy iteration: a controller together with its occupancy measure,
//! rule beliefs and values, which this module keeps consistent.

use super::mdp_policy::MdpPolicy;
use super::pool::StatePool;
use crate::evaluation::pomdp::occupancy::{OccupancyMeasure, RuleBelief, StageMemory};
use crate::evaluation::pomdp::sparse_pomdp::SparsePomdp;
use crate::model::controller::sparse::{Controller, DefinedRule, UNUSED_MEMORY};
use crate::model::infosets::InfosetId;
use crate::numerics::rng::Rng;
use crate::runtime::heuristics::Heuristic;
use crate::{Result, SolveContext};

/// A gain below this fraction of the expected absolute reward is treated as rounding error.
const RELATIVE_ROUNDING_ERROR: f64 = 1e-11;
/// The tolerance for values and visit counts, as a fraction of the recent gain.
const TOLERANCE_PER_GAIN: f64 = 0.02;
/// The upper limit on that tolerance, relative to the expected absolute reward.
const MAX_RELATIVE_TOLERANCE: f64 = 1e-3;
/// The multiplications that determine the sweep limit of one policy evaluation.
const MAX_EVALUATION_WORK: usize = 30_000_000;
/// The range to which that sweep limit is clamped.
const MIN_SWEEP_LIMIT: usize = 10;
const MAX_SWEEP_LIMIT: usize = 1_000;
/// The multiplications that a search for gains may use in addition to those proportional to the
/// evaluation work.
pub const MIN_SEARCH_WORK: usize = 300_000;

/// The immutable inputs of policy iteration.
#[derive(Clone, Copy)]
pub struct SingleAgentModel<'a> {
    pub pomdp: &'a SparsePomdp,
    pub mdp_policy: &'a MdpPolicy,
}

/// The rules that [`PointBasedPolicyIteration::extract_controller`] copies from each reachable
/// memory state.
#[derive(Clone, Copy)]
pub enum RuleSelection {
    All,
    Reachable,
}

/// Returns `rule_beliefs` in a random order that is biased towards high visit counts.
pub fn shuffle_by_visits<'a>(
    rule_beliefs: &'a [RuleBelief],
    rng: &mut Rng,
) -> impl Iterator<Item = &'a RuleBelief> + use<'a> {
    let priorities = rule_beliefs
        .iter()
        .map(|rule_belief| rule_belief.belief.mass() / (rng.sample_unit() + 1e-9));
    let mut prioritized_beliefs: Vec<_> = priorities.zip(rule_beliefs).collect();
    prioritized_beliefs.sort_by(|(a, _), (b, _)| b.total_cmp(a));
    prioritized_beliefs.into_iter().map(|(_, rule_belief)| rule_belief)
}

pub struct PointBasedPolicyIteration<'a> {
    pub(super) model: &'a SparsePomdp,
    pub(super) pool: StatePool,
    pub(super) mdp_policy: &'a MdpPolicy,
    pub(super) occupancy: OccupancyMeasure,
    /// The truncated belief of each reachable rule.
    pub(super) rule_beliefs: Vec<RuleBelief>,
    /// The gain of the last successful improvement step, reduced after each unsuccessful one.
    pub(super) recent_gain: f64,
    /// The scale of the work limits for finding gains, in multiplications. Each evaluation sets it
    /// to twice the work of that evaluation.
    pub(super) search_work: usize,
    pub(super) rng: Rng,
}

impl<'a> PointBasedPolicyIteration<'a> {
    /// `controller` must have a rule at every infoset for each of its `state_count` memory states.
    pub fn new(
        SingleAgentModel { pomdp: model, mdp_policy }: SingleAgentModel<'a>,
        controller: Controller,
        state_count: usize,
        seed: u64,
        context: &SolveContext,
    ) -> Result<Self> {
        let mut pool = StatePool::new(model, controller, state_count);
        pool.redirect_transitions(model, |_, memory| memory);
        let mut solver = Self {
            model,
            pool,
            mdp_policy,
            occupancy: OccupancyMeasure::default(),
            rule_beliefs: Vec::new(),
            recent_gain: f64::INFINITY,
            search_work: 0,
            rng: Rng::new(seed),
        };
        let occupancy = solver.compute_occupancy(context)?;
        solver.set_occupancy(occupancy, context)?;
        Ok(solver)
    }

    /// Returns the controller's value, which is only as accurate as the search needs. See
    /// [`Self::error`].
    pub fn value(&self) -> f64 {
        self.occupancy.value
    }

    /// Returns an estimate of the absolute error of [`Self::value`].
    pub fn error(&self) -> f64 {
        10.0 * self.occupancy.residual_norm * self.occupancy.expected_absolute_reward
    }

    /// Returns whether the value exceeds `previous_value` by more than the estimated error.
    pub fn has_improved_on(&self, previous_value: f64) -> bool {
        self.value() > previous_value + self.error() + 100.0 * self.min_gain()
    }

    /// Returns the estimated multiplications since the last [`Self::take_work`].
    pub(super) fn work(&self) -> usize {
        self.pool.updater.work
    }

    /// Returns the work counter, and resets it to 0.
    pub fn take_work(&mut self) -> f64 {
        std::mem::take(&mut self.pool.updater.work) as f64
    }

    /// Returns for each stage and memory state its index among the stage's reachable states, or
    /// `None` if it is unreachable. The initial memory state gets the index 0.
    fn compute_compact_indices(&self) -> Vec<Vec<Option<u32>>> {
        let mut indices: Vec<_> =
            self.pool.last_used_rounds.iter().map(|rounds| vec![None; rounds.len()]).collect();
        let mut state_counts = vec![0; indices.len()];
        for StageMemory { stage, memory } in self.occupancy.reachable_memories(self.model) {
            indices[stage][memory].get_or_insert_with(|| {
                state_counts[stage] += 1;
                state_counts[stage] - 1
            });
        }
        indices
    }

    /// Returns the largest number of reachable memory states in any stage.
    pub fn count_reachable_states(&self) -> usize {
        self.compute_compact_indices()
            .iter()
            .map(|indices| indices.iter().flatten().count())
            .max()
            .unwrap_or(1)
    }

    /// Returns the controller that consists of the reachable memory states, numbered consecutively.
    pub fn extract_controller(&self, selection: RuleSelection) -> Controller {
        let indices = self.compute_compact_indices();
        let get_new_memory =
            |stage: Option<u32>, memory: u32| indices[stage? as usize][memory as usize];
        let mut controller = Controller::empty(self.model.dummy_infoset().index());
        let mut copy_rule = |infoset: InfosetId, memory: u32| {
            let Some(new_memory) = get_new_memory(self.model.stage(infoset), memory) else {
                return;
            };
            let mut rule = self.pool.controller.rules[infoset.index()][memory as usize].clone();
            for choice in &mut rule {
                let next_stage = self.model.next_stage(infoset, choice.action);
                choice.next_memory =
                    get_new_memory(next_stage, choice.next_memory).unwrap_or(UNUSED_MEMORY);
            }
            *controller.rule_mut(infoset, new_memory) = rule;
        };
        match selection {
            RuleSelection::All => {
                for DefinedRule { infoset, memory, .. } in self.pool.controller.defined_rules() {
                    copy_rule(infoset, memory);
                }
            }
            RuleSelection::Reachable => {
                for RuleBelief { memory, belief } in &self.rule_beliefs {
                    copy_rule(belief.infoset, *memory);
                }
            }
        }
        controller
    }

    /// Returns the smallest gain in value that is distinguishable from rounding error.
    pub(super) fn min_gain(&self) -> f64 {
        RELATIVE_ROUNDING_ERROR * self.occupancy.expected_absolute_reward
    }

    /// Returns the evaluation tolerance, as a fraction of the expected absolute reward.
    #[expect(clippy::manual_clamp, reason = "without rewards the ratio is NaN, which clamp keeps")]
    pub(super) fn relative_tolerance(&self) -> f64 {
        (TOLERANCE_PER_GAIN * self.recent_gain / self.occupancy.expected_absolute_reward)
            .min(MAX_RELATIVE_TOLERANCE)
            .max(RELATIVE_ROUNDING_ERROR / 100.0)
    }

    /// Returns the occupancy measure of the pool's current rules, warm-started from
    /// `self.occupancy`.
    pub(super) fn compute_occupancy(&mut self, context: &SolveContext) -> Result<OccupancyMeasure> {
        let mut occupancy = OccupancyMeasure::new(
            self.model,
            &self.pool.controller,
            self.pool.initial_memory,
            context,
        )?;
        occupancy.warm_start_from(&self.occupancy);
        self.pool.updater.work +=
            occupancy.solve_visits(self.model, self.relative_tolerance(), context)?;
        Ok(occupancy)
    }

    /// Returns the argument for [`crate::evaluation::pomdp::belief::Belief::truncate`].
    pub(super) fn truncation_threshold(&self) -> f64 {
        if Heuristic::BeliefTruncation.is_enabled() { self.relative_tolerance() } else { 0.0 }
    }

    pub(super) fn update_rule_beliefs(&mut self) {
        let threshold = self.truncation_threshold();
        self.rule_beliefs = self.occupancy.compute_rule_beliefs(self.model);
        self.rule_beliefs.iter_mut().for_each(|rule_belief| rule_belief.belief.truncate(threshold));
    }

    /// Stores `occupancy` as the current occupancy measure, and updates the rule beliefs and the
    /// pool's values.
    pub(super) fn set_occupancy(
        &mut self,
        occupancy: OccupancyMeasure,
        context: &SolveContext,
    ) -> Result<()> {
        let initial_work = self.work();
        self.occupancy = occupancy;
        self.update_rule_beliefs();
        self.pool.round += 1;
        for StageMemory { stage, memory } in self.occupancy.reachable_memories(self.model) {
            self.pool.last_used_rounds[stage][memory] = self.pool.round;
        }
        let sweep_work = 5 * self.model.nodes.len() * self.pool.max_state_count() + 1;
        let reward_scale = self.occupancy.expected_absolute_reward.max(f64::MIN_POSITIVE);
        let tolerance =
            10.0 * self.relative_tolerance() * reward_scale / self.model.typical_episode_length();
        let max_sweeps = (MAX_EVALUATION_WORK / sweep_work).clamp(MIN_SWEEP_LIMIT, MAX_SWEEP_LIMIT);
        self.pool.update_values(self.model, tolerance, max_sweeps, context)?;
        self.search_work = 2 * (self.work() - initial_work);
        Ok(())
    }
}
