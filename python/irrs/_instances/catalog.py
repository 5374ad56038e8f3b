"""The generator parameters of the suite's named instances, and the parser for sizes such as 23m.

scripts/suite_seeds.py implements the rule that selected the seeds.
"""

import random
import re
from collections.abc import Iterable
from typing import Literal, NamedTuple

from irrs._instances.generator_spec import GeneratorSpec
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs.generate import Gnm, Gnp, Grid


class _Simulation(NamedTuple):
    scenarios: int
    tests: int
    deployments: int
    seed: int


class _RandomGraph(NamedTuple):
    model: Literal["gnm", "gnp"]
    vertex_count: int


class _Detection(NamedTuple):
    graph: Grid | _RandomGraph
    rounds: int
    placements: int
    seed: int


class _RandomTree(NamedTuple):
    depth: tuple[int, int]
    infoset_factor: float
    seed: int


# Each table is keyed by the size in the instance's name.
_SIMULATION_INSTANCES = {
    "245": _Simulation(scenarios=1, tests=7, deployments=3, seed=0),
    "438": _Simulation(scenarios=1, tests=6, deployments=4, seed=1),
    "759": _Simulation(scenarios=1, tests=5, deployments=5, seed=2),
    "3k": _Simulation(scenarios=2, tests=7, deployments=3, seed=3),
    "7k": _Simulation(scenarios=2, tests=6, deployments=4, seed=4),
    "13k": _Simulation(scenarios=2, tests=5, deployments=5, seed=5),
    "34k": _Simulation(scenarios=2, tests=9, deployments=5, seed=6),
    "66k": _Simulation(scenarios=2, tests=8, deployments=6, seed=7),
    "105k": _Simulation(scenarios=3, tests=8, deployments=4, seed=8),
    "125k": _Simulation(scenarios=2, tests=7, deployments=7, seed=9),
    "226k": _Simulation(scenarios=3, tests=7, deployments=5, seed=10),
    "415k": _Simulation(scenarios=3, tests=9, deployments=5, seed=11),
    "441k": _Simulation(scenarios=3, tests=6, deployments=6, seed=12),
    "540k": _Simulation(scenarios=3, tests=10, deployments=5, seed=13),
    "866k": _Simulation(scenarios=3, tests=8, deployments=6, seed=14),
    "1m": _Simulation(scenarios=3, tests=9, deployments=6, seed=15),
    "1.7m": _Simulation(scenarios=3, tests=7, deployments=7, seed=16),
    "1.9m": _Simulation(scenarios=3, tests=11, deployments=6, seed=17),
    "2.3m": _Simulation(scenarios=3, tests=8, deployments=7, seed=18),
    "4m": _Simulation(scenarios=3, tests=10, deployments=7, seed=19),
}
_DETECTION_INSTANCES = {
    "86": _Detection(Grid(3, 3), rounds=2, placements=1, seed=20),
    "105": _Detection(_RandomGraph("gnm", 10), rounds=2, placements=1, seed=21),
    "1k": _Detection(Grid(3, 3), rounds=3, placements=2, seed=22),
    "1.8k": _Detection(_RandomGraph("gnm", 10), rounds=3, placements=2, seed=23),
    "2.0k": _Detection(_RandomGraph("gnp", 10), rounds=3, placements=2, seed=34),
    "8k": _Detection(Grid(4, 3), rounds=3, placements=5, seed=35),
    "10.6k": _Detection(_RandomGraph("gnm", 13), rounds=3, placements=5, seed=24),
    "10.7k": _Detection(_RandomGraph("gnp", 13), rounds=3, placements=5, seed=25),
    "86k": _Detection(Grid(3, 3), rounds=4, placements=17, seed=26),
    "130k": _Detection(_RandomGraph("gnm", 10), rounds=4, placements=17, seed=63),
    "139k": _Detection(_RandomGraph("gnp", 10), rounds=4, placements=17, seed=27),
    "718k": _Detection(Grid(4, 3), rounds=4, placements=40, seed=28),
    "1.002m": _Detection(_RandomGraph("gnm", 13), rounds=4, placements=40, seed=29),
    "1.008m": _Detection(_RandomGraph("gnp", 13), rounds=4, placements=40, seed=30),
    "2.1m": _Detection(_RandomGraph("gnm", 11), rounds=5, placements=20, seed=43),
    "2.2m": _Detection(_RandomGraph("gnp", 11), rounds=5, placements=20, seed=46),
    "3.8m": _Detection(Grid(3, 4), rounds=5, placements=20, seed=31),
    "4.0m": _Detection(Grid(3, 4), rounds=5, placements=23, seed=678),
    "4.1m": _Detection(_RandomGraph("gnm", 12), rounds=5, placements=23, seed=45),
    "4.2m": _Detection(_RandomGraph("gnp", 12), rounds=5, placements=23, seed=33),
    "9m": _Detection(_RandomGraph("gnm", 11), rounds=6, placements=10, seed=60),
    "10m": _Detection(_RandomGraph("gnp", 11), rounds=6, placements=10, seed=38),
    "18m": _Detection(Grid(3, 4), rounds=6, placements=10, seed=44),
}
_RANDOM_INSTANCES = {
    "7k": _RandomTree(depth=(4, 8), infoset_factor=0.5, seed=124),
    "11.9k": _RandomTree(depth=(4, 8), infoset_factor=1.0, seed=53),
    "12.2k": _RandomTree(depth=(4, 8), infoset_factor=1.5, seed=65),
    "24k": _RandomTree(depth=(5, 9), infoset_factor=0.5, seed=177),
    "35k": _RandomTree(depth=(5, 9), infoset_factor=1.0, seed=40),
    "42k": _RandomTree(depth=(5, 9), infoset_factor=1.5, seed=74),
    "165k": _RandomTree(depth=(6, 10), infoset_factor=0.5, seed=36),
    "179k": _RandomTree(depth=(6, 10), infoset_factor=1.0, seed=49),
    "198k": _RandomTree(depth=(6, 10), infoset_factor=1.5, seed=109),
    "1.2m": _RandomTree(depth=(7, 12), infoset_factor=0.5, seed=103),
    "1.3m": _RandomTree(depth=(7, 12), infoset_factor=1.0, seed=92),
    "2m": _RandomTree(depth=(7, 12), infoset_factor=1.5, seed=20683),
    "4m": _RandomTree(depth=(8, 13), infoset_factor=0.5, seed=37),
    "6m": _RandomTree(depth=(8, 13), infoset_factor=1.0, seed=73),
    "7m": _RandomTree(depth=(8, 13), infoset_factor=1.5, seed=52),
    "13m": _RandomTree(depth=(9, 14), infoset_factor=0.5, seed=98),
    "18m": _RandomTree(depth=(9, 14), infoset_factor=1.0, seed=108),
    "23m": _RandomTree(depth=(9, 14), infoset_factor=1.5, seed=47),
}


