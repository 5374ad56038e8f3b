"""Formats results as text tables, and renders those as Markdown, LaTeX and HTML."""

import html
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from irrs._runtime.escaping import escape_control_characters
from irrs._runtime.formatting import format_quantity
from irrs._runtime.labels import format_duration
from irrs.bench._job import BOUNDING_METHODS
from irrs.bench._summary import VALUE_TIE_TOLERANCE, Cost, Tier, compute_convergence_cost

MISSING = "-"
SKIPPED = "skipped"


class BoldCell(str):
    """A cell that is rendered in bold."""


@dataclass(frozen=True)
class TextTable:
    """Formatted cells. The first `label_column_count` columns are text, the others numeric."""

    header: list[str]
    rows: list[list[str]]
    label_column_count: int = 1


class _BestResult(NamedTuple):
    # Tests whether a value ties with the maximum value.
    is_best_value: Callable[[float], bool]
    # The minimum convergence cost among the methods that attain the maximum value.
    min_cost: Cost | None


def _make_cell(text: str, is_bold: bool) -> str:
    return BoldCell(text) if is_bold else text


def _find_best_result(rows: Iterable[dict[str, Any]], metric: str = "seconds") -> _BestResult:
    rows = [row for row in rows if not row.get("skipped")]
    best_value = max((row["value"] for row in rows), default=math.nan)
    is_best_value = partial(math.isclose, best_value, rel_tol=VALUE_TIE_TOLERANCE)
    comparable_rows = (
        row for row in rows if metric == "seconds" or row["method"] not in BOUNDING_METHODS
    )
    costs = (
        compute_convergence_cost(row, metric)
        for row in comparable_rows
        if is_best_value(row["value"])
    )
    return _BestResult(is_best_value, min(costs, default=None))


def list_skipped(table: pl.DataFrame) -> list[str]:
    """Return one sentence per instance and skip reason in `table`, which names the methods."""
    skipped = table.drop_nulls("skipped").group_by("instance", "skipped", maintain_order=True)
    sentences = []
    for instance, reason, methods in skipped.agg("method").rows():
        names = "each of " * (len(methods) > 1) + ", ".join(methods)
        sentences.append(
            escape_control_characters(f"{instance}: skipped {names}, because {reason}.")
        )
    return sentences


def format_instance_size(node_count: int | None, infoset_count: int) -> str:
    size = "a graph" if node_count is None else format_quantity(node_count, "node")
    return f"{size}, {format_quantity(infoset_count, 'infoset')}"


def format_source(source: str) -> str:
    """Return `source` without the hashes and default options, which only job keys require."""
    if not source.startswith(("load(<sha256", "<Problem")):
        return source
    options = re.sub(r"^load\(<sha256 \w+>|^<Problem[^>]*>( with )?|\)$", "", source)
    return re.sub(r", \w+=(None|False)\b", "", options).removeprefix(", ")


def make_method_table(table: pl.DataFrame, is_compact: bool = False) -> TextTable:
    """Return one instance's `table` with a row per method. `is_compact` fits it to a terminal."""
    precision = 0 if is_compact else 1
    is_best_value, min_time_cost = _find_best_result(table.iter_rows(named=True))
    min_iteration_cost = _find_best_result(table.iter_rows(named=True), "iterations").min_cost

    def format_cost(row: dict[str, Any], metric: str, text: str, min_cost: Cost | None) -> str:
        cost = compute_convergence_cost(row, metric)
        return _make_cell(
            text, is_best_value(row["value"]) and cost == min_cost and cost.tier == Tier.MEASURED
        )

    rows = [
        [row["method"], SKIPPED, *[MISSING] * 6]
        if row.get("skipped")
        else [
            row["setting"],
            _make_cell(f"{row['value']:.6g}", is_best_value(row["value"])),
            f"{row['best_value']:.6g}",
            f"{row['distance']:.{precision}e}",
            format_cost(row, "iterations", f"{row['iterations']:,.0f}", min_iteration_cost)
            if row["iterations"]
            else MISSING,
            format_cost(row, "seconds", format_duration(row["seconds"]), min_time_cost),
            f"{row['gap']:.{precision}e}" + ("*" if row["cut"] else ""),
            f"{row['converged']:.0%}",
        ]
        for row in table.iter_rows(named=True)
    ]
    if is_compact:
        return TextTable(
            ["method", "median value", "best", "distance", "iters", "time", "gap", "conv"], rows
        )
    header = [
        "method",
        "median value",
        "best value",
        "distance",
        "iterations",
        "time",
        "gap",
        "converged",
    ]
    return TextTable(header, rows)


