"""The search for the best controller of each size."""

from __future__ import annotations

import warnings

from irrs._api.answers.frontier import Frontier
from irrs._api.problem import Problem, validate_problem
from irrs._model.preconditions import require_single_objective
from irrs._runtime import validation
from irrs._solvers import interrupt
from irrs._solvers.controller_search import (
    ControllerSearchOptions,
    search_controllers,
    validate_max_memory,
    validate_max_states,
)


def solve_memory(
    problem: Problem,
    *,
    max_memory: int | None = None,
    tol: float = 1e-6,
    time_limit: float | None = 60,
    threads: int | None = None,
) -> Frontier:
    """Search for the best controller of each size, and bound the value for any memory.

    Existing memory states of `problem` are ignored, since the search adds its own. If `problem` has
    an adversary, only the team has memory, and each value is a guarantee. If `problem` has
    constraints, each controller satisfies them, and the table starts at the smallest memory that
    does.

    Args:
        max_memory: The maximum number of memory states per agent. The bound remains valid for any
            memory.
        tol: The search stops with the status "optimal" once the optimality gap is at most `tol`.
        time_limit: Wall-clock seconds; None for no limit.
        threads: The maximum number of threads; by default all. Results depend on the CPU time that
            each thread receives.

    At the time limit or on Ctrl-C, the best result found is returned, and its bound remains valid.
    Ctrl-C also issues a warning, and a second Ctrl-C within three seconds raises KeyboardInterrupt.
    """
    problem = validate_problem(problem)
    require_single_objective(problem._data)
    base = problem._data.memoryless
    max_states = validate_max_states(base, validate_max_memory(max_memory))
    options = ControllerSearchOptions(
        max_states,
        validation.validate_number("tol", tol, 0),
        validation.validate_time_limit(time_limit),
        validation.validate_threads(threads),
    )
    frontier = Frontier(base, search_controllers(base, options))
    if frontier.status == "interrupted":
        interrupt.handle_interrupt()
    if frontier.message:
        warnings.warn(frontier.message, stacklevel=2)
    return frontier
