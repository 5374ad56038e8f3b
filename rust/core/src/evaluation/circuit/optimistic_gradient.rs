//! The optimistic gradient, which assumes that later decisions will improve.
//!
//! The true gradient evaluates an action under the current strategy at later nodes, so it discards
//! a good action before the decisions after it are optimised. Here a node has the value `mean + λ
//! (max - mean)` of its action values, where `mean` is the expectation under the strategy and `λ`
//! is the optimism. Reach probabilities are unchanged. Big-M costs are clipped, and episodes that
//! may never terminate are slightly discounted.

use std::sync::OnceLock;

use rayon::prelude::*;

use super::block_pass::RootValue;
use super::cyclic::CyclicSystem;
use super::kernel::{REACH, Slot};
use super::nodes::NodeTable;
use super::segment::CircuitSegment;
use super::{Block, Circuit, RootLink};
use crate::evaluation::markov::{CLOSED_CLASS_EXIT_PROBABILITY, MarkovChain};
use crate::numerics::simd::{Number, Pack};
use crate::{Result, SolveContext};

/// The maximum optimism in a linear solve. A purely greedy policy might never terminate.
const MAX_CYCLIC_OPTIMISM: f64 = 0.999;

struct OptimisticPass<'a> {
    circuit: &'a Circuit,
    /// The strategy, extended by the auxiliary variables.
    x: &'a [Pack],
    optimism: Pack,
}

struct PartGradient {
    gradient: Vec<Pack>,
    root_values: Vec<RootValue<Pack>>,
}

struct ValuesAndVisits {
    values: Vec<Pack>,
    visits: Vec<Pack>,
}

impl Circuit {
    /// Returns the length of the `warm_start` argument of [`Self::compute_optimistic_gradient`].
    pub fn warm_start_len(&self) -> usize {
        if self.has_cycles() { 2 * self.top.num_slots() } else { 0 }
    }

    /// Returns the optimistic gradient at `x`.
    ///
    /// On a cyclic circuit, each call performs one Gauss-Seidel sweep from `warm_start` and updates
    /// it. In the lanes where `solve_mask` is 1, one step of policy iteration precedes the sweep.
    pub fn compute_optimistic_gradient(
        &self,
        x: &[Pack],
        optimism: Pack,
        warm_start: &mut [Pack],
        solve_mask: Pack,
        context: &SolveContext,
    ) -> Result<Vec<Pack>> {
        if let Some(clipped) = &self.clipped {
            return clipped
                .compute_optimistic_gradient(x, optimism, warm_start, solve_mask, context);
        }
        let x = self.variables.to_extended(x);
        let pass = OptimisticPass { circuit: self, x: &x, optimism };
        let mut gradient = vec![Pack::ZERO; x.len()];
        let mut slots = vec![[Pack::ZERO; 2]; self.top.num_slots()];
        self.root_links.iter().for_each(|&RootLink { slot, weight }| {
            slots[slot as usize][REACH] += Pack::splat(weight)
        });
        match &self.cyclic_system {
            Some(cyclic_system) => self.isa.run(
                #[inline(always)]
                || {
                    pass.evaluate_cyclic(
                        cyclic_system,
                        &slots,
                        warm_start,
                        solve_mask,
                        &mut gradient,
                        context,
                    )
                },
            )?,
            None => pass.evaluate_acyclic(&mut slots, &mut gradient),
        }
        gradient.truncate(self.layout.num_actions());
        Ok(gradient)
    }
}

