"""Gymnasium environments, against value iteration and simulated episodes."""

from types import SimpleNamespace

import numpy as np
import pytest

import irrs

gym = pytest.importorskip("gymnasium")


def make_taxi(**options):
    name = max(name for name in gym.registry if name.startswith("Taxi-"))
    return gym.make(name, **options).unwrapped


def run_value_iteration(env, discount):
    values = np.zeros(len(env.P))
    for _ in range(60):
        values = np.array(
            [
                max(
                    sum(
                        probability * (reward + discount * values[next_state] * (not terminated))
                        for probability, next_state, reward, terminated in outcomes
                    )
                    for outcomes in env.P[state].values()
                )
                for state in range(len(values))
            ]
        )
    return env.initial_state_distrib @ values


def simulate_returns(env, controller, observe, discount, episode_count, max_steps=2000):
    episode_returns = np.zeros(episode_count)
    for episode in range(episode_count):
        agent, (state, _) = controller.start(seed=episode), env.reset(seed=episode)
        for step in range(max_steps):
            state, reward, terminated, _, _ = env.step(int(agent.act(observe(state))))
            episode_returns[episode] += discount**step * reward
            if terminated:
                break
    return episode_returns


def test_taxi_optimum_matches_value_iteration():
    problem = irrs.from_gymnasium(make_taxi(), discount=0.99)
    value = irrs.solve(problem).value
    assert (
        value
        == pytest.approx(run_value_iteration(make_taxi(), 0.99))
        == pytest.approx(6.327, abs=5e-4)
    )


def test_frozen_lake_is_solved_without_discount():
    problem = irrs.from_gymnasium(gym.make("FrozenLake-v1").unwrapped)
    assert irrs.solve(problem).value == pytest.approx(14 / 17)


def test_time_limit_is_default_horizon():
    env = gym.make("FrozenLake-v1")
    assert irrs.solve(irrs.from_gymnasium(env)).value == pytest.approx(0.7442, abs=1e-4)
    expected = irrs.from_gymnasium(env.unwrapped, horizon=7).fingerprint
    assert irrs.from_gymnasium(env, horizon=7).fingerprint == expected
    nested_env = gym.wrappers.TimeLimit(gym.wrappers.TimeLimit(env, 7), 50)
    assert irrs.from_gymnasium(nested_env).fingerprint == expected
    with pytest.raises(irrs.InputError, match=r"horizon: 101 exceeds.*100 steps.*env\.unwrapped"):
        irrs.from_gymnasium(env, horizon=101)


@pytest.mark.parametrize(
    ("make_env", "observe", "options"),
    [
        (make_taxi, None, {"discount": 0.99}),
        (lambda: gym.make("FrozenLake-v1").unwrapped, lambda state: state % 4, {"memory": 2}),
        (lambda: gym.make("FrozenLake-v1").unwrapped, lambda state: (state // 8,), {"horizon": 20}),
    ],
)
def test_controller_value_matches_environment_returns(make_env, observe, options):
    problem = irrs.from_gymnasium(make_env(), observe, **options)
    controller = problem.controller(irrs.solve(problem))
    discount, max_steps = options.get("discount", 1), options.get("horizon", 2000)
    episode_returns = simulate_returns(
        make_env(), controller, observe or int, discount, 1000, max_steps
    )
    assert (
        abs(episode_returns.mean() - controller.value)
        < 4 * episode_returns.std() / 1000**0.5
        < controller.value
    )


def make_tabular_env(outcomes, **attributes):
    return SimpleNamespace(P={0: {0: outcomes}}, **{"initial_state_distrib": [1]} | attributes)


def test_start_sets_initial_state_distribution():
    env = SimpleNamespace(P={state: {0: [(1.0, state, state, True)]} for state in (0, 4)})
    for start, expected in (0, 0), (4, 4), ({0: 0.75, 4: 0.25}, 1):
        assert irrs.solve(irrs.from_gymnasium(env, start=start)).value == pytest.approx(expected)
    for start in 3, {0: 0.5}, {0: "all"}, [0.5, 0.5]:
        with pytest.raises(irrs.InputError, match=r"^start"):
            irrs.from_gymnasium(env, start=start)


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (gym.make("CartPole-v1"), "CartPoleEnv has no table P"),
        (make_tabular_env([(0.5, 0, 0, True)]), r"P\[0\]\[0\]: the probabilities sum to 0.5"),
        (make_tabular_env([(1.0, 7, 0, False)]), "the next state 7 is not in P"),
        (make_tabular_env([(1.0, 0)]), "expected tuples"),
        (make_tabular_env([], initial_state_distrib=None, reset=lambda seed: (0, {})), "start="),
        (
            SimpleNamespace(P={0: {1: [(1, 0, 0, True)], "1": []}}, initial_state_distrib=[1]),
            "also prints",
        ),
        (make_taxi(fickle_passenger=True), "fickle"),
    ],
)
def test_from_gymnasium_rejects_unsupported_environment(env, message):
    with pytest.raises(irrs.InputError, match=f"env: .*{message}"):
        irrs.from_gymnasium(env, discount=0.9)


def test_long_array_observations_remain_distinct():
    def encode_one_hot(state):
        return np.eye(1200)[500 + state]

    problem = irrs.from_gymnasium(gym.make("FrozenLake-v1").unwrapped, encode_one_hot, discount=0.9)
    assert len(problem.infosets) == 11
    assert problem.controller(irrs.solve(problem)).start().act(encode_one_hot(0)) in "0123"


class ConstantReprInt(int):
    def __repr__(self):
        return "opaque"


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (ConstantReprInt, "different observations"),
        (lambda state: (np.array([1 + 1e-12 * state]), "seen"), "different observations"),
        (lambda state: 1.0 if state else 1, "equal observations"),
    ],
)
def test_observation_text_must_be_unique_per_observation(observe, message):
    with pytest.raises(irrs.InputError, match=f"observe: the states 0 and 1 have {message}"):
        irrs.from_gymnasium(gym.make("FrozenLake-v1").unwrapped, observe)


class ShapedTimeLimit(gym.wrappers.TimeLimit):
    def step(self, action):
        observation, reward, *other_fields = super().step(action)
        return observation, reward - 1, *other_fields


@pytest.mark.parametrize(
    "wrap_env",
    [
        lambda env: gym.wrappers.TransformReward(env, lambda reward: 10 * reward),
        lambda env: gym.wrappers.TransformObservation(env, lambda state: state % 4, None),
        lambda env: gym.wrappers.TimeLimit(gym.wrappers.StickyAction(env, 0.5), 5),
        lambda env: ShapedTimeLimit(env, 5),
    ],
)
def test_wrapper_that_can_change_dynamics_or_rewards_is_rejected(wrap_env):
    with pytest.raises(irrs.InputError, match=r"env: its wrapper .*env\.unwrapped"):
        irrs.from_gymnasium(wrap_env(gym.make("FrozenLake-v1")))


def test_transparent_wrappers_preserve_fingerprint():
    env = gym.make("FrozenLake-v1").unwrapped
    wrapped = gym.Wrapper(gym.wrappers.RecordEpisodeStatistics(env))
    assert irrs.from_gymnasium(wrapped).fingerprint == irrs.from_gymnasium(env).fingerprint


@pytest.mark.parametrize("method", ["step", "reset"])
def test_subclass_that_overrides_dynamics_is_rejected(method):
    base_class = type(gym.make("FrozenLake-v1").unwrapped)
    env = type("CustomLake", (base_class,), {method: lambda *_: None})()
    with pytest.raises(irrs.InputError, match=f"overrides {method}.*start="):
        irrs.from_gymnasium(env)
