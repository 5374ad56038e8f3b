//! Splits text into tokens, and pairs the brackets.

use super::MAX_DEPTH;
use crate::error::{Location, Result, Source};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenKind {
    Number,
    Name,
    /// A name with a prime. The text excludes the prime.
    Primed,
    /// A name in quotes. The text excludes the quotes.
    Quoted,
    Symbol,
    End,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub kind: TokenKind,
    pub text: &'a str,
    pub location: Location,
    /// The byte range in the source, including a prime or quotes.
    pub start: usize,
    pub end: usize,
    /// The index of the matching `)` for a `(`, and otherwise the token's own index.
    pub group_end: usize,
}

impl Token<'_> {
    /// Whether the token is the keyword or symbol `text`.
    pub fn is(&self, text: &str) -> bool {
        matches!(self.kind, TokenKind::Name | TokenKind::Symbol) && self.text == text
    }

    pub fn is_any(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }
}

const LONG_SYMBOLS: [&str; 7] = ["<=>", "=>", "->", "<=", ">=", "!=", ".."];

fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

fn measure_number(bytes: &[u8]) -> usize {
    let skip_digits =
        |start: usize| start + bytes[start..].iter().take_while(|b| b.is_ascii_digit()).count();
    let mut end = skip_digits(0);
    if bytes.get(end) == Some(&b'.') && bytes.get(end + 1) != Some(&b'.') {
        end = skip_digits(end + 1);
    }
    match bytes[end..] {
        [b'e' | b'E', b'0'..=b'9', ..] => skip_digits(end + 1),
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => skip_digits(end + 2),
        _ => end,
    }
}

/// The first token of a text.
struct Lexeme<'a> {
    kind: TokenKind,
    text: &'a str,
    byte_count: usize,
}

fn scan_lexeme<'a>(rest: &'a str, location: Location, atoms: &[&str]) -> Result<Lexeme<'a>> {
    let verbatim = |kind, byte_count| Lexeme { kind, text: &rest[..byte_count], byte_count };
    let bytes = rest.as_bytes();
    let matches_atom = |atom: &&&str| {
        rest.starts_with(**atom)
            && (atom.ends_with(')') || !bytes.get(atom.len()).is_some_and(|&b| is_name_byte(b)))
    };
    if let Some(atom) = atoms.iter().filter(matches_atom).max_by_key(|atom| atom.len()) {
        return Ok(verbatim(TokenKind::Quoted, atom.len()));
    }
    let lexeme = match bytes {
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
            verbatim(TokenKind::Number, measure_number(bytes))
        }
        [first, ..] if is_name_byte(*first) => {
            let length = bytes.iter().take_while(|&&byte| is_name_byte(byte)).count();
            let after = rest[length..].trim_start_matches([' ', '\t']);
            match after.starts_with('\'') {
                true => Lexeme {
                    byte_count: rest.len() - after.len() + 1,
                    ..verbatim(TokenKind::Primed, length)
                },
                false => verbatim(TokenKind::Name, length),
            }
        }
        [b'"', ..] => match rest[1..].find(['"', '\n', '\r']) {
            Some(length) if bytes[length + 1] == b'"' => {
                Lexeme { kind: TokenKind::Quoted, text: &rest[1..=length], byte_count: length + 2 }
            }
            _ => return Err(location.make_error("the quoted name has no closing quote")),
        },
        _ => {
            let symbol = LONG_SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol));
            verbatim(TokenKind::Symbol, symbol.map_or(rest.ceil_char_boundary(1), |s| s.len()))
        }
    };
    if lexeme.text.contains(char::REPLACEMENT_CHARACTER) {
        return Err(location.make_error("the text is not valid UTF-8; save the file as UTF-8"));
    }
    Ok(lexeme)
}

/// Returns the tokens of `text`, with a final `End`. Each of `atoms` is read as one quoted name.
pub fn tokenize<'a>(text: &'a str, source: Source, atoms: &[&str]) -> Result<Vec<Token<'a>>> {
    let mut tokens: Vec<Token> = Vec::new();
    let mut open_brackets = Vec::new();
    let mut location = Location { source, line: 1, column: 1 };
    let (mut rest, mut block_comment_end) = (text, 0);
    while let Some(character) = rest.chars().next() {
        let start = text.len() - rest.len();
        let byte_count = if character == '\n' || (character == '\r' && !rest.starts_with("\r\n")) {
            location = Location { source, line: location.line.saturating_add(1), column: 0 };
            1
        } else if character.is_whitespace() || start < block_comment_end {
            character.len_utf8()
        } else if rest.starts_with("//") {
            rest.find(['\n', '\r']).unwrap_or(rest.len())
        } else if let Some(comment) = rest.strip_prefix("/*") {
            let length =
                comment.find("*/").ok_or_else(|| location.make_error("the comment has no */"))?;
            block_comment_end = start + length + "/**/".len();
            1
        } else {
            let Lexeme { kind, text, byte_count } = scan_lexeme(rest, location, atoms)?;
            let index = tokens.len();
            let end = start + byte_count;
            tokens.push(Token { kind, text, location, start, end, group_end: index });
            if tokens[index].is("(") {
                open_brackets.push(index);
            } else if tokens[index].is(")")
                && let Some(opening) = open_brackets.pop()
            {
                tokens[opening].group_end = index;
            }
            if open_brackets.len() > MAX_DEPTH {
                let cause = format!("brackets nest beyond the limit of {MAX_DEPTH}");
                return Err(location.make_error(cause));
            }
            byte_count
        };
        location.column = location.column.saturating_add(rest[..byte_count].chars().count() as u32);
        rest = &rest[byte_count..];
    }
    let (end, group_end) = (text.len(), tokens.len());
    tokens.push(Token { kind: TokenKind::End, text: "", location, start: end, end, group_end });
    Ok(tokens)
}
