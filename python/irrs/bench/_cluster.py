"""Runs jobs on a Dask cluster.

The scheduler receives only bytes and functions that are pickled by value, so it requires neither
irrs nor the user's optimiser. A worker that lacks a dependency reports the error and keeps running.
"""

import dataclasses
import itertools
import logging
import pickle
import sys
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from irrs._api.optimizer import get_optimizer_class
from irrs._core import VERSION
from irrs._instances.generator_spec import GeneratorSpec
from irrs._runtime.errors import InputError
from irrs._runtime.formatting import format_quantity
from irrs._runtime.progress import Progress
from irrs.bench._execute import FinishedJob
from irrs.bench._instance import InMemoryProblem, Instance, ProblemFile
from irrs.bench._job import Job
from irrs.bench._optimizer_source import is_installed

CONNECT_TIMEOUT_SECONDS = 10
POLL_INTERVAL_SECONDS = 0.1
STATUS_INTERVAL_SECONDS = 1.0


class ClusterError(RuntimeError):
    """The cluster could not run a job."""


class _RemoteFunctions(NamedTuple):
    # Returns an error message, or "" if the worker has the client's version of irrs.
    check_worker: Callable[[], str]
    # Returns an error message, or a success flag with the job file or the pickled exception. The
    # result has only built-in types, because the scheduler may lack irrs.
    execute_job: Callable[..., object]


def _make_remote_functions() -> _RemoteFunctions:
    """Return the functions that workers call, as closures so that they are pickled by value."""
    client_version = VERSION

    def check_worker() -> str:
        try:
            worker_version = __import__("irrs").__version__
        except Exception as error:
            return f"cannot import irrs ({error})"
        if worker_version == client_version:
            return ""
        return f"has irrs {worker_version}, but the client has irrs {client_version}"

    def execute_job(serialized_job: bytes, content: bytes | None, threads: int) -> object:
        import pickle

        if error_message := check_worker():
            return f"a worker {error_message}"
        import cloudpickle

        from irrs.bench._worker import run_job_on_worker

        try:
            job = pickle.loads(serialized_job)
        except Exception as error:
            return f"a worker cannot load the optimiser ({error}); install its dependencies"
        outcome = run_job_on_worker(job, content, threads)
        succeeded = isinstance(outcome, bytes)
        return succeeded, outcome if succeeded else cloudpickle.dumps(outcome)

    return _RemoteFunctions(check_worker, execute_job)


def _serialize_problem(instance: Instance) -> bytes | None:
    """Return the problem file or pickled problem of `instance`, or None if it has a spec."""
    if isinstance(instance.source, ProblemFile):
        return Path(instance.source.path).read_bytes()
    if isinstance(instance.source, InMemoryProblem):
        return pickle.dumps(instance.source.problem)
    return None


def _serialize_job(job: Job) -> bytes:
    """Return the pickle of `job`. An optimiser from an uninstalled module is pickled by value."""
    import cloudpickle

    if isinstance(job.instance.source, InMemoryProblem):
        # The problem is sent separately, as the result of `_serialize_problem`.
        placeholder_instance = dataclasses.replace(job.instance, source=GeneratorSpec("", {}))
        job = dataclasses.replace(job, instance=placeholder_instance)
    module_names = {
        base.__module__ for base in getattr(get_optimizer_class(job.group.optimizer), "__mro__", ())
    }
    module_names -= cloudpickle.list_registry_pickle_by_value()
    modules = [
        sys.modules[name]
        for name in module_names
        if name in sys.modules and name.partition(".")[0] != "irrs"
    ]
    local_modules = [
        module
        for module in modules
        if (file := getattr(module, "__file__", None)) and not is_installed(Path(file))
    ]
    for module in local_modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        serialized_job: bytes = cloudpickle.dumps(job)
    except Exception as error:
        raise InputError(
            f"{job.group.name} cannot be sent to a worker ({error})", argument="methods"
        ) from None
    finally:
        for module in local_modules:
            cloudpickle.unregister_pickle_by_value(module)
    return serialized_job


