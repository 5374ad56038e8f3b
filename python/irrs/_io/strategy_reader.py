"""Parses a strategy or controller from a mapping, a table, or a JSON or CSV file."""

import json
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from irrs._io.csv_reader import CsvTable, read_csv_table
from irrs._runtime.decoding import decode_utf8, make_decoding_error
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import unescape_csv_formula
from irrs._runtime.pickling import State

STRATEGY_COLUMNS = ("infoset", "action", "probability")
# A controller's columns `agent` and `step` are optional if the problem does not need them.
RULE_COLUMNS = ("memory", "observation", "action", "next", "probability")
CONTROLLER_FORMAT_VERSION = 1
MAX_FILE_BYTES = 2**30
LABEL_COLUMNS = ("agent", "infoset", "observation")
# The labels that mark a CSV row without an action as units, totals or a Markdown fence.
NON_DATA_LABELS = ("", "total", "sum", "```")
# The markers for a missing value in R, pandas, databases and spreadsheets, in lower case.
MISSING_VALUE_MARKERS = "", "na", "n/a", "#n/a", "<na>", "nan", "none", "null", "-", "\\n"


@dataclass(frozen=True)
class Row:
    location: str
    cells: Mapping[str, object]
    is_csv: bool = False

    def get_text(self, column: str) -> str:
        cell = self.cells.get(column)
        return "" if cell is None else str(cell)

    def get_label(self, column: str) -> str:
        """Returns the cell's text without the apostrophe that escapes a formula in CSV."""
        return unescape_csv_formula(self.get_text(column)) if self.is_csv else self.get_text(column)

    def is_missing(self, column: str) -> bool:
        return self.get_text(column).strip().lower() in MISSING_VALUE_MARKERS


@dataclass(frozen=True)
class ParsedStrategy:
    """A strategy or a controller, not yet matched with a problem."""

    rows: list[Row] = field(default_factory=list)
    # Probabilities by infoset and action, as an alternative to `rows`.
    mapping: Mapping[Any, Any] | None = None
    is_controller: bool = False
    # Whether the rows are from a file, whose labels a spreadsheet may have reformatted.
    is_saved: bool = False
    is_csv: bool = False
    # The unvalidated keys "memory" and "value" of a JSON file.
    memory: object = None
    value: object = None

    def to_state(self) -> State:
        rows = [{"location": row.location, "cells": row.cells} for row in self.rows]
        return {
            "rows": rows,
            "mapping": self.mapping,
            "is_controller": self.is_controller,
            "is_saved": self.is_saved,
            "is_csv": self.is_csv,
            "memory": self.memory,
            "value": self.value,
        }

    @staticmethod
    def from_state(state: State) -> ParsedStrategy:
        rows = [Row(row["location"], row["cells"], state["is_csv"]) for row in state["rows"]]
        return ParsedStrategy(
            rows,
            state["mapping"],
            state["is_controller"],
            state["is_saved"],
            state["is_csv"],
            state["memory"],
            state["value"],
        )


def _check_version(version: object) -> None:
    text = str(version).strip().lower()
    if text not in MISSING_VALUE_MARKERS and not re.fullmatch(
        rf"'?\+?0*{CONTROLLER_FORMAT_VERSION}([.,]0*)?(e\+?0+)?", text
    ):
        raise InputError(
            f"the file has format version {str(version)[:20]!r}, and this irrs reads "
            f"version {CONTROLLER_FORMAT_VERSION}; upgrade irrs"
        )


def _parse_csv(table: CsvTable) -> ParsedStrategy:
    for column in ("agent", "step", "version", *RULE_COLUMNS, *STRATEGY_COLUMNS):
        if table.columns.count(column) > 1:
            raise InputError(f"the header has the column {column!r} more than once")
    rows = []
    for line_number, cells in table.records.items():
        row = Row(f"line {line_number}", cells, is_csv=True)
        if row.get_text("action").strip():
            rows.append(row)
        elif any(
            row.get_text(name).strip().lower() not in NON_DATA_LABELS for name in LABEL_COLUMNS
        ):
            raise InputError("the column 'action' is empty", location=row.location)
    return replace(_parse_rows(rows, table.columns), is_saved=True, is_csv=True)


