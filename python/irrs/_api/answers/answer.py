"""The base class `Answer` of solver results, and its summaries and JSON output."""

from __future__ import annotations

import json
import math
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from irrs._api.coercion import Solution, coerce_controller, get_problem_data
from irrs._api.controller import Controller
from irrs._io.merged_from import COLUMN_NAME, make_column
from irrs._model.combine import get_merged_from
from irrs._model.controller_info import describe_value_scope
from irrs._model.evaluation import compute_totals, evaluate_strategy
from irrs._model.payoffs import Totals, warn_about_infinite_totals
from irrs._model.problem_data import ProblemData
from irrs._model.tables import make_records, make_strategy_columns, make_table
from irrs._runtime import validation
from irrs._runtime.atomic_write import write_text
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_control_characters
from irrs._runtime.formatting import format_html_table
from irrs._runtime.pickling import State, check_state_version, reduce_to_state
from irrs._runtime.validation import FilePath

if TYPE_CHECKING:
    import polars as pl

MAX_HTML_ACTIONS = 10


class Answer(Solution):
    """The base class of the solver results `Result`, `Proof`, `Guarantee` and `Frontier`.

    `value` is the expected payoff of the strategy, or its worst-case value against an adversary.
    `bound` is an upper bound on the value of every strategy in the searched class, and is infinite
    if the solver computes none. `status` is the termination reason. `message` is empty unless the
    solver detected a problem, and then suggests a remedy.

    If the problem has constraints, a finite `value` always belongs to a feasible strategy. If no
    feasible strategy was found, `value` is minus infinity, and the strategy is the one with the
    smallest violation. The status is "infeasible" only if infeasibility is proved.
    """

    # The subclass for each `kind` in a pickle.
    _classes_by_kind: ClassVar[dict[str, type[Answer]]] = {}
    _kind: ClassVar[str]

    value: float
    bound: float = math.inf
    status: str
    message: str = ""

    @cached_property
    def strategy(self) -> pl.DataFrame:
        """A table with the columns infoset, action and probability, without an adversary's rows."""
        return make_table(self._make_strategy_columns())

    @property
    def totals(self) -> dict[str, float]:
        """The expected total of each payoff under the answer's strategy."""
        return warn_about_infinite_totals(dict(self._totals))

    @cached_property
    def _totals(self) -> Totals:
        if self._get_controller_data() or self._data.has_history_dependent_adversary:
            return self.controller()._data.totals
        return compute_totals(self._data, self.x)

    @property
    def _reported_totals(self) -> Totals:
        """The totals to report: none with an adversary, as they may need a best-response search."""
        data = get_problem_data(self) or self._data
        return self._totals if data.payoffs.should_report_totals and data.adversary is None else {}

    def controller(self) -> Controller:
        """Return the strategy as a `Controller`, which can be saved and executed."""
        return Controller(self._get_controller_data() or coerce_controller(self._data, self))

    def save(self, path: FilePath) -> None:
        """Write the strategy to `path`: a .json or .csv file, or a .dot file for Graphviz.

        Every method with a `strategy` parameter reads the .json and .csv formats. An answer that
        the solver found as a controller is saved as a controller.
        """
        file = Path(validation.validate_path(path))
        suffix = file.suffix.lower()
        if self._get_controller_data() or suffix == ".dot":
            self.controller().save(file)
        elif suffix == ".json":
            write_text(file, format_answer_json(self))
        elif suffix == ".csv":
            import polars as pl

            from irrs._io.csv_writer import write_csv

            write_csv(pl.DataFrame(self._make_saved_columns()), file)
        else:
            raise InputError(
                "the suffix must be .json, .csv or .dot",
                location=escape_control_characters(str(file)),
            )

    def _make_strategy_columns(self) -> dict[str, list[Any]]:
        return make_strategy_columns(self._data, self.x, self._data.team_mask)

    def _make_saved_columns(self) -> dict[str, list[Any]]:
        columns = self._make_strategy_columns()
        if merged_from := get_merged_from(self._data):
            columns[COLUMN_NAME] = make_column(columns["infoset"], merged_from)
        return columns

    def _summarize(self) -> dict[str, Any]:
        """Return the summary fields that the command line prints."""
        is_bounded = self.bound < math.inf
        return {
            "value": self.value,
            "bound": self.bound if is_bounded else None,
            "distance": compute_optimality_gap(self) if is_bounded else None,
            "status": self.status,
        }

    def _get_json_details(self) -> dict[str, Any]:
        """Return the fields that the JSON output adds to those of `_summarize`."""
        return summarize_controller_info(self._data) | {
            "strategy": make_records(self._make_saved_columns())
        }

    def _repr_html_(self) -> str:
        """Return an HTML table of the summary and the first actions with nonzero probability."""
        data = self._data
        support = np.flatnonzero((self.x >= 5e-7) & np.repeat(data.team_mask, data.action_counts))
        infoset_indices = (
            np.searchsorted(data.action_offsets, support[:MAX_HTML_ACTIONS], side="right") - 1
        )
        rows = [
            (
                data.labelled_infosets[infoset_index].name[:80],
                data.labelled_infosets[infoset_index].actions[
                    action_index - data.action_offsets[infoset_index]
                ][:80],
                f"{self.x[action_index]:.6g}",
            )
            for infoset_index, action_index in zip(infoset_indices, support, strict=False)
        ]
        return format_html_table(
            repr(self)[1:-1], rows + [("...", "", "")] * (len(support) > MAX_HTML_ACTIONS)
        )

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls._kind = kind
            Answer._classes_by_kind[kind] = cls

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_to_state(Answer, {"kind": self._kind, **self._to_state()})

    def __setstate__(self, state: State) -> None:
        check_state_version(state)
        self.__class__ = Answer._classes_by_kind[state["kind"]]
        self._restore_state(state)

    def _to_state(self) -> State:
        return {
            "value": self.value,
            "bound": self.bound,
            "status": self.status,
            "message": self.message,
        } | self._get_policy_state()

    def _restore_state(self, state: State) -> None:
        self.value, self.bound = state["value"], state["bound"]
        self.status, self.message = state["status"], state["message"]
        self._restore_policy(state)

    def _get_policy_state(self) -> State:
        return {"problem": self._data, "x": self.x}

    def _restore_policy(self, state: State) -> None:
        self._data, self.x = ProblemData.from_state(state["problem"]), state["x"]

    def _compute_gap(self) -> float:
        return evaluate_strategy(self._data, self._data.validate_strategy(self.x, "strategy")).gap


