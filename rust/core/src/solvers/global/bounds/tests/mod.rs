//! Tests of each bound in isolation, against the reference evaluation of sampled strategies.

mod centered_form;
mod cyclic;
mod rounding_errors;

use super::bernstein::{BernsteinBound, BernsteinPlan};
use super::full_information::layers::LayeredRelaxation;
use super::full_information::lazy::LazyRelaxation;
use super::infoset_chain::InfosetChainBound;
use super::lagrangian::LagrangianBound;
use crate::evaluation::relaxation::annotated::AnnotatedGraph;
use crate::evaluation::relaxation::choices::ChoiceStatistics;
use crate::evaluation::{FoldedGraph, build_belief_graph};
use crate::model::infosets::{BoxDomain, InfosetId, Layout};
use crate::model::tree::TreeBuilder;
use crate::numerics::layout::ValueAndGradient;
use crate::numerics::rng::Rng;
use crate::tests::support::{make_random_graph, make_random_tree, make_sparse_strategy};
use crate::{Problem, SolveContext};

/// Far above the rounding error, and far below the error that a bug would cause.
const TOLERANCE: f64 = 1e-9;

/// Returns a random tree, or a random acyclic graph for every third seed.
fn make_problem(seed: u64, infoset_count: usize, max_arity: usize) -> Problem {
    match seed % 3 {
        0 => Problem::Graph(make_random_graph(seed, 12, infoset_count, max_arity, None)),
        _ => make_random_tree(seed, 2 + seed as usize % 4, infoset_count, max_arity),
    }
}

/// Returns the compact folded graph of `problem`, and its belief graph.
fn fold_problem(problem: &Problem) -> [AnnotatedGraph; 2] {
    let context = &SolveContext::default();
    let compact = match problem {
        Problem::Tree(tree) => FoldedGraph::from_tree(tree, context),
        Problem::Graph(graph) => FoldedGraph::from_graph_merged(graph, context),
    };
    let compact = compact.unwrap();
    let belief_graph =
        build_belief_graph(&compact, problem.layout().chance_infoset(), 1 << 20, context);
    [compact, belief_graph.unwrap().unwrap().graph].map(AnnotatedGraph::new)
}

/// Returns the best value that Frank-Wolfe iterations find from several starts.
fn find_best_value(problem: &Problem) -> f64 {
    let mut best_value = f64::NEG_INFINITY;
    for seed in 0..8 {
        let mut x = make_sparse_strategy(problem.layout(), seed, (seed % 2) as f64);
        for step in 0..60 {
            let ValueAndGradient { value, gradient } =
                problem.compute_reference_gradient(&x).unwrap();
            best_value = best_value.max(value);
            let step_size = 2.0 / f64::from(step + 3);
            for actions in problem.layout().ranges() {
                let best_action =
                    actions.clone().max_by(|&a, &b| gradient[a].total_cmp(&gradient[b]));
                x[actions].iter_mut().for_each(|x| *x *= 1.0 - step_size);
                x[best_action.unwrap()] += step_size;
            }
        }
    }
    best_value
}

/// Returns the box that results from `split_count` random bisections.
fn make_random_box<'a>(layout: &'a Layout, split_count: usize, rng: &mut Rng) -> BoxDomain<'a> {
    let mut domain = BoxDomain::new(layout);
    for _ in 0..split_count {
        let action = rng.sample_index(layout.num_actions());
        if let Some(halves) = domain.bisect(layout.find_infoset(action), action, false) {
            assert!(domain.apply_bound_change(*rng.choose(&halves)));
        }
    }
    domain
}

