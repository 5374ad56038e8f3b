//! The occupancy measure of a single agent's controller, which gives its value and the belief of
//! each rule.
//!
//! The controller induces a Markov chain whose states are the reachable pairs of a state-action and
//! a next memory state. The occupancy measure is the expected visit count of each such product
//! state. Decision nodes are not states of the chain, so all observations with the same choice
//! share one edge.

use std::cmp::Reverse;

use hashbrown::HashMap;

use super::belief::Belief;
use super::sparse_pomdp::SparsePomdp;
use super::sparse_vector::SparseEntry;
use crate::evaluation::markov::{MarkovChain, SparsityPattern};
use crate::model::controller::product::Choice;
use crate::model::controller::sparse::{Controller, UNUSED_MEMORY};
use crate::numerics::bicgstab::{AffineOperator, SolveInfo, solve_fixed_point};
use crate::numerics::digraph::JaggedArray;
use crate::numerics::simd::{blocked_dot, max_abs};
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Error, Result, SolveContext};

const MAX_SWEEPS: usize = 2_000;
/// A larger residual norm indicates non-convergence rather than rounding error.
const MAX_ROUNDING_RESIDUAL: f64 = 1e-7;
/// The maximum error of an exact value, relative to the expected absolute reward.
const RELATIVE_TOLERANCE: f64 = 1e-10;
/// When the tolerance is scaled by a value, the value's magnitude counts as at least this fraction
/// of the expected absolute reward.
const MIN_RELATIVE_MAGNITUDE: f64 = 1e-4;

/// A value with a bound on its absolute error, or an estimate of that error.
#[derive(Clone, Copy)]
pub struct ValueEstimate {
    pub value: f64,
    pub error: f64,
}

/// A memory state, identified by its stage and its index within that stage.
#[derive(Clone, Copy)]
pub struct StageMemory {
    pub stage: usize,
    pub memory: usize,
}

/// The belief at which the rule for `belief.infoset` and `memory` applies. The belief's mass is the
/// rule's expected visit count.
pub struct RuleBelief {
    pub memory: u32,
    pub belief: Belief,
}

/// A state of the induced Markov chain: a state-action pair and the memory state that follows it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct ProductState {
    state_action: u32,
    memory: u32,
}

/// The most recently added edge into a state-action pair, for merging parallel edges.
#[derive(Clone, Copy)]
struct LastEdge {
    next_memory: u32,
    /// The edge's index plus 1, or 0 if there is no edge yet.
    edge_number: usize,
}

/// The position of a node's entry within the rule beliefs under construction.
#[derive(Clone, Copy, Default)]
struct EntryLocation {
    /// The belief's index plus 1, or 0 if the node has no entry yet.
    belief_number: usize,
    entry_index: usize,
}

#[derive(Default)]
pub struct OccupancyMeasure {
    /// The reachable product states, in breadth-first order.
    states: Vec<ProductState>,
    state_indices: HashMap<ProductState, u32>,
    children: JaggedArray<u32>,
    chain: MarkovChain<f64>,
    visits: Vec<f64>,
    pub value: f64,
    /// The sum of `abs(visits * reward)` over all product states, which is the scale for
    /// tolerances.
    pub expected_absolute_reward: f64,
    /// The 1-norm of the residual of `visits`.
    pub residual_norm: f64,
    /// The multiplications for building the chain that [`Self::solve_visits`] has not yet reported.
    construction_work: usize,
}

/// One Gauss-Seidel sweep over the visit counts. The operand is the inflow along backward edges.
struct VisitSweep<'a> {
    occupancy: &'a mut OccupancyMeasure,
    discount: f64,
}

impl VisitSweep<'_> {
    /// Sets the visit count of `state` to its inflow, and adds its outflow to the `inflows` of its
    /// children.
    #[inline(always)]
    fn propagate_inflow(&mut self, state: usize, inflows: &mut [f64]) {
        let OccupancyMeasure { children, chain, visits, .. } = self.occupancy;
        visits[state] = std::mem::take(&mut inflows[state]);
        let outflow = self.discount * visits[state];
        let edges = children.row_range(state);
        for (&child, weight) in
            children.entries[edges.clone()].iter().zip(&chain.transition_probabilities[edges])
        {
            inflows[child as usize] += outflow * weight;
        }
    }
}

