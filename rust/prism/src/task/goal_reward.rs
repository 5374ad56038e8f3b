//! PRISM's reward until a goal, as a total reward.
//!
//! Without a discount, PRISM gives an episode that never reaches the goal an infinite reward. For
//! a minimum, every cycle that avoids the goal therefore gets a positive cost. A maximum is
//! rejected if such a cycle exists.

use crate::criterion::{Criterion, Status};
use crate::error::{Result, bail};
use crate::explicit::ExplicitModel;

/// A free step on a cycle that avoids the goal costs this fraction of the smallest cost. That is
/// below the precision of any finite value, and makes the cost of staying on the cycle infinite.
const CYCLE_COST_FRACTION: f64 = 1e-15;

/// The choices of the pending states, indexed by their successors.
struct Predecessors {
    starts: Vec<usize>,
    choices: Vec<u32>,
    /// The state of each choice.
    owners: Vec<u32>,
}

impl Predecessors {
    fn new(model: &ExplicitModel, pending_states: &[usize]) -> Self {
        let mut starts = vec![0; model.get_state_count() + 1];
        let mut owners = vec![0; model.actions.len()];
        for &state in pending_states {
            for choice in model.get_choices(state) {
                owners[choice] = state as u32;
                model.get_transitions(choice).iter().for_each(|t| starts[t.target as usize] += 1);
            }
        }
        for state in 1..starts.len() {
            starts[state] += starts[state - 1];
        }
        let mut choices = vec![0; starts[starts.len() - 1]];
        for choice in pending_states.iter().flat_map(|&state| model.get_choices(state)) {
            for transition in model.get_transitions(choice) {
                starts[transition.target as usize] -= 1;
                choices[starts[transition.target as usize]] = choice as u32;
            }
        }
        Self { starts, choices, owners }
    }

    /// Searches backwards from the states that satisfy `is_seed`. The state of a choice is
    /// entered if `visit_choice`, which gets the choice and its state, returns true.
    fn search(
        &self,
        is_seed: impl Fn(usize) -> bool,
        mut visit_choice: impl FnMut(usize, usize) -> bool,
    ) {
        let mut stack: Vec<usize> = (0..self.starts.len() - 1).filter(|&s| is_seed(s)).collect();
        while let Some(state) = stack.pop() {
            for &choice in &self.choices[self.starts[state]..self.starts[state + 1]] {
                let owner = self.owners[choice as usize] as usize;
                if visit_choice(choice as usize, owner) {
                    stack.push(owner);
                }
            }
        }
    }

    /// Returns the allowed choices with which an episode can stay among the pending states forever.
    fn find_staying_choices(
        &self,
        model: &ExplicitModel,
        pending_states: &[usize],
        is_allowed: impl Fn(usize) -> bool,
    ) -> Vec<bool> {
        let mut is_staying = vec![false; model.actions.len()];
        let mut choice_counts = vec![0_u32; model.get_state_count()];
        for &state in pending_states {
            for choice in model.get_choices(state).filter(|&choice| is_allowed(choice)) {
                is_staying[choice] = true;
                choice_counts[state] += 1;
            }
        }
        let is_exit: Vec<bool> = choice_counts.iter().map(|&count| count == 0).collect();
        self.search(
            |state| is_exit[state],
            |choice, state| {
                let was_staying = std::mem::take(&mut is_staying[choice]);
                choice_counts[state] -= u32::from(was_staying);
                was_staying && choice_counts[state] == 0
            },
        );
        is_staying
    }
}

/// Changes the `rewards` of the choices so that their total is the value of `criterion`.
/// `is_open` marks the reachable states in which the episode continues.
pub fn adjust_rewards(
    rewards: &mut [f64],
    model: &ExplicitModel,
    criterion: &Criterion,
    statuses: &[Status],
    is_open: &[bool],
) -> Result<()> {
    let mut pending_states = Vec::new();
    for (state, &status) in statuses.iter().enumerate() {
        match is_open[state] && status == Status::Open {
            true => pending_states.push(state),
            false => rewards[model.get_choices(state)].fill(0.0),
        }
    }
    if criterion.goal.is_none() || criterion.discount < 1.0 {
        return Ok(());
    }
    let predecessors = Predecessors::new(model, &pending_states);
    if !criterion.is_minimized {
        if predecessors.find_staying_choices(model, &pending_states, |_| true).contains(&true) {
            bail!(
                argument = "objective",
                "an episode can miss the goal, which PRISM counts as an infinite reward. For \
                 the most reward in total, use [C]"
            );
        }
        return Ok(());
    }
    let magnitudes = rewards.iter().filter(|&&reward| reward != 0.0).map(|reward| reward.abs());
    let min_cost = magnitudes.clone().reduce(f64::min).unwrap_or(1.0);
    let max_cost = magnitudes.reduce(f64::max).unwrap_or(1.0);
    let mut can_reach_goal = vec![false; statuses.len()];
    predecessors.search(
        |state| statuses[state] == Status::Reached,
        |_, state| !std::mem::replace(&mut can_reach_goal[state], true),
    );
    for &state in pending_states.iter().filter(|&&state| !can_reach_goal[state]) {
        rewards[model.get_choices(state)].fill(max_cost);
    }
    let is_free = |choice| rewards[choice] == 0.0;
    let is_staying = predecessors.find_staying_choices(model, &pending_states, is_free);
    for (reward, _) in rewards.iter_mut().zip(is_staying).filter(|&(_, is_staying)| is_staying) {
        *reward = CYCLE_COST_FRACTION * min_cost;
    }
    Ok(())
}
