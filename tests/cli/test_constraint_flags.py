"""The --maximize, --subject-to and --tradeoff flags."""

import json

import pytest

import irrs

# If `fast` has probability p, the expected gain is 1 + 3p and the expected risk is p / 2.
GAME_EFG = """EFG 2 R "" { "risk" "gain" }
p "" 1 1 "kerb" { "fast" "slow" } 0
t "" 1 "" { 1/2 4 }
t "" 2 "" { 0 1 }
"""
SOLVE_COMMAND = "irrs solve road.efg --maximize gain"


@pytest.fixture(autouse=True)
def road_file(tmp_path):
    (tmp_path / "road.efg").write_text(GAME_EFG)


@pytest.mark.parametrize("flags", ["", "--global", "--memory auto"])
def test_every_solver_accepts_constraints(run_command, flags):
    constraint_flags = "--subject-to risk<=0.1 --subject-to gain>=0"
    output = json.loads(
        run_command(f"{SOLVE_COMMAND} {constraint_flags} {flags} --json --save s.json").stdout
    )
    assert output["limits"] == "risk <= 0.1, gain >= 0" and output["value"] == pytest.approx(1.6)
    assert output["totals"] == pytest.approx({"risk": 0.1, "gain": 1.6})
    evaluation_output = run_command("irrs evaluate road.efg s.json --maximize risk").stdout
    assert "totals     risk 0.1, gain 1.6" in evaluation_output


def test_infeasible_constraints_report_status_and_exit_with_code_1(run_command):
    process = run_command(f"{SOLVE_COMMAND} --subject-to gain>=5 --global", code=1)
    assert (
        "status     infeasible" in process.stdout
        and "least infeasible strategy has 4 " in process.stderr
    )


def test_tradeoff_is_printed_saved_and_plotted(run_command, tmp_path):
    output = json.loads(
        run_command(f"{SOLVE_COMMAND} --tradeoff risk --json --save c.csv --plot c.png").stdout
    )
    assert [(row["risk"], row["value"]) for row in output["table"]] == [(0, 1), (0.5, 4)]
    assert (tmp_path / "c.csv").read_text().startswith("risk,value,bound,memory")
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")
    assert "status     optimal" in run_command(f"{SOLVE_COMMAND} --tradeoff risk").stdout


def test_property_with_two_objectives_is_solved_as_tradeoff(run_command, tmp_path):
    (tmp_path / "m.prism").write_text(
        "mdp module m s:[0..2]; [a] s=0 -> (s'=1); [b] s=0 -> (s'=2); endmodule"
    )
    (tmp_path / "m.props").write_text("multi(Pmax=? [F s=1], Pmax=? [F s=2])")
    process = run_command("irrs solve m.prism --objective m.props --json")
    rows = [(row["P[F s=2]"], row["value"]) for row in json.loads(process.stdout)["table"]]
    assert (rows, process.stderr) == ([(0, 1), (1, 0)], "")


def test_info_and_convert_preserve_objective_and_constraints(run_command, tmp_path):
    irrs.load(tmp_path / "road.efg", "gain").subject_to("risk", at_most=0.1).save(
        tmp_path / "a.npz"
    )
    run_command("irrs convert a.npz b.npz --memory 2")
    output = json.loads(run_command("irrs info b.npz --json").stdout)
    assert [output[key] for key in ("payoffs", "maximize", "limits")] == [
        "risk, gain",
        "gain",
        "risk <= 0.1",
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--subject-to rsik<=1", "unknown payoff 'rsik'"),
        ("--subject-to risk<=low", "the bound on 'risk': must be a number, not 'low'"),
        ("--subject-to risk<=nan", "must be a number"),
        ("--subject-to risk<1", "must be a constraint such as"),
        ("--tradeoff rsik", "unknown payoff 'rsik'"),
        ("--tradeoff risk --global", "--global cannot be combined with --tradeoff"),
        ("--tradeoff risk --save c.json", "the suffix must be .csv"),
        ("--payoff 1", "give one of them"),
        ("--subject-to risk<=1 --against 2", "adversary together with the constraints"),
    ],
)
def test_solve_rejects_invalid_constraint_and_tradeoff_flags(run_command, flags, message):
    assert message in run_command(f"{SOLVE_COMMAND} {flags}", 2).stderr
