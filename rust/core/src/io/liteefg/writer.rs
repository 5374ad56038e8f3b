//! Writes the path dialect of LiteEFG in the form that the strictest readers require: parents
//! before children, every decision node in an infoset, no blank lines, and no separator inside a
//! label.

use std::io::Write;

use super::comment_markers::{
    ENCODED_MARKER, INFOSET_COUNT_MARKER, MISSING_MASS_MARKER, TITLE_MARKER,
};
use super::node_names::{ROOT_NAME, append_child_prefix};
use super::payoffs::{compute_utility, format_payoffs};
use crate::io::ProblemRef;
use crate::io::labels::{choose_missing_mass_label, encode_labels, escape_word};
use crate::io::metadata::{compute_leaf_payoffs, format_adversary_and_constraints, format_agents};
use crate::model::infosets::{ActionSetId, Label};
use crate::model::tree::{Node, Tree, compute_missing_mass};
use crate::{Error, Result, SolveContext};

/// A node's name contains its whole path, so the file size is quadratic in the depth.
const MAX_DEPTH: usize = 5_000;

#[derive(Clone, Copy)]
struct Edge {
    /// An index into [`NameTable::inner_nodes`].
    parent_index: u32,
    action_index: u32,
}

/// The data of an inner node that determines its name and its children's names.
struct InnerNode {
    incoming_edge: Option<Edge>,
    action_set: ActionSetId,
    /// The player number, or `None` for a chance node.
    player: Option<u32>,
}

/// An entry of the path from the root to the current node.
struct Ancestor {
    inner_index: u32,
    name_length: usize,
}

/// Reconstructs the names of the inner nodes, which are too large to store.
struct NameTable {
    /// The encoded labels. Each action set ends with an additional label for missing mass.
    action_sets: Vec<Vec<String>>,
    inner_nodes: Vec<InnerNode>,
}

impl NameTable {
    /// Extends `name` from the name of the edge's parent to the name of its child.
    fn append_edge(&self, name: &mut Vec<u8>, edge: Edge) {
        let parent = &self.inner_nodes[edge.parent_index as usize];
        append_child_prefix(name, parent.player);
        let actions = &self.action_sets[parent.action_set.0 as usize];
        name.extend(actions[edge.action_index as usize].bytes());
    }

    fn build_name(&self, inner_index: u32) -> Vec<u8> {
        let get_edge = |inner_index: u32| self.inner_nodes[inner_index as usize].incoming_edge;
        let edges: Vec<_> =
            std::iter::successors(get_edge(inner_index), |edge| get_edge(edge.parent_index))
                .collect();
        let mut name = ROOT_NAME.to_vec();
        edges.into_iter().rev().for_each(|edge| self.append_edge(&mut name, edge));
        name
    }
}

/// Writes the comments that precede the metadata entries.
fn write_header(tree: &Tree, missing_mass_label: &str, output: &mut dyn Write) -> Result<()> {
    let title = escape_word(&tree.labels().title, "%");
    writeln!(output, "# {ENCODED_MARKER}\n# {TITLE_MARKER}{title}")?;
    let has_missing_mass = tree.nodes().any(|node| match node {
        Node::Chance(_, probabilities) => compute_missing_mass(probabilities) > 0.0,
        _ => false,
    });
    if has_missing_mass {
        writeln!(output, "# {MISSING_MASS_MARKER}{missing_mass_label}")?;
    }
    writeln!(output, "# {INFOSET_COUNT_MARKER}{}", tree.labels().infosets.len())?;
    Ok(writeln!(output, "# Opt {{\n#     num_players: 1,\n# }}")?)
}

