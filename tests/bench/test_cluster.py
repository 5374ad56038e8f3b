"""Experiments on a Dask cluster whose ports are all bound to the loopback interface."""

import dataclasses
import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

import irrs
from irrs import bench
from irrs.bench._experiment import Experiment

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

LOOPBACK_FLAGS = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
TINY_EXPERIMENT = Experiment(instances=["Sim-3k", "Det-1k"], methods=["rm", "pgd"], seeds=3)
OPTIMIZER_TEMPLATE = """\
import os
import irrs
{imports}

class ConstantOptimizer(irrs.Optimizer):
    def get_x(self, prediction):
        {statement}
        return self.x

    def step(self, gradient):
        pass
"""
pytestmark = pytest.mark.long


class Cluster:
    """A Dask scheduler process that cannot import irrs. `start_worker` adds workers."""

    def __init__(self, directory):
        (directory / "blocked").mkdir()
        (directory / "blocked" / "irrs.py").write_text("raise ImportError('no irrs here')")
        self.environment_without_irrs = os.environ | {"PYTHONPATH": str(directory / "blocked")}
        self.processes, scheduler_file = [], directory / "scheduler.json"
        self.start_process(
            "scheduler",
            "--port",
            "0",
            "--scheduler-file",
            scheduler_file,
            env=self.environment_without_irrs,
        )
        self.client = distributed.Client(
            scheduler_file=scheduler_file, timeout=120, set_as_default=False
        )
        self.address = self.client.scheduler.address

    def start_process(self, program, *arguments, env=None):
        command = [
            sys.executable,
            "-P",
            "-m",
            f"distributed.cli.dask_{program}",
            *LOOPBACK_FLAGS,
            *arguments,
        ]
        self.processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL, env=env))
        return self.processes[-1]

    def start_worker(self, *arguments, env=None, wait=True):
        worker_count = len(self.client.nthreads())
        process = self.start_process(
            "worker", self.address, "--nthreads", "1", *(arguments or ["--no-nanny"]), env=env
        )
        if wait:
            self.client.wait_for_workers(worker_count + 1, timeout=120)
        return process

    def close(self):
        self.client.close()
        for process in reversed(self.processes):
            children = psutil.Process(process.pid).children(True) if process.poll() is None else []
            for descendant in process, *children:
                descendant.kill()
            process.wait()


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path)
    yield cluster
    cluster.close()


@pytest.fixture
def make_optimizer(tmp_path, monkeypatch):
    def import_optimizer(module_name, imports="", statement="pass"):
        (tmp_path / f"{module_name}.py").write_text(
            OPTIMIZER_TEMPLATE.format(imports=imports, statement=statement)
        )
        monkeypatch.syspath_prepend(tmp_path)
        return importlib.import_module(module_name).ConstantOptimizer

    return import_optimizer


def test_cluster_results_equal_local_results_after_worker_is_killed(
    cluster, tmp_path, make_optimizer
):
    irrs.examples.simulation().save(tmp_path / "custom.efg")
    instances = [
        *irrs.suite.names()[:4],
        tmp_path / "custom.efg",
        irrs.examples.absentminded_driver(),
    ]
    experiment = Experiment(
        instances=instances, methods=["rm+", "ams", make_optimizer("custom_optimizer")], max_iter=50
    )
    local_results = bench.run(experiment, tmp_path / "local")
    workers = [cluster.start_worker() for _ in range(2)]

    def handle_log_line(line):
        if line.startswith("[1/"):
            workers[0].kill()
            # Deleting the file ensures that no worker reads it from a shared file system.
            (tmp_path / "custom.efg").unlink()

    results = bench.run(
        experiment, tmp_path / "out", scheduler=cluster.address, log=handle_log_line
    )
    assert workers[0].wait() != 0
    assert results.runs.drop("seconds").equals(local_results.runs.drop("seconds"))


