"""A policy that looks up each state on demand. Importing this module imports OpenSpiel."""

from typing import Any

from open_spiel.python.policy import Policy

from irrs._io.openspiel.keys import make_infoset_namer
from irrs._io.openspiel.lookup import look_up_distribution
from irrs._model.tables import Distributions
from irrs._runtime.errors import InputError

MISMATCH_ADVICE = "Pass to_openspiel the game and the infoset= with which the problem was created"


class KeyedPolicy(Policy):  # type: ignore[misc]
    """Follows `strategy`. A player with no infoset in `strategy` plays uniformly."""

    def __init__(
        self, game: Any, infoset: object, strategy: Distributions, is_ordered: bool
    ) -> None:
        super().__init__(game, list(range(game.num_players())))
        self._infoset, self._strategy, self._is_ordered = infoset, strategy, is_ordered
        self._get_name = make_infoset_namer(game, infoset)
        self._players = {name.partition(" ")[0] for name in strategy}
        valid_players = {f"P{player + 1}" for player in self.player_ids}
        for name in (name for name in strategy if name.partition(" ")[0] not in valid_players):
            raise InputError(
                f"the infoset {name!r} belongs to no player of {game}. {MISMATCH_ADVICE}"
            )

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return KeyedPolicy, (self.game, self._infoset, self._strategy, self._is_ordered)

    def action_probabilities(self, state: Any, player_id: int | None = None) -> dict[int, float]:
        if state.is_simultaneous_node():
            raise InputError(
                "the policy is for the turn-based form of the game, which is policy.game"
            )
        distribution = look_up_distribution(
            state, self._get_name, self._strategy, is_ordered=self._is_ordered
        )
        if distribution is not None:
            return distribution
        if f"P{state.current_player() + 1}" in self._players:
            raise InputError(
                f"the strategy has no infoset {self._get_name(state)!r}. {MISMATCH_ADVICE}"
            )
        return dict.fromkeys(state.legal_actions(), 1 / len(state.legal_actions()))
