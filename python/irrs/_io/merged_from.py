"""The mapping from a merged problem's infosets to the original infosets.

Saved files record the mapping in the column `merged_from`, so that a file for an
abstraction also matches the original problem.
"""

import json
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from irrs._io.strategy_reader import ParsedStrategy, Row
from irrs._model.combine import MergedFrom
from irrs._model.problem_data import ProblemData
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_csv_formula

COLUMN_NAME = "merged_from"


def make_column(names: Iterable[str], merged_from: MergedFrom) -> list[str | None]:
    """Returns a cell for each of `names`, with a JSON list in the first row of each infoset."""
    remaining = dict(merged_from)
    return [
        json.dumps(remaining.pop(name), ensure_ascii=False) if name in remaining else None
        for name in names
    ]


def add_column(
    records: list[dict[str, Any]], name_column: str, merged_from: MergedFrom
) -> list[dict[str, Any]]:
    """Returns `records` with the column `merged_from`, unless no infoset was merged."""
    if not merged_from:
        return records
    cells = make_column((record[name_column] for record in records), merged_from)
    return [record | {COLUMN_NAME: cell} for record, cell in zip(records, cells, strict=True)]


def _get_name_column(parsed: ParsedStrategy) -> str:
    return "observation" if parsed.is_controller else "infoset"


def read_merged_from(parsed: ParsedStrategy) -> MergedFrom:
    merged_from = {}
    for row in (row for row in parsed.rows if not row.is_missing(COLUMN_NAME)):
        try:
            names = json.loads(row.get_text(COLUMN_NAME))
        except ValueError, RecursionError:
            names = None
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise InputError(
                f"the column {COLUMN_NAME!r} must be a JSON list of names", location=row.location
            )
        merged_from[row.get_label(_get_name_column(parsed))] = names
    return merged_from


def expand_rows(
    parsed: ParsedStrategy, merged_from: MergedFrom, data: ProblemData
) -> ParsedStrategy | None:
    """Returns `parsed` with each merged infoset's rows copied for its original infosets in `data`.

    Returns None unless `data` is a problem that the infosets were merged from.
    """
    observation_names = {observation for _, observation in data.memoryless.observations}
    original_names = {
        name: [original for original in names if original in observation_names]
        for name, names in merged_from.items()
    }
    if not all(original_names.values()) or all(
        names == [name] for name, names in original_names.items()
    ):
        return None
    column = _get_name_column(parsed)

    def expand_row(row: Row) -> list[Row]:
        if (names := original_names.get(row.get_label(column))) is None:
            return [row]
        escape = escape_csv_formula if row.is_csv else str
        return [replace(row, cells={**row.cells, column: escape(name)}) for name in names]

    return replace(parsed, rows=[copy for row in parsed.rows for copy in expand_row(row)])
