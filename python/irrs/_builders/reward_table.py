"""Encodes rewards for the core: as a scalar, or as the key of an interned reward vector."""

import itertools
from collections.abc import Collection
from typing import NamedTuple

from irrs._core import GraphBuilder
from irrs._model.payoffs import DEFAULT_PAYOFF_NAME, Totals


class PayoffSpec(NamedTuple):
    names: list[str]
    # None if the objective is ambiguous.
    weights: list[float] | None
    # Whether `names` includes the default payoff, which receives scalar rewards.
    has_unnamed: bool


class RewardTable:
    """Passes scalar rewards through until a payoff is named, then assigns them to "payoff"."""

    def __init__(self, graph_builder: GraphBuilder) -> None:
        self._graph_builder = graph_builder
        self._payoff_indices = {DEFAULT_PAYOFF_NAME: 0}
        self._weights: Totals | None = None
        self._uses_reward_keys = False
        self._has_unnamed = False
        # The names that are first in some reward vector. A scalar counts as the default payoff.
        self.leading_names: set[str] = set()

    def declare(self, names: Collection[str]) -> None:
        """Register payoff `names` in order of first occurrence. Must precede their `encode`."""
        self.leading_names.update(itertools.islice(names, 1))
        for name in names:
            self._has_unnamed |= name == DEFAULT_PAYOFF_NAME
            self._payoff_indices.setdefault(name, len(self._payoff_indices))
        if not self._uses_reward_keys:
            self._graph_builder.intern_rewards([])
            self._uses_reward_keys = True

    def set_weights(self, weights: Totals) -> None:
        """Declare the payoffs in `weights`, and make their weighted sum the utility."""
        self.declare(weights)
        self._weights = weights

    def encode(self, reward: float | Totals) -> float:
        """Return `reward` as the core expects it: a scalar, or the key of its reward vector."""
        if isinstance(reward, dict):
            return self._graph_builder.intern_rewards(
                [(self._payoff_indices[name], amount) for name, amount in reward.items()]
            )
        if not reward:
            return reward
        self._has_unnamed = True
        self.leading_names.add(DEFAULT_PAYOFF_NAME)
        return (
            self._graph_builder.intern_rewards([(0, reward)]) if self._uses_reward_keys else reward
        )

    def get_payoff_spec(self, agents: Collection[str] = ()) -> PayoffSpec:
        """Return the payoff names and their weights.

        Unless `set_weights` was called, the objective is the first name of every reward vector. The
        objective is ambiguous if a payoff has the name of one of the `agents`, since those agents
        may be adversaries.
        """
        has_unnamed = self._has_unnamed or len(self._payoff_indices) == 1
        names = list(self._payoff_indices)[not has_unnamed :]
        weights = self._weights
        if weights is None:
            is_ambiguous = len(self.leading_names) > 1 or any(name in agents for name in names)
            if is_ambiguous and len(names) > 1:
                return PayoffSpec(names, None, has_unnamed)
            weights = {next(iter(self.leading_names), names[0]): 1.0}
        return PayoffSpec(names, [weights.get(name, 0.0) for name in names], has_unnamed)
