"""Random trees as nested tuples, and pure-Python reference implementations for them.

A node is a payoff, ("chance", probabilities, children) or ("decision", name, children).
"""

from operator import itemgetter

import numpy as np

import irrs
from support.missing_mass import make_chance_node


def generate_tree(seed, depth=4, infoset_count=3, max_arity=3):
    rng = np.random.default_rng(seed)
    arities = rng.integers(1 + (seed % 4 > 0), max_arity + 1, infoset_count)

    def generate_subtree(remaining_depth):
        if remaining_depth == 0 or (remaining_depth < depth and rng.random() < 0.2):
            return float(rng.uniform(-2, 3)) * (rng.random() < 0.9)
        if rng.random() < 0.3:
            outcome_count = rng.integers(1, 4)
            probabilities = rng.dirichlet(np.ones(outcome_count + rng.integers(2)))[:outcome_count]
            probabilities[0] *= rng.random() < 0.9
            return (
                "chance",
                probabilities.tolist(),
                [generate_subtree(remaining_depth - 1) for _ in range(outcome_count)],
            )
        infoset = rng.integers(infoset_count)
        return (
            "decision",
            f"I{infoset}",
            [generate_subtree(remaining_depth - 1) for _ in range(arities[infoset])],
        )

    return generate_subtree(depth)


def build_problem(tree):
    """Build the `Problem` for `tree`. Identical objects become one shared node."""
    converted = {}

    def convert_node(node):
        if not isinstance(node, tuple):
            return node
        if id(node) not in converted:
            converted[id(node)] = make_node(*node)
        return converted[id(node)]

    def make_node(kind, node_data, children):
        if kind == "reward":
            return irrs.reward(node_data, convert_node(children))
        if kind == "chance":
            return make_chance_node(list(zip(node_data, map(convert_node, children), strict=True)))
        return irrs.decision(node_data, {f"a{k}": convert_node(c) for k, c in enumerate(children)})

    return irrs.build(convert_node(tree))


def list_preorder_nodes(problem, max_nodes=10**9):
    """Return the infoset, payoff, actions and probabilities of each node, in preorder."""
    nodes = problem._data.native.collect_top_nodes(max_nodes, 10**9, lambda *_: None)
    return [itemgetter("infoset", "payoff", "actions", "probabilities")(node) for node in nodes]


def split_by_infoset(problem, x):
    """Return the entries of `x` by infoset name. Additional axes of `x` are preserved."""
    end_offsets = np.cumsum([len(infoset.actions) for infoset in problem.infosets], dtype=int)
    return {
        i.name: part for i, part in zip(problem.infosets, np.split(x, end_offsets), strict=False)
    }


def compute_utility(tree, strategy):
    if not isinstance(tree, tuple):
        return tree
    kind, node_data, children = tree
    weights = node_data if kind == "chance" else strategy[node_data]
    return sum(
        w * compute_utility(child, strategy) for w, child in zip(weights, children, strict=True)
    )


def compute_gradient(tree, problem, x):
    """Return the gradient at `x` by the complex-step method, which is exact up to rounding."""
    perturbed = x[:, None] + 1e-30j * np.eye(len(x))
    return (
        np.imag(compute_utility(tree, split_by_infoset(problem, perturbed)) + np.zeros(len(x)))
        * 1e30
    )


def sample_strategy(problem, seed):
    rng = np.random.default_rng(seed)
    return np.concatenate([[], *(rng.dirichlet(np.ones(len(i.actions))) for i in problem.infosets)])


def classify_recall(tree):
    """Return "perfect", "imperfect" or "absentminded", by the definition of each class."""
    sequences, is_absentminded = {}, False

    def visit_node(node, sequence):
        nonlocal is_absentminded
        if isinstance(node, tuple):
            kind, name, children = node
            if kind == "decision":
                sequences.setdefault(name, set()).add(sequence)
                is_absentminded |= name in dict(sequence)
            for action, child in enumerate(children):
                visit_node(child, (*sequence, (name, action)) if kind == "decision" else sequence)

    visit_node(tree, ())
    if is_absentminded:
        return "absentminded"
    return (
        "perfect"
        if all(len(infoset_sequences) == 1 for infoset_sequences in sequences.values())
        else "imperfect"
    )


def generate_graph(seed, node_count=8, infoset_count=3):
    """Return a DAG in the format of `random_tree`, with ("reward", amount, node) children too."""
    rng = np.random.default_rng(seed)
    arities = rng.integers(1 + (seed % 4 > 0), 4, infoset_count)
    nodes = rng.uniform(-2, 3, 3).tolist()

    def sample_children(count):
        children = [nodes[-1 - rng.integers(min(len(nodes), 4))] for _ in range(count)]
        return [("reward", rng.uniform(-2, 1), c) if rng.random() < 0.4 else c for c in children]

    for _ in range(node_count):
        if rng.random() < 0.35:
            outcome_count = rng.integers(1, 4)
            probabilities = rng.dirichlet(np.ones(outcome_count + rng.integers(2)))[:outcome_count]
            nodes.append(("chance", probabilities.tolist(), sample_children(outcome_count)))
        else:
            infoset = rng.integers(infoset_count)
            nodes.append(("decision", f"I{infoset}", sample_children(arities[infoset])))
    return sample_children(1)[0]


def unroll_graph(node, accumulated_reward=0.0):
    """Return the graph as a tree with all rewards at the leaves. Missing mass becomes a leaf."""
    if not isinstance(node, tuple):
        return accumulated_reward + node
    kind, node_data, children = node
    if kind == "reward":
        return unroll_graph(children, accumulated_reward + node_data)
    subtrees = [unroll_graph(child, accumulated_reward) for child in children]
    if kind == "chance":
        return kind, [*node_data, max(1 - sum(node_data), 0)], [*subtrees, accumulated_reward]
    return kind, node_data, subtrees


def generate_small_problem(seed):
    """Return a problem with up to 4 infosets. For an odd `seed`, most payoffs are 0."""
    rng = np.random.default_rng([seed, 1])

    def sparsify_payoffs(node):
        if isinstance(node, tuple):
            return (*node[:2], [sparsify_payoffs(child) for child in node[2]])
        return abs(node) * (rng.random() < 0.12)

    tree = generate_tree(seed, int(rng.integers(3, 8)), int(rng.integers(1, 5)))
    return build_problem(sparsify_payoffs(tree) if seed % 2 else tree)
