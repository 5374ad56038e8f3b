//! Tests of the full-information and the linearisation bound on cyclic problems.

use super::{find_best_sample_value, make_box_around, make_random_box, sample_strategies};
use crate::evaluation::FoldedGraph;
use crate::evaluation::relaxation::cyclic::CyclicRelaxation;
use crate::model::infosets::{BoxDomain, Layout};
use crate::numerics::rng::Rng;
use crate::solvers::global::bounds::linearization::LinearizationBound;
use crate::tests::support::make_random_graph;
use crate::{Problem, SolveContext};

/// The truncation error of the reference evaluation of a cyclic problem.
const REFERENCE_TOLERANCE: f64 = 1e-8;

struct CyclicCase {
    problem: Problem,
    folded: FoldedGraph,
    layout: Layout,
}

/// Returns `None` if the random graph for `seed` is acyclic.
fn make_cyclic_case(seed: u64, infoset_count: usize, max_arity: usize) -> Option<CyclicCase> {
    let graph = make_random_graph(seed, 14, infoset_count, max_arity, Some(0.8));
    let folded = FoldedGraph::from_graph_merged(&graph, &SolveContext::default()).unwrap();
    let layout = graph.layout().with_extra_infosets(1);
    graph.has_cycles().then_some(CyclicCase { problem: Problem::Graph(graph), folded, layout })
}

struct CyclicBounds<'a> {
    full_information_bound: f64,
    linearization_bound: f64,
    linearization: LinearizationBound<'a>,
}

fn compute_bounds<'a>(
    problem: &Problem,
    folded: &'a FoldedGraph,
    domain: &BoxDomain,
) -> CyclicBounds<'a> {
    let context = &SolveContext::default();
    let termination = problem.termination_info().unwrap();
    let mut relaxation = CyclicRelaxation::new(folded, termination);
    let bound = relaxation.compute_bound(domain, 0.0, context);
    let mut linearization = LinearizationBound::new(folded, termination);
    let correction =
        linearization.compute_correction(domain, &relaxation.advantage_bounds, context).unwrap();
    CyclicBounds {
        full_information_bound: bound,
        linearization_bound: bound + correction,
        linearization,
    }
}

#[test]
fn both_bounds_are_valid_and_full_information_bound_is_finite_after_timeout() {
    let context = &SolveContext::default();
    for seed in 0..200 {
        let Some(CyclicCase { problem, folded, layout }) = make_cyclic_case(seed, 3, 3) else {
            continue;
        };
        let rng = &mut Rng::new(seed);
        for split_count in [0, 6, 40] {
            let domain = make_random_box(&layout, split_count, rng);
            let CyclicBounds { full_information_bound, linearization_bound, .. } =
                compute_bounds(&problem, &folded, &domain);
            let mut relaxation =
                CyclicRelaxation::new(&folded, problem.termination_info().unwrap());
            let timed_out_bound = relaxation.compute_bound(&domain, 0.0, &context.subcontext(0.0));
            assert!(
                find_best_sample_value(&problem, &domain, rng)
                    <= linearization_bound + REFERENCE_TOLERANCE,
                "seed {seed}"
            );
            assert!(
                linearization_bound <= full_information_bound + REFERENCE_TOLERANCE
                    && full_information_bound <= timed_out_bound + REFERENCE_TOLERANCE,
                "seed {seed}"
            );
            assert!(timed_out_bound.is_finite(), "seed {seed}");
        }
    }
}

#[test]
fn linearization_overestimate_is_quadratic_in_box_width() {
    let [wide_errors, narrow_errors] = [1e-2, 1e-3].map(|width| {
        let mut sums = [0.0; 2];
        for seed in 0..100 {
            let Some(CyclicCase { problem, folded, layout }) = make_cyclic_case(seed, 1, 2) else {
                continue;
            };
            let domain = make_box_around(&layout, &problem.layout().sample_strategy(seed), width);
            let CyclicBounds { full_information_bound, linearization_bound, .. } =
                compute_bounds(&problem, &folded, &domain);
            let best_value = find_best_sample_value(&problem, &domain, &mut Rng::new(seed));
            sums = [
                sums[0] + full_information_bound - best_value,
                sums[1] + linearization_bound - best_value,
            ];
        }
        sums
    });
    assert!(
        narrow_errors[0] > 0.05 * wide_errors[0] && narrow_errors[1] < 0.02 * wide_errors[1],
        "{narrow_errors:?} and {wide_errors:?}"
    );
}

#[test]
fn tightening_keeps_all_strategies_above_threshold() {
    let mut removed_count = 0;
    for seed in 0..200 {
        let Some(CyclicCase { problem, folded, layout }) = make_cyclic_case(seed, 3, 3) else {
            continue;
        };
        let domain = make_box_around(&layout, &problem.layout().sample_strategy(seed), 0.01);
        let CyclicBounds { linearization_bound, linearization, .. } =
            compute_bounds(&problem, &folded, &domain);
        let bound_changes = linearization.find_bound_changes(&domain, 1e-3);
        for x in sample_strategies(&problem, &domain, &mut Rng::new(seed)) {
            if bound_changes.iter().any(|bound_change| {
                !(bound_change.low - 1e-12..bound_change.high + 1e-12)
                    .contains(&x[bound_change.action as usize])
            }) {
                removed_count += 1;
                assert!(
                    problem.compute_reference_gradient(&x).unwrap().value
                        <= linearization_bound - 1e-3 + REFERENCE_TOLERANCE,
                    "seed {seed}"
                );
            }
        }
    }
    assert!(removed_count > 1000);
}
