//! Splits a .pomdp file into words and colons, with unlimited lookahead. Removes comments and
//! quotation marks.

use std::collections::VecDeque;

use crate::io::decoding::quote_bytes;
use crate::io::number::{compute_rounding_bound, parse_number};
use crate::io::scanner::Scanner;
use crate::{Error, Result};

/// Lookahead tokens beyond this count are charged to the memory limit.
const MAX_UNCHARGED_LOOKAHEAD: usize = 16;

#[derive(Clone, Debug)]
pub struct Token {
    pub text: Vec<u8>,
    pub line: u64,
}

/// A probability, with the error that rounding to its printed decimals may have caused.
#[derive(Clone, Copy)]
pub struct Probability {
    pub value: f64,
    pub rounding_bound: f64,
}

impl Probability {
    pub fn from_exact(value: f64) -> Self {
        Self { value, rounding_bound: 0.0 }
    }
}

impl Token {
    /// Compares the token with `keyword`, ignoring ASCII case.
    pub fn is_keyword(&self, keyword: &str) -> bool {
        self.text.eq_ignore_ascii_case(keyword.as_bytes())
    }

    /// Returns whether the token is one of the keywords that begin an entry.
    pub fn is_entry_keyword(&self) -> bool {
        ["T", "O", "R"].iter().any(|keyword| self.is_keyword(keyword))
    }

    pub fn is_wildcard(&self) -> bool {
        self.is_keyword("*")
    }

    pub fn is_index(&self) -> bool {
        self.parse_index().is_some()
    }

    pub fn is_number(&self) -> bool {
        self.parse_number().is_ok()
    }

    /// Parses a nonnegative integer, saturating at `u64::MAX`.
    pub fn parse_index(&self) -> Option<u64> {
        let digits =
            str::from_utf8(&self.text).ok().filter(|_| self.text.iter().all(u8::is_ascii_digit))?;
        Some(digits.parse().unwrap_or(u64::MAX))
    }

    pub fn parse_number(&self) -> Result<f64> {
        parse_number(&self.text).map_err(|reason| self.make_error(reason))
    }

    pub fn parse_probability(&self) -> Result<Probability> {
        match self.parse_number()? {
            ..0.0 => Err(self.make_error(format!("probability {} is negative", self.to_quoted()))),
            value => {
                Ok(Probability { value, rounding_bound: compute_rounding_bound(&self.text, value) })
            }
        }
    }

    /// Returns the token's text as it appears in an error message.
    pub fn to_quoted(&self) -> String {
        quote_bytes(&self.text)
    }

    /// Returns an error at the token's line.
    pub fn make_error(&self, reason: impl Into<String>) -> Error {
        Error::at_line(self.line, reason.into())
    }
}

pub struct TokenStream<'a> {
    pub scanner: Scanner<'a>,
    lookahead: VecDeque<Token>,
    /// The line of the most recently consumed token.
    pub line: u64,
    /// Whether a lone `+` or `-` is joined to the next word. False if the header uses one as a
    /// name.
    pub joins_signs: bool,
}

impl<'a> TokenStream<'a> {
    pub fn new(scanner: Scanner<'a>) -> Self {
        Self { scanner, lookahead: VecDeque::new(), line: 1, joins_signs: false }
    }

    fn skip_comments(&mut self) -> Result<()> {
        self.scanner.skip_whitespace()?;
        while self.scanner.peek_byte()? == Some(b'#') {
            self.scanner.read_rest_of_line()?;
            self.scanner.skip_whitespace()?;
        }
        Ok(())
    }

    fn scan_word(&mut self) -> Result<Vec<u8>> {
        let find_delimiter =
            |bytes: &[u8]| bytes.iter().position(|&byte| byte <= b' ' || b":#".contains(&byte));
        Ok(self.scanner.read_until(find_delimiter)?.to_vec())
    }

    /// Returns the text between the next byte, a quotation mark, and another one on the same line.
    fn scan_quoted_string(&mut self) -> Result<Vec<u8>> {
        self.scanner.read_byte()?;
        let text =
            self.scanner.read_until(|bytes| memchr::memchr3(b'"', b'\n', b'\r', bytes))?.to_vec();
        if text.is_empty() || self.scanner.peek_byte()? != Some(b'"') {
            let reason = "a quoted name is empty, or does not end on its line";
            return Err(self.scanner.make_error(reason));
        }
        self.scanner.read_byte().map(|_| text)
    }

