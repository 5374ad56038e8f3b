//! Seeded random trees and graphs that cover the edge cases of the model, and shared assertions.

use proptest::test_runner::{Config, RngSeed};

use crate::model::graph::{Graph, NodeKind, Successor, Transition, TransitionSystem, explore};
use crate::model::infosets::{InfosetId, Labels, Layout};
use crate::model::tree::TreeBuilder;
use crate::numerics::layout::ValueAndGradient;
use crate::numerics::rng::Rng;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Problem, SolveContext};

/// Returns a proptest configuration with `cases` cases and a fixed seed.
pub fn make_proptest_config(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() }
}

struct TreeGenerator {
    rng: Rng,
    builder: TreeBuilder,
    arities: Vec<usize>,
    infosets: Vec<Option<InfosetId>>,
    repeats_subtrees: bool,
}

impl TreeGenerator {
    /// Appends a random subtree. Equal seeds give subtrees that are equal up to the factor `scale`.
    fn push_subtree(&mut self, seed: u64, depth: usize, scale: f64) {
        let mut rng = Rng::new(seed * 31 + depth as u64);
        if depth == 0 || depth < 4 && rng.sample_unit() < 0.25 {
            let payoff = if rng.sample_unit() < 0.2 { 0.0 } else { rng.sample_range((-2.0, 3.0)) };
            return self.builder.push_leaf(scale * payoff);
        }
        let infoset_index = rng.sample_index(self.arities.len());
        let labels = (0..self.arities[infoset_index]).map(|action| format!("a{action}"));
        if rng.sample_unit() < 0.3 {
            let mut probabilities = vec![0.0; self.arities[infoset_index] + rng.sample_index(2)];
            rng.sample_simplex(&mut probabilities);
            probabilities[0] *= f64::from(rng.sample_unit() < 0.8);
            let action_set = self.builder.labels.add_action_set(labels);
            self.builder.push_chance(action_set, &probabilities[..self.arities[infoset_index]]);
        } else {
            let infoset = *self.infosets[infoset_index].get_or_insert_with(|| {
                let action_set = self.builder.labels.add_action_set(labels);
                self.builder.labels.add_infoset(format!("I{infoset_index}"), action_set)
            });
            self.builder.push_decision(infoset);
        }
        for _ in 0..self.arities[infoset_index] {
            let seed = if self.repeats_subtrees {
                rng.sample_index(3)
            } else {
                self.rng.sample_index(1 << 40)
            };
            self.push_subtree(
                seed as u64 + 3 * self.arities.len() as u64,
                depth - 1,
                scale * *rng.choose(&[1.0, 1.0, 3.0, 0.7]),
            );
        }
    }
}

/// Returns a tree with absentmindedness, one-action nodes, negative payoffs, zero probabilities and
/// missing mass. Odd seeds repeat subtrees, so that the compiler can merge nodes.
pub fn make_random_tree(
    seed: u64,
    depth: usize,
    infoset_count: usize,
    max_arity: usize,
) -> Problem {
    let mut rng = Rng::new(seed);
    let arities = (0..infoset_count).map(|_| 1 + rng.sample_index(max_arity)).collect();
    let infosets = vec![None; infoset_count];
    let mut generator = TreeGenerator {
        rng,
        builder: TreeBuilder::default(),
        arities,
        infosets,
        repeats_subtrees: seed % 2 == 1,
    };
    generator.push_subtree(seed % 1_000_000, depth, 1.0);
    Problem::Tree(generator.builder.finish().unwrap())
}

struct GraphGenerator {
    seed: u64,
    node_count: usize,
    arities: Vec<usize>,
    infosets: Vec<Option<InfosetId>>,
    /// The factor of back edges. `None` gives an acyclic graph.
    discount: Option<f64>,
}

impl TransitionSystem for GraphGenerator {
    type State = usize;

