//! The arrays that map a graph's nodes to named model states. They are optional in every version.

use std::io::{Read, Seek, Write};

use super::npy::{ArrayReader, ArrayWriter, make_archive_error, split_strings};
use crate::Result;
use crate::model::graph::{GraphBuilder, UNNAMED_STATE};
use crate::model::infosets::Label;

pub fn write_states(
    parts: &GraphBuilder,
    writer: &mut ArrayWriter<impl Write + Seek>,
) -> Result<()> {
    if parts.states.is_empty() {
        return Ok(());
    }
    let names = &parts.labels.states;
    writer.write_integers("node_states", parts.states.iter().copied())?;
    writer.write_integers("state_name_lengths", names.iter().map(|name| name.len() as u32))?;
    writer.write_text("state_names", &names.concat())
}

/// Sets the state names and each node's state in `builder`, if the archive has them.
pub fn read_states(
    reader: &mut ArrayReader<impl Read + Seek>,
    builder: &mut GraphBuilder,
) -> Result<()> {
    if !reader.has_array("node_states") {
        return Ok(());
    }
    let node_states = reader.read_integers_as("node_states", 8.0, |state| state)?;
    let name_lengths = reader.read_integers("state_name_lengths")?;
    let name_bytes = reader.read_bytes("state_names")?;
    let is_valid = |&state: &u32| state == UNNAMED_STATE || (state as usize) < name_lengths.len();
    builder.labels.states = split_strings(&name_bytes, &name_lengths)
        .map(|name| name.map(Label::from))
        .collect::<Option<_>>()
        .filter(|_| node_states.iter().all(is_valid))
        .ok_or_else(|| make_archive_error("its states' names are invalid"))?;
    builder.states = node_states;
    Ok(())
}
