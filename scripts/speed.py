"""Measures the figures in docs/contributing/performance.md.

The baseline is the scalar reference gradient, timed in the same run.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import irrs
from irrs import _core
from irrs._instances.catalog import parse_size
from irrs._instances.size_search import find_nearest_instance
from irrs._runtime.labels import format_duration
from irrs.generate import Grid, detection, simulation


class SolveCase(NamedTuple):
    instance: str
    method: str
    max_iter: int


SOLVE_CASES = [
    SolveCase("Sim-4m", "pgd_1e-3", 500),
    SolveCase("Det-18m", "rm+", 2000),
    SolveCase("Rand-23m", "rm+", 200),
    SolveCase("Rand-13m", "rm+", 200),
    SolveCase("Rand-23m", "pgd_1e-3", 20),
]
# The options of `irrs.load` for each model file.
CONTROLLER_CASES: dict[str, dict[str, Any]] = {
    "Mars.dpomdp.gz": {"horizon": 10, "memory": 2, "discount": 1},
    "boxPushingUAI07.dpomdp.gz": {"memory": 2, "discount": 0.9},
    "hallway2.pomdp.gz": {"memory": 3},
    "aloha.10.pomdp.gz": {"memory": 2},
}
SWEEP_ITERATIONS = 100


def time_median(
    function: Callable[..., object], *args: object, repeats: int = 5, **kwargs: object
) -> float:
    """Return the median wall-clock seconds of `repeats` calls of `function`."""
    durations = []
    for _ in range(repeats):
        start = time.perf_counter()
        function(*args, **kwargs)
        durations.append(time.perf_counter() - start)
    return statistics.median(durations)


def time_interleaved(*functions: Callable[[], object]) -> list[float]:
    """Return each function's median seconds. Interleaving exposes all to the same system load."""
    return list(
        np.median(
            [[time_median(function, repeats=1) for function in functions] for _ in range(7)], axis=0
        )
    )


def make_one_and_two_thread_solves(
    problem: irrs.Problem, method: str, **options: Any
) -> list[Callable[[], object]]:
    return [
        partial(irrs.solve, problem, method, threads=thread_count, **options)
        for thread_count in (1, 2)
    ]


def make_reference_gradient(problem: irrs.Problem) -> Callable[[], object]:
    """Return a function that computes the scalar reference gradient on the unrolled tree."""
    tree = problem._data.native.to_tree(lambda *_: None)
    return partial(tree.compute_reference_gradient, tree.sample_strategy(0))


def read_peak_rss_bytes() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def step_machine(is_worn: bool) -> irrs.Node:
    run = irrs.chance([(0.8, irrs.goto(is_worn)), (0.2, irrs.goto(True))])
    repair = irrs.reward(-2, irrs.goto(False))
    return irrs.decision("blind", run=irrs.reward(0 if is_worn else 1, run), mend=repair)


SHIPS = [("line", 3, 1.0), ("line", 2, 1.0)]
GRAPH_BUILDERS: dict[str, Callable[[], irrs.Problem]] = {
    "simulation": lambda: simulation(3, tests=1000, deployments=10),
    "detection": lambda: detection(Grid(4, 4), rounds=30, placements=40),
    "placements": lambda: detection(Grid(6, 6), rounds=4, subgroups=SHIPS),
    "machine": lambda: irrs.explore(step_machine, False, horizon=10_000),
    "machine-100k": lambda: irrs.explore(step_machine, False, horizon=100_000),
}


def measure_graph(name: str) -> None:
    """Measure the graph `name`. Requires a separate process, since peak RSS is per process."""
    start = time.perf_counter()
    problem = GRAPH_BUILDERS[name]()
    problem._data.compile_circuit()
    build_seconds = time.perf_counter() - start
    gradient_seconds = time_median(problem.gradient, problem.uniform_strategy())
    solve_seconds = time_median(irrs.solve, problem, repeats=1)
    print(
        f"{name}: {problem.stored_nodes:,} stored nodes; "
        f"build {format_duration(build_seconds)}; "
        f"gradient {format_duration(gradient_seconds)}; solve "
        f"{format_duration(solve_seconds)}; "
        f"peak {read_peak_rss_bytes() / 1e6:.0f} MB"
    )


def measure_graphs() -> None:
    for name in GRAPH_BUILDERS:
        subprocess.run([sys.executable, __file__, "one_graph", name], check=True)


def measure_solves() -> None:
    for name, method, max_iter in SOLVE_CASES:
        problem = irrs.suite.load(name)
        runs = irrs.solve(problem, method, max_iter=max_iter).runs
        evaluation_count = int(runs["iterations"].sum())
        solve = partial(irrs.solve, problem, method, max_iter=max_iter, threads=1)
        reference_seconds, seconds = time_interleaved(make_reference_gradient(problem), solve)
        print(
            f"{name} {method}: {evaluation_count} evaluations in {format_duration(seconds)}; "
            f"reference {format_duration(reference_seconds)} each; "
            f"{reference_seconds * evaluation_count / seconds:.0f}x"
        )


