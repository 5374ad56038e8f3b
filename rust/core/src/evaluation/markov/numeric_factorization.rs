//! Sparse LU factorisation of `I - A` for specific transition probabilities, with GMRES on the
//! Schur complement of the nodes that are not eliminated.
//!
//! A pivot `1 - A[i, i]` is computed as the exit probability plus the off-diagonal entries of the
//! row (Grassmann, Taksar and Heyman). No subtraction occurs, so small exit probabilities cause no
//! cancellation.
//!
//! GMRES does lose accuracy, because a residual contributes to the error once per step of an
//! episode. Iterative refinement recovers it, with residuals that are summed from differences of
//! values.

use std::cell::{RefCell, RefMut};

use super::gmres::{self, LinearOperator};
use super::sparse::CsrMatrix;
use super::symbolic_factorization::SymbolicFactorization;
use crate::numerics::digraph::JaggedArray;
use crate::numerics::simd::{Number, add_multiple, max_abs};
use crate::{Result, SolveContext};

/// A smaller pivot has lost digits to underflow.
const MIN_PIVOT: f64 = 1e-290;
/// The maximum number of GMRES restart cycles for values and visit counts.
const MAX_SOLVE_CYCLES: u32 = 10;
/// The maximum number of GMRES restart cycles for the bound on the episode length.
const MAX_LENGTH_BOUND_CYCLES: u32 = 5;
const MAX_REFINEMENT_STEPS: usize = 4;

/// Reusable buffers for [`LuFactors`].
#[derive(Clone, Default)]
pub struct FactorStorage<N> {
    lower: CsrMatrix<N>,
    upper: CsrMatrix<N>,
}

/// `I - A = (D - L) (I - U)` in elimination order. `U` is triangular except for the Schur
/// complement.
pub struct LuFactors<'a, N> {
    symbolic: &'a SymbolicFactorization,
    lower: RefMut<'a, CsrMatrix<N>>,
    upper: RefMut<'a, CsrMatrix<N>>,
    /// The diagonal of `D⁻¹`.
    inverse_pivots: Vec<N>,
    /// For each row of `U`, 1 minus the row sum.
    reduced_exit_probabilities: Vec<N>,
    /// 1 in the lanes where every pivot exceeds [`MIN_PIVOT`], and 0 in the others.
    pub has_valid_pivots: N,
}

/// The accuracy to which the values of the Schur complement are solved.
#[derive(Clone, Copy)]
pub struct AccuracyTarget<N> {
    pub max_error: N,
    /// An upper bound on the expected episode length from any node.
    pub max_episode_length: N,
}

