//! The sets of indices that the fields of an entry select.

use super::tokens::TokenStream;
use crate::Result;

/// The states, joint actions or joint observations that one field selects.
#[derive(Clone, Debug)]
pub enum Selection {
    /// Every index below this count.
    All(usize),
    /// Indices in ascending order.
    Subset(Vec<u32>),
}

impl Selection {
    pub fn from_index(index: u32) -> Self {
        Self::Subset(vec![index])
    }

    pub fn len(&self) -> usize {
        match self {
            Self::All(count) => *count,
            Self::Subset(indices) => indices.len(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        (0..self.len())
            .map(move |i| if let Self::Subset(indices) = self { indices[i] } else { i as u32 })
    }

    pub fn contains(&self, index: u32) -> bool {
        !matches!(self, Self::Subset(indices) if indices.binary_search(&index).is_err())
    }
}

/// Returns the table rows of the selected joint `actions` and `states`.
///
/// Charges `bytes_per_row` for each row, even if the row is overwritten. The memory limit therefore
/// also bounds the time for a file that overwrites a large table repeatedly.
pub fn select_rows(
    actions: &Selection,
    states: &Selection,
    state_count: usize,
    bytes_per_row: usize,
    tokens: &mut TokenStream,
) -> Result<Vec<usize>> {
    tokens
        .scanner
        .charge_bytes((actions.len() * states.len()).saturating_mul(bytes_per_row + 8))?;
    tokens.scanner.context.report_and_check(0)?;
    let rows = actions.iter().flat_map(|action| {
        states.iter().map(move |state| action as usize * state_count + state as usize)
    });
    Ok(rows.collect())
}
