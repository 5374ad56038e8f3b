"""Tests of controller minimisation, evaluation, serialisation, execution and drawing."""

import json
import pickle

import numpy as np
import polars as pl
import pytest

import irrs
from support import models, pomdps

TIGER_OPTIMUM = 19.371368


def build_tiger(**options):
    return irrs.from_pomdp(*models.make_tiger().arrays, **{"discount": 0.95} | options)


@pytest.fixture(scope="module")
def tiger_controller():
    return irrs.solve_memory(build_tiger()).controller()


def generate_case(seed, directory):
    """Return a model, its horizon, its problem with three memory states, and a sparse strategy."""
    model, horizon = pomdps.generate_model(seed, 1 + seed % 2), [None, 4][seed // 2 % 2]
    (directory / "model").write_text(pomdps.format_model(model, 0.6))
    problem = irrs.load(directory / "model", horizon=horizon, memory=3)
    rng, x = np.random.default_rng(seed), []
    for infoset in problem.infosets:
        weights = rng.random(len(infoset.actions))
        weights *= weights >= 0.8 * weights.max()
        x += list(weights / weights.sum())
    return model, horizon, problem, np.array(x)


@pytest.mark.parametrize("seed", range(16))
def test_value_matches_numpy_and_simulation(seed, tmp_path):
    model, horizon, problem, x = generate_case(seed, tmp_path)
    controller = problem.controller(x)
    controller.save(tmp_path / "saved.json")
    rows = json.loads((tmp_path / "saved.json").read_text())["controller"]
    expected = pomdps.compute_value(model, pomdps.index_by_label(problem, x), 3, 0.6, horizon)
    assert controller.value == pytest.approx(expected, abs=1e-9)
    assert pomdps.compute_controller_value(model, rows, 0.6, horizon) == pytest.approx(
        expected, abs=1e-9
    )
    assert problem.value(problem.strategy(controller)) == pytest.approx(expected, abs=1e-9)
    episodes = problem.simulate(controller, 4000, seed=seed)
    assert (
        abs(episodes["payoff"].mean() - expected) <= 4 * episodes["payoff"].std() / 4000**0.5 + 1e-9
    )
    assert horizon is None or set(episodes["steps"]) == {horizon}


@pytest.mark.parametrize("seed", range(8))
def test_round_trips_through_files_tables_and_pickles(seed, tmp_path):
    _, horizon, problem, x = generate_case(seed, tmp_path)
    controller, memoryless = problem.controller(x), irrs.load(tmp_path / "model", horizon=horizon)
    for suffix in "json", "csv":
        controller.save(tmp_path / f"saved.{suffix}")
    for source in tmp_path / "saved.json", tmp_path / "saved.csv", controller.table, controller:
        assert memoryless.controller(source).table.equals(controller.table)
    assert pickle.loads(pickle.dumps(controller)).table.equals(controller.table)


@pytest.mark.parametrize("seed", range(8))
def test_deterministic_controller_has_exact_value_and_no_more_states(seed, tmp_path):
    model, horizon, problem, x = generate_case(seed, tmp_path)
    controller = problem.controller(x)
    deterministic = controller.deterministic()
    assert (
        set(deterministic.table["probability"]) == {1} and deterministic.memory <= controller.memory
    )
    expected = pomdps.compute_controller_value(model, deterministic.table.to_dicts(), 0.6, horizon)
    assert deterministic.value == pytest.approx(expected, abs=1e-9)


def test_determinization_lowers_driver_value():
    driver = irrs.examples.absentminded_driver()
    controller = driver.controller(irrs.solve(driver))
    assert (controller.value, controller.deterministic().value) == pytest.approx((4 / 3, 1))


def test_equivalent_states_are_merged(tiger_controller):
    """State 9 duplicates state 3 and receives a small fraction of its visits."""
    rows = tiger_controller.table.to_dicts()
    duplicate_rows = [row | {"memory": 9} for row in rows if row["memory"] == 3]
    for row in (row for row in rows if row["next"] == 3):
        duplicate_rows.append(row | {"next": 9, "probability": 0.006})
        row["probability"] = 0.994
    assert (
        build_tiger()
        .controller(pl.DataFrame(rows + duplicate_rows))
        .table.equals(tiger_controller.table)
    )


def test_unused_states_are_removed_and_rest_numbered_in_visit_order():
    problem = build_tiger(memory=7)
    controller = problem.controller(irrs.solve(problem))
    assert (controller.memory, controller.value) == (4, pytest.approx(TIGER_OPTIMUM))
    assert controller.table["next"].unique(maintain_order=True).to_list() == [1, 2, 3, 4]


def test_full_history_strategy_minimizes_to_small_controller():
    problem = build_tiger(horizon=7, memory="all")
    controller = problem.controller(irrs.solve(problem))
    assert controller.value == pytest.approx(4.584266, abs=1e-6)
    assert controller.memory <= 5


def test_evaluates_on_other_problems_with_same_labels(tiger_controller):
    rows, model = tiger_controller.table.to_dicts(), models.make_tiger()
    assert build_tiger(discount=0.5).value(tiger_controller) == pytest.approx(
        pomdps.compute_controller_value(model, rows, 0.5)
    )
    rows_with_steps = [row | {"step": step} for row in rows for step in range(1, 7)]
    expected = pomdps.compute_controller_value(model, rows_with_steps, 0.95, 6)
    assert build_tiger(horizon=6).value(tiger_controller) == pytest.approx(expected)
    with pytest.raises(
        irrs.InputError, match="'junction' in memory state m1, where the controller"
    ):
        irrs.examples.absentminded_driver().value(tiger_controller)


def test_smaller_controller_is_valid_x0_for_larger_memory(tiger_controller, tmp_path):
    small_result = irrs.solve(build_tiger(memory=3))
    small_result.strategy.write_csv(tmp_path / "small.csv")
    for start in small_result, tmp_path / "small.csv", build_tiger().controller(small_result):
        assert irrs.solve(build_tiger(memory=5), "rm", x0=start, max_iter=1).value == pytest.approx(
            small_result.value
        )
    with pytest.raises(
        irrs.InputError,
        match="x0: the controller has 4 memory states, but the problem's memory is 3",
    ):
        irrs.solve(build_tiger(memory=3), x0=tiger_controller)


def test_player_tracks_memory_state(tiger_controller):
    player = tiger_controller.start()
    observations = ["start", "o0", "o1", "o0", "o0", "o1", "o1", "o1"]
    actions = [player.act(observation) for observation in observations]
    listen = actions[0]
    assert [action == listen for action in actions] == [True] * 4 + [False] + [True] * 2 + [False]
    assert actions[4] != actions[7]
    with pytest.raises(irrs.InputError, match="unknown observation 'roar'"):
        player.act("roar")


def test_player_sampling_is_determined_by_seed():
    controller = irrs.examples.absentminded_driver().controller([0.25, 0.75])
    players = controller.start(seed=1), controller.start(seed=1)
    first_actions, second_actions = (
        [player.act("junction") for _ in range(2000)] for player in players
    )
    assert first_actions == second_actions
    assert first_actions.count("exit") == pytest.approx(500, abs=80)


def test_team_has_one_player_per_agent(fixture_directory):
    problem = irrs.load(fixture_directory / "pair.dpomdp", horizon=1)
    controller = problem.controller(irrs.solve(problem))
    player = controller.start("right")
    assert player.act("start") == controller.start(2).act("start") == "wait"
    with pytest.raises(irrs.InputError, match="exceeds the horizon of 1"):
        player.act("start")
    with pytest.raises(irrs.InputError, match="required for a team; expected one of left, right"):
        controller.start()


@pytest.mark.parametrize(
    "name", ["controller-1.json", "controller-1.csv", "strategy.json", "strategy.csv"]
)
def test_stored_files_load_with_memory_size(name, fixture_directory):
    controller = irrs.load(fixture_directory / "valve.pomdp").controller(fixture_directory / name)
    assert (controller.memory, controller.value) == (2, pytest.approx(4.651, abs=1e-3))


HEADER = "memory,observation,action,next,probability,version\n"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,junction,fly,1,1,1", "line 2: unknown action 'fly'"),
        ("1,junktion,exit,1,1,1", "line 2: unknown observation 'junktion'. Did you mean"),
        ("0,junction,exit,1,1,1", "line 2: memory: must be an integer from 1"),
        ("1,junction,exit,999999999,1,1", "line 2: next: must be an integer from 1"),
        ("1,junction,exit,1,0.5,1", "line 2: .* sum to 0.5, not 1"),
        ("1,junction,exit,1,0.5,1\n1,junction,exit,1,0.5,1", "line 3: duplicate rule for memory=1"),
        ("1,junction,continue,2,1,1", "'junction' in memory state m2, where the controller has no"),
        ("1,junction,exit,1,1,2", "format version '2'.*upgrade"),
    ],
)
def test_invalid_file_error_names_line_and_cause(rows, message, tmp_path):
    (tmp_path / "bad.csv").write_text(HEADER + rows)
    with pytest.raises(irrs.InputError, match=f"bad.csv: .*{message}"):
        irrs.examples.absentminded_driver().controller(tmp_path / "bad.csv")


