//! Tests of the history search against a reference recursion over all histories.

use std::collections::BTreeMap;
use std::iter::Sum;
use std::ops::{Add, Mul};

use num_rational::BigRational;

use super::{Responder, ResponseTree};
use crate::SolveContext;
use crate::evaluation::layered::{LayeredGraph, WeightedGame};
use crate::model::graph::{Edge, Graph};
use crate::model::infosets::InfosetId;
use crate::model::tree::{Node, NodeId};
use crate::numerics::rounding::RoundingSite;
use crate::tests::support::{make_random_graph, make_sparse_strategy};

/// Implemented by `f64` and by exact rationals.
trait Number: Clone + PartialOrd + Sum + Add<Output = Self> + Mul<Output = Self> {
    fn from_f64(value: f64) -> Self;
}

impl Number for f64 {
    fn from_f64(value: f64) -> Self {
        value
    }
}

impl Number for BigRational {
    fn from_f64(value: f64) -> Self {
        Self::from_float(value).unwrap()
    }
}

/// Maps a history of infosets to the action that the responder must take there, if any.
type ForcedActions<'a> = &'a dyn Fn(&[u32]) -> Option<usize>;

struct TestCase {
    graph: Graph,
    game: LayeredGraph,
    weights: Vec<f64>,
    is_owned: Vec<bool>,
    sign: f64,
}

impl TestCase {
    fn new(seed: u64, node_count: usize) -> Self {
        let graph = make_random_graph(seed, node_count, 5, 3, None);
        let WeightedGame { game, mut weights } =
            WeightedGame::new(&graph, &SolveContext::default()).unwrap();
        let x = make_sparse_strategy(graph.layout(), seed, 0.2);
        weights[..x.len()].copy_from_slice(&x);
        let is_owned = (0..graph.layout().num_infosets()).map(|infoset| infoset % 3 != 1).collect();
        Self {
            graph,
            game,
            weights,
            is_owned,
            sign: if seed.is_multiple_of(2) { 1.0 } else { -1.0 },
        }
    }

    fn make_responder(&self) -> Responder<'_> {
        Responder::new(
            &self.game,
            &self.weights,
            &self.is_owned,
            self.sign,
            &SolveContext::default(),
        )
        .unwrap()
    }

    /// Returns the responder's value from the (node, probability) pairs in `stack`, after
    /// `history`.
    fn compute_reference_value<N: Number>(
        &self,
        mut stack: Vec<(NodeId, N)>,
        history: &[u32],
        forced_actions: ForcedActions,
    ) -> N {
        let (mut rewards, mut beliefs) = (Vec::new(), BTreeMap::<InfosetId, Vec<_>>::new());
        let follow_edge = |edge: Edge, probability: N| {
            (
                probability.clone() * N::from_f64(self.sign * edge.reward),
                (edge.child, probability * N::from_f64(edge.factor)),
            )
        };
        while let Some((id, probability)) = stack.pop() {
            match self.graph.node(id) {
                Node::Leaf(payoff) => rewards.push(probability * N::from_f64(self.sign * payoff)),
                Node::Decision(infoset) if self.is_owned[infoset.index()] => {
                    beliefs.entry(infoset).or_default().push((id, probability))
                }
                _ => {
                    for (weight, edge) in self
                        .graph
                        .weighted_edges(id, &self.weights)
                        .filter(|&(weight, _)| weight > 0.0)
                    {
                        let (reward, successor) =
                            follow_edge(edge, probability.clone() * N::from_f64(weight));
                        rewards.push(reward);
                        stack.push(successor);
                    }
                }
            }
        }
        for (infoset, belief) in beliefs {
            let history = [history, &[infoset.0]].concat();
            let compute_action_value = |action: usize| {
                let edges = belief.iter().map(|(id, probability)| {
                    follow_edge(self.graph.edge(*id, action), probability.clone())
                });
                let (action_rewards, successors): (Vec<N>, _) = edges.unzip();
                action_rewards.into_iter().sum::<N>()
                    + self.compute_reference_value(successors, &history, forced_actions)
            };
            let actions = forced_actions(&history)
                .map_or(0..self.graph.layout().range(infoset).len(), |action| action..action + 1);
            rewards
                .extend(actions.map(compute_action_value).reduce(|a, b| if a > b { a } else { b }));
        }
        rewards.into_iter().sum()
    }

    fn compute_reference_root_value<N: Number>(&self, forced_actions: ForcedActions) -> N {
        N::from_f64(self.sign * self.graph.arrays().start_reward)
            + self.compute_reference_value(
                vec![(Graph::ROOT, N::from_f64(1.0))],
                &[],
                forced_actions,
            )
    }
}

fn is_close(left: f64, right: f64) -> bool {
    (left - right).abs() < 1e-11
}

#[test]
fn search_finds_best_response_value_and_response_tree_attains_it() {
    let context = &SolveContext::default();
    for seed in 0..300 {
        let case = TestCase::new(seed, 20);
        let (responder, expected_value) =
            (&case.make_responder(), case.compute_reference_root_value(&|_| None));
        let result = responder.compute_value(context);
        assert!(
            result.is_exact && is_close(expected_value, result.value),
            "seed {seed}: {result:?}"
        );

        let response = std::cell::RefCell::new(ResponseTree::new(responder));
        let get_response_action = |history: &[u32]| {
            let response = &mut *response.borrow_mut();
            let index = history.iter().try_fold(ResponseTree::ROOT, |index, &rule| {
                response.find_child(index, rule, context)
            });
            Some(index.map_or(0, |index| response.nodes[index].action as usize))
        };
        assert!(
            is_close(case.compute_reference_root_value(&get_response_action), result.value),
            "seed {seed}"
        );
    }
}

#[test]
fn truncated_search_returns_upper_bound_and_reports_inexactness() {
    let (context, mut inexact_count) = (&SolveContext::default(), 0);
    for seed in 0..200 {
        let case = TestCase::new(seed, 20);
        let (responder, expected_value) =
            (case.make_responder(), case.compute_reference_root_value(&|_| None));
        // Each search also reads the transposition table entries of the earlier ones.
        for max_terms in [0, 3, 10, 30, 100] {
            let result = responder.compute_value_with_work_limit(max_terms, 0.1, context);
            assert!(result.upper_bound >= expected_value, "seed {seed}");
            assert!(!result.is_exact || is_close(expected_value, result.value), "seed {seed}");
            inexact_count += usize::from(!is_close(expected_value, result.value));
        }
    }
    assert!(inexact_count > 20, "{inexact_count}");
}

#[test]
fn history_search_error_bound_is_needed() {
    RoundingSite::HistorySearch.assert_needed(40, |seed| {
        let case = TestCase::new(seed, 7);
        BigRational::from_f64(
            case.make_responder().compute_value(&SolveContext::default()).upper_bound,
        ) >= case.compute_reference_root_value(&|_| None)
    });
}
