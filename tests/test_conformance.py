"""Checks every solver on random problems against the reference evaluator and brute force.

Add a new solver to `SOLVERS`, and a new kind of objective to `generate_objective_variants`.
IRRS_CONFORMANCE_CASES sets the number of problems.
"""

import itertools
import math
import os
import pickle
import signal
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

import irrs
from irrs._core import set_disabled_heuristics
from irrs._model.controllers.data import INEXACT_VALUE_MESSAGE
from support import random_problems, reference_evaluator

CASE_COUNT = int(os.environ.get("IRRS_CONFORMANCE_CASES", 112))
TOLERANCE = 1e-6
# Near the smallest normal float, 2.2e-308, one evaluator may underflow to 0 while the other does
# not, so a purely relative tolerance is too strict.
UNDERFLOW_TOLERANCE = 1e-290
TIME_LIMIT_SECONDS = 0.05
# TIME_LIMIT_SECONDS is too short to assert on a loaded machine. This timeout detects a solver that
# ignores its time limit or hangs.
TIMEOUT_SECONDS = 20
# A best-response search that exceeds this timeout yields only a lower bound on the value.
RESPONSE_TIMEOUT_SECONDS = 0.5
# The maximum number of strategies of each kind that brute force evaluates.
MAX_CANDIDATES = 40

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def make_seed_params(seeds):
    """Mark all but the first quarter of `seeds` as long, so only `make test-long` runs them."""
    quick_count = len(seeds) // 4
    return [
        *seeds[:quick_count],
        *(pytest.param(seed, marks=pytest.mark.long) for seed in seeds[quick_count:]),
    ]


@pytest.fixture(autouse=True)
def short_response_timeout(monkeypatch):
    monkeypatch.setattr(
        "irrs._model.controllers.data.RESPONSE_TIMEOUT_SECONDS", RESPONSE_TIMEOUT_SECONDS
    )
    monkeypatch.setattr("irrs._api.coercion.RESPONSE_TIMEOUT_SECONDS", RESPONSE_TIMEOUT_SECONDS)


class Solver(NamedTuple):
    call: Callable
    chooses_memory: bool = False


def make_first_order_solver(method):
    return Solver(lambda problem: irrs.solve(problem, method, seeds=2, max_iter=40))


SOLVERS = {
    "auto": Solver(lambda problem: irrs.solve(problem, seeds=6)),
    "global": Solver(lambda problem: irrs.solve_global(problem, time_limit=TIME_LIMIT_SECONDS)),
    "memory": Solver(
        lambda problem: irrs.solve_memory(problem, time_limit=TIME_LIMIT_SECONDS), True
    ),
}


def generate_objective_variants(case):
    """Yield a label and a case for each objective. An adversary keeps memory added before it."""
    yield "cooperative", case
    if case.adversary:
        base = case.base.against(case.adversary, recall=False)
        yield "against", replace(case, base=base, problem=base.with_memory(case.memory))
    if case.adversary and case.memory > 1:
        yield (
            "against memory",
            replace(case, base=base, problem=case.problem.against(case.adversary, recall=False)),
        )


def get_adversary_memory(case):
    """Return the adversary's number of memory states."""
    adversary_infosets = (
        infoset for infoset in case.problem.infosets if infoset.agent == case.adversary
    )
    return case.memory if any("->" in infoset.actions[0] for infoset in adversary_infosets) else 1


# The first-order methods share one driver, so each problem tests only one of them.
FIRST_ORDER_METHODS = ["rm", "rm+", "rm+lazy", "prm", "prm+", "pgd", "optgd", "ams"]


@contextmanager
def enforce_timeout():
    def raise_timeout(*_):
        raise TimeoutError(f"still running after {TIMEOUT_SECONDS} s")

    if not hasattr(signal, "SIGALRM"):
        yield
        return
    previous_handler = signal.signal(signal.SIGALRM, raise_timeout)
    signal.alarm(TIMEOUT_SECONDS)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous_handler)


