//! Processes one node of spatial branch and bound: bounds its box, rounds the relaxation to a
//! candidate strategy, tightens the box, and branches.

use super::state::{GlobalSearchState, OpenBox};
use crate::evaluation::FoldedGraph;
use crate::evaluation::relaxation::choices::{BranchingVariable, ChoiceStatistics};
use crate::model::infosets::BoxDomain;
use crate::runtime::heuristics::Heuristic;
use crate::search::branch_and_bound::NodeProcessor;
use crate::solvers::global::bounds::bernstein::{BernsteinBound, BernsteinPlan, BernsteinResult};
use crate::solvers::global::bounds::centered_form::{CenteredFormBound, CenteredFormResult};
use crate::solvers::global::bounds::full_information::{
    FullInformationBound, FullInformationResult,
};
use crate::solvers::global::bounds::linearization::LinearizationBound;
use crate::solvers::global::bounds::{AcyclicProblem, BoundingData, FoldedProblem};
use crate::{Result, SolveContext};

/// Problems with more coefficients skip the centred-form bound, since each thread would need memory
/// for every node.
const MAX_CENTERED_FORM_SIZE: usize = 2_000_000;
/// Problems with more coefficients skip the linearisation bound, since each thread also needs a
/// symbolic factorisation, and their boxes never become small enough.
const MAX_LINEARIZATION_SIZE: usize = 100_000;

// The full-information bound always runs. Each other step has a work credit, in coefficient visits,
// to which the full-information bound adds its own work. A step is skipped while its credit is
// negative.

/// The rounding heuristic is charged this multiple of its work, which limits it to a tenth of the
/// time.
const ROUNDING_COST_FACTOR: isize = 10;
/// The fixed cost of the rounding heuristic, in coefficient visits: a lock and some allocations.
const ROUNDING_OVERHEAD: isize = 2_000;
/// An optional bound is charged this multiple of its work when it is not useful. A useful bound is
/// credited its work instead.
const FAILURE_COST_FACTOR: isize = 3;
/// A bound's credit is capped at this multiple of its work, so that it pauses soon after it stops
/// being useful.
const MAX_CREDIT_FACTOR: isize = 100;
/// The linearisation bound is useful if it closes more than this fraction of the optimality gap.
const MIN_GAP_REDUCTION: f64 = 0.02;
/// The multiplications of the Bernstein bound that take about as long as one coefficient visit.
const PRODUCTS_PER_VISIT: usize = 10;

fn update_work_credit(credit: &mut isize, work: usize, is_useful: bool) {
    let work = work as isize;
    *credit = (*credit + if is_useful { work } else { -FAILURE_COST_FACTOR * work })
        .min(MAX_CREDIT_FACTOR * work);
}

/// The Bernstein bound, which expands the utility only once its credit covers the expansion.
struct LazyBernsteinBound<'a> {
    plan: &'a BernsteinPlan,
    folded: &'a FoldedGraph,
    expanded: Option<BernsteinBound<'a>>,
    credit: isize,
}

/// The result of a second-order bound: the centred form, or in a cyclic problem the linearisation.
struct SecondOrderResult {
    bound: f64,
    /// Whether the box has shrunk.
    is_tightened: bool,
}

impl SecondOrderResult {
    const SKIPPED: Self = Self { bound: f64::INFINITY, is_tightened: false };
}

/// The Bernstein bound, with the variable to branch on if the bound is useful.
struct BoundWithBranching {
    bound: f64,
    variable: Option<BranchingVariable>,
}

enum NodeOutcome {
    /// The box is empty, or every strategy in it can be improved.
    NoOptimum,
    /// The box needs no more work. The payload is an upper bound over the box.
    Pruned(f64),
    /// The box has shrunk, or the context has stopped.
    Requeued(OpenBox),
    /// The more promising child is last.
    Branched([OpenBox; 2]),
}

