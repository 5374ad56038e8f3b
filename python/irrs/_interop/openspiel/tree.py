"""Converts an OpenSpiel game to its full tree, and rejects an oversized tree early."""

import math
import random
import statistics
import time
from typing import Any

from irrs._api.problem import Problem
from irrs._builders.memory_monitor import MemoryMonitor
from irrs._core import TreeBuilder, check_tree_size
from irrs._interop.openspiel.infosets import InfosetRegistry
from irrs._io.openspiel.keys import InfosetNamer
from irrs._model.problem_data import ProblemData
from irrs._runtime.errors import InputError
from irrs._runtime.formatting import format_count
from irrs._runtime.progress import Progress
from irrs._runtime.validation import PlayerSelection

SIZE_ADVICE = "Choose smaller game parameters, or merge states with infoset= and state="
# The tree size is estimated once, after unrolling for this duration.
ESTIMATION_DELAY_SECONDS = 0.2
ESTIMATION_DURATION_SECONDS = 0.3
# The estimate is the median of this number of sample means.
SAMPLE_GROUP_COUNT = 15
# A tree is rejected only if its estimated size exceeds the limit by this factor.
SAFETY_FACTOR = 2
# A tree with a smaller estimate is not rejected early, since an exact count is fast.
MIN_REJECTED_NODES = 1e7


def _sample_tree_size(game: Any, rng: random.Random) -> float:
    """Return Knuth's tree size estimate, from the branching factors along one random episode."""
    state, level_size, node_count = game.new_initial_state(), 1.0, 1.0
    while not state.is_terminal() and node_count < 1e30:
        actions = state.legal_actions()
        level_size *= len(actions)
        node_count += level_size
        state.apply_action(rng.choice(actions))
    return node_count


def _check_estimated_tree_size(game: Any, max_nodes: int | None) -> None:
    rng, deadline = random.Random(0), time.monotonic() + ESTIMATION_DURATION_SECONDS
    size_samples: list[float] = []
    while len(size_samples) < SAMPLE_GROUP_COUNT or time.monotonic() < deadline:
        size_samples.append(_sample_tree_size(game, rng))
    node_count = statistics.median(
        statistics.fmean(size_samples[group::SAMPLE_GROUP_COUNT])
        for group in range(SAMPLE_GROUP_COUNT)
    )
    try:
        check_tree_size(
            node_count / SAFETY_FACTOR if node_count > MIN_REJECTED_NODES else 0, max_nodes
        )
    except InputError:
        size_text = f"about {node_count:.0e}" if node_count < 1e30 else "over 1e+30"
        limit_text = f"max_nodes, {format_count(max_nodes)}" if max_nodes else "500 million nodes"
        raise InputError(
            f"by a sampling estimate, the game tree has {size_text} nodes, which exceeds the "
            f"limit of {limit_text}, or the free memory. {SIZE_ADVICE}",
            location=str(game),
        ) from None


def build_tree_problem(
    game: Any,
    get_infoset_name: InfosetNamer,
    player_selection: PlayerSelection | None,
    max_nodes: int | None,
) -> Problem:
    tree_builder = TreeBuilder(str(game), player_selection)
    infosets = InfosetRegistry(game, get_infoset_name, tree_builder)
    stack = [game.new_initial_state()]
    node_count = 0
    with Progress(f"Unrolling {game}") as progress:
        memory_monitor = MemoryMonitor(progress, SIZE_ADVICE)
        estimation_time = time.monotonic() + ESTIMATION_DELAY_SECONDS
        while stack:
            state = stack.pop()
            node_count += 1
            memory_monitor.check_memory(node_count)
            if time.monotonic() > estimation_time:
                _check_estimated_tree_size(game, max_nodes)
                estimation_time = math.inf
            if node_count % 2**14 == 0 or (max_nodes and node_count > max_nodes):
                check_tree_size(node_count, max_nodes)
            if state.is_terminal():
                tree_builder.push_leaf(state.returns())
                continue
            if state.is_chance_node():
                action_set, actions, probabilities = infosets.intern_chance_node(state)
                tree_builder.push_chance(action_set, probabilities)
            else:
                infoset, actions = infosets.intern_decision_node(state)
                tree_builder.push_decision(infoset)
            stack.extend(state.child(action) for action in reversed(actions))
    infosets.finish()
    return Problem(ProblemData(tree_builder.finish(infosets.player_names)))
