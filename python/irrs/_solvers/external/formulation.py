"""Formulates a problem as the bilinear program of the paper that irrs implements.

Each action sequence has a variable, which is constrained to equal the product of the variables of
its parent sequence and its last action.

Input: a problem that can be unrolled to a tree. Output: a solver-independent `BilinearProgram`.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from irrs._model.problem_data import Floats, ProblemData
from irrs._runtime.progress import Progress

# The largest absolute coefficient of a scaled objective is in [1, 2 ** (this exponent + 1)).
MAX_COEFFICIENT_EXPONENT = 10


@dataclass(frozen=True)
class BilinearProgram:
    """The maximisation of `constant + objective @ y` over the variables `y` in [0, 1].

    The leading variables are the strategy, and each row of `simplices` is an index range of those
    that sums to 1. Each remaining variable is the product of the two variables that its row of
    `products` indexes.
    """

    simplices: NDArray[np.int64]
    products: NDArray[np.int64]
    objective: Floats
    constant: float

    @property
    def scale(self) -> float:
        """The power of two that divides the objective, since solvers' tolerances are absolute."""
        max_coefficient = float(np.abs(self.objective).max(initial=0))
        exponent = math.frexp(max_coefficient or 1)[1] - 1
        return math.ldexp(1, min(exponent, 0) + max(exponent - MAX_COEFFICIENT_EXPONENT, 0))


def formulate_model(data: ProblemData) -> BilinearProgram:
    with Progress("Formulating") as progress:
        sequences = data.native.compute_sequences(progress)
    parents, actions = sequences["parents"], sequences["actions"]
    coefficients = sequences["coefficients"]
    # A sequence needs a variable only if it or one of its extensions has a nonzero coefficient.
    needs_variable = np.zeros(len(parents), dtype=bool)
    frontier = np.flatnonzero(coefficients)
    while frontier.size:
        needs_variable[frontier] = True
        frontier = np.unique(parents[frontier]).astype(np.intp)
        frontier = frontier[~needs_variable[frontier]]
    single_action_sequences = np.flatnonzero(parents == 0)[1:]
    product_sequences = np.flatnonzero(needs_variable & (parents > 0))
    action_count = data.native.num_actions
    variable_indices = actions.astype(np.int64)
    variable_indices[product_sequences] = action_count + np.arange(len(product_sequences))
    objective = np.r_[np.zeros(action_count), coefficients[product_sequences]]
    objective[actions[single_action_sequences]] = coefficients[single_action_sequences]
    products = np.c_[
        variable_indices[parents[product_sequences]], actions[product_sequences]
    ].astype(np.int64)
    simplex_ranges = np.c_[data.action_offsets, data.action_offsets + data.action_counts]
    return BilinearProgram(simplex_ranges, products, objective, float(coefficients[0]))
