"""Text formats preserve agents, payoffs, adversary, constraints, labels and infoset order."""

from collections.abc import Callable
from pathlib import Path
from subprocess import CompletedProcess

import pytest

import irrs
from irrs import Problem, build, chance, decision, reward

pytestmark = pytest.mark.filterwarnings("error")
parametrize_suffix = pytest.mark.parametrize("suffix", [".efg", ".txt", ".efg.gz", ".txt.gz"])
GAME_EFG = """EFG 2 R "" {"Row" "Column"}
p "" 1 1 "r" {"up" "down"} 0
p "" 2 1 "c" {"left" "right"} 0 t "" 1 "" {3 1} t "" 2 "" {0 2}
p "" 2 1 0 t "" 3 "" {0 5} t "" 4 "" {1 4}"""


def get_agent(infoset: str) -> str:
    return {"S": 'the "sender" [1]', "R": "receiver 100%"}[infoset[0]]


def build_team() -> Problem:
    """The receiver does not observe the coin with any memory size, so the optimum is 1."""
    heads = decision("S heads", wait=decision("R", heads=2, tails=0))
    tails = decision("S tails", wait=decision("R", heads=0, tails=2))
    return build(chance([(0.5, heads), (0.5, tails)]), agent_of=get_agent)


def build_game() -> Problem:
    """The sender guarantees 3/4 by playing `a` with probability 1/4."""
    root = decision("S", a=decision("R", a=3, b=0), b=decision("R", a=0, b=1))
    return build(root, agent_of=get_agent).against(2)


def build_constrained_team() -> Problem:
    """The constraint allows `fast` with probability 1/4, for a value of 1.5."""
    choice = decision("R", slow={"gain": 0, "Chance": 0}, fast={"gain": 4, "Chance": 1})
    root = decision("S", go=reward({"gain": 1}, choice))
    problem = build(root, agent_of=get_agent).maximize({"gain": 1, "Chance": -2})
    return problem.subject_to("Chance", at_most=0.25).subject_to("gain", at_least=1)


def build_constrained_utility() -> Problem:
    return build(decision("I", a=0, b=2)).subject_to("payoff", at_most=0.5)


def build_cost_problem() -> Problem:
    return build(decision("I", a={"time": 3}, b={"time": 2})).maximize({"time": -1})


def save_and_load(problem: Problem, path: Path) -> Problem:
    problem.save(path)
    return irrs.load(path)


@parametrize_suffix
@pytest.mark.parametrize(
    ("build_problem", "expected"),
    [
        (build_team, 1),
        (build_game, 0.75),
        (build_constrained_team, 1.5),
        (build_constrained_utility, 0.5),
        (build_cost_problem, -2),
    ],
)
def test_round_trip_preserves_optimum(
    tmp_path: Path, suffix: str, build_problem: Callable[[], Problem], expected: float
) -> None:
    problem = build_problem()
    loaded = save_and_load(problem, tmp_path / f"a{suffix}")
    assert (loaded.payoffs, loaded.adversary) == (problem.payoffs, problem.adversary)
    assert loaded.fingerprint == problem.fingerprint
    assert irrs.solve_global(loaded, threads=1).value == pytest.approx(expected, abs=1e-5)


@parametrize_suffix
def test_agents_do_not_share_memory_after_a_round_trip(tmp_path: Path, suffix: str) -> None:
    loaded = save_and_load(build_team(), tmp_path / f"a{suffix}")
    assert (loaded.agents, loaded.infosets) == (build_team().agents, build_team().infosets)
    assert irrs.solve(loaded.with_memory(2), threads=1).value == pytest.approx(1)


@parametrize_suffix
@pytest.mark.parametrize(("recall", "expected"), [(True, -1), (False, -0.5)])
def test_round_trip_preserves_adversary_recall(
    tmp_path: Path, suffix: str, recall: bool, expected: float
) -> None:
    branches = [
        (
            0.5,
            decision(
                f"R sees {signal}", go=decision("S", go=decision("R", a=-signal, b=signal - 1))
            ),
        )
        for signal in (0, 1)
    ]
    game = build(chance(branches), agent_of=get_agent).against("receiver 100%", recall=recall)
    loaded = save_and_load(game, tmp_path / f"a{suffix}")
    assert irrs.solve_global(loaded, threads=1).value == pytest.approx(expected)


@pytest.mark.parametrize("name", ["a.efg", "a.txt"])
def test_two_player_game_converts_with_both_payoffs(
    run_command: Callable[[str], CompletedProcess[str]], tmp_path: Path, name: str
) -> None:
    (tmp_path / "game.efg").write_text(GAME_EFG)
    run_command(f"irrs convert game.efg {name} --payoff 2")
    loaded = irrs.load(tmp_path / name)
    assert loaded.agents == loaded.payoffs == ("Row", "Column")
    assert loaded.value(loaded.uniform_strategy()) == 3
    assert irrs.load(tmp_path / name, payoff=1).value(loaded.uniform_strategy()) == 1


