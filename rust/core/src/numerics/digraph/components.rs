//! Strongly connected components and end components of directed graphs.

use super::JaggedArray;
use crate::{Result, SolveContext};

/// Returns the index of each node's strongly connected component, by Gabow's path-based algorithm.
/// No edge leads to a component with a higher index.
pub fn find_strongly_connected_components<I: Iterator<Item = u32>>(
    node_count: usize,
    get_children: impl Fn(usize) -> I,
) -> Vec<u32> {
    const NONE: u32 = u32::MAX;
    let mut components = vec![NONE; node_count];
    // `stack` holds the nodes without a component, and `boundaries` the stack index at which each
    // unfinished component starts.
    let mut stack: Vec<u32> = Vec::new();
    let mut stack_indices = vec![NONE; node_count];
    let mut boundaries: Vec<u32> = Vec::new();
    let mut path = Vec::new();
    let mut component_count = 0;
    for root in 0..node_count as u32 {
        let mut next_node = Some(root);
        loop {
            if let Some(node) = next_node.map(|node| node as usize) {
                if stack_indices[node] == NONE {
                    stack_indices[node] = stack.len() as u32;
                    boundaries.push(stack_indices[node]);
                    stack.push(node as u32);
                    path.push((node, get_children(node)));
                } else if components[node] == NONE {
                    while boundaries.pop_if(|boundary| *boundary > stack_indices[node]).is_some() {}
                }
            }
            let Some((node, remaining_children)) = path.last_mut() else { break };
            next_node = remaining_children.next();
            if next_node.is_none() {
                if let Some(boundary) =
                    boundaries.pop_if(|boundary| *boundary == stack_indices[*node])
                {
                    stack
                        .drain(boundary as usize..)
                        .for_each(|node| components[node as usize] = component_count);
                    component_count += 1;
                }
                path.pop();
            }
        }
    }
    components
}

/// A graph in which each node chooses an action, and each action has a set of possible successors.
#[derive(Debug)]
pub struct ActionGraph {
    /// For each node, the range of its actions. Actions are numbered in the order of their nodes.
    pub node_actions: JaggedArray<()>,
    /// For each action, its node.
    pub owners: Vec<u32>,
    /// For each action, its possible successors.
    pub children: JaggedArray<u32>,
    /// For each node, the actions that may lead to it.
    pub incoming_actions: JaggedArray<u32>,
}

impl ActionGraph {
    /// `owners` must be sorted, and `children` must have one row for each entry of `owners`.
    pub fn new(node_count: usize, owners: Vec<u32>, children: JaggedArray<u32>) -> Self {
        let reversed_edges = (0..owners.len()).flat_map(|action| {
            children.row(action).iter().map(move |&child| (child, action as u32))
        });
        Self {
            node_actions: JaggedArray::from_pairs(
                node_count,
                owners.iter().map(|&owner| (owner, ())),
            ),
            incoming_actions: JaggedArray::from_pairs(node_count, reversed_edges),
            owners,
            children,
        }
    }

    /// Restricts `is_enabled` to the actions of end components, which are sets of nodes in which
    /// enabled actions can cycle indefinitely. A node remains in a component only while
    /// `is_node_valid` returns true for the node and the flags of its actions.
    ///
    /// Returns each node's component index, which is meaningful only if the node has an enabled
    /// action.
    pub fn find_end_components(
        &self,
        is_enabled: &mut [bool],
        is_node_valid: impl Fn(usize, &[bool]) -> bool,
        context: &SolveContext,
    ) -> Result<Vec<u32>> {
        let node_count = self.node_actions.num_rows();
        let mut worklist: Vec<u32> = (0..node_count as u32).collect();
        let mut is_isolated = vec![false; node_count];
        loop {
            // Removing nodes without an enabled edge to another node saves one computation of the
            // components for each layer of such nodes.
            while let Some(node) = worklist.pop() {
                let actions = self.node_actions.row_range(node as usize);
                if !is_node_valid(node as usize, &is_enabled[actions.clone()]) {
                    is_enabled[actions.clone()].fill(false);
                }
                let has_other_successor = |action: usize| {
                    is_enabled[action]
                        && self.children.row(action).iter().any(|&child| child != node)
                };
                if !is_isolated[node as usize] && !actions.clone().any(has_other_successor) {
                    is_isolated[node as usize] = true;
                    for &action in self.incoming_actions.row(node as usize) {
                        let owner = self.owners[action as usize];
                        if owner != node && std::mem::take(&mut is_enabled[action as usize]) {
                            worklist.push(owner);
                        }
                    }
                }
            }
            context.check_stopped()?;
            let components = find_strongly_connected_components(node_count, |node| {
                let actions =
                    self.node_actions.row_range(node).filter(|&action| is_enabled[action]);
                actions.flat_map(|action| self.children.row(action).iter().copied())
            });
            for (action, &owner) in self.owners.iter().enumerate() {
                let is_outside =
                    |&child: &u32| components[child as usize] != components[owner as usize];
                if is_enabled[action] && self.children.row(action).iter().any(is_outside) {
                    is_enabled[action] = false;
                    worklist.push(owner);
                }
            }
            if worklist.is_empty() {
                return Ok(components);
            }
        }
    }
}
