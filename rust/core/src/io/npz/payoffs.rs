//! The arrays that store the named payoffs, the objective and the constraints.

use std::io::{Read, Seek, Write};

use super::migrations::since;
use super::npy::{ArrayReader, ArrayWriter, make_archive_error, split_strings};
use crate::io::{LoadedProblem, PayoffSelection};
use crate::model::rewards::{
    Constraint, MultiRewardModel, Objective, Payoffs, RewardEntry, RewardTable,
};
use crate::{Problem, Result, SolveContext};

pub fn write_payoffs(payoffs: &Payoffs, writer: &mut ArrayWriter<impl Write + Seek>) -> Result<()> {
    let Payoffs { names, weights, objective, constraints, multi_reward } = payoffs;
    let objective_code = match *objective {
        Objective::Default => vec![],
        Objective::Explicit => vec![0],
        Objective::Inferred => vec![1],
        Objective::Tradeoff(payoff) => vec![2, payoff],
    };
    writer.write_integers("objective", objective_code)?;
    writer.write_text("payoff_names", &names.concat())?;
    writer.write_integers("payoff_name_lengths", names.iter().map(|name| name.len() as u32))?;
    writer.write_floats("payoff_weights", if multi_reward.is_some() { weights } else { &[] })?;
    let reward_vectors: Vec<_> =
        multi_reward.iter().flat_map(|multi_reward| multi_reward.table.vectors()).collect();
    let (payoff_indices, rewards): (Vec<_>, Vec<_>) =
        reward_vectors.concat().into_iter().map(|entry| (entry.payoff, entry.amount)).unzip();
    let vector_lengths = reward_vectors.iter().map(|vector| vector.len() as u32);
    writer.write_integers("payment_sizes", vector_lengths)?;
    writer.write_integers("payment_payoffs", payoff_indices)?;
    writer.write_floats("payment_amounts", &rewards)?;
    let constraint_fields = constraints.iter().flat_map(|constraint| {
        [constraint.payoff.into(), constraint.lower_bound, constraint.upper_bound]
    });
    writer.write_floats("constraints", &constraint_fields.collect::<Vec<_>>())
}

/// The arrays that [`write_payoffs`] writes, before validation.
pub struct PayoffArrays {
    name_bytes: Vec<u8>,
    name_lengths: Vec<u32>,
    weights: Vec<f64>,
    /// The number of entries in each sparse reward vector of the [`RewardTable`].
    vector_lengths: Vec<u32>,
    /// The payoff index of each entry of the reward vectors.
    payoff_indices: Vec<u32>,
    /// The value of each entry of the reward vectors.
    rewards: Vec<f64>,
    /// The payoff index, lower bound and upper bound of each constraint.
    constraint_fields: Vec<f64>,
    /// The encoding of an [`Objective`].
    objective_code: Vec<u32>,
}

impl PayoffArrays {
    pub fn read(reader: &mut ArrayReader<impl Read + Seek>, version: u32) -> Result<Self> {
        Ok(Self {
            name_bytes: reader.read_bytes("payoff_names")?,
            name_lengths: reader.read_integers("payoff_name_lengths")?,
            weights: reader.read_floats("payoff_weights")?,
            vector_lengths: reader.read_integers("payment_sizes")?,
            payoff_indices: reader.read_integers("payment_payoffs")?,
            rewards: reader.read_floats("payment_amounts")?,
            constraint_fields: reader.read_floats("constraints")?,
            objective_code: match version {
                ..since::OBJECTIVE => Vec::new(),
                _ => reader.read_integers("objective")?,
            },
        })
    }

    fn decode_names(&self) -> Option<Vec<String>> {
        split_strings(&self.name_bytes, &self.name_lengths)
            .map(|name| name.map(String::from))
            .collect()
    }

