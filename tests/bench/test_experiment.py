"""Benchmark experiments: job lists, result caching, failures, configuration files and reports."""

import dataclasses
import importlib
import json
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import polars as pl
import pytest

import irrs
from irrs import bench, suite
from irrs._core import write_atomically
from irrs._instances.size_search import find_nearest_instance
from irrs.bench._experiment import Experiment, list_instances, list_jobs
from irrs.bench._result_store import ResultStore
from irrs.cli.bench import show_results

FIRST_ORDER_METHODS = ["pgd", "optgd", "ams", "rm", "rm+", "prm", "prm+"]
SMALL_EXPERIMENT = Experiment(
    protocol="paper", max_nodes="12k", methods=FIRST_ORDER_METHODS, max_iter=1500
)
TINY_EXPERIMENT = Experiment(instances=["Sim-3k", "Det-1k"], methods=["rm", "pgd"], seeds=3)


def get_runs_without_timing(results):
    return results.runs.drop("seconds")


@pytest.fixture(scope="module")
def baseline_results(tmp_path_factory):
    return bench.run(SMALL_EXPERIMENT, tmp_path_factory.mktemp("plain"))


def test_paper_protocol_has_61_instances_39_settings_and_12_seeds():
    jobs = list_jobs(Experiment(protocol="paper"))
    assert sum(len(job.group.settings) * len(job.seeds) for job in jobs) == 61 * 39 * 12
    assert sum(job.group.name == "gurobi" for job in jobs) == 61


@pytest.mark.parametrize("node_count", ["23m", "23M", "23000000", 23_000_000, "23,000,000"])
def test_node_count_selects_suite_instance(node_count):
    assert [
        instance.name for instance in list_instances(Experiment(family="rand", nodes=node_count))
    ] == ["Rand-23m"]


@pytest.mark.parametrize("family", ["sim", "det", "rand"])
@pytest.mark.parametrize("node_count", [600, 50_000, 3_000_000])
def test_nearest_instance_approximates_node_count(family, node_count):
    assert find_nearest_instance(family, node_count).spec.count_nodes() == pytest.approx(
        node_count, rel=0.15
    )


def test_experiment_runs_equal_solve_runs(baseline_results):
    runs = pl.read_parquet(baseline_results.folder / "runs.parquet").filter(
        instance="Det-1k", method="rm+"
    )
    expected = irrs.solve(suite.load("Det-1k"), "rm+", max_iter=1500).runs.drop("seconds")
    assert runs.select(expected.columns).equals(expected)
    final_rows = (
        baseline_results.trace("Det-1k")
        .filter(method="rm+")
        .group_by("seed", maintain_order=True)
        .last()
    )
    assert final_rows["value"].equals(expected["value"])


@pytest.mark.long
def test_racing_selects_same_settings_as_full_grid(baseline_results, tmp_path):
    full_grid_results = bench.run(dataclasses.replace(SMALL_EXPERIMENT, full_grid=True), tmp_path)
    assert (
        get_runs_without_timing(baseline_results)
        .filter("selected")
        .equals(get_runs_without_timing(full_grid_results).filter("selected"))
    )
    assert "cut" in baseline_results.runs["status"]
    assert "cut" not in full_grid_results.runs["status"]
    assert (
        baseline_results.runs["iterations"].sum() < full_grid_results.runs["iterations"].sum() / 2
    )


@pytest.mark.long
def test_killed_experiment_resumes_only_missing_jobs(baseline_results, tmp_path):
    methods = ",".join(FIRST_ORDER_METHODS)
    flags = f"--protocol paper --max-nodes 12k --max-iter 1500 --methods {methods} --out"
    command = [Path(sys.executable).with_name("irrs-bench"), *flags.split(), tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("[9/"))
        process.kill()
    modification_times = {
        path: path.stat().st_mtime_ns for path in tmp_path.glob("traces/*.parquet")
    }
    assert 9 <= len(modification_times) < len(list_jobs(SMALL_EXPERIMENT))
    assert get_runs_without_timing(bench.run(SMALL_EXPERIMENT, tmp_path)).equals(
        get_runs_without_timing(baseline_results)
    )
    assert modification_times == {path: path.stat().st_mtime_ns for path in modification_times}


def count_executed_jobs(experiment, directory):
    log_lines = []
    bench.run(experiment, directory, log=log_lines.append)
    return len(log_lines) - 1


