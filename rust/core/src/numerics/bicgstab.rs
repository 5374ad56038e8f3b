//! Solves `x = A x + b` for a contraction `A`, with memory linear in the size of `x`.
//!
//! The solver uses fixed-point iteration while that reduces the residual quickly, and otherwise
//! BiCGSTAB (van der Vorst) on `(I - A) x = b`.

use crate::numerics::simd::{add_multiple, blocked_dot};
use crate::{Result, SolveContext};

/// Fixed-point iteration continues while the ratio of consecutive residual norms is at most this.
const MAX_RESIDUAL_RATIO: f64 = 0.6;
/// BiCGSTAB restarts after this many iterations without a smaller residual norm.
const MAX_STALLED_ITERATIONS: usize = 12;

/// An affine contraction `x -> A x + b`.
pub trait AffineOperator {
    /// Replaces `x` with `A x + constant_weight * b`.
    fn apply(&mut self, x: &mut [f64], constant_weight: f64);

    /// Returns the norm of `residual` to which the tolerance applies.
    fn norm(residual: &[f64]) -> f64;
}

struct FixedPointSolver<'a, Operator> {
    operator: &'a mut Operator,
    remaining_applications: usize,
    context: &'a SolveContext,
}

impl<Operator: AffineOperator> FixedPointSolver<'_, Operator> {
    /// Sets `residual` to `A x + b - x` if `constant_weight` is 1, and to `(I - A) x` if it is 0.
    /// Returns its norm.
    fn compute_residual(
        &mut self,
        x: &[f64],
        constant_weight: f64,
        residual: &mut Vec<f64>,
    ) -> Result<f64> {
        self.context.check_stopped()?;
        self.remaining_applications = self.remaining_applications.saturating_sub(1);
        x.clone_into(residual);
        self.operator.apply(residual, constant_weight);
        let sign = 2.0 * constant_weight - 1.0;
        residual.iter_mut().zip(x).for_each(|(entry, x)| *entry = sign * (*entry - x));
        Ok(Operator::norm(residual))
    }

    /// Runs BiCGSTAB from `x`, whose residual is `r`, and stores the iterate with the smallest
    /// residual norm in `x`.
    fn run_bicgstab(&mut self, x: &mut [f64], mut r: Vec<f64>, tolerance: f64) -> Result<()> {
        let shadow_residual = r.clone();
        let (mut iterate, mut direction) = (x.to_vec(), r.clone());
        let (mut v, mut t) = (Vec::new(), Vec::new());
        let mut rho = blocked_dot(&r, &r);
        let mut best_norm = Operator::norm(&r);
        let mut stalled_iterations = 0;
        while self.remaining_applications > 2
            && best_norm > tolerance
            && stalled_iterations < MAX_STALLED_ITERATIONS
        {
            self.compute_residual(&direction, 0.0, &mut v)?;
            let alpha = rho / blocked_dot(&shadow_residual, &v);
            add_multiple(&mut iterate, alpha, &direction);
            add_multiple(&mut r, -alpha, &v);
            self.compute_residual(&r, 0.0, &mut t)?;
            let omega = blocked_dot(&t, &r) / blocked_dot(&t, &t).max(f64::MIN_POSITIVE);
            add_multiple(&mut iterate, omega, &r);
            add_multiple(&mut r, -omega, &t);
            let next_rho = blocked_dot(&shadow_residual, &r);
            let beta = next_rho / std::mem::replace(&mut rho, next_rho) * alpha / omega;
            if !(alpha + omega).is_finite() {
                break;
            }
            stalled_iterations += 1;
            let residual_norm = Operator::norm(&r);
            if residual_norm < best_norm {
                (best_norm, stalled_iterations) = (residual_norm, 0);
                x.copy_from_slice(&iterate);
            }
            for ((direction, r), v) in direction.iter_mut().zip(&r).zip(&v) {
                *direction = r + beta * (*direction - omega * v);
            }
        }
        Ok(())
    }
}

pub struct SolveInfo {
    pub residual_norm: f64,
    /// The number of applications of the operator.
    pub application_count: usize,
}

/// Solves `x = A x + b` in place. Stops when the residual norm is at most `tolerance`, on
/// stagnation, or after `max_applications` applications of `operator`. The last application is at
/// the returned `x`, and includes `b`.
pub fn solve_fixed_point<Operator: AffineOperator>(
    operator: &mut Operator,
    x: &mut [f64],
    tolerance: f64,
    max_applications: usize,
    context: &SolveContext,
) -> Result<SolveInfo> {
    let mut solver =
        FixedPointSolver { operator, remaining_applications: max_applications, context };
    let mut r = Vec::new();
    let mut previous_norm = f64::INFINITY;
    // The smallest residual norm at a BiCGSTAB restart, and the number of consecutive restarts that
    // have not halved it.
    let (mut best_norm, mut failed_restarts) = (f64::INFINITY, 0);
    // The number of fixed-point iterations that must precede the next BiCGSTAB restart.
    let mut forced_iterations = 2;
    loop {
        let residual_norm = solver.compute_residual(x, 1.0, &mut r)?;
        if residual_norm <= tolerance
            || residual_norm.is_nan()
            || solver.remaining_applications == 0
            || failed_restarts > 3
        {
            let application_count = max_applications - solver.remaining_applications;
            return Ok(SolveInfo { residual_norm, application_count });
        }
        if forced_iterations > 0 || residual_norm <= MAX_RESIDUAL_RATIO * previous_norm {
            add_multiple(x, 1.0, &r);
            forced_iterations = usize::saturating_sub(forced_iterations, 1);
        } else {
            failed_restarts = if residual_norm < 0.5 * best_norm { 0 } else { failed_restarts + 1 };
            best_norm = best_norm.min(residual_norm);
            solver.run_bicgstab(x, std::mem::take(&mut r), tolerance)?;
            forced_iterations = 1 << (2 * failed_restarts);
        }
        previous_norm = residual_norm;
    }
}
