"""Random POMDPs and Dec-POMDPs as arrays and files, and NumPy reference evaluators for them.

Arrays have one axis for the joint action and one for the joint observation, in which the last
agent's index varies fastest.
"""

import itertools
from dataclasses import dataclass

import numpy as np


@dataclass
class Model:
    action_counts: tuple
    observation_counts: tuple
    transitions: np.ndarray
    observations: np.ndarray
    rewards: np.ndarray
    start: np.ndarray

    @property
    def arrays(self):
        return self.transitions, self.observations, self.rewards, self.start


def generate_model(seed, agent_count=1, state_count=None):
    rng = np.random.default_rng(seed)
    action_counts, observation_counts = (
        tuple(rng.integers(1, 4, agent_count).tolist()) for _ in range(2)
    )
    states, joint_action_count = state_count or int(rng.integers(1, 5)), int(np.prod(action_counts))

    def sample_stochastic_rows(*shape):
        weights = rng.random(shape)
        weights *= (rng.random(shape) < 0.6) | (weights == weights.max(-1, keepdims=True))
        return weights / weights.sum(-1, keepdims=True)

    tables = (
        sample_stochastic_rows(joint_action_count, states, states),
        sample_stochastic_rows(joint_action_count, states, int(np.prod(observation_counts))),
    )
    return Model(
        action_counts,
        observation_counts,
        *tables,
        rng.uniform(-2, 3, (joint_action_count, states)),
        sample_stochastic_rows(states),
    )


def format_model(model, discount):
    def format_rows(array):
        return "\n".join(" ".join(map(repr, row)) for row in np.atleast_2d(array).tolist())

    lines = [f"agents: {len(model.action_counts)}", f"discount: {discount}", "values: reward"]
    lines += [f"states: {len(model.start)}", "start:", format_rows(model.start)]
    lines += [
        "actions:",
        *map(str, model.action_counts),
        "observations:",
        *map(str, model.observation_counts),
    ]
    for joint_action, actions in enumerate(itertools.product(*map(range, model.action_counts))):
        lines += [
            f"T: {' '.join(map(str, actions))} :",
            format_rows(model.transitions[joint_action]),
        ]
        lines += [f"O: {joint_action}", format_rows(model.observations[joint_action])]
        lines += [
            f"R: {joint_action} : {s} : * : * : {r!r}"
            for s, r in enumerate(model.rewards[joint_action].tolist())
        ]
    return "\n".join(lines)


def index_by_label(problem, x):
    labels = [(infoset.name, action) for infoset in problem.infosets for action in infoset.actions]
    return dict(zip(labels, x, strict=True))


def get_choice_probabilities(model, table, memory, step, agent, state, observation):
    """Return `agent`'s probabilities by action and next memory state.

    `step` is None if there is no horizon.
    """
    parts = [f"agent {agent + 1}"] * (len(model.action_counts) > 1)
    parts += [] if step is None else [f"step {step + 1}"]
    parts += [f"m{state + 1}"] * (memory > 1) + [
        "start" if observation is None else f"o{observation}"
    ]
    suffixes = [f" -> m{m + 1}" for m in range(memory)] if memory > 1 else [""]
    default = 1 / (model.action_counts[agent] * memory)
    name = ", ".join(parts)
    return np.array(
        [
            [table.get((name, f"a{a}{s}"), default) for s in suffixes]
            for a in range(model.action_counts[agent])
        ]
    )


def compute_value(model, table, memory, discount, horizon=None):
    """Return the value of `table` by a dense solve, or by backward induction from `horizon`.

    The Markov chain's states are (memory states, observation, state).
    """
    agents = range(len(model.action_counts))
    memories = list(itertools.product(range(memory), repeat=len(agents)))
    joint_observations = list(itertools.product(*map(range, model.observation_counts)))

    def build_step(step, contexts):
        joint_policies = []
        for memory_states, observation in contexts:
            product = np.ones((1, 1))
            for i in agents:
                product = np.kron(
                    product,
                    get_choice_probabilities(
                        model, table, memory, step, i, memory_states[i], observation[i]
                    ),
                )
            joint_policies.append(product)
        transitions = np.einsum(
            "xam,ast,ato->xsmot", joint_policies, model.transitions, model.observations
        )
        rewards = np.einsum("xam,as->xs", joint_policies, model.rewards).ravel()
        return rewards, discount * transitions.reshape(len(rewards), -1)

    later_contexts = list(itertools.product(memories, joint_observations))
    values = np.zeros(len(later_contexts) * len(model.start))
    if horizon is None:
        rewards, transitions = build_step(None, later_contexts)
        values = np.linalg.solve(np.eye(len(rewards)) - transitions, rewards)
    for step in reversed(range(1, horizon or 0)):
        rewards, transitions = build_step(step, later_contexts)
        values = rewards + transitions @ values
    rewards, transitions = build_step(horizon and 0, [(memories[0], [None for _ in agents])])
    return model.start @ (rewards + transitions @ values)


