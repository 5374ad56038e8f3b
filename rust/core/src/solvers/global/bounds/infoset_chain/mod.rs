//! The infoset-chain bound over all strategies: the agent keeps its distribution while it stays in
//! one infoset.
//!
//! The relaxation is specific to irrs. The input is an acyclic folded graph and an iteration count,
//! and the output is an upper bound on the utility.
//!
//! A *chain* is a sequence of consecutive decisions of an episode in one infoset. Give each node
//! `n` a polynomial in the probabilities `y` of its infoset, children first:
//!
//! ```text
//! P(n; y) = sum over a of y[a] * (constant(n, a) + sum over a's terms of weight * W(child))
//! W(child) = P(child; y)   if the child continues the chain
//! W(child) = B(child)      otherwise, where B(child) >= P(child; z) for every distribution z
//! ```
//!
//! Under any strategy `x`, the value of a node of infoset `I` is at most `P(n; x[I])`, and so at
//! most `B(n)`. That follows by induction, since no weight is negative. The inequality holds
//! wherever a chain is split, so a chain whose polynomial would be too large is split.
//! `sum_of_squares` computes each `B`.
//!
//! **Rounding.** A Bernstein coefficient of `P(n)` is a mean of sums over episodes, as in
//! `rounding`, so its error is bounded by its number of roundings times the magnitude derived
//! there. That error bound is added to `B(n)`.

pub(super) mod sum_of_squares;

use hashbrown::HashMap;
use rayon::prelude::*;

use super::monomials::{Monomials, count_monomials};
use crate::SolveContext;
use crate::evaluation::Term;
use crate::evaluation::relaxation::annotated::AnnotatedGraph;
use crate::numerics::rounding::RoundingSite;
use sum_of_squares::RANK;

/// Bernstein coefficients are clamped from below at minus this multiple of the node's magnitude.
const MAX_NEGATIVE_COEFFICIENT_RATIO: f64 = 2.0;
const MAX_DEGREE: usize = 16;
/// The maximum multiplications in one optimiser iteration, for one polynomial and for all of them.
const MAX_POLYNOMIAL_WORK: f64 = 5e6;
const MAX_TOTAL_WORK: f64 = 2e9;
/// The maximum total number of coefficients of all polynomials.
const MAX_COEFFICIENT_COUNT: f64 = 3e7;

/// The properties of a node's polynomial that do not depend on its coefficients.
#[derive(Clone, Copy, Default)]
struct PolynomialShape {
    degree: usize,
    /// The maximum number of roundings in a coefficient.
    rounding_count: usize,
    /// Whether a chain starts at the node, which then needs its bound `B`.
    starts_chain: bool,
}

#[derive(Clone, Default)]
struct NodeBound {
    polynomial: Vec<f64>,
    bound: f64,
}

pub struct InfosetChainBound<'a> {
    annotated: &'a AnnotatedGraph,
    shapes: Vec<PolynomialShape>,
    /// The monomial tables for each number of actions.
    monomials: HashMap<usize, Monomials>,
    /// The nodes of each height, which do not depend on each other.
    levels: Vec<Vec<u32>>,
    /// The multiplications in one optimiser iteration, summed over all polynomials.
    pub work_per_iteration: f64,
}

fn estimate_iteration_work(arity: usize, degree: usize) -> f64 {
    degree
        .checked_sub(2)
        .map_or(0.0, |degree| count_monomials(arity, degree) * (2 * arity * arity * RANK) as f64)
}

/// Returns each node's shape when chains are split so that no degree exceeds `max_degree`.
fn compute_shapes(annotated: &AnnotatedGraph, max_degree: usize) -> Vec<PolynomialShape> {
    let folded = &annotated.folded;
    let mut shapes: Vec<PolynomialShape> = Vec::with_capacity(folded.num_nodes());
    for node in folded.nodes() {
        let arity = node.constants.len();
        let mut shape = PolynomialShape { degree: 1, ..PolynomialShape::default() };
        for term in node.terms {
            let child = &mut shapes[term.child as usize];
            if arity > 1
                && folded.node(term.child).infoset == node.infoset
                && child.degree < max_degree
                && estimate_iteration_work(arity, child.degree + 1) <= MAX_POLYNOMIAL_WORK
            {
                shape.degree = shape.degree.max(child.degree + 1);
                shape.rounding_count = shape.rounding_count.max(child.rounding_count);
            } else {
                child.starts_chain = true;
            }
        }
        // Degree elevation sums over the actions, once for the polynomial and once for its
        // multinomials.
        shape.rounding_count += node.terms.len() + 2 * shape.degree * arity + 2;
        shapes.push(shape);
    }
    folded.root.terms.iter().for_each(|term| shapes[term.child as usize].starts_chain = true);
    shapes
}

