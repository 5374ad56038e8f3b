//! Gambit's .efg format: a header, then chance (`c`), player (`p`) and terminal (`t`) nodes in
//! preorder.

mod comment;
mod reader;
mod tokens;
mod writer;

pub use reader::read_efg;
pub use writer::write_efg;