pub struct BoxProcessor<'a> {
    state: &'a GlobalSearchState<'a>,
    domain: BoxDomain<'a>,
    /// The single-point box with which the lazy relaxation evaluates a candidate strategy.
    candidate_domain: BoxDomain<'a>,
    full_information: FullInformationBound<'a>,
    choices: ChoiceStatistics,
    centered_form: Option<CenteredFormBound<'a>>,
    linearization: Option<LinearizationBound<'a>>,
    bernstein: Option<LazyBernsteinBound<'a>>,
    /// An upper bound on all strategies that reduced-cost tightening has removed.
    removed_region_bound: f64,
    /// The work of the full-information bound on the current box, in coefficient visits.
    work: usize,
    second_order_credit: isize,
    rounding_credit: isize,
}

impl<'a> BoxProcessor<'a> {
    pub fn new(state: &'a GlobalSearchState<'a>) -> Self {
        let BoundingData { layout, folded_problem, .. } = state.bounds;
        let acyclic = if let FoldedProblem::Acyclic(acyclic) = folded_problem {
            Some(&**acyclic)
        } else {
            None
        };
        let compact = acyclic.map(|acyclic| &acyclic.compact);
        let centered_form = compact
            .filter(|compact| {
                compact.folded.size() <= MAX_CENTERED_FORM_SIZE
                    && Heuristic::CenteredFormBound.is_enabled()
            })
            .map(CenteredFormBound::new);
        let linearization = match folded_problem {
            FoldedProblem::Cyclic { folded, termination }
                if folded.size() <= MAX_LINEARIZATION_SIZE
                    && Heuristic::LinearizationBound.is_enabled() =>
            {
                Some(LinearizationBound::new(folded, *termination))
            }
            _ => None,
        };
        let bernstein = acyclic.and_then(|AcyclicProblem { compact, bernstein_plan, .. }| {
            let plan =
                bernstein_plan.as_ref().filter(|_| Heuristic::BernsteinBound.is_enabled())?;
            let credit = -((plan.expansion_work / PRODUCTS_PER_VISIT) as isize);
            Some(LazyBernsteinBound { plan, folded: &compact.folded, expanded: None, credit })
        });
        Self {
            state,
            domain: BoxDomain::new(layout),
            candidate_domain: BoxDomain::new(layout),
            full_information: FullInformationBound::new(folded_problem),
            choices: ChoiceStatistics::new(layout.num_actions()),
            centered_form,
            linearization,
            bernstein,
            removed_region_bound: f64::NEG_INFINITY,
            work: 0,
            second_order_credit: 0,
            rounding_credit: 0,
        }
    }

    fn process_box(&mut self, open_box: OpenBox, context: &SolveContext) -> NodeOutcome {
        if !self.domain.set_bound_changes(open_box.bound_changes) {
            return NodeOutcome::NoOptimum;
        }
        let Some(full_information_bound) = self.compute_full_information_bound(context) else {
            return self.requeue(open_box.bound);
        };
        let bound = open_box.bound.min(full_information_bound);
        if self.state.can_prune(bound) {
            return NodeOutcome::Pruned(bound);
        }
        self.full_information.record_choices(&self.domain, &mut self.choices);
        let variable = self.choices.find_branching_variable(&self.domain);
        // If the nodes of each infoset agree, their distributions form a strategy that attains the
        // bound.
        if variable.is_none() || self.rounding_credit >= 0 {
            self.run_rounding_heuristic(context);
        }
        let second_order = match self.full_information {
            FullInformationBound::Cyclic(_) => {
                self.apply_linearization_bound(full_information_bound, context)
            }
            _ => self.apply_centered_form_bound(bound, context),
        };
        let Some(second_order) = second_order else { return NodeOutcome::NoOptimum };
        let bernstein = self.apply_bernstein_bound(full_information_bound.min(second_order.bound));
        let bound = bound.min(second_order.bound).min(bernstein.bound);
        let estimate = match &self.full_information {
            FullInformationBound::Cyclic(cyclic) if full_information_bound.is_finite() => {
                cyclic.estimate + (bound - full_information_bound)
            }
            FullInformationBound::Cyclic(cyclic) => cyclic.estimate,
            _ => bound,
        };
        if self.state.can_prune(bound) || self.state.should_abandon(estimate, self.work) {
            NodeOutcome::Pruned(bound)
        } else if second_order.is_tightened || context.is_stopped() {
            self.requeue(bound)
        } else {
            self.branch(bernstein.variable.or(variable), bound).unwrap_or_else(|| {
                // The box is too narrow to split, and a dive may have skipped the rounding
                // heuristic for lack of credit.
                self.run_rounding_heuristic(context);
                NodeOutcome::Pruned(bound)
            })
        }
    }

