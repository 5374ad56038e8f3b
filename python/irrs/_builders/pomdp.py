"""Constructs a `Problem` from the NumPy arrays of a POMDP."""

import itertools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from irrs._api.problem import Problem
from irrs._core import from_pomdp as core_from_pomdp
from irrs._model.name_index import NameIndex
from irrs._model.payoffs import DEFAULT_PAYOFF_NAME, validate_payoff_name
from irrs._model.problem_data import Floats, ProblemData
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_surrogates
from irrs._runtime.progress import Progress
from irrs._runtime.validation import PomdpArguments

if TYPE_CHECKING:
    from irrs._core import _PomdpInput


class _RewardArgument(NamedTuple):
    # The name of the array in error messages.
    label: str
    values: ArrayLike


def _validate_array(
    argument_name: str, value: ArrayLike, axes: tuple[str, ...], axis_sizes: dict[str, int]
) -> Floats:
    """Return `value` as a finite float array with the dimensions `axes`.

    `axis_sizes` records the length of each new axis. A recorded axis must have the same length.
    """
    expected = f"an array of numbers with the axes [{', '.join(axes)}]"
    try:
        array = np.asarray(value).astype(np.float64, order="C", casting="same_kind")
    except TypeError, ValueError:
        raise validation.make_argument_error(argument_name, expected, value) from None
    if array.ndim != len(axes) or not array.size:
        raise InputError(
            f"must be {expected}, but its shape is {array.shape}", argument=argument_name
        )
    axis_lengths = zip(axes, array.shape, strict=True)
    shape = tuple(
        axis_sizes.setdefault(axis.removeprefix("next "), length) for axis, length in axis_lengths
    )
    if array.shape != shape:
        raise InputError(
            f"must be {expected} and of shape {shape}, not {array.shape}", argument=argument_name
        )
    if not np.isfinite(array).all():
        entry_index = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(
            f"{argument_name}{entry_index} is {array[tuple(entry_index)]}, "
            "but every entry must be finite"
        )
    return array


def _validate_names(
    argument_name: str, value: Iterable[object] | None, prefix: str, count: int
) -> list[str]:
    if value is None:
        return [f"{prefix}{index}" for index in range(count)]
    is_list = isinstance(value, Iterable) and not isinstance(value, str)
    names = (
        [escape_surrogates(name) for name in itertools.islice(value, count + 1)] if is_list else []
    )
    if len(names) != count or len(set(names)) < count or not all(map(str.strip, names)):
        raise validation.make_argument_error(
            argument_name, f"a list of {count} distinct names", value
        )
    return names


def _resolve_terminal_states(
    terminal: Iterable[int | str] | None, state_names: list[str]
) -> list[int]:
    if isinstance(terminal, str) or not isinstance(terminal, Iterable | None):
        raise validation.make_argument_error(
            "terminal", "a list of states, by index or by name", terminal
        )
    state_index = NameIndex("terminal state", state_names)
    return [
        state_index.find(state)
        if isinstance(state, str)
        else validation.validate_integer("terminal", state, 0, len(state_names) - 1)
        for state in (() if terminal is None else terminal)
    ]


def _split_rewards(rewards: ArrayLike | Mapping[str, ArrayLike]) -> dict[str, _RewardArgument]:
    """Return the reward array of each payoff, keyed by payoff name."""
    if not isinstance(rewards, Mapping):
        return {DEFAULT_PAYOFF_NAME: _RewardArgument("rewards", rewards)}
    if not rewards:
        raise InputError("the mapping names no payoff", argument="rewards")
    return {
        validate_payoff_name("rewards", name): _RewardArgument(f"rewards[{name!r}]", values)
        for name, values in rewards.items()
    }


def from_pomdp(
    transitions: ArrayLike,
    observations: ArrayLike,
    rewards: ArrayLike | Mapping[str, ArrayLike],
    start: ArrayLike,
    *,
    discount: float = 1.0,
    horizon: int | None = None,
    clock: bool = True,
    memory: int | Literal["all"] = 1,
    first_observations: ArrayLike | None = None,
    terminal: Iterable[int | str] | None = None,
    states: Iterable[object] | None = None,
    actions: Iterable[object] | None = None,
    observation_names: Iterable[object] | None = None,
) -> Problem:
    """Return the problem for the arrays of a POMDP. Its strategies are the controllers.

    An unreachable row of probabilities may be all zeros.

    Args:
        transitions: Probabilities indexed by [action, state, next state].
        observations: Probabilities indexed by [action, next state, observation].
        rewards: Rewards indexed by [action, state]. A mapping from names to such arrays defines
            several payoffs, of which the first is maximised.
        start: Initial probabilities indexed by [state].
        discount, horizon, clock, memory: As in `load`.
        first_observations: Probabilities of the observation before the first action, indexed by
            [state, observation]. By default that observation is "start" in every state.
        terminal: The states that end an episode, by index or by name.
        states, actions, observation_names: The names of the states, actions and observations; by
            default s0, a0, o0 and so on.
    """
    axis_sizes: dict[str, int] = {}
    reward_arguments = _split_rewards(rewards)
    transition_array = _validate_array(
        "transitions", transitions, ("action", "state", "next state"), axis_sizes
    )
    observation_array = _validate_array(
        "observations", observations, ("action", "next state", "observation"), axis_sizes
    )
    reward_arrays = [
        _validate_array(argument.label, argument.values, ("action", "state"), axis_sizes)
        for argument in reward_arguments.values()
    ]
    start_array = _validate_array("start", start, ("state",), axis_sizes)
    first_observation_array = (
        np.empty(0)
        if first_observations is None
        else _validate_array(
            "first_observations", first_observations, ("state", "observation"), axis_sizes
        )
    )
    action_names = _validate_names("actions", actions, "a", axis_sizes["action"])
    state_names = _validate_names("states", states, "s", axis_sizes["state"])
    pomdp: _PomdpInput = {
        "transitions": transition_array.ravel(),
        "observations": observation_array.ravel(),
        "rewards": np.stack(reward_arrays).ravel(),
        "start": start_array.ravel(),
        "first_observations": first_observation_array.ravel(),
        "action_names": action_names,
        "state_names": state_names,
        "observation_names": _validate_names(
            "observation_names", observation_names, "o", axis_sizes["observation"]
        ),
        "payoff_names": list(reward_arguments),
        "terminal_states": _resolve_terminal_states(terminal, state_names),
    }
    arguments = PomdpArguments(
        validation.validate_horizon(horizon),
        validation.validate_memory(memory),
        validation.validate_discount(discount),
    )
    with Progress("Building") as progress:
        data = ProblemData(core_from_pomdp(pomdp, arguments, progress))
    return Problem(data.with_clock(clock))
