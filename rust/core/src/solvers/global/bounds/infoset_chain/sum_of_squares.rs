//! An upper bound on a homogeneous polynomial `f` of degree `d` over the simplex, from a
//! sum-of-squares certificate.
//!
//! Take any matrix `L[m]` for each monomial `m` of degree `d - 2`, and let
//!
//! ```text
//! g(x) = f(x) + sum over m of multinomial(m) * m(x) * |L[m]ᵀ x|²
//! ```
//!
//! Then `f <= g` on the simplex, and `g` is at most its largest Bernstein coefficient. A concave
//! `f` has its largest coefficients on mixed monomials, and squares shift them to pure monomials,
//! whose coefficients are smaller. A variant of Adam (Kingma and Ba) chooses the matrices to
//! minimise a softmax of the coefficients. The bound holds for any matrices, so it does not rely on
//! convergence.
//!
//! **Rounding.** An entry of `L[m] L[m]ᵀ` is a sum of `RANK` products, whose absolute values sum to
//! at most the largest squared norm of a row. A Bernstein coefficient adds a mean of at most `n²`
//! such entries to that of `f`, where `n` is the number of variables. So its error is at most
//! `RANK + n² + 4` roundings of that squared norm and of `f`'s coefficient.

use crate::SolveContext;
use crate::numerics::rng::Rng;
use crate::numerics::rounding::RoundingSite;
use crate::numerics::simd::add_multiple;
use crate::solvers::global::bounds::monomials::Monomials;

/// The number of columns of each matrix.
pub const RANK: usize = 8;
// The next three constants apply to a polynomial whose Bernstein coefficients have the range 1.
const INITIAL_ENTRY_SCALE: f64 = 0.06;
/// The step size and the softmax temperature decrease linearly to 0.
const INITIAL_STEP_SIZE: f64 = 0.03;
const INITIAL_TEMPERATURE: f64 = 0.03;
/// Adam's decay rates for the first and the second moment of the gradient.
const FIRST_MOMENT_DECAY: f64 = 0.8;
const SECOND_MOMENT_DECAY: f64 = 0.9;

type Row = [f64; RANK];

fn dot(left: &Row, right: &Row) -> f64 {
    // Two partial sums, so that the compiler may use vectors.
    let mut sums = [0.0; 2];
    for column in 0..RANK {
        sums[column % 2] += left[column] * right[column];
    }
    sums[0] + sums[1]
}

fn find_max(values: impl Iterator<Item = f64>) -> f64 {
    values.fold(f64::NEG_INFINITY, |maximum, value| if value > maximum { value } else { maximum })
}

/// The polynomial `g` for the current matrices.
struct AugmentedPolynomial {
    /// The Bernstein coefficients of `g`.
    coefficients: Vec<f64>,
    /// The largest squared norm of a matrix row.
    max_squared_norm: f64,
}

struct SquaresOptimizer<'a> {
    monomials: &'a Monomials,
    degree: usize,
    /// The range of the Bernstein coefficients of `f`.
    scale: f64,
    /// The rows of all matrices, concatenated, and the first moments of their gradients.
    rows: Vec<Row>,
    momenta: Vec<Row>,
    /// The second moment of each matrix's gradient.
    second_moments: Vec<f64>,
}

impl<'a> SquaresOptimizer<'a> {
    fn new(monomials: &'a Monomials, degree: usize, scale: f64) -> Self {
        let matrix_count = monomials.multinomials(degree - 2).len();
        let mut rng = Rng::new(0);
        let magnitude = INITIAL_ENTRY_SCALE * scale.sqrt();
        let sample_row = |_| std::array::from_fn(|_| rng.sample_range((-magnitude, magnitude)));
        let rows: Vec<Row> = (0..matrix_count * monomials.variable_count).map(sample_row).collect();
        let momenta = vec![[0.0; RANK]; rows.len()];
        Self { monomials, degree, scale, rows, momenta, second_moments: vec![0.0; matrix_count] }
    }

    /// Returns `g`, given the monomial coefficients of `f` in `polynomial`.
    fn add_squares(&self, polynomial: &[f64]) -> AugmentedPolynomial {
        let Self { monomials, degree, .. } = *self;
        let mut sum = polynomial.to_vec();
        let mut max_squared_norm: f64 = 0.0;
        for (m, rows) in self.rows.chunks(monomials.variable_count).enumerate() {
            let multinomial = monomials.multinomials(degree - 2)[m];
            for (i, &product_i) in monomials.product_indices(degree - 2, m).iter().enumerate() {
                let monomial_indices = monomials.product_indices(degree - 1, product_i as usize);
                let squared_norm = dot(&rows[i], &rows[i]);
                max_squared_norm = max_squared_norm.max(squared_norm);
                sum[monomial_indices[i] as usize] += multinomial * squared_norm;
                for (row, &monomial_index) in rows[..i].iter().zip(monomial_indices) {
                    sum[monomial_index as usize] += 2.0 * multinomial * dot(&rows[i], row);
                }
            }
        }
        sum.iter_mut()
            .zip(monomials.multinomials(degree))
            .for_each(|(sum, multinomial)| *sum /= multinomial);
        AugmentedPolynomial { coefficients: sum, max_squared_norm }
    }

