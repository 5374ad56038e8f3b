"""Prints the seed of each named instance, by the rule in docs/contributing/experiments.md."""

import itertools
from collections.abc import Iterator

import irrs
from irrs import suite
from irrs._instances.catalog import get_instance_spec, get_nominal_size

INSTANCES_WITH_CHANCE_ROOT = {"Rand-7k", "Rand-24k", "Rand-42k", "Rand-13m"}


def is_valid_seed(name: str, seed: int) -> bool:
    family = name.partition("-")[0]
    if family == "Sim":
        return True
    spec = get_instance_spec(name, seed)
    try:
        node_count = spec.count_nodes()
    except irrs.InputError:
        return False
    if name == "Det-1k":
        return node_count < 1500
    if abs(node_count / get_nominal_size(name) - 1) > 0.03:
        return False
    if family == "Det":
        return True
    root_infoset = spec.build()._data.native.collect_top_nodes(1, 0, lambda *_: None)[0]["infoset"]
    return (root_infoset is None) == (name in INSTANCES_WITH_CHANCE_ROOT)


def generate_seeds() -> Iterator[tuple[str, int]]:
    used_seeds = set()
    for name in suite.names():
        seed = next(
            seed
            for seed in itertools.count()
            if seed not in used_seeds and is_valid_seed(name, seed)
        )
        used_seeds.add(seed)
        yield name, seed


if __name__ == "__main__":
    for name, seed in generate_seeds():
        print(name, seed, flush=True)
