"""Combines several models into one problem, in which an adversary selects the model."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from irrs._api.problem import Problem, validate_problem
from irrs._model.combine import combine_worst_case
from irrs._runtime import validation
from irrs._runtime.errors import InputError, error_context
from irrs._runtime.escaping import escape_surrogates
from irrs._runtime.formatting import make_unique_labels


def worst_of(problems: Sequence[Problem] | Mapping[Any, Problem]) -> Problem:
    """Return the problem in which an adversary selects one of `problems`, unobserved.

    Every solver then searches for one strategy or controller for all models, and its value is the
    minimum over the models. The new agent is named "adversary". The infosets and actions of the
    models are matched by name, in any order.

    Args:
        problems: A list of problems, or a mapping whose keys name the models in the answer.
    """
    if not isinstance(problems, Iterable) or isinstance(problems, str):
        raise validation.make_argument_error(
            "problems", "a list of problems, or a mapping to them", problems
        )
    named_problems = (
        [(str(name).strip() or repr(name), problem) for name, problem in problems.items()]
        if isinstance(problems, Mapping)
        else [(f"model {number}", problem) for number, problem in enumerate(problems, 1)]
    )
    if not named_problems:
        raise InputError("must contain at least one problem", argument="problems")
    names = make_unique_labels(escape_surrogates(name) for name, _ in named_problems)
    problem_data = (validate_problem(problem)._data for _, problem in named_problems)
    with error_context(None, location="worst_of"):
        return Problem(combine_worst_case(dict(zip(names, problem_data, strict=True))))
