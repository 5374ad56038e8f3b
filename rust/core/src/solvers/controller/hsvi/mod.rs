//! An upper bound on the value of every controller, by heuristic search value iteration (HSVI).
//!
//! The input is a [`SparsePomdp`]. The output bounds the value of a single agent with perfect
//! recall of all agents' actions and observations. The trials are those of Smith and Simmons's
//! HSVI, and the fast informed bound and the sawtooth approximation are Hauskrecht's.
//!
//! The agent's value `V(b)` at a belief `b` is a maximum of linear functions, one per policy. So
//! `V` is convex and positively homogeneous, and `V(b + b') <= V(b) + V(b')`. Three kinds of data
//! bound `V`:
//!
//! 1. **Corner values.** If `c(s) >= V(s)` for each state `s`, then `V(b) <= c · b`. The initial
//!    corner values are those of the fully observable MDP.
//! 2. **Q-values.** Let `q(s, a)` be the value of an agent that observes each state with a delay of
//!    one step (the fast informed bound). Then `V(b) <= max_a q(·, a) · b`.
//! 3. **Belief points.** If `v >= V(p)`, and `b - r p` is nonnegative, then
//!    `V(b) <= r v + c · (b - r p)` (the sawtooth).
//!
//! `V(b)` is the best action's reward plus the sum of `V` over the successor beliefs. A Bellman
//! backup of upper bounds is therefore an upper bound, so every stored number is valid at all
//! times. A trial follows the action with the highest bound towards unexplored beliefs, and then
//! backs up its path in reverse.
//!
//! **Rounding.** Let each weight of a belief have a relative error of at most `d`. Under any policy
//! with expected gains `G` and costs `C`, the value `V = G - C` then changes by at most
//! `d (G + C) = d (2 G - V)`, and `G` is at most the belief's mass times `max_gain`. The sums over
//! rewards, Q-values and corner values have errors of the same size. So each step adds `d` times
//! the sum of its terms' magnitudes and twice the gains. A belief point is defined by its stored
//! weights, so it is exact.
//!
//! **Cycles.** Two kinds of cycle would prevent convergence. The agent cannot count the iterations
//! of a chance-only cycle, so a backup unrolls such a cycle until its remaining mass is negligible.
//! The other kind is handled by `zero_reward_cycles`.

mod greedy;
mod sawtooth;
#[cfg(test)]
mod tests;
mod zero_reward_cycles;

pub use greedy::ExtractionOptions;

use crate::evaluation::pomdp::belief::{
    Belief, BeliefTransition, BeliefUpdater, sample_from_vector, sample_index,
};
use crate::evaluation::pomdp::sparse_pomdp::SparsePomdp;
use crate::evaluation::pomdp::sparse_vector::{
    SparseEntry, SparseVector, merge_duplicates, sum_weights,
};
use crate::evaluation::relaxation::nodes::{NodeBounds, compute_node_bounds};
use crate::numerics::rng::Rng;
use crate::numerics::rounding::RoundingSite;
use crate::numerics::simd::add_multiple;
use crate::{Result, SolveContext};
use sawtooth::{BoundWithMagnitude, SawtoothBound};
use zero_reward_cycles::{ExitAction, ZeroRewardCycleDetector};

/// A finite substitute for minus infinity.
const MIN_VALUE: f64 = -1e250;
/// A bound of at least this magnitude is reported as infinite.
const INFINITY_THRESHOLD: f64 = 1e200;
/// A chance-only cycle is unrolled until at most this fraction of the belief's mass remains in it.
const CHANCE_CYCLE_TOLERANCE: f64 = 1e-12;
/// The maximum number of multiplications for unrolling chance-only cycles in one backup.
const MAX_CHANCE_CYCLE_WORK: usize = 2_000_000;
/// A call of [`HsviUpperBound::tighten`] is stalled if it lowers the bound by at most this fraction
/// of the estimated rounding error.
const STALL_TOLERANCE: f64 = 1e-3;
/// The bound has converged after this many consecutive stalled calls.
const STALLED_CALLS_FOR_CONVERGENCE: u32 = 8;
/// The fast informed bound has converged once further sweeps would lower no Q-value by more than
/// about this fraction of the largest absolute corner value.
const SWEEP_TOLERANCE: f64 = 1e-3;
const MAX_SWEEPS: usize = 5_000;
/// The approximate number of multiplications in one call of [`HsviUpperBound::tighten`].
const WORK_PER_CALL: usize = 1_000_000;
/// A trial ends after adding a random number of belief points, from 1 to this maximum.
const MAX_NEW_POINTS_PER_TRIAL: usize = 12;
/// The probability that a trial starts at a corner of the belief simplex.
const CORNER_START_PROBABILITY: f64 = 0.3;
/// The probability that a trial step samples the observation by its probability alone, ignoring
/// uncertainty.
const UNGUIDED_STEP_PROBABILITY: f64 = 0.1;
const MAX_CORNER_CANDIDATES: usize = 1_000;

