//! Metadata of a problem whose strategies are controllers.

use std::sync::Arc;

/// The memory of each agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Memory {
    /// This number of memory states.
    States(u32),
    /// The full history of the agent's observations.
    FullHistory,
}

impl Memory {
    /// Converts a number of memory states, where 0 means the full history.
    pub fn from_count(state_count: u32) -> Self {
        if state_count == 0 { Self::FullHistory } else { Self::States(state_count) }
    }

    /// Returns the number of memory states, or `None` for the full history.
    pub fn state_count(self) -> Option<u32> {
        if let Self::States(state_count) = self { Some(state_count) } else { None }
    }
}

/// The kind of controller that the strategies of a problem represent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ControllerInfo {
    /// The number of agents of the underlying POMDP, which have the lowest indices. 0 if memory was
    /// added to a problem that is not a POMDP.
    pub pomdp_agent_count: u32,
    pub horizon: Option<u32>,
    pub memory: Memory,
    /// Whether the utility is a negated cost.
    pub is_cost: bool,
}

/// The step, memory state and observation that an infoset represents in a controller.
///
/// With `k` memory states, action `a * k + m` of the infoset is action `a` of `base_action_set`
/// with next memory state `m`. An adversary has no memory, so its `k` may be 1 while that of the
/// other agents is larger.
#[derive(Clone, Debug)]
pub struct InfosetView {
    /// The index of the corresponding infoset in the problem without memory.
    pub base_infoset: u32,
    /// The action set of `base_infoset`.
    pub base_action_set: u32,
    /// The time step, which is always 0 without a horizon.
    pub step: u32,
    pub memory: u32,
    /// With [`Memory::FullHistory`], the memory states of a step are the preceding histories, and this is
    /// the history after this infoset.
    pub next_memory: u32,
    /// The latest observation in a POMDP, and otherwise the name of `base_infoset`.
    pub observation: Arc<str>,
}

impl ControllerInfo {
    pub fn is_pomdp(self) -> bool {
        self.pomdp_agent_count > 0
    }

    /// Returns whether `agent` is not an agent of the POMDP, such as an adversary that selects the
    /// POMDP. An external agent has no steps and no memory.
    pub fn is_external_agent(self, agent: u32) -> bool {
        self.is_pomdp() && agent >= self.pomdp_agent_count
    }

    /// Returns the name of an infoset. The components are joined by ", ", which no name in a POMDP
    /// file can contain.
    pub fn format_name(
        self,
        agent: Option<&str>,
        step: u32,
        memory: u32,
        observation: &str,
    ) -> String {
        let components = [
            agent.filter(|_| self.pomdp_agent_count > 1).map(String::from),
            self.horizon.map(|_| format!("step {}", step + 1)),
            self.memory
                .state_count()
                .filter(|&count| count > 1)
                .map(|_| format!("m{}", memory + 1)),
            Some(observation.into()),
        ];
        components.into_iter().flatten().collect::<Vec<_>>().join(", ")
    }
}
