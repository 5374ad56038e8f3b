"""Measures the tables on `solve_memory` in docs/results.md.

Usage: memory.py DIRECTORY sarsop POMDPSOL [FILE...] | memory.py DIRECTORY teams SECONDS

DIRECTORY contains the models in pomdp/, and the lists pomdps.csv and teams.csv in memory/. POMDPSOL
is the path of SARSOP's solver, and pomdpconvert must be in the same directory. FILE arguments
replace pomdps.csv. Set OMP_NUM_THREADS=1, since two files are measured concurrently.
"""

import csv
import gzip
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import irrs
from alpha_vectors import ValueEstimate, simulate_policy

TIME_LIMIT_SECONDS = 10
# The absolute tolerance for reaching SARSOP's value, which SARSOP prints with six digits.
VALUE_TOLERANCE = 1e-4


def read_rows(directory: Path, file_name: str) -> list[dict[str, str]]:
    return list(csv.DictReader((directory / "memory" / file_name).read_text().splitlines()))


class SarsopResult(NamedTuple):
    # The last bounds that SARSOP printed.
    lower_bound: float
    upper_bound: float
    alpha_vector_count: int
    # The Monte Carlo estimate of the policy's value.
    estimate: ValueEstimate


def run_command(working_directory: str, *command: object) -> str:
    arguments = [str(argument) for argument in command]
    return subprocess.run(
        arguments, cwd=working_directory, capture_output=True, text=True, check=True
    ).stdout


def run_sarsop(solver_path: str, file: Path, time_limit: float) -> SarsopResult:
    content = file.read_bytes()
    with tempfile.TemporaryDirectory() as temporary_directory:
        model_path = Path(temporary_directory, "model.pomdp")
        model_path.write_bytes(gzip.decompress(content) if file.suffix == ".gz" else content)
        output = run_command(
            temporary_directory,
            solver_path,
            model_path,
            "--timeout",
            time_limit,
            "--precision",
            1e-4,
        )
        last_row = re.findall(r"(?m)^(?: +[-+.\de]+){8} *$", output)[-1].split()
        run_command(temporary_directory, Path(solver_path).with_name("pomdpconvert"), model_path)
        estimate = simulate_policy(
            model_path.with_suffix(".pomdpx"), Path(temporary_directory, "out.policy")
        )
        return SarsopResult(float(last_row[3]), float(last_row[4]), int(last_row[6]), estimate)


def measure_pomdp(solver_path: str, file: Path) -> str:
    frontier = irrs.solve_memory(irrs.load(file), time_limit=TIME_LIMIT_SECONDS, threads=1)
    sarsop_result = run_sarsop(solver_path, file, TIME_LIMIT_SECONDS)
    estimate = sarsop_result.estimate
    target_value = max(
        sarsop_result.lower_bound - VALUE_TOLERANCE,
        estimate.mean - estimate.half_width - VALUE_TOLERANCE,
    )
    sufficient_sizes = [
        memory for memory, value, _ in frontier.table.rows() if value >= target_value
    ]
    cells = [
        f"{sarsop_result.lower_bound:.6g}",
        f"{estimate.mean:.5g} ± {estimate.half_width:.2g}",
        f"{estimate.episode_count:,}",
        f"{frontier.value:.6g}",
        f"{sarsop_result.alpha_vector_count:,}",
        min(sufficient_sizes, default="not reached"),
        f"{sarsop_result.upper_bound:.6g}",
        f"{frontier.bound:.6g}",
    ]
    return f"| {file.name} | {' | '.join(map(str, cells))} |"


def compare_with_sarsop(directory: Path, solver_path: str, files: list[str]) -> None:
    default_paths = [
        directory / "pomdp" / row["file"] for row in read_rows(directory, "pomdps.csv")
    ]
    model_paths = [Path(file) for file in files] or filter(Path.exists, default_paths)
    with ThreadPoolExecutor(2) as pool:
        for line in pool.map(lambda path: measure_pomdp(solver_path, path), model_paths):
            print(line, flush=True)


def measure_teams(directory: Path, time_limit: float) -> None:
    for row in read_rows(directory, "teams.csv"):
        horizon = int(row["horizon"]) if row["horizon"] else None
        path = directory / "pomdp" / row["file"]
        problem = irrs.load(path, horizon=horizon, discount=float(row["discount"]))
        frontier = irrs.solve_memory(problem, time_limit=time_limit)
        result_cells = (
            f"{frontier.value:.6g} | {frontier.controller().memory} | {frontier.bound:.5g}"
        )
        reference_cells = f"{row['reached']} | {row['published']}"
        print(
            f"| {row['file']} | {row['horizon']} | {result_cells} | {reference_cells} |", flush=True
        )


if __name__ == "__main__":
    match sys.argv[1:]:
        case [directory, "sarsop", pomdpsol, *files]:
            compare_with_sarsop(Path(directory), pomdpsol, files)
        case [directory, "teams", time_limit]:
            measure_teams(Path(directory), float(time_limit))
        case _:
            sys.exit(__doc__)
