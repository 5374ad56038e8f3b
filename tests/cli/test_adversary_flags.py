"""The --against and --payoff flags."""

import json

import pytest

import irrs

# A and B win only if both match C's coin. A's payoff is twice B's.
GAME_EFG = 'EFG 2 R "" { "A" "B" "C" }\np "" 1 1 "a" { "h" "t" } 0\n' + "".join(
    'p "" 2 1 "b" { "h" "t" } 0\n'
    + "".join(
        'p "" 3 1 "c" { "h" "t" } 0\n'
        + "".join(
            f't "" {1 + (win := a == b == c)} "" {{ {2 * win} {+win} {-3 * win} }}\n' for c in "ht"
        )
        for b in "ht"
    )
    for a in "ht"
)


@pytest.fixture(autouse=True)
def game_path(tmp_path):
    (tmp_path / "coin.efg").write_text(GAME_EFG)
    return tmp_path / "coin.efg"


@pytest.mark.parametrize(("flags", "expected"), [("3", 0.75), ("C --payoff 2", 0.25), ("C", 0.75)])
def test_payoff_defaults_to_sum_of_non_adversary_players(run_command, flags, expected):
    process = run_command(f"irrs solve - --json --against {flags}", stdin=GAME_EFG)
    output = json.loads(process.stdout)
    assert (output["status"], output["adversary"], process.stderr) == ("optimal", "C", "")
    assert output["value"] == pytest.approx(expected, abs=1e-6)
    assert [row["infoset"] for row in output["strategy"] + output["response"]] == list("aabbcc")


@pytest.mark.parametrize("name", ["s.csv", "s.json"])
def test_saved_strategy_is_evaluated_against_best_response(run_command, name):
    assert (
        "worst-case value"
        in run_command(f"irrs solve coin.efg --against 3 --save {name} --draw t.png").stdout
    )
    output = json.loads(run_command(f"irrs evaluate coin.efg {name} --against C --json").stdout)
    assert output["value"] == pytest.approx(0.75, abs=1e-6)
    warm_started = run_command(
        f"irrs solve coin.efg --against 3 --start {name} --time-limit 0 --json"
    )
    assert json.loads(warm_started.stdout)["value"] == pytest.approx(output["value"])


def test_solve_lists_models_of_saved_worst_of_problem(run_command, tmp_path):
    models = {
        f"toll {toll}": irrs.build(irrs.decision("road", fast=3 - toll, slow=1)) for toll in (0, 4)
    }
    irrs.worst_of(models).save(tmp_path / "roads.npz")
    lines = [
        line.split()
        for line in run_command("irrs solve roads.npz --against adversary").stdout.splitlines()
    ]
    assert ["toll", "4", "1"] in lines


@pytest.mark.parametrize(
    "command",
    ["irrs solve", "irrs info", "irrs-bench --methods rm --out results"],
)
@pytest.mark.long
def test_commands_suggest_against_when_opponents_are_treated_as_team(run_command, command):
    assert "--against" in run_command(f"{command} coin.efg --payoff 1,2").stderr
    assert "--against" not in run_command(f"{command} driver.efg --payoff 1").stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--against D", "unknown adversary 'D'"),
        ("--against 4", "from 1 to 3"),
        ("--against 3 --global --method rm", "cannot be combined with --global"),
        ("--payoff 1,1", "distinct players"),
        ("--payoff 1,4", "there is no player 4"),
    ],
)
def test_solve_rejects_invalid_adversary_and_payoff_flags(run_command, flags, message):
    assert message in run_command(f"irrs solve coin.efg {flags}", code=2).stderr


def test_player_list_sums_payoffs(game_path):
    values = [
        irrs.load(game_path, payoff).value([1, 0] * 3) for payoff in (1, [2], (1, 2), [2, 3], "sum")
    ]
    assert values == [2, 1, 3, -2, 0]
