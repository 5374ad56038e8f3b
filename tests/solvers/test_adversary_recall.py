"""Tests that a guarantee assumes an imperfect-recall adversary only with `recall=False`."""

import pickle

import numpy as np
import pytest
from pytest import approx

import irrs
from irrs import InputError, chance, decision, goto, reward
from support import random_problems

SOLVERS = [irrs.solve, irrs.solve_global, irrs.solve_memory]
PLAY_STRATEGY = {"A": {"play": 1}}


def get_agent(infoset_name):
    return infoset_name[0]


def build_coin_game():
    """Return a game in which Z observes a coin and later guesses it at an infoset that hides it."""

    def build_branch(coin):
        guess = decision("Z guess", heads=-(coin == "heads"), tails=-(coin == "tails"))
        return 0.5, decision(f"Z sees {coin}", look=decision("A", play=guess, stay=-0.75))

    return irrs.build(chance([build_branch("heads"), build_branch("tails")]), agent_of=get_agent)


def build_markov_game(team_sees_state=True):
    """Return two-state simultaneous matching pennies, whose outcome selects the next state."""

    def step(state):
        def build_reply(move):
            replies = {
                str(reply): reward((1 + state) * (move == reply), goto(int(move == reply)))
                for reply in (0, 1)
            }
            return decision(f"Z{state}", replies)

        name = f"A{state}" if team_sees_state else "A"
        return decision(name, {str(move): build_reply(move) for move in (0, 1)})

    return irrs.explore(step, 0, discount=0.5, agent_of=get_agent).against("Z")


@pytest.mark.parametrize("solver", SOLVERS)
def test_imperfect_recall_adversary_requires_recall_argument(solver):
    game = build_coin_game()
    with pytest.raises(InputError, match=r"recall=True.*recall=False"):
        solver(game.against("Z"))
    assert solver(game.against("Z", recall=True)).value == approx(-0.75, abs=1e-5)
    assert solver(game.against("Z", recall=False)).value == approx(-0.5, abs=1e-5)


def test_evaluation_needs_the_recall_argument():
    game = build_coin_game().against("Z")
    controller = game.controller(PLAY_STRATEGY)
    for evaluate in game.guarantee, game.value, game.totals, game.simulate:
        with pytest.raises(InputError, match="recall"):
            evaluate(controller)


def test_recall_setting_survives_storage_and_derivation(tmp_path):
    for recall, expected in (None, None), (False, -0.5), (True, -0.75):
        game = build_coin_game().against("Z", recall=recall)
        game.save(tmp_path / "game.npz")
        for derived in (
            irrs.load(tmp_path / "game.npz"),
            pickle.loads(pickle.dumps(game)),
            game.with_memory(2),
            game.merge(lambda _: None),
            irrs.worst_of([game, game]),
        ):
            if expected is None:
                with pytest.raises(InputError, match="recall"):
                    irrs.solve_global(derived)
            else:
                assert irrs.solve_global(derived).value == approx(expected, abs=1e-5)


def test_merging_the_adversary_needs_the_recall_argument():
    def build_branch(coin):
        guess = decision(f"Z guess {coin}", heads=-(coin == "heads"), tails=-(coin == "tails"))
        return 0.5, decision(f"Z sees {coin}", look=decision("A", play=guess, stay=-0.75))

    root = chance([build_branch("heads"), build_branch("tails")])
    game = irrs.build(root, agent_of=get_agent).against("Z")
    merged = game.merge(lambda infoset: "Z guess" if "guess" in infoset.name else None)
    with pytest.raises(InputError, match="recall"):
        irrs.solve_global(merged)
    answer = irrs.solve_global(merged.against("Z", recall=False))
    assert answer.value == approx(-0.5)
    assert game.value(answer) == game.totals(answer)["payoff"] == approx(-1)
    assert set(game.simulate(answer, 20)["payoff"]) == {-1}


