//! Tests that a run depends only on its problem, method and start.

use proptest::prelude::*;

use super::support::{make_proptest_config, make_random_tree};
use crate::evaluation::{Circuit, CompileOptions};
use crate::generators::{
    Detection, Family, InfosetSize, NetworkSource, Random, Shape, Subgroup, Subgroups,
    WeightedArity,
};
use crate::numerics::layout::ValueAndGradient;
use crate::runtime::memory_limit::MemoryLimit;
use crate::search::run::{Run, RunStatus, StoppingCriteria};
use crate::solvers::local::{Algorithm, Method, Start, solve};
use crate::{Problem, SolveContext};

fn solve_with_threads(
    circuit: &Circuit,
    settings: &[Method],
    seeds: &[u64],
    thread_count: usize,
) -> Vec<Run> {
    let starts: Vec<Start> = seeds.iter().map(|&seed| Start::Seed(seed)).collect();
    let criteria = StoppingCriteria { max_iterations: 60, ..StoppingCriteria::default() };
    let pool = rayon::ThreadPoolBuilder::new().num_threads(thread_count).build().unwrap();
    pool.install(|| solve(circuit, settings, &starts, &criteria, &SolveContext::default())).unwrap()
}

/// Asserts that each run in a parallel solve equals the same run executed alone.
fn assert_runs_are_independent(circuit: &Circuit, algorithm: Algorithm) {
    let settings =
        [1.0, 30.0].map(|learning_rate| Method { algorithm, learning_rate, betas: [0.8, 0.99] });
    let seeds = [0, 1, 2, 3, 4];
    let get_trace =
        |run: &Run| run.trace.iter().map(|point| (point.value, point.gap)).collect::<Vec<_>>();
    for batched_run in solve_with_threads(circuit, &settings, &seeds, 3) {
        let single_run = &solve_with_threads(
            circuit,
            &settings[batched_run.setting_index..][..1],
            &seeds[batched_run.start_index..][..1],
            1,
        )[0];
        assert_eq!(
            (&batched_run.x, get_trace(&batched_run)),
            (&single_run.x, get_trace(single_run))
        );
        let ValueAndGradient { value, gradient } =
            circuit.compute_value_and_gradient(&single_run.x, &SolveContext::default()).unwrap();
        assert_eq!(
            (value, circuit.layout().compute_gap(&single_run.x, value, &gradient)),
            (single_run.last.value, single_run.last.gap)
        );
        for range in circuit.layout().ranges() {
            assert!((single_run.x[range.clone()].iter().sum::<f64>() - 1.0).abs() < 1e-12);
            assert!(single_run.x[range].iter().all(|&probability| probability >= 0.0));
        }
    }
}

proptest! {
    #![proptest_config(make_proptest_config(40))]

    #[test]
    fn runs_are_independent_of_their_batch(seed: u64, depth in 0..5usize, infoset_count in 1..9usize) {
        let tree = make_random_tree(seed, depth, infoset_count, 7);
        let circuit = Circuit::compile(&tree, CompileOptions::default(), &SolveContext::default());
        for (_, algorithm) in Algorithm::BY_NAME {
            assert_runs_are_independent(circuit.as_ref().unwrap(), algorithm);
        }
    }
}

#[test]
fn runs_are_independent_with_pruning_and_parallel_passes() {
    let family = Random {
        leaf_probabilities: [&[0.0; 7][..], &[0.2, 0.4, 0.6, 0.8]].concat(),
        chance_probability: 0.2,
        decision_arities: [3, 5].map(|arity| WeightedArity { arity, weight: 1.0 }).into(),
        chance_arities: vec![WeightedArity { arity: 4, weight: 1.0 }],
        infoset_size: InfosetSize::Power { factor: 1.0, exponent: 0.66 },
        infoset_spread: 0.2,
        payoff_range: (-1.0, 1.0),
        use_published_variant: true,
        seed: 3,
    };
    let tree = family.generate_problem(&MemoryLimit::default(), &SolveContext::default()).unwrap();
    let circuit =
        Circuit::compile(&tree, CompileOptions::default(), &SolveContext::default()).unwrap();
    assert!(circuit.is_parallel());
    assert_runs_are_independent(&circuit, Algorithm::RmPlus);
    assert_runs_are_independent(&circuit, Algorithm::Pgd);
    assert_runs_are_independent(&circuit, Algorithm::AmsGrad);
}

/// Returns a problem of which regret matching soon reaches only a small part.
fn make_detection_problem() -> Problem {
    let family = Detection {
        network: NetworkSource::Grid { rows: 3, columns: 3 },
        round_count: 5,
        subgroups: Subgroups::Fixed(vec![Subgroup { shape: Shape::Line, size: 5, value: 1.0 }]),
        placement_count: Some(12),
        seed: 0,
    };
    family.generate_problem(&MemoryLimit::default(), &SolveContext::default()).unwrap()
}

