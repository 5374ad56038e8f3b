//! One layer of a layered graph, with its passes: values from the leaves up, and reach
//! probabilities from the root down.
//!
//! Every sum has a fixed order, so the result does not depend on the thread count.

use std::ops::Range;

/// The rule index of nodes whose weights are constant.
pub const FIXED_RULE: u32 = u32::MAX;
/// A run of groups with at most this many edges is processed on one thread.
const MIN_PARALLEL_EDGES: u32 = 1 << 15;

/// Consecutive nodes that have the same level and the same weights.
#[derive(Clone, Copy, Debug)]
pub struct NodeGroup {
    pub rule: u32,
    /// Strictly decreases along every edge.
    pub level: u32,
    pub(super) first_node: u32,
    pub(super) first_weight: u32,
    pub(super) first_edge: u32,
    pub(super) node_count: u32,
    pub(super) arity: u32,
}

impl NodeGroup {
    #[inline(always)]
    pub fn nodes(&self) -> Range<usize> {
        self.first_node as usize..(self.first_node + self.node_count) as usize
    }

    #[inline(always)]
    pub fn weights(&self) -> Range<usize> {
        self.first_weight as usize..(self.first_weight + self.arity) as usize
    }

    /// Returns the entry of `rule_mask` for the group's rule, or false if the mask is too short.
    #[inline(always)]
    pub fn is_selected(&self, rule_mask: &[bool]) -> bool {
        rule_mask.get(self.rule as usize) == Some(&true)
    }
}

/// One node of a [`Layer`].
pub struct NodeRef<'a> {
    pub group: &'a NodeGroup,
    pub children: &'a [u32],
}

/// A non-empty set of nodes, sorted by level and grouped by weights.
#[derive(Debug, Default)]
pub struct Layer {
    pub(super) groups: Vec<NodeGroup>,
    /// The range of `groups` for each level, from the bottom up.
    pub(super) levels: Vec<Range<usize>>,
    pub(super) children: Vec<u32>,
    /// For each node, the index of its group.
    pub(super) group_indices: Vec<u32>,
}

/// Computes one group's values. The arguments are the group, its children, its output values and
/// the values of all lower levels.
trait Kernel: Fn(&NodeGroup, &[u32], &mut [f64], &[f64]) + Sync {}

impl<F: Fn(&NodeGroup, &[u32], &mut [f64], &[f64]) + Sync> Kernel for F {}

/// Calls a kernel with the group's arity as a const parameter if that is at most 8, and otherwise
/// with 0. A constant arity keeps the weights and sums in registers.
macro_rules! dispatch_by_arity {
    ($group:expr, $kernel:ident($($argument:expr),*)) => {
        dispatch_by_arity!($group, $kernel($($argument),*), [1, 2, 3, 4, 5, 6, 7, 8])
    };
    ($group:expr, $kernel:ident $arguments:tt, [$($arity:literal),*]) => {
        match $group.arity {
            $($arity => $kernel::<$arity> $arguments,)*
            _ => $kernel::<0> $arguments,
        }
    };
}

#[inline(always)]
fn with_static_length<const ARITY: usize>(weights: &[f64]) -> &[f64] {
    if ARITY == 0 { weights } else { &weights[..ARITY] }
}

#[inline(always)]
fn gather<const ARITY: usize>(
    weights: &[f64],
    children: &[u32],
    values: &mut [f64],
    lower_values: &[f64],
) {
    let weights = with_static_length::<ARITY>(weights);
    for (value, children) in values.iter_mut().zip(children.chunks_exact(weights.len())) {
        *value = weights
            .iter()
            .zip(children)
            .map(|(weight, &child)| weight * lower_values[child as usize])
            .sum();
    }
}

#[inline(always)]
fn scatter<const ARITY: usize>(
    weights: &[f64],
    children: &[u32],
    reach: &[f64],
    lower_reach: &mut [f64],
) {
    let weights = with_static_length::<ARITY>(weights);
    for (&node_reach, children) in reach.iter().zip(children.chunks_exact(weights.len())) {
        for (weight, &child) in weights.iter().zip(children) {
            lower_reach[child as usize] += node_reach * weight;
        }
    }
}

#[inline(always)]
fn accumulate_gradient<const ARITY: usize>(
    children: &[u32],
    reach: &[f64],
    values: &[f64],
    sums: &mut [f64],
) {
    let mut local_sums = [0.0; ARITY];
    let accumulators = if ARITY == 0 { &mut *sums } else { &mut local_sums };
    for (reach, children) in reach.iter().zip(children.chunks_exact(accumulators.len())) {
        for (sum, &child) in accumulators.iter_mut().zip(children) {
            *sum += reach * values[child as usize];
        }
    }
    sums.iter_mut().zip(local_sums).for_each(|(sum, local_sum)| *sum += local_sum);
}

impl Layer {
    pub fn groups(&self) -> &[NodeGroup] {
        &self.groups
    }

    #[inline(always)]
    pub fn nodes(&self) -> Range<usize> {
        let first_node = self.groups[0].first_node as usize;
        first_node..first_node + self.group_indices.len()
    }

