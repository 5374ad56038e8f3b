//! Reads the tokens of an .efg file: words, quoted strings and braces. Line breaks are whitespace.

use crate::io::decoding::{decode_label, quote_bytes};
use crate::io::number::{describe_decimal_comma, parse_number};
use crate::io::scanner::Scanner;
use crate::{Error, Result};

impl Scanner<'_> {
    /// Skips whitespace, and consumes the next byte if it is `expected_byte`. Returns whether it
    /// was.
    pub(super) fn consume_byte(&mut self, expected_byte: u8) -> Result<bool> {
        self.skip_whitespace()?;
        Ok(self.peek_byte()? == Some(expected_byte) && self.read_byte()?.is_some())
    }

    fn read_unquoted_word(&mut self) -> Result<&[u8]> {
        self.skip_whitespace()?;
        self.read_until(|bytes| {
            bytes.iter().position(|byte| matches!(byte, 0..=b' ' | b'{' | b'}' | b'"'))
        })
    }

    /// Consumes the next word, and returns an error that contrasts it with the `expected` token.
    pub(super) fn make_syntax_error(&mut self, expected: &str) -> Error {
        let word = self.skip_whitespace().and_then(|()| self.read_word().map(<[u8]>::to_vec));
        let actual = match word {
            Ok(word) if word.is_empty() => "the end of the file, which seems truncated".into(),
            Ok(word) => quote_bytes(&word),
            Err(error) => return error,
        };
        self.make_error(format!("expected {expected}, found {actual}"))
    }

    /// Applies `parse` to the next unquoted word. `expected` describes the word in an error.
    pub(super) fn parse_word<T>(
        &mut self,
        expected: &str,
        parse: impl FnOnce(&[u8]) -> std::result::Result<T, String>,
    ) -> Result<T> {
        match self.read_unquoted_word()? {
            [] => Err(self.make_syntax_error(expected)),
            word => parse(word).map_err(|reason| self.make_error(reason)),
        }
    }

    pub(super) fn read_integer(&mut self, expected: &str) -> Result<i64> {
        self.parse_word(expected, |word| {
            let integer = str::from_utf8(word).ok().and_then(|word| word.parse().ok());
            integer.ok_or_else(|| format!("expected {expected}, found {}", quote_bytes(word)))
        })
    }

    /// Returns the next token without its quotation marks and escapes, if it is a string.
    pub(super) fn read_string(&mut self) -> Result<Option<Vec<u8>>> {
        self.read_charged_string(|_| false)
    }

    /// Reads the optional header comment. Each metadata entry is charged, so only the memory limit
    /// bounds their number.
    pub(super) fn read_comment(&mut self) -> Result<Vec<u8>> {
        Ok(self.read_charged_string(|byte| byte == b']')?.unwrap_or_default())
    }

    /// Reads an optional string, and charges its text after each byte for which `ends_entry` holds.
    #[inline]
    fn read_charged_string(&mut self, ends_entry: impl Fn(u8) -> bool) -> Result<Option<Vec<u8>>> {
        if !self.consume_byte(b'"')? {
            return Ok(None);
        }
        let start_line = self.line();
        let mut text = Vec::new();
        let mut charged_length = 0;
        loop {
            match self.read_byte()? {
                Some(b'"') => return Ok(Some(text)),
                Some(b'\\') if self.peek_byte()? == Some(b'"') => text.extend(self.read_byte()?),
                Some(byte) => {
                    text.push(byte);
                    if ends_entry(byte) {
                        self.charge_bytes(100 + 4 * (text.len() - charged_length))?;
                        charged_length = text.len();
                    }
                }
                None => {
                    let reason = "a string has no closing quotation mark; the file seems truncated";
                    return Err(Error::at_line(start_line, reason.into()));
                }
            }
        }
    }

    /// Reads an optional string that must be valid UTF-8.
    pub(super) fn read_label(&mut self) -> Result<Option<String>> {
        self.skip_whitespace()?;
        let line = self.line();
        let Some(bytes) = self.read_string()? else { return Ok(None) };
        let label = String::from_utf8(bytes);
        label.or_else(|error| decode_label(error.as_bytes(), line).map(String::from)).map(Some)
    }

    /// Reads one payoff for each player, and the closing brace. Commas may separate the payoffs.
    pub(super) fn read_payoffs(&mut self, player_count: usize) -> Result<Vec<f64>> {
        let mut payoffs = Vec::new();
        let mut decimal_comma_hint = None;
        while !self.consume_byte(b'}')? && payoffs.len() <= player_count {
            self.parse_word("a payoff or '}'", |word| {
                let fields = word.split(|&byte| byte == b',').filter(|field| !field.is_empty());
                if fields.clone().count() > 1 {
                    decimal_comma_hint = Some(describe_decimal_comma(word));
                }
                fields
                    .take(player_count + 1)
                    .try_for_each(|field| parse_number(field).map(|payoff| payoffs.push(payoff)))
            })?;
        }
        if payoffs.len() != player_count {
            let hint = decimal_comma_hint.map(|hint| format!("; {hint}")).unwrap_or_default();
            return Err(self.make_error(format!(
                "an outcome needs one payoff for each of {player_count} players{hint}"
            )));
        }
        Ok(payoffs)
    }
}
