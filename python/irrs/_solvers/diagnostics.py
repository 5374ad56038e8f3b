"""Diagnostic messages that give the cause of a "stalled" status and a remedy.

Input: the problem, and the value and gap at which a solver stopped. Output: the text of
`Answer.message`, or a warning.
"""

import math
import warnings

from irrs._model.problem_data import ProblemData
from irrs._runtime.errors import Message, Suggestion

INFINITE_COST_ADVICE = (
    "irrs maximises the total, not the long-run average, so set a discount below 1 or a horizon"
)
INFINITE_COST_MESSAGE = (
    f"every strategy may remain forever in a cycle with costs. {INFINITE_COST_ADVICE}"
)


def _suggest_tolerance(effect: str) -> Suggestion:
    return Suggestion("tol", effect=effect, prefix=". Raise ")


def describe_stalled_runs(data: ProblemData, value: float, gap: float) -> str:
    """Return the message for a local search that stalled at `value` and first-order `gap`."""
    if value == -math.inf:
        return (
            "stalled: every evaluated strategy may remain forever in a cycle with costs. "
            f"{INFINITE_COST_ADVICE}. solve_global and solve_memory can determine whether any "
            "strategy terminates"
        )
    if data.adversary is not None:
        return Message(
            f"stalled at a gap of {gap:.2g}: the guarantee no longer increases, but no mixture of "
            "responses was found that certifies stationarity",
            _suggest_tolerance("to that gap, or use solve_global for a bound"),
        )
    if data.payoffs.constraints:
        return Message(
            f"stalled at a gap of {gap:.2g}: the strategy satisfies the constraints, but the "
            "constrained local search no longer improves the value",
            _suggest_tolerance("to that gap, or use solve_global for a bound"),
        )
    cause = "large payoffs cancel, so rounding error exceeds any further improvement"
    advice = "shift the payoffs towards 0"
    if data.native.has_cycles:
        cause = (
            "the value is discontinuous near the strategy, or episodes are so long that rounding "
            "error exceeds any further improvement"
        )
        advice = "set a discount or a horizon"
    return Message(
        f"stalled at a gap of {gap:.2g}: {cause}", _suggest_tolerance(f"to that gap, or {advice}")
    )


def describe_stalled_proof(
    data: ProblemData, solver: str, value: float, optimality_gap: float
) -> str:
    """Return the message for a global search that stalled at `value` and `optimality_gap`."""
    if value == -math.inf:
        return (
            "stalled: every strategy found may remain forever in a cycle with costs, but the "
            "bound does not prove that of all strategies. Try more memory, a discount or a horizon"
        )
    bound_text = (
        f"the bound {optimality_gap:.2g} above the value"
        if optimality_gap < math.inf
        else "no bound"
    )
    cause = "that gap is the rounding error bound, as payoffs far larger than the value may cancel"
    advice = "shift the payoffs towards 0"
    suggestions = []
    if solver != "irrs":
        cause = f"{solver} has terminated, and its tolerances permit no tighter bound"
        advice = "use"
        suggestions.append(Suggestion("solver", "'irrs'", prefix=" "))
    elif data.native.has_cycles and data.payoffs.constraints:
        cause = "the bound also covers policies that randomise once over remaining in a cycle"
        advice = "use solve_memory, or set a discount or a horizon"
    elif data.native.has_cycles:
        cause = "rounding error grows with each step, and good strategies may have long episodes"
        advice = "set a discount or a horizon"
    reason = f"stalled with {bound_text}: {cause}"
    if optimality_gap < math.inf:
        return Message(reason, _suggest_tolerance(f"to that gap, or {advice}"), *suggestions)
    return Message(f"{reason}. Try to {advice}", *suggestions)


def warn_about_recall(data: ProblemData) -> None:
    """Warn if a team with `memory="all"` has an adversary, where that memory can be suboptimal."""
    controller_info = data.controller_info
    if (
        data.adversary is not None
        and controller_info
        and controller_info.state_count is None
        and (controller_info.horizon or 0) > 1
    ):
        warnings.warn(
            Message(
                "with",
                Suggestion(
                    "memory",
                    '"all"',
                    "the agents recall their observations but not their own actions. Against an "
                    "adversary it can be optimal to randomise and remember the outcome, so a "
                    "finite number of memory states may have a higher guarantee",
                    prefix=" ",
                ),
            ),
            stacklevel=3,
        )
