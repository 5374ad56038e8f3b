//! Reads the fields of an entry, and determines where the fields end and the numbers begin.
//!
//! The grammar is ambiguous: an index is also a number, and a colon may precede either. Line breaks
//! are insignificant in a .pomdp file, so the reader counts the tokens up to the next colon or
//! entry, and selects the interpretation that matches the count.

use super::header::Header;
use super::names::NameTable;
use super::selection::Selection;
use super::tokens::{Token, TokenStream};
use crate::Result;

/// The keywords that replace a vector or matrix of numbers.
const MATRIX_KEYWORDS: [&str; 3] = ["uniform", "identity", "reset"];

/// The domain of a field: the states, or the Cartesian product of one list for each agent.
pub type Axis<'a> = &'a [NameTable];

pub fn get_axis_size(axis: Axis) -> usize {
    axis.iter().map(NameTable::item_count).product()
}

/// Returns the number of cells in a dense array over `axes`.
pub fn count_cells(axes: &[Axis]) -> usize {
    axes.iter().map(|axis| get_axis_size(axis)).product()
}

fn is_matrix_keyword(token: &Token) -> bool {
    MATRIX_KEYWORDS.iter().any(|keyword| token.is_keyword(keyword))
}

/// The tokens before the next colon or entry.
struct Segment {
    token_count: usize,
    ends_entry: bool,
    /// Whether the segment ends the entry with one of [`MATRIX_KEYWORDS`].
    has_matrix_keyword: bool,
}

impl Segment {
    /// Returns whether the segment's length matches a field of `field_length` tokens over
    /// `axes[0]`. If the segment ends the entry, the values for the remaining axes must follow that
    /// field.
    fn matches_field(&self, field_length: usize, axes: &[Axis]) -> bool {
        let value_count = if self.has_matrix_keyword { 1 } else { count_cells(&axes[1..]) };
        self.token_count == field_length + if self.ends_entry { value_count } else { 0 }
    }
}

pub struct FieldReader<'a, 'b> {
    tokens: &'a mut TokenStream<'b>,
    header: &'a Header,
    /// Whether a colon follows the last field.
    pub has_trailing_colon: bool,
    /// Whether the entry's numbers are rewards rather than probabilities.
    is_reward: bool,
}

impl<'a, 'b> FieldReader<'a, 'b> {
    pub fn new(tokens: &'a mut TokenStream<'b>, header: &'a Header, is_reward: bool) -> Self {
        Self { tokens, header, has_trailing_colon: false, is_reward }
    }

    /// Measures the next segment. `axis` distinguishes an entry keyword from an equal name.
    fn peek_segment(&mut self, axis: Axis) -> Result<Segment> {
        let mut token_count = 0;
        while self.tokens.peek_token(token_count)?.is_some_and(|token| !token.is_keyword(":")) {
            token_count += 1;
        }
        let mut ends_entry = self.tokens.peek_token(token_count)?.is_none();
        if !ends_entry && let Some(last_token) = self.tokens.peek_token(token_count.max(1) - 1)? {
            let is_name =
                token_count == axis.len() && axis[token_count - 1].contains_name(last_token);
            ends_entry = !is_name && last_token.is_entry_keyword();
            token_count -= usize::from(ends_entry);
        }
        let has_matrix_keyword = ends_entry
            && token_count > 0
            && self.tokens.peek_token(token_count - 1)?.is_some_and(is_matrix_keyword);
        Ok(Segment { token_count, ends_entry, has_matrix_keyword })
    }

    /// Returns whether the tokens after a colon are a field over `axes[0]`, rather than the entry's
    /// numbers. With `allows_scalar`, a single number may stand for all cells of `axes`.
    fn is_at_field(&mut self, axes: &[Axis], allows_scalar: bool) -> Result<bool> {
        let colon_line = self.tokens.line;
        let Some(token) = self.tokens.peek_token(0)? else { return Ok(false) };
        if !token.is_index() {
            let is_identifier =
                !token.is_number() && !token.is_keyword(":") && !is_matrix_keyword(token);
            return Ok(axes[0][0].contains_name(token) || is_identifier);
        }
        let segment = self.peek_segment(axes[0])?;
        let may_be_field = !segment.ends_entry
            || segment.matches_field(1, axes)
            || segment.matches_field(axes[0].len(), axes);
        let may_be_numbers = segment.ends_entry
            && !segment.has_matrix_keyword
            && (segment.token_count == count_cells(axes)
                || allows_scalar && segment.token_count == 1);
        let is_on_colon_line = self.tokens.is_on_line(0, colon_line)?;
        match (may_be_field, may_be_numbers) {
            (true, true) => self.resolve_index_or_row(segment.token_count, is_on_colon_line),
            (false, false) => Ok(is_on_colon_line),
            _ => Ok(may_be_field),
        }
    }

    /// Returns the sum of the next `token_count` tokens, or `None` if one is not a number.
    fn sum_numbers(&mut self, token_count: usize) -> Result<Option<f64>> {
        (0..token_count)
            .map(|offset| {
                Ok(self.tokens.peek_token(offset)?.and_then(|token| token.parse_number().ok()))
            })
            .sum()
    }

