"""Tests of standalone controllers, rule statistics, and problems with `clock=False`."""

import itertools
import json
import math
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import irrs
from irrs import Controller, chance, decision
from support import pomdps

MANUAL = Path(__file__).parents[2] / "docs" / "shipping.md"
DRIVER = irrs.examples.absentminded_driver()


def generate_controller(seed, memory=2, **options):
    """Return a random POMDP, its memoryless problem, and a random controller for it."""
    model = pomdps.generate_model(seed)
    problem = irrs.from_pomdp(*model.arrays, discount=0.9, **options)
    memory_problem = problem.with_memory(memory)
    rng = np.random.default_rng(seed)
    x = np.concatenate(
        [rng.dirichlet(np.ones(len(infoset.actions))) for infoset in memory_problem.infosets]
    )
    return model, problem, problem.controller(memory_problem.controller(x))


def solve_markov_chain(model, controller):
    """Return observation names, visit counts and action values, computed with NumPy."""
    transitions, observations, rewards, start = map(np.asarray, model.arrays)
    observation_names = [f"o{k}" for k in range(observations.shape[2])] + ["start"]
    shape = controller.memory, len(start), len(observation_names)
    policy = np.zeros((shape[0], shape[2], len(transitions), shape[0]))
    for _, _, memory, observation, action, next_memory, p in controller.table.rows():
        policy[
            memory - 1, observation_names.index(observation), int(action[1:]), next_memory - 1
        ] = p
    observations = np.pad(observations, ((0, 0), (0, 0), (0, 1)))
    size = math.prod(shape)
    transition_matrix = np.einsum(
        "moan,ast,atp->msontp", policy, transitions, observations
    ).reshape(size, size)
    expected_rewards = np.einsum("moan,as->mso", policy, rewards).ravel()
    initial_distribution = np.zeros(shape)
    initial_distribution[0, :, -1] = start
    inverse = np.linalg.inv(np.eye(size) - 0.9 * transition_matrix)
    future_values = np.einsum(
        "ast,atp,ntp->san", transitions, observations, (inverse @ expected_rewards).reshape(shape)
    )
    return (
        observation_names,
        (initial_distribution.ravel() @ inverse).reshape(shape),
        rewards.T[:, :, None] + 0.9 * future_values,
    )


@pytest.mark.parametrize("suffix", ["json", "csv"])
@pytest.mark.parametrize("horizon", [None, 3])
def test_loaded_controller_equals_saved_controller(suffix, horizon, tmp_path):
    _, problem, controller = generate_controller(1, horizon=horizon)
    controller.save(path := tmp_path / f"c.{suffix}")
    loaded = pickle.loads(pickle.dumps(Controller.load(path)))
    assert loaded.table.equals(controller.table) and loaded.memory == controller.memory
    assert loaded.value == controller.value if suffix == "json" else math.isnan(loaded.value)
    assert problem.value(loaded) == pytest.approx(controller.value)
    loaded.save(resaved_path := tmp_path / f"again.{suffix}")
    assert resaved_path.read_text() == path.read_text()
    assert loaded.draw().axes[0].texts
    with pytest.raises(irrs.InputError, match="loaded without its problem"):
        _ = loaded.totals


@pytest.mark.parametrize(
    "name", ["controller-1.csv", "controller-1.json", "family-controller-1.json"]
)
def test_released_controller_files_load_and_run(fixture_directory, name):
    loaded = Controller.load(fixture_directory / name)
    agent, step, _, observation, action, *_ = loaded.table.row(0)
    assert step in (None, 1)
    actions = loaded.table.filter(agent=agent, memory=1, observation=observation)["action"]
    assert loaded.start(agent, seed=0).act(observation) in set(actions) >= {action}


def test_labels_round_trip_through_csv(tmp_path):
    labels = "=1+1", "'quoted", "-3", " blank"
    problem = irrs.build(chance([(0.25, decision(label, {label: 1})) for label in labels]))
    problem.controller(problem.uniform_strategy()).save(tmp_path / "c.csv")
    assert [Controller.load(tmp_path / "c.csv").start().act(label) for label in labels] == list(
        labels
    )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"probability": 0.5}, "row 1: the probabilities .* sum to 0.5"),
        ({"next": 0}, "row 1: next: must be an integer"),
        ({"version": 2}, "format version '2'"),
    ],
)
def test_invalid_file_error_names_file_and_cause(overrides, message, tmp_path):
    rule = {"memory": 1, "observation": "o", "action": "a", "next": 1, "probability": 1}
    (tmp_path / "c.json").write_text(json.dumps({"controller": [rule | overrides]}))
    with pytest.raises(irrs.InputError, match=f"c.json: .*{message}"):
        Controller.load(tmp_path / "c.json")