def compute_optimality_gap(answer: Answer) -> float:
    """Return `answer.bound - answer.value`, or 0 if both are minus infinity."""
    return 0.0 if answer.bound == answer.value else answer.bound - answer.value


def summarize_specification(data: ProblemData) -> dict[str, Any]:
    """Return the summary fields for the constraints or the adversary of `data`."""
    if constraints := data.payoffs.constraints:
        return {"limits": ", ".join(map(str, constraints))}
    if data.adversary is None:
        return {}
    recall_fields = {"remembers": "all"} if data.adversary_has_recall else {}
    return {"adversary": data.adversary} | recall_fields


def summarize_totals(totals: Totals) -> dict[str, Any]:
    return {"totals": totals} if totals else {}


def summarize_answer(answer: Answer) -> dict[str, Any]:
    return answer._summarize() | summarize_totals(answer._reported_totals)


def format_answer_json(answer: Answer) -> str:
    message_fields = {"message": answer.message} if answer.message else {}
    return format_json(summarize_answer(answer) | message_fields | answer._get_json_details())


def summarize_controller_info(data: ProblemData) -> dict[str, Any]:
    """Return the additional JSON fields if the strategies of `data` are controllers."""
    controller_info = data.controller_info
    if controller_info is None:
        return {}
    return {
        "memory": controller_info.state_count or "all",
        "horizon": controller_info.horizon,
        "note": describe_value_scope(controller_info),
    }


def format_json(fields: dict[str, Any]) -> str:
    """Return `fields` as JSON.

    JSON has no infinity, so infinities become the strings "inf" and "-inf", which `float` parses.
    """

    def encode_nonfinite(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: encode_nonfinite(item) for name, item in value.items()}
        if isinstance(value, list):
            return [encode_nonfinite(item) for item in value]
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(encode_nonfinite(fields))
