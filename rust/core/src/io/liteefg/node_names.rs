//! The relation between node names and action labels in the two LiteEFG dialects.

use std::borrow::Cow;

use crate::io::labels::decode_escapes;

/// The root's name in the path dialect.
pub const ROOT_NAME: &[u8] = b"/";

/// Extends a node's `name` to the common prefix of its children's names in the path dialect.
/// `player` is the node's 1-based player number, or `None` for a chance node.
pub fn append_child_prefix(name: &mut Vec<u8>, player: Option<u32>) {
    if name != ROOT_NAME {
        name.push(b'/');
    }
    match player {
        None => name.extend(b"C:"),
        Some(digit @ ..10) => name.extend([b'P', b'0' + digit as u8, b':']),
        Some(player) => name.extend(format!("P{player}:").bytes()),
    }
}

/// Decodes the percent escapes in `text` if `is_encoded` holds and `text` is valid UTF-8.
pub fn unescape_label(text: &[u8], is_encoded: bool) -> Cow<'_, [u8]> {
    if is_encoded
        && text.contains(&b'%')
        && let Ok(label) = str::from_utf8(text)
    {
        return decode_escapes(label).into_bytes().into();
    }
    text.into()
}

/// Returns an action's label in the explicit dialect: `child_name` without the prefix
/// `parent_name`. The prefix may lack the parent's final encoded line break.
pub fn infer_action_label<'a>(parent_name: &[u8], child_name: &'a [u8]) -> Cow<'a, [u8]> {
    let prefix = parent_name
        .strip_suffix(b"%0A")
        .filter(|prefix| !child_name.starts_with(parent_name) && child_name.starts_with(prefix));
    let suffix = child_name.strip_prefix(prefix.unwrap_or(parent_name)).unwrap_or(child_name);
    unescape_label(suffix.strip_suffix(b"/").unwrap_or(suffix), true)
}
