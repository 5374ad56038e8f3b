"""Seeded random problems of every kind, each as a `Problem` and as reference evaluator nodes.

Actions are named a0, a1 and so on. Add a new kind of problem to `SHAPES`, `AGENT_SETS` or
`REWARD_SAMPLERS`.
"""

import itertools
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import irrs
from support import pomdps
from support.reference_evaluator import Edge, Node, View

ADVERSARY = "Z"
AGENT_SETS = {"single agent": ["A"], "team": ["A", "B"], "agent and adversary": ["A", ADVERSARY]}
AGENT_SETS["team and adversary"] = ["A", "B", ADVERSARY]

REWARD_SAMPLERS = {
    "normal": lambda rng: rng.normal(),
    "integer": lambda rng: rng.integers(-2, 3),
    "zero": lambda rng: 0,
    "nonpositive": lambda rng: -rng.integers(2),
    "sparse": lambda rng: rng.random() < 0.25,
    "tiny": lambda rng: 1e-60 * rng.normal(),
    "huge": lambda rng: 1e95 * rng.normal(),
    "cancelling": lambda rng: rng.choice([-1e9, 1e9]) + rng.integers(3),
    "big-M": lambda rng: -1e12 if rng.random() < 0.15 else rng.normal(),
}


@dataclass
class Case:
    name: str
    nodes: list
    # `base` has no memory states, and `problem` has `memory` of them.
    base: irrs.Problem
    problem: irrs.Problem
    memory: int
    adversary: str | None
    # Whether an undiscounted episode can be infinite, which makes the value discontinuous.
    may_not_terminate: bool


def _sample_distribution(rng, count):
    """Return `count` probabilities, which are sometimes uniform and sometimes include a 0."""
    weights = rng.dirichlet(np.ones(count)) if rng.random() < 0.6 else np.ones(count)
    if count > 1 and rng.random() < 0.15:
        weights[-1] = 0
    return (weights / weights.sum()).tolist()


def _sample_views(rng, agent_names, count):
    """Return action counts by view: at least one view per agent, and few enough for brute force."""
    agents = [*agent_names, *rng.choice(agent_names, max(count - len(agent_names), 0)).tolist()]
    views = [View(agent, None, f"{agent}{k}") for k, agent in enumerate(agents)]
    return {view: int(rng.choice([1, 2, 2, 2, 2, 3])) for view in views}


def _prune_unreachable(nodes):
    """Return the nodes that are reachable from node 0, reindexed."""
    order = [0]
    for node_index in order:
        order += [
            *dict.fromkeys(
                edge.child for edge in nodes[node_index].edges if edge.child not in order
            )
        ]
    return [
        nodes[node_index]._replace(
            edges=tuple(
                edge._replace(child=order.index(edge.child)) for edge in nodes[node_index].edges
            )
        )
        for node_index in order
    ]


def _sample_nodes(rng, agent_names, sample_reward, shape, discount):
    views = list(_sample_views(rng, agent_names, int(rng.integers(1, 4))).items())
    inner_count, leaf_count = int(rng.integers(len(agent_names) + 1, 8)), int(rng.integers(1, 4))
    nodes = []
    next_index = itertools.count(1)

    def sample_child(node_index):
        if shape == "tree":
            return next(next_index)
        return int(
            rng.integers(node_index + 1 if shape == "graph" else 0, inner_count + leaf_count)
        )

    def sample_edge_reward():
        if shape == "tree" or rng.random() < 0.5:
            return 0.0
        # Without a discount, irrs rejects a cycle with a positive reward.
        return -abs(sample_reward()) if shape == "goal" else sample_reward()

    for node_index in range(inner_count):
        view, edge_count = views[rng.integers(len(views))]
        if rng.random() < 0.35:
            view, edge_count = None, int(rng.integers(1, 4))
        probabilities = [1.0] * edge_count if view else _sample_distribution(rng, edge_count)
        nodes.append(
            Node(
                tuple(
                    Edge(sample_child(node_index), sample_edge_reward(), p, discount)
                    for p in probabilities
                ),
                view,
            )
        )
    node_count = next(next_index) if shape == "tree" else inner_count + leaf_count
    for node_index in range(inner_count, node_count):
        # A leaf may be replaced by an absorbing chance node with a reward at every step.
        is_absorbing = shape == "cyclic" and rng.random() < 0.5
        nodes.append(
            Node((Edge(node_index, sample_reward(), 1.0, discount),))
            if is_absorbing
            else Node(payoff=sample_reward())
        )
    return _prune_unreachable(nodes)


