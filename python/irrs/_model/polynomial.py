"""A problem's utility as a polynomial: one direction of the paper's Theorem 1."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from irrs._model.problem_data import ProblemData
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.progress import Progress

type Terms = dict[tuple[str, ...], float]

# The maximum sum of the degrees of all monomials that `to_polynomial` generates.
MAX_FACTORS = 50_000_000


@dataclass(frozen=True)
class Polynomial:
    """A polynomial over a product of simplices.

    `terms` maps monomials to coefficients; x²y is ("x", "x", "y") and a constant is ().
    `simplices` lists the groups of variables that each sum to 1.
    """

    terms: Mapping[tuple[str, ...], float]
    simplices: tuple[tuple[str, ...], ...]

    def __call__(self, x: ArrayLike) -> float:
        """Returns the value at `x`, which lists the variables in the order of `simplices`."""
        names = [name for simplex in self.simplices for name in simplex]
        if np.shape(x) != (len(names),):
            raise validation.make_argument_error("x", f"a flat array of {len(names)} numbers", x)
        values_by_name = dict(zip(names, np.asarray(x, dtype=float).tolist(), strict=True))
        return math.fsum(
            coefficient * math.prod(values_by_name[name] for name in monomial)
            for monomial, coefficient in self.terms.items()
        )

    def __str__(self) -> str:
        def format_term(monomial: tuple[str, ...], coefficient: float) -> str:
            powers = (
                name if exponent == 1 else f"{name}^{exponent}"
                for name, exponent in Counter(monomial).items()
            )
            return "*".join([repr(coefficient), *powers])

        text = " + ".join(format_term(*term) for term in self.terms.items())
        return text.replace("+ -", "- ") or "0"


def to_polynomial(data: ProblemData) -> Polynomial:
    with Progress("Expanding", "sequences") as progress:
        sequences = data.native.compute_sequences(progress)
        parents, actions = sequences["parents"].tolist(), sequences["actions"].tolist()
        coefficients = sequences["coefficients"].tolist()
        degrees = [0] * len(parents)
        for sequence in range(1, len(parents)):
            degrees[sequence] = degrees[parents[sequence]] + 1
        nonzero_sequences = [
            sequence for sequence, coefficient in enumerate(coefficients) if coefficient
        ]
        if sum(degrees[sequence] for sequence in nonzero_sequences) > MAX_FACTORS:
            raise InputError(f"the polynomial exceeds the limit of {MAX_FACTORS:,} factors")
        names = [f"x{action_index}" for action_index in range(data.num_actions)]
        terms: Terms = defaultdict(float)
        for completed_count, sequence in enumerate(nonzero_sequences):
            if completed_count % 2**14 == 0:
                progress(completed_count)
            action_indices = []
            coefficient = coefficients[sequence]
            while sequence:
                action_indices.append(actions[sequence])
                sequence = parents[sequence]
            terms[tuple(names[action_index] for action_index in sorted(action_indices))] += (
                coefficient
            )
    spans = zip(data.action_offsets, data.action_counts, strict=True)
    simplices = tuple(tuple(names[start : start + action_count]) for start, action_count in spans)
    return Polynomial(
        {monomial: coefficient for monomial, coefficient in terms.items() if coefficient}, simplices
    )
