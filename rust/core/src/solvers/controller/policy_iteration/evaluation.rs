//! Policy evaluation for the state pool, by Gauss-Seidel sweeps with BiCGSTAB acceleration.
//!
//! The inputs are the pool's rules, and its previous values as the initial guess. The output is the
//! value of each memory state at every node. A sweep is vectorised over the memory states, so its
//! cost is linear in their number.

use super::pool::StatePool;
use crate::evaluation::pomdp::sparse_pomdp::{PomdpNode, SparsePomdp};
use crate::model::controller::product::Choice;
use crate::model::controller::sparse::DefinedRule;
use crate::numerics::bicgstab::{AffineOperator, SolveInfo, solve_fixed_point};
use crate::numerics::simd::{Isa, add_multiple, max_abs};
use crate::{Result, SolveContext};

/// The Q-values of a POMDP state are cached if the state has at least this many nodes per action,
/// not counting its first node.
const MIN_NODES_PER_ACTION_FOR_CACHE: f64 = 0.5;

/// A choice of the rule for the memory state `memory`.
#[derive(Clone, Copy)]
struct RuleChoice {
    memory: u32,
    choice: Choice,
}

/// The location of a node's cached Q-values.
#[derive(Clone, Copy)]
struct CacheSlot {
    offset: usize,
    /// Whether the node is the first of its state, and therefore computes the cached values.
    is_first_node: bool,
}

/// One Gauss-Seidel sweep in reverse topological order. The operand holds the values of the
/// feedback nodes.
struct ValueSweep<'a> {
    model: &'a SparsePomdp,
    pool: &'a mut StatePool,
    /// For each infoset, the choices of all its rules.
    choices: Vec<Vec<RuleChoice>>,
    /// For each node, its slot in `q_value_cache`, or `None` if its Q-values are not cached.
    cache_slots: Vec<Option<CacheSlot>>,
    /// Each slot is indexed by action and next memory state.
    q_value_cache: Vec<f64>,
}

/// Overwrites `q_values` with the Q-value of `state_action` for each next memory state. The
/// immediate reward is multiplied by `reward_scale`.
#[inline(always)]
fn compute_q_values(
    model: &SparsePomdp,
    pool: &StatePool,
    state_action: u32,
    reward_scale: f64,
    q_values: &mut [f64],
) {
    q_values.fill(reward_scale * model.reward(state_action));
    let discount = model.search_discount();
    for successor in model.successors(state_action) {
        add_multiple(
            q_values,
            discount * successor.weight,
            &pool.values[successor.index as usize * pool.capacity..],
        );
    }
}

impl<'a> ValueSweep<'a> {
    fn new(model: &'a SparsePomdp, pool: &'a mut StatePool) -> Self {
        let mut choices = vec![Vec::new(); pool.controller.rules.len()];
        for DefinedRule { infoset, memory, rule } in pool.controller.defined_rules() {
            choices[infoset.index()]
                .extend(rule.iter().map(|&choice| RuleChoice { memory, choice }));
        }
        let mut node_counts = vec![0; model.state_actions.len()];
        model.nodes.iter().for_each(|node| node_counts[node.state as usize] += 1);
        let (mut offsets, mut cache_size) = (vec![None; model.state_actions.len()], 0);
        let assign_cache_slot = |node: &PomdpNode| {
            let (state, action_count) = (node.state as usize, model.action_count(node.infoset?));
            if f64::from(node_counts[state] - 1)
                < MIN_NODES_PER_ACTION_FOR_CACHE * f64::from(action_count)
            {
                return None;
            }
            let is_first_node = offsets[state].is_none();
            let offset = *offsets[state].get_or_insert(cache_size);
            cache_size += if is_first_node { action_count as usize * pool.capacity } else { 0 };
            Some(CacheSlot { offset, is_first_node })
        };
        let cache_slots = model.nodes.iter().map(assign_cache_slot).collect();
        Self { model, pool, choices, cache_slots, q_value_cache: vec![0.0; cache_size] }
    }

    /// Overwrites `node_values` with the value of each memory state at the node `node_index`.
    #[inline(always)]
    fn back_up_node(&mut self, node_index: usize, reward_scale: f64, node_values: &mut [f64]) {
        let (model, pool) = (self.model, &*self.pool);
        let node = model.nodes[node_index];
        let Some(infoset) = model.agent_infoset(&node) else {
            return compute_q_values(model, pool, node.state, reward_scale, node_values);
        };
        let (capacity, discount) = (pool.capacity, model.search_discount());
        node_values.fill(0.0);
        if let Some(CacheSlot { offset, is_first_node }) = self.cache_slots[node_index] {
            let cache = &mut self.q_value_cache[offset..];
            for action in (0..model.action_count(infoset)).filter(|_| is_first_node) {
                let state_count =
                    model.next_stage(infoset, action).map_or(1, |stage| pool.state_count(stage));
                let q_values = &mut cache[action as usize * capacity..][..state_count];
                compute_q_values(model, pool, node.state + action, reward_scale, q_values);
            }
            for &RuleChoice { memory, choice } in &self.choices[infoset.index()] {
                node_values[memory as usize] += choice.probability
                    * cache[choice.action as usize * capacity + choice.next_memory as usize];
            }
            return;
        }
        for &RuleChoice { memory, choice } in &self.choices[infoset.index()] {
            let state_action = node.state + choice.action;
            let mut future_value = 0.0;
            for successor in model.successors(state_action) {
                future_value += successor.weight
                    * pool.values
                        [successor.index as usize * capacity + choice.next_memory as usize];
            }
            node_values[memory as usize] += choice.probability
                * (reward_scale * model.reward(state_action) + discount * future_value);
        }
    }
}

