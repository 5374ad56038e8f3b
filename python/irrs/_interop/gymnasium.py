"""Converts a Gymnasium environment with a transition table, without importing Gymnasium."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from irrs._api.problem import Problem
from irrs._builders.builder import ProblemBuilder
from irrs._builders.nodes import (
    PROBABILITY_SUM_TOLERANCE,
    Node,
    RewardValue,
    chance,
    decision,
    goto,
    reward,
)
from irrs._model.payoffs import Totals, validate_rewards
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_control_characters, escape_surrogates
from irrs._runtime.formatting import make_unique_labels
from irrs._runtime.progress import Progress

type CostFunction = Callable[[Any, Any, Any], RewardValue]

# The payoff name of the environment's reward, if the problem also has costs.
REWARD_PAYOFF_NAME = "reward"
# Gymnasium's classes whose `step` and `reset` forward rewards, observations and actions unchanged.
TRANSPARENT_WRAPPERS = (
    "Autoreset",
    "HumanRendering",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "TimeLimit",
    "Wrapper",
)


class _Transition(NamedTuple):
    """One entry of `P[state][action]`."""

    probability: float
    next_state: Any
    reward: float
    is_terminal: bool


def _list_items(table: Any) -> list[tuple[Any, Any]]:
    return list(table.items() if isinstance(table, Mapping) else enumerate(table))


def _is_from_gymnasium(cls: type) -> bool:
    return cls.__module__.partition(".")[0] in ("gymnasium", "gym")


def _find_definitions(env: Any, method: str) -> list[type]:
    """Return the classes of `env` that define `method`, the overriding one first."""
    return [cls for cls in type(env).__mro__ if method in vars(cls)]


def _overrides_builtin(env: Any, method: str) -> bool:
    """Return whether `env` overrides a built-in environment's `method`, which its tables model."""
    classes = _find_definitions(env, method)
    is_inherited = any(_is_from_gymnasium(cls) and ".envs." in cls.__module__ for cls in classes)
    return is_inherited and (method in vars(env) or not _is_from_gymnasium(classes[0]))


def _read_start_distribution(env: Any, start: object) -> list[tuple[Any, float]]:
    """Return each initial state with its probability, from `start` or else from `env`."""
    source = "start"
    if start is None:
        source = "env: initial_state_distrib"
        distribution = getattr(env, "initial_state_distrib", None)
        if distribution is None or _overrides_builtin(env, "reset"):
            cause = "has no initial_state_distrib" if distribution is None else "overrides reset"
            raise InputError(
                f"{type(env).__name__} {cause}, so its initial state is unknown. Pass start= "
                "with that state, or with a mapping from states to probabilities",
                argument="env",
            )
    elif isinstance(start, Mapping):
        distribution = start
    elif isinstance(start, Hashable):
        return [(start, 1.0)]
    else:
        raise validation.make_argument_error(
            "start", "a state, or a mapping from states to probabilities", start
        )
    with suppress(TypeError, ValueError):
        entries = [(state, float(probability)) for state, probability in _list_items(distribution)]
        total = sum(probability for _, probability in entries)
        if (
            all(probability >= 0 for _, probability in entries)
            and abs(total - 1) <= PROBABILITY_SUM_TOLERANCE
        ):
            return [
                (state, probability / total) for state, probability in entries if probability > 0
            ]
    raise InputError(f"{source} must be probabilities that sum to 1")


def _make_reward_vector(
    cost: CostFunction, state: Any, action: Any, next_state: Any, reward_amount: float
) -> Totals:
    """Return the reward vector of one transition: `reward_amount` and the result of `cost`."""
    location = f"cost({state!r}, {action!r}, {next_state!r})"
    try:
        result = cost(state, action, next_state)
    except Exception as error:
        error.add_note(f"Raised by {location}.")
        raise
    named_costs = result if isinstance(result, Mapping) else {"cost": result}
    # A NumPy comparison returns `np.bool_`, which is not a Python number.
    costs = validate_rewards(
        location,
        {
            name: bool(value) if isinstance(value, np.bool_) else value
            for name, value in named_costs.items()
        },
    )
    if REWARD_PAYOFF_NAME in costs:
        raise InputError(
            f"{REWARD_PAYOFF_NAME!r} is reserved for the environment's reward", location=location
        )
    return {REWARD_PAYOFF_NAME: reward_amount} | costs


