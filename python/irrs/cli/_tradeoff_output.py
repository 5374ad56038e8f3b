"""Prints and saves the result of `irrs solve --tradeoff`."""

import math
from pathlib import Path

import typer

from irrs import Tradeoff
from irrs._api.answers.answer import format_json
from irrs._api.answers.tradeoff import list_tradeoff_columns, list_tradeoff_rows, summarize_tradeoff
from irrs.cli import _answer_output, _terminal


def _write_outputs(tradeoff: Tradeoff, table_path: Path | None, plot_path: Path | None) -> None:
    if table_path:
        from irrs._io.csv_writer import write_csv

        write_csv(tradeoff.table, table_path)
    if plot_path:
        from irrs._plotting import style

        style.save_figure(tradeoff.plot(), plot_path)


def _print_tradeoff(tradeoff: Tradeoff, as_json: bool) -> None:
    summary = summarize_tradeoff(tradeoff)
    columns = list_tradeoff_columns(tradeoff)
    points = list_tradeoff_rows(tradeoff)
    if as_json:
        table = [dict(zip(columns, point, strict=True)) for point in points]
        message = {"message": tradeoff.message} if tradeoff.message else {}
        print(format_json(summary | message | {"table": table}))
        return
    stride = math.ceil(len(points) / _answer_output.MAX_ROWS) or 1
    sampled_points = points[:-1:stride] + points[-1:]
    with _answer_output.prepend_summary(summary):
        rows = [
            [f"{total:.10g}", f"{value:.10g}", f"{bound:.10g}", f"{memory:,}"]
            for total, value, bound, memory in sampled_points
        ]
        _answer_output.print_label_table(list(columns), rows, label_column_count=0)
        if omitted_count := len(points) - len(sampled_points):
            print(f"... and {omitted_count:,} intermediate points; --save and --json include all")


def report_tradeoff(
    tradeoff: Tradeoff, table_path: Path | None, plot_path: Path | None, as_json: bool
) -> None:
    """Save and print `tradeoff`. If it has no feasible point, write no file and exit non-zero."""
    is_feasible = bool(list_tradeoff_rows(tradeoff))
    try:
        if is_feasible:
            _write_outputs(tradeoff, table_path, plot_path)
    finally:
        _print_tradeoff(tradeoff, as_json)
    if tradeoff.status == "interrupted":
        raise typer.Exit(_terminal.EXIT_INTERRUPTED)
    if not is_feasible:
        raise typer.Exit(_terminal.EXIT_FAILURE)
