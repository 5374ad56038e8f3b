//! Column generation (Dantzig and Wolfe): optimises over mixtures of strategies or of controllers.
//!
//! A [`Column`] is one solution with its coefficients in a linear program. The restricted master problem
//! finds the best mixture of the columns in a [`ColumnPool`]. Its dual values define the pricing problem,
//! which has neither constraints nor an adversary. A [`PricingOracle`] solves the pricing problem. The
//! oracle's solution is the next column, and the oracle's upper bound gives an upper bound for the original problem.
//!
//! A solver implements [`Decomposition`] and calls [`generate_columns`]. Every bound comes from the oracle
//! and holds for any nonnegative dual values, so no bound depends on the accuracy of the master problem.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::status::{Answer, GlobalSettings};
use crate::numerics::weighted::Weighted;
use crate::{Problem, Result, SolveContext};

#[derive(Debug)]
pub struct Column<T> {
    pub solution: Arc<T>,
    /// The number of memory states of `solution`, which is 1 for a strategy.
    pub state_count: u32,
    /// The coefficients in the master problem. A larger value is better in each of them.
    pub coefficients: Vec<f64>,
    /// A bound on the absolute error of `coefficients[0]`, where that is reported as an objective value.
    pub error: f64,
}

impl<T> Clone for Column<T> {
    fn clone(&self) -> Self {
        Self { solution: self.solution.clone(), coefficients: self.coefficients.clone(), ..*self }
    }
}

impl<T> Column<T> {
    /// Returns whether all coefficients are finite, which the master problem requires.
    pub fn is_finite(&self) -> bool {
        self.coefficients.iter().all(|coefficient| coefficient.is_finite())
    }

    fn dominates(&self, other: &Self) -> bool {
        self.state_count <= other.state_count
            && self.coefficients.iter().zip(&other.coefficients).all(|(a, b)| a >= b)
    }
}

/// The columns of a restricted master problem, in the order of insertion.
pub struct ColumnPool<T> {
    columns: Vec<Column<T>>,
}

impl<T> Default for ColumnPool<T> {
    fn default() -> Self {
        Self { columns: Vec::new() }
    }
}

impl<T> ColumnPool<T> {
    pub fn columns(&self) -> &[Column<T>] {
        &self.columns
    }

    /// Appends `column`. The other columns keep their indices.
    pub fn push(&mut self, column: Column<T>) {
        self.columns.push(column);
    }

    /// Appends `column` unless another column dominates it, and removes the columns that it dominates.
    pub fn insert_nondominated(&mut self, column: Column<T>) {
        if !self.columns.iter().any(|existing| existing.dominates(&column)) {
            self.columns.retain(|existing| !column.dominates(existing));
            self.columns.push(column);
        }
    }

    /// Removes the columns that are not in `mixture`, except for the `recent_count` newest ones.
    pub fn remove_inactive(&mut self, mixture: &[Weighted<Column<T>>], recent_count: usize) {
        let is_active = |column: &Column<T>| {
            mixture.iter().any(|component| Arc::ptr_eq(&component.item.solution, &column.solution))
        };
        let first_recent_index = self.columns.len().saturating_sub(recent_count);
        self.columns.extract_if(..first_recent_index, |column| !is_active(column)).for_each(drop);
    }

    /// Returns the column whose coefficients have the highest `score`.
    pub fn find_best(&self, score: impl Fn(&[f64]) -> f64) -> Option<&Column<T>> {
        let scored_columns =
            self.columns.iter().map(|column| (score(&column.coefficients), column));
        scored_columns.max_by(|(a, _), (b, _)| a.total_cmp(b)).map(|(_, column)| column)
    }
}

/// A mixture of columns, which is the primal solution of a restricted master problem.
pub struct ColumnMixture<T> {
    pub components: Vec<Weighted<Column<T>>>,
    /// The weighted mean of the components' coefficients.
    pub coefficients: Vec<f64>,
}

impl<T> ColumnMixture<T> {
    /// Normalises the `weights` above `min_weight` and drops the other `columns`. Returns `None` if none remains.
    pub fn new<'a>(
        columns: impl IntoIterator<Item = &'a Column<T>>,
        weights: &[f64],
        min_weight: f64,
    ) -> Option<Self>
    where
        T: 'a,
    {
        let total_weight: f64 = weights.iter().filter(|&&weight| weight > min_weight).sum();
        let components: Vec<_> = (columns.into_iter().zip(weights))
            .filter(|&(_, &weight)| weight > min_weight)
            .map(|(column, weight)| Weighted {
                weight: weight / total_weight,
                item: column.clone(),
            })
            .collect();
        let mut coefficients = vec![0.0; components.first()?.item.coefficients.len()];
        for Weighted { weight, item } in &components {
            coefficients
                .iter_mut()
                .zip(&item.coefficients)
                .for_each(|(mean, c)| *mean += weight * c);
        }
        Some(Self { components, coefficients })
    }

    /// Returns each component's weight and solution.
    pub fn iter_solutions(&self) -> impl Iterator<Item = Weighted<&T>> {
        self.components
            .iter()
            .map(|component| Weighted { weight: component.weight, item: &*component.item.solution })
    }

    /// Returns the mixture of the components' solutions after `convert`.
    pub fn map_solutions<U>(&self, convert: impl Fn(&T) -> U) -> Vec<Weighted<U>> {
        let components = self.iter_solutions();
        components
            .map(|Weighted { weight, item }| Weighted { weight, item: convert(item) })
            .collect()
    }

    /// Returns a bound on the absolute error of `coefficients[0]`.
    pub fn compute_error(&self) -> f64 {
        self.components.iter().map(|component| component.weight * component.item.error).sum()
    }
}

