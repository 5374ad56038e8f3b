//! The header's lists of agents, states, actions and observations. A list is a count, or names.

use hashbrown::HashMap;

use super::tokens::Token;
use crate::Result;
use crate::io::decoding::decode_label;
use crate::model::infosets::Label;
use crate::model::pomdp::make_numbered_labels;

/// The meaning of every integer that refers to a list for which [`has_ambiguous_names`] holds.
#[derive(Clone, Copy, PartialEq)]
pub enum IntegerMeaning {
    Name,
    Index,
}

/// Returns whether one of the `names` is an integer that equals the index of another name.
pub fn has_ambiguous_names(names: &[Token]) -> bool {
    (0u64..).zip(names).any(|(index, name)| {
        name.parse_index().is_some_and(|integer| integer != index && integer < names.len() as u64)
    })
}

/// Returns the length of a list. The result is a float, because a declared count can be huge.
pub fn parse_list_length(words: &[Token]) -> Result<f64> {
    match words {
        [word] if word.parse_index() == Some(0) => {
            Err(word.make_error("the count must be at least 1"))
        }
        [word] if word.is_index() => word.parse_number(),
        [word] if word.is_number() => Err(word.make_error("the count must be an integer")),
        _ => Ok(words.len() as f64),
    }
}

/// Resolves the names and indices of one list.
pub struct NameTable {
    /// The description of an item in error messages, such as "state".
    item_description: String,
    /// The items' names, or generated labels if the header has only a count.
    pub labels: Vec<Label>,
    /// Empty if the header has only a count.
    indices: HashMap<Vec<u8>, u32>,
    /// `None` unless the names are ambiguous.
    integer_meaning: Option<IntegerMeaning>,
}

impl NameTable {
    /// If `words` is a count, the labels consist of `label_prefix` and an index.
    pub fn new(
        words: &[Token],
        item_description: String,
        label_prefix: &str,
        integer_meaning: IntegerMeaning,
    ) -> Result<Self> {
        let item_count = parse_list_length(words)? as usize;
        let mut indices = HashMap::new();
        let labels = if matches!(words, [word] if word.is_index()) {
            make_numbered_labels(label_prefix, item_count)
        } else {
            for (index, word) in (0..).zip(words) {
                if word.is_wildcard() || indices.insert(word.text.clone(), index).is_some() {
                    let name = word.to_quoted();
                    return Err(
                        word.make_error(format!("{name} cannot name another {item_description}"))
                    );
                }
            }
            let labels = words.iter().map(|word| decode_label(&word.text, word.line));
            labels.map(|label| label.map(Label::from)).collect::<Result<_>>()?
        };
        let integer_meaning = has_ambiguous_names(words).then_some(integer_meaning);
        Ok(Self { item_description, labels, indices, integer_meaning })
    }

    pub fn item_count(&self) -> usize {
        self.labels.len()
    }

    pub fn has_names(&self) -> bool {
        !self.indices.is_empty()
    }

    pub fn contains_name(&self, token: &Token) -> bool {
        self.indices.contains_key(&token.text)
    }

    /// Returns the index of the item that `token` refers to by name or by index.
    pub fn resolve_token(&self, token: &Token) -> Result<u32> {
        let Self { item_description, integer_meaning, .. } = self;
        let integer =
            token.parse_index().filter(|_| *integer_meaning != Some(IntegerMeaning::Name));
        let may_be_name = integer.is_none() || integer_meaning.is_none();
        match (self.indices.get(&token.text).filter(|_| may_be_name), integer) {
            (Some(&index), _) => Ok(index),
            (None, Some(index)) if index < self.item_count() as u64 => Ok(index as u32),
            (None, Some(_)) => Err(token.make_error(format!(
                "there is no {item_description} with index {}; the indices are 0 to {}",
                token.to_quoted(),
                self.item_count() - 1
            ))),
            (None, None) => Err(token.make_error(format!(
                "{} is no {item_description} that the header names",
                token.to_quoted()
            ))),
        }
    }
}
