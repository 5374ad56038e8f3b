//! The linear program that mixes columns subject to the constraints, solved by the two-phase simplex method.
//!
//! ```text
//! maximise    sum over i of weight[i] value[i]
//! subject to  sum over i of weight[i] surplus[j][i] >= 0  for each constraint j,  and the weights sum to 1
//! ```
//!
//! The program is the restricted master problem of Dantzig and Wolfe's column generation. Phase one minimises
//! one artificial variable, which is a violation that every scaled constraint is allowed.

use crate::numerics::linear_program::{LinearProgram, SimplexSettings, SimplexStatus};
use crate::numerics::simd::max_abs;

/// The largest absolute coefficient of each row is scaled to 1.
const SETTINGS: SimplexSettings = SimplexSettings {
    min_reduced_cost: 1e-14,
    min_pivot: 1e-11,
    min_relative_pivot: 0.0,
    dantzig_pivots_per_row: 50,
    max_pivots_per_row: 1_000,
};
/// Phase one has found a feasible mixture if the artificial variable is at most this value.
const MAX_SCALED_VIOLATION: f64 = 1e-14;

#[derive(Debug)]
pub struct ProgramSolution {
    /// If no mixture is feasible, `weights` minimise the largest scaled violation.
    pub is_feasible: bool,
    /// The status of the last phase that has run.
    pub status: SimplexStatus,
    pub weights: Vec<f64>,
    /// The dual value of each constraint: in units of the objective if feasible, and otherwise of the violation.
    pub dual_values: Vec<f64>,
}

fn compute_scale(coefficients: &[f64]) -> f64 {
    Some(max_abs(coefficients)).filter(|&scale| scale > 0.0).unwrap_or(1.0)
}

/// Solves the program. `values` must not be empty, and all inputs must be finite.
pub fn solve_master_program(values: &[f64], surpluses: &[Vec<f64>]) -> ProgramSolution {
    let (column_count, constraint_count) = (values.len(), surpluses.len());
    let (constraint_rows, convexity_row) = (0..constraint_count, constraint_count);
    let best_column = (0..column_count).max_by(|&a, &b| values[a].total_cmp(&values[b]));
    let best_column = best_column.expect("values is not empty");
    let relative_values: Vec<f64> =
        values.iter().map(|value| value - values[best_column]).collect();
    let row_scales: Vec<f64> = surpluses.iter().map(|row| compute_scale(row)).collect();

    let b: Vec<f64> = (0..=convexity_row).map(|row| f64::from(row == convexity_row)).collect();
    let mut program = LinearProgram::new(&b);
    program.forbid_entering(convexity_row);
    let weight_variables = b.len()..b.len() + column_count;
    for i in 0..column_count {
        let coefficients = surpluses.iter().zip(&row_scales).map(|(row, scale)| -row[i] / scale);
        program.add_variable(coefficients.chain([1.0]).enumerate(), 0.0);
    }
    let artificial = program.add_variable(constraint_rows.clone().map(|row| (row, -1.0)), -1.0);
    program.forbid_entering(artificial);
    program.pivot(convexity_row, weight_variables.start + best_column);

    let mut status = SimplexStatus::Optimal;
    let most_violated_row = (constraint_rows.clone())
        .min_by(|&a, &b| program.get_basic_value(a).total_cmp(&program.get_basic_value(b)));
    if let Some(row) = most_violated_row.filter(|&row| program.get_basic_value(row) < 0.0) {
        program.pivot(row, artificial);
        status = program.maximize(&SETTINGS, || false);
    }
    let artificial_row = program.find_basic_row(artificial);
    let is_feasible =
        artificial_row.is_none_or(|row| program.get_basic_value(row) <= MAX_SCALED_VIOLATION);
    let objective_scale = if is_feasible { compute_scale(&relative_values) } else { 1.0 };
    if is_feasible {
        if let Some(row) = artificial_row {
            program.pivot_out(row, constraint_rows.clone());
        }
        program.set_objective(|variable| match weight_variables.contains(&variable) {
            true => relative_values[variable - weight_variables.start] / objective_scale,
            false => 0.0,
        });
        status = program.maximize(&SETTINGS, || false);
    }

    let weights = program.solve_for_unit_vector(convexity_row)[weight_variables].to_vec();
    let dual_values = constraint_rows
        .map(|row| program.get_dual_value(row, &SETTINGS) * objective_scale / row_scales[row])
        .collect();
    ProgramSolution { is_feasible, status, weights, dual_values }
}
