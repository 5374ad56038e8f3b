"""`explore`, which builds a problem from a step function."""

import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

import irrs
from irrs import chance, decision, explore, goto, reward


def step_machine(is_worn):
    run_outcome = chance([(0.8, goto(is_worn)), (0.2, goto(True))])
    return decision(
        "blind", run=reward(0 if is_worn else 1, run_outcome), mend=reward(-2, goto(False))
    )


def compute_machine_value(run_probability, horizon, discount):
    transitions = np.array(
        [
            [0.8 * run_probability + 1 - run_probability, 0.2 * run_probability],
            [1 - run_probability, run_probability],
        ]
    )
    rewards, values = np.array([run_probability, 0]) - 2 * (1 - run_probability), np.zeros(2)
    for _ in range(horizon):
        values = rewards + discount * transitions @ values
    return values[0]


@pytest.mark.parametrize("discount", [1, 0.9, 0])
@pytest.mark.parametrize("horizon", [1, 2, 7, 10_000])
def test_machine_value_matches_closed_form(horizon, discount):
    problem = explore(step_machine, False, horizon=horizon, discount=discount)
    assert problem.value([0.9, 0.1]) == pytest.approx(compute_machine_value(0.9, horizon, discount))
    assert problem.stored_nodes <= 4 * horizon + 1


def test_explored_graph_equals_explicit_tree():
    def build_subtree(is_worn, remaining_steps, total_reward):
        if remaining_steps == 0:
            return total_reward
        children = [
            build_subtree(next_is_worn, remaining_steps - 1, total_reward + (not is_worn))
            for next_is_worn in (is_worn, True)
        ]
        run_outcome = chance(list(zip([0.8, 0.2], children, strict=True)))
        return decision(
            "blind",
            run=run_outcome,
            mend=build_subtree(False, remaining_steps - 1, total_reward - 2),
        )

    tree, graph = irrs.build(build_subtree(False, 5, 0)), explore(step_machine, False, horizon=5)
    assert (graph.num_nodes, graph.fingerprint) == (tree.num_nodes, tree.fingerprint)


def test_step_is_called_once_per_state_within_horizon():
    call_counts = Counter()

    def step(state):
        call_counts[state] += 1
        return decision("I", one=goto(state + 1), two=goto(state + 2))

    explore(step, 0, horizon=4)
    assert call_counts == Counter(range(7))


def test_step_may_return_number_or_goto():
    steps = {0: reward(1, goto(1)), 1: goto(2), 2: reward(2, 8)}
    assert explore(steps.get, 0, discount=0.5).value([]) == 1 + 10 / 4
    assert explore(steps.get, 0, horizon=2).value([]) == 1
    assert explore(steps.get, 2).value([]) == 10


def test_step_error_reports_state():
    with pytest.raises(ZeroDivisionError, match=r"step\(\('left', 0\)\)"):
        explore(lambda state: reward(1 / state[1], goto(("left", state[1] - 1))), ("left", 3))
    with pytest.raises(irrs.InputError, match=r"step\(2\): the return value .*not None"):
        explore({1: goto(2)}.get, 1)
    with pytest.raises(irrs.InputError, match=r"step\(1\): infoset 'I': its nodes' actions"):
        explore(
            lambda state_index: decision("I", {f"to {state_index + 1}": goto(state_index + 1)}), 0
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon: must be"),
        ({"horizon": 2.5}, "horizon: must be"),
        ({"horizon": 10**15}, "limit"),
        ({"discount": 1.5}, "discount: must be"),
        ({"discount": 1 - 1e-13}, "discount: without a horizon"),
        ({"horizon": 9, "max_nodes": 100}, "limit of 100"),
    ],
)
def test_explore_rejects_invalid_options(options, message):
    with pytest.raises(irrs.InputError, match=message):
        explore(step_machine, False, **options)


def step_counter(state):
    return decision("I", stop=0, go=goto(state + 1))


def test_infinite_state_space_stops_at_max_states_or_keyboard_interrupt(schedule_interrupt):
    with pytest.raises(irrs.InputError, match=r"limit of 5,000.*horizon"):
        explore(step_counter, 0, max_states=5000)
    schedule_interrupt()
    with pytest.raises(KeyboardInterrupt):
        explore(step_counter, 0, max_states=10**9)


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with RLIMIT_AS")
@pytest.mark.long
def test_growing_states_are_rejected_before_memory_is_exhausted():
    script = (
        "import irrs, resource; used = int(open('/proc/self/statm').read().split()[0]) * 4096\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)\n"
        "irrs.explore(lambda past: irrs.goto((*past, 1)), ())"
    )
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "InputError" in process.stderr
    assert "of the free memory" in process.stderr


def test_result_transfers_to_problem_with_different_infoset_order():
    def build_rooms(initial_room):
        def step(room):
            stay_outcome = irrs.reward(1 if room == "warm" else -1, irrs.goto(room))
            return irrs.decision(
                room, stay=stay_outcome, go=irrs.goto("cold" if room == "warm" else "warm")
            )

        return irrs.explore(step, initial_room, discount=0.5)

    warm_problem, cold_problem = build_rooms("warm"), build_rooms("cold")
    for solution in irrs.solve(cold_problem), irrs.solve_global(cold_problem):
        assert warm_problem.value(solution.x) < warm_problem.value(solution) == pytest.approx(2)
        assert (
            warm_problem.gap(solution) < 1e-9
            and irrs.solve(warm_problem, x0=solution, max_iter=1).value == 2
        )
