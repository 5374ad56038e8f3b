"""Aggregate statistics and tables of benchmark results."""

import polars as pl

from irrs.bench._summary import aggregate
from irrs.bench._tables import BoldCell, make_instance_table, make_method_table


def test_aggregate_reproduces_published_reached_percentages(reference_directory):
    summary = aggregate(
        pl.read_csv(reference_directory / "paper_results.csv", infer_schema_length=None)
    )
    assert summary["method"].to_list() == [
        "gurobi",
        "pgd",
        "optgd",
        "ams",
        "rm",
        "rm+",
        "prm",
        "prm+",
    ]
    assert summary["reached"].round(1).to_list() == [27.9, 72.1, 72.1, 98.4, 83.6, 90.2, 78.7, 80.3]


def test_ties_get_mean_rank_and_missing_results_rank_last():
    rows = [
        ("one", "a", 1.0, 2.0, 0.0),
        ("one", "b", 1.00001, 2.0, 0.0),
        ("one", "c", 0.5, None, 1e-3),
        ("two", "a", -3.0, None, 1e-2),
        ("two", "b", -4.0, None, 1e-4),
    ]
    summary = aggregate(
        pl.DataFrame(rows, ["instance", "method", "value", "seconds", "gap"], orient="row")
    )
    assert summary.drop("method").rows() == [
        (2, 100, 1.25, 50, 50, 1.75),
        (2, 50, 1.75, 50, 100, 1.25),
        (1, 0, 3, 0, 0, 3),
    ]


def test_bold_time_is_minimum_among_methods_with_best_value():
    table = pl.DataFrame({"setting": ["a", "b", "c"], "value": [-20, 2.5, 2.5]}, strict=False)
    table = table.with_columns(
        seconds=pl.Series([1.0, 3.0, 2.0]),
        method="setting",
        instance=pl.lit("tiger"),
        **dict.fromkeys(["best_value", "distance", "iterations", "gap", "cut"], 0),
        converged=1,
    )
    for cells in (
        [row[5] for row in make_method_table(table).rows],
        make_instance_table(table).rows[0][2::2],
    ):
        assert [isinstance(cell, BoldCell) for cell in cells] == [False, False, True]


def test_iterations_and_seconds_are_ranked_separately():
    rows = [
        ("one", "NumpyRegretMatching", 1.0, 9.0, 0.0, 10),
        ("one", "pgd", 1.0, 2.0, 0.0, 500),
        ("one", "irrs", 1.0, 1.0, 0.0, 0),
    ]
    columns = ["instance", "method", "value", "seconds", "gap", "iterations"]
    ranks = aggregate(pl.DataFrame(rows, columns, orient="row"))
    assert ranks["convergence_rank"].to_list() == [3, 2, 1]
    assert ranks["iterations_rank"].to_list() == [1, 2, None]
    assert ranks["iterations_best"].to_list() == [100, 0, None]
