"""Constructs a `Problem` from a polynomial: the converse direction of the paper's Theorem 1."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from irrs._api.problem import Problem
from irrs._builders.builder import ProblemBuilder
from irrs._builders.nodes import Node, chance, decision, leaf
from irrs._builders.polynomial_parser import expand_polynomial
from irrs._model.polynomial import Polynomial, Terms
from irrs._runtime import validation
from irrs._runtime.progress import Progress


def _validate_names(location: str, value: object) -> tuple[str, ...]:
    if not isinstance(value, tuple | list) or not all(isinstance(name, str) for name in value):
        raise validation.make_argument_error(
            location, 'a tuple of variable names, such as ("x", "y")', value
        )
    return tuple(value)


def _make_natural_sort_key(name: str) -> list[str]:
    """Return a sort key that orders digit sequences numerically, so that x2 precedes x10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _make_infosets(terms: Terms, simplices: Sequence[Sequence[str]]) -> dict[str, tuple[str, ...]]:
    groups = [_validate_names("a simplex", simplex) for simplex in simplices]
    occurrence_counts = Counter(name for group in groups for name in group)
    if () in groups or any(count > 1 for count in occurrence_counts.values()):
        raise validation.make_argument_error(
            "simplices", "groups that are not empty and do not overlap", simplices
        )
    free_variables = sorted(
        {name for term in terms for name in term} - set(occurrence_counts),
        key=_make_natural_sort_key,
    )
    return {",".join(group): group for group in groups} | {
        name: (name, f"1-{name}") for name in free_variables
    }


def from_polynomial(
    polynomial: str | Mapping[tuple[str, ...], float] | Polynomial,
    simplices: Sequence[Sequence[str]] = (),
    *,
    max_nodes: int | None = None,
) -> Problem:
    """Return the problem whose value is `polynomial`, so that a solver maximises it.

    Args:
        polynomial: A string such as "2*x^2*y - 3*x*y*z", a mapping as in `Polynomial.terms`, or a
            `Polynomial`.
        simplices: Groups of variables, each of which sums to 1. The groups come first in a
            strategy. Every other variable v ranges over [0, 1], and follows in name order as the
            pair (v, 1 - v).
    """
    if isinstance(polynomial, Polynomial):
        simplices = simplices or polynomial.simplices
        polynomial = polynomial.terms
    raw_terms = expand_polynomial(polynomial) if isinstance(polynomial, str) else polynomial
    if not isinstance(raw_terms, Mapping):
        raise validation.make_argument_error(
            "polynomial", "text, a mapping of terms or a Polynomial", raw_terms
        )
    terms = {
        _validate_names("a monomial", monomial): validation.validate_number(
            f"term {monomial}", coefficient
        )
        for monomial, coefficient in raw_terms.items()
    }
    infosets = _make_infosets(terms, simplices)
    infoset_by_variable = {
        variable: name for name, actions in infosets.items() for variable in actions
    }
    # Every infoset needs a node, so an infoset that occurs in no term gets a term with coefficient
    # 0.
    used_infosets = {infoset_by_variable[variable] for monomial in terms for variable in monomial}
    terms |= {actions[:1]: 0.0 for name, actions in infosets.items() if name not in used_infosets}
    terms = terms or {(): 0.0}
    zero_leaf = leaf(0)

    def make_monomial_path(monomial: tuple[str, ...], payoff: float) -> Node:
        """Return a path that reaches `payoff` only by taking every action in `monomial`."""
        node = leaf(payoff)
        for variable in reversed(monomial):
            infoset = infoset_by_variable[variable]
            node = decision(infoset, dict.fromkeys(infosets[infoset], zero_leaf) | {variable: node})
        return node

    with Progress("Building") as progress:
        builder = ProblemBuilder("Polynomial", progress)
        for name, actions in infosets.items():
            builder.labels.intern_infoset(name, actions)
        builder.graph_builder.freeze_infoset_order()
        builder.add_state(
            chance(
                [
                    (1 / len(terms), make_monomial_path(monomial, coefficient * len(terms)))
                    for monomial, coefficient in terms.items()
                ]
            )
        )
        return builder.finish(validation.validate_max_nodes(max_nodes))
