//! Compares graphs with their unrolled trees.

use std::mem::discriminant;

use proptest::prelude::*;

use super::support::{assert_close, make_proptest_config, make_random_graph};
use crate::model::graph::Graph;
use crate::model::tree::{Node, Recall, Step, Tree};
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Problem, SolveContext};

struct Replay<'a> {
    /// The strategy index of each action that the agent has taken.
    actions: Vec<usize>,
    final_node: Node<'a>,
}

/// Follows `history` from the root of `graph`.
fn replay_history<'a>(graph: &'a Graph, history: &[Step]) -> Replay<'a> {
    let mut id = Graph::ROOT;
    let mut actions = Vec::new();
    for step in history {
        assert_eq!(step.id, id);
        if let Node::Decision(infoset) = graph.node(id) {
            actions.push(graph.layout().range(infoset).start + step.action);
        }
        id = graph.edge(id, step.action).child;
    }
    Replay { actions, final_node: graph.node(id) }
}

fn find_linear_infosets(tree: &Tree) -> Vec<bool> {
    let mut is_linear = vec![true; tree.layout().num_infosets()];
    tree.traverse(&SolveContext::default(), |_, node, history| {
        if let Node::Decision(infoset) = node {
            is_linear[infoset.index()] &= !history
                .iter()
                .any(|step| matches!(step.node, Node::Decision(other) if other == infoset));
        }
        Ok(())
    })
    .unwrap();
    is_linear
}

proptest! {
    #![proptest_config(make_proptest_config(1500))]

    #[test]
    fn graph_matches_unrolled_tree(seed: u64, node_count in 1..16usize, infoset_count in 1..40usize) {
        let context = &SolveContext::default();
        let graph = make_random_graph(seed, node_count, infoset_count, 3, None);
        let tree = graph.unroll(&MemoryLimit::default(), context).unwrap();
        let x = graph.layout().sample_strategy(seed);
        prop_assert!((graph.compute_reference_gradient(&x).value - tree.compute_reference_gradient(&x).unwrap().value).abs() < 1e-12);
        prop_assert_eq!(graph.statistics(), tree.compute_statistics(context).unwrap());
        prop_assert!((graph.payoff_range().0 - tree.payoff_range().0).abs() < 1e-12);
        prop_assert!((graph.payoff_range().1 - tree.payoff_range().1).abs() < 1e-12);
        prop_assert_eq!(graph.find_linear_infosets(context).unwrap(), find_linear_infosets(&tree));
        prop_assert_eq!(graph.find_parent_actions(context).unwrap(), tree.find_parent_actions(context).unwrap());

        let recall = graph.classify_recall(context).unwrap();
        prop_assert_eq!(discriminant(&recall), discriminant(&tree.classify_recall(context).unwrap()));
        if let Recall::Imperfect(witness) | Recall::Absentminded(witness) = &recall {
            let [first, second] = witness.histories.each_ref().map(|steps| replay_history(&graph, steps));
            prop_assert_ne!(&first.actions, &second.actions);
            prop_assert!(second.actions.starts_with(&first.actions) || matches!(recall, Recall::Imperfect(_)));
            for Replay { final_node, .. } in [first, second] {
                prop_assert!(matches!(final_node, Node::Decision(infoset) if infoset == witness.infoset));
            }
        }

        let converted_graph = Graph::from_tree(&tree, context).unwrap();
        assert_close(&converted_graph.compute_reference_gradient(&x), &tree.compute_reference_gradient(&x).unwrap());
        let fingerprint = graph.compute_fingerprint(context).unwrap();
        prop_assert_eq!(fingerprint, Problem::Tree(tree).compute_fingerprint(context).unwrap());
    }
}
