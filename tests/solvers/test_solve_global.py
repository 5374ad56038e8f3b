"""Tests of `solve_global`, with the built-in solver and with SCIP and Gurobi."""

import contextlib
import itertools
import math
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import irrs
from irrs import examples
from irrs._solvers.external import process
from proofs import build_goldstein_price, build_motzkin
from support import oracle

SEEDS = st.integers(0, 10**9)


def compute_best_sampled_value(tree, problem, seed):
    """Return the best value over all pure strategies and a sample biased to simplex faces."""
    rng, action_counts = (
        np.random.default_rng(seed),
        [len(infoset.actions) for infoset in problem.infosets],
    )
    pure_strategies = np.array(list(itertools.product(*map(range, action_counts))), dtype=int).T
    strategy = {
        infoset.name: np.hstack(
            [
                np.eye(action_count)[:, pure_strategies[k]],
                *(rng.dirichlet([a] * action_count, 20_000).T for a in (0.2, 1)),
            ]
        )
        for k, (infoset, action_count) in enumerate(
            zip(problem.infosets, action_counts, strict=True)
        )
    }
    return np.max(oracle.compute_utility(tree, strategy))


@settings(max_examples=300)
@given(SEEDS, st.integers(2, 6), st.integers(1, 5))
def test_bound_dominates_sampled_and_pure_strategies(seed, depth, infoset_count):
    tree = oracle.generate_tree(seed, depth, infoset_count)
    problem = oracle.build_problem(tree)
    proof, best_value = irrs.solve_global(problem), compute_best_sampled_value(tree, problem, seed)
    assert proof.status == "optimal"
    assert best_value <= proof.bound <= proof.value + 1e-6
    assert proof.value == pytest.approx(
        oracle.compute_utility(tree, oracle.split_by_infoset(problem, proof.x))
    )
    assert best_value <= irrs.solve_global(problem, time_limit=0).bound


@pytest.mark.parametrize(("solver", "package"), [("scip", "pyscipopt"), ("gurobi", "gurobipy")])
@settings(max_examples=25)
@given(seed=SEEDS)
@pytest.mark.long
def test_external_solvers_match_builtin_solver(solver, package, seed):
    pytest.importorskip(package)
    problem = oracle.build_problem(oracle.generate_tree(seed))
    try:
        external = irrs.solve_global(problem, solver)
    except irrs.SolverError as error:
        if "expired" not in str(error):
            raise
        pytest.skip(str(error))
    builtin = irrs.solve_global(problem)
    assert external.status == "optimal"
    assert external.value <= builtin.bound
    assert (external.value, external.bound) == pytest.approx(
        (builtin.value, builtin.bound), abs=2e-5
    )


@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        (examples.absentminded_driver(), 4 / 3),
        (examples.absentminded_chain(), 4000 / 2187),
        (examples.bad_for_all(0.01, 60), 98.01),
        (examples.bad_for_gradient_descent(), (3 / 16) ** 4),
        (examples.bad_for_regret_matching(), 1),
        (irrs.from_polynomial("-(x - 0.3)^2 - (y - x)^2 - (z - 0.9)^2"), 0),
        (irrs.from_polynomial(build_motzkin()), 0),
        (irrs.from_polynomial("a*b*c*d", [["a", "b", "c", "d"]]), 4**-4),
    ],
)
def test_closed_form_optima_are_proved(problem, optimum):
    proof = irrs.solve_global(problem)
    assert proof.status == "optimal"
    assert optimum - 1e-6 <= proof.value <= proof.bound <= optimum + 1e-6
    assert optimum <= proof.bound


def test_cancelling_terms_leave_gap_of_rounding_error():
    """The coefficients reach 1e10, so the remaining gap is their rounding error bound."""
    with pytest.warns(UserWarning, match="stalled"):
        proof = irrs.solve_global(irrs.from_polynomial(build_goldstein_price()))
    assert proof.status == "stalled"
    assert -3 - 1e-5 <= proof.value <= proof.bound <= -2.99
    assert proof.bound >= -3


def test_mixed_optimum_over_many_actions_is_proved():
    """Branching on boxes alone would be intractable in these 11 dimensions."""
    names = [f"x{k}" for k in range(12)]
    problem = irrs.from_polynomial({(name, name): -1.0 for name in names}, [names])
    proof = irrs.solve_global(problem, tol=1e-3)
    assert (proof.status, proof.value) == ("optimal", pytest.approx(-1 / 12))
    assert -1 / 12 <= proof.bound <= -1 / 12 + 1e-3


