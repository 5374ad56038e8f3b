"""User-defined first-order optimisers in Python, which use the core's gradient."""

import reprlib
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from irrs._api.problem import Problem
from irrs._model.evaluation import evaluate_strategy
from irrs._model.problem_data import Floats
from irrs._runtime.progress import Progress
from irrs._solvers.runs import Run, RunBatch, StoppingCriteria, make_trace


class Optimizer(ABC):
    """The base class for a user-defined first-order method, as in the paper's Algorithm 1.

    Pass a subclass to `solve` as `method`. Each run creates one instance, and then calls `get_x`
    and `step` alternately. Both methods operate on flat arrays.
    """

    def __init__(self, problem: Problem, x0: Floats) -> None:
        self.problem = problem
        self.x = x0

    @abstractmethod
    def get_x(self, prediction: Floats) -> ArrayLike:
        """Return the next strategy to evaluate. `prediction` is the last gradient, initially 0."""

    @abstractmethod
    def step(self, gradient: Floats) -> None:
        """Update the state with the `gradient` at the strategy that `get_x` last returned."""


# An optimiser class, or a `functools.partial` that binds its parameters.
type OptimizerFactory = Callable[[Problem, Floats], Optimizer]


def get_optimizer_class(factory: object) -> object:
    return factory.func if isinstance(factory, partial) else factory


def is_optimizer(method: object) -> bool:
    """Return whether `method` is a class with `get_x` and `step`, or a `partial` of one."""
    optimizer_class = get_optimizer_class(method)
    return (
        isinstance(optimizer_class, type)
        and hasattr(optimizer_class, "get_x")
        and hasattr(optimizer_class, "step")
    )


def get_optimizer_name(factory: OptimizerFactory) -> str:
    if not isinstance(factory, partial):
        return factory.__name__
    arguments = ", ".join(
        f"{name}={reprlib.repr(value)}" for name, value in factory.keywords.items()
    )
    return f"{factory.func.__name__}({arguments})"


class _TracePoint(NamedTuple):
    iteration: int
    seconds: float
    value: float
    gap: float


class _OptimizerRunner:
    """The state of one run. Each call of `iterate` performs one iteration."""

    def __init__(self, problem: Problem, factory: OptimizerFactory, name: str, x0: Floats) -> None:
        self.problem = problem
        self.name = name
        self.optimizer = factory(problem, x0.copy())
        self.x = x0
        self.gradient = np.zeros_like(x0)
        self.trace: list[_TracePoint] = []
        self.status = "interrupted"

    def iterate(self) -> None:
        start_time = time.perf_counter()
        if self.trace:
            self.optimizer.step(self.gradient.copy())
        x = self.problem._data.validate_strategy(
            self.optimizer.get_x(self.gradient), f"{self.name}.get_x"
        )
        value, self.gradient, gap = evaluate_strategy(self.problem._data, x)
        seconds = time.perf_counter() - start_time + (self.trace[-1].seconds if self.trace else 0)
        self.x = x
        self.trace.append(_TracePoint(len(self.trace) + 1, seconds, value, gap))


def _iterate_round_robin(
    runners: list[_OptimizerRunner], criteria: StoppingCriteria
) -> Iterator[int]:
    """Yield the iteration count while advancing `runners` round-robin, with one deadline."""
    tol, max_iter, time_limit = criteria
    deadline = time.monotonic() + time_limit
    for iteration in range(1, max_iter + 1):
        for runner in runners:
            runner.iterate()
            if runner.trace[-1].gap <= tol and (tol > 0 or iteration == max_iter):
                runner.status = "converged"
            elif iteration == max_iter:
                runner.status = "max_iter"
            elif time.monotonic() >= deadline:
                runner.status = "time_limit"
        runners = [runner for runner in runners if runner.status == "interrupted"]
        if not runners:
            return
        yield iteration


def run_optimizer(
    problem: Problem,
    factory: OptimizerFactory,
    starts: Floats | list[int],
    criteria: StoppingCriteria,
    name: str | None = None,
) -> RunBatch:
    """Run the optimiser from `starts`, which is an initial strategy or a list of seeds."""
    name = name or get_optimizer_name(factory)
    initial_strategies: dict[int | None, Floats]
    if isinstance(starts, list):
        initial_strategies = {seed: problem._data.native.sample_strategy(seed) for seed in starts}
    else:
        initial_strategies = {None: starts}
    runners = {
        seed: _OptimizerRunner(problem, factory, name, x0)
        for seed, x0 in initial_strategies.items()
    }
    is_interrupted = False
    try:
        with Progress(f"Solving with {name}", "iterations") as progress:
            for iteration in _iterate_round_robin(list(runners.values()), criteria):
                progress(iteration)
    except KeyboardInterrupt:
        if not any(runner.trace for runner in runners.values()):
            raise
        is_interrupted = True
    runs = [
        Run(runner.name, seed, runner.x, runner.status, make_trace(runner.trace))
        for seed, runner in runners.items()
        if runner.trace
    ]
    return RunBatch(runs, is_interrupted)