impl AffineOperator for VisitSweep<'_> {
    fn apply(&mut self, inflows: &mut [f64], constant_scale: f64) {
        inflows[0] += constant_scale;
        (0..inflows.len()).for_each(|state| self.propagate_inflow(state, inflows));
    }

    fn norm(residual: &[f64]) -> f64 {
        residual.iter().map(|entry| entry.abs()).sum()
    }
}

impl OccupancyMeasure {
    /// Builds the chain that `controller` induces from `initial_memory`. All visit counts are 0
    /// until [`Self::solve_visits`] is called.
    pub fn new(
        model: &SparsePomdp,
        controller: &Controller,
        initial_memory: u32,
        context: &SolveContext,
    ) -> Result<Self> {
        let mut occupancy = Self::default();
        occupancy.intern_state(model, model.initial_state_action, initial_memory);
        let mut children = Vec::new();
        let mut last_edges = vec![
            LastEdge { next_memory: UNUSED_MEMORY, edge_number: 0 };
            model.state_actions.len()
        ];
        while let expanded_count = occupancy.chain.rewards.len()
            && let Some(&ProductState { state_action, memory }) =
                occupancy.states.get(expanded_count)
        {
            if (expanded_count + 1).is_multiple_of(1 << 14) {
                context.check_stopped()?;
            }
            if expanded_count >= 1 << 22 && expanded_count.is_power_of_two() {
                let state_count = occupancy.states.len();
                let bytes =
                    60.0 * (state_count + occupancy.chain.transition_probabilities.len()) as f64;
                MemoryLimit::default().check_bytes(bytes, || {
                    format!("the controller's Markov chain has at least {state_count} states")
                })?;
            }
            let first_edge = occupancy.chain.transition_probabilities.len();
            for successor in model.successors(state_action) {
                let node = model.nodes[successor.index as usize];
                let identity_rule = [Choice { action: 0, next_memory: memory, probability: 1.0 }];
                let choices = match model.agent_infoset(&node) {
                    None => &identity_rule[..],
                    Some(infoset) => match controller.rule(infoset, memory) {
                        Some(rule) => rule,
                        None => return Err(Error::MissingRule { infoset: infoset.0, memory }),
                    },
                };
                for &Choice { action, next_memory, probability } in choices {
                    let last_edge = &mut last_edges[(node.state + action) as usize];
                    if last_edge.next_memory != next_memory || last_edge.edge_number <= first_edge {
                        children.push(occupancy.intern_state(
                            model,
                            node.state + action,
                            next_memory,
                        ));
                        occupancy.chain.transition_probabilities.push(0.0);
                        *last_edge = LastEdge {
                            next_memory,
                            edge_number: occupancy.chain.transition_probabilities.len(),
                        };
                    }
                    occupancy.chain.transition_probabilities[last_edge.edge_number - 1] +=
                        successor.weight * probability;
                }
            }
            occupancy.construction_work +=
                20 + 5 * model.successors(state_action).len() + 15 * children.len();
            occupancy.children.push(children.drain(..));
            occupancy.chain.rewards.push(model.reward(state_action));
            let exit_probability = model.action_infos[state_action as usize].exit_probability;
            occupancy.chain.exit_probabilities.push(exit_probability);
        }
        occupancy.visits = vec![0.0; occupancy.states.len()];
        Ok(occupancy)
    }

    /// Returns the index of a product state, and adds the state if it is new. A `memory` that is
    /// never read is replaced by 0.
    #[inline]
    fn intern_state(&mut self, model: &SparsePomdp, state_action: u32, memory: u32) -> u32 {
        let is_read = memory != UNUSED_MEMORY && !model.successors(state_action).is_empty();
        let state = ProductState { state_action, memory: if is_read { memory } else { 0 } };
        *self.state_indices.entry(state).or_insert_with(|| {
            self.states.push(state);
            self.states.len() as u32 - 1
        })
    }

