"""Runs the unfinished jobs of an experiment, and saves each job on completion."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from irrs._core import SolverError
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.formatting import format_quantity
from irrs._runtime.labels import format_duration
from irrs._runtime.validation import FilePath, validate_path
from irrs._solvers.external.process import cache_licence_errors
from irrs.bench._cluster import ClusterError, run_jobs_on_dask
from irrs.bench._execute import UserOptimizerError, run_jobs_locally
from irrs.bench._experiment import Experiment, list_jobs, summarize_settings
from irrs.bench._result_set import Results
from irrs.bench._result_store import ResultStore

# The minimum time between rewrites of runs.parquet, each of which takes longer than a small job.
CHECKPOINT_INTERVAL_SECONDS = 2.0


def _format_plan(
    experiment: Experiment, instance_count: int, pending_count: int, job_count: int
) -> str:
    settings = summarize_settings(experiment)
    time_limit = (
        format_duration(settings["time_limit"]) if settings["time_limit"] is not None else "none"
    )
    return (
        f"{format_quantity(instance_count, 'instance')}, "
        f"{format_quantity(len(settings['methods']), 'method')}, "
        f"{format_quantity(len(settings['seeds']), 'seed')}. "
        f"Time limit for each method on each instance: {time_limit}. "
        f"Jobs to run: {pending_count} of {job_count}."
    )


def run(
    experiment: Experiment,
    out: FilePath,
    *,
    scheduler: str | None = None,
    threads: int | None = None,
    log: Callable[[str], None] = lambda _: None,
) -> Results:
    """Run the jobs of `experiment` that have no result in the directory `out`. Return all results.

    `Results.report` then writes the tables and plots. A job that fails is listed in
    `Results.failures`, and the other jobs continue. A method that would ignore an instance's
    adversary or constraints is listed in `Results.skipped`. `KeyboardInterrupt` and exceptions from
    a user-defined optimiser propagate; finished jobs remain saved.

    Args:
        scheduler: The address of a Dask scheduler to run the jobs on.
        threads: The number of threads per job; by default all, or one on Dask.
        log: A callback that receives one line for the plan, one for each job, and one for each
            reason to wait.
    """
    if not isinstance(experiment, Experiment):
        raise validation.make_argument_error("experiment", "an Experiment", experiment)
    threads = validation.validate_threads(threads)
    jobs = list_jobs(experiment)
    store = ResultStore(Path(validate_path(out)))
    manifest_entries = {
        job.key: {
            "key": job.key,
            "instance": job.instance.name,
            "source": job.instance.describe(),
            "group": job.group.name,
        }
        for job in jobs
    }
    with store.acquire_lock():

        def save_checkpoint() -> None:
            store.save_manifest(summarize_settings(experiment), list(manifest_entries.values()))
            store.save_runs(Results(store).runs)

        save_checkpoint()
        checkpoint_time = time.monotonic()
        pending_jobs = [job for job in jobs if store.read_job_metadata(job.key) is None]
        instance_count = len({job.instance.name for job in jobs})
        log(_format_plan(experiment, instance_count, len(pending_jobs), len(jobs)))
        finished_jobs = (
            run_jobs_on_dask(pending_jobs, threads, scheduler, log)
            if scheduler
            else run_jobs_locally(pending_jobs, threads)
        )
        logged_errors = set()
        # Closing the generator disconnects from the cluster, which cancels the remaining jobs.
        with ExitStack() as cleanup, closing(finished_jobs), cache_licence_errors():
            cleanup.callback(save_checkpoint)
            for job_number, (job, outcome) in enumerate(finished_jobs, 1):
                if isinstance(outcome, UserOptimizerError):
                    raise outcome.args[0]
                if isinstance(outcome, bytes):
                    store.save_job(job.key, outcome)
                else:
                    is_expected_error = isinstance(outcome, InputError | SolverError | ClusterError)
                    manifest_entries[job.key]["failure"] = (
                        str(outcome) if is_expected_error else repr(outcome)
                    )
                if (
                    not isinstance(outcome, bytes)
                    or time.monotonic() > checkpoint_time + CHECKPOINT_INTERVAL_SECONDS
                ):
                    save_checkpoint()
                    checkpoint_time = time.monotonic()
                skip_reason = (store.read_job_metadata(job.key) or {}).get("skipped")
                status = f"skipped, because {skip_reason}" if skip_reason else "done"
                status_message = manifest_entries[job.key].get("failure", status)
                if isinstance(outcome, SolverError):
                    # A missing solver raises the same error on every instance, so log it once.
                    if status_message in logged_errors:
                        continue
                    logged_errors.add(status_message)
                job_label = f"{job.instance.name}, {job.group.name}"
                log(f"[{job_number}/{len(pending_jobs)}] {job_label}: {status_message}")
        return Results(store)
