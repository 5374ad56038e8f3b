//! Partial evaluation: expresses a tree's value and gradient as polynomials in a few variable
//! probabilities.
//!
//! All other probabilities are constants, so like terms combine. A path with no zero constant
//! contributes to the value, and to the derivative by each constant on the path. A path with
//! exactly one zero constant contributes only to the derivative by that constant. The derivatives
//! by the variables come from reverse-mode differentiation of the value.

use std::ops::Add;

use hashbrown::HashMap;

use super::support_filter::{Row, SupportFilter, for_each_row};
use crate::evaluation::circuit::Circuit;
use crate::evaluation::circuit::segment::{CircuitSegment, Leaf, Link};
use crate::numerics::digraph::JaggedArray;
use crate::numerics::layout::ValueAndGradient;

/// The `target` of a term of the value, and the terminator of a linked list of constants.
const NONE: u32 = u32::MAX;

/// The product of the earlier monomial `prefix` and the variable `action`. Monomial 0 is the
/// constant 1, and the factors of a monomial are sorted by action.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Monomial {
    prefix: u32,
    action: u32,
}

#[derive(Clone, Copy, Debug)]
struct Term {
    /// The index of the gradient entry to which the term contributes, or [`NONE`] for the value.
    target: u32,
    monomial: u32,
    coefficient: f64,
}

#[derive(Clone, Copy, Debug, Default)]
struct ScaledMonomial {
    monomial: u32,
    coefficient: f64,
}

#[derive(Debug)]
pub struct PartiallyEvaluatedPolynomial {
    monomials: Vec<Monomial>,
    /// One row per action with the terms of the derivative by that constant, and a last row with
    /// the terms of the value.
    terms: JaggedArray<ScaledMonomial>,
}

impl PartiallyEvaluatedPolynomial {
    /// Returns the number of monomials and terms.
    pub fn size(&self) -> usize {
        self.monomials.len() + self.terms.entries.len()
    }

    /// Returns the value and gradient at `x`, which must agree with the substituted constants.
    pub fn compute_value_and_gradient(&self, x: &[f64]) -> ValueAndGradient {
        let mut monomial_values = vec![1.0; self.monomials.len()];
        for (index, &Monomial { prefix, action }) in self.monomials.iter().enumerate().skip(1) {
            monomial_values[index] = monomial_values[prefix as usize] * x[action as usize];
        }
        let evaluate_term = |&ScaledMonomial { monomial, coefficient }: &ScaledMonomial| {
            coefficient * monomial_values[monomial as usize]
        };
        let sum_row = |action| self.terms.row(action).iter().map(evaluate_term).fold(0.0, f64::add);
        let mut gradient: Vec<f64> = (0..x.len()).map(sum_row).collect();
        let mut adjoints = vec![0.0; monomial_values.len()];
        self.terms
            .row(x.len())
            .iter()
            .for_each(|term| adjoints[term.monomial as usize] = term.coefficient);
        for (index, &Monomial { prefix, action }) in self.monomials.iter().enumerate().skip(1).rev()
        {
            let adjoint = adjoints[index];
            if adjoint != 0.0 {
                gradient[action as usize] += adjoint * monomial_values[prefix as usize];
                adjoints[prefix as usize] += adjoint * x[action as usize];
            }
        }
        ValueAndGradient { value: adjoints[0], gradient }
    }
}

/// The product of the probabilities on the path to a node.
#[derive(Clone, Copy, Default)]
struct PathProduct {
    /// The product of the positive constants on the path.
    weight: f64,
    term: u32,
    /// The index in `path_constants` of the last such constant, if the term belongs to the value.
    last_constant: u32,
}

#[derive(Clone, Copy)]
struct PathConstant {
    action: u32,
    /// The index of the preceding constant on the path, or [`NONE`].
    previous: u32,
}