def strategy_to_rules(case, x):
    """Return the choices of `x` by view and memory state, parsed from infoset and action names."""
    views = {
        (view.agent, view.step, view.observation): view
        for view in reference_evaluator.count_actions(case.nodes)
    }
    rules, entries = {}, iter(x.tolist())
    for infoset in case.problem.infosets:
        *name_parts, observation = infoset.name.split(", ")
        step = next((int(part[5:]) for part in name_parts if part.startswith("step ")), None)
        state = next((int(part[1:]) for part in name_parts if part.startswith("m")), 1)
        choices = [(f"{action} -> m1").split(" -> m")[:2] for action in infoset.actions]
        rules[views[infoset.agent, step, observation], state] = [
            (int(action[1:]), int(next_memory), next(entries)) for action, next_memory in choices
        ]
    return rules


def controller_to_rules(controller):
    rules = defaultdict(list)
    for agent, step, state, observation, action, next_memory, p in controller.table.rows():
        rules[reference_evaluator.View(agent, step, observation), state].append(
            (int(action[1:]), next_memory, p)
        )
    return dict(rules)


def evaluate_rules(case, rules):
    return reference_evaluator.evaluate(case.nodes, lambda *rule_key: rules[rule_key])


def compute_tolerance(reference):
    """Return the maximum absolute difference between a value from irrs and `reference.value`."""
    if not math.isfinite(reference.value):
        return 0.0
    return 1e-9 * reference.absolute_reward + UNDERFLOW_TOLERANCE


def assert_matches_reference(value, reference):
    assert value == pytest.approx(reference.value, rel=0, abs=compute_tolerance(reference))


def take_candidates(strategies):
    return list(itertools.islice(strategies, MAX_CANDIDATES))


def generate_candidates(case, action_counts, memory):
    """Return pure and randomised strategies, and deterministic controllers if `memory` > 1."""
    rng = np.random.default_rng(0)
    grid = list(
        itertools.islice(reference_evaluator.enumerate_grid_strategies(action_counts, 4), 5000)
    )
    strategies = take_candidates(
        reference_evaluator.enumerate_pure_strategies(action_counts)
    ) + take_candidates(rng.permutation(grid))
    if memory > 1:
        strategies += [
            reference_evaluator.sample_deterministic_controller(action_counts, memory, rng)
            for _ in range(MAX_CANDIDATES)
        ]
    return strategies


def split_action_counts(case):
    """Return the action counts of the team's views and of the adversary's views."""
    action_counts = reference_evaluator.count_actions(case.nodes)
    adversary_counts = {
        view: count for view, count in action_counts.items() if view.agent == case.adversary
    }
    return {
        view: count for view, count in action_counts.items() if view not in adversary_counts
    }, adversary_counts


def has_pure_responses(case, memory):
    """Return whether a memoryless adversary has a pure best response to every team strategy.

    It has one if no episode visits one of its infosets twice, or if each of its infosets is a
    single node and the team has no memory states.
    """

    def can_revisit_infoset(start):
        pending, visited = [start], set()
        while pending:
            unvisited = {edge.child for edge in case.nodes[pending.pop()].edges} - visited
            visited |= unvisited
            pending += unvisited
        return any(case.nodes[index].view == case.nodes[start].view for index in visited)

    adversary_nodes = [
        index for index, node in enumerate(case.nodes) if node.view in split_action_counts(case)[1]
    ]
    return (memory == 1 and len(adversary_nodes) == len(split_action_counts(case)[1])) or not any(
        map(can_revisit_infoset, adversary_nodes)
    )


def compute_worst_case(case, rules, responses):
    """Return the minimum evaluation of `rules` over the adversary's `responses`."""
    return min(evaluate_rules(case, rules | response) for response in responses)


