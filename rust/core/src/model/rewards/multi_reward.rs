//! A problem with vector rewards, which is scalarised for any weights of its payoffs.

use std::sync::Arc;

use super::feasibility::RewardMagnitudes;
use super::table::{RewardEntry, RewardTable, compute_weighted_sum};
use crate::model::graph::GraphBuilder;
use crate::model::tree::TreeBuilder;
use crate::{Problem, Result, SolveContext};

#[derive(Clone, Debug)]
pub struct MultiRewardModel {
    /// The problem with keys of `table` instead of rewards. A transform that only copies rewards,
    /// such as adding memory, can be applied to it, and so handles all payoffs at once.
    pub indexed_problem: Arc<Problem>,
    pub table: Arc<RewardTable>,
}

impl Problem {
    pub(crate) fn all_rewards(&self) -> Box<dyn Iterator<Item = f64> + '_> {
        match self {
            Self::Tree(tree) => Box::new(tree.arrays().payoffs.iter().copied()),
            Self::Graph(graph) => Box::new(graph.arrays().all_rewards()),
        }
    }

    /// Returns a copy with `map_reward` applied to each reward. `map_reward` must map 0 to 0.
    pub fn map_rewards(
        &self,
        mut map_reward: impl FnMut(f64) -> f64,
        context: &SolveContext,
    ) -> Result<Self> {
        match self {
            Self::Tree(tree) => {
                let mut builder: TreeBuilder = tree.arrays().clone();
                builder.payoffs.iter_mut().for_each(|reward| *reward = map_reward(*reward));
                Ok(Self::Tree(builder.finish()?))
            }
            Self::Graph(graph) => {
                let mut builder: GraphBuilder = graph.arrays().clone();
                let rewards = builder.payoffs.iter_mut().chain(&mut builder.rewards);
                rewards
                    .chain([&mut builder.start_reward])
                    .for_each(|reward| *reward = map_reward(*reward));
                builder.finish(context).map(Self::Graph)
            }
        }
    }
}

impl MultiRewardModel {
    pub fn new(indexed_problem: Problem, table: RewardTable) -> Self {
        Self { indexed_problem: indexed_problem.into(), table: table.into() }
    }

    /// Returns the model of a `problem` with one payoff.
    pub fn from_problem(problem: &Problem, context: &SolveContext) -> Result<Self> {
        let mut table = RewardTable::default();
        let indexed_problem =
            problem.map_rewards(|amount| table.intern_dense([amount]), context)?;
        Ok(Self::new(indexed_problem, table))
    }

    /// Returns a model with the same table and an `indexed_problem` that was derived from this
    /// model's.
    pub fn with_indexed_problem(&self, indexed_problem: Problem) -> Self {
        Self { indexed_problem: indexed_problem.into(), table: self.table.clone() }
    }

    /// Returns the problem in which each reward vector is replaced by its image under `to_scalar`.
    pub fn scalarize_with(
        &self,
        to_scalar: impl Fn(&[RewardEntry]) -> f64,
        context: &SolveContext,
    ) -> Result<Problem> {
        let scalars: Vec<f64> =
            [0.0].into_iter().chain(self.table.vectors().map(to_scalar)).collect();
        self.indexed_problem.map_rewards(|key| scalars[-key as usize], context)
    }

    /// Returns the magnitudes of the rewards under `weights`.
    pub fn compute_magnitudes(&self, weights: &[f64]) -> RewardMagnitudes {
        RewardMagnitudes::new(
            self.table.vectors().map(|vector| compute_weighted_sum(vector, weights)),
        )
    }

    /// Returns the problem whose rewards are the weighted sums under `weights`.
    pub fn scalarize(&self, weights: &[f64], context: &SolveContext) -> Result<Problem> {
        self.scalarize_with(|vector| compute_weighted_sum(vector, weights), context)
    }
}
