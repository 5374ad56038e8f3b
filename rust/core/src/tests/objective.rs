//! Tests every kernel on every instruction set against the reference gradient and against each
//! other.

use proptest::prelude::*;

use super::support::{
    assert_close, assert_within, make_proptest_config, make_random_graph, make_random_tree,
    make_sparse_strategy,
};
use crate::evaluation::{Circuit, CompileOptions, ConstantTracker, Workspace};
use crate::numerics::layout::ValueAndGradient;
use crate::numerics::rng::Rng;
use crate::numerics::simd;
use crate::numerics::simd::{Isa, LANES, Pack};
use crate::{Error, Problem, SolveContext};

fn compile(problem: &Problem, merge_equal_nodes: bool, block_nodes: usize, isa: Isa) -> Circuit {
    let options = CompileOptions {
        merge_equal_nodes,
        nodes_per_block: block_nodes,
        min_part_size_ratio: 1,
        isa,
        ..CompileOptions::default()
    };
    Circuit::compile(problem, options, &SolveContext::default()).unwrap()
}

/// Returns a random tree or, for half of the seeds, a random acyclic graph.
fn make_random_problem(
    seed: u64,
    depth: usize,
    infoset_count: usize,
    max_action_count: usize,
) -> Problem {
    match seed >> 63 {
        0 => make_random_tree(seed, depth, infoset_count, max_action_count),
        _ => Problem::Graph(make_random_graph(
            seed,
            1 + 12 * depth,
            infoset_count,
            max_action_count,
            None,
        )),
    }
}

