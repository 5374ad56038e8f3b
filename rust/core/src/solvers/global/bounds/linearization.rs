//! The linearisation bound for cyclic problems: the full-information bound minus the loss that
//! nodes incur by sharing their infoset's distribution.
//!
//! The bound is specific to irrs. The input is a box and the advantage bounds of the
//! full-information bound. The output is a correction to that bound, and bound changes that shrink
//! the box.
//!
//! The full-information bound `B` provides an advantage bound `e(n, a)` for each action of each
//! node, such that
//!
//! ```text
//! U(x) <= B + sum over nodes n of visits(n; x) * (sum over a of x[a] * e(n, a))
//! ```
//!
//! and no bracket is positive in the box. So the visit counts may be replaced by any smaller
//! `r(n)`. Consider the Markov chain that makes each transition with its minimum probability in the
//! box, and otherwise terminates. Its visit counts are lower bounds for every `x` in the box. That
//! leaves a linear function of `x`, whose maximum [`BoxDomain::maximize`] finds in each infoset.
//! Both the omitted visits and the brackets shrink with the box, so the overestimate is quadratic
//! in its width.
//!
//! The bound does not rely on the accuracy of the linear solve. Any `r` is valid if no node's
//! outflow exceeds its inflow.
//!
//! **Reduced-cost tightening.** Moving an action's probability away from the maximiser decreases
//! the linear function at a known rate. The part of its interval that would take the bound below a
//! given threshold is removed.

use super::rounding::UNDERFLOW_THRESHOLD;
use crate::SolveContext;
use crate::evaluation::markov::{MarkovChain, SparsityPattern};
use crate::evaluation::{FoldedGraph, Term};
use crate::model::graph::TerminationInfo;
use crate::model::infosets::{BoundChange, BoxDomain, InfosetId, Intervals};
use crate::numerics::digraph::JaggedArray;
use crate::numerics::rounding::RoundingSite;

/// The linear solve overstates each node's outflow by this fraction, to absorb its own errors.
const OUTFLOW_MARGIN: f64 = 1e-9;
/// Caps the visit counts so that no product with an advantage bound overflows.
const MAX_VISITS: f64 = 1e50;
const MAX_REPAIR_ITERATIONS: usize = 8;
/// A bound change is used only if it leaves less than this fraction of an interval's width.
const MAX_WIDTH_RATIO: f64 = 0.7;

/// The Markov chain whose visit counts are lower bounds for every strategy in a box.
pub struct LowerChain {
    /// The minimum probability of each transition to another node.
    chain: MarkovChain<f64>,
    /// For each node, the maximum probability of not taking a self-loop.
    outflows: Vec<f64>,
}

/// The actions of one node that lead to one child and whose interval has a positive width.
#[derive(Clone, Copy)]
struct FreeEdges {
    count: usize,
    min_weight: f64,
}

impl FreeEdges {
    const EMPTY: Self = Self { count: 0, min_weight: f64::INFINITY };
}

pub struct LinearizationBound<'a> {
    folded: &'a FoldedGraph,
    /// The sparsity pattern of the terms that are not self-loops.
    pattern: SparsityPattern,
    /// The maximum number of roundings in one node's inflow or outflow.
    rounding_count: usize,
    /// For each action, the linear function's coefficient and the probability at its maximum.
    slopes: Vec<f64>,
    maximizer: Vec<f64>,
}

impl<'a> LinearizationBound<'a> {
    pub fn new(folded: &'a FoldedGraph, termination: TerminationInfo) -> Self {
        let mut children = JaggedArray::default();
        for (id, node) in (0..).zip(folded.nodes()) {
            children.push(node.terms.iter().map(|term| term.child).filter(|&child| child != id));
        }
        let folding_roundings =
            folded.action_infos.iter().map(|info| info.rounding_count).max().unwrap_or(0);
        Self {
            folded,
            pattern: SparsityPattern::new(children, termination),
            rounding_count: 2
                * (folding_roundings as usize + folded.size() + folded.root.terms.len()),
            slopes: Vec::new(),
            maximizer: Vec::new(),
        }
    }

    /// Returns the approximate number of coefficients that one bound visits.
    pub fn estimate_work(&self) -> usize {
        3 * self.folded.size()
    }

    pub fn build_lower_chain(&self, domain: &BoxDomain) -> LowerChain {
        let folded = self.folded;
        let zeros = vec![0.0; folded.num_nodes()];
        let mut chain = MarkovChain {
            initial_probabilities: zeros.clone(),
            rewards: zeros,
            ..MarkovChain::default()
        };
        folded
            .root
            .terms
            .iter()
            .for_each(|term| chain.initial_probabilities[term.child as usize] += term.weight);
        let mut outflows = Vec::with_capacity(folded.num_nodes());
        let mut free_edges = vec![FreeEdges::EMPTY; folded.num_nodes()];
        for (id, node) in (0..).zip(folded.nodes()) {
            let Intervals { low, high, free_mass } = domain.intervals(node.infoset);
            let outgoing_terms = || node.terms.iter().filter(|term| term.child != id);
            let mut leave_probabilities: Vec<f64> = folded.action_infos[folded.action_range(id)]
                .iter()
                .map(|info| info.exit_probability)
                .collect();
            for &Term { action, child, weight } in outgoing_terms() {
                leave_probabilities[action as usize] += weight;
                if low[action as usize] < high[action as usize] {
                    let edges = &mut free_edges[child as usize];
                    edges.count += 1;
                    edges.min_weight = edges.min_weight.min(weight);
                }
            }
            let free_actions = || (0..low.len()).filter(|&action| low[action] < high[action]);
            let free_action_count = free_actions().count();
            let first_edge = chain.transition_probabilities.len();
            for &Term { action, child, weight } in outgoing_terms() {
                let FreeEdges { count, min_weight } =
                    std::mem::replace(&mut free_edges[child as usize], FreeEdges::EMPTY);
                let guaranteed_weight = if count > 0 && count == free_action_count {
                    free_mass * min_weight
                } else {
                    0.0
                };
                chain
                    .transition_probabilities
                    .push(low[action as usize] * weight + guaranteed_weight);
            }
            let fixed_outflow: f64 = low
                .iter()
                .zip(&leave_probabilities)
                .map(|(low, probability)| low * probability)
                .sum();
            let outflow = fixed_outflow
                + free_mass
                    * free_actions().map(|action| leave_probabilities[action]).fold(0.0, f64::max);
            let exit_probability =
                outflow - chain.transition_probabilities[first_edge..].iter().sum::<f64>();
            chain.exit_probabilities.push(
                exit_probability.max(0.0) + (OUTFLOW_MARGIN * outflow).max(UNDERFLOW_THRESHOLD),
            );
            outflows.push(outflow);
        }
        LowerChain { chain, outflows }
    }

