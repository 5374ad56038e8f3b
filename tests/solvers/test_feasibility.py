"""Tests that an answer with a finite value has a valid strategy that satisfies the constraints."""

import math

import pytest
from pytest import approx

import irrs
from irrs import InputError, SolverError, chance, decision, reward

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BOLD_STRATEGY = {"A": {"bold": 1}}


def build_gamble(risk=1.0, max_risk=0.1, **extra_actions):
    actions = {"safe": {"gain": 0, "risk": 0}, "bold": {"gain": 1, "risk": risk}}
    return irrs.build(decision("A", actions | extra_actions)).subject_to("risk", at_most=max_risk)


def make_payoffs(utility, cost):
    return {"utility": utility, "cost": cost}


def test_newton_step_keeps_every_infoset_a_distribution():
    repeated = decision("I", a=make_payoffs(1, 1.08), b=make_payoffs(2, 2.01))
    rare = decision("J", a=make_payoffs(0, 5), b=make_payoffs(-2.76, 1))
    second_visit = decision(
        "I", a=repeated, b=decision("I", a=make_payoffs(0, 1), b=make_payoffs(-1.4, 0))
    )
    continuation = chance([(0.8, chance([(8 / 9, repeated), (1 / 9, rare)])), (0.2, second_visit)])
    problem = irrs.build(decision("J", a=make_payoffs(0, 3), b=continuation))
    result = irrs.solve(problem.subject_to("cost", at_most=1.49).with_memory(2), seeds=100)
    for run in result._runs:
        assert run.x.reshape(-1, 4).sum(axis=1) == approx(1)
    assert 1 < result.value <= 1.02525


def test_local_and_global_search_agree_on_a_constrained_optimum():
    likely = decision("A", a=make_payoffs(-1, 1), b=make_payoffs(-2.31, 2))
    unlikely = reward(
        make_payoffs(1.15, -1.84), decision("A", a=make_payoffs(1, 0.31), b=make_payoffs(1, 1))
    )
    last_node = reward(
        make_payoffs(1, 1), decision("A", a=make_payoffs(1, 0), b=make_payoffs(1.85, 4))
    )
    first_node = decision(
        "A", a=chance([(0.8, likely), (0.2, unlikely)]), b=decision("A", a=likely, b=last_node)
    )
    problem = irrs.build(reward(make_payoffs(1, 0), first_node))
    problem = problem.subject_to("cost", at_most=0.54).with_memory(2)
    local_result = irrs.solve(problem, seeds=300)
    assert local_result.value == approx(0.6713, abs=1e-3)
    assert irrs.solve_global(problem, x0=local_result, time_limit=0.3).value == approx(
        0.6713, abs=1e-3
    )


@pytest.mark.parametrize("scale", [1e-30, 1e-9, 1, 1e12])
def test_tolerance_is_relative_to_the_constraint(scale):
    assert build_gamble(scale * (1 + 1e-8), scale).controller(BOLD_STRATEGY).value == -math.inf
    assert build_gamble(scale * (1 + 1e-12), scale).controller(BOLD_STRATEGY).value == 1
    assert irrs.solve_global(build_gamble(10 * scale, scale)).value == approx(0.1)


def test_large_penalty_does_not_widen_the_tolerance():
    problem = build_gamble(forbidden={"gain": 0, "risk": 1e18})
    assert problem.controller(BOLD_STRATEGY).value == -math.inf
    for solver in irrs.solve, irrs.solve_global, irrs.solve_memory:
        answer = solver(problem, time_limit=0.3)
        assert answer.value == -math.inf or answer.totals["risk"] <= 0.1 + 1e-10


def test_rare_event_can_violate_a_tiny_bound():
    failure = chance([(1e-14, {"gain": 1, "risk": 1}), (1 - 1e-14, {"gain": 1})])
    problem = irrs.build(decision("A", safe=0, bold=failure)).subject_to("risk", at_most=1e-15)
    assert problem.controller(BOLD_STRATEGY).value == -math.inf


def test_value_of_an_infeasible_answer_is_minus_infinity():
    answer = irrs.solve(build_gamble(max_risk=1))
    assert build_gamble(max_risk=1).value(answer) == approx(1)
    assert build_gamble().value(answer) == -math.inf
    assert build_gamble().value(BOLD_STRATEGY) == 1


def test_guarantee_rejects_constraints():
    models = irrs.worst_of([build_gamble(), build_gamble()])
    with pytest.raises(InputError, match="subject_to"):
        models.guarantee(BOLD_STRATEGY)
    with pytest.raises(InputError, match="subject_to"):
        models.value(models.controller(BOLD_STRATEGY))


def test_deterministic_controller_must_be_feasible():
    controller = irrs.solve_global(build_gamble().subject_to("gain", at_least=0.05)).controller()
    with pytest.raises(SolverError, match="no deterministic controller"):
        controller.deterministic()


@pytest.mark.parametrize("flags", ["--global", "--seeds 2", "--memory auto"])
def test_command_saves_nothing_for_an_infeasible_problem(run_command, tmp_path, flags):
    build_gamble().subject_to("gain", at_least=0.5).save(tmp_path / "gamble.npz")
    assert (
        "nothing was saved"
        in run_command(f"irrs solve gamble.npz {flags} --save x.csv", code=1).stderr
    )
    assert not (tmp_path / "x.csv").exists()


def test_evaluate_fails_for_a_violated_constraint(run_command, tmp_path):
    problem = build_gamble()
    problem.save(tmp_path / "gamble.npz")
    problem.controller(BOLD_STRATEGY).save(tmp_path / "controller.json")
    (tmp_path / "strategy.csv").write_text("infoset,action,probability\nA,bold,1\nA,safe,0\n")
    for name in "strategy.csv", "controller.json":
        process = run_command(f"irrs evaluate gamble.npz {name}", code=1)
        assert process.stdout.split()[:2] == ["value", "-inf"]
        assert "violates risk <= 0.1" in process.stderr
