"""Checks the PRISM loader against PRISM's examples and tests.

Usage: prism_examples.py DIRECTORY

DIRECTORY is prism-examples or prism-tests in a PRISM checkout, or a subdirectory. Each MDP and
POMDP is loaded with each property that belongs to it, and is solved where a RESULT line gives the
expected value. For a large model without such lines, only the first loadable property is checked. A
model for which no property loads is also built without one. The script prints a line for each
property, and then the counts. The exit code is 1 if any result disagrees.
"""

import math
import re
import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from string import digits
from typing import NamedTuple

import irrs
from irrs._loaders.prism import measure_model
from irrs._loaders.prism.property_file import list_property_spans

TIME_LIMIT_SECONDS = 5
# The relative accuracy of most of PRISM's results.
RELATIVE_TOLERANCE = 1e-4
OTHER_MODEL_TYPE_PATTERN = (
    r"(?m)^\s*(dtmc|ctmc|pta|popta|probabilistic|stochastic|idtmc|lts)\b|: *clock\b"
)
# Matches the errors that apply to the whole model, and hence to its remaining properties.
MODEL_ERROR_PATTERN = "more states than the limit|initial states|irrs reads only|does not read"


@dataclass(frozen=True)
class Case:
    objective: str
    constants: str
    # The text after RESULT, if there is one for these constants.
    result: str | None


class PropertyFile(NamedTuple):
    path: Path
    constants: str


def read_text(path: Path) -> str:
    return path.read_text(errors="replace") if path.is_file() else ""


def find_constants(*texts: str) -> str:
    """Return the first value that the -const flags in `texts` assign to each constant."""
    assignment_lists = re.findall(r"-const (\S+)", "\n".join(texts))
    pairs = [
        pair.split(":")[0].partition("=") for text in assignment_lists for pair in text.split(",")
    ]
    values = {name: value for name, _, value in reversed(pairs)}
    return ",".join(f"{name}={value}" for name, value in values.items())


def list_script_lines(model: Path) -> list[str]:
    """Return the commands in the `auto` script for `model`, or else for its model family."""
    script = read_text(model.parent / "auto").replace("#", "")
    for variable, first_value in re.findall(r"foreach (\w+) \( *([^ )]+)", script):
        script = script.replace(f"${variable}", first_value)
    lines = script.splitlines()
    family_pattern = re.sub(r"\d+", r"\\d+", re.escape(model.name))
    exact_matches = [line for line in lines if model.name in line.split()]
    return exact_matches or [line for line in lines if re.search(family_pattern, line)]


def list_property_files(model: Path) -> Iterator[PropertyFile]:
    """Yield each property file of `model`, with the constants that PRISM's scripts pass."""
    for path in sorted(model.parent.glob(f"{model.name}*.props")):
        arguments = read_text(Path(f"{path}.args"))
        # Some results hold only under fairness, or with exact rational arithmetic.
        modes = [line for line in arguments.splitlines() if line.startswith("-")]
        if not modes or not all(re.search("-fair|-exact|-param", mode) for mode in modes):
            yield PropertyFile(path, find_constants(read_text(Path(f"{model}.args")), arguments))
    lines = list_script_lines(model)
    for name in dict.fromkeys(re.findall(r"\S+\.(?:pctl|props)", "\n".join(lines))):
        constants = find_constants(*(line for line in lines if name in line))
        yield PropertyFile(model.parent / name, constants)
    if not lines and (path := model.with_name(model.stem.rstrip(digits) + ".props")).is_file():
        yield PropertyFile(path, "")


def find_result(comments: str, constants: str) -> str | None:
    for conditions, result in re.findall(r"RESULT\s*(?:\((.*?)\))?\s*:\s*(.*)", comments):
        if set(filter(None, conditions.replace(" ", "").split(","))) <= set(constants.split(",")):
            return str(result).strip().removeprefix("~")
    return None


def list_cases(model: Path) -> Iterator[Case]:
    for path, constants in list_property_files(model):
        text, previous_end = read_text(path), 0
        for property_number, (start, end) in enumerate(list_property_spans(text), 1):
            result = find_result(text[previous_end:start], constants)
            yield Case(f"{path}:{property_number}", constants, result)
            previous_end = end


