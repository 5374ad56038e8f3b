"""Loads and saves the commands' problems: files, named instances, or - for a standard stream."""

import dataclasses
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from irrs import InputError, Problem
from irrs._instances.catalog import (
    find_canonical_name,
    get_instance_spec,
    make_not_found_error,
    parse_max_nodes,
)
from irrs._io.policy_matching import infer_saved_memory
from irrs._io.strategy_reader import parse_strategy
from irrs._loaders.load import (
    POMDP_OPTIONS,
    PRISM_OPTIONS,
    ReadOptions,
    file_error_context,
    read_problem,
)
from irrs._runtime import validation
from irrs._runtime.atomic_write import check_writable
from irrs._runtime.errors import error_context
from irrs.cli._terminal import parse_integer_or_name, parse_payoff

Source = Annotated[
    str,
    typer.Argument(
        metavar="FILE|NAME",
        help="A problem file, an instance such as Det-86k, or - for standard input.",
    ),
]
MaxNodes = Annotated[
    str | None,
    typer.Option(
        metavar="SIZE",
        help="Reject a problem whose unrolled tree has more than SIZE nodes.  "
        "[default: 500m, for stored trees]",
    ),
]
StreamFormat = Annotated[
    str, typer.Option("--format", metavar="txt|efg|npz", help="The format for standard output.")
]
STREAM_FORMATS = ("txt", "efg", "npz")
IMAGE_SUFFIXES = (".png", ".pdf", ".svg")


class InputFile(NamedTuple):
    path: str
    display_name: str


def make_read_options(
    *,
    payoff: str | None,
    normalize_chance: bool,
    max_nodes: str | None,
    horizon: int | None,
    no_clock: bool,
    memory: str | None,
    discount: float | None,
    objective: str | None,
    constants: str | None,
    against: str | None = None,
    adversary_recall: bool | None = None,
    maximize: str | None = None,
) -> ReadOptions:
    if payoff is not None and maximize is not None:
        raise InputError("--payoff and --maximize both set the objective; give one of them")
    return ReadOptions(
        payoff=parse_payoff(payoff) if maximize is None else {maximize: 1.0},
        normalize_chance=normalize_chance,
        max_nodes=parse_max_nodes(max_nodes),
        horizon=horizon,
        memory=parse_integer_or_name(memory),
        discount=discount,
        objective=objective,
        constants=constants,
        against=parse_integer_or_name(against),
        adversary_recall=adversary_recall,
        clock=not no_clock,
    )


@contextmanager
def resolve_input_file(source: str) -> Iterator[InputFile | None]:
    """Yield the file for `source`, or None if `source` is neither - nor an existing path."""
    if source != "-":
        yield InputFile(source, source) if Path(source).exists() else None
        return
    # Standard input is copied to a file, because Ctrl-C cannot interrupt a blocking read in Rust.
    with tempfile.TemporaryDirectory() as directory:
        with Path(directory, "input").open("wb") as temporary_file:
            shutil.copyfileobj(sys.stdin.buffer, temporary_file)
        yield InputFile(temporary_file.name, "standard input")


def load_problem(source: str, options: ReadOptions) -> Problem:
    with resolve_input_file(source) as file:
        if file:
            return read_problem(file.path, file.display_name, options)
    if not find_canonical_name(source):
        raise make_not_found_error(source)
    with file_error_context(source):
        options.reject_options(*POMDP_OPTIONS, *PRISM_OPTIONS)
    spec = get_instance_spec(source)
    spec.arguments["max_nodes"] = options.max_nodes
    return options.apply_to(spec.build())


def _apply_adversary_options(problem: Problem, options: ReadOptions) -> Problem:
    """Return `problem` with --against and --adversary-recall applied, where `options` has them."""
    if options.against is not None:
        # An adversary that the problem already has keeps its `recall`.
        name = problem._data.find_adversary_name(options.against)
        problem = problem if name == problem.adversary else problem.against(name)
    if options.adversary_recall is None:
        return problem
    if problem.adversary is None:
        raise InputError("--adversary-recall requires an adversary; specify one with --against")
    return problem.against(problem.adversary, recall=options.adversary_recall)


def apply_constraints(problem: Problem, constraints: Iterable[str]) -> Problem:
    """Return `problem` subject to `constraints`, which are the values of --subject-to."""
    for constraint in constraints:
        if not (match := re.fullmatch(r"\s*(.*\S)\s*(<=|>=|==)([^<>=]*)", constraint, re.S)):
            raise validation.make_argument_error(
                "--subject-to", "a constraint such as 'risk<=0.1' or 'gain>=2'", constraint
            )
        name, relation, bound_text = match.groups()
        try:
            bound = validation.validate_number("", float(bound_text))
        except ValueError:
            raise validation.make_argument_error(
                f"--subject-to: the bound on {name!r}", "a number", bound_text
            ) from None
        problem = problem.subject_to(
            name,
            at_most=None if relation == ">=" else bound,
            at_least=None if relation == "<=" else bound,
        )
    return problem


def load_problem_for_strategy(
    source: str, options: ReadOptions, strategy_path: Path | None
) -> Problem:
    """Load `source` with its adversary. `options.memory` defaults to that of `strategy_path`."""
    problem = load_problem(source, options)
    if strategy_path is None or options.memory is not None:
        return _apply_adversary_options(problem, options)
    with error_context(strategy_path):
        parsed_strategy = parse_strategy(strategy_path)
        memory = infer_saved_memory(problem._data.memoryless, parsed_strategy)
    if parsed_strategy.is_controller:
        problem = _apply_adversary_options(problem, options)
        memory = max(problem.controller(strategy_path).memory, problem._data.state_count or 1)
    if memory == "all" and source != "-":
        problem = load_problem(source, dataclasses.replace(options, memory=memory))
    elif memory not in (1, "all"):
        problem = Problem(problem._data.replace_memory(memory))
    return _apply_adversary_options(problem, options)


def validate_output_path(path: Path, suffixes: tuple[str, ...]) -> None:
    """Raise `InputError` unless `path` is writable and ends in one of `suffixes`.

    Commands call this function before solving, so that an invalid path does not lose a result.
    """
    location = str(path)
    if not path.name.lower().endswith(suffixes):
        raise InputError(f"the suffix must be {' or '.join(suffixes)}", location=location)
    try:
        if path.is_dir():
            raise InputError("the output path is a directory", location=location)
        if not path.parent.is_dir():
            raise InputError("the parent directory does not exist", location=location)
        check_writable(path)
    except OSError as error:
        raise InputError(f"cannot write the file: {error.strerror}", location=location) from None


def write_problem(problem: Problem, destination: str, stream_format: str) -> None:
    if destination != "-":
        problem.save(destination)
        return
    if stream_format not in STREAM_FORMATS:
        raise validation.make_unknown_name_error("format", stream_format, STREAM_FORMATS)
    with tempfile.TemporaryDirectory() as directory:
        problem.save(path := Path(directory, f"output.{stream_format}"))
        with path.open("rb") as file:
            shutil.copyfileobj(file, sys.stdout.buffer)
