"""Tests of agents and of `with_memory`."""

import pickle

import numpy as np
import pytest

import irrs
from irrs import chance, decision, goto, reward
from support import pomdps


def build_relay_game(agent_of=None):
    """Return a game in which the scout observes a coin and the guard earns 1 for guessing it."""

    def make_guess_node(coin):
        return decision("guard", heads=float(coin == "heads"), tails=float(coin == "tails"))

    outcomes = {
        coin: (0.5, decision(f"scout {coin}", go=make_guess_node(coin)))
        for coin in ("heads", "tails")
    }
    return irrs.build(chance(outcomes), agent_of=agent_of)


def get_first_word(name):
    return name.split()[0]


def list_infoset_agents(problem):
    return [infoset.agent for infoset in problem.infosets]


def test_problem_has_one_agent_by_default():
    assert (build_relay_game().agents, set(list_infoset_agents(build_relay_game()))) == (
        ("agent",),
        {"agent"},
    )
    team = build_relay_game(get_first_word)
    assert (team.agents, list_infoset_agents(team)) == (
        ("scout", "guard"),
        ["scout", "guard", "scout"],
    )
    assert team.fingerprint == build_relay_game().fingerprint


def test_agents_do_not_share_memory():
    assert irrs.solve_global(build_relay_game().with_memory(2)).value == pytest.approx(1)
    assert irrs.solve_global(
        build_relay_game(get_first_word).with_memory(2)
    ).bound == pytest.approx(0.5, abs=1e-6)
    frontier = irrs.solve_memory(build_relay_game(get_first_word), time_limit=0.3)
    assert (frontier.value, frontier.bound) == pytest.approx((0.5, 1))
    assert frontier.status == "time_limit"


@pytest.mark.parametrize("horizon", [None, 3])
def test_explore_accepts_agent_of(horizon):
    def step(turn):
        return decision(f"{turn} moves", on=reward(1, goto("ab"[turn == "a"])), off=0)

    problem = irrs.explore(step, "a", horizon=horizon, discount=0.5, agent_of=get_first_word)
    assert (problem.agents, list_infoset_agents(problem)) == (("a", "b"), ["a", "b"])


@pytest.mark.parametrize(("agent_of", "message"), [(3, "a function"), ({}.get, "an agent's name")])
def test_invalid_agent_of_is_rejected(agent_of, message):
    with pytest.raises(irrs.InputError, match=f"agent_of.*{message}"):
        build_relay_game(agent_of)


def test_efg_players_become_agents(tmp_path):
    (tmp_path / "game.efg").write_text(
        'EFG 2 R "" { "Ann" "" "Ann" }\np "" 3 1 "late" { "a" } 0\np "" 1 1 "early" { "b" } 0\n'
        't "" 1 "" { 1, 1, 1 }\n'
    )
    problem = irrs.load(tmp_path / "game.efg")
    assert (problem.agents, list_infoset_agents(problem)) == (
        ("Ann", "player 2", "Ann #2"),
        ["Ann #2", "Ann"],
    )


def test_openspiel_players_become_agents():
    pytest.importorskip("pyspiel")
    problem = irrs.from_openspiel("kuhn_poker", 1)
    assert problem.agents == ("player 1", "player 2")
    assert all(infoset.name[1] == infoset.agent[-1] for infoset in problem.infosets)


@pytest.mark.parametrize(
    "transform",
    [
        lambda problem: problem,
        lambda problem: problem.with_memory(3),
        lambda problem: problem.with_recall(),
        lambda problem: problem.fix({"scout tails": {"go": 1}}),
    ],
)
def test_derived_and_stored_problems_keep_their_agents(transform, tmp_path):
    problem = transform(build_relay_game(get_first_word))
    problem.save(tmp_path / "team.npz")
    for variant in problem, irrs.load(tmp_path / "team.npz"), pickle.loads(pickle.dumps(problem)):
        assert variant.agents == ("scout", "guard")
        assert all(infoset.agent in infoset.name for infoset in variant.infosets)
        assert (variant.infosets, variant.fingerprint) == (problem.infosets, problem.fingerprint)


