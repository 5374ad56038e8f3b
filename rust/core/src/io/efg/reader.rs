//! Reads an .efg file in one pass into the preorder arrays of a tree.

use hashbrown::HashMap;

use super::comment::{DEFAULT_PLAYER_NAME, HeaderComment};
use crate::io::chance_validation::{ChanceValidator, MissingMassPolicy};
use crate::io::decoding::quote_bytes;
use crate::io::labels::{
    ActionSetInterner, MAX_UNCHARGED_ACTIONS, decode_escapes, format_player_name,
};
use crate::io::metadata::Metadata;
use crate::io::number::{compute_rounding_bound, parse_number};
use crate::io::scanner::Scanner;
use crate::io::{LeafPayoffRecorder, LoadedProblem, ReadOptions};
use crate::model::infosets::{ActionSetId, InfosetId, Labels};
use crate::model::rewards::ProblemWithPayoffs;
use crate::model::tree::{NodeId, TreeBuilder};
use crate::runtime::error::quote_text;
use crate::{Error, Result};

const MAX_PLAYER_COUNT: usize = 1_000;
/// The letters that begin a chance, player or terminal node.
const NODE_TYPE_LETTERS: &[u8] = b"cptCPT";

/// The numbers by which a file refers to a player's infoset.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct InfosetKey {
    player_number: i64,
    infoset_number: i64,
}

/// The content of the braces of a chance or player node.
struct ActionList {
    action_set: ActionSetId,
    /// Empty for a player node.
    probabilities: Vec<f64>,
    /// The sum of the rounding error bounds of `probabilities`.
    rounding_bound: f64,
}

struct EfgReader<'a> {
    scanner: Scanner<'a>,
    payoff_recorder: LeafPayoffRecorder,
    player_count: usize,
    builder: TreeBuilder,
    action_set_interner: ActionSetInterner,
    chance_validator: ChanceValidator,
    infosets: HashMap<InfosetKey, InfosetId>,
    /// The latest definition of each chance infoset, by its number in the file.
    chance_infosets: HashMap<i64, ActionList>,
    /// Each outcome's offset in `outcome_payoffs`, by its number in the file.
    outcome_offsets: HashMap<i64, usize>,
    outcome_payoffs: Vec<f64>,
}

pub fn read_efg(scanner: Scanner, options: &ReadOptions) -> Result<LoadedProblem> {
    let context = scanner.context;
    let mut reader = EfgReader {
        scanner,
        payoff_recorder: LeafPayoffRecorder::new(options.payoff_selection.clone()),
        player_count: 0,
        builder: TreeBuilder::default(),
        action_set_interner: ActionSetInterner::default(),
        chance_validator: ChanceValidator::new(options, MissingMassPolicy::Reject),
        infosets: HashMap::new(),
        chance_infosets: HashMap::new(),
        outcome_offsets: HashMap::new(),
        outcome_payoffs: Vec::new(),
    };
    reader.read_title_and_players()?;
    let mut metadata = Metadata::default();
    let comment = reader.read_header_comment(&mut metadata)?;
    let is_game = !comment.has_single_agent && metadata.agent_names.is_empty();
    reader.payoff_recorder.selection =
        metadata.resolve_selection(&options.payoff_selection, is_game);
    reader.read_nodes()?;
    reader.scanner.check_limits()?;
    let trailing_text_warning = reader.skip_trailing_text()?;

    let EfgReader { mut builder, chance_validator, payoff_recorder, .. } = reader;
    let labels = &mut builder.labels;
    if comment.is_encoded {
        labels.agents.iter_mut().for_each(|name| *name = decode_escapes(name).into());
    }
    let player_names = labels.agents.iter().map(|name| name.to_string()).collect();
    if comment.has_single_agent && labels.infosets.iter().all(|infoset| infoset.agent == 0) {
        labels.agents = vec![DEFAULT_PLAYER_NAME.into()];
    }
    metadata.apply_agents(labels)?;
    metadata.apply_infoset_order(&mut builder);
    if comment.is_encoded {
        decode_labels(&mut builder);
    }
    let mut loaded_problem = chance_validator.finish_tree(builder)?;
    loaded_problem.warnings.extend(trailing_text_warning);
    let has_distinct_payoffs = payoff_recorder.has_distinct_payoffs && is_game;
    let ProblemWithPayoffs { problem, payoffs } =
        payoff_recorder.finish(loaded_problem.problem, player_names, context)?;
    metadata.apply_to_problem(
        LoadedProblem { problem, payoffs, has_distinct_payoffs, ..loaded_problem },
        context,
    )
}

