"""Benchmarks one gradient in irrs, Gambit and OpenSpiel, on an instance small enough for all."""

import numpy as np
import pytest

import irrs

pytestmark = [pytest.mark.full, pytest.mark.benchmark(group="peers")]


@pytest.fixture(scope="module")
def problem():
    return irrs.generate.random((5, 9), seed=0)


@pytest.fixture(scope="module")
def path(problem, tmp_path_factory):
    problem.save(path := tmp_path_factory.mktemp("peers") / "problem.efg")
    return path


def test_irrs(benchmark, problem):
    strategy = problem.uniform_strategy()
    assert benchmark(problem.gradient, strategy) == pytest.approx(
        problem._data.native.compute_reference_gradient(strategy)["gradient"]
    )


def test_pygambit(benchmark, problem, path):
    game = pytest.importorskip("pygambit").read_efg(str(path))

    # A profile caches its values, so each round needs a new one.
    action_values = benchmark(lambda: game.mixed_behavior_profile().action_values)
    # Gambit divides by the infoset's reach probability, so both gradients are normalised.
    irrs_gradients = np.split(
        problem.gradient(problem.uniform_strategy()), problem._data.action_offsets[1:]
    )
    gambit_gradients = [np.array([value for _, value in infoset]) for _, infoset in action_values]
    expected, actual = (
        np.concatenate([gradient / gradient.sum() for gradient in gradients])
        for gradients in (gambit_gradients, irrs_gradients)
    )
    assert np.sort(expected) == pytest.approx(np.sort(actual))


def test_openspiel(benchmark, problem, path):
    pyspiel = pytest.importorskip("pyspiel")
    from open_spiel.python import policy
    from open_spiel.python.algorithms.action_value import TreeWalkCalculator

    game = pyspiel.load_efg_game(path.read_text())
    uniform_policy = policy.UniformRandomPolicy(game)

    def compute_gradient():
        calculator = TreeWalkCalculator(game)
        calculator.compute_all_states_action_values([uniform_policy])
        return calculator.weighted_action_values

    openspiel_gradient = [
        value[0] for infoset in benchmark(compute_gradient).values() for value in infoset.values()
    ]
    assert np.sort(openspiel_gradient) == pytest.approx(
        np.sort(problem.gradient(problem.uniform_strategy()))
    )
