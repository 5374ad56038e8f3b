"""Escapes users' labels for terminals, UTF-8 and CSV cells."""

import re
import sys
import unicodedata

import numpy as np

# A label that begins with an apostrophe is escaped too, so that escaping is reversible.
# Spreadsheets in East Asian locales also evaluate the full-width forms of =, +, - and @.
_FORMULA_PATTERN = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r']")
_NEGATIVE_INTEGER_PATTERN = re.compile(r"-[0-9]+")


def escape_control_characters(label: str) -> str:
    """Returns `label` with control characters escaped, so that a terminal cannot interpret them."""
    unsafe_categories = ("Cc", "Cs", "Zl", "Zp")
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in unsafe_categories else char
        for char in label
    )


def escape_surrogates(value: object) -> str:
    """Returns `str(value)` with surrogates escaped for UTF-8, and with no NumPy array elided."""
    # `np.printoptions` is slow, and is only needed if NumPy has elided array elements.
    if "..." in (text := str(value)):
        with np.printoptions(threshold=sys.maxsize):
            text = str(value)
    return text.encode(errors="backslashreplace").decode()


def normalize_unicode(text: str) -> str:
    """Returns the NFKC form: composed accents, and ASCII for full-width characters."""
    return unicodedata.normalize("NFKC", text)


def escape_csv_formula(text: str) -> str:
    """Returns `text`, prefixed with an apostrophe if a spreadsheet would evaluate it."""
    return (
        f"'{text}"
        if _FORMULA_PATTERN.match(text) and not _NEGATIVE_INTEGER_PATTERN.fullmatch(text)
        else text
    )


def unescape_csv_formula(cell: str) -> str:
    """Returns the text that `escape_csv_formula` maps to `cell`, or else `cell` itself."""
    return cell[1:] if cell and escape_csv_formula(cell[1:]) == cell else cell
