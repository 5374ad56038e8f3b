//! Stores several payoffs in a one-player file: each leaf has the utility, and a metadata entry has
//! the individual payoffs.

use crate::Result;
use crate::io::metadata::{LeafPayoffs, Metadata, format_entry, format_names};
use crate::io::{LeafPayoffRecorder, PayoffSelection};
use crate::model::rewards::Payoffs;
use crate::model::tree::Tree;

/// The maximum difference between a leaf's utility and the weighted sum of its payoffs, relative to
/// the sum of the absolute terms.
const UTILITY_TOLERANCE: f64 = 1e-9;

/// Returns the weighted sum of one leaf's payoffs. `columns` has each payoff at every leaf.
pub fn compute_utility(columns: &[Vec<f64>], weights: &[f64], leaf_index: usize) -> f64 {
    columns.iter().zip(weights).fold(0.0, |sum, (column, weight)| sum + weight * column[leaf_index])
}

/// Returns the metadata entries `payoffs`, `weights` and `leaf`.
pub fn format_payoffs(payoffs: &Payoffs, columns: &[Vec<f64>]) -> impl Iterator<Item = String> {
    let names = payoffs.names.iter().map(String::as_str);
    let names_entry = (!payoffs.is_default()).then(|| format_names("payoffs", names));
    let weights_entry = (!columns.is_empty()).then(|| format_entry("weights", &payoffs.weights));
    let leaf_entries = (0..columns.first().map_or(0, Vec::len)).map(|leaf_index| {
        let leaf_payoffs = columns.iter().map(|column| format!("{:?}", column[leaf_index]));
        format_entry("leaf", [leaf_index.to_string()].into_iter().chain(leaf_payoffs))
    });
    names_entry.into_iter().chain(weights_entry).chain(leaf_entries)
}

/// Records the leaf payoffs of `metadata`, and replaces each utility in `tree` by the result of
/// [`LeafPayoffRecorder::record_leaf`].
pub fn restore_payoffs(
    tree: &mut Tree,
    metadata: &mut Metadata,
    requested_selection: &PayoffSelection,
) -> Result<LeafPayoffRecorder> {
    metadata.leaves.sort_unstable_by_key(|leaf| leaf.leaf_index);
    let payoff_count = metadata.payoff_names.len();
    let Some(weights) = metadata.weights.as_ref().filter(|weights| weights.len() == payoff_count)
    else {
        let cause = format!("expected {payoff_count} weights");
        return Err(metadata.make_mismatch_error("weights", cause));
    };
    let mut builder = tree.arrays().clone();
    if !metadata.leaves.iter().map(|leaf| leaf.leaf_index).eq(0..builder.payoffs.len()) {
        let cause = format!("expected one entry for each of {} leaves", builder.payoffs.len());
        return Err(metadata.make_mismatch_error("leaf", cause));
    }
    let is_game = metadata.agent_names == metadata.payoff_names;
    let mut recorder =
        LeafPayoffRecorder::new(metadata.resolve_selection(requested_selection, is_game));
    for (utility, leaf) in builder.payoffs.iter_mut().zip(&metadata.leaves) {
        let LeafPayoffs { leaf_index, payoffs } = leaf;
        let terms = payoffs.iter().zip(weights).map(|(payoff, weight)| payoff * weight);
        let tolerance = UTILITY_TOLERANCE * terms.clone().map(f64::abs).sum::<f64>();
        if payoffs.len() != payoff_count || (terms.sum::<f64>() - *utility).abs() > tolerance {
            let cause = format!("expected {payoff_count} payoffs whose weighted sum is {utility}");
            return Err(metadata.make_mismatch_error(&format!("leaf {leaf_index}"), cause));
        }
        *utility = recorder.record_leaf(payoffs)?;
    }
    recorder.has_distinct_payoffs &= is_game;
    *tree = builder.finish()?;
    Ok(recorder)
}
