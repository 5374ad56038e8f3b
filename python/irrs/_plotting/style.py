"""The style shared by all figures: colours, line styles, legends, fonts and figure creation."""

import io
import math
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple, cast

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from irrs._runtime import validation
from irrs._runtime.atomic_write import open_atomically


class Size(NamedTuple):
    width: float
    height: float


class LegendEntry(NamedTuple):
    handle: Artist
    label: str


class _LineStyle(NamedTuple):
    colour: str
    dash_pattern: str


# The Okabe-Ito palette, which is distinguishable under the common colour vision deficiencies. Its
# yellow is darkened for contrast with white. Dashed lines mark the predictive variants.
_METHOD_STYLES = {
    "pgd": _LineStyle("#0072B2", "-"),
    "optgd": _LineStyle("#56B4E9", "--"),
    "ams": _LineStyle("#009E73", "-"),
    "rm": _LineStyle("#E69F00", "-"),
    "rm+": _LineStyle("#D55E00", "-"),
    "prm": _LineStyle("#A89F1B", "--"),
    "prm+": _LineStyle("#CC79A7", "--"),
    "rm+lazy": _LineStyle("#D55E00", ":"),
    "auto": _LineStyle("#000000", "-"),
    "irrs": _LineStyle("#332288", "-."),
    "gurobi": _LineStyle("#777777", "-."),
    "scip": _LineStyle("#882255", "-."),
}
# The approximate width of one character of a label.
CHARACTER_WIDTH_INCHES = 0.07
# A notebook renders a figure at 100 pixels per inch.
MAX_FIGURE_INCHES = Size(15.0, 9.5)
# The colour of the labels that `assign_colours` omits.
FALLBACK_COLOUR = "#888888"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_EXTRA_METHOD_COLOURS = ("#332288", "#882255", "#44AA99", "#117733", "#AA4499")
# Colours for infosets and memory states. All are dark enough for text, and adjacent hues differ.
_CATEGORICAL_COLOURS = (
    "#0072B2",
    "#D55E00",
    "#008A5E",
    "#AA3399",
    "#8C6D00",
    "#000000",
    "#5533CC",
    "#CC1144",
    "#007F8C",
    "#667700",
)


def get_categorical_colour(index: int) -> str:
    return _CATEGORICAL_COLOURS[index % len(_CATEGORICAL_COLOURS)]


def assign_colours(labels: Iterable[str]) -> dict[str, str]:
    """Return a unique colour for each of the most frequent `labels`, and omit the others."""
    frequent_labels = [label for label, _ in Counter(labels).most_common(len(_CATEGORICAL_COLOURS))]
    return dict(zip(sorted(frequent_labels), _CATEGORICAL_COLOURS, strict=False))


def add_legend_below(
    axes: Axes, entries: Sequence[LegendEntry], width: float, offset: float = 0.0
) -> None:
    """Add a legend below `axes`, with as many columns as fit into `width` inches.

    `offset` is the distance below `axes`, as a fraction of the height of `axes`.
    """
    if not entries:
        return
    handles, texts = zip(*entries, strict=True)
    entry_widths = [0.7 + CHARACTER_WIDTH_INCHES * len(text) for text in texts]
    column_count = (
        len(texts) if sum(entry_widths) <= width else max(1, int(width / max(entry_widths)))
    )
    anchor = 0.5, -offset
    legend = axes.legend(
        handles, texts, loc="upper center", bbox_to_anchor=anchor, ncols=column_count
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


class StandaloneFigure(Figure):
    """A figure created without pyplot that still supports notebook display and `show`."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()

    def show(self, warn: bool = True) -> None:
        import matplotlib.pyplot as plt

        if self.canvas.manager is None:
            plt.figure(FigureClass=cast(type[Figure], lambda **_: self))
        plt.show()


def get_or_create_axes(ax: Axes | None, size: tuple[float, float]) -> tuple[Figure, Axes]:
    """Return `ax` with its figure or, for None, a new figure of `size` inches and its axes."""
    if ax is not None:
        if not isinstance(ax, Axes):
            raise validation.make_argument_error("ax", "matplotlib axes", ax)
        return ax.figure.figure, ax
    figure = StandaloneFigure(figsize=size, layout="constrained")
    return figure, figure.subplots()


def _get_line_style(method: str) -> dict[str, Any]:
    colour_index = zlib.crc32(method.encode()) % len(_EXTRA_METHOD_COLOURS)
    fallback_style = _LineStyle(_EXTRA_METHOD_COLOURS[colour_index], ":")
    colour, dash_pattern = _METHOD_STYLES.get(method.partition("_")[0], fallback_style)
    return {"color": colour, "linestyle": dash_pattern}


def assign_line_styles(methods: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Return each method's default style, or an unused one if an earlier method has that style."""
    styles: dict[str, dict[str, Any]] = {}
    for method in methods:
        default_style = _get_line_style(method)
        candidates = (
            {"color": colour, "linestyle": dash_pattern}
            for colour in (default_style["color"], *_EXTRA_METHOD_COLOURS)
            for dash_pattern in (default_style["linestyle"], "-", "--", "-.", ":")
        )
        styles[method] = next(
            (style for style in candidates if style not in styles.values()), default_style
        )
    return styles


def _format_power_of_ten(number: float, _: object) -> str:
    return "10" + str(round(math.log10(number))).translate(_SUPERSCRIPTS) if number > 0 else ""


def set_log_tick_labels(axis: Axis) -> None:
    """Label the decades of a log `axis` in plain text, which renders 10x faster than mathtext."""
    axis.set_major_formatter(FuncFormatter(_format_power_of_ten))


def style_context() -> AbstractContextManager[None]:
    return matplotlib.rc_context(
        {
            "axes.axisbelow": True,
            "axes.grid": True,
            "axes.spines.right": False,
            "axes.spines.top": False,
            "font.size": 9,
            "grid.color": "#e8e8e8",
            "grid.linewidth": 0.6,
            "legend.frameon": False,
            "lines.linewidth": 1.5,
            "text.usetex": False,
        }
    )


def save_figure(figure: Figure, path: Path) -> None:
    # Publishers reject the default Type 3 fonts. Unless `ps.fonttype` is 42 too, matplotlib 3.11
    # still splits each font into Type 3 subsets, and embedding each subset is slow.
    font_context = matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42})
    with open_atomically(path) as file, font_context:
        figure.savefig(file, format=path.suffix.lower()[1:], dpi=150)
