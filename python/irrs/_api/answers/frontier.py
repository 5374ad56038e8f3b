"""The answer of `solve_memory`: the best controller of each size, and a bound for any memory."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from irrs._api.answers.answer import Answer, summarize_specification
from irrs._api.controller import Controller
from irrs._io.controller_writer import serialize_controller
from irrs._model.controller_info import describe_value_scope
from irrs._model.controllers.data import INEXACT_VALUE_MESSAGE, ControllerData
from irrs._model.problem_data import Floats, ProblemData
from irrs._runtime.errors import InputError
from irrs._runtime.formatting import format_html_table, format_quantity
from irrs._runtime.labels import format_duration
from irrs._runtime.pickling import State
from irrs._solvers import diagnostics
from irrs._solvers.constraints import describe_infeasibility, is_infeasible_value
from irrs._solvers.controller_search import (
    ControllerSearchResult,
    FrontierEntry,
    validate_max_memory,
)

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class FrontierRow(NamedTuple):
    """A row of `Frontier.effort`. The field names are also JSON keys."""

    memory: int
    value: float
    seconds: float
    # The seconds spent on the controller sizes that the row represents.
    searched: float
    proved: bool


class Frontier(Answer, kind="frontier"):
    """The best controller found for each number of memory states.

    `value` is that of the best controller, and `bound` is an upper bound for controllers with any
    memory. `status` is "optimal" if the optimality gap is at most `tol`, or at most 1e-9 times the
    magnitude of `value`. Otherwise `status` is "time_limit", "interrupted", "stalled" if the
    remaining gap is due only to rounding error, or "infeasible" if no controller satisfies the
    constraints of the problem.

    No status proves that a smaller controller cannot attain the same value. `solve_global` can
    prove that for a fixed number of memory states. `strategy` is the best controller as a strategy
    of the problem with that controller's number of memory states.
    """

    def __init__(self, base: ProblemData, result: ControllerSearchResult) -> None:
        self._base = base
        self._entries = result.entries
        self._controller_cache: dict[int, Controller] = {}
        self.value: float = result.entries[-1].controller.value
        self.bound = result.bound
        self.status = result.status
        if not result.is_exact:
            self.message = INEXACT_VALUE_MESSAGE
        elif is_infeasible_value(base, self.value):
            self.message = describe_infeasibility(base, self._totals, self.status)
        elif self.status == "stalled":
            self.message = diagnostics.describe_stalled_proof(
                base, "irrs", self.value, self.bound - self.value
            )
        elif self.bound == -math.inf:
            self.message = diagnostics.INFINITE_COST_MESSAGE

    def __repr__(self) -> str:
        states_text = format_quantity(self._entries[-1].controller.memory, "memory state")
        return (
            f"<Frontier: value {self.value:.9g} with {states_text}, bound {self.bound:.9g} for any "
            f"memory, {self.status}>"
        )

    def _repr_html_(self) -> str:
        def format_row(row: FrontierRow) -> tuple[str, str, str]:
            effort_text = (
                "proved" if row.proved else f"searched for {format_duration(row.searched)}"
            )
            return format_quantity(row.memory, "state"), f"{row.value:.9g}", effort_text

        return format_html_table(repr(self)[1:-1], map(format_row, list_frontier_rows(self)))

    @cached_property
    def _data(self) -> ProblemData:  # type: ignore[override]
        return self._base.with_memory(self.controller().memory)

    @cached_property
    def x(self) -> Floats:  # type: ignore[override]
        """The flat array of `strategy`."""
        return self.controller()._data.to_strategy(self._data)

    def _get_controller_data(self) -> ControllerData:
        return self.controller()._data

    def _summarize(self) -> dict[str, Any]:
        return (
            super()._summarize()
            | summarize_specification(self._base)
            | {"memory": self.controller().memory}
        )

    def _get_json_details(self) -> dict[str, Any]:
        table = [row._asdict() for row in list_frontier_rows(self)]
        note = describe_value_scope(self._base.controller_info, any_memory=True)
        return {"note": note, "table": table} | serialize_controller(self.controller()._data)

    @cached_property
    def table(self) -> pl.DataFrame:
        """A table with the columns memory, value and seconds (the time until the value was found).

        Memory and value increase strictly from row to row.
        """
        import polars as pl

        schema = [("memory", pl.Int64), ("value", pl.Float64), ("seconds", pl.Float64)]
        return pl.DataFrame(
            [(row.memory, row.value, row.seconds) for row in list_frontier_rows(self)],
            schema,
            orient="row",
        )

    @property
    def effort(self) -> pl.DataFrame:
        """`table` with two additional columns, which indicate the reliability of each row.

        `searched` is the time in seconds spent on the controller sizes from that row's up to, but
        excluding, the next row's. `proved` is true if the value attains the bound.
        """
        import polars as pl

        return self.table.with_columns(
            searched=pl.Series(
                [row.searched for row in list_frontier_rows(self)], dtype=pl.Float64
            ),
            proved=pl.Series([row.proved for row in list_frontier_rows(self)], dtype=pl.Boolean),
        )

    def controller(self, max_memory: int | None = None) -> Controller:
        """Return the best controller, or the best with at most `max_memory` memory states."""
        max_states = validate_max_memory(max_memory)
        candidates = [
            entry.controller for entry in self._entries if entry.controller.memory <= max_states
        ]
        if not candidates:
            raise InputError(
                f"no controller with memory <= {max_states} was found within the time limit",
                argument="max_memory",
            )
        if len(candidates) not in self._controller_cache:
            self._controller_cache[len(candidates)] = Controller(candidates[-1].complete_rules())
        return self._controller_cache[len(candidates)]

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Return a matplotlib figure of the value against the memory, with the upper bound."""
        from irrs._plotting.frontier import plot_frontier

        return plot_frontier(
            [(row.memory, row.value) for row in list_frontier_rows(self)], self.bound, ax
        )

    def _get_policy_state(self) -> State:
        entries = [
            {
                "controller": entry.controller.to_state(),
                "elapsed_seconds": entry.elapsed_seconds,
                "search_seconds": entry.search_seconds,
            }
            for entry in self._entries
        ]
        return {"problem": self._base, "entries": entries}

    def _restore_policy(self, state: State) -> None:
        self._base = ProblemData.from_state(state["problem"])
        self._entries = [
            FrontierEntry(
                ControllerData.from_state(entry["controller"]),
                entry["elapsed_seconds"],
                entry["search_seconds"],
            )
            for entry in state["entries"]
        ]
        self._controller_cache = {}


def list_frontier_rows(frontier: Frontier) -> list[FrontierRow]:
    """Return the rows of `frontier.effort`."""
    is_optimal, best_entry = frontier.status == "optimal", frontier._entries[-1]
    return [
        FrontierRow(
            entry.controller.memory,
            entry.controller.value,
            entry.elapsed_seconds,
            entry.search_seconds,
            is_optimal and entry is best_entry,
        )
        for entry in frontier._entries
    ]
