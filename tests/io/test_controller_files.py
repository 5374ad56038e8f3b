"""Controller and strategy files written by other programs, and overwriting existing files."""

import os
import stat

import pytest

import irrs

COLUMNS = "agent", "step", "memory", "observation", "action", "next", "probability", "version"


@pytest.fixture
def valve_problem():
    transitions = [[[0.9, 0.1], [0, 1]], [[1, 0], [1, 0]]]
    observations = [[[0.8, 0.2], [0.4, 0.6]]] * 2
    names = {"actions": ["run", "mend"], "observation_names": ["dry", "drip"]}
    return irrs.from_pomdp(
        transitions, observations, [[1, -1], [-2, -2]], [1, 0], discount=0.9, **names
    )


@pytest.mark.parametrize(
    ("title", "null_text", "one_text", "delimiter"),
    [
        ("", "", "1.00", ","),
        ("", "", "1,0", ";"),
        ("", "", "1,000", ";"),
        ("", "", "1.00E+00", ","),
        ("Mending, probability one;;;;;;;\n", "", "1", ";"),
        ("[first try] mending\n", "", "1", ","),
        ("{first try}\n", "", "1", "\t"),
        ("", "NA", "1", ","),
        ("", "#N/A", "1", ","),
    ],
)
def test_controller_csv_accepts_spreadsheet_formats(
    valve_problem, tmp_path, title, null_text, one_text, delimiter
):
    rows = [
        ["agent 1", null_text, one_text, observation, "mend", one_text, one_text, one_text]
        for observation in ("start", "dry", "drip")
    ]
    (tmp_path / "mend.csv").write_text(title + "\n".join(map(delimiter.join, [COLUMNS, *rows])))
    assert valve_problem.value(tmp_path / "mend.csv") == pytest.approx(-2 / (1 - 0.9))


def test_long_counter_controller_is_loaded_and_minimized(valve_problem, tmp_path):
    state_count, period = 6000, 1500
    lines = ["memory;observation;action;next;probability", "1;start;run;1;1"]
    for state in range(1, state_count + 1):
        current_state, next_state = state, state % state_count + 1
        action = "run" if state % period else "mend"
        lines += [
            f"{current_state};{observation};{action};{next_state};1"
            for observation in ("dry", "drip")
        ]
    (tmp_path / "counter.csv").write_text("\n".join(lines))
    assert valve_problem.controller(tmp_path / "counter.csv").memory == period