fn decode_labels(builder: &mut TreeBuilder) {
    let Labels { title, infosets, action_sets, .. } = &mut builder.labels;
    let infoset_names = infosets.iter_mut().map(|infoset| &mut infoset.name);
    infoset_names
        .chain(builder.node_labels.values_mut())
        .chain([title])
        .for_each(|name| *name = decode_escapes(name));
    action_sets.iter_mut().flatten().for_each(|label| *label = decode_escapes(label).into());
}

impl EfgReader<'_> {
    fn read_title_and_players(&mut self) -> Result<()> {
        const EXPECTED: &str = "the header EFG 2 R";
        for keywords in [&["EFG"][..], &["2"], &["R", "D"]] {
            self.scanner.parse_word(EXPECTED, |word| {
                match keywords.iter().any(|keyword| word.eq_ignore_ascii_case(keyword.as_bytes())) {
                    true => Ok(()),
                    false => Err(format!("expected {EXPECTED}, found {}", quote_bytes(word))),
                }
            })?;
        }
        self.builder.labels.title = self.scanner.read_label()?.unwrap_or_default();
        if !self.scanner.consume_byte(b'{')? {
            return Err(self.scanner.make_syntax_error("'{' and the players"));
        }
        while self.player_count < MAX_PLAYER_COUNT
            && let Some(name) = self.scanner.read_label()?
        {
            self.player_count += 1;
            let name =
                if name.trim().is_empty() { format_player_name(self.player_count) } else { name };
            self.builder.labels.agents.push(name.into());
        }
        if self.player_count == 0 || !self.scanner.consume_byte(b'}')? {
            let expected = format!("1 to {MAX_PLAYER_COUNT} quoted players and '}}'");
            return Err(self.scanner.make_syntax_error(&expected));
        }
        Ok(())
    }

    /// Reads the comment after the players, and stores its entries and weights in `metadata`.
    fn read_header_comment(&mut self, metadata: &mut Metadata) -> Result<HeaderComment> {
        self.scanner.skip_whitespace()?;
        let line = self.scanner.line();
        let bytes = self.scanner.read_comment()?;
        let text = String::from_utf8_lossy(&bytes);
        let comment = HeaderComment::from_text(&text, self.player_count, line)?;
        metadata.parse_comment(&text, line)?;
        metadata.weights.clone_from(&comment.weights);
        Ok(comment)
    }

    fn read_nodes(&mut self) -> Result<()> {
        const EXPECTED: &str = "a node (c, p or t)";
        let player_count = self.player_count;
        // For each depth of the current path: the number of unread children, and each player's sum
        // of the outcomes above those children.
        let mut pending_counts = vec![1];
        let mut payoff_sums = vec![0.0; player_count];
        let mut max_depth = 0;
        while let Some(pending_count) = pending_counts.last_mut() {
            if *pending_count == 0 {
                pending_counts.pop();
                payoff_sums.truncate(payoff_sums.len() - player_count);
                continue;
            }
            *pending_count -= 1;
            let node_type = self.scanner.parse_word(EXPECTED, |word| match word {
                [letter] if NODE_TYPE_LETTERS.contains(letter) => Ok(letter.to_ascii_lowercase()),
                _ => Err(format!("expected {EXPECTED}, found {}", quote_bytes(word))),
            })?;
            let Some(label) = self.scanner.read_label()? else {
                return Err(self.scanner.make_syntax_error("the node's quoted label"));
            };
            if !label.is_empty() {
                self.scanner.charge_bytes(80 + 2 * label.len())?;
                self.builder.node_labels.insert(NodeId(self.builder.tags.len() as u32), label);
            }
            let child_count = match node_type {
                b'c' => self.read_chance_node()?,
                b'p' => self.read_player_node()?,
                _ => 0,
            };
            let line = self.scanner.line();
            let sums_offset = payoff_sums.len();
            payoff_sums.extend_from_within(sums_offset - player_count..);
            let node_sums = &mut payoff_sums[sums_offset..];
            if let Some(outcome_offset) = self.read_outcome()? {
                let outcome = &self.outcome_payoffs[outcome_offset..];
                node_sums.iter_mut().zip(outcome).for_each(|(sum, payoff)| *sum += payoff);
            }
            if child_count == 0 {
                let leaf_value = self.payoff_recorder.record_leaf(node_sums);
                self.scanner.charge_bytes(32 * (player_count - 1))?;
                self.builder.push_leaf(leaf_value.map_err(|error| error.with_line(line))?);
            }
            pending_counts.push(child_count);
            let depth_increase = pending_counts.len().saturating_sub(max_depth);
            max_depth += depth_increase;
            self.scanner.charge_node(28 + depth_increase * (100 + 8 * player_count))?;
        }
        Ok(())
    }

    /// Reads an optional list of actions in braces. With `is_chance`, a probability follows each.
    fn read_action_list(&mut self, is_chance: bool) -> Result<Option<ActionList>> {
        if !self.scanner.consume_byte(b'{')? {
            return Ok(None);
        }
        let mut probabilities = Vec::new();
        let mut rounding_bound = 0.0;
        let mut action_count = 0;
        while let Some(label) = self.scanner.read_label()? {
            self.action_set_interner.push_label(label.as_bytes());
            action_count += 1;
            if action_count > MAX_UNCHARGED_ACTIONS {
                self.scanner.charge_bytes(80 + 3 * label.len())?;
            }
            if is_chance {
                probabilities.push(self.scanner.parse_word("a probability", |word| {
                    let probability = parse_number(word)?;
                    rounding_bound += compute_rounding_bound(word, probability);
                    Ok(probability)
                })?);
            }
        }
        if action_count == 0 || !self.scanner.consume_byte(b'}')? {
            return Err(self.scanner.make_syntax_error("a quoted action"));
        }
        let labels = &mut self.builder.labels;
        let action_set = self.action_set_interner.finish_action_set(labels, &mut self.scanner)?;
        Ok(Some(ActionList { action_set, probabilities, rounding_bound }))
    }

    /// Reads a chance node from its infoset number up to its outcome. Returns its child count.
    fn read_chance_node(&mut self) -> Result<usize> {
        let infoset_number = self.scanner.read_integer("an infoset number")?;
        let line = self.scanner.line();
        // The name of a chance infoset is discarded.
        self.scanner.read_string()?;
        if let Some(mut action_list) = self.read_action_list(true)? {
            self.chance_validator.validate_node(
                &mut action_list.probabilities,
                action_list.rounding_bound,
                line,
                || format!("chance node {infoset_number}"),
            )?;
            self.scanner.charge_bytes(100 + 8 * action_list.probabilities.len())?;
            self.chance_infosets.insert(infoset_number, action_list);
        }
        let Some(ActionList { action_set, probabilities, .. }) =
            self.chance_infosets.get(&infoset_number)
        else {
            let expected = format!("the actions of chance infoset {infoset_number}");
            return Err(self.scanner.make_syntax_error(&expected));
        };
        self.builder.push_chance(*action_set, probabilities);
        self.scanner.charge_bytes(8 * probabilities.len())?;
        Ok(probabilities.len())
    }

    /// Reads a player node from its player number up to its outcome. Returns its child count.
    fn read_player_node(&mut self) -> Result<usize> {
        let player_number = self.scanner.read_integer("a player number")?;
        let player_count = self.player_count;
        if !(1..=player_count as i64).contains(&player_number) {
            let reason = format!("player {player_number} is not among 1 to {player_count}");
            return Err(self.scanner.make_error(reason));
        }
        let infoset_number = self.scanner.read_integer("an infoset number")?;
        let key = InfosetKey { player_number, infoset_number };
        let name = self.scanner.read_label()?.unwrap_or_default();
        let node_action_set = self.read_action_list(false)?.map(|list| list.action_set);
        let infoset_id = match (self.infosets.get(&key), node_action_set) {
            (Some(&infoset_id), _) => infoset_id,
            (None, Some(action_set)) => {
                let name = if name.is_empty() {
                    format!("P{player_number}.{infoset_number}")
                } else {
                    name
                };
                self.scanner.charge_bytes(120 + name.len())?;
                let infoset_id = self.builder.labels.add_infoset(name, action_set);
                self.builder.labels.infosets[infoset_id.index()].agent = player_number as u32 - 1;
                self.infosets.insert(key, infoset_id);
                infoset_id
            }
            (None, None) => {
                let expected = format!("the actions of infoset {infoset_number}");
                return Err(self.scanner.make_syntax_error(&expected));
            }
        };
        let labels = &self.builder.labels;
        let infoset = &labels.infosets[infoset_id.index()];
        if let Some(node_action_set) = node_action_set
            && node_action_set != infoset.action_set
        {
            let quote_actions = |action_set| quote_text(&labels.action_set(action_set).join(" "));
            return Err(self.scanner.make_error(format!(
                "the actions of infoset {} differ: {} here, {} before",
                quote_text(&infoset.name),
                quote_actions(node_action_set),
                quote_actions(infoset.action_set)
            )));
        }
        let child_count = labels.action_set(infoset.action_set).len();
        self.builder.push_decision(infoset_id);
        Ok(child_count)
    }

    /// Reads a node's outcome, and returns its offset in `outcome_payoffs` if the node has one.
    fn read_outcome(&mut self) -> Result<Option<usize>> {
        let outcome_number = self.scanner.read_integer("an outcome number")?;
        // The name of an outcome is discarded.
        self.scanner.read_string()?;
        if self.scanner.consume_byte(b'{')? {
            let payoffs = self.scanner.read_payoffs(self.player_count)?;
            let next_offset = self.outcome_payoffs.len();
            let offset = *self.outcome_offsets.entry(outcome_number).or_insert(next_offset);
            if offset == next_offset {
                self.scanner.charge_bytes(40 + 8 * self.player_count)?;
                self.outcome_payoffs.extend(&payoffs);
            }
            if !self.outcome_payoffs[offset..].starts_with(&payoffs) {
                let reason = format!("outcome {outcome_number} had other payoffs before");
                return Err(self.scanner.make_error(reason));
            }
            if outcome_number == 0 && payoffs.iter().any(|&payoff| payoff != 0.0) {
                let reason = "outcome 0 means no outcome, and cannot have payoffs";
                return Err(self.scanner.make_error(reason));
            }
        }
        match self.outcome_offsets.get(&outcome_number) {
            None if outcome_number != 0 => {
                let expected = format!("the payoffs of outcome {outcome_number}");
                Err(self.scanner.make_syntax_error(&expected))
            }
            offset => Ok(offset.copied()),
        }
    }

    /// Skips any text after the tree, and returns a warning about it. A further node is an error,
    /// because it indicates a missing action.
    fn skip_trailing_text(&mut self) -> Result<Option<String>> {
        let mut warning = None;
        self.scanner.skip_whitespace()?;
        while self.scanner.peek_byte()?.is_some() {
            let line = self.scanner.line();
            if let [letter, suffix @ ..] = self.scanner.read_rest_of_line()?
                && NODE_TYPE_LETTERS.contains(letter)
                && suffix.trim_ascii_start().starts_with(b"\"")
            {
                let reason =
                    "expected the end of the file, since the tree is complete, but found a node";
                return Err(Error::at_line(line, reason.into()));
            }
            warning
                .get_or_insert_with(|| format!("line {line}: the text after the tree is ignored"));
            self.scanner.skip_whitespace()?;
        }
        Ok(warning)
    }
}
