"""Key functions that group OpenSpiel states into infosets and into nodes."""

from collections.abc import Callable, Hashable
from typing import Any

from irrs._io.openspiel.games import describe_openspiel_error
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_surrogates

type InfosetNamer = Callable[[Any], str]
type StateKey = Callable[[Any], Hashable]


def format_state_history(state: Any) -> str:
    return str(state.history())


def _wrap_key_errors(argument_name: str, key: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Wraps `key` so that an exception or an unhashable result is an error in `argument_name`."""

    def compute_key(state: Any) -> Any:
        try:
            result = key(state)
            hash(result)
        except Exception as error:
            raise InputError(
                f"the function fails after the history {format_state_history(state)}: "
                f"{describe_openspiel_error(error)}",
                argument=argument_name,
            ) from error
        return result

    return compute_key


def has_observations(game: Any) -> bool:
    # phantom_ttt_ir has the observation strings of phantom_ttt, but does not declare them.
    game_type = game.get_type()
    return bool(game_type.provides_observation_string or game_type.short_name == "phantom_ttt_ir")


def _require_observations(argument_name: str, game: Any) -> None:
    if not has_observations(game):
        raise InputError(
            f"{game} has no observation strings; pass a function", argument=argument_name
        )


def _make_infoset_text_getter(game: Any, infoset: object) -> Callable[[Any], object]:
    if callable(infoset):
        return _wrap_key_errors("infoset", infoset)
    if infoset is None:
        if not game.get_type().provides_information_state_string:
            raise InputError(
                "the game has no information states to use as infosets; "
                'pass infoset="observation", or a function',
                location=str(game),
            )
        return lambda state: state.information_state_string()
    if not isinstance(infoset, str) or infoset != "observation":
        raise validation.make_argument_error(
            "infoset", '"observation", or a function from a state to text', infoset
        )
    _require_observations("infoset", game)
    return lambda state: state.observation_string()


def make_infoset_namer(game: Any, infoset: object) -> InfosetNamer:
    """Returns the function from a decision state to the name of its infoset."""
    get_infoset_text = _make_infoset_text_getter(game, infoset)

    def get_infoset_name(state: Any) -> str:
        if not isinstance(text := get_infoset_text(state), str):
            raise validation.make_argument_error(
                f"infoset, after the history {format_state_history(state)}", "text", text
            )
        return f"P{state.current_player() + 1} {escape_surrogates(text)}"

    return get_infoset_name


def make_state_key(game: Any, state: object, *, use_move_number: bool = True) -> StateKey:
    """Returns the function from a non-terminal state to the key of its node.

    `use_move_number` applies to "observations". Many games end after a number of moves that no
    observation shows.
    """
    if callable(state):
        return _wrap_key_errors("state", state)
    if not isinstance(state, str) or state != "observations":
        raise validation.make_argument_error(
            "state", '"observations", or a function from a state to a key', state
        )
    _require_observations("state", game)
    players = range(game.num_players())

    def compute_key(game_state: Any) -> Hashable:
        # No observation shows the actions that a chance node is about to resolve.
        if game_state.is_chance_node():
            return "chance", *game_state.history()
        move_number = game_state.move_number() if use_move_number else None
        return (
            game_state.current_player(),
            move_number,
            *map(game_state.observation_string, players),
        )

    return compute_key


def append_action_labels(name: str, labels: tuple[str, ...]) -> str:
    """Returns `name` with `labels`, to distinguish infosets that differ only in legal actions."""
    return f"{name} [{', '.join(sorted(labels))}]"
