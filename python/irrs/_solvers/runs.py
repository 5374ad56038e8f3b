"""Records of first-order runs, and their conversion to tables.

Input: each run's final strategy, status and trace of (iteration, seconds, value, gap). Output:
`Run` objects, and Polars tables with a row for each iteration or each run.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irrs._model.problem_data import Floats
from irrs._runtime.pickling import State

if TYPE_CHECKING:
    import polars as pl

TRACE_DTYPE = np.dtype([(name, np.float64) for name in ("iteration", "seconds", "value", "gap")])


class StoppingCriteria(NamedTuple):
    tolerance: float
    max_iterations: int
    # The wall-clock limit in seconds, for all runs together.
    time_limit: float


def make_trace(rows: ArrayLike) -> NDArray[np.void]:
    """Convert `rows` of (iteration, seconds, value, gap) to a vector of `TRACE_DTYPE`."""
    return np.ascontiguousarray(rows, dtype=np.float64).view(TRACE_DTYPE)[:, 0]


@dataclass(frozen=True)
class Run:
    """One run of one method from one initial strategy. The last `trace` entry describes `x`."""

    method: str
    seed: int | None
    x: Floats
    status: str
    trace: NDArray[np.void]
    # False if the value is only a lower bound on the guarantee against an adversary.
    is_exact: bool = True

    @property
    def value(self) -> float:
        return float(self.trace["value"][-1])

    @property
    def gap(self) -> float:
        return float(self.trace["gap"][-1])

    @property
    def iteration_count(self) -> int:
        return int(self.trace["iteration"][-1])

    def to_state(self) -> State:
        rows = np.column_stack(
            [self.trace[name] for name in ("iteration", "seconds", "value", "gap")]
        )
        return {
            "method": self.method,
            "seed": self.seed,
            "x": self.x,
            "status": self.status,
            "trace": rows,
            "is_exact": self.is_exact,
        }

    @staticmethod
    def from_state(state: State) -> Run:
        trace = make_trace(state["trace"])
        return Run(
            state["method"], state["seed"], state["x"], state["status"], trace, state["is_exact"]
        )


class RunBatch(NamedTuple):
    runs: list[Run]
    # Whether Ctrl-C interrupted the runs.
    is_interrupted: bool


def make_trace_table(runs: Sequence[Run]) -> pl.DataFrame:
    """Return the traces of `runs`: method, seed, iteration, seconds, value and gap."""
    import polars as pl

    rows = np.concatenate([run.trace for run in runs])
    run_indices = np.repeat(np.arange(len(runs)), [len(run.trace) for run in runs])
    return pl.DataFrame(
        {
            "method": pl.Series([run.method for run in runs]).gather(run_indices),
            "seed": pl.Series([run.seed for run in runs], dtype=pl.Int64).gather(run_indices),
            "iteration": rows["iteration"].astype(np.int64),
            "seconds": rows["seconds"],
            "value": rows["value"],
            "gap": rows["gap"],
        }
    )


def make_run_table(runs: Sequence[Run]) -> pl.DataFrame:
    """Return a row for each run: method, seed, value, gap, iterations, seconds and status."""
    import polars as pl

    final_rows = make_trace_table(
        [Run(run.method, run.seed, run.x, run.status, run.trace[-1:]) for run in runs]
    )
    final_rows = final_rows.select(
        "method", "seed", "value", "gap", iterations="iteration", seconds="seconds"
    )
    return final_rows.with_columns(status=pl.Series([run.status for run in runs]))
