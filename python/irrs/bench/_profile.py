"""The performance profile over instances, after Dolan and Moré."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from irrs._plotting.style import assign_line_styles, style_context
from irrs._runtime.labels import abbreviate_labels
from irrs.bench._job import BOUNDING_METHODS

X_LABELS = {
    "seconds": "Time, as a multiple of the fastest method's",
    "iterations": "Iterations, as a multiple of the fewest",
}


def plot_performance_profile(table: pl.DataFrame, metric: str = "seconds") -> Figure:
    """Plot the fraction of instances on which each method converges within a factor of the best.

    `metric` is "seconds" or "iterations". A method's fraction excludes the instances it skipped.
    """
    skipped_rows = table.drop_nulls("skipped")
    instance_count = table["instance"].n_unique()
    table = table.filter(pl.col("skipped").is_null())
    if metric == "iterations":
        table = table.filter(~pl.col("method").is_in(BOUNDING_METHODS))
    cost = pl.col(metric).clip(1e-9)
    converged_rows = table.filter(pl.col("converged") > 0.5).with_columns(
        factor=cost / cost.min().over("instance")
    )
    max_factor = 1.5 * converged_rows["factor"].to_numpy().max(initial=10)
    methods = table["method"].unique(maintain_order=True)
    with style_context():
        figure = Figure(figsize=(8, max(3.8, 0.21 * len(methods) + 0.4)), layout="constrained")
        axes = figure.subplots()
        for method, line_style in assign_line_styles(methods).items():
            factors = np.sort(converged_rows.filter(method=method)["factor"].to_numpy())
            fractions = np.r_[np.arange(len(factors) + 1), len(factors)] / (
                instance_count - skipped_rows.filter(method=method).height
            )
            axes.step(np.r_[1, factors, max_factor], fractions, where="post", **line_style)
        axes.set(xscale="log", xlim=(1, max_factor), ylim=(0, 1.02))
        axes.set(xlabel=X_LABELS[metric], ylabel="Instances converged")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        legend = figure.legend(
            axes.lines, list(abbreviate_labels(methods, 30).values()), loc="outside right center"
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure
