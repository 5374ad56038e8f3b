//! Tests that no strategy exceeds the upper bound of global search, whether or not the search
//! finished.

use proptest::prelude::*;

use super::support::{
    make_proptest_config, make_random_graph, make_random_tree, make_sparse_strategy,
};
use crate::evaluation::{Circuit, CompileOptions};
use crate::runtime::memory_limit::MemoryLimit;
use crate::search::run::StoppingCriteria;
use crate::search::status::{BoundedSolution, GlobalSettings, Status};
use crate::solvers::local::{self, Method, Start, WarmupPhase};
use crate::{Problem, SolveContext};

/// Returns the best reference value among many sampled strategies and local optima.
fn find_best_value(problem: &Problem, circuit: &Circuit) -> f64 {
    let sampled =
        (0..300).map(|seed| make_sparse_strategy(problem.layout(), seed, (seed % 3) as f64 / 2.0));
    let starts: Vec<Start> =
        sampled.clone().take(60).map(|x| Start::WithWarmup(x, WarmupPhase::None)).collect();
    let criteria =
        StoppingCriteria { tolerance: 1e-10, max_iterations: 100, ..StoppingCriteria::default() };
    let runs = local::solve(circuit, &[Method::AUTO], &starts, &criteria, &SolveContext::default())
        .unwrap();
    let strategies = sampled.chain(runs.into_iter().map(|run| run.x));
    let best = strategies
        .map(|x| problem.compute_reference_gradient(&x).unwrap().value)
        .fold(f64::NEG_INFINITY, f64::max);
    // The reference evaluation of a cyclic problem has a truncation error.
    best - if problem.has_cycles() { 1e-8 * (1.0 + best.abs()) } else { 0.0 }
}

struct SolvedProblem {
    circuit: Circuit,
    solution: BoundedSolution,
}

fn solve_without_local_search(
    problem: &Problem,
    settings: GlobalSettings,
    time_limit: f64,
) -> SolvedProblem {
    let context = SolveContext::default();
    let circuit = Circuit::compile(problem, CompileOptions::default(), &context).unwrap().into();
    let solution = crate::api::solve_global(
        crate::api::SolveRequest {
            problem,
            adversary_spec: Default::default(),
            payoffs: None,
            circuit: &circuit,
        },
        None,
        GlobalSettings { use_local_search: false, ..settings },
        &context.with_time_limit(time_limit),
    )
    .unwrap()
    .map(|best| best.x);
    SolvedProblem { circuit: circuit.into_inner().unwrap(), solution }
}

fn get_case_count() -> u32 {
    std::env::var("IRRS_CERTIFY_CASES").map_or(1000, |case_count| case_count.parse().unwrap())
}

proptest! {
    #![proptest_config(make_proptest_config(get_case_count()))]

    /// Without local search, branch and bound must keep the optimum in an open box until it finds
    /// it.
    #[test]
fn upper_bound_is_valid(
        seed: u64, problem_kind in 0..3, depth in 0..7usize,
        infoset_count in 1..6usize, max_arity in 2..5usize,
        max_queue_bytes in prop::sample::select(vec![0, 2_000, 1 << 20]),
        time_limit in prop::sample::select(vec![0.0, 1e-4, 1e-3, 0.1, 0.1]),
    ) {
        let problem = match problem_kind {
            0 => make_random_tree(seed, depth, infoset_count, max_arity),
            _ => Problem::Graph(make_random_graph(
                seed, 1 + 4 * depth, infoset_count, max_arity, (problem_kind == 2).then_some(0.8),
            )),
        };
        let settings = GlobalSettings { max_queue_bytes, ..GlobalSettings::default() };
        let SolvedProblem { circuit, solution } =
            solve_without_local_search(&problem, settings, time_limit);
        prop_assert!(find_best_value(&problem, &circuit) <= solution.bound);
        prop_assert!((problem.compute_reference_gradient(&solution.best).unwrap().value - solution.value).abs() < 1e-7);
        prop_assert!((solution.status == Status::Optimal) == (solution.bound - solution.value <= 1e-6));
        for range in problem.layout().ranges() {
            prop_assert!((solution.best[range].iter().sum::<f64>() - 1.0).abs() < 1e-12);
        }
    }
}

/// Only problems with more than ten actions are bounded through a belief graph.
#[test]
fn belief_graph_bound_is_valid() {
    let graphs = (0..150).map(|seed| Problem::Graph(make_random_graph(seed, 40, 10, 3, None)));
    let trees = (0..30).map(|seed| make_random_tree(seed, 5, 10, 3));
    let problems = graphs.chain(trees).filter(|problem| problem.layout().num_actions() > 10);
    let mut case_count = 0;
    for problem in problems {
        let SolvedProblem { circuit, solution } =
            solve_without_local_search(&problem, GlobalSettings::default(), 0.02);
        assert!(find_best_value(&problem, &circuit) <= solution.bound, "problem {case_count}");
        case_count += 1;
    }
    assert!(case_count >= 50);
}

#[test]
fn small_problems_are_solved_without_queue_memory_or_local_search() {
    for seed in 0..100 {
        let tree = make_random_tree(seed, 4, 3, 3);
        let SolvedProblem { circuit, solution } = solve_without_local_search(
            &tree,
            GlobalSettings { max_queue_bytes: 0, ..GlobalSettings::default() },
            60.0,
        );
        assert!(
            solution.status == Status::Optimal
                && solution.value >= find_best_value(&tree, &circuit) - 1e-6,
            "seed {seed}"
        );
    }
}

#[test]
fn graph_and_unrolled_tree_have_the_same_optimum() {
    for seed in 0..200 {
        let graph = make_random_graph(seed, 12, 3 + seed as usize % 6, 3, None);
        let tree = graph.unroll(&MemoryLimit::default(), &SolveContext::default()).unwrap();
        let [graph_solution, tree_solution] =
            [Problem::Graph(graph), Problem::Tree(tree)].map(|problem| {
                solve_without_local_search(&problem, GlobalSettings::default(), 60.0).solution
            });
        assert!(
            [graph_solution.status, tree_solution.status] == [Status::Optimal; 2],
            "seed {seed}"
        );
        assert!(
            graph_solution.value <= tree_solution.bound
                && tree_solution.value <= graph_solution.bound,
            "seed {seed}"
        );
    }
}
