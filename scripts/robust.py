"""Measures the robust controllers in docs/results.md.

Usage: robust.py MODELS

MODELS is a Python file whose `pillars(spots=...)` returns arguments for `from_pomdp`.
"""

import itertools
import runpy
import sys
import time
from typing import Any

import irrs

TIME_LIMIT_SECONDS = 30


def measure_robust_controllers(model_arguments: list[dict[str, Any]]) -> None:
    """Print each controller's minimum value over the models, evaluated on each separately."""
    models = [irrs.from_pomdp(**arguments) for arguments in model_arguments]
    start = time.perf_counter()
    frontier = irrs.solve_memory(irrs.worst_of(models), time_limit=TIME_LIMIT_SECONDS)
    print(f"{len(models)} models, {time.perf_counter() - start:.1f} s: {frontier}")
    for memory, _, seconds in frontier.table.rows():
        worst_case_value = min(model.value(frontier.controller(memory)) for model in models)
        print(f"| {memory} | {worst_case_value:.4f} | {seconds:.2f} s |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    build_pillar_models = runpy.run_path(sys.argv[1])["pillars"]
    cells = list(itertools.product(range(6), repeat=2))
    measure_robust_controllers(build_pillar_models())
    measure_robust_controllers(build_pillar_models(spots=(cells[7:17], cells[15:35])))
