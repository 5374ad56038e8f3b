//! Links the node records of a LiteEFG file into a tree in preorder.

use xxhash_rust::xxh3::xxh3_128;

use super::comment_markers::INFOSET_COUNT_MARKER;
use super::missing_mass::remove_missing_mass_leaves;
use super::node_names::{ROOT_NAME, append_child_prefix};
use super::parser::{Parser, RecordKind};
use super::payoffs::restore_payoffs;
use crate::io::labels::{decode_escapes, format_player_name};
use crate::io::{LoadedProblem, PayoffSelection};
use crate::model::infosets::Label;
use crate::model::rewards::{DEFAULT_PAYOFF_NAME, ProblemWithPayoffs};
use crate::runtime::error::quote_text;
use crate::{Error, Problem, Result};

/// The record index of a child that has no `node` line.
const UNDEFINED_NODE: u32 = u32::MAX;
/// The number of name lookups between cancellation checks.
const LOOKUPS_PER_CHECK: usize = 1 << 14;

/// The tree structure, in terms of record indices.
struct Links {
    root: u32,
    /// The record index for each entry of [`Parser::child_hashes`].
    children: Vec<u32>,
}

/// An edge on a path from the root.
#[derive(Clone, Copy)]
struct PathStep {
    node: u32,
    /// The 1-based index of the action, or 0 before a traversal has taken any action.
    action_number: u32,
}