impl<'a> InfosetChainBound<'a> {
    /// Uses the longest chains that fit the limits on work and size. Returns `None` if no chain has
    /// more than one node.
    pub fn new(annotated: &'a AnnotatedGraph) -> Option<Self> {
        let mut max_degree = MAX_DEGREE;
        loop {
            let shapes = compute_shapes(annotated, max_degree);
            let mut max_degree_by_arity = HashMap::new();
            let mut work_per_iteration = 0.0;
            let mut coefficient_count = 0.0;
            for (node, shape) in annotated.folded.nodes().zip(&shapes) {
                let arity = node.constants.len();
                let highest_degree = max_degree_by_arity.entry(arity).or_insert(1);
                *highest_degree = shape.degree.max(*highest_degree);
                work_per_iteration += if shape.starts_chain {
                    estimate_iteration_work(arity, shape.degree)
                } else {
                    0.0
                };
                coefficient_count += count_monomials(arity, shape.degree);
            }
            max_degree = max_degree_by_arity.values().max()? - 1;
            if max_degree == 0 {
                return None;
            }
            if work_per_iteration <= MAX_TOTAL_WORK && coefficient_count <= MAX_COEFFICIENT_COUNT {
                let monomials = max_degree_by_arity
                    .into_iter()
                    .map(|(arity, degree)| (arity, Monomials::new(degree, arity)));
                let mut levels = Vec::new();
                for (id, height) in (0..).zip(annotated.folded.compute_heights()) {
                    levels.resize(levels.len().max(height as usize + 1), Vec::new());
                    levels[height as usize].push(id);
                }
                return Some(Self {
                    annotated,
                    shapes,
                    monomials: monomials.collect(),
                    levels,
                    work_per_iteration,
                });
            }
        }
    }

    fn compute_node_bound(
        &self,
        id: u32,
        node_bounds: &[NodeBound],
        iteration_count: usize,
        context: &SolveContext,
    ) -> NodeBound {
        let folded = &self.annotated.folded;
        let node = folded.node(id);
        let shape = self.shapes[id as usize];
        let monomials = &self.monomials[&node.constants.len()];
        // The degree that a term adds to the chain, which is 0 if the term ends the chain.
        let get_chain_degree = |term: &Term| {
            let degree = self.shapes[term.child as usize].degree;
            let continues_chain =
                folded.node(term.child).infoset == node.infoset && degree < shape.degree;
            if continues_chain { degree } else { 0 }
        };
        let mut polynomial = node.constants.to_vec();
        for term in node.terms.iter().filter(|term| get_chain_degree(term) == 0) {
            polynomial[term.action as usize] +=
                term.weight * node_bounds[term.child as usize].bound;
        }
        for degree in 1..shape.degree {
            polynomial = monomials.elevate_degree(1.0, &polynomial, degree);
            for term in node.terms.iter().filter(|term| get_chain_degree(term) == degree) {
                let child_polynomial = &node_bounds[term.child as usize].polynomial;
                let action = term.action as usize;
                monomials.add_product(
                    &mut polynomial,
                    term.weight,
                    action,
                    child_polynomial,
                    degree,
                );
            }
        }
        if !shape.starts_chain {
            return NodeBound { polynomial, bound: f64::INFINITY };
        }
        let positive_reward_bound = self.annotated.positive_reward_bounds[id as usize];
        // Increasing a coefficient keeps the bound valid, and stops a penalty from dominating the
        // optimiser's scale.
        let min_coefficient =
            -MAX_NEGATIVE_COEFFICIENT_RATIO * self.annotated.magnitudes[id as usize];
        let multinomials = monomials.multinomials(shape.degree);
        let clamped_polynomial: Vec<_> = polynomial
            .iter()
            .zip(multinomials)
            .map(|(coefficient, multinomial)| coefficient.max(min_coefficient * multinomial))
            .collect();
        let bound = sum_of_squares::compute_bound(
            monomials,
            &clamped_polynomial,
            shape.degree,
            iteration_count,
            context,
        );
        let bound = bound
            + RoundingSite::InfosetChains
                .error_bound(shape.rounding_count, 2.0 * positive_reward_bound + bound.abs());
        NodeBound { polynomial, bound }
    }

    /// Returns the upper bound after `iteration_count` optimiser iterations for each polynomial, or
    /// `None` if `context` stops first.
    pub fn compute_bound(&self, iteration_count: usize, context: &SolveContext) -> Option<f64> {
        let mut node_bounds = vec![NodeBound::default(); self.shapes.len()];
        for level in &self.levels {
            let compute_node_bound = |&id| {
                (!context.is_stopped())
                    .then(|| self.compute_node_bound(id, &node_bounds, iteration_count, context))
            };
            let level_bounds: Vec<_> =
                level.par_iter().map(compute_node_bound).collect::<Option<_>>()?;
            level
                .iter()
                .zip(level_bounds)
                .for_each(|(&id, node_bound)| node_bounds[id as usize] = node_bound);
        }
        Some(self.annotated.folded.root.compute_value(|child| node_bounds[child].bound))
    }
}
