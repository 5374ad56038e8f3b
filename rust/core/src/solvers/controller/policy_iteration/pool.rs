//! The memory states of point-based policy iteration, reachable or not, with their α-vectors: the
//! value of each memory state at every node of its stage.
//!
//! Every memory state has a rule at each infoset of its stage.

use std::cmp::Reverse;

use hashbrown::HashSet;

use crate::evaluation::pomdp::belief::{Belief, BeliefUpdater};
use crate::evaluation::pomdp::sparse_pomdp::SparsePomdp;
use crate::evaluation::pomdp::sparse_vector::{SparseEntry, SparseVector};
use crate::model::controller::product::Choice;
use crate::model::controller::sparse::{Controller, Rule, make_deterministic_rule};
use crate::model::infosets::InfosetId;
use crate::numerics::simd::{Isa, add_multiple};

/// A deterministic choice, with its value at a belief.
#[derive(Clone, Copy)]
pub struct ScoredChoice {
    pub action: u32,
    pub next_memory: u32,
    pub value: f64,
}

/// A memory state, with its value at a belief.
#[derive(Clone, Copy)]
pub struct ScoredMemory {
    pub memory: u32,
    pub value: f64,
}

/// The result of [`StatePool::evaluate_choices`].
pub struct ChoiceEvaluation {
    pub best_choice: ScoredChoice,
    pub rule_value: f64,
}

/// The memory states that a new choice may lead to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SuccessorSet {
    All,
    /// The states that are reachable in the current round, or were added during it.
    Reachable,
}

/// A rule in which a new memory state differs from its template.
pub struct RuleOverride {
    pub infoset: InfosetId,
    pub rule: Rule,
}

pub struct StatePool {
    pub controller: Controller,
    pub initial_memory: u32,
    /// For each stage, its infosets.
    pub stage_infosets: Vec<Vec<InfosetId>>,
    /// For each stage, its nodes.
    pub stage_nodes: Vec<Vec<u32>>,
    /// For each stage and memory state, the last round in which the state was reachable or was
    /// added.
    pub last_used_rounds: Vec<Vec<u32>>,
    /// A counter that increases with each new occupancy measure.
    pub round: u32,
    /// The value of memory state `m` at node `n` is `values[n * capacity + m]`.
    pub values: Vec<f64>,
    /// The number of memory states per stage for which `values` has storage.
    pub capacity: usize,
    /// The output buffer of [`Self::compute_memory_values`].
    memory_values: Vec<f64>,
    /// A scratch buffer of [`Self::evaluate_choices`].
    successors: SparseVector,
    pub updater: BeliefUpdater,
}

/// Returns the first maximum of `memory_values` among the memory states that satisfy `is_allowed`.
pub fn find_best_memory(memory_values: &[f64], is_allowed: impl Fn(usize) -> bool) -> ScoredMemory {
    let select_better = |best_memory: ScoredMemory, (memory, &value): (usize, &f64)| {
        if value > best_memory.value && is_allowed(memory) {
            ScoredMemory { memory: memory as u32, value }
        } else {
            best_memory
        }
    };
    memory_values
        .iter()
        .enumerate()
        .fold(ScoredMemory { memory: 0, value: f64::NEG_INFINITY }, select_better)
}

impl StatePool {
    /// `controller` must have a rule at every infoset for each of its `state_count` memory states.
    /// All values are 0 until [`Self::update_values`] is called.
    pub fn new(model: &SparsePomdp, mut controller: Controller, state_count: usize) -> Self {
        let mut stage_infosets = vec![Vec::new(); model.stage_count];
        for infoset in model.infosets() {
            match model.stage(infoset) {
                Some(stage) => stage_infosets[stage as usize].push(infoset),
                None => controller.rules[infoset.index()].clear(),
            }
        }
        let mut stage_nodes = vec![Vec::new(); model.stage_count];
        (0..)
            .zip(&model.nodes)
            .for_each(|(index, node)| stage_nodes[node.stage as usize].push(index));
        Self {
            controller,
            initial_memory: 0,
            stage_infosets,
            stage_nodes,
            last_used_rounds: vec![vec![0; state_count]; model.stage_count],
            round: 0,
            values: vec![0.0; model.nodes.len() * state_count],
            capacity: state_count,
            memory_values: Vec::new(),
            successors: Vec::new(),
            updater: BeliefUpdater::new(model),
        }
    }

    /// Returns the number of memory states of `stage`.
    pub fn state_count(&self, stage: u32) -> usize {
        self.last_used_rounds[stage as usize].len()
    }

    /// Returns the largest number of memory states in any stage.
    pub fn max_state_count(&self) -> usize {
        self.last_used_rounds.iter().map(Vec::len).max().unwrap_or(1)
    }