    /// If the credit allows, computes the linearisation bound and shrinks the box to the strategies
    /// that may improve on the incumbent. Returns `None` if the box becomes empty.
    fn apply_linearization_bound(
        &mut self,
        full_information_bound: f64,
        context: &SolveContext,
    ) -> Option<SecondOrderResult> {
        let (Some(linearization), FullInformationBound::Cyclic(cyclic)) =
            (&mut self.linearization, &self.full_information)
        else {
            return Some(SecondOrderResult::SKIPPED);
        };
        if self.second_order_credit < 0 || !full_information_bound.is_finite() {
            return Some(SecondOrderResult::SKIPPED);
        }
        let Some(correction) =
            linearization.compute_correction(&self.domain, &cyclic.advantage_bounds, context)
        else {
            return Some(SecondOrderResult::SKIPPED);
        };
        let bound = (full_information_bound + correction).next_up();
        let threshold = self.state.incumbent.value() + self.state.pruning_tolerance() / 2.0;
        update_work_credit(
            &mut self.second_order_credit,
            linearization.estimate_work(),
            full_information_bound - bound
                > MIN_GAP_REDUCTION * (full_information_bound - threshold),
        );
        let bound_changes = if self.state.can_prune(bound) {
            Vec::new()
        } else {
            linearization.find_bound_changes(&self.domain, bound - threshold)
        };
        if !bound_changes.is_empty() {
            self.removed_region_bound = self.removed_region_bound.max(threshold);
        }
        bound_changes
            .iter()
            .all(|&bound_change| self.domain.apply_bound_change(bound_change))
            .then_some(SecondOrderResult { bound, is_tightened: !bound_changes.is_empty() })
    }

    fn requeue(&self, bound: f64) -> NodeOutcome {
        NodeOutcome::Requeued(OpenBox {
            bound,
            bound_changes: self.domain.bound_changes().to_vec(),
        })
    }

    fn compute_full_information_bound(&mut self, context: &SolveContext) -> Option<f64> {
        let FullInformationResult { bound, work } = self.full_information.compute_bound(
            &self.domain,
            self.state.pruning_tolerance() / 8.0,
            context,
        )?;
        self.work = work;
        self.second_order_credit += work as isize;
        self.rounding_credit += work as isize;
        self.bernstein.iter_mut().for_each(|bernstein| bernstein.credit += work as isize);
        Some(bound)
    }

    /// Rounds the relaxation's distributions to a strategy and offers it to the incumbent. The lazy
    /// relaxation, where it is in use, rejects a poor strategy far faster than the circuit.
    fn run_rounding_heuristic(&mut self, context: &SolveContext) {
        let incumbent = self.state.incumbent;
        let (mut x, incumbent_value) =
            (incumbent.get_best_strategy().solution.to_vec(), incumbent.value());
        self.choices.round_to_strategy(&self.domain, &mut x);
        self.rounding_credit -= ROUNDING_OVERHEAD + x.len() as isize;
        if let FullInformationBound::Lazy { relaxation, .. } = &mut self.full_information {
            self.candidate_domain.set_point(&x);
            let estimate = relaxation.compute_bound(&self.candidate_domain, context);
            self.rounding_credit -= ROUNDING_COST_FACTOR * relaxation.estimate_work() as isize;
            if estimate.is_none_or(|value| value <= incumbent_value) {
                return;
            }
        }
        self.rounding_credit -= self.state.circuit.size() as isize;
        incumbent.evaluate_and_offer(self.state.circuit, &x, context);
    }