@cache
def compute_brute_force_value(seed, memory, has_adversary):
    """Return a value that some strategy with `memory` states guarantees, or None if unknown."""
    case = random_problems.generate_case(seed)
    if not has_adversary:
        evaluations = [
            evaluate_rules(case, rules)
            for rules in generate_candidates(
                case, reference_evaluator.count_actions(case.nodes), memory
            )
        ]
    elif has_pure_responses(case, memory):
        team_counts, adversary_counts = split_action_counts(case)
        responses = list(reference_evaluator.enumerate_pure_strategies(adversary_counts))
        evaluations = [
            compute_worst_case(case, rules, responses)
            for rules in generate_candidates(case, team_counts, memory)
        ]
    else:
        return None
    return max(reference.value - compute_tolerance(reference) / 1e4 for reference in evaluations)


def assert_distributions(rules):
    for choices in rules.values():
        probabilities = [probability for *_, probability in choices]
        assert min(probabilities) >= 0 and sum(probabilities) == pytest.approx(1)


def assert_valid_strategies(case, answer):
    """Check the answer's strategy, and for `solve` the final strategy of every run."""
    runs = answer._runs if isinstance(answer, irrs.Result) else []
    for x in [answer.x, *(run.x for run in runs)]:
        assert_distributions(strategy_to_rules(case, x))


def check_strategy(case, answer):
    assert_valid_strategies(case, answer)
    rules = strategy_to_rules(case, answer.x)
    reference = evaluate_rules(case, rules)
    if getattr(answer, "is_exact", True):
        assert_matches_reference(answer.value, reference)
    if answer.status == "converged" and not case.may_not_terminate and not case.problem.adversary:
        max_magnitude = max(
            abs(number) for node in case.nodes for number in [node.payoff, *sum(node.edges, ())]
        )
        assert reference_evaluator.compute_first_order_gap(
            case.nodes, rules
        ) <= 1.001 * TOLERANCE + 1e-9 * max(reference.absolute_reward, max_magnitude)
    assert isinstance(answer, irrs.Guarantee) == bool(case.problem.adversary)
    if case.problem.adversary:
        check_guarantee(case, answer, rules, reference, get_adversary_memory(case))


def check_guarantee(case, answer, rules, reference, memory):
    """Check `answer.value` against its response (`reference`) and against sampled responses."""
    reference = min(
        reference,
        compute_worst_case(
            case, rules, generate_candidates(case, split_action_counts(case)[1], memory)
        ),
    )
    assert answer.value <= reference.value + compute_tolerance(reference) + (
        TOLERANCE if answer.is_exact else 0
    )


def check_bound(answer, achievable_value):
    assert answer.value <= answer.bound
    if achievable_value is not None:
        assert answer.bound >= achievable_value
        if isinstance(answer, irrs.Guarantee) and answer.status != "time_limit":
            assert answer.value > -math.inf or achievable_value == -math.inf
    if answer.status == "optimal" and answer.bound != answer.value:
        assert answer.bound - answer.value <= max(TOLERANCE, 1e-9 * abs(answer.value))
    assert answer.status in ("optimal", "stalled", "time_limit")


def run_episode(case, controller, rng):
    """Run an episode, in which each agent's player must have a rule for every observation."""
    team = set(case.base.agents) - {case.base.adversary}
    players = {agent: controller.start(agent, seed=0) for agent in team}
    node = case.nodes[0]
    for _ in range(30):
        if node.view and node.view.agent in team:
            edge = node.edges[int(players[node.view.agent].act(node.view.observation)[1:])]
        elif node.view:
            edge = node.edges[rng.integers(len(node.edges))]
        elif node.edges:
            edge = node.edges[
                rng.choice(len(node.edges), p=[edge.probability for edge in node.edges])
            ]
        else:
            return
        node = case.nodes[edge.child]


def check_simulation(case, controller, reference):
    """Compare the sample mean with the value. The tolerance allows for unsampled rare episodes."""
    payoffs = case.base.simulate(controller, 200)["payoff"].to_numpy()
    if math.isfinite(reference.value):
        rewards = [
            reward
            for node in case.nodes
            for reward in [node.payoff, *(edge[1] for edge in node.edges)]
        ]
        tolerance = 0.5 * payoffs.std() + 0.1 * max(reference.absolute_reward, *map(abs, rewards))
        assert abs(payoffs.mean() - reference.value) <= tolerance


