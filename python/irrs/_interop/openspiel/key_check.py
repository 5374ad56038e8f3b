"""Checks by random rollouts that two states with the same key have identical subgames."""

import math
import random
from typing import Any, NamedTuple

from irrs._io.openspiel.keys import InfosetNamer, format_state_history
from irrs._runtime.errors import InputError


class _SamplingSchedule(NamedTuple):
    """Pair n is compared with probability `max(exhaustive_pair_count / n, min_probability)`."""

    exhaustive_pair_count: int
    min_probability: float


SAMPLING_SCHEDULE = _SamplingSchedule(exhaustive_pair_count=2000, min_probability=0.005)
MAX_ROLLOUT_STEPS = 200


class KeyConflictError(InputError):
    """Two states have the same key but different subgames."""


def has_intermediate_rewards(game: Any) -> bool:
    """Return whether `game` has per-step rewards, so a state key can omit the past returns."""
    return str(game.get_type().reward_model).endswith(".REWARDS")


class SubgameComparator:
    def __init__(self, game: Any, get_infoset_name: InfosetNamer) -> None:
        self._game, self._get_infoset_name = game, get_infoset_name
        self._has_intermediate_rewards = has_intermediate_rewards(game)
        self._rng = random.Random(0)
        self._pair_count = 0

    def compute_signature(self, state: Any) -> int:
        """Hash the acting player, infoset and actions, which are compared for every pair."""
        name = None if state.is_chance_node() else self._get_infoset_name(state)
        return hash((state.current_player(), name, *state.legal_actions()))

    def sample_pair(self) -> bool:
        """Count one more pair of states, and return whether to compare that pair."""
        self._pair_count += 1
        exhaustive_pair_count, min_probability = SAMPLING_SCHEDULE
        sample = self._rng.random()
        return sample < min_probability or sample * self._pair_count < exhaustive_pair_count

    def check_equivalent(self, history: list[int], state: Any) -> None:
        """Raise `KeyConflictError` if a rollout distinguishes `state` from its representative.

        `history` leads to the representative: the first state with the same key.
        """
        rollout_states = self._game.new_initial_state(), state.clone()
        for action in history:
            rollout_states[0].apply_action(action)
        initial_returns = (
            [rollout_state.returns() for rollout_state in rollout_states]
            if self._has_intermediate_rewards
            else None
        )
        rollout_actions: list[int] = []
        while not (difference := self._find_difference(*rollout_states, initial_returns)):
            if rollout_states[0].is_terminal() or len(rollout_actions) == MAX_ROLLOUT_STEPS:
                return
            rollout_actions.append(self._rng.choice(rollout_states[0].legal_actions()))
            for rollout_state in rollout_states:
                rollout_state.apply_action(rollout_actions[-1])
        rollout_text = (
            f"after the actions {rollout_actions}" if rollout_actions else "before any action"
        )
        raise KeyConflictError(
            f"state: the histories {history} and {format_state_history(state)} have the same "
            f"key, but {rollout_text} {difference}. Pass a function as state= whose keys "
            "distinguish them"
        )

    def _find_difference(
        self, left: Any, right: Any, initial_returns: list[list[float]] | None
    ) -> str:
        """Return a description of the first difference between the states, or "" if none."""
        if left.current_player() != right.current_player():
            if left.is_terminal() or right.is_terminal():
                return "only one of the states is terminal"
            return "their acting players differ"
        if initial_returns or left.is_terminal():
            rewards = [state.returns() for state in (left, right)]
            for returns, baseline in zip(rewards, initial_returns or (), strict=False):
                returns[:] = map(float.__sub__, returns, baseline, strict=True)
            if rewards[0] != rewards[1] and not all(map(_is_close, *rewards, strict=True)):
                return f"their rewards are {rewards[0]} and {rewards[1]}"
        if left.is_terminal():
            return ""
        if left.legal_actions() != right.legal_actions():
            return "their legal actions differ"
        if left.is_chance_node():
            probabilities = (
                [probability for _, probability in state.chance_outcomes()]
                for state in (left, right)
            )
            return (
                ""
                if all(map(_is_close, *probabilities, strict=True))
                else "their outcome probabilities differ"
            )
        names = self._get_infoset_name(left), self._get_infoset_name(right)
        return "" if names[0] == names[1] else "their infosets are {!r} and {!r}".format(*names)


def _is_close(left: float, right: float) -> bool:
    return math.isclose(left, right, abs_tol=1e-12)
