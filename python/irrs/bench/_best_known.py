"""The best known value and bound of each named instance. Reports read them; no solver does.

scripts/best_known.py regenerates the table.
"""

import csv
from dataclasses import dataclass
from functools import cache
from pathlib import Path

BEST_KNOWN_PATH = Path(__file__).parent.parent / "best_known.csv"


@dataclass(frozen=True)
class BestKnownResult:
    fingerprint: str
    value: float
    bound: float


@cache
def load_best_known() -> dict[str, BestKnownResult]:
    rows = csv.DictReader(BEST_KNOWN_PATH.read_text().splitlines())
    return {
        row["instance"]: BestKnownResult(
            row["fingerprint"], float(row["value"]), float(row["bound"])
        )
        for row in rows
    }
