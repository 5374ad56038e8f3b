"""Runs Python in a child process that does not outlive its context."""

import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO, Any


@contextmanager
def start_python_process(
    arguments: Sequence[str],
    *,
    stdin: IO[Any] | int,
    stdout: IO[Any] | int = subprocess.DEVNULL,
    stderr: IO[Any] | int = subprocess.DEVNULL,
    shutdown_timeout: float = 0.0,
) -> Iterator[subprocess.Popen[bytes]]:
    """Starts this interpreter with `arguments`, in a process group that Ctrl-C does not reach.

    On exit, a child that is still running gets SIGTERM and `shutdown_timeout` seconds to clean up,
    and is then killed.
    """
    process_group_options: dict[str, Any] = {"start_new_session": True}
    if sys.platform == "win32":
        process_group_options = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    command = [sys.executable, "-P", *arguments]
    child = subprocess.Popen(
        command, stdin=stdin, stdout=stdout, stderr=stderr, **process_group_options
    )
    try:
        yield child
    finally:
        try:
            if shutdown_timeout:
                child.terminate()
                with suppress(subprocess.TimeoutExpired):
                    child.wait(shutdown_timeout)
        finally:
            child.kill()
            with suppress(OSError):
                child.communicate()
