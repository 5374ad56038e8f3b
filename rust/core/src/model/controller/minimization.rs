//! Controller minimisation: merges equivalent memory states, and numbers the states in
//! breadth-first order.
//!
//! Two states are compatible if they choose the same actions at every infoset where both have a
//! rule, and their successor states are compatible too. Merging them leaves the distribution of
//! episodes unchanged. With a horizon, each step has separate states.
//!
//! Testing all pairs is slow for a large controller, so that work is limited. Partition refinement
//! runs first on such a controller, and merges all equivalent states that have rules at the same
//! infosets.

use std::cell::Cell;
use std::collections::BTreeMap;

use hashbrown::HashMap;

use super::partition_refinement::compute_coarsest_partition;
use super::product::Choice;
use super::sparse::{Controller, Rule, UNUSED_MEMORY};
use crate::model::controller::sparse::DefinedRule;
use crate::model::graph::Graph;
use crate::model::infosets::{Infoset, InfosetId, Labels, is_distribution};
use crate::numerics::digraph::JaggedArray;
use crate::numerics::weighted::Weighted;
use crate::{Error, Result, SolveContext};

/// The relative difference up to which two probabilities count as equal.
const PROBABILITY_TOLERANCE: f64 = 1e-10;
/// The work limit of the pairwise tests is this constant plus [`PAIR_WORK_PER_RULE`] for each rule.
const BASE_PAIR_WORK: usize = 5_000_000;
const PAIR_WORK_PER_RULE: usize = 50;
/// The minimum number of states for partition refinement. With fewer, the pairwise tests are fast.
const MIN_STATES_FOR_REFINEMENT: usize = 100;

/// One agent in one step. Only states of the same stage can merge.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Stage {
    agent: u32,
    step: u32,
}

/// A memory state. The `next_memory` of its choices is an index in [`Minimizer::states`].
struct State {
    stage: Stage,
    rules: BTreeMap<InfosetId, Rule>,
    merged_into: Option<u32>,
}

/// One choice of a state, in a hashable form for partition refinement.
#[derive(PartialEq, Eq, Hash)]
struct ChoiceSignature {
    infoset: InfosetId,
    action: u32,
    next_block: u32,
    probability_bits: u64,
}

/// The record for undoing one tentative merge.
struct MergeRecord {
    target: usize,
    source: usize,
    /// The infosets whose rules `target` has copied from `source`.
    added_infosets: Vec<InfosetId>,
}

#[derive(Default)]
struct Minimizer {
    states: Vec<State>,
    /// For each stage, the index in `states` of each of its memory states.
    state_indices: HashMap<Stage, HashMap<u32, u32>>,
    /// The number of rules compared plus the number of `merged_into` links followed.
    work: Cell<usize>,
}

impl Minimizer {
    /// Returns the index of the state for `memory` in `stage`, and creates the state if it is new.
    /// Each occurrence of [`UNUSED_MEMORY`] gets a separate state.
    fn get_or_insert_state(&mut self, stage: Stage, memory: u32) -> u32 {
        let new_index = self.states.len() as u32;
        let index = if memory == UNUSED_MEMORY {
            new_index
        } else {
            *self.state_indices.entry(stage).or_default().entry(memory).or_insert(new_index)
        };
        if index == new_index {
            self.states.push(State { stage, rules: BTreeMap::new(), merged_into: None });
        }
        index
    }

    fn find_representative(&self, mut state: u32) -> u32 {
        while let Some(target) = self.states[state as usize].merged_into {
            state = target;
            self.work.update(|work| work + 1);
        }
        state
    }

    /// Merges the equivalent states that have rules at the same infosets, by partition refinement.
    fn merge_by_refinement(&mut self, context: &SolveContext) -> Result<()> {
        let edges = (0..).zip(&self.states).flat_map(|(parent, state)| {
            state.rules.values().flatten().map(move |choice| (choice.next_memory, parent))
        });
        // A rule at an infoset where no other state has one, such as the first observation,
        // distinguishes no states.
        let mut rule_counts: HashMap<InfosetId, usize> = HashMap::new();
        let infosets = self.states.iter().flat_map(|state| state.rules.keys());
        infosets.for_each(|&infoset| *rule_counts.entry(infoset).or_default() += 1);
        let compute_signature = |state: u32, blocks: &[u32]| {
            let State { stage, rules, .. } = &self.states[state as usize];
            let shared_rules = rules.iter().filter(|(infoset, _)| rule_counts[*infoset] > 1);
            let choices = shared_rules.flat_map(|(&infoset, rule)| {
                let choices =
                    normalize_rule(rule, |next_state| blocks[next_state as usize]).into_iter();
                choices.map(move |choice| ChoiceSignature {
                    infoset,
                    action: choice.action,
                    next_block: choice.next_memory,
                    probability_bits: choice.probability.to_bits(),
                })
            });
            (*stage, choices.collect::<Vec<_>>())
        };
        let blocks = compute_coarsest_partition(
            &JaggedArray::from_pairs(self.states.len(), edges),
            compute_signature,
            context,
        )?;
        let mut block_representatives = HashMap::new();
        for (state, block) in blocks.into_iter().enumerate() {
            let representative = *block_representatives.entry(block).or_insert(state);
            if representative != state {
                self.states[state].merged_into = Some(representative as u32);
                for (infoset, rule) in std::mem::take(&mut self.states[state].rules) {
                    self.states[representative].rules.entry(infoset).or_insert(rule);
                }
            }
        }
        Ok(())
    }

