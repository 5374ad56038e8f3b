"""Finds the named instance of a family and size, or generator parameters of a similar size."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from irrs._core import check_tree_size
from irrs._instances.catalog import get_instance_spec, get_nominal_size, names
from irrs._instances.generator_spec import GeneratorSpec
from irrs._runtime.errors import InputError
from irrs.generate import Grid

# The search stops once |log(node count / target)| is at most this tolerance.
LOG_SIZE_TOLERANCE = 0.03
RANDOM_SEED_COUNT = 25


class NamedSpec(NamedTuple):
    name: str
    spec: GeneratorSpec


def _iterate_simulation_candidates(_: int) -> Iterator[GeneratorSpec]:
    for scenarios, tests, deployments in itertools.product(
        (3, 2, 4, 1), range(1, 15), range(1, 11)
    ):
        yield GeneratorSpec(
            "sim",
            {"scenarios": scenarios, "tests": tests, "deployments": deployments, "published": True},
        )


def _iterate_detection_candidates(target_nodes: int) -> Iterator[GeneratorSpec]:
    for rounds, grid in itertools.product(
        [*range(8, 0, -1), *range(9, 20)], (Grid(3, 4), Grid(3, 3))
    ):
        arguments = {"graph": grid, "rounds": rounds}
        nodes_per_placement = (
            GeneratorSpec("det", arguments | {"placements": 20}).count_nodes() / 20
        )
        placements = round(target_nodes / nodes_per_placement)
        if placements <= 200 and (placements >= 5 or target_nodes < 10_000):
            for seed in range(3):
                yield GeneratorSpec(
                    "det", arguments | {"placements": max(placements, 1), "seed": seed}
                )


def _iterate_random_candidates(target_nodes: int) -> Iterator[GeneratorSpec]:
    def compute_log_error(depth: tuple[int, int]) -> float:
        min_depth, max_depth = depth
        expected_nodes = 1.0
        for level in reversed(range(max_depth)):
            expected_nodes = 1 + 4 * expected_nodes * (
                1 - max(level + 1 - min_depth, 0) / (max_depth + 1 - min_depth)
            )
        return abs(math.log(expected_nodes / target_nodes))

    depth = min(
        ((min_depth, min_depth + span) for min_depth in range(1, 16) for span in range(1, 8)),
        key=compute_log_error,
    )
    for seed in range(RANDOM_SEED_COUNT):
        yield GeneratorSpec("rand", {"depth": depth, "published": True, "seed": seed})


def _select_closest_spec(
    candidates: Iterable[GeneratorSpec], target_nodes: int, max_nodes: int | None
) -> GeneratorSpec:
    best_spec = None
    min_log_error = math.inf
    last_error = InputError(f"no generator parameters produce approximately {target_nodes:,} nodes")
    for spec in candidates:
        if max_nodes is not None:
            spec.arguments["max_nodes"] = max_nodes
        try:
            node_count = spec.count_nodes()
        except InputError as error:
            last_error = error
            continue
        if (
            node_count <= (max_nodes or math.inf)
            and (log_error := abs(math.log(node_count / target_nodes))) < min_log_error
        ):
            best_spec = spec
            min_log_error = log_error
        if min_log_error <= LOG_SIZE_TOLERANCE:
            break
    if best_spec is None:
        raise last_error
    return best_spec


def find_nearest_instance(
    family: str, target_nodes: int, max_nodes: int | None = None
) -> NamedSpec:
    """Return the name and spec of an instance with approximately `target_nodes` nodes.

    A name outside the suite contains a tilde, as in Rand~5000.
    """
    for name in names():
        if name.lower().startswith(family) and get_nominal_size(name) == target_nodes:
            return NamedSpec(name, get_instance_spec(name))
    if family == "rand" or target_nodes > (max_nodes or math.inf):
        check_tree_size(target_nodes, max_nodes)
    iterate_candidates = {
        "sim": _iterate_simulation_candidates,
        "det": _iterate_detection_candidates,
        "rand": _iterate_random_candidates,
    }[family]
    spec = _select_closest_spec(iterate_candidates(target_nodes), target_nodes, max_nodes)
    return NamedSpec(f"{family.title()}~{target_nodes}", spec)
