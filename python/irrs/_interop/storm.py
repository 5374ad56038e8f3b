"""Copies a model that stormpy has built into arrays, which the core converts."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import batched
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from irrs._api.problem import Problem
from irrs._core import convert_storm_arrays
from irrs._loaders.prism import convert_task
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_surrogates
from irrs._runtime.progress import Progress

type Indices = NDArray[np.uint32]
type Floats = NDArray[np.float64]

# A variable that Storm adds to detect updates that leave a range.
OUT_OF_BOUNDS_VARIABLE = "_OutOfBoundsBit"
# The number of matrix rows that are copied between two progress reports.
ROW_BATCH_SIZE = 2**12
MATRIX_ENTRY_DTYPE = np.dtype([("target", np.uint32), ("probability", np.float64)])


@dataclass(frozen=True)
class Column:
    """The values of one observed variable in all states."""

    name: str
    is_boolean: bool
    values: Floats


@dataclass(frozen=True)
class StormArrays:
    """The fields of the core's `ModelArrays`."""

    initial_states: Indices
    choice_counts: Indices
    transition_counts: Indices
    targets: Indices
    probabilities: Floats
    actions: Indices
    action_names: list[str]
    has_positional_actions: bool
    observations: Indices | None
    columns: list[Column]
    labels: dict[str, Indices]
    rewards: dict[str, Floats | None]


class _ChoiceLabels(NamedTuple):
    # For each choice, an index into `action_names`.
    actions: Indices
    action_names: list[str]


def _copy_indices(values: Iterable[int]) -> Indices:
    return np.fromiter(values, np.uint32)


def _check_model(model: Any) -> None:
    if not getattr(model, "is_sparse_model", False):
        raise validation.make_argument_error("model", "a sparse stormpy model", model)
    if (model_type := model.model_type.name) not in ("MDP", "POMDP"):
        raise InputError(f"the model type is {model_type}, but irrs reads only MDPs and POMDPs")
    if model.supports_uncertainty:
        raise InputError("the model has interval probabilities, which irrs does not read")
    if model.supports_parameters or model.is_exact:
        raise InputError("the probabilities must be floats, and not parameters or fractions")


def _format_objective(objective: Any) -> str:
    if hasattr(objective, "get_raw_formula"):
        objective = objective.get_raw_formula()
    if not (isinstance(objective, str) or hasattr(objective, "is_reward_operator_formula")):
        raise validation.make_argument_error("objective", "a property or its text", objective)
    return escape_surrogates(objective)


def _copy_columns(model: Any, observations: Indices | None) -> list[Column]:
    """Return the observed variables' values in each state.

    State valuations are preferred, because Storm rounds an observable that is an expression.
    """

    def list_variables(valuations: Any) -> list[Any]:
        variables = valuations.get_all_variables()
        return [variable for variable in variables if variable.name != OUT_OF_BOUNDS_VARIABLE]

    def copy_column(valuations: Any, variable: Any, rows: Indices | slice = slice(None)) -> Column:
        values = np.array(valuations.get_values_states(variable), np.float64)
        return Column(variable.name, variable.has_boolean_type(), values[rows])

    variables = list_variables(model.state_valuations) if model.has_state_valuations() else []
    if observations is not None:
        if not model.has_observation_valuations():
            return []
        valuations = model.observation_valuations
        observed_variables = list_variables(valuations)
        if not variables:
            return [
                copy_column(valuations, variable, observations) for variable in observed_variables
            ]
        variable_by_name = {variable.name: variable for variable in variables}
        variables = [
            variable_by_name[variable.name]
            for variable in observed_variables
            if variable.name in variable_by_name
        ]
    return [copy_column(model.state_valuations, variable) for variable in variables]


def _copy_actions(model: Any) -> _ChoiceLabels:
    """Return each choice's action index, and the action names. Labels are joined with "+"."""
    actions, names = np.zeros(model.nr_choices, np.uint32), [""]
    labels = model.choice_labeling.get_labels() if model.has_choice_labeling() else ()
    for label in sorted(labels):
        choices = _copy_indices(model.choice_labeling.get_choices(label))
        previous_actions, offsets = np.unique(actions[choices], return_inverse=True)
        actions[choices] = len(names) + offsets
        names += [f"{names[index]}+{label}" if index else label for index in previous_actions]
    return _ChoiceLabels(actions, names)


def _copy_rewards(rewards: Any, choice_counts: Indices) -> Floats | None:
    if rewards.has_transition_rewards:
        return None
    values = np.zeros(int(choice_counts.sum()))
    if rewards.has_state_action_rewards:
        values += rewards.state_action_rewards
    if rewards.has_state_rewards:
        values += np.repeat(rewards.state_rewards, choice_counts)
    return values


def _copy_model(
    model: Any, positional_actions: bool, report_progress: Callable[[int], None]
) -> StormArrays:
    matrix = model.transition_matrix
    transition_counts, batches = [np.empty(0, np.uint32)], [np.empty(0, MATRIX_ENTRY_DTYPE)]
    # Each iterator of stormpy ends with a C++ exception, so one iterator covers many rows.
    for choices in batched(range(model.nr_choices), ROW_BATCH_SIZE, strict=False):
        transition_counts.append(_copy_indices(map(len, map(matrix.get_row, choices))))
        pairs = map(attrgetter("column", "value"), matrix.row_iter(choices[0], choices[-1]))
        batches.append(np.fromiter(pairs, MATRIX_ENTRY_DTYPE))
        report_progress(choices[-1])
    entries = np.concatenate(batches)
    choice_counts = np.diff(_copy_indices(model.nondeterministic_choice_indices))
    observations = _copy_indices(model.observations) if model.is_partially_observable else None
    actions, action_names = _copy_actions(model)
    labeling = model.labeling
    return StormArrays(
        initial_states=_copy_indices(model.initial_states),
        choice_counts=choice_counts,
        transition_counts=np.concatenate(transition_counts),
        targets=entries["target"].copy(),
        probabilities=entries["probability"].copy(),
        actions=actions,
        action_names=action_names,
        has_positional_actions=positional_actions,
        observations=observations,
        columns=_copy_columns(model, observations),
        labels={name: _copy_indices(labeling.get_states(name)) for name in labeling.get_labels()},
        rewards={
            name: _copy_rewards(rewards, choice_counts)
            for name, rewards in model.reward_models.items()
        },
    )


def from_storm(model: Any, objective: Any, *, positional_actions: bool = False) -> Problem:
    """Return the problem for a POMDP or an MDP that stormpy has built.

    irrs always maximises, so the value of a minimised objective is negated. For named infosets and
    actions, build the model with choice labels and with valuations of its states and observations.

    Args:
        objective: A stormpy property, or its text as in `load`. Text can refer only to labels.
        positional_actions: The choices of states with the same observation are matched by label, so
            missing or duplicate labels are an error in a POMDP. Pass True to match such choices by
            index, if all those states list them in the same order.
    """
    _check_model(model)
    validation.validate_bool("positional_actions", positional_actions)
    objective_text = _format_objective(objective)
    with Progress("Copying", "choices") as progress:
        arrays = _copy_model(model, bool(positional_actions), progress)
    with Progress("Building", "states") as progress:
        task = convert_storm_arrays(arrays, objective_text, progress)
    for message in task["warnings"]:
        warnings.warn(message, stacklevel=2)
    return convert_task(task)
