"""Runs Gurobi or SCIP in a child process, so that a solver crash becomes a `SolverError`.

Input: a problem, the solver name, a tolerance, a time limit and a thread count. Output: a
`SolverResult` with the strategy, the upper bound in the problem's units, and the status.
"""

import contextlib
import importlib.util
import io
import json
import math
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import IO, NamedTuple, cast

import numpy as np

from irrs._core import SolverError
from irrs._model.problem_data import ProblemData
from irrs._runtime.child_process import start_python_process
from irrs._runtime.errors import Message, Suggestion
from irrs._runtime.progress import Progress
from irrs._solvers.external import worker
from irrs._solvers.external.formulation import formulate_model

PACKAGES_BY_SOLVER = {"gurobi": "gurobipy", "scip": "pyscipopt"}
# With more nodes, building the model in Python takes minutes and many gigabytes.
MAX_NODES = 5_000_000
# The delays before the child process is killed: after its time limit, and after Ctrl-C.
TIME_LIMIT_GRACE_SECONDS = 30.0
INTERRUPT_GRACE_SECONDS = 0.8
# Gap tolerances in the units of the scaled objective: the tolerance for small payoffs, and the
# minimum for large payoffs.
RELATIVE_GAP = 1e-6
MIN_GAP = 1e-6


class _LicenceRejection(NamedTuple):
    variable_count: float
    message: str


# For each solver, the smallest model that its licence has rejected.
_licence_rejections: ContextVar[dict[str, _LicenceRejection] | None] = ContextVar(
    "licence_rejections", default=None
)


@contextlib.contextmanager
def cache_licence_errors() -> Iterator[None]:
    """Within the context, fail early on a model at least as large as one a licence rejected."""
    token = _licence_rejections.set({})
    try:
        yield
    finally:
        _licence_rejections.reset(token)


def _send_task_and_wait(
    child: subprocess.Popen[bytes], output: IO[bytes], solver: str, task: bytes, time_limit: float
) -> str | None:
    """Send `task` to `child`, and wait for its exit or the deadline.

    Return "time_limit" or "interrupted" if `child` has to be stopped, and otherwise None.
    """
    pipe = cast(IO[bytes], child.stdin)
    deadline = math.inf
    stop_status = None
    with Progress(f"Running {solver}") as progress:
        with contextlib.suppress(OSError):
            pipe.write(len(task).to_bytes(worker.HEADER_BYTES) + task)
            pipe.flush()
        while child.poll() is None:
            try:
                # Building a large model takes minutes, which the time limit does not cover.
                if os.fstat(output.fileno()).st_size:
                    deadline = min(
                        deadline, time.monotonic() + time_limit + TIME_LIMIT_GRACE_SECONDS
                    )
                    progress.task = f"Solving with {solver}"
                else:
                    progress.task = f"Building the model for {solver}"
                if time.monotonic() > deadline:
                    return stop_status or "time_limit"
                progress(0)
                time.sleep(0.005)
            except KeyboardInterrupt:
                deadline = time.monotonic() + INTERRUPT_GRACE_SECONDS
                if not stop_status:
                    with contextlib.suppress(OSError):
                        os.write(pipe.fileno(), b"!")
                stop_status = "interrupted"
    return stop_status


def _run_worker(solver: str, task: bytes, time_limit: float) -> worker.SolverResult:
    """Run `solver` on the serialised `task` in a child process, and return its result.

    The temporary files are anonymous and the child exits when its input pipe closes, so neither
    outlives the current process.
    """
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as log:
        with start_python_process(
            [worker.__file__, solver], stdin=subprocess.PIPE, stdout=output, stderr=log
        ) as child:
            stop_status = _send_task_and_wait(child, output, solver, task, time_limit)
        output.seek(0)
        log.seek(0)
        if child.returncode == 0:
            x, bound, status = json.load(output)
            return worker.SolverResult(x, bound, stop_status or status)
        if stop_status:
            return worker.SolverResult(None, math.inf, stop_status)
        last_log_line = log.read().decode(errors="replace").strip().rpartition("\n")[2]
    crash_text = "" if child.returncode == 1 else f"crashed with exit code {child.returncode}. "
    reason = f"{solver}: {crash_text}{last_log_line}".strip()
    if reason.endswith((worker.MISSING_LICENCE_MESSAGE, worker.LICENCE_SIZE_MESSAGE)):
        raise SolverError(Message(reason, Suggestion("solver", "'scip'", "needs no licence")))
    raise SolverError(reason)


def run_external_solver(
    data: ProblemData, solver: str, tol: float, time_limit: float, threads: int | None
) -> worker.SolverResult:
    if importlib.util.find_spec(PACKAGES_BY_SOLVER[solver]) is None:
        raise SolverError(
            f"{solver} is not installed; run: pip install {PACKAGES_BY_SOLVER[solver]}"
        )
    if data.native.num_nodes > MAX_NODES:
        raise SolverError(
            Message(
                f"{solver} needs the unrolled tree, and accepts at most {MAX_NODES:,} nodes",
                Suggestion("solver", "'irrs'", prefix="; use "),
            )
        )
    rejections = {} if (cached := _licence_rejections.get()) is None else cached
    rejected_variable_count, reason = rejections.get(solver, _LicenceRejection(math.inf, ""))
    if data.action_counts.sum() >= rejected_variable_count:
        raise SolverError(reason)
    model = formulate_model(data)
    if len(model.objective) >= rejected_variable_count:
        raise SolverError(reason)
    scale = model.scale
    # For small payoffs, the tolerance applies to the objective scaled to magnitude 1.
    gap_tolerance = min(tol / scale, max(tol, RELATIVE_GAP))
    task = io.BytesIO()
    np.savez(
        task,
        simplices=model.simplices,
        products=model.products,
        objective=model.objective / scale,
        tol=max(gap_tolerance, MIN_GAP) if scale > 1 else gap_tolerance,
        seconds=time_limit,
        threads=threads or 0,
    )
    try:
        x, bound, status = _run_worker(solver, task.getvalue(), time_limit)
    except SolverError as error:
        if worker.LICENCE_SIZE_MESSAGE in str(error):
            rejections[solver] = _LicenceRejection(len(model.objective), error.args[0])
        raise
    return worker.SolverResult(x, bound * scale + model.constant, status)
