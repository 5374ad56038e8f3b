//! The LiteEFG text format: `node` and `infoset` lines in any order, linked by node names.
//!
//! In the *path dialect*, a child's name is its parent's name extended by the action. In the
//! *explicit dialect*, which OpenSpiel exports use, a node lists its children's names as actions.
//!
//! Names grow with depth and make up most of a file, so the reader keeps only their 128-bit hashes.
//! `parser` turns the lines into records, and `assemble` links the records into a tree.

mod assemble;
mod comment_markers;
mod missing_mass;
mod node_names;
mod parser;
mod payoffs;
mod writer;

pub use writer::write_liteefg;

use super::scanner::Scanner;
use super::{LoadedProblem, ReadOptions};

pub fn read_liteefg(scanner: Scanner, options: &ReadOptions) -> crate::Result<LoadedProblem> {
    let mut parser = parser::Parser::new(scanner, options);
    parser.parse_lines()?;
    parser.assemble_problem(&options.payoff_selection)
}
