"""Computes the paper's statistics: the best setting, its medians, and ranks over instances."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import IntEnum
from statistics import median_high
from typing import TYPE_CHECKING, Any, NamedTuple

from irrs._runtime import validation
from irrs.bench._job import BOUNDING_METHODS

if TYPE_CHECKING:
    import polars as pl

# The relative tolerance within which two values are tied.
VALUE_TIE_TOLERANCE = 1e-4


class Tier(IntEnum):
    """The primary sort key of a result."""

    # The result has the ranked metric: a value, or the cost of converging.
    MEASURED = 0
    NOT_CONVERGED = 1
    MISSING = 2


class Cost(NamedTuple):
    """The sort key of a result. Lower costs rank first."""

    tier: Tier
    amount: float = 0


class _Rank(NamedTuple):
    mean_rank: float
    is_best: bool


def select_best_setting(runs: dict[str, list[Any]]) -> str:
    """Return the setting in `runs` with the lowest median number of iterations to convergence.

    A run that did not converge counts as infinite. Ties are broken by the median final gap, and
    then by the order of the settings. Racing uses the same criterion.
    """
    iterations_to_converge: dict[str, list[float]] = {}
    gaps: dict[str, list[float]] = {}
    columns = (runs[name] for name in ("method", "status", "iterations", "gap"))
    for method, status, iterations, gap in zip(*columns, strict=True):
        iterations_to_converge.setdefault(method, []).append(
            iterations if status == "converged" else math.inf
        )
        gaps.setdefault(method, []).append(gap)

    def compute_medians(method: str) -> list[float]:
        return [median_high(samples[method]) for samples in (iterations_to_converge, gaps)]

    return min(gaps, key=compute_medians)


def collect_notes(jobs: Sequence[dict[str, Any]]) -> dict[str, str]:
    """Return, for each instance, the distinct notes of its `jobs`, joined by spaces."""
    notes_by_instance: dict[str, dict[str, None]] = {}
    for job in jobs:
        notes_by_instance.setdefault(job["instance"], {})[job.get("note", "")] = None
    return {instance: " ".join(notes).strip() for instance, notes in notes_by_instance.items()}


def summarize_runs(runs: pl.DataFrame) -> pl.DataFrame:
    import polars as pl

    is_converged = pl.col("status").is_in(["converged", "optimal"])
    return (
        runs.filter("selected")
        .group_by("instance", "group", maintain_order=True)
        .agg(
            setting=pl.first("method"),
            value=pl.median("value"),
            best_value=pl.max("value"),
            iterations=pl.median("iterations"),
            seconds=pl.median("seconds"),
            gap=pl.col("gap").sort().get(pl.len() // 2),
            converged=is_converged.mean(),
            cut=pl.col("status").is_in(["time_limit", "cut"]).mean(),
        )
        .rename({"group": "method"})
    )


def _compute_ranks(costs: Sequence[Cost], tie_tolerance: float) -> list[_Rank]:
    """Return the rank of each of the `costs`, in ascending order of cost from rank 1.

    A cost joins a tie group if it is within the relative `tie_tolerance` of the group's lowest
    cost. All members of a group get the group's mean rank.
    """
    tie_groups: list[list[int]] = []
    for index in sorted(range(len(costs)), key=costs.__getitem__):
        group_cost = costs[tie_groups[-1][0]] if tie_groups else None
        if (
            group_cost
            and group_cost.tier == costs[index].tier
            and math.isclose(group_cost.amount, costs[index].amount, rel_tol=tie_tolerance)
        ):
            tie_groups[-1].append(index)
        else:
            tie_groups.append([index])
    ranks = [_Rank(0.0, False)] * len(costs)
    ranked_count = 0
    for group in tie_groups:
        for index in group:
            ranks[index] = _Rank(ranked_count + (len(group) + 1) / 2, ranked_count == 0)
        ranked_count += len(group)
    return ranks


def compute_convergence_cost(row: dict[str, Any], metric: str = "seconds") -> Cost:
    """Return the sort key of `row`: its `metric` if the method converged, otherwise its gap."""
    if row.get("seconds") is not None and row.get("converged", 1) > 0.5:
        return Cost(Tier.MISSING) if row.get(metric) is None else Cost(Tier.MEASURED, row[metric])
    # A global solver's gap is an optimality gap, which is not comparable to a first-order gap.
    if row.get("gap") is None or row["method"] in BOUNDING_METHODS:
        return Cost(Tier.MISSING)
    return Cost(Tier.NOT_CONVERGED, row["gap"])


def _score_instance(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the statistics of each of the `rows` of one instance."""
    costs = [
        Cost(Tier.MISSING) if row["value"] is None else Cost(Tier.MEASURED, -row["value"])
        for row in rows
    ]
    scores = {}
    for row, (rank, is_best) in zip(rows, _compute_ranks(costs, VALUE_TIE_TOLERANCE), strict=True):
        scores[row["method"]] = {
            "method": row["method"],
            "instances": row["value"] is not None,
            "value_best": is_best and row["value"] is not None,
            "value_rank": rank,
            "reached": compute_convergence_cost(row).tier == Tier.MEASURED,
        }
    # A global solver has no iterations.
    iterative_rows = [row for row in rows if row["method"] not in BOUNDING_METHODS]
    for prefix, metric, ranked_rows in (
        ("convergence", "seconds", rows),
        ("iterations", "iterations", iterative_rows),
    ):
        costs = [compute_convergence_cost(row, metric) for row in ranked_rows]
        ranks = _compute_ranks(costs, tie_tolerance=0)
        for row, cost, (rank, is_best) in zip(ranked_rows, costs, ranks, strict=True):
            scores[row["method"]] |= {
                f"{prefix}_best": is_best and cost.tier != Tier.MISSING,
                f"{prefix}_rank": rank,
            }
    return list(scores.values())


