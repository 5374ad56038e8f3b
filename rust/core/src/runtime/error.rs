//! The error type of the core.

use std::fmt;

/// An argument that resolves an error. Each interface writes it in its own syntax.
#[derive(Clone, Debug)]
pub struct Suggestion {
    pub argument: &'static str,
    /// The value to pass, as Python source, if a specific one is needed.
    pub value: Option<&'static str>,
    /// The predicate of a sentence whose subject is `argument`, such as "raises the limit".
    pub effect: String,
}

/// The cause of an error in the user's input, with the arguments that resolve it.
#[derive(Clone, Debug)]
pub struct Message {
    pub reason: String,
    pub suggestions: Vec<Suggestion>,
}

impl From<String> for Message {
    fn from(reason: String) -> Self {
        Self { reason, suggestions: Vec::new() }
    }
}

impl fmt::Display for Message {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.reason)?;
        self.suggestions.iter().try_for_each(|Suggestion { argument, value, effect }| match value {
            Some(value) => write!(formatter, "; {argument}={value} {effect}"),
            None => write!(formatter, "; {argument} {effect}"),
        })
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The argument `name` is outside its valid range.
    #[error("{name}: {reason}")]
    Argument { name: &'static str, reason: String },
    /// A text file is invalid at `line`, counted from 1.
    #[error("line {line}: {message}")]
    Line { line: u64, message: Message },
    /// The tree node with preorder index `node` is invalid.
    #[error("node {node}: {reason}")]
    Node { node: usize, reason: String },
    /// The input is invalid as a whole.
    #[error("{0}")]
    InvalidInput(Message),
    /// The computation would exceed the node limit or the memory limit.
    #[error("{0}")]
    TooLarge(Message),
    /// Some strategy has an infinite expected reward. The string describes its cycle.
    #[error("{0}")]
    Unbounded(String),
    /// An episode can reach an infoset and a memory state for which the controller has no rule.
    #[error("the controller has no rule for infoset {infoset} in memory state {memory}")]
    MissingRule { infoset: u32, memory: u32 },
    /// Policy evaluation cannot reach its tolerance in floating-point arithmetic.
    #[error(
        "this strategy's value cannot be found to 1e-9: the linear system of its cycles is \
         ill-conditioned and too dense to factorise, or an exit probability is below 1e-290. \
         Give a horizon, or a lower discount"
    )]
    Inaccurate,
    /// The file is XML, PRISM or DRN. `contents` is for the reader of that `format`.
    #[error("the file is {format}, which the core does not read")]
    UnsupportedFormat { format: &'static str, contents: Vec<u8> },
    /// Reading or writing failed.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// An internal invariant does not hold.
    #[error("this is a bug in irrs, so please report it with the problem: {0}")]
    Bug(String),
    /// The deadline has passed, or the caller has cancelled the computation.
    #[error("interrupted")]
    Interrupted,
}

/// The variants of [`Error`] from which a search can recover.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    TooLarge,
    Unbounded,
    Inaccurate,
    Interrupted,
}

impl Error {
    pub fn invalid_input(reason: String) -> Self {
        Self::InvalidInput(reason.into())
    }

    pub fn too_large(reason: String) -> Self {
        Self::TooLarge(reason.into())
    }

    pub fn at_line(line: u64, reason: String) -> Self {
        Self::Line { line, message: reason.into() }
    }

    /// Adds `line` as the location of an [`Error::InvalidInput`]. Other variants are unchanged.
    pub fn with_line(self, line: u64) -> Self {
        match self {
            Self::InvalidInput(message) => Self::Line { line, message },
            error => error,
        }
    }

    /// Adds a [`Suggestion`] to a variant that has a [`Message`].
    pub fn suggest(
        mut self,
        argument: &'static str,
        value: Option<&'static str>,
        effect: impl Into<String>,
    ) -> Self {
        if let Self::Line { message, .. } | Self::InvalidInput(message) | Self::TooLarge(message) =
            &mut self
        {
            message.suggestions.push(Suggestion { argument, value, effect: effect.into() });
        }
        self
    }

    fn kind(&self) -> Option<ErrorKind> {
        match self {
            Self::TooLarge(_) => Some(ErrorKind::TooLarge),
            Self::Unbounded(_) => Some(ErrorKind::Unbounded),
            Self::Inaccurate => Some(ErrorKind::Inaccurate),
            Self::Interrupted => Some(ErrorKind::Interrupted),
            _ => None,
        }
    }
}

pub trait IgnoreErrors<T> {
    /// Maps an error of one of these `kinds` to `Ok(None)`, and a value to `Ok(Some(value))`.
    fn ignore_errors(self, kinds: &[ErrorKind]) -> Result<Option<T>>;
}

impl<T> IgnoreErrors<T> for Result<T> {
    fn ignore_errors(self, kinds: &[ErrorKind]) -> Result<Option<T>> {
        match self {
            Err(error) if error.kind().is_some_and(|kind| kinds.contains(&kind)) => Ok(None),
            result => result.map(Some),
        }
    }
}

pub type Result<T> = std::result::Result<T, Error>;

/// Returns an [`Error::Argument`] unless the condition holds.
macro_rules! require {
    ($condition:expr, $name:expr, $($reason:tt)+) => {
        let is_satisfied: bool = $condition;
        if !is_satisfied {
            return Err($crate::Error::Argument { name: $name, reason: format!($($reason)+) });
        }
    };
}
pub(crate) use require;

pub(crate) fn check_tolerance(tolerance: f64) -> Result<()> {
    require!(tolerance >= 0.0, "tol", "must be at least 0, not {tolerance}");
    Ok(())
}

/// Returns `text` in quotes for an error message, truncated and with control characters replaced.
pub(crate) fn quote_text(text: &str) -> String {
    const MAX_CHAR_COUNT: usize = 80;
    let to_printable = |c: char| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c };
    let prefix: String = text.chars().take(MAX_CHAR_COUNT).map(to_printable).collect();
    let ellipsis = if text.chars().nth(MAX_CHAR_COUNT).is_some() { "..." } else { "" };
    format!("'{prefix}{ellipsis}'")
}
