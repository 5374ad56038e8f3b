"""The `irrs` and `irrs-bench` commands."""

import json
import subprocess
import sys

import pytest

import irrs
import irrs.bench

SPECIAL_LABELS = ["[bold]", "$x_{", "<b>", "=1+1", "$a$"]


def test_solve_prints_value_and_named_strategy(run_command):
    lines = [line.split() for line in run_command("irrs solve driver.efg").stdout.splitlines()]
    assert ["value", "1.333333333"] in lines
    assert ["junction", "continue", "0.666667"] in lines


def test_json_output_equals_saved_json(run_command, tmp_path):
    solution = json.loads(run_command("irrs solve driver.efg --global --json --save x.json").stdout)
    assert (solution["status"], solution["bound"]) == ("optimal", pytest.approx(4 / 3, abs=1e-6))
    assert solution["gap"] < 1e-6
    assert solution["strategy"][0] == {
        "infoset": "junction",
        "action": "exit",
        "probability": pytest.approx(1 / 3),
    }
    assert json.loads((tmp_path / "x.json").read_text()) == solution


def test_long_strategy_output_is_truncated(run_command):
    output = run_command("irrs solve Det-86k --method rm --max-iter 3").stdout
    assert len(output.splitlines()) < 50
    assert "more actions" in output


def test_info_prints_recall_witness_and_sizes(run_command):
    assert "(the start)\n  junction: continue" in run_command("irrs info driver.efg").stdout
    info = json.loads(run_command("irrs info Sim-245 --json").stdout)
    assert (info["nodes"], info["depth"], info["recall"]) == (245, 20, "absentminded")


def test_commands_compose_through_pipes(run_command):
    text = run_command("irrs generate sim tests=2 test_probability=0.8 good=1 bad=10").stdout
    efg_text = run_command("irrs convert - - --format efg", stdin=text).stdout
    assert json.loads(run_command("irrs solve - --json", stdin=efg_text).stdout)[
        "value"
    ] == pytest.approx(2.432125)


def test_generate_accepts_graph_and_node_count(run_command, tmp_path):
    run_command("irrs generate det graph=gnm:6,9 rounds=3 shapes=line,star -o d.npz")
    expected = irrs.generate.detection(irrs.generate.Gnm(6, 9), 3, shapes=["line", "star"])
    assert irrs.load(tmp_path / "d.npz").fingerprint == expected.fingerprint
    run_command("irrs generate rand --nodes 50k -o r.npz")
    assert irrs.load(tmp_path / "r.npz").num_nodes == pytest.approx(50_000, rel=0.1)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("irrs solve absent.efg", "no such file"),
        ("irrs solve Rand-22m", "Did you mean"),
        ("irrs solve .", "directory"),
        ("irrs solve driver.efg --method sgd", "Valid: auto"),
        ("irrs solve driver.efg --payoff two", "unknown payoff 'two'. Valid: Agent"),
        ("irrs solve driver.efg --plot a.bmp", "suffix"),
        ("irrs solve driver.efg --save no/a.csv", "does not exist"),
        ("irrs solve driver.efg --global --method rm", "--global"),
        ("irrs solve driver.efg --global --seeds 3", "--seeds is for first-order"),
        ("irrs solve driver.efg --solver scip --max-iter 3", "--max-iter is for first-order"),
        ("irrs solve driver.efg --start a.csv --seeds 3", "single run"),
        ("irrs evaluate driver.efg absent.csv", "absent.csv: cannot read the file"),
        ("irrs evaluate driver.efg driver.efg", "no header"),
        ("irrs generate det subgroups=line:3", "SHAPE:SIZE:VALUE"),
        ("irrs info Rand-23m --max-nodes 1k", "limit of 1,000"),
        ("irrs generate sim test=3", "Did you mean 'tests'"),
        ("irrs generate det graph=grid:3", "grid:3x4"),
        ("irrs convert driver.efg a.doc", "suffix"),
        ("irrs solve Sim-245 --horizon 2", "only .pomdp"),
        ("irrs solve driver.efg --horizon 2", "only .pomdp"),
        ("irrs-bench Sim-245 --discount 0.5", "only .pomdp"),
        ("irrs report .", "contains no results"),
        ("irrs-bench --family rnd", "Did you mean 'rand'"),
        ("irrs-bench --family rand --nodes lots", "such as 5000"),
        ("irrs-bench --family rand --nodes 9b", "past the limit"),
        ("irrs-bench driver.efg --out driver.efg", "not a directory"),
    ],
)
def test_invalid_input_prints_one_line_and_exits_with_code_2(run_command, command, message):
    process = run_command(command, code=2)
    assert (process.stdout, len(process.stderr.splitlines())) == ("", 1)
    assert message in process.stderr


@pytest.mark.parametrize(("scale", "expects_warning"), [(1e-8, True), (1, False), (1e12, True)])
def test_tolerance_mismatched_to_payoff_scale_warns(run_command, tmp_path, scale, expects_warning):
    irrs.from_polynomial(f"{scale} * x * (1 - x)").save(tmp_path / "a.npz")
    assert ("--tol" in run_command("irrs solve a.npz --method rm+").stderr) == expects_warning


