//! Reads the `T:`, `O:` and `R:` entries. An entry has fields for a prefix of its table's axes,
//! followed by one number for each combination of the remaining axes.

use std::slice;

use super::fields::{Axis, FieldReader, count_cells, get_axis_size};
use super::header::Header;
use super::probability_table::{ProbabilityTable, TableCell};
use super::reward_entries::{RewardEntries, RewardEntry};
use super::selection::Selection;
use super::tokens::{Probability, Token, TokenStream};
use crate::model::pomdp::{MissingRow, Pomdp};
use crate::model::value_ranges::MAX_PAYOFF;
use crate::{Error, Result, SolveContext};

/// The content of all entries of a file.
pub struct EntryTables {
    transitions: ProbabilityTable,
    observations: ProbabilityTable,
    rewards: RewardEntries,
}

impl EntryTables {
    /// Adds the tables to a `pomdp` from the header, and checks that every reachable row is
    /// defined.
    pub fn complete_pomdp(
        mut self,
        mut pomdp: Pomdp,
        always_normalize: bool,
        context: &SolveContext,
    ) -> Result<Pomdp> {
        pomdp.transitions =
            self.transitions.take_distributions(&pomdp, always_normalize, context)?;
        pomdp.observations =
            self.observations.take_distributions(&pomdp, always_normalize, context)?;
        if let Some(missing_row) = pomdp.find_missing_row() {
            return Err(match missing_row {
                MissingRow::Transition(row) => self.transitions.make_row_error(&pomdp, row, 0.0),
                MissingRow::Observation(row) => self.observations.make_row_error(&pomdp, row, 0.0),
            });
        }
        pomdp.rewards = self.rewards.compute_expected_rewards(&pomdp, context)?;
        Ok(pomdp)
    }
}

pub fn read_entries(tokens: &mut TokenStream, header: &Header) -> Result<EntryTables> {
    let states = slice::from_ref(&header.states);
    let actions = &header.actions[..];
    let observations = &header.observations[..];
    let action_count = get_axis_size(actions);
    let state_count = get_axis_size(states);
    let mut tables = EntryTables {
        transitions: ProbabilityTable::new('T', action_count, state_count),
        observations: ProbabilityTable::new('O', action_count, state_count),
        rewards: RewardEntries::new(action_count, state_count),
    };
    if header.is_mdp {
        tables.observations.set_rows(
            &Selection::All(action_count),
            &Selection::All(state_count),
            &[TableCell::from_exact(0, 1.0)],
            tokens,
        )?;
    }
    let mut reader = EntryReader { tokens, header, entry_line: 0 };
    while reader.tokens.peek_token(0)?.is_some() {
        let keyword = reader.tokens.read_token("an entry")?;
        let previous_line = std::mem::replace(&mut reader.entry_line, keyword.line);
        if !keyword.is_entry_keyword() || !reader.tokens.consume_keyword(":")? {
            let hint = match keyword.is_number() {
                true => format!("; has the entry in line {previous_line} too many numbers?"),
                false => String::new(),
            };
            let reason =
                format!("expected 'T:', 'O:' or 'R:', found {}{hint}", keyword.to_quoted());
            return Err(keyword.make_error(reason));
        }
        if keyword.is_keyword("T") {
            reader.read_probability_entry([actions, states, states], &mut tables.transitions)?;
        } else if keyword.is_keyword("O") && header.is_mdp {
            let reason = "there is an 'O:' entry, but the header ends without 'observations:'";
            return Err(keyword.make_error(reason));
        } else if keyword.is_keyword("O") {
            let axes = [actions, states, observations];
            reader.read_probability_entry(axes, &mut tables.observations)?;
        } else {
            reader
                .read_reward_entry([actions, states, states, observations], &mut tables.rewards)?;
        }
    }
    Ok(tables)
}

fn parse_reward(token: &Token) -> Result<f64> {
    match token.parse_number()? {
        reward if reward.abs() <= MAX_PAYOFF => Ok(reward),
        reward => Err(token
            .make_error(format!("reward {reward:e} is not within the limit of ±{MAX_PAYOFF:e}"))),
    }
}

/// One row of the matrix of numbers in an entry.
#[derive(Clone, Copy)]
struct MatrixRow {
    index: usize,
    row_count: usize,
    column_count: usize,
}

impl MatrixRow {
    /// Returns the only row of an entry that has `column_count` numbers.
    fn from_vector(column_count: usize) -> Self {
        Self { index: 0, row_count: 1, column_count }
    }
}

struct EntryReader<'a, 'b> {
    tokens: &'a mut TokenStream<'b>,
    header: &'a Header,
    /// The line on which the current entry begins.
    entry_line: u64,
}

