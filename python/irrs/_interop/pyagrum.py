"""Converts a pyAgrum influence diagram to a `Problem`."""

from typing import Any

import numpy as np

from irrs._api.problem import Problem
from irrs._builders.influence_diagram import Variable, build_diagram_problem
from irrs._runtime import validation
from irrs._runtime.errors import InputError


def _import_pyagrum() -> Any:
    try:
        import pyagrum.influence_diagram
    except ImportError:
        raise InputError("from_pyagrum needs pyAgrum; run: pip install pyagrum") from None
    return pyagrum.influence_diagram


def _read_variable(diagram: Any, node: int) -> Variable:
    name = diagram.variable(node).name()
    values = tuple(diagram.variable(node).labels())
    parents = tuple(diagram.variable(parent).name() for parent in sorted(diagram.parents(node)))
    if diagram.isDecisionNode(node):
        return Variable(name, "decision", values, parents, np.zeros(0))
    is_utility = diagram.isUtilityNode(node)
    tensor = diagram.utility(node) if is_utility else diagram.cpt(node)
    # pyAgrum lists a tensor's variables from the last axis to the first.
    axes = list(reversed(tensor.names))
    table = np.asarray(tensor.toarray(), float).transpose(
        [axes.index(axis_name) for axis_name in (*parents, name)]
    )
    return Variable(name, "utility" if is_utility else "chance", values, parents, table)


def from_pyagrum(diagram: Any) -> Problem:
    """Return the problem for a pyAgrum `InfluenceDiagram`.

    Each utility node is a payoff, and their sum is maximised. A decision observes only its parents,
    and does not implicitly observe earlier decisions. A decision has an infoset, such as "treat |
    test=positive", for each reachable assignment of its parents.
    """
    if not isinstance(diagram, _import_pyagrum().InfluenceDiagram):
        raise validation.make_argument_error("diagram", "a pyAgrum InfluenceDiagram", diagram)
    variables = (_read_variable(diagram, node) for node in diagram.topologicalOrder())
    return build_diagram_problem(
        {variable.name: variable for variable in variables}, normalize=False, max_nodes=None
    )
