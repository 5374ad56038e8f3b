//! Estimates the size of a POMDP's graph before the graph is built.

use super::{Distribution, Pomdp};
use crate::model::infosets::Memory;
use crate::{Result, SolveContext};

/// The number of steps that are counted individually. Each later step counts as the last of these.
const MAX_COUNTED_STEPS: u64 = 64;

#[derive(Clone, Copy, Default)]
pub struct GraphSize {
    pub node_count: f64,
    pub edge_count: f64,
}

/// Returns, for each state, the sorted union of the supports of its rows in `table`.
fn collect_supports(table: &[Distribution], state_count: usize) -> Vec<Vec<u32>> {
    let mut supports = vec![Vec::new(); state_count];
    for (row, distribution) in table.iter().enumerate() {
        supports[row % state_count].extend(distribution.iter().map(|outcome| outcome.index));
    }
    for support in &mut supports {
        support.sort_unstable();
        support.dedup();
    }
    supports
}

impl Pomdp {
    /// Returns the size of one step. `history_counts` has, for each state, the number of joint
    /// observation histories that the agents distinguish. Each agent enters the step in one of
    /// `incoming_memory_count` memory states, and selects the next memory state with its action.
    fn estimate_step_size(
        &self,
        history_counts: &[f64],
        incoming_memory_count: f64,
        memory: Memory,
    ) -> GraphSize {
        let agent_count = self.agents.len() as i32;
        let memory_count = memory.state_count().map_or(1.0, f64::from);
        let mut node_count =
            history_counts.iter().sum::<f64>() * incoming_memory_count.powi(agent_count);
        let mut size = GraphSize::default();
        for agent in &self.agents {
            let edge_count = node_count * agent.actions.len() as f64 * memory_count;
            size.node_count += node_count;
            size.edge_count += edge_count;
            node_count = edge_count / incoming_memory_count;
        }
        let joint_memory_count = memory_count.powi(agent_count);
        // Only a transition with several outcomes needs a chance node.
        let rows = self.transitions.iter().enumerate();
        for (row, distribution) in rows.filter(|(_, distribution)| distribution.len() > 1) {
            let history_count = history_counts[row % self.states.len()];
            let chance_node_count = match memory {
                Memory::FullHistory => history_count,
                Memory::States(_) => history_count.min(1.0) * joint_memory_count,
            };
            size.node_count += chance_node_count;
            size.edge_count += chance_node_count * distribution.len() as f64;
        }
        size
    }

    /// Returns an overestimate of the graph's size, by propagating history counts from the initial
    /// states to the reachable states.
    pub(super) fn estimate_graph_size(
        &self,
        horizon: Option<u64>,
        memory: Memory,
        context: &SolveContext,
    ) -> Result<GraphSize> {
        let state_count = self.states.len();
        let observation_counts: Vec<f64> = collect_supports(&self.observations, state_count)
            .iter()
            .map(|support| support.len() as f64)
            .collect();
        let successors = collect_supports(&self.transitions, state_count);
        let memory_count = memory.state_count().map_or(1.0, f64::from);
        let mut history_counts = vec![0.0; state_count];
        for state in self.initial_distribution.iter().map(|outcome| outcome.index as usize) {
            history_counts[state] = self.initial_observations.get(state).map_or(1, Vec::len) as f64;
        }
        let mut total_size = self.estimate_step_size(&history_counts, 1.0, memory);
        let step_count = horizon.unwrap_or(MAX_COUNTED_STEPS);
        for step in 1..step_count.min(MAX_COUNTED_STEPS) {
            context.report_and_check(0)?;
            // Without a horizon all steps share their nodes, so the counts accumulate.
            let mut next_counts =
                if horizon.is_some() { vec![0.0; state_count] } else { history_counts.clone() };
            for (next_states, &history_count) in successors.iter().zip(&history_counts) {
                for next_state in next_states.iter().map(|&state| state as usize) {
                    next_counts[next_state] += history_count * observation_counts[next_state];
                }
            }
            // A history is a recalled prefix followed by an observation that its state can emit.
            let prefix_length = match memory {
                Memory::FullHistory => {
                    step as i32 - i32::from(self.initial_observations.is_empty())
                }
                Memory::States(_) => 0,
            };
            let prefix_count = (self.joint_observation_count() as f64).powi(prefix_length);
            history_counts = next_counts
                .iter()
                .zip(&observation_counts)
                .map(|(count, observation_count)| count.min(prefix_count * observation_count))
                .collect();
            let is_last_counted_step = step + 1 == MAX_COUNTED_STEPS;
            let multiplicity = match horizon {
                None => f64::from(is_last_counted_step),
                Some(_) if is_last_counted_step => (step_count - step) as f64,
                Some(_) => 1.0,
            };
            if multiplicity > 0.0 {
                let step_size = self.estimate_step_size(&history_counts, memory_count, memory);
                total_size.node_count += multiplicity * step_size.node_count;
                total_size.edge_count += multiplicity * step_size.edge_count;
            }
        }
        Ok(total_size)
    }
}