pub fn write_liteefg(
    tree: &Tree,
    source: ProblemRef,
    output: &mut dyn Write,
    context: &SolveContext,
) -> Result<()> {
    let labels = tree.labels();
    let depth = tree.compute_statistics(context)?.depth as usize;
    if depth > MAX_DEPTH {
        return Err(Error::too_large(format!(
            "the tree is {depth} deep, past LiteEFG text's limit of {MAX_DEPTH}; \
             save it as .efg or .npz"
        )));
    }
    // LiteEFG rescales every chance node, so missing mass must be written as a leaf. The reader
    // identifies that leaf by a label that no other action has, and removes it.
    let missing_mass_label = choose_missing_mass_label(labels);
    let encode_action_set = |action_set: &Vec<Label>| {
        let actions = action_set.iter().map(|label| &**label).chain([&*missing_mass_label]);
        encode_labels(actions, |label| escape_word(label, "%/:="))
    };
    let infoset_names = labels.infosets.iter().map(|infoset| &*infoset.name);
    let infoset_names = encode_labels(infoset_names, |name| escape_word(name, "%"));
    let payoff_columns = compute_leaf_payoffs(source.payoffs, context)?;
    let mut name_table = NameTable {
        action_sets: labels.action_sets.iter().map(encode_action_set).collect(),
        inner_nodes: Vec::new(),
    };

    write_header(tree, &missing_mass_label, output)?;
    let mut entries = format_adversary_and_constraints(source);
    if !labels.agents.is_empty() {
        entries.extend(format_agents(labels, &infoset_names));
    }
    let entries = entries.into_iter().chain(format_payoffs(source.payoffs, &payoff_columns));
    for (index, entry) in entries.enumerate() {
        context.check_periodically(index)?;
        writeln!(output, "# {entry}")?;
    }

    // For each infoset, the indices of its nodes among the inner nodes.
    let mut infoset_nodes = vec![Vec::new(); labels.infosets.len()];
    let mut leaf_count = 0;
    let mut ancestors = Vec::<Ancestor>::new();
    let mut name = ROOT_NAME.to_vec();
    tree.traverse(context, |_, node, history| {
        ancestors.truncate(history.len());
        let incoming_edge = ancestors.last().zip(history.last()).map(|(parent, step)| {
            let edge = Edge { parent_index: parent.inner_index, action_index: step.action as u32 };
            name.truncate(parent.name_length);
            name_table.append_edge(&mut name, edge);
            edge
        });
        output.write_all(b"node ")?;
        output.write_all(&name)?;
        let inner_index = name_table.inner_nodes.len() as u32;
        ancestors.push(Ancestor { inner_index, name_length: name.len() });
        match node {
            Node::Leaf(mut utility) => {
                // The reader checks the weighted sum, which unrolling a graph may round
                // differently.
                if !payoff_columns.is_empty() {
                    utility = compute_utility(&payoff_columns, &source.payoffs.weights, leaf_count);
                }
                leaf_count += 1;
                writeln!(output, " leaf payoffs 1={utility:?}")?;
            }
            Node::Decision(infoset) => {
                let action_set = labels.infosets[infoset.index()].action_set;
                name_table.inner_nodes.push(InnerNode {
                    incoming_edge,
                    action_set,
                    player: Some(1),
                });
                infoset_nodes[infoset.index()].push(inner_index);
                let actions = &name_table.action_sets[action_set.0 as usize];
                writeln!(output, " player 1 actions {}", actions[..actions.len() - 1].join(" "))?;
            }
            Node::Chance(action_set, probabilities) => {
                name_table.inner_nodes.push(InnerNode { incoming_edge, action_set, player: None });
                let missing_mass =
                    Some(compute_missing_mass(probabilities)).filter(|&mass| mass > 0.0);
                write!(output, " chance actions")?;
                let actions = name_table.action_sets[action_set.0 as usize].iter();
                for (action, probability) in actions.zip(probabilities.iter().chain(&missing_mass))
                {
                    write!(output, " {action}={probability:?}")?;
                }
                writeln!(output)?;
                if missing_mass.is_some() {
                    let edge = Edge {
                        parent_index: inner_index,
                        action_index: probabilities.len() as u32,
                    };
                    let mut leaf_name = name.clone();
                    name_table.append_edge(&mut leaf_name, edge);
                    output
                        .write_all(&[b"node ", &leaf_name[..], b" leaf payoffs 1=0\n"].concat())?;
                }
            }
        }
        Ok(())
    })?;

    for (infoset_name, inner_indices) in infoset_names.iter().zip(infoset_nodes) {
        write!(output, "infoset {infoset_name} nodes")?;
        for (iteration, inner_index) in inner_indices.into_iter().enumerate() {
            context.check_periodically(iteration)?;
            output.write_all(b" ")?;
            output.write_all(&name_table.build_name(inner_index))?;
        }
        writeln!(output)?;
    }
    Ok(())
}
