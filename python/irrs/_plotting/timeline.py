"""Draws an episode as a table of each decision's observation, memory state, action and rewards."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from irrs._model.controllers.analysis import Decision
from irrs._plotting.style import (
    CHARACTER_WIDTH_INCHES,
    FALLBACK_COLOUR,
    MAX_FIGURE_INCHES,
    LegendEntry,
    Size,
    add_legend_below,
    assign_colours,
    get_or_create_axes,
    style_context,
)
from irrs._runtime.formatting import format_quantity
from irrs._runtime.labels import abbreviate_labels

MAX_LABEL_LENGTH = 22
MAX_PAYOFF_ROWS = 20
ROW_HEIGHT_INCHES = 0.27
MIN_HEADER_WIDTH_INCHES = 1.0
# A long timeline wraps into several horizontal bands.
BAND_SPACING_INCHES = 0.15


def _build_rows(decisions: Sequence[Decision]) -> dict[str, list[str]]:
    """Return the cell texts by row header. Uninformative agent and state rows are omitted."""

    def abbreviate_texts(texts: list[str]) -> list[str]:
        abbreviations = abbreviate_labels(texts, MAX_LABEL_LENGTH)
        return [abbreviations[text] for text in texts]

    observations, states = (
        [decision.observation for decision in decisions],
        [decision.state or "" for decision in decisions],
    )
    rows = {"Decision": [str(number) for number in range(1, len(decisions) + 1)]}
    if len({decision.agent for decision in decisions}) > 1:
        rows["Agent"] = abbreviate_texts([decision.agent for decision in decisions])
    if any(states) and states != observations:
        rows["Hidden state"] = abbreviate_texts(states)
    rows |= {
        "Observation": abbreviate_texts(observations),
        "Memory": [f"m{decision.memory}" for decision in decisions],
    }
    rows["Action"] = abbreviate_texts([decision.action for decision in decisions])
    payoffs = list(decisions[0].rewards)[:MAX_PAYOFF_ROWS] if decisions else []
    for name, label in abbreviate_labels(payoffs, MAX_LABEL_LENGTH).items():
        rewards = (decision.rewards[name] for decision in decisions)
        rows["Reward" if len(payoffs) == 1 else f"Reward: {label}"] = [
            "?" if math.isnan(reward) else f"{reward:.4g}" for reward in rewards
        ]
    return rows


def draw_timeline(decisions: Sequence[Decision], has_terminated: bool, ax: Axes | None) -> Figure:
    rows = _build_rows(decisions)
    header_width = max(MIN_HEADER_WIDTH_INCHES, 0.15 + CHARACTER_WIDTH_INCHES * max(map(len, rows)))
    cell_width = 0.2 + CHARACTER_WIDTH_INCHES * max(
        [4, *(len(text) for texts in rows.values() for text in texts)]
    )
    column_count = max(
        1, min(len(decisions), int((MAX_FIGURE_INCHES.width - header_width) / cell_width))
    )
    band_height = ROW_HEIGHT_INCHES * len(rows) + BAND_SPACING_INCHES
    shown_count = min(
        len(decisions), column_count * int((MAX_FIGURE_INCHES.height - 1) / band_height)
    )
    size = Size(
        max(header_width + cell_width * column_count, 5),
        band_height * max(math.ceil(shown_count / column_count), 1),
    )
    colours = {
        name: assign_colours(rows[name]) for name in ("Agent", "Memory", "Action") if name in rows
    }
    with style_context():
        figure, axes = get_or_create_axes(ax, (size.width, size.height + 0.8))
        axes.set(xlim=(0, size.width), ylim=(size.height, 0))
        axes.set_axis_off()
        for index in range(shown_count):
            left, top = (
                header_width + cell_width * (index % column_count),
                band_height * (index // column_count),
            )
            for row, (name, texts) in enumerate(rows.items()):
                centre_y = top + ROW_HEIGHT_INCHES * (row + 0.5)
                if index % column_count == 0:
                    axes.text(
                        header_width - 0.1,
                        centre_y,
                        name,
                        ha="right",
                        va="center",
                        fontsize=8,
                        parse_math=False,
                    )
                # All rows share one palette, so only action cells are filled with colour.
                colour = (
                    colours[name].get(texts[index], FALLBACK_COLOUR)
                    if name in colours
                    else "#222222"
                )
                fill_colour = colour if name == "Action" else "white" if row == 0 else "#f0f0f0"
                box = Rectangle(
                    (left, top + ROW_HEIGHT_INCHES * row),
                    cell_width,
                    ROW_HEIGHT_INCHES,
                    facecolor=fill_colour,
                    edgecolor="white",
                )
                axes.add_patch(box)
                text_style = {"fontsize": 8, "ha": "center", "va": "center"}
                text_style |= {"color": "white" if name == "Action" else colour}
                axes.text(
                    left + cell_width / 2, centre_y, texts[index], text_style, parse_math=False
                )
        is_complete = has_terminated and shown_count == len(decisions)
        count_text = format_quantity(shown_count, "decision")
        heading = (
            f"A complete episode, with {count_text}"
            if is_complete
            else f"The first {count_text} of an episode"
        )
        heading += ". Rewards are not discounted"
        if decisions and (hidden_count := len(decisions[0].rewards) - MAX_PAYOFF_ROWS) > 0:
            heading += f"\nNot shown: {format_quantity(hidden_count, 'more payoff')}"
        axes.set_title(heading, fontsize=9, loc="left")
        legend_entries = [
            LegendEntry(Patch(color=colour), action) for action, colour in colours["Action"].items()
        ]
        add_legend_below(axes, legend_entries, size.width)
    return figure
