"""Tests against optima from the literature, on the problems in `support.models`."""

import numpy as np
import pytest

import irrs
from support import models, pomdps


@pytest.fixture
def dec_tiger_path(tmp_path):
    (tmp_path / "team.dpomdp").write_text(pomdps.format_model(models.make_dec_tiger(), 1))
    return tmp_path / "team.dpomdp"


@pytest.mark.parametrize(("horizon", "optimum"), [(2, -4), (3, 5.190812), (4, 4.802755)])
def test_dec_tiger_optimum_is_proved(dec_tiger_path, horizon, optimum):
    proof = irrs.solve_global(irrs.load(dec_tiger_path, horizon=horizon, memory="all"))
    assert (proof.status, proof.value) == ("optimal", pytest.approx(optimum, abs=1e-6))


def test_infinite_horizon_tiger_reaches_published_value():
    problem = irrs.from_pomdp(*models.make_tiger().arrays, discount=0.95, memory=5)
    assert irrs.solve(problem).value == pytest.approx(19.3714, abs=1e-4)


def test_horizon_7_tiger_reaches_published_value():
    problem = irrs.from_pomdp(*models.make_tiger().arrays, discount=0.95, horizon=7, memory="all")
    assert irrs.solve(problem, seeds=1).value == pytest.approx(4.584266, abs=1e-6)


@pytest.mark.parametrize("seed", range(25))
def test_full_observation_history_matches_belief_recursion(seed):
    model = pomdps.generate_model(seed)
    problem = irrs.from_pomdp(*model.arrays, discount=0.9, horizon=5, memory="all")
    optimum = pomdps.compute_belief_optimum(model, model.start, 0.9, 5)
    assert irrs.solve(problem, seeds=1).value == pytest.approx(optimum, abs=1e-12)


def test_undiscounted_frozen_lake_is_solved():
    problem = irrs.from_pomdp(*models.make_frozen_lake().arrays)
    result, proof = irrs.solve(problem), irrs.solve_global(problem)
    assert (result.value, proof.bound) == pytest.approx((14 / 17,) * 2, abs=1e-9)
    assert proof.status == "optimal"
    assert np.isin(result.x, [0, 1]).reshape(-1, 4).all(axis=1).sum() >= 11


@pytest.mark.parametrize(
    "method", ["auto", "rm", "rm+", "prm", "prm+", "pgd_1e-2", "optgd_1e-2", "ams"]
)
def test_switched_corridor_is_solved_despite_infinite_cost_of_pure_strategies(method):
    problem = irrs.from_pomdp(*models.make_switched_corridor().arrays)
    assert problem.value([0, 1, 0, 1]) == -np.inf
    assert irrs.solve(problem, method).value == pytest.approx(-6 - 2 * 6**0.5, abs=1e-6)


def test_switched_corridor_optimum_is_proved():
    proof = irrs.solve_global(irrs.from_pomdp(*models.make_switched_corridor().arrays))
    assert (proof.status, proof.value) == ("optimal", pytest.approx(-10.89898, abs=1e-5))
