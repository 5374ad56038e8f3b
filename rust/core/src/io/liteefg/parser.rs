//! Parses the lines of a LiteEFG file, in either dialect, into unlinked node records.

use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_128;

use super::comment_markers::{
    ENCODED_MARKER, INFOSET_COUNT_MARKER, MISSING_MASS_MARKER, TITLE_MARKER,
};
use super::node_names::{append_child_prefix, infer_action_label, unescape_label};
use crate::io::chance_validation::{ChanceValidator, MissingMassPolicy};
use crate::io::decoding::{decode_label, quote_bytes};
use crate::io::labels::{ActionSetInterner, MAX_UNCHARGED_ACTIONS};
use crate::io::metadata::Metadata;
use crate::io::number::{compute_rounding_bound, parse_number};
use crate::io::scanner::Scanner;
use crate::io::{LeafPayoffRecorder, PayoffSelection, ReadOptions};
use crate::model::infosets::{ActionSetId, InfosetId};
use crate::model::tree::TreeBuilder;
use crate::runtime::error::quote_text;
use crate::{Error, Result};

/// The memory of one node, in the parser and in the finished tree together.
const BYTES_PER_NODE: usize = 110;
const MAX_PLAYER_COUNT: u32 = 1_000;
/// The action set of an infoset to which no node has been added yet.
const UNASSIGNED_ACTION_SET: ActionSetId = ActionSetId(u32::MAX);

#[derive(Clone, Copy)]
pub enum RecordKind {
    Leaf(f64),
    Chance {
        action_set: ActionSetId,
        /// The index of the node's first probability in [`Parser::probabilities`].
        probability_offset: u32,
    },
    Decision {
        action_set: ActionSetId,
        /// The 1-based player number.
        player: u32,
        infoset: Option<InfosetId>,
    },
}

/// The content of a `node` line.
pub struct NodeRecord {
    pub line: u64,
    pub kind: RecordKind,
    /// The index of the node's first child in [`Parser::child_hashes`].
    pub child_offset: u32,
}

/// A node that an `infoset` line lists before the node's own line.
struct ForwardReference {
    infoset: InfosetId,
    node_name: Vec<u8>,
    line: u64,
}

struct ActionList {
    action_set: ActionSetId,
    /// For a chance node, the sum of the rounding error bounds of its probabilities.
    rounding_bound: f64,
}

/// A word of the form `key=value`.
struct Assignment<'a> {
    key: &'a [u8],
    value: f64,
    value_text: &'a [u8],
}

pub struct Parser<'a> {
    pub scanner: Scanner<'a>,
    pub chance_validator: ChanceValidator,
    /// Receives the title, action sets and listed infosets during parsing, and the nodes
    /// afterwards.
    pub builder: TreeBuilder,
    pub records: Vec<NodeRecord>,
    /// The name hashes of all nodes' children.
    pub child_hashes: Vec<u128>,
    /// The probabilities of all chance nodes.
    pub probabilities: Vec<f64>,
    pub is_explicit_dialect: bool,
    /// Whether the labels are percent-encoded.
    pub is_encoded: bool,
    pub declared_infoset_count: Option<usize>,
    pub missing_mass_label: Option<String>,
    pub metadata: Metadata,
    pub payoff_recorder: LeafPayoffRecorder,
    /// Each player's payoff at the latest leaf.
    pub leaf_payoffs: Vec<f64>,
    /// The name hash of each record.
    name_hashes: Vec<u128>,
    /// Record indices, keyed by the low 64 bits of the name hash.
    name_index: HashTable<u32>,
    forward_references: Vec<ForwardReference>,
    action_set_interner: ActionSetInterner,
    /// The current node's name. In the path dialect, each child's name is built by extending it.
    name_buffer: Vec<u8>,
}

impl<'a> Parser<'a> {
    pub fn new(scanner: Scanner<'a>, options: &ReadOptions) -> Self {
        Self {
            scanner,
            chance_validator: ChanceValidator::new(options, MissingMassPolicy::ZeroPayoff),
            builder: TreeBuilder::default(),
            records: Vec::new(),
            child_hashes: Vec::new(),
            probabilities: Vec::new(),
            is_explicit_dialect: false,
            is_encoded: false,
            declared_infoset_count: None,
            missing_mass_label: None,
            metadata: Metadata::default(),
            payoff_recorder: LeafPayoffRecorder::new(options.payoff_selection.clone()),
            leaf_payoffs: Vec::new(),
            name_hashes: Vec::new(),
            name_index: HashTable::new(),
            forward_references: Vec::new(),
            action_set_interner: ActionSetInterner::default(),
            name_buffer: Vec::new(),
        }
    }