    /// Appends at least one token to the lookahead. Returns `false` at the end of the file.
    fn scan_token(&mut self) -> Result<bool> {
        self.skip_comments()?;
        let line = self.scanner.line();
        let mut text = match self.scanner.peek_byte()? {
            None => return Ok(false),
            Some(b':') => self.scanner.read_byte()?.into_iter().collect(),
            Some(b'"') => self.scan_quoted_string()?,
            Some(_) => self.scan_word()?,
        };
        // A signed number may follow a wildcard without a space.
        if matches!(text[..], [b'*', b'+' | b'-', ..]) {
            self.lookahead.push_back(Token { text: vec![text.remove(0)], line });
        }
        if self.joins_signs && matches!(text[..], [b'+' | b'-']) {
            self.skip_comments()?;
            text.extend(self.scan_word()?);
        }
        self.lookahead.push_back(Token { text, line });
        if self.lookahead.len() > MAX_UNCHARGED_LOOKAHEAD {
            self.scanner.charge_bytes(2 * size_of::<Token>())?;
        }
        Ok(true)
    }

    /// Returns the unconsumed token at `offset`, where 0 is the next token.
    pub fn peek_token(&mut self, offset: usize) -> Result<Option<&Token>> {
        while self.lookahead.len() <= offset && self.scan_token()? {}
        Ok(self.lookahead.get(offset))
    }

    /// Returns a copy of all unconsumed tokens, for [`Self::restore_tokens`].
    pub fn copy_remaining_tokens(&mut self) -> Result<VecDeque<Token>> {
        self.peek_token(usize::MAX)?;
        Ok(self.lookahead.clone())
    }

    pub fn restore_tokens(&mut self, tokens: VecDeque<Token>) {
        self.lookahead = tokens;
    }

    pub fn has_keyword_at(&mut self, offset: usize, keyword: &str) -> Result<bool> {
        Ok(self.peek_token(offset)?.is_some_and(|token| token.is_keyword(keyword)))
    }

    /// Returns whether there is a token at `offset`, and it is on `line`.
    pub fn is_on_line(&mut self, offset: usize, line: u64) -> Result<bool> {
        Ok(self.peek_token(offset)?.is_some_and(|token| token.line == line))
    }

    /// Consumes the next token. `expected` describes it in the error at the end of the file.
    pub fn read_token(&mut self, expected: &str) -> Result<Token> {
        self.peek_token(0)?;
        let token = self.lookahead.pop_front().ok_or_else(|| {
            self.make_error(format!(
                "expected {expected}, found the end of the file; is it truncated?"
            ))
        })?;
        self.line = token.line;
        Ok(token)
    }

    /// Consumes the next token if it is `keyword`. Returns whether it was.
    pub fn consume_keyword(&mut self, keyword: &str) -> Result<bool> {
        Ok(self.has_keyword_at(0, keyword)? && self.read_token(keyword).map(|_| true)?)
    }

    /// Returns whether the file ends at `offset`, or has a word there that a colon follows.
    pub fn has_boundary_at(&mut self, offset: usize) -> Result<bool> {
        Ok(self.peek_token(offset)?.is_none() || self.has_keyword_at(offset + 1, ":")?)
    }

    /// Returns whether the file ends here, or the next statement or entry begins: a word and a
    /// colon, `start include:` or `start exclude:`.
    pub fn is_at_boundary(&mut self) -> Result<bool> {
        let has_modifier =
            self.has_keyword_at(1, "include")? || self.has_keyword_at(1, "exclude")?;
        let is_start_statement =
            has_modifier && self.has_keyword_at(0, "start")? && self.has_keyword_at(2, ":")?;
        Ok(is_start_statement || self.has_boundary_at(0)?)
    }

    /// Returns an error at the line of the most recently consumed token.
    pub fn make_error(&self, reason: impl Into<String>) -> Error {
        Error::at_line(self.line, reason.into())
    }
}
