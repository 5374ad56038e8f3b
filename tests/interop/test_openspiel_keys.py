"""OpenSpiel games with custom `infoset` and `state` key functions."""

import pickle

import numpy as np
import pytest

import irrs

pyspiel = pytest.importorskip("pyspiel")

DARK_HEX = "dark_hex(num_rows=2,num_cols=2)"
OBSERVATION_KEYS = {"infoset": "observation", "state": "observations"}


def compute_expected_return(policy):
    from open_spiel.python.algorithms.expected_game_score import policy_value

    return policy_value(policy.game.new_initial_state(), [policy] * 2)[0]


@pytest.mark.parametrize(
    ("game", "state_key"),
    [
        (DARK_HEX, "observations"),
        ("leduc_poker", str),
        ("catch(rows=4,columns=3)", "observations"),
        (
            "cliff_walking(height=3,width=3,horizon=5)",
            lambda node: (str(node), len(node.history())),
        ),
    ],
)
def test_graph_value_equals_tree_value(game, state_key):
    tree = irrs.from_openspiel(game, 1, infoset="observation")
    graph = irrs.from_openspiel(game, 1, infoset="observation", state=state_key)
    assert graph.num_nodes == tree.num_nodes and set(graph.infosets) == set(tree.infosets)
    assert graph.stored_nodes < tree.stored_nodes or game == "leduc_poker"
    strategy = tree.explain(tree._data.native.sample_strategy(1))
    assert graph.value(strategy) == pytest.approx(tree.value(strategy), abs=1e-12)


def test_same_key_with_different_actions_gives_separate_infosets():
    problem = irrs.from_openspiel("leduc_poker", 1, infoset=lambda state: "blind")
    names = {infoset.name for infoset in problem.infosets if infoset.agent == "player 1"}
    assert names == {
        f"P1 blind [{actions}]" for actions in ("Call, Raise", "Call, Fold, Raise", "Call, Fold")
    }
    x = problem._data.native.sample_strategy(0)
    policy = irrs.to_openspiel("leduc_poker", problem.explain(x), infoset=lambda state: "blind")
    assert compute_expected_return(policy) == pytest.approx(problem.value(x))


def test_game_without_information_states_suggests_observation_key():
    with pytest.raises(irrs.InputError, match='pass infoset="observation"'):
        irrs.from_openspiel("catch", 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {
                "infoset": "observation",
                "state": lambda state: (state.current_player(), len(state.history())),
            },
            r"the histories \[0\] and \[1\] have the same key, but",
        ),
        ({"state": "observations"}, "their infosets are"),
        (
            {"state": lambda state: []},
            r"state: the function fails after the history \[\]: unhashable",
        ),
        ({"infoset": lambda state: 1 / 0}, "infoset: the function fails after the history"),
        ({"infoset": lambda state: 3}, "must be text"),
        ({"infoset": "board"}, "infoset: must be"),
        ({"state": "observation"}, "state: must be"),
        (OBSERVATION_KEYS | {"max_nodes": 100}, "past the limit of 100"),
    ],
)
def test_invalid_keys_are_rejected(options, message):
    with pytest.raises(irrs.InputError, match=message):
        irrs.from_openspiel(DARK_HEX, 1, **options)


def test_state_key_that_omits_hidden_card_is_rejected():
    def get_public_key(state):
        return state.current_player(), min(len(state.history()), 2), *state.history()[2:]

    with pytest.raises(irrs.InputError, match="have the same key"):
        irrs.from_openspiel(
            "kuhn_poker",
            1,
            infoset=lambda game_state: str(game_state.history()[2:]),
            state=get_public_key,
        )


@pytest.mark.parametrize("source", ["keys", "generator"])
def test_observation_strategy_round_trips_through_policy(source, tmp_path):
    problem = irrs.generate.phantom("hex", 2, 2)
    if source == "keys":
        problem = irrs.from_openspiel(DARK_HEX, 1, **OBSERVATION_KEYS)
    result = irrs.solve(problem, "pgd", seeds=1, max_iter=2)
    result.save(tmp_path / "saved.csv")
    edited_text = (
        (tmp_path / "saved.csv").read_text().replace("\n", "\r\n").replace(",a2,", ", a2 ,")
    )
    (tmp_path / "edited.csv").write_bytes(edited_text.encode())
    for strategy in result, tmp_path / "saved.csv", tmp_path / "edited.csv":
        policy = irrs.to_openspiel(DARK_HEX, strategy)
        assert compute_expected_return(policy) == pytest.approx(result.value)
        assert problem.strategy(policy) == pytest.approx(result.x)


def test_policy_finer_than_infoset_key_is_rejected():
    from open_spiel.python.policy import TabularPolicy

    game = pyspiel.load_game("kuhn_poker")
    policy = TabularPolicy(game).copy_with_noise(1.0, 1.0, random_state=np.random.RandomState(0))
    problem = irrs.from_openspiel(game, 1, infoset=lambda state: "blind")
    with pytest.raises(irrs.InputError, match="differs between the histories"):
        problem.strategy(policy)


