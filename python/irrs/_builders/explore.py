"""Constructs a `Problem` by breadth-first exploration of a step function."""

import reprlib
from collections import deque
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from irrs._api.problem import Problem
from irrs._builders.builder import AgentOf, ProblemBuilder
from irrs._builders.memory_monitor import MemoryMonitor
from irrs._builders.nodes import Goto, Node, Reward, Subtree, chance, coerce_node, goto
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_surrogates
from irrs._runtime.progress import Progress

MAX_STATES = 1_000_000
SIZE_ADVICE = "If the state space is infinite, set a horizon or bound the states"

_STATE_REPR = reprlib.Repr()
_STATE_REPR.maxother = _STATE_REPR.maxstring = 200
_STATE_REPR.maxtuple = _STATE_REPR.maxfrozenset = 20


class _QueuedState(NamedTuple):
    state: Hashable
    # The number of steps that precede `state`.
    depth: int


class _StateIndex:
    """Indexes states in breadth-first order, so each is discovered at its minimum depth."""

    def __init__(self, horizon: int | None, max_states: int) -> None:
        self._horizon = horizon
        self._max_states = max_states
        self._indices: dict[Hashable, int] = {}
        self.queue: deque[_QueuedState] = deque()
        # The depth of the states that are being discovered.
        self.depth = 0

    def __len__(self) -> int:
        return len(self._indices)

    def intern_state(self, state: Hashable) -> int:
        if (index := self._indices.get(state)) is not None:
            return index
        if self.depth == self._horizon:
            # The episode ends before `state`, so the core never reads the index.
            return 0
        if len(self) == self._max_states:
            raise InputError(
                f"there are more states than the limit of {self._max_states:,}, which is set by "
                f"max_states. {SIZE_ADVICE}"
            )
        self.queue.append(_QueuedState(state, self.depth))
        return self._indices.setdefault(state, len(self))


def _make_step_root(result: object) -> Node:
    """Return the root node of a step from the `result` of the step function.

    A bare `goto` is wrapped in a chance node, since a cycle of such steps would have no node.
    """
    node = coerce_node("the return value", result)
    successor = node.node if isinstance(node, Reward) else node
    return chance(next=(1.0, node)) if isinstance(successor, Goto) else node


def explore(
    step: Callable[[Any], Subtree],
    start: Hashable,
    *,
    horizon: int | None = None,
    clock: bool = False,
    discount: float = 1.0,
    title: str = "",
    agent_of: AgentOf | None = None,
    max_states: int = MAX_STATES,
    max_nodes: int | None = None,
) -> Problem:
    """Return the problem that the function `step` defines, with the initial state `start`.

    Each state is stored once, or with a horizon once per step.

    Args:
        step: A function that is called once for each state, and returns a node or a payoff. Within
            the node, `goto(state)` ends the step.
        horizon: The number of steps after which a `goto` is a leaf with payoff 0. Without a
            horizon, states may recur and an episode may be infinite, unless some strategy could
            then collect unbounded undiscounted reward.
        clock: Whether a horizon adds the step to each infoset's name, as in "step 3, blind". Unlike
            in `load`, the agent does not observe the step by default.
        discount: The reward of step t, counted from 0, is weighted by `discount ** t`.
        agent_of: A function from an infoset's name to its agent's name. By default there is one
            agent.
        max_states: The maximum number of states. Exceeding it raises an error.
        max_nodes: The maximum number of nodes in the unrolled tree.
    """
    if not callable(step):
        raise validation.make_argument_error("step", "a function from a state to a node", step)
    horizon = validation.validate_horizon(horizon)
    discount = validation.validate_discount(discount)
    max_nodes = validation.validate_max_nodes(max_nodes)
    state_index = _StateIndex(horizon, validation.validate_integer("max_states", max_states, 1))
    goto(start)
    state_index.intern_state(start)
    with Progress("Exploring") as progress:
        builder = ProblemBuilder(str(title), progress, state_index.intern_state, agent_of)
        if validation.validate_bool("clock", clock):
            builder.graph_builder.show_step()
        with Progress("So far", "states") as state_progress:
            memory_monitor = MemoryMonitor(state_progress, SIZE_ADVICE)
            while state_index.queue:
                state, depth = state_index.queue.popleft()
                state_index.depth = depth + 1
                try:
                    builder.add_state(_make_step_root(step(state)), escape_surrogates(state))
                except InputError as error:
                    raise error.with_location(f"step({_STATE_REPR.repr(state)})") from error
                except Exception as error:
                    error.add_note(f"Raised by step({_STATE_REPR.repr(state)}).")
                    raise
                memory_monitor.check_memory(len(state_index))
        return builder.finish(max_nodes, horizon, discount)
