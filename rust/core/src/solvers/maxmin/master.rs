//! The restricted master problem against an adversary, for columns that are strategies or controllers.
//!
//! A column's coefficients are its sequence payoffs against an [`AdversaryModel`]. The outputs are the mixture
//! of columns with the best worst-case value, and the adversary's realisation plan against that mixture.

use std::sync::Arc;

use super::double_oracle::AdversaryModel;
use super::master_program::SequenceFormProgram;
use crate::SolveContext;
use crate::numerics::linear_program::SimplexStatus;
use crate::search::column_generation::{Column, ColumnMixture, ColumnPool};

pub struct MasterSolution<T> {
    pub mixture: ColumnMixture<T>,
    /// The worst-case value of `mixture` against the adversary model, by backward induction.
    pub value: f64,
    pub realization_plan: Vec<f64>,
}

pub struct MaxminMaster<T> {
    adversary: Arc<AdversaryModel>,
    pool: ColumnPool<T>,
    /// The program for a prefix of the pool's columns, with the basis of the last solve.
    program: Option<SequenceFormProgram>,
    perturbation_seed: u64,
}

impl<T> MaxminMaster<T> {
    pub fn new(adversary: Arc<AdversaryModel>) -> Self {
        Self { adversary, pool: ColumnPool::default(), program: None, perturbation_seed: 0 }
    }

    pub fn adversary(&self) -> &AdversaryModel {
        &self.adversary
    }

    pub fn pool(&self) -> &ColumnPool<T> {
        &self.pool
    }

    /// Adds a column unless some response gives it the value minus infinity. Returns whether it was added.
    pub fn add_column(&mut self, solution: Arc<T>, payoffs: Vec<f64>) -> bool {
        let column = Column { solution, state_count: 1, coefficients: payoffs, error: 0.0 };
        let is_finite = column.is_finite();
        if is_finite {
            self.pool.push(column);
        }
        is_finite
    }

    /// Removes the columns that are not in `solution`, except for the `recent_count` newest ones.
    pub fn remove_inactive_columns(&mut self, solution: &MasterSolution<T>, recent_count: usize) {
        self.pool.remove_inactive(&solution.mixture.components, recent_count);
        self.program = None;
    }

    /// Returns the column with the highest value against `realization_plan`.
    pub fn find_best_column(&self, realization_plan: &[f64]) -> Option<&Column<T>> {
        self.pool.find_best(|payoffs| self.adversary.compute_value(realization_plan, payoffs))
    }

    /// Adds the new columns to the program and continues its solve. Returns `None` if the pool is empty.
    fn run_simplex(&mut self, context: &SolveContext) -> Option<SimplexStatus> {
        let columns = self.pool.columns();
        let first_payoffs = &columns.first()?.coefficients;
        let program = self.program.get_or_insert_with(|| {
            SequenceFormProgram::new(
                &self.adversary.sequences,
                first_payoffs,
                self.perturbation_seed,
            )
        });
        for column in &columns[program.column_count()..] {
            program.add_column(&column.coefficients);
        }
        Some(program.solve(context))
    }

    /// Returns the best mixture found before `context` ends, or `None` if the pool is empty.
    ///
    /// Reaching the pivot limit means that rounding errors have caused cycling, so the program is rebuilt with
    /// another perturbation. Whatever the status, the returned value is that of the returned mixture.
    pub fn solve(&mut self, context: &SolveContext) -> Option<MasterSolution<T>> {
        if self.run_simplex(context)? == SimplexStatus::PivotLimit {
            self.program = None;
            self.perturbation_seed += 1;
            self.run_simplex(context);
        }
        let program = self.program.as_ref()?;
        let mixture = ColumnMixture::new(self.pool.columns(), &program.compute_weights(), 0.0)?;
        let value = self.adversary.compute_worst_case_value(&mixture.coefficients);
        Some(MasterSolution {
            mixture,
            value,
            realization_plan: program.compute_realization_plan(),
        })
    }
}