    /// Decreases `visits` until no node's outflow exceeds its inflow. Returns false if that takes
    /// more than `MAX_REPAIR_ITERATIONS` iterations.
    pub fn repair_visits(&self, lower_chain: &LowerChain, visits: &mut [f64]) -> bool {
        let LowerChain { chain, outflows } = lower_chain;
        let children = &self.pattern.children;
        (0..MAX_REPAIR_ITERATIONS).any(|_| {
            let mut inflows = chain.initial_probabilities.clone();
            for (node, &visit_count) in visits.iter().enumerate() {
                for edge in children.row_range(node) {
                    inflows[children.entries[edge] as usize] +=
                        visit_count * chain.transition_probabilities[edge];
                }
            }
            let mut is_feasible = true;
            for (node, (visit_count, inflow)) in visits.iter_mut().zip(inflows).enumerate() {
                let min_inflow =
                    inflow - RoundingSite::VisitCounts.error_bound(self.rounding_count, inflow);
                let max_visits =
                    if inflow > UNDERFLOW_THRESHOLD { min_inflow / outflows[node] } else { 0.0 };
                if *visit_count > max_visits {
                    *visit_count = max_visits;
                    is_feasible = false;
                }
            }
            is_feasible
        })
    }

    /// Returns an upper bound on the linear function over `domain`, which can be positive only by
    /// its rounding error bound.
    pub fn maximize_linear_function(
        &mut self,
        domain: &BoxDomain,
        visits: &[f64],
        advantage_bounds: &[f64],
    ) -> f64 {
        self.slopes.clear();
        self.slopes.resize(domain.low.len(), 0.0);
        self.maximizer.resize(domain.low.len(), 0.0);
        let rounding_count = visits.len() + domain.low.len() + 2;
        for ((id, node), &visits) in (0..).zip(self.folded.nodes()).zip(visits) {
            let slopes = &mut self.slopes[domain.layout.range(node.infoset)];
            for (slope, &advantage_bound) in
                slopes.iter_mut().zip(&advantage_bounds[self.folded.action_range(id)])
            {
                *slope += visits
                    * (advantage_bound
                        + RoundingSite::Linearization
                            .error_bound(rounding_count, advantage_bound.abs()));
            }
        }
        let maximize_infoset = |(infoset, actions): (u32, std::ops::Range<usize>)| {
            domain.maximize(
                InfosetId(infoset),
                &self.slopes[actions.clone()],
                &mut self.maximizer[actions],
            )
        };
        (0..).zip(domain.layout.ranges()).map(maximize_infoset).sum()
    }

    /// Returns the correction to add to the full-information bound that has these
    /// `advantage_bounds`, or `None` if no valid visit counts are found.
    pub fn compute_correction(
        &mut self,
        domain: &BoxDomain,
        advantage_bounds: &[f64],
        context: &SolveContext,
    ) -> Option<f64> {
        let lower_chain = self.build_lower_chain(domain);
        let mut visits = self.pattern.approximate_visits(&lower_chain.chain, context).ok()?;
        visits.iter_mut().for_each(|visit_count| *visit_count = visit_count.min(MAX_VISITS));
        self.repair_visits(&lower_chain, &mut visits).then_some(())?;
        Some(self.maximize_linear_function(domain, &visits, advantage_bounds))
            .filter(|sum| !sum.is_nan())
    }

    /// Returns bound changes that remove only strategies whose value is more than `max_loss` below
    /// the bound, after [`Self::compute_correction`].
    pub fn find_bound_changes(&self, domain: &BoxDomain, max_loss: f64) -> Vec<BoundChange> {
        let mut bound_changes = Vec::new();
        for (infoset, actions) in (0..).map(InfosetId).zip(domain.layout.ranges()) {
            let raised_actions =
                actions.clone().filter(|&action| self.maximizer[action] > domain.low[action]);
            let Some(marginal_slope) =
                raised_actions.map(|action| self.slopes[action]).reduce(f64::min)
            else {
                continue;
            };
            for action in actions.filter(|&action| self.slopes[action] != marginal_slope) {
                let (low, high) = (domain.low[action], domain.high[action]);
                // The factor 1.01 covers the rounding errors of these few operations.
                let max_shift = 1.01 * max_loss / (self.slopes[action] - marginal_slope).abs();
                let bound_change = match self.slopes[action] < marginal_slope {
                    true => domain.make_bound_change(infoset, action, low, low + max_shift),
                    false => domain.make_bound_change(infoset, action, high - max_shift, high),
                };
                bound_changes.extend(
                    (bound_change.high - bound_change.low < MAX_WIDTH_RATIO * (high - low))
                        .then_some(bound_change),
                );
            }
        }
        bound_changes
    }
}
