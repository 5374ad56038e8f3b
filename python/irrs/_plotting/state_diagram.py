"""Draws each agent's controller as a state diagram, at the highest level of detail that fits."""

import math
from collections.abc import Iterator

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from irrs._model.controllers.data import ControllerData
from irrs._plotting.box_diagram import DETAIL_LEVELS, BoxDiagram
from irrs._plotting.dot_diagram import MAX_DOT_COUNTS, DotDiagram
from irrs._plotting.state_graph import StateGraph, build_diagrams
from irrs._plotting.style import (
    MAX_FIGURE_INCHES,
    get_categorical_colour,
    get_or_create_axes,
    style_context,
)
from irrs._runtime.labels import truncate_label

MAX_BOXES = 16
MAX_AGENTS = 4
HEADING_HEIGHT_INCHES = 0.55
MARGIN_INCHES = 0.2
MIN_WIDTH_INCHES = 4.6


def _generate_diagrams(
    graph: StateGraph, has_steps: bool, has_visits: bool
) -> Iterator[BoxDiagram | DotDiagram]:
    """Yield diagrams of `graph` in decreasing order of detail."""
    if has_steps or len(graph) <= MAX_BOXES:
        yield from (BoxDiagram(graph, detail) for detail in DETAIL_LEVELS)
    if not has_steps:
        yield from (DotDiagram(graph, max_dots, has_visits) for max_dots in MAX_DOT_COUNTS)


def _select_fitting_diagram(
    candidates: Iterator[BoxDiagram | DotDiagram], max_width: float, max_height: float
) -> BoxDiagram | DotDiagram:
    """Return the first of `candidates` within the maximum size, or else the last one."""
    for diagram in candidates:
        if diagram.width <= max_width and diagram.height <= max_height:
            break
    return diagram


def draw_state_diagram(controller: ControllerData, ax: Axes | None) -> Figure:
    graphs, has_steps = build_diagrams(controller), bool(controller.horizon)
    shown_graphs = list(graphs.items())[:MAX_AGENTS]
    # A diagram with steps needs the full width, so the agents are then stacked vertically.
    column_count = 1 if has_steps or len(shown_graphs) < 2 else 2
    row_count = max(math.ceil(len(shown_graphs) / column_count), 1)
    max_panel_size = (
        MAX_FIGURE_INCHES.width / column_count - MARGIN_INCHES,
        MAX_FIGURE_INCHES.height / row_count - HEADING_HEIGHT_INCHES,
    )
    panels = []
    for agent, graph in shown_graphs:
        diagram = _select_fitting_diagram(
            _generate_diagrams(graph, has_steps, not controller.is_loaded), *max_panel_size
        )
        heading = truncate_label(agent, 40) if len(graphs) > 1 else "Controller"
        if diagram.shown_state_count < len(graph):
            heading += f" ({diagram.shown_state_count} of {len(graph):,} states)"
        if len(graphs) > MAX_AGENTS:
            heading += f", one of {len(graphs):,} agents"
        panels.append((heading, diagram))
    width = max([MIN_WIDTH_INCHES, *(diagram.width for _, diagram in panels)]) + MARGIN_INCHES
    height = HEADING_HEIGHT_INCHES + max([0.5, *(diagram.height for _, diagram in panels)])
    with style_context():
        figure, axes = get_or_create_axes(
            ax, (column_count * width + MARGIN_INCHES, row_count * height)
        )
        if ax is None:
            figure.set_layout_engine("none")
            axes.set_position((0, 0, 1, 1))
        axes.set(xlim=(-MARGIN_INCHES, column_count * width), ylim=(-row_count * height, 0))
        axes.set_axis_off()
        for index, (heading, diagram) in enumerate(panels):
            left, top = width * (index % column_count), -height * (index // column_count)
            colour = get_categorical_colour(index) if len(graphs) > 1 else "black"
            text_style = {"fontweight": "bold", "fontsize": 10, "color": colour}
            axes.text(left, top - 0.22, heading, text_style, parse_math=False)
            axes.text(left, top - 0.28, diagram.caption, color="#555555", fontsize=8, va="top")
            diagram.draw(axes, left, top - HEADING_HEIGHT_INCHES)
    return figure