    /// Returns whether the `token_count` numbers after the last colon begin with an index, given
    /// that they would also be a valid row. Returns an error if the grammar and the layout
    /// disagree.
    fn resolve_index_or_row(&mut self, token_count: usize, is_on_colon_line: bool) -> Result<bool> {
        let is_distribution = !self.is_reward && self.sum_numbers(token_count)? == Some(1.0);
        let first_line = self.tokens.peek_token(0)?.map_or(0, |token| token.line);
        let is_single_line = self.tokens.is_on_line(token_count - 1, first_line)?;
        // Cassandra's grammar has a field after every colon, and MADP's has a colon after every
        // field.
        let advice = match (self.header.is_dpomdp, is_on_colon_line) {
            (false, false) if is_distribution && is_single_line => {
                "For a row, remove that colon. For an index, move the numbers to the colon's line"
            }
            (true, true)
                if self.header.actions.len() > 1 && (is_distribution || self.is_reward) =>
            {
                "For a row, begin a new line after that colon. For an index, put a colon after it"
            }
            (is_dpomdp, _) => return Ok(!is_dpomdp || is_on_colon_line),
        };
        Err(self.tokens.make_error(format!(
            "the numbers after the last colon can be a row, or an index and a value. {advice}"
        )))
    }

    /// Rejects an entry that ends with one reward for each agent, unless those numbers form a row
    /// over `remaining_axes` on a new line.
    fn reject_agent_rewards(&mut self, remaining_axes: &[Axis]) -> Result<()> {
        let agent_count = self.header.actions.len();
        let colon_line = self.tokens.line;
        if agent_count == 1 || !self.tokens.has_boundary_at(agent_count)? {
            return Ok(());
        }
        let is_row =
            count_cells(remaining_axes) == agent_count && !self.tokens.is_on_line(0, colon_line)?;
        if is_row || self.sum_numbers(agent_count)?.is_none() {
            return Ok(());
        }
        Err(self.tokens.make_error(format!(
            "the entry ends with {agent_count} numbers, one for each agent, as in a stochastic \
             game (.posg). irrs reads only a reward that all agents share, so write that one \
             number. If the numbers are a row, begin a new line before them; if one is an index, \
             put a colon after it"
        )))
    }

    /// Returns whether the next field has one token for each list of `axes[0]`, rather than a
    /// single token for their product.
    fn has_components(&mut self, axes: &[Axis]) -> Result<bool> {
        let axis = axes[0];
        if axis.len() == 1 {
            return Ok(true);
        }
        let segment = self.peek_segment(axis)?;
        if segment.matches_field(1, axes) || segment.matches_field(axis.len(), axes) {
            return Ok(segment.matches_field(axis.len(), axes));
        }
        // The entry is malformed, so its line breaks are the best evidence of the intended form.
        let line = self.tokens.peek_token(0)?.map_or(0, |token| token.line);
        let is_component = |token: &Token| {
            axis[1].contains_name(token)
                || token.is_wildcard()
                || token.is_index()
                || !segment.ends_entry && !token.is_keyword(":")
        };
        Ok(self.tokens.is_on_line(1, line)? && self.tokens.peek_token(1)?.is_some_and(is_component))
    }

    fn read_component(&mut self, names: &NameTable, expected: &str) -> Result<Selection> {
        let token = self.tokens.read_token(expected)?;
        Ok(match token.is_wildcard() {
            true => Selection::All(names.item_count()),
            false => Selection::from_index(names.resolve_token(&token)?),
        })
    }

    /// Reads a field over `axes[0]`: a name, an index or `*` for each agent, or one joint index or
    /// `*`.
    fn read_field(&mut self, axes: &[Axis]) -> Result<Selection> {
        const EXPECTED: &str = "a name, an index or '*'";
        let axis = axes[0];
        let axis_size = get_axis_size(axis);
        if !self.has_components(axes)? {
            let token = self.tokens.read_token(EXPECTED)?;
            return match token.parse_index() {
                _ if token.is_wildcard() => Ok(Selection::All(axis_size)),
                Some(index) if index < axis_size as u64 => Ok(Selection::from_index(index as u32)),
                _ => Err(token.make_error(format!(
                    "expected a name for each of {} agents, '*' or an index below {axis_size}, \
                     found {}",
                    axis.len(),
                    token.to_quoted()
                ))),
            };
        }
        let mut selection = self.read_component(&axis[0], EXPECTED)?;
        for names in &axis[1..] {
            let component = self.read_component(names, "a name for each agent")?;
            self.tokens.scanner.charge_bytes(4 * selection.len() * component.len())?;
            let radix = names.item_count() as u32;
            let joint_indices = selection
                .iter()
                .flat_map(|prefix| component.iter().map(move |index| prefix * radix + index));
            selection = Selection::Subset(joint_indices.collect());
        }
        Ok(if selection.len() == axis_size { Selection::All(axis_size) } else { selection })
    }

    /// Reads the entry's fields, which cover a nonempty prefix of `axes`. After exactly
    /// `scalar_field_count` fields, a colon and a single number may stand for all remaining cells.
    pub fn read_fields(
        &mut self,
        axes: &[Axis],
        scalar_field_count: Option<usize>,
    ) -> Result<Vec<Selection>> {
        let mut fields = vec![self.read_field(axes)?];
        loop {
            self.has_trailing_colon = self.tokens.consume_keyword(":")?;
            let remaining_axes = &axes[fields.len()..];
            if self.is_reward && self.has_trailing_colon {
                self.reject_agent_rewards(remaining_axes)?;
            }
            if !self.has_trailing_colon
                || remaining_axes.is_empty()
                || !self.is_at_field(remaining_axes, scalar_field_count == Some(fields.len()))?
            {
                return Ok(fields);
            }
            fields.push(self.read_field(remaining_axes)?);
        }
    }
}
