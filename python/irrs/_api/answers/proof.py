"""The answer of `solve_global`: a strategy with an upper bound on the optimum."""

import math
from typing import Any

from irrs._api.answers.answer import Answer, compute_optimality_gap, summarize_specification
from irrs._api.answers.guarantee import Guarantee
from irrs._model.evaluation import evaluate_array
from irrs._model.problem_data import Floats, ProblemData
from irrs._runtime.pickling import State
from irrs._solvers import diagnostics
from irrs._solvers.constraints import describe_infeasibility, is_infeasible_value


class Proof(Answer, kind="proof"):
    """A strategy `x`, its `value`, and an upper `bound` on the value of every strategy.

    `status` is "optimal" if the optimality gap is at most `tol`, or at most 1e-9 times the
    magnitude of `value`. Otherwise `status` is "time_limit", "interrupted", or "stalled" if more
    time would not reduce the gap, in which case `message` gives the cause. `status` is "infeasible"
    if no strategy satisfies the constraints of the problem, and "refuted" if irrs found a strategy
    whose value exceeds the bound of Gurobi or SCIP. `solver` is the name of the solver.
    """

    def __init__(
        self,
        data: ProblemData,
        solver: str,
        x: Floats,
        bound: float,
        status: str,
        value: float | None = None,
    ) -> None:
        self._data = data
        self.solver = solver
        self.x = x
        self.value: float = float(evaluate_array(data, x).value) if value is None else value
        self.bound = bound
        self.status = status
        if is_infeasible_value(data, self.value):
            self.message = describe_infeasibility(data, self._totals, status)
        elif status == "stalled":
            self.message = diagnostics.describe_stalled_proof(
                data, solver, self.value, compute_optimality_gap(self)
            )
        elif bound == -math.inf:
            self.message = diagnostics.INFINITE_COST_MESSAGE

    def __repr__(self) -> str:
        controller_info = self._data.controller_info
        scope_text = f" among {controller_info.scope}" if controller_info else ""
        return (
            f"<Proof by {self.solver}: value {self.value:.9g}, bound {self.bound:.9g}, "
            f"{compute_optimality_gap(self):.2g} apart, {self.status}{scope_text}>"
        )

    def _summarize(self) -> dict[str, Any]:
        if specification := summarize_specification(self._data):
            return super()._summarize() | specification
        leading_fields = {"value": self.value, "gap": self._compute_gap()}
        return leading_fields | super()._summarize() | {"solver": self.solver}

    def _to_state(self) -> State:
        return super()._to_state() | {"solver": self.solver}

    def _restore_state(self, state: State) -> None:
        super()._restore_state(state)
        self.solver = state["solver"]


class ProvedGuarantee(Guarantee, Proof, kind="proved_guarantee"):
    """A guarantee, with an upper bound on the guarantee of every team strategy."""

    def __init__(
        self, data: ProblemData, x: Floats, value: float, is_exact: bool, bound: float, status: str
    ) -> None:
        Proof.__init__(self, data, "irrs", x, bound, status, value)
        Guarantee.__init__(self, data, x, value, is_exact)
