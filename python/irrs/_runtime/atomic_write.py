"""Atomic file writes, through the core's implementation."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from irrs._core import check_writable as check_regular_file, write_atomically

# The suffix of the core's staging files.
STAGING_SUFFIX = ".partial"


def _is_special_file(path: Path) -> bool:
    return path.exists() and not path.is_file()


def check_writable(path: Path) -> None:
    """Raises the `OSError` that writing to `path` would raise, if it is detectable in advance."""
    if not _is_special_file(path):
        check_regular_file(path)


@contextmanager
def open_atomically(path: Path) -> Iterator[io.BytesIO]:
    """Yields a buffer whose content then replaces `path`. An existing file keeps its mode."""
    buffer = io.BytesIO()
    yield buffer
    if _is_special_file(path):
        # Renaming would replace a pipe or a device with a regular file.
        path.write_bytes(buffer.getvalue())
    else:
        write_atomically(path, buffer.getvalue())


def write_text(path: Path, text: str) -> None:
    with open_atomically(path) as file:
        file.write(text.encode(errors="replace"))
