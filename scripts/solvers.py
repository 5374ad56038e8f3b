"""Measures auto against RM+, and the global search against SCIP, for docs/results.md."""

import statistics
import sys
import time
from typing import NamedTuple

import irrs
from irrs._instances.catalog import get_nominal_size
from irrs.bench._best_known import load_best_known

SCIP_TIME_LIMIT_SECONDS = 120
SCIP_MAX_NODES = 13_000


class TimedProof(NamedTuple):
    proof: irrs.Proof
    seconds: float


def compare_auto_with_rm_plus() -> None:
    evaluation_counts = {"auto": 0, "rm+": 0}
    unconverged_counts = {"auto": 0, "rm+": 0}
    for name in irrs.suite.names():
        problem = irrs.suite.load(name)
        for method in evaluation_counts:
            runs = irrs.solve(problem, method).runs
            evaluation_counts[method] += int(runs["iterations"].sum())
            unconverged_counts[method] += runs.height - runs.filter(status="converged").height
    print(f"evaluations {evaluation_counts}; runs not converged {unconverged_counts}")


def compare_with_best_known() -> None:
    """Print each family's maximum relative gap between `solve` and the best known values."""
    relative_gaps = {}
    total_seconds = 0.0
    for name, best_known in load_best_known().items():
        problem = irrs.suite.load(name)
        problem._data.compile_circuit()
        start = time.perf_counter()
        relative_gaps[name] = 1 - irrs.solve(problem).value / best_known.value
        total_seconds += time.perf_counter() - start
    for family in "Sim", "Det", "Rand":
        print(
            family,
            max((gap, name) for name, gap in relative_gaps.items() if name.startswith(family)),
        )
    print(f"{total_seconds:.1f} s in all")


def time_global_search(problem: irrs.Problem, solver: str) -> TimedProof:
    start = time.perf_counter()
    proof = irrs.solve_global(problem, solver, time_limit=SCIP_TIME_LIMIT_SECONDS, threads=1)
    return TimedProof(proof, time.perf_counter() - start)


def compare_with_scip(*names: str) -> None:
    speedups = []
    for name in names or [
        instance for instance in irrs.suite.names() if get_nominal_size(instance) <= SCIP_MAX_NODES
    ]:
        problem = irrs.suite.load(name)
        try:
            scip_proof, scip_seconds = time_global_search(problem, "scip")
        except irrs.SolverError as error:
            print(name, error, flush=True)
            continue
        print(f"{name}: {scip_seconds:.1f} s, {scip_proof}", flush=True)
        if scip_proof.status == "optimal":
            irrs_proof, irrs_seconds = time_global_search(problem, "irrs")
            print(
                f"  {irrs_seconds:.4f} s, {irrs_proof}; "
                f"values {abs(irrs_proof.value - scip_proof.value):.1e} apart"
            )
            speedups += [scip_seconds / irrs_seconds] if scip_seconds > 1 else []
    if speedups:
        print(
            f"geometric mean of {len(speedups)} speed-ups: "
            f"{statistics.geometric_mean(speedups):.0f}"
        )


if __name__ == "__main__":
    if sys.argv[1:] == ["auto"]:
        compare_auto_with_rm_plus()
        compare_with_best_known()
    elif sys.argv[1:2] == ["scip"]:
        compare_with_scip(*sys.argv[2:])
    else:
        sys.exit("usage: solvers.py auto | scip [INSTANCE...]")