impl<'a, N: Number> LuFactors<'a, N> {
    /// Factorises the chain with one entry of `weights` per entry of `children`, and one entry of
    /// `exit_probabilities` per node.
    #[inline(always)]
    pub fn new(
        symbolic: &'a SymbolicFactorization,
        children: &JaggedArray<u32>,
        weights: &[N],
        exit_probabilities: &[N],
        storage: &'a RefCell<FactorStorage<N>>,
        context: &SolveContext,
    ) -> Result<Self> {
        let node_count = symbolic.permutation.len();
        let (mut lower_guard, mut upper_guard) =
            RefMut::map_split(storage.borrow_mut(), |FactorStorage { lower, upper }| {
                (lower, upper)
            });
        let (lower, upper) = (&mut *lower_guard, &mut *upper_guard);
        lower.reset(symbolic.lower.entries.len());
        upper.reset(symbolic.upper.entries.len());
        let mut inverse_pivots = Vec::with_capacity(node_count);
        let mut reduced_exit_probabilities: Vec<N> = Vec::with_capacity(node_count);
        let mut has_valid_pivots = N::splat(1.0);
        let mut dense_row = vec![N::default(); node_count];
        for (i, &node) in symbolic.permutation.iter().enumerate() {
            if i % 1024 == 1023 || symbolic.lower.row(i).len() > 256 {
                context.check_stopped()?;
            }
            let edges = children.row_range(node as usize);
            for (&child, &weight) in children.entries[edges.clone()].iter().zip(&weights[edges]) {
                dense_row[symbolic.inverse_permutation[child as usize] as usize] += weight;
            }
            let mut exit_probability = exit_probabilities[node as usize];
            for &k in symbolic.lower.row(i) {
                let multiplier = std::mem::take(&mut dense_row[k as usize]);
                if multiplier.nonzero_mask() != 0 {
                    lower.push(k, multiplier);
                    exit_probability += multiplier * reduced_exit_probabilities[k as usize];
                    upper.scatter_row(k as usize, multiplier, &mut dense_row, 0);
                }
            }
            lower.finish_row();
            dense_row[i] = N::default();
            for &j in symbolic.upper.row(i) {
                upper.push(j, std::mem::take(&mut dense_row[j as usize]));
            }
            let entries = upper.finish_row();
            let mut pivot = exit_probability;
            for &entry in &*entries {
                pivot += entry;
            }
            has_valid_pivots =
                pivot.select_if_greater(N::splat(MIN_PIVOT), has_valid_pivots, N::default());
            let inverse_pivot = N::splat(1.0) / pivot.max(N::splat(MIN_PIVOT));
            for entry in entries {
                *entry = *entry * inverse_pivot;
            }
            inverse_pivots.push(inverse_pivot);
            reduced_exit_probabilities.push(exit_probability * inverse_pivot);
        }
        Ok(Self {
            symbolic,
            lower: lower_guard,
            upper: upper_guard,
            inverse_pivots,
            reduced_exit_probabilities,
            has_valid_pivots,
        })
    }

    /// Overwrites each node's reward with its value. Returns 1 in the lanes that meet `target`.
    #[inline(always)]
    pub fn solve_values(
        &self,
        rewards: &mut [N],
        target: Option<AccuracyTarget<N>>,
        context: &SolveContext,
    ) -> Result<N> {
        let SymbolicFactorization { permutation, pivot_count, .. } = self.symbolic;
        let mut values: Vec<N> = Vec::with_capacity(permutation.len());
        for (i, &node) in permutation.iter().enumerate() {
            let sum = rewards[node as usize] + self.lower.dot_row(i, &values, 0);
            values.push(sum * self.inverse_pivots[i]);
        }
        let has_converged = match self.symbolic.is_complete() {
            true => N::splat(1.0),
            false => self.solve_schur_complement(&mut values[*pivot_count..], target, context)?,
        };
        for i in (0..*pivot_count).rev() {
            let successor_value = self.upper.dot_row(i, &values, 0);
            values[i] += successor_value;
        }
        permutation.iter().zip(values).for_each(|(&node, value)| rewards[node as usize] = value);
        Ok(has_converged)
    }

    /// Overwrites the Schur complement's right-hand side in `values` with the solution, by GMRES
    /// with iterative refinement. Returns 1 in the lanes that meet `target`, and 0 if there is no
    /// target.
    #[inline(always)]
    fn solve_schur_complement(
        &self,
        values: &mut [N],
        target: Option<AccuracyTarget<N>>,
        context: &SolveContext,
    ) -> Result<N> {
        let zero = N::default();
        let one = N::splat(1.0);
        let operator = SchurComplement { factors: self, is_transposed: false };
        let rewards = values.to_vec();
        let mut residual_norm = gmres::solve(&operator, values, zero, MAX_SOLVE_CYCLES, context)?;
        let Some(AccuracyTarget { max_error, max_episode_length }) = target else {
            return Ok(zero);
        };
        let tolerance = max_error / max_episode_length;
        for _ in 0..MAX_REFINEMENT_STEPS {
            let is_active = residual_norm.select_if_greater(
                tolerance,
                tolerance.select_if_greater(zero, one, zero),
                zero,
            );
            if is_active.nonzero_mask() == 0 {
                break;
            }
            let mut correction = self.compute_residual(&rewards, values, is_active);
            let step_tolerance = tolerance * N::splat(0.5);
            let refined_norm = gmres::solve(
                &operator,
                &mut correction,
                step_tolerance,
                MAX_SOLVE_CYCLES,
                context,
            )?;
            add_multiple(values, one, &correction);
            residual_norm = is_active.select_if_greater(zero, refined_norm, residual_norm);
        }
        Ok(residual_norm.select_if_greater(tolerance, zero, one))
    }

