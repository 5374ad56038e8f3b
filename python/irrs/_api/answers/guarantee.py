"""The class `Guarantee`: the worst-case value of a team's strategy against an adversary."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from irrs._api.answers.answer import Answer, compute_optimality_gap
from irrs._api.coercion import coerce_team_policy
from irrs._core import compute_response
from irrs._model.controllers.data import (
    INEXACT_VALUE_MESSAGE,
    RESPONSE_TIMEOUT_SECONDS,
    ControllerData,
)
from irrs._model.evaluation import compute_guarantee, evaluate_array
from irrs._model.problem_data import Floats, ProblemData
from irrs._model.tables import (
    make_records,
    make_response_columns,
    make_strategy_columns,
    make_table,
)
from irrs._runtime.pickling import State
from irrs._runtime.progress import Progress

if TYPE_CHECKING:
    import polars as pl


class Guarantee(Answer, kind="guarantee"):
    """A team's `strategy`, the adversary's best `response`, and the `value` of that pair.

    If the problem has an adversary, `solve` and `solve_global` return a `Guarantee` that is also a
    `Result` or a `Proof`. The result of `Problem.guarantee` has no bound, and has the status
    "evaluated". `adversary` is the name of the adversary. `x` contains the strategies of the team
    and the adversary. For a controller with more memory than the problem, `x` contains only the
    response.

    `is_exact` is false if the best-response search did not finish. `value` is then a proved lower
    bound on the worst-case value, and `message` reports that.

    If the adversary has `recall`, its response depends on its history. `x` then contains only the
    average response at each infoset, against which the team's value may be higher.
    """

    status = "evaluated"

    def __init__(self, data: ProblemData, x: Floats, value: float, is_exact: bool) -> None:
        self._data = data
        self.adversary = str(data.adversary)
        self.x, self.value, self.is_exact = x, value, is_exact
        if not is_exact:
            self.message = INEXACT_VALUE_MESSAGE
        if not is_exact and not self._data.has_history_dependent_adversary:
            self.message += f"; the best response found yields {self._evaluate_response(x):.9g}"

    def __repr__(self) -> str:
        value_text = f"value {'' if self.is_exact else 'at least '}{self.value:.9g}"
        bound_text = (
            f", bound {self.bound:.9g}, {compute_optimality_gap(self):.2g} apart"
            if self.bound < np.inf
            else ""
        )
        return f"<Guarantee against {self.adversary!r}: {value_text}{bound_text}, {self.status}>"

    @cached_property
    def response(self) -> pl.DataFrame:
        """A table of the adversary's best response, with the same columns as `strategy`.

        If the adversary has `recall`, the table has a row for each history that the response
        reaches, or for about 10,000 of the most probable. The column history then contains the
        preceding moves, and the column visits contains the reach probability.
        """
        return make_table(self._make_response_columns())

    @cached_property
    def models(self) -> pl.DataFrame | None:
        """A table of the value in each model for a problem from `worst_of`, and otherwise None."""
        model_values = compute_model_values(self)
        return (
            make_table({"model": list(model_values), "value": list(model_values.values())})
            if model_values
            else None
        )

    def _evaluate_response(self, profile: Floats) -> float:
        """Return the value of `profile`, which is `x` with any response of the adversary."""
        return float(evaluate_array(self._data, profile).value)

    def _make_response_columns(self) -> dict[str, list[Any]]:
        if not (data := self._data).has_history_dependent_adversary:
            return make_strategy_columns(data, self.x, ~data.team_mask)
        team_policy = controller.native if (controller := self._get_controller_data()) else self.x
        with Progress("Computing the response") as progress:
            histories = compute_response(
                data.native, team_policy, RESPONSE_TIMEOUT_SECONDS, progress
            )
        return make_response_columns(data, histories)

    def _get_json_details(self) -> dict[str, Any]:
        return super()._get_json_details() | summarize_response(self)

    def _to_state(self) -> State:
        return super()._to_state() | {"is_exact": self.is_exact}

    def _restore_state(self, state: State) -> None:
        super()._restore_state(state)
        self.adversary, self.is_exact = str(self._data.adversary), state["is_exact"]


class ControllerGuarantee(Guarantee, kind="controller_guarantee"):
    """The guarantee of a controller with more memory than the problem. `x` is only the response."""

    def __init__(self, base: ProblemData, controller: ControllerData, time_limit: float) -> None:
        self._controller = controller
        super().__init__(base, *controller.compute_worst_case(time_limit))

    def _get_controller_data(self) -> ControllerData:
        return self._controller

    def _evaluate_response(self, profile: Floats) -> float:
        return self._controller.with_response(profile).value

    def _make_strategy_columns(self) -> dict[str, list[Any]]:
        data = self._data.with_memory(self._controller.memory)
        return make_strategy_columns(data, self._controller.to_strategy(data), data.team_mask)

    def _repr_html_(self) -> str:
        return self.controller()._repr_html_()

    def _to_state(self) -> State:
        return super()._to_state() | {"controller": self._controller.to_state()}

    def _restore_state(self, state: State) -> None:
        super()._restore_state(state)
        self._controller = ControllerData.from_state(state["controller"])


def summarize_response(guarantee: Guarantee) -> dict[str, Any]:
    """Return the JSON fields for the adversary's response in `guarantee`."""
    models = [
        {"model": name, "value": value} for name, value in compute_model_values(guarantee).items()
    ]
    response = make_records(guarantee._make_response_columns())
    return (
        {"is_exact": guarantee.is_exact}
        | ({"models": models} if models else {})
        | {"response": response}
    )


def compute_model_values(guarantee: Guarantee) -> dict[str, float]:
    """Return the value of the team's strategy for each action of the adversary.

    The result is empty unless the adversary's only infoset is at the root, as in `worst_of`.
    """
    data = guarantee._data
    if (~data.team_mask).sum() != 1:
        return {}
    with Progress("Finding the root infoset") as progress:
        root_infoset = data.native.collect_top_nodes(1, 0, progress)[0]["infoset"]
    if root_infoset is None or np.flatnonzero(~data.team_mask).tolist() != [root_infoset]:
        return {}
    action_offset, actions = (
        data.action_offsets[root_infoset],
        data.labelled_infosets[root_infoset].actions,
    )
    state_count = (data.state_count or 1) if actions[0].endswith(" -> m1") else 1
    values = {}
    for action_index in range(0, len(actions), state_count):
        profile = guarantee.x.copy()
        profile[action_offset : action_offset + len(actions)] = (
            np.arange(len(actions)) == action_index
        )
        values[actions[action_index].removesuffix(" -> m1" * (state_count > 1))] = (
            guarantee._evaluate_response(profile)
        )
    return values


def evaluate_guarantee(data: ProblemData, strategy: object, time_limit: float) -> Guarantee:
    """Implement `Problem.guarantee`. `time_limit` is in seconds."""
    policy = coerce_team_policy(data, strategy, "strategy")
    if isinstance(policy, ControllerData) and policy.memory > (data.state_count or 0):
        guarantee: Guarantee = ControllerGuarantee(data.memoryless, policy, time_limit)
    else:
        x = policy.to_strategy(data) if isinstance(policy, ControllerData) else policy
        data.prepare_for_solvers()
        guarantee = Guarantee(data, *compute_guarantee(data, x, time_limit))
    if guarantee.message:
        warnings.warn(guarantee.message, stacklevel=3)
    return guarantee
