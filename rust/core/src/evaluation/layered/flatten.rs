//! Converts a [`Graph`] into the weighted sums of a [`LayeredGraph`].

use super::builder::LayerBuilder;
use super::layer::FIXED_RULE;
use super::{LayeredGraph, ONE};
use crate::model::graph::{Edge, Graph};
use crate::model::tree::Node;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Result, SolveContext};

/// A layered graph with the weights that its nodes index.
pub struct WeightedGame {
    pub game: LayeredGraph,
    /// A strategy of the problem, followed by the fixed weights.
    pub weights: Vec<f64>,
}

/// One term of a weighted sum.
#[derive(Clone, Copy)]
struct Summand {
    weight: f64,
    child: u32,
}

struct Flattener {
    builder: LayerBuilder,
    weights: Vec<f64>,
}

impl Flattener {
    fn push_sum(&mut self, level: u32, terms: impl Iterator<Item = Summand> + Clone) -> u32 {
        let first_weight = self.weights.len();
        self.weights.extend(terms.clone().map(|term| term.weight));
        self.builder.push(
            level,
            FIXED_RULE,
            first_weight..self.weights.len(),
            terms.map(|term| term.child),
        )
    }
}

/// Returns the terms of `edge`. `child` is the builder's index of the edge's child.
fn expand_edge(edge: Edge, child: u32) -> impl Iterator<Item = Summand> + Clone {
    let reward_term = (edge.reward != 0.0)
        .then_some(Summand { weight: edge.probability * edge.reward, child: ONE });
    reward_term.into_iter().chain([Summand { weight: edge.probability * edge.factor, child }])
}

/// Returns the level of each node. One level below each node stays unused, for the sums that hold
/// the rewards and discount factors of its actions.
fn compute_levels(graph: &Graph, context: &SolveContext) -> Result<Vec<u32>> {
    let mut levels = vec![u32::MAX - 1; graph.stored_node_count()];
    for (iteration, &id) in graph.postorder().iter().rev().enumerate() {
        context.check_periodically(iteration)?;
        for Edge { child, .. } in graph.edges(id) {
            levels[child.index()] = levels[child.index()].min(levels[id.index()] - 2);
        }
    }
    Ok(levels)
}

impl WeightedGame {
    /// Returns the layered form of the acyclic `graph`, whose infosets become the rules, with the
    /// uniform strategy.
    pub fn new(graph: &Graph, context: &SolveContext) -> Result<Self> {
        let (parts, layout) = (graph.arrays(), graph.layout());
        let weighted_edge_count = parts.rewards.len().max(parts.factors.len());
        let (node_count, edge_count) = (
            graph.stored_node_count() + weighted_edge_count,
            parts.children.len() + 2 * weighted_edge_count,
        );
        MemoryLimit::without_circuit().check_graph_size(
            "about",
            node_count as f64,
            edge_count as f64,
        )?;
        let levels = compute_levels(graph, context)?;
        let mut flattener =
            Flattener { builder: LayerBuilder::with_offset(1), weights: layout.uniform_strategy() };
        let (mut builder_indices, mut children) = (vec![0; graph.stored_node_count()], Vec::new());
        for (iteration, &id) in graph.postorder().iter().enumerate() {
            context.check_periodically(iteration)?;
            let level = levels[id.index()];
            let edges = graph.edges(id).map(|edge| (edge, builder_indices[edge.child.index()]));
            builder_indices[id.index()] = match graph.node(id) {
                Node::Leaf(payoff) => {
                    flattener.push_sum(level, [Summand { weight: payoff, child: ONE }].into_iter())
                }
                Node::Chance(..) => flattener
                    .push_sum(level, edges.flat_map(|(edge, child)| expand_edge(edge, child))),
                Node::Decision(infoset) => {
                    children.extend(edges.map(|(edge, child)| match (edge.reward, edge.factor) {
                        (0.0, 1.0) => child,
                        _ => flattener.push_sum(level - 1, expand_edge(edge, child)),
                    }));
                    flattener.builder.push(
                        level,
                        infoset.0,
                        layout.range(infoset),
                        children.drain(..),
                    )
                }
            };
        }
        let start_edge =
            Edge { child: Graph::ROOT, probability: 1.0, reward: parts.start_reward, factor: 1.0 };
        flattener.push_sum(u32::MAX, expand_edge(start_edge, builder_indices[Graph::ROOT.index()]));
        drop((levels, builder_indices));
        let game = LayeredGraph { layers: vec![flattener.builder.finish(context)?.into()] };
        Ok(Self { game, weights: flattener.weights })
    }
}
