//! The upper bounds of global search, and the data that they share: the folded forms of a problem
//! and its rounding error bound.

pub mod bernstein;
pub mod centered_form;
pub mod full_information;
pub mod infoset_chain;
pub mod lagrangian;
pub mod linearization;
mod monomials;
mod rounding;
#[cfg(test)]
mod tests;

pub use rounding::Conditioning;

use crate::SolveContext;
use crate::evaluation::relaxation::annotated::AnnotatedGraph;
use crate::evaluation::relaxation::choices::ChoiceStatistics;
use crate::evaluation::relaxation::cyclic::CyclicRelaxation;
use crate::evaluation::{Circuit, FoldedGraph, build_belief_graph};
use crate::model::graph::{Graph, TerminationInfo};
use crate::model::infosets::{BoxDomain, Layout};
use crate::runtime::heuristics::Heuristic;
use crate::{Problem, Result};
use bernstein::BernsteinPlan;

/// A tree with more nodes gets a belief graph only if its subtrees repeat. Otherwise the belief
/// graph would be nearly the tree itself.
const MAX_SMALL_TREE_NODES: usize = 200_000;
/// Up to this many actions, the centred-form bound alone prunes boxes sooner than a belief graph
/// does.
const MAX_ACTIONS_WITHOUT_BELIEFS: usize = 10;
/// The belief graph may have this multiple of the compact graph's coefficients, or
/// `MIN_BELIEF_SIZE_LIMIT` coefficients if that is more.
const MAX_BELIEF_SIZE_RATIO: usize = 40;
const MIN_BELIEF_SIZE_LIMIT: usize = 400_000;
/// The fraction of the remaining time after which building the belief graph is abandoned.
const BELIEF_TIME_FRACTION: f64 = 1.0 / 3.0;

pub enum FoldedProblem {
    Acyclic(Box<AcyclicProblem>),
    Cyclic { folded: FoldedGraph, termination: TerminationInfo },
}

pub struct AcyclicProblem {
    /// The smallest folded form of the utility.
    pub compact: AnnotatedGraph,
    /// An equivalent form with a tighter relaxation, or `None` if it is too expensive.
    belief_graph: Option<AnnotatedGraph>,
    /// The plan of the Bernstein bound on `compact`.
    pub bernstein_plan: Option<BernsteinPlan>,
}

impl AcyclicProblem {
    /// Returns the form with the tightest full-information relaxation.
    pub fn relaxed_graph(&self) -> &AnnotatedGraph {
        self.belief_graph.as_ref().unwrap_or(&self.compact)
    }
}

pub struct BoundingData {
    pub folded_problem: FoldedProblem,
    /// The problem's layout, followed by the chance infoset.
    pub layout: Layout,
    /// For each infoset, whether the utility is linear in it.
    pub is_linear: Vec<bool>,
    /// The full-information bound over all strategies. Like every other bound, it is valid once
    /// [`Self::compute_error_bound`] is added.
    pub root_bound: f64,
    /// In a cyclic problem, the mean of the distributions that the nodes chose for `root_bound`.
    pub relaxation_strategy: Option<Vec<f64>>,
    pub conditioning: Conditioning,
    /// The number of roundings that the bounds add to those of folding.
    rounding_count: usize,
}

impl BoundingData {
    /// Returns the rounding error bound to add to `bound`.
    pub fn compute_error_bound(&self, bound: f64) -> f64 {
        self.conditioning.compute_error_bound(self.rounding_count, bound)
    }

