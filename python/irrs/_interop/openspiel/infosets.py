"""Indexes the infosets during a traversal of a game, and names them after the traversal."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from irrs._builders.builder import LabelRegistry
from irrs._builders.nodes import normalize_probabilities
from irrs._core import GraphBuilder, TreeBuilder
from irrs._io.openspiel.keys import InfosetNamer, append_action_labels


class DecisionNode(NamedTuple):
    infoset_index: int
    # OpenSpiel's action ids, in the order of the infoset's labels.
    actions: Sequence[int]


class ChanceNode(NamedTuple):
    action_set_index: int
    # OpenSpiel's ids of the outcomes.
    actions: Sequence[int]
    probabilities: Sequence[float]


class _InfosetRecord(NamedTuple):
    infoset_index: int
    labels: tuple[str, ...]
    player: int


class InfosetRegistry:
    """Splits an infoset name by action set, since a player observes the legal actions."""

    def __init__(
        self, game: Any, get_name: InfosetNamer, core_builder: TreeBuilder | GraphBuilder
    ) -> None:
        self._get_name = get_name
        self._core_builder = core_builder
        self._labels = LabelRegistry(core_builder)
        self.player_names = [f"player {number}" for number in range(1, game.num_players() + 1)]
        for player in self.player_names:
            self._labels.intern_agent(player)
        # Keyed by infoset name and action ids. Labels may reveal hidden information, so they are
        # read once per key.
        self._decision_cache: dict[tuple[str, tuple[int, ...]], DecisionNode] = {}
        # Keyed by infoset name and sorted labels.
        self._infosets: dict[tuple[str, tuple[str, ...]], _InfosetRecord] = {}

    def intern_decision_node(self, state: Any) -> DecisionNode:
        """Return the infoset and the actions of `state`, registering the infoset if it is new."""
        name, actions = self._get_name(state), state.legal_actions()
        if (node := self._decision_cache.get((name, tuple(actions)))) is None:
            labels = tuple(map(state.action_to_string, actions))
            new_record = _InfosetRecord(len(self._infosets), labels, state.current_player())
            infoset_index, label_order, _ = self._infosets.setdefault(
                (name, tuple(sorted(labels))), new_record
            )
            ordered_actions = (
                actions
                if label_order == labels
                else [actions[labels.index(label)] for label in label_order]
            )
            node = self._decision_cache[name, tuple(actions)] = DecisionNode(
                infoset_index, ordered_actions
            )
        return node

    def intern_chance_node(self, state: Any) -> ChanceNode:
        """Return the outcomes of the chance node `state`, and register its action set."""
        actions, probabilities = zip(*state.chance_outcomes(), strict=True)
        action_set = self._labels.intern_action_set(tuple(map(state.action_to_string, actions)))
        return ChanceNode(action_set, actions, normalize_probabilities(probabilities))

    def finish(self) -> None:
        infoset_counts = Counter(name for name, _ in self._infosets)
        for (name, _), (_, labels, player) in self._infosets.items():
            unique_name = append_action_labels(name, labels) if infoset_counts[name] > 1 else name
            self._core_builder.add_infoset(
                unique_name, self._labels.intern_action_set(labels), player
            )