def test_labels_are_escaped_in_csv_and_dot(tmp_path):
    problem = irrs.build(irrs.decision("=1+1", {'a"]; \\N &amp;': 1, "b": 0}))
    controller = problem.controller([1, 0])
    for suffix in "csv", "dot":
        controller.save(tmp_path / f"saved.{suffix}")
    assert ",'=1+1," in (tmp_path / "saved.csv").read_text()
    assert problem.value(tmp_path / "saved.csv") == 1
    assert r'[label="=1+1: a\"]; \\N &amp;amp;"];' in (tmp_path / "saved.dot").read_text()
    with pytest.raises(irrs.InputError, match="the suffix must be"):
        controller.save(tmp_path / "saved.txt")


def solve_counting_problem(state_count):
    """Return the controller that counts `state_count` steps to reach the only reward."""

    def step(remaining_steps):
        wait = irrs.goto(remaining_steps - 1) if remaining_steps else 0
        return irrs.decision("dark", wait=wait, take=0 if remaining_steps else 1)

    return irrs.solve_memory(irrs.explore(step, state_count - 1)).controller()


@pytest.mark.parametrize(("state_count", "label"), [(4, "m4"), (16, "m16"), (60, "60")])
def test_drawing_shows_every_state(state_count, label):
    controller = solve_counting_problem(state_count)
    assert (controller.memory, controller.value) == (state_count, 1)
    assert label in [text.get_text() for text in controller.draw().axes[0].texts]