    fn from_cyclic_graph(
        graph: &Graph,
        conditioning: Conditioning,
        context: &SolveContext,
        folding_context: &SolveContext,
    ) -> Result<Self> {
        let layout = graph.layout().with_extra_infosets(1);
        let folded = FoldedGraph::from_graph_merged(graph, folding_context)?;
        let termination = graph.termination_info().expect("a cyclic graph has termination info");
        let full_domain = BoxDomain::new(&layout);
        let mut cyclic = CyclicRelaxation::new(&folded, termination);
        let root_bound = cyclic.compute_bound(&full_domain, 0.0, context);
        let mut choices = ChoiceStatistics::new(layout.num_actions());
        cyclic.record_choices(&full_domain, &mut choices);
        let mut x = graph.layout().uniform_strategy();
        choices.round_to_strategy(&full_domain, &mut x);
        let is_linear = graph.find_linear_infosets(context);
        Ok(Self {
            folded_problem: FoldedProblem::Cyclic { folded, termination },
            is_linear: is_linear.unwrap_or_else(|_| conditioning.is_linear.clone()),
            layout,
            root_bound,
            relaxation_strategy: Some(x),
            conditioning,
            rounding_count: 0,
        })
    }

    /// A cyclic problem has no cheaper bound, so its graph is folded under `folding_context`, even
    /// if `context` has timed out.
    pub fn new(
        problem: &Problem,
        circuit: &Circuit,
        conditioning: &Conditioning,
        context: &SolveContext,
        folding_context: &SolveContext,
    ) -> Result<Self> {
        let conditioning = conditioning.clone();
        if let Problem::Graph(graph) = problem
            && graph.has_cycles()
        {
            return Self::from_cyclic_graph(graph, conditioning, context, folding_context);
        }
        let layout = problem.layout().with_extra_infosets(1);
        let mut is_linear = conditioning.is_linear.clone();
        let compact = match problem {
            Problem::Graph(graph) => {
                is_linear = graph.find_linear_infosets(context)?;
                FoldedGraph::from_graph_merged(graph, context)?
            }
            Problem::Tree(tree) => {
                let merged = if circuit.has_blocks() {
                    None
                } else {
                    FoldedGraph::from_tree_merged(tree, context)?
                };
                merged.map_or_else(|| FoldedGraph::from_tree(tree, context), Ok)?
            }
        };
        let use_beliefs = Heuristic::BeliefRelaxation.is_enabled()
            && problem.layout().num_actions() > MAX_ACTIONS_WITHOUT_BELIEFS
            && (problem.stored_node_count() <= MAX_SMALL_TREE_NODES || !circuit.has_blocks());
        let context = &context.subcontext(context.remaining_seconds() * BELIEF_TIME_FRACTION);
        let max_belief_size = MIN_BELIEF_SIZE_LIMIT.max(MAX_BELIEF_SIZE_RATIO * compact.size());
        let belief_result = use_beliefs
            .then(|| {
                build_belief_graph(
                    &compact,
                    problem.layout().chance_infoset(),
                    max_belief_size,
                    context,
                )
                .ok()?
            })
            .flatten()
            .filter(|beliefs| beliefs.graph.size() <= max_belief_size);
        let belief_roundings = belief_result.as_ref().map_or(0, |beliefs| beliefs.rounding_count);
        let belief_graph = belief_result.map(|beliefs| AnnotatedGraph::new(beliefs.graph));
        let compact = AnnotatedGraph::new(compact);
        let relaxed_graph = belief_graph.as_ref().unwrap_or(&compact);
        let bernstein_plan = BernsteinPlan::new(&compact.folded, &layout);
        let relaxation_roundings = belief_roundings + relaxed_graph.rounding_count;
        let bernstein_roundings =
            bernstein_plan.as_ref().map_or(0, |plan| compact.rounding_count + plan.rounding_count);
        let rounding_count = compact.rounding_count + relaxation_roundings.max(bernstein_roundings);
        let root_bound = relaxed_graph.upper_bound();
        let folded_problem = FoldedProblem::Acyclic(Box::new(AcyclicProblem {
            compact,
            belief_graph,
            bernstein_plan,
        }));
        Ok(Self {
            folded_problem,
            layout,
            is_linear,
            root_bound,
            relaxation_strategy: None,
            conditioning,
            rounding_count,
        })
    }
}
