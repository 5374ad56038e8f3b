"""Convergence plots: gap and value against iteration and time, over the runs of each method."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from irrs._model.problem_data import Floats
from irrs._plotting.style import (
    StandaloneFigure,
    assign_line_styles,
    get_or_create_axes,
    set_log_tick_labels,
    style_context,
)
from irrs._runtime.labels import abbreviate_labels, truncate_label

SAMPLE_COUNT = 300
MAX_LEGEND_COLUMNS = 5
X_AXIS_LABELS = {"iteration": "Iteration", "seconds": "Seconds"}
METRIC_LABELS = {"gap": "Gap", "value": "Value"}


@dataclass(frozen=True)
class Band:
    x_values: Floats
    minimum: Floats
    median: Floats
    maximum: Floats


class CurveKey(NamedTuple):
    metric: str
    x_column: str


Curves = dict[CurveKey, Band]


def _clip_to_finite(run_values: pl.Series, all_values: pl.Series) -> Floats:
    """Return `run_values`, with infinities clipped to the finite range of `all_values`."""
    if run_values.is_finite().all():
        return run_values.to_numpy()
    finite_values = all_values.filter(all_values.is_finite()).to_numpy()
    return run_values.clip(
        *((finite_values.min(), finite_values.max()) if finite_values.size else (0, 0))
    ).to_numpy()


def compute_curves(trace: pl.DataFrame) -> Curves:
    """Return the bands of one method's `trace`. A finished run is padded with its last value."""
    runs = trace.partition_by("seed")
    bands = {}
    for x_column in X_AXIS_LABELS:
        start, end = (max(run[x_column][index] for run in runs) for index in (0, -1))
        x_values = np.geomspace(max(start, 1e-9), max(end, 1e-9), SAMPLE_COUNT)
        x_values = np.unique(x_values.round() if x_column == "iteration" else x_values)
        for metric in METRIC_LABELS:
            samples = [
                np.interp(x_values, run[x_column], _clip_to_finite(run[metric], trace[metric]))
                for run in runs
            ]
            bands[CurveKey(metric, x_column)] = Band(
                x_values, *np.quantile(samples, [0, 0.5, 1], axis=0)
            )
    return bands


def _compute_min_plotted_gap(tol: float) -> float:
    """Return the value below `tol` at which gaps are clipped, since a log scale cannot show 0."""
    return max(tol, 1e-14) / 10


def _draw_panel(
    axes: Axes, methods: Mapping[str, Curves], metric: str, x_column: str, tol: float
) -> list[Line2D]:
    """Draw each method's median as a line and its range over runs as a band. Return the lines."""
    handles = []
    labels, styles = abbreviate_labels(methods, 30), assign_line_styles(methods)
    for method, bands in methods.items():
        band = bands[CurveKey(metric, x_column)]
        style = styles[method]
        min_value = _compute_min_plotted_gap(tol) if metric == "gap" else -np.inf
        minimum, median, maximum = np.maximum([band.minimum, band.median, band.maximum], min_value)
        axes.fill_between(
            band.x_values, minimum, maximum, color=style["color"], alpha=0.11, linewidth=0
        )
        # The line ends after the last sample at which the median gap exceeds `tol`.
        median_gap = bands[CurveKey("gap", x_column)].median
        end = np.flatnonzero(np.r_[True, median_gap > tol])[-1] + 1
        handles += axes.plot(
            band.x_values[:end],
            median[:end],
            marker="o",
            markersize=3,
            markevery=[-1],
            label=labels[method].replace("$", r"\$"),
            **style,
        )
    axes.set(xscale="log", xlabel=X_AXIS_LABELS[x_column], ylabel=METRIC_LABELS[metric])
    set_log_tick_labels(axes.xaxis)
    if metric == "gap":
        axes.set_yscale("log")
        set_log_tick_labels(axes.yaxis)
        # The x axis spans at least one decade, so that it has a labelled tick.
        left, right = axes.get_xlim()
        axes.set_xlim(left, max(right, 12 * left))
        axes.axhline(
            max(tol, _compute_min_plotted_gap(tol)), color="#555555", linewidth=0.7, linestyle=":"
        )
    axes.minorticks_off()
    return handles


def _make_common_legend_handles() -> dict[str, Artist]:
    """Return the legend handles that apply to all methods, by label."""
    return {
        "Median run": Line2D([], [], color="#555555", marker="o", markersize=3),
        "Worst to best run": Patch(color="#555555", alpha=0.2, linewidth=0),
        "Tolerance": Line2D([], [], color="#555555", linewidth=0.7, linestyle=":"),
    }


def plot_gap(methods: Mapping[str, Curves], ax: Axes, tol: float = 1e-6) -> Figure:
    figure, axes = get_or_create_axes(ax, (0, 0))
    handles = _draw_panel(axes, methods, "gap", "iteration", tol)
    axes.legend(
        [*handles, *_make_common_legend_handles().values()],
        [*(str(handle.get_label()) for handle in handles), *_make_common_legend_handles()],
    )
    return figure


def _add_legend(figure: Figure, handles: list[Artist], labels: list[str]) -> None:
    """Add a legend with as many columns as fit, and extend `figure` by the legend's height."""
    for column_count in range(MAX_LEGEND_COLUMNS, 0, -1):
        legend = figure.legend(handles, labels, loc="outside lower center", ncols=column_count)
        for text in legend.get_texts():
            text.set_parse_math(False)
        extent = legend.get_window_extent()
        if column_count == 1 or extent.width <= 0.96 * figure.bbox.width:
            figure.set_figheight(figure.get_figheight() + extent.height / figure.dpi)
            return
        legend.remove()


def plot_convergence(methods: Mapping[str, Curves], title: str = "", tol: float = 1e-6) -> Figure:
    with style_context():
        figure = StandaloneFigure(figsize=(8, 5.2), layout="constrained")
        grid = figure.subplots(2, 2, sharex="col", sharey="row")
        for row, metric in zip(grid, METRIC_LABELS, strict=True):
            for axes, x_column in zip(row, X_AXIS_LABELS, strict=True):
                handles = _draw_panel(axes, methods, metric, x_column, tol)
                axes.label_outer()
        legend_handles, legend_labels = (
            [*handles, *_make_common_legend_handles().values()],
            [*abbreviate_labels(methods, 30).values(), *_make_common_legend_handles()],
        )
        _add_legend(figure, legend_handles, legend_labels)
        figure.suptitle(truncate_label(title, 80), fontsize=12, parse_math=False)
    return figure
