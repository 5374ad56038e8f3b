"""Tests of named payoffs for each source, transformation and file format."""

import math
import pickle

import gymnasium
import numpy as np
import pyagrum.influence_diagram
import pygambit
import pytest

import irrs
from irrs import InputError, chance, decision, goto, leaf, reward


def build_crossing():
    """With probability p of "run", gain is 1 + 3p and risk is p / 2. The toll is always 2."""
    run = chance([(0.5, {"gain": 4}), (0.5, leaf({"gain": 4, "risk": 1}))])
    return irrs.build(reward({"gain": 0, "toll": 2}, decision("kerb", run=run, wait={"gain": 1})))


def make_expected_totals(p):
    return pytest.approx({"gain": 1 + 3 * p, "toll": 2, "risk": p / 2})


def test_payoffs_are_ordered_by_first_use_and_first_is_objective():
    problem = build_crossing()
    assert problem.payoffs == ("gain", "toll", "risk")
    assert problem.totals([0.25, 0.75]) == make_expected_totals(0.25)
    assert problem.value([0.25, 0.75]) == pytest.approx(1.75)
    for answer in irrs.solve(problem), irrs.solve_global(problem), irrs.solve_memory(problem):
        assert answer.totals == answer.controller().totals == make_expected_totals(1)


def test_maximize_accepts_name_or_weights():
    problem = build_crossing()
    assert problem.maximize("risk").value([0.5, 0.5]) == 0.25
    assert irrs.solve(problem.maximize({"gain": 1, "risk": -7})).totals == make_expected_totals(0)
    assert problem.maximize("toll").payoffs == problem.payoffs
    assert problem.maximize("toll").maximize("gain").fingerprint == problem.fingerprint


def test_unnamed_rewards_form_separate_payoff():
    def build_driver(last_node):
        return irrs.build(
            decision("junction", exit=0, go=decision("junction", exit=4, go=last_node))
        )

    unnamed = build_driver(1)
    assert unnamed.payoffs == ("payoff",) and unnamed.totals([0.5, 0.5]) == {"payoff": 1.25}
    assert unnamed.maximize({"payoff": -2}).value([0.5, 0.5]) == -2.5
    mixed = build_driver(reward({"fuel": 8}, 1))
    assert list(mixed.totals([0.5, 0.5]).items()) == [("payoff", 1.25), ("fuel", 2)]
    named = irrs.build(
        decision("junction", exit=0, go=decision("junction", exit={"u": 4}, go={"u": 1}))
    )
    assert named.payoffs == ("u",) and named.fingerprint == unnamed.fingerprint


def test_payoff_name_may_first_appear_in_later_step():
    def step(state):
        amount = {"late": 1} if state == 2 else 1
        return reward(amount, decision("on", on=reward(1, goto(min(state + 1, 2)))))

    problem = irrs.explore(step, 0, discount=0.5)
    assert problem.totals([1]) == pytest.approx({"payoff": 3.5, "late": 0.5})


def generate_pomdp(seed):
    rng = np.random.default_rng(seed)
    tables = {
        "transitions": rng.dirichlet(np.ones(3), (2, 3)),
        "observations": rng.dirichlet(np.ones(2), (2, 3)),
        "start": rng.dirichlet(np.ones(3)),
    }
    rewards = {name: rng.normal(size=(2, 3)) * (rng.random((2, 3)) < 0.7) for name in "abc"}
    return tables | ({"discount": 0.9} if seed % 2 else {"horizon": 3}), rewards


