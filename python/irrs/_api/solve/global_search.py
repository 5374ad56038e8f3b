"""Global optimisation by branch and bound, or by Gurobi or SCIP with result verification."""

import math
import warnings

import numpy as np

from irrs._api.answers.proof import Proof, ProvedGuarantee
from irrs._api.coercion import coerce_team_array
from irrs._api.problem import Problem, Strategy, validate_problem
from irrs._core import RELATIVE_OPTIMALITY_TOLERANCE, SolverError, solve_global as core_solve_global
from irrs._model.preconditions import (
    require_adversary_model,
    require_single_objective,
    require_unconstrained_cooperation,
)
from irrs._model.problem_data import Floats
from irrs._runtime import validation
from irrs._runtime.errors import Message, Suggestion
from irrs._runtime.progress import Progress
from irrs._solvers import interrupt
from irrs._solvers.diagnostics import warn_about_recall
from irrs._solvers.external import process
from irrs._solvers.first_order import run_methods
from irrs._solvers.methods import Auto
from irrs._solvers.runs import StoppingCriteria

GLOBAL_SOLVERS = ("irrs", *process.PACKAGES_BY_SOLVER)
# The approximate feasibility tolerance of Gurobi and SCIP, and so the relative error of an optimum.
EXTERNAL_RELATIVE_TOLERANCE = 1e-5
# The stopping criteria of the local search that verifies an external solver's result.
VERIFICATION_CRITERIA = StoppingCriteria(tolerance=1e-9, max_iterations=300, time_limit=math.inf)
# The time limit of the built-in search if an external solver's optimality gap exceeds `tol`.
REFINEMENT_TIMEOUT_SECONDS = 1.0


def solve_global(
    problem: Problem,
    solver: str = "irrs",
    *,
    x0: Strategy | None = None,
    tol: float = 1e-6,
    time_limit: float | None = 60,
    threads: int | None = None,
) -> Proof:
    """Search for an optimal strategy, and return a `Proof` with an upper bound on the optimum.

    If `problem` has an adversary, the objective is the worst-case value, and the proof is also a
    `Guarantee`. If `problem` has constraints, the value and the bound refer to the feasible
    strategies. With Gurobi or SCIP, an adversary or a constraint is an error.

    Args:
        solver: "irrs" for the built-in branch and bound, or "gurobi" or "scip" for the paper's
            model.
        x0: An initial strategy, which may omit the adversary. The result is at least as good.
        tol: The status is "optimal" once the optimality gap is at most `tol`, or at most 1e-9 times
            the magnitude of the value. The built-in search continues until the gap is also small
            relative to the payoffs.
        time_limit: Wall-clock seconds, after compiling or building the model; None for no limit.
        threads: The maximum number of threads; by default all.

    At the time limit or on Ctrl-C, the best result found is returned, and its bound remains valid.
    Ctrl-C also issues a warning, and a second Ctrl-C within three seconds raises KeyboardInterrupt.

    Raises:
        SolverError: Gurobi or SCIP is not installed, is not licensed for the problem, or crashed;
            or a bound computed by irrs is below a value, which is a bug.
    """
    data = validate_problem(problem)._data
    tol, time_limit = (
        validation.validate_number("tol", tol, 0),
        validation.validate_time_limit(time_limit),
    )
    threads = validation.validate_threads(threads)
    initial_strategy = None if x0 is None else coerce_team_array(data, x0, "x0")
    if solver not in GLOBAL_SOLVERS:
        raise validation.make_unknown_name_error("solver", solver, GLOBAL_SOLVERS)
    if solver != "irrs":
        require_unconstrained_cooperation(data, solver)
    require_single_objective(data)
    require_adversary_model(data)
    warn_about_recall(problem._data)
    proof = run_global_solver(problem, solver, initial_strategy, tol, time_limit, threads)
    if proof.status == "interrupted":
        interrupt.handle_interrupt()
    if proof.message:
        warnings.warn(proof.message, stacklevel=2)
    return proof


