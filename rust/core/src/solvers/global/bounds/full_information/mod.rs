//! The full-information bound: every node chooses its own best distribution inside the box.
//!
//! The bound relaxes the constraint that the nodes of an infoset use one distribution. The input is
//! a folded problem and a box. The output is an upper bound and the nodes' distributions.
//!
//! Write `Q(n, a; V) = constant(n, a) + sum over a's terms of weight * V(child)`. Under a strategy
//! `x`, node `n` of infoset `I` has the value `V_x(n) = sum over a of x[I, a] * Q(n, a; V_x)`.
//! Define
//!
//! ```text
//! B(n) = max over distributions y in the box of I of  sum over a of y[a] * Q(n, a; B)
//! ```
//!
//! Then `V_x <= B` for every `x` in the box, by induction from the childless nodes: weights and
//! probabilities are not negative, so `Q(n, a; V_x) <= Q(n, a; B)`, and `x[I]` is one of the `y`.
//!
//! [`Intervals::maximize`](crate::model::infosets::Intervals::maximize) finds each `y`.
//! [`FullInformationBound`] selects the evaluation order: `lazy`, in `layers`, or by policy
//! iteration if the problem is cyclic.

pub mod layers;
pub mod lazy;

use super::FoldedProblem;
use crate::SolveContext;
use crate::evaluation::relaxation::choices::ChoiceStatistics;
use crate::evaluation::relaxation::cyclic::CyclicRelaxation;
use crate::model::infosets::BoxDomain;
use layers::LayeredRelaxation;
use lazy::LazyRelaxation;

/// The cost of building the layers, in coefficient visits for each coefficient.
const LAYOUT_VISITS_PER_COEFFICIENT: usize = 4;
/// Problems with more coefficients stay lazy, since each thread would need a copy of the layers.
const MAX_LAYERED_SIZE: usize = 2_000_000;

pub struct FullInformationResult {
    pub bound: f64,
    /// The cost of the bound, in coefficient visits.
    pub work: usize,
}

pub enum FullInformationBound<'a> {
    Lazy {
        relaxation: LazyRelaxation<'a>,
        /// The cost of one box in the layered order.
        layered_work: usize,
        /// The work that the layered order would have saved so far.
        excess_work: usize,
    },
    Layered(LayeredRelaxation),
    Cyclic(Box<CyclicRelaxation<'a>>),
}

impl<'a> FullInformationBound<'a> {
    pub fn new(problem: &'a FoldedProblem) -> Self {
        match problem {
            FoldedProblem::Acyclic(acyclic) => {
                let relaxed_graph = acyclic.relaxed_graph();
                let layered_work = match relaxed_graph.folded.size() {
                    ..=MAX_LAYERED_SIZE => {
                        LayeredRelaxation::estimate_work_for(&relaxed_graph.folded)
                    }
                    _ => usize::MAX,
                };
                Self::Lazy {
                    relaxation: LazyRelaxation::new(relaxed_graph),
                    layered_work,
                    excess_work: 0,
                }
            }
            FoldedProblem::Cyclic { folded, termination } => {
                Self::Cyclic(Box::new(CyclicRelaxation::new(folded, *termination)))
            }
        }
    }

    /// Returns the upper bound over `domain`, which may be loose by `tolerance`, or `None` if
    /// `context` stops first.
    pub fn compute_bound(
        &mut self,
        domain: &BoxDomain,
        tolerance: f64,
        context: &SolveContext,
    ) -> Option<FullInformationResult> {
        if let Self::Lazy { relaxation, excess_work, .. } = self
            && *excess_work > LAYOUT_VISITS_PER_COEFFICIENT * relaxation.annotated.folded.size()
        {
            *self = Self::Layered(LayeredRelaxation::new(relaxation.annotated));
        }
        Some(match self {
            Self::Lazy { relaxation, layered_work, excess_work } => {
                let bound = relaxation.compute_bound(domain, context)?;
                *excess_work =
                    (*excess_work + relaxation.estimate_work()).saturating_sub(*layered_work);
                FullInformationResult { bound, work: relaxation.estimate_work() }
            }
            Self::Layered(layers) => FullInformationResult {
                bound: layers.compute_bound(domain),
                work: layers.work_per_box(),
            },
            Self::Cyclic(cyclic) => FullInformationResult {
                bound: cyclic.compute_bound(domain, tolerance, context),
                work: cyclic.estimate_work(),
            },
        })
    }

    /// Replaces `choices` with each reached node's distribution, after [`Self::compute_bound`].
    pub fn record_choices(&mut self, domain: &BoxDomain, choices: &mut ChoiceStatistics) {
        choices.clear(domain);
        match self {
            Self::Lazy { relaxation, .. } => relaxation.record_choices(domain, choices),
            Self::Layered(layers) => layers.record_choices(domain, choices),
            Self::Cyclic(cyclic) => cyclic.record_choices(domain, choices),
        }
    }
}
