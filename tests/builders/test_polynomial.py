"""Conversion between problems and polynomials."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

import irrs
from support import oracle


@given(st.integers(0, 10**9))
def test_polynomial_round_trip_preserves_value_and_gradient(seed):
    problem = oracle.build_problem(oracle.generate_tree(seed))
    polynomial, x = problem.to_polynomial(), oracle.sample_strategy(problem, seed)
    assert polynomial(x) == pytest.approx(problem.value(x), abs=1e-12)
    for restored in map(
        irrs.from_polynomial, (polynomial, str(polynomial)), [polynomial.simplices] * 2, strict=True
    ):
        assert restored.gradient(x) == pytest.approx(problem.gradient(x), abs=1e-12)


def test_absentminded_driver_has_known_polynomial():
    assert irrs.examples.absentminded_driver().to_polynomial().terms == {
        ("x0", "x1"): 4,
        ("x1", "x1"): 1,
    }


@pytest.mark.parametrize(
    "text",
    ["2*x**2*y - 3*x*y", "-(x - 1/4)**3 + y/2", "-x**2 - -y", "(x + y)**5 * .5e1", "x**0 + 0*y"],
)
def test_expression_parsing_matches_python_evaluation(text):
    expected = eval(text, {"x": 0.3, "y": 0.8})
    problem = irrs.from_polynomial(text + " + 0*x")
    assert problem.value([0.3, 0.7, 0.8, 0.2]) == pytest.approx(expected)


def test_infosets_list_simplices_then_free_variables_by_name():
    problem = irrs.from_polynomial(
        {("a", "b", "c"): 27, ("v10",): 1, ("v2",): -1}, [["a", "b", "c"]]
    )
    assert [infoset.name for infoset in problem.infosets] == ["a,b,c", "v2", "v10"]
    assert irrs.solve(problem).x == pytest.approx(np.r_[[1 / 3] * 3, 0, 1, 1, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["2x"], "column 2: expected"),
        (["x / y"], "a divisor must be a nonzero number"),
        (["x^-1"], "integer exponent"),
        (["sin(x)"], "column 4"),
        ([""], "found 'the end'"),
        (["(" * 999 + "x"], "limit"),
        (["(a+b+c+d+e+f)^999"], "limit"),
        (["1e300 * 1e300 * x"], "finite"),
        ([{(2, 1): 1.0}], "variable names"),
        (["x", [["x", "y"], ["x"]]], "do not overlap"),
        ([3], "text, a mapping"),
    ],
)
def test_from_polynomial_rejects_invalid_input(arguments, message):
    with pytest.raises(irrs.InputError, match=message):
        irrs.from_polynomial(*arguments)
