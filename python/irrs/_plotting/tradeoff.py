"""Plots the value against the expected total of another payoff, with the upper bound."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from irrs._plotting.style import (
    StandaloneFigure,
    get_categorical_colour,
    get_or_create_axes,
    style_context,
)
from irrs._runtime.labels import truncate_label

# Pairs (x, y), where x is the payoff's expected total and y is the value or its upper bound.
type Points = Sequence[tuple[float, float]]

# A curve with more points is drawn without markers.
MAX_MARKED_POINTS = 60


def _draw_curve(
    axes: Axes, points: Points, bounds: Points, allows_mixtures: bool, marker: str
) -> None:
    """Draw `points` and `bounds` on `axes`.

    Without mixtures the curve is a step function, since a controller remains feasible under a
    looser constraint.
    """
    colour = get_categorical_colour(0)
    peak_index = max(range(len(points)), key=lambda index: points[index][1], default=0)
    for branch, step_style in (
        (points[: peak_index + 1], "steps-post"),
        (points[peak_index:], "steps-pre"),
    ):
        coordinates = [total for total, _ in branch], [value for _, value in branch]
        axes.plot(
            *coordinates, color=colour, drawstyle="default" if allows_mixtures else step_style
        )
    totals, values = [total for total, _ in points], [value for _, value in points]
    label = "Best controller found"
    axes.plot(totals[:1], values[:1], marker=marker, markersize=3, color=colour, label=label)
    axes.plot(totals, values, linestyle="", marker=marker, markersize=3, color=colour)
    visible_bounds = [
        (total, bound) for total, bound in bounds if totals and totals[0] <= total <= totals[-1]
    ]
    if finite_bounds := [(total, bound) for total, bound in visible_bounds if math.isfinite(bound)]:
        coordinates = [total for total, _ in finite_bounds], [bound for _, bound in finite_bounds]
        axes.plot(*coordinates, "--", color="#555555", linewidth=1, label="Bound for any memory")
    axes.ticklabel_format(useOffset=False)


def plot_tradeoff(
    names: tuple[str, str], points: Points, bounds: Points, allows_mixtures: bool, ax: Axes | None
) -> Figure:
    """Plot the trade-off curve. `names` holds the names of the payoff and of the objective.

    The branches on the two sides of the maximum value can differ greatly in length, so each has a
    separate panel unless `ax` is passed.
    """
    payoff_name, objective = (truncate_label(label, 50) for label in names)
    peak_index = max(range(len(points)), key=lambda index: points[index][1], default=0)
    branches = {", at most": points[: peak_index + 1], ", at least": points[peak_index:]}
    branches = {
        label_suffix: branch for label_suffix, branch in branches.items() if len(branch) > 1
    }
    if ax is not None or not branches:
        branches = {"": points}
    with style_context():
        if len(branches) == 1:
            figure, single_axes = get_or_create_axes(ax, (5.6, 3.5))
            panels = [single_axes]
        else:
            figure = StandaloneFigure(figsize=(9, 3.5), layout="constrained")
            panels = list(figure.subplots(1, 2))
        for axes, (label_suffix, branch) in zip(panels, branches.items(), strict=True):
            _draw_curve(
                axes,
                branch,
                bounds,
                allows_mixtures,
                "o" if len(points) <= MAX_MARKED_POINTS else "",
            )
            axes.set_xlabel(f"Expected total of {payoff_name}{label_suffix}", parse_math=False)
        panels[0].set_ylabel(f"Value ({objective})", parse_math=False)
        panels[0].legend()
    return figure
