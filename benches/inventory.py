"""A fully observable inventory-control MDP, as an irrs problem and as arrays for SciPy."""

import math
from typing import Any, NamedTuple

import numpy as np

import irrs
from irrs import chance, decision, goto, reward

CAPACITY = 2000
ORDER_SIZES = range(0, 110, 10)
DEMAND_PROBABILITIES = [math.comb(20, demand) / 2**20 for demand in range(21)]
DISCOUNT = 0.99
INITIAL_STOCK = 100


class MdpArrays(NamedTuple):
    transitions: Any
    rewards: np.ndarray


def compute_order_cost(order):
    return 30 + 2 * order if order else 0


def compute_profit(stock, demand):
    return 8 * min(stock, demand) - 0.02 * stock


def build_problem():
    def build_step(stock):
        def build_order_outcome(order):
            available_stock = min(stock + order, CAPACITY)
            outcomes = [
                (
                    probability,
                    reward(
                        compute_profit(available_stock, demand),
                        goto(max(available_stock - demand, 0)),
                    ),
                )
                for demand, probability in enumerate(DEMAND_PROBABILITIES)
            ]
            return reward(-compute_order_cost(order), chance(outcomes))

        return decision(
            f"{stock} in stock", {str(order): build_order_outcome(order) for order in ORDER_SIZES}
        )

    return irrs.explore(build_step, INITIAL_STOCK, discount=DISCOUNT)


def build_arrays():
    """Return the transitions and rewards, with one row per order size and stock level."""
    from scipy import sparse

    available_stock = np.minimum(
        np.add.outer(ORDER_SIZES, np.arange(CAPACITY + 1)), CAPACITY
    ).reshape(-1, 1)
    demands = np.arange(len(DEMAND_PROBABILITIES))
    rows = np.repeat(np.arange(len(available_stock)), len(DEMAND_PROBABILITIES))
    next_stock = np.maximum(available_stock - demands, 0).ravel()
    transitions = sparse.csr_array(
        (np.tile(DEMAND_PROBABILITIES, len(available_stock)), (rows, next_stock))
    )
    expected_profit = (
        8 * np.minimum(available_stock, demands) - 0.02 * available_stock
    ) @ DEMAND_PROBABILITIES
    order_costs = np.repeat([compute_order_cost(order) for order in ORDER_SIZES], CAPACITY + 1)
    return MdpArrays(transitions, expected_profit - order_costs)


def run_policy_iteration(transitions, rewards):
    """Return the optimal value at `INITIAL_STOCK`, using SciPy's sparse linear solver."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    states = np.arange(CAPACITY + 1)
    values, policy_rows = np.zeros(len(states)), None
    while True:
        q_values = (rewards + DISCOUNT * (transitions @ values)).reshape(len(ORDER_SIZES), -1)
        greedy_rows = q_values.argmax(axis=0) * len(states) + states
        if np.array_equal(greedy_rows, policy_rows):
            return values[INITIAL_STOCK]
        policy_rows = greedy_rows
        system = sparse.identity(len(states), format="csr") - DISCOUNT * transitions[policy_rows]
        values = spsolve(system.tocsc(), rewards[policy_rows])
