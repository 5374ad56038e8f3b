//! The primal simplex method (Dantzig) on a dense tableau, for the master problems of column generation.
//!
//! ```text
//! maximise  c x  subject to  A x + s = b,  x >= 0,  s >= 0
//! ```
//!
//! Variable `i` is the slack of row `i`, and further variables follow in the order in which they are
//! added. The slack columns of the tableau hold the inverse of the basis, so a variable can be added
//! after a solve, and the next solve continues from the current basis. The caller pivots to a feasible
//! basis before the first solve. No bound that irrs reports depends on the accuracy of a solution.

use super::simd::{add_multiple, max_abs};

/// Tolerances and limits for a program whose coefficients are scaled to about 1.
#[derive(Clone, Copy, Debug)]
pub struct SimplexSettings {
    /// A variable enters the basis only if its reduced cost exceeds this value.
    pub min_reduced_cost: f64,
    /// A pivot must exceed this value.
    pub min_pivot: f64,
    /// A pivot must exceed this fraction of the largest absolute entry of its column.
    pub min_relative_pivot: f64,
    /// After this many pivots per row, Bland's rule replaces Dantzig's, because it cannot cycle.
    pub dantzig_pivots_per_row: usize,
    pub max_pivots_per_row: usize,
}

/// Why a solve ended. The basis is feasible in every case, but the duals are feasible only at `Optimal`.
#[must_use]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SimplexStatus {
    Optimal,
    /// An improving variable has no pivot above the tolerances.
    Unbounded,
    PivotLimit,
    Interrupted,
}

pub struct LinearProgram {
    /// The tableau column of each variable: an entry for each row, then minus the reduced cost.
    columns: Vec<Vec<f64>>,
    /// The value of each row's basic variable, then the value of the objective.
    right_hand_side: Vec<f64>,
    /// The basic variable of each row, or `None` for a free variable, which never leaves the basis.
    basis: Vec<Option<usize>>,
    /// For each variable, whether a solve may bring it into the basis.
    may_enter: Vec<bool>,
}

impl LinearProgram {
    /// Creates the program with the right-hand side `b`, whose only variables are the slacks.
    pub fn new(b: &[f64]) -> Self {
        let row_count = b.len();
        let unit_column = |row| (0..=row_count).map(|i| f64::from(i == row)).collect();
        Self {
            columns: (0..row_count).map(unit_column).collect(),
            right_hand_side: [b, &[0.0]].concat(),
            basis: (0..row_count).map(Some).collect(),
            may_enter: vec![true; row_count],
        }
    }

    fn row_count(&self) -> usize {
        self.basis.len()
    }

    /// Expresses a column of `A`, given as nonzeros by row, in the current basis.
    fn to_tableau_column(
        &self,
        coefficients: impl Iterator<Item = (usize, f64)>,
        objective_coefficient: f64,
    ) -> Vec<f64> {
        let mut column = vec![0.0; self.row_count() + 1];
        for (row, coefficient) in coefficients.filter(|&(_, coefficient)| coefficient != 0.0) {
            add_multiple(&mut column, coefficient, &self.columns[row]);
        }
        column[self.row_count()] -= objective_coefficient;
        column
    }

    /// Adds a nonbasic, nonnegative variable with `coefficients` by row, and returns its index.
    pub fn add_variable(
        &mut self,
        coefficients: impl Iterator<Item = (usize, f64)>,
        objective_coefficient: f64,
    ) -> usize {
        self.columns.push(self.to_tableau_column(coefficients, objective_coefficient));
        self.may_enter.push(true);
        self.columns.len() - 1
    }

    /// Adds a variable without bounds as the basic variable of `row`. Its column is not stored.
    pub fn add_free_variable(
        &mut self,
        coefficients: impl Iterator<Item = (usize, f64)>,
        objective_coefficient: f64,
        row: usize,
    ) {
        self.eliminate(row, &self.to_tableau_column(coefficients, objective_coefficient));
        self.basis[row] = None;
    }

    /// Keeps `variable` at 0 once it is nonbasic. For a slack, that makes its row an equation.
    pub fn forbid_entering(&mut self, variable: usize) {
        self.may_enter[variable] = false;
    }

    /// Replaces the objective by one with `coefficient(variable)`, and with 0 for free variables.
    pub fn set_objective(&mut self, coefficient: impl Fn(usize) -> f64) {
        let basic_costs: Vec<f64> =
            self.basis.iter().map(|variable| variable.map_or(0.0, &coefficient)).collect();
        let basic_cost = |column: &[f64]| -> f64 {
            basic_costs.iter().zip(column).map(|(cost, entry)| cost * entry).sum()
        };
        let objective_row = self.row_count();
        for (variable, column) in self.columns.iter_mut().enumerate() {
            column[objective_row] = basic_cost(column) - coefficient(variable);
        }
        self.right_hand_side[objective_row] = basic_cost(&self.right_hand_side);
    }

    /// Applies the row operations that turn `pivot_column` into the unit vector of `row`.
    fn eliminate(&mut self, row: usize, pivot_column: &[f64]) {
        let columns = self.columns.iter_mut().chain([&mut self.right_hand_side]);
        for column in columns.filter(|column| column[row] != 0.0) {
            let factor = column[row] / pivot_column[row];
            add_multiple(column, -factor, pivot_column);
            column[row] = factor;
        }
    }

    /// Makes `variable` the basic variable of `row`.
    pub fn pivot(&mut self, row: usize, variable: usize) {
        self.eliminate(row, &self.columns[variable].clone());
        self.basis[row] = Some(variable);
    }

