//! Errors, source locations and the progress callback.

use std::fmt;

/// The reason why a model or a property yields no task.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// The input is invalid, unsupported or past a limit. The message names the cause.
    Input(String),
    /// The argument `name`, which is `objective` or `constants`, is invalid.
    Argument { name: &'static str, reason: String },
    /// The monitor cancelled the work.
    Interrupted,
}

pub type Result<T> = std::result::Result<T, Error>;

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Input(message) => formatter.write_str(message),
            Self::Argument { name, reason } => write!(formatter, "{name}: {reason}"),
            Self::Interrupted => formatter.write_str("interrupted"),
        }
    }
}

impl std::error::Error for Error {}

/// Returns an [`Error::Input`], or an [`Error::Argument`], with a formatted message.
macro_rules! bail {
    (argument = $name:literal, $($reason:tt)+) => {
        return Err($crate::error::Error::Argument { name: $name, reason: format!($($reason)+) })
    };
    ($($message:tt)+) => { return Err($crate::error::Error::Input(format!($($message)+))) };
}
pub(crate) use bail;

/// The size of a model under construction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    pub state_count: usize,
    pub choice_count: usize,
    pub transition_count: usize,
}

/// Called at short intervals during long work. An error from the callback cancels the work.
pub type Monitor<'a> = &'a dyn Fn(Progress) -> Result<()>;

/// The text that a token comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Model,
    Objective,
    Constants,
}

/// A position in a source. Lines and columns count from 1.
#[derive(Clone, Copy, Debug)]
pub struct Location {
    pub source: Source,
    pub line: u32,
    pub column: u32,
}

impl Location {
    pub fn make_error(self, cause: impl fmt::Display) -> Error {
        let Self { source, line, column } = self;
        match source {
            Source::Model => Error::Input(format!("line {line}, column {column}: {cause}")),
            Source::Objective => Error::Argument {
                name: "objective",
                reason: format!("line {line}, column {column}: {cause}"),
            },
            Source::Constants => {
                Error::Argument { name: "constants", reason: format!("column {column}: {cause}") }
            }
        }
    }
}

/// Truncates user text for a message, and replaces its control characters.
pub fn abbreviate(text: &str) -> String {
    const MAX_CHARACTERS: usize = 200;
    let sanitize = |c: char| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c };
    let head: String = text.chars().take(MAX_CHARACTERS).map(sanitize).collect();
    if text.chars().nth(MAX_CHARACTERS).is_some() { head + "..." } else { head }
}

/// Formats a count with thousands separators.
pub fn format_count(count: usize) -> String {
    match count {
        0..1000 => count.to_string(),
        _ => format!("{},{:03}", format_count(count / 1000), count % 1000),
    }
}

/// Describes an unknown `name`, with the most similar of the `valid` names and a list of them.
pub fn describe_unknown(kind: &str, name: &str, mut valid: Vec<&str>) -> String {
    valid.sort_unstable();
    let name = abbreviate(name);
    let count_common_prefix = |other: &str| {
        name.bytes().zip(other.bytes()).take_while(|(a, b)| a.eq_ignore_ascii_case(b)).count()
    };
    let nearest = valid.iter().rev().max_by_key(|other| count_common_prefix(other));
    let hint = nearest
        .filter(|other| 2 * count_common_prefix(other) >= name.len().max(other.len()))
        .map(|other| format!(" Did you mean '{}'?", abbreviate(other)))
        .unwrap_or_default();
    format!("unknown {kind} '{name}'.{hint} Valid: {}", abbreviate(&valid.join(", ")))
}
