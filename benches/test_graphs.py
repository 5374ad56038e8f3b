"""Benchmarks `explore`, cyclic graphs, and loading POMDPs, influence diagrams and saved graphs."""

import math

import pytest

import irrs
from speed import step_machine
from support import pomdps

LOAD_OPTIONS = {"horizon": {"horizon": 10}, "cyclic": {}}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "team.dpomdp"
    path.write_text(
        pomdps.format_model(pomdps.generate_model(4, agent_count=2, state_count=30), 0.95)
    )
    return path


@pytest.fixture(scope="module", params=LOAD_OPTIONS)
def problem(request, path):
    problem = irrs.load(path, memory=2, **LOAD_OPTIONS[request.param])
    problem.value(problem.uniform_strategy())
    return problem


def test_explore(benchmark):
    def build_step(state):
        return irrs.decision("I", stop=state, go=irrs.goto(state + 1))

    assert benchmark(irrs.explore, build_step, 0, horizon=5000).stored_nodes >= 10_000


def test_long_horizon(benchmark):
    assert benchmark(irrs.explore, step_machine, False, horizon=10_000).stored_nodes > 30_000


def test_read_dpomdp(benchmark, path):
    assert benchmark(irrs.load, path, memory=2, horizon=10).recall == "imperfect"


def test_read_pomdp(benchmark, tmp_path):
    path = tmp_path / "single.pomdp"
    path.write_text(pomdps.format_model(pomdps.generate_model(4, state_count=100), 0.95))
    assert benchmark(irrs.load, path).num_nodes == math.inf


def test_read_bifxml(benchmark, tmp_path):
    pyagrum = pytest.importorskip("pyagrum.influence_diagram")
    stages = (f"s{stage}->*d{stage}->s{stage + 1}<-s{stage}->$u{stage}" for stage in range(100))
    pyagrum.saveID(pyagrum.fastID(";".join(stages)), str(tmp_path / "chain.bifxml"))
    assert len(benchmark(irrs.load, tmp_path / "chain.bifxml", None, True).infosets) == 200


def test_read_stored_graph(benchmark, problem, tmp_path):
    problem.save(tmp_path / "graph.npz")
    assert benchmark(irrs.load, tmp_path / "graph.npz").stored_nodes == problem.stored_nodes


def test_graph_gradient(benchmark, problem):
    strategy = problem.uniform_strategy()
    expected = problem._data.native.compute_reference_gradient(strategy)["gradient"]
    assert benchmark(problem.gradient, strategy) == pytest.approx(expected)


def test_graph_reference_gradient(benchmark, problem):
    strategy = problem.uniform_strategy()
    assert benchmark(problem._data.native.compute_reference_gradient, strategy)[
        "value"
    ] == pytest.approx(problem.value(strategy))


@pytest.mark.parametrize("method", ["rm+", "auto"])
def test_solve_controllers(benchmark, problem, method):
    result = benchmark(irrs.solve, problem, method, max_iter=10, tol=0)
    assert result.value > problem.value(problem.uniform_strategy())
