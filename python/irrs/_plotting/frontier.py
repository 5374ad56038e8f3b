"""Plots the value against the number of memory states, with the upper bound."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from irrs._plotting.style import get_categorical_colour, get_or_create_axes, style_context


def plot_frontier(points: Sequence[tuple[int, float]], bound: float, ax: Axes | None) -> Figure:
    """Plot (memory, value) `points` as steps, since a controller is feasible with more memory."""
    max_memory = max(points[-1][0], 2)
    finite_points = [(memory, value) for memory, value in points if math.isfinite(value)]
    memories, values = (
        [memory for memory, _ in finite_points],
        [value for _, value in finite_points],
    )
    with style_context():
        figure, axes = get_or_create_axes(ax, (5.6, 3.5))
        colour = get_categorical_colour(0)
        axes.step(
            [*memories, 1.15 * max_memory][: len(values) * 2],
            values + values[-1:],
            where="post",
            color=colour,
        )
        axes.plot(memories, values, "o", markersize=4, color=colour, label="Best controller found")
        if math.isfinite(bound):
            axes.axhline(
                bound, color="#555555", linestyle="--", linewidth=1, label="Bound for any memory"
            )
        axes.set(
            xscale="log", xlabel="Memory states", ylabel="Value", xlim=(0.9, 1.15 * max_memory)
        )
        ticks = (
            range(1, max_memory + 1)
            if max_memory <= 8
            else [2**exponent for exponent in range(max_memory.bit_length())]
        )
        axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.ticklabel_format(axis="y", useOffset=False)
        axes.legend(loc="lower right")
    return figure
