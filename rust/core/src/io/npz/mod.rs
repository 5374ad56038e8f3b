//! The native format: the arrays of a tree or graph in a NumPy .npz archive, without pickles.
//!
//! `writer` and `reader` handle the nodes and labels, and `payoffs` and `states` each handle one
//! further group of arrays. `npy` encodes a single array, and `migrations` covers earlier versions.
//!
//! All labels are concatenated in the array `text`, with their byte lengths in `text_lengths`. The
//! order is: title, actions, infoset names, node labels, agent names, observations of the views.

mod migrations;
mod npy;
mod payoffs;
mod reader;
mod states;
mod writer;

pub use reader::read_archive;
pub use writer::write_archive;

pub const ZIP_MAGIC: &[u8] = b"PK";
/// The format version that the writer produces.
const CURRENT_VERSION: u32 = 7;