def test_policy_for_different_board_size_is_rejected():
    result = irrs.solve(irrs.generate.phantom("hex", 2, 2))
    with pytest.raises(irrs.InputError, match="infoset"):
        policy = irrs.to_openspiel("dark_hex(num_rows=3,num_cols=2)", result)
        policy.action_probabilities(policy.game.new_initial_state())


@pytest.mark.parametrize(
    "game", ["markov_soccer(horizon=3)", "oshi_zumo(coins=3,size=1,horizon=3)"]
)
def test_observation_keys_separate_pending_actions_and_move_numbers(game):
    tree = irrs.from_openspiel(game, 1, infoset="observation")
    graph = irrs.from_openspiel(game, 1, **OBSERVATION_KEYS)
    assert graph.num_nodes == tree.num_nodes and graph.stored_nodes < tree.stored_nodes
    strategy = tree.explain(tree._data.native.sample_strategy(1))
    assert graph.value(strategy) == pytest.approx(tree.value(strategy), abs=1e-12)


def test_move_limit_is_enforced_without_sampled_check(monkeypatch):
    monkeypatch.setattr("irrs._interop.openspiel.key_check.SAMPLING_SCHEDULE", (0, 0))
    game = "oshi_zumo(coins=5,size=2,min_bid=1,horizon=3)"
    expected = irrs.from_openspiel(game, 1, infoset="observation").num_nodes
    assert irrs.from_openspiel(game, 1, **OBSERVATION_KEYS).num_nodes == expected


def test_long_move_limit_is_ignored_only_with_explicit_state_key():
    with pytest.raises(irrs.InputError, match=r"ends after 1,000 moves.*state=str"):
        irrs.from_openspiel("pig(winscore=4)", 1, **OBSERVATION_KEYS)
    problem = irrs.from_openspiel("pig(winscore=4)", 1, infoset="observation", state=str)
    assert problem.num_nodes == np.inf


def test_states_with_same_key_must_have_same_infoset(monkeypatch):
    monkeypatch.setattr("irrs._interop.openspiel.key_check.SAMPLING_SCHEDULE", (0, 0))
    with pytest.raises(irrs.InputError, match="their infosets are"):
        irrs.from_openspiel(DARK_HEX, 1, state="observations")


def test_policy_that_differs_between_merged_states_is_rejected():
    from open_spiel.python.policy import TabularPolicy

    game = pyspiel.load_game("oshi_zumo(coins=5,size=2,min_bid=1)")
    turn_based_game = pyspiel.convert_to_turn_based(game)
    problem = irrs.from_openspiel(game, 1, **OBSERVATION_KEYS)
    rng = np.random.RandomState(0)
    with pytest.raises(irrs.InputError, match="differs between the histories"):
        problem.strategy(TabularPolicy(turn_based_game).copy_with_noise(1.0, 1.0, random_state=rng))


@pytest.mark.parametrize("game", ["phantom_ttt", "phantom_ttt_ir"])
def test_phantom_policy_supports_both_game_variants_and_pickling(game):
    problem = irrs.generate.phantom("tic-tac-toe")
    x = problem._data.native.sample_strategy(0)
    result = irrs.solve(problem, "pgd", x0=x, max_iter=1)
    policy = pickle.loads(pickle.dumps(irrs.to_openspiel(game, result)))
    state = policy.game.new_initial_state().child(4).child(4)
    expected = result.strategy.filter(infoset="P2 ...\n.x.\n...")["probability"]
    assert list(policy.action_probabilities(state).values()) == pytest.approx(expected.to_list())


def test_to_openspiel_rejects_unknown_names_and_invalid_probabilities():
    with pytest.raises(irrs.InputError, match="'junction' belongs to no player"):
        irrs.to_openspiel(DARK_HEX, {"junction": {"exit": 1}}, infoset="observation")
    with pytest.raises(irrs.InputError, match=r"sum to 0\.9"):
        irrs.to_openspiel("kuhn_poker", {"P1 x": {"Bet": 0.5, "Pass": 0.4}}, infoset=lambda _: "x")
    policy = irrs.to_openspiel(
        "kuhn_poker", {"P1 x": {"Bett": 1, "Pass": 0}}, infoset=lambda _: "x"
    )
    with pytest.raises(irrs.InputError, match="Bett"):
        policy.action_probabilities(policy.game.new_initial_state().child(0).child(1))


def test_strategy_may_omit_only_entire_players():
    infosets = irrs.from_openspiel("kuhn_poker", 1).infosets
    strategy = {infoset.name: {"Bet": 1} for infoset in infosets if infoset.agent == "player 1"}
    # Player 2 folds half of the time, and the showdown payoffs cancel.
    assert compute_expected_return(irrs.to_openspiel("kuhn_poker", strategy)) == pytest.approx(0.5)
    name, _ = strategy.popitem()
    with pytest.raises(irrs.InputError, match=f"{name}' is missing"):
        irrs.to_openspiel("kuhn_poker", strategy)
