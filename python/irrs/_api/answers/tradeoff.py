"""The answer of `solve_tradeoff`: the best value for every constraint on one payoff."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from irrs._api.answers.answer import summarize_specification
from irrs._api.answers.frontier import Frontier
from irrs._api.controller import Controller
from irrs._core import Controller as CoreController
from irrs._model.controllers.data import ControllerData
from irrs._model.payoffs import validate_constraint_bounds
from irrs._model.problem_data import ProblemData
from irrs._runtime.errors import InputError
from irrs._runtime.formatting import format_html_table, format_quantity, make_unique_labels
from irrs._runtime.pickling import State, check_state_version, reduce_to_state
from irrs._runtime.progress import Progress
from irrs._solvers.controller_search import (
    UNLIMITED_STATES,
    ControllerSearchOptions,
    search_controllers,
)

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The time limit of the search for a point between two rows, if mixtures are not allowed.
SEARCH_TIMEOUT_SECONDS = 1.0
# The maximum relative difference between totals or values that count as equal.
RELATIVE_TOLERANCE = 1e-10
MAX_HTML_ROWS = 12


class TradeoffPoint(NamedTuple):
    controller: ControllerData
    total: float
    value: float
    bound: float


class BoundPoint(NamedTuple):
    total: float
    bound: float


class TradeoffRow(NamedTuple):
    total: float
    value: float
    bound: float
    memory: int


def are_totals_close(left: float, right: float) -> bool:
    return math.isclose(left, right, rel_tol=RELATIVE_TOLERANCE, abs_tol=1e-14)


class Tradeoff:
    """The best value found for each expected total of one payoff, with an upper bound.

    `name` is the name of that payoff. As a function of the total, the value increases to a maximum
    and then decreases. The increasing part of the curve therefore solves a constraint `at_most`,
    and the decreasing part a constraint `at_least`.

    A single agent without `max_memory` can also attain every point on the line segment between two
    rows of the table. `status` is then "optimal" if the bound is within `tol` of all those
    segments. For a team or with `max_memory`, `status` is "optimal" if the bound is within `tol` of
    each row. Otherwise `status` is "time_limit", "interrupted", "stalled", or "infeasible" if no
    controller satisfies the constraints of the problem itself.
    """

    def __init__(
        self,
        base: ProblemData,
        name: str,
        points: list[TradeoffPoint],
        bounds: list[BoundPoint],
        status: str,
        options: ControllerSearchOptions,
    ) -> None:
        self._base, self.name = base, name
        self._points, self._bounds, self.status = points, bounds, status
        # The options of the searches between two points.
        self._options = options._replace(time_limit=SEARCH_TIMEOUT_SECONDS)
        self.message = ""
        if self.status == "infeasible":
            self.message = "infeasible: no controller satisfies the problem's constraints"
        elif not self._points:
            self.message = (
                "no controller was found that has finite totals and satisfies the problem's "
                "constraints. Try more time or memory, or set a discount or a horizon"
            )

    def __repr__(self) -> str:
        points = self._points
        range_text = f" from {points[0].total:.6g} to {points[-1].total:.6g}" if points else ""
        count_text = format_quantity(len(points), "point")
        return f"<Tradeoff: {count_text} of {self.name!r}{range_text}, {self.status}>"

    def _repr_html_(self) -> str:
        sampled_points = self._points[:: math.ceil(len(self._points) / MAX_HTML_ROWS) or 1]
        rows = [
            (f"{self.name[:80]} {point.total:.6g}", f"value {point.value:.9g}")
            for point in sampled_points
        ]
        return format_html_table(repr(self)[1:-1], rows)

    def __reduce__(self) -> tuple[Any, ...]:
        points = [
            {
                "controller": point.controller.to_state(),
                "total": point.total,
                "value": point.value,
                "bound": point.bound,
            }
            for point in self._points
        ]
        state = {
            "problem": self._base,
            "name": self.name,
            "points": points,
            "bounds": [{"total": point.total, "bound": point.bound} for point in self._bounds],
            "status": self.status,
            "max_states": self._options.max_states,
            "tolerance": self._options.tolerance,
            "threads": self._options.threads,
        }
        return reduce_to_state(Tradeoff, state)

    def __setstate__(self, state: State) -> None:
        check_state_version(state)
        points = [
            TradeoffPoint(
                ControllerData.from_state(point["controller"]),
                point["total"],
                point["value"],
                point["bound"],
            )
            for point in state["points"]
        ]
        bounds = [BoundPoint(point["total"], point["bound"]) for point in state["bounds"]]
        options = ControllerSearchOptions(
            state["max_states"], state["tolerance"], SEARCH_TIMEOUT_SECONDS, state["threads"]
        )
        base = ProblemData.from_state(state["problem"])
        Tradeoff.__init__(self, base, state["name"], points, bounds, state["status"], options)

    @property
    def _allows_mixtures(self) -> bool:
        return (
            len({infoset.agent for infoset in self._base.infosets}) <= 1
            and self._options.max_states == UNLIMITED_STATES
        )

    @cached_property
    def table(self) -> pl.DataFrame:
        """A table with a row for each point: the total (named `name`), value, bound and memory.

        A row's bound is an upper bound on the value of every controller, of any memory, that has
        the row's total.
        """
        import polars as pl

        dtypes = pl.Float64, pl.Float64, pl.Float64, pl.Int64
        return pl.DataFrame(
            list_tradeoff_rows(self),
            list(zip(list_tradeoff_columns(self), dtypes, strict=True)),
            orient="row",
        )

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Return a matplotlib figure with one panel for `at_most` and one for `at_least`.

        With `ax`, a single curve is drawn on those axes.
        """
        from irrs._plotting.tradeoff import plot_tradeoff

        points = [(point.total, point.value) for point in self._points]
        axis_labels = self.name, self._base.payoffs.objective
        return plot_tradeoff(axis_labels, points, self._bounds, self._allows_mixtures, ax)

    def controller(
        self, *, at_most: float | None = None, at_least: float | None = None
    ) -> Controller:
        """Return the best controller whose total is between `at_least` and `at_most`.

        Without either argument, return the best controller of the curve. If the constraint lies
        between two rows of the table, a single agent selects one of those two controllers at random
        at the start of an episode. For a team or with `max_memory`, irrs searches from those two
        controllers for up to one second.
        """
        lower_bound, upper_bound = validate_constraint_bounds(at_most, at_least)
        if not (points := self._points):
            raise InputError(self.message)
        if lower_bound > upper_bound:
            raise InputError(
                f"{lower_bound:g} exceeds at_most={upper_bound:g}", argument="at_least"
            )
        target_total = min(
            max(max(points, key=lambda point: point.value).total, lower_bound), upper_bound
        )
        for point in points:
            if are_totals_close(point.total, target_total):
                return Controller(point.controller)
        left_neighbors = [point for point in points if point.total < target_total][-1:]
        right_neighbors = [point for point in points if point.total > target_total][:1]
        if left_neighbors and right_neighbors and self._allows_mixtures:
            return self._mix_controllers(left_neighbors[0], right_neighbors[0], target_total)
        return self._search_controller(left_neighbors + right_neighbors, lower_bound, upper_bound)

    def _mix_controllers(
        self, left: TradeoffPoint, right: TradeoffPoint, total: float
    ) -> Controller:
        weight = (total - left.total) / (right.total - left.total)
        controllers = [left.controller.native, right.controller.native]
        with Progress("Mixing") as progress:
            native = CoreController.from_mixture(
                self._base.native, controllers, [1 - weight, weight], progress
            )
        return Controller(ControllerData(self._base, native))

    def _search_controller(
        self, initial_points: list[TradeoffPoint], lower_bound: float, upper_bound: float
    ) -> Controller:
        constrained_data = self._base.subject_to(self.name, lower_bound, upper_bound)
        initial_controllers = [point.controller for point in initial_points]
        frontier = Frontier(
            constrained_data,
            search_controllers(constrained_data, self._options, initial_controllers),
        )
        if frontier.status == "interrupted":
            raise KeyboardInterrupt
        if frontier.value == -math.inf:
            min_total, max_total = self._points[0].total, self._points[-1].total
            raise InputError(
                f"no controller was found for {constrained_data.payoffs.constraints[-1]}; "
                f"the totals range from {min_total:.9g} to {max_total:.9g}"
            )
        return Controller(
            ControllerData(self._base, frontier.controller()._data.native, frontier.value)
        )


def list_tradeoff_columns(curve: Tradeoff) -> tuple[str, ...]:
    *fixed_columns, total_column = make_unique_labels(("value", "bound", "memory", curve.name))
    return total_column, *fixed_columns


def list_tradeoff_rows(curve: Tradeoff) -> list[TradeoffRow]:
    return [
        TradeoffRow(point.total, point.value, point.bound, point.controller.memory)
        for point in curve._points
    ]


def summarize_tradeoff(curve: Tradeoff) -> dict[str, Any]:
    """Return the summary fields of `curve` that the command line prints."""
    objective = curve._base.payoffs.objective
    return {
        "maximize": objective,
        "tradeoff": curve.name,
        "status": curve.status,
    } | summarize_specification(curve._base)
