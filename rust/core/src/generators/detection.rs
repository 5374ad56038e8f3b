//! The subgroup detection family: an agent queries the vertices of a graph for hidden subgroups.
//!
//! A chance node selects a placement. In each round the agent queries a vertex, which is a *hit* if
//! it belongs to a subgroup and a *miss* otherwise. An infoset is a set of hits, so the agent does
//! not recall its misses.
//!
//! Payoffs accumulate in the state and are attached to terminal nodes, not to edges, so that the
//! graph has the same polynomial as the tree.

use std::collections::BTreeMap;

use hashbrown::HashMap;

use super::network::{Network, NetworkSource};
use super::placement::{Placement, Subgroups};
use super::{Family, check_count};
use crate::model::graph::{NodeKind, Successor, Transition, TransitionSystem, explore};
use crate::model::infosets::{ActionSetId, InfosetId, Label, Labels};
use crate::numerics::rng::Rng;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Problem, Result, SolveContext};

const MAX_ROUND_COUNT: usize = 1_000_000;

#[derive(Clone, Debug)]
pub struct Detection {
    pub network: NetworkSource,
    pub round_count: usize,
    pub subgroups: Subgroups,
    /// The number of distinct placements to sample, or `None` to enumerate all placements.
    pub placement_count: Option<usize>,
    pub seed: u64,
}

/// The random part of a detection problem.
struct Instance {
    network: Network,
    placements: Vec<Placement>,
}

/// Returns the number of vertices in all subgroups of `placement`.
fn count_members(placement: &Placement) -> usize {
    placement.iter().map(|subgroup| subgroup.vertices.len()).sum()
}

impl Detection {
    fn sample_instance(&self) -> Result<Instance> {
        check_count("rounds", self.round_count, 1..=MAX_ROUND_COUNT)?;
        let mut rng = Rng::new(self.seed);
        let network = self.network.build_network(&mut rng)?;
        let placements =
            self.subgroups.generate_placements(&network, self.placement_count, &mut rng)?;
        Ok(Instance { network, placements })
    }

    /// Returns the node count of the subtree for a placement with `member_count` vertices.
    fn compute_subtree_size(&self, vertex_count: usize, member_count: usize) -> f64 {
        let miss_count = (vertex_count - member_count) as f64;
        // `sizes[k]` is the subtree size with `k` undetected members. Each iteration adds a round.
        let mut sizes = vec![1.0; member_count + 1];
        for _ in 0..self.round_count {
            for k in (1..=member_count).rev() {
                let size = 1.0 + k as f64 * sizes[k - 1] + miss_count * sizes[k];
                sizes[k] = size.min(f64::MAX);
            }
            if sizes[member_count] == f64::MAX {
                return f64::INFINITY;
            }
        }
        sizes[member_count]
    }

    fn compute_tree_size(&self, Instance { network, placements }: &Instance) -> f64 {
        let mut size_cache = BTreeMap::new();
        let subtree_sizes = placements.iter().map(count_members).map(|member_count| {
            *size_cache
                .entry(member_count)
                .or_insert_with(|| self.compute_subtree_size(network.vertex_count(), member_count))
        });
        1.0 + subtree_sizes.sum::<f64>()
    }

    /// Returns the number of pairs of a hit set and a remaining round count for `placement`, which
    /// estimates its decision nodes in the graph.
    fn estimate_decision_count(&self, placement: &Placement) -> f64 {
        let member_count = count_members(placement);
        let mut hit_set_count = 1.0;
        let mut decision_count = 0.0;
        for hit_count in 0..member_count.min(self.round_count) {
            decision_count += hit_set_count * (self.round_count - hit_count) as f64;
            hit_set_count *= (member_count - hit_count) as f64 / (hit_count + 1) as f64;
        }
        decision_count
    }
}

impl Family for Detection {
    fn count_nodes(&self, _: &MemoryLimit, _: &SolveContext) -> Result<f64> {
        self.sample_instance().map(|instance| self.compute_tree_size(&instance))
    }