#[test]
fn runs_are_independent_with_joint_pruning_and_zero_gradient_skipping() {
    let problem = make_detection_problem();
    let circuit =
        Circuit::compile(&problem, CompileOptions::default(), &SolveContext::default()).unwrap();
    assert!(!circuit.has_blocks() && circuit.size() > 5_000, "{}", circuit.size());
    for algorithm in [Algorithm::RmPlus, Algorithm::Prm, Algorithm::Pgd, Algorithm::Auto] {
        assert_runs_are_independent(&circuit, algorithm);
    }
}

/// Fifteen runs leave one lane empty, and finish in different iterations.
#[test]
fn eight_and_four_lanes_give_bitwise_identical_results() {
    let context = &SolveContext::default();
    // The number of eight-lane circuits without and with blocks.
    let mut circuit_counts = [0, 0];
    let seeds: Vec<u64> = (0..15).collect();
    for seed in 0..8 {
        let problem = make_random_tree(seed, 8, 3, 4);
        let [four_lane_circuit, eight_lane_circuit] = [false, true].map(|use_eight_lanes| {
            let options = CompileOptions {
                merge_equal_nodes: seed % 2 == 1,
                nodes_per_block: 64,
                use_eight_lanes,
                ..CompileOptions::default()
            };
            Circuit::compile(&problem, options, context).unwrap()
        });
        circuit_counts[usize::from(eight_lane_circuit.has_blocks())] +=
            usize::from(eight_lane_circuit.supports_eight_lanes());
        for algorithm in [Algorithm::Pgd, Algorithm::OptGd, Algorithm::AmsGrad] {
            let settings = [Method { algorithm, learning_rate: 1.0, betas: [0.8, 0.99] }];
            let summarize =
                |run: Run| (run.x, run.status, run.last.iteration, run.last.value, run.last.gap);
            let solve_and_summarize = |circuit| {
                solve_with_threads(circuit, &settings, &seeds, 1).into_iter().map(summarize)
            };
            assert!(
                solve_and_summarize(&four_lane_circuit)
                    .eq(solve_and_summarize(&eight_lane_circuit)),
                "seed {seed}"
            );
        }
    }
    assert!(circuit_counts[0] > 0 && circuit_counts[1] > 0, "{circuit_counts:?}");
}

/// Returns the iteration by which more than half of `runs` had converged.
fn compute_median_iteration(runs: &[Run]) -> u64 {
    let get_iteration =
        |run: &Run| if run.status == RunStatus::Converged { run.last.iteration } else { u64::MAX };
    let mut iterations: Vec<u64> = runs.iter().map(get_iteration).collect();
    iterations.sort_unstable();
    iterations[iterations.len() / 2]
}

#[test]
fn race_preserves_winning_runs_and_defers_half_of_each_slow_setting() {
    let context = &SolveContext::default();
    let settings = [1e-3, 0.03, 0.1, 0.3, 1.0].map(|learning_rate| Method {
        algorithm: Algorithm::Pgd,
        learning_rate,
        betas: [0.0; 2],
    });
    let mut deferred_count = 0;
    for seed in 0..60 {
        let circuit =
            Circuit::compile(&make_random_tree(seed, 4, 5, 4), CompileOptions::default(), context)
                .unwrap();
        let starts: Vec<Start> = (0..1 + seed % 12).map(Start::Seed).collect();
        let [raced_runs, unraced_runs] = [true, false].map(|race| {
            let criteria = StoppingCriteria {
                max_iterations: 200,
                use_racing: race,
                ..StoppingCriteria::default()
            };
            solve(&circuit, &settings, &starts, &criteria, context).unwrap()
        });
        assert_eq!(raced_runs.len(), unraced_runs.len());
        let winning_iteration =
            unraced_runs.chunks(starts.len()).map(compute_median_iteration).min().unwrap();
        for (raced_runs, unraced_runs) in
            raced_runs.chunks(starts.len()).zip(unraced_runs.chunks(starts.len()))
        {
            if compute_median_iteration(unraced_runs) == winning_iteration {
                let summarize = |run: &Run| (run.x.clone(), run.status, run.last.iteration);
                assert!(
                    raced_runs.iter().map(summarize).eq(unraced_runs.iter().map(summarize)),
                    "seed {seed}"
                );
            } else {
                assert!(compute_median_iteration(raced_runs) > winning_iteration, "seed {seed}");
                let was_deferred = |run: &&Run| {
                    run.status == RunStatus::LostRace && run.last.iteration < winning_iteration
                };
                deferred_count += raced_runs.iter().filter(was_deferred).count();
            }
        }
    }
    assert!(deferred_count > 100, "{deferred_count}");
}