def _make_step_function(nodes, make_child):
    """Return a function from a node index to an irrs node, whose children `make_child` builds."""

    def make_node(node_index):
        node = nodes[node_index]
        children = [irrs.reward(edge.reward, make_child(edge.child)) for edge in node.edges]
        if node.view:
            return irrs.decision(
                node.view.observation, {f"a{k}": child for k, child in enumerate(children)}
            )
        outcomes = [
            (edge.probability, child) for edge, child in zip(node.edges, children, strict=True)
        ]
        return irrs.chance(outcomes) if outcomes else node.payoff

    return make_node


def _generate_explored_problem(rng, agent_names, sample_reward, *, shape, discounts):
    discount = float(rng.choice(discounts))
    while True:
        nodes = _sample_nodes(rng, agent_names, sample_reward, shape, discount)
        if {node.view.agent for node in nodes if node.view} == set(agent_names):
            step = _make_step_function(nodes, irrs.goto)
            return nodes, irrs.explore(step, 0, discount=discount, agent_of=lambda name: name[0])


def _pomdp_to_nodes(model, agent_names, discount, horizon):
    """Return the nodes of the POMDP `model`, in which the agents act sequentially."""
    joint_observations = list(itertools.product(*map(range, model.observation_counts)))
    node_indices, nodes = {"start": 0}, []

    def get_node_index(*key):
        return node_indices.setdefault(key, len(node_indices))

    def make_node(step, state, observation, chosen_actions):
        if step is not None and step > horizon:
            return Node()
        if (k := len(chosen_actions)) < len(agent_names):
            view = View(
                agent_names[k],
                step,
                "start" if observation is None else f"o{joint_observations[observation][k]}",
            )
            children = [
                get_node_index(step, state, observation, (*chosen_actions, a))
                for a in range(model.action_counts[k])
            ]
            return Node(tuple(map(Edge, children)), view)
        joint_action = np.ravel_multi_index(chosen_actions, model.action_counts)
        probabilities = (
            model.transitions[joint_action, state][:, None] * model.observations[joint_action]
        )
        reward = float(model.rewards[joint_action, state])
        return Node(
            tuple(
                Edge(
                    get_node_index(step and step + 1, int(s), int(o), ()),
                    reward,
                    probabilities[s, o],
                    discount,
                )
                for s, o in np.argwhere(probabilities)
            )
        )

    initial_edges = [
        (get_node_index(horizon and 1, s, None, ()), 0.0, p) for s, p in enumerate(model.start) if p
    ]
    nodes.append(Node(tuple(Edge(*edge_fields) for edge_fields in initial_edges)))
    while len(nodes) < len(node_indices):
        nodes.append(make_node(*list(node_indices)[len(nodes)]))
    return nodes


def _generate_pomdp(rng, agent_names, sample_reward, *, horizon, has_goal):
    """Generate a POMDP or Dec-POMDP. A goal is an absorbing state with a distinct observation."""
    state_count, action_counts = int(rng.integers(2, 4)), (2,) * len(agent_names)
    observation_counts = tuple(2 if has_goal else int(rng.integers(1, 3)) for _ in agent_names)
    joint_action_count, joint_observation_count = (
        2 ** len(agent_names),
        int(np.prod(observation_counts)),
    )

    def sample_stochastic_rows(*shape):
        primary = np.eye(shape[-1])[rng.integers(shape[-1], size=shape[:-1])]
        secondary = np.eye(shape[-1])[rng.integers(shape[-1], size=shape[:-1])]
        return primary + rng.choice([0, 0.2, 0.5], (*shape[:-1], 1)) * (secondary - primary)

    rewards = np.array(
        [[sample_reward() for _ in range(state_count)] for _ in range(joint_action_count)]
    )
    tables = (
        sample_stochastic_rows(joint_action_count, state_count, state_count),
        sample_stochastic_rows(joint_action_count, state_count, joint_observation_count),
    )
    model = pomdps.Model(
        action_counts, observation_counts, *tables, rewards, sample_stochastic_rows(state_count)
    )
    discount = float(rng.choice([0.5, 0.95] + [1.0] * bool(horizon or has_goal)))
    if has_goal:
        model.transitions[:, -1] = np.eye(state_count)[-1]
        model.observations[:] = np.eye(joint_observation_count)[
            [0] * (state_count - 1) + [joint_observation_count - 1]
        ]
        model.rewards = -abs(rewards) if discount == 1 else rewards
        model.rewards[:, -1] = 0
    with tempfile.TemporaryDirectory() as directory:
        text = pomdps.format_model(model, discount).replace(
            f"{len(agent_names)}", " ".join(agent_names), 1
        )
        Path(directory, "model").write_text(text)
        problem = irrs.load(Path(directory, "model"), horizon=horizon)
    return _pomdp_to_nodes(model, agent_names, discount, horizon), problem