impl OptimisticPass<'_> {
    /// Adds a node's contribution to `gradient`, and returns the node's optimistic value.
    #[inline(always)]
    fn back_up_node(
        &self,
        first_action: u32,
        action_values: impl ExactSizeIterator<Item = Pack>,
        reach: Pack,
        gradient: &mut [Pack],
    ) -> Pack {
        let action_range = first_action as usize..first_action as usize + action_values.len();
        let mut mean = Pack::ZERO;
        let mut max_value = Pack::NEG_INFINITY;
        for ((value, &x), gradient) in
            action_values.zip(&self.x[action_range.clone()]).zip(&mut gradient[action_range])
        {
            mean += x * value;
            max_value = max_value.max(value);
            *gradient += reach * value;
        }
        mean + self.optimism * (max_value - mean)
    }

    /// Computes the values of a segment's nodes bottom-up, and adds to `gradient`. On entry,
    /// `slots` holds the reaches, and `values` holds the values of the placeholders for block
    /// roots.
    #[inline(always)]
    fn back_up_segment(
        &self,
        segment: &CircuitSegment,
        node_table: &OnceLock<NodeTable>,
        slots: &[Slot<Pack>],
        values: &mut Vec<Pack>,
        gradient: &mut [Pack],
    ) {
        let mut leaves = segment.leaves().iter();
        let mut rows = &segment.leaf_rows().constants[..];
        for group in &segment.leaf_rows().groups {
            for leaf in leaves.by_ref().take(group.row_count as usize) {
                let row;
                (row, rows) = rows.split_at(group.arity as usize);
                let reach = slots[leaf.parent as usize][REACH] * self.x[leaf.action as usize];
                values.push(self.back_up_node(
                    group.first_action,
                    row.iter().copied().map(Pack::splat),
                    reach,
                    gradient,
                ));
            }
        }
        let variables = &self.circuit.variables;
        let node_table = node_table.get_or_init(|| NodeTable::new(segment, variables));
        let mut action_values = Vec::new();
        for entry in &node_table.entries {
            node_table.load_constants(segment, entry, &mut action_values);
            node_table.add_child_values(entry, variables, values, &mut action_values);
            let slot = entry.slot as usize;
            values[slot] = self.back_up_node(
                entry.first_action,
                action_values.iter().copied(),
                slots[slot][REACH],
                gradient,
            );
        }
    }

    /// Returns the gradient of `part` and the values of its blocks' roots.
    #[inline(always)]
    fn evaluate_part(&self, part: &[Block], top_slots: &[Slot<Pack>]) -> PartGradient {
        let mut gradient = vec![Pack::ZERO; self.x.len()];
        let mut root_values = Vec::new();
        let mut slots = Vec::new();
        let mut values = Vec::new();
        for Block { segment, roots, node_table } in part {
            slots.resize(segment.num_slots(), [Pack::ZERO; 2]);
            roots
                .iter()
                .for_each(|root| slots[root.slot as usize] = top_slots[root.top_slot as usize]);
            segment.propagate_reach::<Pack, false>(self.x, &mut slots);
            values.clear();
            values.resize(segment.num_slots(), Pack::ZERO);
            self.back_up_segment(segment, node_table, &slots, &mut values, &mut gradient);
            root_values.extend(roots.iter().map(|root| RootValue {
                top_slot: root.top_slot,
                value: values[root.slot as usize],
            }));
        }
        PartGradient { gradient, root_values }
    }

    fn evaluate_acyclic(&self, slots: &mut [Slot<Pack>], gradient: &mut [Pack]) {
        let Circuit { top, top_node_table, parts, isa, .. } = self.circuit;
        isa.run(
            #[inline(always)]
            || top.propagate_reach::<Pack, true>(self.x, slots),
        );
        let evaluate_part = |part: &Vec<Block>| {
            isa.run(
                #[inline(always)]
                || self.evaluate_part(part, slots),
            )
        };
        let part_gradients: Vec<_> = match self.circuit.is_parallel() {
            true => parts.par_iter().with_max_len(1).map(evaluate_part).collect(),
            false => parts.iter().map(evaluate_part).collect(),
        };
        let mut values = vec![Pack::ZERO; top.num_slots()];
        for part in part_gradients {
            gradient.iter_mut().zip(part.gradient).for_each(|(sum, term)| *sum += term);
            part.root_values
                .into_iter()
                .for_each(|root| values[root.top_slot as usize] = root.value);
        }
        isa.run(
            #[inline(always)]
            || self.back_up_segment(top, top_node_table, slots, &mut values, gradient),
        );
    }

    /// `warm_start` holds each slot's value, followed by each slot's visits that are not yet
    /// propagated.
    #[inline(always)]
    fn evaluate_cyclic(
        &self,
        cyclic_system: &CyclicSystem,
        slots: &[Slot<Pack>],
        warm_start: &mut [Pack],
        solve_mask: Pack,
        gradient: &mut [Pack],
        context: &SolveContext,
    ) -> Result<()> {
        let Circuit { top, top_node_table, variables, .. } = self.circuit;
        let node_table = top_node_table.get_or_init(|| NodeTable::new(top, variables));
        let (values, pending_visits) = warm_start.split_at_mut(top.num_slots());
        let mut visits = vec![Pack::ZERO; top.num_slots()];
        if solve_mask.nonzero_mask() != 0 {
            let solution = self.improve_and_evaluate_policy(
                cyclic_system,
                node_table,
                slots,
                values,
                context,
            )?;
            visits = solution.visits;
            for (value, solved_value) in values.iter_mut().zip(solution.values) {
                *value = solve_mask.select_if_greater(Pack::ZERO, solved_value, *value);
            }
        }
        for entry in node_table.entries.iter().rev() {
            let slot = entry.slot as usize;
            let incoming_visits = std::mem::replace(&mut pending_visits[slot], slots[slot][REACH]);
            visits[slot] = solve_mask.select_if_greater(Pack::ZERO, visits[slot], incoming_visits);
            node_table.propagate_visits(entry, self.x, visits[slot], pending_visits);
        }
        let mut action_values = Vec::new();
        for entry in &node_table.entries {
            node_table.load_constants(top, entry, &mut action_values);
            node_table.add_child_values(entry, variables, values, &mut action_values);
            let slot = entry.slot as usize;
            values[slot] = self.back_up_node(
                entry.first_action,
                action_values.iter().copied(),
                visits[slot],
                gradient,
            );
        }
        Ok(())
    }

    /// Performs one step of policy iteration. Returns the values of the policy that is greedy with
    /// weight λ with respect to `values`, and the visits under the strategy.
    #[inline(always)]
    fn improve_and_evaluate_policy(
        &self,
        cyclic_system: &CyclicSystem,
        node_table: &NodeTable,
        slots: &[Slot<Pack>],
        values: &[Pack],
        context: &SolveContext,
    ) -> Result<ValuesAndVisits> {
        let Circuit { top, variables, .. } = self.circuit;
        let max_optimism = Pack::splat(MAX_CYCLIC_OPTIMISM);
        let optimism = self.optimism.select_if_greater(max_optimism, max_optimism, self.optimism);
        // A node has the optimistic value if it plays its best action with probability λ, and the
        // strategy otherwise. `policy[offsets[slot] + action]` is the resulting probability.
        let mut policy =
            Vec::with_capacity(node_table.entries.iter().map(|entry| entry.arity as usize).sum());
        let mut offsets = vec![0; top.num_slots()];
        let mut rewards = vec![Pack::ZERO; top.num_slots()];
        let mut constants = Vec::new();
        let mut action_values = Vec::new();
        for entry in &node_table.entries {
            node_table.load_constants(top, entry, &mut constants);
            action_values.clone_from(&constants);
            node_table.add_child_values(entry, variables, values, &mut action_values);
            let mut max_value = Pack::NEG_INFINITY;
            for &value in &action_values {
                max_value = max_value.max(value);
            }
            offsets[entry.slot as usize] = (policy.len() as u32).wrapping_sub(entry.first_action);
            let mut unassigned_mass = optimism;
            for ((&value, &constant), &x) in
                action_values.iter().zip(&constants).zip(&self.x[entry.first_action as usize..])
            {
                let greedy_mass = max_value.select_if_greater(value, Pack::ZERO, unassigned_mass);
                unassigned_mass = unassigned_mass - greedy_mass;
                policy.push((Pack::ONE - optimism) * x + greedy_mass);
                rewards[entry.slot as usize] += policy[policy.len() - 1] * constant;
            }
        }
        // A slot without an entry has neither constants nor children, so it follows the strategy.
        let mut has_entry = vec![false; top.num_slots()];
        node_table.entries.iter().for_each(|entry| has_entry[entry.slot as usize] = true);
        let slots: Vec<_> =
            slots.iter().zip(rewards).map(|(slot, reward)| [slot[REACH], reward]).collect();
        let leak = Pack::splat(if cyclic_system.pattern.termination_info.may_not_terminate {
            CLOSED_CLASS_EXIT_PROBABILITY
        } else {
            0.0
        });
        let is_played = vec![true; self.x.len()];
        let chain = &mut MarkovChain::default();
        cyclic_system.fill_chain(
            chain,
            &slots,
            leak,
            &is_played,
            #[inline(always)]
            |slot, action| match has_entry[slot as usize] {
                true => policy[offsets[slot as usize].wrapping_add(action) as usize],
                false => self.x[action as usize],
            },
        );
        let values = cyclic_system.pattern.approximate_values(chain, context)?;
        cyclic_system.fill_chain(
            chain,
            &slots,
            leak,
            &is_played,
            #[inline(always)]
            |_, action| self.x[action as usize],
        );
        Ok(ValuesAndVisits {
            values,
            visits: cyclic_system.pattern.approximate_visits(chain, context)?,
        })
    }
}
