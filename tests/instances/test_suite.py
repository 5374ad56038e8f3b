"""Sizes, fingerprints and seeds of the benchmark suite's instances."""

import itertools

import pytest

import irrs
import suite_seeds
from irrs import suite
from irrs._instances.catalog import get_instance_spec, get_nominal_size
from irrs.bench._best_known import load_best_known

SIMULATION_NODE_COUNTS = [245, 438, 759, 3302, 6823, 12844, 33648, 66409, 105388, 124550, 226402]
SIMULATION_NODE_COUNTS += [
    415083,
    440718,
    539614,
    865708,
    1154283,
    1674082,
    1909828,
    2301868,
    3989918,
]


@pytest.mark.parametrize(("index", "name"), list(enumerate(suite.names())))
@pytest.mark.long
def test_instance_has_expected_size_and_pinned_fingerprint(index, name):
    problem = suite.load(name)
    assert problem.num_nodes == get_instance_spec(name).count_nodes()
    assert problem.fingerprint == load_best_known()[name].fingerprint
    if name.startswith("Sim"):
        assert problem.num_nodes == SIMULATION_NODE_COUNTS[index]
    elif name != "Det-1k":
        assert problem.num_nodes == pytest.approx(get_nominal_size(name), rel=0.03)


def test_seeds_match_selection_script():
    """Seed selection takes minutes for the nine largest instances, so the test omits them."""
    seeds = {name: get_instance_spec(name).arguments["seed"] for name in suite.names()}
    assert len(set(seeds.values())) == 61
    assert list(itertools.islice(suite_seeds.generate_seeds(), 52)) == list(seeds.items())[:52]


def test_unknown_name_error_lists_valid_names():
    with pytest.raises(irrs.InputError, match=r"Did you mean 'Rand-23m'.*Sim-245"):
        suite.load("Rand-23")
