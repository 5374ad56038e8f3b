//! Tests of observation abstractions, dense controllers and greedy controllers against the
//! reference evaluation of the product with memory.

use super::hsvi::{ExtractionOptions, HsviUpperBound};
use super::observation_abstraction::ObservationAbstraction;
use super::policy_iteration::{PointBasedPolicyIteration, RuleSelection, SizeLimit};
use super::softmax::SoftmaxController;
use super::{ControllerSearchState, PolicyGradient};
use crate::evaluation::pomdp::dense_controller::DenseControllerEvaluator;
use crate::evaluation::pomdp::sparse_pomdp::SparsePomdp;
use crate::evaluation::pomdp::tensors::Matrix;
use crate::model::controller::Controller;
use crate::model::graph::Graph;
use crate::model::pomdp::{PomdpArrays, PomdpOptions, make_numbered_labels};
use crate::numerics::layout::ValueAndGradient;
use crate::numerics::rng::Rng;
use crate::runtime::memory_limit::MemoryLimit;
use crate::search::scheduler::Scheduler;
use crate::tests::support::make_random_graph;
use crate::{AdversarySpec, SolveContext};

const HIDDEN_STATE_COUNT: usize = 3;
const ACTION_COUNT: usize = 2;
const SIGNAL_COUNT: usize = 3;

/// Returns a POMDP in which an agent either stays or advances deterministically on a ring of
/// `position_count` positions. A hidden state changes at random and emits a signal. Each signal is
/// split into `copies_per_signal` observations with slightly different probabilities.
pub fn make_ring_pomdp(
    seed: u64,
    position_count: usize,
    copies_per_signal: usize,
    horizon: Option<u64>,
) -> Graph {
    let rng = &mut Rng::new(seed);
    let state_count = position_count * HIDDEN_STATE_COUNT;
    let observation_count = SIGNAL_COUNT * copies_per_signal;
    let (mut transitions, mut observations) =
        (vec![0.0; ACTION_COUNT * state_count * state_count], Vec::new());
    for (row_index, row) in transitions.chunks_mut(state_count).enumerate() {
        let (action, state) = (row_index / state_count, row_index % state_count);
        let next_position = (state / HIDDEN_STATE_COUNT + action) % position_count;
        rng.sample_simplex(&mut row[next_position * HIDDEN_STATE_COUNT..][..HIDDEN_STATE_COUNT]);
        let mut signal_probabilities = [0.0; SIGNAL_COUNT];
        rng.sample_simplex(&mut signal_probabilities);
        let sample_weight = |observation: usize| {
            signal_probabilities[observation % SIGNAL_COUNT] * rng.sample_range((1.0, 1.05))
        };
        let weights: Vec<f64> = (0..observation_count).map(sample_weight).collect();
        observations.extend(weights.iter().map(|weight| weight / weights.iter().sum::<f64>()));
    }
    let rewards: Vec<f64> =
        (0..ACTION_COUNT * state_count).map(|_| rng.sample_range((-3.0, 3.0))).collect();
    let mut initial_distribution = vec![0.0; state_count];
    rng.sample_simplex(&mut initial_distribution[..HIDDEN_STATE_COUNT]);
    let arrays = PomdpArrays {
        action_names: make_numbered_labels("a", ACTION_COUNT),
        state_names: make_numbered_labels("s", state_count),
        observation_names: make_numbered_labels("o", observation_count),
        transitions: &transitions,
        observations: &observations,
        rewards: &rewards,
        initial_distribution: &initial_distribution,
        initial_observations: &[],
        terminal_states: Vec::new(),
    };
    let options = PomdpOptions { horizon, memory: None, discount: Some(0.8) };
    arrays
        .into_pomdp()
        .unwrap()
        .build_graph(options, &MemoryLimit::default(), &SolveContext::default())
        .unwrap()
}

fn compute_reference_value(graph: &Graph, controller: &Controller) -> f64 {
    let context = &SolveContext::default();
    let minimized = controller.minimize(graph, context).unwrap();
    let state_count = minimized.max_state_count(graph.labels());
    let product = graph
        .with_memory(state_count, AdversarySpec::default(), &MemoryLimit::default(), context)
        .unwrap();
    let ValueAndGradient { value, .. } =
        product.compute_reference_gradient(&minimized.to_strategy(&product));
    value
}

struct ModelSizes {
    base_size: usize,
    abstract_size: usize,
}