/// Returns random vertices of `domain` and convex combinations of them.
fn sample_strategies(problem: &Problem, domain: &BoxDomain, rng: &mut Rng) -> Vec<Vec<f64>> {
    let mut x = vec![0.0; problem.layout().num_actions()];
    let mut strategies = Vec::new();
    for sample in 0..80 {
        let step_size = if sample % 4 == 0 { 1.0 } else { rng.sample_unit() };
        for (infoset, actions) in (0..).map(InfosetId).zip(problem.layout().ranges()) {
            let direction: Vec<f64> = actions.clone().map(|_| rng.sample_unit()).collect();
            let mut vertex = direction.clone();
            domain.maximize(infoset, &direction, &mut vertex);
            x[actions]
                .iter_mut()
                .zip(vertex)
                .for_each(|(x, target)| *x += step_size * (target - *x));
        }
        strategies.push(x.clone());
    }
    strategies
}

fn find_best_sample_value(problem: &Problem, domain: &BoxDomain, rng: &mut Rng) -> f64 {
    let evaluate = |x: Vec<f64>| problem.compute_reference_gradient(&x).unwrap().value;
    sample_strategies(problem, domain, rng)
        .into_iter()
        .map(evaluate)
        .fold(f64::NEG_INFINITY, f64::max)
}

/// Returns the box that extends about `width` from `x` in each direction.
fn make_box_around<'a>(layout: &'a Layout, x: &[f64], width: f64) -> BoxDomain<'a> {
    let mut domain = BoxDomain::new(layout);
    for (action, x) in x.iter().enumerate() {
        assert!(domain.apply_bound_change(domain.make_bound_change(
            layout.find_infoset(action),
            action,
            x - width,
            x + width
        )));
    }
    domain
}

/// Returns a game in which chance deals a card to each of two agents. The agents alternate, and
/// each observes its own card and all actions.
fn make_team_problem(seed: u64) -> Problem {
    const CARD_COUNT: usize = 3;
    const TURN_COUNT: usize = 3;
    let mut rng = Rng::new(seed);
    let mut builder = TreeBuilder::default();
    let action_set = builder.labels.add_action_set(["a", "b"]);
    let deal_set = builder.labels.add_action_set(["deal"; CARD_COUNT * CARD_COUNT]);
    // A history is encoded as its index in a binary heap.
    let mut infosets = [None; CARD_COUNT << TURN_COUNT];
    builder.push_chance(deal_set, &[0.1; CARD_COUNT * CARD_COUNT]);
    for deal in 0..CARD_COUNT * CARD_COUNT {
        let mut histories = vec![1usize];
        while let Some(history) = histories.pop() {
            let turn = history.ilog2() as usize;
            if turn == TURN_COUNT {
                builder.push_leaf(rng.sample_range((-1.0, 2.0)));
                continue;
            }
            let observation =
                history * CARD_COUNT + [deal / CARD_COUNT, deal % CARD_COUNT][turn % 2];
            let infoset = infosets[observation].get_or_insert_with(|| {
                builder.labels.add_infoset(observation.to_string(), action_set)
            });
            builder.push_decision(*infoset);
            histories.extend([2 * history + 1, 2 * history]);
        }
    }
    Problem::Tree(builder.finish().unwrap())
}

#[test]
fn infoset_chain_bound_is_valid_and_nearly_tight_for_one_infoset() {
    let context = &SolveContext::default();
    let mut initial_gap = 0.0;
    let mut remaining_gap = 0.0;
    for seed in 0..300 {
        let problem = make_problem(seed, 1 + seed as usize % 5 / 2, 5);
        let best_value = find_best_value(&problem);
        for annotated in &fold_problem(&problem) {
            let Some(chain_bound) = InfosetChainBound::new(annotated) else { continue };
            let [early_bound, bound] = [3, 100].map(|iteration_count| {
                chain_bound.compute_bound(iteration_count, context).unwrap()
            });
            assert!(best_value <= bound.min(early_bound) + TOLERANCE, "seed {seed}");
            assert!(bound <= annotated.upper_bound() + TOLERANCE, "seed {seed}");
            if problem.layout().num_infosets() == 1
                && annotated.folded.nodes().all(|node| node.infoset.0 == 0)
            {
                initial_gap += annotated.upper_bound() - best_value;
                remaining_gap += bound - best_value;
            }
        }
    }
    assert!(remaining_gap < 0.02 * initial_gap, "{remaining_gap} of {initial_gap}");
}

