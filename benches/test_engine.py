"""Benchmarks generation, compilation, gradients, solving and loading for each instance family."""

import pytest

import irrs

QUICK_INSTANCES = ["Sim-1m", "Det-2.1m", "Rand-1.2m"]
FULL_INSTANCES = [
    pytest.param(instance_name, marks=pytest.mark.full)
    for instance_name in ("Sim-4m", "Det-18m", "Rand-23m")
]


@pytest.fixture(scope="module", params=QUICK_INSTANCES + FULL_INSTANCES)
def instance_name(request):
    return request.param


@pytest.fixture(scope="module")
def problem(instance_name):
    problem = irrs.suite.load(instance_name)
    problem.value(problem.uniform_strategy())
    return problem


def test_generate(benchmark, instance_name):
    assert benchmark(irrs.suite.load, instance_name).num_nodes > 10**6


def test_compile(benchmark, instance_name):
    load_uncompiled = lambda: ((irrs.suite.load(instance_name),), {})  # noqa: E731
    assert (
        benchmark.pedantic(
            lambda problem: problem._data.compile_circuit(), setup=load_uncompiled, rounds=7
        )
        > 0
    )


def test_reference_gradient(benchmark, problem):
    strategy = problem.uniform_strategy()
    tree = problem._data.native.to_tree(lambda *_: None)
    assert benchmark(tree.compute_reference_gradient, strategy)["value"] == pytest.approx(
        problem.value(strategy)
    )


def test_gradient(benchmark, problem):
    strategy = problem.uniform_strategy()
    assert benchmark(problem.gradient, strategy) == pytest.approx(
        problem._data.native.compute_reference_gradient(strategy)["gradient"]
    )


@pytest.mark.parametrize("method", ["rm+", "pgd_1e-3", "ams", "auto"])
def test_solve(benchmark, problem, method):
    result = benchmark(irrs.solve, problem, method, max_iter=40, tol=0)
    assert result.value > problem.value(problem.uniform_strategy())


@pytest.mark.parametrize("suffix", [".txt", ".efg", ".npz"])
def test_read(benchmark, tmp_path, suffix):
    problem = irrs.suite.load("Det-139k")
    problem.save(tmp_path / f"problem{suffix}")
    assert benchmark(irrs.load, tmp_path / f"problem{suffix}").fingerprint == problem.fingerprint


def test_small_solve(benchmark):
    assert benchmark(irrs.solve, irrs.examples.simulation()).status == "converged"


def test_partial_evaluation(benchmark):
    """Most variables converge early, so nearly all iterations use partial evaluation."""
    problem = irrs.suite.load("Rand-1.2m")
    assert benchmark(irrs.solve, problem, "rm+", max_iter=600, tol=0, threads=1).gap < 1e-2
