"""Runs jobs in the current process."""

from collections.abc import Callable, Generator
from functools import partial
from typing import NamedTuple

from irrs._api.problem import Problem
from irrs._runtime.progress import Progress
from irrs.bench._instance import Instance
from irrs.bench._job import Job


class FinishedJob(NamedTuple):
    job: Job
    # The content of the job file, or the exception that the job raised.
    outcome: bytes | Exception


class UserOptimizerError(Exception):
    """Wraps an exception from the user's optimiser, which must abort the experiment."""


def try_run_job(
    job: Job, build_problem: Callable[[], Problem], threads: int | None
) -> bytes | Exception:
    problem = None
    try:
        problem = build_problem()
        return job.run(problem, threads)
    except Exception as error:
        return UserOptimizerError(error) if job.group.optimizer and problem else error


class _ProblemCache:
    """Caches the most recent problem. Jobs are ordered by instance, so each is built once."""

    instance: Instance | None = None
    problem: Problem | None = None

    def get_problem(self, instance: Instance) -> Problem:
        if self.problem is None or self.instance != instance:
            self.problem = None
            self.instance = instance
            self.problem = instance.build()
        return self.problem


def run_jobs_locally(jobs: list[Job], threads: int | None) -> Generator[FinishedJob]:
    cache = _ProblemCache()
    for job_number, job in enumerate(jobs, 1):
        with Progress(f"Job {job_number} of {len(jobs)}, {job.instance.name}") as progress:
            progress(0)
            outcome = try_run_job(job, partial(cache.get_problem, job.instance), threads)
        yield FinishedJob(job, outcome)
