//! The closed communicating classes of a Markov chain: the strongly connected components that an
//! episode never leaves. They depend only on which probabilities are positive, not on a threshold.

use crate::numerics::digraph::{JaggedArray, find_strongly_connected_components};
use crate::numerics::simd::Number;

/// Masks by node, in which each SIMD lane is 1 for true or 0 for false.
pub struct ClosedClasses<N> {
    /// Whether the node belongs to a closed class.
    pub is_in_closed_class: Vec<N>,
    /// Whether a closed class with a nonzero reward is reachable from the node.
    pub has_infinite_cost: Vec<N>,
}

impl<N: Number> ClosedClasses<N> {
    /// Returns `None` if episodes terminate with probability 1 from every node, in every lane.
    pub fn find(
        children: &JaggedArray<u32>,
        weights: &[N],
        exit_probabilities: &[N],
        rewards: &[N],
    ) -> Option<Self> {
        let node_count = children.num_rows();
        let mut classes = None;
        for lane in 0..N::LANES {
            let successors = |node: usize| get_successors(children, weights, node, lane);
            let components = find_strongly_connected_components(node_count, successors);
            let members =
                JaggedArray::from_pairs(node_count, components.iter().copied().zip(0u32..));
            let mut has_infinite_cost = vec![false; node_count];
            for component in (0..node_count).take_while(|&index| !members.row(index).is_empty()) {
                let nodes = || members.row(component).iter().map(|&node| node as usize);
                let successor_components = || {
                    nodes().flat_map(successors).map(|child| components[child as usize] as usize)
                };
                let is_closed = nodes().all(|node| exit_probabilities[node].get(lane) == 0.0)
                    && successor_components().all(|successor| successor == component);
                has_infinite_cost[component] = match is_closed {
                    true => nodes().any(|node| rewards[node].get(lane) != 0.0),
                    false => {
                        classes.is_some()
                            && successor_components().any(|successor| has_infinite_cost[successor])
                    }
                };
                for node in nodes().filter(|_| is_closed || has_infinite_cost[component]) {
                    let classes = classes.get_or_insert_with(|| Self {
                        is_in_closed_class: vec![N::default(); node_count],
                        has_infinite_cost: vec![N::default(); node_count],
                    });
                    classes.is_in_closed_class[node].set(lane, is_closed.into());
                    classes.has_infinite_cost[node].set(lane, has_infinite_cost[component].into());
                }
            }
        }
        classes
    }
}

/// Returns the children of `node` whose transition probability is positive in `lane`.
fn get_successors<N: Number>(
    children: &JaggedArray<u32>,
    weights: &[N],
    node: usize,
    lane: usize,
) -> impl Iterator<Item = u32> {
    let edges = children.row(node).iter().zip(&weights[children.row_range(node)]);
    edges.filter(move |(_, weight)| weight.get(lane) > 0.0).map(|(&child, _)| child)
}

/// Returns for each node whether it is reached with positive probability in `lane`.
pub fn find_reachable_nodes<N: Number>(
    children: &JaggedArray<u32>,
    weights: &[N],
    initial_probabilities: &[N],
    lane: usize,
) -> Vec<bool> {
    let mut is_reachable: Vec<bool> =
        initial_probabilities.iter().map(|probability| probability.get(lane) > 0.0).collect();
    let mut stack: Vec<u32> =
        (0..is_reachable.len() as u32).filter(|&node| is_reachable[node as usize]).collect();
    while let Some(node) = stack.pop() {
        let is_new = |&child: &u32| !std::mem::replace(&mut is_reachable[child as usize], true);
        stack.extend(get_successors(children, weights, node as usize, lane).filter(is_new));
    }
    is_reachable
}
