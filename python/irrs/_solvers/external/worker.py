"""The child process that solves one bilinear program with Gurobi or SCIP.

The module runs as a script, so that it starts without importing irrs.

Input: the solver name as the argument, and a length-prefixed .npz task on standard input. Standard
input stays open: one more byte requests an interrupt, and end of file means that the parent process
has exited.

Output: on standard output, an empty line when the model is built, then a `SolverResult` as JSON.
"""

import contextlib
import ctypes
import io
import json
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# The size of the prefix that holds the length of the task.
HEADER_BYTES = 8
PR_SET_PDEATHSIG = 1
MISSING_LICENCE_MESSAGE = "the licence is missing or has expired"
LICENCE_SIZE_MESSAGE = "the licence is too small for this model"


class SolverResult(NamedTuple):
    # The strategy, or None if the solver found none.
    x: list[float] | None
    bound: float
    status: str


class SolverModel(NamedTuple):
    strategy_variables: list[Any]
    objective: Any


class ParentConnection:
    """The input and output channels to the parent process."""

    def __init__(self) -> None:
        # The solvers print to standard output, so redirect it to the log on standard error.
        self._output_descriptor = os.dup(1)
        os.dup2(2, 1)
        self._interrupt_solver: Callable[[], object] | None = None

    def _read_bytes(self, byte_count: int) -> bytes:
        content = bytearray()
        while len(content) < byte_count:
            if not (chunk := os.read(0, min(byte_count - len(content), 1 << 20))):
                os._exit(1)
            content += chunk
        return bytes(content)

    def receive_task(self) -> dict[str, Any]:
        if sys.platform == "linux":
            # Exit with the parent, even if a fork of the parent keeps the pipe open.
            ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
        task = dict(
            np.load(io.BytesIO(self._read_bytes(int.from_bytes(self._read_bytes(HEADER_BYTES)))))
        )
        threading.Thread(target=self._wait_for_interrupt, daemon=True).start()
        return task

    def _wait_for_interrupt(self) -> None:
        self._read_bytes(1)
        if self._interrupt_solver is None:
            self.send_result(SolverResult(None, math.inf, "interrupted"))
        threading.Thread(target=self._read_bytes, args=(1,), daemon=True).start()
        # A solver that is still starting may ignore or reject the interrupt, so repeat it.
        while self._interrupt_solver:
            with contextlib.suppress(Exception):
                self._interrupt_solver()
            time.sleep(0.01)

    def notify_start(self, interrupt_solver: Callable[[], object]) -> None:
        """Notify the parent process that the time limit starts now.

        `interrupt_solver` may be called from another thread.
        """
        self._interrupt_solver = interrupt_solver
        os.write(self._output_descriptor, b"\n")

    def send_result(self, result: SolverResult) -> None:
        with os.fdopen(self._output_descriptor, "w") as output:
            json.dump(result, output)
        os._exit(0)


def build_model(
    task: dict[str, Any],
    add_variable: Callable[[], Any],
    add_constraint: Callable[[Any], Any],
    sum_terms: Callable[[Iterable[Any]], Any],
) -> SolverModel:
    """Build the program in `task` with a solver's variable, constraint and sum functions."""
    y = [add_variable() for _ in task["objective"]]
    action_count = len(y) - len(task["products"])
    for start, end in task["simplices"].tolist():
        add_constraint(sum_terms(y[start:end]) == 1)
    for product, (left, right) in zip(y[action_count:], task["products"].tolist(), strict=True):
        add_constraint(product == y[left] * y[right])
    terms = (
        coefficient * variable
        for coefficient, variable in zip(task["objective"].tolist(), y, strict=True)
        if coefficient
    )
    return SolverModel(y[:action_count], sum_terms(terms))


def solve_with_gurobi(task: dict[str, Any], parent: ParentConnection) -> SolverResult:
    import gurobipy as gp

    messages_by_error_code = {10009: MISSING_LICENCE_MESSAGE, 10010: LICENCE_SIZE_MESSAGE}
    try:
        environment = gp.Env(params={"OutputFlag": 0})
        # An unconstrained model of the same size tests the licence's size limit before the slow
        # construction of the constraints.
        probe = gp.Model(env=environment)
        probe.addVars(min(len(task["objective"]), 10_000))
        probe.optimize()
        model = gp.Model(env=environment)
        x, objective = build_model(task, lambda: model.addVar(0, 1), model.addConstr, gp.quicksum)
        model.setObjective(objective, gp.GRB.MAXIMIZE)
        # For non-convex models the two MIP gaps are the stopping criteria.
        parameters = {"NonConvex": 2, "MIPGap": 0, "MIPGapAbs": float(task["tol"])}
        parameters |= {"TimeLimit": float(task["seconds"]), "Threads": int(task["threads"])}
        for name, value in parameters.items():
            model.setParam(name, value)
        model.update()
        parent.notify_start(model.terminate)
        model.optimize()
    except gp.GurobiError as error:
        raise RuntimeError(
            messages_by_error_code.get(error.errno, f"optimisation failed: {error}")
        ) from None
    statuses = {
        gp.GRB.OPTIMAL: "optimal",
        gp.GRB.TIME_LIMIT: "time_limit",
        gp.GRB.INTERRUPTED: "interrupted",
    }
    if model.Status not in statuses:
        raise RuntimeError(f"terminated with unexpected status {model.Status}")
    bound = getattr(model, "ObjBound", math.inf)
    strategy = [variable.X for variable in x] if model.SolCount else None
    return SolverResult(strategy, bound, statuses[model.Status])


def solve_with_scip(task: dict[str, Any], parent: ParentConnection) -> SolverResult:
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    x, objective = build_model(
        task, lambda: model.addVar(lb=0, ub=1), model.addCons, pyscipopt.quicksum
    )
    model.setObjective(objective, "maximize")
    model.setParams(
        {"limits/absgap": float(task["tol"]), "limits/time": min(float(task["seconds"]), 1e19)}
    )
    if "nlpi/ipopt/optfile" in model.getParams():
        model.setParam("nlpi/ipopt/optfile", str(Path(__file__).with_name("ipopt.opt")))
    parent.notify_start(model.interruptSolve)
    model.optimizeNogil()
    statuses = {
        "optimal": "optimal",
        "gaplimit": "optimal",
        "timelimit": "time_limit",
        "userinterrupt": "interrupted",
    }
    if model.getStatus() not in statuses:
        raise RuntimeError(f"terminated with unexpected status {model.getStatus()}")
    bound = math.inf if model.isInfinity(model.getDualbound()) else model.getDualbound()
    strategy = [model.getVal(variable) for variable in x] if model.getNSols() else None
    return SolverResult(strategy, bound, statuses[model.getStatus()])


if __name__ == "__main__":
    parent = ParentConnection()
    try:
        solve = {"gurobi": solve_with_gurobi, "scip": solve_with_scip}[sys.argv[1]]
        parent.send_result(solve(parent.receive_task(), parent))
    except RuntimeError as error:
        sys.exit(str(error))
