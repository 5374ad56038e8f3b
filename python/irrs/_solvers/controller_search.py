"""Runs the core's search for finite-state controllers with increasing numbers of memory states.

Input: a memoryless problem, `ControllerSearchOptions` and optional initial controllers. Output: a
`ControllerSearchResult` with the best controller found for each size, and an upper bound on the
value for any memory.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from irrs._core import solve_memory as core_solve_memory
from irrs._model.controllers.data import ControllerData
from irrs._model.preconditions import require_adversary_model
from irrs._model.problem_data import ProblemData
from irrs._runtime import validation
from irrs._runtime.progress import Progress

UNLIMITED_STATES = 2**32 - 1


def validate_max_memory(max_memory: object) -> int:
    if max_memory in (None, math.inf):
        return UNLIMITED_STATES
    return min(validation.validate_integer("max_memory", max_memory, 1), UNLIMITED_STATES)


def validate_max_states(data: ProblemData, max_states: int) -> int:
    """Validate the adversary's recall setting, and return the maximum number of states to search.

    If the team's beliefs do not depend on the history, memory can only exploit an adversary with
    imperfect recall. One state is then optimal, and needs no assumption about the adversary's
    recall.
    """
    adversary = data.native.adversary
    if adversary is not None and data.recall_setting is None and data.can_recall_help(True):
        with Progress("Checking recall") as progress:
            max_states = 1 if data.native.is_team_markov(adversary, progress) else max_states
    require_adversary_model(data, team_has_memory=max_states > 1)
    return max_states


class ControllerSearchOptions(NamedTuple):
    max_states: int
    tolerance: float
    # The wall-clock limit in seconds.
    time_limit: float
    threads: int | None


class FrontierEntry(NamedTuple):
    controller: ControllerData
    # The seconds from the start until the controller was found.
    elapsed_seconds: float
    # The seconds spent on the numbers of memory states that this entry represents.
    search_seconds: float


class ControllerSearchResult(NamedTuple):
    # Each entry has more memory states and a higher value than its predecessor.
    entries: list[FrontierEntry]
    bound: float
    status: str
    # False if some value is only a lower bound on its controller's guarantee.
    is_exact: bool


def search_controllers(
    base: ProblemData,
    options: ControllerSearchOptions,
    initial_controllers: Iterable[ControllerData] = (),
) -> ControllerSearchResult:
    """Return the best controllers found for the memoryless problem `base`.

    A constrained search starts from `initial_controllers`. Ctrl-C sets the status to "interrupted"
    and raises no exception.
    """
    native_controllers = [controller.native for controller in initial_controllers]
    with Progress("Searching for controllers", "states") as progress:
        frontier = core_solve_memory(base.native, options, native_controllers, progress)
    entries = [
        FrontierEntry(
            ControllerData(base, entry["controller"], entry["value"]),
            entry["elapsed_seconds"],
            entry["search_seconds"],
        )
        for entry in frontier["entries"]
    ]
    is_exact = all(entry["is_exact"] for entry in frontier["entries"])
    return ControllerSearchResult(entries, frontier["bound"], frontier["status"], is_exact)
