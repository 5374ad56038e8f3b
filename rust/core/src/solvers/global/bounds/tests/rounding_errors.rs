//! Tests each rounding error bound against exact rational arithmetic, on cases where the upper
//! bound is tight.

use num_rational::BigRational;

use crate::api::{SolveRequest, solve_global};
use crate::evaluation::relaxation::annotated::AnnotatedGraph;
use crate::evaluation::relaxation::cyclic::CyclicRelaxation;
use crate::evaluation::{ActionInfo, FoldedGraph, FoldedNode, Term};
use crate::model::graph::TerminationInfo;
use crate::model::infosets::{BoundChange, BoxDomain, InfosetId, Layout};
use crate::model::tree::TreeBuilder;
use crate::numerics::rng::Rng;
use crate::numerics::rounding::RoundingSite;
use crate::search::status::GlobalSettings;
use crate::solvers::global::bounds::centered_form::CenteredFormBound;
use crate::solvers::global::bounds::infoset_chain::{InfosetChainBound, sum_of_squares};
use crate::solvers::global::bounds::lagrangian::LagrangianBound;
use crate::solvers::global::bounds::linearization::LinearizationBound;
use crate::solvers::global::bounds::monomials::Monomials;
use crate::{Problem, SolveContext};

const CASE_COUNT: u64 = 200;
const TERMINATION: TerminationInfo = TerminationInfo {
    typical_length: 10.0,
    max_expected_length: f64::INFINITY,
    may_not_terminate: false,
};

fn to_rational(value: f64) -> BigRational {
    BigRational::from_float(value).unwrap()
}

fn make_term(action: u32, child: u32, weight: f64) -> Term {
    Term { action, child, weight }
}

fn make_node<'a>(constants: &'a [f64], terms: &'a [Term]) -> FoldedNode<'a> {
    FoldedNode { infoset: InfosetId(0), constants, terms }
}

/// Returns a graph of `nodes` in which an episode begins at the last node.
fn make_graph(nodes: &[FoldedNode]) -> FoldedGraph {
    let mut folded = FoldedGraph::default();
    for &node in nodes {
        folded.push(node);
    }
    folded.root.terms.push(make_term(0, nodes.len() as u32 - 1, 1.0));
    folded
}

/// Like [`make_graph`], but each action terminates with probability 1 minus the sum of its weights.
fn make_cyclic_graph(nodes: &[FoldedNode]) -> FoldedGraph {
    let mut folded = make_graph(nodes);
    let make_action_info = |(terms, constant): (&[Term], &f64)| ActionInfo {
        exit_probability: 1.0 - terms.iter().map(|term| term.weight).sum::<f64>(),
        absolute_constant: constant.abs(),
        rounding_count: 0,
    };
    let action_infos = folded
        .nodes()
        .flat_map(|node| node.terms_by_action().zip(node.constants).map(make_action_info));
    folded.action_infos = action_infos.chain([ActionInfo::default()]).collect();
    folded
}

/// Returns whether the bound is valid for two chance nodes with `probabilities` that lead to
/// `payoff`.
fn is_bound_valid_after_chance(probabilities: [f64; 2], payoff: f64) -> bool {
    let mut builder = TreeBuilder::default();
    let action_set = builder.labels.add_action_set(["on"]);
    probabilities.iter().for_each(|&probability| builder.push_chance(action_set, &[probability]));
    builder.push_leaf(payoff);
    let problem = Problem::Tree(builder.finish().unwrap());
    let context = &SolveContext::default();
    let request = SolveRequest {
        problem: &problem,
        adversary_spec: Default::default(),
        payoffs: None,
        circuit: &Default::default(),
    };
    let solution = solve_global(request, None, GlobalSettings::default(), context);
    solution.is_ok_and(|solution| {
        to_rational(solution.bound)
            >= to_rational(probabilities[0]) * to_rational(probabilities[1]) * to_rational(payoff)
    })
}

