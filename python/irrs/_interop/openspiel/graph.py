"""Converts an OpenSpiel game to a graph, with one node for all states that have the same key."""

from array import array
from collections import deque
from collections.abc import Hashable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from irrs._api.problem import Problem
from irrs._builders.builder import Edge
from irrs._builders.memory_monitor import MemoryMonitor
from irrs._builders.reward_table import RewardTable
from irrs._core import GraphBuilder, compute_player_weights, compute_utility
from irrs._interop.openspiel.infosets import InfosetRegistry
from irrs._interop.openspiel.key_check import (
    KeyConflictError,
    SubgameComparator,
    has_intermediate_rewards,
)
from irrs._io.openspiel.keys import InfosetNamer, StateKey, make_state_key
from irrs._model.problem_data import ProblemData
from irrs._runtime.errors import InputError
from irrs._runtime.progress import Progress
from irrs._runtime.validation import PlayerSelection

type Returns = tuple[float, ...]

SIZE_ADVICE = "Choose smaller game parameters, or a state= key that merges more states"
# The maximum game length for keys with the move number, which multiplies the size of the graph by
# up to that length.
MAX_UNROLLED_MOVES = 100


class _ExploredGame(NamedTuple):
    graph_builder: GraphBuilder
    reward_table: RewardTable


class _NodeIndex:
    """Indexes state keys in breadth-first order, so that an error reports short histories."""

    def __init__(self, get_state_key: StateKey, comparator: SubgameComparator) -> None:
        self._get_state_key, self._comparator = get_state_key, comparator
        self._indices: dict[Hashable, int] = {}
        # For each node, the node and the action by which it was first reached.
        self._parents, self._actions = array("i"), array("q")
        self._signatures = array("q")
        self._move_numbers, self._is_decision = array("i"), array("b")
        self._has_merged_move_numbers = False
        self._edge_parents, self._edge_children = array("i"), array("i")
        self.queue: deque[Any] = deque()

    def intern_state(self, state: Any, parent: int, action: int) -> int:
        node_count = len(self._parents)
        index = self._indices.setdefault(self._get_state_key(state), node_count)
        signature, move_number = self._comparator.compute_signature(state), state.move_number()
        if index == node_count:
            self._signatures.append(signature)
            self._move_numbers.append(move_number)
            self._is_decision.append(not state.is_chance_node())
            self.queue.append(state)
            self._parents.append(parent)
            self._actions.append(action)
        elif self._comparator.sample_pair() or signature != self._signatures[index]:
            self._comparator.check_equivalent(self._get_history(index), state)
        self._has_merged_move_numbers |= move_number != self._move_numbers[index]
        if node_count:
            self._edge_parents.append(parent)
            self._edge_children.append(index)
        return index

    def may_depend_on_move_number(self, max_game_length: int) -> bool:
        """Return whether move numbers were merged and a path has `max_game_length` decisions."""
        if not self._has_merged_move_numbers:
            return False
        parents, children = np.asarray(self._edge_parents), np.asarray(self._edge_children)
        is_decision = np.asarray(self._is_decision, dtype=np.int64)
        path_lengths = is_decision.copy()
        while path_lengths.max() < max_game_length:
            previous_lengths = path_lengths.copy()
            np.maximum.at(path_lengths, children, previous_lengths[parents] + is_decision[children])
            if np.array_equal(path_lengths, previous_lengths):
                return False
        return True

    def _get_history(self, index: int) -> list[int]:
        actions = []
        while index:
            actions.append(self._actions[index])
            index = self._parents[index]
        return actions[::-1]


