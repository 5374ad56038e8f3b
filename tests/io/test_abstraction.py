"""A solution with merged infosets applies to the original problem, also after saving."""

import pytest
from pytest import approx

import irrs
from irrs import chance, decision


def build_game():
    """The team sees one of three cards and bets or folds. The adversary may call a bet."""

    def build_branch(card, payoff):
        reply = decision("Z", call=payoff, fold=1)
        return 1 / 3, decision(card, bet=reply, fold=-0.25)

    root = chance([build_branch("=low", -2), build_branch("mid", 0.5), build_branch("high", 2)])
    return irrs.build(root, agent_of=lambda name: "Z" if name == "Z" else "A").against("Z")


ABSTRACTIONS = {
    "new name": lambda game: game.merge(
        lambda infoset: "good" if infoset.name in ("mid", "high") else None
    ),
    "reused name": lambda game: game.merge(
        lambda infoset: "=low" if infoset.name == "mid" else None
    ),
    "two stages": lambda game: game.merge(
        lambda infoset: "x" if infoset.name == "=low" else None
    ).merge(lambda infoset: "weak" if infoset.name in ("x", "mid") else None),
}


@pytest.mark.parametrize("suffix", [".json", ".csv"])
@pytest.mark.parametrize("solver", [irrs.solve_global, irrs.solve_memory])
@pytest.mark.parametrize("apply_abstraction", ABSTRACTIONS.values(), ids=ABSTRACTIONS)
def test_saved_solution_applies_to_original_and_merged_problem(
    apply_abstraction, solver, suffix, tmp_path
):
    game = build_game()
    merged = apply_abstraction(game)
    solution = solver(merged, time_limit=0.2)
    solution_path, controller_path = (
        tmp_path / f"solution{suffix}",
        tmp_path / f"controller{suffix}",
    )
    solution.save(solution_path)
    solution.controller().save(controller_path)
    loaded = irrs.Controller.load(controller_path)
    loaded.save(copy_path := tmp_path / f"copy{suffix}")
    for strategy in (
        solution,
        solution.controller(),
        solution_path,
        controller_path,
        loaded,
        copy_path,
    ):
        for problem in game, merged:
            assert problem.guarantee(strategy).value == approx(solution.value)
    assert set(game.controller(solution).table["observation"]) == {"=low", "mid", "high"}


def test_invalid_merged_from_cell_reports_line(tmp_path):
    path = tmp_path / "strategy.csv"
    path.write_text("infoset,action,probability,merged_from\ngood,bet,1,mid high\n")
    with pytest.raises(irrs.InputError, match=r"line 2.*merged_from"):
        build_game().guarantee(path)
