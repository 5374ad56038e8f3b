//! Splits a property file into declarations and properties.
//!
//! Properties are only delimited here, so a file may hold unsupported ones beside the selected one.

use std::ops::Range;

use super::ast::{Constant, Definition};
use super::cursor::Parser;
use super::expression::CONSTANT_KEYWORDS;
use super::lexer::TokenKind;
use crate::error::{Result, Source, abbreviate, bail};

#[derive(Debug, Default)]
pub struct Declarations<'a> {
    pub constants: Vec<Constant<'a>>,
    pub formulas: Vec<Definition<'a>>,
    pub labels: Vec<Definition<'a>>,
}

/// One property of a file.
#[derive(Debug)]
pub struct PropertyEntry {
    /// Empty if the property has no name.
    pub name: String,
    /// The property on one line, abbreviated for messages.
    pub summary: String,
    /// The byte range of the property and its name.
    pub span: Range<usize>,
    /// The token range of the property without its name.
    pub(super) tokens: Range<usize>,
}

pub fn list_properties(text: &str) -> Result<Vec<PropertyEntry>> {
    Parser::new(text, Source::Objective, &[])?.split_properties(&mut Declarations::default())
}

/// Returns `text` with only the property whose name, or number from 1, is `selector`. The lines
/// keep their numbers.
pub fn select_property(text: &str, selector: &str) -> Result<String> {
    let entries = list_properties(text)?;
    if entries.is_empty() {
        bail!(argument = "objective", "the file has no property");
    }
    let is_selected = |&index: &usize| {
        !selector.is_empty()
            && (entries[index].name == selector || selector.parse() == Ok(index + 1))
    };
    let Some(selected) = (0..entries.len()).find(is_selected) else {
        let (selector, valid) = (abbreviate(selector), describe_properties(&entries));
        bail!(argument = "objective", "the file has no property '{selector}', but these: {valid}");
    };
    let (mut result, mut end) = (String::new(), 0);
    for (_, entry) in entries.iter().enumerate().filter(|&(index, _)| index != selected) {
        result.push_str(&text[end..entry.span.start]);
        result.extend(text[entry.span.clone()].matches(['\r', '\n']));
        end = entry.span.end;
    }
    Ok(result + &text[end..])
}

/// Lists the first properties of a file with their numbers, for a message.
pub fn describe_properties(entries: &[PropertyEntry]) -> String {
    const MAX_LISTED: usize = 12;
    let numbered = (1..).zip(entries).map(|(number, entry)| format!("{number}. {}", entry.summary));
    let ellipsis = (entries.len() > MAX_LISTED).then(|| "...".into());
    numbered.take(MAX_LISTED).chain(ellipsis).collect::<Vec<_>>().join("; ")
}

impl<'a> Parser<'a> {
    pub fn split_properties(
        &mut self,
        declarations: &mut Declarations<'a>,
    ) -> Result<Vec<PropertyEntry>> {
        let mut entries = Vec::new();
        while !self.is_at_end() {
            if self.peek().is_any(&CONSTANT_KEYWORDS) {
                declarations.constants.push(self.parse_constant()?);
            } else if self.accept("label") {
                declarations.labels.push(self.parse_definition(TokenKind::Quoted)?);
            } else if self.accept("formula") {
                declarations.formulas.push(self.parse_definition(TokenKind::Name)?);
            } else if !self.accept(";") {
                entries.push(self.skip_property());
            }
        }
        Ok(entries)
    }

    /// Skips a property of any kind. It needs no semicolon where the next one starts.
    fn skip_property(&mut self) -> PropertyEntry {
        let (first_index, first) = (self.position, self.peek());
        let has_name = first.kind == TokenKind::Quoted && self.peek_ahead(1).is(":");
        self.position += if has_name { 2 } else { 0 };
        let (body_index, mut depth) = (self.position, 0_isize);
        loop {
            let (last, next) = (self.advance(), self.peek());
            depth += isize::from(last.is_any(&["(", "[", "{"]));
            depth -= isize::from(last.is_any(&[")", "]", "}"]));
            let is_complete =
                depth <= 0 && (last.kind != TokenKind::Symbol || last.is_any(&[")", "]"]));
            let is_separated = last.is("]") || last.location.line < next.location.line;
            let starts_property = next.kind != TokenKind::Symbol || next.is_any(&["(", "!"]);
            if self.is_at_end() || next.is(";") || is_complete && is_separated && starts_property {
                return PropertyEntry {
                    name: if has_name { first.text.into() } else { String::new() },
                    summary: abbreviate(&self.format_tokens(first_index..self.position)),
                    span: first.start..last.end,
                    tokens: body_index..self.position,
                };
            }
        }
    }
}
