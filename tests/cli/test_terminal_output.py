"""Terminal output of the commands: line wrapping, closed pipes and flag names in errors."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

import irrs
from irrs._runtime.errors import InputError, Message, Suggestion
from irrs.cli._flags import format_with_flags

EXAMPLES_DIRECTORY = Path(__file__).parents[2] / "examples"


def run_in_terminal(*arguments):
    """Return the output lines of `irrs` with `arguments` on an 80 by 24 pseudo-terminal."""
    pty = pytest.importorskip("pty")
    reader, writer = pty.openpty()
    command = [Path(sys.executable).with_name("irrs"), *arguments]
    content = b""
    with subprocess.Popen(command, stdout=writer, env={"COLUMNS": "80", "LINES": "24"}):
        os.close(writer)
        with contextlib.suppress(OSError):
            while chunk := os.read(reader, 4096):
                content += chunk
    os.close(reader)
    return content.decode().splitlines()


def test_long_names_wrap_and_value_is_repeated_after_long_output(tmp_path):
    model_text = (
        (EXAMPLES_DIRECTORY / "team.dpomdp").read_text().replace("calm", "the-load-is-calm")
    )
    (tmp_path / "team.dpomdp").write_text(model_text)
    lines = run_in_terminal("solve", tmp_path / "team.dpomdp", "--horizon=5", "--memory=all")
    table_lines = [line for line in lines if line.startswith(("left", "  "))]
    assert max(map(len, table_lines)) <= 80 and "…" not in "".join(table_lines)
    assert any(line.startswith("  ") for line in table_lines)
    assert len(lines) > 24 and lines[0] in lines[-6:] and lines[0].startswith("value")
    assert (
        "".join(run_in_terminal("solve", EXAMPLES_DIRECTORY / "valve.pomdp")).count("status") == 1
    )


@pytest.mark.parametrize("command", ["solve", "info"])
def test_files_are_written_when_stdout_is_closed(command, tmp_path):
    program = Path(sys.executable).with_name("irrs")
    arguments = [program, command, EXAMPLES_DIRECTORY / "valve.pomdp", "--draw", tmp_path / "a.png"]
    with subprocess.Popen(
        arguments, stdout=subprocess.PIPE, env={"PYTHONUNBUFFERED": "1"}
    ) as process:
        process.stdout.close()
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_error_messages_use_flag_names(run_command, tmp_path):
    (tmp_path / "payoff=2.efg").write_text(
        'EFG 2 R "" { "a" "b" } "" p "" 1 1 "" { "l" "r" } 0 t "" 1 "" { 1, 0 } t "" 2 "" { 0, 1 }'
    )
    error = run_command("irrs solve payoff=2.efg", code=2).stderr
    assert error.startswith("error: payoff=2.efg") and "--payoff k" in error
    assert "; --payoff sum" in error
    assert "--max-iter: " in run_command("irrs solve driver.efg --max-iter 0", code=2).stderr


@pytest.mark.parametrize(
    ("exception", "message", "expected"),
    [
        (
            InputError(
                "no player", location="a.efg", suggestions=[Suggestion("payoff", "3", "names one")]
            ),
            "a.efg: no player; payoff=3 names one",
            "a.efg: no player; --payoff 3 names one",
        ),
        (
            InputError("must be at least 0", argument="tol"),
            "tol: must be at least 0",
            "--tol: must be at least 0",
        ),
        (
            UserWarning(
                Message(
                    "Raise",
                    Suggestion("tol", prefix=" "),
                    Suggestion("solver", "'irrs'", prefix=", or use "),
                )
            ),
            "Raise tol, or use solver='irrs'",
            "Raise --tol, or use --solver irrs",
        ),
        (
            InputError("it's too large", suggestions=[Suggestion("max_nodes", effect="raises it")]),
            "it's too large; max_nodes raises it",
            "it's too large; --max-nodes raises it",
        ),
        (
            InputError("it leaves out infoset 'max_nodes'").with_argument("x0"),
            "x0: it leaves out infoset 'max_nodes'",
            "--start: it leaves out infoset 'max_nodes'",
        ),
        (
            InputError("a leaf needs a payoff", location="max_nodes.efg, in/max_nodes"),
            "max_nodes.efg, in/max_nodes: a leaf needs a payoff",
            None,
        ),
        (InputError("no flag", argument="max_states"), "max_states: no flag", None),
    ],
)
def test_format_with_flags_replaces_only_argument_names(exception, message, expected):
    flags = "--payoff", "--tol", "--solver", "--max-nodes", "--start"
    assert str(exception) == message
    assert format_with_flags(exception, flags) == (expected or message)


def test_imperfect_recall_is_reported_as_harmless_only_for_mdp(run_command, tmp_path):
    (tmp_path / "mdp.pomdp").write_text(
        "discount: 0.9\nstates: 2\nactions: 2\nT: * uniform\nR: 0 : 0 : * 1\n"
    )
    assert "harmless" in run_command("irrs info mdp.pomdp").stdout
    assert "harmless" in repr(irrs.load(tmp_path / "mdp.pomdp"))
    assert "harmless" not in repr(irrs.load(EXAMPLES_DIRECTORY / "valve.pomdp"))
    assert "harmless" not in run_command("irrs info driver.efg").stdout