#[test]
fn folding_error_bound_is_needed() {
    RoundingSite::Folding.assert_needed(CASE_COUNT, |seed| {
        let rng = &mut Rng::new(seed);
        is_bound_valid_after_chance(
            [rng.sample_unit(), rng.sample_unit()],
            rng.sample_range((-1.0, 1.0)),
        )
    });
}

#[test]
fn underflow_error_bound_is_needed() {
    RoundingSite::Underflow.assert_needed(1, |_| is_bound_valid_after_chance([1e-200; 2], 1.0));
}

/// A node with two actions whose order depends on a rounding error.
struct CancellationCase {
    graph: AnnotatedGraph,
    /// The value of action 0: `weight * large_reward - cost`.
    exact_value: BigRational,
    /// The value of action 1: the floating-point value of action 0, plus 1e-12.
    rounded_alternative: f64,
}

fn make_cancellation_case(seed: u64) -> CancellationCase {
    let rng = &mut Rng::new(seed);
    let (weight, large_reward) = (rng.sample_unit(), 1e9 * rng.sample_unit());
    let cost = (weight * large_reward).floor();
    let rounded_value = weight * large_reward - cost;
    let rounded_alternative = rounded_value + 1e-12;
    let folded = make_graph(&[
        make_node(&[large_reward; 2], &[]),
        make_node(&[-cost, rounded_alternative], &[make_term(0, 0, weight)]),
    ]);
    CancellationCase {
        graph: AnnotatedGraph::new(folded),
        exact_value: to_rational(weight) * to_rational(large_reward) - to_rational(cost),
        rounded_alternative,
    }
}

#[test]
fn dominance_test_keeps_the_better_action_only_with_error_bound() {
    RoundingSite::ActionAdvantage.assert_needed(CASE_COUNT, |seed| {
        let CancellationCase { graph, exact_value, rounded_alternative } =
            make_cancellation_case(seed);
        let layout = Layout::new(&[2]);
        let mut domain = BoxDomain::new(&layout);
        let mut centered_form = CenteredFormBound::new(&graph);
        centered_form.compute_bound(&domain);
        centered_form.remove_dominated(&mut domain).is_some()
            && domain.high[usize::from(exact_value < to_rational(rounded_alternative))] == 1.0
    });
}

#[test]
fn chord_error_bound_is_needed() {
    RoundingSite::CenteredForm.assert_needed(CASE_COUNT, |seed| {
        let CancellationCase { graph, exact_value, .. } = make_cancellation_case(seed);
        let layout = Layout::new(&[2]);
        let mut domain = BoxDomain::new(&layout);
        assert!(domain.apply_bound_change(BoundChange {
            infoset: InfosetId(0),
            action: 0,
            low: 1.0,
            high: 1.0
        }));
        to_rational(CenteredFormBound::new(&graph).compute_bound(&domain).bound) >= exact_value
    });
}

#[test]
fn infoset_chain_error_bound_is_needed() {
    RoundingSite::InfosetChains.assert_needed(CASE_COUNT, |seed| {
        let CancellationCase { graph, exact_value, .. } = make_cancellation_case(seed);
        let bound =
            InfosetChainBound::new(&graph).unwrap().compute_bound(0, &SolveContext::default());
        to_rational(bound.unwrap()) >= exact_value
    });
}

#[test]
fn lagrangian_error_bound_is_needed() {
    RoundingSite::Lagrangian.assert_needed(CASE_COUNT, |seed| {
        let CancellationCase { graph, exact_value, .. } = make_cancellation_case(seed);
        let layout = Layout::new(&[2]);
        let lagrangian = LagrangianBound::new(&graph, &layout).unwrap();
        to_rational(lagrangian.compute_bound(0, &SolveContext::default()).unwrap()) >= exact_value
    });
}

