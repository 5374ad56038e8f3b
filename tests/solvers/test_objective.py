"""Tests that the objective never depends on the order in which a model lists its payoffs."""

import itertools
import pickle

import pytest
from pytest import approx

import irrs
from irrs import InputError, decision, reward

PUMP = decision("pump", repair={"cost": 20}, run={"profit": 5})
AMBIGUOUS_ROOTS = {
    "different first names": PUMP,
    "plain number": decision("pump", run={"profit": 5, "cost": 1}, stop=1),
    "reward and leaf": decision("pump", repair=reward({"cost": 2}, {"profit": 1}), run=0),
    "nested rewards": decision("pump", run=reward({"cost": 2}, reward({"profit": 1}, 0)), stop=0),
    "nested plain reward": decision("pump", run=reward(2, reward({"profit": 1}, 0)), stop=0),
}


@pytest.mark.parametrize("root", AMBIGUOUS_ROOTS.values(), ids=AMBIGUOUS_ROOTS)
@pytest.mark.parametrize("solver", [irrs.solve, irrs.solve_global, irrs.solve_memory])
def test_solving_an_ambiguous_objective_is_an_error(root, solver):
    for problem in irrs.build(root), irrs.explore(lambda _: root, 0):
        with pytest.raises(InputError, match=r"ambiguous.*maximize"):
            solver(problem)


@pytest.mark.parametrize(
    "method", ["value", "gradient", "gap", "edt_gap", "explain", "simulate", "draw", "draw_play"]
)
def test_evaluating_an_ambiguous_objective_is_an_error(method):
    with pytest.raises(InputError, match="maximize"):
        getattr(irrs.build(PUMP), method)([0.5, 0.5])


def test_totals_and_controllers_need_no_objective(tmp_path):
    problem = irrs.build(PUMP)
    assert problem.totals([0.5, 0.5]) == {"cost": 10, "profit": 2.5}
    controller = problem.controller([0.5, 0.5])
    assert repr(controller) == "<Controller: 1 memory state>"
    controller.save(tmp_path / "controller.json")
    assert problem.maximize("profit").value(tmp_path / "controller.json") == 2.5


def test_derived_and_stored_problems_stay_ambiguous(tmp_path):
    problem = irrs.build(PUMP)
    problem.save(tmp_path / "pump.npz")
    for derived in (
        problem.with_memory(2),
        problem.with_recall(),
        problem.merge(lambda _: "merged"),
        irrs.worst_of([problem, problem]),
        irrs.load(tmp_path / "pump.npz"),
        pickle.loads(pickle.dumps(problem)),
    ):
        with pytest.raises(InputError, match="maximize"):
            irrs.solve(derived)
        assert irrs.solve(derived.maximize("profit")).value == approx(5)


@pytest.mark.parametrize("name", ["pump.efg", "pump.txt", "pump.efg.gz"])
def test_text_formats_reject_an_ambiguous_objective(tmp_path, name):
    with pytest.raises(InputError, match="maximize"):
        irrs.build(PUMP).save(tmp_path / name)
    assert list(tmp_path.iterdir()) == []


def test_name_that_every_mapping_lists_first_is_the_objective():
    root = decision("pump", repair={"profit": 0, "cost": 20}, run={"profit": 5}, stop=0, idle={})
    assert irrs.solve(irrs.build(root)).value == approx(5)


def test_only_unconstrained_payoff_is_the_objective():
    problem = irrs.build(PUMP).subject_to("cost", at_most=30)
    assert irrs.solve_global(problem).value == approx(5)
    assert irrs.solve_tradeoff(irrs.build(PUMP), "cost").table["value"].max() == approx(5)


def test_order_of_constraints_does_not_select_the_objective():
    for first, second in itertools.permutations(["cost", "profit"]):
        problem = irrs.build(PUMP).subject_to(first, at_most=30).subject_to(second, at_most=30)
        with pytest.raises(InputError, match="maximize"):
            irrs.solve(problem)


def test_payoff_with_an_infinite_total_is_not_inferred():
    root = decision("wait", stay=reward({"time": 1}, irrs.goto(0)), go={"goal": 1})
    problem = irrs.explore(lambda _: root, 0).subject_to("goal", at_least=0.5)
    with pytest.raises(InputError, match="maximize"):
        irrs.solve(problem)
    assert irrs.solve(problem.maximize({"time": -1})).value == approx(0, abs=1e-6)


def test_payoffs_named_after_agents_are_ambiguous():
    replies = {
        "C": decision("B", C={"A": 3, "B": 3}, D={"A": 0, "B": 5}),
        "D": decision("B", C={"A": 5, "B": 0}, D={"A": 1, "B": 1}),
    }
    dilemma = irrs.build(decision("A", replies), agent_of=lambda name: name)
    with pytest.raises(InputError, match="maximize"):
        irrs.solve_global(dilemma)
    assert irrs.solve_global(dilemma.maximize("A").against("B")).value == approx(1)


def test_worst_of_matches_payoffs_by_name():
    first = irrs.build(decision("A", x={"gain": 1, "cost": 5}, y={"gain": 2, "cost": 0}))
    second = irrs.build(decision("A", x={"cost": 4, "gain": 1}, y={"cost": 0, "gain": 3}))
    with pytest.raises(InputError, match="maximize"):
        irrs.solve_global(irrs.worst_of([first, second]))
    for models in (
        irrs.worst_of([first, second]).maximize("gain"),
        irrs.worst_of([first.maximize("gain"), second.maximize("gain")]),
    ):
        assert models.payoffs == ("gain", "cost")
        assert irrs.solve_global(models).value == approx(2)
        assert irrs.solve_global(models.maximize("cost")).value == approx(4)


def test_worst_of_preserves_distinct_explicit_objectives():
    problem = irrs.build(decision("A", x={"left": 1, "right": 0}, y={"left": 0, "right": 3}))
    worst_case = irrs.worst_of([problem.maximize("left"), problem.maximize("right")])
    answer = irrs.solve_global(worst_case)
    assert answer.value == approx(0.75, abs=1e-5)
    assert answer.totals["left"] == approx(0.75, abs=1e-5)


def test_every_payoff_is_checked_against_maximum_magnitude():
    with pytest.raises(InputError, match=r"'cost'.*1e100"):
        irrs.build(decision("A", a={"gain": 1, "cost": 1e200}, b=0))
    rewards = {"gain": [[1]], "cost": [[-1e101]]}
    with pytest.raises(InputError, match=r"'cost'.*1e100"):
        irrs.from_pomdp([[[1]]], [[[1]]], rewards, [1], discount=0.5)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("solver", [irrs.solve, irrs.solve_global, irrs.solve_memory])
def test_infinite_costs_suggest_a_discount(solver):
    problem = irrs.from_pomdp([[[1]], [[1]]], [[[1]], [[1]]], [[-1], [-2]], [1], discount=1)
    message = solver(problem).message
    assert "long-run average" in message and "discount" in message and "seeds" not in message


def test_commands_name_the_flag_that_selects_the_objective(run_command, tmp_path):
    irrs.build(PUMP).save(tmp_path / "pump.npz")
    assert "(ambiguous)" in run_command("irrs info pump.npz").stdout
    assert "--maximize" in run_command("irrs solve pump.npz", code=2).stderr
    for flags in "--maximize profit", "--subject-to cost<=30":
        assert run_command(f"irrs solve pump.npz {flags}").stdout.split()[:2] == ["value", "5"]
