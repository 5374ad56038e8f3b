//! The Bernstein bound: the largest Bernstein coefficient of the utility on a box.
//!
//! The range enclosure by Bernstein coefficients is a standard bound in polynomial optimisation.
//! The input is an acyclic folded graph with few infosets, and a box. The output is an upper bound
//! and an infoset to branch on.
//!
//! Multiplying by sums of probabilities, which are 1, makes the utility homogeneous in each
//! infoset. Every distribution in the box is `x = low + free_mass * y` for some distribution `y`,
//! where `free_mass` is 1 minus the sum of the lower bounds. Substituting
//!
//! ```text
//! x[a] = low[a] * (sum of y) + free_mass * y[a]
//! ```
//!
//! gives a homogeneous polynomial in the `y`. As in `monomials`, but with a product of one monomial
//! for each infoset, the polynomial is a convex combination of its Bernstein coefficients. The
//! overestimate of the largest coefficient is quadratic in the box's width. Unlike in the other
//! bounds, terms that cancel do not loosen the bound.
//!
//! **Rounding.** Only the constants can be negative. A coefficient is thus a sum over episodes in
//! which each visit takes a vertex `low + free_mass * e[a]`, so the error analysis in `rounding`
//! applies. The rounding error bound includes [`BernsteinPlan::rounding_count`].

use super::monomials::{Monomials, count_monomials};
use crate::evaluation::{FoldedGraph, Term};
use crate::model::infosets::{BoxDomain, InfosetId, Layout};
use crate::numerics::simd::add_multiple;

const MAX_INFOSETS: usize = 12;
const MAX_DEGREE: u8 = 64;
/// The maximum numbers of multiplications for one box, and for expanding the utility.
const MAX_WORK_PER_BOX: f64 = 3e6;
const MAX_EXPANSION_WORK: f64 = 3e8;

/// For each axis, the maximum number of visits to its infoset on a path from a node.
type Degrees = [u8; MAX_INFOSETS];

/// The table shapes and the cost of the Bernstein bound, computed without expanding the utility.
pub struct BernsteinPlan {
    /// For each infoset, its axis in the coefficient tables, or `None` if it has only one action.
    axes: Vec<Option<usize>>,
    arities: Vec<usize>,
    /// The degrees of each node, followed by those of the root.
    degrees: Vec<Degrees>,
    /// The multiplications for expanding the utility once.
    pub expansion_work: usize,
    /// The multiplications for bounding one box.
    pub work_per_box: usize,
    /// The maximum number of roundings that the bound adds to a coefficient.
    pub rounding_count: usize,
}

impl BernsteinPlan {
    /// Returns `None` if the bound would exceed a limit on infosets, degree or work.
    pub fn new(folded: &FoldedGraph, layout: &Layout) -> Option<Self> {
        let mut arities = Vec::new();
        let assign_axis = |arity: usize| {
            arities.extend((arity > 1).then_some(arity));
            (arity > 1).then(|| arities.len() - 1)
        };
        let axes: Vec<_> = layout.ranges().map(|actions| actions.len()).map(assign_axis).collect();
        if arities.len() > MAX_INFOSETS {
            return None;
        }
        // Pairs each axis's number of actions with its degree.
        let shape = |degrees: Degrees| arities.iter().copied().zip(degrees.map(usize::from));
        let table_size = |degrees| {
            shape(degrees).map(|(arity, degree)| count_monomials(arity, degree)).product::<f64>()
        };
        let mut degrees: Vec<Degrees> = Vec::new();
        let mut expansion_work = 0.0;
        let nodes = folded.nodes().map(|node| (axes[node.infoset.index()], node.terms));
        for (axis, terms) in nodes.chain([(None, &folded.root.terms[..])]) {
            let mut node_degrees = terms.iter().fold(Degrees::default(), |node_degrees, term| {
                std::array::from_fn(|axis| {
                    node_degrees[axis].max(degrees[term.child as usize][axis])
                })
            });
            if let Some(axis) = axis {
                node_degrees[axis] += 1;
            }
            // At worst, each constant and each term is elevated from degree 0.
            let table_count = axis.map_or(1, |axis| arities[axis]) + terms.len();
            expansion_work += table_size(node_degrees)
                * (table_count * shape(node_degrees).map(|(_, degree)| degree).sum::<usize>())
                    as f64;
            if expansion_work > MAX_EXPANSION_WORK
                || node_degrees.iter().any(|&degree| degree > MAX_DEGREE)
            {
                return None;
            }
            degrees.push(node_degrees);
        }
        let root_degrees = degrees[folded.num_nodes()];
        let estimate_axis_work = |(arity, degree)| {
            count_monomials(arity, degree)
                * (table_size(root_degrees)
                    + count_monomials(arity, degree) * (arity * degree) as f64)
        };
        let work_per_box: f64 = shape(root_degrees).map(estimate_axis_work).sum();
        // A coefficient is elevated or multiplied once for each degree: in the expansion, in the
        // substitution, and in the multinomials. Then each axis sums over its monomials.
        let rounding_count = shape(root_degrees)
            .map(|(arity, degree)| {
                3 * degree * (arity + 2) + count_monomials(arity, degree) as usize + 2
            })
            .sum();
        let expansion_work = expansion_work as usize;
        (work_per_box <= MAX_WORK_PER_BOX).then_some(Self {
            axes,
            arities,
            degrees,
            expansion_work,
            work_per_box: work_per_box as usize,
            rounding_count,
        })
    }
}

