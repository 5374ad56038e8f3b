//! Writes an .efg file that strict readers accept: probabilities sum to exactly 1, and labels are
//! unique.

use std::io::Write;
use std::iter::once;

use hashbrown::HashMap;

use super::comment::{DEFAULT_PLAYER_NAME, HeaderComment};
use crate::io::ProblemRef;
use crate::io::labels::{choose_missing_mass_label, encode_labels, escape_characters};
use crate::io::metadata::{
    compute_leaf_payoffs, format_adversary_and_constraints, format_agents, format_entry,
    format_names,
};
use crate::io::number::format_exact_probabilities;
use crate::model::infosets::{Infoset, Label};
use crate::model::rewards::DEFAULT_PAYOFF_NAME;
use crate::model::tree::{Node, Tree, TreeBuilder};
use crate::{Result, SolveContext};

/// The name of Gambit's chance player, which no other player may have.
const CHANCE_PLAYER_NAME: &str = "Chance";

/// Percent-encodes the characters that a strict reader rejects. Gambit allows only single spaces
/// between words, OpenSpiel has no escape for a quotation mark, and a final backslash would escape
/// the closing quotation mark.
fn escape_label(label: &str) -> String {
    escape_characters(label, |offset, character| match character {
        '%' | '"' => true,
        '\\' => offset + 1 == label.len(),
        ' ' => offset == 0 || offset + 1 == label.len() || label[..offset].ends_with(' '),
        _ => character.is_whitespace() || character.is_control(),
    })
}

/// The labels as they appear in the file, without quotation marks.
struct FileLabels {
    is_encoded: bool,
    title: String,
    players: Vec<String>,
    infosets: Vec<String>,
    nodes: Vec<String>,
    /// Each action set ends with an additional label for a chance node's missing mass.
    action_sets: Vec<Vec<String>>,
}

impl FileLabels {
    fn new<'a>(parts: &'a TreeBuilder, player_names: impl Iterator<Item = &'a str>) -> Self {
        let missing_mass_label = choose_missing_mass_label(&parts.labels);
        let encode_action_set = |action_set: &Vec<Label>| {
            let actions = action_set.iter().map(|label| &**label);
            encode_labels(actions.chain([&*missing_mass_label]), escape_label)
        };
        let infoset_names = parts.labels.infosets.iter().map(|infoset| &*infoset.name);
        let escape_player_name = |name: &str| match name {
            CHANCE_PLAYER_NAME => escape_characters(name, |offset, _| offset == 0),
            _ => escape_label(name),
        };
        let mut labels = Self {
            is_encoded: true,
            title: escape_label(&parts.labels.title),
            players: encode_labels(player_names, escape_player_name),
            infosets: encode_labels(infoset_names, escape_label),
            nodes: encode_labels(parts.node_labels.values().map(String::as_str), escape_label),
            action_sets: parts.labels.action_sets.iter().map(encode_action_set).collect(),
        };
        // If only percent signs were escaped, the file needs no encoding.
        let has_other_escape =
            |label: &mut String| label.split('%').skip(1).any(|suffix| !suffix.starts_with("25"));
        if !labels.iter_mut().any(has_other_escape) {
            labels.iter_mut().for_each(|label| *label = label.replace("%25", "%"));
            labels.is_encoded = false;
        }
        labels
    }

    fn iter_mut(&mut self) -> impl Iterator<Item = &mut String> {
        let lists = [&mut self.players, &mut self.infosets, &mut self.nodes];
        lists.into_iter().chain(&mut self.action_sets).flatten().chain(once(&mut self.title))
    }
}

/// The 1-based numbers by which the file refers to an infoset.
#[derive(Clone, Copy)]
struct InfosetNumbers {
    player_number: usize,
    infoset_number: usize,
}

/// Numbers each player's infosets consecutively. Unless `is_game`, player 1 owns all infosets.
fn number_infosets(
    infosets: &[Infoset],
    player_count: usize,
    is_game: bool,
) -> Vec<InfosetNumbers> {
    let mut infoset_counts = vec![0; player_count];
    let numbers = infosets.iter().map(|infoset| {
        let player = if is_game { infoset.agent as usize } else { 0 };
        infoset_counts[player] += 1;
        InfosetNumbers { player_number: player + 1, infoset_number: infoset_counts[player] }
    });
    numbers.collect()
}

fn quote_labels(labels: &[String]) -> Vec<String> {
    labels.iter().map(|label| format!("\"{label}\"")).collect()
}

/// Returns the infosets' indices in order of first appearance, in which a reader creates them.
fn list_first_appearances(parts: &TreeBuilder) -> Vec<usize> {
    let mut is_visited = vec![false; parts.labels.infosets.len()];
    let indices = parts.tags.iter().filter_map(|tag| Some(tag.infoset()?.index()));
    indices.filter(|&index| !std::mem::replace(&mut is_visited[index], true)).collect()
}

