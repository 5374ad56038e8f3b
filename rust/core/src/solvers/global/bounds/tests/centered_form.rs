//! Tests of the centred-form bound and its dominance test.

use super::{
    TOLERANCE, find_best_sample_value, fold_problem, make_box_around, make_problem,
    make_random_box, sample_strategies,
};
use crate::model::infosets::BoxDomain;
use crate::numerics::layout::ValueAndGradient;
use crate::numerics::rng::Rng;
use crate::solvers::global::bounds::centered_form::{CenteredFormBound, CenteredFormResult};
use crate::tests::support::make_sparse_strategy;

#[test]
fn bound_is_valid_and_center_value_matches_reference() {
    for seed in 0..300 {
        let problem = make_problem(seed, 1 + seed as usize % 5, 4);
        let layout = problem.layout().with_extra_infosets(1);
        let [compact, _] = fold_problem(&problem);
        let mut centered_form = CenteredFormBound::new(&compact);
        let rng = &mut Rng::new(seed);
        for split_count in [0, 5, 30, 100] {
            let domain = make_random_box(&layout, split_count, rng);
            let CenteredFormResult { center_value, bound } = centered_form.compute_bound(&domain);
            let center = &centered_form.center[..problem.layout().num_actions()];
            assert!(
                (center_value - problem.compute_reference_gradient(center).unwrap().value).abs()
                    < TOLERANCE
            );
            assert!(
                find_best_sample_value(&problem, &domain, rng) <= bound + TOLERANCE,
                "seed {seed}"
            );
        }
    }
}

#[test]
fn overestimate_is_quadratic_in_box_width() {
    let [wide_error, narrow_error] = [1e-2, 1e-4].map(|width| {
        let compute_overestimate = |seed| {
            let problem = make_problem(seed, 1, 2);
            let layout = problem.layout().with_extra_infosets(1);
            let domain = make_box_around(&layout, &problem.layout().sample_strategy(seed), width);
            let [compact, _] = fold_problem(&problem);
            CenteredFormBound::new(&compact).compute_bound(&domain).bound
                - find_best_sample_value(&problem, &domain, &mut Rng::new(seed))
        };
        (0..100).map(compute_overestimate).sum::<f64>()
    });
    assert!(
        0.0 < narrow_error && narrow_error < 3e-4 * wide_error,
        "{narrow_error} and {wide_error}"
    );
}

/// Each removed strategy has an ascent direction, or the box keeps a strategy that is as good.
#[test]
fn dominance_test_removes_only_dominated_strategies() {
    let (mut pruned_count, mut tightened_count) = (0, 0);
    for seed in 0..600 {
        let problem = make_problem(seed, 1 + seed as usize % 3, 3);
        let layout = problem.layout().with_extra_infosets(1);
        let x = make_sparse_strategy(problem.layout(), seed, (seed % 2) as f64);
        let [original, mut tightened] = [(); 2].map(|()| make_box_around(&layout, &x, 0.05));
        let [compact, _] = fold_problem(&problem);
        let mut centered_form = CenteredFormBound::new(&compact);
        centered_form.compute_bound(&original);
        let outcome = centered_form.remove_dominated(&mut tightened);
        pruned_count += usize::from(outcome.is_none());
        tightened_count += usize::from(outcome == Some(true));
        let is_allowed = |domain: &BoxDomain, x: &[f64], action: usize| {
            x[action] <= domain.high[action] + TOLERANCE
        };
        for x in sample_strategies(&problem, &original, &mut Rng::new(seed)) {
            let ValueAndGradient { value, gradient } =
                problem.compute_reference_gradient(&x).unwrap();
            if outcome.is_none() {
                assert!(problem.layout().compute_gap(&x, value, &gradient) > 0.0, "seed {seed}");
            }
            for action in
                (0..x.len()).filter(|&a| outcome.is_some() && !is_allowed(&tightened, &x, a))
            {
                let other_actions =
                    layout.range(layout.find_infoset(action)).filter(|&other| other != action);
                let max_gradient =
                    other_actions.map(|other| gradient[other]).fold(f64::NEG_INFINITY, f64::max);
                assert!(gradient[action] <= max_gradient + TOLERANCE, "seed {seed}");
            }
        }
    }
    assert!(pruned_count > 50 && tightened_count > 50, "{pruned_count} and {tightened_count}");
}