def names() -> list[str]:
    """Return the names of all instances, grouped by family and in increasing size."""
    tables: dict[str, Iterable[str]] = {
        "Sim": _SIMULATION_INSTANCES,
        "Det": _DETECTION_INSTANCES,
        "Rand": _RANDOM_INSTANCES,
    }
    return [f"{family}-{size}" for family, table in tables.items() for size in table]


def find_canonical_name(name: object) -> str | None:
    return next((entry for entry in names() if entry.lower() == str(name).lower()), None)


def make_not_found_error(entry: str) -> InputError:
    """Return the error for an `entry` that is neither a file nor a named instance."""
    if entry.lower().startswith(("sim-", "det-", "rand-")):
        return validation.make_unknown_name_error("instance", entry, names())
    return InputError("there is no such file, and no instance of that name", location=entry)


def parse_size(text: object) -> int:
    """Return the node count that `text`, such as 23m, 23M or 23000000, denotes."""
    match = re.fullmatch(
        r"(\d{1,15}(?:\.\d+)?(?:e\d)?)([kmb]?)", re.sub("[_,](?=[0-9]{3})", "", str(text).lower())
    )
    if not match or (size := round(float(match[1]) * 1000 ** " kmb".index(match[2] or " "))) < 1:
        raise validation.make_argument_error("nodes", "a size such as 5000, 86k or 23m", text)
    return int(size)


def parse_max_nodes(text: object) -> int | None:
    return None if text is None else parse_size(text)


def get_nominal_size(name: str) -> int:
    return parse_size(name.partition("-")[2])


def _make_graph(graph_spec: Grid | _RandomGraph, seed: int) -> Grid | Gnp | Gnm:
    if isinstance(graph_spec, Grid):
        return graph_spec
    # `random()` is the only method whose sequence Python guarantees across versions.
    sample = random.Random(seed).random()
    vertex_count = graph_spec.vertex_count
    if graph_spec.model == "gnp":
        return Gnp(vertex_count, 0.2 + 0.2 * sample)
    return Gnm(
        vertex_count,
        min(vertex_count * (3 + int(3 * sample)), vertex_count * (vertex_count - 1) // 2),
    )


def get_instance_spec(name: str, seed_override: int | None = None) -> GeneratorSpec:
    canonical_name = find_canonical_name(name)
    if canonical_name is None:
        raise validation.make_unknown_name_error("instance", name, names())
    family, size = canonical_name.lower().split("-")
    arguments: dict[str, object]
    if family == "sim":
        scenarios, tests, deployments, seed = _SIMULATION_INSTANCES[size]
        arguments = {
            "scenarios": scenarios,
            "tests": tests,
            "deployments": deployments,
            "published": True,
        }
    elif family == "det":
        graph_spec, rounds, placements, seed = _DETECTION_INSTANCES[size]
        graph = _make_graph(graph_spec, seed if seed_override is None else seed_override)
        arguments = {"graph": graph, "rounds": rounds, "placements": placements}
    else:
        depth, infoset_factor, seed = _RANDOM_INSTANCES[size]
        arguments = {"depth": depth, "infoset_factor": infoset_factor, "published": True}
    return GeneratorSpec(
        family, arguments | {"seed": seed if seed_override is None else seed_override}
    )
