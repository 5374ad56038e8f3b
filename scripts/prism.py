"""Measures the table on PRISM models in docs/results.md.

Usage: prism.py DIRECTORY irrs | prism.py DIRECTORY saynt PYTHON

DIRECTORY contains the models and expected.csv, which lists each model's objective. PYTHON is an
interpreter with PAYNT 0.4.3 installed. SAYNT is the mode of PAYNT that uses Storm.
"""

import csv
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import irrs

TIME_LIMIT_SECONDS = 60
# A SAYNT iteration runs PAYNT's search, and then Storm's belief exploration with PAYNT's controller
# as the cut-off. Only one iteration runs, since the iterative mode hangs with the stormpy on PyPI.
PAYNT_SECONDS = 50
GRACE_PERIOD_SECONDS = 30
# PAYNT 0.4.3 uses a class by its old name in this mode, and 0.5.0 cannot run the mode at all.
PAYNT_LAUNCHER = """
import paynt.cli, paynt.quotient.fsc as fsc
fsc.FSC = fsc.FscFactored
paynt.cli.main()
"""

Row = dict[str, str]


class SayntController(NamedTuple):
    value: float
    size: int


def measure_irrs(directory: Path, row: Row) -> str:
    problem = irrs.load(directory / row["file"], objective=row["objective"])
    frontier = irrs.solve_memory(problem, time_limit=TIME_LIMIT_SECONDS)
    cells = (
        f"{abs(frontier.value):.6g} | {frontier.controller().memory} | {abs(frontier.bound):.6g}"
    )
    return f"| {row['file']} | {cells} | {frontier.status} |"


def measure_saynt(directory: Path, row: Row, interpreter: str) -> str:
    """Return a table row with the best controller that either PAYNT or Storm reported."""
    with tempfile.TemporaryDirectory() as temporary_directory:
        shutil.copy(directory / row["file"], temporary_directory)
        Path(temporary_directory, "sketch.props").write_text(row["objective"])
        mode_flags = ["--fsc-synthesis", "--storm-pomdp", "--get-storm-result", str(PAYNT_SECONDS)]
        command = [
            interpreter,
            "-u",
            "-c",
            PAYNT_LAUNCHER,
            temporary_directory,
            "--sketch",
            row["file"],
            *mode_flags,
        ]
        try:
            output = subprocess.run(
                command, capture_output=True, timeout=TIME_LIMIT_SECONDS + GRACE_PERIOD_SECONDS
            ).stdout
        except subprocess.TimeoutExpired as timeout_error:
            output = timeout_error.stdout or b""
    matches = re.findall(rb"Value = ([-.\de]+) .*?FSC size = (\d+)", output)
    controllers = [SayntController(float(value), int(size)) for value, size in matches]
    sign = 1 if "min=?" in row["objective"] else -1
    best = min(
        controllers, key=lambda controller: (sign * controller.value, controller.size), default=None
    )
    return f"| {row['file']} | " + (f"{best.value:.6g} | {best.size:,} |" if best else "none | |")


def main(directory: Path, interpreter: str | None) -> None:
    rows = list(csv.DictReader((directory / "expected.csv").read_text().splitlines()))
    # SAYNT is single-threaded, so two models run concurrently.
    with ThreadPoolExecutor(2 if interpreter else 1) as pool:
        for line in pool.map(
            lambda row: (
                measure_saynt(directory, row, interpreter)
                if interpreter
                else measure_irrs(directory, row)
            ),
            rows,
        ):
            print(line, flush=True)


if __name__ == "__main__":
    match sys.argv[1:]:
        case [directory, "irrs"]:
            main(Path(directory), None)
        case [directory, "saynt", interpreter]:
            main(Path(directory), interpreter)
        case _:
            sys.exit(__doc__)