def measure_sweeps(directory: str) -> None:
    """Measure the models in `directory`, from Cassandra's collection and the MADP toolbox."""
    for file, options in CONTROLLER_CASES.items():
        problem = irrs.load(Path(directory, file), **options)
        problem._data.compile_circuit()
        reference_seconds, one_thread_seconds, two_thread_seconds = time_interleaved(
            partial(
                problem._data.native.compute_reference_gradient,
                problem._data.native.sample_strategy(0),
            ),
            *make_one_and_two_thread_solves(problem, "rm+", max_iter=SWEEP_ITERATIONS, tol=0),
        )
        print(
            f"{file}: reference {format_duration(reference_seconds)}; "
            f"solve {format_duration(one_thread_seconds)}; "
            f"{reference_seconds * 12 * SWEEP_ITERATIONS / one_thread_seconds:.1f}x; "
            f"two threads {one_thread_seconds / two_thread_seconds:.2f}x",
            flush=True,
        )


def measure_gradient() -> None:
    problem = irrs.suite.load("Rand-23m")
    megabytes = problem._data.compile_circuit() * 8 / 1e6
    # Besides its coefficient, a link takes 4 bytes and a leaf none; half the nodes are each.
    node_counts = problem._data.native.compute_statistics(lambda *_: None)
    megabytes += node_counts["decision_count"] * 2 / 1e6
    os.environ["RAYON_NUM_THREADS"] = "1"
    seconds = time_median(problem.gradient, problem._data.native.sample_strategy(0), repeats=15)
    del os.environ["RAYON_NUM_THREADS"]
    reference_seconds = time_median(make_reference_gradient(problem))
    scan_seconds = time_median(np.ones(int(megabytes * 1e6 / 8)).max, repeats=15)
    print(
        f"Rand-23m gradient: {format_duration(seconds)}; "
        f"reference {format_duration(reference_seconds)}; "
        f"{reference_seconds / seconds:.1f}x; "
        f"streaming its {megabytes:.0f} MB takes {format_duration(scan_seconds)}"
    )


def measure_thread_scaling() -> None:
    problem = irrs.suite.load("Rand-23m")
    problem._data.compile_circuit()
    for method, max_iter in (("pgd_1e-3", 20), ("rm+", 200)):
        for seed_count in (12, 1):
            one_thread_seconds, two_thread_seconds = time_interleaved(
                *make_one_and_two_thread_solves(
                    problem, method, seeds=seed_count, max_iter=max_iter
                )
            )
            print(
                f"{method}, {seed_count} seeds: {format_duration(one_thread_seconds)}, "
                f"{format_duration(two_thread_seconds)}; "
                f"{one_thread_seconds / two_thread_seconds:.2f}x"
            )


def measure_size(family: str, size: str) -> None:
    """Measure one instance. Requires a separate process, since peak RSS is per process."""
    _, spec = find_nearest_instance(family, parse_size(size))
    start = time.perf_counter()
    problem = spec.build()
    problem._data.compile_circuit()
    build_seconds = time.perf_counter() - start
    solve_seconds = time_median(irrs.solve, problem, "rm+", max_iter=200, threads=1, repeats=1)
    peak_rss_bytes = read_peak_rss_bytes()
    reference_seconds = time_median(make_reference_gradient(problem))
    print(
        f"{family} {problem.num_nodes:,}: reference {format_duration(reference_seconds)}; build "
        f"{format_duration(build_seconds)}, "
        f"{build_seconds / reference_seconds:.2g} walks; solve {format_duration(solve_seconds)}; "
        f"peak {peak_rss_bytes / 1e6:.0f} MB, {peak_rss_bytes / problem.num_nodes:.1f} bytes a node"
    )


def measure_sizes() -> None:
    for size in (("det", "18m"), ("rand", "2m"), ("rand", "23m"), ("rand", "230m")):
        subprocess.run([sys.executable, __file__, "one_size", *size], check=True)


def measure_loading() -> None:
    def split_lines(path: Path) -> None:
        with path.open() as lines:
            for line in lines:
                line.split()

    for name in ("Sim-1m", "Det-1.002m", "Rand-2m"):
        with tempfile.TemporaryDirectory() as directory:
            path = Path(directory, "problem.txt")
            irrs.suite.load(name).save(path)
            load_seconds = time_median(irrs.load, path, normalize_chance=True)
            split_seconds = time_median(split_lines, path)
            megabytes = path.stat().st_size / 1e6
            print(
                f"{name}, {megabytes:.0f} MB: {format_duration(load_seconds)}; Python loop "
                f"{format_duration(split_seconds)}"
            )


def measure_latency() -> None:
    problem = irrs.examples.simulation()
    print(
        f"solve on {problem.num_nodes} nodes: "
        f"{format_duration(time_median(irrs.solve, problem, repeats=999))}"
    )
    command = [Path(sys.executable).with_name("irrs"), "--help"]
    print(
        f"irrs --help: {format_duration(time_median(subprocess.run, command, capture_output=True))}"
    )


if __name__ == "__main__":
    measurements = {
        "solves": measure_solves,
        "gradient": measure_gradient,
        "threads": measure_thread_scaling,
        "sizes": measure_sizes,
        "graphs": measure_graphs,
        "reading": measure_loading,
        "latency": measure_latency,
    }
    measurements_with_arguments: dict[str, Callable[..., None]] = {
        "one_size": measure_size,
        "one_graph": measure_graph,
        "sweeps": measure_sweeps,
    }
    if sys.argv[1:] and sys.argv[1] in measurements_with_arguments:
        measurements_with_arguments[sys.argv[1]](*sys.argv[2:])
    else:
        print(f"instruction set: {_core.get_instruction_set()}")
        for name in sys.argv[1:] or measurements:
            measurements[name]()
