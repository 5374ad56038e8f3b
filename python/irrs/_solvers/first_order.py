"""Runs the core's first-order methods: regret matching, projected gradient ascent and `Auto`.

Input: a problem, parameter settings of one algorithm, an initial strategy or seeds, and stopping
criteria. Output: a `RunBatch` with the final strategy, status and trace of each run.
"""

from collections.abc import Sequence

from irrs._core import solve as core_solve
from irrs._model.problem_data import Floats, ProblemData
from irrs._runtime.progress import Progress
from irrs._solvers.methods import Method, get_method_parameters
from irrs._solvers.runs import Run, RunBatch, StoppingCriteria, make_trace


def run_methods(
    data: ProblemData,
    methods: Sequence[Method],
    starts: Floats | list[int],
    criteria: StoppingCriteria,
    threads: int | None,
    race: bool = False,
) -> RunBatch:
    """Run each of `methods` from `starts`, which is an initial strategy or a list of seeds.

    All `methods` must be settings of one algorithm. With `race`, a setting that can no longer be
    the best is stopped early.
    """
    data.prepare_for_solvers()
    parameters = [get_method_parameters(method) for method in methods]
    with Progress(f"Solving with {parameters[0]['algorithm']}", "iterations") as progress:
        solution = core_solve(data.native, parameters, starts, criteria, race, threads, progress)
    method_names = [method.name for method in methods]
    seeds: Sequence[int | None] = starts if isinstance(starts, list) else [None]
    runs = [
        Run(
            method_names[run["method_index"]],
            seeds[run["start_index"]],
            run["x"],
            run["status"],
            make_trace(run["trace"]),
            run["is_exact"],
        )
        for run in solution["runs"]
    ]
    return RunBatch(runs, solution["is_interrupted"])
