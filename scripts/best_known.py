"""Regenerates the table of best known values and bounds, with 60 seconds for each instance.

With instance names as arguments, only those rows are recomputed. The search depends on timing, so a
row retains its previous value or bound if that is better and the fingerprint is unchanged.
"""

import sys
import time
from typing import Any

import polars as pl

import irrs
from irrs._io.csv_writer import write_csv
from irrs.bench._best_known import BEST_KNOWN_PATH


def compute_row(name: str, previous_row: dict[str, Any] | None) -> dict[str, Any]:
    problem = irrs.suite.load(name)
    start = time.perf_counter()
    proof = irrs.solve_global(problem, time_limit=60)
    if proof.status == "interrupted":
        raise SystemExit("interrupted; the completed rows are saved")
    row = {
        "instance": name,
        "fingerprint": problem.fingerprint,
        "value": proof.value,
        "bound": proof.bound,
        "status": proof.status,
        "seconds": round(time.perf_counter() - start, 3),
    }
    print(*row.values(), flush=True)
    if (
        previous_row is None
        or previous_row["fingerprint"] != problem.fingerprint
        or proof.status == "optimal"
    ):
        return row
    if previous_row["status"] == "optimal":
        return previous_row
    return row | {
        "value": max(proof.value, previous_row["value"]),
        "bound": min(proof.bound, previous_row["bound"]),
    }


if __name__ == "__main__":
    rows = {row["instance"]: row for row in pl.read_csv(BEST_KNOWN_PATH).to_dicts()}
    for name in sys.argv[1:] or irrs.suite.names():
        rows[name] = compute_row(name, rows.get(name))
        write_csv(pl.DataFrame(list(rows.values())), BEST_KNOWN_PATH)
