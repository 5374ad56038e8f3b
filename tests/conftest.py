import gc
import math
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from hypothesis import settings

import irrs

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark tests that use `reference_directory` as long, because its files are mostly large."""
    for item in items:
        if "reference_directory" in item.fixturenames:
            item.add_marker("long")


@pytest.fixture
def reference_directory():
    """Return the directory of third-party problem files with known results."""
    if not os.environ.get("IRRS_REFERENCE_DIR"):
        pytest.skip("IRRS_REFERENCE_DIR is not set")
    return Path(os.environ["IRRS_REFERENCE_DIR"])


@pytest.fixture
def fixture_directory():
    return Path(__file__).parent / "fixtures"


@pytest.fixture
def schedule_interrupt(monkeypatch):
    """Return a function that schedules a SIGINT in 0.5 s.

    Installs the default SIGINT handler, because a background job ignores the signal.
    """
    monkeypatch.setattr("irrs._solvers.interrupt._LastInterrupt.timestamp", -math.inf)
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    timers = []

    def start_timer():
        # Python discards a KeyboardInterrupt raised in a finalizer, and earlier tests leave many
        # pending.
        gc.disable()
        timers.append(threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)))
        timers[-1].start()

    yield start_timer
    for timer in timers:
        timer.cancel()
    gc.enable()
    signal.signal(signal.SIGINT, previous_handler)


@pytest.fixture
def run_command(tmp_path):
    """Return a function that runs an irrs command in a directory that contains driver.efg."""
    irrs.examples.absentminded_driver().save(tmp_path / "driver.efg")

    def run_and_check(command, code=0, stdin=None):
        program, *arguments = command.split()
        path = Path(sys.executable).with_name(program)
        process = subprocess.run(
            [path, *arguments], cwd=tmp_path, input=stdin, capture_output=True, text=True
        )
        assert process.returncode == code, process.stderr
        assert "Traceback" not in process.stderr
        assert "\x1b" not in process.stdout + process.stderr
        return process

    return run_and_check
