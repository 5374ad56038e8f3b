"""Detects and describes an answer that violates its constraints.

Input: the problem, and the answer's value, expected totals and status. Output: the text of
`Answer.message`.
"""

import math

from irrs._model.payoffs import Totals
from irrs._model.problem_data import ProblemData


def is_infeasible_value(data: ProblemData, value: float) -> bool:
    return value == -math.inf and bool(data.payoffs.constraints)


def describe_infeasibility(data: ProblemData, totals: Totals, status: str) -> str:
    """Return the message for an answer with value minus infinity and the expected `totals`."""
    violated = data.payoffs.find_violated(totals)
    if not violated:
        return (
            "every feasible strategy found may remain forever in a cycle with costs. Relax the "
            "constraints, or set a discount or a horizon"
        )
    violations = " and ".join(
        f"{totals[constraint.name]:.9g} where the constraint is {constraint}"
        for constraint in violated
    )
    if status == "infeasible":
        return (
            "infeasible: no strategy satisfies the constraints. The least infeasible strategy has "
            f"{violations}"
        )
    return (
        "no feasible strategy was found, but infeasibility is not proved. The least infeasible "
        f"strategy has {violations}. Try more time or memory, or relax the constraints"
    )