proptest! {
    #![proptest_config(make_proptest_config(800))]

    #[test]
    fn scalar_and_packed_passes_match_the_reference_gradient(
        seed: u64, depth in 0..6usize, infoset_count in 1..9usize, merge_equal_nodes: bool,
        block_nodes in 1..60usize, zero_fraction in 0.0..1.0,
    ) {
        let problem = make_random_problem(seed, depth, infoset_count, 7);
        let strategies: [_; LANES] =
            std::array::from_fn(|lane| make_sparse_strategy(problem.layout(), lane as u64, zero_fraction));
        let baseline = compile(&problem, merge_equal_nodes, block_nodes, Isa::Baseline);
        let x: Vec<Pack> = (0..strategies[0].len()).map(|action| Pack(strategies.each_ref().map(|x| x[action]))).collect();
        for isa in Isa::available() {
            let circuit = compile(&problem, merge_equal_nodes, block_nodes, isa);
            let mut gradient = Vec::new();
            let value = circuit.evaluate(&mut x.clone(), &mut gradient, &mut Workspace::default(), &SolveContext::default()).unwrap().value;
            for (lane, x) in strategies.iter().enumerate() {
                let scalar = circuit.compute_value_and_gradient(x, &SolveContext::default()).unwrap();
                assert_close(&scalar, &problem.compute_reference_gradient(x).unwrap());
                prop_assert_eq!(&scalar, &baseline.compute_value_and_gradient(x, &SolveContext::default()).unwrap());
                prop_assert_eq!(scalar, ValueAndGradient { value: value.0[lane], gradient: simd::get_lane(&gradient, lane).collect() });
            }
        }
    }

    /// A short `episode_length` leaves most nodes to GMRES, and a long one eliminates all nodes.
    #[test]
    fn cyclic_circuits_match_the_reference_gradient_in_every_lane(
        seed: u64, node_count in 1..150usize, infoset_count in 1..9usize, zero_fraction in 0.0..1.0,
        episode_length in prop::sample::select(vec![1e-9, 1e-2, 1e9]),
        discount in prop::sample::select(vec![0.0, 0.5, 0.95]),
    ) {
        let problem = Problem::Graph(make_random_graph(seed, node_count, infoset_count, 5, Some(discount)));
        let strategies: [_; LANES] =
            std::array::from_fn(|lane| make_sparse_strategy(problem.layout(), lane as u64, zero_fraction));
        let x: Vec<Pack> = (0..strategies[0].len()).map(|action| Pack(strategies.each_ref().map(|x| x[action]))).collect();
        let compile = |isa| {
            let options = CompileOptions { episode_length: Some(episode_length), isa, ..CompileOptions::default() };
            Circuit::compile(&problem, options, &SolveContext::default()).unwrap()
        };
        let mut gradient = Vec::new();
        let value = compile(Isa::selected()).evaluate(&mut x.clone(), &mut gradient, &mut Workspace::default(), &SolveContext::default()).unwrap().value;
        let baseline = compile(Isa::Baseline);
        for (lane, x) in strategies.iter().enumerate() {
            let scalar = baseline.compute_value_and_gradient(x, &SolveContext::default()).unwrap();
            assert_within(1e-7, &scalar, &problem.compute_reference_gradient(x).unwrap());
            prop_assert_eq!(scalar, ValueAndGradient { value: value.0[lane], gradient: simd::get_lane(&gradient, lane).collect() });
        }
    }

    #[test]
    fn gmres_matches_elimination_at_a_discount_near_one(seed: u64, node_count in 1..400usize, zero_fraction in 0.0..1.0) {
        let problem = Problem::Graph(make_random_graph(seed, node_count, 6, 5, Some(0.99999)));
        let x = make_sparse_strategy(problem.layout(), seed, zero_fraction);
        let [iterated, eliminated] = [1e-9, 1e9].map(|episode_length| {
            let options = CompileOptions { episode_length: Some(episode_length), ..CompileOptions::default() };
            Circuit::compile(&problem, options, &SolveContext::default()).unwrap().compute_value_and_gradient(&x, &SolveContext::default()).unwrap()
        });
        // The relative error of the visits grows with the episode length, here up to ten million
        // steps.
        assert_within(1e-6, &iterated, &eliminated);
        prop_assert!((iterated.value - eliminated.value).abs() <= 1e-10 * eliminated.value.abs().max(1.0));
    }

    #[test]
    fn partial_evaluation_matches_the_reference_gradient(
        seed: u64, depth in 1..7usize, infoset_count in 1..12usize, block_nodes in 1..60usize,
        zero_fraction in 0.0..1.0, variable_fraction in 0.0..1.0,
    ) {
        let tree = make_random_tree(seed, depth, infoset_count, 6);
        let circuit = compile(&tree, false, block_nodes, Isa::selected());
        prop_assume!(circuit.has_blocks());
        let rng = &mut Rng::new(seed);
        let mut x = make_sparse_strategy(tree.layout(), seed, zero_fraction);
        let is_variable: Vec<bool> = x.iter().map(|_| rng.sample_unit() < variable_fraction).collect();
        let polynomial = circuit.evaluate_partially(&x, &is_variable, usize::MAX).unwrap();
        for round in 0..3 {
            assert_within(1e-12, &polynomial.compute_value_and_gradient(&x), &tree.compute_reference_gradient(&x).unwrap());
            let next_x = make_sparse_strategy(tree.layout(), round, zero_fraction);
            (0..x.len()).filter(|&action| is_variable[action]).for_each(|action| x[action] = next_x[action]);
        }
    }

    #[test]
    fn pruned_circuits_give_bitwise_identical_results(
        seed: u64, depth in 0..7usize, infoset_count in 1..12usize, merge_equal_nodes: bool,
        block_nodes in 1..60usize, zero_fraction in 0.0..1.0,
        // With few parts, pruning merges many blocks.
        part_ratio in prop::sample::select(vec![1, 1000]),
    ) {
        let problem = make_random_problem(seed, depth, infoset_count, 6);
        let x = make_sparse_strategy(problem.layout(), seed, zero_fraction);
        let zero_mask: Vec<u8> = x.iter().map(|&x| u8::from(x == 0.0)).collect();
        let partial_zero_mask: Vec<u8> = zero_mask.iter().enumerate().map(|(action, is_zero)| is_zero * (action % 2) as u8).collect();
        for isa in Isa::available() {
            let options = CompileOptions { merge_equal_nodes, nodes_per_block: block_nodes, min_part_size_ratio: part_ratio, isa, ..CompileOptions::default() };
            let circuit = Circuit::compile(&problem, options, &SolveContext::default()).unwrap();
            let pruned_once = circuit.restrict_to_support(&partial_zero_mask).result;
            let pruned_twice = pruned_once.restrict_to_support(&zero_mask).result;
            prop_assert_eq!(pruned_once.compute_value_and_gradient(&x, &SolveContext::default()).unwrap(), circuit.compute_value_and_gradient(&x, &SolveContext::default()).unwrap());
            prop_assert_eq!(pruned_twice.compute_value_and_gradient(&x, &SolveContext::default()).unwrap(), circuit.compute_value_and_gradient(&x, &SolveContext::default()).unwrap());
        }
    }
}