@pytest.mark.parametrize(("delimiter", "observation"), [(",", " dry"), (", ", "dry")])
def test_space_after_comma_is_part_of_label_unless_header_has_it(delimiter, observation, tmp_path):
    header = delimiter.join(["memory", "observation", "action", "next", "probability"])
    (tmp_path / "c.csv").write_text(f"{header}\n1, dry,run,1,1\n")
    assert Controller.load(tmp_path / "c.csv").start().act(observation) == "run"


def test_load_rejects_strategy_file_and_missing_file(fixture_directory):
    for name, message in (
        ("strategy.csv", "the file contains a strategy"),
        ("none.json", "cannot read the file"),
    ):
        with pytest.raises(irrs.InputError, match=message):
            Controller.load(fixture_directory / name)


def test_fallback_action_preserves_memory_state():
    controller = irrs.solve_memory(DRIVER).controller()
    player = controller.start(otherwise="continue")
    observations = "fog", "junction", "fog", "junction"
    assert [player.act(label) for label in observations] == ["continue"] * 3 + ["exit"]
    with pytest.raises(irrs.InputError, match="otherwise"):
        controller.start().act("fog")
    with pytest.raises(irrs.InputError, match="unknown action for otherwise 'brake'"):
        controller.start(otherwise="brake")


@pytest.mark.parametrize("horizon", [None, 8])
def test_documented_player_matches_builtin_player(horizon, fixture_directory, tmp_path):
    [code] = re.findall(r"```python\n(import json\n.*?)```", MANUAL.read_text("utf-8"), re.S)
    assert "irrs" not in code and len(code.splitlines()) <= 20
    exec(code, namespace := {})
    team = irrs.load(fixture_directory / "pair.dpomdp", horizon=horizon, memory=2)
    controller = team.controller(irrs.solve(team, "pgd", seeds=1, max_iter=1))
    controller.save(path := tmp_path / "c.json")
    for agent, seed in itertools.product(team.agents, range(5)):
        documented_player, builtin_player = (
            namespace["StandalonePlayer"](path, agent, seed),
            controller.start(agent, seed),
        )
        observation_names = sorted(
            set(controller.table.filter(agent=agent)["observation"]) - {"start"}
        )
        observations = ["start", *np.random.default_rng(seed).choice(observation_names, 7).tolist()]
        assert [documented_player.act(label) for label in observations] == [
            builtin_player.act(label) for label in observations
        ]


@pytest.mark.parametrize("seed", range(5))
def test_explain_and_beliefs_match_markov_chain(seed):
    model, problem, controller = generate_controller(seed)
    observation_names, visits, action_values = solve_markov_chain(model, controller)
    table = problem.explain(controller)
    assert table.drop("visits", "value").equals(controller.table)
    for _, _, memory, observation, action, next_memory, _, visit_count, value in table.rows():
        belief = visits[memory - 1, :, observation_names.index(observation)]
        assert visit_count == pytest.approx(belief.sum())
        assert value == pytest.approx(
            belief @ action_values[:, int(action[1:]), next_memory - 1] / visit_count
        )
    for memory, observation in itertools.product((1, 2), (None, "o0")):
        expected = visits[memory - 1].sum(1) if observation is None else visits[memory - 1, :, 0]
        beliefs = dict(problem.beliefs(controller, observation, memory=memory).rows())
        probabilities = [beliefs.get(f"s{k}", 0) for k in range(len(expected))]
        assert probabilities == pytest.approx(expected / expected.sum())


def test_acyclic_rule_value_equals_continuation_value():
    table = DRIVER.explain(irrs.solve_memory(DRIVER).controller())
    assert table.select("action", "visits", "value").rows() == [("continue", 1, 4), ("exit", 1, 4)]


