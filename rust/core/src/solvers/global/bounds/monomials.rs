//! Homogeneous polynomials in the probabilities of one infoset.
//!
//! A polynomial of degree `d` is a list with a coefficient `c[m]` for each monomial `m`. On the
//! simplex, `1 = (sum of x)^d = sum over m of multinomial(m) * m(x)`, and no summand is negative.
//! So the polynomial is a convex combination of its *Bernstein coefficients*
//! `c[m] / multinomial(m)`, and at most the largest of them.

use hashbrown::HashMap;

pub struct Monomials {
    pub variable_count: usize,
    /// For each degree, monomial and variable, the index of their product in the next degree.
    product_indices: Vec<Vec<u32>>,
    /// For each degree and monomial, the multinomial coefficient: the number of orderings of its
    /// factors.
    multinomials: Vec<Vec<f64>>,
}

/// Returns the number of monomials of `degree` in `variable_count` variables.
pub fn count_monomials(variable_count: usize, degree: usize) -> f64 {
    (1..=degree).fold(1.0, |count, k| count * (variable_count + k - 1) as f64 / k as f64)
}

impl Monomials {
    pub fn new(max_degree: usize, variable_count: usize) -> Self {
        let mut product_indices = Vec::new();
        let mut multinomials = vec![vec![1.0]];
        // The monomials of the current degree, each as its sorted factors.
        let mut monomials = vec![Vec::new()];
        for lower_degree in 0..max_degree {
            let mut indices = HashMap::new();
            let mut next_monomials = Vec::new();
            let mut next_multinomials = Vec::new();
            let mut table = Vec::new();
            for (factors, multinomial) in monomials.iter().zip(&multinomials[lower_degree]) {
                for variable in 0..variable_count {
                    let mut product = [&factors[..], &[variable]].concat();
                    product.sort_unstable();
                    let index = *indices.entry(product).or_insert_with_key(|product| {
                        next_monomials.push(product.clone());
                        next_multinomials.push(0.0);
                        next_monomials.len() - 1
                    });
                    next_multinomials[index] += multinomial;
                    table.push(index as u32);
                }
            }
            product_indices.push(table);
            multinomials.push(next_multinomials);
            monomials = next_monomials;
        }
        Self { variable_count, product_indices, multinomials }
    }

    pub fn multinomials(&self, degree: usize) -> &[f64] {
        &self.multinomials[degree]
    }

    /// Returns the indices, in the next degree, of `monomial` times each variable.
    #[inline]
    pub fn product_indices(&self, degree: usize, monomial: usize) -> &[u32] {
        &self.product_indices[degree][monomial * self.variable_count..][..self.variable_count]
    }

    pub fn make_zero_polynomial(&self, degree: usize) -> Vec<f64> {
        vec![0.0; self.multinomials[degree].len()]
    }

    /// Computes `sum += weight * x[variable] * polynomial`, where `polynomial` has `degree`.
    #[inline]
    pub fn add_product(
        &self,
        sum: &mut [f64],
        weight: f64,
        variable: usize,
        polynomial: &[f64],
        degree: usize,
    ) {
        for (monomial, coefficient) in polynomial.iter().enumerate() {
            sum[self.product_indices(degree, monomial)[variable] as usize] += weight * coefficient;
        }
    }

    /// Returns `weight * (sum of x) * polynomial`. With weight 1, that is the same function on the
    /// simplex.
    pub fn elevate_degree(&self, weight: f64, polynomial: &[f64], degree: usize) -> Vec<f64> {
        let mut sum = self.make_zero_polynomial(degree + 1);
        for (monomial, coefficient) in polynomial.iter().enumerate() {
            for &product in self.product_indices(degree, monomial) {
                sum[product as usize] += weight * coefficient;
            }
        }
        sum
    }
}
