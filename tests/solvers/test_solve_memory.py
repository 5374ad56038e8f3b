"""Tests of `solve_memory`, its upper bound, and their use by the other solvers."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import irrs
from irrs import chance, decision, goto, reward
from support import models, pomdps


def load_model(model, directory, discount, **options):
    (directory / "model").write_text(pomdps.format_model(model, discount))
    return irrs.load(directory / "model", **options)


def check_table(frontier, model, discount, horizon=None):
    table = frontier.table
    assert table.columns == ["memory", "value", "seconds"]
    assert (np.diff(table["memory"]) > 0).all() and (np.diff(table["value"]) > 0).all()
    for memory, value, _ in table.rows()[:4]:
        controller = frontier.controller(memory)
        rows = controller.table.to_dicts()
        assert (controller.memory, controller.value) == (memory, value)
        assert pomdps.compute_controller_value(model, rows, discount, horizon) == pytest.approx(
            value, abs=1e-8
        )


def test_driver_is_optimal_with_two_memory_states():
    frontier = irrs.solve_memory(irrs.examples.absentminded_driver())
    assert frontier.table["memory"].to_list() == [1, 2]
    assert frontier.table["value"].to_list() == pytest.approx([4 / 3, 4])
    assert (frontier.status, frontier.bound) == ("optimal", pytest.approx(4))
    assert pickle.loads(pickle.dumps(frontier)).table.equals(frontier.table)
    assert frontier.plot().axes[0].lines[-1].get_ydata()[0] == frontier.bound


def test_tiger_is_proved_optimal_for_unbounded_memory():
    frontier = irrs.solve_memory(
        irrs.from_pomdp(*models.make_tiger().arrays, discount=0.95, memory=2)
    )
    assert (frontier.status, frontier.controller().memory) == ("optimal", 4)
    assert frontier.value == pytest.approx(19.371368, abs=1e-6)
    check_table(frontier, models.make_tiger(), 0.95)


def test_effort_table_reports_search_time_and_proof_per_row():
    frontier = irrs.solve_memory(irrs.from_pomdp(*models.make_tiger().arrays, discount=0.95))
    effort = frontier.effort
    assert effort.select(frontier.table.columns).equals(frontier.table)
    assert effort["proved"].to_list() == [False] * (len(effort) - 1) + [True]
    assert (effort["searched"] > 0).all()
    assert "searched for" in frontier._repr_html_()
    driver = irrs.examples.absentminded_driver()
    assert not irrs.solve_memory(driver, max_memory=1, time_limit=0.2).effort["proved"].any()


def test_smaller_sizes_are_searched_after_bound_is_reached():
    """Recalling the bit observed two steps ago takes four states, which are found immediately."""
    windows = list(itertools.product(range(2), repeat=3))
    transitions = [[(old[1:] == new[:-1]) / 2 for new in windows] for old in windows]
    observations = np.eye(2)[[window[-1] for window in windows]]
    rewards = [[float(window[0] == guess) for window in windows] for guess in range(2)]
    problem = irrs.from_pomdp(
        [transitions] * 2, [observations] * 2, rewards, [1 / 8] * 8, discount=0.9
    )
    frontier = irrs.solve_memory(problem, time_limit=None)
    assert frontier.table["memory"].to_list() == [1, 2, 3, 4]
    for memory in 1, 2, 3:
        fixed_memory_result = irrs.solve(problem.with_memory(memory), "rm+", seeds=24)
        assert frontier.controller(memory).value >= fixed_memory_result.value - 0.03


def test_max_memory_leaves_optimality_gap():
    problem = irrs.examples.absentminded_driver()
    frontier = irrs.solve_memory(problem, max_memory=1, time_limit=0.5)
    assert (frontier.controller().memory, frontier.status) == (1, "time_limit")
    assert frontier.bound >= 4


@pytest.mark.parametrize("seed", range(20))
def test_single_agent_matches_belief_recursion(seed):
    model = pomdps.generate_model(seed)
    frontier = irrs.solve_memory(irrs.from_pomdp(*model.arrays, discount=0.9, horizon=5), tol=1e-9)
    optimum = pomdps.compute_belief_optimum(model, model.start, 0.9, 5)
    assert frontier.status == "optimal"
    assert optimum - 1e-8 <= frontier.value <= optimum + 1e-12 <= frontier.bound + 2e-12
    check_table(frontier, model, 0.9, 5)


@pytest.mark.parametrize("seed", range(10))
def test_infinite_horizon_bound_covers_belief_recursion(seed):
    model = pomdps.generate_model(seed)
    model = replace(model, rewards=np.abs(model.rewards))
    frontier = irrs.solve_memory(irrs.from_pomdp(*model.arrays, discount=0.2), tol=1e-5)
    lower_bound = pomdps.compute_belief_optimum(model, model.start, 0.2, 5)
    assert lower_bound <= frontier.bound <= lower_bound + 3 * 0.2**5 / 0.8
    check_table(frontier, model, 0.2)


@pytest.mark.parametrize("seed", range(10))
def test_team_value_and_bound_respect_decentralized_and_centralized_optima(seed, tmp_path):
    model = pomdps.generate_model(seed, agent_count=2)
    frontier = irrs.solve_memory(load_model(model, tmp_path, 0.9, horizon=3), time_limit=0.3)
    decentralized = irrs.solve_global(load_model(model, tmp_path, 0.9, horizon=3, memory="all"))
    centralized = irrs.solve(load_model(model, tmp_path, 0.9, horizon=3).with_recall(), seeds=1)
    assert frontier.value <= decentralized.bound
    assert frontier.bound >= centralized.value
    check_table(frontier, model, 0.9, 3)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_result_is_invariant_to_payoff_scale(scale):
    model = replace(models.make_tiger(), rewards=scale * models.make_tiger().rewards)
    frontier = irrs.solve_memory(irrs.from_pomdp(*model.arrays, discount=0.95), tol=1e-6 * scale)
    assert (frontier.status, frontier.value) == (
        "optimal",
        pytest.approx(19.371368 * scale, rel=1e-7, abs=0),
    )


def test_big_m_penalty_does_not_change_frontier():
    frontier = irrs.solve_memory(models.build_driver(crash=-1e18))
    assert frontier.table["value"].to_list() == pytest.approx([4 / 3, 4])
    assert frontier.status == "optimal"


def test_undiscounted_switched_corridor_is_solved():
    frontier = irrs.solve_memory(irrs.from_pomdp(*models.make_switched_corridor().arrays))
    assert (frontier.status, frontier.value) == ("optimal", pytest.approx(-3))


def test_infinite_cost_of_every_controller_is_proved():
    problem = irrs.explore(lambda _: decision("here", stay=reward(-1, goto(0))), 0)
    frontier = irrs.solve_memory(problem)
    assert (frontier.value, frontier.bound, frontier.status) == (-np.inf, -np.inf, "optimal")


def test_positive_reward_cycle_reachable_with_memory_is_rejected():
    def step(turn):
        return decision("dark", {"ab"[turn]: reward(1, goto(1 - turn)), "ba"[turn]: 0})

    with pytest.raises(irrs.InputError, match=r"for ever.*Give a horizon"):
        irrs.solve_memory(irrs.explore(step, 0))


@pytest.mark.parametrize("root", [3, chance(a=(0.5, 2), b=(0.5, 4))])
def test_problem_without_decisions_has_empty_controller(root):
    frontier = irrs.solve_memory(irrs.build(root))
    assert (frontier.value, frontier.status, frontier.controller().table.height) == (
        3,
        "optimal",
        0,
    )


def test_zero_time_limit_returns_controller():
    frontier = irrs.solve_memory(irrs.examples.absentminded_driver(), time_limit=0)
    assert (frontier.value, frontier.status) == (1.25, "time_limit")


def test_interrupt_returns_partial_frontier(schedule_interrupt, tmp_path):
    problem = load_model(models.make_dec_tiger(), tmp_path, 0.9)
    schedule_interrupt()
    with pytest.warns(UserWarning, match="interrupted"):
        frontier = irrs.solve_memory(problem, time_limit=None)
    assert frontier.status == "interrupted"
    check_table(frontier, models.make_dec_tiger(), 0.9)


@pytest.mark.parametrize(
    "arguments", [{"max_memory": 0}, {"tol": -1}, {"time_limit": "1"}, {"threads": 0}]
)
def test_invalid_argument_error_names_argument(arguments):
    with pytest.raises(irrs.InputError, match=f"^{next(iter(arguments))}: must be"):
        irrs.solve_memory(irrs.examples.absentminded_driver(), **arguments)


@pytest.mark.parametrize("memory", [6, 7, 8])
@pytest.mark.long
def test_dec_tiger_value_does_not_decrease_with_memory(memory, tmp_path):
    assert (
        irrs.solve(load_model(models.make_dec_tiger(), tmp_path, 0.9, memory=memory)).value
        >= 13.448
    )


def build_t_maze(length):
    """Return a T-maze whose hint, which takes one step to read, gives the turn at the far end."""

    def step(state):
        if state is None:
            return chance(left=(0.5, goto(("left", -1))), right=(0.5, goto(("right", -1))))
        side, cell = state
        if cell == length:
            return decision(
                "end", {direction: 4 if direction == side else 0 for direction in ("left", "right")}
            )
        observation = {-1: "start", 0: f"hint {side}"}.get(cell, "corridor")
        return decision(
            observation, on=goto((side, max(cell, 0) + 1)), back=goto((side, max(cell - 1, 0)))
        )

    return irrs.explore(step, None, discount=0.99)


def test_long_t_maze_is_solved_independently_of_thread_count():
    problem = build_t_maze(40).with_memory(2)
    results = [irrs.solve(problem, threads=threads) for threads in (1, 2)]
    assert results[0].value == pytest.approx(4 * 0.99**42)
    assert results[0].runs.drop("seconds").equals(results[1].runs.drop("seconds"))


def test_solve_global_uses_unbounded_memory_bound():
    proof = irrs.solve_global(irrs.from_pomdp(*models.make_tiger().arrays, discount=0.95, memory=4))
    assert (proof.status, proof.bound) == ("optimal", pytest.approx(19.371368, abs=2e-6))


def test_reference_pomdps_reach_known_optima(reference_directory):
    maze = irrs.load(reference_directory / "faults" / "tmaze-50.pomdp", memory=2)
    assert irrs.solve(maze).value == pytest.approx(4 * 0.99**52)
    for name, optimum in ("cheese.95", 3.48621), ("4x3.95", 1.88988):
        frontier = irrs.solve_memory(
            irrs.load(reference_directory / "pomdp" / f"{name}.pomdp"), tol=1e-4
        )
        assert (frontier.status, frontier.value) == ("optimal", pytest.approx(optimum, abs=1e-4))


@pytest.mark.parametrize(("guesser", "optimum"), [("observer", 1), ("other", 0.5)])
def test_agents_cannot_read_each_others_memory(guesser, optimum):
    """One agent observes a coin and can only wait. Guessing it requires that agent's memory."""

    def make_branch(coin):
        guess = irrs.decision("guess", heads=coin == "heads", tails=coin == "tails")
        return 0.5, irrs.decision(f"sees {coin}", wait=guess)

    root = irrs.chance([make_branch("heads"), make_branch("tails")])
    problem = irrs.build(root, agent_of=lambda name: guesser if name == "guess" else "observer")
    proof = irrs.solve_global(problem.with_memory(2))
    assert proof.value == pytest.approx(optimum) and proof.bound < optimum + 1e-6
    assert irrs.solve_memory(problem, time_limit=0.3).value == pytest.approx(optimum)
    rules = [("sees heads", "wait", 1, 1), ("sees tails", "wait", 1, 2)]
    rules += [("guess", "heads", 1, 1), ("guess", "tails", 2, 1)]
    table = pl.DataFrame(rules, ["observation", "action", "memory", "next"], orient="row")
    assert problem.value(table.with_columns(probability=1.0)) == pytest.approx(optimum)