/// The progress of one sweep of the fast informed bound over all states.
#[derive(Clone, Copy, Default)]
struct SweepProgress {
    completed_states: usize,
    /// The largest decrease of a Q-value in this sweep.
    max_decrease: f64,
}

/// The result of a Bellman backup of one action.
struct ActionBackup {
    upper_bound: f64,
    successors: Vec<Belief>,
}

/// The action with the highest upper bound at a belief.
struct GreedyAction {
    action: usize,
    successors: Vec<Belief>,
}

/// The beliefs from which a trial samples its next step.
struct TrialFrontier {
    beliefs: Vec<Belief>,
    /// For each belief, its mass times its unexplored fraction.
    uncertainties: Vec<f64>,
}

pub struct HsviUpperBound<'a> {
    model: &'a SparsePomdp,
    sawtooth: SawtoothBound,
    /// The fast informed bound of each state-action pair.
    q_values: Vec<f64>,
    /// The states of all decision nodes.
    states: Vec<u32>,
    /// For each of `states`, one of its decision nodes. Indexed by state.
    representative_nodes: Vec<u32>,
    /// `None` once the fast informed bound has converged.
    sweep_progress: Option<SweepProgress>,
    sweep_count: usize,
    /// The maximum number of rounding errors that a weight or a reward accumulates in one step.
    roundings_per_step: usize,
    /// An upper bound on the expected sum of positive rewards from any node.
    max_gain: f64,
    /// States that were sampled during recent trials, at which later trials may start.
    corner_candidates: Vec<u32>,
    /// The value of the work counter when pending corner values were last applied.
    last_corner_update_work: usize,
    /// The number of consecutive stalled calls. See [`STALL_TOLERANCE`].
    stalled_calls: u32,
    cycle_detector: ZeroRewardCycleDetector,
    updater: BeliefUpdater,
    rng: Rng,
    /// The upper bound on the exact value of every controller, including all rounding errors.
    pub value: f64,
}

/// Returns the maximum number of floating-point operations on a weight or a reward between two
/// decisions.
fn count_roundings_per_step(model: &SparsePomdp) -> usize {
    // In a cyclic model, probabilities whose sum is 1 up to rounding represent an exact
    // distribution, so the deviation of the sum counts as rounding error.
    let count_roundings = |state_action: u32| {
        let action_info = model.action_infos[state_action as usize];
        let sum = sum_weights(model.successors(state_action));
        let deviation = (sum + action_info.exit_probability - 1.0).abs() / f64::EPSILON;
        action_info.rounding_count as usize
            + if model.termination_info.is_some() { deviation as usize } else { 0 }
    };
    let layer_count = 2 + model.nodes.iter().map(|node| node.height as usize).max().unwrap_or(0);
    let max_roundings =
        (0..model.state_actions.len() as u32).map(count_roundings).max().unwrap_or(0);
    layer_count * (max_roundings + model.nodes.len() + 8)
}

/// Returns the index of the last maximum of `action_bounds`.
fn find_argmax(action_bounds: &[f64]) -> usize {
    let argmax =
        (0..action_bounds.len()).max_by(|&a, &b| action_bounds[a].total_cmp(&action_bounds[b]));
    argmax.expect("every infoset has an action")
}