    /// Replaces the basic variable of `row`, whose value is about 0, by the candidate with the largest pivot.
    pub fn pivot_out(&mut self, row: usize, candidates: impl Iterator<Item = usize>) {
        let pivot_size = |variable: &usize| self.columns[*variable][row].abs();
        let entering = candidates.max_by(|a, b| pivot_size(a).total_cmp(&pivot_size(b)));
        self.pivot(row, entering.expect("candidates is not empty"));
    }

    /// Pivots from the current basis, which must be feasible, until it is optimal or `is_stopped` holds.
    pub fn maximize(
        &mut self,
        settings: &SimplexSettings,
        is_stopped: impl Fn() -> bool,
    ) -> SimplexStatus {
        let row_count = self.row_count();
        for pivot_count in 0..settings.max_pivots_per_row * row_count {
            let reduced_cost = |variable: &usize| -self.columns[*variable][row_count];
            let mut improving_variables = (0..self.columns.len()).filter(|variable| {
                self.may_enter[*variable] && reduced_cost(variable) > settings.min_reduced_cost
            });
            let entering = if pivot_count < settings.dantzig_pivots_per_row * row_count {
                improving_variables.min_by(|a, b| reduced_cost(b).total_cmp(&reduced_cost(a)))
            } else {
                improving_variables.next()
            };
            let Some(entering) = entering else { return SimplexStatus::Optimal };
            let Some(row) = self.select_leaving_row(entering, settings) else {
                return SimplexStatus::Unbounded;
            };
            if is_stopped() {
                return SimplexStatus::Interrupted;
            }
            self.pivot(row, entering);
        }
        SimplexStatus::PivotLimit
    }

    /// The minimum ratio test. Ties go to the basic variable with the lowest index, as Bland's rule requires.
    fn select_leaving_row(&self, entering: usize, settings: &SimplexSettings) -> Option<usize> {
        let column = &self.columns[entering];
        let min_pivot = settings.min_pivot.max(settings.min_relative_pivot * max_abs(column));
        let ratio = |row: usize| self.right_hand_side[row].max(0.0) / column[row];
        (0..self.row_count())
            .filter(|&row| self.basis[row].is_some() && column[row] > min_pivot)
            .min_by(|&a, &b| ratio(a).total_cmp(&ratio(b)).then(self.basis[a].cmp(&self.basis[b])))
    }

    /// Returns the row in which `variable` is basic.
    pub fn find_basic_row(&self, variable: usize) -> Option<usize> {
        self.basis.iter().position(|&basic_variable| basic_variable == Some(variable))
    }

    /// Returns the value of the basic variable of `row`.
    pub fn get_basic_value(&self, row: usize) -> f64 {
        self.right_hand_side[row]
    }

    /// Returns the value of each variable in the current basis if `b` is the unit vector of `row`. For a
    /// master problem and its convexity row, that is the solution without any perturbation of `b`.
    pub fn solve_for_unit_vector(&self, row: usize) -> Vec<f64> {
        let mut values = vec![0.0; self.columns.len()];
        for (&variable, &value) in self.basis.iter().zip(&self.columns[row]) {
            if let Some(variable) = variable {
                values[variable] = value.max(0.0);
            }
        }
        values
    }

    /// Returns the dual value of an inequality `row`, or 0 if it is at most `settings.min_reduced_cost`.
    pub fn get_dual_value(&self, row: usize, settings: &SimplexSettings) -> f64 {
        let dual_value = self.columns[row][self.row_count()];
        if dual_value > settings.min_reduced_cost { dual_value } else { 0.0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SETTINGS: SimplexSettings = SimplexSettings {
        min_reduced_cost: 1e-14,
        min_pivot: 1e-11,
        min_relative_pivot: 0.0,
        dantzig_pivots_per_row: 5,
        max_pivots_per_row: 50,
    };

    /// Beale's degenerate program, on which Dantzig's rule cycles. Its optimum is 1.25.
    fn make_beale_program() -> LinearProgram {
        let mut program = LinearProgram::new(&[0.0, 0.0, 1.0]);
        let columns = [[0.25, 0.5, 0.0], [-8.0, -12.0, 0.0], [-1.0, -0.5, 1.0], [9.0, 3.0, 0.0]];
        for (column, cost) in columns.into_iter().zip([0.75, -20.0, 0.5, -6.0]) {
            program.add_variable(column.into_iter().enumerate(), cost);
        }
        program
    }

    #[test]
    fn cycling_is_reported_as_the_pivot_limit() {
        let settings = SimplexSettings { dantzig_pivots_per_row: 50, ..SETTINGS };
        assert_eq!(make_beale_program().maximize(&settings, || false), SimplexStatus::PivotLimit);
    }

    #[test]
    fn blands_rule_ends_a_cycle() {
        let mut program = make_beale_program();
        assert_eq!(program.maximize(&SETTINGS, || true), SimplexStatus::Interrupted);
        assert_eq!(program.maximize(&SETTINGS, || false), SimplexStatus::Optimal);
        let x = program.solve_for_unit_vector(2);
        let duals = [0, 1, 2].map(|row| program.get_dual_value(row, &SETTINGS));
        let actual = x[3..].iter().chain(&duals);
        let expected = [1.0, 0.0, 1.0, 0.0, 0.0, 1.5, 1.25];
        assert!(actual.zip(expected).all(|(a, b)| (a - b).abs() < 1e-12), "{x:?}, {duals:?}");
    }

    #[test]
    fn a_variable_added_after_a_solve_can_make_the_program_unbounded() {
        let mut program = make_beale_program();
        assert_eq!(program.maximize(&SETTINGS, || false), SimplexStatus::Optimal);
        program.add_variable([(0, -1.0)].into_iter(), 1.0);
        assert_eq!(program.maximize(&SETTINGS, || false), SimplexStatus::Unbounded);
    }
}