struct TermCollector<'a> {
    /// The constant probability of each action, or 0 for a variable.
    constants: Vec<f64>,
    is_variable: &'a [bool],
    monomials: Vec<Monomial>,
    terms: Vec<Term>,
    /// Linked lists of the constants on each path, from the node towards the root.
    path_constants: Vec<PathConstant>,
    /// Maps each monomial to its index.
    monomial_indices: HashMap<Monomial, u32>,
    /// Maps `(target, monomial)` to the index of the term.
    term_indices: HashMap<(u32, u32), u32>,
    /// Memoises [`Self::multiply_monomial`] by its arguments.
    product_cache: HashMap<(u32, u32), u32>,
    /// Scratch space for [`Self::multiply_monomial`].
    factors: Vec<u32>,
}

impl TermCollector<'_> {
    /// Returns the index of the product of `monomial` and the variable `action`.
    fn multiply_monomial(&mut self, monomial: u32, action: u32) -> u32 {
        if let Some(&product) = self.product_cache.get(&(monomial, action)) {
            return product;
        }
        let mut prefix = monomial;
        while prefix != 0 && self.monomials[prefix as usize].action > action {
            self.factors.push(self.monomials[prefix as usize].action);
            prefix = self.monomials[prefix as usize].prefix;
        }
        self.factors.push(action);
        while let Some(action) = self.factors.pop() {
            prefix =
                *self.monomial_indices.entry(Monomial { prefix, action }).or_insert_with(|| {
                    self.monomials.push(Monomial { prefix, action });
                    self.monomials.len() as u32 - 1
                });
        }
        self.product_cache.insert((monomial, action), prefix);
        prefix
    }

    fn intern_term(&mut self, target: u32, monomial: u32) -> u32 {
        *self.term_indices.entry((target, monomial)).or_insert_with(|| {
            self.terms.push(Term { target, monomial, coefficient: 0.0 });
            self.terms.len() as u32 - 1
        })
    }

    /// Returns `path` extended by `action`. The result must contain at most one zero constant.
    #[inline]
    fn extend_path(&mut self, path: PathProduct, action: u32) -> PathProduct {
        let Term { target, monomial, .. } = self.terms[path.term as usize];
        let constant = self.constants[action as usize];
        if self.is_variable[action as usize] {
            let monomial = self.multiply_monomial(monomial, action);
            PathProduct { term: self.intern_term(target, monomial), ..path }
        } else if constant == 0.0 {
            PathProduct { term: self.intern_term(action, monomial), last_constant: NONE, ..path }
        } else if target == NONE {
            self.path_constants.push(PathConstant { action, previous: path.last_constant });
            PathProduct {
                weight: path.weight * constant,
                last_constant: self.path_constants.len() as u32 - 1,
                ..path
            }
        } else {
            PathProduct { weight: path.weight * constant, ..path }
        }
    }

    /// Adds the contribution of a `payoff` at the end of `path`.
    fn add_payoff(&mut self, path: PathProduct, payoff: f64) {
        let weighted_payoff = path.weight * payoff;
        self.terms[path.term as usize].coefficient += weighted_payoff;
        let mut last_constant = path.last_constant;
        while let Some(&PathConstant { action, previous }) =
            self.path_constants.get(last_constant as usize)
        {
            let term = self.intern_term(action, self.terms[path.term as usize].monomial);
            self.terms[term as usize].coefficient +=
                weighted_payoff / self.constants[action as usize];
            last_constant = previous;
        }
    }

    /// Adds the contributions of the constants `payoffs` of the node at the end of `path`.
    #[inline]
    fn add_row(&mut self, path: PathProduct, first_action: usize, payoffs: &[f64]) {
        let is_reached = self.terms[path.term as usize].target == NONE;
        if !is_reached {
            let expected_payoff: f64 = payoffs
                .iter()
                .zip(&self.constants[first_action..])
                .map(|(payoff, x)| payoff * x)
                .sum();
            self.terms[path.term as usize].coefficient += path.weight * expected_payoff;
        }
        for (action, &payoff) in (first_action..).zip(payoffs) {
            if (is_reached || self.is_variable[action]) && payoff != 0.0 {
                let path = self.extend_path(path, action as u32);
                self.add_payoff(path, payoff);
            }
        }
    }

    /// Adds the contributions of the live part of `segment`. On entry, `paths` holds the paths to
    /// its roots.
    fn add_segment(
        &mut self,
        circuit: &Circuit,
        segment: &CircuitSegment,
        filter: &mut SupportFilter,
        paths: &mut [PathProduct],
    ) {
        for &index in &filter.live_links {
            let Link { parent, child, action } = segment.links()[index as usize];
            paths[child as usize] = self.extend_path(paths[parent as usize], action);
        }
        for_each_row(segment.rows(), filter.find_live_slots(), |slot, row| {
            if let Some(Row { infoset, constants: payoffs }) = row {
                self.add_row(paths[slot], circuit.layout.range(infoset).start, payoffs);
            }
        });
        for_each_row(segment.leaf_rows(), &filter.live_leaves, |leaf, row| {
            let Row { infoset, constants: payoffs } =
                row.expect("every leaf has a row of constants");
            let Leaf { parent, action } = segment.leaves()[leaf];
            let path = self.extend_path(paths[parent as usize], action);
            self.add_row(path, circuit.layout.range(infoset).start, payoffs);
        });
    }
}

