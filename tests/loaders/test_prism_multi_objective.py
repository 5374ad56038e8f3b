"""PRISM reward structures as payoffs, and multi(...) properties, against closed-form values."""

import math
import pickle

import pytest

import irrs
from irrs import InputError

# `ferry` takes 2 hours and sinks with probability 0.25. `bridge` takes 6 hours and a toll of 3.
# `walk` and `back` form a cycle between the states "across" and "chapel".
RIVER_MODEL = """
mdp
const double ODDS = 0.25;
module river
  at : [0..3];
  [ferry]  at=0 -> 1-ODDS:(at'=1) + ODDS:(at'=2);
  [bridge] at=0 -> (at'=1);
  [walk]   at=1 -> (at'=3);
  [rest]   at=1 -> true;
  [back]   at=3 -> (at'=1);
  [sunk]   at=2 -> true;
endmodule
rewards "hours" [ferry] true : 2; [bridge] true : 6; [walk] true : 1; endrewards
rewards "toll" [bridge] true : 3; endrewards
label "over" = at>0;
label "across" = at=1;
label "chapel" = at=3;
"""
CONSTRAINED_TIME_OBJECTIVE = 'multi(R{"hours"}min=? [F "over"], P>=0.9 [F "across"])'


@pytest.fixture
def load_river(tmp_path):
    (tmp_path / "river.prism").write_text(RIVER_MODEL)
    return lambda objective: irrs.load(tmp_path / "river.prism", objective=objective)


def test_reward_structures_are_payoffs_accumulated_until_termination(load_river):
    problem = load_river('Pmax=? [F "across"]')
    assert problem.payoffs == ('P[F "across"]', "hours", "toll")
    solution = irrs.solve_global(problem.subject_to("toll", at_most=1.5))
    assert list(solution.totals.values()) == pytest.approx([0.875, 4, 1.5])
    min_time_result = irrs.solve(load_river('R{"hours"}min=? [F "over"]'))
    assert (min_time_result.value, min_time_result.totals) == (-2, {"hours": 2, "toll": 0})


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        (CONSTRAINED_TIME_OBJECTIVE, -4.4),
        ('multi(P>=1-0.1 [F "across"], R{"hours"}min=? [F "over"])', -4.4),
        ('multi(R{"hours"}min=? [F "over"], P>=1-0.4*ODDS [G at!=2])', -4.4),
        ('multi(R{"hours"}min=? [F "over"], P<=0.1 [at=0 U at=2])', -4.4),
        # Reaching "chapel" counts once, regardless of the number of visits.
        ('multi(Pmax=? [F "chapel"], R{"toll"}<=1.5 [C])', 0.875),
        ('multi(Pmax=? [F "chapel"], R{"hours"}<=4 [F "over"], R{"toll"}<=0.75 [C])', 0.8125),
        ('multi(Pmax=? [F<=1 "chapel"], P>=0.9 [F<=2 "across"])', 0),
        ('multi(R{"hours"}max=? [C<=4], P<=0.5 [F<=3 "chapel"], R{"toll"}<=0 [C<=1])', 3.25),
        ('multi(P>=0.9 [F "across"], R{"toll"}<=2 [C])', 0),
        ('multi(R{"toll"}max=? [C])', 3),
        ('multi(R{"toll"}max=? [C{discount=0.5}], R{"hours"}<=4 [C{discount=0.5}])', 1.5),
    ],
)
def test_constrained_objective_has_expected_optimum(load_river, objective, expected):
    for solver in irrs.solve_global, irrs.solve_memory:
        solution = solver(load_river(objective))
        assert solution.status == "optimal" and solution.value == pytest.approx(expected, abs=1e-6)


def test_probabilistic_nontermination_requires_memory(load_river):
    problem = load_river('multi(Pmax=? [F "chapel"], R{"hours"}<=2.5 [C])')
    frontier = irrs.solve_memory(problem)
    assert frontier.status == "optimal" and frontier.value == pytest.approx(0.5)
    with pytest.warns(UserWarning, match="use solve_memory"):
        assert irrs.solve_global(problem).value == 0


def test_unsatisfiable_constraints_give_infeasible_status(load_river):
    with pytest.warns(UserWarning, match="infeasible"):
        solution = irrs.solve_global(load_river('multi(P>=0.9 [F "across"], R{"toll"}<=1 [C])'))
    assert (solution.status, solution.value) == ("infeasible", -math.inf)


