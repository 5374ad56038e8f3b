//! The adversary of a problem. It is stored separately, so that changing it does not copy the
//! problem.

use super::infosets::Labels;

/// Specifies the adversary. By default there is none, and all agents maximise the utility.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AdversarySpec {
    /// The index of the agent that knows the strategy of all others and minimises the utility.
    pub adversary: Option<u32>,
    /// Whether the adversary has perfect recall, which requires an acyclic problem. `None` means
    /// that the user has not specified it: the solvers then treat it as `false`, and the caller
    /// must first check with [`Graph::can_recall_help`](super::graph::Graph::can_recall_help) that
    /// this does not change the result.
    pub recall: Option<bool>,
}

impl AdversarySpec {
    /// Returns the specification of an `adversary` that is restricted to its infosets.
    pub fn against(adversary: u32) -> Self {
        Self { adversary: Some(adversary), recall: Some(false) }
    }

    /// Returns for each infoset whether it belongs to the team.
    pub fn compute_team_mask(self, labels: &Labels) -> Vec<bool> {
        labels.infosets.iter().map(|infoset| Some(infoset.agent) != self.adversary).collect()
    }
}
