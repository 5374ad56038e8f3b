"""Draws the top levels of a tree from left to right, with its infosets and an optional strategy."""

import itertools
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from irrs._model.problem_data import Floats, ProblemData
from irrs._plotting.style import (
    MAX_FIGURE_INCHES,
    LegendEntry,
    add_legend_below,
    get_categorical_colour,
    get_or_create_axes,
    style_context,
)
from irrs._runtime.formatting import format_quantity
from irrs._runtime.labels import abbreviate_labels, truncate_label
from irrs._runtime.progress import Progress

MAX_ROWS = 30
MAX_DEPTH = 8
LEVEL_WIDTH_INCHES = 1.9
ROW_HEIGHT_INCHES = 0.42
MAX_LEGEND_INFOSETS = 18
CHANCE_COLOUR = "#888888"
REWARD_COLOUR = "#882255"


@dataclass
class _Node:
    infoset: int | None
    payoff: float | None
    actions: list[str]
    probabilities: list[float]
    children: list[_Node] = field(default_factory=list)
    depth: int = 0
    row: float = 0.0
    # The action indices from the root, and the reward on the last of those edges.
    path: tuple[int, ...] = ()
    reward: float = 0.0


class _TruncatedTree(NamedTuple):
    # In preorder.
    nodes: list[_Node]
    depth: int


def _collect_top_nodes(data: ProblemData) -> _TruncatedTree:
    """Return as many complete levels of the tree as fit into `MAX_ROWS` and `MAX_DEPTH`."""
    max_nodes = MAX_ROWS * MAX_DEPTH
    with Progress("Drawing") as progress:
        records = data.native.collect_top_nodes(max_nodes + 1, 0, progress)
        depth = 0
        while depth < MAX_DEPTH:
            deeper_records = data.native.collect_top_nodes(max_nodes + 1, depth + 1, progress)
            # An expanded node needs no row apart from the rows of its children.
            row_count = len(deeper_records) - sum(bool(record["actions"]) for record in records)
            if not len(records) < len(deeper_records) <= max_nodes or row_count > MAX_ROWS:
                break
            records = deeper_records
            depth += 1
    return _TruncatedTree([_Node(**record) for record in records], depth)


def lay_out_nodes(data: ProblemData, strategy: Floats | None) -> list[_Node]:
    """Return the nodes, with leaves on consecutive rows and each parent centred on its children."""
    nodes, depth = _collect_top_nodes(data)
    row_counter = itertools.count()
    parent_stack: list[_Node] = []
    for node in nodes:
        if parent_stack:
            parent = parent_stack.pop()
            node.path = (*parent.path, len(parent.children))
            parent.children.append(node)
            node.depth = parent.depth + 1
        node.reward = data.native.get_edge_reward(node.path)
        parent_stack += [node] * len(node.actions) * (node.depth < depth)
        if node.infoset is not None and strategy is not None:
            start = data.action_offsets[node.infoset]
            node.probabilities = strategy[start : start + len(node.actions)].tolist()
    for node in reversed(nodes):
        node.row = (
            (node.children[0].row + node.children[-1].row) / 2
            if node.children
            else -next(row_counter)
        )
    return nodes


def _draw_text(axes: Axes, depth: float, row: float, text: str, **options: Any) -> None:
    options.setdefault("ha", "center")
    axes.text(depth, row, text, va="center", parse_math=False, **options)


def _format_edge_label(label: str, probability: float | None) -> str:
    """Return an edge's text. A numeric `label` is quoted, to distinguish it from a payoff."""
    label = f"“{label}”" if re.fullmatch(r"[-+\d\s.,/%eE]*\d[-+\d\s.,/%eE]*", label) else label
    return label if probability is None else f"{label}, p={probability:.3g}"


def _get_node_colour(data: ProblemData, infoset: int | None) -> str:
    """Return the colour of the agent of `infoset`, or of `infoset` if there is only one agent."""
    if infoset is None:
        return CHANCE_COLOUR
    is_single_agent = len(data.agents) == 1
    return get_categorical_colour(
        infoset if is_single_agent else data.agents.index(data.labelled_infosets[infoset].agent)
    )


