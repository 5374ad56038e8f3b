//! Identifies the format of a text file from its first word.

use std::io::Read;

use super::decoding::{DecodedText, open_text};
use super::pomdp;
use super::scanner::Scanner;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Error, Result, SolveContext};

const PRISM_KEYWORDS: &str = "pomdp mdp dtmc ctmc pta popta ma smg nondeterministic probabilistic \
                              stochastic imdp idtmc ipomdp ctmdp lts hole init rate prob \
                              const formula global label module observable observables rewards";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DetectedFormat {
    Efg,
    LiteEfg,
    Pomdp,
    /// No keyword matched. The LiteEFG parser then reports a syntax error with its location.
    Unknown,
}

pub struct DetectedText<'a> {
    /// A scanner at the first byte that is not whitespace.
    pub scanner: Scanner<'a>,
    pub format: DetectedFormat,
}

/// Decodes `input` and detects its format. Returns [`Error::UnsupportedFormat`] with the text of an XML,
/// PRISM or DRN file.
pub fn detect_format<'a>(
    input: impl Read + 'a,
    memory_limit: &'a MemoryLimit,
    context: &'a SolveContext,
) -> Result<DetectedText<'a>> {
    let DecodedText { stream, has_byte_order_mark } = open_text(input)?;
    let mut scanner = Scanner::new(stream, memory_limit, context);
    scanner.skip_whitespace()?;
    if scanner.peek_byte()?.is_none() {
        return Err(Error::invalid_input("the file is empty".into()));
    }
    let word = scanner.peek_first_word()?.to_ascii_lowercase();
    if let Some(reason) = describe_unsupported_format(&word) {
        return Err(Error::invalid_input(reason));
    }
    let format = match &word[..] {
        [b'<', ..] => {
            // A byte-order mark overrides the encoding in the XML declaration.
            let prefix = if has_byte_order_mark { "\u{feff}" } else { "" };
            return Err(Error::UnsupportedFormat {
                format: "XML",
                contents: [prefix.as_bytes(), &scanner.read_to_end()?].concat(),
            });
        }
        word if is_prism_or_drn(word) => {
            return Err(Error::UnsupportedFormat {
                format: "PRISM or DRN",
                contents: scanner.read_to_end()?,
            });
        }
        word if pomdp::is_header_keyword(word) => DetectedFormat::Pomdp,
        [b'e', b'f', b'g', ..] if scanner.peek_byte()? != Some(b'#') => DetectedFormat::Efg,
        b"node" | b"infoset" => DetectedFormat::LiteEfg,
        _ => DetectedFormat::Unknown,
    };
    Ok(DetectedText { scanner, format })
}

fn is_prism_or_drn(word: &[u8]) -> bool {
    // A comment may follow the keyword without a space.
    let word_before_comment = word.split(|&byte| byte == b'/').next().unwrap_or_default();
    matches!(word, [b'/', b'/' | b'*', ..] | [b'@', ..])
        || PRISM_KEYWORDS.split(' ').any(|keyword| keyword.as_bytes() == word_before_comment)
}

/// Returns the error message for a known format that irrs does not read. `word` is in lowercase.
fn describe_unsupported_format(word: &[u8]) -> Option<String> {
    const POMDP_ADVICE: &str = "convert it to a .pomdp file";
    const BIFXML_ADVICE: &str = "for an influence diagram, export it as BIFXML";
    const GZIP_ADVICE: &str = "decompress it, or compress it with gzip";
    let (format, advice) = match word {
        [b'{', ..] => (
            "JSON, such as a JANI model or a saved strategy",
            "for a JANI model, export it as DRN with Storm",
        ),
        b"nfg" => ("a Gambit game in strategic form (.nfg)", "write the game as a tree in .efg"),
        b"domain" | b"instance" | b"non-fluents" => ("RDDL", POMDP_ADVICE),
        _ if word.starts_with(b"(define") => ("PDDL or PPDDL", POMDP_ADVICE),
        b"network" => ("a Bayesian network in BIF text", BIFXML_ADVICE),
        b"net" | b"net{" => ("a Hugin network (.net)", BIFXML_ADVICE),
        b"bayes" | b"markov" => ("a graphical model in UAI format", BIFXML_ADVICE),
        _ if word.starts_with(b"bzh") => ("compressed with bzip2", GZIP_ADVICE),
        _ if word.starts_with(b"\xfd7zxz") => ("compressed with xz", GZIP_ADVICE),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => ("compressed with Zstandard", GZIP_ADVICE),
        _ => return None,
    };
    Some(format!("the file is {format}, which irrs does not read; {advice}"))
}
