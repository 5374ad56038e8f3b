"""Zero-sum games as nested tuples, with reference values from NumPy and linear programming.

A node is a payoff, ("chance", [(probability, node)]), or (infoset, [node]). The names of the
adversary's infosets begin with "a".
"""

import itertools

import numpy as np
from scipy.optimize import linprog

import irrs


def get_agent(name):
    return "adversary" if name[0] == "a" else name[0]


def build_problem(game, scale=1.0):
    def convert_node(node):
        if not isinstance(node, tuple):
            return scale * node
        if node[0] == "chance":
            return irrs.chance([(p, convert_node(child)) for p, child in node[1]])
        return irrs.decision(
            node[0], {str(k): convert_node(child) for k, child in enumerate(node[1])}
        )

    return irrs.build(convert_node(game), agent_of=get_agent)


def generate_perfect_recall_game(seed, depth=5):
    """Return a game in which both players recall their actions and observe some other moves."""
    rng = np.random.default_rng(seed)
    arities = {}

    def generate_subtree(node_depth, histories):
        if node_depth == depth or (node_depth > 1 and rng.random() < 0.15):
            return float(rng.integers(-3, 4) if seed % 2 else rng.normal())
        player = "ta"[node_depth] if node_depth < 2 else "tac"[rng.integers(3)]
        name = f"{player}{node_depth}{histories.get(player)}"
        arity = arities.setdefault(name, int(rng.integers(2, 4)))
        observers = {side for side in "ta" if side == player or rng.random() < 0.3}
        children = [
            generate_subtree(
                node_depth + 1,
                {
                    s: histories[s] + f"/{node_depth}{player}{k}" * (s in observers)
                    for s in histories
                },
            )
            for k in range(arity)
        ]
        if player != "c":
            return name, children
        return "chance", list(zip(rng.dirichlet([1] * arity).tolist(), children, strict=True))

    return generate_subtree(0, {"t": "", "a": ""})


def generate_imperfect_recall_game(seed, names):
    """Return a game whose infosets `names` have two actions each and may repeat on a path."""
    rng = np.random.default_rng(seed)

    def generate_subtree(node_depth):
        if node_depth == len(names) + 1 or (node_depth > 2 and rng.random() < 0.2):
            return float(rng.normal())
        return names[rng.integers(len(names))], [
            generate_subtree(node_depth + 1),
            generate_subtree(node_depth + 1),
        ]

    return "chance", [
        (1 / len(names), (name, [generate_subtree(1), generate_subtree(1)])) for name in names
    ]


def compute_value(game, first_probabilities):
    """`first_probabilities` maps each infoset to its first action's probability (or an array)."""
    if not isinstance(game, tuple):
        return game
    if game[0] == "chance":
        return sum(p * compute_value(child, first_probabilities) for p, child in game[1])
    left, right = (compute_value(child, first_probabilities) for child in game[1])
    return first_probabilities[game[0]] * left + (1 - first_probabilities[game[0]]) * right


def compute_grid_guarantees(game, axes):
    """Return the minimum over the adversary's `axes` at each grid point of the team's `axes`."""
    grids = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij", sparse=True), strict=True))
    return compute_value(game, grids).min(tuple(k for k, name in enumerate(axes) if name[0] == "a"))


def solve_sequence_form_lp(game):
    """Return the value of a perfect-recall `game`."""
    sequences = {"t": {None: 0}, "a": {None: 0}}
    parents = {"t": {}, "a": {}}
    leaf_payoffs = []

    def visit_node(node, last_sequences, reach):
        if not isinstance(node, tuple):
            leaf_payoffs.append((last_sequences["t"], last_sequences["a"], reach * node))
        elif node[0] == "chance":
            for p, child in node[1]:
                visit_node(child, last_sequences, reach * p)
        else:
            side, side_sequences = node[0][0], sequences[node[0][0]]
            assert parents[side].setdefault(node[0], last_sequences[side]) == last_sequences[side]
            for k, child in enumerate(node[1]):
                visit_node(
                    child,
                    last_sequences
                    | {side: side_sequences.setdefault((node[0], k), len(side_sequences))},
                    reach,
                )

    def build_flow_matrix(side):
        rows = np.zeros((1 + len(parents[side]), len(sequences[side])))
        rows[0, 0] = 1
        for row, (name, parent) in zip(rows[1:], parents[side].items(), strict=True):
            row[[index for key, index in sequences[side].items() if key and key[0] == name]] = 1
            row[parent] = -1
        return rows

    visit_node(game, {"t": 0, "a": 0}, 1.0)
    matrix = np.zeros((len(sequences["t"]), len(sequences["a"])))
    for row, column, payoff in leaf_payoffs:
        matrix[row, column] += payoff
    team_flow, adversary_flow = build_flow_matrix("t"), build_flow_matrix("a")
    solution = linprog(
        -np.eye(team_flow.shape[1] + len(adversary_flow))[team_flow.shape[1]],
        np.hstack([-matrix.T, adversary_flow.T]),
        np.zeros(adversary_flow.shape[1]),
        np.hstack([team_flow, np.zeros((len(team_flow), len(adversary_flow)))]),
        np.eye(len(team_flow))[0],
        [(0, None)] * team_flow.shape[1] + [(None, None)] * len(adversary_flow),
    )
    return -solution.fun


def solve_matrix_game(matrix):
    return solve_sequence_form_lp(("t", [("a", row.tolist()) for row in matrix]))


def generate_stochastic_game(seed, state_count, action_count=2, discount=0.6):
    """Return a fully observable simultaneous-move game and a function that computes its value."""
    rng = np.random.default_rng(seed)
    rewards = rng.normal(size=(state_count, action_count, action_count))
    next_states = rng.integers(state_count, size=rewards.shape)

    def step(s):
        def make_transition(a, b):
            return irrs.reward(rewards[s, a, b], irrs.goto(int(next_states[s, a, b])))

        def make_adversary_node(a):
            return irrs.decision(
                f"a{s}", {str(b): make_transition(a, b) for b in range(action_count)}
            )

        return irrs.decision(f"t{s}", {str(a): make_adversary_node(a) for a in range(action_count)})

    def run_value_iteration():
        values = np.zeros(state_count)
        for _ in itertools.takewhile(lambda k: discount**k > 1e-8, itertools.count()):
            values = np.array(
                [solve_matrix_game(matrix) for matrix in rewards + discount * values[next_states]]
            )
        return values[0]

    return irrs.explore(step, 0, discount=discount, agent_of=get_agent), run_value_iteration
