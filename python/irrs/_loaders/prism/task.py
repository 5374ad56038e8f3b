"""Completes the core's problem with the constraints and the second objective of `multi(...)`."""

from typing import TYPE_CHECKING

from irrs._api.problem import Problem
from irrs._model.problem_data import ProblemData

if TYPE_CHECKING:
    from irrs._core import _PrismTask


def convert_task(task: _PrismTask) -> Problem:
    problem = Problem(ProblemData(task["problem"]))
    for constraint in task["constraints"]:
        problem = problem.subject_to(
            constraint["payoff_name"],
            at_least=constraint["lower_bound"],
            at_most=constraint["upper_bound"],
        )
    if task["second_objective"] is not None:
        problem = Problem(problem._data.with_second_objective(task["second_objective"]))
    return problem