    /// Merges each state into the first compatible one, until no merge succeeds or `work` exceeds
    /// `max_work`.
    fn merge_pairwise(
        &mut self,
        initial_states: &[u32],
        max_work: usize,
        context: &SolveContext,
    ) -> Result<()> {
        let mut previous_count = usize::MAX;
        let mut order = self.list_reachable_states(initial_states);
        while order.len() < std::mem::replace(&mut previous_count, order.len()) {
            let mut representatives_by_stage: HashMap<Stage, Vec<u32>> = HashMap::new();
            for state in order {
                context.check_stopped()?;
                let representatives =
                    representatives_by_stage.entry(self.states[state as usize].stage).or_default();
                if self.find_representative(state) == state
                    && !representatives
                        .iter()
                        .any(|&target| self.work.get() > max_work || self.try_merge(target, state))
                {
                    representatives.push(state);
                }
            }
            order = self.list_reachable_states(initial_states);
        }
        Ok(())
    }

    /// Returns whether two rules have the same action distribution. If so, pushes to `pending` the
    /// pairs of successor states that must merge too.
    fn are_rules_compatible(&self, rules: [&Rule; 2], pending: &mut Vec<(u32, u32)>) -> bool {
        if let [[left], [right]] = rules.map(Vec::as_slice) {
            pending.push((left.next_memory, right.next_memory));
            return left.action == right.action;
        }
        let is_same_action = |(a, b): (&Choice, &Choice)| {
            a.action == b.action
                && (a.probability - b.probability).abs() <= PROBABILITY_TOLERANCE * a.probability
        };
        let have_same_actions =
            |[a, b]: &[Rule; 2]| a.len() == b.len() && a.iter().zip(b).all(is_same_action);
        let normalized = rules
            .map(|rule| normalize_rule(rule, |next_state| self.find_representative(next_state)));
        if have_same_actions(&normalized) {
            pending.extend(
                normalized[0]
                    .iter()
                    .zip(&normalized[1])
                    .map(|(a, b)| (a.next_memory, b.next_memory)),
            );
            return true;
        }
        // The rules may distribute an action differently over successor states, so all successors
        // of one action must merge.
        let mut choices = normalized.concat();
        choices.sort_by_key(|choice| choice.action);
        let pairs = choices.windows(2).filter(|pair| pair[0].action == pair[1].action);
        pending.extend(pairs.map(|pair| (pair[0].next_memory, pair[1].next_memory)));
        have_same_actions(&rules.map(|rule| normalize_rule(rule, |_| 0)))
    }

    /// Merges `source` into `target`, with all merges that this implies. If a conflict arises,
    /// undoes them and returns false.
    fn try_merge(&mut self, target: u32, source: u32) -> bool {
        let mut pending = vec![(target, source)];
        let mut undo_log: Vec<MergeRecord> = Vec::new();
        let mut is_compatible = true;
        while is_compatible && let Some((target, source)) = pending.pop() {
            let (target, source) = (
                self.find_representative(target) as usize,
                self.find_representative(source) as usize,
            );
            if target == source {
                continue;
            }
            self.states[source].merged_into = Some(target as u32);
            let mut added_infosets = Vec::new();
            is_compatible = self.states[source].rules.iter().all(|(infoset, rule)| {
                self.work.update(|work| work + 1);
                match self.states[target].rules.get(infoset) {
                    Some(target_rule) => {
                        self.are_rules_compatible([target_rule, rule], &mut pending)
                    }
                    None => {
                        added_infosets.push(*infoset);
                        true
                    }
                }
            });
            for infoset in added_infosets.iter().filter(|_| is_compatible) {
                let rule = self.states[source].rules[infoset].clone();
                self.states[target].rules.insert(*infoset, rule);
            }
            undo_log.push(MergeRecord { target, source, added_infosets });
        }
        for MergeRecord { target, source, added_infosets } in
            undo_log.into_iter().rev().filter(|_| !is_compatible)
        {
            self.states[source].merged_into = None;
            added_infosets.iter().for_each(|infoset| _ = self.states[target].rules.remove(infoset));
        }
        is_compatible
    }

    /// Returns the representative states that have rules, in breadth-first order from
    /// `initial_states`.
    fn list_reachable_states(&self, initial_states: &[u32]) -> Vec<u32> {
        let mut is_visited = vec![false; self.states.len()];
        let mut mark_visited = |&state: &u32| {
            !self.states[state as usize].rules.is_empty()
                && !std::mem::replace(&mut is_visited[state as usize], true)
        };
        let mut order: Vec<u32> = initial_states
            .iter()
            .map(|&state| self.find_representative(state))
            .filter(&mut mark_visited)
            .collect();
        let mut index = 0;
        while let Some(&state) = order.get(index) {
            let choices = self.states[state as usize].rules.values().flatten();
            order.extend(
                choices
                    .map(|choice| self.find_representative(choice.next_memory))
                    .filter(&mut mark_visited),
            );
            index += 1;
        }
        order
    }
}

