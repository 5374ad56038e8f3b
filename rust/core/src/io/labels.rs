//! Labels in the text formats: interning of action sets for the readers, and a reversible
//! encoding for the writers, since other programs restrict the characters of a label.

use std::fmt::Write;

use hashbrown::{HashMap, HashSet};
use percent_encoding::percent_decode_str;

use super::decoding::decode_label;
use super::scanner::Scanner;
use crate::Result;
use crate::model::infosets::{ActionSetId, Labels};

/// A node's actions beyond this count are charged to the memory limit while they are read.
pub const MAX_UNCHARGED_ACTIONS: usize = 1_000;

/// Collects one node's action labels at a time, and maps equal lists to one action set.
#[derive(Default)]
pub struct ActionSetInterner {
    /// The current node's labels, each prefixed with its length as a little-endian `u32`.
    current_key: Vec<u8>,
    action_sets: HashMap<Vec<u8>, ActionSetId>,
}

impl ActionSetInterner {
    #[inline]
    pub fn push_label(&mut self, label: &[u8]) {
        self.current_key.extend((label.len() as u32).to_le_bytes());
        self.current_key.extend_from_slice(label);
    }

    /// Returns the action set with the labels pushed since the last call. Adds a new one to
    /// `labels`.
    pub fn finish_action_set(
        &mut self,
        labels: &mut Labels,
        scanner: &mut Scanner,
    ) -> Result<ActionSetId> {
        if let Some(&action_set) = self.action_sets.get(&self.current_key) {
            self.current_key.clear();
            return Ok(action_set);
        }
        let mut remaining_bytes = self.current_key.as_slice();
        let actions = std::iter::from_fn(|| {
            let length = u32::from_le_bytes(remaining_bytes.split_off(..4)?.try_into().ok()?);
            let label = remaining_bytes.split_off(..length as usize)?;
            Some(decode_label(label, scanner.line()))
        });
        let action_set = labels.add_action_set(actions.collect::<Result<Vec<_>>>()?);
        let action_count = labels.action_set(action_set).len();
        scanner.charge_bytes(100 + 3 * self.current_key.len() + 48 * action_count)?;
        self.action_sets.insert(std::mem::take(&mut self.current_key), action_set);
        Ok(action_set)
    }
}

/// Precedes the index that makes a duplicate label unique. Percent-encoding never produces it.
const DUPLICATE_MARKER: &str = "%_";

/// Percent-encodes each character for which `is_reserved` holds, given its byte offset.
pub fn escape_characters(label: &str, is_reserved: impl Fn(usize, char) -> bool) -> String {
    let mut escaped_label = String::new();
    for (offset, character) in label.char_indices() {
        if is_reserved(offset, character) {
            character.to_string().bytes().for_each(|byte| _ = write!(escaped_label, "%{byte:02X}"));
        } else {
            escaped_label.push(character);
        }
    }
    escaped_label
}

/// Percent-encodes whitespace, control characters and the `reserved_characters`.
pub fn escape_word(word: &str, reserved_characters: &str) -> String {
    escape_characters(word, |_, character| {
        character.is_whitespace()
            || character.is_control()
            || reserved_characters.contains(character)
    })
}

/// Returns unique, nonempty labels. A blank label becomes its 1-based index, which is how irrs
/// displays it. A duplicate gets a suffix that [`decode_escapes`] removes.
pub fn encode_labels<'a>(
    labels: impl Iterator<Item = &'a str>,
    escape_label: impl Fn(&str) -> String,
) -> Vec<String> {
    let mut used_labels = HashSet::new();
    let encoded_labels = (1usize..).zip(labels).map(|(index, label)| {
        let label = if label.trim().is_empty() { index.to_string() } else { escape_label(label) };
        match used_labels.insert(label.clone()) {
            true => label,
            false => format!("{label}{DUPLICATE_MARKER}{index}"),
        }
    });
    encoded_labels.collect()
}

/// Inverts [`encode_labels`]. A label that is not percent-encoded UTF-8 is returned unchanged.
pub fn decode_escapes(label: &str) -> String {
    let stem = label
        .trim_end_matches(|character: char| character.is_ascii_digit())
        .strip_suffix(DUPLICATE_MARKER);
    percent_decode_str(stem.unwrap_or(label)).decode_utf8().unwrap_or(label.into()).into_owned()
}

/// Returns a label for the action that represents missing mass. No existing action starts with it.
pub fn choose_missing_mass_label(labels: &Labels) -> String {
    let mut candidate = String::from("lost");
    while labels.action_sets.iter().flatten().any(|label| label.starts_with(&candidate)) {
        candidate.push('_');
    }
    candidate
}

/// Returns the default name of the player with the 1-based `player_number`.
pub fn format_player_name(player_number: usize) -> String {
    format!("player {player_number}")
}
