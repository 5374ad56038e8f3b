//! Clusters the observations that have similar posteriors over the states, by Hartigan's leader
//! algorithm.
//!
//! Each observation of the input model is assigned to the cluster whose leader has the most similar
//! posterior, or becomes the leader of a new cluster if none is similar enough. The output has one
//! infoset per cluster. The number of clusters depends on the information in the observations, not
//! on their resolution.

use hashbrown::HashMap;

use super::relabelling::Relabelling;
use crate::evaluation::pomdp::sparse_pomdp::SparsePomdp;
use crate::evaluation::pomdp::sparse_vector::{SparseEntry, SparseVector};
use crate::model::infosets::InfosetId;
use crate::numerics::digraph::JaggedArray;
use crate::{Result, SolveContext};

/// The minimum Bhattacharyya coefficient between an observation and the leader of its cluster.
const MIN_SIMILARITY: f64 = 0.95;
/// Clustering is attempted only if the mean number of observations per state is at least this
/// value.
const MIN_OBSERVATIONS_PER_STATE: usize = 16;
/// The clustering is rejected if the leaders have more than this fraction of all decision nodes.
const MAX_RETAINED_NODE_FRACTION: f64 = 0.5;

/// Returns the square root of the posterior probability of each state given `infoset`, under a
/// uniform prior over the state-action pairs. `inflows` has each node's total incoming probability.
fn compute_sqrt_posterior(
    model: &SparsePomdp,
    inflows: &[f64],
    infoset: InfosetId,
) -> SparseVector {
    let nodes = model.infoset_nodes.row(infoset.index());
    let total_inflow: f64 = nodes.iter().map(|&node| inflows[node as usize]).sum();
    let make_entry = |&node: &u32| {
        SparseEntry::new(
            model.nodes[node as usize].state,
            (inflows[node as usize] / total_inflow).sqrt(),
        )
    };
    nodes.iter().map(make_entry).collect()
}

/// Returns the relabelling with one infoset per cluster, or `None` if it would not shrink the model
/// enough.
pub fn cluster_observations(
    model: &SparsePomdp,
    context: &SolveContext,
) -> Result<Option<Relabelling>> {
    let decision_nodes = &model.infoset_nodes.entries;
    let mut states: Vec<u32> =
        decision_nodes.iter().map(|&node| model.nodes[node as usize].state).collect();
    states.sort_unstable();
    states.dedup();
    if decision_nodes.len() < MIN_OBSERVATIONS_PER_STATE * states.len() {
        return Ok(None);
    }
    let mut inflows = vec![0.0; model.nodes.len()];
    model.transitions.iter().for_each(|entry| inflows[entry.index as usize] += entry.weight);

    // An inverted index: for each stage and state, the clusters whose leaders have that state, with
    // the square root of its posterior probability.
    let mut leader_index: HashMap<(u32, u32), SparseVector> = HashMap::new();
    let mut memberships = Vec::new();
    // An accumulator by cluster. All elements are 0 between observations.
    let mut similarities = Vec::<f64>::new();
    let (mut node_infosets, mut retained_node_count) = (vec![0; model.nodes.len()], 0);
    for infoset in model.infosets() {
        context.check_stopped()?;
        let Some(stage) = model.stage(infoset) else { continue };
        let sqrt_posterior = compute_sqrt_posterior(model, &inflows, infoset);
        let mut candidates = Vec::new();
        for &SparseEntry { index: state, weight } in &sqrt_posterior {
            let leaders = leader_index.get(&(stage, state)).into_iter().flatten();
            for &SparseEntry { index: cluster, weight: leader_weight } in leaders {
                candidates.extend((similarities[cluster as usize] == 0.0).then_some(cluster));
                similarities[cluster as usize] += weight * leader_weight;
            }
        }
        let take_similarity = |cluster: u32| {
            SparseEntry::new(cluster, std::mem::take(&mut similarities[cluster as usize]))
        };
        let cluster = match candidates
            .into_iter()
            .map(take_similarity)
            .max_by(|a, b| a.weight.total_cmp(&b.weight))
        {
            Some(SparseEntry { index: cluster, weight: similarity })
                if similarity >= MIN_SIMILARITY =>
            {
                cluster
            }
            _ => {
                let new_cluster = similarities.len() as u32;
                similarities.push(0.0);
                retained_node_count += sqrt_posterior.len();
                for SparseEntry { index: state, weight } in sqrt_posterior {
                    leader_index
                        .entry((stage, state))
                        .or_default()
                        .push(SparseEntry::new(new_cluster, weight));
                }
                new_cluster
            }
        };
        if retained_node_count as f64 > MAX_RETAINED_NODE_FRACTION * decision_nodes.len() as f64 {
            return Ok(None);
        }
        memberships.push((cluster, infoset.0));
        model
            .infoset_nodes
            .row(infoset.index())
            .iter()
            .for_each(|&node| node_infosets[node as usize] = cluster);
    }
    let base_infosets = JaggedArray::from_pairs(similarities.len(), memberships.into_iter());
    Ok(Some(Relabelling { node_infosets, base_infosets }))
}