def test_two_objectives_require_solve_tradeoff(load_river):
    problem = load_river('multi(Pmax=? [F "across"], R{"toll"}min=? [C])')
    curve = irrs.solve_tradeoff(problem, problem.payoffs[1])
    assert curve.table.select("toll", "value").rows() == [(0, 0.75), (3, 1)]
    for variant in problem, problem.with_memory(2), pickle.loads(pickle.dumps(problem)):
        for solver in irrs.solve, irrs.solve_global, irrs.solve_memory:
            with pytest.raises(irrs.InputError, match=r"solve_tradeoff\(problem, 'toll'\)"):
                solver(variant)
    assert irrs.solve(problem.maximize(problem.payoffs[0])).value == pytest.approx(1)
    assert irrs.solve(problem.subject_to("toll", at_most=0)).value == pytest.approx(0.75)


def test_agent_does_not_observe_hidden_goal_status(tmp_path):
    (tmp_path / "coin.prism").write_text("""
        pomdp
        observables at endobservables
        module coin
          at : [0..3]; heads : bool; right : bool;
          [toss]  at=0 -> 0.5:(at'=1)&(heads'=true) + 0.5:(at'=1);
          [heads] at=1 -> (at'=2)&(right'=heads);
          [tails] at=1 -> (at'=2)&(right'=!heads);
        endmodule
    """)
    problem = irrs.load(
        tmp_path / "coin.prism", objective="multi(Pmax=? [F right], P>=0.5 [F heads])"
    )
    assert irrs.solve_memory(problem).bound == pytest.approx(0.5)


def test_step_counter_does_not_reveal_hidden_goal(tmp_path):
    (tmp_path / "coin.prism").write_text("""
        observables at endobservables
        module coin
          at : [0..2]; heads : bool; right : bool;
          [toss]  at=0 -> at'=1 & heads' = 0.5:true + 0.5:false;
          [heads] at=1 -> at'=2 & right'=heads;
          [tails] at=1 -> at'=2 & right'=!heads;
        endmodule
    """)
    objective = "multi(Pmax=? [F right], P>=0.5 [F<=2 heads])"
    problem = irrs.load(tmp_path / "coin.prism", objective=objective)
    assert irrs.solve_memory(problem).value == pytest.approx(0.5)


def test_multi_accepts_storm_models_formulas_and_drn(tmp_path):
    stormpy = pytest.importorskip("stormpy")
    (tmp_path / "river.prism").write_text(RIVER_MODEL)
    program = stormpy.parse_prism_program(str(tmp_path / "river.prism"))
    options = stormpy.BuilderOptions()
    options.set_build_all_labels(True)
    options.set_build_all_reward_models(True)
    model = stormpy.build_model(program, options=options)
    stormpy.io.export_to_drn(model, str(tmp_path / "river.drn"))
    for problem in (
        irrs.from_storm(model, CONSTRAINED_TIME_OBJECTIVE),
        irrs.from_storm(model, stormpy.parse_property(CONSTRAINED_TIME_OBJECTIVE, program)),
        irrs.load(tmp_path / "river.drn", objective=CONSTRAINED_TIME_OBJECTIVE),
    ):
        assert irrs.solve_global(problem).value == pytest.approx(-4.4)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        ("multi(Pmax=? [F at=1], Pmax=? [F at=2], Pmax=? [F at=3])", "more than two objectives"),
        ("multi(Pmax=? [F at=1], P>=0.5 [G F at=3])", "a nested operator"),
        ("multi(Pmax=? [F at=1], P>=at [F at=3])", "expecting a constant, but 'at' depends"),
        ("multi(P>0 [F at=1])", r"a strict limit \(write >= for >\)"),
        ("multi(Rmax=? [C{discount=0.5}], P>=0.5 [F at=1])", "the same discount"),
        ('multi(Pmax=? [F at=1], R{"tol"}<=1 [C])', "unknown reward 'tol'"),
        ('multi(Pmax=? [F at=1], R{"hours"}>=9 [C])', "total of 'hours' can be infinity"),
        ("multi(Pmax=? [F at=1]", r'expecting "\)"'),
        ("multi(T=? [F at=1])", "another operator"),
    ],
)
def test_unsupported_multi_property_is_rejected_with_reason(load_river, objective, message):
    with pytest.raises(InputError, match=message):
        load_river(objective)
