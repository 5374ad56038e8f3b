"""Benchmarks global solves to optimality: box branching, Bernstein bounds and a sum of squares."""

import irrs
from proofs import build_motzkin


def test_box_branching(benchmark):
    problem = irrs.suite.load("Rand-24k")
    assert benchmark(irrs.solve_global, problem).status == "optimal"


def test_bernstein_bound(benchmark):
    assert benchmark(irrs.solve_global, irrs.from_polynomial(build_motzkin())).status == "optimal"


def test_infoset_with_many_actions(benchmark):
    names = [f"x{index}" for index in range(12)]
    problem = irrs.from_polynomial({(name, name): -1.0 for name in names}, [names])
    assert benchmark(irrs.solve_global, problem, tol=1e-3).status == "optimal"
