"""Tests that each status is valid at any payoff scale and any termination probability."""

import math

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import irrs
from irrs import chance, decision, goto, reward
from support import exact_arithmetic, models, oracle, pomdps

pytestmark = pytest.mark.filterwarnings("ignore:stalled")
SEEDS = st.integers(0, 10**9)
PROBABILITY_GRID = (0, 2**-30, 0.5, 1 - 2**-30, 1)


def assert_result_status_valid(problem, result, tol=1e-6):
    gradient_magnitude = np.abs(problem.gradient(result.x) * result.x).sum()
    assert result.value == pytest.approx(problem.value(result.x), rel=1e-9, abs=1e-300)
    assert (result.status == "stalled") == bool(result.message)
    if result.status == "converged":
        assert problem.gap(result.x) <= max(tol, 1e-12 * gradient_magnitude)
    else:
        assert result.status in ("stalled", "max_iter")
        assert result.gap > tol


def is_proof_status_valid(proof, tol=1e-6):
    max_gap = max(tol, 1e-9 * abs(proof.value))
    is_gap_closed = proof.bound == proof.value or proof.bound - proof.value <= max_gap < math.inf
    needs_message = proof.status == "stalled" or proof.value == -math.inf
    return (proof.status == "optimal") == is_gap_closed and needs_message == bool(proof.message)


@settings(max_examples=60)
@given(SEEDS)
@pytest.mark.long
def test_statuses_are_valid_with_rare_exits_and_mixed_scales(seed):
    model = exact_arithmetic.generate_model(seed)
    problem = exact_arithmetic.to_problem(model)
    result, proof = irrs.solve(problem), irrs.solve_global(problem, time_limit=0.1)
    assert_result_status_valid(problem, result)
    assert is_proof_status_valid(proof)
    for answer in result, proof:
        assert exact_arithmetic.is_close(
            answer.value, exact_arithmetic.compute_value(model, problem, answer.x)
        )
    candidates = [
        result.x,
        proof.x,
        *exact_arithmetic.enumerate_strategies(problem, PROBABILITY_GRID),
    ]
    assert (
        max(exact_arithmetic.compute_value(model, problem, x)[0] for x in candidates) <= proof.bound
    )


@settings(max_examples=60)
@given(SEEDS)
def test_fully_observable_problem_is_solved_exactly(seed):
    model = exact_arithmetic.generate_model(seed, infoset_count=0)
    problem = exact_arithmetic.to_problem(model)
    optimum = max(
        exact_arithmetic.compute_value(model, problem, x)
        for x in exact_arithmetic.enumerate_strategies(problem)
    )
    assert exact_arithmetic.is_close(irrs.solve(problem, seeds=1).value, optimum)
    assert optimum[0] <= irrs.solve_global(problem, time_limit=0.1).bound


def add_penalty_action(tree, penalty):
    """Return `tree` with an additional action of payoff `penalty` at each decision node."""
    if not isinstance(tree, tuple):
        return tree
    kind, node_data, children = tree
    return (
        kind,
        node_data,
        [add_penalty_action(c, penalty) for c in children] + [penalty] * (kind == "decision"),
    )


@settings(max_examples=100)
@given(SEEDS, st.integers(1, 3), st.sampled_from([-1e9, -1e12, -1e18, -1e60]))
def test_big_m_action_preserves_accuracy_in_tree(seed, infoset_count, penalty):
    tree = oracle.generate_tree(seed, 4, infoset_count)
    unpenalized = irrs.solve_global(oracle.build_problem(tree))
    problem = oracle.build_problem(add_penalty_action(tree, penalty))
    proof = irrs.solve_global(problem)
    assert_result_status_valid(problem, irrs.solve(problem))
    assert (proof.status, proof.value) == ("optimal", pytest.approx(unpenalized.value, abs=1e-6))
    assert unpenalized.value - 1e-12 <= proof.bound <= proof.value + 1e-6


@pytest.mark.parametrize("penalty", [-1e12, -1e15])
@pytest.mark.parametrize("horizon", [None, 4])
def test_big_m_action_preserves_accuracy_in_pomdp(penalty, horizon):
    for seed in range(15):
        transitions, observations, rewards, start = pomdps.generate_model(seed).arrays
        options = {"discount": 0.95, "horizon": horizon}
        unpenalized = irrs.solve(
            irrs.from_pomdp(transitions, observations, rewards, start, **options)
        )
        extended_tables = [np.r_[table, table[:1]] for table in (transitions, observations)]
        problem = irrs.from_pomdp(
            *extended_tables, np.r_[rewards, rewards[:1] + penalty], start, **options
        )
        result, proof = irrs.solve(problem), irrs.solve_global(problem, time_limit=0.2)
        assert_result_status_valid(problem, result)
        assert (result.status, is_proof_status_valid(proof)) == ("converged", True)
        assert min(result.value, proof.bound) >= unpenalized.value - 1e-6