    /// Returns the record index of the node with `name_hash`, if the name index has it.
    #[inline]
    pub fn find_node(&self, name_hash: u128) -> Option<u32> {
        let has_name = |&node: &u32| self.name_hashes[node as usize] == name_hash;
        self.name_index.find(name_hash as u64, has_name).copied()
    }

    /// Adds the records read since the last call to the name index. Inserting in batches avoids
    /// repeated rehashing, and lets the cache misses overlap.
    fn update_name_index(&mut self) -> Result<()> {
        let name_hashes = &self.name_hashes;
        let indexed_count = self.name_index.len();
        let get_hash = |&node: &u32| name_hashes[node as usize] as u64;
        self.name_index.reserve(name_hashes.len() - indexed_count, get_hash);
        for (node, &name_hash) in name_hashes.iter().enumerate().skip(indexed_count) {
            self.scanner.context.check_periodically(node)?;
            let has_name = |&candidate: &u32| name_hashes[candidate as usize] == name_hash;
            let entry = self.name_index.entry(name_hash as u64, has_name, get_hash);
            let first_definition = *entry.or_insert(node as u32).get() as usize;
            if first_definition != node {
                let first_line = self.records[first_definition].line;
                let reason = format!("this node was already defined in line {first_line}");
                return Err(Error::at_line(self.records[node].line, reason));
            }
        }
        Ok(())
    }

    /// Parses the whole file, and assigns each listed node to its infoset.
    pub fn parse_lines(&mut self) -> Result<()> {
        loop {
            self.scanner.skip_whitespace()?;
            match self.scanner.peek_byte()? {
                None => break,
                Some(b'#') => self.parse_comment()?,
                Some(_) => match self.expect_keyword(&["node", "infoset"])? {
                    0 => self.parse_node()?,
                    _ => self.parse_infoset()?,
                },
            }
        }
        self.update_name_index()?;
        for reference in std::mem::take(&mut self.forward_references) {
            let ForwardReference { infoset, node_name, line } = reference;
            let node = self.find_node(xxh3_128(&node_name)).ok_or_else(|| {
                let node_name = quote_bytes(&node_name);
                Error::at_line(line, format!("the infoset lists {node_name}, an unknown node"))
            })?;
            self.name_buffer = node_name;
            self.add_to_infoset(infoset, node, line)?;
        }
        self.scanner.check_limits()
    }

    /// Reads a word that must be one of `keywords`, and returns that keyword's index.
    #[inline]
    fn expect_keyword(&mut self, keywords: &[&str]) -> Result<usize> {
        let word = self.scanner.read_word()?;
        if let Some(index) =
            keywords.iter().position(|keyword| word.eq_ignore_ascii_case(keyword.as_bytes()))
        {
            return Ok(index);
        }
        let actual = if word.is_empty() { "the end of the line".into() } else { quote_bytes(word) };
        let hint = if self.records.is_empty() {
            "; is this a LiteEFG, .efg, .pomdp, PRISM, BIFXML or .npz file? Text must be UTF-8, \
             or have a byte-order mark"
        } else {
            ""
        };
        let expected = keywords.join("' or '");
        Err(self.scanner.make_error(format!("expected '{expected}', found {actual}{hint}")))
    }

    fn parse_comment(&mut self) -> Result<()> {
        let line = self.scanner.line();
        let text = String::from_utf8_lossy(self.scanner.read_rest_of_line()?[1..].trim_ascii());
        if text.eq_ignore_ascii_case("openspiel,") && self.records.is_empty() {
            self.is_explicit_dialect = true;
            self.is_encoded = true;
        } else if text == ENCODED_MARKER {
            self.is_encoded = true;
        } else if let Some(title) = text.strip_prefix(TITLE_MARKER) {
            self.builder.labels.title =
                String::from_utf8_lossy(&unescape_label(title.as_bytes(), self.is_encoded)).into();
        } else if let Some(label) = text.strip_prefix(MISSING_MASS_MARKER) {
            self.missing_mass_label = Some(label.into());
        } else if let Some(infoset_count) = text.strip_prefix(INFOSET_COUNT_MARKER) {
            self.declared_infoset_count = infoset_count.parse().ok();
        } else if self.metadata.parse_comment(&text, line)? {
            let byte_count = 100 + 4 * text.len();
            self.scanner.charge_bytes(byte_count)?;
        }
        Ok(())
    }

