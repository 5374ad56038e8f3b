//! The random family: trees with random shapes, probabilities, infosets and payoffs.
//!
//! The shape is sampled before everything else. Counting the nodes therefore needs only the shape,
//! and the published and the default variant have the same shape for a seed.

use std::collections::BTreeMap;

use super::{Family, check_count, check_payoff_range, check_probability};
use crate::model::infosets::{InfosetId, Labels};
use crate::model::tree::{Tag, TreeBuilder};
use crate::numerics::rng::Rng;
use crate::runtime::error::require;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Problem, Result, SolveContext};

/// The maximum number of actions at one node.
const MAX_ARITY: usize = 1_000;
/// The number of nodes between checks of cancellation and of the memory limit.
const NODES_PER_CHECK: usize = 1 << 20;

/// The mean number of nodes in an infoset, as a function of the decision node count `D`.
#[derive(Clone, Copy, Debug)]
pub enum InfosetSize {
    /// `factor * D^exponent`
    Power {
        factor: f64,
        exponent: f64,
    },
    /// `factor * log2(D)`
    Log {
        factor: f64,
    },
    Exact(usize),
}

#[derive(Clone, Debug)]
pub struct Random {
    /// The probability that a node is a leaf, for each depth. All deeper nodes are leaves.
    pub leaf_probabilities: Vec<f64>,
    /// The probability that an inner node is a chance node.
    pub chance_probability: f64,
    /// The possible arities of a decision node.
    pub decision_arities: Vec<WeightedArity>,
    /// The possible arities of a chance node.
    pub chance_arities: Vec<WeightedArity>,
    pub infoset_size: InfosetSize,
    /// The maximum relative deviation of an infoset's size from `infoset_size`.
    pub infoset_spread: f64,
    /// The interval from which leaf payoffs are sampled uniformly.
    pub payoff_range: (f64, f64),
    /// Whether each chance node samples one extra probability, which becomes missing mass.
    pub use_published_variant: bool,
    pub seed: u64,
}

/// A number of actions, with its sampling weight.
#[derive(Clone, Copy, Debug)]
pub struct WeightedArity {
    pub arity: usize,
    pub weight: f64,
}

/// A categorical distribution over the number of actions of a node.
struct ArityDistribution {
    arities: Vec<usize>,
    /// The cumulative probabilities of `arities`, without the final 1.
    thresholds: Vec<f64>,
    mean: f64,
}

impl ArityDistribution {
    /// `name` is the parameter that error messages refer to.
    fn new(name: &'static str, weighted_arities: &[WeightedArity]) -> Result<Self> {
        let total_weight: f64 = weighted_arities.iter().map(|entry| entry.weight).sum();
        require!(
            total_weight > 0.0 && total_weight.is_finite(),
            name,
            "needs finite weights, not all zero"
        );
        let mut distribution = Self { arities: Vec::new(), thresholds: Vec::new(), mean: 0.0 };
        let mut cumulative_probability = 0.0;
        for &WeightedArity { arity, weight } in weighted_arities {
            check_count(name, arity, 1..=MAX_ARITY)?;
            require!(weight >= 0.0, name, "weight {weight} is negative");
            cumulative_probability += weight / total_weight;
            distribution.arities.push(arity);
            distribution.thresholds.push(cumulative_probability);
            distribution.mean += arity as f64 * weight / total_weight;
        }
        distribution.thresholds.pop();
        Ok(distribution)
    }

    #[inline]
    fn sample_arity(&self, rng: &mut Rng) -> usize {
        let quantile = rng.sample_unit();
        self.arities[self.thresholds.iter().filter(|&&threshold| threshold <= quantile).count()]
    }
}

impl InfosetSize {
    fn compute_mean(self, decision_count: usize) -> f64 {
        // Unlike the system's math library, libm returns the same bits on every platform.
        match self {
            Self::Power { factor, exponent } => factor * libm::pow(decision_count as f64, exponent),
            Self::Log { factor } => factor * libm::log2(decision_count as f64),
            Self::Exact(node_count) => node_count as f64,
        }
    }
}

