"""Builds Polars tables of strategies, episodes and beliefs. Polars is imported on first use."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from irrs._core import compute_beliefs
from irrs._model.problem_data import Floats, Mask, ProblemData
from irrs._runtime.formatting import format_history, format_step, make_unique_labels
from irrs._runtime.progress import Progress

if TYPE_CHECKING:
    import polars as pl

    from irrs._core import _Beliefs, _ResponseHistory

# Probabilities by infoset name and action name.
type Distributions = dict[str, dict[str, float]]

# The maximum number of steps in a formatted history. Earlier steps are only counted.
MAX_HISTORY_STEPS = 50


def make_distributions(
    data: ProblemData, x: Floats, infoset_mask: Mask | None = None
) -> Distributions:
    """Returns the distributions of `x` at all infosets, or at those that `infoset_mask` selects."""
    return {
        infoset.name: dict(
            zip(infoset.actions, x[start : start + len(infoset.actions)].tolist(), strict=True)
        )
        for index, (infoset, start) in enumerate(
            zip(data.labelled_infosets, data.action_offsets, strict=True)
        )
        if infoset_mask is None or infoset_mask[index]
    }


def make_distribution_columns(distributions: Distributions) -> dict[str, list[Any]]:
    return {
        "infoset": [name for name, distribution in distributions.items() for _ in distribution],
        "action": [action for distribution in distributions.values() for action in distribution],
        "probability": [
            probability
            for distribution in distributions.values()
            for probability in distribution.values()
        ],
    }


def make_strategy_columns(
    data: ProblemData, x: Floats, infoset_mask: Mask | None = None
) -> dict[str, list[Any]]:
    return make_distribution_columns(make_distributions(data, x, infoset_mask))


def add_payoff_columns(columns: dict[str, Any], payoff_columns: dict[str, Any]) -> dict[str, Any]:
    """Returns `columns` followed by `payoff_columns`, with a number after each duplicate name."""
    names = make_unique_labels([*columns, *payoff_columns])
    return dict(zip(names, [*columns.values(), *payoff_columns.values()], strict=True))


def replace_nan_with_none(values: Floats) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]


def make_records(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def make_table(columns: dict[str, list[Any]]) -> pl.DataFrame:
    import polars as pl

    string_names = ("infoset", "action", "history", "model", "state")
    # A payoff column may have any name, so only the leading columns can be string columns.
    string_columns = set(itertools.takewhile(string_names.__contains__, columns))
    return pl.DataFrame(
        columns, {name: pl.String if name in string_columns else pl.Float64 for name in columns}
    )


def make_episode_table(data: ProblemData, episodes: list[tuple[list[float], int]]) -> pl.DataFrame:
    """Returns a table of `episodes`, each of which has its payoff totals and its decision count."""
    import polars as pl

    payoffs, totals = data.payoffs, np.array([episode_totals for episode_totals, _ in episodes])
    decisions_per_step = (
        max(data.controller_info.pomdp_agent_count, 1) if data.controller_info else 1
    )
    weighted_indices = np.flatnonzero(payoffs.weights)
    columns = {
        "play": np.arange(len(episodes)),
        "payoff": (totals[:, weighted_indices] * np.take(payoffs.weights, weighted_indices)).sum(
            axis=1
        ),
        "steps": np.array([decision_count for _, decision_count in episodes]) // decisions_per_step,
    }
    payoff_columns = dict(zip(payoffs.names, totals.T, strict=True))
    return pl.DataFrame(
        add_payoff_columns(columns, {} if payoffs.weights == (1,) else payoff_columns)
    )


def _make_history_formatter(steps: Sequence[tuple[int, str]]) -> Callable[[int], str]:
    """Returns a function that formats the history with a given index.

    History 0 is empty. `steps[i]` has the parent index and the last step of history `i + 1`.
    """
    lengths = [0]
    for parent_index, _ in steps:
        lengths.append(lengths[parent_index] + 1)

    def format_history_at(index: int) -> str:
        last_steps: list[str] = []
        while index and len(last_steps) < MAX_HISTORY_STEPS:
            index, step = steps[index - 1]
            last_steps.append(step)
        prefix = f"({lengths[index]:,} earlier) > " if index else ""
        return prefix + format_history(reversed(last_steps))

    return format_history_at


def make_response_columns(
    data: ProblemData, histories: Sequence[_ResponseHistory]
) -> dict[str, list[Any]]:
    """Returns the columns of `Guarantee.response` for an adversary with perfect recall."""
    infosets = (data.labelled_infosets[history["infoset"]] for history in histories)
    steps = [
        (infoset.name, infoset.actions[history["action"]])
        for infoset, history in zip(infosets, histories, strict=True)
    ]
    parent_indices = [history["parent_index"] for history in histories]
    format_history_at = _make_history_formatter(
        [(index, format_step(*step)) for index, step in zip(parent_indices, steps, strict=True)]
    )
    return {
        "history": [format_history_at(index) for index in parent_indices],
        "infoset": [name for name, _ in steps],
        "action": [action for _, action in steps],
        "probability": [1.0] * len(steps),
        "visits": [history["reach_probability"] for history in histories],
    }


def compute_infoset_belief_table(data: ProblemData, x: Floats, infoset: int) -> pl.DataFrame:
    with Progress("Computing beliefs") as progress:
        return make_history_table(data, compute_beliefs(data.native, x, infoset, progress))


def make_history_table(data: ProblemData, beliefs: _Beliefs) -> pl.DataFrame:
    """Returns the table of the core's `beliefs`, with one row per history in the infoset."""
    format_history_at = _make_history_formatter(
        [
            (
                parent_index,
                format_step(
                    None if infoset is None else data.labelled_infosets[infoset].name, action
                ),
            )
            for parent_index, (infoset, action) in beliefs["history_nodes"]
        ]
    )
    total_visits = sum(visits for _, visits, _ in beliefs["final_histories"])
    return make_table(
        {
            "history": [
                format_history_at(index) + " (or another way there)" * represents_others
                for index, _, represents_others in beliefs["final_histories"]
            ],
            "belief": [
                visits / total_visits if total_visits else None
                for _, visits, _ in beliefs["final_histories"]
            ],
        }
    )
