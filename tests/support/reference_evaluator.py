"""A reference evaluator for controllers on problems given as node lists, independent of irrs.

A controller is a function from a `View` and a memory state to a list of choices, each an action
index, the next memory state and a probability. A strategy has only memory state 1.
"""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np


class Edge(NamedTuple):
    child: int
    reward: float = 0.0
    probability: float = 1.0
    discount: float = 1.0


class View(NamedTuple):
    """The information that an agent has at a decision node."""

    agent: str
    step: int | None
    observation: str


class Node(NamedTuple):
    """A decision node if `view` is set, a leaf if `edges` is empty, and otherwise a chance node."""

    edges: tuple = ()
    view: View | None = None
    payoff: float = 0.0


class Evaluation(NamedTuple):
    value: float
    # The expected sum of absolute rewards, to which the rounding error is proportional.
    absolute_reward: float


TERMINAL = None


def count_actions(nodes):
    return {node.view: len(node.edges) for node in nodes if node.view}


def _build_markov_chain(nodes, controller):
    """Return the start state, transitions and rewards of the chain over (node, memory states)."""
    agents = sorted({view.agent for view in count_actions(nodes)})
    start = 0, (1,) * len(agents)
    transitions, rewards, pending = {}, {}, [start]
    while pending:
        if (state := pending.pop()) in transitions:
            continue
        node, memory_states = nodes[state[0]], state[1]
        branches = [(edge.probability, edge, memory_states) for edge in node.edges]
        if node.view:
            agent_index = agents.index(node.view.agent)
            branches = [
                (
                    p,
                    node.edges[action],
                    (*memory_states[:agent_index], next_memory, *memory_states[agent_index + 1 :]),
                )
                for action, next_memory, p in controller(node.view, memory_states[agent_index])
            ]
        row = transitions[state] = defaultdict(float, {} if branches else {TERMINAL: 1.0})
        rewards[state] = np.array([node.payoff, abs(node.payoff)], dtype=complex)
        for p, edge, next_memory_states in (branch for branch in branches if branch[0]):
            rewards[state] += [p * edge.reward, p * abs(edge.reward)]
            for target, weight in (
                ((edge.child, next_memory_states), edge.discount),
                (TERMINAL, 1 - edge.discount),
            ):
                if weight:
                    row[target] += p * weight
        pending += row.keys() - {TERMINAL}
    return start, transitions, rewards


def _solve_markov_chain(nodes, controller):
    """Solve by Grassmann-Taksar-Heyman state elimination, which subtracts no probabilities."""
    start, transitions, rewards = _build_markov_chain(nodes, controller)
    parents = defaultdict(set)
    for state, row in transitions.items():
        for target in row:
            parents[target].add(state)
    for state in reversed(list(transitions)):
        row = transitions.pop(state)
        row.pop(state, None)
        if not row:
            # The state is reachable and absorbing.
            if rewards[state][1]:
                return np.array([-math.inf, math.inf], dtype=complex)
            row[TERMINAL] = 1.0
        exit_probability = sum(row.values())
        rewards[state] /= exit_probability
        for parent in parents[state] & transitions.keys():
            weight = transitions[parent].pop(state)
            rewards[parent] += weight * rewards[state]
            for target, p in row.items():
                transitions[parent][target] += weight * p / exit_probability
                parents[target].add(parent)
    return rewards[start]


def evaluate(nodes, controller):
    return Evaluation(*_solve_markov_chain(nodes, controller).real.tolist())


def evaluate_against_recall(nodes, controller, adversary):
    """Evaluate `controller` against the best response of a perfect-recall `adversary`.

    `nodes` must be acyclic. `absolute_reward` is the maximum over all responses.
    """
    agents = sorted({view.agent for view in count_actions(nodes)})

    def follow_edge(edge, memory_states, reach):
        return (edge.child, memory_states, reach * edge.discount), reach * edge.reward

    def evaluate_branches(branches):
        value, absolute_reward, beliefs = 0.0, 0.0, defaultdict(list)
        while branches:
            (node_index, memory_states, reach), reward = branches.pop()
            node = nodes[node_index]
            value += reward + reach * node.payoff
            absolute_reward += abs(reward) + abs(reach * node.payoff)
            if not reach:
                continue
            if node.view is None:
                branches += [
                    follow_edge(edge, memory_states, reach * edge.probability)
                    for edge in node.edges
                ]
            elif node.view.agent == adversary:
                beliefs[node.view].append((node, memory_states, reach))
            else:
                agent_index = agents.index(node.view.agent)
                for action, next_memory, p in controller(node.view, memory_states[agent_index]):
                    next_memory_states = (
                        *memory_states[:agent_index],
                        next_memory,
                        *memory_states[agent_index + 1 :],
                    )
                    branches.append(follow_edge(node.edges[action], next_memory_states, reach * p))
        for belief in beliefs.values():
            action_values = [
                evaluate_branches(
                    [follow_edge(node.edges[action], *context) for node, *context in belief]
                )
                for action in range(len(belief[0][0].edges))
            ]
            value += min(evaluation.value for evaluation in action_values)
            absolute_reward += max(evaluation.absolute_reward for evaluation in action_values)
        return Evaluation(value, absolute_reward)

    return evaluate_branches([((0, (1,) * len(agents), 1.0), 0.0)])


def compute_first_order_gap(nodes, rules):
    """Return the largest directional derivative towards one choice of one rule (complex step).

    `rules` maps each view and memory state to all its choices, including those of probability 0.
    """
    step_size = 1e-40

    def compute_derivative(rule_key, target):
        perturbed_choices = [
            (action, next_memory, p + 1j * step_size * ((k == target) - p))
            for k, (action, next_memory, p) in enumerate(rules[rule_key])
        ]
        perturbed_rules = rules | {rule_key: perturbed_choices}
        return _solve_markov_chain(nodes, lambda *key: perturbed_rules[key])[0].imag / step_size

    return max(
        (compute_derivative(key, k) for key, choices in rules.items() for k in range(len(choices))),
        default=0.0,
    )


def enumerate_pure_strategies(action_counts):
    """Yield every pure strategy. `action_counts` maps each view to its number of actions."""
    for actions in itertools.product(*map(range, action_counts.values())):
        yield {
            (view, 1): [(action, 1, 1.0)]
            for view, action in zip(action_counts, actions, strict=True)
        }


def enumerate_grid_strategies(action_counts, resolution):
    """Yield every strategy whose probabilities are multiples of `1 / resolution`."""

    def enumerate_distributions(action_count):
        for numerators in itertools.product(range(resolution + 1), repeat=action_count):
            if sum(numerators) == resolution:
                yield [
                    (action, 1, numerator / resolution)
                    for action, numerator in enumerate(numerators)
                ]

    for rules in itertools.product(*map(enumerate_distributions, action_counts.values())):
        yield {(view, 1): rule for view, rule in zip(action_counts, rules, strict=True)}


def sample_deterministic_controller(action_counts, memory, rng):
    return {
        (view, state): [(int(rng.integers(action_count)), 1 + int(rng.integers(memory)), 1.0)]
        for view, action_count in action_counts.items()
        for state in range(1, memory + 1)
    }
