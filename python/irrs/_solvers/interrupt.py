"""Handles Ctrl-C after a solver has returned its incumbent.

Input: the time since the previous interrupt. Output: a warning for a first interrupt, or
KeyboardInterrupt for a second within `SECOND_INTERRUPT_WINDOW_SECONDS`, so that the user can stop a
loop of solves.
"""

import math
import time
import warnings

SECOND_INTERRUPT_WINDOW_SECONDS = 3.0


class _LastInterrupt:
    # The `time.monotonic()` of the previous interrupt.
    timestamp = -math.inf


def handle_interrupt(stacklevel: int = 3) -> None:
    """Warn or raise KeyboardInterrupt. A public solver calls this on the status "interrupted"."""
    now = time.monotonic()
    if now - _LastInterrupt.timestamp <= SECOND_INTERRUPT_WINDOW_SECONDS:
        _LastInterrupt.timestamp = -math.inf
        raise KeyboardInterrupt
    _LastInterrupt.timestamp = now
    warnings.warn(
        "interrupted, so the result is the best strategy found; Ctrl-C again within "
        f"{SECOND_INTERRUPT_WINDOW_SECONDS:g} seconds raises KeyboardInterrupt",
        stacklevel=stacklevel,
    )
