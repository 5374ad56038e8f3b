//! Branch and price over polytopes of strategies: branch and bound whose bounds come from column generation.
//!
//! Column generation bounds the best mixture of a polytope's strategies, which can exceed the best strategy.
//! Once it has converged, the polytope is bisected along the edge on which the mixture's components differ
//! most. The advantage of a mixture shrinks with the width of the polytope, so the bounds converge.
//! The branching rule is specific to irrs.
//!
//! The input is a [`PolytopeProblem`], which supplies the relaxation of a node and holds the incumbent.
//! The output is an upper bound on all strategies, which is valid at any time.

use super::branch_and_bound::{BranchAndBound, Node, NodeProcessor, Worker};
use super::column_generation::{Decomposition, Termination, generate_columns};
use super::mixture::VisitedStrategy;
use super::scheduler::SearchTask;
use crate::model::infosets::{EdgeBisection, InfosetId, Layout, Polytope};
use crate::runtime::error::{ErrorKind, IgnoreErrors};
use crate::{Result, SolveContext};

/// The branching rule caps visit counts here, so that infinite counts do not amplify rounding errors.
const MAX_VISIT_COUNT: f64 = 1e9;

/// What a solver keeps in a node between two visits.
pub trait NodeState: Default + Send {
    /// Returns the state with which a child of the node starts.
    fn to_child_state(&self) -> Self;
    fn heap_size_in_bytes(&self) -> usize;
}

/// A polytope that may contain a better strategy than the incumbent.
pub struct PolytopeNode<S> {
    /// An upper bound on the strategies in the polytope.
    pub bound: f64,
    /// The bisections that lead from the set of all strategies to the polytope.
    bisections: Vec<EdgeBisection>,
    /// Points of the polytope that are the first columns of the next visit. Children inherit them.
    pub points: Vec<Vec<f64>>,
    pub state: S,
}

impl<S: NodeState> PolytopeNode<S> {
    pub fn is_root(&self) -> bool {
        self.bisections.is_empty()
    }

    fn create_child(&self, bisection: EdgeBisection) -> Self {
        Self {
            bound: self.bound,
            bisections: [&self.bisections[..], &[bisection]].concat(),
            points: self.points.iter().map(|point| bisection.map_point(point)).collect(),
            state: self.state.to_child_state(),
        }
    }
}

impl<S: NodeState> Node for PolytopeNode<S> {
    fn bound(&self) -> f64 {
        self.bound
    }

    fn depth(&self) -> usize {
        self.bisections.len()
    }

    fn size_in_bytes(&self) -> usize {
        let point_bytes = |point: &Vec<f64>| size_of_val(point) + size_of_val(&point[..]);
        2 * size_of::<Self>()
            + size_of_val(&self.bisections[..])
            + self.points.iter().map(point_bytes).sum::<usize>()
            + self.state.heap_size_in_bytes()
    }
}

pub enum NodeOutcome {
    /// The node needs no more work. Its bound remains part of the overall bound.
    Close,
    Requeue,
    Branch(EdgeBisection),
}

/// The column generation for one visit to a node. It lowers the node's bound as it runs.
pub trait NodeRelaxation: Decomposition<Solution = Vec<f64>> {
    /// Decides how to go on with a node that column generation has not pruned.
    fn select_outcome(self, termination: Termination) -> Result<NodeOutcome>;
}

/// One visit of a worker to a node.
pub struct NodeVisit<'a, S> {
    pub node: &'a mut PolytopeNode<S>,
    pub polytope: &'a Polytope<'a>,
    /// Column generation pauses when this context ends.
    pub time_slice: &'a SolveContext,
    pub context: &'a SolveContext,
}

/// A problem that branch and price solves. Each worker has an instance, and the instances share an incumbent.
pub trait PolytopeProblem: Send {
    type State: NodeState;

    fn incumbent_value(&self) -> f64;

    /// Returns whether `bound` is within the pruning tolerance of the incumbent's value.
    fn can_prune(&self, bound: f64) -> bool;

    /// Returns the part of `context` for one step of a worker.
    fn create_time_slice(&self, context: &SolveContext) -> SolveContext;

    /// Creates the restricted master problem of a node from the node's points and state.
    fn create_relaxation<'a>(
        &'a mut self,
        visit: NodeVisit<'a, Self::State>,
    ) -> Result<impl NodeRelaxation>;

    /// Is called once for each node that a visit closes.
    fn record_closed_node(&self, _node: &PolytopeNode<Self::State>) {}
}

/// The open nodes, which all workers share.
pub type PolytopeTree<S> = BranchAndBound<PolytopeNode<S>>;

/// Creates the tree whose root holds all strategies. Its open nodes may take `max_queue_bytes`.
pub fn create_polytope_tree<S: NodeState>(max_queue_bytes: usize) -> PolytopeTree<S> {
    let (bisections, points, state) = Default::default();
    let root = PolytopeNode { bound: f64::INFINITY, bisections, points, state };
    BranchAndBound::new(root, max_queue_bytes)
}