    fn decode_objective(&self) -> Option<Objective> {
        match self.objective_code[..] {
            [] => Some(Objective::Default),
            [0] => Some(Objective::Explicit),
            [1] => Some(Objective::Inferred),
            [2, payoff] if (payoff as usize) < self.weights.len() => {
                Some(Objective::Tradeoff(payoff))
            }
            _ => None,
        }
    }

    fn decode_reward_table(&self) -> Option<RewardTable> {
        let is_valid =
            self.payoff_indices.iter().all(|&payoff| (payoff as usize) < self.weights.len())
                && self.rewards.iter().chain(&self.weights).all(|number| number.is_finite());
        let mut remaining_indices = self.payoff_indices.as_slice();
        let mut remaining_rewards = self.rewards.as_slice();
        let mut table = RewardTable::default();
        for (row_number, &length) in (1..).zip(&self.vector_lengths) {
            let payoff_indices = remaining_indices.split_off(..length as usize)?.iter().copied();
            let rewards = remaining_rewards.split_off(..length as usize)?.iter().copied();
            let entries =
                payoff_indices.zip(rewards).map(|(payoff, amount)| RewardEntry { payoff, amount });
            // The stored problem refers to each vector by its negated row number.
            if table.intern(entries) != -f64::from(row_number) {
                return None;
            }
        }
        is_valid.then_some(table)
    }

    fn decode_constraints(&self) -> Option<Vec<Constraint>> {
        let (rows, []) = self.constraint_fields.as_chunks() else { return None };
        let decode_constraint = |&[payoff, lower_bound, upper_bound]: &[f64; 3]| {
            let is_valid = payoff.fract() == 0.0
                && (0.0..self.weights.len() as f64).contains(&payoff)
                && lower_bound < f64::INFINITY
                && upper_bound > f64::NEG_INFINITY;
            is_valid.then_some(Constraint { payoff: payoff as u32, lower_bound, upper_bound })
        };
        rows.iter().map(decode_constraint).collect()
    }
}

/// Combines `stored_problem`, whose rewards may be keys of a reward table, with its payoff
/// `arrays`. The stored weights apply unless `selection` lists players or asks for their sum.
pub fn restore_payoffs(
    stored_problem: Problem,
    arrays: Option<PayoffArrays>,
    selection: &PayoffSelection,
    context: &SolveContext,
) -> Result<LoadedProblem> {
    let payoff_count = arrays.as_ref().map_or(1, |arrays| arrays.name_lengths.len());
    // Validates the player numbers in `selection`.
    selection.compute_utility(&vec![0.0; payoff_count.max(1)])?;
    let Some(arrays) = arrays else { return Ok(LoadedProblem::new(stored_problem, Vec::new())) };
    let make_error = || make_archive_error("its payoffs are invalid");
    let mut names = arrays.decode_names().ok_or_else(make_error)?;
    let constraints = arrays.decode_constraints().ok_or_else(make_error)?;
    if arrays.weights.is_empty() && payoff_count == 1 {
        let payoffs = Payoffs::single(names.remove(0));
        return Ok(LoadedProblem { payoffs, ..LoadedProblem::new(stored_problem, Vec::new()) });
    }
    let table = arrays
        .decode_reward_table()
        .filter(|_| arrays.weights.len() == payoff_count && payoff_count > 0)
        .filter(|table| stored_problem.all_rewards().all(|key| table.contains_key(key)))
        .ok_or_else(make_error)?;
    let multi_reward = MultiRewardModel::new(stored_problem, table);
    let (objective, weights) = match selection {
        PayoffSelection::Players(_) | PayoffSelection::Sum => {
            (Objective::Explicit, selection.to_weights(payoff_count))
        }
        _ => (arrays.decode_objective().ok_or_else(make_error)?, arrays.weights),
    };
    let problem = multi_reward.scalarize(&weights, context)?;
    let payoffs =
        Payoffs { names, weights, objective, constraints, multi_reward: Some(multi_reward) };
    Ok(LoadedProblem { payoffs, ..LoadedProblem::new(problem, Vec::new()) })
}
