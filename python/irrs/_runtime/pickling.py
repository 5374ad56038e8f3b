"""The format of pickles: a public class, and a versioned `dict` with explicit keys.

The keys are stored data, and are independent of the names of attributes. A change to them needs a
new `STATE_VERSION`, a migration in `irrs._pickle_migration` and a fixture.
"""

import pickle
from typing import Any

STATE_VERSION = 1

type State = dict[str, Any]


def add_state_version(state: State) -> State:
    return {"version": STATE_VERSION, **state}


def reduce_to_state(public_class: type, state: State) -> tuple[Any, ...]:
    """Returns a result for `__reduce__` that calls `__setstate__` on a new `public_class`."""
    return object.__new__, (public_class,), add_state_version(state)


def check_state_version(state: State) -> None:
    if state["version"] > STATE_VERSION:
        raise pickle.UnpicklingError(
            f"the pickle has format version {state['version']}, and this irrs reads up to version "
            f"{STATE_VERSION}; upgrade irrs"
        )
