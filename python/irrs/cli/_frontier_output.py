"""Prints the result of `irrs solve --memory auto`."""

from typing import Any

from irrs import Frontier, Problem
from irrs._api.answers.frontier import FrontierRow, list_frontier_rows
from irrs._model.controller_info import describe_value_scope
from irrs._runtime.labels import format_duration
from irrs.cli import _answer_output, _terminal


def _format_row(row: FrontierRow) -> list[str]:
    search_time = "proved" if row.proved else format_duration(row.searched)
    return [f"{row.memory:,}", f"{row.value:.10g}", format_duration(row.seconds), search_time]


def print_frontier(problem: Problem, summary: dict[str, Any], frontier: Frontier) -> None:
    header = ["memory", "value", "found after", "searched for"]
    rows = [_format_row(row) for row in list_frontier_rows(frontier)]
    with _answer_output.prepend_summary(summary):
        print(f"{describe_value_scope(problem._data.controller_info, any_memory=True)}\n")
        _terminal.print_table(header, rows, label_column_count=0)
        _answer_output.print_controller(frontier.controller())
