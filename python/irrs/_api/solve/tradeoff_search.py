"""The search for the trade-off between the objective and another payoff."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

from irrs._api.answers.tradeoff import BoundPoint, Tradeoff, TradeoffPoint, are_totals_close
from irrs._api.problem import Problem, validate_problem
from irrs._core import solve_tradeoff as core_solve_tradeoff
from irrs._model.controllers.data import ControllerData
from irrs._model.preconditions import make_ambiguous_objective_error
from irrs._runtime import validation
from irrs._runtime.progress import Progress
from irrs._solvers import interrupt
from irrs._solvers.controller_search import ControllerSearchOptions, validate_max_memory

# The status of a curve is that of its two sides which comes first in this sequence.
STATUS_PRECEDENCE = "interrupted", "infeasible", "time_limit", "stalled", "optimal"


def _select_nondominated_points(points: Sequence[TradeoffPoint]) -> list[TradeoffPoint]:
    """Return the `points` that are best with their total as an upper or as a lower bound."""
    sorted_points = sorted(points, key=lambda point: (point.total, point.value))
    nondominated: dict[int, TradeoffPoint] = {}
    for indices in range(len(sorted_points)), reversed(range(len(sorted_points))):
        best_value = -math.inf
        for index in indices:
            if (value := sorted_points[index].value) > best_value and not are_totals_close(
                value, best_value
            ):
                nondominated[index], best_value = sorted_points[index], value
    curve_points: list[TradeoffPoint] = []
    for _, point in sorted(nondominated.items()):
        if curve_points and are_totals_close(curve_points[-1].total, point.total):
            curve_points.pop()
        curve_points.append(point)
    return curve_points


def _resolve_objective(problem: Problem, name: str) -> Problem:
    """Return `problem` with a fixed objective. The payoff `name` counts as constrained."""
    payoffs = problem._data.payoffs
    payoffs.find_index(name)
    if not payoffs.is_objective_inferred:
        return problem
    constrained = {name, *(constraint.name for constraint in payoffs.constraints)}
    candidates = [payoff for payoff in payoffs.names if payoff not in constrained]
    if len(candidates) != 1:
        raise make_ambiguous_objective_error(payoffs)
    return problem.maximize(candidates[0])


def solve_tradeoff(
    problem: Problem,
    name: str,
    *,
    max_memory: int | None = None,
    tol: float = 1e-6,
    time_limit: float | None = 60,
    threads: int | None = None,
) -> Tradeoff:
    """Return the best value for every constraint on the payoff `name`, and a bound for any memory.

    The constraints of `problem` apply to every point of the curve. Existing memory states of
    `problem` are ignored, and the other arguments are those of `solve_memory`. If the total of the
    payoff is unbounded, the curve ends at its maximum value.
    """
    base = _resolve_objective(Problem(validate_problem(problem)._data.memoryless), name)._data
    payoff_index, threads = base.payoffs.find_index(name), validation.validate_threads(threads)
    options = ControllerSearchOptions(
        validate_max_memory(max_memory),
        validation.validate_number("tol", tol, 0),
        validation.validate_time_limit(time_limit),
        threads,
    )
    with Progress("Computing the trade-off", "controllers") as progress:
        sides = core_solve_tradeoff(base.native, payoff_index, options, progress)
    points = [
        TradeoffPoint(
            ControllerData(base, point["controller"], point["value"]),
            point["total"],
            point["value"],
            point["bound"],
        )
        for side in sides
        for point in side["points"]
    ]
    bounds = sorted(BoundPoint(**bound) for side in sides for bound in side["bounds"])
    status = min((side["status"] for side in sides), key=STATUS_PRECEDENCE.index)
    curve = Tradeoff(base, name, _select_nondominated_points(points), bounds, status, options)
    if status == "interrupted":
        interrupt.handle_interrupt()
    if curve.message:
        warnings.warn(curve.message, stacklevel=2)
    return curve
