//! Cassandra's .pomdp format, and MADP's .dpomdp format for several agents.
//!
//! A file has a header of statements such as `states: 3`, followed by entries such as
//! `T: action : state : next_state 0.5`. The colon-separated parts of an entry are its *fields*.
//!
//! `tokens` splits the text. `statements`, `names` and `header` read the header. `entries` and
//! `fields` read the entries into `probability_table` and `reward_entries`, where a later entry
//! overwrites an earlier one.

mod entries;
mod fields;
mod header;
mod names;
mod probability_table;
mod reward_entries;
mod selection;
mod statements;
mod tokens;

pub use statements::is_header_keyword;

use super::scanner::Scanner;
use super::{PayoffSelection, ReadOptions};
use crate::model::pomdp::Pomdp;
use crate::runtime::error::require;
use crate::{Error, Result};
use names::IntegerMeaning;
use statements::Statements;
use tokens::TokenStream;

/// Interprets the header's `statements`, and reads the entries that remain in `tokens`.
fn build_pomdp(
    integer_meaning: IntegerMeaning,
    statements: &Statements,
    tokens: &mut TokenStream,
    options: &ReadOptions,
) -> Result<Pomdp> {
    let always_normalize = options.normalize_chance;
    let header = header::build_header(statements, integer_meaning, tokens, always_normalize)?;
    let tables = entries::read_entries(tokens, &header)?;
    let pomdp = tables.complete_pomdp(header.pomdp, always_normalize, tokens.scanner.context)?;
    Ok(if header.is_mdp { pomdp.into_fully_observable() } else { pomdp })
}

/// Reads a POMDP. If some names are integers that are also valid indices, reads the entries under
/// both meanings, and rejects the file if both succeed with different results.
pub fn read_pomdp(scanner: Scanner, options: &ReadOptions) -> Result<Pomdp> {
    require!(
        matches!(options.payoff_selection, PayoffSelection::Common | PayoffSelection::AllExcept(_)),
        "payoff",
        "the agents of this file share one reward"
    );
    let tokens = &mut TokenStream::new(scanner);
    let statements = &Statements::read(tokens)?;
    let Some(ambiguous_line) = statements.find_ambiguous_names_line() else {
        return build_pomdp(IntegerMeaning::Name, statements, tokens, options);
    };
    let entry_tokens = tokens.copy_remaining_tokens()?;
    let name_result = build_pomdp(IntegerMeaning::Name, statements, tokens, options);
    tokens.restore_tokens(entry_tokens);
    let index_result = build_pomdp(IntegerMeaning::Index, statements, tokens, options);
    let get_line =
        |error: &Error| if let Error::Line { line, .. } = error { *line } else { u64::MAX };
    match (name_result, index_result) {
        (Err(Error::Interrupted), _) | (_, Err(Error::Interrupted)) => Err(Error::Interrupted),
        (Ok(name_pomdp), Ok(index_pomdp)) if name_pomdp != index_pomdp => {
            let reason = "these names are numbers, so a number in an entry can be a name or an \
                 index from 0, and the two readings give different models. If the entries use \
                 indices, replace the names by their count. Otherwise rename them, as in s1 for 1";
            Err(Error::at_line(ambiguous_line, reason.into()))
        }
        (Ok(pomdp), _) | (_, Ok(pomdp)) => Ok(pomdp),
        // The meaning that fails at a later line is more probably the intended one.
        (Err(name_error), Err(index_error)) => {
            Err(if get_line(&index_error) > get_line(&name_error) {
                index_error
            } else {
                name_error
            })
        }
    }
}