impl<'a> HsviUpperBound<'a> {
    /// Initialises the bound from the fully observable MDP. `mdp_timeout` is the time limit in
    /// seconds for each MDP solve.
    pub fn new(model: &'a SparsePomdp, mdp_timeout: f64, context: &SolveContext) -> Result<Self> {
        let NodeBounds { upper_bounds: node_bounds, max_positive_reward: max_gain } =
            compute_node_bounds(
                &model.folded_graph,
                model.termination_info,
                &model.layout,
                mdp_timeout,
                context,
            )?;
        let mut corner_values = vec![f64::INFINITY; model.state_actions.len()];
        let mut q_values = corner_values.clone();
        let (mut states, mut representative_nodes) = (Vec::new(), vec![0; corner_values.len()]);
        for (node_index, (node, &folded_node)) in
            (0..).zip(model.nodes.iter().zip(&model.folded_nodes))
        {
            let Some(infoset) = node.infoset else { continue };
            let corner_value = &mut corner_values[node.state as usize];
            states.extend(corner_value.is_infinite().then_some(node.state));
            // An unreachable node has the bound minus infinity, which is not valid for the other
            // nodes of its state. So the corner value is the maximum over the state's nodes.
            let node_bound = node_bounds[folded_node as usize].clamp(MIN_VALUE, -MIN_VALUE);
            *corner_value =
                if corner_value.is_infinite() { node_bound } else { corner_value.max(node_bound) };
            representative_nodes[node.state as usize] = node_index;
            q_values[node.state as usize..][..model.action_count(infoset) as usize]
                .fill(*corner_value);
        }
        let mut bound = Self {
            model,
            sawtooth: SawtoothBound::new(corner_values),
            q_values,
            states,
            representative_nodes,
            sweep_progress: Some(SweepProgress::default()),
            sweep_count: 0,
            roundings_per_step: count_roundings_per_step(model),
            max_gain,
            corner_candidates: Vec::new(),
            last_corner_update_work: 0,
            stalled_calls: 0,
            cycle_detector: ZeroRewardCycleDetector::default(),
            updater: BeliefUpdater::new(model),
            rng: Rng::new(0),
            value: f64::INFINITY,
        };
        bound.update_root_bound();
        Ok(bound)
    }

    /// Returns `belief` with each node replaced by its state.
    fn map_to_states(&self, belief: &Belief) -> SparseVector {
        let map_entry = |entry: &SparseEntry| {
            SparseEntry::new(self.model.nodes[entry.index as usize].state, entry.weight)
        };
        belief.nodes.iter().map(map_entry).collect()
    }

    /// Returns a belief over nodes that has the same value as the belief over `states`.
    fn map_to_nodes(&self, states: &[SparseEntry]) -> Belief {
        let map_entry = |entry: &SparseEntry| {
            SparseEntry::new(self.representative_nodes[entry.index as usize], entry.weight)
        };
        let nodes: SparseVector = states.iter().map(map_entry).collect();
        let infoset = self.model.nodes[nodes[0].index as usize]
            .infoset
            .expect("a representative is a decision node");
        Belief { infoset, nodes }
    }

    /// Returns the belief that has all its mass on `state`.
    fn make_corner_belief(&self, state: u32) -> Belief {
        self.map_to_nodes(&[SparseEntry::new(state, 1.0)])
    }

    /// Returns the fast informed bound of each action at `belief`, excluding the rounding error
    /// bound.
    fn compute_informed_bounds(&mut self, belief: &Belief) -> Vec<f64> {
        let mut action_bounds = vec![0.0; self.model.action_count(belief.infoset) as usize];
        for entry in &belief.nodes {
            let state = self.model.nodes[entry.index as usize].state;
            add_multiple(&mut action_bounds, entry.weight, &self.q_values[state as usize..]);
        }
        self.updater.work += belief.nodes.len() * (2 + action_bounds.len() / 2);
        action_bounds
    }

    /// Repeatedly replaces the dummy infoset's belief in `transition` by its successors. Returns
    /// the number of unrolled steps.
    fn unroll_chance_cycles(&mut self, transition: &mut BeliefTransition) -> usize {
        let BeliefTransition { reward, beliefs } = transition;
        let dummy_infoset = self.model.dummy_infoset();
        let min_mass = CHANCE_CYCLE_TOLERANCE * beliefs.iter().map(Belief::mass).sum::<f64>();
        let work_limit = self.updater.work + MAX_CHANCE_CYCLE_WORK;
        let mut step_count = 0;
        while self.updater.work < work_limit
            && let Some(index) = beliefs
                .iter()
                .position(|belief| belief.infoset == dummy_infoset && belief.mass() > min_mass)
        {
            let step = self.updater.apply_action(self.model, &beliefs.swap_remove(index).nodes, 0);
            for successor in step.beliefs {
                match beliefs.iter_mut().find(|belief| belief.infoset == successor.infoset) {
                    Some(belief) => belief.nodes.extend(successor.nodes),
                    None => beliefs.push(successor),
                }
            }
            self.updater.work += 20 + beliefs.len();
            *reward += step.reward;
            step_count += 1;
        }
        if step_count > 0 {
            beliefs.iter_mut().for_each(|belief| merge_duplicates(&mut belief.nodes));
        }
        step_count
    }

