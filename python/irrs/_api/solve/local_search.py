"""Multi-start local search with first-order methods."""

import warnings
from collections.abc import Iterable
from typing import cast

from irrs._api.answers.result import LocalGuarantee, Result
from irrs._api.coercion import coerce_team_array
from irrs._api.optimizer import OptimizerFactory, is_optimizer, run_optimizer
from irrs._api.problem import Problem, Strategy, validate_problem
from irrs._model.preconditions import (
    require_adversary_model,
    require_single_objective,
    require_unconstrained_cooperation,
)
from irrs._runtime import validation
from irrs._runtime.errors import Message, Suggestion
from irrs._runtime.formatting import format_quantity
from irrs._solvers import interrupt, methods
from irrs._solvers.diagnostics import warn_about_recall
from irrs._solvers.first_order import run_methods
from irrs._solvers.methods import Auto, Method
from irrs._solvers.runs import Run, StoppingCriteria


def solve(
    problem: Problem,
    method: str | Method | OptimizerFactory = "auto",
    *,
    seeds: int | Iterable[int] = 12,
    x0: Strategy | None = None,
    tol: float = 1e-6,
    max_iter: int = 6000,
    time_limit: float | None = None,
    threads: int | None = None,
) -> Result:
    """Run a local search from several initial strategies, and return the best local optimum.

    A local optimum is an equilibrium of causal decision theory (CDT), and a better strategy may
    exist. The result also lists all runs.

    If `problem` has an adversary, the default method maximises the guarantee, and the result is
    also a `Guarantee`. If `problem` has constraints, the default method enforces them. With any
    other method, an adversary or a constraint is an error. In a large game against an adversary
    with `recall`, a single run is performed and is reported for every seed.

    Args:
        method: A name such as "rm+" or "pgd_1e-2", an object such as `PGD(lr=0.1)`, or an
            `Optimizer` subclass, whose parameters `functools.partial` can bind.
        seeds: A count or a list of at most 10,000 seeds. Each seed samples one initial strategy,
            uniformly from each simplex, and for `auto` also selects the warm-up phase.
        x0: The initial strategy of a single run, instead of `seeds`: an array, or any input that
            `Problem.strategy` accepts.
        tol: A run has converged once its gap is at most `tol`. With 0, no run stops early. `auto`
            continues until the gap is also small relative to the payoffs, as far as rounding error
            permits. If `auto` makes no further progress, the status is "stalled", with a warning.
        max_iter: The maximum number of gradient evaluations per run.
        time_limit: Wall-clock seconds for all runs together, after compiling. If the time does not
            suffice, `auto` completes some runs and omits the others.
        threads: The maximum number of threads; by default all. Results do not depend on `threads`.

    `max_iter`, `time_limit` and Ctrl-C stop the runs with a corresponding status. Ctrl-C also
    issues a warning, and a second Ctrl-C within three seconds raises KeyboardInterrupt.
    """
    problem = validate_problem(problem)
    threads = validation.validate_threads(threads)
    builtin_method = None if is_optimizer(method) else methods.parse_method(method)
    if not isinstance(builtin_method, Auto):
        method_name = builtin_method.name if builtin_method else "an Optimizer"
        require_unconstrained_cooperation(problem._data, method_name)
    require_single_objective(problem._data)
    require_adversary_model(problem._data)
    warn_about_recall(problem._data)
    starts = (
        validation.validate_seeds(seeds)
        if x0 is None
        else coerce_team_array(problem._data, x0, "x0")
    )
    tol = validation.validate_number("tol", tol, 0)
    max_iter = validation.validate_integer("max_iter", max_iter, 1)
    criteria = StoppingCriteria(tol, max_iter, validation.validate_time_limit(time_limit))
    if builtin_method is None:
        runs, is_interrupted = run_optimizer(
            problem, cast(OptimizerFactory, method), starts, criteria
        )
    else:
        runs, is_interrupted = run_methods(
            problem._data, [builtin_method], starts, criteria, threads
        )
        if not isinstance(builtin_method, Auto) and max_iter > 1:
            _warn_about_immediate_convergence(problem, runs, tol)
    if is_interrupted:
        interrupt.handle_interrupt()
    result = (Result if problem.adversary is None else LocalGuarantee)(
        problem._data, runs, is_interrupted
    )
    if result.message:
        warnings.warn(result.message, stacklevel=2)
    return result


def _warn_about_immediate_convergence(problem: Problem, runs: list[Run], tol: float) -> None:
    unmoved_runs = [run for run in runs if run.status == "converged" and len(run.trace) == 1]
    if not unmoved_runs or problem._data.action_counts.max(initial=1) == 1:
        return
    min_payoff, max_payoff = problem._data.native.compute_payoff_range()
    cause = "the objective is flat there, or the initial strategy is an equilibrium"
    if max_payoff - min_payoff < 1000 * tol:
        cause = f"the payoffs span only {max_payoff - min_payoff:.3g}"
    warnings.warn(
        Message(
            f"{unmoved_runs[0].method} stopped at its start in {len(unmoved_runs)} of "
            f"{format_quantity(len(runs), 'run')}"
            f": the gap was already within the absolute tolerance {tol:g}, since {cause}",
            Suggestion("tol", effect=", or use the method auto", prefix=". Lower "),
        ),
        stacklevel=3,
    )
