"""The --memory and --max-memory flags, and memory in experiments."""

import json

import pytest

import irrs


def tokenize_stdout(process):
    return [line.split() for line in process.stdout.splitlines()]


def test_memory_auto_prints_value_per_memory_size_and_writes_files(run_command, tmp_path):
    lines = tokenize_stdout(
        run_command("irrs solve driver.efg --memory auto --save c.csv --plot m.png --draw c.svg")
    )
    assert ["status", "optimal"] in lines
    assert [line[:2] for line in lines if line[:1] in (["1"], ["2"])] == [
        ["1", "1.333333333"],
        ["2", "4"],
    ]
    assert ["m2", "junction", "exit", "m1", "1.000000"] in lines
    assert (tmp_path / "m.png").stat().st_size and (tmp_path / "c.svg").stat().st_size
    assert tokenize_stdout(run_command("irrs evaluate driver.efg c.csv"))[:2] == [
        ["value", "4"],
        ["memory", "2"],
    ]
    warm_started = json.loads(
        run_command("irrs solve driver.efg --start c.csv --max-iter 1 --json").stdout
    )
    assert (warm_started["value"], warm_started["memory"]) == (4, 2)


def test_memory_auto_json_loads_as_controller(run_command, tmp_path):
    output = run_command("irrs solve driver.efg --max-memory 2 --json").stdout
    assert [row["memory"] for row in json.loads(output)["table"]] == [1, 2]
    (tmp_path / "c.json").write_text(output)
    assert json.loads(run_command("irrs evaluate driver.efg c.json --json").stdout)["value"] == 4


@pytest.mark.parametrize(("memory", "name"), [("3", "x.csv"), ("all", "x.csv"), ("all", "x.json")])
def test_evaluate_infers_memory_from_saved_strategy(run_command, memory, name):
    run_command(f"irrs solve driver.efg --memory {memory} --save {name}")
    assert ["value", "4"] in tokenize_stdout(run_command(f"irrs evaluate driver.efg {name}"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--memory auto --seeds 3", "--seeds cannot be combined with --memory auto"),
        ("--memory 2 --max-memory 3", "--max-memory requires --memory auto"),
    ],
)
def test_solve_rejects_conflicting_memory_flags(run_command, flags, message):
    assert message in run_command(f"irrs solve driver.efg {flags}", 2).stderr


def test_solve_warns_when_few_runs_reach_best_value(run_command):
    result = irrs.solve(irrs.suite.load("Det-1k"), "pgd_1e-3", max_iter=3)
    assert (result.runs["value"] > result.value * (1 - 1e-4)).sum() == 1
    process = run_command("irrs solve Det-1k --method pgd_1e-3 --max-iter 3")
    assert "only 1 of 12 runs reached this value" in process.stderr
    assert not run_command("irrs solve driver.efg").stderr


def test_experiment_supports_memory_method_and_memory_option(tmp_path):
    driver = irrs.examples.absentminded_driver()
    experiment = irrs.bench.Experiment(instances=[driver], methods=["auto", "memory"])
    results = irrs.bench.run(experiment, tmp_path / "one")
    assert results.table["value"].to_list() == pytest.approx([4 / 3, 4])
    assert "adds memory states of its own" in results.report().read_text()
    experiment = irrs.bench.Experiment(instances=[driver], methods=["auto"], memory=2)
    assert irrs.bench.run(experiment, tmp_path / "one").table["value"][-1] == pytest.approx(4)
