//! Checks the upper bound and its components against direct evaluation and exact arithmetic.

use num_rational::BigRational;

use super::backward_induction;
use super::bound::{compute_upper_bound, round_to_grid};
use super::game::{Game, ResponseMixture};
use super::master_program::SequenceFormProgram;
use crate::evaluation::{Circuit, CompileOptions, CompiledProblem};
use crate::model::infosets::{EdgeBisection, InfosetId, Layout, Polytope, SequenceForm, Vertices};
use crate::model::tree::{TreeBuilder, normalize};
use crate::numerics::linear_program::SimplexStatus;
use crate::numerics::rng::Rng;
use crate::numerics::rounding::RoundingSite;
use crate::numerics::simd::{add_multiple, blocked_dot};
use crate::numerics::weighted::Weighted;
use crate::search::status::GlobalSettings;
use crate::tests::support::{make_random_graph, make_sparse_strategy};
use crate::{Problem, SolveContext};

/// Returns a problem in which every second infoset is the adversary's. Every third seed gives cycles.
fn make_random_game(seed: u64) -> Problem {
    let mut builder =
        make_random_graph(seed, 9, 4, 3, seed.is_multiple_of(3).then_some(0.7)).arrays().clone();
    builder.labels.agents = vec!["team".into(), "adversary".into()];
    (0..).zip(&mut builder.labels.infosets).for_each(|(k, infoset)| infoset.agent = k % 2);
    Problem::Graph(builder.finish(&SolveContext::default()).unwrap())
}

fn sample_bisections(
    layout: &Layout,
    owns_infoset: &[bool],
    count: usize,
    rng: &mut Rng,
) -> Vec<EdgeBisection> {
    let action_lists: Vec<Vec<u32>> = (layout.ranges().zip(owns_infoset))
        .filter(|(actions, is_owned)| **is_owned && actions.len() > 1)
        .map(|(actions, _)| actions.map(|a| a as u32).collect())
        .collect();
    let sample_bisection = |_| {
        let mut actions = rng.choose(&action_lists).clone();
        rng.shuffle(&mut actions);
        EdgeBisection { fixed_vertex: actions[0], moved_vertex: actions[1] }
    };
    (0..if action_lists.is_empty() { 0 } else { count }).map(sample_bisection).collect()
}

/// Corrupts the inputs of the bound.
type Fault = fn(&mut Vertices, &mut ResponseMixture);

/// Returns whether no sampled strategy of a random polytope exceeds the bound for a random mixture, and the
/// oracle's strategy is within the tolerance of the bound.
fn is_sound_and_tight(seed: u64, inject_fault: Fault) -> bool {
    let (problem, context, rng) =
        (&make_random_game(seed), &SolveContext::default(), &mut Rng::new(seed));
    let circuit = Circuit::compile(problem, CompileOptions::default(), context).unwrap();
    let game = &Game::new(
        CompiledProblem { problem, circuit: &circuit },
        1,
        crate::api::GLOBAL_SEARCH_ORACLE,
        context,
    )
    .unwrap();
    let layout = game.layout();
    let bisections = sample_bisections(layout, &game.team.owns_infoset, rng.sample_index(5), rng);
    let polytope = Polytope::new(layout, &bisections);
    let mixture: ResponseMixture = [0.3, 0.7]
        .map(|weight| Weighted {
            weight,
            item: make_sparse_strategy(layout, rng.sample_seed(), 0.4),
        })
        .into();
    let compute_value = |point: &[f64]| {
        let x = polytope.to_strategy(point);
        let compute_term = |response: &Weighted<Vec<f64>>| {
            let profile = game.adversary.replace_entries(&x, &response.item);
            response.weight * circuit.compute_value_and_gradient(&profile, context).unwrap().value
        };
        mixture.iter().map(compute_term).sum::<f64>()
    };
    let (mut vertices, mut responses) = (polytope.vertices.clone(), mixture.clone());
    inject_fault(&mut vertices, &mut responses);
    let settings =
        GlobalSettings { use_local_search: false, tolerance: 1e-4, ..GlobalSettings::default() };
    let start = &layout.uniform_strategy();
    let answer =
        compute_upper_bound(game, &vertices, responses, start, settings, 60.0, context).unwrap();
    let points = (0..60).map(|k| make_sparse_strategy(layout, k, [0.0, 0.5, 1.0][k as usize % 3]));
    points.chain([answer.best.clone()]).all(|point| compute_value(&point) <= answer.bound)
        && answer.bound - compute_value(&answer.best) <= 1.1e-4
}

#[test]
fn no_strategy_of_a_polytope_exceeds_its_bound() {
    (0..90).for_each(|seed| assert!(is_sound_and_tight(seed, |_, _| {}), "seed {seed}"));
}

#[test]
fn injected_faults_in_the_bound_are_detected() {
    let faults: [Fault; 3] = [
        |_, mixture| mixture.truncate(1),
        |_, mixture| (mixture[0].weight, mixture[1].weight) = (0.301, 0.699),
        |vertices, _| vertices.values_mut().for_each(|simplex| simplex[0] = simplex[1].clone()),
    ];
    for (index, fault) in faults.into_iter().enumerate() {
        assert!(!(0..90).all(|seed| is_sound_and_tight(seed, fault)), "fault {index}");
    }
}

fn compute_exact_sum(terms: &[f64]) -> BigRational {
    terms.iter().map(|&term| BigRational::from_float(term).unwrap()).sum()
}

