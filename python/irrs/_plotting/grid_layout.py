"""Detects whether a controller's observations are grid coordinates, and maps them to cells."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from irrs._runtime import validation
from irrs._runtime.errors import InputError

# A grid is inferred only if this fraction of the observations maps to a cell.
MIN_ON_GRID_FRACTION = 0.75
# The minimum fraction and number of cells that have an observation.
MIN_FILLED_FRACTION = 0.1
MIN_FILLED_CELLS = 6
MAX_AXIS_LENGTH = 200
# The directions of the actions 0 to 3 in Gymnasium's grid worlds.
GYMNASIUM_DIRECTIONS = {
    "FrozenLakeEnv": "left down right up",
    "CliffWalkingEnv": "up right down left",
}
DIRECTION_ARROWS = {"left": "←", "down": "↓", "right": "→", "up": "↑"}
DIRECTION_ARROWS |= {"west": "←", "south": "↓", "east": "→", "north": "↑"}


class _Field(NamedTuple):
    # Empty for a positional field.
    name: str
    value: str


class _ParsedObservation(NamedTuple):
    names: tuple[str, ...]
    values: tuple[str, ...]


class Cell(NamedTuple):
    row: int
    column: int
    # The observation's remaining fields, formatted for a panel title.
    extra_text: str


class Axis(NamedTuple):
    name: str
    labels: list[str]


@dataclass
class GridLayout:
    rows: Axis
    columns: Axis
    # The cell of each observation that is on the grid.
    cells: dict[str, Cell]
    is_y_up: bool = False
    directions: dict[str, str] = field(default_factory=dict)

    def format_action_label(self, action: str, label: str) -> str:
        """Return `label`, prefixed with an arrow if `action` is a direction."""
        direction = self.directions.get(action, action.lower())
        return f"{DIRECTION_ARROWS[direction]} {label}" if direction in DIRECTION_ARROWS else label


def _parse_field(text: str) -> _Field:
    if match := re.fullmatch(r"(\w+)\s*=\s*(.*)", text):
        name, text = match.groups()
    else:
        name = ""
    # Inside a tuple, the repr of a NumPy scalar includes its type, as in np.int64(3).
    return _Field(name, re.sub(r"^np\.\w+\((.*)\)$|^np\.(True|False)_$", r"\1\2", text))


def _parse_observation(observation: str) -> _ParsedObservation:
    """Parse the repr of a tuple, a named tuple or a list, or PRISM's `x=1 & y=2`."""
    match = re.fullmatch(r"\w*\((.*)\)|\[(.*)\]", observation)
    text = observation if match is None else match[1] or match[2] or ""
    names, values = zip(
        *(_parse_field(field_text.strip()) for field_text in re.split(r",| & ", text)), strict=True
    )
    return _ParsedObservation(names, values)


def _is_integer(text: str) -> bool:
    return bool(re.fullmatch(r"-?\d{1,9}", text, re.ASCII))


def _build_axis(name: str, values: Iterable[str]) -> Axis:
    """Return an axis over the range of `values`, with gaps removed if they are at least half."""
    numbers = sorted({int(value) for value in values})
    full_range = range(numbers[0], numbers[-1] + 1)
    return Axis(
        name,
        [str(number) for number in (full_range if len(full_range) < 2 * len(numbers) else numbers)],
    )


