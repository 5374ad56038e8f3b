//! Checks every upper bound that HSVI stores against exhaustive expectimax search over beliefs.

use std::collections::BTreeMap;

use num_rational::BigRational;

use super::HsviUpperBound;
use crate::SolveContext;
use crate::evaluation::pomdp::sparse_pomdp::SparsePomdp;
use crate::evaluation::pomdp::sparse_vector::{SparseEntry, SparseVector};
use crate::model::graph::Graph;
use crate::model::pomdp::{PomdpArrays, PomdpOptions, make_numbered_labels};
use crate::model::tree::TreeBuilder;
use crate::numerics::rng::Rng;
use crate::numerics::rounding::RoundingSite;
use crate::runtime::memory_limit::MemoryLimit;

/// An absolute tolerance that is far above rounding errors and far below the injected errors.
const TOLERANCE: f64 = 1e-10;
const STATE_COUNT: usize = 5;
const HORIZON: u64 = 4;

/// Returns a finite-horizon POMDP with two actions and two observations.
fn make_random_pomdp(seed: u64) -> Graph {
    let rng = &mut Rng::new(seed);
    let mut sample_stochastic_matrix = |row_count: usize, column_count: usize| {
        let mut matrix = vec![0.0; row_count * column_count];
        matrix.chunks_mut(column_count).for_each(|row| rng.sample_simplex(row));
        matrix
    };
    let transitions = sample_stochastic_matrix(2 * STATE_COUNT, STATE_COUNT);
    let observations = sample_stochastic_matrix(2 * STATE_COUNT, 2);
    let initial_distribution = sample_stochastic_matrix(1, STATE_COUNT);
    let rewards: Vec<f64> = (0..2 * STATE_COUNT).map(|_| rng.sample_range((-3.0, 3.0))).collect();
    let arrays = PomdpArrays {
        action_names: make_numbered_labels("a", 2),
        state_names: make_numbered_labels("s", STATE_COUNT),
        observation_names: make_numbered_labels("o", 2),
        transitions: &transitions,
        observations: &observations,
        rewards: &rewards,
        initial_distribution: &initial_distribution,
        initial_observations: &[],
        terminal_states: Vec::new(),
    };
    let options = PomdpOptions { horizon: Some(HORIZON), memory: None, discount: Some(0.9) };
    arrays
        .into_pomdp()
        .unwrap()
        .build_graph(options, &MemoryLimit::default(), &SolveContext::default())
        .unwrap()
}

/// Returns the perfect-recall optimum from the distribution `nodes`. If `first_action` is set, the
/// first decision must take that action.
fn compute_optimal_value(
    model: &SparsePomdp,
    nodes: &[SparseEntry],
    first_action: Option<u32>,
) -> f64 {
    let mut value = 0.0;
    let mut beliefs: BTreeMap<_, BTreeMap<u32, f64>> = BTreeMap::new();
    let mut stack = nodes.to_vec();
    // Appends the weighted successors to `successors`, and returns the weighted reward.
    let expand_state_action = |state_action: u32, weight: f64, successors: &mut SparseVector| {
        let transitions = model.successors(state_action).iter();
        successors
            .extend(transitions.map(|entry| SparseEntry::new(entry.index, weight * entry.weight)));
        weight * model.reward(state_action)
    };
    while let Some(SparseEntry { index, weight }) = stack.pop() {
        let node = model.nodes[index as usize];
        match node.infoset {
            Some(infoset) => {
                *beliefs.entry(infoset).or_default().entry(node.state).or_insert(0.0) += weight
            }
            None => value += expand_state_action(node.state, weight, &mut stack),
        }
    }
    for (infoset, states) in beliefs {
        let compute_q_value = |action: u32| {
            let mut successors = Vec::new();
            let reward: f64 = states
                .iter()
                .map(|(state, &weight)| {
                    expand_state_action(state + action, weight, &mut successors)
                })
                .sum();
            reward + compute_optimal_value(model, &successors, None)
        };
        let actions = (0..model.action_count(infoset))
            .filter(|&action| first_action.is_none_or(|required_action| required_action == action));
        value += actions.map(compute_q_value).fold(f64::NEG_INFINITY, f64::max);
    }
    value
}