#[test]
fn lagrangian_bound_is_valid_and_halves_the_gap_of_team_problems() {
    let context = &SolveContext::default();
    let mut initial_gap = 0.0;
    let mut remaining_gap = 0.0;
    for seed in 0..200 {
        let is_team = seed % 4 == 0;
        let problem = if is_team {
            make_team_problem(seed)
        } else {
            make_problem(seed, 2 + seed as usize % 30, 3)
        };
        let best_value = find_best_value(&problem);
        let layout = problem.layout().with_extra_infosets(1);
        for annotated in
            fold_problem(&problem).iter().filter(|annotated| annotated.folded.num_nodes() > 0)
        {
            let lagrangian = LagrangianBound::new(annotated, &layout).unwrap();
            let bound = lagrangian.compute_bound(150, context).unwrap();
            assert!(best_value <= bound + TOLERANCE, "seed {seed}");
            if is_team {
                initial_gap += annotated.upper_bound() - best_value;
                remaining_gap += bound - best_value;
            }
        }
    }
    assert!(remaining_gap < 0.5 * initial_gap, "{remaining_gap} of {initial_gap}");
}

#[test]
fn bernstein_bound_is_valid_and_tight_on_small_boxes() {
    let mut case_count = 0;
    for seed in 0..300 {
        let problem = make_problem(seed, 1 + seed as usize % 4, 4);
        let layout = problem.layout().with_extra_infosets(1);
        let [AnnotatedGraph { folded, .. }, _] = fold_problem(&problem);
        let Some(plan) = BernsteinPlan::new(&folded, &layout) else { continue };
        let bernstein = BernsteinBound::new(&plan, &folded);
        let rng = &mut Rng::new(seed);
        for split_count in [0, 4, 20, 60 * layout.num_actions()] {
            let domain = make_random_box(&layout, split_count, rng);
            let overestimate = bernstein.compute_bound(&domain).bound
                - find_best_sample_value(&problem, &domain, rng);
            assert!(
                overestimate >= -TOLERANCE && (split_count <= 20 || overestimate < 1e-5),
                "seed {seed}: {overestimate}"
            );
        }
        case_count += 1;
    }
    assert!(case_count > 250);
}

#[test]
fn lazy_and_layered_relaxations_agree_and_are_valid() {
    let context = &SolveContext::default();
    for seed in 0..300 {
        let problem = make_problem(seed, 1 + seed as usize % 6, 7);
        let layout = problem.layout().with_extra_infosets(1);
        let rng = &mut Rng::new(seed);
        for annotated in &fold_problem(&problem) {
            let mut lazy = LazyRelaxation::new(annotated);
            let mut layers = LayeredRelaxation::new(annotated);
            for split_count in [12, 0, 3] {
                let domain = make_random_box(&layout, split_count, rng);
                let bound = lazy.compute_bound(&domain, context).unwrap();
                assert!((layers.compute_bound(&domain) - bound).abs() <= TOLERANCE, "seed {seed}");
                assert!(
                    find_best_sample_value(&problem, &domain, rng) <= bound + TOLERANCE,
                    "seed {seed}"
                );

                // Rounding the layered relaxation's distributions gives a strategy inside the box.
                let mut choices = ChoiceStatistics::new(layout.num_actions());
                layers.record_choices(&domain, &mut choices);
                let mut x = Vec::new();
                domain.compute_center(&mut x);
                choices.round_to_strategy(&domain, &mut x);
                let is_inside = |action: usize| {
                    (domain.low[action] - TOLERANCE..=domain.high[action] + TOLERANCE)
                        .contains(&x[action])
                };
                assert!((0..x.len()).all(is_inside), "seed {seed}");
            }
        }
    }
}