    fn expand(
        &mut self,
        node: usize,
        labels: &mut Labels,
        transitions: &mut Vec<Transition<usize>>,
    ) -> crate::Result<NodeKind> {
        let mut rng = Rng::new(self.seed.wrapping_mul(1_000_003).wrapping_add(node as u64));
        let infoset_index = rng.sample_index(self.arities.len());
        let arity = self.arities[infoset_index];
        let is_chance = rng.sample_unit() < 0.35;
        let mut probabilities = vec![1.0; arity + rng.sample_index(3) / 2];
        if is_chance {
            rng.sample_simplex(&mut probabilities);
            probabilities[0] *= f64::from(rng.sample_unit() < 0.9);
        }
        // For some seeds, most actions of a node have the same child, which tests the merging of
        // parallel edges.
        let common_child = node + 1 + rng.sample_index(4);
        for (action, &probability) in probabilities[..arity].iter().enumerate() {
            let has_common_child = self.seed.is_multiple_of(3) && action > 0;
            let child =
                if has_common_child { common_child } else { node + 1 + rng.sample_index(6) };
            let (successor, factor) = match self.discount {
                Some(discount) if rng.sample_unit() < 0.4 => {
                    (Successor::State(rng.sample_index(node + 1)), discount)
                }
                _ if child >= self.node_count => {
                    (Successor::Terminal(rng.sample_range((-2.0, 3.0))), 1.0)
                }
                _ => (
                    Successor::State(child),
                    if has_common_child { 1.0 } else { *rng.choose(&[1.0, 1.0, 0.9]) },
                ),
            };
            let has_reward = !self.seed.is_multiple_of(4) && rng.sample_unit() < 0.5;
            let reward = if has_reward { rng.sample_range((-2.0, 1.0)) } else { 0.0 };
            transitions.push(Transition { successor, probability, reward, factor });
        }
        let action_set = labels.add_action_set((0..arity).map(|action| format!("a{action}")));
        Ok(match is_chance {
            true => NodeKind::Chance(action_set),
            false => NodeKind::Decision(*self.infosets[infoset_index].get_or_insert_with(|| {
                labels.add_infoset(format!("I{infoset_index}"), action_set)
            })),
        })
    }
}

/// Returns a graph with shared chance nodes, negative rewards, discounts, zero probabilities and
/// missing mass. With a `discount`, the graph also has back edges.
pub fn make_random_graph(
    seed: u64,
    node_count: usize,
    infoset_count: usize,
    max_arity: usize,
    discount: Option<f64>,
) -> Graph {
    let mut rng = Rng::new(seed);
    let arities = (0..infoset_count).map(|_| 1 + rng.sample_index(max_arity)).collect();
    let mut generator =
        GraphGenerator { seed, node_count, arities, infosets: vec![None; infoset_count], discount };
    let context = SolveContext::default();
    let mut builder = explore(
        &mut generator,
        Successor::State(0),
        Labels::default(),
        &MemoryLimit::default(),
        &context,
    )
    .unwrap();
    builder.start_reward = if seed.is_multiple_of(5) { -0.5 } else { 0.0 };
    builder.finish(&context).unwrap()
}

/// Returns a strategy in which about `zero_fraction` of the actions have probability 0.
pub fn make_sparse_strategy(layout: &Layout, seed: u64, zero_fraction: f64) -> Vec<f64> {
    let mut rng = Rng::new(seed);
    let mut x = layout.sample_strategy(seed);
    for range in layout.ranges() {
        let retained_action = range.start + rng.sample_index(range.len());
        for action in
            range.filter(|&action| action != retained_action && rng.sample_unit() < zero_fraction)
        {
            x[retained_action] += std::mem::take(&mut x[action]);
        }
    }
    x
}

pub fn assert_close(actual: &ValueAndGradient, expected: &ValueAndGradient) {
    assert_within(1e-12, actual, expected);
}

/// Asserts that two values and their gradients are equal up to `relative_tolerance` times the
/// largest expected magnitude, which counts as at least 1.
pub fn assert_within(
    relative_tolerance: f64,
    actual: &ValueAndGradient,
    expected: &ValueAndGradient,
) {
    let flatten = |ValueAndGradient { value, gradient }: &ValueAndGradient| {
        [&[*value], &gradient[..]].concat()
    };
    let actual = flatten(actual);
    let expected = flatten(expected);
    let scale = expected.iter().fold(1.0, |maximum: f64, entry| maximum.max(entry.abs()));
    assert_eq!(actual.len(), expected.len());
    for (actual, expected) in actual.iter().zip(expected) {
        assert!(
            (actual - expected).abs() <= relative_tolerance * scale,
            "got {actual}, expected {expected}"
        );
    }
}