/// Returns whether all corner values, Q-values and belief points are upper bounds, and whether the
/// sawtooth is one at a random perturbation of each point.
fn is_sound(bound: &mut HsviUpperBound, rng: &mut Rng) -> bool {
    let model = bound.model;
    let is_upper_bound =
        |bound: &HsviUpperBound, states: &[SparseEntry], first_action, value: f64| {
            compute_optimal_value(model, &bound.map_to_nodes(states).nodes, first_action)
                <= value + TOLERANCE
        };
    let are_corners_sound = bound.states.iter().all(|&state| {
        let corner = [SparseEntry::new(state, 1.0)];
        let action_count = model.action_count(bound.map_to_nodes(&corner).infoset);
        let is_q_value_sound = |action| {
            is_upper_bound(bound, &corner, Some(action), bound.q_values[(state + action) as usize])
        };
        is_upper_bound(bound, &corner, None, bound.sawtooth.corner_values[state as usize])
            && (0..action_count).all(is_q_value_sound)
    });
    let are_points_sound = bound.sawtooth.points.iter().all(|point| {
        (0..)
            .zip(&point.action_bounds)
            .all(|(action, &value)| is_upper_bound(bound, &point.states, Some(action), value))
    });
    let is_interpolation_sound = (0..bound.sawtooth.points.len()).all(|point_index| {
        let mut states = bound.sawtooth.points[point_index].states.clone();
        states.iter_mut().for_each(|entry| entry.weight *= rng.sample_range((0.5, 1.5)));
        let value = bound.sawtooth.interpolate(&states, &mut 0).value;
        is_upper_bound(bound, &states, None, value)
    });
    are_corners_sound && are_points_sound && is_interpolation_sound
}

fn make_tightened_bound(model: &SparsePomdp) -> HsviUpperBound<'_> {
    let mut bound = HsviUpperBound::new(model, f64::INFINITY, &SolveContext::default()).unwrap();
    bound.tighten(&SolveContext::default()).unwrap();
    bound
}

#[test]
fn stored_bounds_are_sound_and_converge_to_optimum() {
    for seed in 0..25 {
        let model = SparsePomdp::new(&make_random_pomdp(seed), &SolveContext::default()).unwrap();
        let initial_reward = model.reward(model.initial_state_action);
        let optimum =
            initial_reward + compute_optimal_value(&model, model.initial_distribution(), None);
        let mut bound =
            HsviUpperBound::new(&model, f64::INFINITY, &SolveContext::default()).unwrap();
        assert!(bound.value >= optimum && is_sound(&mut bound, &mut Rng::new(seed)), "seed {seed}");
        let mut bound = make_tightened_bound(&model);
        assert!(is_sound(&mut bound, &mut Rng::new(seed)), "seed {seed}");
        assert!((optimum..optimum + TOLERANCE).contains(&bound.value), "seed {seed}");
    }
}

#[test]
fn soundness_check_detects_injected_errors() {
    let mutations: [fn(&mut HsviUpperBound); 3] = [
        |bound| bound.sawtooth.corner_values[bound.states[0] as usize] -= 1e-6,
        |bound| bound.q_values[bound.states[0] as usize] -= 1e-6,
        |bound| bound.sawtooth.points[0].action_bounds.iter_mut().for_each(|value| *value -= 1e-6),
    ];
    let model = SparsePomdp::new(&make_random_pomdp(0), &SolveContext::default()).unwrap();
    for inject_error in mutations {
        let mut bound = make_tightened_bound(&model);
        inject_error(&mut bound);
        assert!(!is_sound(&mut bound, &mut Rng::new(0)));
    }
}

#[test]
fn rounding_error_bound_is_necessary_and_sufficient() {
    let to_rational = |number: f64| BigRational::from_float(number).unwrap();
    RoundingSite::Beliefs.assert_needed(20, |seed| {
        // A chance node selects one of two nodes of the same infoset, where the first action is
        // optimal.
        let rng = &mut Rng::new(seed);
        let probabilities = [0.25 + rng.sample_unit() / 4.0, 0.5];
        let payoffs = [1.0 + rng.sample_unit(), rng.sample_unit()];
        let mut builder = TreeBuilder::default();
        let action_set = builder.labels.add_action_set(["a", "b"]);
        let infoset = builder.labels.add_infoset("decision".into(), action_set);
        builder.push_chance(action_set, &probabilities);
        for (first_payoff, second_payoff) in payoffs.into_iter().zip([-9.0, 2.0]) {
            builder.push_decision(infoset);
            builder.push_leaf(first_payoff);
            builder.push_leaf(second_payoff);
        }
        let graph = Graph::from_tree(&builder.finish().unwrap(), &SolveContext::default()).unwrap();
        let model = SparsePomdp::new(&graph, &SolveContext::default()).unwrap();
        let optimum = to_rational(probabilities[0]) * to_rational(payoffs[0])
            + to_rational(probabilities[1]) * to_rational(payoffs[1]);
        to_rational(make_tightened_bound(&model).value) >= optimum
    });
}