/// Returns the edge with the largest product of squared length and negative covariance of its vertices' weights.
///
/// `components` are points of `polytope`. Each counts at an infoset in proportion to its weight times its visits
/// there. Returns `None` if the components that reach an infoset never differ along an edge that can be bisected.
pub fn select_bisection(
    layout: &Layout,
    polytope: &Polytope,
    components: &[VisitedStrategy],
) -> Option<EdgeBisection> {
    let (mut max_score, mut best_bisection) = (0.0, None);
    for (infoset, vertices) in (0..).map(InfosetId).zip(layout.ranges()) {
        let weighted_points = (components.iter())
            .map(|component| {
                let visit_count = component.visit_counts[infoset.index()].min(MAX_VISIT_COUNT);
                (component.weight * visit_count, component.x)
            })
            .filter(|&(weight, _)| weight > 0.0);
        let Some((_, reference_point)) = weighted_points.clone().next() else { continue };
        let compute_weighted_sum = |term: &dyn Fn(&[f64]) -> f64| -> f64 {
            weighted_points.clone().map(|(weight, point)| weight * term(point)).sum()
        };
        let total_weight = compute_weighted_sum(&|_| 1.0);
        let vertex_means: Vec<_> = vertices
            .filter(|&a| weighted_points.clone().any(|(_, point)| point[a] != reference_point[a]))
            .map(|a| (a, compute_weighted_sum(&|point| point[a]) / total_weight))
            .collect();
        for (index, &(b, mean_b)) in vertex_means.iter().enumerate() {
            for &(a, mean_a) in &vertex_means[..index] {
                let covariance =
                    compute_weighted_sum(&|point| (point[a] - mean_a) * (point[b] - mean_b));
                let score = -covariance * polytope.squared_edge_length(infoset, [a, b]);
                if score > max_score {
                    max_score = score;
                    best_bisection =
                        Some(EdgeBisection { fixed_vertex: a as u32, moved_vertex: b as u32 });
                }
            }
        }
    }
    best_bisection
}

struct PolytopeProcessor<'a, P> {
    problem: &'a mut P,
    layout: &'a Layout,
    time_slice: &'a SolveContext,
}

impl<P: PolytopeProblem> PolytopeProcessor<'_, P> {
    fn visit_node(
        &mut self,
        node: &mut PolytopeNode<P::State>,
        context: &SolveContext,
    ) -> Result<NodeOutcome> {
        let bisections = node.bisections.clone();
        let polytope = &Polytope::new(self.layout, &bisections);
        let visit = NodeVisit { node, polytope, time_slice: self.time_slice, context };
        let mut relaxation = self.problem.create_relaxation(visit)?;
        match generate_columns(&mut relaxation, usize::MAX)? {
            Termination::Pruned => Ok(NodeOutcome::Close),
            termination => relaxation.select_outcome(termination),
        }
    }
}

impl<P: PolytopeProblem> NodeProcessor<PolytopeNode<P::State>> for PolytopeProcessor<'_, P> {
    const MAX_DIVE_GAP_FRACTION: f64 = 0.0;

    fn incumbent_value(&self) -> f64 {
        self.problem.incumbent_value()
    }

    fn can_prune(&self, bound: f64) -> bool {
        self.problem.can_prune(bound)
    }

    fn process_node(
        &mut self,
        mut node: PolytopeNode<P::State>,
        open_nodes: &mut Vec<PolytopeNode<P::State>>,
        context: &SolveContext,
    ) -> Result<f64> {
        match self.visit_node(&mut node, context).ignore_errors(&[ErrorKind::Inaccurate]) {
            // A node that floating-point arithmetic cannot evaluate keeps the bound that it has.
            Ok(Some(NodeOutcome::Close) | None) => {
                self.problem.record_closed_node(&node);
                return Ok(node.bound);
            }
            Ok(Some(NodeOutcome::Branch(bisection))) => open_nodes
                .extend([node.create_child(bisection), node.create_child(bisection.opposite())]),
            Ok(Some(NodeOutcome::Requeue)) => open_nodes.push(node),
            Err(error) => {
                open_nodes.push(node);
                return Err(error);
            }
        }
        Ok(f64::NEG_INFINITY)
    }
}

/// One worker of branch and price.
pub struct BranchAndPrice<'a, P: PolytopeProblem> {
    problem: P,
    layout: &'a Layout,
    worker: Worker<'a, PolytopeNode<P::State>>,
}

impl<'a, P: PolytopeProblem> BranchAndPrice<'a, P> {
    pub fn new(problem: P, layout: &'a Layout, tree: &'a PolytopeTree<P::State>) -> Self {
        Self { problem, layout, worker: tree.create_worker() }
    }
}

impl<P: PolytopeProblem> SearchTask for BranchAndPrice<'_, P> {
    fn step(&mut self, context: &SolveContext) -> Result<f64> {
        let time_slice = &self.problem.create_time_slice(context);
        let mut processor =
            PolytopeProcessor { problem: &mut self.problem, layout: self.layout, time_slice };
        self.worker.process_nodes(&mut processor, time_slice, context).map(|()| 0.0)
    }

    fn estimate_next_work(&self) -> Option<f64> {
        self.worker.has_work(|bound| self.problem.can_prune(bound)).then_some(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn branching_ignores_differences_that_only_one_component_reaches() {
        let layout = &Layout::new(&[2, 3]);
        let polytope = &Polytope::new(layout, &[]);
        let select_edge = |visit_counts: [f64; 2]| {
            let components = [
                (&[1.0, 0.0, 0.5, 0.3, 0.2], [1.0, 1.0]),
                (&[0.0, 1.0, 0.4, 0.3, 0.3], visit_counts),
            ]
            .map(|(x, counts)| VisitedStrategy {
                weight: 0.5,
                x,
                visit_counts: counts.into(),
            });
            let bisection = select_bisection(layout, polytope, &components)?;
            Some([bisection.fixed_vertex, bisection.moved_vertex])
        };
        assert_eq!(select_edge([1.0, f64::INFINITY]), Some([0, 1]));
        assert_eq!(select_edge([0.0, 1.0]), Some([2, 4]));
        assert_eq!(select_edge([0.0, 0.0]), None);
    }
}