impl EntryReader<'_, '_> {
    fn read_numbers<T>(
        &mut self,
        row: MatrixRow,
        parse_token: fn(&Token) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut numbers = Vec::new();
        while numbers.len() < row.column_count {
            if self.tokens.is_at_boundary()? {
                let is_end_of_file = self.tokens.peek_token(0)?.is_none();
                let reason = format!(
                    "the entry has {} of its {} numbers{}",
                    row.index * row.column_count + numbers.len(),
                    row.row_count * row.column_count,
                    if is_end_of_file { "; is the file truncated?" } else { "" }
                );
                return Err(Error::at_line(self.entry_line, reason));
            }
            numbers.push(parse_token(&self.tokens.read_token("a number")?)?);
            self.tokens.scanner.charge_bytes(size_of::<T>())?;
        }
        Ok(numbers)
    }

    /// Reads a dense row of probabilities, and returns its positive cells.
    fn read_probability_row(&mut self, row: MatrixRow) -> Result<Vec<TableCell>> {
        let probabilities = self.read_numbers(row, Token::parse_probability)?;
        let cells = (0..)
            .zip(probabilities)
            .filter(|(_, probability)| probability.value > 0.0)
            .map(|(column, probability)| TableCell::new(column, probability));
        Ok(cells.collect())
    }

    /// Reads a `T:` or `O:` entry. `axes` are the joint actions, the states and the table's
    /// columns.
    fn read_probability_entry(
        &mut self,
        axes: [Axis; 3],
        table: &mut ProbabilityTable,
    ) -> Result<()> {
        let fields = FieldReader::new(self.tokens, self.header, false).read_fields(&axes, None)?;
        let [_, state_axis, column_axis] = axes;
        let state_count = get_axis_size(state_axis);
        let column_count = get_axis_size(column_axis);
        let actions = &fields[0];
        let states = fields.get(1).unwrap_or(&Selection::All(state_count)).clone();
        if let Some(columns) = fields.get(2) {
            let probability =
                self.read_numbers(MatrixRow::from_vector(1), Token::parse_probability)?[0];
            return table.set_cells(actions, &states, columns, probability, self.tokens);
        }
        let is_transition = std::ptr::eq(state_axis, column_axis);
        if self.tokens.consume_keyword("uniform")? {
            let probability = Probability::from_exact(1.0 / column_count as f64);
            table.set_cells(
                actions,
                &states,
                &Selection::All(column_count),
                probability,
                self.tokens,
            )
        } else if is_transition && self.tokens.consume_keyword("reset")? {
            let outcomes = self.header.pomdp.initial_distribution.iter();
            let cells: Vec<_> = outcomes
                .map(|outcome| TableCell::from_exact(outcome.index, outcome.probability))
                .collect();
            table.set_rows(actions, &states, &cells, self.tokens)
        } else if column_count == state_count && self.tokens.consume_keyword("identity")? {
            states.iter().try_for_each(|state| {
                let cells = [TableCell::from_exact(state, 1.0)];
                table.set_rows(actions, &Selection::from_index(state), &cells, self.tokens)
            })
        } else if fields.len() == 2 {
            let cells = self.read_probability_row(MatrixRow::from_vector(column_count))?;
            table.set_rows(actions, &states, &cells, self.tokens)
        } else {
            states.iter().try_for_each(|state| {
                let row = MatrixRow { index: state as usize, row_count: state_count, column_count };
                let cells = self.read_probability_row(row)?;
                table.set_rows(actions, &Selection::from_index(state), &cells, self.tokens)
            })
        }
    }

    /// Reads an `R:` entry. `axes` are the joint actions, states, next states and joint
    /// observations.
    fn read_reward_entry(&mut self, axes: [Axis; 4], entries: &mut RewardEntries) -> Result<()> {
        let Header { is_dpomdp, is_mdp, .. } = *self.header;
        let line = self.entry_line;
        let mut field_reader = FieldReader::new(self.tokens, self.header, true);
        let mut fields = field_reader.read_fields(&axes, is_dpomdp.then_some(2))?;
        // SDMS writes an action, a state and a single reward.
        if is_dpomdp
            && fields.len() == 2
            && field_reader.has_trailing_colon
            && self.tokens.has_boundary_at(1)?
        {
            fields.extend([axes[2], axes[3]].map(|axis| Selection::All(get_axis_size(axis))));
        }
        if let [actions] = &fields[..] {
            if !is_mdp {
                return Err(self
                    .tokens
                    .make_error("a reward needs at least an action and a state"));
            }
            // An MDP has one dummy observation, so the numbers form a square matrix.
            let state_count = get_axis_size(axes[1]);
            return (0..state_count).try_for_each(|state| {
                let row =
                    MatrixRow { index: state, row_count: state_count, column_count: state_count };
                let rewards = self.read_numbers(row, parse_reward)?;
                let entry = RewardEntry { next_states: None, observations: None, rewards, line };
                entries.add_entry(actions, &Selection::from_index(state as u32), entry, self.tokens)
            });
        }
        let reward_count = count_cells(&axes[fields.len()..]);
        let rewards = self.read_numbers(MatrixRow::from_vector(reward_count), parse_reward)?;
        let mut outcome_fields = fields.split_off(2).into_iter();
        let entry = RewardEntry {
            next_states: outcome_fields.next(),
            observations: outcome_fields.next(),
            rewards,
            line,
        };
        entries.add_entry(&fields[0], &fields[1], entry, self.tokens)
    }
}
