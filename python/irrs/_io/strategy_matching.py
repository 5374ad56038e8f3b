"""Converts a strategy that is keyed by infoset and action names to a flat array."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from irrs._io.strategy_reader import ParsedStrategy, Row
from irrs._model.name_index import NameIndex
from irrs._model.problem_data import STRATEGY_TOLERANCE, Floats, Mask, ProblemData
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import normalize_unicode
from irrs._runtime.formatting import format_quantity

# A probability is assumed to be accurate to at least this number of decimals.
MIN_DECIMALS = 2
# The maximum deviation of an infoset's sum from 1 that is attributed to rounding.
MAX_ROUNDING_ERROR = 0.2


class ParsedProbability(NamedTuple):
    probability: float
    # A bound on the error from rounding to the decimals that were written.
    rounding_error: float


class MatchedStrategy(NamedTuple):
    x: Floats
    # For each infoset, whether the input specifies its distribution.
    is_specified: list[bool]


def _format_as_spreadsheet_number(label: str) -> str | None:
    """Returns `label` as a spreadsheet would save it if it is a number, and otherwise None."""
    try:
        return f"{float(label):.15g}"
    except ValueError:
        return None


def _has_original_number_format(rows: Sequence[Row]) -> bool:
    """Returns whether the probabilities have irrs's format (1.0), which no spreadsheet writes."""
    cells = {row.get_text("probability") for row in rows}
    all_match_repr = all(
        _format_as_spreadsheet_number(cell) and repr(float(cell)) == cell for cell in cells
    )
    return all_match_repr and any(_format_as_spreadsheet_number(cell) != cell for cell in cells)


def check_numeric_labels(data: ProblemData, parsed: ParsedStrategy) -> None:
    """Rejects a CSV label such as 1.1 if a spreadsheet may have converted it from the name 1.10."""
    columns = "observation" if parsed.is_controller else "infoset", "action"
    locations = {
        row.get_text(column): row.location for row in parsed.rows[::-1] for column in columns
    }
    if all(
        _format_as_spreadsheet_number(text) != text for text in locations
    ) or _has_original_number_format(parsed.rows):
        return
    for names in {
        tuple(observation for _, observation in data.observations),
        *(infoset.actions for infoset in data.labelled_infosets),
    }:
        for name in sorted(set(names) - locations.keys()):
            reformatted = _format_as_spreadsheet_number(name)
            if reformatted in locations and reformatted in names and f"'{name}" not in locations:
                raise InputError(
                    f"{reformatted!r} is ambiguous, because a spreadsheet also "
                    f"saves the name {name!r} that way. Write '{reformatted} or '{name}, with the "
                    "leading apostrophe, or use a .json file",
                    location=locations[reformatted],
                )


def parse_probability(cell: object) -> ParsedProbability:
    """Parses `cell` as a decimal number, a percentage or a fraction."""
    text = normalize_unicode(str(cell)).strip().replace(",", ".").removeprefix("'")
    match = re.fullmatch(
        r"(\+?\d*\.?(\d*))(?:e([-+]?\d{1,3}))?\s*(?:(%)|/\s*([1-9]\d*))?", text, re.I | re.A
    )
    if not match or not re.search(r"\d", match[1]):
        raise validation.make_argument_error("probability", "a number from 0 to 1", cell)
    exponent = int(match[3] or 0) - 2 * bool(match[4])
    number = float(f"{match[1]}e{exponent}") / float(match[5] or 1)
    decimal_count = 0 if match[5] or not number else len(match[2]) - exponent
    return ParsedProbability(number, 0.5 * 10.0 ** -max(decimal_count, MIN_DECIMALS))


