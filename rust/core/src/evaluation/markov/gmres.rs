//! Restarted GMRES (Saad and Schultz) for the system `v = c + M v`, in all SIMD lanes at once.
//!
//! A converged lane receives exact zeros as further updates, and the restart schedule is fixed, so
//! no lane's result depends on the other lanes.

use crate::numerics::simd::{Isa, Number, add_multiple, blocked_dot, max_abs};
use crate::{Result, SolveContext};

/// A solution is accepted once the residual norm is at most this fraction of `|c| + |v|`.
const RELATIVE_TOLERANCE: f64 = 4e-15;
/// The smallest ratio of final to initial residual norm that one restart cycle targets. Rounding
/// errors could make a smaller ratio unattainable.
const MIN_RESIDUAL_RATIO: f64 = 3e-14;
/// The iteration limit of the first restart cycle. The limit doubles with each later cycle.
const INITIAL_CYCLE_LENGTH: usize = 64;
/// The maximum total number of entries in the Krylov basis, which caps that doubling.
const MAX_BASIS_ENTRIES: usize = 1 << 22;
/// Restarted GMRES can stagnate, but Richardson iteration cannot. From this cycle index on, each
/// cycle is followed by a growing number of Richardson iterations.
const FIRST_RICHARDSON_CYCLE: u32 = 4;

/// The matrix `M`, accessed only through matrix-vector products.
pub trait LinearOperator<N> {
    /// Returns `M * vector`.
    fn apply(&self, vector: &[N]) -> Vec<N>;
}

struct GivensRotation<N> {
    cos: N,
    sin: N,
}

#[inline(always)]
fn scale_vector<N: Number>(vector: &mut [N], factor: N) {
    for entry in vector {
        *entry = *entry * factor;
    }
}

/// Returns `1 / number` in the lanes where `number` is positive, and 0 in the others.
#[inline(always)]
fn invert_or_zero<N: Number>(number: N) -> N {
    number.select_if_greater(N::splat(f64::MIN_POSITIVE), N::splat(1.0) / number, N::default())
}

/// Returns `M v - v + c`.
#[inline(always)]
fn compute_residual<N: Number>(operator: &impl LinearOperator<N>, c: &[N], v: &[N]) -> Vec<N> {
    let mut residual = operator.apply(v);
    for ((entry, &c), &v) in residual.iter_mut().zip(c).zip(v) {
        *entry = (*entry - v) + c;
    }
    residual
}

/// Overwrites `c` with the solution `v`. Stops once the residual's 2-norm is at most `tolerance` or
/// at rounding level, or after `max_cycles` restart cycles. Returns a bound on the residual's
/// maximum norm.
pub fn solve<N: Number>(
    operator: &impl LinearOperator<N>,
    c: &mut [N],
    tolerance: N,
    max_cycles: u32,
    context: &SolveContext,
) -> Result<N> {
    Isa::selected().run(
        #[inline(always)]
        || run_restart_cycles(operator, c, tolerance, max_cycles, context),
    )
}

#[inline(always)]
fn run_restart_cycles<N: Number>(
    operator: &impl LinearOperator<N>,
    c: &mut [N],
    tolerance: N,
    max_cycles: u32,
    context: &SolveContext,
) -> Result<N> {
    let zero = N::default();
    let one = N::splat(1.0);
    // Scaling `c` to maximum norm 1 prevents overflow and underflow in the sums of squares.
    let scale = max_abs(c);
    scale_vector(c, invert_or_zero(scale));
    let mut v = vec![zero; c.len()];
    let mut residual = c.to_vec();
    for cycle in 0..max_cycles {
        let residual_norm = blocked_dot(&residual, &residual).sqrt();
        let attainable_norm =
            N::splat(RELATIVE_TOLERANCE) * (blocked_dot(c, c).sqrt() + blocked_dot(&v, &v).sqrt());
        let scaled_tolerance = attainable_norm.max(tolerance * invert_or_zero(scale));
        if !residual_norm.any_greater(scaled_tolerance) {
            break;
        }
        let is_active = residual_norm.select_if_greater(scaled_tolerance, one, zero);
        let cycle_length = INITIAL_CYCLE_LENGTH << cycle;
        let max_basis_size = INITIAL_CYCLE_LENGTH.max(MAX_BASIS_ENTRIES / c.len());
        let max_iterations = cycle_length.min(max_basis_size).min(c.len());
        let target_norm =
            (scaled_tolerance * N::splat(0.5)).max(residual_norm * N::splat(MIN_RESIDUAL_RATIO));
        scale_vector(&mut residual, is_active * invert_or_zero(residual_norm));
        let initial_norm = is_active * residual_norm;
        run_cycle(operator, residual, initial_norm, target_norm, max_iterations, &mut v, context)?;
        residual = compute_residual(operator, c, &v);
        let richardson_iterations = if cycle >= FIRST_RICHARDSON_CYCLE { cycle_length } else { 0 };
        for _ in 0..richardson_iterations {
            context.check_stopped()?;
            add_multiple(&mut v, is_active, &residual);
            residual = compute_residual(operator, c, &v);
        }
    }
    let residual_bound = max_abs(&residual) + N::splat(f64::EPSILON) * max_abs(&v);
    scale_vector(&mut v, scale);
    c.copy_from_slice(&v);
    Ok(residual_bound * scale)
}

