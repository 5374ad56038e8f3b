"""The command `irrs info`."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from irrs import InputError
from irrs._api.answers.answer import summarize_specification
from irrs._api.problem import Problem, is_fully_observed_with_imperfect_recall
from irrs._loaders.load import ReadOptions, read_model_sizes, read_problem
from irrs._model.controller_info import describe_value_scope
from irrs._runtime.escaping import escape_control_characters
from irrs._runtime.formatting import (
    convert_finite_to_int,
    format_count,
    format_history,
    format_step,
)
from irrs._runtime.labels import truncate_label
from irrs._runtime.progress import Progress
from irrs.cli import _files, _terminal

MAX_HISTORY_STEPS = 12

type ModelSizes = dict[str, int | list[int]]


class _LoadResult(NamedTuple):
    # None unless the source is a model file.
    model_sizes: ModelSizes | None
    # The error, if the model requires further options to define a problem.
    problem: Problem | InputError


def _abbreviate_history(steps: tuple[tuple[str | None, str], ...]) -> str:
    formatted_steps = [
        format_step(infoset and truncate_label(infoset, 40), truncate_label(action, 40))
        for infoset, action in steps
    ]
    if len(formatted_steps) > MAX_HISTORY_STEPS:
        formatted_steps[MAX_HISTORY_STEPS // 2 : -MAX_HISTORY_STEPS // 2] = [
            f"({len(formatted_steps) - MAX_HISTORY_STEPS:,} more)"
        ]
    return format_history(formatted_steps)


def _summarize_problem(problem: Problem) -> dict[str, float | str]:
    with Progress("Counting") as progress:
        statistics = problem._data.native.compute_statistics(progress)
    min_payoff, max_payoff = problem._data.native.compute_payoff_range()
    # With cycles, episode lengths are unbounded, so the range is that of single rewards.
    range_kind = "reward" if problem._data.native.has_cycles else "payoff"
    payoffs = problem._data.payoffs
    objective = "(ambiguous)" if payoffs.is_objective_ambiguous else payoffs.objective
    objective_summary = {"payoffs": ", ".join(payoffs.names), "maximize": objective}
    value_range = {f"least_{range_kind}": min_payoff, f"greatest_{range_kind}": max_payoff}
    objective_summary = {} if payoffs.weights == (1,) else objective_summary
    return (
        {
            "nodes": problem.num_nodes,
            "stored_nodes": problem.stored_nodes,
            "decision_nodes": convert_finite_to_int(statistics["decision_count"]),
            "chance_nodes": convert_finite_to_int(statistics["chance_count"]),
            "leaves": convert_finite_to_int(statistics["leaf_count"]),
            "depth": convert_finite_to_int(statistics["depth"]),
            "infosets": len(problem._data),
            "actions": problem._data.num_actions,
        }
        | ({} if payoffs.is_objective_ambiguous else value_range)
        | {"fingerprint": problem.fingerprint, "recall": problem.recall}
        | objective_summary
        | summarize_specification(problem._data)
    )


def _format_value(value: float | str, problem: Problem) -> str:
    if value == math.inf and problem._data.native.has_cycles:
        return "infinite (cycles)"
    if isinstance(value, str):
        return escape_control_characters(value)
    return format_count(value) if isinstance(value, int) or value == math.inf else f"{value:.6g}"


def _load_source(source: str, options: ReadOptions) -> _LoadResult:
    with _files.resolve_input_file(source) as file:
        if not file:
            return _LoadResult(None, _files.load_problem(source, options))
        # A pipe can be read only once.
        is_regular_file = Path(file.path).is_file()
        sizes = read_model_sizes(file.path, file.display_name, options) if is_regular_file else None
        try:
            return _LoadResult(sizes, read_problem(file.path, file.display_name, options))
        except InputError as error:
            if sizes is None or options != ReadOptions(
                None, options.normalize_chance, constants=options.constants
            ):
                raise
            return _LoadResult(sizes, error)


def _print_model_sizes(sizes: ModelSizes) -> None:
    for name, size in sizes.items():
        counts = size if isinstance(size, list) else [size]
        print(f"{'model ' + name:<19}{' x '.join(map(format_count, counts))}")
    print()


def run_info(
    source: _files.Source,
    payoff: _terminal.Payoff = None,
    normalize_chance: _terminal.NormalizeChance = False,
    horizon: _terminal.Horizon = None,
    no_clock: _terminal.NoClock = False,
    memory: _terminal.Memory = None,
    discount: _terminal.Discount = None,
    objective: _terminal.Objective = None,
    constants: _terminal.Constants = None,
    max_nodes: _files.MaxNodes = None,
    as_json: _terminal.Json = False,
    draw: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Draw the tree, or its top levels, as .png, .pdf or .svg."
        ),
    ] = None,
) -> None:
    """Show a problem's sizes and kind of recall, and a model's states, actions and observations.

    \b
    Examples:
      irrs info Sim-3k
      irrs info driver.efg --draw tree.png
    """
    if draw:
        _files.validate_output_path(draw, _files.IMAGE_SUFFIXES)
    options = _files.make_read_options(
        payoff=payoff,
        normalize_chance=normalize_chance,
        max_nodes=max_nodes,
        horizon=horizon,
        no_clock=no_clock,
        memory=memory,
        discount=discount,
        objective=objective,
        constants=constants,
    )
    sizes, problem = _load_source(source, options)
    if draw:
        if isinstance(problem, InputError):
            raise problem
        from irrs._plotting import style

        style.save_figure(problem.draw(), draw)
    if sizes and not as_json:
        _print_model_sizes(sizes)
    if isinstance(problem, InputError):
        if as_json:
            print(json.dumps({"model": sizes}))
        _terminal.print_diagnostic(f"note: the model alone does not define a problem. {problem}")
        return
    summary = _summarize_problem(problem)
    witness = problem.witness
    if as_json:
        # JSON has no infinity.
        json_summary = {
            name: None if value == math.inf else value for name, value in summary.items()
        }
        print(
            json.dumps(
                json_summary
                | {"witness": witness and dataclasses.asdict(witness)}
                | ({"model": sizes} if sizes else {})
            )
        )
    else:
        for name, value in summary.items():
            print(f"{name.replace('_', ' '):<17}{_format_value(value, problem)}")
        if note := describe_value_scope(problem._data.controller_info):
            print(f"\n{note}")
        if is_fully_observed_with_imperfect_recall(problem):
            print("\nThe state is fully observable, so imperfect recall is harmless:")
            print("memory cannot increase the value, and irrs solve finds the optimum.")
        elif witness:
            name = truncate_label(witness.infoset.name, 80)
            print(f"\nThe agent cannot tell these histories apart at infoset {name}:")
            print(*(f"  {_abbreviate_history(steps)}" for steps in witness.histories), sep="\n")