def test_ambiguous_numeric_label_is_rejected(tmp_path):
    problem = irrs.build(irrs.decision("version", {"2.1": 0, "2.10": 1}))
    path, header = tmp_path / "rule.csv", "memory,observation,action,next,probability"
    path.write_text(f"{header}\n1,version,2.1,1,1")
    with pytest.raises(irrs.InputError, match=r"line 2: '2\.1' is ambiguous.*'2\.10"):
        problem.value(path)
    for action, expected in ("2.1", 0), ("2.10", 1):
        path.write_text(f"{header}\n1,version,'{action},1,1")
        assert problem.value(path) == expected
        problem.controller({"version": {action: 1}}).save(path)
        assert problem.value(path) == expected


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_label_is_distinct_from_its_escaped_form(tmp_path, suffix):
    payoffs = {"=x": 1, "'=x": 2, "''=x": 3}
    problem = irrs.build(irrs.decision("cell", payoffs))
    for action, expected in payoffs.items():
        problem.controller({"cell": {action: 1}}).save(path := tmp_path / f"rule.{suffix}")
        assert problem.value(path) == expected


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("empty.csv", ",".join(COLUMNS)),
        ("blank.csv", ",".join(COLUMNS) + "\n,,,,,,,\nTotal,,,,,,0,\n"),
        ("empty.json", '{"version": 1, "controller": []}'),
    ],
)
def test_controller_file_without_rules_is_rejected(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(irrs.InputError, match=f"{name}: .*no rules"):
        irrs.Controller.load(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("x.csv", b"infoset,action,probability\na,b,1\ncaf\xe9,b,1", "line 3: byte 0xe9.*UTF-8"),
        ("x.csv", "infoset,action,probability".encode("utf-16"), "line 1: .*as UTF-8"),
        ("x.json", b'{\n"caf\xe9": {}}', "line 2: byte 0xe9"),
        ("x.json", b'{"junction": {"exit": 0, "exit": 1}}', "duplicate key 'exit'"),
        ("x.csv", b'infoset,action,probability\n"a\nb",c,1\n"d,e,1\n', "line 4: invalid quoting"),
        ("x.csv", b'infoset,action,probability\n"a\nb",c,1\n\nd,,1\n', "line 5: .*'action'"),
        ("x.csv", b"infoset,action,probability,probability\n", "'probability' more than once"),
    ],
)
def test_malformed_file_error_reports_location(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(irrs.InputError, match=message):
        irrs.examples.absentminded_driver().strategy(tmp_path / name)


def test_json_accepts_utf_16(tmp_path):
    (tmp_path / "x.json").write_text('{"junction": {"exit": 1}}', "utf-16")
    assert irrs.examples.absentminded_driver().strategy(tmp_path / "x.json").tolist() == [1, 0]


def test_unknown_infoset_in_memory_strategy_reports_line(valve_problem, tmp_path):
    memory_problem = valve_problem.with_memory(2)
    lines = memory_problem.explain(memory_problem.uniform_strategy()).write_csv().splitlines()
    lines[11] = lines[11].replace('",', 'x",')
    (tmp_path / "typo.csv").write_text("\n".join(lines))
    with pytest.raises(irrs.InputError, match="line 12: unknown infoset 'm1, dripx'"):
        valve_problem.value(tmp_path / "typo.csv")


@pytest.mark.skipif(os.name != "posix", reason="requires POSIX file modes and symlinks")
@pytest.mark.parametrize("suffix", ["json", "efg"])
def test_save_preserves_file_mode_and_follows_symlink(tmp_path, suffix):
    problem = irrs.examples.absentminded_driver()
    (tmp_path / "targets").mkdir()
    target, link = tmp_path / "targets" / "real", tmp_path / f"link.{suffix}"
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to("targets/real")
    (problem if suffix == "efg" else problem.controller([1, 0])).save(link)
    assert link.is_symlink() and "junction" in target.read_text()
    assert stat.S_IMODE(target.stat().st_mode) == 0o600
    assert list(target.parent.iterdir()) == [target]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="requires /dev/full")  # noqa: PTH110
@pytest.mark.parametrize("flags", ["", "--memory auto"])
def test_save_failure_precedes_solve_or_follows_printed_result(run_command, tmp_path, flags):
    (tmp_path / "dangling.csv").symlink_to("missing/target.csv")
    for name in "dangling.csv", "n" * 300 + ".csv":
        process = run_command(f"irrs solve driver.efg {flags} --save {name}", code=2)
        assert "cannot write the file" in process.stderr and not process.stdout
    (tmp_path / "full.csv").symlink_to("/dev/full")
    process = run_command(f"irrs solve driver.efg {flags} --save full.csv", code=1)
    assert process.stdout.startswith("value") and "No space left" in process.stderr


def test_csv_accepts_unit_row_total_row_and_code_fence(tmp_path):
    fullwidth_number = "".join(chr(ord(character) + 0xFEE0) for character in "0.75")
    rows = (
        "infoset,action,probability",
        ",,-",
        "junction,exit,0.25",
        f"junction,continue,{fullwidth_number}",
    )
    (tmp_path / "pasted.csv").write_text("\n".join(["```csv", *rows, "Total,,1", "```"]), "utf-8")
    strategy = irrs.examples.absentminded_driver().strategy(tmp_path / "pasted.csv")
    assert strategy.tolist() == [0.25, 0.75]
