"""Draws the convergence plot of each instance.

Matplotlib is single-threaded, so large numbers of plots are distributed over child processes.
"""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import polars as pl
from matplotlib.figure import Figure

from irrs._plotting import style
from irrs._plotting.convergence import compute_curves, plot_convergence
from irrs._runtime.child_process import start_python_process
from irrs._runtime.progress import Progress
from irrs.bench._result_store import ResultStore

# The minimum number of plots per process. Starting a process takes about as long as two plots.
MIN_PLOTS_PER_PROCESS = 6
MAX_PROCESSES = 8
# The timeout for a terminated child process to remove its partial files.
SHUTDOWN_TIMEOUT_SECONDS = 5.0


class PlotTask(NamedTuple):
    instance: str
    job_keys: list[str]
    # The names of the method settings to draw.
    settings: list[str]
    tol: float


def get_image_path(directory: Path, name: str) -> Path:
    stem = re.sub(r"[^\w.~+-]", "_", name, flags=re.ASCII)[-100:]
    stem += "" if stem == name else f"-{zlib.crc32(name.encode(errors='replace')):08x}"
    return directory / f"{stem}.png"


def save_pdf_and_png(figure: Figure, path: Path) -> None:
    # With a layout engine, each save would recompute the layout and render the figure twice.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    style.save_figure(figure, path.with_suffix(".pdf"))
    style.save_figure(figure, path)


def get_curves_path(directory: Path, instance: str) -> Path:
    return get_image_path(directory / "plots" / "curves", instance)


def _draw_plot(directory: Path, plot: PlotTask) -> None:
    trace = pl.concat(map(ResultStore(directory).read_trace, plot.job_keys))
    curves = {setting: compute_curves(trace.filter(method=setting)) for setting in plot.settings}
    save_pdf_and_png(
        plot_convergence(curves, plot.instance, plot.tol), get_curves_path(directory, plot.instance)
    )


@contextmanager
def _start_plot_process(
    directory: Path, plots: list[PlotTask]
) -> Iterator[subprocess.Popen[bytes]]:
    with tempfile.TemporaryFile("w+") as task_file:
        json.dump([str(directory), plots], task_file)
        task_file.seek(0)
        with start_python_process(
            ["-m", __name__], stdin=task_file, shutdown_timeout=SHUTDOWN_TIMEOUT_SECONDS
        ) as child:
            yield child


def draw_plots(directory: Path, plots: list[PlotTask]) -> None:
    """Draw `plots`. A failed child's batch is redrawn in this process, so errors propagate."""
    process_count = max(
        1, min(os.cpu_count() or 1, MAX_PROCESSES, len(plots) // MIN_PLOTS_PER_PROCESS)
    )
    local_batch, *child_batches = (plots[offset::process_count] for offset in range(process_count))
    with Progress("Plotting", "instances") as progress, ExitStack() as stack:
        children = [
            stack.enter_context(_start_plot_process(directory, batch)) for batch in child_batches
        ]
        for plot_index, plot in enumerate(local_batch):
            progress(plot_index * process_count)
            _draw_plot(directory, plot)
        for child, batch in zip(children, child_batches, strict=True):
            for plot in batch if child.wait() else []:
                _draw_plot(directory, plot)


if __name__ == "__main__":
    # SIGTERM raises KeyboardInterrupt, so that a partially written file is removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    _directory, _plots = json.load(sys.stdin)
    for _plot in _plots:
        _draw_plot(Path(_directory), PlotTask(*_plot))