def parse_interval(result: str) -> tuple[float, float] | None:
    """Return the interval of magnitudes that agree with `result`, or None if it is not numeric."""
    try:
        tokens = result.strip("[]").split(",")
        endpoints = [
            math.inf if "inf" in token.lower() else abs(float(Fraction(token))) for token in tokens
        ]
    except ValueError:
        return None
    return min(endpoints) * (1 - RELATIVE_TOLERANCE) - 1e-9, max(endpoints) * (
        1 + RELATIVE_TOLERANCE
    ) + 1e-9


def describe_rejection(error: irrs.InputError, model: Path) -> str:
    message = str(error).removeprefix(f"{model}: ")
    feature = re.search(r".* has (.*?), which irrs cannot optimise", message)
    details_pattern = r"line \d+, column \d+: |(?<=loop),.*|, in the state.*|\. [A-Z].*"
    return "rejected: " + (feature[1] if feature else re.sub(details_pattern, "", message)[:150])


def check_case(model: Path, case: Case) -> str:
    expects_error = (case.result or "").startswith("Error")
    try:
        problem = irrs.load(model, objective=case.objective, constants=case.constants)
    except irrs.InputError as error:
        return "rejected, as by PRISM" if expects_error else describe_rejection(error, model)
    if expects_error:
        return "loads, where PRISM reports an error"
    if case.result in ("true", "false"):
        status = irrs.solve_memory(problem, time_limit=TIME_LIMIT_SECONDS).status
        is_expected = status == ("optimal" if case.result == "true" else "infeasible")
        return "agrees" if is_expected else f"DISAGREES: the status is {status}"
    if (expected := parse_interval(case.result or "")) is None:
        return "loads"
    answer = irrs.solve_memory(problem, time_limit=TIME_LIMIT_SECONDS)
    low, high = sorted([abs(answer.value), abs(answer.bound)])
    if answer.value < 0 < answer.bound:
        low = 0
    if high < expected[0] or low > expected[1]:
        return f"DISAGREES: {case.result} is not from {low} to {high}"
    return "agrees" if answer.status == "optimal" else "agrees, between value and bound"


def build_without_property(model: Path) -> str:
    scripts = [Path(f"{model}.args"), *sorted(model.parent.glob(f"{model.name}*.auto"))]
    texts = [*map(read_text, scripts), *list_script_lines(model)]
    constants = find_constants(
        *texts,
        *(
            f"-const {file_constants}"
            for _, file_constants in list_property_files(model)
            if file_constants
        ),
    )
    source = read_text(model)
    pairs = [
        pair for pair in constants.split(",") if re.search(rf"\b{pair.split('=')[0]} *;", source)
    ]
    try:
        measure_model(model.read_bytes(), ",".join(pairs))
    except irrs.InputError as error:
        return describe_rejection(error, model)
    return "builds, but has no property that irrs reads"


def check_model(model: Path, property_counts: Counter[str]) -> str:
    outcomes: list[str] = []
    deadline = time.monotonic() + TIME_LIMIT_SECONDS / 5
    for case in list_cases(model):
        if case.result is None and "loads" in outcomes and time.monotonic() > deadline:
            continue
        outcomes.append(check_case(model, case))
        print(f"{model.name} {Path(case.objective).name}: {outcomes[-1]}", flush=True)
        if re.search(MODEL_ERROR_PATTERN, outcomes[-1]):
            break
    property_counts.update(outcomes)
    if not all(outcome.startswith("rejected") for outcome in outcomes):
        return "loads"
    if outcomes and re.search(MODEL_ERROR_PATTERN, outcomes[-1]):
        return outcomes[-1]
    return build_without_property(model)


def main(directory: Path) -> None:
    warnings.simplefilter("ignore")
    property_counts: Counter[str] = Counter()
    model_counts: Counter[str] = Counter()
    for model in sorted([*directory.rglob("*.nm"), *directory.rglob("*.prism")]):
        if not re.search(OTHER_MODEL_TYPE_PATTERN, read_text(model)):
            outcome = check_model(model, property_counts)
            print(f"{model.relative_to(directory)}: {outcome}", flush=True)
            model_counts[outcome] += 1
    for title, counts in ("Properties", property_counts), ("Models", model_counts):
        rows = (f"{count:5}  {outcome}" for outcome, count in counts.most_common())
        print(f"\n{title}", *rows, sep="\n")
    sys.exit(any(outcome.startswith("DISAGREES") for outcome in property_counts))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
