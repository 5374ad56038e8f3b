//! From text to syntax trees, for models and for properties.
//!
//! Keywords are reserved only where the grammar expects them, so `C` or `R` can name a constant.

pub mod ast;
mod cursor;
mod expression;
mod lexer;
pub mod program;
pub mod property;
pub mod property_file;
mod update;

/// The maximum nesting depth of brackets, operators and definitions. It bounds every recursion.
pub const MAX_DEPTH: usize = 400;

pub const INTERVALS_MESSAGE: &str =
    "the model has interval probabilities, which irrs does not read";
