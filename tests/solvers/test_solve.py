"""Tests of `solve`, its first-order methods and user-defined optimisers."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, strategies as st

import irrs
from support import oracle

pytestmark = pytest.mark.filterwarnings("ignore:.*stopped at its start")
METHODS = ["auto", "rm", "rm+", "prm", "prm+", "pgd", "optgd", "ams"]


def project_onto_simplex(y, weights=1.0):
    """Return the weighted projection of `y`, by bisection on the Lagrange multiplier."""
    low, high = np.min((y - 1) * weights), np.max(y * weights)
    for _ in range(200):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if np.maximum(y - middle / weights, 0).sum() > 1 else (low, middle)
        )
    return np.maximum(y - high / weights, 0)


def run_reference_optimizer(method, x):
    """Implement the paper's per-infoset optimisers. Yields a strategy and receives its gradient."""
    regret = u = m = v = max_v = np.zeros_like(x)
    anchor = x
    while True:
        u = yield x
        if "rm" in method:
            regret = np.maximum(regret + u - u @ x, 0 if "+" in method else -np.inf)
            theta = np.maximum(regret + (u - u @ x) * method.startswith("p"), 0)
            x = theta / theta.sum() if theta.sum() > 0 else x
        elif method == "ams":
            m, v = 0.9 * m + 0.1 * u, 0.999 * v + 0.001 * u**2
            max_v = np.maximum(max_v, v)
            denominator = np.sqrt(max_v) + 1e-30
            x = project_onto_simplex(x + 0.1 * m / denominator, denominator)
        else:
            anchor = project_onto_simplex(anchor + 0.1 * u)
            x = project_onto_simplex(anchor + 0.1 * u) if method == "optgd" else anchor


@pytest.mark.parametrize("method", METHODS[1:])
@given(seed=st.integers(0, 10**9))
def test_iterates_match_reference_optimizers(method, seed):
    problem = irrs.generate.random((2, 4), payoffs=(-2, 1), infoset_size=5, seed=seed)
    x = x0 = oracle.sample_strategy(problem, seed)
    optimizers = [
        run_reference_optimizer(method, part)
        for part in oracle.split_by_infoset(problem, x0).values()
    ]
    for optimizer in optimizers:
        next(optimizer)
    for _ in range(4):
        parts = oracle.split_by_infoset(problem, problem.gradient(x)).values()
        x = np.concatenate([o.send(u) for o, u in zip(optimizers, parts, strict=True)])
    assert irrs.solve(problem, method, x0=x0, max_iter=5, tol=0).x == pytest.approx(x, abs=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_result_fields_are_consistent(method):
    problem = irrs.suite.load("Det-1k")
    result = irrs.solve(problem, method, seeds=[5, 3, 9], max_iter=40)
    assert (result.value, result.gap) == (problem.value(result.x), problem.gap(result.x))
    assert result.runs.columns == ["seed", "value", "gap", "iterations", "seconds", "status"]
    assert result.trace.columns == ["seed", "iteration", "seconds", "value", "gap"]
    assert result.strategy.columns == ["infoset", "action", "probability"]
    assert result.runs["seed"].to_list() == [5, 3, 9]
    assert result.value == pytest.approx(result.runs["value"].max(), rel=1e-13)
    assert result.trace.height == result.runs["iterations"].sum()


@pytest.mark.parametrize("name", ["Sim-34k", "Det-8k", "Rand-1.2m"])
def test_run_is_independent_of_thread_count_and_other_seeds(name):
    problem = irrs.suite.load(name)
    for method in "auto", "rm+", "ams":
        serial, parallel = (irrs.solve(problem, method, max_iter=30, threads=n) for n in (1, 3))
        assert serial.trace.drop("seconds").equals(parallel.trace.drop("seconds"))
        single_seed_trace = irrs.solve(problem, method, seeds=[7], max_iter=30).trace
        assert single_seed_trace.drop("seconds").equals(serial.trace.filter(seed=7).drop("seconds"))


def test_initial_strategies_are_uniform_and_independent_of_method():
    problem = irrs.build(irrs.decision("I", a=1, b=0, c=0))
    values = [irrs.solve(problem, m, seeds=4000, max_iter=1).runs["value"] for m in ("rm", "ams")]
    assert values[0].equals(values[1])
    assert (values[0] > 0.5).mean() == pytest.approx(0.25, abs=0.02)


def test_iteration_and_time_limits_set_status():
    problem = irrs.examples.absentminded_driver()
    result = irrs.solve(problem, x0=[0.9, 0.1], max_iter=1)
    assert (result.x.tolist(), result.status) == ([0.9, 0.1], "max_iter")
    assert irrs.solve(problem, time_limit=0).runs["status"].to_list() == ["time_limit"] * 12


def test_long_trace_is_downsampled_and_keeps_last_iteration():
    result = irrs.solve(irrs.examples.absentminded_driver(), "pgd_1e-9", seeds=1, max_iter=300_001)
    assert result.trace.height < 20_000
    assert result.trace["iteration"][-1] == result.iterations == 300_001


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [-1e90, -1, 0, 1e-200, 1e19])
def test_extreme_payoffs_and_unreached_infosets_stay_feasible(method, scale):
    unreached = irrs.chance([(0, irrs.decision("J", a=scale, b=1)), (1, scale)])
    problem = irrs.build(
        irrs.decision("I", a=0, b=unreached, c=irrs.decision("I", a=3 * scale, b=0, c=scale))
    )
    for run in irrs.solve(problem, method, max_iter=50)._runs:
        assert run.x.min() >= 0
        assert [run.x[:3].sum(), run.x[3:].sum()] == pytest.approx([1, 1], abs=1e-12)


