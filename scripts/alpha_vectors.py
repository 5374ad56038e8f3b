"""Estimates the value of a SARSOP policy by Monte Carlo simulation, independently of irrs.

The agent tracks the exact belief, and takes the action of the alpha vector with the maximum value
at that belief. The model is read from the POMDPX file that SARSOP's converter writes.
"""

import math
import time
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]

# Simulation stops when the half-width of the 95 % confidence interval is at most this fraction of
# the mean, or after the first batch that exceeds the time limit.
TARGET_RELATIVE_HALF_WIDTH = 0.005
TIME_LIMIT_SECONDS = 10
BATCH_SIZE = 250
# An episode is truncated when discount**step falls to this value.
MIN_DISCOUNT_WEIGHT = 1e-5


class Pomdp(NamedTuple):
    initial_belief: FloatArray
    # Indexed by action and state, and then by next state or by observation.
    transitions: FloatArray
    observations: FloatArray
    rewards: FloatArray
    discount: float


class ValueEstimate(NamedTuple):
    episode_count: int
    mean: float
    # Half the width of the 95 % confidence interval of `mean`.
    half_width: float


def _parse_floats(text: str | None) -> FloatArray:
    return np.array((text or "").split(), float)


def _read_table(root: ElementTree.Element, tag: str, shape: tuple[int, ...]) -> FloatArray:
    """Return the table under `tag`. An entry has an index such as a0, or "-" (all), per axis."""
    table = np.zeros(shape)
    for instance, values in root.iterfind(f"{tag}//Entry"):
        tokens = (instance.text or "").split()
        index = tuple(slice(None) if token == "-" else int(token[1:]) for token in tokens)
        table[index] = _parse_floats(values.text).reshape(np.shape(table[index]))
    return table


def read_model(path: Path) -> Pomdp:
    root = ElementTree.parse(path).getroot()
    state_count, observation_count, action_count = (
        int(element.text or "") for element in root.iterfind("Variable//NumValues")
    )
    return Pomdp(
        _read_table(root, "InitialStateBelief", (state_count,)),
        _read_table(root, "StateTransitionFunction", (action_count, state_count, state_count)),
        _read_table(root, "ObsFunction", (action_count, state_count, observation_count)),
        _read_table(root, "RewardFunction", (action_count, state_count)),
        float(root.findtext("Discount", "")),
    )


def _find_reward_reaching_states(model: Pomdp) -> FloatArray:
    """Return 1 for each state from which a nonzero reward is reachable, and 0 for the others."""
    adjacency, reaches_reward = model.transitions.sum(0), np.abs(model.rewards).sum(0) > 0
    while ((expanded := reaches_reward | (adjacency @ reaches_reward > 0)) != reaches_reward).any():
        reaches_reward = expanded
    return np.asarray(reaches_reward, float)


def _simulate_batch(
    model: Pomdp, actions: FloatArray, alpha_vectors: FloatArray, rng: np.random.Generator
) -> FloatArray:
    """Return the discounted returns of `BATCH_SIZE` episodes.

    Each step adds the expected reward under the belief, which is unbiased and reduces the variance.
    """
    beliefs = np.tile(model.initial_belief / model.initial_belief.sum(), (BATCH_SIZE, 1))
    returns, active_episodes, reaches_reward = (
        np.zeros(BATCH_SIZE),
        np.arange(BATCH_SIZE),
        _find_reward_reaching_states(model),
    )
    for step in range(math.ceil(math.log(MIN_DISCOUNT_WEIGHT) / math.log(model.discount))):
        greedy_actions = actions[(beliefs @ alpha_vectors.T).argmax(1)]
        for action in np.unique(greedy_actions).astype(int):
            mask = greedy_actions == action
            returns[active_episodes[mask]] += (
                model.discount**step * beliefs[mask] @ model.rewards[action]
            )
            next_beliefs = beliefs[mask] @ model.transitions[action]
            cumulative_probabilities = (next_beliefs @ model.observations[action]).cumsum(1)
            observations = (
                cumulative_probabilities
                > rng.random((len(cumulative_probabilities), 1)) * cumulative_probabilities[:, -1:]
            ).argmax(1)
            next_beliefs *= model.observations[action][:, observations].T
            # Flush tiny probabilities to zero, since subnormal arithmetic is slow.
            next_beliefs[next_beliefs < 1e-100] = 0
            beliefs[mask] = next_beliefs / next_beliefs.sum(1, keepdims=True)
        is_active = beliefs @ reaches_reward > 1e-12
        beliefs, active_episodes = beliefs[is_active], active_episodes[is_active]
        if not is_active.any():
            break
    return returns


def simulate_policy(model_file: Path, policy_file: Path) -> ValueEstimate:
    model, elements = read_model(model_file), ElementTree.parse(policy_file).findall(".//Vector")
    actions = np.array([float(element.attrib["action"]) for element in elements])
    alpha_vectors = np.array([_parse_floats(element.text) for element in elements])
    returns, rng, deadline = (
        np.zeros(0),
        np.random.default_rng(0),
        time.monotonic() + TIME_LIMIT_SECONDS,
    )
    while True:
        returns = np.r_[returns, _simulate_batch(model, actions, alpha_vectors, rng)]
        mean, half_width = returns.mean(), 1.96 * returns.std(ddof=1) / math.sqrt(len(returns))
        if (
            len(returns) >= 4 * BATCH_SIZE and half_width <= TARGET_RELATIVE_HALF_WIDTH * abs(mean)
        ) or time.monotonic() > deadline:
            return ValueEstimate(len(returns), mean, half_width)
