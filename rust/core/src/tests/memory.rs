//! Tests of controllers on random problems, against the reference evaluation and the perfect-recall
//! optimum.

use super::support::{make_random_graph, make_random_tree, make_sparse_strategy};
use crate::api::{SolveRequest, solve_memory};
use crate::evaluation::{Circuit, CompileOptions};
use crate::model::controller::Controller;
use crate::model::graph::Graph;
use crate::numerics::layout::ValueAndGradient;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{AdversarySpec, Problem, SolveContext};

/// The maximum truncation error of the reference evaluation.
const REFERENCE_TOLERANCE: f64 = 1e-8;
/// The optimality gap at which `solve_memory` stops.
const GAP_TOLERANCE: f64 = 1e-9;

/// Returns a tree, an acyclic graph or a cyclic graph if `seed % 3` is 0, 1 or 2 respectively.
fn make_random_problem(seed: u64) -> Graph {
    match seed % 3 {
        0 => {
            make_random_tree(seed, 4, 3, 3).to_graph(&SolveContext::default()).unwrap().into_owned()
        }
        kind => make_random_graph(seed, 12, 3, 3, (kind == 2).then_some(0.8)),
    }
}

fn compute_reference_value(graph: &Graph, strategy: &[f64]) -> f64 {
    let ValueAndGradient { value, .. } = graph.compute_reference_gradient(strategy);
    value
}

#[test]
fn conversion_between_strategy_and_minimized_controller_preserves_value() {
    let context = &SolveContext::default();
    for seed in 0..300 {
        let base = make_random_problem(seed);
        let product = base
            .with_memory(3, AdversarySpec::default(), &MemoryLimit::default(), context)
            .unwrap();
        let sparsity = [0.5, 0.9, 1.0][seed as usize / 3 % 3];
        let strategy = make_sparse_strategy(product.layout(), seed, sparsity);
        let restored_base = product.without_memory(context).unwrap();
        let minimized = Controller::from_strategy(&product, &strategy)
            .minimize(&restored_base, context)
            .unwrap();
        let values = [
            minimized.compute_value(&restored_base, context).unwrap(),
            compute_reference_value(&product, &minimized.to_strategy(&product)),
        ];
        let expected = compute_reference_value(&product, &strategy);
        assert!(
            values.iter().all(|value| (value - expected).abs() < REFERENCE_TOLERANCE),
            "seed {seed}"
        );
        assert_eq!(minimized.minimize(&restored_base, context).unwrap(), minimized, "seed {seed}");
        assert_eq!(
            restored_base.layout().num_actions(),
            base.layout().num_actions(),
            "seed {seed}"
        );
    }
}

#[test]
fn value_and_upper_bound_converge_to_perfect_recall_optimum() {
    let context = &SolveContext::default();
    let max_states = u32::MAX;
    for seed in (0..45).filter(|seed| seed % 3 < 2) {
        let base = make_random_problem(seed);
        let perfect_recall: Problem = base.with_recall(AdversarySpec::default(), context).unwrap();
        let circuit =
            Circuit::compile(&perfect_recall, CompileOptions::default(), context).unwrap();
        let strategy = circuit.find_exact_optimum(context).unwrap().unwrap();
        let ValueAndGradient { value: optimum, .. } =
            perfect_recall.compute_reference_gradient(strategy).unwrap();
        let result = solve_memory(
            SolveRequest {
                problem: &Problem::Graph(base),
                adversary_spec: AdversarySpec::default(),
                payoffs: None,
                circuit: &Default::default(),
            },
            max_states,
            GAP_TOLERANCE,
            &[],
            &context.with_time_limit(60.0),
        )
        .unwrap();
        let value = result.best.last().unwrap().value;
        assert!(
            (value - optimum).abs() < REFERENCE_TOLERANCE,
            "seed {seed}: value is {value}, expected {optimum}"
        );
        assert!((optimum..optimum + REFERENCE_TOLERANCE).contains(&result.bound), "seed {seed}");
    }
}

#[test]
fn values_on_cyclic_graphs_match_reference_and_respect_upper_bound() {
    let context = &SolveContext::default();
    let max_states = 6;
    for seed in (2..120).step_by(3) {
        let base = make_random_problem(seed);
        let product = base
            .with_memory(max_states, AdversarySpec::default(), &MemoryLimit::default(), context)
            .unwrap();
        let result = solve_memory(
            SolveRequest {
                problem: &Problem::Graph(base),
                adversary_spec: AdversarySpec::default(),
                payoffs: None,
                circuit: &Default::default(),
            },
            max_states,
            GAP_TOLERANCE,
            &[],
            &context.with_time_limit(0.05),
        )
        .unwrap();
        for entry in &result.best {
            let expected = compute_reference_value(&product, &entry.solution.to_strategy(&product));
            assert!(
                (expected - entry.value).abs() < REFERENCE_TOLERANCE
                    && expected < result.bound + REFERENCE_TOLERANCE,
                "seed {seed}"
            );
        }
    }
}
