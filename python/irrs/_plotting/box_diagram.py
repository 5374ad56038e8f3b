"""Draws a small controller as one box per memory state, with one text line per rule group.

A line and its arrow have the colour of the next memory state. All lengths are in inches.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from irrs._plotting.state_graph import State, StateGraph, StateKey, select_most_visited
from irrs._plotting.style import get_categorical_colour
from irrs._runtime.formatting import format_quantity

# With more boxes, the layout is a grid, and only the most frequent transitions have arrows.
MAX_CIRCULAR_LAYOUT_BOXES = 6
MAX_ARROWS_PER_BOX = 2
LINE_HEIGHT = 0.17
CHARACTER_WIDTH = 0.066
BOX_SPACING = 0.65


class DetailLevel(NamedTuple):
    max_steps: int
    max_boxes_per_step: int
    max_lines_per_box: int
    allows_circular_layout: bool = False


DETAIL_LEVELS = [
    DetailLevel(6, 8, 16, allows_circular_layout=True),
    DetailLevel(6, 6, 10),
    DetailLevel(6, 5, 6),
    DetailLevel(5, 4, 4),
    DetailLevel(4, 3, 3),
    DetailLevel(4, 2, 2),
    DetailLevel(3, 1, 2),
]


class _TextRow(NamedTuple):
    text: str
    colour: str


@dataclass
class _Box:
    rows: list[_TextRow]
    targets: list[StateKey]
    x: float = 0.0
    y: float = 0.0
    # The circular layout sets this field so that self-loops point away from the centre.
    is_self_loop_above: bool = True

    @property
    def width(self) -> float:
        return 0.4 + CHARACTER_WIDTH * max(len(row.text) for row in self.rows)

    @property
    def height(self) -> float:
        return LINE_HEIGHT * (len(self.rows) + 0.8)


def _get_state_colour(state_key: StateKey | None) -> str:
    return get_categorical_colour(state_key.memory - 1) if state_key else "#222222"


def _build_box(
    state_key: StateKey, state: State, has_memory: bool, max_lines: int, uses_grid_layout: bool
) -> _Box:
    ranked_indices = sorted(
        range(len(state.rule_groups)), key=lambda index: -state.rule_groups[index].weight
    )
    groups = [state.rule_groups[index] for index in sorted(ranked_indices[:max_lines])]
    title_parts = [f"step {state_key.step}"] * bool(state_key.step)
    title_parts += [f"m{state_key.memory}"] * (has_memory or not state_key.step)
    rows = [_TextRow(", ".join(title_parts), _get_state_colour(state_key))]
    rows += [
        _TextRow(group.format_text(has_memory), _get_state_colour(group.target)) for group in groups
    ]
    if hidden_count := len(state.rule_groups) - len(groups):
        rows.append(_TextRow(f"and {format_quantity(hidden_count, 'rarer line')}", "#777777"))
    targets = [
        target
        for target in state.compute_flows()
        if any(group.target == target for group in groups)
    ]
    return _Box(rows, targets[:MAX_ARROWS_PER_BOX] if uses_grid_layout else targets)


def _lay_out_columns(columns: list[list[_Box]], vertical_spacing: float) -> None:
    left = 0.0
    for column in filter(None, columns):
        width = max(box.width for box in column) + BOX_SPACING
        top = sum(box.height + vertical_spacing for box in column) / 2
        for box in column:
            box.x, box.y = left + width / 2, top - (box.height + vertical_spacing) / 2
            top -= box.height + vertical_spacing
        left += width


def _lay_out_circle(boxes: list[_Box]) -> None:
    width = max(box.width for box in boxes) + BOX_SPACING
    height = max(box.height for box in boxes) + BOX_SPACING
    radius = 0.55 if len(boxes) <= 2 else 0.68 / math.sin(math.pi / len(boxes))
    for index, box in enumerate(boxes):
        angle = math.pi - 2 * math.pi * index / len(boxes)
        box.x, box.y = radius * width * math.cos(angle), radius * height * math.sin(angle)
        box.is_self_loop_above = box.y > -1e-9


class BoxDiagram:
    """A box layout. With a horizon, each of the first `detail.max_steps` steps is a column."""

    def __init__(self, graph: StateGraph, detail: DetailLevel) -> None:
        has_memory = any(memory > 1 for _, memory in graph)
        steps = sorted({step for step, _ in graph})[: detail.max_steps]
        self._has_steps = steps != [0]
        uses_grid_layout = not self._has_steps and (
            len(graph) > MAX_CIRCULAR_LAYOUT_BOXES or not detail.allows_circular_layout
        )
        columns = [
            {key: state for key, state in graph.items() if key.step == step} for step in steps
        ]
        columns = [
            select_most_visited(column, detail.max_boxes_per_step) if self._has_steps else column
            for column in columns
        ]
        self._boxes = {
            state_key: _build_box(
                state_key, state, has_memory, detail.max_lines_per_box, uses_grid_layout
            )
            for column in columns
            for state_key, state in column.items()
        }
        boxes = list(self._boxes.values())
        if self._has_steps:
            _lay_out_columns(
                [[self._boxes[state_key] for state_key in column] for column in columns],
                BOX_SPACING / 2,
            )
        elif uses_grid_layout:
            row_count = math.ceil(math.sqrt(len(boxes)))
            _lay_out_columns(
                [boxes[start : start + row_count] for start in range(0, len(boxes), row_count)],
                BOX_SPACING,
            )
        else:
            _lay_out_circle(boxes)
        self._left = min(box.x - box.width / 2 for box in boxes)
        self._top = max(box.y + box.height / 2 for box in boxes) + BOX_SPACING / 2
        self.width = max(box.x + box.width / 2 for box in boxes) - self._left
        self.height = self._top - min(box.y - box.height / 2 for box in boxes) + BOX_SPACING * 0.7
        self.shown_state_count = len(boxes)
        self.caption = (
            "Each line reads “observation: action" + " → next memory state" * has_memory + "”."
        )
        if has_memory:
            self.caption += "\nA line and its arrow have the colour of that state."
        if uses_grid_layout:
            self.caption += " Rare arrows are left out."

    def _draw_box(self, axes: Axes, box: _Box) -> FancyBboxPatch:
        left, top = box.x - box.width / 2, box.y + box.height / 2
        frame = FancyBboxPatch(
            (left, top - box.height),
            box.width,
            box.height,
            boxstyle="round,pad=0,rounding_size=0.08",
            facecolor="white",
            edgecolor=box.rows[0].colour,
            linewidth=1.6,
            zorder=2,
        )
        axes.add_patch(frame)
        for row, (text, colour) in enumerate(box.rows):
            axes.text(
                left + 0.12,
                top - LINE_HEIGHT * (row + 0.9),
                text,
                color=colour,
                fontsize=8,
                va="center",
                fontweight="normal" if row else "bold",
                parse_math=False,
                zorder=3,
            )
        return frame

    def draw(self, axes: Axes, left: float, top: float) -> None:
        for box in self._boxes.values():
            box.x, box.y = box.x + left - self._left, box.y + top - self._top
        frames = {state_key: self._draw_box(axes, box) for state_key, box in self._boxes.items()}
        for state_key, box in self._boxes.items():
            for target in filter(self._boxes.__contains__, box.targets):
                target_box = self._boxes[target]
                start, end, curvature = (box.x, box.y), (target_box.x, target_box.y), 0.16
                if self._has_steps:
                    start, end = (
                        (box.x + box.width / 2, box.y),
                        (target_box.x - target_box.width / 2, target_box.y),
                    )
                    curvature = 0.0
                elif target == state_key:
                    direction = 1 if box.is_self_loop_above else -1
                    start, end = (
                        (box.x + dx, box.y + direction * box.height / 2) for dx in (-0.2, 0.2)
                    )
                    curvature = -1.3 * direction
                is_clipped = not self._has_steps and target != state_key
                arrow = FancyArrowPatch(
                    start,
                    end,
                    connectionstyle=f"arc3,rad={curvature}",
                    arrowstyle="-|>",
                    mutation_scale=11,
                    patchA=frames[state_key] if is_clipped else None,
                    patchB=frames[target] if is_clipped else None,
                    color=_get_state_colour(target),
                    linewidth=1.1,
                    zorder=1,
                )
                axes.add_patch(arrow)