def evaluate_controller(case, controller):
    """Return the evaluation against the response from irrs, and whether that is proved optimal."""
    rules = controller_to_rules(controller)
    if not case.base.adversary:
        return evaluate_rules(case, rules), True
    assert all(view.agent != case.adversary for view, _ in rules)
    guarantee = case.base.guarantee(controller, time_limit=RESPONSE_TIMEOUT_SECONDS)
    joint_rules = strategy_to_rules(replace(case, problem=case.base), guarantee.x)
    reference = evaluate_rules(
        case,
        rules
        | {
            rule_key: choices
            for rule_key, choices in joint_rules.items()
            if rule_key[0].agent == case.adversary
        },
    )
    check_guarantee(case, guarantee, rules, reference, 1)
    return reference, guarantee.is_exact


def assert_value_consistent(case, value, reference, is_exact):
    """Two best-response searches may differ by up to the solver tolerance."""
    tolerance = compute_tolerance(reference) + TOLERANCE * min(reference.absolute_reward, 1) * bool(
        case.base.adversary
    )
    assert value <= reference.value + tolerance and (
        value >= reference.value - tolerance or not is_exact
    )


def read_value(controller):
    """Return `controller.value` and whether it is exact. Only the first read can warn.

    The controller runs its own best-response search, which can time out although a separate
    `guarantee` call did not. It then warns and returns a lower bound.
    """
    with warnings.catch_warnings(record=True, action="always") as caught:
        value = controller.value
    return value, all(str(warning.message) != INEXACT_VALUE_MESSAGE for warning in caught)


def check_controller(case, controller, directory):
    reference, is_exact = evaluate_controller(case, controller)
    value, is_value_exact = read_value(controller)
    assert_value_consistent(case, value, reference, is_exact and is_value_exact)
    # A pickle stores the cached value, so the copy is exact only if the original is.
    unpickled = pickle.loads(pickle.dumps(controller))
    assert_value_consistent(case, unpickled.value, reference, is_exact and is_value_exact)
    rng = np.random.default_rng(0)
    for _ in range(3):
        run_episode(case, controller, rng)
    # Without a discount, the episodes of a good strategy may be too long to simulate.
    if is_exact and not case.may_not_terminate:
        check_simulation(case, controller, reference)
    for name in "saved.csv", "saved.json":
        controller.save(directory / name)
        reloaded = case.base.controller(directory / name)
        assert reloaded.memory <= controller.memory
        value, is_value_exact = read_value(reloaded)
        assert_value_consistent(case, value, reference, is_exact and is_value_exact)
    return reference, is_exact


def check_deterministic(case, controller, directory):
    deterministic = controller.deterministic()
    assert deterministic.memory <= controller.memory
    assert set(deterministic.table["probability"]) <= {1}
    check_controller(case, deterministic, directory)


def check_solver(seed, case, solver, directory):
    answer = solver.call(case.problem)
    # The response to a controller is memoryless, so its value may exceed the strategy's.
    is_same_adversary = get_adversary_memory(case) == 1 or not case.problem.adversary
    if solver.chooses_memory:
        for memory, value, _ in answer.table.rows():
            assert answer.controller(memory).memory == memory
            controller = case.base.controller(answer.controller(memory).table)
            reference, is_exact = check_controller(case, controller, directory)
            assert (
                answer.controller(memory).value
                == value
                <= reference.value + compute_tolerance(reference) + TOLERANCE
            )
            if "not proved" not in answer.message:
                assert_value_consistent(case, value, reference, is_exact)
    else:
        check_strategy(case, answer)
        assert answer.controller().memory <= case.memory
        reference, is_exact = check_controller(case, answer.controller(), directory)
        if getattr(answer, "is_exact", True) and is_same_adversary:
            assert_value_consistent(case, answer.value, reference, is_exact)
    check_deterministic(case, case.base.controller(answer.controller().table), directory)
    if isinstance(answer, irrs.Result):
        assert answer.bound == math.inf
    else:
        memory = 3 if solver.chooses_memory else case.memory
        achievable_value = compute_brute_force_value(seed, memory, bool(case.problem.adversary))
        check_bound(
            answer, achievable_value if is_same_adversary or solver.chooses_memory else None
        )


