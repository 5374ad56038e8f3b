"""Measures the tables on constraints in docs/results.md.

Usage: constraints.py models DIRECTORY | constraints.py prism DIRECTORY

With `models`, DIRECTORY contains models.py and expected.csv, which lists a constraint, a reference
value and an upper bound for each model. With `prism`, DIRECTORY is prism-tests in a PRISM checkout.
"""

import csv
import re
import runpy
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import irrs
from irrs._loaders.prism.property_file import list_property_spans

TIME_LIMIT_SECONDS = 20
# The reference value counts as reached by a value within this fraction of it.
RELATIVE_TOLERANCE = 1e-6


class StormResult(NamedTuple):
    value: Any
    # The time of model checking, excluding model construction.
    seconds: float


def measure_pomdp(directory: Path, row: dict[str, str]) -> str:
    """Return a table row. The saved controller is re-evaluated on one problem per payoff."""
    arguments = eval(row["model"], runpy.run_path(str(directory / "models.py")))
    problem = irrs.from_pomdp(**arguments).subject_to(row["payoff"], at_most=float(row["at most"]))
    start = time.perf_counter()
    frontier = irrs.solve_memory(problem, time_limit=TIME_LIMIT_SECONDS)
    seconds, reference_value = time.perf_counter() - start, float(row["reached"])
    with tempfile.TemporaryDirectory() as temporary_directory:
        frontier.save(controller_path := Path(temporary_directory, "controller.json"))
        single_payoff_problems = (
            irrs.from_pomdp(**arguments | {"rewards": rewards})
            for rewards in arguments["rewards"].values()
        )
        value, constrained_total = (
            single.value(controller_path) for single in single_payoff_problems
        )
    seconds_to_reference = [
        elapsed
        for _, row_value, elapsed in frontier.table.rows()
        if row_value >= reference_value - RELATIVE_TOLERANCE * abs(reference_value)
    ]
    cells = [
        f"{value:.6f} ({reference_value:.6f})",
        f"{constrained_total:.6f}",
        f"{frontier.bound:.6f} ({row['ceiling']})",
        f"{frontier.controller().memory}",
        f"{min(seconds_to_reference):.2f} s" if seconds_to_reference else "not reached",
        f"{frontier.status} after {seconds:.1f} s",
    ]
    return f"| {row['model']} | {' | '.join(cells)} |"


def check_with_storm(model_path: Path, property_text: str) -> StormResult:
    import stormpy

    program = stormpy.parse_prism_program(str(model_path))
    storm_property = stormpy.parse_property(property_text, program)
    storm_model = stormpy.build_model(program, [storm_property])
    start = time.perf_counter()
    result = stormpy.model_checking(storm_model, storm_property)
    return StormResult(result.get_value(storm_model.initial_states[0]), time.perf_counter() - start)


def measure_multi_objective(model_path: Path, property_text: str, expected: float) -> str:
    problem = irrs.load(model_path, objective=property_text)
    start = time.perf_counter()
    answer = irrs.solve_memory(problem, time_limit=60)
    seconds = time.perf_counter() - start
    try:
        storm_result = check_with_storm(model_path, property_text)
        storm_cells = f"{float(storm_result.value):.7g} | {1e3 * storm_result.seconds:.1f} ms"
    except RuntimeError as error:
        storm_cells = f"fails | {str(error)[:60]}"
    irrs_cells = f"{abs(answer.value):.7g} | {abs(answer.bound):.7g} | {1e3 * seconds:.1f} ms"
    model_cells = f"{model_path.name} | {len(problem.infosets):,} | {expected:.7g}"
    return f"| {model_cells} | {irrs_cells} | {storm_cells} |"


def measure_prism_tests(directory: Path) -> None:
    """Measure each multi(...) property with an objective, constraints and a numeric RESULT."""
    for property_path in sorted(directory.rglob("*.*.props")):
        text, previous_end = property_path.read_text(errors="replace"), 0
        for start, end in list_property_spans(text) if "multi" in text else ():
            result_match = re.search(r"RESULT\s*:\s*([\d.]+)\s*$", text[previous_end:start])
            previous_end, property_text = end, text[start:end]
            if result_match and property_text.startswith("multi") and "," in property_text:
                try:
                    print(
                        measure_multi_objective(
                            property_path.with_suffix(""), property_text, float(result_match[1])
                        ),
                        flush=True,
                    )
                except irrs.InputError as error:
                    print(f"rejected: {str(error)[:200]}", file=sys.stderr)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    match sys.argv[1:]:
        case ["models", directory]:
            for row in csv.DictReader(Path(directory, "expected.csv").read_text().splitlines()):
                print(measure_pomdp(Path(directory), row), flush=True)
        case ["prism", directory]:
            measure_prism_tests(Path(directory))
        case _:
            sys.exit(__doc__)