impl Circuit {
    /// Returns the polynomial for the strategies that differ from `x` only where `is_variable` is
    /// true, or `None` if it has more than `max_size` terms and monomials. The circuit must be an
    /// unpruned tree in blocks.
    pub fn evaluate_partially(
        &self,
        x: &[f64],
        is_variable: &[bool],
        max_size: usize,
    ) -> Option<PartiallyEvaluatedPolynomial> {
        assert!(self.has_blocks(), "partial evaluation requires a tree in blocks");
        let pairs = || x.iter().zip(is_variable);
        let zero_mask: Vec<u8> =
            pairs().map(|(&x, &is_variable)| u8::from(x == 0.0 && !is_variable)).collect();
        let mut collector = TermCollector {
            constants: pairs()
                .map(|(&x, &is_variable)| if is_variable { 0.0 } else { x })
                .collect(),
            is_variable,
            monomials: vec![Monomial { prefix: 0, action: 0 }],
            terms: Vec::new(),
            path_constants: Vec::new(),
            monomial_indices: HashMap::new(),
            term_indices: HashMap::new(),
            product_cache: HashMap::new(),
            factors: Vec::new(),
        };
        let root_path =
            PathProduct { weight: 1.0, term: collector.intern_term(NONE, 0), last_constant: NONE };
        collector.add_payoff(root_path, self.constant);
        let mut top_filter = self.mark_live_in_top(&zero_mask);
        let mut top_paths = vec![root_path; self.top.num_slots()];
        collector.add_segment(self, &self.top, &mut top_filter, &mut top_paths);
        let mut filter = SupportFilter::new(&zero_mask);
        let mut paths = Vec::new();
        for block in
            self.parts.iter().flatten().filter(|block| block.has_live_root(&top_filter.zero_counts))
        {
            block.mark_live(&mut filter, &top_filter.zero_counts);
            paths.resize(block.segment.num_slots(), PathProduct::default());
            block
                .roots
                .iter()
                .for_each(|root| paths[root.slot as usize] = top_paths[root.top_slot as usize]);
            collector.add_segment(self, &block.segment, &mut filter, &mut paths);
            if collector.terms.len() + collector.monomials.len() > max_size {
                return None;
            }
        }
        let terms = collector.terms.iter().filter(|term| term.coefficient != 0.0);
        let rows = terms.map(|term| {
            (
                term.target.min(x.len() as u32),
                ScaledMonomial { monomial: term.monomial, coefficient: term.coefficient },
            )
        });
        Some(PartiallyEvaluatedPolynomial {
            terms: JaggedArray::from_pairs(x.len() + 1, rows),
            monomials: collector.monomials,
        })
    }
}