@pytest.mark.parametrize("seed", make_seed_params(range(CASE_COUNT)))
def test_solvers_match_reference_evaluator(seed, tmp_path):
    method = FIRST_ORDER_METHODS[seed // 3 % len(FIRST_ORDER_METHODS)]
    for variant, case in generate_objective_variants(random_problems.generate_case(seed)):
        first_order_solvers = (
            {} if case.problem.adversary else {method: make_first_order_solver(method)}
        )
        for name, solver in (SOLVERS | first_order_solvers).items():
            try:
                with enforce_timeout():
                    check_solver(seed, case, solver, tmp_path)
            except BaseException as exception:
                exception.add_note(f"{name} on {case.name}, {variant}")
                raise


def evaluate_against_recall(case, rules):
    return reference_evaluator.evaluate_against_recall(
        case.nodes, lambda *rule_key: rules[rule_key], case.adversary
    )


def check_against_recall(case, solver, directory):
    """Check every value against the best response over the adversary's histories."""
    answer = solver.call(case.problem)
    controller = answer.controller()
    reference = evaluate_against_recall(case, controller_to_rules(controller))
    is_exact = "not proved" not in answer.message
    assert_value_consistent(case, answer.value, reference, is_exact)
    controller.save(directory / "saved.json")
    for source in controller, directory / "saved.json":
        assert_value_consistent(case, case.base.guarantee(source).value, reference, True)
    check_simulation(case, controller, reference)
    deterministic = controller.deterministic()
    assert_value_consistent(
        case,
        deterministic.value,
        evaluate_against_recall(case, controller_to_rules(deterministic)),
        True,
    )
    if not isinstance(answer, irrs.Result):
        candidates = generate_candidates(
            case, split_action_counts(case)[0], 3 if solver.chooses_memory else case.memory
        )
        evaluations = [evaluate_against_recall(case, rules) for rules in candidates]
        check_bound(
            answer,
            max(
                evaluation.value - compute_tolerance(evaluation) / 1e4 for evaluation in evaluations
            ),
        )


@pytest.fixture
def disabled_heuristics(request):
    set_disabled_heuristics(request.param)
    yield
    set_disabled_heuristics([])


def test_unknown_heuristic_raises_input_error():
    with pytest.raises(irrs.InputError, match="no heuristic named 'unrolling'"):
        set_disabled_heuristics(["unrolling"])


# These problems are small, so they reach the large-game search only if the expansion is disabled.
@pytest.mark.parametrize(
    "disabled_heuristics",
    [[], pytest.param(["perfect-recall-expansion"], marks=pytest.mark.long)],
    ids=["expanded", "large-game search"],
    indirect=True,
)
@pytest.mark.parametrize(
    "seed", [seed for seed in range(2 * CASE_COUNT) if random_problems.supports_recall(seed)]
)
def test_solvers_match_reference_against_recall_adversary(seed, disabled_heuristics, tmp_path):
    case = random_problems.generate_case(seed)
    base = case.base.against(case.adversary, recall=True)
    case = replace(case, base=base, problem=base.with_memory(case.memory))
    for name, solver in SOLVERS.items():
        try:
            with enforce_timeout():
                check_against_recall(case, solver, tmp_path)
        except BaseException as exception:
            exception.add_note(f"{name} on {case.name}")
            raise


def make_finest_grid(case):
    """Return the finest strategy grid that has fewer than 500 points."""
    action_counts = reference_evaluator.count_actions(case.nodes)
    for resolution in 200, 20, 10, 6, 4, 2, 1:
        grid = list(
            itertools.islice(
                reference_evaluator.enumerate_grid_strategies(action_counts, resolution), 500
            )
        )
        if len(grid) < 500:
            break
    return grid


def check_constrained_solver(case, risk_case, lower_bound, solver, achievable_value, directory):
    """The rewards of `risk_case` are the "risk" payoff, whose total must reach `lower_bound`."""
    answer = solver.call(case.problem)
    # The reference evaluator randomises each agent independently, so correlation cannot help a
    # team.
    answer.controller().save(directory / "saved.json")
    rule_sets = [controller_to_rules(case.base.controller(directory / "saved.json"))]
    rule_sets += [] if solver.chooses_memory else [strategy_to_rules(case, answer.x)]
    if not solver.chooses_memory:
        assert_valid_strategies(case, answer)
    for rules in rule_sets:
        assert_distributions(rules)
        gain, risk = evaluate_rules(case, rules), evaluate_rules(risk_case, rules)
        assert_matches_reference(answer.totals["gain"], gain)
        assert_matches_reference(answer.totals["risk"], risk)
        if answer.value > -math.inf:
            assert_matches_reference(answer.value, gain)
            assert risk.value >= lower_bound - compute_tolerance(risk) - 1e-11
    assert answer.value > -math.inf or answer.message
    if solver.chooses_memory:
        for memory, value, _ in answer.table.rows():
            rules = controller_to_rules(answer.controller(memory))
            assert (
                value == -math.inf
                or evaluate_rules(risk_case, rules).value >= lower_bound - TOLERANCE
            )
    if answer.status == "infeasible":
        assert achievable_value is None and answer.value == answer.bound == -math.inf
    elif not isinstance(answer, irrs.Result):
        check_bound(answer, achievable_value)


@pytest.mark.parametrize("seed", make_seed_params(range(CASE_COUNT // 2)))
def test_solvers_satisfy_constraints(seed, tmp_path):
    case, risk_nodes = random_problems.generate_case_with_risks(seed)
    risk_case = replace(case, nodes=risk_nodes)
    grid = [
        (evaluate_rules(case, rules), evaluate_rules(risk_case, rules))
        for rules in make_finest_grid(case)
    ]
    totals = [risk.value for _, risk in grid if risk.value > -math.inf] or [0.0]
    # Some lower bounds are inactive, and some are infeasible.
    fraction = [0.5, 0.8, 0.95, 0.3, 1.0, 1.1, 0.65, -0.1, 0.9][seed % 9]
    lower_bound = min(totals) + fraction * (max(totals) - min(totals))
    feasible_values = [
        gain.value - compute_tolerance(gain) / 1e4
        for gain, risk in grid
        if risk.value >= lower_bound
    ]
    base = case.base.maximize("gain").subject_to("risk", at_least=lower_bound)
    case = replace(case, base=base, problem=base.with_memory(case.memory))
    for name, solver in SOLVERS.items():
        try:
            with enforce_timeout():
                check_constrained_solver(
                    case,
                    risk_case,
                    lower_bound,
                    solver,
                    max(feasible_values, default=None),
                    tmp_path,
                )
        except BaseException as exception:
            exception.add_note(f"{name} on {case.name}")
            raise


@pytest.mark.parametrize("seed", make_seed_params(range(CASE_COUNT // 2)))
def test_runs_return_valid_strategies_with_constraints_and_memory(seed):
    """Use many starts and a tight constraint, since few runs take a step outside the simplices."""
    case, risk_nodes = random_problems.generate_case_with_risks(seed)
    risk_case = replace(case, nodes=risk_nodes)
    totals = [
        evaluate_rules(risk_case, rules).value
        for rules in generate_candidates(case, reference_evaluator.count_actions(case.nodes), 2)
    ]
    finite_totals = [total for total in totals if total > -math.inf] or [0.0]
    lower_bound = float(np.quantile(finite_totals, [0.7, 0.9, 1.0][seed % 3]))
    base = case.base.maximize("gain").subject_to("risk", at_least=lower_bound)
    case = replace(case, base=base, problem=base.with_memory(2), memory=2)
    with enforce_timeout():
        assert_valid_strategies(case, irrs.solve(case.problem, seeds=40, max_iter=400, threads=1))