def test_big_m_action_preserves_accuracy_in_driver():
    problem = models.build_driver(forbidden=-1e18)
    result, proof = irrs.solve(problem), irrs.solve_global(problem)
    assert (result.status, result.value) == ("converged", pytest.approx(4 / 3, abs=1e-9))
    assert problem.gap(result.x) <= 1e-6
    assert (proof.status, proof.bound) == ("optimal", pytest.approx(4 / 3, abs=1e-6))
    assert problem.edt_gap([0, 1, 0]) == pytest.approx(1 / 3, abs=1e-6)


def test_big_m_action_preserves_accuracy_under_perfect_recall():
    later_node = decision("later", forbidden=-1e18, low=1, high=3)
    problem = irrs.build(
        chance(
            [(0.5, decision("first", safe=2, on=c)) for c in (later_node, reward(0.5, later_node))]
        )
    )
    assert irrs.solve(problem, seeds=1).value == 3.25


@pytest.mark.parametrize("last_cell", [28, 60])
def test_long_episodes_in_relaxation_do_not_loosen_bound(last_cell):
    proof = irrs.solve_global(models.build_random_walk(last_cell))
    assert (proof.status, proof.value) == ("optimal", pytest.approx((last_cell / 2) ** 2, abs=1e-6))
    assert (last_cell / 2) ** 2 <= proof.bound <= proof.value + 1e-6


def test_aliased_states_optimum_is_proved():
    proof = irrs.solve_global(irrs.from_pomdp(*models.make_aliased_states().arrays, discount=0.99))
    assert (proof.status, proof.value) == ("optimal", pytest.approx(0.0025, abs=1e-9))


def build_cancelling_driver():
    """Return the driver problem, preceded by a reward of 1e13 or -1e13 with equal probability."""
    second_junction = decision("junction", exit=4, go=1)
    first_junction = decision("junction", exit=0, go=second_junction)
    return irrs.build(
        chance([(0.5, reward(1e13, first_junction)), (0.5, reward(-1e13, first_junction))])
    )


def test_gap_from_rounding_error_reports_stalled_with_reason():
    with pytest.warns(UserWarning, match="stalled with the bound .* rounding.* Raise tol"):
        proof = irrs.solve_global(build_cancelling_driver(), time_limit=None)
    assert (proof.status, proof.value) == ("stalled", pytest.approx(4 / 3))
    assert (
        irrs.solve_global(build_cancelling_driver(), tol=2 * (proof.bound - proof.value)).status
        == "optimal"
    )


def test_edt_gap_raises_when_rounding_error_exceeds_tolerance():
    with pytest.raises(
        irrs.SolverError, match=r"rounding error stalled .* 1 infoset.* exceed 0\.33333"
    ):
        build_cancelling_driver().edt_gap([0, 1])


def test_unavoidable_cost_cycle_reports_stalled_with_reason():
    problem = irrs.explore(
        lambda s: decision("I", a=reward(-1, goto(s)), b=reward(-2, goto(1 - s))), 0
    )
    with pytest.warns(UserWarning, match="remain forever in a cycle with costs"):
        result = irrs.solve(problem)
    assert (result.status, result.value, result.gap) == ("stalled", -math.inf, math.inf)
    with pytest.warns(UserWarning, match="^every strategy may remain forever"):
        proof = irrs.solve_global(problem)
    assert (proof.status, proof.bound) == ("optimal", -math.inf)


def test_short_time_limit_completes_some_runs_and_omits_the_rest():
    problem = irrs.from_pomdp(
        *pomdps.generate_model(4, state_count=30).arrays, discount=0.9, memory=2
    )
    # `time_limit` doubles until a run converges, so the test is independent of machine speed.
    for time_limit in (0.01 * 2**exponent for exponent in range(12)):
        result = irrs.solve(problem, seeds=2000, time_limit=time_limit, threads=1)
        if converged_count := result.runs.filter(status="converged").height:
            break
    assert 0 < converged_count <= result.runs.height < 2000
    assert result.runs.filter(status="time_limit")["iterations"].gt(1).sum() <= 4
