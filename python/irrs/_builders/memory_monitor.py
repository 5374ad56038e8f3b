"""Reports the progress of building a model, and aborts before memory is exhausted."""

import time

from irrs._core import get_free_bytes
from irrs._runtime.errors import InputError
from irrs._runtime.progress import Progress

# States have arbitrary size, so building stops after using this fraction of the free memory. The
# remainder is needed to convert the states to a problem.
MAX_MEMORY_FRACTION = 0.5
CHECK_INTERVAL_SECONDS = 0.05


class MemoryMonitor:
    def __init__(self, progress: Progress, advice: str) -> None:
        self._progress = progress
        self._advice = advice
        self._next_check_time = time.monotonic() + CHECK_INTERVAL_SECONDS
        self._initial_free_bytes: float | None = None

    def check_memory(self, state_count: int = 0) -> None:
        """Report progress and raise an `InputError` if free memory is low, once per interval.

        `state_count` is 0 if the number of states is unknown.
        """
        if time.monotonic() < self._next_check_time:
            return
        self._progress(state_count)
        free_bytes = get_free_bytes()
        self._initial_free_bytes = self._initial_free_bytes or free_bytes
        if free_bytes < (1 - MAX_MEMORY_FRACTION) * self._initial_free_bytes:
            count_text = f"{state_count:,}" if state_count else "the"
            raise InputError(
                f"{count_text} states exceed the limit of {MAX_MEMORY_FRACTION:.0%} of the free "
                f"memory, {self._initial_free_bytes / 1e9:.2f} GB. {self._advice}"
            )
        self._next_check_time = time.monotonic() + CHECK_INTERVAL_SECONDS