def test_cluster_reports_missing_workers_modules_and_optimizer_errors(
    cluster, tmp_path, make_optimizer
):
    lines = []

    def handle_log_line(line):
        lines.append(line)
        if line.startswith("Waiting for a worker to join"):
            cluster.start_worker(env=cluster.environment_without_irrs, wait=False)

    first_results = bench.run(
        TINY_EXPERIMENT, tmp_path / "out", scheduler=cluster.address, log=handle_log_line
    )
    assert {reason for *_, reason in first_results.failures} == {
        "a worker cannot import irrs (no irrs here)"
    }
    with pytest.raises(irrs.InputError, match=r"the worker at tcp://127.* cannot import irrs"):
        bench.run(TINY_EXPERIMENT, tmp_path / "out", scheduler=cluster.address)
    cluster.client.retire_workers(list(cluster.client.nthreads()), close_workers=True)

    cluster.start_worker()
    (tmp_path / "sibling.py").write_text("")
    dependent_optimizer = make_optimizer("dependent", "import sibling", "assert sibling")
    results = bench.run(
        dataclasses.replace(TINY_EXPERIMENT, methods=[dependent_optimizer]),
        tmp_path / "out",
        scheduler=cluster.address,
    )
    assert "No module named 'sibling'" in results.failures[0][2]
    failing_optimizer = make_optimizer("failing", statement="1 / 0")
    with pytest.raises(ZeroDivisionError):
        bench.run(
            dataclasses.replace(TINY_EXPERIMENT, methods=[failing_optimizer]),
            tmp_path / "out",
            scheduler=cluster.address,
        )
    open_clients = [client for client in distributed.Client._instances if client.status != "closed"]
    assert open_clients == [cluster.client]


def test_file_is_sent_once_and_worker_releases_memory(cluster, tmp_path):
    irrs.suite.load("Rand-2m").save(tmp_path / "large.npz")
    file_size, worker = (
        (tmp_path / "large.npz").stat().st_size,
        psutil.Process(cluster.start_worker().pid),
    )
    bench.run(TINY_EXPERIMENT, tmp_path / "out", scheduler=cluster.address)
    scheduler = psutil.Process(cluster.processes[0].pid)
    initial_rss, scheduler_rss = [process.memory_info().rss for process in (scheduler, worker)], []
    experiment = Experiment(
        instances=[tmp_path / "large.npz"],
        methods=[f"pgd_{k}" for k in range(1, 13)],
        seeds=1,
        max_iter=1,
    )
    bench.run(
        experiment,
        tmp_path / "out",
        scheduler=cluster.address,
        log=lambda _: scheduler_rss.append(scheduler.memory_info().rss),
    )
    assert max(scheduler_rss) - initial_rss[0] < 6 * file_size
    experiment = dataclasses.replace(experiment, instances=["Rand-18m"], methods=["rm"])
    bench.run(experiment, tmp_path / "out", scheduler=cluster.address)
    # Rand-18m uses 400 MB. glibc may retain 64 MB for each of the two threads that built it.
    assert worker.memory_info().rss - initial_rss[1] < 160e6


def test_job_that_kills_its_workers_is_reported_as_failure(cluster, tmp_path, make_optimizer):
    cluster.client.run_on_scheduler(
        lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0)
    )
    cluster.start_worker()
    experiment = Experiment(
        instances=["Sim-245"], methods=[make_optimizer("fatal", statement="os._exit(1)")]
    )
    [(_, _, reason)] = bench.run(experiment, tmp_path / "out", scheduler=cluster.address).failures
    assert "the job's workers died" in reason
    assert "Attempted to run task" in reason


def test_scheduler_crash_prints_one_line_and_exits_with_code_1(cluster, tmp_path):
    command = [
        Path(sys.executable).with_name("irrs-bench"),
        "Sim-245",
        "--scheduler",
        cluster.address,
    ]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("Waiting for a worker"))
        cluster.client.close()
        cluster.processes[0].kill()
        remaining_lines = process.stderr.read().splitlines()
    assert (process.returncode, len(remaining_lines)) == (1, 1), remaining_lines
    assert "lost the connection" in remaining_lines[0]
