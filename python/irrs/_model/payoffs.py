"""A problem's named payoffs, their weights in its utility, and the constraints on their totals."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

from irrs._core import Problem as CoreProblem, get_payoffs
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_surrogates
from irrs._runtime.formatting import make_unique_labels

type Totals = dict[str, float]

# The payoff name for rewards that are numbers rather than mappings.
DEFAULT_PAYOFF_NAME = "payoff"
# The maximum number of payoffs whose totals are reported by default.
MAX_REPORTED_TOTALS = 20


class Constraint(NamedTuple):
    name: str
    at_least: float
    at_most: float
    # The same bounds, relaxed by the feasibility tolerance.
    relaxed_at_least: float
    relaxed_at_most: float

    def __str__(self) -> str:
        bounds = (">=", self.at_least), ("<=", self.at_most)
        return ", ".join(
            f"{self.name} {operator} {bound:.9g}"
            for operator, bound in bounds
            if math.isfinite(bound)
        )

    def is_met(self, totals: Totals) -> bool:
        return self.relaxed_at_least <= totals[self.name] <= self.relaxed_at_most


@dataclass(frozen=True)
class Payoffs:
    names: tuple[str, ...]
    weights: tuple[float, ...]
    constraints: tuple[Constraint, ...] = ()
    is_objective_ambiguous: bool = False
    # Whether the objective was inferred as the only unconstrained payoff, and so depends on the
    # constraints.
    is_objective_inferred: bool = False
    # The second payoff of a two-objective property, unless that payoff is constrained.
    second_objective: str | None = None

    @classmethod
    def from_native(cls, native: CoreProblem) -> Self:
        info = get_payoffs(native)
        names = make_unique_labels(info["names"])
        constraints = tuple(
            Constraint(
                names[constraint["payoff_index"]],
                constraint["at_least"],
                constraint["at_most"],
                constraint["relaxed_at_least"],
                constraint["relaxed_at_most"],
            )
            for constraint in info["constraints"]
        )
        second_index = info["second_objective_index"]
        second_name = None if second_index is None else names[second_index]
        return cls(
            names,
            tuple(info["weights"]),
            constraints,
            info["is_objective_ambiguous"],
            info["is_objective_inferred"],
            None
            if any(constraint.name == second_name for constraint in constraints)
            else second_name,
        )

    def find_violated(self, totals: Totals) -> list[Constraint]:
        return [constraint for constraint in self.constraints if not constraint.is_met(totals)]

    @property
    def should_report_totals(self) -> bool:
        """Whether commands and saved answers list the totals, each of which compiles a circuit."""
        return bool(self.constraints) or 1 < len(self.names) <= MAX_REPORTED_TOTALS

    @property
    def objective(self) -> str:
        """The utility, formatted as a weighted sum of the payoff names."""
        terms = (
            f"{'-' if weight < 0 else '+'} {f'{abs(weight):g} ' * (abs(weight) != 1)}{name}"
            for name, weight in zip(self.names, self.weights, strict=True)
            if weight
        )
        return " ".join(terms).removeprefix("+ ") or "0"

    @cached_property
    def _index_by_name(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names)}

    def find_index(self, name: object) -> int:
        if not isinstance(name, str) or name not in self._index_by_name:
            raise validation.make_unknown_name_error("payoff", name, self.names, max_listed=20)
        return self._index_by_name[name]

    def parse_weights(self, payoff: object) -> tuple[float, ...]:
        """Returns one weight per payoff from `payoff`, a name or a mapping of names to weights."""
        weights_by_name = {payoff: 1.0} if isinstance(payoff, str) else payoff
        if not isinstance(weights_by_name, Mapping) or not weights_by_name:
            raise validation.make_argument_error(
                "payoff", "a name, or a mapping from names to weights", payoff
            )
        weights_by_index = {
            self.find_index(name): validation.validate_number(f"weight of {name!r}", weight)
            for name, weight in weights_by_name.items()
        }
        return tuple(weights_by_index.get(index, 0.0) for index in range(len(self.names)))


class Interval(NamedTuple):
    lower_bound: float
    upper_bound: float


def validate_constraint_bounds(at_most: object, at_least: object) -> Interval:
    """Returns the interval from `at_least` to `at_most`, where None means unbounded."""

    def validate_bound(name: str, bound: object, infinity: float) -> float:
        if isinstance(bound, bool):
            raise validation.make_argument_error(name, "a finite number", bound)
        is_unbounded = bound is None or (isinstance(bound, float) and bound == infinity)
        return infinity if is_unbounded else validation.validate_number(name, bound)

    return Interval(
        validate_bound("at_least", at_least, -math.inf),
        validate_bound("at_most", at_most, math.inf),
    )


def validate_payoff_name(location: str, name: object) -> str:
    if not isinstance(name, str) or not name.strip():
        raise validation.make_argument_error(
            f"{location}: a payoff's name", "a non-blank string", name
        )
    return escape_surrogates(name)


def validate_rewards(location: str, rewards: Mapping[object, object]) -> Totals:
    """Returns a validated copy of `rewards`, which maps payoff names to amounts."""
    return {
        validate_payoff_name(location, name): validation.validate_number(
            f"{location}: {name!r}", amount
        )
        for name, amount in rewards.items()
    }


def warn_about_infinite_totals(totals: Totals) -> Totals:
    for name, total in totals.items():
        if math.isnan(total):
            warnings.warn(
                f"{name!r} has no expected total, since an episode can accumulate both positive "
                "and negative rewards indefinitely. Give a horizon, or a discount below 1",
                stacklevel=3,
            )
        elif math.isinf(total):
            warnings.warn(
                f"the expected total of {name!r} is infinite, since an episode can remain "
                "indefinitely in a cycle with nonzero reward. Give a horizon, or a discount "
                "below 1",
                stacklevel=3,
            )
    return totals


def make_unbounded_error(
    payoffs: Payoffs, weights: tuple[float, ...], cycle_description: str
) -> InputError:
    objective = Payoffs(payoffs.names, weights).objective
    return InputError(f"the expected total of {objective!r} can be infinite: {cycle_description}")