    /// Returns the memory state of each product state that has successors, in breadth-first order.
    /// A memory state can occur several times.
    pub fn reachable_memories(&self, model: &SparsePomdp) -> impl Iterator<Item = StageMemory> {
        self.states.iter().filter_map(|&ProductState { state_action, memory }| {
            let stage = model.successor_stage(state_action)? as usize;
            Some(StageMemory { stage, memory: memory as usize })
        })
    }

    /// Replaces each memory state by its index in `retained_memories[stage]`. Each of those lists
    /// must be sorted and contain all reachable memory states of its stage.
    pub fn renumber_memories(&mut self, model: &SparsePomdp, retained_memories: &[Vec<usize>]) {
        for ProductState { state_action, memory } in &mut self.states {
            if let Some(stage) = model.successor_stage(*state_action) {
                *memory = retained_memories[stage as usize]
                    .partition_point(|&retained| retained < *memory as usize)
                    as u32;
            }
        }
        self.state_indices.clear();
        self.state_indices.extend(self.states.iter().copied().zip(0..));
    }

    /// Copies the visit counts of `source` as the initial guess for [`Self::solve_visits`].
    pub fn warm_start_from(&mut self, source: &Self) {
        for (visit_count, state) in self.visits.iter_mut().zip(&self.states) {
            *visit_count =
                source.state_indices.get(state).map_or(0.0, |&index| source.visits[index as usize]);
        }
    }

    /// Solves for the visit counts under [`SparsePomdp::search_discount`], until the residual norm
    /// is at most `tolerance`, and updates the value. Returns the estimated number of
    /// multiplications.
    pub fn solve_visits(
        &mut self,
        model: &SparsePomdp,
        tolerance: f64,
        context: &SolveContext,
    ) -> Result<usize> {
        let discount = model.search_discount();
        let mut inflows = vec![0.0; self.states.len()];
        let sweep_count = if model.termination_info.is_some() {
            for (state, visit_count) in self.visits.iter().enumerate() {
                let weights = &self.chain.transition_probabilities[self.children.row_range(state)];
                let edges = self.children.row(state).iter().zip(weights);
                for (&child, weight) in edges.filter(|&(&child, _)| child as usize <= state) {
                    inflows[child as usize] += discount * visit_count * weight;
                }
            }
            let operator = &mut VisitSweep { occupancy: self, discount };
            let SolveInfo { residual_norm, application_count: sweep_count } =
                solve_fixed_point(operator, &mut inflows, tolerance, MAX_SWEEPS, context)?;
            self.residual_norm = residual_norm;
            sweep_count
        } else {
            let mut topological_order: Vec<usize> = (0..inflows.len()).collect();
            topological_order.sort_by_key(|&state| Reverse(self.states[state].state_action));
            inflows[0] = 1.0;
            let mut sweep = VisitSweep { occupancy: self, discount };
            topological_order
                .into_iter()
                .for_each(|state| sweep.propagate_inflow(state, &mut inflows));
            // Sorting and a single sweep cost about as much as this many sweeps.
            4
        };
        let expected_rewards = self
            .visits
            .iter()
            .zip(&self.chain.rewards)
            .map(|(visit_count, reward)| visit_count * reward);
        self.value = expected_rewards.clone().sum();
        self.expected_absolute_reward = expected_rewards.map(f64::abs).sum();
        // In an undiscounted problem, the residual mass may be in a closed class, where it would
        // incur costs until the artificial discount ends the episode. The value is lowered by an
        // estimate of those costs.
        if discount < 1.0
            && self.value < 0.0
            && self.residual_norm > tolerance.max(MAX_ROUNDING_RESIDUAL)
        {
            let total_visits: f64 = self.visits.iter().map(|visit_count| visit_count.abs()).sum();
            self.value -= self.residual_norm.min(1.0) / (1.0 - discount)
                * self.expected_absolute_reward
                / total_visits;
        }
        Ok(sweep_count * (6 * self.states.len() + self.chain.transition_probabilities.len())
            + std::mem::take(&mut self.construction_work))
    }

