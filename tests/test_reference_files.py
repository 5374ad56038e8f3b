"""Tests on third-party problem files, against the results of the tools that they come from."""

import csv
import json
from fractions import Fraction

import pytest

import irrs


def load_published_problems(reference_directory):
    expected = json.loads((reference_directory / "published" / "expected.json").read_text())
    assert len(expected) == 10
    return [
        (irrs.load(reference_directory / "published" / name), expected_results)
        for name, expected_results in expected.items()
    ]


def test_values_gradients_and_iterates_match_published_results(reference_directory):
    for problem, expected_results in load_published_problems(reference_directory):
        assert (problem.num_nodes, len(problem.infosets)) == (
            expected_results["nodes"],
            expected_results["infosets"],
        )
        assert problem.value(expected_results["x0"]) == pytest.approx(
            expected_results["value"], abs=1e-9
        )
        assert problem.gradient(expected_results["x0"]) == pytest.approx(
            expected_results["gradient"], abs=1e-9
        )
        assert len(expected_results["runs"]) == 7
        for method, points in expected_results["runs"].items():
            for point in points:
                run = irrs.solve(
                    problem, method, x0=expected_results["x0"], max_iter=point["max_iter"], tol=0
                )
                assert (run.value, run.gap) == pytest.approx(
                    (point["value"], point["gap"]), abs=1e-7
                )


def test_published_optima_are_proved(reference_directory):
    for problem, expected_results in load_published_problems(reference_directory):
        if expected_results["optimum"] is not None:
            proof = irrs.solve_global(problem)
            assert proof.status == "optimal"
            assert proof.value == pytest.approx(expected_results["optimum"], abs=2e-6)


def test_generated_simulation_matches_published_instance(reference_directory):
    good, bad = [0.12687284882248023, 0.25275492379532283], [8.626903632435095, 3.2956212316547955]
    generated = irrs.generate.simulation(2, 7, 3, good=good, bad=bad, published=True)
    loaded, x = irrs.load(reference_directory / "published" / "sim-3302.txt"), [0.3, 0.7, 0.9, 0.1]
    assert generated.gradient(x) == pytest.approx(loaded.gradient(x), rel=1e-12)


def test_efg_files_match_gambit(reference_directory):
    rows = list(
        csv.DictReader((reference_directory / "efg" / "expected.csv").read_text().splitlines())
    )
    assert len(rows) == 108
    for row in rows:
        path = reference_directory / "efg" / row["file"]
        for player, payoff in enumerate(row["uniform_payoffs"].split(";"), 1):
            problem = irrs.load(path, payoff=player)
            assert (problem.num_nodes, len(problem.infosets)) == (
                int(row["nodes"]),
                int(row["infosets"]),
            )
            value = problem.value(problem.uniform_strategy())
            assert value == pytest.approx(float(Fraction(payoff)), rel=1e-9, abs=1e-9), row["file"]
        if row["players"] == "1":
            assert (problem.recall == "perfect") == (row["perfect_recall"] == "yes")
            assert (problem.recall == "absentminded") == (row["absentminded"] == "yes")
        if row["common_payoff"] == "no":
            with pytest.raises(irrs.InputError, match="payoff=k"):
                irrs.load(path)


@pytest.mark.parametrize(
    ("name", "node_count", "infoset_count", "value"),
    [
        ("kuhn.game", 55, 12, 1 / 8),
        ("goofspiel.game", 1066, 546, 3),
        ("tiny_hanabi_v1.openspiel", 55, 8, 67 / 18),
        ("tiny_hanabi_v2.openspiel", 55, 8, 67 / 18),
    ],
)
def test_liteefg_files_have_expected_size_and_value(
    reference_directory, name, node_count, infoset_count, value
):
    problem = irrs.load(reference_directory / "liteefg" / name, payoff=1)
    assert (problem.num_nodes, len(problem.infosets)) == (node_count, infoset_count)
    assert problem.value(problem.uniform_strategy()) == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("teams/tiny_hanabi.efg", 10),
        ("teams/trade_comm_2.efg", 1),
        ("teams/trade_comm_3.efg", 1),
        ("efg/catalog__journals__geb__gilboa1997__fig1.efg", 4 / 3),
    ],
)
def test_known_optima_are_found_and_proved(reference_directory, name, optimum):
    problem = irrs.load(reference_directory / name)
    assert irrs.solve(problem, seeds=200).value == pytest.approx(optimum, abs=1e-5)
    proof = irrs.solve_global(problem)
    assert (proof.status, proof.value) == ("optimal", pytest.approx(optimum, abs=1e-6))


def test_regression_files_load_or_raise(reference_directory):
    regression_directory = reference_directory / "faults"
    assert irrs.solve(irrs.load(regression_directory / "tenth_exit.efg")).value == pytest.approx(
        0.9**9 / 10
    )
    assert irrs.load(regression_directory / "blank_labels.efg").infosets[0].actions == ("1", "2")
    with pytest.raises(irrs.InputError, match="'/P1:stay', while"):
        irrs.load(regression_directory / "child_name.txt")
    with pytest.raises(irrs.InputError, match=r"line 2: .*not UTF-8"):
        irrs.load(regression_directory / "cp1251.efg")
    with pytest.warns(UserWarning, match="line 7"):
        assert irrs.solve(irrs.load(regression_directory / "text_after_tree.efg")).value == 3