def run_global_solver(
    problem: Problem,
    solver: str,
    initial_strategy: Floats | None,
    tol: float,
    time_limit: float,
    threads: int | None,
    allow_uniform_fallback: bool = True,
) -> Proof:
    """Implement `solve_global` for validated arguments. Ctrl-C only sets the status.

    If `solver` finds no strategy, use the uniform strategy if `allow_uniform_fallback` is true, and
    otherwise raise `SolverError`.
    """
    if solver == "irrs" or not len(problem._data):
        problem._data.prepare_for_solvers()
        unit = "steps" if problem._data.has_history_dependent_adversary else "boxes"
        with Progress("Proving", unit) as progress:
            solution = core_solve_global(
                problem._data.native, initial_strategy, tol, time_limit, threads, progress
            )
        if problem.adversary is not None:
            return ProvedGuarantee(problem._data, **solution)
        return Proof(
            problem._data,
            solver,
            solution["x"],
            solution["bound"],
            solution["status"],
            solution["value"],
        )
    solver_strategy, bound, status = process.run_external_solver(
        problem._data, solver, tol, time_limit, threads
    )
    candidates = (
        []
        if solver_strategy is None
        else [problem._data.normalize_strategy(np.array(solver_strategy))]
    )
    candidates += [] if initial_strategy is None else [initial_strategy]
    if not candidates and status != "interrupted" and not allow_uniform_fallback:
        raise SolverError(f"{solver} reached the time limit without a strategy")
    if not candidates:
        warnings.warn(
            f"{solver} stopped without a strategy, so the uniform strategy is used", stacklevel=3
        )
    x = max(candidates, key=problem.value, default=problem.uniform_strategy())
    return _verify_external_result(problem, solver, x, bound, status, tol)


def _verify_external_result(
    problem: Problem, solver: str, x: Floats, bound: float, status: str, tol: float
) -> Proof:
    """Return the `Proof` for an external result, after testing `bound` by local search from `x`."""
    if bound == math.inf:
        return Proof(problem._data, solver, x, bound, status)
    [local_run], is_interrupted = run_methods(problem._data, [Auto()], x, VERIFICATION_CRITERIA, 1)
    status = "interrupted" if is_interrupted else status
    with Progress("Compiling") as progress:
        has_penalties = problem._data.native.has_penalties(progress)
    gain_over_uniform = (
        0 if has_penalties else local_run.value - problem.value(problem.uniform_strategy())
    )
    error_margin = EXTERNAL_RELATIVE_TOLERANCE * max(abs(local_run.value), abs(gain_over_uniform))
    improvement = local_run.value - problem.value(x)
    if local_run.value > bound + error_margin or (
        status == "optimal" and improvement > tol + error_margin
    ):
        warnings.warn(
            Message(
                f"{solver} returned the bound {bound:.9g} and the status {status}, but a local "
                f"search from its strategy reaches {local_run.value:.9g}. The reported bound was "
                "computed by irrs",
                Suggestion("solver", "'irrs'", "for a proof", prefix="; use "),
            ),
            stacklevel=4,
        )
        root_bound = run_global_solver(problem, "irrs", local_run.x, tol, 0, 1).bound
        return Proof(
            problem._data,
            solver,
            x,
            root_bound,
            "interrupted" if status == "interrupted" else "refuted",
        )
    # The external bound is valid only within that solver's tolerance, which exceeds all other
    # payoffs if the problem has a big-M penalty.
    x = local_run.x if status == "optimal" and improvement > 0 else x
    value = problem.value(x)
    bound = max(bound, local_run.value, value)
    is_within_tolerance = bound - value <= max(tol, RELATIVE_OPTIMALITY_TOLERANCE * abs(value))
    if has_penalties or (status == "optimal" and not is_within_tolerance):
        refined = run_global_solver(
            problem, "irrs", x, tol, REFINEMENT_TIMEOUT_SECONDS * (status == "optimal"), 1
        )
        if has_penalties or refined.bound < bound:
            x, value, bound = refined.x, refined.value, refined.bound
        if status == "optimal" and refined.status != "optimal":
            status = "stalled"
    return Proof(problem._data, solver, x, bound, status, value)