    /// Bounds the reward of `transition` plus the values of its beliefs, including all rounding
    /// errors. Without `use_sawtooth`, only the fast informed bound is used and chance-only cycles
    /// are not unrolled.
    fn back_up_transition(
        &mut self,
        mut transition: BeliefTransition,
        use_sawtooth: bool,
    ) -> ActionBackup {
        let step_count =
            1 + if use_sawtooth { self.unroll_chance_cycles(&mut transition) } else { 0 };
        let BeliefTransition { reward, beliefs } = transition;
        let (mut sum, mut magnitude) = (reward, reward.abs() + 2.0 * self.max_gain);
        for belief in &beliefs {
            let informed_bound =
                self.compute_informed_bounds(belief).into_iter().fold(f64::NEG_INFINITY, f64::max);
            let sawtooth_bound = match use_sawtooth {
                true => {
                    self.sawtooth.interpolate(&self.map_to_states(belief), &mut self.updater.work)
                }
                false => BoundWithMagnitude { value: f64::INFINITY, magnitude: 0.0 },
            };
            let bound = match sawtooth_bound.value < informed_bound {
                true => sawtooth_bound,
                false => {
                    BoundWithMagnitude { value: informed_bound, magnitude: informed_bound.abs() }
                }
            };
            sum += bound.value;
            magnitude += bound.magnitude + 2.0 * belief.mass() * self.max_gain;
        }
        let upper_bound = (sum + self.compute_error_bound(step_count, magnitude)).max(MIN_VALUE);
        ActionBackup { upper_bound, successors: beliefs }
    }

    /// Returns the rounding error bound for `step_count` steps on terms of total `magnitude`, plus
    /// a bound for weights that underflow.
    fn compute_error_bound(&self, step_count: usize, magnitude: f64) -> f64 {
        RoundingSite::Beliefs.error_bound(step_count * self.roundings_per_step, magnitude)
            + RoundingSite::Underflow.error_bound(1, 1e-164)
    }

    /// Returns the estimated part of the bound that is due to rounding, or 0 until the bound has
    /// converged.
    pub fn converged_rounding_error(&self) -> f64 {
        if self.stalled_calls >= STALLED_CALLS_FOR_CONVERGENCE {
            self.estimate_rounding_error()
        } else {
            0.0
        }
    }

    /// Returns a conservative estimate of the sum of the rounding error bounds over one episode.
    fn estimate_rounding_error(&self) -> f64 {
        let error = self.model.typical_episode_length().max(1.0)
            * self.compute_error_bound(4, self.value.abs() + 2.0 * self.max_gain);
        if error.is_finite() { error } else { 0.0 }
    }

    fn back_up_action(
        &mut self,
        belief: &Belief,
        action: usize,
        use_sawtooth: bool,
    ) -> ActionBackup {
        let transition = self.updater.apply_action(self.model, &belief.nodes, action as u32);
        self.back_up_transition(transition, use_sawtooth)
    }

    /// Like [`Self::back_up_action`] with the sawtooth. If `action` leads into a zero-reward cycle,
    /// the cycle's best exit also bounds it, and the successors are those of that exit.
    fn back_up_with_cycle_exits(&mut self, belief: &Belief, action: usize) -> ActionBackup {
        let direct_backup = self.back_up_action(belief, action, true);
        let states = self.map_to_states(belief);
        let exits =
            self.cycle_detector.find_exits(self.model, &mut self.updater, &states, action as u32);
        let Some(exits) = exits else { return direct_backup };
        // Staying in the cycle has the value 0.
        let mut best_exit = ActionBackup { upper_bound: 0.0, successors: Vec::new() };
        for ExitAction { states, action } in exits {
            let backup = self.back_up_action(&self.map_to_nodes(&states), action as usize, true);
            if backup.upper_bound > best_exit.upper_bound {
                best_exit = backup;
            }
        }
        // Within the cycle, rounding occurs only where the weights of two states are summed.
        let error_bound = self.compute_error_bound(1, best_exit.upper_bound + 2.0 * self.max_gain);
        let upper_bound = direct_backup.upper_bound.min(best_exit.upper_bound + error_bound);
        ActionBackup { upper_bound, successors: best_exit.successors }
    }