def test_beliefs_use_state_names_or_fall_back_to_histories(tmp_path):
    def step(remaining_steps):
        return decision(
            "dark",
            wait=irrs.goto(remaining_steps - 1) if remaining_steps else 0,
            take=irrs.reward(int(not remaining_steps), 0),
        )

    problem = irrs.explore(step, 2)
    controller = irrs.solve_memory(problem).controller()
    problem.with_memory(2).save(tmp_path / "p.npz")
    for variant in problem, irrs.load(tmp_path / "p.npz"), problem.merge(lambda _: None):
        assert variant.beliefs(controller, memory=2).rows() == [("1", 1)]
    driver_controller = irrs.solve_memory(DRIVER).controller()
    assert DRIVER.beliefs(driver_controller, memory=2).rows() == [("junction: continue", 1)]
    for arguments, message in (
        ({}, "infoset or memory is required"),
        ({"memory": 3}, "memory: must"),
    ):
        with pytest.raises(irrs.InputError, match=message):
            DRIVER.beliefs(driver_controller, **arguments)


@pytest.mark.parametrize("seed", range(5))
def test_clockless_controller_runs_until_horizon(seed):
    model, problem, controller = generate_controller(seed, horizon=4, clock=False)
    assert controller.table["step"].is_null().all()
    rows = [row | {"step": step} for row in controller.table.to_dicts() for step in (1, 2, 3, 4)]
    assert controller.value == pytest.approx(pomdps.compute_controller_value(model, rows, 0.9, 4))
    assert pickle.loads(pickle.dumps(problem)).infosets == problem.infosets


def test_clockless_agent_needs_memory_to_count_steps():
    """Action a1 earns 1 and costs 2 in every later step, so it is optimal only in the last step."""
    arrays = [np.eye(2), [[0, 1], [0, 1]]], np.ones((2, 2, 1)), [[0, -2], [1, -2]], [1, 0]
    for options, memory_sizes in ({}, [1]), ({"clock": False}, [1, 2]):
        frontier = irrs.solve_memory(irrs.from_pomdp(*arrays, horizon=3, **options))
        assert (frontier.table["memory"].to_list(), frontier.value) == (
            memory_sizes,
            pytest.approx(1),
        )
    recall_problem = irrs.from_pomdp(*arrays, horizon=3, clock=False, memory="all")
    assert irrs.solve(recall_problem).value == pytest.approx(1)


def test_every_source_and_command_accepts_clock_option(fixture_directory, run_command):
    valve_path = fixture_directory / "valve.pomdp"
    assert len(irrs.load(valve_path, horizon=5, clock=False, memory=2).infosets) == 5
    clocked = irrs.explore(lambda _: decision("o", a=irrs.goto(0)), 0, horizon=2, clock=True)
    assert [infoset.name for infoset in clocked.infosets] == ["step 1, o", "step 2, o"]
    assert (
        "step"
        not in run_command(f"irrs solve {valve_path} --horizon 5 --no-clock --save s.csv").stdout
    )
    run_command(f"irrs evaluate {valve_path} s.csv --horizon 5 --no-clock")
    assert (
        "3 infosets"
        in run_command(f"irrs-bench {valve_path} --horizon 5 --no-clock --methods rm").stdout
    )
    environment = pytest.importorskip("gymnasium").make("FrozenLake-v1").unwrapped
    assert len(irrs.from_gymnasium(environment, horizon=9, clock=False).infosets) == 11


def test_with_recall_applies_to_one_agent():
    """Ann observes a coin and must guess it after Bob has guessed it."""

    def make_branch(coin):
        def make_guess_node(bob_guess):
            return decision(
                "Ann asked", {guess: (guess == coin) + (bob_guess == coin) for guess in "ht"}
            )

        return 0.5, decision(
            f"Ann sees {coin}", on=decision("Bob", h=make_guess_node("h"), t=make_guess_node("t"))
        )

    game = irrs.build(chance([make_branch("h"), make_branch("t")]), agent_of=lambda name: name[:3])
    assert [game.recall_of(name) for name in ("Ann", 2)] == ["imperfect", "perfect"]
    assert DRIVER.recall_of(1) == "absentminded"
    assert game.with_recall("Ann").recall_of("Ann") == "perfect"
    values = [irrs.solve_global(game.with_recall(name)).value for name in ("Bob", "Ann", None)]
    assert values == pytest.approx([1, 1.5, 2])
