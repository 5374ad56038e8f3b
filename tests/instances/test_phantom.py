"""The phantom game generator, against OpenSpiel and known sizes."""

import numpy as np
import pytest

import irrs

GAME_VERSIONS = {False: "cdh", True: "adh"}


def sample_named_strategy(problem, seed):
    """Return a random strategy of `problem` that is independent of the infoset order."""
    rng = np.random.default_rng(seed)
    infosets = sorted(problem.infosets, key=lambda infoset: infoset.name)
    return {
        infoset.name: dict(
            zip(infoset.actions, rng.dirichlet(np.ones(len(infoset.actions))), strict=True)
        )
        for infoset in infosets
    }


@pytest.mark.parametrize("abrupt", [False, True])
@pytest.mark.parametrize(("rows", "columns"), [(2, 2), (2, 3), (3, 2)])
def test_hex_graph_matches_openspiel(rows, columns, abrupt):
    pytest.importorskip("pyspiel")
    game = f"dark_hex(num_rows={rows},num_cols={columns},gameversion={GAME_VERSIONS[abrupt]})"
    expected = irrs.from_openspiel(game, 1, infoset="observation", state="observations")
    actual = irrs.generate.phantom("hex", rows, columns, abrupt=abrupt)
    assert (actual.stored_nodes, actual.num_nodes) == (expected.stored_nodes, expected.num_nodes)
    assert set(actual.infosets) == set(expected.infosets)
    strategy = sample_named_strategy(actual, rows)
    assert actual.value(strategy) == pytest.approx(expected.value(strategy), abs=1e-14)


@pytest.mark.parametrize("abrupt", [False, True])
def test_tic_tac_toe_matches_openspiel_on_random_episodes(abrupt):
    """Both players use a pure strategy, so the value is the payoff of a single episode."""
    pyspiel = pytest.importorskip("pyspiel")
    game = pyspiel.load_game(f"phantom_ttt(gameversion={'abrupt' if abrupt else 'classical'})")
    problem = irrs.generate.phantom("tic-tac-toe", abrupt=abrupt, payoff=2)
    infosets_by_name = {
        infoset.name: (index, infoset.actions) for index, infoset in enumerate(problem.infosets)
    }
    action_counts = np.array([len(infoset.actions) for infoset in problem.infosets])
    rng = np.random.default_rng(0)
    for _ in range(20):
        action_indices, x = rng.integers(action_counts), np.zeros(action_counts.sum())
        x[np.cumsum(action_counts) - action_counts + action_indices] = 1
        state = game.new_initial_state()
        while not state.is_terminal():
            index, actions = infosets_by_name[
                f"P{state.current_player() + 1} {state.observation_string()}"
            ]
            assert actions == tuple(map(state.action_to_string, state.legal_actions()))
            state.apply_action(state.legal_actions()[action_indices[index]])
        assert problem.value(x) == state.returns()[1]


@pytest.mark.parametrize(
    ("game", "abrupt", "state_count", "leaf_count", "infoset_count", "history_count"),
    [
        ("tic-tac-toe", False, 284_627, 3, 12_389, 19.93e9),
        ("tic-tac-toe", True, 312_781, 3, 20_687, 27.12e9),
        ("hex", False, 283_859, 2, 12_556, 19.12e9),
        ("hex", True, 333_651, 2, 22_197, 29.31e9),
    ],
)
def test_phantom_games_have_known_sizes(
    game, abrupt, state_count, leaf_count, infoset_count, history_count
):
    problem = irrs.generate.phantom(game, abrupt=abrupt)
    assert (problem.stored_nodes - leaf_count, len(problem.infosets)) == (
        state_count,
        infoset_count,
    )
    assert problem.num_nodes == pytest.approx(history_count, abs=0.01e9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"game": "go"}, "tic-tac-toe"),
        ({"game": "hex", "rows": 0}, "rows"),
        ({"game": "hex", "rows": 9, "columns": 9}, "limit of 26 cells"),
        ({"game": "hex", "rows": 5, "columns": 5}, "the graph has about .* past the limit"),
        ({"game": "hex", "abrupt": "yes"}, "abrupt: must be True or False"),
        ({"game": "hex", "payoff": 3}, "payoff"),
    ],
)
def test_phantom_rejects_invalid_arguments(arguments, message):
    with pytest.raises(irrs.InputError, match=message):
        irrs.generate.phantom(**arguments)
