"""Draws a controller whose observations are grid coordinates.

Each cell has the colour of its action. There is one panel per combination of agent, step, memory
state and remaining observation fields.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from irrs._model.controllers.analysis import compute_rule_visits
from irrs._model.controllers.data import ControllerData
from irrs._model.controllers.rules import Rule
from irrs._plotting.grid_layout import GridLayout
from irrs._plotting.style import (
    FALLBACK_COLOUR,
    MAX_FIGURE_INCHES,
    LegendEntry,
    add_legend_below,
    assign_colours,
    get_or_create_axes,
    style_context,
)
from irrs._runtime.formatting import format_quantity
from irrs._runtime.labels import abbreviate_labels, truncate_label

MAX_PANELS = 8
MAX_TICKS = 24
MIN_SHOWN_PROBABILITY = 5e-3
EMPTY_CELL_COLOUR = "#eeeeee"
MAX_CELL_INCHES = 0.36
MIN_LABELLED_CELL_INCHES = 0.26
PANEL_MARGIN_INCHES = 0.75

# The keys are (row, column).
RulesByCell = dict[tuple[int, int], list[Rule]]


@dataclass
class _Panel:
    title: str
    cells: RulesByCell
    visits: float = 0.0


def _build_panels(controller: ControllerData, layout: GridLayout) -> list[_Panel]:
    shown_rules = [rule for rule in controller.rules if rule.probability >= MIN_SHOWN_PROBABILITY]
    visits = dict(zip(controller.rules, compute_rule_visits(controller), strict=True))
    is_team = len({rule.agent for rule in shown_rules}) > 1
    panels: dict[tuple[object, ...], _Panel] = {}
    for rule in (rule for rule in shown_rules if rule.observation in layout.cells):
        row, column, extra_text = layout.cells[rule.observation]
        title_parts = [truncate_label(rule.agent, 20)] * is_team + [f"step {rule.step}"] * bool(
            rule.step
        )
        title_parts += [f"m{rule.memory}"] * (controller.memory > 1)
        title_parts += [truncate_label(extra_text, 30)] * bool(extra_text)
        key = rule.agent, rule.step or 0, rule.memory, extra_text
        panel = panels.setdefault(key, _Panel(", ".join(title_parts), defaultdict(list)))
        panel.cells[row, column].append(rule)
        panel.visits += visits[rule] * rule.probability
    return [panels[key] for key in sorted(panels)]


def _format_cell_text(rules: list[Rule], abbreviations: dict[str, str]) -> str:
    """Return the most probable action, with the next memory state if the state changes."""
    rule = max(rules, key=lambda candidate: candidate.probability)
    return abbreviations[rule.action] + (f"\nm{rule.next}" if rule.next != rule.memory else "")


def _abbreviate_actions(action_labels: dict[str, str]) -> dict[str, str]:
    """Return the shortest unique prefixes of `action_labels`, or "" if 3 characters are too few."""
    for length in 1, 2, 3:
        abbreviations = {action: label[:length] for action, label in action_labels.items()}
        if len(set(abbreviations.values())) == len(abbreviations):
            return abbreviations
    return dict.fromkeys(action_labels, "")


def _draw_panel(
    axes: Axes,
    panel: _Panel,
    layout: GridLayout,
    colours: dict[str, str],
    abbreviations: dict[str, str],
) -> None:
    """Draw `panel` on `axes`. Each cell is divided in proportion to its action probabilities."""
    patches = []
    for (row, column), rules in panel.cells.items():
        left = column - 0.5
        for rule in rules:
            colour = colours.get(rule.action, FALLBACK_COLOUR)
            patches.append(Rectangle((left, row - 0.5), rule.probability, 1, facecolor=colour))
            left += rule.probability
        if abbreviations:
            text_style = {"color": "white", "fontsize": 9, "ha": "center", "va": "center"}
            axes.text(
                column,
                row,
                _format_cell_text(rules, abbreviations),
                text_style,
                parse_math=False,
                linespacing=0.9,
            )
    axes.add_collection(
        PatchCollection(patches, facecolors=[patch.get_facecolor() for patch in patches])
    )
    row_count, column_count = len(layout.rows.labels), len(layout.columns.labels)
    for axis, grid_axis in (axes.yaxis, layout.rows), (axes.xaxis, layout.columns):
        ticks = range(0, len(grid_axis.labels), math.ceil(len(grid_axis.labels) / MAX_TICKS))
        axis.set_ticks(
            ticks, [truncate_label(grid_axis.labels[index], 8) for index in ticks], parse_math=False
        )
        axis.set_ticks(
            [index - 0.5 for index in range(len(grid_axis.labels) + 1)] if abbreviations else [],
            minor=True,
        )
        axis.set_label_text(truncate_label(grid_axis.name, 30), parse_math=False)
    y_limits = (-0.5, row_count - 0.5) if layout.is_y_up else (row_count - 0.5, -0.5)
    axes.set(
        xlim=(-0.5, column_count - 0.5), ylim=y_limits, facecolor=EMPTY_CELL_COLOUR, axisbelow=False
    )
    axes.grid(False)
    axes.grid(which="minor", color="white", linewidth=1)
    axes.tick_params(which="both", length=0, labelsize=8)
    axes.spines[:].set_visible(False)
    axes.set_title(panel.title, fontsize=9, parse_math=False)


def _format_heading(
    controller: ControllerData, layout: GridLayout, shown_count: int, panel_count: int
) -> str:
    heading = "The action in each cell"
    if controller.memory > 1:
        heading += ", and the next memory state where that changes"
    if shown_count < panel_count:
        heading += f"\nThese are the {shown_count} most visited of {panel_count:,} panels"
    if (
        off_grid_observations := {rule.observation for rule in controller.rules}
        - layout.cells.keys()
    ):
        example = truncate_label(min(off_grid_observations), 20)
        omitted_text = format_quantity(len(off_grid_observations), "observation")
        heading += f"\nNot shown: {omitted_text} off the grid, such as “{example}”"
    return heading


def draw_grid(controller: ControllerData, layout: GridLayout, ax: Axes | None) -> Figure:
    all_panels = _build_panels(controller, layout)
    most_visited_indices = sorted(
        range(len(all_panels)), key=lambda index: -all_panels[index].visits
    )[:MAX_PANELS]
    panels = [all_panels[index] for index in sorted(most_visited_indices)]
    shown_rules = [rule for panel in panels for rules in panel.cells.values() for rule in rules]
    colours = assign_colours(rule.action for rule in shown_rules)
    action_labels = abbreviate_labels(sorted({rule.action for rule in shown_rules}), 20)
    action_labels = {
        action: layout.format_action_label(action, label) for action, label in action_labels.items()
    }
    panel_columns = min(len(panels), 4)
    panel_rows = math.ceil(len(panels) / panel_columns)
    row_count, column_count = len(layout.rows.labels), len(layout.columns.labels)
    cell_size = min(
        MAX_CELL_INCHES,
        (MAX_FIGURE_INCHES.width / panel_columns - PANEL_MARGIN_INCHES) / column_count,
        ((MAX_FIGURE_INCHES.height - 1.2) / panel_rows - PANEL_MARGIN_INCHES) / row_count,
    )
    size = (
        max(panel_columns * (cell_size * column_count + PANEL_MARGIN_INCHES), 4.5),
        panel_rows * (cell_size * row_count + PANEL_MARGIN_INCHES) + 1.0,
    )
    with style_context():
        figure, parent_axes = get_or_create_axes(ax, size)
        parent_axes.set_axis_off()
        parent_axes.set_title(
            _format_heading(controller, layout, len(panels), len(all_panels)),
            fontsize=9,
            loc="left",
            parse_math=False,
        )
        for panel_index, panel in enumerate(panels):
            row, column = divmod(panel_index, panel_columns)
            # The fractions of a panel's width and height that are reserved for its labels.
            x_margin, y_margin = (
                0.55 * PANEL_MARGIN_INCHES / (cell_size * column_count + PANEL_MARGIN_INCHES),
                0.3 / (cell_size * row_count + PANEL_MARGIN_INCHES),
            )
            left, bottom = (
                (column + x_margin) / panel_columns,
                (panel_rows - row - 1 + 1.4 * y_margin) / panel_rows,
            )
            axes = parent_axes.inset_axes(
                (
                    left,
                    bottom,
                    (1 - 1.3 * x_margin) / panel_columns,
                    (1 - 2.4 * y_margin) / panel_rows,
                )
            )
            axes.set_aspect("equal")
            _draw_panel(
                axes,
                panel,
                layout,
                colours,
                _abbreviate_actions(action_labels) if cell_size >= MIN_LABELLED_CELL_INCHES else {},
            )
        legend_entries = [
            LegendEntry(Patch(color=colours[action]), action_labels[action])
            for action in sorted(colours)
        ]
        legend_entries += [LegendEntry(Patch(color=FALLBACK_COLOUR), "another action")] * (
            len(action_labels) > len(colours)
        )
        if any(len(panel.cells) < row_count * column_count for panel in panels):
            legend_entries.append(
                LegendEntry(Patch(color=EMPTY_CELL_COLOUR), "no decision is met here")
            )
        add_legend_below(parent_axes, legend_entries, size[0])
    return figure