    /// If the credit allows, computes the centred-form bound and removes dominated actions.
    /// `current_bound` decides whether the result is useful. Returns `None` if the box contains no
    /// global optimum.
    fn apply_centered_form_bound(
        &mut self,
        current_bound: f64,
        context: &SolveContext,
    ) -> Option<SecondOrderResult> {
        let Some(centered_form) =
            self.centered_form.as_mut().filter(|_| self.second_order_credit >= 0)
        else {
            return Some(SecondOrderResult::SKIPPED);
        };
        let CenteredFormResult { center_value, bound } = centered_form.compute_bound(&self.domain);
        if !self.state.can_prune(center_value) {
            self.state.incumbent.evaluate_and_offer(
                self.state.circuit,
                centered_form.center.split_last().map_or(&[], |(_chance, x)| x),
                context,
            );
        }
        let is_tightened = centered_form.remove_dominated(&mut self.domain);
        update_work_credit(
            &mut self.second_order_credit,
            centered_form.estimate_work(),
            bound < current_bound || is_tightened.is_none(),
        );
        Some(SecondOrderResult { bound, is_tightened: is_tightened? })
    }

    /// If the credit allows, computes the Bernstein bound. That can cost far more than the other
    /// bounds, so it counts as useful only if it halves the gap of `current_bound`. A useful
    /// Bernstein bound also selects the branching variable, because nodes can disagree indefinitely
    /// along a direction in which the utility is constant.
    fn apply_bernstein_bound(&mut self, current_bound: f64) -> BoundWithBranching {
        let is_needed = !self.state.can_prune(current_bound);
        let Some(bernstein) =
            self.bernstein.as_mut().filter(|bernstein| is_needed && bernstein.credit >= 0)
        else {
            return BoundWithBranching { bound: f64::INFINITY, variable: None };
        };
        let LazyBernsteinBound { plan, folded, expanded, credit } = bernstein;
        let BernsteinResult { bound, loosest_infoset } = expanded
            .get_or_insert_with(|| BernsteinBound::new(plan, folded))
            .compute_bound(&self.domain);
        let is_useful = current_bound - bound > bound - self.state.incumbent.value();
        update_work_credit(credit, 1 + plan.work_per_box / PRODUCTS_PER_VISIT, is_useful);
        let BoxDomain { layout, low, high, .. } = &self.domain;
        let width = |action: &usize| high[*action] - low[*action];
        let find_widest_variable = |infoset| {
            let action = layout.range(infoset).max_by(|a, b| width(a).total_cmp(&width(b)))?;
            Some(BranchingVariable { infoset, action })
        };
        BoundWithBranching {
            bound,
            variable: loosest_infoset.filter(|_| is_useful).and_then(find_widest_variable),
        }
    }

    /// Splits the box on `variable`, or otherwise on the widest interval. Returns `None` if the box
    /// is too narrow to split.
    fn branch(&self, variable: Option<BranchingVariable>, bound: f64) -> Option<NodeOutcome> {
        let bisect = |BranchingVariable { infoset, action }| {
            let mut halves = self.domain.bisect(
                infoset,
                action,
                self.state.bounds.is_linear[infoset.index()],
            )?;
            if self.choices.compute_mean(&self.domain, action)
                < halves[0].high.midpoint(halves[1].low)
            {
                halves.reverse();
            }
            Some(halves)
        };
        let bisect_widest = || self.choices.find_widest_variable(&self.domain).and_then(bisect);
        let bound_changes = variable.and_then(bisect).or_else(bisect_widest)?;
        Some(NodeOutcome::Branched(bound_changes.map(|bound_change| OpenBox {
            bound,
            bound_changes: self.domain.with_bound_change(bound_change),
        })))
    }
}

impl NodeProcessor<OpenBox> for BoxProcessor<'_> {
    const MAX_DIVE_GAP_FRACTION: f64 = 0.25;

    fn incumbent_value(&self) -> f64 {
        self.state.incumbent.value()
    }

    fn can_prune(&self, bound: f64) -> bool {
        self.state.can_prune(bound)
    }

    fn process_node(
        &mut self,
        open_box: OpenBox,
        children: &mut Vec<OpenBox>,
        context: &SolveContext,
    ) -> Result<f64> {
        match self.process_box(open_box, context) {
            NodeOutcome::NoOptimum => {}
            NodeOutcome::Pruned(bound) => return Ok(bound.max(self.removed_region_bound)),
            NodeOutcome::Requeued(open_box) => children.push(open_box),
            NodeOutcome::Branched(halves) => children.extend(halves),
        }
        Ok(self.removed_region_bound)
    }
}
