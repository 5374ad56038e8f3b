"""The simulation, detection and random generators, against closed forms and enumeration."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest

import irrs
from irrs.generate import Gnm, Gnp, Grid, detection, random, simulation
from support import oracle


def test_single_scenario_simulation_matches_closed_form():
    problem = simulation(1, 2, 1, test_probability=0.8, good=1, bad=10)
    for good_probability in 0, 0.3, 1:
        assert problem.value([good_probability, 1 - good_probability]) == pytest.approx(
            (0.2 + 0.16 * good_probability + 0.64 * good_probability * good_probability)
            * (10 - 9 * good_probability)
        )


def enumerate_phase_draws(scenario_count, min_length, max_length, repeat_probability, published):
    """Yield each scenario sequence that a phase can draw, with its probability."""
    for length in range(min_length, max_length + 1):
        for draws in itertools.product(range(scenario_count), repeat=length):
            available_count = scenario_count - (draws[-1] if published and draws else 0)
            if not published or list(draws) == sorted(draws):
                exit_probability = (
                    1
                    if length == max_length
                    else 1 - available_count * repeat_probability / scenario_count
                )
                yield (
                    draws,
                    repeat_probability ** (length - min_length)
                    / scenario_count**length
                    * exit_probability,
                )


@pytest.mark.parametrize("published", [False, True])
def test_simulation_value_matches_episode_enumeration(published):
    def count_orderings(draws):
        return len(set(itertools.permutations(draws))) if published else 1

    (
        scenario_count,
        max_tests,
        max_deployments,
        test_probability,
        redeploy_probability,
        good_payoffs,
        bad_payoffs,
    ) = 3, 2, 3, 0.6, 0.7, [0.1, 0.2, 0.3], [5, 2, 7]
    options = {
        "test_probability": test_probability,
        "redeploy_probability": redeploy_probability,
        "good": good_payoffs,
        "bad": bad_payoffs,
    }
    problem = simulation(scenario_count, max_tests, max_deployments, published=published, **options)
    x = oracle.sample_strategy(problem, 0)
    good_probabilities = x[::2]
    pass_probability = sum(
        probability * count_orderings(draws) * math.prod(good_probabilities[list(draws)])
        for draws, probability in enumerate_phase_draws(
            scenario_count, 0, max_tests, test_probability, published
        )
    )
    mean_payoffs = good_probabilities * good_payoffs + (1 - good_probabilities) * bad_payoffs
    deployment_value = sum(
        probability * count_orderings(draws) * mean_payoffs[list(draws)].sum()
        for draws, probability in enumerate_phase_draws(
            scenario_count, 1, max_deployments, redeploy_probability, published
        )
    )
    assert problem.value(x) == pytest.approx(pass_probability * deployment_value, rel=1e-12)
    if not published:
        screened_problem = simulation(
            scenario_count, max_tests, max_deployments, screening_payoff=-4, **options
        )
        assert screened_problem.value(x) == pytest.approx(
            pass_probability * deployment_value - 4 * (1 - pass_probability), rel=1e-12
        )


def forms_shape(shape, members, edges):
    def are_adjacent(pairs):
        return all({a, b} in edges for a, b in pairs)

    predicates = {
        "line": lambda order: are_adjacent(itertools.pairwise(order)),
        "cycle": lambda order: are_adjacent(itertools.pairwise([*order, order[0]])),
        "clique": lambda order: are_adjacent(itertools.combinations(order, 2)),
        "star": lambda order: are_adjacent((order[0], leaf) for leaf in order[1:]),
    }
    return any(map(predicates[shape], itertools.permutations(members)))


@pytest.mark.parametrize(
    "subgroups",
    [
        [("line", 3, 2.0), ("star", 1, 5.0)],
        [("cycle", 4, 1.0)],
        [("clique", 3, 1.0), ("line", 1, -2.0)],
        [("star", 3, 1.5)],
        [("line", 2, 1.0)],
    ],
)
def test_detection_value_matches_recursive_evaluation(subgroups):
    edges = [{a, b} for a, b in ["ab", "bc", "ca", "cd", "de", "eb", "ef"]]
    problem = detection([sorted(edge) for edge in edges], 3, subgroups=subgroups)
    x = oracle.sample_strategy(problem, 1)
    strategy = {
        frozenset("abcdef") - set(infoset.actions): dict(
            zip(infoset.actions, probabilities, strict=True)
        )
        for infoset, probabilities in zip(
            problem.infosets, oracle.split_by_infoset(problem, x).values(), strict=True
        )
    }
    assert len(strategy) == len(problem.infosets)

    def compute_value(values, hits, remaining_rounds):
        if remaining_rounds == 0 or hits == set(values):
            return sum(values[hit] for hit in hits)
        action_probabilities = strategy[hits].items()
        return sum(
            probability
            * compute_value(values, hits | ({vertex} & set(values)), remaining_rounds - 1)
            for vertex, probability in action_probabilities
        )

    candidate_sets = [
        [
            vertices
            for vertices in itertools.combinations("abcdef", size + (shape == "star"))
            if forms_shape(shape, vertices, edges)
        ]
        for shape, size, _ in subgroups
    ]
    placements = [
        {
            vertex: subgroup[2]
            for members, subgroup in zip(selection, subgroups, strict=True)
            for vertex in members
        }
        for selection in itertools.product(*candidate_sets)
        if max(Counter(itertools.chain(*selection)).values()) == 1
    ]
    expected = np.mean([compute_value(values, frozenset(), 3) for values in placements])
    assert problem.value(x) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("graph", "edge_count"), [(Grid(3, 4), 17), (Grid(4, 1), 3), (Gnm(8, 11), 11), (Gnp(6, 1), 15)]
)
def test_graph_families_have_expected_edge_count(graph, edge_count):
    [(_, _, placements, _)] = oracle.list_preorder_nodes(
        detection(graph, 1, subgroups=[("line", 2, 1)]), 1
    )
    assert len(placements) == edge_count


def test_random_tree_statistics_match_parameters():
    problem = random(
        (6, 8), actions={2: 3, 6: 1}, chance_actions=4, infoset_size=10, payoffs=(-3, -1)
    )
    nodes = oracle.list_preorder_nodes(problem)
    chance_distributions = [node[3] for node in nodes if node[3]]
    action_count_histogram = Counter(len(node[2]) for node in nodes if node[0] is not None)
    infoset_size_histogram = Counter(
        Counter(node[0] for node in nodes if node[0] is not None).values()
    )
    assert {len(distribution) for distribution in chance_distributions} == {4}
    assert np.sum(chance_distributions, axis=1) == pytest.approx(1)
    assert len(chance_distributions) / (
        len(chance_distributions) + action_count_histogram.total()
    ) == pytest.approx(0.2, abs=0.04)
    assert action_count_histogram[2] / action_count_histogram.total() == pytest.approx(
        0.75, abs=0.04
    )
    assert infoset_size_histogram[10] >= infoset_size_histogram.total() - 2
    assert problem._data.native.compute_payoff_range() == pytest.approx((-3, -1), abs=0.01)


@pytest.mark.parametrize(
    ("rule", "compute_size"),
    [("power", lambda decision_count: decision_count**0.66), ("log", math.log2)],
)
def test_infoset_sizes_follow_size_rule(rule, compute_size):
    problem = random((6, 9), infoset_size=rule, infoset_factor=2)
    sizes = Counter(node[0] for node in oracle.list_preorder_nodes(problem) if node[0] is not None)
    expected_size = 2 * compute_size(sizes.total())
    assert (
        sum(
            not 0.8 * expected_size - 1 < node_count < 1.2 * expected_size + 1
            for node_count in sizes.values()
        )
        <= 3
    )


def test_published_random_construction_has_missing_mass():
    problem = random(7, actions=3, published=True)
    probability_sums = [sum(node[3]) for node in oracle.list_preorder_nodes(problem) if node[3]]
    assert np.mean(probability_sums) == pytest.approx(3 / 4, abs=0.04)


@pytest.mark.parametrize(
    ("generate_invalid", "message"),
    [
        (lambda: simulation(5, 40, 40), r"graph has about .* past the limit"),
        (lambda: simulation(1000, 10**5, 10**5), "past the limit"),
        (lambda: simulation(1, 7, 3, max_nodes=244), "exactly 245 nodes"),
        (lambda: simulation(0), "scenarios: must be 1 to"),
        (lambda: simulation(-1), "scenarios: must be an integer"),
        (lambda: simulation(2, good=[1]), "good: needs 2 payoffs"),
        (lambda: simulation(test_probability=math.nan), "from 0 to 1"),
        (lambda: detection(Grid(9, 9), 10**6, subgroups=3, placements=5000), "past the limit"),
        (lambda: detection(subgroups=[("clique", 3, 1)]), "clique of size 3 does not fit"),
        (lambda: detection(subgroups=[("line", 5, 1)] * 2, placements=1), "without overlapping"),
        (lambda: detection(subgroups=[("line", 2, 1)], placements=13), "only 12"),
        (lambda: detection(Gnp(5, 0)), "do not fit"),
        (lambda: detection(Gnp(60, 0.9), subgroups=[("line", 20, 1)]), "limit"),
        (lambda: detection(Gnm(4, 7)), "hold 6 edges"),
        (lambda: detection(shapes=["blob"]), "line, cycle, clique or star"),
        (lambda: detection("grid"), "graph: must be"),
        (lambda: random((30, 40)), "on average .* past the limit"),
        (lambda: random((5, 2)), "depth"),
        (lambda: random(infoset_size="big"), "'power', 'log'"),
        (lambda: random(actions={3: 0}), "weights"),
    ],
)
def test_generators_reject_invalid_parameters(generate_invalid, message):
    with pytest.raises(irrs.InputError, match=message):
        generate_invalid()


def test_long_simulation_matches_closed_form():
    n, m, p, q, good_payoffs, bad_payoffs = (
        1000,
        10,
        0.999,
        0.7,
        np.array([0.1, 0.2, 0.3]),
        np.array([5, 2, 7.3]),
    )
    problem = simulation(
        3, n, m, test_probability=p, good=good_payoffs.tolist(), bad=bad_payoffs.tolist()
    )
    good_probabilities = np.array([0.999, 0.9995, 0.998])
    repeat_probability = p * good_probabilities.mean()
    pass_probability = (1 - p) * (1 - repeat_probability**n) / (
        1 - repeat_probability
    ) + repeat_probability**n
    deployment_value = (
        (good_probabilities * good_payoffs + (1 - good_probabilities) * bad_payoffs).mean()
        * (1 - q**m)
        / (1 - q)
    )
    assert problem.value(
        np.c_[good_probabilities, 1 - good_probabilities].ravel()
    ) == pytest.approx(pass_probability * deployment_value, rel=1e-11)
    assert problem.num_nodes == math.inf


def test_long_detection_matches_closed_form():
    """Under the uniform strategy, the number of hits is a Markov chain."""
    subgroups = [("line", 3, 2.0), ("line", 2, 2.0)]
    problem = detection(Grid(4, 4), 30, subgroups=subgroups, placements=5)
    hit_counts = np.arange(6)
    hit_probabilities = (5 - hit_counts) / (16 - hit_counts)
    transition_matrix = np.diag(1 - hit_probabilities) + np.diag(hit_probabilities[:-1], 1)
    expected = 2 * np.linalg.matrix_power(transition_matrix, 30)[0] @ hit_counts
    assert problem.value(problem.uniform_strategy()) == pytest.approx(expected, rel=1e-12)
    assert problem.stored_nodes < 5 * 32 * 30 < 1e30 < problem.num_nodes


def test_detection_accepts_networkx_graph():
    networkx = pytest.importorskip("networkx")
    subgroups = [("line", 3, 2.0)]
    graph = networkx.grid_2d_graph(3, 4)
    expected = detection(Grid(3, 4), subgroups=subgroups).fingerprint
    for graph_class in networkx.Graph, networkx.DiGraph, networkx.MultiGraph:
        assert detection(graph_class(graph), subgroups=subgroups).fingerprint == expected
    graph.add_edge("isolated", "isolated")
    assert detection(graph, subgroups=subgroups).infosets[0].actions[-2:] == ("(2, 3)", "isolated")


def test_histories_distinguish_tests_from_deployments():
    problem = irrs.examples.simulation()
    histories = problem.beliefs(problem.uniform_strategy(), problem.infosets[0].name)["history"]
    last_outcomes = [history.rpartition("chance: ")[2] for history in histories]
    assert sorted(last_outcomes) == ["deploy 0"] * 3 + ["test 0"] * 2
