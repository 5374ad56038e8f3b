"""Reads the records of a CSV table with Polars, as irrs or a spreadsheet has saved it."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from irrs._runtime.errors import InputError

SEPARATORS = ",;\t"


class CsvTable(NamedTuple):
    """`columns` are in lower case. `records` maps a line number to the cells by column."""

    columns: list[str]
    records: dict[int, dict[str, str]]


class _Header(NamedTuple):
    line_index: int
    separator: str


def _find_header(lines: list[str], schemas: Iterable[Collection[str]]) -> _Header | None:
    """Returns the index and separator of the first line with all columns of a schema."""
    required_column_sets = [set(schema) for schema in schemas]
    for index, line in enumerate(lines):
        for separator in SEPARATORS:
            columns = [cell.strip().strip('"').strip().lower() for cell in line.split(separator)]
            if any(schema.issubset(columns) for schema in required_column_sets):
                return _Header(index, separator)
    return None


def _count_well_quoted_lines(text: str, separator: str, line_end: str) -> int:
    """Returns the number of lines before the first misplaced quote, which Polars omits."""
    field_pattern = rf'(?:"(?:[^"]|"")*+"|[^"{separator}\r\n]*+)'
    prefix = re.match(rf"(?:{field_pattern}(?:{separator}|\r?\n|\r))*+", text)
    return prefix[0].count(line_end) if prefix else 0


def read_csv_table(text: str, schemas: Iterable[Collection[str]]) -> CsvTable | None:
    """Returns the table whose header has the columns of one of `schemas`, or None if none has.

    Lines above the header, such as a title, are skipped, and so are records without content.
    """
    import polars as pl

    line_end = "\n" if re.search(r"\A[^\r\n]*+\r?\n", text) else "\r"
    lines = text.split(line_end)
    if (header := _find_header(lines, schemas)) is None:
        return None
    header_index, separator = header
    body = line_end.join(lines[header_index:])
    # A label may begin with a space, unless the header has one after every separator.
    if lines[header_index].count(f"{separator} ") == lines[header_index].count(separator):
        body = re.sub(rf'("[^"]*")|(?<={separator}) +', r"\1", body)
    # An extra column detects records with more cells than the header.
    schema = {str(index): pl.String for index in range(lines[header_index].count(separator) + 2)}
    try:
        frame = pl.read_csv(
            body.encode(),
            has_header=False,
            separator=separator,
            eol_char=line_end,
            schema=schema,
            missing_columns="insert",
            truncate_ragged_lines=True,
        )
    except pl.exceptions.PolarsError:
        line_number = header_index + _count_well_quoted_lines(body, separator, line_end) + 1
        raise InputError(
            "invalid quoting; enclose the whole cell in double quotes, and "
            "double each quote inside it",
            location=f"line {line_number}",
        ) from None
    header_cells, *rows = frame.fill_null("").rows()
    columns = [cell.strip().lower() for cell in header_cells[:-1]]
    records, line_number = {}, header_index + 2
    for cells in rows:
        if cells[-1].strip():
            raise InputError(
                f"more cells than the {len(columns)} of the header; quote a "
                f"cell that contains {separator!r}",
                location=f"line {line_number}",
            )
        if (content := "".join(cells)).strip():
            records[line_number] = dict(zip(columns, cells, strict=False))
        line_number += 1 + content.count(line_end)
    return CsvTable(columns, records)
