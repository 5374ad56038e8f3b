//! A model with its objective applied: where an episode ends, and the reward of each step.

mod goal_reward;
mod infosets;
mod product;

use infosets::make_distinct;
pub use infosets::{Infoset, Infosets};

use crate::criterion::{Criterion, Status};
use crate::error::{Error, Monitor, Result, abbreviate, bail};
use crate::explicit::ExplicitModel;
use crate::semantics::explore::Exploration;

/// The name that irrs reserves for payments without a name.
const RESERVED_PAYOFF_NAME: &str = "payoff";

/// What a step adds to the payoff with the index `payoff`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Amount {
    pub payoff: u32,
    pub value: f64,
}

/// Bounds on the expected total of the payoff with the index `payoff`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Constraint {
    pub payoff: u32,
    pub lower_bound: f64,
    pub upper_bound: f64,
}

#[derive(Debug)]
enum Payoff {
    /// The reward of each choice.
    Reward(Vec<f64>),
    /// The probability of not reaching a goal is 1, less 1 on reaching it.
    Probability { statuses: Vec<Status>, is_negated: bool },
}

#[derive(Debug)]
pub struct Task {
    pub model: ExplicitModel,
    /// The reachable states in which the episode continues. The first is the initial state.
    pub decision_states: Vec<u32>,
    pub infosets: Infosets,
    /// Those of the criteria, and then those of the other reward structures.
    pub payoff_names: Vec<String>,
    /// The weight of the first payoff in the utility. It is 0 if there are only constraints.
    pub objective_weight: f64,
    /// Whether the second payoff is an objective too.
    pub has_second_objective: bool,
    pub constraints: Vec<Constraint>,
    pub horizon: Option<u64>,
    pub discount: f64,
    pub warnings: Vec<String>,
    payoffs: Vec<Payoff>,
}

/// Returns the states that are reachable without passing a state that decides all criteria.
fn find_open_states(exploration: &Exploration) -> Result<Vec<bool>> {
    let Exploration { model, statuses } = exploration;
    let mut is_open = vec![false; model.get_state_count()];
    let mut is_visited = is_open.clone();
    let mut pending = vec![model.initial_state as usize];
    is_visited[pending[0]] = true;
    while let Some(state) = pending.pop() {
        is_open[state] = statuses.iter().any(|statuses| statuses[state] == Status::Open);
        if !is_open[state] {
            continue;
        }
        if model.get_choices(state).is_empty() {
            bail!("the state {state} has no action");
        }
        for transition in model.get_choices(state).flat_map(|choice| model.get_transitions(choice))
        {
            if !std::mem::replace(&mut is_visited[transition.target as usize], true) {
                pending.push(transition.target as usize);
            }
        }
    }
    Ok(is_open)
}

/// Turns each reward structure with a value that is not finite into an error.
fn invalidate_infinite_rewards(model: &mut ExplicitModel) {
    for rewards in &mut model.rewards {
        if let Ok(values) = &rewards.values
            && let Some(value) = values.iter().find(|value| !value.is_finite())
        {
            let cause = format!("a reward of '{}' is {value}", abbreviate(&rewards.name));
            rewards.values = Err(Error::Input(cause));
        }
    }
}

fn get_reward_name(model: &ExplicitModel, index: usize) -> String {
    match model.rewards[index].name.trim() {
        "" => "reward".into(),
        name => name.into(),
    }
}

fn make_constraint(payoff: u32, criterion: &Criterion) -> Option<Constraint> {
    let unbounded =
        Constraint { payoff, lower_bound: f64::NEG_INFINITY, upper_bound: f64::INFINITY };
    criterion.threshold.map(|threshold| match criterion.is_minimized {
        true => Constraint { upper_bound: threshold, ..unbounded },
        false => Constraint { lower_bound: threshold, ..unbounded },
    })
}

