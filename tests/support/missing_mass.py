"""Chance nodes whose probabilities sum to less than 1.

LiteEFG files and stored problems can have them, but `irrs.chance` rejects them.
"""

from irrs._builders.nodes import InnerNode, coerce_node


def make_chance_node(outcomes):
    """`outcomes` are pairs of a probability and a node, in a list or in a mapping from names."""
    outcomes_by_name = outcomes if isinstance(outcomes, dict) else dict(enumerate(outcomes, 1))
    children = tuple(coerce_node("outcome", child) for _, child in outcomes_by_name.values())
    probabilities = tuple(float(probability) for probability, _ in outcomes_by_name.values())
    return InnerNode(None, tuple(map(str, outcomes_by_name)), children, probabilities)