/// A chance or decision node of a sampled shape.
#[derive(Clone, Copy)]
struct InnerNode {
    preorder_index: u32,
    /// At most [`MAX_ARITY`].
    arity: u16,
    is_chance: bool,
}

/// A random partition of the decision nodes into infosets, each with nodes of one arity.
struct InfosetPartition {
    /// For each arity, a shuffled list with a block index for each decision node of that arity.
    block_indices: Vec<Vec<u32>>,
    block_count: usize,
}

impl Random {
    fn validate(&self) -> Result<()> {
        for &probability in &self.leaf_probabilities {
            check_probability("leaf_probabilities", probability)?;
        }
        check_probability("chance_probability", self.chance_probability)?;
        check_probability("infoset_spread", self.infoset_spread)?;
        check_payoff_range("payoffs", self.payoff_range)?;
        if let InfosetSize::Power { exponent, .. } = self.infoset_size {
            check_probability("infoset_exponent", exponent)?;
        }
        let mean_size = self.infoset_size.compute_mean(2);
        require!(
            mean_size > 0.0 && mean_size.is_finite(),
            "infoset_size and infoset_factor",
            "must be positive"
        );
        Ok(())
    }

    /// Returns the expected node count if inner nodes have `mean_arity` children on average.
    fn compute_expected_node_count(&self, mean_arity: f64) -> f64 {
        self.leaf_probabilities.iter().rev().fold(1.0, |subtree_size: f64, leaf_probability| {
            (1.0 + (1.0 - leaf_probability) * mean_arity * subtree_size).min(1e300)
        })
    }

    /// Samples the tree's shape in preorder, passes each inner node to `visit_inner_node`, and
    /// returns the node count.
    fn sample_shape(
        &self,
        rng: &mut Rng,
        memory_limit: &MemoryLimit,
        context: &SolveContext,
        mut visit_inner_node: impl FnMut(InnerNode),
    ) -> Result<usize> {
        self.validate()?;
        let decision_arities = ArityDistribution::new("actions", &self.decision_arities)?;
        let chance_arities = ArityDistribution::new("chance_actions", &self.chance_arities)?;
        let mean_arity = decision_arities.mean
            + self.chance_probability * (chance_arities.mean - decision_arities.mean);
        memory_limit.check_tree_size("on average", self.compute_expected_node_count(mean_arity))?;
        // The number of siblings that remain to be sampled, at each depth of the current path.
        let mut pending_counts = vec![1];
        let mut node_count = 0;
        let mut next_check_count = NODES_PER_CHECK;
        while let Some(sibling_count) = pending_counts.pop() {
            let depth = pending_counts.len();
            let leaf_probability = self.leaf_probabilities.get(depth).copied().unwrap_or(1.0);
            // The number of consecutive leaves before the next inner node.
            let leaf_count = match leaf_probability {
                1.0 => sibling_count,
                _ => {
                    (0..sibling_count).take_while(|_| rng.sample_unit() < leaf_probability).count()
                }
            };
            node_count += leaf_count;
            if node_count >= next_check_count {
                next_check_count = node_count + NODES_PER_CHECK;
                context.report_and_check(node_count)?;
                memory_limit.check_tree_size("at least", node_count as f64)?;
            }
            if leaf_count < sibling_count {
                let is_chance = rng.sample_unit() < self.chance_probability;
                let arities = if is_chance { &chance_arities } else { &decision_arities };
                let arity = arities.sample_arity(rng);
                let preorder_index = node_count as u32;
                visit_inner_node(InnerNode { preorder_index, arity: arity as u16, is_chance });
                node_count += 1;
                pending_counts.extend([sibling_count - leaf_count - 1, arity]);
            }
        }
        memory_limit.check_tree_size("exactly", node_count as f64)?;
        Ok(node_count)
    }

