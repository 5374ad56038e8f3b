"""A status line for long-running tasks, on a terminal or in a notebook.

Tasks nest, and the line shows the active tasks from the outermost to the innermost.
"""

import sys
import threading
import time
from typing import Any, ClassVar, Self

from irrs._runtime.escaping import escape_control_characters

# The time from the start of the outermost task until the status line appears.
DISPLAY_DELAY_SECONDS = 0.5
# The minimum time between updates in a notebook, where each update sends a message.
NOTEBOOK_UPDATE_INTERVAL_SECONDS = 0.25


class _TerminalLine:
    def __init__(self) -> None:
        from rich.console import Console
        from rich.status import Status

        self._status = Status("", console=Console(stderr=True))
        self._status.start()

    def show(self, line: str) -> None:
        from rich.text import Text

        self._status.update(Text(line))

    def close(self) -> None:
        self._status.stop()


class _NotebookLine:
    def __init__(self) -> None:
        self._output = sys.modules["IPython.display"].display({}, raw=True, display_id=True)
        self._last_update_time = -NOTEBOOK_UPDATE_INTERVAL_SECONDS

    def show(self, line: str) -> None:
        if time.monotonic() - self._last_update_time >= NOTEBOOK_UPDATE_INTERVAL_SECONDS:
            self._last_update_time = time.monotonic()
            self._output.update({"text/plain": line}, raw=True)

    def close(self) -> None:
        self._output.update({"text/plain": ""}, raw=True)


def _create_status_line() -> _TerminalLine | _NotebookLine | None:
    ipython: Any = sys.modules.get("IPython")
    if "IPython.display" in sys.modules and hasattr(ipython.get_ipython(), "kernel"):
        return _NotebookLine()
    return _TerminalLine() if sys.stderr and sys.stderr.isatty() else None


class Progress:
    """A context manager and callback for a task's completed units, and optional value and bound."""

    _active_tasks: ClassVar[list[Progress]] = []
    _status_line: ClassVar[_TerminalLine | _NotebookLine | None] = None

    def __init__(self, task: str, unit: str = "nodes") -> None:
        self.task = task
        self._unit = unit
        self.text = task
        self.start_time = time.monotonic()

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._active_tasks.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        if self in self._active_tasks:
            self._active_tasks.remove(self)
            if not self._active_tasks and Progress._status_line:
                Progress._status_line.close()
                Progress._status_line = None

    def __call__(
        self, completed_count: int, value: float | None = None, bound: float | None = None
    ) -> None:
        details = [f"{completed_count:,} {self._unit}"] if completed_count else []
        metrics = ("value", value), ("bound", bound)
        details += [f"{name} {metric:.9g}" for name, metric in metrics if metric is not None]
        self.text = f"{self.task}: {', '.join(details)}" if details else self.task
        elapsed_seconds = (
            time.monotonic() - self._active_tasks[0].start_time if self in self._active_tasks else 0
        )
        if elapsed_seconds >= DISPLAY_DELAY_SECONDS and (
            line := Progress._status_line or _create_status_line()
        ):
            Progress._status_line = line
            texts = (progress.text for progress in self._active_tasks)
            line.show(escape_control_characters(" | ".join([f"{elapsed_seconds:.0f} s", *texts])))
