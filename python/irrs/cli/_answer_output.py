"""Prints the summary of an answer, and its strategy or controller."""

import io
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

import numpy as np
from rich.cells import cell_len

from irrs._api.controller import Controller
from irrs._api.problem import Problem
from irrs._model.controller_info import describe_value_scope
from irrs._model.evaluation import compute_visits
from irrs._model.problem_data import Floats, Mask
from irrs._runtime.escaping import escape_control_characters
from irrs._runtime.formatting import format_quantity
from irrs._runtime.labels import abbreviate_labels
from irrs.cli import _terminal

MAX_ROWS = 40
MAX_RULES = 20
# The maximum number of characters of a label in the column that wraps.
MAX_WRAPPED_LABEL_LENGTH = 160
WRAP_OPTIONS: dict[str, Any] = {"subsequent_indent": "  ", "break_on_hyphens": False}
# The number of terminal lines that are reserved for notes and the shell prompt.
RESERVED_LINE_COUNT = 4
# A smaller probability rounds to 0 at six decimals.
MIN_PRINTED_PROBABILITY = 5e-7


def print_summary(summary: dict[str, Any]) -> None:
    for name, value in summary.items():
        if isinstance(value, dict):
            totals = [f"{payoff} {total:.10g}" for payoff, total in value.items()][:MAX_ROWS]
            print(
                f"{name:<11}{escape_control_characters(', '.join(totals))}"
                f"{', ...' * (len(value) > MAX_ROWS)}"
            )
            continue
        if isinstance(value, float):
            precision = 10 if name in ("value", "bound") else 2
            text = f"{value:.{precision}g}"
        else:
            text = "none" if value is None else str(value)
        print(f"{name:<11}{escape_control_characters(text)}")


@contextmanager
def prepend_summary(summary: dict[str, Any]) -> Iterator[None]:
    """Print `summary` before the block's output, and repeat it if that overflows the terminal."""
    terminal_size = _terminal.get_terminal_size()
    with redirect_stdout(io.StringIO()) as output:
        print_summary(summary)
        yield
    print(output.getvalue(), end="")
    if terminal_size and output.getvalue().count("\n") > terminal_size.lines - RESERVED_LINE_COUNT:
        print()
        print_summary(summary)


def print_label_table(
    header: list[str], rows: list[list[str]], label_column_count: int, wrapped_column: int = 0
) -> None:
    """Print a table whose first `label_column_count` columns hold user-defined labels.

    Long labels are abbreviated. The column at index `wrapped_column` wraps to the terminal width.
    """
    for column in range(label_column_count):
        max_length = MAX_WRAPPED_LABEL_LENGTH if column == wrapped_column else 30
        abbreviations = abbreviate_labels((row[column] for row in rows), max_length)
        for row in rows:
            row[column] = abbreviations[row[column]]
    if terminal_size := _terminal.get_terminal_size():
        widths = [max(map(cell_len, cells)) + 2 for cells in zip(header, *rows, strict=True)]
        wrap_width = max(terminal_size.columns - sum(widths) + widths[wrapped_column], 20)
        wrapped_rows = []
        for row in rows:
            lines = textwrap.wrap(row[wrapped_column], wrap_width, **WRAP_OPTIONS) or [""]
            wrapped_rows.append([*row[:wrapped_column], lines[0], *row[wrapped_column + 1 :]])
            wrapped_rows += [
                [line if column == wrapped_column else "" for column in range(len(row))]
                for line in lines[1:]
            ]
        rows = wrapped_rows
    if rows:
        print()
        _terminal.print_table(header, rows, label_column_count)


def print_strategy(problem: Problem, x: Floats, infoset_mask: Mask | None = None) -> None:
    """Print the probabilities of `x` at the infosets in `infoset_mask`, by default all.

    A small strategy is printed in full. For a large strategy or a controller, only the first
    `MAX_ROWS` reachable actions with positive probability are printed. Reachability assumes
    uniform probabilities at the infosets outside `infoset_mask`.
    """
    data = problem._data
    infoset_mask = np.ones(len(data), dtype=bool) if infoset_mask is None else infoset_mask
    infoset_indices = np.repeat(np.arange(len(data)), data.action_counts)
    action_mask = infoset_mask[infoset_indices]
    is_reached = compute_visits(data, np.where(action_mask, x, problem.uniform_strategy())) > 0
    action_count = int(action_mask.sum())
    is_complete = action_count <= MAX_ROWS and not data.controller_info
    is_played = is_reached[infoset_indices] & (x >= MIN_PRINTED_PROBABILITY)
    selected_actions = np.flatnonzero(action_mask & (is_complete | is_played))
    has_note_column = is_complete and not is_reached[infoset_mask].all()
    rows = []
    for action_index in selected_actions[:MAX_ROWS]:
        infoset_index = infoset_indices[action_index]
        infoset = data.labelled_infosets[infoset_index]
        action = infoset.actions[action_index - data.action_offsets[infoset_index]]
        note = "" if is_reached[infoset_index] else "never reached"
        rows.append([infoset.name, action, f"{x[action_index]:.6f}", *[note] * has_note_column])
    header = ["infoset", "action", "probability", *[""] * has_note_column]
    print_label_table(header, rows, label_column_count=2)
    if omitted_count := action_count - len(rows):
        qualifier = "" if len(selected_actions) > MAX_ROWS else " never played"
        if unreached_count := int((~is_reached[infoset_mask]).sum()):
            qualifier += f" ({format_quantity(unreached_count, 'infoset')} never reached)"
        print(
            f"... and {format_quantity(omitted_count, 'more action')}{qualifier}; "
            "--save and --json include all"
        )


def print_answer(problem: Problem, summary: dict[str, Any], x: Floats) -> None:
    with prepend_summary(summary):
        if note := describe_value_scope(problem._data.controller_info):
            print(note)
        print_strategy(problem, x)


def print_controller(controller: Controller) -> None:
    """Print the first `MAX_RULES` rules of `controller`.

    The column `agent` is omitted for a single agent, and `step` if there is no horizon.
    """
    rules = controller._data.rules
    columns = ["agent"] * (len({rule.agent for rule in rules}) > 1)
    columns += ["step"] * bool(controller._data.horizon)
    columns += ["memory", "observation", "action", "next"]

    def format_cell(column: str, value: object) -> str:
        return f"m{value}" if column in ("memory", "next") else str(value)

    rows = [
        [
            *(format_cell(column, getattr(rule, column)) for column in columns),
            f"{rule.probability:.6f}",
        ]
        for rule in rules[:MAX_RULES]
    ]
    print_label_table([*columns, "probability"], rows, len(columns), columns.index("observation"))
    if omitted_count := len(rules) - len(rows):
        print(
            f"... and {format_quantity(omitted_count, 'more rule')}; --save and --json include all"
        )
