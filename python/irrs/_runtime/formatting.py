"""Formats numbers and users' labels for display."""

import html
import math
from collections import Counter
from collections.abc import Iterable

from irrs._runtime.escaping import escape_control_characters


def format_count(count: float) -> str:
    """Returns `count` with thousands separators, or in scientific notation from 1e15."""
    if count == math.inf:
        return "too many to count"
    return f"{count:,.0f}" if count < 1e15 else f"{count:.2e}"


def format_quantity(count: float, noun: str) -> str:
    return f"{format_count(count)} {noun}" + ("" if count == 1 else "s")


def format_problem_size(node_count: float | None, stored_node_count: int) -> str:
    """Formats `node_count`, or `stored_node_count` if the former is None or infinite."""
    return (
        format_quantity(stored_node_count, "stored node")
        if node_count in (None, math.inf)
        else format_quantity(node_count or 0, "node")
    )


def format_step(infoset: str | None, action: str) -> str:
    return f"{'chance' if infoset is None else infoset}: {action}"


def format_history(steps: Iterable[str]) -> str:
    return " > ".join(steps) or "(the start)"


def make_unique_labels(labels: Iterable[str]) -> tuple[str, ...]:
    """Returns `labels` with a suffix such as " #2" on each duplicate, so that all are distinct."""
    labels = tuple(labels)
    used_names = set(labels)
    if len(used_names) == len(labels):
        return labels
    occurrence_counts: Counter[str] = Counter()
    unique_labels = []
    for label in labels:
        occurrence_counts[label] += 1
        name = label
        while (
            occurrence_counts[label] > 1
            and (name := f"{label} #{occurrence_counts[label]}") in used_names
        ):
            occurrence_counts[label] += 1
        used_names.add(name)
        unique_labels.append(name)
    return tuple(unique_labels)


def format_html_table(heading: str, rows: Iterable[Iterable[object]]) -> str:
    """Returns an HTML table for a notebook, with escaped cells and with MathJax disabled."""

    def escape_cell(text: object) -> str:
        return html.escape(escape_control_characters(str(text)))

    html_rows = (
        "".join(f'<td style="text-align:left">{escape_cell(cell)}</td>' for cell in row)
        for row in rows
    )
    body = "".join(f"<tr>{html_row}</tr>" for html_row in html_rows)
    content = f"<b>{escape_cell(heading)}</b><table>{body}</table>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def convert_finite_to_int(count: float) -> int | float:
    return int(count) if math.isfinite(count) else count