def _draw_inner_node(axes: Axes, node: _Node, colour: str) -> None:
    """Draw `node` and its outgoing edges."""
    probabilities = itertools.chain(node.probabilities, itertools.repeat(None))
    labels = abbreviate_labels(node.actions, 14)
    for action, child, probability in zip(node.actions, node.children, probabilities, strict=False):
        depths = [node.depth, node.depth + 0.2, child.depth]
        rows = [node.row, child.row, child.row]
        line_width = 1.2 if probability is None else 0.5 + 2.8 * probability
        axes.plot(
            depths, rows, color=colour, linewidth=line_width, alpha=0.3 if probability == 0 else 1
        )
        _draw_text(
            axes,
            node.depth + 0.6,
            child.row - 0.36,
            _format_edge_label(labels[action], probability),
            fontsize=8,
        )
        if child.reward:
            text = f"{child.reward:+.4g}"
            _draw_text(
                axes, node.depth + 0.6, child.row + 0.22, text, fontsize=8, color=REWARD_COLOUR
            )
    if not node.children:
        noun = "outcome" if node.infoset is None else "action"
        text = f"… {format_quantity(len(node.actions), noun)}"
        _draw_text(
            axes, node.depth + 0.09, node.row, text, ha="left", fontsize=8, color=CHANCE_COLOUR
        )
    marker, marker_size = ("s", 10) if node.infoset is None else ("o", 15)
    axes.plot(node.depth, node.row, marker, color=colour, markersize=marker_size, zorder=3)
    if node.infoset is not None:
        number = str(node.infoset + 1)
        text_style = {
            "color": "white",
            "fontsize": 8 if len(number) < 3 else 5.5,
            "fontweight": "bold",
        }
        _draw_text(axes, node.depth, node.row, number, zorder=4, **text_style)


def count_expanded_infosets(nodes: list[_Node]) -> int:
    """Return the number of infosets whose actions are drawn."""
    return len({node.infoset for node in nodes if node.children} - {None})


def _build_legend_entries(data: ProblemData, nodes: list[_Node]) -> list[LegendEntry]:
    def make_marker(marker: str, colour: str) -> Line2D:
        return Line2D([], [], marker=marker, color=colour, linestyle="", markersize=8)

    infosets = sorted({node.infoset for node in nodes if node.infoset is not None})
    listed_infosets = infosets[:MAX_LEGEND_INFOSETS]
    names = abbreviate_labels(
        (data.labelled_infosets[index].name for index in listed_infosets), 48
    ).values()
    entries = [
        LegendEntry(make_marker("o", _get_node_colour(data, index)), f"{index + 1}: {name}")
        for index, name in zip(listed_infosets, names, strict=True)
    ]
    if unlisted_count := len(infosets) - len(listed_infosets):
        entries.append(
            LegendEntry(
                make_marker("", "white"), f"and {format_quantity(unlisted_count, 'more infoset')}"
            )
        )
    agent_colours = {
        data.labelled_infosets[index].agent: _get_node_colour(data, index) for index in infosets
    }
    if len(data.agents) > 1:
        agent_entries = (
            LegendEntry(Line2D([], [], color=colour, linewidth=3), truncate_label(agent, 30))
            for agent, colour in agent_colours.items()
        )
        entries = [*itertools.islice(agent_entries, MAX_LEGEND_INFOSETS // 2), *entries]
    if any(node.infoset is None and node.payoff is None for node in nodes):
        entries.append(LegendEntry(make_marker("s", CHANCE_COLOUR), "chance"))
    return entries


def draw_tree(data: ProblemData, nodes: list[_Node], has_strategy: bool, ax: Axes | None) -> Figure:
    has_rewards = any(node.reward for node in nodes)
    depth, min_row = max(node.depth for node in nodes), min(node.row for node in nodes)
    legend_entries = _build_legend_entries(data, nodes)
    width = min(max(LEVEL_WIDTH_INCHES * (depth + 1), 6), MAX_FIGURE_INCHES.width)
    heading = (
        "" if len(nodes) == data.native.num_nodes else f"The top of the tree, to depth {depth}. "
    )
    heading += "Circles are decisions, and bold numbers are payoffs."
    if has_strategy:
        heading += "\nAn edge's width shows its probability."
    if has_rewards:
        heading += (
            "\nA number below an edge is its reward. A payoff includes the rewards before it."
        )
    if nodes[0].reward:
        heading += f"\nA reward of {nodes[0].reward:+.4g} comes before the root."
    if len(data.payoffs.names) > 1:
        objective = truncate_label(data.payoffs.objective, 50)
        heading += f"\nThe numbers are those of the objective, {objective}."
    margin_height = (
        0.25 * -(-len(legend_entries) // 3) + 0.4 + 0.15 * max(heading.count("\n") - 1, 0)
    )
    height = min(
        ROW_HEIGHT_INCHES * (1.3 if has_rewards else 1) * (2 - min_row) + margin_height,
        MAX_FIGURE_INCHES.height,
    )
    with style_context():
        figure, axes = get_or_create_axes(ax, (width, height))
        axes.set(xlim=(-0.2, depth + 0.6), ylim=(0.7, min_row - 0.9))
        axes.set_axis_off()
        axes.set_title(heading, fontsize=9, loc="left", parse_math=False)
        for node in nodes:
            if node.payoff is None:
                _draw_inner_node(axes, node, _get_node_colour(data, node.infoset))
            else:
                text = f"{node.payoff:.4g}"
                _draw_text(axes, node.depth + 0.04, node.row, text, ha="left", fontweight="bold")
        add_legend_below(axes, legend_entries, width)
    return figure