TRANSFORMS = {
    "identity": lambda problem: problem,
    "with memory": lambda problem: problem.with_memory(2),
    "merged": lambda problem: problem.merge(lambda _: "blind"),
    "fixed": lambda problem: problem.fix({problem.infosets[0].name: {"a0": 0.3, "a1": 0.7}}),
    "pickled": lambda problem: pickle.loads(pickle.dumps(problem.with_memory(2))),
    "worst of two": lambda problem: irrs.worst_of([problem, problem]),
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_each_total_matches_single_payoff_problem(seed, transform):
    tables, rewards = generate_pomdp(seed)
    multi_payoff = transform(irrs.from_pomdp(rewards=rewards, **tables))
    x = np.concatenate(
        [np.random.default_rng(seed).dirichlet([1] * len(i.actions)) for i in multi_payoff.infosets]
    )
    explanation = multi_payoff.explain(x)
    for name, reward_table in rewards.items():
        single_payoff = transform(irrs.from_pomdp(rewards=reward_table, **tables))
        assert multi_payoff.totals(x)[name] == pytest.approx(single_payoff.value(x))
        assert explanation[name].to_list() == pytest.approx(
            single_payoff.explain(x)["value"].to_list()
        )
        episodes = multi_payoff.simulate(x, 20, seed=seed)[name].to_list()
        assert episodes == pytest.approx(
            single_payoff.simulate(x, 20, seed=seed)["payoff"].to_list()
        )
    assert (
        multi_payoff.fingerprint
        == transform(irrs.from_pomdp(rewards=rewards["a"], **tables)).fingerprint
    )


def test_worst_of_preserves_rewards_of_each_model():
    models = [irrs.build(decision("d", a={"u": k, "v": 10 * k}, b=0)) for k in (1, 2)]
    assert irrs.worst_of(models).totals([1, 0, 0.5, 0.5]) == {"u": 1.5, "v": 15}


def test_with_recall_preserves_payoffs_and_constraints():
    second_junction = decision("junction", exit={"gain": 4, "risk": 1}, go={"gain": 1})
    driver = irrs.build(decision("junction", exit=0, go=second_junction)).subject_to(
        "risk", at_most=0.5
    )
    assert irrs.solve_global(driver.with_recall()).value == pytest.approx(2.5)


def test_simulate_reports_every_payoff_per_episode():
    problem = build_crossing().maximize({"gain": 1, "risk": -2})
    for source in [0.5, 0.5], problem.controller([0.5, 0.5]):
        episodes = problem.simulate(source, 200)
        assert episodes.columns == ["play", "payoff", "steps", "gain", "toll", "risk"]
        rows = set(episodes.select("payoff", "gain", "toll", "risk").rows())
        assert rows == {(1, 1, 2, 0), (4, 4, 2, 0), (2, 4, 2, 1)}


def test_payoff_name_may_collide_with_column_name():
    problem = irrs.build(decision("d", a={"steps": 5, "model": 1, "value": 2}))
    assert problem.simulate([1], 1).rows(named=True) == [
        {"play": 0, "payoff": 5, "steps": 1, "steps #2": 5, "model": 1, "value": 2}
    ]
    assert problem.explain([1]).select("value", "model", "value #2").row(0) == (5, 1, 2)


def build_waiting_room():
    """Return a problem in which "wait" adds 1 to "time" and can be repeated indefinitely."""
    choice = decision("door", enter={"prize": 1}, wait=reward({"time": 1}, goto(0)))
    return irrs.explore(lambda _: choice, 0).maximize("prize")


def test_infinite_total_is_reported_by_payoff_name():
    problem = build_waiting_room()
    assert problem.totals([0.25, 0.75]) == pytest.approx({"prize": 1, "time": 3})
    with pytest.warns(UserWarning, match="expected total of 'time' is infinite"):
        assert problem.totals([0, 1]) == {"prize": 0, "time": math.inf}
    assert problem.simulate([0, 1], 1).select("prize", "time").row(0) == (0, math.inf)
    with pytest.raises(InputError, match=r"total of 'time' can be infinite.*'wait'"):
        problem.maximize("time")
    with pytest.raises(InputError, match=r"total of 'time' can be infinity.*'wait'"):
        problem.subject_to("time", at_least=2)
    assert irrs.solve_global(problem.subject_to("time", at_most=2)).value == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.maximize("rsik"), "unknown payoff 'rsik'. Did you mean 'risk'"),
        (lambda p: p.maximize({"gian": 1}), "unknown payoff 'gian'"),
        (lambda p: p.maximize({"gain": "x"}), "weight of 'gain': must be a finite number"),
        (lambda p: p.maximize({}), "payoff: must be a name"),
        (lambda p: p.maximize(1), "payoff: must be a name"),
        (lambda p: p.subject_to("rsik", at_most=1), "unknown payoff 'rsik'"),
        (lambda p: p.subject_to("risk"), "at_most or at_least is required"),
        (lambda p: p.subject_to("risk", at_most="0.1"), "at_most: must be a finite number"),
        (lambda p: p.subject_to("risk", at_least=math.nan), "at_least: must be a finite number"),
        (lambda p: p.subject_to("risk", at_most=-math.inf), "at_most: must be a finite number"),
        (lambda p: p.subject_to("risk", at_most=True), "at_most: must be a finite number"),
        (lambda p: irrs.solve_tradeoff(p, "rsik"), "unknown payoff 'rsik'"),
        (lambda _: leaf({"gain": math.inf}), "payoff: 'gain': must be a finite number"),
        (lambda _: reward({3: 1}, 0), "amount: a payoff's name: must be a non-blank string"),
        (lambda _: irrs.from_pomdp([[[1]]], [[[1]]], {}, [1]), "names no payoff"),
        (
            lambda _: irrs.from_pomdp([[[1]]], [[[1]]], {"a": [[1]], "b": [[1, 2]]}, [1]),
            r"rewards\['b'\]: must be .* of shape \(1, 1\)",
        ),
    ],
)
def test_invalid_payoff_arguments_are_rejected(call, message):
    with pytest.raises(InputError, match=message):
        call(build_crossing())


def test_archive_preserves_weights_and_constraints(tmp_path, fixture_directory):
    problem = build_crossing().maximize({"gain": 2, "toll": -1}).subject_to("risk", at_most=0.25)
    problem.save(tmp_path / "a.npz")
    for file in tmp_path / "a.npz", fixture_directory / "version-6.npz":
        reloaded = irrs.load(file)
        assert reloaded.payoffs == problem.payoffs and reloaded.fingerprint == problem.fingerprint
        assert irrs.solve_global(reloaded).value == pytest.approx(3)
    assert irrs.load(tmp_path / "a.npz", payoff="risk").value([1, 0]) == 0.5
    assert irrs.load(tmp_path / "a.npz", payoff=3).value([1, 0]) == 0.5
    assert problem.fingerprint != problem.subject_to("risk", at_most=0.2).fingerprint