# The quotes let `inspect.signature` work although Polars is imported lazily.
def aggregate(table: "pl.DataFrame") -> "pl.DataFrame":  # noqa: UP037
    """Return the paper's statistics over the instances of `table`, with one row per method.

    `table` requires the columns instance, method, value, seconds and gap. A method has converged
    if `seconds` is not null and the fraction in the optional column `converged` exceeds 0.5.

    `convergence_best` and `convergence_rank` compare seconds. A column `iterations` adds
    `iterations_best` and `iterations_rank`, which are null for a global solver. A row with a reason
    in the column `skipped` is excluded from all statistics.
    """
    import polars as pl

    if missing_columns := {"instance", "method", "value", "seconds", "gap"} - set(table.columns):
        raise validation.make_argument_error(
            "table", f"a table with the columns {sorted(missing_columns)}", table.columns
        )
    methods = table["method"].unique(maintain_order=True).to_list()
    scores = []
    for instance_table in table.partition_by("instance"):
        rows_by_method = {row["method"]: row for row in instance_table.iter_rows(named=True)}
        rows = [rows_by_method.get(method, {"method": method, "value": None}) for method in methods]
        scores += _score_instance([row for row in rows if not row.get("skipped")])
    scores.sort(key=lambda score: methods.index(score["method"]))
    statistic_names = [
        "value_best",
        "value_rank",
        "reached",
        "convergence_best",
        "convergence_rank",
    ]
    statistic_names += ["iterations_best", "iterations_rank"] * ("iterations" in table.columns)
    schema = {"method": pl.String} | dict.fromkeys(("instances", *statistic_names), pl.Float64)
    return (
        pl.DataFrame(
            [[score.get(name) for name in schema] for score in scores], schema, orient="row"
        )
        .group_by("method", maintain_order=True)
        .agg(
            pl.sum("instances").cast(pl.Int64),
            *(pl.mean(name) * (1 if "rank" in name else 100) for name in statistic_names),
        )
    )