    pub fn num_edges(&self) -> usize {
        self.children.len()
    }

    pub fn depth(&self) -> usize {
        self.levels.len()
    }

    #[inline(always)]
    fn edges(&self, group: &NodeGroup) -> &[u32] {
        &self.children[group.first_edge as usize..][..(group.arity * group.node_count) as usize]
    }

    /// Returns each node of `group` with its children.
    #[inline(always)]
    pub fn nodes_with_children(
        &self,
        group: &NodeGroup,
    ) -> impl Iterator<Item = (usize, &[u32])> + use<'_> {
        group.nodes().zip(self.edges(group).chunks_exact(group.arity as usize))
    }

    /// Returns the group and the children of `node`, or `None` if `node` is in another layer.
    #[inline(always)]
    pub fn node(&self, node: u32) -> Option<NodeRef<'_>> {
        let group_index =
            self.group_indices.get(node.wrapping_sub(self.groups[0].first_node) as usize)?;
        let group = &self.groups[*group_index as usize];
        let first_edge = (group.first_edge + (node - group.first_node) * group.arity) as usize;
        Some(NodeRef {
            group,
            children: &self.children[first_edge..first_edge + group.arity as usize],
        })
    }

    /// Applies `kernel` to every group, level by level from the bottom up.
    fn run_bottom_up(&self, values: &mut [f64], kernel: &impl Kernel) {
        for level in &self.levels {
            let (lower_values, level_values) =
                values.split_at_mut(self.groups[level.start].first_node as usize);
            self.run_level(&self.groups[level.clone()], level_values, lower_values, kernel);
        }
    }

    /// Applies `kernel` to `groups`, which have one level, splitting them between threads.
    fn run_level(
        &self,
        groups: &[NodeGroup],
        values: &mut [f64],
        lower_values: &[f64],
        kernel: &impl Kernel,
    ) {
        let (first_group, middle) = (groups[0], groups.len() / 2);
        if groups[groups.len() - 1].first_edge - first_group.first_edge > MIN_PARALLEL_EDGES {
            let (left, right) =
                values.split_at_mut((groups[middle].first_node - first_group.first_node) as usize);
            rayon::join(
                || self.run_level(&groups[..middle], left, lower_values, kernel),
                || self.run_level(&groups[middle..], right, lower_values, kernel),
            );
            return;
        }
        for group in groups {
            let group_values = &mut values[(group.first_node - first_group.first_node) as usize..]
                [..group.node_count as usize];
            kernel(group, self.edges(group), group_values, lower_values);
        }
    }

    /// Computes the values of the layer's nodes from those of the lower layers. Nodes whose rule
    /// `is_skipped` keep their values.
    pub fn evaluate(&self, weights: &[f64], is_skipped: &[bool], values: &mut [f64]) {
        self.run_bottom_up(values, &|group: &NodeGroup,
                                     children: &[u32],
                                     group_values: &mut [f64],
                                     lower_values: &[f64]| {
            if !group.is_selected(is_skipped) {
                dispatch_by_arity!(
                    group,
                    gather(&weights[group.weights()], children, group_values, lower_values)
                );
            }
        });
    }

    /// Like [`Self::evaluate`], but each node whose rule `is_maximizing` takes its best child's
    /// value.
    pub fn maximize(&self, weights: &[f64], is_maximizing: &[bool], values: &mut [f64]) {
        self.run_bottom_up(values, &|group: &NodeGroup,
                                     children: &[u32],
                                     group_values: &mut [f64],
                                     lower_values: &[f64]| {
            if !group.is_selected(is_maximizing) {
                return dispatch_by_arity!(
                    group,
                    gather(&weights[group.weights()], children, group_values, lower_values)
                );
            }
            for (value, children) in
                group_values.iter_mut().zip(children.chunks_exact(group.arity as usize))
            {
                *value = children
                    .iter()
                    .map(|&child| lower_values[child as usize])
                    .fold(f64::MIN, f64::max);
            }
        });
    }

    /// Adds the reach of the layer's nodes to their children, except where the rule `is_skipped`.
    pub fn propagate_reach(&self, weights: &[f64], is_skipped: &[bool], reach: &mut [f64]) {
        for group in self.groups.iter().rev().filter(|group| !group.is_selected(is_skipped)) {
            let (lower_reach, group_reach) = reach.split_at_mut(group.first_node as usize);
            dispatch_by_arity!(
                group,
                scatter(&weights[group.weights()], self.edges(group), group_reach, lower_reach)
            );
        }
    }

    /// Adds the group's contribution to the gradient to `sums`, and returns the group's total
    /// reach.
    #[inline]
    pub fn add_gradient(
        &self,
        group: &NodeGroup,
        reach: &[f64],
        values: &[f64],
        sums: &mut [f64],
    ) -> f64 {
        let reach = &reach[group.nodes()];
        dispatch_by_arity!(group, accumulate_gradient(self.edges(group), reach, values, sums));
        reach.iter().sum()
    }
}
