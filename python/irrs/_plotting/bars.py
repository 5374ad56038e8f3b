"""Draws a strategy as a stacked bar chart, with one bar per infoset and one segment per action."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from irrs._model.evaluation import compute_visits
from irrs._model.problem_data import Floats, ProblemData
from irrs._plotting.style import (
    CHARACTER_WIDTH_INCHES,
    FALLBACK_COLOUR,
    LegendEntry,
    add_legend_below,
    assign_colours,
    get_categorical_colour,
    get_or_create_axes,
    style_context,
)
from irrs._runtime.formatting import format_quantity
from irrs._runtime.labels import abbreviate_labels, truncate_label

MAX_BARS = 30
MIN_SHOWN_PROBABILITY = 1e-3
BAR_LENGTH_INCHES = 5.0
ROW_HEIGHT_INCHES = 0.24


def _format_heading(shown_count: int, reached_count: int, infoset_count: int) -> str:
    if shown_count < reached_count:
        total_text = format_quantity(infoset_count, "infoset")
        return f"The strategy at the {shown_count} most visited of {total_text}"
    return "The strategy" + (
        f", without {infoset_count - shown_count:,} never reached"
        if shown_count < infoset_count
        else ""
    )


def draw_bars(data: ProblemData, strategy: Floats, ax: Axes | None) -> Figure:
    visits = compute_visits(data, strategy)
    reached_infosets = np.argsort(-visits, kind="stable")[: np.count_nonzero(visits)]
    shown_infosets = np.sort(reached_infosets[:MAX_BARS])
    infoset_labels = list(
        abbreviate_labels(
            (data.labelled_infosets[index].name for index in shown_infosets), 48
        ).values()
    )
    distributions = [
        {
            action: probability
            for action, probability in zip(
                data.labelled_infosets[index].actions,
                strategy[data.action_offsets[index] :],
                strict=False,
            )
            if probability >= MIN_SHOWN_PROBABILITY
        }
        for index in shown_infosets
    ]
    action_labels = abbreviate_labels(
        (action for distribution in distributions for action in distribution), 24
    )
    colours = assign_colours(action for distribution in distributions for action in distribution)
    agents = [data.labelled_infosets[index].agent for index in shown_infosets]
    if len(data.agents) > 1:
        infoset_labels = [
            f"{truncate_label(agent, 16)}: {name}"
            for agent, name in zip(agents, infoset_labels, strict=True)
        ]
    size = (
        BAR_LENGTH_INCHES + 0.6 + CHARACTER_WIDTH_INCHES * max(map(len, infoset_labels), default=0),
        ROW_HEIGHT_INCHES * len(shown_infosets) + 1.8,
    )
    with style_context():
        figure, axes = get_or_create_axes(ax, size)
        for row, distribution in enumerate(distributions):
            right_edges = np.cumsum(list(distribution.values()))
            for (action, probability), right_edge in zip(
                distribution.items(), right_edges, strict=True
            ):
                axes.barh(
                    row,
                    probability,
                    left=right_edge - probability,
                    color=colours.get(action, FALLBACK_COLOUR),
                    edgecolor="white",
                )
                if (
                    CHARACTER_WIDTH_INCHES * len(action_labels[action])
                    <= BAR_LENGTH_INCHES * probability
                ):
                    text_style = {"color": "white", "fontsize": 8, "ha": "center", "va": "center"}
                    axes.text(
                        right_edge - probability / 2,
                        row,
                        action_labels[action],
                        text_style,
                        parse_math=False,
                    )
        axes.set_yticks(range(len(shown_infosets)), infoset_labels, parse_math=False)
        for label, agent in zip(axes.get_yticklabels(), agents, strict=True):
            if len(data.agents) > 1:
                label.set_color(get_categorical_colour(data.agents.index(agent)))
        legend_entries = [
            LegendEntry(Patch(color=colour), action_labels[action])
            for action, colour in colours.items()
        ]
        legend_entries += [LegendEntry(Patch(color=FALLBACK_COLOUR), "another action")] * (
            len(action_labels) > len(colours)
        )
        add_legend_below(
            axes,
            legend_entries,
            BAR_LENGTH_INCHES,
            0.5 / (ROW_HEIGHT_INCHES * max(len(shown_infosets), 2)),
        )
        axes.set(xlim=(0, 1), ylim=(len(shown_infosets) - 0.4, -0.6), xlabel="Probability")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.grid(False)
        axes.set_title(
            _format_heading(len(shown_infosets), len(reached_infosets), len(data)),
            fontsize=9,
            loc="left",
        )
    return figure
