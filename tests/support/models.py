"""Small benchmark models with known optima."""

import itertools

import numpy as np

import irrs
from irrs import chance, decision, goto, reward
from support.pomdps import Model


def make_tiger():
    """Return the tiger POMDP of Kaelbling, Littman and Cassandra.

    The actions are to listen, which costs 1 and is correct with probability 0.85, and to open
    either of two doors.
    """
    uniform = np.full((2, 2), 0.5)
    listen_observations = np.array([[0.85, 0.15], [0.15, 0.85]])
    rewards = np.array([[-1, -1], [-100, 10], [10, -100]], dtype=float)
    tables = (
        np.array([np.eye(2), uniform, uniform]),
        np.array([listen_observations, uniform, uniform]),
    )
    return Model((3,), (2,), *tables, rewards, uniform[0])


def make_dec_tiger():
    """Return Dec-Tiger (Nair et al.). Observations are informative only if both agents listen."""
    single_agent = make_tiger()
    rewards_by_outcome = {
        ("listen", "listen"): -2,
        ("listen", "safe"): 9,
        ("listen", "tiger"): -101,
        ("safe", "safe"): 20,
        ("safe", "tiger"): -100,
        ("tiger", "tiger"): -50,
    }

    def classify_action(action, state):
        return "listen" if action == 0 else "tiger" if action - 1 == state else "safe"

    joint_actions = list(itertools.product(range(3), repeat=2))
    rewards = [
        [rewards_by_outcome[*sorted(classify_action(a, s) for a in joint_action)] for s in range(2)]
        for joint_action in joint_actions
    ]
    joint_listen_observations = np.array(
        [np.kron(row, row) for row in single_agent.observations[0]]
    )
    transitions = [single_agent.transitions[max(joint_action)] for joint_action in joint_actions]
    observations = [
        np.full((2, 4), 0.25) if any(joint_action) else joint_listen_observations
        for joint_action in joint_actions
    ]
    tables = np.array(transitions), np.array(observations), np.array(rewards, dtype=float)
    return Model((3, 3), (2, 2), *tables, single_agent.start)


def make_frozen_lake(rows=("SFFF", "FHFH", "FFFH", "HFFG")):
    """Return FrozenLake: a move slips to each side with probability 1/3. The goal's reward is 1."""
    cells = "".join(rows)
    side_length = len(rows)
    transitions = np.zeros((4, len(cells), len(cells)))
    for action, cell, slip in itertools.product(range(4), range(len(cells)), (-1, 0, 1)):
        row_offset, column_offset = [(0, -1), (1, 0), (0, 1), (-1, 0)][(action + slip) % 4]
        row, column = np.clip(
            [cell // side_length + row_offset, cell % side_length + column_offset],
            0,
            side_length - 1,
        )
        transitions[action, cell, cell if cells[cell] in "HG" else row * side_length + column] += (
            1 / 3
        )
    is_goal = np.array([cell == "G" for cell in cells])
    observations = np.array([np.eye(len(cells))] * 4)
    rewards = transitions @ is_goal * ~is_goal
    return Model((4,), (len(cells),), transitions, observations, rewards, np.eye(len(cells))[0])


def make_switched_corridor():
    """Return Sutton and Barto's three aliased cells, of which the middle swaps left and right."""
    targets = [[0, 2, 1, 3], [1, 0, 3, 3]]
    rewards = np.array([[-1.0, -1, -1, 0]] * 2)
    return Model((2,), (1,), np.eye(4)[targets], np.ones((2, 4, 1)), rewards, np.eye(4)[0])


def make_aliased_states():
    """Return Singh, Jaakkola and Jordan's two aliased states. Switching earns 1, staying -1."""
    rewards = np.array([[-1.0, 1], [1, -1]])
    transitions = np.eye(2)[[[0, 0], [1, 1]]]
    return Model((2,), (1,), transitions, np.ones((2, 2, 1)), rewards, np.full(2, 0.5))


def build_driver(**extra_actions):
    second_junction = decision("junction", exit=4, go=1, **extra_actions)
    return irrs.build(decision("junction", exit=0, go=second_junction, **extra_actions))


def build_random_walk(last_cell):
    """Return a walk with reward 1 per step until either end.

    A move succeeds with probability 7/8.
    """

    def step(cell):
        def make_move(direction):
            return reward(
                1, chance([(7 / 8, goto(cell + direction)), (1 / 8, goto(cell - direction))])
            )

        return (
            0 if cell in (0, last_cell) else decision("way", left=make_move(-1), right=make_move(1))
        )

    return irrs.explore(step, last_cell // 2)


def build_biased_walk(last_cell):
    """Return a walk that moves with probability 1/4 towards cell 0, whose payoff is 1."""

    def step(cell):
        return (
            chance([(0.25, goto(cell - 1)), (0.75, goto(min(cell + 1, last_cell)))]) if cell else 1
        )

    return irrs.explore(step, last_cell)


def build_lottery(take_payoff, prize=1, draw_count=5, success_probability=1e-3):
    """Return a problem in which "wait" earns `prize` after `draw_count` consecutive successes.

    A failure returns to the decision.
    """
    node = prize
    for _ in range(draw_count):
        node = chance(
            lucky=(success_probability, node), unlucky=(1 - success_probability, goto("again"))
        )
    return irrs.explore(lambda _: decision("offer", take=take_payoff, wait=node), "again")