def compute_belief_optimum(model, belief, discount, horizon):
    """Return the optimal value of one perfect-recall agent. `belief` need not be normalised."""
    if horizon == 0 or not belief.any():
        return 0.0

    def compute_action_value(action):
        next_beliefs = (belief @ model.transitions[action])[:, None] * model.observations[action]
        future_value = sum(
            compute_belief_optimum(model, next_belief, discount, horizon - 1)
            for next_belief in next_beliefs.T
        )
        return belief @ model.rewards[action] + discount * future_value

    return max(map(compute_action_value, range(len(model.rewards))))


def simulate_returns(model, table, memory, discount, episode_count, seed):
    """Return the discounted return of each episode of an infinite-horizon controller."""
    rng, agents = np.random.default_rng(seed), range(len(model.action_counts))

    def sample_indices(rows):
        return np.minimum(
            (rows.cumsum(-1) < rng.random((episode_count, 1))).sum(-1), rows.shape[-1] - 1
        )

    policies = [
        np.array(
            [
                [
                    get_choice_probabilities(model, table, memory, None, i, m, o).ravel()
                    for o in [*range(model.observation_counts[i]), None]
                ]
                for m in range(memory)
            ]
        )
        for i in agents
    ]
    state, returns = (
        sample_indices(np.tile(model.start, (episode_count, 1))),
        np.zeros(episode_count),
    )
    memory_states, observation = (
        [np.full(episode_count, initial) for _ in agents] for initial in (0, -1)
    )
    for step in range(int(np.log(1e-6) / np.log(discount))):
        agent_actions, memory_states = zip(
            *(
                divmod(sample_indices(policies[i][memory_states[i], observation[i]]), memory)
                for i in agents
            ),
            strict=True,
        )
        action = np.ravel_multi_index(agent_actions, model.action_counts)
        returns += discount**step * model.rewards[action, state]
        state = sample_indices(model.transitions[action, state])
        observation = np.unravel_index(
            sample_indices(model.observations[action, state]), model.observation_counts
        )
    return returns


def compute_controller_value(model, rows, discount, horizon=None):
    """Return the value of a saved controller's `rows`, by propagating the occupancy forward."""
    rules = {}
    for row in rows:
        rule_key = row["agent"], row["step"], row["memory"], row["observation"]
        rules.setdefault(rule_key, []).append(
            (int(row["action"][1:]), row["next"], row["probability"])
        )
    agents = range(len(model.action_counts))
    joint_observations = list(itertools.product(*map(range, model.observation_counts)))
    occupancy = {((1,) * len(agents), ("start",) * len(agents)): model.start}
    total = 0.0
    for step in range(horizon or int(np.log(1e-13) / np.log(discount))):
        next_occupancy = {}
        for (memory_states, observation), weights in occupancy.items():
            agent_rules = [
                rules[f"agent {i + 1}", horizon and step + 1, memory_states[i], observation[i]]
                for i in agents
            ]
            for choices in itertools.product(*agent_rules):
                actions, next_memory_states, probabilities = zip(*choices, strict=True)
                action = np.ravel_multi_index(actions, model.action_counts)
                mass = np.prod(probabilities) * weights
                total += discount**step * mass @ model.rewards[action]
                next_mass = (mass @ model.transitions[action])[:, None] * model.observations[action]
                for next_observation in np.flatnonzero(next_mass.any(axis=0)):
                    key = (
                        next_memory_states,
                        tuple(f"o{o}" for o in joint_observations[next_observation]),
                    )
                    next_occupancy[key] = (
                        next_occupancy.get(key, 0) + next_mass[:, next_observation]
                    )
        occupancy = next_occupancy
    return total