def _make_outcome_node(
    entries: Any, table: Mapping[Any, Any], compute_reward: Callable[[Any, float], RewardValue]
) -> Node:
    """Return the node for one action's `entries`, each with the fields of `_Transition`."""
    try:
        transitions = [
            _Transition(float(probability), next_state, float(reward_amount), bool(is_terminal))
            for probability, next_state, reward_amount, is_terminal in entries
            if probability
        ]
    except TypeError, ValueError:
        raise InputError("expected tuples (probability, next state, reward, terminated)") from None
    total = sum(transition.probability for transition in transitions)
    if not abs(total - 1) <= PROBABILITY_SUM_TOLERANCE:
        raise InputError(f"the probabilities sum to {total:g}, not 1")
    for transition in transitions:
        if not transition.is_terminal and transition.next_state not in table:
            raise InputError(f"the next state {transition.next_state!r} is not in P")
    outcomes = [
        (
            probability / total,
            reward(
                compute_reward(next_state, reward_amount), 0 if is_terminal else goto(next_state)
            ),
        )
        for probability, next_state, reward_amount, is_terminal in transitions
    ]
    return outcomes[0][1] if len(outcomes) == 1 else chance(outcomes)


def _is_transparent(wrapper: Any) -> bool:
    return all(
        method not in vars(wrapper)
        and any(
            _is_from_gymnasium(cls) and cls.__name__ in TRANSPARENT_WRAPPERS
            for cls in _find_definitions(wrapper, method)[:1]
        )
        for method in ("step", "reset")
    )


def _resolve_horizon(env: Any, unwrapped_env: Any, horizon: int | None) -> int | None:
    """Return `horizon`, or else the shortest `TimeLimit`. Reject wrappers that `P` omits."""
    time_limits = []
    while env is not unwrapped_env:
        if not _is_transparent(env):
            raise InputError(
                f"its wrapper {type(env).__name__} can change rewards, observations or "
                "actions, which the table P omits. Pass env.unwrapped, and specify the "
                "changes with observe=, cost= and horizon=",
                argument="env",
            )
        if time_limit := vars(env).get("_max_episode_steps"):
            time_limits.append(int(time_limit))
        env = env.env
    if horizon is None:
        return validation.validate_horizon(min(time_limits, default=None))
    if time_limits and horizon > min(time_limits):
        raise InputError(
            f"{horizon} exceeds the TimeLimit of env, which ends an episode after "
            f"{min(time_limits)} steps. Pass a smaller horizon, or env.unwrapped for no TimeLimit",
            argument="horizon",
        )
    return horizon


def _are_equal(left: Any, right: Any) -> bool:
    try:
        return left is right or bool(left == right)
    except ValueError, RuntimeError:
        # Arrays have no single truth value, and may be parts of a tuple or a mapping.
        if isinstance(left, tuple | list | Mapping):
            item_pairs = zip(_list_items(left), _list_items(right), strict=False)
            return all(
                _are_equal(left_item, right_item) for (_, left_item), (_, right_item) in item_pairs
            )
        return np.array_equal(left, right)


def _name_observations(observations: Mapping[Any, Any]) -> dict[Any, str]:
    """Return each state's observation name. Names must be equal iff the observations are."""
    names = {state: escape_surrogates(observation) for state, observation in observations.items()}
    state_by_name: dict[str, Any] = {}
    state_by_observation: dict[object, Any] = {}
    advice = "Make observe return a string that identifies the observation"
    for state, name in names.items():
        other_state = state_by_name.setdefault(name, state)
        if not _are_equal(observations[other_state], observations[state]):
            raise InputError(
                f"the states {other_state!r} and {state!r} have different observations that "
                f"both print as {escape_control_characters(name[:80])}. {advice}",
                argument="observe",
            )
        with suppress(TypeError):  # The observation may be unhashable.
            other_state = state_by_observation.setdefault(observations[state], state)
        if names[other_state] != name:
            raise InputError(
                f"the states {other_state!r} and {state!r} have equal observations that print "
                f"as {escape_control_characters(names[other_state][:80])} and "
                f"{escape_control_characters(name[:80])}. {advice}",
                argument="observe",
            )
    return names


def _make_title(env: Any, is_fully_observable: bool) -> str:
    """Return the title, which includes the size of a fully observable grid world for plotting."""
    shape = getattr(env, "shape", None) or (getattr(env, "nrow", 0), getattr(env, "ncol", 0))
    match shape:
        case (int(rows), int(columns)) if is_fully_observable and rows * columns == len(env.P):
            return f"{type(env).__name__} on a {rows}x{columns} grid"
    return type(env).__name__


