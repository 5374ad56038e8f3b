"""A job, the unit of execution and storage: all settings and seeds of a method on an instance."""

import dataclasses
import hashlib
import io
import json
import os
import platform
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from irrs._api.answers.answer import compute_optimality_gap
from irrs._api.answers.frontier import Frontier
from irrs._api.optimizer import OptimizerFactory, run_optimizer
from irrs._api.problem import Problem
from irrs._api.solve.global_search import GLOBAL_SOLVERS, run_global_solver
from irrs._core import VERSION, get_instruction_set
from irrs._instances.generator_spec import GeneratorSpec
from irrs._model.controller_info import describe_value_scope
from irrs._model.preconditions import require_adversary_model, require_single_objective
from irrs._solvers.controller_search import (
    UNLIMITED_STATES,
    ControllerSearchOptions,
    search_controllers,
    validate_max_states,
)
from irrs._solvers.first_order import run_methods
from irrs._solvers.methods import Auto, Method
from irrs._solvers.runs import (
    Run,
    RunBatch,
    StoppingCriteria,
    make_run_table,
    make_trace,
    make_trace_table,
)
from irrs.bench._instance import Instance
from irrs.bench._optimizer_source import describe_optimizer

# The methods that compute an upper bound and take no seeds.
BOUNDING_METHODS = (*GLOBAL_SOLVERS, "memory")
# A stored trace has at most this many points, spaced evenly in the logarithm of the iteration.
MAX_TRACE_POINTS = 250
MEMORY_METHOD_NOTE = (
    "The method memory adds memory states of its own, and its bound holds for any memory size."
)


@dataclass(frozen=True)
class MethodGroup:
    """A method in the result tables: competing settings, a user's optimiser or a global solver."""

    name: str
    settings: tuple[Method, ...] = ()
    optimizer: OptimizerFactory | None = None

    @property
    def supports_adversary_and_constraints(self) -> bool:
        if self.optimizer:
            return False
        if self.settings:
            return all(isinstance(setting, Auto) for setting in self.settings)
        return self.name in ("irrs", "memory")

    def find_skip_reason(self, problem: Problem) -> str | None:
        """Return why the method cannot solve `problem`, or None if it can."""
        features = [f"the adversary {problem.adversary!r}"] * (problem.adversary is not None)
        features += [
            f"the constraint {constraint}" for constraint in problem._data.payoffs.constraints
        ]
        if self.supports_adversary_and_constraints or not features:
            return None
        return f"it would ignore {' and '.join(features)}; use the methods auto, irrs or memory"


def describe_machine() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    processor_names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    return {
        "processor": next(processor_names, platform.processor()),
        "cores": os.cpu_count(),
        "instructions": get_instruction_set(),
        "system": f"{platform.system()} {platform.machine()}",
        "irrs": VERSION,
        "python": platform.python_version(),
        "numpy": np.__version__,
    }


def _downsample_trace(run: Run) -> Run:
    if len(run.trace) <= MAX_TRACE_POINTS:
        return run
    sample_indices = (
        np.unique(np.geomspace(1, len(run.trace), MAX_TRACE_POINTS).round().astype(int)) - 1
    )
    return dataclasses.replace(run, trace=run.trace[sample_indices])


@dataclass(frozen=True)
class Job:
    instance: Instance
    group: MethodGroup
    seeds: list[int]
    criteria: StoppingCriteria
    is_racing_enabled: bool

    @cached_property
    def key(self) -> str:
        """The stem of the job file: a hash of every input that can affect the result."""
        group = self.group
        instance = self.instance
        methods = (
            describe_optimizer(group.optimizer)
            if group.optimizer
            else [setting.name for setting in group.settings]
        )
        is_racing = self.is_racing_enabled and len(group.settings) > 1
        key_parts = [
            instance.name,
            instance.describe(),
            group.name,
            methods,
            self.seeds,
            self.criteria,
            is_racing,
        ]
        if not (
            group.supports_adversary_and_constraints or isinstance(instance.source, GeneratorSpec)
        ):
            # A job of format 2 may have ignored an adversary or constraints, so it is not reused.
            key_parts.append("format 3")
        return hashlib.sha256(json.dumps([VERSION, *key_parts]).encode()).hexdigest()[:24]

    def _run_solver(self, problem: Problem, threads: int | None) -> RunBatch:
        data = problem._data
        require_single_objective(data)
        if self.group.name != "memory":
            require_adversary_model(data)
        if self.group.settings:
            return run_methods(
                data,
                self.group.settings,
                self.seeds,
                self.criteria,
                threads,
                self.is_racing_enabled,
            )
        if self.group.optimizer:
            return run_optimizer(
                problem, self.group.optimizer, self.seeds, self.criteria, self.group.name
            )
        tol, time_limit = self.criteria.tolerance, self.criteria.time_limit
        start_time = time.perf_counter()
        if self.group.name == "memory":
            max_states = validate_max_states(data.memoryless, UNLIMITED_STATES)
            options = ControllerSearchOptions(max_states, tol, time_limit, threads)
            frontier = Frontier(data.memoryless, search_controllers(data.memoryless, options))
            elapsed_seconds = time.perf_counter() - start_time
            trace = make_trace(
                [[0, elapsed_seconds, frontier.value, compute_optimality_gap(frontier)]]
            )
            run = Run("memory", None, np.empty(0), frontier.status, trace)
            return RunBatch([run], frontier.status == "interrupted")
        solution = run_global_solver(
            problem, self.group.name, None, tol, time_limit, threads, allow_uniform_fallback=False
        )
        elapsed_seconds = time.perf_counter() - start_time
        trace = make_trace([[0, elapsed_seconds, solution.value, compute_optimality_gap(solution)]])
        run = Run(self.group.name, None, solution.x, solution.status, trace)
        return RunBatch([run], solution.status == "interrupted")

    def run(self, problem: Problem, threads: int | None) -> bytes:
        """Solve `problem`, and return the content of the job file.

        The file is a Parquet table of the traces. Its metadata describes the runs, the problem and
        the machine. A skipped job has a skip reason and no runs.
        """
        import polars as pl

        is_memory_search = self.group == MethodGroup("memory")
        runs: list[Run] = []
        if (skip_reason := self.group.find_skip_reason(problem)) is None:
            if not is_memory_search:
                problem._data.compile_circuit()
            runs, is_interrupted = self._run_solver(problem, threads)
            if is_interrupted:
                raise KeyboardInterrupt
        metadata = {
            "fingerprint": problem.fingerprint,
            # The column `nodes` has the type Int64.
            "nodes": problem.num_nodes if problem.num_nodes < 2**63 else None,
            "infosets": len(problem._data),
            "note": MEMORY_METHOD_NOTE
            if is_memory_search
            else describe_value_scope(problem._data.controller_info),
            "machine": describe_machine() | {"polars": pl.__version__},
            "runs": make_run_table(runs).to_dict(as_series=False) if runs else None,
            "skipped": skip_reason,
        }
        content = io.BytesIO()
        trace = (
            make_trace_table([_downsample_trace(run) for run in runs])
            if runs
            else pl.DataFrame({"seed": []})
        )
        trace.write_parquet(content, metadata={"irrs": json.dumps(metadata)})
        return content.getvalue()
