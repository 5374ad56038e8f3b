"""Tests of cyclic graphs."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import irrs
from irrs import chance, decision, explore, goto, reward
from support import exact_arithmetic, models
from support.missing_mass import make_chance_node


def test_positive_reward_cycle_error_shows_cycle():
    steps = {
        "hall": decision("door", out=1, on=goto("yard")),
        "yard": chance(back=(1, reward(0.5, goto("hall")))),
    }
    with pytest.raises(
        irrs.InputError, match=r"reward 0.5: chance: 'back' > 'door': 'on' > .*horizon.*discount"
    ):
        explore(steps.get, "hall")


def test_cycle_with_chance_exit_needs_no_discount():
    root = decision("I", stop=3, go=reward(1, make_chance_node([(0.8, goto(0))])))
    problem = explore(lambda _: root, 0)
    assert problem.value([0.5, 0.5]) == pytest.approx(2 / (1 - 0.4))
    proof = irrs.solve_global(problem)
    assert (proof.status, proof.value) == ("optimal", pytest.approx(5))
    with pytest.raises(irrs.InputError, match="sum to 1"):
        problem.value([0.5, 0.6])


def test_cycle_that_requires_memory_to_sustain_is_accepted():
    steps = [decision("I", a=reward(1, goto(1)), b=0), decision("I", a=0, b=reward(1, goto(0)))]
    problem, a = explore(steps.__getitem__, 0), np.linspace(0, 1, 100_001)
    optimum = np.max((a + a * (1 - a)) / (1 - a * (1 - a)))
    proof = irrs.solve_global(problem)
    assert irrs.solve(problem).value == pytest.approx(optimum)
    assert (proof.status, proof.value) == ("optimal", pytest.approx(optimum))
    assert optimum <= proof.bound


@settings(max_examples=300)
@given(st.integers(0, 10**9))
def test_cycle_is_rejected_iff_some_strategy_has_unbounded_reward(seed):
    rng, state_count = np.random.default_rng(seed), 5
    infosets, targets = (
        rng.integers(2, size=state_count),
        rng.integers(state_count + 2, size=(state_count, 2)),
    )
    rewards = rng.choice([-1, 0, 1], size=(state_count, 2), p=[0.4, 0.4, 0.2])

    def step(n):
        if n is None:
            return chance([(1 / state_count, goto(k)) for k in range(state_count)])
        children = (goto(int(t)) if t < state_count else 0 for t in targets[n])
        return decision(
            f"I{infosets[n]}", dict(enumerate(map(reward, rewards[n], children, strict=False)))
        )

    def has_positive_cycle(supports):
        adjacency = np.eye(state_count + 2)
        for n in range(state_count):
            adjacency[n, targets[n, supports[infosets[n]]]] = 1
        reachability = np.linalg.matrix_power(adjacency, state_count) > 0
        recurrent_states = (n for n in range(state_count) if reachability[reachability[n], n].all())
        return any(rewards[n, supports[infosets[n]]].max() > 0 for n in recurrent_states)

    is_unbounded = any(map(has_positive_cycle, itertools.product([[0], [1], [0, 1]], repeat=2)))
    try:
        explore(step, None)
    except irrs.InputError:
        assert is_unbounded
    else:
        assert not is_unbounded


@settings(max_examples=100)
@given(st.integers(0, 10**9))
def test_values_match_exact_fractions(seed):
    model = exact_arithmetic.generate_model(seed)
    problem = exact_arithmetic.to_problem(model)
    strategies = np.array(
        list(exact_arithmetic.enumerate_strategies(problem, (0, 2**-40, 0.375, 1)))
    )
    for x, batch_value in zip(strategies, problem.value(strategies), strict=True):
        assert exact_arithmetic.is_close(
            batch_value, exact_arithmetic.compute_value(model, problem, x)
        )
        assert problem.value(x) == batch_value


def test_rare_success_is_reached_almost_surely():
    assert models.build_lottery(2).value([0, 1]) == pytest.approx(1, rel=1e-12)
    assert irrs.solve(models.build_lottery(2)).x.tolist() == [1, 0]
    assert irrs.solve(models.build_lottery(0.5)).x.tolist() == [0, 1]


def test_biased_walk_terminates_almost_surely():
    proof = irrs.solve_global(models.build_biased_walk(60))
    assert (proof.status, proof.value) == ("optimal", pytest.approx(1, rel=1e-12))


@pytest.mark.parametrize(
    "make_problem",
    [lambda: models.build_biased_walk(900), lambda: models.build_lottery(2, draw_count=200)],
)
def test_underflowing_exit_probability_raises(make_problem):
    problem = make_problem()
    with pytest.raises(irrs.InputError, match=r"cannot be found to 1e-9.*below 1e-290"):
        problem.value([0, 1][: 2 * len(problem.infosets)])


def build_dense_graph(state_count, exit_probability):
    """Each state has 12 successors, too many for cheap elimination. Only state 0 has an exit."""
    targets = np.random.default_rng(0).integers(state_count, size=(state_count, 12))

    def step(n):
        transition = chance([(1 / 12, goto(k)) for k in targets[n].tolist()])
        return (
            transition if n else chance([(exit_probability, 7), (1 - exit_probability, transition)])
        )

    return explore(step, 5)


@pytest.mark.parametrize("exit_probability", [1e-3, 1e-6, 1e-13, 1e-40])
def test_dense_cycles_are_accurate_for_tiny_exit_probabilities(exit_probability):
    assert build_dense_graph(900, exit_probability).value([]) == pytest.approx(7, rel=1e-10)


def test_explain_handles_nonterminating_episodes():
    steps = {
        "hall": decision("hall", rest=goto("bed"), pace=reward(-1, goto("hall")), fall=goto("pit")),
        "bed": decision("bed", sleep=goto("bed"), rise=3),
        "pit": chance([(1, reward(-1, goto("pit")))]),
    }
    problem = explore(steps.get, "hall")
    x = {"hall": {"rest": 0.5, "pace": 0.5}, "bed": {"sleep": 1}}
    table = problem.explain(x)
    assert problem.value(x) == pytest.approx(-1)
    assert table["visits"].to_list() == pytest.approx([2, 2, 2, math.inf, math.inf])
    assert table["value"].to_list() == pytest.approx([0, -2, -math.inf, 0, 3])
    assert problem.gap(x) >= 3
    assert problem.edt_gap(x) == pytest.approx(3)
    assert problem.beliefs(x, "bed")["belief"].to_list() == [1]
    assert irrs.solve(problem, "rm+").value == irrs.solve(problem).value == 3


def test_unattained_supremum_is_approached():
    """ "wait" has no cost and leads to state 1, and only "go" in state 1 has a reward."""
    steps = [decision("room", wait=goto(1), go=0), decision("room", wait=goto(1), go=1)]
    problem = explore(steps.__getitem__, 0)
    assert problem.value([1, 0]) == 0
    result, proof = irrs.solve(problem), irrs.solve_global(problem)
    assert 1 - 1e-5 < result.value == problem.value(result.x) <= 1 <= proof.bound
    assert result.x[1] > 0
    assert proof.status == "optimal"


def test_long_ring_with_discount_near_one_is_accurate():
    state_count, discount = 5000, 0.99999
    problem = explore(
        lambda n: decision(
            "I", on=reward(float(n == 0), goto((n + 1) % state_count)), stay=goto(n)
        ),
        0,
        discount=discount,
    )
    discounted_advance = 0.5 * discount / (1 - 0.5 * discount)
    assert problem.value([0.5, 0.5]) == pytest.approx(
        discounted_advance / discount / (1 - discounted_advance**state_count), rel=1e-9
    )
    assert problem.recall == "absentminded"
