"""The tree builder (`build`, `decision`, `chance`) and the example problems."""

import math

import pytest

import irrs
from irrs import build, chance, decision, examples, leaf


@pytest.mark.parametrize(
    ("build_invalid", "message"),
    [
        (lambda: decision("I"), "'I': needs one or more actions"),
        (lambda: decision("I", a="ten"), "'I': action 'a'"),
        (lambda: leaf(float("nan")), "payoff: must be a finite number"),
        (lambda: build(leaf(1e200)), "limit"),
        (lambda: chance([(0.7, 1), (0.7, 2)]), "sum to 1.4"),
        (lambda: chance(h=(-0.1, 1)), "probability of 'h'"),
        (lambda: chance(h=0.5), "pairs"),
        (lambda: irrs.reward("a", 1), "amount: must be"),
        (lambda: irrs.goto([]), "hashable"),
        (lambda: build(irrs.goto(3)), "use explore"),
        (lambda: build(irrs.reward(9e99, decision("I", a=irrs.reward(9e99, 9e99)))), "limit"),
        (lambda: build(decision("I", a=decision("I", b=1))), "'I': its nodes' actions differ"),
    ],
)
def test_builder_rejects_invalid_input(build_invalid, message):
    with pytest.raises(irrs.InputError, match=message):
        build_invalid()


def test_reused_subtrees_are_stored_once():
    node = leaf(1)
    for _ in range(2000):
        node = decision("I", a=node, b=node)
    problem = build(node)
    assert (problem.stored_nodes, problem.num_nodes) == (2001, math.inf)
    assert problem.value([0.25, 0.75]) == pytest.approx(1)
    with pytest.raises(irrs.InputError, match="past the limit of 1,000; max_nodes sets"):
        build(node, max_nodes=1000)


@pytest.mark.parametrize(
    ("build_example", "optimum", "recall"),
    [
        (examples.absentminded_driver, 4 / 3, "absentminded"),
        (examples.hidden_coin, 1, "perfect"),
        (examples.forgotten_action, 2, "imperfect"),
        (examples.absentminded_chain, 4000 / 2187, "absentminded"),
        (examples.simulation, 2.432125, "absentminded"),
        (examples.polynomial, 2, "absentminded"),
    ],
)
def test_examples_have_known_optimum_and_recall(build_example, optimum, recall):
    assert irrs.solve(build_example()).value == pytest.approx(optimum, abs=1e-6)
    assert build_example().recall == recall


def test_larger_examples_have_expected_infoset_counts():
    assert len(examples.two_scenarios().infosets) == 2
    assert len(examples.detection().infosets) == 1 + 16


REGRET_METHODS = ["rm", "rm+", "prm", "prm+"]
GRADIENT_METHODS = ["pgd_1e-2", "optgd_1e-2", "ams_a1e-2_b0.9_c0.999"]


def solve_from(problem, method, initial_probability, **options):
    return irrs.solve(problem, method, x0=[initial_probability, 1 - initial_probability], **options)


@pytest.mark.parametrize("method", REGRET_METHODS + GRADIENT_METHODS)
def test_all_methods_converge_to_local_optimum_on_example_1(method):
    problem = examples.bad_for_all(0.1, 3)
    assert problem.value([1, 0]) == pytest.approx(8.1)
    for initial_probability in 0.1, 0.3, 0.4:
        assert solve_from(problem, method, initial_probability).value == pytest.approx(
            0.1, abs=1e-4
        )


@pytest.mark.parametrize("initial_probability", [0.4, 0.55])
def test_gradient_methods_converge_to_local_optimum_on_example_2(initial_probability):
    problem = examples.bad_for_gradient_descent()
    for method in "pgd_1e0", "optgd_1e0", "ams_a1e-2_b0.9_c0.999":
        assert solve_from(problem, method, initial_probability).x[0] == pytest.approx(0.5, abs=1e-2)
    for method in REGRET_METHODS:
        result = solve_from(problem, method, initial_probability)
        assert (result.iterations, result.x[0] in (0, 1)) == (2, True)
        assert result.value == pytest.approx(9 * problem.value([0.5, 0.5]))


@pytest.mark.parametrize("initial_probability", [0.3, 0.55])
def test_regret_matching_converges_to_local_optimum_on_example_3(initial_probability):
    problem = examples.bad_for_regret_matching()
    for method in REGRET_METHODS:
        result = solve_from(problem, method, initial_probability)
        assert (result.iterations, result.value, result.status) == (2, 0, "converged")
    for method in GRADIENT_METHODS:
        assert solve_from(problem, method, initial_probability).value == pytest.approx(1)


def test_actions_are_matched_by_name_in_any_order():
    problem = build(decision("I", exit=0, go=decision("I", go=1, exit=4)))
    assert problem.fingerprint == examples.absentminded_driver().fingerprint


@pytest.mark.parametrize("probabilities", [[0.5, 0.25], [0.33] * 3, [0.6, 0.6], [0.9999]])
def test_probabilities_must_sum_to_one(probabilities):
    with pytest.raises(irrs.InputError, match="differs from 1 by more than 1e-05"):
        chance([(probability, -100) for probability in probabilities])


@pytest.mark.parametrize("probability", [0.333333, 0.333335])
def test_rounded_probabilities_are_rescaled(probability):
    assert build(chance([(probability, -100)] * 3)).value([]) == pytest.approx(-100, abs=1e-12)