def test_full_disk_loses_only_current_job(tmp_path, monkeypatch):
    def write_until_full(path, content):
        if len(list(tmp_path.glob("traces/*.parquet"))) == 3:
            raise OSError(28, "No space left on device")
        write_atomically(path, content)

    with monkeypatch.context() as patch:
        patch.setattr("irrs._runtime.atomic_write.write_atomically", write_until_full)
        with pytest.raises(OSError, match="No space"):
            bench.run(TINY_EXPERIMENT, tmp_path)
    assert not list(tmp_path.rglob("*.partial"))
    assert count_executed_jobs(TINY_EXPERIMENT, tmp_path) == 1


def test_cache_is_invalidated_by_changed_settings_changed_files_and_corruption(tmp_path):
    assert [count_executed_jobs(TINY_EXPERIMENT, tmp_path) for _ in range(2)] == [4, 0]
    next(tmp_path.glob("traces/*.parquet")).write_bytes(b"damaged")
    assert count_executed_jobs(TINY_EXPERIMENT, tmp_path) == 1
    for overrides in {"tol": 1e-3}, {"seeds": 2}, {"max_iter": 5}, {"time_limit": 9}:
        assert count_executed_jobs(dataclasses.replace(TINY_EXPERIMENT, **overrides), tmp_path) == 4
    assert (
        count_executed_jobs(dataclasses.replace(TINY_EXPERIMENT, methods=["rm", "prm"]), tmp_path)
        == 2
    )
    for payoff in 1, 2:
        irrs.build(payoff).save(tmp_path / "a.efg")
        assert (
            bench.run(Experiment(instances=[tmp_path / "a.efg"]), tmp_path).runs["value"][0]
            == payoff
        )


def test_run_rejects_locked_or_unrelated_output_directory(tmp_path):
    with ResultStore(tmp_path).acquire_lock():
        command = [Path(sys.executable).with_name("irrs-bench"), "Sim-245", "--out", tmp_path]
        assert "another process" in subprocess.run(command, capture_output=True, text=True).stderr
    (tmp_path / "report.html").write_text("user content")
    with pytest.raises(irrs.InputError, match="not written by irrs"):
        bench.run(TINY_EXPERIMENT, tmp_path)


def test_failed_jobs_are_reported_and_other_jobs_run(tmp_path, monkeypatch):
    monkeypatch.setitem(
        irrs._solvers.external.process.PACKAGES_BY_SOLVER, "gurobi", "absent_package"
    )
    (tmp_path / "broken").write_text("node")
    irrs.examples.simulation().save(tmp_path / "=<b>$x_{.efg")
    instances = [tmp_path / "broken", tmp_path / "=<b>$x_{.efg"]
    results = bench.run(
        Experiment(instances=instances, methods=["gurobi", "auto", "irrs"]), tmp_path / "out"
    )
    assert results.table["value"].to_list() == pytest.approx([2.432125] * 2)
    assert len(results.failures) == 4
    report_html = results.report().read_text()
    assert all(
        text in report_html for text in ("gurobi is not installed", "line 1", "=&lt;b&gt;$x_{")
    )
    assert "http" not in report_html.replace("base64,", "\0").partition("\0")[0]
    assert "'=<b>" in (results.folder / "tables" / "instances.csv").read_text()
    assert (
        r"\textless{}b\textgreater{}\$x\_\{"
        in (results.folder / "tables" / "instances.tex").read_text()
    )
    assert len(list(results.folder.glob("plots/**/*.p[nd][gf]"))) == 2