    fn generate_problem(
        &self,
        memory_limit: &MemoryLimit,
        context: &SolveContext,
    ) -> Result<Problem> {
        let instance = self.sample_instance()?;
        let placements = instance.placements.iter();
        let decision_count: f64 =
            placements.map(|placement| self.estimate_decision_count(placement)).sum();
        let edge_count = decision_count * instance.network.vertex_count() as f64;
        memory_limit.check_graph_size("about", decision_count, edge_count)?;
        memory_limit.check_unrolled_size(self.compute_tree_size(&instance))?;
        let mut system = DetectionSystem {
            vertex_names: instance.network.vertex_names.into_iter().map(Label::from).collect(),
            round_count: self.round_count as u32,
            placements: instance.placements,
            vertex_rewards: Vec::new(),
            hit_sets: Vec::new(),
            hit_set_indices: HashMap::new(),
            successor_cache: HashMap::new(),
        };
        let labels = Labels::with_title("Subgroup detection");
        let root = Successor::State(State::Root);
        let builder = explore(&mut system, root, labels, memory_limit, context)?;
        builder.finish(context).map(Problem::Graph)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum State {
    /// The chance node that selects a placement.
    Root,
    Decision(DecisionState),
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct DecisionState {
    placement_index: u32,
    hit_set_index: u32,
    remaining_rounds: u32,
    /// The bits of the accumulated payoff, whose rounding depends on the order of the hits.
    payoff_bits: u64,
}

struct HitSet {
    /// The vertices that the agent has hit, in ascending order.
    vertices: Vec<usize>,
    /// The hit set's infoset, created when the first decision node with this hit set is expanded.
    infoset: Option<InfosetId>,
}

/// A hit on `vertex` after the hits of one hit set.
#[derive(PartialEq, Eq, Hash)]
struct Hit {
    hit_set_index: u32,
    vertex: usize,
}

struct DetectionSystem {
    vertex_names: Vec<Label>,
    round_count: u32,
    placements: Vec<Placement>,
    /// A buffer for each vertex's reward in the placement being expanded, or `None` for a miss.
    vertex_rewards: Vec<Option<f64>>,
    hit_sets: Vec<HitSet>,
    hit_set_indices: HashMap<Vec<usize>, u32>,
    /// The index of the hit set that results from each hit.
    successor_cache: HashMap<Hit, u32>,
}

impl DetectionSystem {
    fn format_vertices(&self, vertices: &[usize]) -> String {
        vertices.iter().map(|&vertex| &*self.vertex_names[vertex]).collect::<Vec<_>>().join(",")
    }

    /// Returns the index of the hit set with the sorted `vertices`.
    fn intern_hit_set(&mut self, vertices: Vec<usize>) -> u32 {
        *self.hit_set_indices.entry(vertices).or_insert_with_key(|vertices| {
            self.hit_sets.push(HitSet { vertices: vertices.clone(), infoset: None });
            self.hit_sets.len() as u32 - 1
        })
    }

    /// Returns the index of the hit set after `hit`.
    fn apply_hit(&mut self, hit: Hit) -> u32 {
        if let Some(&successor_index) = self.successor_cache.get(&hit) {
            return successor_index;
        }
        let previous_vertices = &self.hit_sets[hit.hit_set_index as usize].vertices;
        let mut vertices = [&previous_vertices[..], &[hit.vertex]].concat();
        vertices.sort_unstable();
        let successor_index = self.intern_hit_set(vertices);
        self.successor_cache.insert(hit, successor_index);
        successor_index
    }

    fn get_or_add_infoset(&mut self, hit_set_index: u32, labels: &mut Labels) -> InfosetId {
        let HitSet { vertices, infoset } = &self.hit_sets[hit_set_index as usize];
        let infoset = infoset.unwrap_or_else(|| {
            let actions = (0..self.vertex_names.len()).filter(|vertex| !vertices.contains(vertex));
            let action_set =
                labels.add_action_set(actions.map(|vertex| self.vertex_names[vertex].clone()));
            labels.add_infoset(format!("hits({})", self.format_vertices(vertices)), action_set)
        });
        *self.hit_sets[hit_set_index as usize].infoset.insert(infoset)
    }

    /// Appends a transition for each placement, and returns the root's action set.
    fn expand_root(
        &mut self,
        labels: &mut Labels,
        transitions: &mut Vec<Transition<State>>,
    ) -> ActionSetId {
        let hit_set_index = self.intern_hit_set(Vec::new());
        let probability = 1.0 / self.placements.len() as f64;
        transitions.extend((0..self.placements.len() as u32).map(|placement_index| {
            let state = State::Decision(DecisionState {
                placement_index,
                hit_set_index,
                remaining_rounds: self.round_count,
                payoff_bits: 0,
            });
            Transition { probability, ..Successor::State(state).into() }
        }));
        labels.add_action_set(self.placements.iter().map(|placement| {
            let subgroup_labels = placement.iter().map(|subgroup| {
                format!("({})x{}", self.format_vertices(&subgroup.vertices), subgroup.value())
            });
            subgroup_labels.collect::<Vec<_>>().join("+")
        }))
    }

    /// Appends a transition for each vertex that is not in the state's hit set.
    fn expand_decision(&mut self, state: DecisionState, transitions: &mut Vec<Transition<State>>) {
        let placement = &self.placements[state.placement_index as usize];
        self.vertex_rewards.clear();
        self.vertex_rewards.resize(self.vertex_names.len(), None);
        for subgroup in placement {
            for &vertex in &subgroup.vertices {
                self.vertex_rewards[vertex] = Some(subgroup.value());
            }
        }
        let hit_set_index = state.hit_set_index;
        let undetected_count =
            count_members(placement) - self.hit_sets[hit_set_index as usize].vertices.len();
        let payoff = f64::from_bits(state.payoff_bits);
        let next_state = DecisionState { remaining_rounds: state.remaining_rounds - 1, ..state };
        let is_last_round = next_state.remaining_rounds == 0;
        for vertex in 0..self.vertex_names.len() {
            let successor = match self.vertex_rewards[vertex] {
                None if is_last_round => Successor::Terminal(payoff),
                None => Successor::State(State::Decision(next_state)),
                Some(_) if self.hit_sets[hit_set_index as usize].vertices.contains(&vertex) => {
                    continue;
                }
                Some(reward) if is_last_round || undetected_count == 1 => {
                    Successor::Terminal(payoff + reward)
                }
                Some(reward) => Successor::State(State::Decision(DecisionState {
                    hit_set_index: self.apply_hit(Hit { hit_set_index, vertex }),
                    payoff_bits: (payoff + reward).to_bits(),
                    ..next_state
                })),
            };
            transitions.push(successor.into());
        }
    }
}

impl TransitionSystem for DetectionSystem {
    type State = State;

    fn expand(
        &mut self,
        state: State,
        labels: &mut Labels,
        transitions: &mut Vec<Transition<State>>,
    ) -> Result<NodeKind> {
        Ok(match state {
            State::Root => NodeKind::Chance(self.expand_root(labels, transitions)),
            State::Decision(state) => {
                self.expand_decision(state, transitions);
                NodeKind::Decision(self.get_or_add_infoset(state.hit_set_index, labels))
            }
        })
    }
}
