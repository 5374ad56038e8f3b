"""The fields of `InputError`, whether Python or the core raises it."""

import pickle

import pytest

import irrs

GENERAL_SUM_GAME = (
    'EFG 2 R "" { "a" "b" } "" p "" 1 1 "" { "l" "r" } 0 t "" 1 "" { 1, 0 } t "" 2 "" { 0, 1 }'
)


def catch_input_error(function, *arguments, **keywords):
    with pytest.raises(irrs.InputError) as exception_info:
        function(*arguments, **keywords)
    return exception_info.value


def get_fields(error):
    return str(error), error.argument, error.location, error.reason, error.suggestions


def test_python_error_names_its_argument():
    error = catch_input_error(irrs.solve, irrs.examples.absentminded_driver(), tol=-1)
    reason = "must be a finite number of at least 0, not -1"
    assert get_fields(error) == (f"tol: {reason}", "tol", None, reason, ())


def test_core_error_names_its_argument():
    error = catch_input_error(irrs.generate.simulation, tests="two")
    assert (error.argument, str(error)) == ("tests", f"tests: {error.reason}")


def test_prism_error_names_its_argument(fixture_directory):
    error = catch_input_error(irrs.load, fixture_directory / "ferry.prism")
    assert error.argument in ("objective", "constants")
    assert str(error) == f"{fixture_directory / 'ferry.prism'}: {error.argument}: {error.reason}"


def test_core_error_preserves_location_and_suggestions_when_pickled(tmp_path):
    (path := tmp_path / "game.efg").write_text(GENERAL_SUM_GAME)
    error = catch_input_error(irrs.load, path)
    assert (error.argument, error.location) == (None, f"{path}: line 1")
    suggestions = [(suggestion.argument, suggestion.value) for suggestion in error.suggestions]
    assert suggestions == [("payoff", "k"), ("payoff", '"sum"')]
    unpickled = pickle.loads(pickle.dumps(error))
    assert isinstance(unpickled, ValueError) and get_fields(unpickled) == get_fields(error)