impl AffineOperator for ValueSweep<'_> {
    fn apply(&mut self, feedback_values: &mut [f64], reward_scale: f64) {
        let (model, capacity) = (self.model, self.pool.capacity);
        self.pool.scatter_feedback_values(model, feedback_values);
        let mut buffer = vec![0.0; capacity];
        Isa::selected().run(
            #[inline(always)]
            || {
                for (node_index, node) in model.nodes.iter().enumerate() {
                    let node_values = &mut buffer[..self.pool.state_count(node.stage)];
                    self.back_up_node(node_index, reward_scale, node_values);
                    self.pool.values[node_index * capacity..][..node_values.len()]
                        .copy_from_slice(node_values);
                }
            },
        );
        self.pool.gather_feedback_values(model, feedback_values);
    }

    fn norm(residual: &[f64]) -> f64 {
        max_abs(residual)
    }
}

impl StatePool {
    /// Copies the values of all feedback nodes into consecutive parts of `vector`.
    fn gather_feedback_values(&self, model: &SparsePomdp, mut vector: &mut [f64]) {
        for &node in &model.feedback_nodes {
            let state_count = self.state_count(model.nodes[node as usize].stage);
            let destination =
                vector.split_off_mut(..state_count).expect("the vector covers every feedback node");
            destination
                .copy_from_slice(&self.values[node as usize * self.capacity..][..state_count]);
        }
    }

    /// Copies consecutive parts of `vector` into the values of the feedback nodes.
    fn scatter_feedback_values(&mut self, model: &SparsePomdp, mut vector: &[f64]) {
        for &node in &model.feedback_nodes {
            let state_count = self.state_count(model.nodes[node as usize].stage);
            let source =
                vector.split_off(..state_count).expect("the vector covers every feedback node");
            self.values[node as usize * self.capacity..][..state_count].copy_from_slice(source);
        }
    }

    /// Iterates on the values until the residual's maximum norm is at most `tolerance`, or for
    /// `max_sweeps` sweeps.
    pub fn update_values(
        &mut self,
        model: &SparsePomdp,
        tolerance: f64,
        max_sweeps: usize,
        context: &SolveContext,
    ) -> Result<()> {
        let dimension = model
            .feedback_nodes
            .iter()
            .map(|&node| self.state_count(model.nodes[node as usize].stage))
            .sum();
        let mut feedback_values = vec![0.0; dimension];
        self.gather_feedback_values(model, &mut feedback_values);
        let SolveInfo { application_count: sweep_count, .. } = solve_fixed_point(
            &mut ValueSweep::new(model, self),
            &mut feedback_values,
            tolerance,
            max_sweeps,
            context,
        )?;
        let stages = self.stage_nodes.iter().zip(&self.last_used_rounds);
        let value_count: usize = stages.map(|(nodes, rounds)| nodes.len() * rounds.len()).sum();
        self.updater.work += sweep_count * (5 * value_count + dimension * 3);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::controller::Controller;
    use crate::numerics::rng::Rng;
    use crate::solvers::controller::tests::make_ring_pomdp;

    /// Each state of the ring POMDP has three nodes and two actions, so its Q-values are cached.
    #[test]
    fn pool_values_match_occupancy_value() {
        let context = &SolveContext::default();
        for (seed, horizon) in (0..10).zip([None, Some(4)].into_iter().cycle()) {
            let graph = make_ring_pomdp(seed, 2, 1, horizon);
            let model = SparsePomdp::new(&graph, context).unwrap();
            let controller = Controller::new_random(graph.layout(), 3, &mut Rng::new(seed));
            let mut pool = StatePool::new(&model, controller.clone(), 3);
            pool.redirect_transitions(&model, |_, memory| memory);
            assert!(ValueSweep::new(&model, &mut pool).cache_slots.iter().any(Option::is_some));
            pool.update_values(&model, 1e-12, 1_000, context).unwrap();
            let initial_stage = model.initial_stage().unwrap();
            let future_value =
                pool.compute_memory_values(initial_stage, model.initial_distribution())[0];
            let value = model.reward(model.initial_state_action) + future_value;
            assert!((value - controller.compute_value(&graph, context).unwrap()).abs() < 1e-8);
        }
    }
}