    /// Updates the matrices, given the Bernstein `coefficients` of `g`. `iteration` counts from 0,
    /// and `remaining_fraction` is the fraction of the iterations still to run.
    fn step(&mut self, mut coefficients: Vec<f64>, iteration: usize, remaining_fraction: f64) {
        let Self { monomials, degree, scale, .. } = *self;
        let max_coefficient = find_max(coefficients.iter().copied());
        let temperature = INITIAL_TEMPERATURE * remaining_fraction * scale;
        for (coefficient, multinomial) in
            coefficients.iter_mut().zip(monomials.multinomials(degree))
        {
            *coefficient =
                ((*coefficient - max_coefficient) / temperature).max(-100.0).exp() / multinomial;
        }
        let weights = coefficients;
        let total: f64 = weights.iter().sum();
        let bias_correction = 1.0 - SECOND_MOMENT_DECAY.powi(iteration as i32 + 1);
        let n = monomials.variable_count;
        let matrices = self.rows.chunks_mut(n).zip(self.momenta.chunks_mut(n));
        for (m, (rows, momenta)) in matrices.enumerate() {
            let mut squared_norm = 0.0;
            for (&product_i, momentum) in
                monomials.product_indices(degree - 2, m).iter().zip(&mut *momenta)
            {
                let mut gradient = [0.0; RANK];
                for (row, &monomial_index) in
                    rows.iter().zip(monomials.product_indices(degree - 1, product_i as usize))
                {
                    let weight = weights[monomial_index as usize];
                    add_multiple(&mut gradient, weight, row);
                }
                squared_norm += dot(&gradient, &gradient);
                for (mean, entry) in momentum.iter_mut().zip(gradient) {
                    *mean = FIRST_MOMENT_DECAY * *mean + (1.0 - FIRST_MOMENT_DECAY) / total * entry;
                }
            }
            let second_moment = &mut self.second_moments[m];
            *second_moment = SECOND_MOMENT_DECAY * *second_moment
                + (1.0 - SECOND_MOMENT_DECAY) * squared_norm / (total * total);
            let root_mean_square = (*second_moment / bias_correction / (n * RANK) as f64).sqrt();
            let step_size = INITIAL_STEP_SIZE * remaining_fraction * scale.sqrt()
                / root_mean_square.max(f64::MIN_POSITIVE.sqrt());
            for (entry, mean) in rows.as_flattened_mut().iter_mut().zip(momenta.as_flattened()) {
                *entry -= step_size * mean;
            }
        }
    }
}

/// Returns an upper bound on `polynomial` over the simplex that includes rounding errors. A larger
/// `iteration_count` tightens the bound.
pub fn compute_bound(
    monomials: &Monomials,
    polynomial: &[f64],
    degree: usize,
    iteration_count: usize,
    context: &SolveContext,
) -> f64 {
    let multinomials = monomials.multinomials(degree);
    let bernstein_coefficients = || {
        polynomial
            .iter()
            .zip(multinomials)
            .map(|(coefficient, multinomial)| coefficient / multinomial)
    };
    let max_coefficient = find_max(bernstein_coefficients());
    let magnitude = find_max(bernstein_coefficients().map(f64::abs));
    let relative_error =
        RoundingSite::SumOfSquares.error_bound(RANK + monomials.variable_count.pow(2) + 4, 1.0);
    let mut bound = max_coefficient + relative_error * magnitude;
    // A pure monomial's coefficient is the value at a vertex, so no bound can be lower.
    if bernstein_coefficients().zip(multinomials).any(|(coefficient, &multinomial)| {
        multinomial == 1.0 && coefficient >= max_coefficient - relative_error * magnitude
    }) {
        return bound;
    }
    let mut optimizer = SquaresOptimizer::new(
        monomials,
        degree,
        max_coefficient + find_max(bernstein_coefficients().map(|coefficient| -coefficient)),
    );
    for iteration in (0..iteration_count).take_while(|_| !context.is_stopped()) {
        let AugmentedPolynomial { coefficients, max_squared_norm } =
            optimizer.add_squares(polynomial);
        if !coefficients.iter().all(|coefficient| coefficient.is_finite()) {
            break;
        }
        bound = bound.min(
            find_max(coefficients.iter().copied())
                + relative_error * (magnitude + max_squared_norm),
        );
        optimizer.step(coefficients, iteration, 1.0 - iteration as f64 / iteration_count as f64);
    }
    bound
}
