//! The linear program for the best mixture of team strategies against an adversary in sequence form.
//!
//! ```text
//! maximise    the payoff at the root + sum of v[I] over the first infosets I
//! subject to  v[I] <= sum over i of weight[i] c_i[a] + sum of v[J] over the J right after a,  for each a in I
//! ```
//!
//! `c_i` holds the sequence payoffs of strategy `i`, and the weights sum to 1. The adversary does not observe
//! which strategy is drawn. The dual values are the realisation plan of the adversary's equilibrium strategy.
//! The program is the restricted master problem of Dantzig and Wolfe's column generation.

use crate::SolveContext;
use crate::model::infosets::{SequenceForm, SequenceInfoset};
use crate::numerics::linear_program::{LinearProgram, SimplexSettings, SimplexStatus};
use crate::numerics::rng::Rng;

/// The perturbation prevents cycling, so Bland's rule is never used.
const SETTINGS: SimplexSettings = SimplexSettings {
    min_reduced_cost: 1e-13,
    min_pivot: 0.0,
    min_relative_pivot: 1e-10,
    dantzig_pivots_per_row: 20,
    max_pivots_per_row: 20,
};
/// Each constraint is relaxed by a random amount between 1 and 2 times this value, which removes degeneracy.
const RIGHT_HAND_SIDE_PERTURBATION: f64 = 1e-12;

/// The program has a row for each action of the adversary, and then the convexity row.
pub struct SequenceFormProgram {
    program: LinearProgram,
    /// The adversary's action of each row.
    actions: Vec<usize>,
    root_sequence: usize,
    /// The divisor of all payoffs.
    scale: f64,
    column_count: usize,
}

impl SequenceFormProgram {
    /// Creates the program for one strategy with these `payoffs`. `seed` selects the perturbation.
    pub fn new(sequences: &SequenceForm, payoffs: &[f64], seed: u64) -> Self {
        let actions: Vec<usize> = sequences.actions().collect();
        let convexity_row = actions.len();
        let mut action_rows = vec![None; sequences.root + 1];
        actions.iter().enumerate().for_each(|(row, &action)| action_rows[action] = Some(row));
        let max_payoff =
            actions.iter().chain([&sequences.root]).map(|&a| payoffs[a].abs()).fold(0.0, f64::max);
        let mut rng = Rng::new(seed);
        let mut b = vec![1.0; convexity_row + 1];
        b[..convexity_row].fill_with(|| RIGHT_HAND_SIDE_PERTURBATION * (1.0 + rng.sample_unit()));
        let mut master = Self {
            program: LinearProgram::new(&b),
            actions,
            root_sequence: sequences.root,
            scale: if max_payoff > 0.0 { max_payoff } else { 1.0 },
            column_count: 0,
        };
        master.add_column(payoffs);
        let program = &mut master.program;
        program.forbid_entering(convexity_row);
        program.pivot(convexity_row, convexity_row + 1);
        // Backward induction gives a feasible basis: each `v` is basic in the row of its tightest constraint.
        for SequenceInfoset { actions, parent_action } in sequences.infosets().rev() {
            let rows = actions.filter_map(|action| action_rows[action]);
            let tightest_row = (rows.clone())
                .min_by(|&a, &b| program.get_basic_value(a).total_cmp(&program.get_basic_value(b)))
                .expect("an infoset has an action");
            let parent_row = action_rows[parent_action];
            let coefficients = rows.map(|row| (row, 1.0)).chain(parent_row.map(|row| (row, -1.0)));
            program.add_free_variable(coefficients, f64::from(parent_row.is_none()), tightest_row);
        }
        master
    }

    pub fn column_count(&self) -> usize {
        self.column_count
    }

    pub fn add_column(&mut self, payoffs: &[f64]) {
        let coefficients = self.actions.iter().map(|&action| -payoffs[action] / self.scale);
        let root_payoff = payoffs[self.root_sequence] / self.scale;
        self.program.add_variable(coefficients.chain([1.0]).enumerate(), root_payoff);
        self.column_count += 1;
    }

    /// Continues the simplex method from the current basis.
    pub fn solve(&mut self, context: &SolveContext) -> SimplexStatus {
        self.program.maximize(&SETTINGS, || context.is_stopped())
    }

    /// Returns the weight of each column. The weights sum to 1 up to rounding.
    pub fn compute_weights(&self) -> Vec<f64> {
        let convexity_row = self.actions.len();
        self.program.solve_for_unit_vector(convexity_row).split_off(convexity_row + 1)
    }

    /// Returns the dual values as a realisation plan of the adversary.
    pub fn compute_realization_plan(&self) -> Vec<f64> {
        let mut plan = vec![0.0; self.root_sequence + 1];
        for (row, &action) in self.actions.iter().enumerate() {
            plan[action] = self.program.get_dual_value(row, &SETTINGS);
        }
        plan
    }
}