    /// Samples the partition, given the number of decision nodes of each arity.
    fn sample_partition(&self, decision_counts: &[usize], rng: &mut Rng) -> InfosetPartition {
        let mean_size = self.infoset_size.compute_mean(decision_counts.iter().sum());
        let spread = match self.infoset_size {
            InfosetSize::Exact(_) => 0.0,
            _ => self.infoset_spread,
        };
        let mut block_count = 0;
        let block_indices = decision_counts.iter().map(|&decision_count| {
            let mut indices = Vec::with_capacity(decision_count);
            while indices.len() < decision_count {
                let size = mean_size * rng.sample_range((1.0 - spread, 1.0 + spread));
                let size = (size.round() as usize).clamp(1, decision_count - indices.len());
                indices.resize(indices.len() + size, block_count);
                block_count += 1;
            }
            rng.shuffle(&mut indices);
            indices
        });
        let block_indices = block_indices.collect();
        InfosetPartition { block_indices, block_count: block_count as usize }
    }

    /// Returns a builder that lacks only the payoffs. Assigns infosets to the decision nodes, and
    /// samples the chance nodes' probabilities. `tags` has [`Tag::LEAF`] for every node.
    fn build_inner_nodes(
        &self,
        mut tags: Vec<Tag>,
        inner_nodes: Vec<InnerNode>,
        mut partition: InfosetPartition,
        rng: &mut Rng,
        context: &SolveContext,
    ) -> Result<TreeBuilder> {
        let mut labels = Labels::with_title("Random");
        let mut probabilities = Vec::new();
        let mut action_sets = BTreeMap::new();
        let mut intern_action_set = |labels: &mut Labels, arity: usize| {
            *action_sets.entry(arity).or_insert_with(|| {
                labels.add_action_set((0..arity).map(|action| format!("a{action}")))
            })
        };
        // Infosets are numbered in order of first appearance, as in a Gambit file.
        let mut block_infosets: Vec<Option<InfosetId>> = vec![None; partition.block_count];
        for (iteration, node) in inner_nodes.into_iter().enumerate() {
            context.check_periodically(iteration)?;
            let arity = usize::from(node.arity);
            tags[node.preorder_index as usize] = if node.is_chance {
                let offset = probabilities.len();
                probabilities.resize(offset + arity + usize::from(self.use_published_variant), 0.0);
                rng.sample_simplex(&mut probabilities[offset..]);
                probabilities.truncate(offset + arity);
                Tag::chance(intern_action_set(&mut labels, arity))
            } else {
                let block_index = partition.block_indices[arity]
                    .pop()
                    .expect("the partition has a block index for each decision node");
                let infoset = block_infosets[block_index as usize].get_or_insert_with(|| {
                    let action_set = intern_action_set(&mut labels, arity);
                    labels.add_infoset(format!("I{}", labels.infosets.len()), action_set)
                });
                Tag(infoset.0)
            };
        }
        Ok(TreeBuilder { labels, tags, probabilities, ..TreeBuilder::default() })
    }
}

impl Family for Random {
    fn count_nodes(&self, memory_limit: &MemoryLimit, context: &SolveContext) -> Result<f64> {
        Ok(self.sample_shape(&mut Rng::new(self.seed), memory_limit, context, |_| ())? as f64)
    }

    fn generate_problem(
        &self,
        memory_limit: &MemoryLimit,
        context: &SolveContext,
    ) -> Result<Problem> {
        let mut rng = Rng::new(self.seed);
        let mut inner_nodes = Vec::new();
        let mut decision_counts = [0; MAX_ARITY + 1];
        let node_count = self.sample_shape(&mut rng, memory_limit, context, |node| {
            inner_nodes.push(node);
            decision_counts[usize::from(node.arity)] += usize::from(!node.is_chance);
        })?;
        let (partition, tags) = rayon::join(
            || self.sample_partition(&decision_counts, &mut rng),
            || vec![Tag::LEAF; node_count],
        );
        let leaf_count = node_count - inner_nodes.len();
        let mut payoff_rng = rng.split_off(leaf_count);
        let (builder, payoffs) = rayon::join(
            || self.build_inner_nodes(tags, inner_nodes, partition, &mut rng, context),
            || (0..leaf_count).map(|_| payoff_rng.sample_range(self.payoff_range)).collect(),
        );
        TreeBuilder { payoffs, ..builder? }.finish().map(Problem::Tree)
    }
}
