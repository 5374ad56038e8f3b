"""Tests of guarantees against linear programs, grids, closed forms and OpenSpiel."""

import csv
import math
import pickle

import numpy as np
import pytest

import irrs
from irrs import decision, goto, reward
from support import games


def solve_to_optimality(problem, adversary="adversary", **options):
    answer = irrs.solve_global(problem.against(adversary, recall=False), **options)
    assert (answer.status, answer.is_exact) == ("optimal", True)
    assert answer.value == problem.value(answer.x) <= answer.bound
    return answer


def make_coin_game(penalty=None):
    """Return a game that two teammates win only if both match the adversary's coin."""

    def make_adversary_node(first_action, second_action):
        return "a", [float(first_action == second_action == side) for side in range(2)] + [
            penalty
        ] * bool(penalty)

    moves = [
        ("u", [make_adversary_node(first_action, second_action) for second_action in range(2)])
        for first_action in range(2)
    ]
    return "t", moves + ([-penalty] if penalty else [])


@pytest.mark.parametrize("penalty", [None, 1e9, 1e18])
def test_uncorrelated_team_guarantees_one_quarter(penalty):
    answer = solve_to_optimality(games.build_problem(make_coin_game(penalty)))
    assert answer.value == pytest.approx(1 / 4, abs=1e-6) and answer.bound < 1 / 4 + 1e-6
    assert set(answer.strategy["infoset"]) == {"t", "u"} and set(answer.response["infoset"]) == {
        "a"
    }
    assert answer.models is None


@pytest.mark.parametrize("seed", range(25))
def test_perfect_recall_matches_linear_program(seed):
    game = games.generate_perfect_recall_game(seed)
    answer = solve_to_optimality(games.build_problem(game))
    assert answer.value - 1e-9 <= games.solve_sequence_form_lp(game) <= answer.bound + 1e-9


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("names", ["t1 a1", "t1 t2 a1", "t1 u1 a1", "t1 a1 a2"])
def test_imperfect_recall_matches_grid_search(names, seed):
    game = games.generate_imperfect_recall_game(seed, names := names.split())
    problem = games.build_problem(game)
    answer = solve_to_optimality(problem, tol=1e-5)
    first_probabilities = dict(
        zip((infoset.name for infoset in problem.infosets), answer.x[::2], strict=True)
    )
    fine_axes = {
        name: np.linspace(0, 1, 1001) if name[0] == "a" else [first_probabilities[name]]
        for name in names
    }
    assert -1e-8 <= games.compute_grid_guarantees(game, fine_axes).item() - answer.value <= 1e-5
    # A grid of responses overestimates a guarantee by up to the square of its spacing, and a grid
    # of strategies underestimates the optimum by up to the spacing.
    grid_optimum = games.compute_grid_guarantees(
        game, dict.fromkeys(names, np.linspace(0, 1, 101))
    ).max()
    assert answer.value - 2e-2 <= grid_optimum <= answer.bound + 3e-4


def test_response_is_exact_regardless_of_final_search():
    """A few percent of runs end on a strategy evaluated only against a perfect-recall adversary."""
    problem = games.build_problem(games.generate_imperfect_recall_game(2, ["t1", "a1", "a2"]))
    for _ in range(100):
        solve_to_optimality(problem, tol=1e-5)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize(
    "game",
    [
        make_coin_game(),
        games.generate_perfect_recall_game(2),
        games.generate_imperfect_recall_game(1, ["t1", "t2", "a1"]),
    ],
    ids=range(3),
)
def test_result_is_invariant_to_payoff_scale(game, scale):
    answer, scaled = (
        solve_to_optimality(games.build_problem(game)),
        solve_to_optimality(games.build_problem(game, scale)),
    )
    assert scaled.value / scale == pytest.approx(answer.value, abs=1e-5)
    assert scaled.bound / scale == pytest.approx(answer.bound, abs=1e-5)


def test_gap_from_rounding_error_reports_stalled():
    pennies = games.build_problem(("t", [("a", [1.0, -1.0]), ("a", [-1.0, 1.0])]), 1e15)
    with pytest.warns(UserWarning, match="stalled"):
        answer = irrs.solve_global(pennies.against(2), time_limit=None)
    assert answer.status == "stalled" and -1e4 < answer.value <= 0 <= answer.bound < 1e4


@pytest.mark.parametrize("seed", range(3))
def test_stochastic_games_match_value_iteration(seed):
    problem, run_value_iteration = games.generate_stochastic_game(seed, 4)
    answer = solve_to_optimality(problem, tol=1e-4)
    assert answer.value - 1e-7 <= run_value_iteration() <= answer.bound + 1e-7


def test_adversary_controlled_cost_cycle_has_value_minus_infinity():
    def step(state):
        if state == "trap":
            return decision("a", stay=reward(-1, goto("trap")), leave=5)
        return decision("t", risk=goto("trap"), **({"safe": 1} if state == "choice" else {}))

    assert solve_to_optimality(irrs.explore(step, "choice", agent_of=games.get_agent)).value == 1
    assert (
        solve_to_optimality(irrs.explore(step, "none", agent_of=games.get_agent)).bound == -math.inf
    )