/// Returns `rule` with `map_state` applied to its next states, sorted, and with duplicate choices
/// summed.
fn normalize_rule(rule: &Rule, map_state: impl Fn(u32) -> u32) -> Rule {
    let mut choices: Rule = rule
        .iter()
        .map(|&choice| Choice { next_memory: map_state(choice.next_memory), ..choice })
        .collect();
    choices.sort_by_key(|choice| (choice.action, choice.next_memory));
    let sum_duplicates = |duplicates: &[Choice]| Choice {
        probability: duplicates.iter().map(|choice| choice.probability).sum(),
        ..duplicates[0]
    };
    let mut choices: Rule = choices
        .chunk_by(|a, b| (a.action, a.next_memory) == (b.action, b.next_memory))
        .map(sum_duplicates)
        .collect();
    if let [single_choice] = &mut choices[..] {
        single_choice.probability = 1.0;
    }
    choices
}

impl Controller {
    /// Returns the controller without unreachable rules, and with compatible states merged.
    pub fn minimize(&self, graph: &Graph, context: &SolveContext) -> Result<Self> {
        self.retain_reachable_rules(graph, context)?
            .merge_equivalent_states(graph.labels(), context)
    }

    /// Like [`Self::minimize`], but first adds the rules that a search has omitted because they do
    /// not affect the value.
    pub fn complete_and_minimize(&self, graph: &Graph, context: &SolveContext) -> Result<Self> {
        self.complete(graph.labels()).minimize(graph, context)
    }

    /// Returns the minimised [`Self::mix`] of the weighted controllers in `components`. The problem
    /// must have one agent.
    pub fn mix_and_minimize(
        components: &[Weighted<&Self>],
        graph: &Graph,
        context: &SolveContext,
    ) -> Result<Self> {
        let completed: Vec<_> =
            components.iter().map(|component| component.item.complete(graph.labels())).collect();
        let components: Vec<_> = components
            .iter()
            .zip(&completed)
            .map(|(component, item)| Weighted { weight: component.weight, item })
            .collect();
        Self::mix(&components, graph.labels()).minimize(graph, context)
    }

    /// Returns the controller with compatible states merged. All rules of `self` must be reachable.
    pub fn merge_equivalent_states(&self, labels: &Labels, context: &SolveContext) -> Result<Self> {
        let has_steps = labels.controller_info.is_some_and(|info| info.horizon.is_some());
        let mut minimizer = Minimizer::default();
        let initial_states: Vec<_> = (0..labels.num_agents() as u32)
            .map(|agent| minimizer.get_or_insert_state(Stage { agent, step: 0 }, 0))
            .collect();
        for DefinedRule { infoset, memory, rule } in self.defined_rules() {
            // Every controller is minimised before it becomes an incumbent or a result, so this
            // check covers all solvers.
            if !is_distribution(rule.iter().map(|choice| choice.probability)) {
                return Err(Error::Bug(format!("the rule {rule:?} is not a distribution")));
            }
            let Infoset { agent, ref view, .. } = labels.infosets[infoset.index()];
            let step = view.as_ref().map_or(0, |view| view.step);
            let next_stage = Stage { agent, step: step + u32::from(has_steps) };
            let state = minimizer.get_or_insert_state(Stage { agent, step }, memory);
            let rule = rule
                .iter()
                .map(|&choice| Choice {
                    next_memory: minimizer.get_or_insert_state(next_stage, choice.next_memory),
                    ..choice
                })
                .collect();
            minimizer.states[state as usize].rules.insert(infoset, rule);
        }
        if minimizer.states.len() >= MIN_STATES_FOR_REFINEMENT {
            minimizer.merge_by_refinement(context)?;
        }
        minimizer.merge_pairwise(
            &initial_states,
            BASE_PAIR_WORK + PAIR_WORK_PER_RULE * self.defined_rules().count(),
            context,
        )?;
        let order = minimizer.list_reachable_states(&initial_states);
        let mut new_memories = vec![0; minimizer.states.len()];
        let mut state_counts: HashMap<Stage, u32> = HashMap::new();
        for &state in &order {
            let count = state_counts.entry(minimizer.states[state as usize].stage).or_default();
            new_memories[state as usize] = std::mem::replace(count, *count + 1);
        }
        let mut merged = Self::empty(self.rules.len());
        for state in order {
            for (&infoset, rule) in &minimizer.states[state as usize].rules {
                *merged.rule_mut(infoset, new_memories[state as usize]) =
                    normalize_rule(rule, |next_state| {
                        new_memories[minimizer.find_representative(next_state) as usize]
                    });
            }
        }
        Ok(merged)
    }
}