class _StrategyBuilder:
    """Builds a flat strategy from a mapping or from rows, one probability at a time."""

    def __init__(self, data: ProblemData) -> None:
        self._data = data
        self._infoset_lookup = NameIndex(
            "infoset", [infoset.name for infoset in data.labelled_infosets]
        )
        self._get_action_lookup = cache(lambda actions: NameIndex("action", actions))
        self._is_assigned = np.zeros(data.num_actions, dtype=bool)
        self.x = np.zeros(data.num_actions)
        self.is_specified = np.zeros(len(data), dtype=bool)
        self.tolerances = np.full(len(data), STRATEGY_TOLERANCE)

    def _set_probability(
        self, infoset: int, action: str, probability: float, is_saved: bool
    ) -> None:
        action_lookup = self._get_action_lookup(self._data.labelled_infosets[infoset].actions)
        action_index = self._data.action_offsets[infoset] + action_lookup.find(action, is_saved)
        if self._is_assigned[action_index]:
            raise InputError(f"duplicate action {action!r}")
        self._is_assigned[action_index] = True
        self.x[action_index] = probability

    def add_mapping(self, mapping: Mapping[Any, Any]) -> None:
        for name, actions in mapping.items():
            infoset = self._infoset_lookup.find(str(name))
            self.is_specified[infoset] = True
            try:
                if not isinstance(actions, Mapping):
                    raise validation.make_argument_error(
                        "the distribution", "a mapping from actions to probabilities", actions
                    )
                for action, probability in actions.items():
                    self._set_probability(
                        infoset,
                        str(action),
                        validation.validate_number(f"action {action!r}", probability, 0),
                        False,
                    )
            except InputError as error:
                raise error.with_location(f"infoset {name!r}") from None

    def add_rows(self, rows: Iterable[Row], is_saved: bool) -> None:
        rounding_errors = np.zeros(len(self.is_specified))
        for row in rows:
            try:
                infoset = self._infoset_lookup.find(row.get_label("infoset"), is_saved)
                probability, rounding_error = parse_probability(row.cells["probability"])
                self._set_probability(infoset, row.get_label("action"), probability, is_saved)
            except InputError as error:
                raise error.with_location(row.location) from None
            self.is_specified[infoset] = True
            rounding_errors[infoset] += rounding_error
        self.tolerances += np.minimum(rounding_errors, MAX_ROUNDING_ERROR)

    def finish(self, optional: Mask | bool) -> None:
        data = self._data
        if len(missing_indices := np.flatnonzero(~(self.is_specified | optional))):
            suffix = (
                f" and {format_quantity(len(missing_indices) - 1, 'other')}"
                if len(missing_indices) > 1
                else ""
            )
            raise InputError(
                f"missing infoset {data.labelled_infosets[missing_indices[0]].name!r}{suffix}"
            )
        self.x += np.repeat(~self.is_specified / data.action_counts, data.action_counts)
        sums = np.add.reduceat(self.x, data.action_offsets)
        for index in np.flatnonzero(~(np.abs(sums - 1) <= self.tolerances))[:1]:
            raise InputError(
                f"infoset {data.labelled_infosets[index].name!r}: the probabilities sum to "
                f"{sums[index]:.9g}, not 1"
            )
        self.x = data.normalize_strategy(self.x)


def match_strategy(
    data: ProblemData, parsed: ParsedStrategy, optional_infosets: Mask | bool = False
) -> MatchedStrategy:
    """Returns `parsed` as a strategy of `data`. Missing `optional_infosets` become uniform."""
    builder = _StrategyBuilder(data)
    if parsed.mapping is None:
        builder.add_rows(parsed.rows, parsed.is_saved)
    else:
        builder.add_mapping(parsed.mapping)
    builder.finish(optional_infosets)
    return MatchedStrategy(builder.x, builder.is_specified.tolist())


def normalize_csv_label(name: str) -> str:
    """Returns `name` without differences in line endings, padding and a leading apostrophe."""
    return name.replace("\r\n", "\n").strip().removeprefix("'")


def parse_distributions(parsed: ParsedStrategy) -> dict[str, dict[str, float]] | None:
    """Returns the distributions of `parsed` by name, or None if it has memory states or steps."""
    if any(
        row.get_text(column) not in ("", "1") for row in parsed.rows for column in ("step", "next")
    ):
        return None
    distributions: dict[str, dict[str, float]] = {}
    for name, distribution in (parsed.mapping or {}).items():
        if not isinstance(distribution, Mapping):
            raise validation.make_argument_error(
                f"infoset {name!r}", "a mapping from actions to probabilities", distribution
            )
        distributions[str(name)] = {
            str(action): validation.validate_number(f"action {action!r}", probability, 0)
            for action, probability in distribution.items()
        }
    rounding_errors: dict[str, float] = defaultdict(float)
    for row in parsed.rows:
        name, action = (
            row.get_text("observation" if parsed.is_controller else "infoset"),
            row.get_text("action"),
        )
        if parsed.is_csv:
            name, action = normalize_csv_label(name), normalize_csv_label(action)
        try:
            if action in (distribution := distributions.setdefault(name, {})):
                raise InputError(f"duplicate action {action!r}")
            distribution[action], rounding_error = parse_probability(row.cells["probability"])
            rounding_errors[name] += rounding_error
        except InputError as error:
            raise error.with_location(row.location) from None
    for name, distribution in distributions.items():
        tolerance = STRATEGY_TOLERANCE + min(rounding_errors[name], MAX_ROUNDING_ERROR)
        if abs((total := sum(distribution.values())) - 1) > tolerance:
            raise InputError(f"infoset {name!r}: the probabilities sum to {total:.9g}, not 1")
        distributions[name] = {
            action: probability / total for action, probability in distribution.items()
        }
    return distributions
