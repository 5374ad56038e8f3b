//! Detects zero-reward end components of the belief MDP, on which Bellman backups do not lower an
//! upper bound. The method is specific to irrs. Its input is a belief and an action, and its output
//! is the list of exits of the end component that the action enters.
//!
//! An action is *idle* at a belief if it has no reward, never terminates the episode, has a
//! deterministic successor for each state, and has the same observation distribution in all states.
//! Probabilities count as the same if their floating-point values are equal. The next belief then
//! does not depend on the observation.
//!
//! If idle actions can lead back to a belief, any overestimate at that belief is a fixed point of
//! the backup. But from there, a policy either stays idle indefinitely, with value 0, or takes a
//! non-idle action at a belief that idle actions reach. Those beliefs form the end component and
//! the paths into it.

use hashbrown::{HashMap, HashSet};

use crate::evaluation::pomdp::belief::BeliefUpdater;
use crate::evaluation::pomdp::sparse_pomdp::SparsePomdp;
use crate::evaluation::pomdp::sparse_vector::{SparseEntry, SparseVector, merge_duplicates};
use crate::model::infosets::InfosetId;

/// If idle actions reach more beliefs than this, they get no special treatment.
const MAX_BELIEF_COUNT: usize = 64;

#[derive(PartialEq)]
struct ObservationProbability {
    infoset: InfosetId,
    probability: f64,
}

/// The effect of a state-action pair that has no reward, no exit probability and a single next
/// state.
struct IdleTransition {
    next_state: u32,
    /// The observation distribution, sorted by infoset.
    observations: Vec<ObservationProbability>,
}

/// A belief over states that idle actions reach.
#[derive(Clone, PartialEq)]
struct IdleBelief {
    states: SparseVector,
    action_count: u32,
}

/// A non-idle action at a belief over states that idle actions reach.
pub struct ExitAction {
    pub states: SparseVector,
    pub action: u32,
}

#[derive(Default)]
pub struct ZeroRewardCycleDetector {
    /// The cached result of [`compute_idle_transition`] for each state-action pair.
    transitions: HashMap<u32, Option<IdleTransition>>,
}

/// Returns whether all rewards and exit probabilities between `state_action` and the next decision
/// are 0.
fn has_no_reward_or_exit(model: &SparsePomdp, state_action: u32) -> bool {
    let mut stack = vec![state_action];
    let mut visited = HashSet::new();
    while let Some(state_action) = stack.pop() {
        let action_info = model.action_infos[state_action as usize];
        if action_info.exit_probability > 0.0 || action_info.absolute_constant > 0.0 {
            return false;
        }
        let nodes =
            model.successors(state_action).iter().map(|entry| model.nodes[entry.index as usize]);
        let chance_nodes =
            nodes.filter(|node| node.infoset.is_none() && visited.insert(node.state));
        stack.extend(chance_nodes.map(|node| node.state));
    }
    true
}

/// Returns `None` if `state_action` cannot be part of an idle action.
fn compute_idle_transition(
    model: &SparsePomdp,
    updater: &mut BeliefUpdater,
    state_action: u32,
) -> Option<IdleTransition> {
    if !has_no_reward_or_exit(model, state_action) {
        return None;
    }
    let beliefs = updater.observe(model, model.successors(state_action)).beliefs;
    let entries = beliefs.iter().flat_map(|belief| &belief.nodes);
    let mut next_states = entries.map(|entry| model.nodes[entry.index as usize].state);
    let next_state = next_states.next()?;
    if next_states.any(|state| state != next_state) {
        return None;
    }
    let mut observations: Vec<_> = beliefs
        .iter()
        .map(|belief| ObservationProbability {
            infoset: belief.infoset,
            probability: belief.mass(),
        })
        .collect();
    observations.sort_by_key(|observation| observation.infoset);
    Some(IdleTransition { next_state, observations })
}

impl ZeroRewardCycleDetector {
    /// Returns the belief after `action`, or `None` if `action` is not idle at the belief `states`.
    fn apply_idle_action(
        &mut self,
        model: &SparsePomdp,
        updater: &mut BeliefUpdater,
        states: &[SparseEntry],
        action: u32,
    ) -> Option<IdleBelief> {
        for entry in states {
            let state_action = entry.index + action;
            self.transitions
                .entry(state_action)
                .or_insert_with(|| compute_idle_transition(model, updater, state_action))
                .as_ref()?;
        }
        let get_transition = |entry: &SparseEntry| {
            self.transitions[&(entry.index + action)]
                .as_ref()
                .expect("every state has an idle transition")
        };
        let observations = &get_transition(&states[0]).observations;
        if states.iter().any(|entry| get_transition(entry).observations != *observations) {
            return None;
        }
        let mut next_states: SparseVector = states
            .iter()
            .map(|entry| SparseEntry::new(get_transition(entry).next_state, entry.weight))
            .collect();
        merge_duplicates(&mut next_states);
        Some(IdleBelief {
            states: next_states,
            action_count: model.action_count(observations[0].infoset),
        })
    }

    /// Returns the non-idle actions of every belief that `action` and further idle actions reach
    /// from the belief `states`. Returns `None` unless `action` is idle and some belief is reached
    /// twice.
    pub fn find_exits(
        &mut self,
        model: &SparsePomdp,
        updater: &mut BeliefUpdater,
        states: &[SparseEntry],
        action: u32,
    ) -> Option<Vec<ExitAction>> {
        if model.termination_info.is_none_or(|info| !info.may_not_terminate) {
            return None;
        }
        let mut beliefs = vec![self.apply_idle_action(model, updater, states, action)?];
        let (mut exits, mut has_cycle, mut expanded_count) = (Vec::new(), false, 0);
        while let Some(IdleBelief { states, action_count }) = beliefs.get(expanded_count).cloned() {
            for action in 0..action_count {
                match self.apply_idle_action(model, updater, &states, action) {
                    None => exits.push(ExitAction { states: states.clone(), action }),
                    Some(successor) if beliefs.contains(&successor) => has_cycle = true,
                    Some(successor) => beliefs.push(successor),
                }
            }
            updater.work += action_count as usize * 10 * states.len();
            if beliefs.len() > MAX_BELIEF_COUNT {
                return None;
            }
            expanded_count += 1;
        }
        has_cycle.then_some(exits)
    }
}
