"""Tests that problem files and pickles from release 0.4 onwards load with unchanged semantics."""

import gzip
import io
import math
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import irrs

RELEASE_DIRECTORY = Path(__file__).parent / "fixtures" / "release-0.4"
# The optimum that release 0.4 computed for each stored problem.
OPTIMA = {
    "forgetful-adversary": -0.5,
    "recalling-adversary": -0.75,
    "first-payoff": 20,
    "first-payoff-constrained": 10,
    "missing-mass": -99,
    "large-payoff": 2,
    "worst-of": 0.75,
    "memory": 4,
}
ANSWER_VALUES = {
    "merged_result": 1,
    "result": 4 / 3,
    "first_order_result": 4 / 3,
    "proof": 0.1,
    "infeasible_proof": -math.inf,
    "frontier": 4,
    "local_guarantee": -0.5,
    "proved_guarantee": -0.5,
    "evaluated_guarantee": -0.5,
    "controller_guarantee": 4,
}

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


PICKLES = [
    RELEASE_DIRECTORY / "objects.pickle.gz",
    RELEASE_DIRECTORY / "other-objects.pickle.gz",
    RELEASE_DIRECTORY.parent / "objects-version-1.pickle.gz",
]


def load_pickle(path):
    return pickle.loads(gzip.decompress(path.read_bytes()))


@pytest.fixture(scope="module", params=["original", "round trip", "version 1"])
def objects(request):
    if request.param == "version 1":
        return load_pickle(PICKLES[2])
    loaded = load_pickle(PICKLES[0]) | load_pickle(PICKLES[1])
    return loaded if request.param == "original" else pickle.loads(pickle.dumps(loaded))


@pytest.mark.parametrize(
    "name",
    [
        *(f"{name}.npz" for name in OPTIMA),
        "missing-mass.efg",
        "missing-mass.txt",
        "first-payoff.efg",
    ],
)
def test_problem_file_keeps_its_optimum(name, tmp_path):
    problem = irrs.load(RELEASE_DIRECTORY / name)
    problem.save(tmp_path / "copy.npz")
    for loaded in problem, irrs.load(tmp_path / "copy.npz"):
        assert irrs.solve_global(loaded).value == approx(OPTIMA[Path(name).stem], abs=1e-5)


def test_writer_produces_one_format_version(tmp_path):
    for name in OPTIMA:
        irrs.load(RELEASE_DIRECTORY / f"{name}.npz").save(tmp_path / "copy.npz")
        assert np.load(tmp_path / "copy.npz")["version"].tolist() == [7]


def test_version_7_preserves_unspecified_objective_and_recall(fixture_directory):
    problem = irrs.load(fixture_directory / "version-7.npz")
    with pytest.raises(irrs.InputError, match="maximize"):
        irrs.solve(problem)
    with pytest.raises(irrs.InputError, match="recall"):
        irrs.solve(problem.maximize("gain"))
    assert irrs.solve(problem.maximize("gain").against("Z", recall=True)).value == approx(-0.75)


def test_figure_loads_under_its_release_0_4_names():
    """A stored fixture would depend on the version of matplotlib."""
    figure = irrs.solve(irrs.examples.absentminded_driver()).plot()
    pickled = pickle.dumps(figure, protocol=3)
    for new, old in (b"StandaloneFigure", b"Picture"), (b"_format_power_of_ten", b"_power_of_ten"):
        pickled = pickled.replace(
            b"irrs._plotting.style\n%b\n" % new, b"irrs._views.style\n%b\n" % old
        )
    assert b"irrs._plotting" not in pickled and pickled.count(b"irrs._views.style") == 2
    assert pickle.loads(pickled)._repr_png_() == figure._repr_png_()


def test_pickled_problems_keep_their_optima(objects):
    optima = {name: irrs.solve_global(p).value for name, p in objects["problems"].items()}
    assert optima == approx(OPTIMA, abs=1e-5)


