//! Sparse beliefs and the Bayesian belief update on a [`SparsePomdp`].

use super::sparse_pomdp::SparsePomdp;
use super::sparse_vector::{SparseEntry, SparseVector, find_max_weight, sum_weights};
use crate::model::infosets::InfosetId;
use crate::numerics::rng::Rng;

/// An unnormalised distribution over the decision nodes of one infoset.
#[derive(Clone, Debug)]
pub struct Belief {
    pub infoset: InfosetId,
    pub nodes: SparseVector,
}

impl Belief {
    pub fn mass(&self) -> f64 {
        sum_weights(&self.nodes)
    }

    /// Removes the nodes whose weight is less than `min_fraction` times the largest weight.
    pub fn truncate(&mut self, min_fraction: f64) {
        let min_weight = min_fraction * find_max_weight(&self.nodes);
        self.nodes.retain(|entry| entry.weight >= min_weight);
    }

    pub fn into_normalized(mut self) -> Self {
        let mass = self.mass();
        self.nodes.iter_mut().for_each(|entry| entry.weight /= mass);
        self
    }
}

/// Returns an index with probability proportional to its weight, or `None` if no weight is
/// positive.
pub fn sample_index(weights: impl Iterator<Item = f64> + Clone, rng: &mut Rng) -> Option<usize> {
    let mut remaining_mass = rng.sample_unit() * weights.clone().sum::<f64>();
    let mut sampled_index = None;
    for (index, weight) in weights.enumerate().filter(|&(_, weight)| weight > 0.0) {
        sampled_index = Some(index);
        remaining_mass -= weight;
        if remaining_mass < 0.0 {
            break;
        }
    }
    sampled_index
}

/// Returns the `index` field of an entry that is sampled by weight, or `None` if no weight is
/// positive.
pub fn sample_from_vector(vector: &[SparseEntry], rng: &mut Rng) -> Option<u32> {
    sample_index(vector.iter().map(|entry| entry.weight), rng).map(|k| vector[k].index)
}

/// The outcome of advancing a distribution to the next decision.
pub struct BeliefTransition {
    /// The expected reward until the next decision.
    pub reward: f64,
    /// One belief per possible observation. A belief's mass is the probability of its observation,
    /// times the mass of the original distribution.
    pub beliefs: Vec<Belief>,
}

/// Computes belief updates, with scratch buffers that are reused between calls.
pub struct BeliefUpdater {
    /// A dense accumulator by node. All elements are 0 between calls.
    weights: Vec<f64>,
    /// The nodes with positive weight, grouped by height.
    nodes_by_height: Vec<Vec<u32>>,
    /// For each infoset, the index of its belief in the output under construction, or `u32::MAX`.
    belief_indices: Vec<u32>,
    /// The estimated number of multiplications so far. Callers add their own work to this counter.
    pub work: usize,
}

impl BeliefUpdater {
    pub fn new(model: &SparsePomdp) -> Self {
        Self {
            weights: vec![0.0; model.nodes.len()],
            nodes_by_height: vec![Vec::new()],
            belief_indices: vec![u32::MAX; model.layout.num_infosets()],
            work: 0,
        }
    }

    /// Overwrites `successors` with the distribution after taking `action` at `nodes`. Returns the
    /// expected immediate reward.
    #[inline]
    pub fn predict(
        &mut self,
        model: &SparsePomdp,
        nodes: &[SparseEntry],
        action: u32,
        successors: &mut SparseVector,
    ) -> f64 {
        let mut reward = 0.0;
        successors.clear();
        for &SparseEntry { index: node, weight } in nodes {
            let state_action = model.nodes[node as usize].state + action;
            reward += weight * model.reward(state_action);
            self.work += 1 + model.successors(state_action).len();
            for &SparseEntry { index: successor, weight: probability } in
                model.successors(state_action)
            {
                if self.weights[successor as usize] == 0.0 && weight * probability > 0.0 {
                    successors.push(SparseEntry::new(successor, 0.0));
                }
                self.weights[successor as usize] += weight * probability;
            }
        }
        for entry in successors {
            entry.weight = std::mem::take(&mut self.weights[entry.index as usize]);
        }
        reward
    }

    #[inline]
    fn add_weight(&mut self, model: &SparsePomdp, node: u32, weight: f64) {
        if self.weights[node as usize] == 0.0 && weight > 0.0 {
            let height = model.nodes[node as usize].height as usize;
            if height >= self.nodes_by_height.len() {
                self.nodes_by_height.resize_with(height + 1, Vec::new);
            }
            self.nodes_by_height[height].push(node);
        }
        self.weights[node as usize] += weight;
    }

    /// Propagates the distribution `nodes` through all chance nodes, and splits the result by
    /// observation.
    pub fn observe(&mut self, model: &SparsePomdp, nodes: &[SparseEntry]) -> BeliefTransition {
        let mut reward = 0.0;
        self.nodes_by_height.truncate(4);
        nodes.iter().for_each(|entry| self.add_weight(model, entry.index, entry.weight));
        for height in (1..self.nodes_by_height.len()).rev() {
            while let Some(node) = self.nodes_by_height[height].pop() {
                let weight = std::mem::take(&mut self.weights[node as usize]);
                let state_action = model.nodes[node as usize].state;
                reward += weight * model.reward(state_action);
                self.work += 2 * model.successors(state_action).len();
                for successor in model.successors(state_action) {
                    self.add_weight(model, successor.index, weight * successor.weight);
                }
            }
        }
        let mut beliefs: Vec<Belief> = Vec::new();
        let capacity = nodes.len().min(self.nodes_by_height[0].len());
        self.work += 2 * self.nodes_by_height[0].len();
        for node in self.nodes_by_height[0].drain(..) {
            let infoset =
                model.nodes[node as usize].infoset.expect("a node of height 0 is a decision node");
            let belief_index = &mut self.belief_indices[infoset.index()];
            if *belief_index == u32::MAX {
                *belief_index = beliefs.len() as u32;
                beliefs.push(Belief { infoset, nodes: Vec::with_capacity(capacity) });
            }
            let weight = std::mem::take(&mut self.weights[node as usize]);
            beliefs[*belief_index as usize].nodes.push(SparseEntry::new(node, weight));
        }
        beliefs.iter().for_each(|belief| self.belief_indices[belief.infoset.index()] = u32::MAX);
        BeliefTransition { reward, beliefs }
    }

    /// Returns the transition from taking `action` at `nodes` to the next decision.
    pub fn apply_action(
        &mut self,
        model: &SparsePomdp,
        nodes: &[SparseEntry],
        action: u32,
    ) -> BeliefTransition {
        let mut successors = Vec::new();
        let immediate_reward = self.predict(model, nodes, action, &mut successors);
        let BeliefTransition { reward, beliefs } = self.observe(model, &successors);
        BeliefTransition { reward: immediate_reward + reward, beliefs }
    }

    /// Returns the transition from the start of an episode to the first decision.
    pub fn start_episode(&mut self, model: &SparsePomdp) -> BeliefTransition {
        let BeliefTransition { reward, beliefs } =
            self.observe(model, model.initial_distribution());
        BeliefTransition { reward: model.reward(model.initial_state_action) + reward, beliefs }
    }
}