/// With 0 iterations, the bound is the largest Bernstein coefficient, whose division by 3 is
/// rounded.
#[test]
fn sum_of_squares_error_bound_is_needed() {
    RoundingSite::SumOfSquares.assert_needed(CASE_COUNT, |seed| {
        let monomials = Monomials::new(3, 2);
        let coefficient = Rng::new(seed).sample_unit();
        let multinomials = monomials.multinomials(3).iter();
        let polynomial: Vec<_> = multinomials
            .map(|&multinomial| if multinomial == 1.0 { 0.0 } else { coefficient })
            .collect();
        let bound = sum_of_squares::compute_bound(
            &monomials,
            &polynomial,
            3,
            0,
            &SolveContext::default().subcontext(0.0),
        );
        to_rational(bound) >= to_rational(coefficient) / to_rational(3.0)
    });
}

fn compute_cyclic_bound(graph: &FoldedGraph) -> BigRational {
    let layout = Layout::new(&[1]);
    let mut relaxation = CyclicRelaxation::new(graph, TERMINATION);
    to_rational(relaxation.compute_bound(&BoxDomain::new(&layout), 0.0, &SolveContext::default()))
}

/// Two nodes form a cycle, with large rewards that nearly cancel.
#[test]
fn advantage_error_bound_is_needed() {
    RoundingSite::Advantage.assert_needed(CASE_COUNT, |seed| {
        let rng = &mut Rng::new(seed);
        let (weight, large_reward) = (rng.sample_range((0.5, 1.0)), 1e9 * rng.sample_unit());
        let cost = (weight * large_reward).floor();
        let graph = make_cyclic_graph(&[
            make_node(&[large_reward], &[make_term(0, 1, 0.5)]),
            make_node(&[-cost], &[make_term(0, 0, weight)]),
        ]);
        let cycle_reward = to_rational(weight) * to_rational(large_reward) - to_rational(cost);
        compute_cyclic_bound(&graph)
            >= cycle_reward / (to_rational(1.0) - to_rational(weight) * to_rational(0.5))
    });
}

#[test]
fn initial_value_error_bound_is_needed() {
    RoundingSite::InitialValue.assert_needed(CASE_COUNT, |seed| {
        let reward = Rng::new(seed).sample_unit();
        let mut graph = make_cyclic_graph(&[make_node(&[reward], &[make_term(0, 0, 0.5)])]);
        graph.root.constant = 1e6;
        graph.action_infos[1].absolute_constant = 1e6;
        compute_cyclic_bound(&graph) >= to_rational(1e6) + to_rational(reward) * to_rational(2.0)
    });
}

#[test]
fn visit_count_error_bound_is_needed() {
    RoundingSite::VisitCounts.assert_needed(CASE_COUNT, |seed| {
        let weight = Rng::new(seed).sample_range((0.5, 1.0));
        let graph = make_cyclic_graph(&[make_node(&[0.0], &[make_term(0, 0, weight)])]);
        let layout = Layout::new(&[1]);
        let linearization = LinearizationBound::new(&graph, TERMINATION);
        let lower_chain = linearization.build_lower_chain(&BoxDomain::new(&layout));
        let mut visits = [1e9];
        linearization.repair_visits(&lower_chain, &mut visits)
            && to_rational(visits[0]) * to_rational(1.0 - weight) <= to_rational(1.0)
    });
}

#[test]
fn linearization_error_bound_is_needed() {
    RoundingSite::Linearization.assert_needed(CASE_COUNT, |seed| {
        let rng = &mut Rng::new(seed);
        let (visits, advantage_bound) = (rng.sample_unit(), -rng.sample_unit());
        let graph = make_cyclic_graph(&[make_node(&[0.0], &[make_term(0, 0, 0.5)])]);
        let layout = Layout::new(&[1]);
        let bound = LinearizationBound::new(&graph, TERMINATION).maximize_linear_function(
            &BoxDomain::new(&layout),
            &[visits],
            &[advantage_bound],
        );
        to_rational(bound) >= to_rational(visits) * to_rational(advantage_bound)
    });
}