@contextmanager
def _connect_client(address: str) -> Iterator[Any]:
    """Yield a client for `address`. Dask's logging of connection tracebacks is suppressed."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "Dask is not installed; run: pip install distributed", argument="scheduler"
        ) from None
    loggers = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched", "comm")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        try:
            client = distributed.Client(
                address, timeout=CONNECT_TIMEOUT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot connect to {address}: {error}", argument="scheduler"
            ) from None
        with client:
            yield client
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _make_connection_error(address: str) -> ConnectionError:
    return ConnectionError(
        f"lost the connection to the scheduler at {address}. "
        "Finished jobs are saved; run again to resume"
    )


def _get_wait_reason(client: Any, address: str) -> str:
    """Return why the cluster cannot run jobs, or "". Raise `ConnectionError` if disconnected."""

    def list_worker_statuses(dask_scheduler: Any) -> list[str]:
        return [worker.status.name for worker in dask_scheduler.workers.values()]

    if client.status != "running":
        raise _make_connection_error(address)
    try:
        worker_statuses = client.run_on_scheduler(list_worker_statuses)
    except Exception:
        raise _make_connection_error(address) from None
    if not worker_statuses:
        return f"Waiting for a worker to join {address}."
    if "running" not in worker_statuses:
        workers = format_quantity(len(worker_statuses), "worker")
        return f"Waiting for {workers} paused for lack of memory."
    return ""


def _get_outcome(future: Any, client: Any, address: str) -> bytes | Exception:
    from distributed import KilledWorker

    try:
        response = future.result()
    except KilledWorker as error:
        return ClusterError(f"the job's workers died, probably out of memory. Dask error: {error}")
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt):
            raise
        _get_wait_reason(client, address)
        return ClusterError(f"Dask error: {error!r}")
    if isinstance(response, str):
        return ClusterError(response)
    succeeded, content = response
    outcome: bytes | Exception = content if succeeded else pickle.loads(content)
    return outcome


def _submit_jobs(client: Any, jobs: list[Job], threads: int) -> dict[Any, Job]:
    check_worker, execute_job = _make_remote_functions()
    for worker, error_message in client.run(check_worker).items():
        if error_message:
            raise InputError(f"the worker at {worker} {error_message}", argument="scheduler")
    futures = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        for instance, instance_jobs in itertools.groupby(jobs, lambda job: job.instance):
            # As a separate task, `content` is sent once, and Dask can restore it if a worker dies.
            content = _serialize_problem(instance)
            content_future = None if content is None else client.submit(bytes, content, pure=False)
            for job in instance_jobs:
                future = client.submit(
                    execute_job, _serialize_job(job), content_future, threads, pure=False
                )
                futures[future] = job
    return futures


def run_jobs_on_dask(
    jobs: list[Job], threads: int | None, address: str, log: Callable[[str], None]
) -> Generator[FinishedJob]:
    """Yield each job with its outcome. `threads` defaults to 1, which Dask allocates to a task."""
    with _connect_client(address) as client:
        futures = _submit_jobs(client, jobs, threads or 1)
        logged_reason = ""
        next_status_time = 0.0
        while futures:
            if time.monotonic() >= next_status_time:
                wait_reason = _get_wait_reason(client, address)
                if wait_reason and wait_reason != logged_reason:
                    log(wait_reason)
                logged_reason = wait_reason
                next_status_time = time.monotonic() + STATUS_INTERVAL_SECONDS
            with Progress("Waiting for workers", f"of {len(jobs)} jobs done") as progress:
                while (
                    not (completed_futures := [future for future in futures if future.done()])
                    and time.monotonic() < next_status_time
                ):
                    progress(len(jobs) - len(futures))
                    time.sleep(POLL_INTERVAL_SECONDS)
            for future in completed_futures:
                yield FinishedJob(futures.pop(future), _get_outcome(future, client, address))