SHAPES = {
    "tree": partial(_generate_explored_problem, shape="tree", discounts=[1.0]),
    "graph": partial(_generate_explored_problem, shape="graph", discounts=[1.0, 1.0, 0.5]),
    "cyclic": partial(
        _generate_explored_problem, shape="cyclic", discounts=[0.0, 0.5, 0.5, 0.9, 0.9, 0.999]
    ),
    "goal": partial(_generate_explored_problem, shape="goal", discounts=[1.0]),
    "pomdp": partial(_generate_pomdp, horizon=None, has_goal=False),
    "pomdp with a horizon": partial(_generate_pomdp, horizon=2, has_goal=False),
    "pomdp with a goal": partial(_generate_pomdp, horizon=None, has_goal=True),
}


def _select_shape_and_agents(seed):
    """Any 28 consecutive seeds cover every combination of a shape and an agent set."""
    return list(SHAPES)[seed % len(SHAPES)], list(AGENT_SETS)[seed % len(AGENT_SETS)]


def supports_recall(seed):
    """Return whether the case of `seed` has an adversary and is acyclic."""
    shape, agent_names = _select_shape_and_agents(seed)
    return (
        shape in ("tree", "graph", "pomdp with a horizon") and ADVERSARY in AGENT_SETS[agent_names]
    )


def generate_case(seed):
    rng = np.random.default_rng(seed)
    shape, agent_set = _select_shape_and_agents(seed)
    reward_kind = list(REWARD_SAMPLERS)[seed % len(REWARD_SAMPLERS)]
    agents = AGENT_SETS[agent_set][-2:] if shape.startswith("pomdp") else AGENT_SETS[agent_set]
    nodes, base = SHAPES[shape](rng, agents, lambda: float(REWARD_SAMPLERS[reward_kind](rng)))
    memory = int(rng.choice([1, 2]))
    is_undiscounted = all(edge.discount == 1 for node in nodes for edge in node.edges)
    return Case(
        f"seed {seed}: {shape}, {agent_set}, {reward_kind} payoffs, memory {memory}",
        nodes,
        base,
        base.with_memory(memory),
        memory,
        ADVERSARY if ADVERSARY in base.agents else None,
        is_undiscounted and "goal" in shape,
    )


def _merge_risks(nodes, risk_nodes):
    """Return `nodes` with a "gain" and a "risk" component in each reward."""

    def make_reward_vector(gain, risk):
        return {"gain": gain, "risk": risk}

    return [
        node._replace(
            payoff=make_reward_vector(node.payoff, risk_node.payoff),
            edges=tuple(
                edge._replace(reward=make_reward_vector(edge.reward, risk_edge.reward))
                for edge, risk_edge in zip(node.edges, risk_node.edges, strict=True)
            ),
        )
        for node, risk_node in zip(nodes, risk_nodes, strict=True)
    ]


def generate_case_with_risks(seed):
    """Return a case with a second payoff, "risk", and the nodes whose rewards are that payoff.

    Any 8 consecutive seeds cover the first four shapes with one agent and with a team.
    """
    shape, agent_names = (
        list(SHAPES)[seed % 4],
        AGENT_SETS["team" if seed // 4 % 2 else "single agent"],
    )
    reward_kinds = ["normal", "integer", "sparse", "normal", "tiny", "normal", "huge"]
    rng = np.random.default_rng(seed)
    discount = float(rng.choice(SHAPES[shape].keywords["discounts"]))

    def sample_nodes(kind, structure_seed):
        def sample_reward():
            return float(REWARD_SAMPLERS[kind](rng))

        return _sample_nodes(
            np.random.default_rng(structure_seed), agent_names, sample_reward, shape, discount
        )

    while True:
        structure_seed = rng.integers(2**32)
        nodes, risk_nodes = (
            sample_nodes(reward_kinds[seed % 7], structure_seed),
            sample_nodes(reward_kinds[seed % 3], structure_seed),
        )
        if {node.view.agent for node in nodes if node.view} == set(agent_names):
            break
    step = _make_step_function(_merge_risks(nodes, risk_nodes), irrs.goto)
    base = irrs.explore(step, 0, discount=discount, agent_of=lambda name: name[0])
    memory = 1 + (seed % 5 == 0)
    name = f"seed {seed}: {shape}, {len(agent_names)} agents, memory {memory}"
    return Case(
        name, nodes, base, base.with_memory(memory), memory, None, shape == "goal"
    ), risk_nodes