impl Task {
    /// `ambiguity_advice` says how to tell apart choices that have the same action.
    pub(crate) fn new(
        mut exploration: Exploration,
        criteria: &[Criterion],
        ambiguity_advice: &str,
        monitor: Monitor,
    ) -> Result<Self> {
        invalidate_infinite_rewards(&mut exploration.model);
        let model = &exploration.model;
        let mut names = vec![RESERVED_PAYOFF_NAME.to_owned()];
        names.extend(criteria.iter().map(|criterion| match criterion.reward_index {
            Some(index) => get_reward_name(model, index),
            None => format!("P[{}]", criterion.path_text),
        }));
        let (mut other_rewards, mut warnings) = (Vec::new(), Vec::new());
        for (index, rewards) in model.rewards.iter().enumerate() {
            let name = get_reward_name(model, index);
            match (&rewards.values, criteria.iter().any(|c| c.reward_index == Some(index))) {
                (Ok(_), true) => {}
                (Err(error), true) => return Err(error.clone()),
                (Ok(_), false) => {
                    other_rewards.push(index);
                    names.push(name);
                }
                (Err(error), false) => warnings.push(format!(
                    "the rewards '{}', which the objective does not need, are left out: {error}",
                    abbreviate(&name)
                )),
            }
        }
        let payoff_names = make_distinct(names).split_off(1);

        let (first, mut horizon) = (&criteria[0], criteria[0].horizon);
        if criteria.len() > 1 {
            exploration = product::build_product(&exploration, criteria, &payoff_names, monitor)?;
            horizon = None;
        }
        let is_open = find_open_states(&exploration)?;
        let Exploration { mut model, statuses } = exploration;
        let mut payoffs = Vec::new();
        for (criterion, statuses) in criteria.iter().zip(statuses) {
            monitor(model.get_progress())?;
            payoffs.push(match criterion.reward_index {
                Some(index) => {
                    let mut rewards = model.rewards[index].values.clone()?;
                    goal_reward::adjust_rewards(
                        &mut rewards,
                        &model,
                        criterion,
                        &statuses,
                        &is_open,
                    )?;
                    Payoff::Reward(rewards)
                }
                None => Payoff::Probability { statuses, is_negated: criterion.is_negated },
            });
        }
        for index in other_rewards {
            payoffs.push(Payoff::Reward(model.rewards[index].values.clone()?));
        }

        let initial_state = model.initial_state;
        let mut decision_states = Vec::new();
        if is_open[initial_state as usize] && horizon != Some(0) {
            let states = 0..model.get_state_count() as u32;
            decision_states.push(initial_state);
            decision_states.extend(states.filter(|&s| is_open[s as usize] && s != initial_state));
        }
        let infosets = Infosets::new(&mut model, &decision_states, ambiguity_advice, monitor)?;
        Ok(Self {
            model,
            decision_states,
            infosets,
            payoff_names,
            objective_weight: match first.threshold {
                Some(_) => 0.0,
                None if first.is_minimized => -1.0,
                None => 1.0,
            },
            has_second_objective: criteria.get(1).is_some_and(|second| second.threshold.is_none()),
            constraints: (0..).zip(criteria).filter_map(|(k, c)| make_constraint(k, c)).collect(),
            horizon: horizon.filter(|&horizon| horizon > 0),
            discount: first.discount,
            warnings,
            payoffs,
        })
    }

    fn collect_amounts(&self, get_value: impl Fn(&Payoff) -> f64) -> impl Iterator<Item = Amount> {
        let amounts = (0..).zip(&self.payoffs);
        let amounts =
            amounts.map(move |(index, payoff)| Amount { payoff: index, value: get_value(payoff) });
        amounts.filter(|amount| amount.value != 0.0)
    }

    /// Returns the rewards before the first step.
    pub fn get_initial_amounts(&self) -> impl Iterator<Item = Amount> {
        self.collect_amounts(|payoff| match payoff {
            Payoff::Reward(_) => 0.0,
            Payoff::Probability { statuses, is_negated } => {
                ((statuses[self.model.initial_state as usize] == Status::Reached) != *is_negated)
                    .into()
            }
        })
    }

    pub fn get_choice_amounts(&self, choice: usize) -> impl Iterator<Item = Amount> {
        self.collect_amounts(move |payoff| match payoff {
            Payoff::Reward(rewards) => rewards[choice],
            Payoff::Probability { .. } => 0.0,
        })
    }

    /// Returns the rewards for the goals that a step from `state` to `target` reaches.
    pub fn get_arrival_amounts(&self, state: u32, target: u32) -> impl Iterator<Item = Amount> {
        self.collect_amounts(move |payoff| match payoff {
            Payoff::Probability { statuses, is_negated }
                if statuses[target as usize] == Status::Reached
                    && statuses[state as usize] != Status::Reached =>
            {
                if *is_negated {
                    -1.0
                } else {
                    1.0
                }
            }
            _ => 0.0,
        })
    }
}
