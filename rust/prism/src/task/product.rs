//! The product of a model with the status of several criteria.
//!
//! An episode continues after one goal has been reached, and may return to it. So a state of the
//! product records each criterion's status, and the step for as long as a bound needs it.

use hashbrown::HashMap;

use crate::criterion::{Criterion, Status};
use crate::error::{Monitor, Result};
use crate::explicit::{ExplicitModel, Rewards, Transition, check_state_count};
use crate::semantics::explore::Exploration;
use crate::semantics::state::RowInterner;

/// A product state is a row: the model's state, the step, and each criterion's status.
const STATE_COLUMN: usize = 0;
const STEP_COLUMN: usize = 1;
const STATUS_COLUMN: usize = 2;
const STATUSES: [Status; 3] = [Status::Open, Status::Reached, Status::Failed];
const OPEN: u64 = Status::Open as u64;
/// The step once no bound needs it.
const NO_STEP: u64 = u64::MAX;

/// Whether the observation of a state determines its status.
fn is_observable(model: &ExplicitModel, statuses: &[Status]) -> bool {
    let mut by_observation = vec![None; model.observation_names.len()];
    let mut pairs = model.observations.iter().zip(statuses);
    pairs.all(|(&observation, status)| {
        *by_observation[observation as usize].get_or_insert(status) == status
    })
}

struct Product<'a> {
    base: &'a Exploration,
    criteria: &'a [Criterion],
    /// The step is counted at least up to this one. If it disappeared when a hidden goal is
    /// reached, the agent would learn of that.
    hidden_horizon: u64,
    rows: RowInterner,
}

impl Product<'_> {
    /// Updates the statuses and the step in `row` on arrival in its state, and returns its index.
    fn intern_arrival(&mut self, row: &mut [u64]) -> u32 {
        let (state, step) = (row[STATE_COLUMN] as usize, row[STEP_COLUMN]);
        let mut needs_step = step < self.hidden_horizon;
        for (index, status) in row[STATUS_COLUMN..].iter_mut().enumerate() {
            let horizon = self.criteria[index].horizon;
            if *status == OPEN {
                *status = match self.base.statuses[index][state] {
                    Status::Open if horizon == Some(step) => Status::Failed,
                    status => status,
                } as u64;
            }
            needs_step |= *status == OPEN && horizon.is_some();
        }
        if !needs_step || !row[STATUS_COLUMN..].contains(&OPEN) {
            row[STEP_COLUMN] = NO_STEP;
        }
        self.rows.intern(row)
    }

    /// The agent sees the step. If it sees the state, it also sees the statuses, which it could
    /// infer from the states that it has seen.
    fn name_observations(&self, payoff_names: &[String], model: &mut ExplicitModel) {
        let base = &self.base.model;
        let rows = (0..self.rows.get_row_count()).map(|index| self.rows.get_row(index));
        let get_key =
            |row: &[u64]| [base.observations[row[STATE_COLUMN] as usize].into(), row[STEP_COLUMN]];
        let mut open_counts: HashMap<[u64; 2], u32> = HashMap::new();
        for row in rows.clone() {
            *open_counts.entry(get_key(row)).or_default() +=
                u32::from(row[STATUS_COLUMN..].contains(&OPEN));
        }
        let mut hidden_indices = HashMap::new();
        for row in rows {
            let key @ [observation, step] = get_key(row);
            let new_index = model.observation_names.len() as u32;
            let index = match base.is_partially_observable {
                true => *hidden_indices.entry(key).or_insert(new_index),
                false => new_index,
            };
            model.observations.push(index);
            if index != new_index {
                continue;
            }
            let mut name = base.observation_names[observation as usize].clone();
            if step != NO_STEP {
                name += &format!("; step {}", step + 1);
            }
            if !base.is_partially_observable && open_counts[&key] > 1 {
                for (payoff_name, &status) in payoff_names.iter().zip(&row[STATUS_COLUMN..]) {
                    match STATUSES[status as usize] {
                        Status::Open => {}
                        Status::Reached => name += &format!("; {payoff_name} reached"),
                        Status::Failed => name += &format!("; {payoff_name} over"),
                    }
                }
            }
            model.observation_names.push(name);
        }
    }
}

/// Builds the product, in which a status stays once it is decided and includes the step bound.
pub fn build_product(
    base: &Exploration,
    criteria: &[Criterion],
    payoff_names: &[String],
    monitor: Monitor,
) -> Result<Exploration> {
    let hidden_horizons =
        criteria.iter().zip(&base.statuses).filter_map(|(criterion, statuses)| {
            criterion.horizon.filter(|_| !is_observable(&base.model, statuses))
        });
    let hidden_horizon = hidden_horizons.max().unwrap_or(0);
    let mut row = vec![OPEN; STATUS_COLUMN + criteria.len()];
    let mut product = Product { base, criteria, hidden_horizon, rows: RowInterner::new(row.len()) };
    (row[STATE_COLUMN], row[STEP_COLUMN]) = (base.model.initial_state.into(), 0);
    product.intern_arrival(&mut row);

    let mut model = ExplicitModel {
        is_partially_observable: base.model.is_partially_observable,
        action_names: base.model.action_names.clone(),
        ..ExplicitModel::default()
    };
    let mut statuses = vec![Vec::new(); criteria.len()];
    let (mut base_choices, mut successor) = (Vec::new(), row.clone());
    while model.get_state_count() < product.rows.get_row_count() {
        check_state_count(product.rows.get_row_count(), "Use fewer goals or steps in multi(...)")?;
        row.copy_from_slice(product.rows.get_row(model.get_state_count()));
        for (statuses, &status) in statuses.iter_mut().zip(&row[STATUS_COLUMN..]) {
            statuses.push(STATUSES[status as usize]);
        }
        let is_open = row[STATUS_COLUMN..].contains(&OPEN);
        for choice in base.model.get_choices(row[STATE_COLUMN] as usize).filter(|_| is_open) {
            for transition in base.model.get_transitions(choice) {
                successor.copy_from_slice(&row);
                successor[STATE_COLUMN] = transition.target.into();
                successor[STEP_COLUMN] = row[STEP_COLUMN].saturating_add(1);
                let target = product.intern_arrival(&mut successor);
                model.transitions.push(Transition { target, ..*transition });
            }
            model.transition_ends.push(model.transitions.len());
            model.actions.push(base.model.actions[choice]);
            model.origins.extend(base.model.origins.get(choice));
            base_choices.push(choice);
        }
        model.finish_state();
        if model.get_state_count().is_multiple_of(256) {
            monitor(model.get_progress())?;
        }
    }
    for Rewards { name, values } in &base.model.rewards {
        let values = values.clone().map(|values| base_choices.iter().map(|&c| values[c]).collect());
        model.rewards.push(Rewards { name: name.clone(), values });
    }
    product.name_observations(payoff_names, &mut model);
    Ok(Exploration { model, statuses })
}
