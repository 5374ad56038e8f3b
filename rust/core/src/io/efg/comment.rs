//! The sentences that irrs stores in the header comment of an .efg file. Other programs display the
//! comment but do not interpret it.

use crate::io::metadata::parse_finite_numbers;
use crate::{Error, Result};

/// The player name for a problem with a single unnamed agent.
pub const DEFAULT_PLAYER_NAME: &str = "Agent";

const ENCODED_MARKER: &str = "Labels are percent-encoded.";
const SINGLE_AGENT_MARKER: &str = "The players stand for the payoffs of one agent.";
const WEIGHTS_MARKER: &str = "irrs maximises their sum with these weights:";

pub struct HeaderComment {
    /// Whether the labels are percent-encoded, because Gambit or OpenSpiel would reject one of
    /// them.
    pub is_encoded: bool,
    /// Whether the players only name payoffs, while the first player owns all infosets.
    pub has_single_agent: bool,
    /// The weight of each player's payoff in the utility.
    pub weights: Option<Vec<f64>>,
}

impl HeaderComment {
    pub fn to_text(&self) -> String {
        let mut fragments = Vec::new();
        fragments.extend(self.is_encoded.then(|| ENCODED_MARKER.to_owned()));
        fragments.extend(self.has_single_agent.then(|| SINGLE_AGENT_MARKER.to_owned()));
        if let Some(weights) = &self.weights {
            fragments.push(WEIGHTS_MARKER.to_owned());
            fragments.extend(weights.iter().map(|weight| format!("{weight:?}")));
        }
        fragments.join(" ")
    }

    /// Finds the markers in `text`, which may also contain text that a user has added.
    pub fn from_text(text: &str, player_count: usize, line: u64) -> Result<Self> {
        let parse_weights = |(_, suffix): (&str, &str)| {
            let words: Vec<_> = suffix.split_whitespace().take(player_count).collect();
            let weights =
                parse_finite_numbers(&words).filter(|weights| weights.len() == player_count);
            weights.ok_or_else(|| {
                let reason = format!("expected {player_count} numbers after '{WEIGHTS_MARKER}'");
                Error::at_line(line, reason)
            })
        };
        Ok(Self {
            is_encoded: text.contains(ENCODED_MARKER),
            has_single_agent: text.contains(SINGLE_AGENT_MARKER),
            weights: text.split_once(WEIGHTS_MARKER).map(parse_weights).transpose()?,
        })
    }
}