/// The expanded utility. Its coefficient table has an axis for each infoset, in row-major order.
pub struct BernsteinBound<'a> {
    plan: &'a BernsteinPlan,
    monomials: Vec<Monomials>,
    coefficients: Vec<f64>,
}

pub struct BernsteinResult {
    pub bound: f64,
    /// The infoset whose mixed monomials add most to `bound`, or `None` if none add to it.
    pub loosest_infoset: Option<InfosetId>,
}

impl<'a> BernsteinBound<'a> {
    pub fn new(plan: &'a BernsteinPlan, folded: &FoldedGraph) -> Self {
        // An unreachable node may have higher degrees than the root, and is skipped.
        let root_degrees = plan.degrees[folded.num_nodes()];
        let monomials = plan
            .arities
            .iter()
            .zip(root_degrees)
            .map(|(&arity, degree)| Monomials::new(degree.into(), arity));
        let mut bound = Self { plan, monomials: monomials.collect(), coefficients: Vec::new() };
        let mut tables: Vec<Vec<f64>> = Vec::new();
        let sum_terms = |constant: f64, terms: &[Term], degrees, tables: &[Vec<f64>]| {
            let mut sum = bound.elevate_degree(vec![constant], Degrees::default(), degrees);
            for term in terms {
                let child = term.child as usize;
                let table =
                    bound.elevate_degree(tables[child].clone(), plan.degrees[child], degrees);
                add_multiple(&mut sum, term.weight, &table);
            }
            sum
        };
        for (node, &degrees) in folded.nodes().zip(&plan.degrees) {
            let table = match plan.axes[node.infoset.index()] {
                _ if degrees
                    .iter()
                    .zip(&root_degrees)
                    .any(|(degree, root_degree)| degree > root_degree) =>
                {
                    Vec::new()
                }
                None => sum_terms(node.constants[0], node.terms, degrees, &tables),
                Some(axis) => {
                    let mut lower_degrees = degrees;
                    lower_degrees[axis] -= 1;
                    let mut table = vec![0.0; bound.table_size(&degrees, 0)];
                    for (action, terms) in node.terms_by_action().enumerate() {
                        let action_table =
                            sum_terms(node.constants[action], terms, lower_degrees, &tables);
                        bound.add_product(&mut table, axis, action, &action_table, &lower_degrees);
                    }
                    table
                }
            };
            tables.push(table);
        }
        bound.coefficients =
            sum_terms(folded.root.constant, &folded.root.terms, root_degrees, &tables);
        bound
    }

    /// Returns the number of entries of a table with `degrees`, over the axes from `first_axis` on.
    fn table_size(&self, degrees: &Degrees, first_axis: usize) -> usize {
        let axes = self.monomials.iter().zip(degrees).skip(first_axis);
        axes.map(|(monomials, &degree)| monomials.multinomials(degree.into()).len()).product()
    }

