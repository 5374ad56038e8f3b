"""Conversion of OpenSpiel games and policies."""

import numpy as np
import pytest

import irrs

pyspiel = pytest.importorskip("pyspiel")


def test_common_payoff_game_converts_to_single_team():
    problem = irrs.from_openspiel(pyspiel.load_game("tiny_hanabi"))
    assert (problem.num_nodes, len(problem.infosets), problem.recall) == (55, 8, "imperfect")
    assert irrs.solve(problem, seeds=100).value == pytest.approx(10)


@pytest.mark.parametrize(("game", "expected"), [("kuhn_poker", 1 / 8), ("matrix_pd", 4)])
def test_other_games_require_payoff_argument(game, expected):
    with pytest.raises(irrs.InputError, match="payoff=k"):
        irrs.from_openspiel(game)
    problem = irrs.from_openspiel(game, payoff=1)
    assert problem.value(problem.uniform_strategy()) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("game", "message"),
    [("tic_tac_toe", "past the limit of 1,000"), ("kuhn", "kuhn_poker"), (3, "OpenSpiel game")],
)
def test_from_openspiel_rejects_invalid_or_oversized_game(game, message):
    with pytest.raises(irrs.InputError, match=message):
        irrs.from_openspiel(game, payoff=1, max_nodes=1000)


@pytest.mark.parametrize(
    "game", ["mfg_crowd_modelling", "nfg_game", "efg_game", "kuhn_poker(players=x)"]
)
def test_openspiel_exception_is_converted_to_input_error(game):
    with pytest.raises(irrs.InputError, match=game.partition("(")[0]):
        irrs.from_openspiel(game, payoff=1)


@pytest.mark.parametrize("name", ["kuhn_poker(players=3)", "matrix_pd", "tiny_hanabi"])
def test_strategy_round_trips_through_policy(name):
    from open_spiel.python.algorithms.expected_game_score import policy_value

    problem = irrs.from_openspiel(name, 1)
    x = problem._data.native.sample_strategy(0)
    policy = irrs.to_openspiel(name, x)
    assert policy_value(policy.game.new_initial_state(), [policy] * 3)[0] == pytest.approx(
        problem.value(x)
    )
    assert problem.strategy(policy) == pytest.approx(x)


def test_cpp_policy_is_accepted_as_strategy():
    game = pyspiel.load_game("kuhn_poker")
    solver = pyspiel.CFRPlusSolver(game)
    for _ in range(200):
        solver.evaluate_and_update_policy()
    value = irrs.from_openspiel(game, 1).value(solver.average_policy())
    assert value == pytest.approx(-1 / 18, abs=1e-3)
    with pytest.raises(irrs.InputError, match="OpenSpiel"):
        irrs.examples.absentminded_driver().value(solver.average_policy())


@pytest.mark.parametrize("name", ["matrix_rps", "goofspiel(num_cards=3,imp_info=True)"])
def test_simultaneous_move_policy_round_trips(name):
    from open_spiel.python.algorithms.expected_game_score import policy_value
    from open_spiel.python.policy import TabularPolicy

    game = pyspiel.load_game(name)
    policy = TabularPolicy(game).copy_with_noise(1.0, 1.0, random_state=np.random.RandomState(0))
    expected = policy_value(game.new_initial_state(), policy)[0]
    problem = irrs.from_openspiel(game, payoff=1)
    assert problem.value(policy) == pytest.approx(expected)
    assert problem.value(irrs.to_openspiel(game, problem.strategy(policy))) == pytest.approx(
        expected
    )


def test_policy_without_game_attribute_is_accepted():
    game = pyspiel.load_efg_game(pyspiel.get_kuhn_poker_efg_data())
    uniform_policy = pyspiel.UniformRandomPolicy(game)
    assert irrs.from_openspiel(game, payoff=1).value(uniform_policy) == pytest.approx(1 / 8)


@pytest.mark.parametrize("name", ["chess", "connect_four", "phantom_ttt"])
def test_oversized_game_is_rejected_by_size_estimate(name):
    with pytest.raises(
        irrs.InputError, match=r"the game tree has (about|over) \de\+.*Choose smaller"
    ):
        irrs.from_openspiel(name, payoff=1)
