"""Writes CSV with escaped text, which a spreadsheet cannot evaluate as a formula."""

from pathlib import Path

import polars as pl
import polars.selectors as cs

from irrs._runtime.atomic_write import write_text
from irrs._runtime.escaping import escape_csv_formula


def write_csv(table: pl.DataFrame, path: Path) -> None:
    """Escapes the text cells and the column names, either of which can be a user's label."""
    escaped = table.with_columns(
        cs.string().map_elements(escape_csv_formula, return_dtype=pl.String)
    )
    write_text(path, escaped.rename(escape_csv_formula).write_csv())