    /// Computes `sum += x[axis, action] * table`, where `table` has `degrees`.
    fn add_product(
        &self,
        sum: &mut [f64],
        axis: usize,
        action: usize,
        table: &[f64],
        degrees: &Degrees,
    ) {
        let monomials = &self.monomials[axis];
        let degree = usize::from(degrees[axis]);
        let stride = self.table_size(degrees, axis + 1);
        let sums = sum.chunks_mut(stride * monomials.multinomials(degree + 1).len());
        for (sum, table) in sums.zip(table.chunks(self.table_size(degrees, axis))) {
            for (monomial, entries) in table.chunks(stride).enumerate() {
                let sum = &mut sum
                    [stride * monomials.product_indices(degree, monomial)[action] as usize..];
                sum.iter_mut().zip(entries).for_each(|(sum, entry)| *sum += entry);
            }
        }
    }

    /// Returns `table` elevated from `degrees` to `target_degrees`, which is the same function on
    /// strategies.
    fn elevate_degree(
        &self,
        mut table: Vec<f64>,
        mut degrees: Degrees,
        target_degrees: Degrees,
    ) -> Vec<f64> {
        for (axis, &arity) in self.plan.arities.iter().enumerate() {
            while degrees[axis] < target_degrees[axis] {
                let lower_degrees = degrees;
                degrees[axis] += 1;
                let mut sum = vec![0.0; self.table_size(&degrees, 0)];
                (0..arity).for_each(|action| {
                    self.add_product(&mut sum, axis, action, &table, &lower_degrees)
                });
                table = sum;
            }
        }
        table
    }

    /// Returns the largest Bernstein coefficient on `domain`, and the infoset to branch on.
    pub fn compute_bound(&self, domain: &BoxDomain) -> BernsteinResult {
        let degrees = self.plan.degrees.last().expect("degrees ends with the root's entry");
        let action_ranges = domain.layout.ranges().filter(|actions| actions.len() > 1);
        let mut table = self.coefficients.clone();
        for ((actions, monomials), &degree) in action_ranges.zip(&self.monomials).zip(degrees) {
            let free_mass = domain.free_mass(actions.clone());
            let rows = substitute_box(monomials, degree.into(), &domain.low[actions], free_mass);
            // The product moves the outermost axis to the innermost position, so each axis is
            // outermost when it is substituted.
            let mut next_table = vec![0.0; table.len()];
            for (entries, row) in table.chunks(table.len() / rows.len()).zip(&rows) {
                for (sums, &entry) in next_table.chunks_mut(rows.len()).zip(entries) {
                    add_multiple(sums, entry, row);
                }
            }
            table = next_table;
        }
        let find_max = |entries: &[f64]| entries.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let bound = find_max(&table);
        let (mut min_pure_maximum, mut loosest_infoset) = (bound, None);
        for (infoset, axis) in (0..).map(InfosetId).zip(&self.plan.axes) {
            let Some(axis) = axis.filter(|&axis| degrees[axis] > 1) else { continue };
            let multinomials =
                self.monomials[axis].multinomials(degrees[axis].into()).iter().cycle();
            let chunks = table.chunks(self.table_size(degrees, axis + 1)).zip(multinomials);
            let pure_maxima = chunks
                .filter(|(_, multinomial)| **multinomial == 1.0)
                .map(|(entries, _)| find_max(entries));
            let pure_maximum = pure_maxima.fold(f64::NEG_INFINITY, f64::max);
            if pure_maximum < min_pure_maximum {
                (min_pure_maximum, loosest_infoset) = (pure_maximum, Some(infoset));
            }
        }
        BernsteinResult { bound, loosest_infoset }
    }
}

/// Returns, for each monomial of `degree` in `x`, its Bernstein coefficients in `y`.
fn substitute_box(
    monomials: &Monomials,
    degree: usize,
    low: &[f64],
    free_mass: f64,
) -> Vec<Vec<f64>> {
    let mut rows = vec![vec![1.0]];
    for lower_degree in 0..degree {
        let mut next_rows = vec![Vec::new(); monomials.multinomials(lower_degree + 1).len()];
        for (monomial, row) in rows.iter().enumerate() {
            for (action, &product) in
                monomials.product_indices(lower_degree, monomial).iter().enumerate()
            {
                let next_row = &mut next_rows[product as usize];
                if next_row.is_empty() {
                    *next_row = monomials.elevate_degree(low[action], row, lower_degree);
                    monomials.add_product(next_row, free_mass, action, row, lower_degree);
                }
            }
        }
        rows = next_rows;
    }
    for row in &mut rows {
        row.iter_mut()
            .zip(monomials.multinomials(degree))
            .for_each(|(entry, multinomial)| *entry /= multinomial);
    }
    rows
}
