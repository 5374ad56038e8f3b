//! The full-information bound at every node, which initialises the bounds over beliefs.

use super::annotated::AnnotatedGraph;
use super::cyclic::CyclicRelaxation;
use crate::evaluation::FoldedGraph;
use crate::model::graph::TerminationInfo;
use crate::model::infosets::{BoxDomain, Layout};
use crate::numerics::rounding::RoundingSite;
use crate::{Result, SolveContext};

pub struct NodeBounds {
    /// Each node's full-information upper bound, which holds in exact arithmetic.
    pub upper_bounds: Vec<f64>,
    /// An upper bound on the expected sum of positive rewards from any node.
    pub max_positive_reward: f64,
}

/// Returns the bounds for the nodes of `folded`.
///
/// `folded` must be unmerged, and `layout` must include the chance infoset. In a cyclic problem,
/// each of the two results is looser if computing it takes more than `timeout_seconds`.
pub fn compute_node_bounds(
    folded: &FoldedGraph,
    termination: Option<TerminationInfo>,
    layout: &Layout,
    timeout_seconds: f64,
    context: &SolveContext,
) -> Result<NodeBounds> {
    let without_costs = folded.without_costs();
    let Some(termination) = termination else {
        let AnnotatedGraph { upper_bounds, rounding_count, .. } =
            AnnotatedGraph::new(folded.clone());
        let max_positive_reward = AnnotatedGraph::new(without_costs)
            .upper_bounds
            .into_iter()
            .fold(folded.compute_root_positive_reward(), f64::max);
        let total_rounding_count = rounding_count
            + folded.action_infos.iter().map(|info| info.rounding_count as usize).sum::<usize>();
        let add_error_bound = |bound: f64| {
            bound
                + RoundingSite::Folding
                    .error_bound(total_rounding_count, 2.0 * max_positive_reward + bound.abs())
        };
        let upper_bounds = upper_bounds.into_iter().map(add_error_bound).collect();
        return Ok(NodeBounds { upper_bounds, max_positive_reward });
    };
    let full_domain = BoxDomain::new(layout);
    let compute_bounds = |folded: &FoldedGraph| {
        let mut relaxation = CyclicRelaxation::new(folded, termination);
        relaxation.compute_bound(&full_domain, 0.0, &context.subcontext(timeout_seconds));
        relaxation.compute_node_bounds()
    };
    let max_positive_reward = match termination.max_expected_length {
        f64::INFINITY => compute_bounds(&without_costs).into_iter().fold(0.0, f64::max),
        max_expected_length => {
            max_expected_length
                * without_costs.nodes().flat_map(|node| node.constants).copied().fold(0.0, f64::max)
        }
    };
    let upper_bounds = compute_bounds(folded);
    context.check_stopped()?;
    let max_positive_reward = max_positive_reward.max(folded.compute_root_positive_reward());
    Ok(NodeBounds { upper_bounds, max_positive_reward })
}