#[test]
fn merging_and_pruning_reduce_the_circuit_size() {
    let repetitive_tree = make_random_tree(1, 9, 6, 5);
    let compute_size = |merge_equal_nodes| {
        compile(&repetitive_tree, merge_equal_nodes, 64, Isa::selected()).size()
    };
    assert!(
        10 * compute_size(true) < compute_size(false),
        "{} and {}",
        compute_size(true),
        compute_size(false)
    );

    let circuit = compile(&make_random_tree(2, 9, 20, 7), true, 64, Isa::selected());
    let zero_mask: Vec<u8> = make_sparse_strategy(circuit.layout(), 0, 1.0)
        .iter()
        .map(|&x| u8::from(x == 0.0))
        .collect();
    let pruned_size = circuit.restrict_to_support(&zero_mask).result.size();
    assert!(3 * pruned_size < circuit.size(), "{pruned_size} of {}", circuit.size());
}

#[test]
fn constant_tracker_recovers_after_a_constant_changes() {
    let problem = make_random_tree(2, 9, 40, 7);
    let circuit = compile(&problem, false, 64, Isa::selected());
    let layout = problem.layout();
    let ranges: Vec<_> = layout.ranges().filter(|actions| actions.len() > 1).collect();
    let mut x = make_sparse_strategy(layout, 0, 0.8);
    let mut tracker = ConstantTracker::default();
    let mut specialized_iterations = Vec::new();
    for iteration in 0..120 {
        // Infoset 0 changes in every iteration, and every 30 iterations another infoset changes
        // once.
        let extra_infoset = (iteration % 30 == 0).then_some(1 + iteration / 30);
        let next_x = make_sparse_strategy(layout, iteration as u64, 0.2);
        for actions in extra_infoset.into_iter().chain([0]).map(|index| ranges[index].clone()) {
            x[actions.clone()].copy_from_slice(&next_x[actions]);
        }
        if let Some(actual) = tracker.evaluate(&circuit, &x) {
            assert_within(
                1e-12,
                &actual,
                &circuit.compute_value_and_gradient(&x, &SolveContext::default()).unwrap(),
            );
            specialized_iterations.push(iteration);
        }
    }
    assert!(
        [29, 30, 31, 60, 90, 119]
            .iter()
            .all(|iteration| specialized_iterations.contains(iteration)),
        "{specialized_iterations:?}"
    );
}

#[test]
fn subtrees_that_differ_beyond_the_tolerance_are_not_merged() {
    let mut builder = crate::model::tree::TreeBuilder::default();
    let binary_actions = builder.labels.add_action_set(["a", "b"]);
    let chance_actions = builder.labels.add_action_set(["a"; 32]);
    let [root, child] =
        ["root", "below"].map(|name| builder.labels.add_infoset(name.into(), binary_actions));
    builder.push_decision(root);
    builder.push_chance(chance_actions, &[1.0 / 32.0; 32]);
    for payoff in [0.5; 32].into_iter().chain([0.5 + 1e-13]) {
        builder.push_decision(child);
        builder.push_leaf(1.0);
        builder.push_leaf(payoff);
    }
    let circuit = compile(&Problem::Tree(builder.finish().unwrap()), true, 64, Isa::selected());
    assert!(!circuit.has_blocks());
    assert_eq!(
        circuit
            .compute_value_and_gradient(&[0.0, 0.0, 0.0, 1.0], &SolveContext::default())
            .unwrap()
            .gradient[..2],
        [0.5, 0.5 + 1e-13]
    );
}

#[test]
fn cancellation_interrupts_a_linear_solve() {
    let mut graphs = (0..).map(|seed| make_random_graph(seed, 3000, 6, 5, Some(0.9)));
    let problem = Problem::Graph(graphs.find(|graph| graph.stored_node_count() > 2500).unwrap());
    let x = problem.layout().uniform_strategy();
    for episode_length in [1e-9, 1e9] {
        let context = SolveContext::default();
        let options =
            CompileOptions { episode_length: Some(episode_length), ..CompileOptions::default() };
        let circuit = Circuit::compile(&problem, options, &context).unwrap();
        assert!(circuit.compute_value_and_gradient(&x, &context).is_ok());
        context.cancel();
        assert!(matches!(
            circuit.compute_value_and_gradient(&x, &context),
            Err(Error::Interrupted)
        ));
    }
}
