//! The parser's state, and its operations on single tokens.

use super::MAX_DEPTH;
use super::lexer::{Token, TokenKind, tokenize};
use super::update::find_update_groups;
use crate::error::{Error, Location, Result, Source, abbreviate};

pub struct Parser<'a> {
    pub text: &'a str,
    pub tokens: Vec<Token<'a>>,
    pub position: usize,
    /// Tokens from this index on read as `End`. Lookahead sets it to delimit a value.
    pub limit: usize,
    /// For each token, whether it opens a bracket that contains an assignment.
    pub is_update_group: Vec<bool>,
    depth: usize,
}

impl<'a> Parser<'a> {
    pub fn new(text: &'a str, source: Source, atoms: &[&str]) -> Result<Self> {
        let tokens = tokenize(text, source, atoms)?;
        let (limit, is_update_group) = (tokens.len() - 1, find_update_groups(&tokens));
        Ok(Self { text, tokens, position: 0, limit, is_update_group, depth: 0 })
    }

    pub fn get_token(&self, index: usize) -> Token<'a> {
        match index < self.limit {
            true => self.tokens[index],
            false => Token { kind: TokenKind::End, ..self.tokens[self.limit] },
        }
    }

    pub fn peek(&self) -> Token<'a> {
        self.get_token(self.position)
    }

    pub fn peek_ahead(&self, offset: usize) -> Token<'a> {
        self.get_token(self.position + offset)
    }

    pub fn get_location(&self) -> Location {
        self.peek().location
    }

    pub fn is_at_end(&self) -> bool {
        self.position >= self.limit
    }

    pub fn advance(&mut self) -> Token<'a> {
        let token = self.peek();
        self.position += usize::from(!self.is_at_end());
        token
    }

    /// Consumes the next token if it is the keyword or symbol `text`.
    pub fn accept(&mut self, text: &str) -> bool {
        self.accept_any(&[text]).is_some()
    }

    pub fn accept_any(&mut self, texts: &[&str]) -> Option<&'a str> {
        self.peek().is_any(texts).then(|| self.advance().text)
    }

    pub fn expect(&mut self, text: &str) -> Result<()> {
        if self.accept(text) { Ok(()) } else { Err(self.make_syntax_error(&format!("\"{text}\""))) }
    }

    pub fn expect_kind(&mut self, kind: TokenKind) -> Result<&'a str> {
        if self.peek().kind == kind {
            return Ok(self.advance().text);
        }
        Err(self.make_syntax_error(match kind {
            TokenKind::Quoted => "a name in quotes",
            TokenKind::Primed => "a primed variable, such as x'",
            _ => "a name",
        }))
    }

    pub fn expect_name(&mut self) -> Result<&'a str> {
        self.expect_kind(TokenKind::Name)
    }

    pub fn make_syntax_error(&self, expected: &str) -> Error {
        let token = self.tokens[self.position];
        let actual = match token.kind {
            TokenKind::End => "the end of the text".into(),
            _ => format!("'{}'", abbreviate(&self.text[token.start..token.end])),
        };
        token.location.make_error(format!("expecting {expected}, but found {actual}"))
    }

    /// Runs `parse` one nesting level deeper.
    pub fn parse_nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth >= MAX_DEPTH {
            let cause = format!("operators and brackets nest beyond the limit of {MAX_DEPTH}");
            return Err(self.get_location().make_error(cause));
        }
        self.depth += 1;
        let result = parse(self);
        self.depth -= 1;
        result
    }

    /// Runs `parse` on the tokens before the index `end`.
    pub fn parse_until<T>(
        &mut self,
        end: usize,
        parse: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let outer_limit = self.limit;
        self.limit = end.min(outer_limit);
        let result = parse(self);
        self.limit = outer_limit;
        result
    }

    /// Parses one or more items with `separator` between them.
    pub fn parse_list<T>(
        &mut self,
        separator: &str,
        mut parse_item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = vec![parse_item(self)?];
        while self.accept(separator) {
            items.push(parse_item(self)?);
        }
        Ok(items)
    }

    /// Iterates over the indices of the tokens outside brackets, up to the end of the enclosing
    /// bracket, list item or statement. A bracket counts as its opening token.
    pub fn scan_top_level(&self) -> impl Iterator<Item = usize> {
        let get_next = |&index: &usize| Some(self.tokens.get(index)?.group_end + 1);
        std::iter::successors(Some(self.position), get_next)
            .take_while(|&index| index < self.limit && !self.tokens[index].is_any(&[")", ",", ";"]))
    }

    /// Returns the source of the tokens in `range`, with one space for each gap between them.
    pub fn format_tokens(&self, range: std::ops::Range<usize>) -> String {
        let mut text = String::new();
        for index in range.clone() {
            let token = self.tokens[index];
            if index > range.start && self.tokens[index - 1].end < token.start {
                text.push(' ');
            }
            text.push_str(&self.text[token.start..token.end]);
        }
        text
    }
}