@pytest.mark.parametrize(("name", "expected"), ANSWER_VALUES.items())
def test_pickled_answer_keeps_its_value_and_strategy(objects, name, expected, tmp_path):
    answer = objects[name]
    assert isinstance(answer, irrs.Answer) and answer.status in repr(answer)
    assert (answer.value, answer.controller().value) == approx((expected, expected), abs=1e-5)
    assert answer.strategy.columns == ["infoset", "action", "probability"]
    answer.save(tmp_path / "answer.json")


def test_pickled_answers_keep_their_tables(objects):
    assert objects["result"].runs["seed"].to_list() == [0, 1]
    assert objects["first_order_result"].trace["iteration"].max() >= 26
    assert objects["frontier"].effort["memory"].to_list() == [1, 2]
    assert objects["proved_guarantee"].response.height == 4
    assert objects["controller_guarantee"].models["value"].to_list() == approx([4, 4])
    assert objects["tradeoff"].controller(at_most=0.25).value == approx(0.25)


def test_pickled_abstraction_can_be_unmerged(objects):
    table = objects["merged"].unmerge(objects["merged_result"])
    assert set(table["infoset"]) == {"shown red", "shown black"}


@pytest.mark.parametrize("name", ["controller", "loaded_controller"])
def test_pickled_controller_selects_expected_actions(objects, name):
    player = objects[name].start()
    assert [player.act("junction"), player.act("junction")] == ["continue", "exit"]
    assert irrs.examples.absentminded_driver().value(objects[name]) == 4


def test_pickled_value_objects_equal_new_instances(objects):
    driver = irrs.examples.absentminded_driver()
    assert (objects["infosets"], objects["witness"]) == (driver.infosets, driver.witness)
    assert str(objects["polynomial"]) == str(driver.to_polynomial())
    assert objects["method"] == irrs.AMSGrad(0.1, 0.9, 0.999)
    for method in objects["methods"]:
        assert irrs.solve(driver, method, seeds=1, max_iter=1).method == method.name


def test_pickled_experiment_and_results_load(objects):
    assert isinstance(objects["experiment"], irrs.bench.Experiment)
    assert objects["experiment"].methods == ["rm+", irrs.PGD(0.1)]
    assert isinstance(objects["results"], irrs.bench.Results)
    assert objects["results"].table["value"].to_list() == approx([4 / 3, 4 / 3])


def test_pickled_player_continues_its_episode(objects):
    assert isinstance(objects["player"], irrs.Player)
    assert objects["player"].act("junction") == "exit"


def test_pickled_error_and_generator_argument_load(objects):
    assert isinstance(objects["error"], irrs.InputError)
    assert str(objects["error"]) == "tol: must be a finite number of at least 0, not -1"
    assert objects["graph"] == irrs.generate.Grid(2, 3)


def test_pickled_node_builds():
    assert irrs.solve(irrs.build(load_pickle(PICKLES[1])["node"])).value == approx(3)


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: path.name)
def test_pickle_loads_before_irrs_is_imported(path):
    script = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    subprocess.run(
        [sys.executable, "-c", script], input=gzip.decompress(path.read_bytes()), check=True
    )


def test_new_pickle_names_only_public_classes(objects):
    names = set()

    class RecordingUnpickler(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    content = pickle.dumps({key: value for key, value in objects.items() if key != "node"})
    RecordingUnpickler(io.BytesIO(content)).load()
    assert "irrs.Problem" in names
    assert [name for name in names if name.startswith("irrs") and "._" in name] == []


def test_objects_of_one_pickle_share_their_problem():
    problem = irrs.examples.absentminded_driver()
    problem, answer = pickle.loads(pickle.dumps((problem, irrs.solve(problem))))
    assert answer._data is problem._data


def test_pickle_of_a_newer_version_is_rejected(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("irrs._runtime.pickling.STATE_VERSION", 2)
        content = pickle.dumps(irrs.examples.absentminded_driver())
    with pytest.raises(pickle.UnpicklingError, match="upgrade irrs"):
        pickle.loads(content)