/// A request to maximise a problem without constraints or an adversary over solutions of type `T`.
pub struct PricingRequest<'a, T> {
    pub problem: &'a Problem,
    /// A solution to start from.
    pub start: Option<&'a T>,
    pub settings: GlobalSettings,
    /// The maximum number of memory states of a controller.
    pub max_states: u32,
    /// The seconds that the search may take after it has compiled `problem`.
    pub timeout: f64,
}

impl<'a, T> PricingRequest<'a, T> {
    /// Creates a request with default settings, no start, and no limit on memory states.
    pub fn new(problem: &'a Problem, timeout: f64) -> Self {
        let settings = GlobalSettings::default();
        Self { problem, start: None, settings, max_states: u32::MAX, timeout }
    }

    pub fn with_start(self, start: Option<&'a T>) -> Self {
        Self { start, ..self }
    }

    pub fn with_tolerance(self, tolerance: f64) -> Self {
        Self { settings: GlobalSettings { tolerance, ..self.settings }, ..self }
    }
}

pub struct PricingResult<T> {
    /// The best solution found, with an upper bound on the pricing problem that holds in exact arithmetic.
    pub answer: Answer<T>,
    /// The best controllers with fewer memory states than `answer.best`, in order of size.
    pub smaller_solutions: Vec<T>,
}

impl<T> From<Answer<T>> for PricingResult<T> {
    fn from(answer: Answer<T>) -> Self {
        Self { answer, smaller_solutions: Vec::new() }
    }
}

/// Solves a pricing problem. The `api` layer supplies the oracles, so that no solver depends on another.
pub type PricingOracle<T> = fn(PricingRequest<T>, &SolveContext) -> Result<PricingResult<T>>;

/// Why column generation has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Termination {
    /// More columns cannot lower the upper bound by enough to matter.
    Converged,
    /// The upper bound shows that no solution improves on the incumbent.
    Pruned,
    /// The time slice or the iteration limit is used up. More iterations may make progress.
    Paused,
}

/// A Dantzig-Wolfe decomposition: the three steps of one iteration of column generation.
pub trait Decomposition {
    type Solution;
    /// The dual values of the master problem, with the settings for pricing them.
    type Duals;

    /// Solves the restricted master problem. Breaks if its solution makes pricing unnecessary.
    fn solve_master(&mut self) -> Result<ControlFlow<Termination, Self::Duals>>;

    /// Builds the pricing problem for `duals` and calls the oracle. Returns `None` if that gives no result.
    fn solve_pricing(
        &mut self,
        duals: &Self::Duals,
    ) -> Result<Option<PricingResult<Self::Solution>>>;

    /// Records the upper bound that `result` proves, and adds its solutions to the pool.
    fn add_columns(
        &mut self,
        duals: Self::Duals,
        result: PricingResult<Self::Solution>,
    ) -> Result<ControlFlow<Termination>>;
}

/// Runs column generation until `decomposition` breaks, or for `max_iterations` iterations.
pub fn generate_columns(
    decomposition: &mut impl Decomposition,
    max_iterations: usize,
) -> Result<Termination> {
    for _ in 0..max_iterations {
        let duals = match decomposition.solve_master()? {
            ControlFlow::Continue(duals) => duals,
            ControlFlow::Break(termination) => return Ok(termination),
        };
        if let Some(result) = decomposition.solve_pricing(&duals)?
            && let ControlFlow::Break(termination) = decomposition.add_columns(duals, result)?
        {
            return Ok(termination);
        }
    }
    Ok(Termination::Paused)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn make_column(name: char, state_count: u32, coefficients: [f64; 2]) -> Column<char> {
        Column { solution: name.into(), state_count, coefficients: coefficients.into(), error: 0.0 }
    }

    fn list_names(pool: &ColumnPool<char>) -> String {
        pool.columns().iter().map(|column| *column.solution).collect()
    }

    #[test]
    fn a_column_with_fewer_states_is_not_dominated() {
        let mut pool = ColumnPool::default();
        pool.insert_nondominated(make_column('a', 1, [0.0, 0.0]));
        pool.insert_nondominated(make_column('b', 2, [1.0, 1.0]));
        pool.insert_nondominated(make_column('c', 2, [1.0, 0.5]));
        pool.insert_nondominated(make_column('d', 2, [2.0, 1.0]));
        assert_eq!(list_names(&pool), "ad");
    }

    #[test]
    fn removal_keeps_active_and_recent_columns() {
        let mut pool = ColumnPool::default();
        for (name, coefficient) in "abcd".chars().zip([0.0, 1.0, 2.0, 3.0]) {
            pool.push(make_column(name, 1, [coefficient, 1.0]));
        }
        let mixture = ColumnMixture::new(pool.columns(), &[1.0, 1e-20, 1.0, 0.0], 1e-14).unwrap();
        assert_eq!(mixture.coefficients, [1.0, 1.0]);
        pool.remove_inactive(&mixture.components, 1);
        assert_eq!(list_names(&pool), "acd");
    }
}
