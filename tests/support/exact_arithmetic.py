"""Random cyclic models with mixed scales and rare exits, evaluated in exact rational arithmetic.

A model is a list of states. Each has an infoset index and its actions. An action is a list of
outcomes (probability, reward, next state), where the state None ends the episode.
"""

import itertools
import math
from fractions import Fraction

import numpy as np

import irrs
from irrs import chance, decision, goto, reward


def generate_model(seed, infoset_count=2, has_penalties=True):
    """Return a random model, which is an MDP if `infoset_count` is 0.

    Only terminal outcomes have positive rewards, so irrs rejects no cycle.
    """
    rng = np.random.default_rng(seed)
    state_count = int(rng.integers(2, 6))
    scale = 10.0 ** rng.choice([-9, 0, 0, 0, 6])
    cost_probability = rng.choice([0, 0.3, 1])

    def sample_outcome(p):
        if rng.random() < 0.25:
            return p, scale * rng.uniform(-1, 3), None
        return (
            p,
            -scale * rng.random() * (rng.random() < cost_probability),
            int(rng.integers(state_count)),
        )

    def sample_action():
        rare_probabilities = (10.0 ** -rng.integers(1, 13, rng.integers(3))).tolist()
        outcomes = [sample_outcome(p) for p in (1 - sum(rare_probabilities), *rare_probabilities)]
        if has_penalties and rng.random() < 0.08:
            return [(p, -(10.0 ** rng.integers(12, 19)), state) for p, _, state in outcomes]
        return outcomes

    return [
        (
            int(rng.integers(infoset_count)) if infoset_count else state,
            [sample_action(), sample_action()],
        )
        for state in range(state_count)
    ]


def to_problem(model):
    def step(state):
        def make_chance_node(outcomes):
            return chance([(p, reward(r, 0 if s is None else goto(s))) for p, r, s in outcomes])

        infoset, actions = model[state]
        return decision(str(infoset), dict(enumerate(map(make_chance_node, actions))))

    return irrs.explore(step, 0)


def _normalize(numbers):
    """Return the exact distribution for floats that sum to 1 up to rounding."""
    numbers = [Fraction(number) for number in numbers]
    return [number / sum(numbers) for number in numbers]


def compute_value(model, problem, x):
    """Return the value of `x` and its expected sum of absolute rewards."""
    strategy = {
        int(i.name): _normalize(x[2 * k : 2 * k + 2]) for k, i in enumerate(problem.infosets)
    }

    def list_transitions(state):
        infoset, actions = model[state]
        return [
            (action_probability * p, Fraction(amount), next_state)
            for action_probability, outcomes in zip(strategy[infoset], actions, strict=True)
            for p, (_, amount, next_state) in zip(
                _normalize(o[0] for o in outcomes), outcomes, strict=True
            )
            if action_probability
        ]

    def find_reachable(state):
        reachable = [state]
        for source in reachable:
            reachable += {
                s for _, _, s in (() if source is None else list_transitions(source))
            } - set(reachable)
        return reachable

    reachable_states = [state for state in find_reachable(0) if state is not None]
    recurrent_states = [
        s
        for s in reachable_states
        if all(t is not None and s in find_reachable(t) for t in find_reachable(s))
    ]
    if any(amount for state in recurrent_states for _, amount, _ in list_transitions(state)):
        return -math.inf, math.inf
    transient_states = [state for state in reachable_states if state not in recurrent_states]
    rows = [
        [
            (s == t) - sum(p for p, _, next_state in list_transitions(s) if next_state == t)
            for t in transient_states
        ]
        + [
            sum(p * transform(amount) for p, amount, _ in list_transitions(s))
            for transform in (lambda r: r, abs)
        ]
        for s in transient_states
    ]
    for k in reversed(range(len(rows))):
        rows[k] = [Fraction(entry) / rows[k][k] for entry in rows[k]]
        for row in rows[:k]:
            row[:] = [entry - row[k] * pivot for entry, pivot in zip(row, rows[k], strict=True)]
    return tuple(rows[0][-2:]) if rows else (0, 0)


def enumerate_strategies(problem, probabilities=(0, 1)):
    """Yield every strategy that gives each infoset's first action one of `probabilities`."""
    for first_probabilities in itertools.product(probabilities, repeat=len(problem.infosets)):
        yield np.array(
            [[probability, 1 - probability] for probability in first_probabilities], dtype=float
        ).ravel()


def is_close(actual, expected):
    exact, absolute_reward = expected
    return actual == exact or (
        actual > -math.inf and abs(Fraction(actual) - exact) <= absolute_reward / 10**9
    )