def from_gymnasium(
    env: Any,
    observe: Callable[[Any], object] | None = None,
    *,
    horizon: int | None = None,
    clock: bool = True,
    discount: float = 1.0,
    memory: int | Literal["all"] = 1,
    cost: CostFunction | None = None,
    start: object = None,
) -> Problem:
    """Return the problem for an environment that lists its transitions in a table `P`.

    Observations and actions are named by their string form, so `int(player.act(observe(state)))` is
    an action for `env.step`. A wrapper that can change rewards, observations or actions raises an
    error.

    Args:
        observe: A function from a state to the agent's observation, which by default is the state.
        horizon: The number of steps; by default that of the environment's `TimeLimit`, which
            `horizon` must not exceed. Pass `env.unwrapped` for a problem without that limit.
        clock, discount, memory: As in `load`.
        cost: A function of a step's state, action and next state. The problem then has the payoffs
            "reward" and "cost". The function may also return a mapping from names to several costs.
        start: The initial state, or a mapping from states to probabilities. The default is the
            environment's `initial_state_distrib`.
    """
    unwrapped_env = getattr(env, "unwrapped", env)
    if not isinstance(getattr(unwrapped_env, "P", None), Mapping | Sequence):
        raise InputError(
            f"{type(unwrapped_env).__name__} has no table P of its transitions, as Taxi, "
            "FrozenLake and CliffWalking have. Write a step function for irrs.explore instead",
            argument="env",
        )
    if getattr(unwrapped_env, "fickle_passenger", False):
        raise InputError("the table P does not model fickle_passenger=True", argument="env")
    if _overrides_builtin(unwrapped_env, "step"):
        raise InputError(
            f"{type(unwrapped_env).__name__} overrides step, so its table P may not describe it. "
            "If P does, pass types.SimpleNamespace(P=env.unwrapped.P) as env, with start=",
            argument="env",
        )
    if observe is not None and not callable(observe):
        raise validation.make_argument_error(
            "observe", "a function from a state to an observation", observe
        )
    if cost is not None and not callable(cost):
        raise validation.make_argument_error(
            "cost", "a function of a state, an action and the next state", cost
        )
    horizon = _resolve_horizon(env, unwrapped_env, validation.validate_horizon(horizon))
    discount = validation.validate_discount(discount)
    if not validation.validate_memory(memory) and memory is not None and horizon is None:
        raise InputError('memory: "all" needs a horizon')
    table = dict(_list_items(unwrapped_env.P))
    observation_names = _name_observations(
        {state: state if observe is None else observe(state) for state in table}
    )
    state_indices = {state: index for index, state in enumerate(table, 1)}

    def compute_reward(
        state: Any, action: Any, next_state: Any, reward_amount: float
    ) -> RewardValue:
        return (
            reward_amount
            if cost is None
            else _make_reward_vector(cost, state, action, next_state, reward_amount)
        )

    def make_decision_node(state: Any) -> Node:
        actions = {}
        for action, entries in _list_items(table[state]):
            try:
                if str(action) in actions:
                    raise InputError(f"another action also prints as {str(action)!r}")
                actions[str(action)] = _make_outcome_node(
                    entries, table, partial(compute_reward, state, action)
                )
            except InputError as error:
                raise error.with_location(f"P[{state!r}][{action!r}]").with_argument(
                    "env"
                ) from None
        return decision(observation_names[state], actions)

    start_distribution = _read_start_distribution(unwrapped_env, start)
    for state in (state for state, _ in start_distribution if state not in table):
        argument = "env" if start is None else "start"
        raise InputError(f"the initial state {state!r} is not in P", location=argument)
    labels = make_unique_labels(str(state) for state, _ in start_distribution)
    with Progress("Building") as progress:
        builder = ProblemBuilder(
            _make_title(unwrapped_env, observe is None), progress, state_indices.__getitem__
        )
        builder.graph_builder.mark_as_pomdp(False)
        decision_nodes = {state: make_decision_node(state) for state in table}
        for state, node in decision_nodes.items():
            builder.add_nodes(node, escape_surrogates(state))
        branches = (
            (probability, decision_nodes[state]) for state, probability in start_distribution
        )
        builder.add_state(chance(dict(zip(labels, branches, strict=True))))
        for node in decision_nodes.values():
            builder.add_state(node)
        problem = builder.finish(None, horizon, discount)
    if not validation.validate_bool("clock", clock) and memory != "all":
        problem = Problem(problem._data.with_clock(False))
    return problem if memory is None else Problem(problem._data.replace_memory(memory))