def test_hiding_information_from_the_adversary_needs_the_recall_argument():
    def build_branch(coin):
        return 0.5, decision(f"Z {coin}", heads=-(coin == "heads"), tails=-(coin == "tails"))

    root = decision("A", play=chance([build_branch("heads"), build_branch("tails")]), stay=-0.75)
    game = irrs.build(root, agent_of=get_agent)
    merged = game.merge(lambda infoset: infoset.agent)
    assert merged.recall_of("Z") == "perfect"
    for problem in (
        merged.against("Z"),
        game.against("Z").merge(lambda infoset: infoset.agent),
        merged.against("Z").with_memory(2),
        pickle.loads(pickle.dumps(merged)).against("Z"),
        irrs.worst_of([merged.against("Z")] * 2),
    ):
        with pytest.raises(InputError, match="merge has hidden information"):
            irrs.solve_global(problem)
    assert irrs.solve_global(merged.against("Z", recall=False)).value == approx(-0.5)


def test_merging_away_the_adversarys_own_action_needs_no_recall_argument():
    second_moves = {first: decision(f"Z after {first}", a=0, b=-(first == "a")) for first in "ab"}
    game = irrs.build(decision("A", play=decision("Z", second_moves), stay=-2), agent_of=get_agent)
    merged = game.against("Z").merge(lambda i: "Z after" if "after" in i.name else None)
    assert irrs.solve_global(merged).value == approx(-1)


def test_value_of_an_answer_is_its_guarantee():
    game = build_coin_game().against("Z", recall=True)
    assert game.value(game.guarantee(PLAY_STRATEGY)) == approx(-1)
    assert game.value(irrs.solve_global(build_coin_game())) == approx(-1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_markov_game_needs_no_recall_argument(solver):
    # Shapley's equations: each state's matrix is [[a, b], [b, a]], with the value (a + b) / 2.
    # So v0 = 1/2 + (v0 + v1) / 4 and v1 = 1 + (v0 + v1) / 4.
    assert solver(build_markov_game()).value == approx(1.25, abs=1e-5)


def test_team_memory_against_markov_adversary_requires_recall_argument():
    game = build_markov_game(team_sees_state=False)
    assert irrs.solve_memory(game, max_memory=1).value == approx(1.25, abs=1e-5)
    with pytest.raises(InputError, match="recall"):
        irrs.solve_memory(game)
    with pytest.raises(InputError, match="recall"):
        irrs.solve(game.with_memory(2))


def test_adversary_forgetting_only_its_actions_needs_no_recall_argument():
    def build_second_move(first):
        return decision("Z second", {second: -(first + second == "ab") for second in "ab"})

    first_move = decision("Z first", {first: build_second_move(first) for first in "ab"})
    game = irrs.build(decision("A", play=first_move, stay=-2), agent_of=get_agent)
    assert game.recall_of("Z") == "imperfect"
    assert irrs.solve_memory(game.against("Z")).value == approx(-1)


def test_recall_is_optional_only_where_it_changes_no_guarantee():
    accepted_count = 0
    for seed in filter(random_problems.supports_recall, range(600)):
        problem = random_problems.generate_case(seed).problem
        if problem.recall_of("Z") == "perfect":
            continue
        rng = np.random.default_rng(seed)
        x = np.concatenate([rng.dirichlet([1] * len(i.actions)) for i in problem.infosets])
        try:
            guarantee = problem.against("Z").guarantee(x)
        except InputError:
            continue
        accepted_count += 1
        expected = problem.against("Z", recall=True).guarantee(x).value
        assert guarantee.value == approx(expected, rel=1e-6, abs=1e-6), seed
    assert accepted_count >= 10


def test_commands_name_both_recall_flags(run_command, tmp_path):
    build_coin_game().save(tmp_path / "game.npz")
    message = run_command("irrs solve game.npz --against Z", code=2).stderr
    assert "pass --adversary-recall to" in message and "or --no-adversary-recall to" in message
    for flag, expected in ("--adversary-recall", -0.75), ("--no-adversary-recall", -0.5):
        output = run_command(f"irrs solve game.npz --against Z {flag}").stdout
        assert float(output.split()[1]) == approx(expected)
