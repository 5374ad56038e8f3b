"""Tests of the solvers under constraints, against closed forms and SciPy's linear program."""

import math
import pickle

import numpy as np
import pytest
from scipy.optimize import linprog

import irrs
from irrs import InputError, decision, goto, reward

SOLVERS = irrs.solve, irrs.solve_global, irrs.solve_memory
BOUNDING_SOLVERS = SOLVERS[1:]
DISCOUNT = 0.9


def generate_mdp(seed, state_count=6, action_count=3):
    """Return an MDP with payoffs p0 to p3 and a solver for its occupancy-measure LP."""
    rng = np.random.default_rng(seed)
    transitions = rng.dirichlet(np.full(state_count, 0.3), (action_count, state_count))
    rewards, start = (
        rng.normal(size=(4, action_count, state_count)),
        rng.dirichlet(np.ones(state_count)),
    )
    problem = irrs.from_pomdp(
        transitions,
        [np.eye(state_count)] * action_count,
        {f"p{k}": reward_table for k, reward_table in enumerate(rewards)},
        start,
        discount=DISCOUNT,
        first_observations=np.eye(state_count),
    )
    flow = (
        np.tile(np.eye(state_count), action_count)
        - DISCOUNT * transitions.reshape(-1, state_count).T
    )

    def solve_lp(constraints, objective=0):
        """Each constraint (k, sign, upper_bound) requires sign * total[k] <= upper_bound."""
        rows = np.reshape(
            [sign * rewards[k] for k, sign, _ in constraints],
            (len(constraints), action_count * state_count),
        )
        solution = linprog(
            -rewards[objective].ravel(),
            rows,
            [upper_bound for *_, upper_bound in constraints],
            flow,
            start,
        )
        return -solution.fun if solution.status == 0 else -math.inf

    return problem, solve_lp


def add_constraints(problem, constraints):
    for k, sign, upper_bound in constraints:
        problem = problem.subject_to(
            f"p{k}", **{"at_most" if sign > 0 else "at_least": sign * upper_bound}
        )
    return problem


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(24))
def test_value_and_bound_match_linear_program(seed):
    problem, solve_lp = generate_mdp(seed)
    rng = np.random.default_rng(seed)
    constraints = [(k, rng.choice([-1, 1]), rng.uniform(-7, 1)) for k in range(1, 2 + seed % 3)]
    expected = solve_lp(constraints)
    for solver in SOLVERS:
        answer = solver(add_constraints(problem, constraints))
        assert answer.value == pytest.approx(expected, abs=2e-6)
        if solver in BOUNDING_SOLVERS:
            assert answer.bound == pytest.approx(expected, abs=2e-6)
            assert answer.status == ("optimal" if expected > -math.inf else "infeasible")
        if expected > -math.inf:
            totals = problem.totals(answer.controller())
            assert all(
                sign * totals[f"p{k}"] <= upper_bound + 1e-8 for k, sign, upper_bound in constraints
            )


def build_driver():
    """With probability p of "go", gain is 4p(1 - p) + p² and risk is p(1 - p)."""
    second_junction = decision("junction", exit={"gain": 4, "risk": 1}, go={"gain": 1})
    return irrs.build(decision("junction", exit=0, go=second_junction))


def compute_driver_optimum(risk):
    p = (1 + math.sqrt(1 - 4 * risk)) / 2
    return 4 * risk + p * p


@pytest.mark.parametrize("risk", [0, 1e-7, 0.01, 0.1, 0.2])
def test_memoryless_optimum_is_below_mixture_optimum(risk):
    problem = build_driver().subject_to("risk", at_most=risk)
    local_result, proof = irrs.solve(problem), irrs.solve_global(problem)
    assert (local_result.status, proof.status) == ("converged", "optimal")
    assert [local_result.value, proof.value] == pytest.approx(
        [compute_driver_optimum(risk)] * 2, abs=1e-6
    )
    frontier = irrs.solve_memory(problem)
    assert frontier.status == "optimal" and frontier.value == pytest.approx(1 + 3 * risk)
    assert frontier.controller(1).value == pytest.approx(compute_driver_optimum(risk), abs=1e-6)


def build_coordination_game():
    """Return a game in which two agents must choose the same side, and the better side has risk."""
    left = decision("B", left={"gain": 1, "risk": 1}, right={"gain": -10})
    right = decision("B", left={"gain": -10}, right={"gain": 0, "calm": 1})
    return irrs.build(decision("A", left=left, right=right), agent_of=str)