def _infer_tuple_layout(observations: set[str]) -> GridLayout | None:
    """Use the two integer fields with the most distinct values as the row and the column."""
    parsed = {observation: _parse_observation(observation) for observation in observations}
    [(names, match_count)] = Counter(names for names, _ in parsed.values()).most_common(1)
    values_by_observation = {
        observation: values
        for observation, (field_names, values) in parsed.items()
        if field_names == names
    }
    domains = [
        set(field_values) for field_values in zip(*values_by_observation.values(), strict=True)
    ]
    integer_fields = [
        index
        for index, domain in enumerate(domains)
        if len(domain) > 1 and all(map(_is_integer, domain))
    ]
    if len(integer_fields) < 2 or match_count < MIN_ON_GRID_FRACTION * len(observations):
        return None
    row_field, column_field = sorted(
        sorted(integer_fields, key=lambda index: -len(domains[index]))[:2]
    )
    if is_y_up := (names[row_field], names[column_field]) == ("x", "y"):
        row_field, column_field = column_field, row_field
    axis_names = [name or f"Part {index} of the observation" for index, name in enumerate(names, 1)]
    rows, columns = (
        _build_axis(axis_names[index], domains[index]) for index in (row_field, column_field)
    )
    if max(len(rows.labels), len(columns.labels)) > MAX_AXIS_LENGTH:
        return None

    def locate_cell(values: tuple[str, ...]) -> Cell:
        extra_fields = (
            index
            for index in range(len(names))
            if index not in (row_field, column_field) and len(domains[index]) > 1
        )
        extra_text = ", ".join(
            f"{names[index]}={values[index]}" if names[index] else values[index]
            for index in extra_fields
        )
        row, column = (str(int(values[index])) for index in (row_field, column_field))
        return Cell(rows.labels.index(row), columns.labels.index(column), extra_text)

    layout = GridLayout(
        rows,
        columns,
        {observation: locate_cell(values) for observation, values in values_by_observation.items()},
        is_y_up,
    )
    filled_cell_count = len({(cell.row, cell.column) for cell in layout.cells.values()})
    is_filled = filled_cell_count >= max(
        MIN_FILLED_CELLS, MIN_FILLED_FRACTION * len(rows.labels) * len(columns.labels)
    )
    return (
        layout
        if is_filled and len(set(layout.cells.values())) == len(values_by_observation)
        else None
    )


def _build_row_major_layout(
    observations: set[str], column_count: int, min_row_count: int = 1
) -> GridLayout | None:
    """Interpret each non-negative integer in `observations` as a row-major cell index."""
    cell_indices = {
        observation: int(observation)
        for observation in observations
        if _is_integer(observation) and observation[0] != "-"
    }
    row_count = max(max(cell_indices.values(), default=0) // column_count + 1, min_row_count)
    if not cell_indices or max(row_count, column_count) > MAX_AXIS_LENGTH:
        return None
    row_labels, column_labels = (
        list(map(str, range(count))) for count in (row_count, column_count)
    )
    cells = {
        observation: Cell(*divmod(cell_index, column_count), extra_text="")
        for observation, cell_index in cell_indices.items()
    }
    return GridLayout(Axis("Row", row_labels), Axis("Column", column_labels), cells)


def find_grid_layout(observations: set[str], title: str, grid: object) -> GridLayout | None:
    """Return the grid of `observations`, or None if there is none.

    `grid` is the argument of `Controller.draw`, and `title` is the problem's title.
    """
    if grid is False:
        return None
    layout = None
    if grid is not None and grid is not True:
        layout = _build_row_major_layout(observations, validation.validate_integer("grid", grid, 1))
    elif size_match := re.search(r" on a ([1-9]\d{0,2})x([1-9]\d{0,2}) grid$", title):
        layout = _build_row_major_layout(observations, int(size_match[2]), int(size_match[1]))
    elif observations:
        layout = _infer_tuple_layout(observations)
    if layout is None and grid is not None:
        raise InputError(
            "the observations must be tuples with two integer fields, or non-negative integers if "
            "the number of columns is specified, on a grid of at most "
            f"{MAX_AXIS_LENGTH} by {MAX_AXIS_LENGTH} cells",
            argument="grid",
        )
    if layout is not None:
        directions = GYMNASIUM_DIRECTIONS.get(title.partition(" ")[0], "").split()
        layout.directions = {str(action): direction for action, direction in enumerate(directions)}
    return layout
