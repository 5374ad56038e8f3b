"""Measures the table of controllers with a fixed memory size in docs/results.md.

Usage: controllers.py DIRECTORY

DIRECTORY contains the model files and values.csv, which lists each problem's `optimum` if known.
"""

import csv
import sys
import time
from pathlib import Path

import irrs

TIME_LIMIT_SECONDS = 10


def measure_row(directory: Path, row: dict[str, str]) -> str:
    problem = irrs.load(
        directory / row["file"],
        horizon=int(row["horizon"]) if row["horizon"] else None,
        discount=float(row["discount"]),
        memory="all" if row["memory"] == "all" else int(row["memory"]),
    )
    start = time.perf_counter()
    default_value = irrs.solve(problem).value
    seconds = time.perf_counter() - start
    proof = irrs.solve_global(problem, time_limit=TIME_LIMIT_SECONDS)
    reference_cells = " | ".join(row[name] for name in ("file", "horizon", "memory", "optimum"))
    proof_cell = f"{proof.value:.6f}, {proof.status}"
    return f"| {reference_cells} | {default_value:.6f} | {seconds:.2f} s | {proof_cell} |"


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    model_directory = Path(sys.argv[1])
    for reference_row in csv.DictReader((model_directory / "values.csv").read_text().splitlines()):
        if reference_row["optimum"]:
            print(measure_row(model_directory, reference_row), flush=True)
