"""Prints a `Guarantee` for `irrs solve` and `irrs evaluate`."""

from typing import Any

from irrs import Guarantee, Problem
from irrs._api.answers.answer import format_json, summarize_specification
from irrs._api.answers.guarantee import compute_model_values, summarize_response
from irrs.cli import _answer_output


def _print_model_values(guarantee: Guarantee) -> None:
    model_values = list(compute_model_values(guarantee).items())[: _answer_output.MAX_ROWS]
    rows = [[name, f"{value:.10g}"] for name, value in model_values]
    _answer_output.print_label_table(["adversary's choice", "value"], rows, label_column_count=1)


def print_guarantee(problem: Problem, summary: dict[str, Any], guarantee: Guarantee) -> None:
    with _answer_output.prepend_summary(summary):
        print("The value is the team's worst-case value over all strategies of the adversary.")
        _print_model_values(guarantee)
        _answer_output.print_strategy(problem, guarantee.x, problem._data.team_mask)


def _print_histories(response: list[dict[str, Any]]) -> None:
    records = sorted(response, key=lambda record: -record["visits"])[: _answer_output.MAX_RULES]
    rows = [
        [record["history"], record["infoset"], record["action"], f"{record['visits']:.6f}"]
        for record in records
    ]
    header = ["history", "infoset", "action", "visits"]
    _answer_output.print_label_table(header, rows, label_column_count=3)
    if omitted_count := len(response) - len(records):
        print(f"... and {omitted_count:,} more with fewer visits; --json includes all")


def print_response(problem: Problem, guarantee: Guarantee, as_json: bool) -> None:
    """Print the value of `guarantee` and the adversary's response that attains it."""
    summary = {"value": guarantee.value} | summarize_specification(problem._data)
    if as_json:
        print(format_json(summary | summarize_response(guarantee)))
        return
    evaluated_problem = Problem(guarantee._data)
    data = evaluated_problem._data
    with _answer_output.prepend_summary(summary):
        if guarantee.is_exact:
            print("The adversary's best response:")
        else:
            print("The adversary's strongest response found, not proved optimal:")
        if data.has_history_dependent_adversary:
            _print_histories(summarize_response(guarantee)["response"])
        else:
            _answer_output.print_strategy(evaluated_problem, guarantee.x, ~data.team_mask)
        _print_model_values(guarantee)
