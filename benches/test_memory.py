"""Benchmarks sparse controller evaluation by state count, and the controller search."""

import numpy as np
import polars as pl
import pytest

import irrs
from support import models, pomdps


def build_random_controller(problem, state_count):
    """Return a deterministic controller whose states are all reachable and pairwise distinct."""
    rng = np.random.default_rng(0)
    rows = [
        (memory + 1, infoset.name, rng.choice(infoset.actions), next_memory + 1, 1.0)
        for infoset in problem.infosets
        for memory, next_memory in enumerate(rng.permutation(state_count).tolist())
    ]
    columns = ["memory", "observation", "action", "next", "probability"]
    return problem.controller(pl.DataFrame(rows, columns, orient="row"))


@pytest.mark.benchmark(group="evaluating a controller")
@pytest.mark.parametrize("state_count", [16, 40, 80, 160])
def test_controller_evaluation(benchmark, state_count):
    problem = irrs.from_pomdp(*pomdps.generate_model(4, state_count=100).arrays, discount=0.95)
    controller = build_random_controller(problem, state_count)
    assert controller.memory == state_count

    def evaluate_uncached():
        controller._data.cached_value = None
        return controller.value

    assert benchmark(evaluate_uncached) == controller.value


def test_solve_tiger_to_optimality(benchmark):
    problem = irrs.from_pomdp(*models.make_tiger().arrays, discount=0.95)
    assert benchmark(irrs.solve_memory, problem).status == "optimal"


def test_default_solve_with_memory(benchmark):
    problem = irrs.from_pomdp(
        *pomdps.generate_model(4, state_count=20).arrays, discount=0.95, memory=3
    )
    assert benchmark(irrs.solve, problem, seeds=[4, 5, 7, 8]).status == "converged"
