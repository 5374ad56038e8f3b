"""A generator with its arguments: a compact form of an instance, for printing and for workers."""

import inspect
from dataclasses import dataclass
from typing import Any

from irrs import generate
from irrs._api.problem import Problem
from irrs._runtime.progress import Progress

GENERATOR_NAMES = {"sim": "simulation", "det": "detection", "rand": "random"}


@dataclass(frozen=True)
class GeneratorSpec:
    family: str
    arguments: dict[str, Any]

    def __str__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.arguments.items())
        return f"{GENERATOR_NAMES[self.family]}({arguments})"

    def build(self) -> Problem:
        problem: Problem = getattr(generate, GENERATOR_NAMES[self.family])(**self.arguments)
        return problem

    def count_nodes(self) -> float:
        """Return the number of nodes, without building the tree."""
        make_family = inspect.unwrap(getattr(generate, GENERATOR_NAMES[self.family]))
        with Progress("Counting") as progress:
            return float(make_family(**self.arguments).count_nodes(progress))