impl Parser<'_> {
    fn get_actions(&self, node: u32) -> &[Label] {
        match self.records[node as usize].kind {
            RecordKind::Leaf(_) => &[],
            RecordKind::Chance { action_set, .. } | RecordKind::Decision { action_set, .. } => {
                self.builder.labels.action_set(action_set)
            }
        }
    }

    /// Returns the part of `children`, as in [`Links::children`], that belongs to `node`.
    fn get_children<'c>(&self, children: &'c [u32], node: u32) -> &'c [u32] {
        let child_offset = self.records[node as usize].child_offset as usize;
        &children[child_offset..][..self.get_actions(node).len()]
    }

    fn make_node_error(&self, node: usize, reason: impl Into<String>) -> Error {
        Error::at_line(self.records[node].line, reason.into())
    }

    /// Resolves the children's names, and checks that every node except the root has one parent.
    fn link_records(&self) -> Result<Links> {
        // A loop that does only lookups lets their cache misses overlap.
        let mut children = Vec::with_capacity(self.child_hashes.len());
        for hashes in self.child_hashes.chunks(LOOKUPS_PER_CHECK) {
            self.scanner.context.check_periodically(children.len())?;
            children
                .extend(hashes.iter().map(|&hash| self.find_node(hash).unwrap_or(UNDEFINED_NODE)));
        }
        let mut has_parent = vec![false; self.records.len()];
        for node in 0..self.records.len() as u32 {
            for (action_index, &child) in self.get_children(&children, node).iter().enumerate() {
                let make_error = |reason: &str| {
                    let action = quote_text(&self.get_actions(node)[action_index]);
                    self.make_node_error(node as usize, format!("action {action} {reason}"))
                };
                if child == UNDEFINED_NODE {
                    let step = PathStep { node, action_number: action_index as u32 + 1 };
                    return Err(make_error(&self.describe_undefined_child(&children, step)));
                }
                if std::mem::replace(&mut has_parent[child as usize], true) {
                    return Err(make_error(
                        "leads to a node that has a parent already: a duplicate or a cycle",
                    ));
                }
            }
        }
        let mut orphans = (0..has_parent.len()).filter(|&node| !has_parent[node]);
        let named_root = self.find_node(xxh3_128(ROOT_NAME)).map(|node| node as usize);
        let root = named_root.filter(|&node| !has_parent[node]).or_else(|| orphans.next());
        let root = root.ok_or_else(|| match self.records.len() {
            0 => Error::invalid_input("the file has no nodes".into()),
            _ => self.make_node_error(0, "every node has a parent, so the nodes form a cycle"),
        })?;
        match orphans.find(|&node| node != root) {
            Some(node) => {
                Err(self.make_node_error(node, "no action of any node leads to this node"))
            }
            None => Ok(Links { root: root as u32, children }),
        }
    }

    /// Returns the reason for an error about `last_step`, whose child has no `node` line. A node
    /// without a parent may be that child with a misspelled name. If there is no such node, the
    /// file is probably truncated.
    fn describe_undefined_child(&self, children: &[u32], last_step: PathStep) -> String {
        let mut incoming_steps = vec![None; self.records.len()];
        for node in 0..self.records.len() as u32 {
            for (action_number, &child) in (1..).zip(self.get_children(children, node)) {
                if let Some(incoming_step) = incoming_steps.get_mut(child as usize) {
                    *incoming_step = Some(PathStep { node, action_number });
                }
            }
        }
        let mut path: Vec<_> =
            std::iter::successors(Some(last_step), |step| incoming_steps[step.node as usize])
                .take(incoming_steps.len())
                .collect();
        path.reverse();
        let named_root = self.find_node(xxh3_128(ROOT_NAME));
        let reason = if !self.is_explicit_dialect && named_root == Some(path[0].node) {
            format!("should lead to a node named {}", quote_text(&self.format_path(&path)))
        } else {
            "leads to an unknown node".into()
        };
        let root = named_root.unwrap_or(path[0].node) as usize;
        let orphan =
            (0..incoming_steps.len()).find(|&node| incoming_steps[node].is_none() && node != root);
        match orphan.map(|node| self.records[node].line) {
            Some(line) => format!("{reason}, while no action leads to the node in line {line}"),
            None => format!("{reason}; is the file truncated?"),
        }
    }

    /// Returns the name, in the path dialect, of the node at the end of `path`. Truncates long
    /// names.
    fn format_path(&self, path: &[PathStep]) -> String {
        const MAX_STEP_COUNT: usize = 100;
        const MAX_LABEL_BYTES: usize = 100;
        let mut name = ROOT_NAME.to_vec();
        for &PathStep { node, action_number } in path.iter().take(MAX_STEP_COUNT) {
            let player = match self.records[node as usize].kind {
                RecordKind::Decision { player, .. } => Some(player),
                _ => None,
            };
            append_child_prefix(&mut name, player);
            let action = &self.get_actions(node)[action_number as usize - 1];
            name.extend(action.bytes().take(MAX_LABEL_BYTES));
        }
        let ellipsis = if path.len() > MAX_STEP_COUNT { "/..." } else { "" };
        String::from_utf8_lossy(&name).into_owned() + ellipsis
    }

    /// Detects a file that was truncated among its `infoset` lines, of which it has `listed_count`.
    /// Each unlisted decision node must already have an infoset. A file that irrs wrote has none.
    fn check_infoset_count(&self, listed_count: usize) -> Result<()> {
        let total_count = self.builder.labels.infosets.len();
        let is_from_irrs = self.is_encoded && !self.is_explicit_dialect;
        match self.declared_infoset_count {
            Some(count) if listed_count < total_count && (count != total_count || is_from_irrs) => {
                Err(self.scanner.make_error(format!(
                    "the file is truncated: its header declares {count} infosets, but it lists \
                     {listed_count} and leaves {} decision nodes unlisted. If each of those is an \
                     infoset of its own, delete the comment '# {INFOSET_COUNT_MARKER}{count}'",
                    total_count - listed_count
                )))
            }
            _ => Ok(()),
        }
    }

    /// Pushes the nodes to the builder in preorder, and sets the agents. Each infoset after the
    /// first `listed_count` is named after the path to its only node.
    fn push_nodes(&mut self, links: &Links, listed_count: usize) -> Result<()> {
        let mut is_visited = vec![false; self.records.len()];
        let mut player_count = self.leaf_payoffs.len();
        let mut path = Vec::new();
        let mut next_node = Some(links.root);
        while let Some(node) = next_node {
            self.scanner.context.check_periodically(self.builder.tags.len())?;
            is_visited[node as usize] = true;
            match self.records[node as usize].kind {
                RecordKind::Leaf(payoff) => self.builder.push_leaf(payoff),
                RecordKind::Chance { action_set, probability_offset } => {
                    let arity = self.get_actions(node).len();
                    let probabilities = &self.probabilities[probability_offset as usize..][..arity];
                    self.builder.push_chance(action_set, probabilities);
                }
                RecordKind::Decision { infoset, player, .. } => {
                    let infoset = infoset.expect("every decision record has an infoset");
                    self.builder.labels.infosets[infoset.index()].agent = player - 1;
                    player_count = player_count.max(player as usize);
                    if infoset.index() >= listed_count {
                        let name = self.format_path(&path);
                        self.scanner.charge_bytes(80 + name.len())?;
                        self.builder.labels.infosets[infoset.index()].name = name;
                    }
                    self.builder.push_decision(infoset);
                }
            }
            path.push(PathStep { node, action_number: 0 });
            let is_last_action = |step: &mut PathStep| {
                step.action_number as usize == self.get_actions(step.node).len()
            };
            while path.pop_if(is_last_action).is_some() {}
            next_node = path.last_mut().map(|step| {
                step.action_number += 1;
                let child_offset = self.records[step.node as usize].child_offset;
                links.children[(child_offset + step.action_number - 1) as usize]
            });
        }
        if let Some(node) = is_visited.iter().position(|is_visited| !is_visited) {
            let reason = "the root does not lead to this node, which is in or below a cycle";
            return Err(self.make_node_error(node, reason));
        }
        if player_count > 1 {
            self.builder.labels.agents =
                (1..=player_count).map(|player| format_player_name(player).into()).collect();
        }
        Ok(())
    }

    /// Builds the problem from the parsed records and metadata.
    pub fn assemble_problem(mut self, selection: &PayoffSelection) -> Result<LoadedProblem> {
        let context = self.scanner.context;
        let links = self.link_records()?;
        // Frees the hashes before the tree is allocated.
        self.child_hashes = Vec::new();
        // Each unlisted decision node becomes a singleton infoset, in the order of the lines.
        let listed_count = self.builder.labels.infosets.len();
        for record in &mut self.records {
            if let RecordKind::Decision { action_set, infoset: infoset @ None, .. } =
                &mut record.kind
            {
                *infoset = Some(self.builder.labels.add_infoset(String::new(), *action_set));
            }
        }
        self.push_nodes(&links, listed_count)?;
        self.check_infoset_count(listed_count)?;
        self.metadata.apply_agents(&mut self.builder.labels)?;
        if self.is_encoded {
            for infoset in &mut self.builder.labels.infosets[..listed_count] {
                infoset.name = decode_escapes(&infoset.name);
            }
        }
        let always_normalize = self.chance_validator.always_normalize;
        let mut loaded_problem = self.chance_validator.finish_tree(self.builder)?;
        if let Some(label) = &self.missing_mass_label
            && let Problem::Tree(tree) = &mut loaded_problem.problem
        {
            *tree = remove_missing_mass_leaves(tree, label, always_normalize, context)?;
        }
        let payoff_names = match (self.leaf_payoffs.len(), &mut loaded_problem.problem) {
            (1, Problem::Tree(tree)) if self.metadata.weights.is_some() => {
                self.payoff_recorder = restore_payoffs(tree, &mut self.metadata, selection)?;
                self.metadata.payoff_names.clone()
            }
            (1, _) => {
                // Validates the player numbers in `selection`.
                selection.compute_utility(&[0.0])?;
                vec![DEFAULT_PAYOFF_NAME.into()]
            }
            (player_count, _) => (1..=player_count).map(format_player_name).collect(),
        };
        let has_distinct_payoffs = self.payoff_recorder.has_distinct_payoffs;
        let ProblemWithPayoffs { problem, payoffs } =
            self.payoff_recorder.finish(loaded_problem.problem, payoff_names, context)?;
        self.metadata.apply_to_problem(
            LoadedProblem { problem, payoffs, has_distinct_payoffs, ..loaded_problem },
            context,
        )
    }
}