def test_interrupt_returns_partial_runs(schedule_interrupt):
    problem = irrs.suite.load("Rand-165k")
    problem._data.compile_circuit()
    schedule_interrupt()
    with pytest.warns(UserWarning, match="interrupted"):
        result = irrs.solve(problem, "pgd_1e-9", max_iter=10**12, time_limit=60)
    assert result.status == "interrupted"
    assert result.value == problem.value(result.x)


def test_second_interrupt_raises_keyboard_interrupt(schedule_interrupt, monkeypatch):
    monkeypatch.setattr("irrs._solvers.interrupt.SECOND_INTERRUPT_WINDOW_SECONDS", 60)
    problem, statuses = irrs.examples.absentminded_driver(), []
    with pytest.raises(KeyboardInterrupt), pytest.warns(UserWarning, match="again within"):
        for _ in range(3):
            schedule_interrupt()
            statuses.append(irrs.solve(problem, "pgd_1e-12", max_iter=10**12, time_limit=60).status)
    assert statuses == ["interrupted"]


@given(seed=st.integers(0, 10**9))
def test_lazy_rm_plus_skips_infosets_within_tolerance(seed):
    problem, tol = irrs.generate.random((2, 4), infoset_size=5, seed=seed), 0.02
    x = x0 = oracle.sample_strategy(problem, seed)
    optimizers = [
        run_reference_optimizer("rm+", part)
        for part in oracle.split_by_infoset(problem, x0).values()
    ]
    for optimizer in optimizers:
        next(optimizer)
    for _ in range(5):
        parts = zip(
            optimizers,
            *(oracle.split_by_infoset(problem, v).values() for v in (x, problem.gradient(x))),
            strict=True,
        )
        x = np.concatenate(
            [
                o.send(u) if u.max() - u @ distribution > tol else distribution
                for o, distribution, u in parts
            ]
        )
    assert irrs.solve(problem, "rm+lazy", x0=x0, max_iter=6, tol=tol).x == pytest.approx(
        x, abs=1e-9
    )


@pytest.mark.parametrize(
    ("polynomial", "reason"), [("1e-9 * x * (1 - x)", "span only"), ("x^400", "flat")]
)
def test_method_that_stops_at_initial_strategy_warns_with_reason(polynomial, reason, recwarn):
    problem = irrs.from_polynomial(polynomial)
    irrs.solve(problem)
    assert not recwarn
    with pytest.warns(UserWarning, match=f"rm stopped at its start in .* of 12 runs.*{reason}"):
        irrs.solve(problem, "rm")


