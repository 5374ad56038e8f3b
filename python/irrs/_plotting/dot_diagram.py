"""Draws a large controller as one dot per memory state, each a ring chart of the state's actions.

A force-directed layout keeps states with frequent transitions close. All lengths are in inches.
"""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch, Wedge

from irrs._model.problem_data import Floats
from irrs._plotting.state_graph import State, StateGraph, select_most_visited
from irrs._plotting.style import FALLBACK_COLOUR, assign_colours

# The maximum number of dots at each level of detail.
MAX_DOT_COUNTS = 100, 60, 35, 20, 10
MAX_ARROWS_PER_DOT = 2
MIN_CENTRE_DISTANCE = 0.75
MIN_RADIUS = 0.18
MAX_RADIUS = 0.29
HOLE_RADIUS = 0.11
LEGEND_WIDTH = 1.9
ITERATIONS_PER_PHASE = 400
# The attraction to the origin along x and y. The larger y component gives a landscape layout.
GRAVITY = np.array([0.25, 0.6])


def _compute_layout(node_count: int, edges: list[tuple[int, int]]) -> Floats:
    """Return the position of each node.

    In the first phase, `edges` attract and all nodes repel, with a decreasing maximum step length.
    The second phase separates nodes that are closer than `MIN_CENTRE_DISTANCE`.
    """
    adjacency = np.zeros((node_count, node_count))
    for source, target in edges:
        adjacency[source, target] = adjacency[target, source] = 1
    # The initial positions form a golden-angle spiral, with the first states at the centre.
    indices = np.arange(node_count)
    positions = (
        np.sqrt(indices + 0.5)[:, None] * np.c_[np.cos(2.4 * indices), np.sin(2.4 * indices)] / 2
    )
    for iteration in range(2 * ITERATIONS_PER_PHASE):
        offsets = positions[:, None] - positions[None]
        distance = np.hypot(offsets[..., 0], offsets[..., 1]) + 1e-9
        if iteration < ITERATIONS_PER_PHASE:
            force = (offsets * (0.12 / distance**2 - adjacency * distance)[..., None]).sum(
                1
            ) - GRAVITY * positions
            force_norm = np.hypot(*force.T)[:, None] + 1e-9
            positions += force * np.minimum(
                1, 0.3 * (1 - iteration / ITERATIONS_PER_PHASE) / force_norm
            )
        else:
            positions += 0.4 * (
                offsets * (np.maximum(MIN_CENTRE_DISTANCE - distance, 0) / distance)[..., None]
            ).sum(1)
    shifted: Floats = positions - positions.min(0) + MIN_CENTRE_DISTANCE / 2
    return shifted


class DotDiagram:
    def __init__(self, graph: StateGraph, max_dots: int, has_visits: bool) -> None:
        self._states = select_most_visited(graph, max_dots)
        actions = [
            action for state in self._states.values() for action in state.compute_action_weights()
        ]
        self._colours = assign_colours(actions)
        self._legend_entries = list(self._colours.items())
        self._legend_entries += [("another", FALLBACK_COLOUR)] * (
            len(set(actions)) > len(self._colours)
        )
        state_indices = {state_key: index for index, state_key in enumerate(self._states)}
        flows = {
            (state_indices[state_key], state_indices[target]): flow
            for state_key, state in self._states.items()
            for target, flow in state.compute_flows().items()
            if target in state_indices and target != state_key
        }
        # Each state retains its most frequent outgoing edges and its most frequent incoming edge.
        ranked_edges = sorted(flows, key=lambda edge: -flows[edge])
        shown_edges = {
            edge
            for index in state_indices.values()
            for edge in [candidate for candidate in ranked_edges if candidate[0] == index][
                :MAX_ARROWS_PER_DOT
            ]
        }
        shown_edges |= {
            edge
            for index in state_indices.values()
            for edge in [candidate for candidate in ranked_edges if candidate[1] == index][:1]
        }
        self._flows = {edge: flows[edge] for edge in ranked_edges if edge in shown_edges}
        self._positions = _compute_layout(len(state_indices), list(self._flows))
        self.width, self.height = (
            self._positions.max(0)
            + np.array([MIN_CENTRE_DISTANCE / 2 + LEGEND_WIDTH, MIN_CENTRE_DISTANCE])
        ).tolist()
        self.height = max(self.height, 0.25 * (len(self._legend_entries) + 3))
        self.shown_state_count = len(state_indices)
        self.caption = "A dot is a memory state, and an arrow a usual way to the next.\n"
        self.caption += "Size and width show " + (
            "how often play gets there." if has_visits else "how many rules there are."
        )

    def _draw_legend(self, axes: Axes, left: float, top: float) -> None:
        title = "Action, by its share\nof the observations"
        axes.text(left - 0.07, top - 0.25, title, fontsize=8, fontweight="bold", va="center")
        for row, (label, colour) in enumerate(self._legend_entries):
            y = top - 0.6 - 0.25 * row
            axes.add_patch(Circle((left, y), 0.07, color=colour))
            axes.text(left + 0.15, y, label, fontsize=8, va="center", parse_math=False)

    def _draw_dot(
        self, axes: Axes, state: State, centre: tuple[float, float], radius: float
    ) -> Circle:
        """Draw a ring chart with a hole for the state's number, and return its outline."""
        weights, angle = state.compute_action_weights(), 90.0
        for action, weight in weights.items():
            end_angle = angle + 360 * weight / sum(weights.values())
            colour = self._colours.get(action, FALLBACK_COLOUR)
            axes.add_patch(
                Wedge(centre, radius, angle, end_angle, color=colour, linewidth=0, zorder=2)
            )
            angle = end_angle
        axes.add_patch(Circle(centre, HOLE_RADIUS, color="white", linewidth=0, zorder=2.5))
        axes.add_patch(outline := Circle(centre, radius, fill=False, linewidth=0))
        return outline

    def draw(self, axes: Axes, left: float, top: float) -> None:
        centres = [(left + x, top - y) for x, y in self._positions.tolist()]
        max_weight = max(state.weight for state in self._states.values()) or 1.0
        self._draw_legend(axes, left + self.width - LEGEND_WIDTH + 0.2, top)
        dots = []
        for (state_key, state), centre in zip(self._states.items(), centres, strict=True):
            radius = MIN_RADIUS + (MAX_RADIUS - MIN_RADIUS) * math.sqrt(state.weight / max_weight)
            dots.append(self._draw_dot(axes, state, centre, radius))
            text_style = {"fontsize": 7, "fontweight": "bold", "zorder": 3}
            axes.text(*centre, str(state_key.memory), text_style, ha="center", va="center_baseline")
        max_flow = max(self._flows.values(), default=0) or 1.0
        for (source, target), flow in self._flows.items():
            emphasis = math.sqrt(flow / max_flow)
            arrow = FancyArrowPatch(
                centres[source],
                centres[target],
                connectionstyle="arc3,rad=0.12",
                arrowstyle="-|>",
                mutation_scale=7 + 6 * emphasis,
                patchA=dots[source],
                patchB=dots[target],
                color=str(0.72 - 0.55 * emphasis),
                linewidth=0.5 + 2.2 * emphasis,
                zorder=1 + emphasis / 2,
            )
            axes.add_patch(arrow)