def test_special_characters_in_labels_are_not_interpreted(run_command, tmp_path):
    problem = irrs.build(irrs.decision("=A1\x1b[2J", dict.fromkeys(SPECIAL_LABELS, 1)))
    problem.save(tmp_path / "a.npz")
    output = run_command("irrs solve a.npz --save a.csv --draw tree.pdf --plot curves.png").stdout
    assert all(label in output for label in SPECIAL_LABELS)
    assert "'=A1\x1b[2J,'=1+1," in (tmp_path / "a.csv").read_text()
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
    texts = {text.get_text(): text for text in problem.draw().axes[0].texts}
    assert not any(texts[label].get_parse_math() for label in SPECIAL_LABELS)


def test_help_and_version_do_not_import_polars_or_matplotlib(run_command):
    assert "Examples:" in run_command("irrs solve --help").stdout
    assert run_command("irrs-bench --version").stdout == f"irrs {irrs.__version__}\n"
    script = "import sys, irrs.cli.main; assert not {'polars', 'matplotlib'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_bench_prints_table_and_writes_report(run_command, tmp_path):
    process = run_command("irrs-bench --family rand --nodes 7K")
    assert "20 s" in process.stderr
    assert "7,182 nodes" in process.stdout
    assert max(map(len, process.stdout.splitlines())) <= 80
    assert all(
        phrase in process.stdout for phrase in ("median value", "prm+", "ams_a1e-1_b0.9_c0.999")
    )
    [results_directory] = (tmp_path / "irrs-results").iterdir()
    assert irrs.bench.load(results_directory).runs.height == 7 * 12
    (results_directory / "report.html").unlink()
    assert run_command(f"irrs report {results_directory}").stdout == process.stdout
    report_html = (results_directory / "report.html").read_text()
    assert "<details open>" in report_html
    assert "Over all instances" not in report_html


def test_controller_is_printed_saved_and_drawn(run_command, tmp_path, fixture_directory):
    text = (fixture_directory / "valve.pomdp").read_text()
    (tmp_path / "valve").write_text(text.replace("reward", "cost"))
    output = run_command("irrs solve valve --memory 2 --global --save x.csv --draw a.svg").stdout
    assert "controllers with 2 memory states. They are minus the file's costs" in output
    assert "0.000000" not in output
    assert len((tmp_path / "x.csv").read_text().splitlines()) == 1 + 5 * 4
    assert "start" in (tmp_path / "a.svg").read_text()
    info = json.loads(run_command("irrs info - --json --memory 2", stdin=text).stdout)
    assert (info["nodes"], info["infosets"], info["least_reward"]) == (None, 5, -2)
    run_command("irrs convert valve a.efg --horizon 2 --discount 1")
    assert (
        irrs.load(tmp_path / "a.efg").num_nodes
        == irrs.load(tmp_path / "valve", horizon=2).num_nodes
    )


@pytest.mark.long
def test_bench_accepts_pomdp_options(run_command, fixture_directory):
    for options, infoset_count in ("--memory 2", 5), ("--memory all --horizon 3 --discount 1", 7):
        output = run_command(
            f"irrs-bench {fixture_directory / 'valve.pomdp'} --methods rm+ --out out {options}"
        ).stdout
        assert f"{infoset_count} infosets" in output
        assert "Values and bounds are for controllers" in output


@pytest.mark.parametrize("name", ["x.csv", "x.json"])
def test_saved_strategy_is_evaluated_and_resumed(run_command, name):
    saved = json.loads(
        run_command(f"irrs solve driver.efg --max-iter 1 --json --save {name}").stdout
    )
    evaluated = json.loads(run_command(f"irrs evaluate driver.efg {name} --json").stdout)
    assert (evaluated["value"], evaluated["gap"]) == (saved["value"], saved["gap"])
    assert evaluated["strategy"][0]["visits"] == pytest.approx(
        1 + saved["strategy"][1]["probability"]
    )
    assert (
        f"{saved['value']:.10g}"
        in run_command(f"irrs solve driver.efg --start {name} --max-iter 1").stdout
    )


def test_global_solve_prints_optimality_gap_and_marks_unreachable_infosets(run_command, tmp_path):
    irrs.build(irrs.decision("I", a=2, b=irrs.decision("J", c=0, d=1))).save(tmp_path / "a.efg")
    lines = [line.split() for line in run_command("irrs solve a.efg --global").stdout.splitlines()]
    assert [line[0] for line in lines[:4]] == ["value", "bound", "distance", "status"]
    assert [line[0] for line in lines if line[-2:] == ["never", "reached"]] == ["J", "J"]


def test_generate_accepts_subgroup_shorthand(run_command, tmp_path):
    assert "subgroups=line:3:2" in run_command("irrs generate --help").stdout
    run_command("irrs generate det subgroups=line:3:2,star:2:1.5 -o d.npz")
    expected = irrs.generate.detection(subgroups=[("line", 3, 2), ("star", 2, 1.5)])
    assert irrs.load(tmp_path / "d.npz").fingerprint == expected.fingerprint
