"""The command `irrs evaluate`."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

import typer

from irrs._api.answers.answer import (
    format_json,
    summarize_controller_info,
    summarize_specification,
    summarize_totals,
)
from irrs._api.problem import Problem, Strategy
from irrs._io.controller_writer import serialize_controller
from irrs._io.strategy_reader import parse_strategy
from irrs._model.evaluation import explain_strategy
from irrs._model.tables import make_records
from irrs._runtime.errors import error_context
from irrs.cli import _answer_output, _files, _guarantee_output, _terminal


@dataclass(frozen=True)
class _Totals:
    """The expected totals of a strategy or controller, and the constraints that they violate."""

    summary: dict[str, Any]
    violations: list[str]

    @classmethod
    def compute(cls, problem: Problem, strategy: Strategy) -> Self:
        payoffs = problem._data.payoffs
        totals = problem.totals(strategy) if payoffs.should_report_totals else {}
        violations = [
            f"{constraint} (the total is {totals[constraint.name]:.9g})"
            for constraint in payoffs.find_violated(totals)
        ]
        return cls(summarize_specification(problem._data) | summarize_totals(totals), violations)

    def exit_if_infeasible(self) -> None:
        if self.violations:
            _terminal.exit_infeasible(f"the strategy violates {' and '.join(self.violations)}")


def _evaluate_controller(problem: Problem, path: Path, as_json: bool) -> None:
    controller = problem.controller(path)
    totals = _Totals.compute(problem, controller)
    summary = {"value": controller.value, "memory": controller.memory} | totals.summary
    if as_json:
        print(format_json(summary | serialize_controller(controller._data)))
    else:
        with _answer_output.prepend_summary(summary):
            _answer_output.print_controller(controller)
    totals.exit_if_infeasible()


def run_evaluate(
    source: _files.Source,
    strategy_path: Annotated[
        Path,
        typer.Argument(
            metavar="STRATEGY", help="A .csv or .json file, as written by solve --save."
        ),
    ],
    payoff: _terminal.Payoff = None,
    maximize: _terminal.Maximize = None,
    against: _terminal.Against = None,
    adversary_recall: _terminal.AdversaryRecall = None,
    normalize_chance: _terminal.NormalizeChance = False,
    horizon: _terminal.Horizon = None,
    no_clock: _terminal.NoClock = False,
    memory: _terminal.Memory = None,
    discount: _terminal.Discount = None,
    objective: _terminal.Objective = None,
    constants: _terminal.Constants = None,
    max_nodes: _files.MaxNodes = None,
    as_json: _terminal.Json = False,
) -> None:
    """Show the value and the gap of a saved strategy, or the value of a saved controller.

    The gap is the maximum gain of a deviation at one infoset, weighted by the infoset's expected
    visits. The memory size is read from the saved file. With --against, the value is that against
    the adversary's best response. With several payoffs, the expected total of each is also shown.
    The exit status is 1 if the strategy violates a constraint.

    \b
    Examples:
      irrs evaluate driver.efg strategy.csv
      irrs evaluate tiger.pomdp controller.json --json
      irrs evaluate kuhn.efg strategy.csv --against 2
    """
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
        against=against,
        adversary_recall=adversary_recall,
        maximize=maximize,
    )
    with error_context(strategy_path):
        is_controller = parse_strategy(strategy_path).is_controller
    # A controller is evaluated without the memory product, which may be too large to build.
    is_direct_evaluation = is_controller and memory is None
    problem = _files.load_problem_for_strategy(
        source, options, None if is_direct_evaluation else strategy_path
    )
    if problem.adversary is not None:
        _guarantee_output.print_response(problem, problem.guarantee(strategy_path), as_json)
        return
    if is_direct_evaluation:
        _evaluate_controller(problem, strategy_path, as_json)
        return
    x = problem.strategy(strategy_path)
    totals = _Totals.compute(problem, x)
    value = -math.inf if totals.violations else problem.value(x)
    summary = {"value": value, "gap": problem.gap(x)} | totals.summary
    if as_json:
        rows = make_records(explain_strategy(problem._data, x))
        print(format_json(summary | summarize_controller_info(problem._data) | {"strategy": rows}))
    else:
        _answer_output.print_answer(problem, summary, x)
    totals.exit_if_infeasible()
