"""Resolves the argument `objective`, which is a property's text or a property file."""

import os
from pathlib import Path

from irrs._core import SUPPORTED_OBJECTIVES, find_property_spans, select_property
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_control_characters, escape_surrogates

MAX_FILE_BYTES = 2**16


def read_objective(objective: object) -> str:
    """Return the text of `objective`, which is that text or a path with an optional `:selector`.

    The selector is the name of one of the file's properties, or its number from 1.
    """
    if not isinstance(objective, str | os.PathLike):
        expected = "a property's text, or the path of a file with one"
        raise validation.make_argument_error("objective", expected, objective)
    path, selector = Path(validation.validate_path(objective)), None
    prefix, _, suffix = str(path).rpartition(":")
    if not path.is_file() and Path(prefix).is_file():
        path, selector = Path(prefix), escape_surrogates(suffix)
    if isinstance(objective, str) and "[" in objective and not path.is_file():
        return escape_surrogates(objective)
    if not path.is_file() or path.stat().st_size > MAX_FILE_BYTES:
        raise InputError(
            f"{escape_control_characters(str(objective))[:200]!r} is neither a property nor a "
            f"file of at most {MAX_FILE_BYTES:,} bytes. {SUPPORTED_OBJECTIVES}",
            argument="objective",
        )
    try:
        return select_property(path.read_bytes(), selector)
    except InputError as error:
        raise InputError(
            str(error).removeprefix("objective: "), location=escape_control_characters(str(path))
        ).with_argument("objective") from None


def list_property_spans(text: str) -> list[tuple[int, int]]:
    """Return the start and end index of each property in the `text` of a property file."""
    return find_property_spans(text)