fn format_comment(
    parts: &TreeBuilder,
    source: ProblemRef,
    labels: &FileLabels,
    is_game: bool,
) -> String {
    let payoffs = source.payoffs;
    let comment = HeaderComment {
        is_encoded: labels.is_encoded,
        has_single_agent: parts.labels.agents.is_empty() && !payoffs.is_default(),
        weights: payoffs.multi_reward.is_some().then(|| payoffs.weights.clone()),
    };
    let mut entries = vec![comment.to_text()];
    if !is_game && !parts.labels.agents.is_empty() {
        entries.extend(format_agents(&parts.labels, &labels.infosets));
        entries.extend(
            payoffs.is_default().then(|| format_names("payoffs", once(DEFAULT_PAYOFF_NAME))),
        );
    }
    let infoset_order = list_first_appearances(parts);
    entries.extend((!infoset_order.is_sorted()).then(|| format_entry("order", infoset_order)));
    entries.extend(format_adversary_and_constraints(source));
    entries.join(" ").trim_start().to_owned()
}

/// Writes `tree` with one player for each payoff. If the payoffs are named after the agents, each
/// player owns its agent's infosets.
pub fn write_efg(
    tree: &Tree,
    source: ProblemRef,
    output: &mut dyn Write,
    context: &SolveContext,
) -> Result<()> {
    let (parts, payoffs) = (tree.arrays(), source.payoffs);
    let payoff_names = payoffs.names.iter().map(String::as_str);
    let is_game = payoff_names.clone().eq(parts.labels.agents.iter().map(|agent| &**agent));
    let player_names =
        payoff_names.map(|name| if payoffs.is_default() { DEFAULT_PLAYER_NAME } else { name });
    let file_labels = FileLabels::new(parts, player_names);
    let players = quote_labels(&file_labels.players);
    let payoff_columns = compute_leaf_payoffs(payoffs, context)?;
    let infoset_numbers = number_infosets(&parts.labels.infosets, players.len(), is_game);
    let action_sets: Vec<_> =
        file_labels.action_sets.iter().map(|action_set| quote_labels(action_set)).collect();
    let infoset_names = quote_labels(&file_labels.infosets);
    let node_labels: HashMap<u32, String> =
        parts.node_labels.keys().map(|id| id.0).zip(quote_labels(&file_labels.nodes)).collect();

    let comment = format_comment(parts, source, &file_labels, is_game);
    let title = &file_labels.title;
    writeln!(output, "EFG 2 R \"{title}\" {{ {} }}\n\"{comment}\"\n", players.join(" "))?;
    let mut chance_count = 0;
    let mut leaf_count = 0;
    // The depths of the chance nodes on the current path whose missing-mass leaf is not yet
    // written.
    let mut pending_depths: Vec<usize> = Vec::new();
    // OpenSpiel requires payoffs at every leaf, so the missing-mass leaves share an outcome, which
    // is numbered after all other outcomes.
    let zero_payoffs = " 0".repeat(players.len());
    let missing_mass_leaf =
        format!("t \"\" {} \"lost\" {{{zero_payoffs} }}\n", parts.payoffs.len() + 1);
    tree.traverse(context, |id, node, history| {
        while pending_depths.pop_if(|depth| *depth >= history.len()).is_some() {
            output.write_all(missing_mass_leaf.as_bytes())?;
        }
        let label = node_labels.get(&id.0).map_or("\"\"", String::as_str);
        match node {
            Node::Leaf(_) if !payoff_columns.is_empty() => {
                let leaf_payoffs: Vec<_> =
                    payoff_columns.iter().map(|column| column[leaf_count].to_string()).collect();
                let leaf_payoffs = leaf_payoffs.join(" ");
                leaf_count += 1;
                writeln!(output, "t {label} {leaf_count} \"o{leaf_count}\" {{ {leaf_payoffs} }}")?;
            }
            Node::Leaf(payoff) => {
                leaf_count += 1;
                writeln!(output, "t {label} {leaf_count} \"o{leaf_count}\" {{ {payoff} }}")?;
            }
            Node::Chance(action_set, probabilities) => {
                chance_count += 1;
                write!(output, "c {label} {chance_count} \"\" {{")?;
                let actions = &action_sets[action_set.0 as usize];
                let exact_probabilities = format_exact_probabilities(probabilities);
                for (action, probability) in actions.iter().zip(&exact_probabilities) {
                    write!(output, " {action} {probability}")?;
                }
                writeln!(output, " }} 0")?;
                let has_missing_mass = exact_probabilities.len() > probabilities.len();
                pending_depths.extend(has_missing_mass.then_some(history.len()));
            }
            Node::Decision(infoset) => {
                let action_set =
                    &action_sets[parts.labels.infosets[infoset.index()].action_set.0 as usize];
                let name = &infoset_names[infoset.index()];
                let actions = action_set[..action_set.len() - 1].join(" ");
                let InfosetNumbers { player_number, infoset_number } =
                    infoset_numbers[infoset.index()];
                writeln!(
                    output,
                    "p {label} {player_number} {infoset_number} {name} {{ {actions} }} 0"
                )?;
            }
        }
        Ok(())
    })?;
    Ok(output.write_all(missing_mass_leaf.repeat(pending_depths.len()).as_bytes())?)
}
