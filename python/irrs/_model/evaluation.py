"""Computes the value, gradient, guarantee and visit counts of a validated strategy."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from irrs._core import Problem as CoreProblem, compute_guarantee as core_compute_guarantee
from irrs._model.payoffs import Totals
from irrs._model.preconditions import require_adversary_model, require_objective
from irrs._model.problem_data import Floats, ProblemData
from irrs._model.tables import add_payoff_columns, make_strategy_columns, replace_nan_with_none
from irrs._runtime.progress import Progress


class Evaluation(NamedTuple):
    value: float
    gradient: Floats
    gap: float


class WorstCase(NamedTuple):
    # A strategy that contains the adversary's best response.
    x: Floats
    # The team's guarantee, or a lower bound on it unless `is_exact`.
    value: float
    is_exact: bool


class ArrayEvaluation(NamedTuple):
    """The value and gradient of one strategy, or of each row of a 2-D array."""

    value: float | Floats
    gradient: Floats


def evaluate_strategy(
    data: ProblemData, x: Floats, native: CoreProblem | None = None
) -> Evaluation:
    """Returns the value, gradient and gap of `x`, under the utility of `native` if it is passed."""
    if native is None:
        require_objective(data)
    if data.native.has_cycles:
        # Cycles would amplify small violations of the simplex constraints.
        x = data.normalize_strategy(x)
    with Progress("Evaluating") as progress:
        return Evaluation(**(native or data.native).evaluate(x, progress))


def evaluate_array(data: ProblemData, array: ArrayLike) -> ArrayEvaluation:
    """Validates and evaluates `array`, which must lie on the simplices only if there are cycles."""
    require_objective(data)
    x = data.validate_array(array, "strategy")
    if data.native.has_cycles:
        strategies = [
            data.normalize_strategy(data.validate_strategy(row, "strategy"))
            for row in np.atleast_2d(x)
        ]
        x = np.reshape(strategies, x.shape)
    if x.ndim == 1:
        evaluation = evaluate_strategy(data, x)
        return ArrayEvaluation(evaluation.value, evaluation.gradient)
    with Progress("Evaluating", "strategies") as progress:
        batch = data.native.evaluate_many(x, progress)
    return ArrayEvaluation(batch["values"], batch["gradients"].reshape(x.shape))


def compute_guarantee(data: ProblemData, x: Floats, time_limit: float) -> WorstCase:
    """Returns `x` with the adversary's best response, its value, and whether that is exact."""
    require_objective(data)
    require_adversary_model(data)
    with Progress("Computing the best response") as progress:
        return WorstCase(
            **core_compute_guarantee(data.native, data.normalize_strategy(x), time_limit, progress)
        )


def compute_totals(data: ProblemData, x: Floats) -> Totals:
    return data.compute_totals(lambda native: evaluate_strategy(data, x, native).value)


def compute_visits(data: ProblemData, x: Floats) -> Floats:
    """Returns each infoset's expected number of visits under `x`."""
    with Progress("Computing visits") as progress:
        return data.native.compute_visits(data.normalize_strategy(x), progress)


def explain_strategy(data: ProblemData, x: Floats) -> dict[str, list[Any]]:
    """Returns the columns of `Problem.explain` for the strategy `x`."""
    require_objective(data)
    visits = np.repeat(compute_visits(data, x), data.action_counts)

    def compute_action_values(sign: float, native: CoreProblem) -> list[float | None]:
        if not native.has_cycles:
            gradient = evaluate_strategy(data, x, native).gradient
            return replace_nan_with_none(
                sign * gradient / np.where(visits > 0, visits, np.nan) + 0.0
            )
        with Progress("Computing action values") as progress:
            return replace_nan_with_none(
                sign * native.compute_action_values(data.normalize_strategy(x), progress) + 0.0
            )

    columns = make_strategy_columns(data, x)
    columns |= {"visits": visits.tolist(), "value": compute_action_values(1.0, data.native)}
    if data.payoffs.weights == (1,):
        return columns
    payoff_columns = {
        name: compute_action_values(problem.sign, problem.native) if problem else [None] * len(x)
        for name, problem in data.single_payoff_problems.items()
    }
    return add_payoff_columns(columns, payoff_columns)
