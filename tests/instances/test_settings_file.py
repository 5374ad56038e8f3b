"""YAML settings files for the instance generators."""

import pytest

import irrs
from irrs import generate
from irrs._instances.settings_file import read_settings_spec

SIMULATION_YAML = """\
scenarios: 2
decision_node_branching: {width: 2, method: exact}
testing: {method: chance, sim_reroll_prob: 5e-1, num_tests_max: 3}
reality: {method: chance, real_reroll_prob: 0.25, num_deploy_max: 2}
payoffs: {screened: -1, good_in_real_bounds: [0, 1], bad_in_real_bounds: '[2, 3]'}
"""
DETECTION_YAML = """\
graph: {distribution: gnm, parameter_list: [7, 15]}
num_rounds_max: 2
communities:
  method: random
  num_samples: 30
  num_communities_bounds: [1, 2]
  community_size_bounds: [2, 3]
  valuation_bounds: [4, 5]
"""
RANDOM_YAML = """\
tree_nodes: {depth: [3, 5], chance_presence: 0.4}
chance: {width: [2, 3]}
decision_node_branching: {width: [2, 4]}
infosets: {method: exact, proportion: log, factor: 2}
"""


@pytest.fixture
def build_from_yaml(tmp_path):
    def build_from_yaml(text, encoding="utf-8"):
        (tmp_path / "a.yaml").write_text(text, encoding=encoding)
        return read_settings_spec(str(tmp_path / "a.yaml")).build()

    return build_from_yaml


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_settings_build_published_constructions(build_from_yaml, encoding):
    expected = {
        SIMULATION_YAML: generate.simulation(
            2,
            3,
            2,
            test_probability=0.5,
            redeploy_probability=0.25,
            good_range=(0, 1),
            bad_range=(2, 3),
            screening_payoff=-1,
            published=True,
        ),
        DETECTION_YAML: generate.detection(
            generate.Gnm(7, 15), 2, subgroups=(1, 2), placements=30, sizes=(2, 3), values=(4, 5)
        ),
        RANDOM_YAML: generate.random(
            (3, 5),
            chance_probability=0.4,
            actions=(2, 4),
            chance_actions=(2, 3),
            infoset_size="log",
            infoset_factor=2,
            infoset_spread=0,
            published=True,
        ),
    }
    for text, problem in expected.items():
        assert build_from_yaml(text, encoding).fingerprint == problem.fingerprint


def test_subgroup_count_varies_within_bounds(build_from_yaml):
    [root] = build_from_yaml(DETECTION_YAML)._data.native.collect_top_nodes(1, 0, lambda *_: None)
    placements = root["actions"]
    assert {placement.count("(") for placement in placements} == {1, 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            SIMULATION_YAML.replace("num_tests_max", "num_test_max"),
            "'testing.num_test_max'. Did you mean 'testing.num_tests_max'",
        ),
        (SIMULATION_YAML + "colour: red", "unknown key 'colour'"),
        (
            SIMULATION_YAML.replace("method: chance", "method: deterministic"),
            "testing.method: must be",
        ),
        (DETECTION_YAML.replace("num_rounds_max: 2", ""), "num_rounds_max is missing"),
        (DETECTION_YAML.replace("[7, 15]", "7"), "graph.parameter_list: must be a list of two"),
        (RANDOM_YAML + "payoffs: [", "not valid YAML.*line 5"),
        ("a: &x [1]\nb: *x", "alias"),
        ("", "must be a mapping"),
        ("a: 1\nb: !!bool x", "is invalid for its YAML tag, in line 2"),
        ("a: !!timestamp x", "is invalid for its YAML tag, in line 1"),
    ],
)
def test_invalid_settings_are_rejected(build_from_yaml, text, message):
    with pytest.raises(irrs.InputError, match=rf"a\.yaml: .*{message}"):
        build_from_yaml(text)


def test_exponent_without_decimal_point_parses_as_number_in_list(build_from_yaml):
    problems = (
        build_from_yaml(SIMULATION_YAML.replace("[0, 1]", f"[{lower_bound}, 1]"))
        for lower_bound in ("1e-3", "0.001")
    )
    assert len({problem.fingerprint for problem in problems}) == 1


def test_experiment_accepts_reference_settings_files(reference_directory, tmp_path):
    paths = sorted((reference_directory / "generators").glob("*.yaml"))
    experiment = irrs.bench.Experiment(instances=paths, methods=["rm+"], seeds=1, max_iter=5)
    results = irrs.bench.run(experiment, tmp_path)
    assert (results.instances.height, results.failures) == (4, [])
    assert results.instances["nodes"][2:].to_list() == [
        15,
        generate.simulation(3, 4, 2, published=True).num_nodes,
    ]


@pytest.mark.parametrize(
    ("suffix", "message"),
    [
        ("# café\n", "line 6: byte 0xe9 is not valid UTF-8"),
        ("# \x1b\n", "line 6: .*U.001B"),
        ("scenarios: 3\n", "line 6: duplicate key 'scenarios'"),
    ],
)
def test_invalid_bytes_and_duplicate_keys_report_line(build_from_yaml, suffix, message):
    with pytest.raises(irrs.InputError, match=message):
        build_from_yaml(SIMULATION_YAML + suffix, "cp1252")
