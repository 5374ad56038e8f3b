//! Monte Carlo simulation of episodes under a strategy.

use hashbrown::{HashMap, HashSet};

use crate::model::graph::Graph;
use crate::model::infosets::InfosetId;
use crate::model::rewards::{Payoffs, RewardEntry, RewardTable};
use crate::model::tree::{Node, NodeId};
use crate::numerics::digraph::find_strongly_connected_components;
use crate::numerics::rng::Rng;
use crate::runtime::memory_limit::{MemoryLimit, format_count};
use crate::{Error, Result, SolveContext};

/// In a graph with cycles, an episode is truncated once its cumulative discount falls below this
/// value.
const MIN_CUMULATIVE_DISCOUNT: f64 = 1e-12;
const MAX_EPISODE_STEPS: usize = 100_000_000;

#[derive(Clone, Copy)]
pub struct SimulationOptions<'a> {
    pub episode_count: usize,
    pub seed: u64,
    /// The payoffs to report. If they have a multi-reward model, the simulated graph must be its
    /// indexed problem or be derived from that problem.
    pub payoffs: &'a Payoffs,
}

pub struct Episode {
    /// The total of each payoff.
    pub totals: Vec<f64>,
    pub decision_count: u64,
}

/// Adds `weight` times `reward` to `totals`. If there is a `table`, `reward` is the key of a reward
/// vector.
fn add_reward(totals: &mut [f64], table: Option<&RewardTable>, weight: f64, reward: f64) {
    let scalar_entries = [RewardEntry { payoff: 0, amount: reward }];
    let entries = table.map_or(&scalar_entries[..], |table| table.entries(reward));
    for entry in entries.iter().filter(|entry| entry.amount != 0.0) {
        totals[entry.payoff as usize] += weight * entry.amount;
    }
}

impl Graph {
    /// Returns the rewards of all edges that are reachable from `source` under `strategy`.
    fn collect_reachable_rewards(&self, source: NodeId, strategy: &[f64]) -> Vec<f64> {
        let mut visited: HashSet<NodeId> = HashSet::from([source]);
        let (mut stack, mut rewards) = (vec![source], Vec::new());
        while let Some(id) = stack.pop() {
            let edges = self.weighted_edges(id, strategy);
            for (_, edge) in edges.filter(|&(probability, _)| probability > 0.0) {
                rewards.push(edge.reward);
                stack.extend(visited.insert(edge.child).then_some(edge.child));
            }
        }
        rewards
    }

    /// Returns the value of each node that is in a closed class under `strategy`: 0 or minus
    /// infinity. The entry is `None` for the nodes from which the simulation has to continue.
    fn compute_closed_class_values(&self, strategy: &[f64]) -> Vec<Option<f64>> {
        let support = |id| {
            let edges = self.weighted_edges(id, strategy);
            edges.filter(|&(probability, _)| probability > 0.0).map(|(_, edge)| edge)
        };
        let components = find_strongly_connected_components(self.stored_node_count(), |node| {
            support(NodeId(node as u32)).map(|edge| edge.child.0)
        });
        let mut component_values = vec![Some(0.0); components.len()];
        for id in self.node_ids() {
            let component = components[id.index()];
            let has_only_internal_edges =
                support(id).all(|edge| components[edge.child.index()] == component);
            let value = &mut component_values[component as usize];
            if !has_only_internal_edges
                || support(id).next().is_none()
                || self.missing_mass(id) > 0.0
            {
                *value = None;
            } else if support(id).any(|edge| edge.reward != 0.0) {
                *value = value.map(|_| f64::NEG_INFINITY);
            }
        }
        // A discounted cycle with rewards is simulated until the cumulative discount is negligible.
        for id in self.node_ids().filter(|&id| support(id).any(|edge| edge.factor < 1.0)) {
            let value = &mut component_values[components[id.index()] as usize];
            *value = value.filter(|&value| value == 0.0);
        }
        components.into_iter().map(|component| component_values[component as usize]).collect()
    }

    /// Returns `options.episode_count` independent episodes under `strategy`.
    pub fn simulate(
        &self,
        strategy: &[f64],
        options: SimulationOptions,
        context: &SolveContext,
    ) -> Result<Vec<Episode>> {
        self.simulate_with(strategy, options, |_, _| None, context)
    }

    /// Like [`Self::simulate`], but calls `override_action` with the episode index and the infoset
    /// at each decision. An action that the callback returns replaces the sampled action.
    pub(crate) fn simulate_with(
        &self,
        strategy: &[f64],
        SimulationOptions { episode_count, seed, payoffs }: SimulationOptions,
        mut override_action: impl FnMut(usize, InfosetId) -> Option<usize>,
        context: &SolveContext,
    ) -> Result<Vec<Episode>> {
        let table = payoffs.multi_reward.as_ref().map(|multi_reward| &*multi_reward.table);
        let payoff_count = payoffs.names.len();
        let bytes = (150.0 + 50.0 * payoff_count as f64) * episode_count as f64;
        MemoryLimit::default()
            .check_bytes(bytes, || format!("the simulation has {episode_count} episodes"))?;
        let mut reachable_reward_cache = HashMap::new();
        let closed_class_values = match self.has_cycles() {
            true => self.compute_closed_class_values(strategy),
            false => vec![None; self.stored_node_count()],
        };
        let mut rng = Rng::new(seed);
        let sample_episode = |episode_index: usize| {
            context.check_periodically(episode_index)?;
            let mut id = Self::ROOT;
            let mut totals = vec![0.0; payoff_count];
            let mut discount = 1.0;
            let mut decision_count = 0;
            add_reward(&mut totals, table, discount, self.arrays().start_reward);
            for step in 1..MAX_EPISODE_STEPS {
                if step.is_multiple_of(1 << 12) {
                    context.report_and_check(episode_index)?;
                }
                let node = self.node(id);
                if let Node::Leaf(payoff) = node {
                    add_reward(&mut totals, table, discount, payoff);
                    return Ok(Episode { totals, decision_count });
                }
                if let Some(class_value) = closed_class_values[id.index()] {
                    if class_value != 0.0 {
                        let rewards = reachable_reward_cache
                            .entry(id)
                            .or_insert_with(|| self.collect_reachable_rewards(id, strategy));
                        for &reward in &*rewards {
                            add_reward(&mut totals, table, f64::INFINITY, reward);
                        }
                    }
                    return Ok(Episode { totals, decision_count });
                }
                decision_count += u64::from(matches!(node, Node::Decision(_)));
                let mut remaining_mass = rng.sample_unit();
                let sampled_edge =
                    self.weighted_edges(id, strategy).find_map(|(probability, edge)| {
                        remaining_mass -= probability;
                        (remaining_mass < 0.0).then_some(edge)
                    });
                let forced_action = match node {
                    Node::Decision(infoset) => override_action(episode_index, infoset),
                    _ => None,
                };
                let Some(edge) = forced_action.map(|action| self.edge(id, action)).or(sampled_edge)
                else {
                    return Ok(Episode { totals, decision_count });
                };
                add_reward(&mut totals, table, discount, edge.reward);
                discount *= edge.factor;
                id = edge.child;
                if self.has_cycles() && discount < MIN_CUMULATIVE_DISCOUNT {
                    return Ok(Episode { totals, decision_count });
                }
            }
            Err(Error::too_large(format!(
                "a simulated episode exceeded the limit of {} steps",
                format_count(MAX_EPISODE_STEPS as f64)
            )))
        };
        (0..episode_count).map(sample_episode).collect()
    }
}