def test_custom_optimizer_is_cached_and_its_exceptions_propagate(tmp_path):
    def make_experiment(divisor):
        class FrankWolfe(irrs.Optimizer):
            def get_x(self, prediction):
                return self.x

            def step(self, gradient):
                self.x = self.x + 1 / divisor * ((gradient == gradient.max()) - self.x)

        return Experiment(instances=["Sim-245"], methods=[FrankWolfe, "rm+"])

    assert [count_executed_jobs(make_experiment(divisor), tmp_path) for divisor in (2, 2, 3)] == [
        2,
        0,
        1,
    ]
    assert bench.load(tmp_path).aggregate["method"].to_list() == ["FrankWolfe", "rm+"]
    with pytest.raises(ZeroDivisionError):
        bench.run(make_experiment(0), tmp_path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed = 3", "unknown key 'seed'. Did you mean 'seeds'"),
        ("methods = 'rm'", "methods: must be a list"),
        ("methods = ['rm', 'rm']", "distinct"),
        ("full_grid = 'no'", "true or false"),
        ("tol = ", "Invalid value"),
        ("", "no keys"),
    ],
)
def test_from_toml_rejects_invalid_config(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(irrs.InputError, match=rf"a\.toml: .*{message}"):
        Experiment.from_toml(tmp_path / "a.toml")


def test_from_toml_equals_constructed_experiment(tmp_path):
    text = 'instances = ["Sim-3k", "Det-1k"]\r\nmethods = ["rm", "pgd"]\r\nseeds = 3'
    (tmp_path / "a.toml").write_text(text, encoding="utf-8-sig")
    assert Experiment.from_toml(tmp_path / "a.toml") == TINY_EXPERIMENT


def test_load_reads_version_1_results_and_rejects_unknown_version(fixture_directory, tmp_path):
    directory = shutil.copytree(fixture_directory / "results-version-1", tmp_path / "results")
    results = bench.load(directory)
    assert results.runs.height == 2 * (4 + 1) + 1
    assert results.table["value"].to_list() == pytest.approx([6.0560422] * 3)
    assert results.report().exists()
    manifest = json.loads((directory / "experiment.json").read_text())
    (directory / "experiment.json").write_text(json.dumps(manifest | {"format": 99}))
    with pytest.raises(irrs.InputError, match="version 99"):
        bench.load(directory)


def test_load_reads_skipped_jobs_of_version_3_results(fixture_directory, tmp_path):
    directory = shutil.copytree(fixture_directory / "results-version-3", tmp_path / "results")
    results = bench.load(directory)
    assert results.table.select("method", "value").rows() == [("auto", 2.0), ("rm+", None)]
    [(instance, method, reason)] = results.skipped
    assert (instance, method) == ("route.efg", "rm+")
    assert "the constraint risk <= 0.5" in reason


def test_node_count_is_null_for_uncountable_graph(fixture_directory, tmp_path):
    directory = shutil.copytree(fixture_directory / "results-version-2", tmp_path / "results")
    stored_results = bench.load(directory)
    experiment = Experiment(
        instances=[fixture_directory / "version-2.npz"], methods=["rm+"], seeds=2
    )
    new_results = bench.run(experiment, tmp_path / "fresh")
    for results in stored_results, new_results:
        assert results.instances["nodes"].to_list() == [None]
        assert results.table["value"].to_list() == pytest.approx([4.663799])
    assert "a graph, 1 infoset" in stored_results.report().read_text()


class ConvexStep(irrs.Optimizer):
    def __init__(self, problem, x0, step_size=0.5):
        self.x, self.step_size = x0, step_size

    def get_x(self, prediction):
        return self.x

    def step(self, gradient):
        self.x = self.x + self.step_size * ((gradient == gradient.max()) - self.x)


def test_experiment_accepts_problem_objects_and_partial_optimizers(tmp_path):
    problems = [irrs.generate.simulation(bad=bad_payoff) for bad_payoff in (2, 9)]
    methods = [ConvexStep, partial(ConvexStep, step_size=0.1), partial(ConvexStep, step_size=1)]
    experiment = Experiment(instances=problems, methods=methods, max_iter=3)
    assert [count_executed_jobs(experiment, tmp_path) for _ in range(2)] == [6, 0]
    table = irrs.bench.load(tmp_path).table
    assert table["instance"].unique(maintain_order=True).to_list() == [
        "Simulation",
        "Simulation #2",
    ]
    assert table["method"].to_list()[:3] == [
        "ConvexStep",
        "ConvexStep(step_size=0.1)",
        "ConvexStep(step_size=1)",
    ]
    expected = irrs.solve(problems[1], methods[1], max_iter=3)
    assert table["best_value"][4] == expected.value != table["best_value"][5]


def test_missing_solver_is_logged_once(tmp_path, monkeypatch):
    monkeypatch.setitem(
        irrs._solvers.external.process.PACKAGES_BY_SOLVER, "gurobi", "absent_package"
    )
    log_lines = []
    results = bench.run(
        dataclasses.replace(TINY_EXPERIMENT, methods=["gurobi", "rm"]),
        tmp_path,
        log=log_lines.append,
    )
    assert sum("gurobi" in line for line in log_lines) == 1 < len(results.failures)


def test_licence_size_error_skips_larger_models(tmp_path, monkeypatch):
    process_module = irrs._solvers.external.process
    task_sizes = []

    def raise_licence_error(name, task, timeout):
        task_sizes.append(len(task))
        raise irrs.SolverError(f"{name}: {process_module.worker.LICENCE_SIZE_MESSAGE}")

    monkeypatch.setattr(process_module, "_run_worker", raise_licence_error)
    monkeypatch.setitem(process_module.PACKAGES_BY_SOLVER, "gurobi", "json")
    experiment = Experiment(instances=["Sim-759", "Sim-3k", "Sim-245"], methods=["gurobi"])
    for expected_call_count in 2, 4:
        assert len(bench.run(experiment, tmp_path).failures) == 3
        assert len(task_sizes) == expected_call_count and task_sizes[1] < task_sizes[0]


@pytest.mark.parametrize("executable", [sys.executable, "false"])
@pytest.mark.long
def test_plots_are_written_whether_child_processes_succeed_or_fail(
    tmp_path, monkeypatch, executable
):
    monkeypatch.setattr("irrs.bench._plots.MIN_PLOTS_PER_PROCESS", 1)
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    monkeypatch.setattr("sys.executable", executable)
    experiment = Experiment(instances=["Sim-245", "Det-86"], methods=["rm"], seeds=1)
    assert bench.run(experiment, tmp_path).report().read_text().count("Curves of") == 2
    assert len(list(tmp_path.glob("plots/curves/*"))) == 4


def test_cost_report_omits_percentages_and_heading_hash(tmp_path, capsys):
    valve_path = Path(__file__).parents[1] / "fixtures" / "valve.pomdp"
    cost_problem = irrs.build(irrs.decision("pay", much=-20, little=-2))
    experiment = Experiment(instances=[valve_path, cost_problem], methods=["rm"], seeds=1, memory=2)
    results = bench.run(experiment, tmp_path)
    show_results(results)
    output = capsys.readouterr().out
    assert "infosets; memory=2\n" in output and not re.search("[0-9a-f]{16}", output)
    assert "below best known" not in output + (tmp_path / "tables" / "aggregate.md").read_text()
    assert results.aggregate["distance"].to_list() == [None]


def build_matching_pennies():
    make_reply = partial(irrs.decision, "Z")
    root = irrs.decision("A", h=make_reply(h=1, t=-1), t=make_reply(h=-1, t=1))
    return irrs.build(root, "pennies", agent_of=lambda name: name).against("Z")


def test_method_without_adversary_or_constraint_support_is_skipped(tmp_path, capsys):
    root = irrs.decision("A", safe={"gain": 0, "risk": 0}, bold={"gain": 1, "risk": 1})
    constrained_problem = irrs.build(root, "risky").subject_to("risk", at_most=0.1)
    instances = [
        build_matching_pennies(),
        constrained_problem,
        irrs.build(irrs.decision("A", a=0, b=1), "plain"),
    ]
    log_lines = []
    experiment = Experiment(instances=instances, methods=["rm+", ConvexStep, "auto"], seeds=2)
    results = bench.run(experiment, tmp_path, log=log_lines.append)
    assert not results.failures and len(results.skipped) == 4
    assert sum("skipped, because" in line for line in log_lines) == 4
    expected = [None, None, 0, None, None, 0.1, 1, 1, 1]
    assert results.table["value"].to_list() == pytest.approx(expected, abs=1e-4)
    ranks = results.aggregate.select("method", "instances", "value_best").rows()
    assert ranks == [("rm+", 1, 100), ("ConvexStep", 1, 100), ("auto", 3, 100)]
    show_results(bench.load(tmp_path))
    terminal_output = " ".join(capsys.readouterr().out.split())
    file_names = "report.html", "tables/instances.csv", "tables/instances.md"
    for text in terminal_output, *((tmp_path / name).read_text("utf-8") for name in file_names):
        assert "ignore the adversary" in text and "ignore the constraint risk" in text
    assert "by iterations: mean rank" in terminal_output
    assert (tmp_path / "plots" / "profile-iterations.png").exists()


def test_experiment_with_only_skipped_jobs_reports_reason_and_fails(run_command, tmp_path):
    for name in "a.npz", "b.npz":
        build_matching_pennies().save(tmp_path / name)
    process = run_command("irrs-bench a.npz b.npz --methods pgd,scip,gurobi --out results", code=2)
    assert "skipped each of pgd, scip, gurobi" in process.stdout
    assert "Skipped jobs" in (tmp_path / "results" / "report.html").read_text("utf-8")


def test_change_in_imported_module_invalidates_optimizer_jobs(tmp_path, monkeypatch):
    (tmp_path / "bench_user_method.py").write_text(
        "import irrs\n"
        "class Method(irrs.Optimizer):\n"
        "    def step(self, gradient):\n"
        "        import bench_user_helper\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    job_keys = []
    for rate in 1, 1, 2:
        (tmp_path / "bench_user_helper.py").write_text(f"RATE = {rate}\n")
        importlib.invalidate_caches()
        method = importlib.import_module("bench_user_method").Method
        job_keys += [
            job.key for job in list_jobs(Experiment(instances=["Sim-245"], methods=[method]))
        ]
    assert job_keys[0] == job_keys[1] != job_keys[2]


def test_invalid_utf_8_in_config_reports_line(tmp_path):
    (tmp_path / "a.toml").write_bytes(b"seeds = 3\n# caf\xe9\n")
    with pytest.raises(irrs.InputError, match=r"a\.toml: line 2: byte 0xe9"):
        Experiment.from_toml(tmp_path / "a.toml")