    fn parse_node(&mut self) -> Result<()> {
        self.name_buffer.clear();
        self.name_buffer.extend_from_slice(self.scanner.read_word()?);
        let name_hash = xxh3_128(&self.name_buffer);
        let line = self.scanner.line();
        let child_offset = self.child_hashes.len() as u32;
        let kind = match self.expect_keyword(&["leaf", "player", "chance"])? {
            0 => RecordKind::Leaf(self.parse_leaf_payoffs()?),
            1 => {
                let player = parse_player_number(self.scanner.read_word()?)
                    .map_err(|reason| Error::at_line(line, reason))?;
                let action_set = self.parse_actions(Some(player))?.action_set;
                RecordKind::Decision { action_set, player, infoset: None }
            }
            _ => {
                let probability_offset = self.probabilities.len();
                let name_length = self.name_buffer.len();
                let ActionList { action_set, rounding_bound } = self.parse_actions(None)?;
                self.chance_validator.validate_node(
                    &mut self.probabilities[probability_offset..],
                    rounding_bound,
                    line,
                    || format!("node {}", quote_bytes(&self.name_buffer[..name_length])),
                )?;
                RecordKind::Chance { action_set, probability_offset: probability_offset as u32 }
            }
        };
        self.scanner.charge_node(BYTES_PER_NODE)?;
        self.name_hashes.push(name_hash);
        self.records.push(NodeRecord { line, kind, child_offset });
        Ok(())
    }

    /// Reads a leaf's payoffs, and returns the number to store in the leaf.
    fn parse_leaf_payoffs(&mut self) -> Result<f64> {
        self.expect_keyword(&["payoffs"])?;
        let line = self.scanner.line();
        let make_error = |reason| Error::at_line(line, reason);
        let payoffs = &mut self.leaf_payoffs;
        // The first leaf determines the player count. NaN marks a payoff that is not yet set.
        let previous_player_count = payoffs.len();
        payoffs.fill(f64::NAN);
        while let word @ [_, ..] = self.scanner.read_word()? {
            let assignment = parse_assignment(word, "player=payoff").map_err(make_error)?;
            let player = parse_player_number(assignment.key).map_err(make_error)? as usize;
            payoffs.resize(payoffs.len().max(player), f64::NAN);
            if !std::mem::replace(&mut payoffs[player - 1], assignment.value).is_nan() {
                return Err(make_error(format!("player {player} has two payoffs")));
            }
        }
        let has_extra_player = previous_player_count > 0 && payoffs.len() > previous_player_count;
        if payoffs.is_empty() || has_extra_player || payoffs.iter().any(|payoff| payoff.is_nan()) {
            let reason = "every leaf needs one payoff for each player, such as 1=0.5";
            return Err(make_error(reason.into()));
        }
        let leaf_value = match payoffs.len() {
            // Metadata may add payoffs, so `assemble_problem` validates the caller's selection.
            1 => PayoffSelection::Common.compute_utility(payoffs),
            _ => self.payoff_recorder.record_leaf(payoffs),
        };
        leaf_value.map_err(|error| error.with_line(line))
    }

    /// Reads the actions of `player`, or of a chance node for `None`. Appends the children's name
    /// hashes to `child_hashes`, and a chance node's probabilities to `probabilities`.
    fn parse_actions(&mut self, player: Option<u32>) -> Result<ActionList> {
        self.expect_keyword(&["actions"])?;
        let line = self.scanner.line();
        let child_offset = self.child_hashes.len();
        if !self.is_explicit_dialect {
            append_child_prefix(&mut self.name_buffer, player);
        }
        let prefix_length = self.name_buffer.len();
        let mut rounding_bound = 0.0;
        while let word @ [_, ..] = self.scanner.read_word()? {
            let mut action = word;
            if player.is_none() {
                let assignment = parse_assignment(word, "action=probability")
                    .map_err(|reason| Error::at_line(line, reason))?;
                self.probabilities.push(assignment.value);
                rounding_bound += compute_rounding_bound(assignment.value_text, assignment.value);
                action = assignment.key;
            }
            if self.is_explicit_dialect {
                self.child_hashes.push(xxh3_128(action));
                let label = infer_action_label(&self.name_buffer, action);
                self.action_set_interner.push_label(label.trim_ascii());
            } else {
                self.name_buffer.truncate(prefix_length);
                self.name_buffer.extend_from_slice(action);
                self.child_hashes.push(xxh3_128(&self.name_buffer));
                self.action_set_interner.push_label(&unescape_label(action, self.is_encoded));
            }
            let action_count = self.child_hashes.len() - child_offset;
            let label_bytes =
                if action_count > MAX_UNCHARGED_ACTIONS { 80 + 3 * action.len() } else { 0 };
            self.scanner.charge_bytes(24 + label_bytes)?;
        }
        if self.child_hashes.len() == child_offset {
            return Err(self.scanner.make_error("the node has no actions"));
        }
        let labels = &mut self.builder.labels;
        let action_set = self.action_set_interner.finish_action_set(labels, &mut self.scanner)?;
        Ok(ActionList { action_set, rounding_bound })
    }

