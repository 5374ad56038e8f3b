"""Tests of graphs against their unrolled trees, and of graphs too large to unroll."""

import io
import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import irrs
from irrs import build, decision, reward
from support import oracle
from support.missing_mass import make_chance_node

SEEDS = st.integers(0, 10**9)


@settings(max_examples=150)
@given(SEEDS, st.integers(1, 9), st.integers(1, 4))
def test_value_recall_and_optimum_match_unrolled_tree(seed, node_count, infoset_count):
    graph = oracle.generate_graph(seed, node_count, infoset_count)
    tree = oracle.unroll_graph(graph)
    problem, tree_problem = oracle.build_problem(graph), oracle.build_problem(tree)
    x = oracle.sample_strategy(problem, seed)
    assert problem.infosets == tree_problem.infosets
    assert problem.value(x) == pytest.approx(
        oracle.compute_utility(tree, oracle.split_by_infoset(problem, x))
    )
    assert problem.recall == oracle.classify_recall(tree)
    graph_proof, tree_proof = irrs.solve_global(problem), irrs.solve_global(tree_problem)
    assert graph_proof.status == tree_proof.status == "optimal"
    assert max(graph_proof.value, tree_proof.value) <= min(graph_proof.bound, tree_proof.bound)


@given(SEEDS)
def test_gradient_matches_finite_differences(seed):
    problem = oracle.build_problem(oracle.generate_graph(seed, 20))
    x = oracle.sample_strategy(problem, seed)
    finite_differences = [
        (problem.value(x + h) - problem.value(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))
    ]
    assert problem.gradient(x) == pytest.approx(finite_differences, abs=1e-7)


@pytest.mark.parametrize("suffix", [".npz", ".efg", ".txt"])
@given(seed=SEEDS)
def test_graph_round_trips_through_every_format(tmp_path_factory, suffix, seed):
    problem = oracle.build_problem(oracle.generate_graph(seed))
    problem.save(path := tmp_path_factory.getbasetemp() / f"graph{suffix}")
    reloaded, x = irrs.load(path), oracle.sample_strategy(problem, seed)
    assert reloaded.infosets == problem.infosets
    assert reloaded.value(x) == pytest.approx(problem.value(x), abs=1e-12)
    assert problem.to_polynomial()(x) == pytest.approx(problem.value(x), abs=1e-12)
    if suffix == ".npz":
        assert (reloaded.stored_nodes, reloaded.fingerprint) == (
            problem.stored_nodes,
            problem.fingerprint,
        )


def test_reward_before_missing_mass_is_counted():
    assert build(reward(3, make_chance_node([(0.25, 4)]))).value([]) == 4


@pytest.fixture(scope="module")
def deep_graph():
    """A graph of depth 100,000.

    Each round has reward 1 or -1 and a chance node with missing mass.
    """
    node = irrs.leaf(0)
    for _ in range(50_000):
        continuation = make_chance_node([(0.5, node), (0.4999, node)])
        node = decision("I", up=reward(1, continuation), down=reward(-1, continuation))
    return build(node)


def test_graph_of_depth_100_000_is_evaluated_solved_and_saved(deep_graph, tmp_path):
    expected_rounds = (1 - 0.9999**50_000) / 1e-4
    assert deep_graph.value([0.75, 0.25]) == pytest.approx(0.5 * expected_rounds, rel=1e-9)
    assert deep_graph.gradient([0.75, 0.25]) @ [1, -1] == pytest.approx(
        2 * expected_rounds, rel=1e-9
    )
    assert (deep_graph.recall, deep_graph.num_nodes) == ("absentminded", math.inf)
    proof = irrs.solve_global(deep_graph, tol=1e-3)
    assert (proof.status, proof.value) == ("optimal", pytest.approx(expected_rounds, rel=1e-9))
    assert proof.value <= proof.bound <= proof.value * (1 + 1e-7)
    deep_graph.save(tmp_path / "deep.npz")
    assert irrs.load(tmp_path / "deep.npz").fingerprint == deep_graph.fingerprint


def test_operations_that_require_tree_raise(deep_graph, tmp_path):
    for operation in lambda: deep_graph.save(tmp_path / "a.efg"), deep_graph.to_polynomial:
        with pytest.raises(irrs.InputError, match=r"needs the unrolled tree.*\.npz") as caught:
            operation()
        assert "max_nodes" not in str(caught.value)
    assert not list(tmp_path.iterdir())
    pytest.importorskip("pyscipopt")
    with pytest.raises(irrs.SolverError, match=r"unrolled tree.*solver='irrs'"):
        irrs.solve_global(deep_graph, "scip")


def test_only_graphs_are_saved_with_edge_arrays(tmp_path):
    shared = decision("J", a=1, b=2)
    for is_graph, second_child in (False, 0), (True, shared):
        build(decision("I", a=shared, b=second_child)).save(tmp_path / "a.npz")
        assert ("children" in np.load(tmp_path / "a.npz")) == is_graph


def test_version_2_fixture_loads(fixture_directory):
    """ "run" earns 1 per step until the machine wears out, with probability 0.2 per step."""
    problem = irrs.load(fixture_directory / "version-2.npz")
    assert problem.infosets == (irrs.Infoset("blind", ("run", "mend")),)
    assert problem.value([1, 0]) == pytest.approx(1 / (1 - 0.95 * 0.8))


@pytest.mark.parametrize(
    ("name", "corrupt", "message"),
    [
        ("children", lambda a: a + 100, "does not exist"),
        ("children", lambda a: a[1:], "call for 8 edges"),
        ("children", lambda a: 0 * a, "root does not lead"),
        ("factors", lambda a: a * 2, "exceed 1"),
        ("factors", lambda a: a[:0], "stays for ever"),
        ("factors", lambda a: -a, "factor"),
        ("rewards", lambda a: a * np.nan, "NaN"),
        ("probabilities", lambda a: a / 2, "probability 1"),
        ("probabilities", lambda a: a[:0], "no actions or probabilities"),
        ("nodes", lambda a: a[:0], "no nodes"),
        ("start_reward", lambda a: a[:0], "one entry"),
    ],
)
def test_corrupt_graph_archive_is_rejected(fixture_directory, tmp_path, name, corrupt, message):
    arrays, content = dict(np.load(fixture_directory / "version-2.npz")), io.BytesIO()
    np.savez(content, **arrays | {name: corrupt(arrays[name])})
    (tmp_path / "a.npz").write_bytes(content.getvalue())
    with pytest.raises(irrs.InputError, match=message):
        irrs.load(tmp_path / "a.npz")