#[test]
fn responses_and_vertices_are_exact_distributions() {
    let layout = &Layout::new(&[5]);
    let is_exact =
        |distribution: &[f64]| compute_exact_sum(distribution) == compute_exact_sum(&[1.0]);
    let mut has_inexact_input = false;
    for seed in 0..100 {
        let mut y: Vec<f64> = layout.sample_strategy(seed).iter().map(|p| p * 3.0 / 7.0).collect();
        normalize(&mut y);
        let original = y.clone();
        has_inexact_input |= !is_exact(&y);
        round_to_grid(&mut y);
        assert!(is_exact(&y), "seed {seed}");
        assert!(y.iter().zip(original).all(|(&p, q)| p >= 0.0 && (p - q).abs() < 1e-14));

        let bisections = sample_bisections(layout, &[true], 50, &mut Rng::new(seed));
        let polytope = Polytope::new(layout, &bisections);
        assert!(polytope.vertices[&InfosetId(0)].iter().all(|vertex| is_exact(vertex)));
        assert_eq!(
            polytope.squared_edge_length(InfosetId(0), [0, 1]),
            0.0,
            "another bisection could round"
        );
    }
    assert!(has_inexact_input);
}

#[test]
fn every_strategy_of_a_polytope_lies_in_one_of_its_children() {
    let layout = &Layout::new(&[2, 4, 3]);
    for seed in 0..200 {
        let mut bisections = sample_bisections(layout, &[true; 3], 6, &mut Rng::new(seed));
        let (last_bisection, point) = (bisections.pop().unwrap(), layout.sample_strategy(seed));
        let expected = Polytope::new(layout, &bisections).to_strategy(&point);
        let is_in_child = |bisection: EdgeBisection| {
            let child_point = bisection.map_point(&point);
            let actual = Polytope::new(layout, &[&bisections[..], &[bisection]].concat())
                .to_strategy(&child_point);
            child_point.iter().all(|&z| z >= 0.0)
                && expected.iter().zip(actual).all(|(a, b)| (a - b).abs() < 1e-15)
        };
        assert!(
            is_in_child(last_bisection) != is_in_child(last_bisection.opposite()),
            "seed {seed}"
        );
    }
}

#[test]
fn the_master_program_has_no_duality_gap() {
    let context = &SolveContext::default();
    for seed in 0..200 {
        let rng = &mut Rng::new(seed);
        let layout = Layout::new(&[3, 2, 2, 4, 1, 2]);
        let sample_parent_action = |k| {
            (InfosetId(k), rng.sample_index(layout.range(InfosetId(k)).start + 1).checked_sub(1))
        };
        let sequences = &SequenceForm::new(&layout, (0..6).map(sample_parent_action));
        // Few distinct payoffs make the program degenerate.
        let mut sample_column =
            || (0..=sequences.root).map(|_| rng.sample_index(4) as f64 - 2.0).collect::<Vec<_>>();
        let mut columns = vec![sample_column()];
        let mut program = SequenceFormProgram::new(sequences, &columns[0], 0);
        for _ in 0..12 {
            assert_eq!(program.solve(context), SimplexStatus::Optimal, "seed {seed}");
            let mut mean_payoffs = vec![0.0; sequences.root + 1];
            for (column, weight) in columns.iter().zip(program.compute_weights()) {
                add_multiple(&mut mean_payoffs, weight, column);
            }
            let mut y = vec![0.0; sequences.root];
            let primal_value = sequences.compute_best_response(mean_payoffs, -1.0, &mut y);
            sequences.to_behavior_strategy(&program.compute_realization_plan(), &mut y);
            let plan = sequences.compute_realization_plan(&y);
            let values = columns.iter().map(|column| blocked_dot(column, &plan));
            let dual_value = values.fold(f64::NEG_INFINITY, f64::max);
            assert!(
                (dual_value - primal_value).abs() < 1e-9,
                "seed {seed}: primal value {primal_value}, dual value {dual_value}"
            );
            columns.push(sample_column());
            program.add_column(&columns[columns.len() - 1]);
        }
    }
}

#[test]
fn the_best_response_bound_covers_rounding_errors() {
    RoundingSite::BestResponse.assert_needed(20, |seed| {
        // The adversary does not observe the chance node, and its first action is the best response.
        let (rng, context) = (&mut Rng::new(seed), &SolveContext::default());
        let (probabilities, payoffs) =
            ([0.25 + rng.sample_unit() / 4.0, 0.5], [1.0 + rng.sample_unit(), rng.sample_unit()]);
        let mut builder = TreeBuilder::default();
        builder.labels.agents = vec!["adversary".into(), "team".into()];
        let action_set = builder.labels.add_action_set(["a", "b"]);
        let infoset = builder.labels.add_infoset("response".into(), action_set);
        builder.push_chance(action_set, &probabilities);
        for payoff in payoffs {
            builder.push_decision(infoset);
            builder.push_leaf(payoff);
            builder.push_leaf(9.0);
        }
        let problem = &Problem::Tree(builder.finish().unwrap());
        let circuit = Circuit::compile(problem, CompileOptions::default(), context).unwrap();
        let game = &Game::new(
            CompiledProblem { problem, circuit: &circuit },
            0,
            crate::api::GLOBAL_SEARCH_ORACLE,
            context,
        )
        .unwrap();
        let lower_bound =
            backward_induction::compute_best_response(game, &mut [0.5; 2], context).unwrap();
        let exact_term =
            |k: usize| compute_exact_sum(&[probabilities[k]]) * compute_exact_sum(&[payoffs[k]]);
        compute_exact_sum(&[lower_bound]) <= exact_term(0) + exact_term(1)
    });
}