    /// Returns the value of each memory state of `stage` at the distribution `nodes`.
    #[inline]
    pub fn compute_memory_values(&mut self, stage: u32, nodes: &[SparseEntry]) -> &[f64] {
        self.memory_values.clear();
        self.memory_values.resize(self.last_used_rounds[stage as usize].len(), 0.0);
        let (sums, values, capacity) =
            (&mut self.memory_values[..], &self.values[..], self.capacity);
        self.updater.work += 20 + nodes.len() * (2 + sums.len() / 4);
        Isa::selected().run(
            #[inline(always)]
            || {
                let state_count = sums.len();
                let get_row =
                    |entry: &SparseEntry| &values[entry.index as usize * capacity..][..state_count];
                let (chunks, remainder) = nodes.as_chunks::<4>();
                for [a, b, c, d] in chunks {
                    let columns = sums
                        .iter_mut()
                        .zip(get_row(a))
                        .zip(get_row(b))
                        .zip(get_row(c))
                        .zip(get_row(d));
                    for ((((sum, value_a), value_b), value_c), value_d) in columns {
                        *sum += (a.weight * value_a + b.weight * value_b)
                            + (c.weight * value_c + d.weight * value_d);
                    }
                }
                remainder.iter().for_each(|entry| add_multiple(sums, entry.weight, get_row(entry)));
            },
        );
        &self.memory_values
    }

    /// Returns the best action and next memory state at `belief`, among all states of the pool.
    pub fn find_best_choice(&mut self, model: &SparsePomdp, belief: &Belief) -> ScoredChoice {
        self.evaluate_choices(model, belief, &[], SuccessorSet::All).best_choice
    }

    /// Returns the best choice at `belief` whose next memory state is in `successor_set`, and the
    /// value of `rule` at `belief`.
    pub fn evaluate_choices(
        &mut self,
        model: &SparsePomdp,
        belief: &Belief,
        rule: &[Choice],
        successor_set: SuccessorSet,
    ) -> ChoiceEvaluation {
        let mut best_choice = ScoredChoice { action: 0, next_memory: 0, value: f64::NEG_INFINITY };
        let mut rule_value = 0.0;
        let mut successors = std::mem::take(&mut self.successors);
        for action in 0..model.action_count(belief.infoset) {
            let reward = self.updater.predict(model, &belief.nodes, action, &mut successors);
            let next_stage = model.next_stage(belief.infoset, action);
            next_stage.inspect(|&stage| _ = self.compute_memory_values(stage, &successors));
            let memory_values = if next_stage.is_some() { &self.memory_values[..] } else { &[0.0] };
            let is_allowed = |memory: usize| {
                successor_set == SuccessorSet::All
                    || next_stage.is_none_or(|stage| {
                        self.last_used_rounds[stage as usize][memory] == self.round
                    })
            };
            let best_memory = find_best_memory(memory_values, is_allowed);
            let value = reward + best_memory.value;
            if value > best_choice.value {
                best_choice = ScoredChoice { action, next_memory: best_memory.memory, value };
            }
            for choice in rule.iter().filter(|choice| choice.action == action) {
                let next_memory = (choice.next_memory as usize).min(memory_values.len() - 1);
                rule_value += choice.probability * (reward + memory_values[next_memory]);
            }
        }
        self.successors = successors;
        ChoiceEvaluation { best_choice, rule_value }
    }

    /// Adds a memory state to `stage` that copies the rules of `template_memory`, except for
    /// `overrides`. The new values take one sweep over the stage, and are exact at the infosets of
    /// `overrides`.
    pub fn add_state(
        &mut self,
        model: &SparsePomdp,
        stage: u32,
        template_memory: u32,
        overrides: impl Iterator<Item = RuleOverride>,
    ) {
        let memory = self.state_count(stage);
        if memory == self.capacity {
            self.reallocate_values(model, memory + memory.div_ceil(2), |_, memory| memory);
        }
        self.last_used_rounds[stage as usize].push(self.round);
        for infoset in &self.stage_infosets[stage as usize] {
            let rules = &mut self.controller.rules[infoset.index()];
            rules.push(rules[template_memory as usize].clone());
        }
        let mut overridden_infosets = HashSet::new();
        for RuleOverride { infoset, rule } in overrides {
            self.controller.rules[infoset.index()][memory] = rule;
            overridden_infosets.insert(infoset);
        }
        self.initialize_values(model, stage, memory, template_memory);
        // Each copied self-transition of the template becomes a self-transition of the new state,
        // so that the new state persists over several steps.
        let infosets = &self.stage_infosets[stage as usize];
        for &infoset in infosets.iter().filter(|&infoset| !overridden_infosets.contains(infoset)) {
            let is_self_transition = |choice: &&mut Choice| {
                choice.next_memory == template_memory
                    && model.next_stage(infoset, choice.action) == Some(stage)
            };
            let choices = self.controller.rules[infoset.index()][memory].iter_mut();
            choices
                .filter(is_self_transition)
                .for_each(|choice| choice.next_memory = memory as u32);
        }
        self.updater.work += 25 * self.stage_nodes[stage as usize].len() + 20 * infosets.len();
    }