@pytest.mark.parametrize("name", ["version-2-team.npz", "version-3.npz"])
def test_stored_team_loads_with_agents_and_memory(name, fixture_directory):
    stored = irrs.load(fixture_directory / name)
    expected_problem = irrs.load(fixture_directory / "pair.dpomdp", horizon=3, memory=2)
    assert (stored.agents, list_infoset_agents(stored)) == (
        ("left", "right"),
        list_infoset_agents(expected_problem),
    )
    assert (stored.infosets, stored.fingerprint) == (
        expected_problem.infosets,
        expected_problem.fingerprint,
    )
    x = irrs.solve(expected_problem).x
    assert stored.controller(x).table.equals(expected_problem.controller(x).table)


@pytest.mark.parametrize("seed", range(12))
def test_loading_with_memory_equals_composed_with_memory(seed, tmp_path):
    model, horizon = (
        pomdps.generate_model(seed, 1 + seed % 2, state_count=2),
        [None, 3][seed // 2 % 2],
    )
    (tmp_path / "model").write_text(pomdps.format_model(model, 0.8))
    loaded = irrs.load(tmp_path / "model", horizon=horizon, memory=4)
    composed = irrs.load(tmp_path / "model", horizon=horizon).with_memory(2).with_memory(2)
    assert (composed.infosets, composed.fingerprint) == (loaded.infosets, loaded.fingerprint)
    x = irrs.solve(composed, "rm", max_iter=1, seeds=[seed]).x
    expected = pomdps.compute_value(model, pomdps.index_by_label(composed, x), 4, 0.8, horizon)
    assert composed.value(x) == pytest.approx(expected, abs=1e-10)


def test_load_accepts_memory_for_efg_and_npz(tmp_path):
    irrs.examples.absentminded_driver().save(tmp_path / "driver.efg")
    problem = irrs.load(tmp_path / "driver.efg", memory=2)
    assert [infoset.name for infoset in problem.infosets] == ["m1, junction", "m2, junction"]
    assert problem.infosets[0].actions[:2] == ("exit -> m1", "exit -> m2")
    assert irrs.solve_global(problem).value == pytest.approx(4)
    assert irrs.load(tmp_path / "driver.efg", memory="all").recall == "perfect"
    problem.save(tmp_path / "driver.npz")
    assert len(irrs.load(tmp_path / "driver.npz", memory=3).infosets) == 3


def test_labels_with_commas_and_arrows_are_preserved():
    inner_node = decision("m2, a, b", {"x -> m2": 4, "y": 1})
    problem = irrs.build(decision("m2, a, b", {"x -> m2": 0, "y": inner_node})).with_memory(2)
    table = problem.controller(irrs.solve(problem)).table
    assert table.select("observation", "action").rows() == [
        ("m2, a, b", "y"),
        ("m2, a, b", "x -> m2"),
    ]


@pytest.mark.parametrize(
    ("memory", "message"), [(0, "at least 1"), (1.5, "an integer"), (10**12, "less memory")]
)
def test_invalid_memory_size_is_rejected(memory, message):
    with pytest.raises(irrs.InputError, match=message):
        irrs.examples.absentminded_driver().with_memory(memory)


def test_simulate_returns_episode_table():
    episodes = irrs.examples.absentminded_driver().simulate([0.5, 0.5], 4000, seed=1)
    assert episodes.columns == ["play", "payoff", "steps"]
    assert set(episodes.select("payoff", "steps").rows()) == {(0, 1), (4, 2), (1, 2)}
    assert episodes["payoff"].mean() == pytest.approx(1.25, abs=0.1)
    assert np.array_equal(episodes["play"], np.arange(4000))
