"""Tests of a `Problem`'s value, gradient, gap, recall class and fingerprint."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import irrs
from support import oracle
from support.missing_mass import make_chance_node

SEEDS = st.integers(0, 10**9)


@given(SEEDS)
def test_value_gradient_and_gap_match_reference(seed):
    tree = oracle.generate_tree(seed)
    problem = oracle.build_problem(tree)
    x = oracle.sample_strategy(problem, seed)
    gradient = oracle.compute_gradient(tree, problem, x)
    strategy, gradients = (
        oracle.split_by_infoset(problem, x),
        oracle.split_by_infoset(problem, gradient),
    )
    assert problem.value(x) == pytest.approx(oracle.compute_utility(tree, strategy), abs=1e-12)
    assert problem.gradient(x) == pytest.approx(gradient, abs=1e-12)
    assert problem._data.native.compute_reference_gradient(x)["gradient"] == pytest.approx(
        gradient, abs=1e-12
    )
    gap = max(
        (gradients[name].max() - gradients[name] @ strategy[name] for name in strategy), default=0
    )
    assert problem.gap(x) == pytest.approx(gap, abs=1e-12)


@settings(max_examples=400)
@given(SEEDS, st.integers(1, 3), st.integers(2, 12))
def test_recall_matches_definition_and_has_witness(seed, depth, infoset_count):
    tree = oracle.generate_tree(seed, depth, infoset_count)
    problem = oracle.build_problem(tree)
    assert problem.recall == oracle.classify_recall(tree)
    if problem.recall == "perfect":
        assert problem.witness is None
        return
    first_history, second_history = problem.witness.histories
    assert [s for s in first_history if s[0]] != [s for s in second_history if s[0]]
    assert (second_history[: len(first_history)] == first_history) == (
        problem.recall == "absentminded"
    )
    for history in first_history, second_history:
        node = tree
        for infoset, action in history:
            node = node[2][int(action[1:]) if infoset else int(action) - 1]
        assert node[:2] == ("decision", problem.witness.infoset.name)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([1.0], "array of 2 numbers"),
        ([[[0.5, 0.5]]], "shape"),
        ([np.nan, 1], "entry 0 is nan"),
        (["a", "b"], "array of 2 numbers"),
        ([1j, 0], "array of 2 numbers"),
        (None, "array of 2 numbers"),
    ],
)
def test_invalid_strategy_is_rejected(x, message):
    problem = irrs.examples.absentminded_driver()
    for method in problem.value, problem.gradient, problem.gap:
        with pytest.raises(irrs.InputError, match=message):
            method(x)


def test_gap_requires_distributions_but_value_does_not():
    problem = irrs.examples.absentminded_driver()
    assert problem.value([2, 3]) == 4 * 3 * 2 + 3 * 3
    with pytest.raises(irrs.InputError, match=r"'junction'.*sum to 1"):
        problem.gap([2, 3])


@pytest.mark.parametrize(
    ("root", "expected"),
    [(7, 7), (make_chance_node([(0.25, 8), (0.5, 2)]), 3), (irrs.decision("I", a=5), 5)],
)
def test_degenerate_trees_are_solved(root, expected):
    result = irrs.solve(irrs.build(root))
    assert (result.value, result.gap, result.status) == (expected, 0, "converged")
    assert result.strategy.height == len(result.x)


def test_fingerprint_ignores_labels_but_not_payoffs():
    def compute_fingerprint(name, payoff):
        return irrs.build(irrs.decision(name, a=payoff, b=irrs.chance([(1, 2)]))).fingerprint

    assert (
        compute_fingerprint("I", 1)
        == compute_fingerprint("J", 1)
        != compute_fingerprint("I", 1 + 1e-15)
    )


def test_repr_shows_size_recall_and_value():
    problem = irrs.examples.absentminded_driver()
    assert (
        repr(problem) == "<Problem 'Absentminded driver': 5 nodes, 1 infoset, recall absentminded>"
    )
    assert "value 1.3333333" in repr(irrs.solve(problem))