    /// Computes the values of the new state `memory` by one backup at each node of `stage`. On
    /// chance-only cycles, the backup uses the values of `template_memory`.
    fn initialize_values(
        &mut self,
        model: &SparsePomdp,
        stage: u32,
        memory: usize,
        template_memory: u32,
    ) {
        let (capacity, discount) = (self.capacity, model.search_discount());
        let dummy_rule = make_deterministic_rule(0, template_memory);
        let mut chance_nodes = Vec::new();
        let compute_q_value = |values: &[f64], state_action: u32, next_memory: u32| {
            let successor_values = model.successors(state_action).iter().map(|entry| {
                entry.weight * values[entry.index as usize * capacity + next_memory as usize]
            });
            model.reward(state_action) + discount * successor_values.sum::<f64>()
        };
        for &node_index in &self.stage_nodes[stage as usize] {
            let node = model.nodes[node_index as usize];
            let Some(infoset) = node.infoset else {
                chance_nodes.push(node_index);
                continue;
            };
            let rule = if infoset == model.dummy_infoset() {
                &dummy_rule
            } else {
                &self.controller.rules[infoset.index()][memory]
            };
            let weighted_q_values = rule.iter().map(|choice| {
                choice.probability
                    * compute_q_value(&self.values, node.state + choice.action, choice.next_memory)
            });
            self.values[node_index as usize * capacity + memory] = weighted_q_values.sum();
        }
        chance_nodes.sort_unstable_by_key(|&index| (model.nodes[index as usize].height, index));
        for node_index in chance_nodes {
            self.values[node_index as usize * capacity + memory] = compute_q_value(
                &self.values,
                model.nodes[node_index as usize].state,
                memory as u32,
            );
        }
    }

    /// Reallocates `values` for `capacity` states per stage. Each memory state gets the old values
    /// of `get_source(stage, memory)`.
    fn reallocate_values(
        &mut self,
        model: &SparsePomdp,
        capacity: usize,
        get_source: impl Fn(u32, usize) -> usize,
    ) {
        let mut values = vec![0.0; model.nodes.len() * capacity];
        for ((node, new_row), old_row) in model
            .nodes
            .iter()
            .zip(values.chunks_mut(capacity))
            .zip(self.values.chunks(self.capacity))
        {
            (0..self.state_count(node.stage))
                .for_each(|memory| new_row[memory] = old_row[get_source(node.stage, memory)]);
        }
        self.updater.work += values.len();
        (self.values, self.capacity) = (values, capacity);
    }

    /// Replaces the initial memory state and every next memory state by
    /// `get_target(stage, memory)`, or by 0 if no stage reads it.
    pub fn redirect_transitions(
        &mut self,
        model: &SparsePomdp,
        get_target: impl Fn(u32, u32) -> u32,
    ) {
        for (infoset, rules) in model.infosets().zip(&mut self.controller.rules) {
            for choice in rules.iter_mut().flatten() {
                choice.next_memory = model
                    .next_stage(infoset, choice.action)
                    .map_or(0, |stage| get_target(stage, choice.next_memory));
            }
        }
        self.initial_memory =
            model.initial_stage().map_or(0, |stage| get_target(stage, self.initial_memory));
    }

    /// Retains in each stage the states of the current round and the `spare_count` most recently
    /// used other states. Returns for each stage the sorted old indices of the retained states.
    pub fn evict_unused_states(
        &mut self,
        model: &SparsePomdp,
        spare_count: usize,
    ) -> Vec<Vec<usize>> {
        let select_retained = |rounds: &Vec<u32>| {
            let mut memories: Vec<usize> = (0..rounds.len()).collect();
            memories.sort_by_key(|&memory| Reverse((rounds[memory], memory)));
            let used_count = rounds.iter().filter(|&&round| round == self.round).count();
            memories.truncate((spare_count + used_count).max(1));
            memories.sort_unstable();
            memories
        };
        let retained_memories: Vec<Vec<usize>> =
            self.last_used_rounds.iter().map(select_retained).collect();
        let mut stages = retained_memories.iter().zip(&self.last_used_rounds);
        if stages.all(|(memories, rounds)| memories.len() == rounds.len()) {
            return retained_memories;
        }
        self.redirect_transitions(model, |stage, memory| {
            let memories = &retained_memories[stage as usize];
            memories.partition_point(|&retained| retained < memory as usize).min(memories.len() - 1)
                as u32
        });
        for ((memories, rounds), infosets) in
            retained_memories.iter().zip(&mut self.last_used_rounds).zip(&self.stage_infosets)
        {
            *rounds = memories.iter().map(|&memory| rounds[memory]).collect();
            for infoset in infosets {
                let rules = &mut self.controller.rules[infoset.index()];
                *rules =
                    memories.iter().map(|&memory| std::mem::take(&mut rules[memory])).collect();
            }
        }
        let state_count = self.max_state_count();
        self.reallocate_values(model, state_count + state_count.div_ceil(2), |stage, memory| {
            retained_memories[stage as usize][memory]
        });
        retained_memories
    }
}
