//! Splits the header of a .pomdp file into statements, which may come in any order.

use super::names::has_ambiguous_names;
use super::tokens::{Token, TokenStream};
use crate::Result;

/// The keywords, in the order of the fields of [`Statements`].
const HEADER_KEYWORDS: [&str; 7] =
    ["agents", "discount", "values", "states", "actions", "observations", "start"];
/// The memory of one name, apart from its text.
pub const BYTES_PER_NAME: usize = 100;

/// Returns whether a file that begins with `word` is a .pomdp or .dpomdp file.
pub fn is_header_keyword(word: &[u8]) -> bool {
    HEADER_KEYWORDS.iter().any(|keyword| word.eq_ignore_ascii_case(keyword.as_bytes()))
}

/// The word between `start` and its colon.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StartModifier {
    Include,
    Exclude,
}

/// A keyword, and the nonempty list of words after its colon.
pub struct Statement {
    pub keyword: Token,
    pub start_modifier: Option<StartModifier>,
    pub words: Vec<Token>,
}

pub struct Statements {
    pub agents: Option<Statement>,
    pub discount: Option<Statement>,
    pub values: Option<Statement>,
    pub states: Option<Statement>,
    pub actions: Option<Statement>,
    pub observations: Option<Statement>,
    pub start: Option<Statement>,
}

impl Statements {
    /// Reads the statements up to the first entry.
    pub fn read(tokens: &mut TokenStream) -> Result<Self> {
        let mut statements: [Option<Statement>; HEADER_KEYWORDS.len()] = Default::default();
        while tokens.peek_token(0)?.is_some_and(|token| !token.is_entry_keyword()) {
            let keyword = tokens.read_token("a keyword")?;
            let Some(index) = HEADER_KEYWORDS.iter().position(|name| keyword.is_keyword(name))
            else {
                return Err(keyword.make_error(format!(
                    "expected {} or an entry, found {}",
                    HEADER_KEYWORDS.join(", "),
                    keyword.to_quoted()
                )));
            };
            let name = HEADER_KEYWORDS[index];
            let start_modifier = if name == "start" { read_start_modifier(tokens)? } else { None };
            if !tokens.consume_keyword(":")? {
                return Err(keyword.make_error(format!("expected a colon after '{name}'")));
            }
            let mut words = Vec::new();
            while !tokens.is_at_boundary()? {
                let word = tokens.read_token("a word")?;
                tokens.scanner.charge_bytes(BYTES_PER_NAME + 3 * word.text.len())?;
                words.push(word);
            }
            if words.is_empty() {
                return Err(keyword.make_error(format!("'{name}:' is empty")));
            }
            if statements[index].is_some() {
                return Err(keyword.make_error(format!("'{name}:' comes twice")));
            }
            statements[index] = Some(Statement { keyword, start_modifier, words });
        }
        let mut words = statements.iter().flatten().flat_map(|statement| &statement.words);
        tokens.joins_signs = !words.any(|word| word.is_keyword("+") || word.is_keyword("-"));
        let [agents, discount, values, states, actions, observations, start] = statements;
        Ok(Self { agents, discount, values, states, actions, observations, start })
    }

    /// Returns the line of the first list for which [`has_ambiguous_names`] holds.
    pub fn find_ambiguous_names_line(&self) -> Option<u64> {
        let is_same_list =
            |left: &Token, right: &Token| self.agents.is_none() || left.line == right.line;
        let agent_lists = [&self.actions, &self.observations]
            .into_iter()
            .flatten()
            .flat_map(|statement| statement.words.chunk_by(is_same_list));
        let mut lists = self.states.iter().map(|statement| &statement.words[..]).chain(agent_lists);
        lists.find(|names| has_ambiguous_names(names)).map(|names| names[0].line)
    }
}

fn read_start_modifier(tokens: &mut TokenStream) -> Result<Option<StartModifier>> {
    if tokens.consume_keyword("include")? {
        return Ok(Some(StartModifier::Include));
    }
    Ok(tokens.consume_keyword("exclude")?.then_some(StartModifier::Exclude))
}
