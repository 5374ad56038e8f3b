"""Finds a name among distinct names, also after a spreadsheet has reformatted it."""

from collections.abc import Sequence
from functools import cached_property

from irrs._runtime import validation
from irrs._runtime.escaping import normalize_unicode

MAX_LISTED_NAMES = 10


def _canonicalize_label(label: str) -> str:
    """Returns a form of `label` that a spreadsheet's reformatting (0.50 to 0,5) does not change."""
    label = " ".join(normalize_unicode(label).removeprefix("'").split()).casefold()
    try:
        return repr(float(label.replace(",", ".")))
    except ValueError:
        return label


class NameIndex:
    """Maps each of the distinct `names` to its index. `kind` describes a name in errors."""

    def __init__(self, kind: str, names: Sequence[str]) -> None:
        self._kind = kind
        self._names = names
        self._index_by_name = {name: index for index, name in enumerate(names)}

    @cached_property
    def _index_by_canonical_name(self) -> dict[str, int | None]:
        """The index for each canonical name, or None if several names share that form."""
        indices: dict[str, int | None] = {}
        for index, name in enumerate(map(_canonicalize_label, self._names)):
            indices[name] = None if name in indices else index
        return indices

    def find(self, name: str, is_saved: bool = False) -> int:
        """Returns the index of `name`. If `is_saved`, a spreadsheet may have reformatted it."""
        index = self._index_by_name.get(name)
        if index is None and is_saved:
            index = self._index_by_name.get(
                name.removeprefix("'"), self._index_by_canonical_name.get(_canonicalize_label(name))
            )
        if index is None:
            raise validation.make_unknown_name_error(
                self._kind, name, self._names, max_listed=MAX_LISTED_NAMES
            )
        return index
