"""The node types of a problem, and their public constructors."""

import itertools
import reprlib
import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from irrs._model.payoffs import DEFAULT_PAYOFF_NAME, Totals, validate_rewards
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_surrogates

# A probability sum within this distance of 1 is treated as rounded, and is rescaled.
PROBABILITY_SUM_TOLERANCE = 1e-5


class Node:
    """A node of a problem, created by `decision`, `chance`, `leaf`, `reward` or `goto`.

    A node may have several parents, and is then stored once.
    """

    __slots__ = ("__weakref__",)


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Leaf(Node):
    payoff: float | Totals

    def __repr__(self) -> str:
        return f"<Node: {self.payoff}>"


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class InnerNode(Node):
    """A decision node, or a chance node if `infoset` is None."""

    infoset: str | None
    actions: tuple[str, ...]
    children: tuple[Node, ...]
    probabilities: tuple[float, ...]

    def __repr__(self) -> str:
        kind = "chance" if self.infoset is None else f"decision at {self.infoset!r}"
        return f"<Node: {kind}, actions {self.actions}>"


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Reward(Node):
    amount: float | Totals
    # The successor, which is never a `Reward`.
    node: Node
    # If `amount` is a sum of nested rewards: the first payoff name of each summand.
    inner_leading_names: frozenset[str] = frozenset()

    def __repr__(self) -> str:
        return f"<Node: reward {self.amount}, then {self.node}>"


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Goto(Node):
    state: Hashable

    def __repr__(self) -> str:
        return f"<Node: goto {self.state!r}>"


type RewardValue = float | Mapping[str, float]
type Subtree = Node | RewardValue


def normalize_probabilities(probabilities: Sequence[float]) -> Sequence[float]:
    """Rescale `probabilities` to sum to 1, unless they do up to floating-point rounding.

    Raises:
        InputError: The sum differs from 1 by more than `PROBABILITY_SUM_TOLERANCE`.
    """
    total = sum(probabilities)
    if abs(total - 1) <= len(probabilities) * sys.float_info.epsilon:
        return probabilities
    if not abs(total - 1) <= PROBABILITY_SUM_TOLERANCE + sys.float_info.epsilon:
        raise InputError(
            f"a chance node: the probabilities {reprlib.repr(probabilities)} sum to {total:.9g}, "
            f"which differs from 1 by more than {PROBABILITY_SUM_TOLERANCE:g}; write exact "
            "fractions such as 1/3, or add an outcome for the remaining probability"
        )
    return [probability / total for probability in probabilities]


def _validate_reward(location: str, value: object) -> float | Totals:
    # The check for a number comes first, because `isinstance` with `Mapping` is much slower.
    if not isinstance(value, (float, int)) and isinstance(value, Mapping):
        return validate_rewards(location, value)
    return validation.validate_number(location, value)


def _add_rewards(left: float | Totals, right: float | Totals) -> float | Totals:
    """Return the sum of two rewards, each a scalar or a reward vector."""
    if not isinstance(left, dict) and not isinstance(right, dict):
        return left + right
    total: Totals = {}
    for summand in left, right:
        reward_vector = (
            summand
            if isinstance(summand, dict)
            else {DEFAULT_PAYOFF_NAME: summand}
            if summand
            else {}
        )
        for name, amount in reward_vector.items():
            total[name] = total.get(name, 0.0) + amount
    return total


def _get_leading_names(value: float | Totals) -> frozenset[str]:
    """Return the first payoff name of `value`, or no name if `value` is 0 or empty."""
    names = value if isinstance(value, dict) else [DEFAULT_PAYOFF_NAME] * bool(value)
    return frozenset(itertools.islice(names, 1))


def coerce_node(location: str, value: object) -> Node:
    return (
        value
        if isinstance(value, Node)
        else Leaf(_validate_reward(f"{location} (a node or payoff)", value))
    )


def leaf(payoff: RewardValue) -> Node:
    """Return a terminal node. A number or a mapping is accepted wherever a leaf is.

    A mapping such as `{"gain": 4, "risk": 1}` sets several payoffs, and omitted payoffs are 0. A
    nonzero number is assigned to the payoff "payoff". If every reward lists the same name first,
    and no payoff has an agent's name, that name is the objective. Otherwise the objective is the
    only payoff without a constraint, or must be selected with `Problem.maximize`.
    """
    return Leaf(_validate_reward("payoff", payoff))


def reward(amount: RewardValue, node: Subtree) -> Node:
    """Return a node that adds `amount` to the total, whatever follows, and continues at `node`.

    `amount` is a number, or a mapping as in `leaf`.
    """
    validated_amount = _validate_reward("amount", amount)
    successor = coerce_node("the successor of a reward", node)
    if isinstance(successor, Reward):
        leading_names = _get_leading_names(validated_amount) | _get_leading_names(successor.amount)
        return Reward(
            _add_rewards(validated_amount, successor.amount),
            successor.node,
            leading_names | successor.inner_leading_names,
        )
    return Reward(validated_amount, successor)


def goto(state: Hashable) -> Node:
    """Return a node that ends a step of `explore`. The next step begins in the hashable `state`."""
    try:
        hash(state)
    except TypeError:
        raise validation.make_argument_error(
            "state", "hashable, such as a number or a tuple", state
        ) from None
    return Goto(state)


def _make_inner_node(
    infoset: str | None, branches: Sequence[tuple[object, object]], probabilities: Sequence[float]
) -> Node:
    location = "a chance node" if infoset is None else f"infoset {infoset!r}"
    actions = tuple(escape_surrogates(action) for action, _ in branches)
    if not actions or len(set(actions)) < len(actions):
        raise InputError(
            f"needs one or more actions with distinct names, not {actions}", location=location
        )
    children = tuple(
        child if isinstance(child, Node) else coerce_node(f"{location}: action {action!r}", child)
        for action, child in branches
    )
    return InnerNode(infoset, actions, children, tuple(probabilities))


def decision(
    infoset: str, actions: Mapping[str, Subtree] | None = None, /, **named: Subtree
) -> Node:
    """Return a decision node, whose actions are passed as keywords or as a mapping.

    The agent cannot distinguish nodes with the same `infoset` name. Such nodes must have the same
    actions, in any order.
    """
    if not isinstance(actions, Mapping | None):
        raise validation.make_argument_error("actions", "a mapping from names to nodes", actions)
    return _make_inner_node(
        escape_surrogates(infoset), [*(actions or {}).items(), *named.items()], ()
    )


def chance(
    outcomes: Mapping[str, tuple[float, Subtree]] | Iterable[tuple[float, Subtree]] = (),
    /,
    **named: tuple[float, Subtree],
) -> Node:
    """Return a chance node, in which each outcome is a pair of a probability and a node.

    Pass the outcomes as keywords, as a mapping or as a list. The probabilities must sum to 1 within
    1e-5, and are rescaled to remove that difference.
    """
    try:
        named_outcomes = (
            outcomes.items() if isinstance(outcomes, Mapping) else enumerate(outcomes, 1)
        )
        flat_outcomes = [
            (name, probability, child)
            for name, (probability, child) in [*named_outcomes, *named.items()]
        ]
    except TypeError, ValueError:
        raise validation.make_argument_error(
            "outcomes", "pairs (probability, node)", outcomes or named
        ) from None
    probabilities = [
        validation.validate_number(f"probability of {name!r}", probability, 0)
        for name, probability, _ in flat_outcomes
    ]
    branches = [(name, child) for name, _, child in flat_outcomes]
    return _make_inner_node(
        None, branches, normalize_probabilities(probabilities) if branches else ()
    )
