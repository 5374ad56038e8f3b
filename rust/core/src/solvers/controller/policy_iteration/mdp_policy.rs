//! The optimal policy of the fully observable MDP, by value iteration, and rollouts that it guides.
//!
//! The input is a POMDP. The output of a rollout is a sequence of beliefs and actions for
//! point-based backups. Following the MDP policy leads a rollout to rewards that are many steps
//! away.

use super::pool::StatePool;
use crate::evaluation::pomdp::belief::{Belief, sample_from_vector};
use crate::evaluation::pomdp::sparse_pomdp::SparsePomdp;
use crate::numerics::rng::Rng;
use crate::runtime::heuristics::Heuristic;
use crate::{Result, SolveContext};

const MAX_SWEEPS: usize = 300;
/// Value iteration stops once a sweep changes no value by more than this fraction of the largest
/// magnitude.
const RELATIVE_TOLERANCE: f64 = 1e-4;
/// A discount slightly below 1, so that the policy prefers short paths if steps have no cost.
const TIE_BREAKING_DISCOUNT: f64 = 1.0 - 1e-6;
/// The probability of a uniformly random action at each step, in half of all rollouts.
const EXPLORATION_RATE: f64 = 0.1;
/// The maximum number of uniformly random actions at the start of a rollout.
const MAX_INITIAL_RANDOM_STEPS: usize = 2;
/// The probability that a rollout starts by repeating one action for a random number of steps.
const ACTION_REPETITION_PROBABILITY: f64 = 0.15;

#[derive(Clone, Copy)]
pub struct RolloutOptions {
    pub max_steps: usize,
    /// The probability that a step takes the pool's best action for the belief instead of the MDP's
    /// action.
    pub pool_action_probability: f64,
    /// The argument for [`Belief::truncate`] after each step.
    pub truncation_threshold: f64,
}

pub struct RolloutStep {
    pub belief: Belief,
    pub action: u32,
}

pub struct MdpPolicy {
    /// For each node, its optimal value under full observability.
    values: Vec<f64>,
}

/// Samples the decision node that follows `state_action`. Returns `None` if a node without
/// successors is reached.
fn sample_next_decision(model: &SparsePomdp, mut state_action: u32, rng: &mut Rng) -> Option<u32> {
    loop {
        let node_index = sample_from_vector(model.successors(state_action), rng)?;
        let node = model.nodes[node_index as usize];
        if node.infoset.is_some() {
            return Some(node_index);
        }
        state_action = node.state;
    }
}

impl MdpPolicy {
    pub fn new(model: &SparsePomdp, context: &SolveContext) -> Result<Self> {
        let mut policy = Self { values: vec![0.0; model.nodes.len()] };
        let mut sweep_count = 0;
        loop {
            context.check_stopped()?;
            let (mut max_change, mut max_magnitude): (f64, f64) = (0.0, 0.0);
            for (node_index, node) in model.nodes.iter().enumerate() {
                let actions = 0..node.infoset.map_or(1, |infoset| model.action_count(infoset));
                let value = actions
                    .map(|action| policy.compute_q_value(model, node.state + action))
                    .fold(f64::NEG_INFINITY, f64::max);
                max_change = max_change
                    .max((value - std::mem::replace(&mut policy.values[node_index], value)).abs());
                max_magnitude = max_magnitude.max(value.abs());
            }
            sweep_count += 1;
            if model.feedback_nodes.is_empty()
                || max_change <= RELATIVE_TOLERANCE * max_magnitude
                || sweep_count == MAX_SWEEPS
            {
                return Ok(policy);
            }
        }
    }

    fn compute_q_value(&self, model: &SparsePomdp, state_action: u32) -> f64 {
        let successor_values = model
            .successors(state_action)
            .iter()
            .map(|entry| entry.weight * self.values[entry.index as usize]);
        model.reward(state_action) + TIE_BREAKING_DISCOUNT * successor_values.sum::<f64>()
    }

    /// Simulates an episode from a node that is sampled from `belief`, and tracks the belief along
    /// it.
    pub fn sample_rollout(
        &self,
        model: &SparsePomdp,
        pool: &mut StatePool,
        mut belief: Belief,
        RolloutOptions { max_steps, pool_action_probability, truncation_threshold }: RolloutOptions,
        rng: &mut Rng,
    ) -> Vec<RolloutStep> {
        let mut steps = Vec::new();
        // The MDP policy never gathers information, so some rollouts start with random actions that
        // may do so.
        let random_step_count = rng
            .sample_index(2 * MAX_INITIAL_RANDOM_STEPS)
            .saturating_sub(MAX_INITIAL_RANDOM_STEPS - 1);
        // Repeating an action, such as moving until a wall blocks the agent, can reveal the state
        // where single random actions do not. This is the temporally extended exploration of
        // Dabney, Ostrovski and Barreto.
        let use_repetition = rng.sample_unit() < ACTION_REPETITION_PROBABILITY
            && Heuristic::ActionRepetition.is_enabled();
        let repetition_count = if use_repetition { rng.sample_index(max_steps) } else { 0 };
        let repeated_action = rng.sample_index(1 << 20) as u32;
        let exploration_rate = *rng.choose(&[0.0, EXPLORATION_RATE]);
        let mut current_node = sample_from_vector(&belief.nodes, rng);
        while let Some(node) = current_node.filter(|_| steps.len() < max_steps) {
            let state = model.nodes[node as usize].state;
            let action_count = model.action_count(belief.infoset);
            let compute_q_value = |action: u32| self.compute_q_value(model, state + action);
            let random_action = rng.sample_index(action_count as usize) as u32;
            let sample = rng.sample_unit();
            let action = if steps.len() < repetition_count {
                repeated_action % action_count
            } else if sample < exploration_rate || steps.len() < random_step_count {
                random_action
            } else if sample < exploration_rate + pool_action_probability {
                pool.find_best_choice(model, &belief).action
            } else {
                // The random rotation breaks ties.
                (0..action_count)
                    .map(|offset| (offset + random_action) % action_count)
                    .max_by(|&a, &b| compute_q_value(a).total_cmp(&compute_q_value(b)))
                    .unwrap_or(0)
            };
            current_node = sample_next_decision(model, state + action, rng);
            let successors = pool.updater.apply_action(model, &belief.nodes, action).beliefs;
            let next_belief =
                current_node.and_then(|node| model.nodes[node as usize].infoset).and_then(
                    |infoset| successors.into_iter().find(|successor| successor.infoset == infoset),
                );
            steps.push(RolloutStep { belief, action });
            let Some(mut next_belief) = next_belief else { break };
            next_belief.truncate(truncation_threshold);
            belief = next_belief.into_normalized();
        }
        steps
    }
}