/// Runs policy iteration on the observation abstraction of `graph`, and asserts that the value
/// improves and that lifting preserves it. Returns the result of `measure_size` for both models.
fn check_abstraction(graph: &Graph, measure_size: impl Fn(&SparsePomdp) -> usize) -> ModelSizes {
    let context = &SolveContext::default();
    let base_model = SparsePomdp::new(graph, context).unwrap();
    let abstraction = ObservationAbstraction::build(&base_model, context).unwrap().unwrap();
    let controller = abstraction.project_controller(&Controller::new_random(
        graph.layout(),
        2,
        &mut Rng::new(0),
    ));
    let mut solver =
        PointBasedPolicyIteration::new(abstraction.single_agent_model(), controller, 2, 0, context)
            .unwrap();
    let initial_value = solver.value();
    for round in 0..4 {
        solver.run_round(SizeLimit::Fixed(3), round % 2 == 1, context).unwrap();
        let controller = solver.extract_controller(RuleSelection::Reachable);
        let expected =
            compute_reference_value(graph, &abstraction.lift_controller(&controller, &base_model));
        assert!((expected - solver.value()).abs() <= solver.error() + 1e-7, "round {round}");
    }
    assert!(solver.value() > initial_value);
    ModelSizes {
        base_size: measure_size(&base_model),
        abstract_size: measure_size(&abstraction.model),
    }
}

#[test]
fn clustering_merges_similar_observations_and_preserves_values() {
    for (seed, horizon) in (0..6).zip([None, Some(4)].into_iter().cycle()) {
        let graph = make_ring_pomdp(seed, 1, 20, horizon);
        let ModelSizes { base_size, abstract_size } =
            check_abstraction(&graph, |model| model.infosets().count());
        assert!(
            15 * abstract_size <= base_size,
            "seed {seed}: {abstract_size} clusters for {base_size} infosets"
        );
    }
}

#[test]
fn augmentation_reveals_position_and_preserves_values() {
    for (seed, horizon) in (0..6).zip([None, Some(12)].into_iter().cycle()) {
        let graph = make_ring_pomdp(seed, 8, 1, horizon);
        let ModelSizes { base_size, abstract_size } =
            check_abstraction(&graph, |model| model.stage_count);
        assert!(
            abstract_size >= 4 * base_size,
            "seed {seed}: {abstract_size} stages for {base_size} base stages"
        );
    }
}

#[test]
fn abstraction_is_none_without_size_reduction() {
    let context = &SolveContext::default();
    let model = SparsePomdp::new(&make_ring_pomdp(0, 1, 1, None), context).unwrap();
    assert!(ObservationAbstraction::build(&model, context).unwrap().is_none());
}

#[test]
fn greedy_controller_attains_converged_upper_bound() {
    let context = &SolveContext::default();
    for seed in 0..10 {
        let graph = make_ring_pomdp(seed, 2, 1, Some(3));
        let model = SparsePomdp::new(&graph, context).unwrap();
        let mut bound = HsviUpperBound::new(&model, f64::INFINITY, context).unwrap();
        (0..3).for_each(|_| _ = bound.tighten(context).unwrap());
        let compute_greedy_value = |bound: &mut HsviUpperBound, max_states| {
            let options = ExtractionOptions { merge_radius: 0.0, max_states };
            let controller = bound.extract_controller(options, context).unwrap().controller;
            assert!(controller.max_state_count(graph.labels()) <= max_states);
            compute_reference_value(&graph, &controller.fill_missing_rules(graph.labels()))
        };
        assert!((compute_greedy_value(&mut bound, 20) - bound.value).abs() < 1e-3, "seed {seed}");
        assert!(compute_greedy_value(&mut bound, 1) <= bound.value, "seed {seed}");
    }
}

/// Returns a random graph whose infosets are assigned round-robin to `agent_count` agents. The
/// graph has cycles if `seed` is even.
fn make_team_graph(seed: u64, agent_count: u32) -> Graph {
    let mut builder =
        make_random_graph(seed, 12, 4, 3, seed.is_multiple_of(2).then_some(0.7)).arrays().clone();
    builder.labels.agents = (0..agent_count).map(|agent| agent.to_string().into()).collect();
    (0..)
        .zip(&mut builder.labels.infosets)
        .for_each(|(index, infoset)| infoset.agent = index % agent_count);
    builder.finish(&SolveContext::default()).unwrap()
}

/// Returns the dot product of `gradient` and `target - origin`.
fn compute_directional_derivative(gradient: &[f64], origin: &[f64], target: &[f64]) -> f64 {
    gradient.iter().zip(origin).zip(target).map(|((derivative, x), y)| derivative * (y - x)).sum()
}