@pytest.mark.parametrize(
    "overrides",
    [
        {"payoffs": np.float64([-99, -1, -2])},
        {"rewards": np.float64([-0.5])},
        {"payment_payoffs": np.uint32([7] * 5)},
        {"payment_sizes": np.uint32([9])},
        {"payoff_weights": np.float64([1])},
        {"payoff_name_lengths": np.uint32([99])},
        {"constraints": np.float64([5, 0, 1])},
        {"constraints": np.float64([0, np.nan, 1])},
    ],
)
def test_corrupt_archive_is_rejected(overrides, tmp_path, fixture_directory):
    np.savez(tmp_path / "a.npz", **dict(np.load(fixture_directory / "version-6.npz")) | overrides)
    with pytest.raises(InputError, match="damaged"):
        irrs.load(tmp_path / "a.npz")


def test_efg_preserves_payoffs_of_single_agent(tmp_path):
    problem = build_crossing().maximize({"gain": 0.1, "risk": -3})
    problem.save(tmp_path / "a.efg")
    reloaded = irrs.load(tmp_path / "a.efg")
    assert (reloaded.payoffs, len(reloaded.agents)) == (problem.payoffs, 1)
    assert reloaded.totals([0.5, 0.5]) == make_expected_totals(0.5)
    assert reloaded.value([0.5, 0.5]) == pytest.approx(problem.value([0.5, 0.5]))
    assert tuple(pygambit.read_efg(str(tmp_path / "a.efg")).players) == problem.payoffs


@pytest.mark.parametrize("state", [None, "history"])
def test_game_players_become_payoffs(state, tmp_path):
    key = state and (lambda game_state: tuple(game_state.history()))
    kuhn = irrs.from_openspiel("kuhn_poker", "player 2", state=key)
    assert kuhn.payoffs == kuhn.agents == ("player 1", "player 2")
    totals = {"player 1": 0.125, "player 2": -0.125}
    assert kuhn.totals(kuhn.uniform_strategy()) == pytest.approx(totals)
    assert kuhn.fingerprint == irrs.from_openspiel("kuhn_poker", 2).fingerprint
    kuhn.save(tmp_path / "kuhn.efg")
    reloaded = irrs.load(tmp_path / "kuhn.efg")
    assert reloaded.agents == reloaded.payoffs == kuhn.payoffs
    assert reloaded.value(reloaded.uniform_strategy()) == pytest.approx(-0.125)
    assert irrs.solve_global(reloaded.against(1)).totals["player 1"] == pytest.approx(
        -1 / 18, abs=1e-6
    )
    gambit_profile = pygambit.read_efg(str(tmp_path / "kuhn.efg")).mixed_behavior_profile()
    assert gambit_profile.payoffs["player 1"] == pytest.approx(0.125)


def test_totals_against_recall_adversary_require_simulation():
    kuhn = irrs.from_openspiel("kuhn_poker", 2).merge(
        lambda infoset: infoset.name[:1] * (infoset.agent == "player 1") or None
    )
    problem = kuhn.against(1, recall=True)
    answer = irrs.solve_global(problem)
    episodes = problem.simulate(answer, 50)
    assert (episodes["player 2"] == episodes["payoff"]).all() and (
        episodes["player 1"] == -episodes["payoff"]
    ).all()
    with pytest.raises(InputError, match="simulate gives each payoff"):
        problem.totals(answer)


def test_influence_diagram_utilities_become_payoffs():
    diagram = pyagrum.influence_diagram.fastID("*buy->$cost;buy->$fun")
    diagram.utility("cost").fillWith([0, -3])
    diagram.utility("fun").fillWith([1, 6])
    problem = irrs.from_pyagrum(diagram)
    assert problem.totals([0, 1]) == {"cost": -3, "fun": 6} and problem.value([0, 1]) == 3
    assert irrs.solve_global(problem.subject_to("cost", at_least=-1)).value == pytest.approx(5 / 3)


def test_cost_function_adds_payoffs_to_gymnasium_environment():
    environment = gymnasium.make("FrozenLake-v1").unwrapped

    def is_hole(state, action, next_state):
        return environment.desc.flat[next_state] == b"H"

    problem = irrs.from_gymnasium(environment, cost=is_hole)
    totals = problem.totals(problem.uniform_strategy())
    assert problem.payoffs == ("reward", "cost") and sum(totals.values()) == pytest.approx(1)
    multi_cost = irrs.from_gymnasium(
        environment, cost=lambda *_: {"steps": 1, "fuel": 2}, horizon=1
    )
    assert multi_cost.totals(multi_cost.uniform_strategy()) == pytest.approx(
        {"reward": 0, "steps": 1, "fuel": 2}
    )
    with pytest.raises(InputError, match=r"cost\(0, 0, 0\): 'cost': must be a finite number"):
        irrs.from_gymnasium(environment, cost=lambda *_: None)
