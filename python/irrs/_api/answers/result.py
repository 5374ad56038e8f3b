"""The answer of `solve`. Tables are built lazily, so that solving does not import Polars."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from irrs._api.answers.answer import Answer, summarize_specification
from irrs._api.answers.guarantee import Guarantee
from irrs._model.evaluation import compute_visits
from irrs._model.problem_data import Floats, ProblemData
from irrs._runtime.formatting import format_quantity
from irrs._runtime.pickling import State
from irrs._solvers import diagnostics
from irrs._solvers.constraints import describe_infeasibility, is_infeasible_value
from irrs._solvers.runs import Run, make_run_table, make_trace_table

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The maximum difference in any probability between final strategies that count as equal.
PROBABILITY_TOLERANCE = 1e-3
# The maximum relative difference between values that count as equal.
RELATIVE_VALUE_TOLERANCE = 1e-4


class RunAgreement(NamedTuple):
    agreeing_count: int
    run_count: int


def count_agreeing_runs(result: Result) -> RunAgreement:
    """Count the runs whose value is within `RELATIVE_VALUE_TOLERANCE` of `result.value`."""
    values = np.array([run.value for run in result._runs])
    is_agreeing = np.isclose(values, result.value, rtol=RELATIVE_VALUE_TOLERANCE, atol=1e-12)
    return RunAgreement(int(is_agreeing.sum()), len(values))


def _group_runs_by_strategy(data: ProblemData, runs: Sequence[Run]) -> list[list[Run]]:
    """Group `runs` by final strategy. The groups and their runs are in descending value order."""
    groups: list[list[Run]] = []
    shape = len(runs), len(runs[0].x)
    group_strategies = np.zeros(shape)
    is_reached_by_group = np.zeros(shape, dtype=bool)
    for run in sorted(runs, key=lambda run: -run.value):
        visits = compute_visits(data, run.x)
        max_visits = visits[np.isfinite(visits)].max(initial=0)
        is_reached = np.repeat(visits > PROBABILITY_TOLERANCE**2 * max_visits, data.action_counts)
        existing_groups = slice(len(groups))
        is_different = (
            np.abs(group_strategies[existing_groups] - run.x) > PROBABILITY_TOLERANCE
        ) & (is_reached_by_group[existing_groups] | is_reached)
        if (matching_groups := np.flatnonzero(~is_different.any(axis=1))).size:
            groups[matching_groups[0]].append(run)
        else:
            group_strategies[len(groups)] = run.x
            is_reached_by_group[len(groups)] = is_reached
            groups.append([run])
    return groups


class Result(Answer, kind="result"):
    """The runs of one call of `solve`.

    `x`, `value`, `gap`, `iterations` and `status` are those of the run with the highest value, and
    `method` is the name of the method. `status` is "converged", "max_iter", "time_limit",
    "interrupted", or "stalled", in which case `message` gives the cause. A converged strategy is a
    local optimum, and need not be a global one. If the problem has constraints, `gap` is that of
    the Lagrangian.
    """

    def __init__(
        self, data: ProblemData, runs: Sequence[Run], is_interrupted: bool = False
    ) -> None:
        self._data = data
        best_run = self._set_runs(runs)
        self.x: Floats = best_run.x
        self.value: float = best_run.value
        self.status: str = "interrupted" if is_interrupted else best_run.status
        if is_infeasible_value(data, self.value):
            self.message = describe_infeasibility(data, self._totals, self.status)
        elif self.status == "stalled":
            self.message = diagnostics.describe_stalled_runs(data, self.value, self.gap)

    def _set_runs(self, runs: Sequence[Run]) -> Run:
        """Set the attributes that describe the best of `runs`, and return that run."""
        self._runs = runs
        # Values that differ only by rounding error are tied, and the smallest gap breaks the tie.
        max_value = max(run.value for run in runs)
        tied_runs = (run for run in runs if run.value >= max_value - 1e-14 * abs(max_value))
        self._best_run = best_run = min(tied_runs, key=lambda run: run.gap)
        self.method: str = best_run.method
        self.gap = best_run.gap
        self.iterations = best_run.iteration_count
        return best_run

    def __repr__(self) -> str:
        iterations_text = format_quantity(self.iterations, "iteration")
        runs_text = format_quantity(len(self._runs), "run")
        return (
            f"<Result of {self.method}: value {self.value:.9g}, gap {self.gap:.2g}, {self.status} "
            f"after {iterations_text}, best of {runs_text}>"
        )

    def _summarize(self) -> dict[str, Any]:
        specification = summarize_specification(self._data)
        gap = self.gap if specification else self._compute_gap()
        fields = {"value": self.value, "gap": gap, "status": self.status}
        return fields | {"iterations": self.iterations, "method": self.method} | specification

    @cached_property
    def runs(self) -> pl.DataFrame:
        """A table with a row for each run: seed, value, gap, iterations, seconds and status."""
        return make_run_table(self._runs).drop("method")

    @cached_property
    def trace(self) -> pl.DataFrame:
        """A table of the iterations of each run: seed, iteration, seconds, value and gap.

        The trace is subsampled after 10,000 iterations.
        """
        return make_trace_table(self._runs).drop("method")

    @cached_property
    def equilibria(self) -> pl.DataFrame:
        """A table of the distinct final strategies of the runs, in descending order of value.

        The columns are value, gap, runs (the number of runs with that final strategy) and x. Two
        strategies count as equal if their probabilities differ by at most 0.001 at every infoset
        that either strategy reaches.
        """
        import polars as pl

        groups = _group_runs_by_strategy(self._data, self._runs)
        columns = {
            "value": [group[0].value for group in groups],
            "gap": [group[0].gap for group in groups],
            "runs": [len(group) for group in groups],
        }
        strategies = pl.Series([group[0].x.tolist() for group in groups], dtype=pl.List(pl.Float64))
        return pl.DataFrame(columns).with_columns(x=strategies)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Return a matplotlib figure of the gap and the value against iteration and time.

        With `ax`, only the gap against the iteration is drawn, on those axes. A notebook displays
        the figure, and a script can call its `show` method.
        """
        from irrs._plotting.convergence import compute_curves, plot_convergence, plot_gap

        curves_by_method = {self.method: compute_curves(self.trace)}
        return plot_convergence(curves_by_method) if ax is None else plot_gap(curves_by_method, ax)

    def _to_state(self) -> State:
        return super()._to_state() | {"runs": [run.to_state() for run in self._runs]}

    def _restore_state(self, state: State) -> None:
        super()._restore_state(state)
        self._set_runs([Run.from_state(run) for run in state["runs"]])


class LocalGuarantee(Guarantee, Result, kind="local_guarantee"):
    """The runs of one call of `solve` against an adversary. Each value is a guarantee."""

    def __init__(
        self, data: ProblemData, runs: Sequence[Run], is_interrupted: bool = False
    ) -> None:
        Result.__init__(self, data, runs, is_interrupted)
        Guarantee.__init__(self, data, self.x, self.value, self._best_run.is_exact)