def test_method_names_round_trip():
    methods_by_name = {
        "pgd_1e-2": irrs.PGD(lr=0.01),
        "optgd_1e0": irrs.OptGD(1),
        "prm+": irrs.PRMPlus(),
    }
    methods_by_name["ams_a2.5e-1_b0.8_c0.99"] = irrs.AMSGrad(0.25, 0.8, 0.99)
    for name, method in methods_by_name.items():
        assert (irrs._solvers.methods.parse_method(name), method.name) == (method, name)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "rmplus"}, "Valid: auto, pgd"),
        ({"method": "pgd_-1"}, "lr: must be above 0"),
        ({"method": "ams_a1_b1_c0.5"}, "beta1: must be at least 0 and below 1"),
        ({"seeds": 0}, "seeds: must be"),
        ({"seeds": [1, 1]}, "distinct"),
        ({"seeds": itertools.count()}, "10,000"),
        ({"tol": -1}, "tol: must be"),
        ({"max_iter": 2.5}, "max_iter: must be an integer"),
        ({"time_limit": float("nan")}, "time_limit"),
        ({"threads": 0}, "threads"),
        ({"x0": [0.7, 0.7]}, "x0: .*'junction'"),
    ],
)
def test_invalid_argument_error_states_valid_values(options, message):
    with pytest.raises(irrs.InputError, match=message):
        irrs.solve(irrs.examples.absentminded_driver(), **options)


class ReferenceRMPlus(irrs.Optimizer):
    """RM+ on one infoset."""

    def __init__(self, problem, x0):
        self.generator = run_reference_optimizer("rm+", x0)
        self.x = next(self.generator)

    def get_x(self, prediction):
        return self.x

    def step(self, gradient):
        self.x = self.generator.send(gradient)


def test_python_optimizer_matches_rust_implementation():
    problem = irrs.examples.simulation()
    python_runs, rust_runs = (
        irrs.solve(problem, method).runs for method in (ReferenceRMPlus, "rm+")
    )
    assert python_runs["iterations"].equals(rust_runs["iterations"])
    assert python_runs["value"].to_list() == pytest.approx(rust_runs["value"].to_list())


def test_python_optimizer_errors_propagate():
    class RaisingOptimizer(ReferenceRMPlus):
        def step(self, gradient):
            raise ZeroDivisionError("user error")

    class InfeasibleOptimizer(ReferenceRMPlus):
        def step(self, gradient):
            self.x = self.x + gradient

    with pytest.raises(ZeroDivisionError, match="user error"):
        irrs.solve(irrs.examples.simulation(), RaisingOptimizer)
    with pytest.raises(irrs.InputError, match=r"InfeasibleOptimizer\.get_x"):
        irrs.solve(irrs.examples.simulation(), InfeasibleOptimizer)


def test_partially_evaluated_run_matches_full_gradient_iterates():
    """The Python optimiser computes every gradient from the full circuit."""

    class FullGradientRMPlus(irrs.Optimizer):
        def __init__(self, problem, x0):
            self.action_counts = [len(infoset.actions) for infoset in problem.infosets]
            self.x, self.regrets = x0, np.zeros_like(x0)

        def sum_by_infoset(self, values):
            return np.repeat(
                np.add.reduceat(values, np.cumsum([0, *self.action_counts[:-1]])),
                self.action_counts,
            )

        def get_x(self, prediction):
            total = self.sum_by_infoset(self.regrets)
            self.x = np.divide(self.regrets, total, out=self.x.copy(), where=total > 0)
            return self.x

        def step(self, gradient):
            self.regrets = np.maximum(
                self.regrets + gradient - self.sum_by_infoset(gradient * self.x), 0
            )

    problem = irrs.suite.load("Rand-1.2m")
    result, expected = (
        irrs.solve(problem, m, seeds=4, max_iter=80, tol=0) for m in ("rm+", FullGradientRMPlus)
    )
    assert result.trace["value"].to_list() == pytest.approx(
        expected.trace["value"].to_list(), abs=1e-10
    )
    assert result.value == problem.value(result.x)


def test_short_solve_leaks_no_threads():
    code = """if True:
        import irrs, psutil, time
        problems = [irrs.examples.simulation(), irrs.examples.hidden_coin().with_recall()]
        before = {thread.id for thread in psutil.Process().threads()}
        [irrs.solve(problem, method) for problem in problems for method in ("auto", "rm+")]
        time.sleep(0.5)
        assert {thread.id for thread in psutil.Process().threads()} <= before
    """
    pytest.importorskip("psutil")
    subprocess.run([sys.executable, "-c", code], check=True)