def test_stdout_output_preserves_agents_objective_and_constraints(
    run_command: Callable[[str], CompletedProcess[str]], tmp_path: Path
) -> None:
    build_constrained_team().save(tmp_path / "team.npz")
    expected = {
        "irrs convert team.npz -": build_constrained_team(),
        "irrs generate phantom game=hex rows=2 columns=2": irrs.generate.phantom(
            "hex", rows=2, columns=2
        ),
    }
    for command, problem in expected.items():
        (tmp_path / "output").write_text(run_command(command).stdout)
        loaded = irrs.load(tmp_path / "output")
        assert (loaded.adversary, loaded.agents) == (problem.adversary, problem.agents)
        assert loaded.fingerprint == problem.fingerprint


def test_liteefg_text_has_one_player_and_only_leading_comments(tmp_path: Path) -> None:
    build_constrained_team().save(tmp_path / "a.txt")
    lines = (tmp_path / "a.txt").read_text().splitlines()
    body = lines[sum(line.startswith("#") for line in lines) :]
    assert {line.split()[0] for line in body} == {"node", "infoset"}
    (tmp_path / "plain.txt").write_text("\n".join(body))
    without_metadata = irrs.load(tmp_path / "plain.txt")
    assert (
        len(without_metadata.agents),
        without_metadata.value(without_metadata.uniform_strategy()),
    ) == (1, 2)
    (tmp_path / "sorted.txt").write_text("\n".join([lines[0], *sorted(lines[1:])]))
    assert irrs.solve(irrs.load(tmp_path / "sorted.txt")).value == pytest.approx(1.5, abs=1e-5)


@pytest.mark.parametrize("build_problem", [build_team, build_game, build_constrained_team])
def test_gambit_and_openspiel_read_files_with_metadata(
    tmp_path: Path, build_problem: Callable[[], Problem]
) -> None:
    gambit, pyspiel = pytest.importorskip("pygambit"), pytest.importorskip("pyspiel")
    problem = build_problem()
    problem.save(tmp_path / "a.efg")
    assert len(gambit.read_efg(str(tmp_path / "a.efg")).players) == len(problem.payoffs)
    game = pyspiel.load_efg_game((tmp_path / "a.efg").read_text())
    assert game.num_players() == len(problem.payoffs)


@pytest.mark.parametrize("name", ["a.efg", "a.txt"])
def test_round_trip_preserves_labels_and_infoset_order(tmp_path: Path, name: str) -> None:
    lines = [
        "# Labels are percent-encoded.",
        "node / player 1 actions %20a%20%20b%09 c\\ c%5C",
        "node /P1:%20a%20%20b%09 leaf payoffs 1=1",
        "node /P1:c\\ leaf payoffs 1=2",
        "node /P1:c%5C player 1 actions 5%25_1",
        "node /P1:c%5C/P1:5%25_1 leaf payoffs 1=3",
        "infoset same nodes /P1:c%5C",
        "infoset same nodes /",
    ]
    (tmp_path / "source").write_text("\n".join(lines))
    loaded = save_and_load(irrs.load(tmp_path / "source"), tmp_path / name)
    expected = [("same", ("5%_1",)), ("same", (" a  b\t", "c\\", "c\\"))]
    assert [(infoset.name, infoset.actions) for infoset in loaded.infosets] == expected
    assert loaded.gradient([1, 0, 0, 1]).tolist() == [3, 1, 2, 3]


def test_lone_percent_sign_is_not_escaped(tmp_path: Path) -> None:
    problem = build(decision("I", {"5%": 1, "%25": 2}))
    assert save_and_load(problem, tmp_path / "a.efg").infosets[0].actions == ("5%", "%25")
    assert '{ "5%" "%25" }' in (tmp_path / "a.efg").read_text()


def test_text_added_to_efg_comment_preserves_weights(tmp_path: Path) -> None:
    build_cost_problem().save(path := tmp_path / "a.efg")
    path.write_text(path.read_text().replace('\n"', '\n"A note. ', 1))
    assert irrs.load(path).value([1, 0]) == -3


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("infoset R", "infoset Q", r"\[irrs owner\].*no infoset 'R'"),
        ("owner 1", "owner 2", "no agent 2"),
        ("1=3.0", "1=7", r"\[irrs leaf 1\].*weighted sum is 7"),
        ("[irrs leaf 1", "[irrs leaf 0", "one entry for each of 2 leaves"),
        ("constraint 1", "constraint 2", "no payoff 2"),
        ("weights 1 -2", "weights 1", "expected 2 weights"),
        ("[irrs weights", "[irrs unknown", "newer version"),
    ],
)
def test_load_rejects_metadata_that_contradicts_tree(
    tmp_path: Path, old: str, new: str, expected: str
) -> None:
    build_constrained_team().save(path := tmp_path / "a.txt")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(irrs.InputError, match=rf"line \d+: .*{expected}"):
        irrs.load(path)


def test_weight_of_a_single_payoff_applies_once(fixture_directory: Path) -> None:
    """The file is from version 0.4.0. Its problem minimises a time of 3 or 2."""
    assert irrs.load(fixture_directory / "negative-weight.efg").gradient([1, 0]).tolist() == [
        -3,
        -2,
    ]
