"""Checks that a problem specifies everything that a solver or an evaluation needs.

Each function raises an `InputError` that names the argument which resolves the error.
"""

from irrs._model.payoffs import Payoffs
from irrs._model.problem_data import ProblemData
from irrs._runtime.errors import InputError, Suggestion
from irrs._runtime.escaping import escape_control_characters

# The maximum number of payoff names in an error message.
MAX_LISTED_PAYOFFS = 10


def make_ambiguous_objective_error(payoffs: Payoffs) -> InputError:
    names = ", ".join(map(repr, payoffs.names[:MAX_LISTED_PAYOFFS]))
    names += ", ..." * (len(payoffs.names) > MAX_LISTED_PAYOFFS)
    return InputError(
        f"the objective is ambiguous among the payoffs {escape_control_characters(names)}; select "
        f"one with "
        "problem.maximize(name), or with --maximize on the command line"
    )


def require_objective(data: ProblemData) -> None:
    if data.payoffs.is_objective_ambiguous:
        raise make_ambiguous_objective_error(data.payoffs)


def require_single_objective(data: ProblemData) -> None:
    require_objective(data)
    if (name := data.payoffs.second_objective) is not None:
        raise InputError(
            f"the property has two objectives, {data.payoffs.objective!r} and {name!r}; use "
            f"solve_tradeoff(problem, {name!r}) for the curve, maximize to select one",
            suggestions=[
                Suggestion("subject_to", effect="to constrain the second", prefix=", or ")
            ],
        )


def require_adversary_model(data: ProblemData, *, team_has_memory: bool = False) -> None:
    """Checks that the worst case is well defined, if the problem has an adversary.

    If `team_has_memory` is true, the team may use more memory states than `data` has.
    """
    if data.adversary is None:
        return
    if data.payoffs.constraints:
        raise InputError(
            "no solver supports an adversary together with the constraints",
            argument="against",
            suggestions=[Suggestion("subject_to", effect="; omit one of them", prefix=" of ")],
        )
    if data.recall_setting is not None:
        return
    if data.adversary in data.coarsened_agents:
        raise InputError(
            f"merge has hidden information from the adversary {data.adversary!r}, so a guarantee "
            "may not hold in the original game; return None from the key for its infosets. To "
            "accept the weaker adversary",
            suggestions=[
                Suggestion("recall", "True", "to let it remember its merged infosets", ", pass "),
                Suggestion("recall", "False", "to restrict it to the current one", ", or "),
            ],
        )
    if data.can_recall_help(team_has_memory):
        horizon_note = "(which needs a horizon) " * data.native.has_cycles
        raise InputError(
            f"the adversary {data.adversary!r} has imperfect recall, so an opponent with "
            "perfect recall may lower the guarantee",
            suggestions=[
                Suggestion("recall", "True", f"{horizon_note}to give it perfect recall", "; pass "),
                Suggestion("recall", "False", "to restrict it to its infosets", ", or "),
            ],
        )


def require_unconstrained_cooperation(data: ProblemData, solver_name: str) -> None:
    """Checks the problem for a solver that supports neither an adversary nor constraints."""
    if data.adversary is not None:
        raise InputError(
            f"{solver_name} does not support the adversary {data.adversary!r}; use the default "
            "method or solver, or call against(None) to let all agents cooperate"
        )
    if constraints := data.payoffs.constraints:
        raise InputError(
            f"{solver_name} does not support constraints ({', '.join(map(str, constraints))}); "
            "use the default method or solver"
        )