    /// Updates `self.value`, and returns the beliefs at the first decision.
    fn update_root_bound(&mut self) -> Vec<Belief> {
        let transition = self.updater.start_episode(self.model);
        let ActionBackup { upper_bound, successors } = self.back_up_transition(transition, true);
        let is_infinite = upper_bound.abs() >= INFINITY_THRESHOLD;
        self.value =
            self.value.min(if is_infinite { upper_bound * f64::INFINITY } else { upper_bound });
        successors
    }

    /// Backs up the Q-values of `state` and queues its new corner value. Returns the largest
    /// decrease of a Q-value.
    fn back_up_state(&mut self, state: u32, use_sawtooth: bool) -> f64 {
        let belief = self.make_corner_belief(state);
        let (mut max_decrease, mut max_q_value): (f64, f64) = (0.0, MIN_VALUE);
        for action in 0..self.model.action_count(belief.infoset) as usize {
            let upper_bound = self.back_up_action(&belief, action, use_sawtooth).upper_bound;
            let q_value = &mut self.q_values[state as usize + action];
            max_decrease = max_decrease.max(*q_value - upper_bound);
            *q_value = q_value.min(upper_bound);
            max_q_value = max_q_value.max(*q_value);
        }
        self.sawtooth.queue_corner_update(state, max_q_value);
        max_decrease
    }

    fn apply_corner_updates(&mut self) {
        self.sawtooth.apply_corner_updates();
        self.updater.work += self.sawtooth.corner_update_work();
        self.last_corner_update_work = self.updater.work;
    }

    fn make_frontier(&self, beliefs: Vec<Belief>) -> TrialFrontier {
        let get_unexplored_fraction = |belief| {
            let point_index = self.sawtooth.find_point(&self.map_to_states(belief));
            point_index.map_or(1.0, |index| self.sawtooth.points[index].unexplored_fraction)
        };
        let uncertainties =
            beliefs.iter().map(|belief| belief.mass() * get_unexplored_fraction(belief)).collect();
        TrialFrontier { beliefs, uncertainties }
    }

    /// Tightens the largest of `action_bounds` by a backup, until the largest is one that is
    /// already backed up.
    fn select_greedy_action(&mut self, belief: &Belief, action_bounds: &mut [f64]) -> GreedyAction {
        let mut successors_by_action = vec![None; action_bounds.len()];
        loop {
            let action = find_argmax(action_bounds);
            if let Some(successors) = successors_by_action[action].take() {
                return GreedyAction { action, successors };
            }
            let ActionBackup { upper_bound, successors } =
                self.back_up_with_cycle_exits(belief, action);
            action_bounds[action] = action_bounds[action].min(upper_bound);
            successors_by_action[action] = Some(successors);
        }
    }

    /// Backs up the best actions of a belief point, and returns the successors of its greedy
    /// action.
    fn back_up_point(&mut self, point_index: usize) -> TrialFrontier {
        let belief = self.map_to_nodes(&self.sawtooth.points[point_index].states);
        let mut action_bounds = self.sawtooth.points[point_index].action_bounds.clone();
        for (bound, informed_bound) in
            action_bounds.iter_mut().zip(self.compute_informed_bounds(&belief))
        {
            let magnitude = informed_bound.abs() + 2.0 * self.max_gain;
            *bound = bound.min(informed_bound + self.compute_error_bound(1, magnitude));
        }
        let successors = self.select_greedy_action(&belief, &mut action_bounds).successors;
        let frontier = self.make_frontier(successors);
        self.sawtooth.update_point(point_index, action_bounds, frontier.uncertainties.iter().sum());
        self.updater.work += 500;
        frontier
    }

