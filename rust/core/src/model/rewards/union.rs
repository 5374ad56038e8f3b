//! The payoffs of a problem that is combined from several models. Payoffs are matched by name.

use hashbrown::HashMap;

use super::{
    Constraint, DEFAULT_PAYOFF_NAME, MultiRewardModel, Objective, Payoffs, ProblemWithPayoffs,
    RewardEntry, RewardTable, compute_weighted_sum,
};
use crate::{Error, Problem, Result, SolveContext};

#[derive(PartialEq, Eq, Hash)]
struct NameKey<'a> {
    name: &'a str,
    /// The number of earlier payoffs of the same model with this name.
    occurrence: u32,
}

/// The union of the models' payoff names, in order of first appearance.
#[derive(Default)]
struct NameUnion<'a> {
    names: Vec<String>,
    indices: HashMap<NameKey<'a>, u32>,
}

impl<'a> NameUnion<'a> {
    /// Returns the index in the union of each of `names`.
    fn insert(&mut self, names: &'a [String]) -> Vec<u32> {
        let mut occurrences: HashMap<&str, u32> = HashMap::new();
        let insert_name = |name: &'a String| {
            let count = occurrences.entry(name).or_default();
            let key = NameKey { name, occurrence: std::mem::replace(count, *count + 1) };
            *self.indices.entry(key).or_insert_with(|| {
                self.names.push(name.clone());
                self.names.len() as u32 - 1
            })
        };
        names.iter().map(insert_name).collect()
    }
}

/// Returns `payoffs` with its weights and constraints moved to `indices` among `names`.
fn reindex(payoffs: &Payoffs, indices: &[u32], names: &[String]) -> Payoffs {
    let mut weights = vec![0.0; names.len()];
    for (&index, &weight) in indices.iter().zip(&payoffs.weights) {
        weights[index as usize] = weight;
    }
    let reindex_constraint = |constraint: &Constraint| Constraint {
        payoff: indices[constraint.payoff as usize],
        ..*constraint
    };
    let objective = match payoffs.objective {
        Objective::Tradeoff(payoff) => Objective::Tradeoff(indices[payoff as usize]),
        objective => objective,
    };
    let constraints = payoffs.constraints.iter().map(reindex_constraint).collect();
    Payoffs { names: names.to_vec(), weights, objective, constraints, multi_reward: None }
}

/// Returns whether the objective of a model depends on the order in which its source lists the
/// payoffs.
fn depends_on_order(payoffs: &Payoffs) -> bool {
    payoffs.names.len() > 1
        && payoffs.objective != Objective::Explicit
        && payoffs.weights == payoffs.make_unit_weights(0, 1.0)
}

/// Combines `models` with `combine`, which may only copy rewards, and returns the result with its
/// payoffs.
///
/// If the models maximise the same weighted sum, so does the result. If they differ and each choice
/// was deliberate, the result maximises an additional payoff that holds each model's utility.
/// Otherwise its objective is ambiguous.
pub fn combine_payoffs(
    models: &[(&Problem, &Payoffs)],
    combine: impl FnOnce(&[&Problem]) -> Result<Problem>,
    context: &SolveContext,
) -> Result<ProblemWithPayoffs> {
    let all_payoffs = || models.iter().map(|&(_, payoffs)| payoffs);
    let first_payoffs = models[0].1;
    if all_payoffs().all(|payoffs| payoffs.multi_reward.is_none()) {
        let has_one_name = all_payoffs().all(|payoffs| payoffs.names == first_payoffs.names);
        let problem = combine(&models.iter().map(|&(problem, _)| problem).collect::<Vec<_>>())?;
        let payoffs = if has_one_name { first_payoffs.clone() } else { Payoffs::default() };
        return Ok(ProblemWithPayoffs { problem, payoffs });
    }

    let mut union = NameUnion::default();
    let indices: Vec<_> = all_payoffs().map(|payoffs| union.insert(&payoffs.names)).collect();
    let aligned: Vec<_> = (all_payoffs().zip(&indices))
        .map(|(payoffs, indices)| reindex(payoffs, indices, &union.names))
        .collect();
    let mut result = aligned[0].clone();
    let includes_constraints = |payoffs: &Payoffs, other: &Payoffs| {
        other.constraints.iter().all(|constraint| payoffs.constraints.contains(constraint))
    };
    if !(aligned.iter()).all(|payoffs| {
        includes_constraints(payoffs, &result) && includes_constraints(&result, payoffs)
    }) {
        return Err(Error::invalid_input("the models have different constraints".into()));
    }

    let mut utility_index = None;
    if aligned.iter().all(|payoffs| payoffs.weights == result.weights) {
        let is_provisional = |objective: &Objective| {
            matches!(objective, Objective::Inferred | Objective::Tradeoff(_))
        };
        let provisional = aligned.iter().map(|payoffs| payoffs.objective).find(is_provisional);
        result.objective = provisional.unwrap_or(result.objective);
    } else if all_payoffs()
        .any(|payoffs| payoffs.is_objective_ambiguous() || depends_on_order(payoffs))
    {
        result.weights.fill(0.0);
        result.objective = Objective::Inferred;
    } else {
        utility_index = Some(result.names.len() as u32);
        result.names.push(DEFAULT_PAYOFF_NAME.into());
        result.weights = result.make_unit_weights(result.names.len() as u32 - 1, 1.0);
        result.objective = Objective::Explicit;
    }

    let mut table = RewardTable::default();
    let mut indexed_problems = Vec::new();
    for (&(problem, payoffs), indices) in models.iter().zip(&indices) {
        let multi_reward = payoffs.get_or_build_multi_reward(problem, context)?;
        let convert_key = |key| {
            let vector = multi_reward.table.entries(key);
            let utility = utility_index.map(|payoff| RewardEntry {
                payoff,
                amount: compute_weighted_sum(vector, &payoffs.weights),
            });
            let reindexed = vector
                .iter()
                .map(|&entry| RewardEntry { payoff: indices[entry.payoff as usize], ..entry });
            table.intern(reindexed.chain(utility))
        };
        indexed_problems.push(multi_reward.indexed_problem.map_rewards(convert_key, context)?);
    }
    let multi_reward =
        MultiRewardModel::new(combine(&indexed_problems.iter().collect::<Vec<_>>())?, table);
    let problem = multi_reward.scalarize(&result.weights, context)?;
    result.multi_reward = Some(multi_reward);
    Ok(result.infer_objective(context)?.unwrap_or(ProblemWithPayoffs { problem, payoffs: result }))
}
