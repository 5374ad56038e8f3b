"""Runs a job on a Dask worker, and then releases the job's memory."""

import ctypes
import dataclasses
import gc
import pickle
import traceback

from irrs._api.problem import Problem
from irrs.bench._execute import try_run_job
from irrs.bench._instance import InMemoryProblem, Instance, ProblemFile
from irrs.bench._job import Job


def _build_problem(instance: Instance, content: bytes | None) -> Problem:
    """Return the problem of `instance`. `content` is a problem file, a pickle, or None."""
    if content is None:
        return instance.build()
    if isinstance(instance.source, ProblemFile):
        return instance.source.build_from_bytes(content)
    return dataclasses.replace(instance, source=InMemoryProblem(pickle.loads(content))).build()


def _release_memory() -> None:
    """Return freed memory to the OS: glibc retains it, and Dask pauses workers by resident size."""
    gc.collect()
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    except OSError, AttributeError:
        return


def run_job_on_worker(job: Job, content: bytes | None, threads: int) -> bytes | Exception:
    outcome = try_run_job(job, lambda: _build_problem(job.instance, content), threads)
    # The frames of a traceback would keep the problem alive.
    for error in (outcome, *outcome.args) if isinstance(outcome, Exception) else ():
        if isinstance(error, Exception):
            traceback.clear_frames(error.__traceback__)
    _release_memory()
    return outcome