def build_graph_problem(
    game: Any,
    get_infoset_name: InfosetNamer,
    state_key: object,
    player_selection: PlayerSelection | None,
    max_nodes: int | None,
) -> Problem:
    """Return the graph for the argument `state` of `from_openspiel`.

    The key "observations" gives a smaller graph without the move number, so that variant is tried
    first.
    """
    if not callable(state_key):
        node_index = _NodeIndex(
            make_state_key(game, state_key, use_move_number=False),
            SubgameComparator(game, get_infoset_name),
        )
        with suppress(KeyConflictError):
            graph_builder, reward_table = _explore_game(
                game, get_infoset_name, node_index, player_selection
            )
            if not node_index.may_depend_on_move_number(max_length := game.max_game_length()):
                return _build_problem(graph_builder, reward_table, max_nodes)
            if max_length > MAX_UNROLLED_MOVES:
                raise InputError(
                    f"{game} ends after {max_length:,} moves, which its observations do not "
                    "include. Set a shorter horizon in the game, or pass a function as state=. A "
                    "key without the move number, such as state=str, removes the move limit",
                    argument="state",
                )
    node_index = _NodeIndex(
        make_state_key(game, state_key), SubgameComparator(game, get_infoset_name)
    )
    return _build_problem(
        *_explore_game(game, get_infoset_name, node_index, player_selection), max_nodes
    )


def _explore_game(
    game: Any,
    get_infoset_name: InfosetNamer,
    node_index: _NodeIndex,
    player_selection: PlayerSelection | None,
) -> _ExploredGame:
    graph_builder = GraphBuilder(str(game))
    infosets = InfosetRegistry(game, get_infoset_name, graph_builder)
    reward_table, player_names = RewardTable(graph_builder), infosets.player_names
    weights = compute_player_weights(len(player_names), player_selection)
    reward_table.set_weights(dict(zip(player_names, weights, strict=True)))
    uses_intermediate_rewards = has_intermediate_rewards(game)
    zero_returns = (0.0,) * len(player_names)

    @cache
    def encode_reward(returns: Returns, previous_returns: Returns) -> float:
        compute_utility(returns, player_selection)
        player_returns = zip(player_names, returns, previous_returns, strict=True)
        return reward_table.encode(
            {player: current - previous for player, current, previous in player_returns}
        )

    def make_edge(state: Any, parent: int, action: int, previous_returns: Returns) -> Edge:
        """Return the edge to `state`: a reward, and a leaf's payoff or a node index."""
        if state.is_terminal():
            return 0.0, encode_reward(tuple(state.returns()), previous_returns)
        reward = (
            encode_reward(tuple(state.returns()), previous_returns)
            if uses_intermediate_rewards
            else 0.0
        )
        return reward, node_index.intern_state(state, parent, action)

    graph_builder.add_state(make_edge(game.new_initial_state(), 0, 0, zero_returns))
    with Progress(f"Exploring {game}", "states") as progress:
        memory_monitor, expanded_count = MemoryMonitor(progress, SIZE_ADVICE), 0
        while node_index.queue:
            state = node_index.queue.popleft()
            returns = tuple(state.returns()) if uses_intermediate_rewards else zero_returns
            if state.is_chance_node():
                action_set, actions, probabilities = infosets.intern_chance_node(state)
                edges = [
                    make_edge(state.child(action), expanded_count, action, returns)
                    for action in actions
                ]
                graph_builder.add_chance(action_set, edges, probabilities)
            else:
                infoset, actions = infosets.intern_decision_node(state)
                edges = [
                    make_edge(state.child(action), expanded_count, action, returns)
                    for action in actions
                ]
                graph_builder.add_decision(infoset, edges)
            expanded_count += 1
            memory_monitor.check_memory(expanded_count)
    infosets.finish()
    return _ExploredGame(graph_builder, reward_table)


def _build_problem(
    graph_builder: GraphBuilder, reward_table: RewardTable, max_nodes: int | None
) -> Problem:
    with Progress("Building") as progress:
        payoff_spec = reward_table.get_payoff_spec()
        native = graph_builder.finish(None, 1.0, payoff_spec, max_nodes, progress)
        return Problem(ProblemData(native))