    /// Returns the value without the artificial discount, to [`RELATIVE_TOLERANCE`], with a bound
    /// on the error from solving the linear system.
    pub fn into_exact_value(
        mut self,
        model: &SparsePomdp,
        context: &SolveContext,
    ) -> Result<ValueEstimate> {
        let Some(termination_info) = model.termination_info else {
            self.solve_visits(model, 0.0, context)?;
            return Ok(ValueEstimate { value: self.value, error: 0.0 });
        };
        if termination_info.max_expected_length.is_finite() {
            let max_absolute_value =
                termination_info.max_expected_length * max_abs(&self.chain.rewards);
            self.solve_visits(model, 1e-6, context)?;
            // If rewards and costs cancel, the target is relative to the net value.
            let target_error = RELATIVE_TOLERANCE
                * self.value.abs().max(MIN_RELATIVE_MAGNITUDE * self.expected_absolute_reward);
            if self.residual_norm * max_absolute_value > target_error {
                self.solve_visits(model, target_error / max_absolute_value, context)?;
            }
            let error = self.residual_norm * max_absolute_value;
            if error <= RELATIVE_TOLERANCE * self.expected_absolute_reward {
                return Ok(ValueEstimate { value: self.value, error });
            }
        }
        self.chain.initial_probabilities = vec![0.0; self.states.len()];
        self.chain.initial_probabilities[0] = 1.0;
        let pattern = SparsityPattern::new(self.children, termination_info);
        let rewards = self.chain.rewards.clone();
        if let Some(classes) = self.chain.add_exits_to_closed_classes(&pattern) {
            if classes
                .is_in_closed_class
                .iter()
                .zip(rewards)
                .any(|(is_closed, reward)| is_closed * reward > 0.0)
            {
                let cause =
                    "with memory, a controller stays for ever in a cycle with a positive reward";
                return Err(Error::Unbounded(format!(
                    "{cause}. Give a horizon, or a discount below 1"
                )));
            }
            if classes.has_infinite_cost[0] > 0.0 {
                return Ok(ValueEstimate { value: f64::NEG_INFINITY, error: 0.0 });
            }
        }
        let solution = pattern.solve(&self.chain, context)?;
        let value = blocked_dot(&self.chain.initial_probabilities, &solution.values);
        if solution.error.is_finite() {
            Ok(ValueEstimate { value, error: solution.error })
        } else {
            Err(Error::Inaccurate)
        }
    }

    /// Returns the belief of each reachable rule, sorted by infoset and then by memory state.
    pub fn compute_rule_beliefs(&self, model: &SparsePomdp) -> Vec<RuleBelief> {
        let memory_count =
            self.states.iter().map(|state| state.memory as usize + 1).max().unwrap_or(0);
        let states_by_memory = JaggedArray::from_pairs(
            memory_count,
            self.states.iter().map(|state| state.memory).zip(0u32..),
        );
        let mut rule_beliefs: Vec<RuleBelief> = Vec::new();
        // For each infoset, the index of its latest belief plus 1.
        let mut belief_numbers = vec![0; model.layout.num_infosets()];
        let mut locations = vec![EntryLocation::default(); model.nodes.len()];
        for memory in 0..memory_count as u32 {
            let previous_belief_count = rule_beliefs.len();
            for &state in states_by_memory.row(memory as usize) {
                let successors = model.successors(self.states[state as usize].state_action);
                for &SparseEntry { index: node, weight } in successors {
                    let Some(infoset) = model.agent_infoset(&model.nodes[node as usize]) else {
                        continue;
                    };
                    let belief_number = &mut belief_numbers[infoset.index()];
                    if *belief_number <= previous_belief_count {
                        rule_beliefs.push(RuleBelief {
                            memory,
                            belief: Belief { infoset, nodes: Vec::new() },
                        });
                        *belief_number = rule_beliefs.len();
                    }
                    let entries = &mut rule_beliefs[*belief_number - 1].belief.nodes;
                    let location = &mut locations[node as usize];
                    if location.belief_number != *belief_number {
                        *location = EntryLocation {
                            belief_number: *belief_number,
                            entry_index: entries.len(),
                        };
                        entries.push(SparseEntry::new(node, f64::MIN_POSITIVE));
                    }
                    entries[location.entry_index].weight +=
                        weight * self.visits[state as usize].max(0.0);
                }
            }
        }
        rule_beliefs.sort_by_key(|rule_belief| rule_belief.belief.infoset);
        rule_beliefs
    }
}