def test_large_payoffs_are_proved_up_to_rounding_error():
    proof = irrs.solve_global(irrs.from_polynomial("1e15 * x * (1 - x)"))
    assert proof.status == "optimal"
    assert proof.value <= 2.5e14 <= proof.bound <= 2.5e14 * (1 + 1e-11)


def test_time_limit_and_interrupt_return_valid_bound(schedule_interrupt):
    problem = irrs.suite.load("Det-718k")
    local_value = irrs.solve(problem).value
    timed_out = irrs.solve_global(problem, time_limit=0.3)
    schedule_interrupt()
    with pytest.warns(UserWarning, match="interrupted"):
        interrupted = irrs.solve_global(problem, time_limit=60)
    assert (timed_out.status, interrupted.status) == ("time_limit", "interrupted")
    assert local_value < min(timed_out.bound, interrupted.bound) < math.inf


def test_x0_initializes_incumbent():
    problem = irrs.suite.load("Det-86k")
    result = irrs.solve(problem)
    assert irrs.solve_global(problem, time_limit=0).value < result.value
    assert irrs.solve_global(problem, x0=result.x, time_limit=0).value >= result.value - 1e-13
    with pytest.raises(irrs.InputError, match="x0"):
        irrs.solve_global(problem, x0=[1, 0])


@pytest.mark.parametrize("scale", [1e-30, 1e-9, 1, 1e9])
def test_relative_accuracy_is_invariant_to_payoff_scale(scale):
    proof = irrs.solve_global(irrs.from_polynomial(f"{scale} * (a^2 - a^3 + b^2 - b^3 - 2*a*b)"))
    assert proof.status == "optimal"
    assert (proof.value / scale, proof.bound / scale) == pytest.approx((4 / 27,) * 2, rel=1e-4)


def test_unknown_solver_error_lists_valid_solvers():
    with pytest.raises(irrs.InputError, match="irrs, gurobi, scip"):
        irrs.solve_global(examples.simulation(), "cplex")


def test_missing_package_error_names_package(monkeypatch):
    monkeypatch.setitem(process.PACKAGES_BY_SOLVER, "scip", "absent_package")
    with pytest.raises(irrs.SolverError, match="pip install absent_package"):
        irrs.solve_global(examples.simulation(), "scip")


def test_size_limited_licence_raises_solver_error():
    pytest.importorskip("gurobipy")
    if os.environ.get("GRB_LICENSE_FILE"):
        pytest.skip("this needs the licence bundled with gurobipy")
    for name in "Det-1k", "Rand-7k":
        with pytest.raises(
            irrs.SolverError, match=r"licence is (too small|missing or has expired)"
        ):
            irrs.solve_global(irrs.suite.load(name), "gurobi")


def test_invalid_licence_raises_solver_error(tmp_path, monkeypatch):
    pytest.importorskip("gurobipy")
    (tmp_path / "gurobi.lic").write_text("TYPE=NODE\nVERSION=9\nEXPIRATION=2001-01-01\nKEY=0\n")
    monkeypatch.setenv("GRB_LICENSE_FILE", str(tmp_path / "gurobi.lic"))
    with pytest.raises(irrs.SolverError, match="licence is missing or has expired"):
        irrs.solve_global(examples.simulation(), "gurobi")


def test_missing_incumbent_sets_status_and_warns():
    pytest.importorskip("pyscipopt")
    problem = irrs.suite.load("Sim-3k")
    with pytest.warns(UserWarning, match="without a strategy"):
        proof = irrs.solve_global(problem, "scip", time_limit=0)
    assert (proof.status, proof.value) == ("time_limit", problem.value(problem.uniform_strategy()))
    assert proof.bound > irrs.solve(problem).value


def test_external_solver_crash_raises_solver_error(tmp_path, monkeypatch):
    (tmp_path / "pyscipopt.py").write_text("import os; os.abort()")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(irrs.SolverError, match="scip: crashed"):
        irrs.solve_global(examples.simulation(), "scip")