/// Adds to `v` the minimum-residual correction from the Krylov subspace of the residual
/// `initial_norm * unit_residual`. A lane stops once its residual norm is at most `target_norm`.
#[inline(always)]
fn run_cycle<N: Number>(
    operator: &impl LinearOperator<N>,
    unit_residual: Vec<N>,
    initial_norm: N,
    target_norm: N,
    max_iterations: usize,
    v: &mut [N],
    context: &SolveContext,
) -> Result<()> {
    let zero = N::default();
    let mut basis = vec![unit_residual];
    // The columns of the Hessenberg matrix, reduced to upper triangular form by `rotations`.
    let mut columns: Vec<Vec<N>> = Vec::new();
    let mut rotations: Vec<GivensRotation<N>> = Vec::new();
    let mut rotated_rhs = Vec::new();
    let mut signed_residual_norm = initial_norm;
    while columns.len() < max_iterations && signed_residual_norm.nonzero_mask() != 0 {
        context.check_stopped()?;
        // Arnoldi step for `I - M`, with modified Gram-Schmidt orthogonalisation.
        let last_vector = &basis[basis.len() - 1];
        let mut next_vector = operator.apply(last_vector);
        for (next_entry, &last_entry) in next_vector.iter_mut().zip(last_vector) {
            *next_entry = last_entry - *next_entry;
        }
        let mut column = Vec::with_capacity(basis.len());
        for basis_vector in &basis {
            let projection = blocked_dot(basis_vector, &next_vector);
            add_multiple(&mut next_vector, zero - projection, basis_vector);
            column.push(projection);
        }
        for (k, &GivensRotation { cos, sin }) in rotations.iter().enumerate() {
            let upper_entry = column[k];
            column[k] = cos * upper_entry + sin * column[k + 1];
            column[k + 1] = cos * column[k + 1] - sin * upper_entry;
        }
        let subdiagonal = blocked_dot(&next_vector, &next_vector).sqrt();
        let diagonal = &mut column[rotations.len()];
        let radius = (*diagonal * *diagonal + subdiagonal * subdiagonal).sqrt();
        let cos = *diagonal * invert_or_zero(radius);
        let sin = subdiagonal * invert_or_zero(radius);
        *diagonal = radius;
        rotations.push(GivensRotation { cos, sin });
        columns.push(column);
        rotated_rhs.push(cos * signed_residual_norm);
        signed_residual_norm = zero - sin * signed_residual_norm;
        let residual_norm = signed_residual_norm.max(zero - signed_residual_norm);
        let is_active = residual_norm.select_if_greater(target_norm, N::splat(1.0), zero);
        signed_residual_norm = signed_residual_norm * is_active;
        scale_vector(&mut next_vector, is_active * invert_or_zero(subdiagonal));
        basis.push(next_vector);
    }
    // Back substitution gives the coefficient of each basis vector.
    for (k, column) in columns.iter().enumerate().rev() {
        let coefficient = rotated_rhs[k] * invert_or_zero(column[k]);
        add_multiple(&mut rotated_rhs[..k], zero - coefficient, column);
        add_multiple(v, coefficient, &basis[k]);
    }
    Ok(())
}