    /// Samples one path of beliefs under the greedy policy, and backs up its points in both
    /// directions.
    fn run_trial(&mut self, context: &SolveContext) -> Result<()> {
        let mut initial_beliefs = self.update_root_bound();
        if self.rng.sample_unit() < CORNER_START_PROBABILITY && !self.corner_candidates.is_empty() {
            let state = self
                .corner_candidates
                .swap_remove(self.rng.sample_index(self.corner_candidates.len()));
            self.back_up_state(state, true);
            initial_beliefs = vec![self.make_corner_belief(state)];
        }
        let mut frontier = self.make_frontier(initial_beliefs);
        let max_depth = self
            .model
            .termination_info
            .map_or(1e4, |info| (3.0 * info.typical_length).clamp(40.0, 300.0));
        let max_point_count =
            self.sawtooth.points.len() + 1 + self.rng.sample_index(MAX_NEW_POINTS_PER_TRIAL);
        let mut path = Vec::new();
        while (path.len() as f64) < max_depth && self.sawtooth.points.len() < max_point_count {
            context.check_stopped()?;
            let guided_index = sample_index(frontier.uncertainties.iter().copied(), &mut self.rng);
            let unguided_index =
                sample_index(frontier.beliefs.iter().map(Belief::mass), &mut self.rng);
            let belief_index = guided_index
                .filter(|_| self.rng.sample_unit() > UNGUIDED_STEP_PROBABILITY)
                .or(unguided_index);
            let Some(belief) = belief_index.map(|index| &frontier.beliefs[index]) else { break };
            let (states, action_count) =
                (self.map_to_states(belief), self.model.action_count(belief.infoset));
            let sampled_state = sample_from_vector(&states, &mut self.rng);
            if self.corner_candidates.len() < MAX_CORNER_CANDIDATES {
                self.corner_candidates.extend(sampled_state);
            }
            let existing_index = self.sawtooth.find_point(&states);
            let Some(point_index) =
                existing_index.or_else(|| self.sawtooth.add_point(states, action_count as usize))
            else {
                break;
            };
            path.push(point_index);
            frontier = self.back_up_point(point_index);
        }
        for point_index in path.into_iter().rev().skip(1) {
            context.check_stopped()?;
            self.back_up_point(point_index);
        }
        self.updater.work += 500;
        if self.updater.work
            > self.last_corner_update_work + 10 * self.sawtooth.corner_update_work()
        {
            self.apply_corner_updates();
        }
        Ok(())
    }

    /// Completes a sweep whose largest decrease of a Q-value was `max_decrease`. Returns the
    /// initial progress of the next sweep, or `None` if the fast informed bound has converged.
    fn finish_sweep(&mut self, max_decrease: f64) -> Option<SweepProgress> {
        self.apply_corner_updates();
        self.sweep_count += 1;
        let magnitudes =
            self.states.iter().map(|&state| self.sawtooth.corner_values[state as usize].abs());
        let has_converged = max_decrease * self.model.typical_episode_length()
            <= SWEEP_TOLERANCE * magnitudes.fold(0.0, f64::max);
        let needs_sweep = !has_converged
            && self.model.termination_info.is_some()
            && self.sweep_count < MAX_SWEEPS;
        needs_sweep.then(SweepProgress::default)
    }

    /// Runs sweeps of the fast informed bound until it has converged, and trials after that, for
    /// about [`WORK_PER_CALL`] multiplications. Returns that amount of work.
    pub fn tighten(&mut self, context: &SolveContext) -> Result<f64> {
        let (work_limit, previous_value) = (self.updater.work + WORK_PER_CALL, self.value);
        while self.updater.work < work_limit {
            context.check_stopped()?;
            self.sweep_progress = match self.sweep_progress {
                None => self.run_trial(context).map(|()| None)?,
                Some(SweepProgress { completed_states, max_decrease })
                    if completed_states < self.states.len() =>
                {
                    self.updater.work += 100;
                    let decrease = self.back_up_state(self.states[completed_states], false);
                    Some(SweepProgress {
                        completed_states: completed_states + 1,
                        max_decrease: max_decrease.max(decrease),
                    })
                }
                Some(SweepProgress { max_decrease, .. }) => self.finish_sweep(max_decrease),
            };
        }
        self.update_root_bound();
        let is_stalled = self.sweep_progress.is_none()
            && previous_value - self.value <= STALL_TOLERANCE * self.estimate_rounding_error();
        self.stalled_calls = if is_stalled { self.stalled_calls + 1 } else { 0 };
        Ok(WORK_PER_CALL as f64)
    }
}
