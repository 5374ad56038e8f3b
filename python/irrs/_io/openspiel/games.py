"""Loads an OpenSpiel game in turn-based form, and converts its exceptions to `InputError`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_control_characters


def describe_openspiel_error(error: Exception) -> str:
    return escape_control_characters(" ".join(str(error).split())[:300] or type(error).__name__)


def load_sequential_game(game: Any) -> Any:
    try:
        import pyspiel
    except ImportError:
        raise InputError("OpenSpiel support requires the package open_spiel") from None
    if isinstance(game, str):
        if (name := game.partition("(")[0]) not in pyspiel.registered_names():
            raise validation.make_unknown_name_error(
                "OpenSpiel game", name, pyspiel.registered_names()
            )
        try:
            game = pyspiel.load_game(game)
        except Exception as error:
            raise InputError(
                f"OpenSpiel cannot load the game: {describe_openspiel_error(error)}",
                location=str(game),
            ) from None
    if not isinstance(game, pyspiel.Game):
        raise validation.make_argument_error("game", "an OpenSpiel game or its name", game)
    game_type = game.get_type()
    if game_type.chance_mode == pyspiel.GameType.ChanceMode.SAMPLED_STOCHASTIC:
        raise InputError(
            "the game samples its chance events, so its tree cannot be enumerated",
            location=str(game),
        )
    if game_type.dynamics == pyspiel.GameType.Dynamics.MEAN_FIELD:
        raise InputError("a mean-field game has no game tree", location=str(game))
    if game_type.dynamics == pyspiel.GameType.Dynamics.SIMULTANEOUS:
        return pyspiel.convert_to_turn_based(game)
    return game


@contextmanager
def convert_openspiel_errors(description: str) -> Iterator[None]:
    """Converts exceptions to `InputError`, since third-party games and policies raise any type."""
    try:
        yield
    except InputError, MemoryError:
        raise
    except Exception as error:
        raise InputError(f"{describe_openspiel_error(error)}", location=str(description)) from error
