"""Converts games and policies from and to OpenSpiel, which is imported on first use."""

from collections.abc import Callable, Hashable
from itertools import compress
from typing import Any, Literal

from irrs._api.coercion import coerce_team_array, extract_distributions, get_problem_data
from irrs._api.problem import Problem, Strategy
from irrs._interop.openspiel import graph, tree
from irrs._io.openspiel import policies
from irrs._io.openspiel.games import convert_openspiel_errors, load_sequential_game
from irrs._io.openspiel.keys import make_infoset_namer
from irrs._io.strategy_matching import match_strategy
from irrs._io.strategy_reader import is_named_strategy, parse_strategy
from irrs._model.problem_data import OpenSpielSource, ProblemData
from irrs._model.tables import make_distributions
from irrs._runtime import validation
from irrs._runtime.errors import InputError


def from_openspiel(
    game: Any,
    payoff: validation.Payoff = None,
    *,
    infoset: Callable[[Any], str] | Literal["observation"] | None = None,
    state: Callable[[Any], Hashable] | Literal["observations"] | None = None,
    max_nodes: int | None = None,
) -> Problem:
    """Return the problem for an OpenSpiel game or its name. All players form one team.

    Without `state`, the problem is the full game tree. With `state`, each state is stored once, so
    the tree may be of any size.

    Args:
        payoff: As in `load`.
        infoset: The information of the acting player: a function from a state to a string, or
            "observation" for the player's observation string. The default is the information state.
            The player also observes the legal actions. If only those distinguish two infosets, the
            names end with the legal actions in brackets.
        state: A function from a state to a key, or "observations" for the acting player with all
            players' observation strings, and with the move number if the game depends on it. States
            with equal keys are merged into one node, so they must have identical subgames. Every
            such pair must have the same acting player, infoset and actions, and a sample of pairs
            is compared by random rollouts.
        max_nodes: The maximum number of nodes in the unrolled tree.
    """
    player_selection = validation.validate_payoff(payoff)
    max_nodes = validation.validate_max_nodes(max_nodes)
    with convert_openspiel_errors(f"{game}: OpenSpiel cannot enumerate the game tree"):
        sequential_game = load_sequential_game(game)
        if state is None:
            problem = tree.build_tree_problem(
                sequential_game,
                make_infoset_namer(sequential_game, infoset),
                player_selection,
                max_nodes,
            )
        else:
            problem = graph.build_graph_problem(
                sequential_game,
                make_infoset_namer(sequential_game, infoset),
                state,
                player_selection,
                max_nodes,
            )
    problem._data.openspiel_source = OpenSpielSource(game, infoset, state)
    return problem.maximize(payoff) if validation.is_named_payoff(payoff) else problem


def _check_complete_players(data: ProblemData, strategy: Strategy) -> None:
    """Reject a named strategy that omits some of a player's infosets, as a truncated file does."""
    # A controller has no rules for the infosets that it never reaches.
    if not is_named_strategy(strategy) or (parsed := parse_strategy(strategy)).is_controller:
        return
    is_present = match_strategy(data, parsed, optional_infosets=True)[1]
    players = {infoset.agent for infoset in compress(data.labelled_infosets, is_present)}
    for infoset, has_distribution in zip(data.labelled_infosets, is_present, strict=True):
        if not has_distribution and (infoset.agent in players or not players):
            raise InputError(
                f"the infoset {infoset.name!r} is missing. Pass a distribution for "
                f"every infoset of {infoset.agent}",
                argument="strategy",
            )


def to_openspiel(
    game: Any,
    strategy: Strategy,
    *,
    infoset: Callable[[Any], str] | Literal["observation"] | None = None,
) -> Any:
    """Return `strategy` as an OpenSpiel policy for `game`, which is a game or its name.

    `strategy` is for `from_openspiel(game)`, or is an answer for a `merge` of that problem. It may
    omit entire players, who then play uniformly. The adversary of an answer also plays uniformly,
    because its best response is specific to that one strategy. For the inverse conversion, call
    `problem.strategy(policy)`.

    The policy is a `TabularPolicy`, unless the problem was created with `infoset` or `state`, or by
    `generate.phantom`. In those cases the policy looks up each state on demand. OpenSpiel's
    `PolicyBot` converts either kind to a bot.

    Args:
        infoset: The function with which the problem was created. An answer stores it, but a file
            does not.
    """
    source_problem, distributions = get_problem_data(strategy), extract_distributions(strategy)
    source = OpenSpielSource(game, infoset)
    if source_problem is not None and infoset is None:
        source = source_problem.openspiel_source._replace(game=game)
    with convert_openspiel_errors(f"{game}: OpenSpiel cannot make a policy"):
        sequential_game = load_sequential_game(game)
        source = policies.infer_keys(source, distributions or ())
        if source.has_keys:
            if distributions is None:
                raise validation.make_argument_error(
                    "strategy",
                    "an answer, or a memoryless strategy keyed by infoset name",
                    strategy,
                )
            from irrs._interop.openspiel.keyed_policy import KeyedPolicy

            return KeyedPolicy(
                sequential_game,
                source.infoset,
                distributions,
                is_ordered=source_problem is not None,
            )
        data = from_openspiel(game, "sum")._data
        adversary = None if source_problem is None else source_problem.adversary
        data = data.against(adversary if adversary in data.agents else None)
        team_strategy = coerce_team_array(data, strategy, "strategy", allow_missing=True)
        if source_problem is None and distributions is not None:
            _check_complete_players(data, strategy)
        return policies.make_tabular_policy(
            sequential_game, make_distributions(data, team_strategy)
        )