def make_instance_table(table: pl.DataFrame) -> TextTable:
    """Return the paper's table: each method's value, and its time if converged or else its gap."""
    methods = table["method"].unique(maintain_order=True).to_list()
    rows = []
    for instance_table in table.partition_by("instance"):
        rows_by_method = {row["method"]: row for row in instance_table.iter_rows(named=True)}
        is_best_value, min_time_cost = _find_best_result(rows_by_method.values())
        cells = [instance_table["instance"][0]]
        for row in map(rows_by_method.get, methods):
            if row is None or row.get("skipped"):
                cells += [MISSING if row is None else SKIPPED, MISSING]
                continue
            cost = compute_convergence_cost(row)
            cost_text = (
                format_duration(row["seconds"])
                if cost.tier == Tier.MEASURED
                else f"{row['gap']:.0e}"
            )
            cells.append(_make_cell(f"{row['value']:#.4g}", is_best_value(row["value"])))
            cells.append(_make_cell(cost_text + ("*" if row["cut"] else ""), cost == min_time_cost))
        rows.append(cells)
    return TextTable(
        [
            "instance",
            *(f"{method} {suffix}" for method in methods for suffix in ("value", "time/gap")),
        ],
        rows,
    )


class _Statistic(NamedTuple):
    column: str
    label: str
    precision: int
    select_best: Callable[..., Any]


_AGGREGATE_STATISTICS = (
    _Statistic("value_best", "value: % best", 1, max),
    _Statistic("value_rank", "value: mean rank", 2, min),
    _Statistic("distance", "value: mean % below best known", 2, min),
    _Statistic("reached", "convergence: % reached", 1, max),
    _Statistic("convergence_best", "by seconds: % best", 1, max),
    _Statistic("convergence_rank", "by seconds: mean rank", 2, min),
    _Statistic("iterations_best", "by iterations: % best", 1, max),
    _Statistic("iterations_rank", "by iterations: mean rank", 2, min),
)


def make_aggregate_table(aggregate: pl.DataFrame) -> TextTable:
    """Return the paper's aggregate table, with one column per method."""
    rows = [["instances with a result", *map(str, aggregate["instances"])]]
    for column, label, precision, select_best in _AGGREGATE_STATISTICS:
        if aggregate[column].is_null().all():
            continue
        # A mean over a subset of the instances is not comparable, so it is never bold.
        complete_rows = aggregate.filter(pl.col("instances") == pl.max("instances"))
        best_number = select_best(complete_rows[column].drop_nulls(), default=None)
        cells = (
            MISSING
            if number is None
            else _make_cell(f"{number:.{precision}f}", number == best_number)
            for number in aggregate[column]
        )
        rows.append([label, *cells])
    return TextTable(["", *aggregate["method"]], rows)


def _render_cells(row: list[str], escape: Callable[[str], str], bold_format: str) -> list[str]:
    return [
        (bold_format if isinstance(cell, BoldCell) else "{}").format(
            escape(escape_control_characters(cell))
        )
        for cell in row
    ]


def render_markdown(table: TextTable, notes: Iterable[str] = ()) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|$~&])", r"\\\1", text)

    alignment_row = [
        ":--" if column < table.label_column_count else "--:" for column in range(len(table.header))
    ]
    lines = [
        _render_cells(row, escape, "**{}**") for row in (table.header, alignment_row, *table.rows)
    ]
    markup = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    return markup + "".join(f"\n{escape(note)}\n" for note in notes)


_LATEX_ESCAPES = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "µ": r"$\mu$",
}


def render_latex(table: TextTable, notes: Iterable[str] = ()) -> str:
    """Return `table` as a booktabs `tabular`, followed by the `notes` as comments."""
    header_line, *body_lines = (
        " & ".join(
            _render_cells(
                row, lambda text: text.translate(str.maketrans(_LATEX_ESCAPES)), r"\textbf{{{}}}"
            )
        )
        + r" \\"
        for row in (table.header, *table.rows)
    )
    column_spec = "l" * table.label_column_count + "r" * (
        len(table.header) - table.label_column_count
    )
    lines = [
        rf"\begin{{tabular}}{{{column_spec}}}",
        r"\toprule",
        header_line,
        r"\midrule",
        *body_lines,
        r"\bottomrule",
    ]
    return "\n".join([*lines, r"\end{tabular}", *(f"% {note}" for note in notes), ""])


def render_html(table: TextTable) -> str:
    def render_row(row: list[str], tag: str) -> str:
        cells = enumerate(_render_cells(row, html.escape, "<b>{}</b>"))
        elements = (
            f"<{tag}{' class=text' * (column < table.label_column_count)}>{cell}</{tag}>"
            for column, cell in cells
        )
        return f"<tr>{''.join(elements)}</tr>\n"

    body_html = "".join(render_row(row, "td") for row in table.rows)
    header_html = render_row(table.header, "th")
    return f"<div class=scroll><table><thead>{header_html}</thead>{body_html}</table></div>"