fn flatten_matrices(matrices: &[Matrix<8>]) -> Vec<f64> {
    matrices.iter().flatten().flatten().map(|&element| element.into()).collect()
}

#[test]
fn dense_evaluator_matches_reference_value_and_gradient() {
    let (context, mut max_derivative) = (&SolveContext::default(), 0.0_f64);
    for seed in 0..30 {
        let (graph, rng) = (make_team_graph(seed, 1 + seed as u32 % 3), &mut Rng::new(seed));
        let (model, layout) = (SparsePomdp::new(&graph, context).unwrap(), graph.layout());
        let [origin, target] = [(); 2].map(|()| SoftmaxController::<8>::new_random(layout, 3, rng));
        let mut evaluator = DenseControllerEvaluator::new(&model, graph.labels());
        evaluator.set_controller(&origin.probabilities);
        let value = (0..200).fold(0.0, |_, _| evaluator.run_sweep());
        let mut gradient = origin.probabilities.clone();
        evaluator.compute_gradient(&mut gradient);
        let derivative = compute_directional_derivative(
            &flatten_matrices(&gradient),
            &flatten_matrices(&origin.probabilities),
            &flatten_matrices(&target.probabilities),
        );

        let product = graph
            .with_memory(3, AdversarySpec::default(), &MemoryLimit::default(), context)
            .unwrap();
        let [origin_strategy, target_strategy] =
            [origin, target].map(|controller| controller.to_controller(0.0).to_strategy(&product));
        let ValueAndGradient { value: expected_value, gradient: expected_gradient } =
            product.compute_reference_gradient(&origin_strategy);
        assert!(
            (value - expected_value).abs() < 1e-4,
            "seed {seed}: value is {value}, expected {expected_value}"
        );
        let expected_derivative =
            compute_directional_derivative(&expected_gradient, &origin_strategy, &target_strategy);
        assert!(
            (derivative - expected_derivative).abs() < 1e-4,
            "seed {seed}: derivative is {derivative}, expected {expected_derivative}"
        );
        max_derivative = max_derivative.max(expected_derivative.abs());
    }
    assert!(max_derivative > 0.5, "the largest absolute derivative is only {max_derivative}");
}

#[test]
fn team_controller_value_matches_reference() {
    for seed in 0..30 {
        let (graph, rng) = (make_team_graph(seed, 2 + seed as u32 % 3), &mut Rng::new(seed));
        let controller =
            SoftmaxController::<8>::new_random(graph.layout(), 2, rng).to_controller(1e-3);
        let value = controller.compute_value(&graph, &SolveContext::default()).unwrap();
        assert!((value - compute_reference_value(&graph, &controller)).abs() < 1e-9, "seed {seed}");
    }
}

#[test]
fn warm_start_duplicates_states_and_preserves_value() {
    for seed in 0..10 {
        let (graph, rng) = (make_ring_pomdp(seed, 2, 1, None), &mut Rng::new(seed));
        let source_controller = Controller::new_random(graph.layout(), 3, rng);
        let expanded_controller = SoftmaxController::<8>::new_random(graph.layout(), 7, rng)
            .with_warm_start(&source_controller, 40.0)
            .to_controller(1e-6);
        let reachable_rules =
            expanded_controller.retain_reachable_rules(&graph, &SolveContext::default()).unwrap();
        assert!(reachable_rules.max_state_count(graph.labels()) > 3);
        let expected = compute_reference_value(&graph, &source_controller);
        assert!(
            (compute_reference_value(&graph, &expanded_controller) - expected).abs() < 1e-9,
            "seed {seed}"
        );
    }
}

#[test]
fn policy_gradient_attains_upper_bound_for_short_horizon() {
    let context = &SolveContext::default();
    for seed in 0..5 {
        let graph = make_ring_pomdp(seed, 2, 1, Some(3));
        let search_state = ControllerSearchState::new(&graph, context).unwrap();
        let mut scheduler = Scheduler::new(&search_state.incumbent);
        scheduler.add(1.0, PolicyGradient::<8>::new(&search_state, 5, seed).unwrap());
        scheduler.run_for_work(1e7, context).unwrap();
        let mut bound = HsviUpperBound::new(&search_state.model, f64::INFINITY, context).unwrap();
        (0..3).for_each(|_| _ = bound.tighten(context).unwrap());
        let best_entry = search_state.incumbent.get_best(5).unwrap();
        assert!(
            (compute_reference_value(&graph, &best_entry.solution) - best_entry.value).abs() < 1e-9,
            "seed {seed}"
        );
        assert!((best_entry.value - bound.value).abs() < 1e-3, "seed {seed}");
    }
}
