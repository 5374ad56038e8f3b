"""Validates arguments. Each error names the argument and describes the valid values."""

import difflib
import math
import os
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import NamedTuple, TypeGuard

import numpy as np

from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_control_characters


class PlayerSelection(NamedTuple):
    """The players whose payoffs add up to the utility, counted from 1."""

    players: list[int]
    # Whether the selection is all players except `players`.
    is_complement: bool = False


class PomdpArguments(NamedTuple):
    """The validated arguments that turn a POMDP into a problem."""

    horizon: int | None
    # 0 stands for "all".
    memory: int | None
    discount: float | None


type Payoff = int | Sequence[int] | str | Mapping[str, float] | None
type FilePath = str | os.PathLike[str]

MAX_SEEDS = 10_000
MAX_THREADS = 1_024

_NAME_REPR = reprlib.Repr()
_NAME_REPR.maxstring = 100


def make_argument_error(name: str, expected: str, value: object) -> InputError:
    """Returns the error for an invalid `value`. `name` is an argument, or describes a location."""
    reason = f"must be {expected}, not {reprlib.repr(value)}"
    if name.isidentifier():
        return InputError(reason, argument=name)
    return InputError(reason, location=name)


def validate_integer(name: str, value: object, minimum: int, maximum: int = 2**63 - 1) -> int:
    if (
        isinstance(value, Integral)
        and not isinstance(value, bool)
        and minimum <= int(value) <= maximum
    ):
        return int(value)
    range_text = (
        f"of at least {minimum}" if maximum == 2**63 - 1 else f"from {minimum:,} to {maximum:,}"
    )
    raise make_argument_error(name, f"an integer {range_text}", value)


def validate_bool(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise make_argument_error(name, "True or False", value)
    return bool(value)


def validate_number(name: str, value: object, minimum: float = -math.inf) -> float:
    """Returns `value` as a finite float of at least `minimum`."""
    try:
        if isinstance(value, (float, Real)) and math.isfinite(value) and float(value) >= minimum:
            return float(value)
    except OverflowError:
        pass
    range_text = f" of at least {minimum:g}" if math.isfinite(minimum) else ""
    raise make_argument_error(name, f"a finite number{range_text}", value)


def validate_path(path: FilePath) -> str:
    try:
        return os.path.expanduser(os.fsdecode(path))  # noqa: PTH111
    except TypeError:
        raise make_argument_error("path", "a file path", path) from None


def validate_time_limit(value: object) -> float:
    """Returns the time limit `value` in seconds, where None means infinity."""
    return math.inf if value in (None, math.inf) else validate_number("time_limit", value, 0)


def validate_max_nodes(value: object) -> int | None:
    return None if value is None else validate_integer("max_nodes", value, 1)


def validate_horizon(value: object) -> int | None:
    return None if value is None else validate_integer("horizon", value, 1)


def validate_memory(value: object) -> int | None:
    """Returns the memory state count `value` in the core's encoding, where 0 means "all"."""
    if value is None or (isinstance(value, str) and value == "all"):
        return None if value is None else 0
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1:
        # The core takes a u32, and rejects the clamped count as too large too.
        return min(int(value), 2**32 - 1)
    raise make_argument_error("memory", 'a number of states of at least 1, or "all"', value)


def validate_discount(value: object) -> float:
    if isinstance(value, Real) and 0 <= float(value) <= 1:
        return float(value)
    raise make_argument_error("discount", "a number from 0 to 1", value)


def validate_threads(value: object) -> int | None:
    return None if value is None else validate_integer("threads", value, 1, MAX_THREADS)


def validate_seeds(value: object) -> list[int]:
    """Returns `value` as a list of distinct seeds. An integer `n` means `range(n)`."""
    if not isinstance(value, Iterable):
        return list(range(validate_integer("seeds", value, 1, MAX_SEEDS)))
    seeds = [
        validate_integer("seeds", seed, 0)
        for seed, _ in zip(value, range(MAX_SEEDS + 1), strict=False)
    ]
    if not 1 <= len(seeds) <= MAX_SEEDS or len(set(seeds)) < len(seeds):
        raise make_argument_error(
            "seeds", f"a count, or a list of 1 to {MAX_SEEDS:,} distinct seeds", value
        )
    return seeds


def is_named_payoff(payoff: object) -> TypeGuard[str | Mapping[str, float]]:
    """Returns whether `payoff` is a name or a mapping of weights, as `Problem.maximize` takes."""
    return isinstance(payoff, Mapping) or (isinstance(payoff, str) and payoff != "sum")


def validate_payoff(value: object) -> PlayerSelection | None:
    """Returns the players that `value` selects.

    A named payoff gives a placeholder, because its name is resolved after the problem is loaded.
    """
    if is_named_payoff(value):
        return PlayerSelection([0], is_complement=True)
    if value is None or (isinstance(value, str) and value == "sum"):
        return None if value is None else PlayerSelection([], is_complement=True)
    items = list(value) if isinstance(value, list | tuple | range | set) else [value]
    players = [int(item) for item in items if isinstance(item, Integral) and 1 <= int(item) < 2**31]
    if not players or len(set(players)) < len(items):
        expected = 'a player counted from 1, a list of distinct players, "sum", or a payoff name'
        raise make_argument_error("payoff", expected, value)
    return PlayerSelection(players)


def make_unknown_name_error(
    kind: str,
    value: object,
    valid_names: Iterable[str],
    message_suffix: str = "",
    max_listed: int = 100,
) -> InputError:
    """Returns the error for a `value` that is not in `valid_names`, with the closest match."""
    names_by_lowercase = {name.lower(): name for name in valid_names}
    close_matches = difflib.get_close_matches(str(value).lower(), names_by_lowercase, 1, cutoff=0.5)
    hint = f" Did you mean {names_by_lowercase[close_matches[0]]!r}?" if close_matches else ""
    listed_names = [
        repr(name) if "," in name else name
        for name in list(names_by_lowercase.values())[:max_listed]
    ]
    listing = escape_control_characters(", ".join(listed_names)) + (
        ", ..." if len(names_by_lowercase) > max_listed else ""
    )
    return InputError(
        f"unknown {kind} {_NAME_REPR.repr(value)}.{hint} Valid: {listing}{message_suffix}"
    )
