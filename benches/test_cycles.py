"""Benchmarks an MDP against policy iteration in SciPy, and adherence to `time_limit`."""

import pickle

import pytest

import inventory
import irrs
from support import pomdps


@pytest.fixture(scope="module")
def optimum():
    return inventory.run_policy_iteration(*inventory.build_arrays())


@pytest.mark.benchmark(group="inventory")
def test_inventory_scipy(benchmark, optimum):
    assert benchmark(inventory.run_policy_iteration, *inventory.build_arrays()) == optimum


@pytest.mark.benchmark(group="inventory")
def test_inventory_irrs(benchmark, optimum):
    """Each round unpickles a new problem, so the time includes compilation."""
    pickled_problem = pickle.dumps(inventory.build_problem())
    result = benchmark.pedantic(
        irrs.solve, setup=lambda: ((pickle.loads(pickled_problem),), {}), rounds=10
    )
    assert result.value == pytest.approx(optimum, rel=1e-12)


@pytest.mark.full
@pytest.mark.parametrize("solver", [irrs.solve, irrs.solve_global])
def test_two_second_time_limit(benchmark, solver):
    arrays = pomdps.generate_model(4, state_count=300).arrays
    problem = irrs.from_pomdp(*arrays, discount=0.999, memory=6)
    problem.value(problem.uniform_strategy())
    answer = benchmark.pedantic(solver, (problem,), {"time_limit": 2, "tol": 0}, rounds=3)
    assert answer.status == "time_limit"