def test_inexact_response_gives_valid_lower_bound():
    rng = np.random.default_rng(0)

    def generate_subtree(depth):
        if depth == 8:
            return float(rng.normal())
        if depth % 3 == 0:
            return "chance", [(1 / 3, generate_subtree(depth + 1)) for _ in range(3)]
        return f"a{rng.integers(60)}", [generate_subtree(depth + 1) for _ in range(3)]

    problem = games.build_problem(game := ("t", [generate_subtree(0), generate_subtree(0)]))
    with pytest.warns(UserWarning, match="best response is not proved"):
        answer = irrs.solve_global(problem.against("adversary", recall=False), time_limit=0)
    assert (answer.is_exact, answer.status) == (False, "time_limit") and "at least" in repr(answer)
    assert answer.value < problem.value(answer.x)
    adversary_result = irrs.solve(games.build_problem(game, -1).fix(answer.strategy))
    assert answer.value <= -adversary_result.value


def test_x0_is_evaluated_and_never_degraded():
    problem = games.build_problem(make_coin_game())
    team_strategy = {"t": {"0": 0.75, "1": 0.25}, "u": {"0": 0.5, "1": 0.5}}
    assert irrs.solve_global(problem.against(3), x0=team_strategy, time_limit=0).value == 1 / 8
    assert solve_to_optimality(problem.fix(team_strategy)).value == 1 / 8
    optimal = solve_to_optimality(problem)
    unpickled = pickle.loads(pickle.dumps(optimal))
    for start in unpickled, optimal.strategy, optimal.x:
        assert irrs.solve_global(problem.against(3), x0=start, time_limit=0).value == pytest.approx(
            optimal.value
        )
    with pytest.raises(irrs.InputError, match="x0: missing infoset 'u'"):
        irrs.solve_global(problem.against(3), x0={"t": {"0": 1}})


@pytest.mark.parametrize(
    ("adversary", "message"),
    [
        ("adversry", "Did you mean 'adversary'"),
        (0, "from 1 to 3"),
        (4, "from 1 to 3"),
        (1.5, "an integer"),
    ],
)
def test_unknown_adversary_is_rejected(adversary, message):
    with pytest.raises(irrs.InputError, match=message):
        irrs.solve_global(games.build_problem(make_coin_game()).against(adversary))
    with pytest.raises(irrs.InputError, match="only one agent"):
        irrs.solve_global(irrs.examples.absentminded_driver().against(adversary))


def test_interrupt_returns_valid_guarantee(schedule_interrupt):
    problem, _ = games.generate_stochastic_game(0, 200, 4, 0.99)
    schedule_interrupt()
    with pytest.warns(UserWarning, match="interrupted"):
        answer = irrs.solve_global(problem.against("adversary"), tol=0, time_limit=None)
    assert answer.status == "interrupted" and answer.value <= problem.value(answer.x)


def compute_openspiel_guarantee(name, adversary, answer):
    """Return the team's value against OpenSpiel's best response."""
    pyspiel = pytest.importorskip("pyspiel")
    from open_spiel.python.algorithms.best_response import BestResponsePolicy

    game = pyspiel.load_game(name)
    response = BestResponsePolicy(game, adversary - 1, irrs.to_openspiel(game, answer))
    return -response.value(game.new_initial_state())


def get_card_key(infoset):
    return infoset.name[:4] if infoset.agent == "player 1" else None


@pytest.mark.parametrize(
    ("name", "payoff", "adversary", "key", "expected"),
    [
        ("kuhn_poker", 1, 2, None, -1 / 18),
        ("kuhn_poker", 1, 2, get_card_key, -0.13828),
        ("kuhn_poker(players=3)", [1, 2], 3, None, -1 / 24),
        ("kuhn_poker(players=3)", [2, 3], 1, None, 7 / 192),
        ("leduc_poker", 1, 2, None, -0.085606),
    ],
)
def test_poker_guarantee_matches_known_value_and_openspiel(name, payoff, adversary, key, expected):
    pytest.importorskip("pyspiel")
    problem = irrs.from_openspiel(name, payoff)
    answer = solve_to_optimality(problem.merge(key) if key else problem, adversary, tol=1e-5)
    assert answer.value - 1e-6 <= expected <= answer.bound + 1e-6
    assert compute_openspiel_guarantee(name, adversary, answer) == pytest.approx(
        answer.value, abs=1e-12
    )


def test_guarantees_match_reference_values(reference_directory):
    pytest.importorskip("pyspiel")
    for row in csv.DictReader((reference_directory / "maxmin.csv").read_text().splitlines()):
        name, adversary = row["game"], int(row["adversary"])
        team_players = [k for k in range(1, 4 if "3" in name else 3) if k != adversary]
        is_file = name.endswith(".efg")
        problem = (
            irrs.load(reference_directory / name, team_players)
            if is_file
            else irrs.from_openspiel(name, team_players)
        )
        problem = problem.merge(get_card_key) if "card" in row["the others see"] else problem
        answer = solve_to_optimality(problem, adversary, tol=1e-4 if "leduc" in name else 5e-6)
        assert answer.value - 1e-6 <= float(row["value"]) <= answer.bound + 1e-6, row