    fn parse_infoset(&mut self) -> Result<()> {
        self.update_name_index()?;
        let line = self.scanner.line();
        // Metadata refers to the name as written, so `assemble_problem` decodes its escapes.
        let name = decode_label(self.scanner.read_word()?, line)?.to_owned();
        self.scanner.charge_bytes(80 + name.len())?;
        let infoset = self.builder.labels.add_infoset(name, UNASSIGNED_ACTION_SET);
        self.expect_keyword(&["nodes"])?;
        let mut is_empty = true;
        while let word @ [_, ..] = self.scanner.read_word()? {
            is_empty = false;
            self.name_buffer.clear();
            self.name_buffer.extend_from_slice(word);
            if let Some(node) = self.find_node(xxh3_128(&self.name_buffer)) {
                // A charge of 0 bytes resets the scanner's count of uncharged input.
                self.scanner.charge_bytes(0)?;
                self.add_to_infoset(infoset, node, line)?;
            } else {
                self.scanner.charge_bytes(64 + self.name_buffer.len())?;
                let node_name = self.name_buffer.clone();
                self.forward_references.push(ForwardReference { infoset, node_name, line });
            }
        }
        if is_empty { Err(self.scanner.make_error("the infoset has no nodes")) } else { Ok(()) }
    }

    /// Assigns `node` to `infoset`. For error messages, `name_buffer` must hold the node's name.
    fn add_to_infoset(&mut self, infoset: InfosetId, node: u32, line: u64) -> Result<()> {
        let make_error = |reason: String| {
            Error::at_line(line, format!("node {} {reason}", quote_bytes(&self.name_buffer)))
        };
        let RecordKind::Decision { action_set: node_action_set, infoset: node_infoset, .. } =
            &mut self.records[node as usize].kind
        else {
            return Err(make_error("is not a decision node, so it cannot be in an infoset".into()));
        };
        let labels = &mut self.builder.labels;
        if let Some(previous_infoset) = node_infoset.replace(infoset)
            && previous_infoset != infoset
        {
            let names =
                [previous_infoset, infoset].map(|id| quote_text(&labels.infosets[id.index()].name));
            return Err(make_error(format!("is in two infosets, {}", names.join(" and "))));
        }
        let infoset_action_set = &mut labels.infosets[infoset.index()].action_set;
        if *infoset_action_set == UNASSIGNED_ACTION_SET {
            *infoset_action_set = *node_action_set;
        }
        let infoset_action_set = *infoset_action_set;
        let node_actions = labels.action_set(*node_action_set);
        let infoset_actions = labels.action_set(infoset_action_set);
        // The explicit dialect lists child names instead of actions, so only the counts must match.
        if node_actions.len() != infoset_actions.len()
            || !self.is_explicit_dialect && infoset_action_set != *node_action_set
        {
            return Err(make_error(format!(
                "has the actions {}, which differ from its infoset's {}",
                quote_text(&node_actions.join(" ")),
                quote_text(&infoset_actions.join(" "))
            )));
        }
        Ok(())
    }
}

/// Splits `word` at its last `=`. `expected` describes the word in an error message.
#[inline]
fn parse_assignment<'a>(
    word: &'a [u8],
    expected: &str,
) -> std::result::Result<Assignment<'a>, String> {
    let separator_index = word
        .iter()
        .rposition(|&byte| byte == b'=')
        .ok_or_else(|| format!("expected {expected}, found {}", quote_bytes(word)))?;
    let value_text = &word[separator_index + 1..];
    Ok(Assignment { key: &word[..separator_index], value: parse_number(value_text)?, value_text })
}

#[inline]
fn parse_player_number(word: &[u8]) -> std::result::Result<u32, String> {
    let player = str::from_utf8(word).ok().and_then(|word| word.parse().ok());
    player.filter(|player| (1..=MAX_PLAYER_COUNT).contains(player)).ok_or_else(|| {
        format!("expected a player from 1 to {MAX_PLAYER_COUNT}, found {}", quote_bytes(word))
    })
}