def _parse_rows(rows: list[Row], columns: Iterable[str] = ()) -> ParsedStrategy:
    """Validates `rows` as a strategy or a controller, inferred from `columns` if it is empty."""
    present_columns = set(rows[0].cells if rows and isinstance(rows[0].cells, Mapping) else columns)
    is_controller = "observation" in present_columns and "infoset" not in present_columns
    required_columns = RULE_COLUMNS if is_controller else STRATEGY_COLUMNS
    for row in rows:
        if not isinstance(row.cells, Mapping) or not all(
            name in row.cells for name in required_columns
        ):
            raise InputError(f"every row needs the columns {', '.join(required_columns)}")
        if is_controller:
            _check_version(row.cells.get("version"))
    return ParsedStrategy(rows, None, is_controller)


def _make_numbered_rows(records: Iterable[Any]) -> list[Row]:
    return [Row(f"row {number}", record) for number, record in enumerate(records, 1)]


def _build_json_object(members: list[tuple[str, Any]]) -> dict[str, Any]:
    """Rejects a duplicate key, of which `json.loads` would keep the last value."""
    if len(json_object := dict(members)) < len(members):
        [(key, _)] = Counter(key for key, _ in members).most_common(1)
        raise InputError(f"duplicate key {key!r} in a JSON object")
    return json_object


def _parse_json(content: bytes) -> ParsedStrategy:
    try:
        document = json.loads(content, object_pairs_hook=_build_json_object)
    except InputError:
        raise
    except UnicodeDecodeError as error:
        raise make_decoding_error(error.object, error.start, error.encoding) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"the file is not valid JSON: {error}") from None
    if not isinstance(document, list | dict):
        raise InputError("the JSON document must be an object or an array")
    return _parse_json_document(document)


def _read_file(path: Path) -> ParsedStrategy:
    try:
        if path.is_char_device():
            raise InputError("not a regular file")
        if (size := path.stat().st_size) > MAX_FILE_BYTES:
            raise InputError(f"file size {size:,} bytes exceeds the limit of 1 GiB")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    if path.suffix.lower() == ".json":
        return _parse_json(content)
    text = decode_utf8(content)
    # A title above a CSV header may begin with a bracket, but not as a JSON document does.
    if re.match(r'\s*(\[\s*(\]|\{)|\{\s*["}])', text):
        return _parse_json(content)
    if table := read_csv_table(text, (STRATEGY_COLUMNS, RULE_COLUMNS)):
        return _parse_csv(table)
    raise InputError(
        f"the file has no header with the columns {', '.join(STRATEGY_COLUMNS)}, "
        f"nor with a controller's {', '.join(RULE_COLUMNS)}"
    )


def _parse_json_document(document: list[Any] | dict[str, Any]) -> ParsedStrategy:
    if isinstance(document, list):
        return replace(_parse_rows(_make_numbered_rows(document)), is_saved=True)
    if not isinstance(document.get("version", {}), Mapping):
        _check_version(document["version"])
    for key, columns in ("controller", RULE_COLUMNS), ("strategy", STRATEGY_COLUMNS):
        if isinstance(document.get(key), list):
            parsed = _parse_rows(_make_numbered_rows(document[key]), columns)
            return replace(
                parsed, is_saved=True, memory=document.get("memory"), value=document.get("value")
            )
    return ParsedStrategy(mapping=document)


def is_named_strategy(source: object) -> bool:
    """Returns whether `source` is a mapping, a table, a path or an OpenSpiel policy."""
    attributes = "columns", "action_probabilities"
    return isinstance(source, Mapping | str | os.PathLike) or any(
        hasattr(source, attribute) for attribute in attributes
    )


def parse_strategy(source: Any) -> ParsedStrategy:
    """Parses a mapping, a table or the file at a path."""
    if isinstance(source, Mapping):
        return ParsedStrategy(mapping=source)
    if hasattr(source, "columns"):
        records = source.to_dicts() if hasattr(source, "to_dicts") else source.to_dict("records")
        return _parse_rows(_make_numbered_rows(records), source.columns)
    return _read_file(Path(os.fsdecode(source)).expanduser())
