"""The 61 named instances: the paper's names, parameters and sizes, with seeds specific to irrs."""

from irrs._api.problem import Problem
from irrs._instances.catalog import get_instance_spec, names

__all__ = ["load", "names"]


def load(name: str) -> Problem:
    """Generate the instance `name`, such as "Rand-23m"."""
    return get_instance_spec(name).build()
