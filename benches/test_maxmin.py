"""Benchmarks maxmin solves to optimality, by regret minimisation and by branch and bound."""

import pytest

import irrs

pytest.importorskip("pyspiel")


def test_perfect_recall(benchmark):
    leduc = irrs.from_openspiel("leduc_poker", 1)
    assert benchmark(irrs.solve_global, leduc.against(2), tol=1e-3).status == "optimal"


def test_team_against_adversary(benchmark):
    kuhn = irrs.from_openspiel("kuhn_poker(players=3)", [2, 3])
    assert benchmark(irrs.solve_global, kuhn.against(1)).status == "optimal"
