//! Augments each observation with the state variables that the agent's history determines, such as
//! the position of a robot with deterministic movement. Ong, Png, Hsu and Lee call this mixed
//! observability.
//!
//! The nodes of the input model are partitioned into classes such that every belief lies within one
//! class. The initial distribution lies in one class, and so do the successors of each class under
//! each infoset and action. The output has one infoset per class and base infoset. Each class is
//! then a separate stage, so a memory state needs values only for the nodes of that class.

use hashbrown::HashMap;

use super::relabelling::Relabelling;
use crate::evaluation::pomdp::sparse_pomdp::SparsePomdp;
use crate::model::infosets::InfosetId;
use crate::numerics::digraph::{DisjointSets, JaggedArray};
use crate::{Result, SolveContext};

/// The minimum ratio of the mean size of a node's stage to the mean size of its class.
const MIN_SIZE_REDUCTION: f64 = 4.0;
const MAX_PASSES: usize = 50;

/// Returns the sum of the squared set sizes. `set_indices` has the set of each of `node_count`
/// nodes.
fn sum_squared_sizes(node_count: usize, set_indices: impl Iterator<Item = u32>) -> f64 {
    let mut sizes = vec![0.0; node_count];
    set_indices.for_each(|set_index| sizes[set_index as usize] += 1.0);
    sizes.iter().map(|size| size * size).sum()
}

/// Merges the classes of all successors of each class, infoset and action. Returns whether
/// `classes` changed.
fn merge_successor_classes(
    model: &SparsePomdp,
    classes: &mut DisjointSets,
    context: &SolveContext,
) -> Result<bool> {
    let mut has_changed = false;
    // For each class and infoset, the offset of its actions in `first_successors`.
    let mut offsets = HashMap::new();
    let mut first_successors = Vec::new();
    for (node_index, node) in model.nodes.iter().enumerate().rev() {
        context.check_periodically(node_index)?;
        let Some(infoset) = model.agent_infoset(node) else { continue };
        let action_count = model.action_count(infoset) as usize;
        let offset = *offsets
            .entry((classes.find(node_index as u32), infoset))
            .or_insert(first_successors.len());
        first_successors.resize(first_successors.len().max(offset + action_count), None);
        for (state_action, first_successor) in
            (node.state..).zip(&mut first_successors[offset..][..action_count])
        {
            for successor in model.successors(state_action) {
                has_changed |=
                    classes.union(*first_successor.get_or_insert(successor.index), successor.index);
            }
        }
    }
    Ok(has_changed)
}

/// Returns the partition of the nodes, or `None` if it misses [`MIN_SIZE_REDUCTION`] or does not
/// reach a fixed point within [`MAX_PASSES`].
fn partition_nodes(model: &SparsePomdp, context: &SolveContext) -> Result<Option<DisjointSets>> {
    let node_count = model.nodes.len();
    let mut classes = DisjointSets::new(node_count);
    // A chance node leaves the memory state unchanged, so it is in the same class as its
    // successors.
    for (node_index, node) in (0..).zip(&model.nodes) {
        if model.agent_infoset(node).is_none() {
            model
                .successors(node.state)
                .iter()
                .for_each(|entry| _ = classes.union(node_index, entry.index));
        }
    }
    model
        .initial_distribution()
        .windows(2)
        .for_each(|pair| _ = classes.union(pair[0].index, pair[1].index));
    let dummy_nodes = model.infoset_nodes.row(model.dummy_infoset().index());
    dummy_nodes.windows(2).for_each(|pair| _ = classes.union(pair[0], pair[1]));

    let max_squared_sizes =
        sum_squared_sizes(node_count, model.nodes.iter().map(|node| node.stage))
            / MIN_SIZE_REDUCTION;
    for _ in 0..MAX_PASSES {
        if sum_squared_sizes(node_count, (0..node_count as u32).map(|node| classes.find(node)))
            > max_squared_sizes
        {
            break;
        }
        if !merge_successor_classes(model, &mut classes, context)? {
            return Ok(Some(classes));
        }
    }
    Ok(None)
}

/// Returns the relabelling that makes each node's class observable, or `None` if there is no useful
/// partition.
pub fn augment_observations(
    model: &SparsePomdp,
    context: &SolveContext,
) -> Result<Option<Relabelling>> {
    let Some(mut classes) = partition_nodes(model, context)? else { return Ok(None) };
    let (mut node_infosets, mut base_infosets) =
        (vec![0; model.nodes.len()], JaggedArray::default());
    let mut new_infosets: HashMap<(u32, InfosetId), u32> = HashMap::new();
    for infoset in model.infosets() {
        for &node in model.infoset_nodes.row(infoset.index()) {
            node_infosets[node as usize] =
                *new_infosets.entry((classes.find(node), infoset)).or_insert_with(|| {
                    base_infosets.push([infoset.0]);
                    base_infosets.num_rows() as u32 - 1
                });
        }
    }
    Ok(Some(Relabelling { node_infosets, base_infosets }))
}