    /// Returns `rewards + U values - values` in the lanes where `is_active` is 1, and 0 in the
    /// others.
    #[inline(always)]
    fn compute_residual(&self, rewards: &[N], values: &[N], is_active: N) -> Vec<N> {
        let pivot_count = self.symbolic.pivot_count;
        let mut residual = Vec::with_capacity(values.len());
        for (i, (&reward, &value)) in (pivot_count..).zip(rewards.iter().zip(values)) {
            let mut sum = reward - self.reduced_exit_probabilities[i] * value;
            for (&j, &weight) in self.upper.row(i) {
                sum += weight * (values[j as usize - pivot_count] - value);
            }
            residual.push(is_active.select_if_greater(N::default(), sum, N::default()));
        }
        residual
    }

    /// Returns an upper bound on the expected number of steps in the Schur complement from any
    /// node, or infinity if GMRES finds none. If `1 + U h <= h + d` with `d < 1`, then
    /// `h / (1 - d)` is such a bound.
    #[inline(always)]
    pub fn bound_episode_length(&self, context: &SolveContext) -> Result<N> {
        let half = N::splat(0.5);
        let mut h =
            vec![N::splat(1.0); self.symbolic.permutation.len() - self.symbolic.pivot_count];
        let operator = SchurComplement { factors: self, is_transposed: false };
        let residual_norm =
            gmres::solve(&operator, &mut h, half * half, MAX_LENGTH_BOUND_CYCLES, context)?;
        Ok(half.select_if_greater(residual_norm, max_abs(&h) / half, N::splat(f64::INFINITY)))
    }

    /// Overwrites each node's initial probability with its expected visit count.
    #[inline(always)]
    pub fn solve_visits(
        &self,
        initial_probabilities: &mut [N],
        context: &SolveContext,
    ) -> Result<()> {
        let SymbolicFactorization { permutation, pivot_count, .. } = self.symbolic;
        let mut inflows: Vec<N> =
            permutation.iter().map(|&node| initial_probabilities[node as usize]).collect();
        for i in 0..*pivot_count {
            self.upper.scatter_row(i, inflows[i], &mut inflows, 0);
        }
        if !self.symbolic.is_complete() {
            let operator = SchurComplement { factors: self, is_transposed: true };
            let rhs = &mut inflows[*pivot_count..];
            gmres::solve(&operator, rhs, N::default(), MAX_SOLVE_CYCLES, context)?;
        }
        for (i, &node) in permutation.iter().enumerate().rev() {
            let visit_count = inflows[i].max(N::default()) * self.inverse_pivots[i];
            self.lower.scatter_row(i, visit_count, &mut inflows, 0);
            initial_probabilities[node as usize] = visit_count;
        }
        Ok(())
    }
}

/// The block of `U` whose rows and columns are the nodes that were not eliminated.
struct SchurComplement<'a, N> {
    factors: &'a LuFactors<'a, N>,
    is_transposed: bool,
}

impl<N: Number> LinearOperator<N> for SchurComplement<'_, N> {
    #[inline(always)]
    fn apply(&self, vector: &[N]) -> Vec<N> {
        let (upper, offset) = (&self.factors.upper, self.factors.symbolic.pivot_count);
        let mut product = vec![N::default(); vector.len()];
        for row in 0..vector.len() {
            match self.is_transposed {
                false => product[row] = upper.dot_row(offset + row, vector, offset),
                true => upper.scatter_row(offset + row, vector[row], &mut product, offset),
            }
        }
        product
    }
}