def test_team_cannot_correlate_randomization():
    problem = build_coordination_game().subject_to("risk", at_most=0.5)
    proof = irrs.solve_global(problem)
    assert (proof.value, proof.status) == (0, "optimal")
    assert irrs.solve(problem).value == irrs.solve_memory(problem, time_limit=0.3).value == 0
    tradeoff = irrs.solve_tradeoff(build_coordination_game(), "risk", time_limit=0.5)
    assert tradeoff.controller(at_most=0.5).value == 0 and tradeoff.controller().value == 1


def test_constraints_that_require_correlation_are_proved_infeasible():
    problem = (
        build_coordination_game().subject_to("risk", at_least=0.4).subject_to("calm", at_least=0.4)
    )
    with pytest.warns(UserWarning, match="infeasible: no strategy satisfies the constraints"):
        assert irrs.solve_global(problem).status == "infeasible"


def test_status_is_infeasible_only_if_proved():
    problem = build_driver().subject_to("risk", at_least=0.3)
    for solver in (
        irrs.solve,
        lambda instance: irrs.solve_memory(instance, max_memory=1, time_limit=0.3),
    ):
        with pytest.warns(
            UserWarning,
            match=r"not proved.*least infeasible strategy has 0\.25"
            r" where the constraint is risk >= 0.3",
        ):
            answer = solver(problem)
        assert answer.value == -math.inf and answer.status != "infeasible"
    with pytest.warns(UserWarning, match="not proved"):
        assert irrs.solve_global(problem, time_limit=0).status == "time_limit"
    with pytest.warns(UserWarning, match="infeasible"):
        assert irrs.solve_global(problem).status == "infeasible"
    assert irrs.solve_memory(problem).value == pytest.approx(4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_equality_constraint_is_satisfied(solver):
    answer = solver(build_driver().subject_to("risk", at_least=0.1, at_most=0.1))
    assert answer.totals["risk"] == pytest.approx(0.1, abs=1e-9)
    assert answer.value == pytest.approx(
        1.3 if solver is irrs.solve_memory else compute_driver_optimum(0.1)
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("solver", BOUNDING_SOLVERS)
def test_contradictory_constraints_are_infeasible(solver):
    answer = solver(
        build_driver().subject_to("risk", at_most=0.1).subject_to("risk", at_least=0.11)
    )
    assert (answer.status, answer.value, answer.bound) == ("infeasible", -math.inf, -math.inf)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("solver", BOUNDING_SOLVERS)
def test_constraint_on_possibly_infinite_total_is_enforced(solver):
    wait = reward({"gain": 0, "time": 1}, goto(0))
    choice = decision("door", wait=wait, enter={"gain": -1, "time": 1})
    problem = irrs.explore(lambda _: choice, 0)
    answer = solver(problem.subject_to("time", at_most=5), time_limit=2)
    assert answer.value == pytest.approx(-1) and answer.totals["time"] <= 5 + 1e-9
    nonterminating = irrs.explore(lambda _: decision("door", wait=wait), 0).subject_to(
        "time", at_most=5
    )
    assert solver(nonterminating).status == "infeasible"


def build_tiger():
    observations = [[[0.85, 0.15], [0.15, 0.85]]] + [np.full((2, 2), 0.5)] * 2
    rewards = {"gain": [[-1, -1], [-100, 10], [10, -100]], "mauled": [[0, 0], [1, 0], [0, 1]]}
    return irrs.from_pomdp(
        [np.eye(2), *observations[1:]], observations, rewards, [0.5, 0.5], discount=0.95
    )


def test_every_frontier_row_satisfies_constraint(tmp_path):
    frontier = irrs.solve_memory(build_tiger().subject_to("mauled", at_most=0.1), tol=1e-3)
    assert frontier.status == "optimal" and frontier.table.height > 1
    for memory, value, _ in frontier.table.rows():
        frontier.controller(memory).save(tmp_path / "saved.json")
        totals = build_tiger().totals(tmp_path / "saved.json")
        assert totals["gain"] == pytest.approx(value) and totals["mauled"] <= 0.1 + 1e-9


def test_x0_is_preserved_and_result_is_independent_of_thread_count():
    problem = build_tiger().with_memory(2).subject_to("mauled", at_most=0.1)
    serial, parallel = (irrs.solve(problem, seeds=4, threads=threads) for threads in (1, 2))
    assert serial.x.tolist() == parallel.x.tolist()
    assert irrs.solve(problem, x0=serial, max_iter=1).value == pytest.approx(serial.value)
    assert irrs.solve_global(problem, x0=serial, time_limit=0).value == pytest.approx(serial.value)
    assert irrs.solve(problem, max_iter=7, seeds=3).runs["iterations"].max() <= 7


def test_infeasible_controller_has_value_minus_infinity():
    problem = build_driver().subject_to("risk", at_most=0.1)
    assert problem.controller([0.5, 0.5]).value == -math.inf
    assert problem.value([0.5, 0.5]) == 1.25
    deterministic = irrs.solve_memory(problem).controller().deterministic()
    assert (deterministic.value, deterministic.totals["risk"]) == (1, 0)
    equality_controller = irrs.solve_memory(problem.subject_to("risk", at_least=0.1)).controller()
    with pytest.raises(irrs.SolverError, match="no deterministic controller was found with risk"):
        equality_controller.deterministic()


def test_solver_without_support_for_constraints_raises():
    problem = build_driver().subject_to("risk", at_most=0.1)
    for solve in lambda: irrs.solve(problem, "rm+"), lambda: irrs.solve_global(problem, "scip"):
        with pytest.raises(irrs.InputError, match=r"not support constraints \(risk <= 0.1\)"):
            solve()


@pytest.mark.parametrize("solver", [*SOLVERS, lambda problem: irrs.solve_tradeoff(problem, "risk")])
def test_adversary_with_constraints_is_rejected(solver):
    with pytest.raises(InputError, match=r"adversary together with the constraints of subject_to"):
        solver(build_coordination_game().against("B").subject_to("risk", at_most=0.5))


@pytest.mark.parametrize("seed", range(4))
def test_tradeoff_points_match_linear_program(seed):
    problem, solve_lp = generate_mdp(seed)
    other_constraints = [(2, 1, 0.0)] * (seed % 2)
    tradeoff = irrs.solve_tradeoff(add_constraints(problem, other_constraints), "p1")
    assert tradeoff.status == "optimal" and tradeoff.table.columns == [
        "p1",
        "value",
        "bound",
        "memory",
    ]
    totals = tradeoff.table["p1"]
    assert totals.is_sorted() and totals[-1] == pytest.approx(
        solve_lp(other_constraints, objective=1)
    )
    for total, value, bound, _ in tradeoff.table.rows()[1:-1]:
        expected = solve_lp([*other_constraints, (1, 1, total), (1, -1, -total)])
        assert value <= bound and [value, bound] == pytest.approx([expected] * 2, abs=1e-4)
    tradeoff = pickle.loads(pickle.dumps(tradeoff))
    for total in np.linspace(totals[0], totals[-1], 9)[1:-1]:
        for keyword, sign in ("at_most", 1), ("at_least", -1):
            actual = problem.totals(tradeoff.controller(**{keyword: total}))
            assert actual["p0"] == pytest.approx(
                solve_lp([*other_constraints, (1, sign, sign * total)]), abs=1e-5
            )
            assert sign * actual["p1"] <= sign * total + 1e-9
    with pytest.raises(
        InputError, match="no controller was found for p1 <= -100; the totals range"
    ):
        tradeoff.controller(at_most=-100)


def test_tradeoff_respects_max_memory():
    tradeoff = irrs.solve_tradeoff(build_driver(), "risk", max_memory=1, time_limit=1)
    assert set(tradeoff.table["memory"]) == {1} and tradeoff.status == "time_limit"
    for risk, value, bound, _ in tradeoff.table.rows():
        assert value <= compute_driver_optimum(min(risk, 0.25)) + 1e-6 and bound >= 1 + 3 * risk
    controller = tradeoff.controller(at_most=0.123)
    assert controller.memory == 1 and controller.value == pytest.approx(
        compute_driver_optimum(0.123), abs=1e-6
    )


def test_tradeoff_with_infeasible_constraints_is_empty():
    with pytest.warns(UserWarning, match="infeasible"):
        tradeoff = irrs.solve_tradeoff(build_driver().subject_to("gain", at_least=5), "risk")
    assert tradeoff.status == "infeasible" and tradeoff.table.is_empty() and tradeoff.plot()
    with pytest.raises(InputError, match="infeasible"):
        tradeoff.controller()


def test_tradeoff_plot_has_panel_per_constraint_direction():
    problem, _ = generate_mdp(0)
    labels = [axes.get_xlabel() for axes in irrs.solve_tradeoff(problem, "p1").plot().axes]
    assert labels == ["Expected total of p1, at most", "Expected total of p1, at least"]
    mathtext_problem = irrs.build(decision("d", a={"$a^$": 1, "$b_$": 1}, b=0))
    assert irrs.solve_tradeoff(mathtext_problem, "$b_$").plot()._repr_png_()
