"""Converts between OpenSpiel policies and strategies keyed by names."""

import random
from collections import Counter
from collections.abc import Container, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from irrs._io.openspiel.games import convert_openspiel_errors, load_sequential_game
from irrs._io.openspiel.keys import (
    format_state_history,
    has_observations,
    make_infoset_namer,
    make_state_key,
)
from irrs._io.openspiel.lookup import locate_infoset, look_up_distribution
from irrs._model.problem_data import OpenSpielSource, ProblemData
from irrs._model.tables import Distributions
from irrs._runtime.errors import InputError
from irrs._runtime.progress import Progress

# The number of random moves that `infer_keys` samples.
SAMPLED_MOVE_COUNT = 1000


class _InfosetKey(NamedTuple):
    name: str
    action_ids: tuple[int, ...]


class _PolicyEntry(NamedTuple):
    probabilities: list[float]
    # The history of the state in which the policy was queried.
    history: str


def _iter_decision_states(game: Any, source: OpenSpielSource) -> Iterator[Any]:
    """Yields each decision state. Of states with equal state keys, only the first is expanded."""
    compute_key = None if source.state is None else make_state_key(game, source.state)
    visited_keys, stack = set(), [game.new_initial_state()]
    with Progress(f"Traversing {game}", "states") as progress:
        expanded_count = 0
        while stack:
            state = stack.pop()
            if state.is_terminal():
                continue
            if state.is_player_node():
                yield state
            if compute_key:
                if (key := compute_key(state)) in visited_keys:
                    continue
                visited_keys.add(key)
            progress(expanded_count := expanded_count + 1)
            stack.extend(state.child(action) for action in reversed(state.legal_actions()))


def infer_keys(source: OpenSpielSource, names: Container[str]) -> OpenSpielSource:
    """Returns `source` with observation keys if the infoset `names` are observations.

    Saved files do not record the key arguments of `from_openspiel`.
    """
    if source.has_keys:
        return source
    game = load_sequential_game(source.game)
    if not has_observations(game):
        return source
    # Information states and observations can be equal early in a game, so the kind of key that
    # matches `names` more often is selected.
    match_counts: Counter[str | None] = Counter()
    state, rng = game.new_initial_state(), random.Random(0)
    for _ in range(SAMPLED_MOVE_COUNT):
        for infoset in (None, "observation") if state.is_player_node() else ():
            with suppress(InputError):
                match_counts[infoset] += (
                    locate_infoset(state, make_infoset_namer(game, infoset), names)[0] in names
                )
        if not state.is_terminal():
            state.apply_action(rng.choice(state.legal_actions()))
        state = game.new_initial_state() if state.is_terminal() else state
    uses_observations = match_counts["observation"] > match_counts[None]
    return (
        OpenSpielSource(source.game, "observation", "observations") if uses_observations else source
    )


def _get_action_probabilities(policy: Any, state: Any) -> dict[int, float]:
    """Returns the probabilities of `policy` in `state`, by action id.

    The policy of a simultaneous-move game may be for that game or for its turn-based form.
    """
    if not hasattr(state, "simultaneous_game_state"):
        return dict(policy.action_probabilities(state))
    with suppress(Exception):
        if probabilities := dict(policy.action_probabilities(state)):
            return probabilities
    return dict(
        policy.action_probabilities(state.simultaneous_game_state(), state.current_player())
    )


def read_policy(policy: Any, data: ProblemData) -> Distributions:
    distributions: Distributions = {}
    entries: dict[_InfosetKey, _PolicyEntry] = {}
    names = {infoset.name for infoset in data.infosets}
    with convert_openspiel_errors("OpenSpiel cannot evaluate the policy"):
        game = load_sequential_game(getattr(policy, "game", data.openspiel_source.game))
        source = infer_keys(data.openspiel_source._replace(game=game), names)
        get_infoset_name = make_infoset_namer(game, source.infoset)
        for state in _iter_decision_states(game, source):
            key = _InfosetKey(get_infoset_name(state), tuple(state.legal_actions()))
            # A policy is a function of the information state, but not of the user's keys.
            if key in entries and source.infoset is None:
                continue
            probabilities_by_id = _get_action_probabilities(policy, state)
            probabilities = [probabilities_by_id.get(action, 0.0) for action in key.action_ids]
            if key not in entries:
                entries[key] = _PolicyEntry(probabilities, format_state_history(state))
                full_name, actions = locate_infoset(state, get_infoset_name, names)
                distributions.setdefault(full_name, dict(zip(actions, probabilities, strict=True)))
            elif (
                max(
                    abs(current - recorded)
                    for current, recorded in zip(
                        probabilities, entries[key].probabilities, strict=True
                    )
                )
                > 1e-9
            ):
                raise InputError(
                    f"the policy differs between the histories {entries[key].history} and "
                    f"{format_state_history(state)}, which are both in the infoset {key.name!r}"
                )
    return distributions


def make_tabular_policy(game: Any, distributions: Distributions) -> Any:
    from open_spiel.python.policy import TabularPolicy

    policy, get_infoset_name, filled_rows = (
        TabularPolicy(game),
        make_infoset_namer(game, None),
        set(),
    )
    for state in _iter_decision_states(game, OpenSpielSource(game)):
        if (row := policy.state_index(state)) not in filled_rows:
            filled_rows.add(row)
            distribution = (
                look_up_distribution(state, get_infoset_name, distributions, is_ordered=True) or {}
            )
            policy.action_probability_array[row][list(distribution)] = list(distribution.values())
    return policy