def build_scaled_driver(scale):
    second_junction = irrs.decision("I", exit=4 * scale, go=scale)
    return irrs.build(irrs.decision("I", exit=0, go=second_junction))


@pytest.mark.parametrize(("solver", "package"), [("scip", "pyscipopt"), ("gurobi", "gurobipy")])
@pytest.mark.parametrize(
    ("scale", "tol"), [(1e-9, 1e-15), (1e-9, 1e-6), (1e14, 1e-6), (1e20, 1e-6)]
)
def test_external_solvers_are_correct_at_any_scale(solver, package, scale, tol):
    pytest.importorskip(package)
    try:
        proof = irrs.solve_global(build_scaled_driver(scale), solver, tol=tol)
    except irrs.SolverError as error:
        if "expired" not in str(error):
            raise
        pytest.skip(str(error))
    assert (proof.status, proof.value / scale) == ("optimal", pytest.approx(4 / 3, rel=1e-5))
    assert 4 / 3 - 1e-12 <= proof.bound / scale <= 4 / 3 + 1e-4


def test_external_bound_refuted_by_local_search_is_discarded(monkeypatch):
    monkeypatch.setattr(process, "run_external_solver", lambda *_: ([0.5, 0.5], 1.25, "optimal"))
    with pytest.warns(UserWarning, match="a local search from its strategy reaches 1.3333"):
        proof = irrs.solve_global(build_scaled_driver(1), "scip")
    assert (proof.status, proof.value) == ("refuted", 1.25)
    assert proof.bound >= 4 / 3


def test_model_construction_is_excluded_from_external_time_limit(tmp_path, monkeypatch):
    pytest.importorskip("pyscipopt")
    (tmp_path / "sitecustomize.py").write_text("import time; time.sleep(4)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(process, "TIME_LIMIT_GRACE_SECONDS", 0)
    assert irrs.solve_global(build_scaled_driver(1), "scip", time_limit=3).status == "optimal"


def test_experiment_records_failure_instead_of_fallback_strategy(tmp_path):
    pytest.importorskip("pyscipopt")
    experiment = irrs.bench.Experiment(instances=["Sim-3k"], methods=["scip"], time_limit=0)
    results = irrs.bench.run(experiment, tmp_path)
    assert (results.runs.height, results.failures[0][2]) == (
        0,
        "scip reached the time limit without a strategy",
    )


@pytest.mark.long
def test_interrupt_returns_external_solver_incumbent(monkeypatch):
    """The interrupt reaches the solver process through its pipe, on every platform."""
    pytest.importorskip("pyscipopt")
    monkeypatch.setattr("irrs._solvers.interrupt._LastInterrupt.timestamp", -math.inf)
    monkeypatch.setattr(process, "INTERRUPT_GRACE_SECONDS", 60)
    report_counter = itertools.count()

    def report_progress(progress, _):
        if progress.task.startswith("Solving with scip") and next(report_counter) == 600:
            raise KeyboardInterrupt

    monkeypatch.setattr(
        process,
        "Progress",
        type("InterruptingProgress", (process.Progress,), {"__call__": report_progress}),
    )
    problem = irrs.suite.load("Det-1k")
    with pytest.warns(UserWarning) as caught:
        proof = irrs.solve_global(problem, "scip", time_limit=None)
    assert (proof.status, len(caught)) == ("interrupted", 1)
    assert proof.bound < math.inf


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("signal_name", ["SIGTERM", "SIGHUP", "SIGKILL"])
def test_external_solver_exits_with_parent_process(tmp_path, signal_name):
    pytest.importorskip("pyscipopt")
    psutil = pytest.importorskip("psutil")
    script = "import irrs; irrs.solve_global(irrs.suite.load('Det-1k'), 'scip', time_limit=300)"
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", script], env=environment) as parent:
        while (
            not (children := psutil.Process(parent.pid).children())
            or children[0].cpu_times().user < 1
        ):
            assert parent.poll() is None
            time.sleep(0.05)
        parent.send_signal(getattr(signal, signal_name))
    with contextlib.suppress(psutil.NoSuchProcess):
        for _ in range(200):
            if children[0].status() == psutil.STATUS_ZOMBIE:
                break
            time.sleep(0.05)
        else:
            children[0].kill()
            pytest.fail("the solver process outlived its parent")
    assert not list(tmp_path.iterdir())
