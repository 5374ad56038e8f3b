//! The best feasible controller of each size for one choice of the constraints' lower bounds.
//!
//! The input is a [`ControllerPool`], from which the search takes columns, mixtures of columns, and Lagrangian
//! bounds. The output is a table of controllers by size, with an upper bound for any memory.

use std::sync::Mutex;

use super::controller_pool::{ControllerPool, PricingMode};
use crate::model::controller::Controller;
use crate::runtime::context::lock;
use crate::search::incumbent::Entry;
use crate::search::scheduler::SearchTask;
use crate::search::status::{Answer, Tolerance, is_optimal};
use crate::solvers::constrained::incumbent::ConstrainedIncumbent;
use crate::solvers::constrained::lagrangian_master::GapTarget;
use crate::solvers::constrained::objective::ConstrainedObjective;
use crate::{Result, SolveContext};

pub struct FrontierSearch<'a> {
    pub(super) pool: &'a ControllerPool,
    pub(super) objective: ConstrainedObjective,
    pub max_states: u32,
    pub incumbent: ConstrainedIncumbent<Controller>,
    /// The multipliers for which pricing has converged, for as long as they are the master problem's.
    converged_multipliers: Mutex<Option<Vec<f64>>>,
}

impl<'a> FrontierSearch<'a> {
    pub fn new(
        pool: &'a ControllerPool,
        objective: ConstrainedObjective,
        max_states: u32,
        context: &SolveContext,
    ) -> Result<Self> {
        let (incumbent, converged_multipliers) = Default::default();
        let search = Self { pool, objective, max_states, incumbent, converged_multipliers };
        search.sync_with_pool(context).map(|()| search)
    }

    /// Imports the pool's bound, its controllers, and their best mixtures for sizes that are powers of 2.
    pub(super) fn sync_with_pool(&self, context: &SolveContext) -> Result<()> {
        let Self { pool, objective, incumbent, .. } = self;
        let master = lock(&pool.master);
        incumbent.feasible.tighten_upper_bound(master.compute_bound(objective));
        let multipliers = master
            .solve(objective, u32::MAX)
            .map(|solution| solution.multipliers)
            .unwrap_or_default();
        lock(&self.converged_multipliers).take_if(|converged| *converged != multipliers);
        master.columns().iter().for_each(|column| _ = incumbent.offer(objective, column));
        let max_size = master.columns().iter().map(|column| column.state_count).max().unwrap_or(1);
        let powers_of_two = (0..u32::BITS).map(|k| 1 << k).take_while(|&size| size < max_size);
        let solutions: Vec<_> = (powers_of_two.chain([max_size]).filter(|_| pool.can_mix()))
            .filter_map(|size| master.solve(objective, size.min(self.max_states)))
            .collect();
        drop(master);
        for solution in solutions.iter().filter(|solution| objective.is_feasible(solution.totals()))
        {
            let components = solution.mixture.components.iter();
            let state_count = components.map(|component| component.item.state_count).sum();
            if incumbent.feasible.would_improve(state_count, solution.value()) {
                let column = pool.merge_mixture(&solution.mixture, &context.without_deadline())?;
                if incumbent.offer(objective, &column) && self.max_states < u32::MAX {
                    lock(&pool.master).add_column(column);
                }
            }
        }
        Ok(())
    }

    pub fn has_infosets(&self) -> bool {
        self.pool.graph().layout().num_infosets() > 0
    }

    /// Returns the size of the smallest controller that attains the bound, or 1 if the bound is minus infinity.
    pub fn find_optimal_state_count(&self) -> Option<u32> {
        let incumbent = &self.incumbent.feasible;
        if incumbent.bound() == f64::NEG_INFINITY {
            return Some(1);
        }
        let attains_bound = |entry: &Entry<_>| {
            is_optimal(entry.value, incumbent.bound_with_error(entry), self.objective.tolerance)
        };
        incumbent.entries().into_iter().find(attains_bound).map(|entry| entry.state_count)
    }

    pub fn is_done(&self) -> bool {
        self.find_optimal_state_count().is_some_and(|state_count| state_count <= self.max_states)
    }

    pub fn to_answer(&self, has_terminated: bool) -> Result<Answer<Vec<Entry<Controller>>>> {
        let Self { pool, objective, incumbent, .. } = self;
        let best_entry =
            incumbent.get_best(self.max_states).expect("the uniform controller has been offered");
        let is_infeasible = lock(&pool.master).is_proved_infeasible(objective);
        let mut entries = incumbent.feasible.entries();
        entries.retain(|entry| entry.state_count < best_entry.state_count);
        let answer = incumbent.to_answer(objective, best_entry, is_infeasible, has_terminated)?;
        Ok(answer.map(|best_entry| {
            entries.push(best_entry);
            incumbent.feasible.attribute_search_time(entries)
        }))
    }
}

/// Column generation over controllers of any size, one iteration per step.
pub struct PricingTask<'a>(pub &'a FrontierSearch<'a>);

impl SearchTask for PricingTask<'_> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        let FrontierSearch { pool, objective, incumbent, converged_multipliers, .. } = self.0;
        let solution = lock(&pool.master).solve(objective, u32::MAX);
        let value = solution.as_ref().map_or(f64::NEG_INFINITY, |solution| solution.value());
        let tolerance =
            Tolerance { absolute: objective.tolerance, payoff_spread: objective.max_rewards[0] };
        let target = GapTarget {
            optimality_gap: incumbent.feasible.bound() - value,
            pruning_tolerance: incumbent.compute_pruning_tolerance(tolerance, value),
        };
        let report = pool.generate_controllers(objective, PricingMode::AnySize(target), context)?;
        *lock(converged_multipliers) = (!report.can_improve)
            .then(|| solution.map(|solution| solution.multipliers).unwrap_or_default());
        self.0.sync_with_pool(context).map(|()| 0.0)
    }

    fn state_limit(&self) -> Option<u32> {
        Some(u32::MAX)
    }

    fn estimate_next_work(&self) -> Option<f64> {
        let has_converged = lock(&self.0.converged_multipliers).is_some();
        (!has_converged && self.0.find_optimal_state_count().is_none()).then_some(0.0)
    }
}
