"""Tests of visits, beliefs, `fix`, `with_recall` and the EDT gap against reference code."""

import copy
import itertools
import multiprocessing
import pickle
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import irrs
from support import oracle, pomdps

SEEDS = st.integers(0, 10**9)


def generate_case(seed, infoset_count=3):
    """Return a problem (a graph for odd `seed`, else a tree), its unrolled tree and a strategy."""
    source = (
        oracle.generate_graph(seed, 6, infoset_count)
        if seed % 2
        else oracle.generate_tree(seed, 4, infoset_count)
    )
    problem = oracle.build_problem(source)
    return problem, oracle.unroll_graph(source), oracle.sample_strategy(problem, seed)


def enumerate_histories(tree, strategy, history=(), reach=1.0):
    if isinstance(tree, tuple):
        kind, node_data, children = tree
        if kind == "decision":
            yield node_data, " > ".join(history) or "(the start)", reach, tree
        for k, (p, child) in enumerate(
            zip(node_data if kind == "chance" else strategy[node_data], children, strict=True)
        ):
            step = f"chance: {k + 1}" if kind == "chance" else f"{node_data}: a{k}"
            yield from enumerate_histories(child, strategy, (*history, step), reach * p)


@given(SEEDS)
def test_visits_beliefs_and_values_match_definitions(seed):
    problem, tree, x = generate_case(seed)
    strategy, nodes_by_infoset = oracle.split_by_infoset(problem, x), defaultdict(list)
    for name, *node_info in enumerate_histories(tree, strategy):
        nodes_by_infoset[name].append(node_info)
    for name, nodes in nodes_by_infoset.items():
        visits = sum(reach for _, reach, _ in nodes)
        rows, beliefs = problem.explain(x).filter(infoset=name), problem.beliefs(x, name)
        assert rows["visits"].to_list() == pytest.approx([visits] * rows.height)
        assert beliefs["history"].to_list() == [history for history, *_ in nodes]
        if not visits:
            assert (rows["value"].null_count(), beliefs["belief"].null_count()) == (
                rows.height,
                len(nodes),
            )
            continue
        assert beliefs["belief"].to_list() == pytest.approx(
            [reach / visits for _, reach, _ in nodes]
        )
        values = sum(
            reach / visits * np.array([oracle.compute_utility(c, strategy) for c in node[2]])
            for _, reach, node in nodes
        )
        # A graph's action values exclude earlier rewards, which are equal for all actions.
        shift = values[0] - rows["value"][0] if seed % 2 else 0
        assert (rows["value"] + shift).to_list() == pytest.approx(values.tolist(), abs=1e-9)


@given(SEEDS)
def test_visits_and_beliefs_with_cycles_match_dense_solve(seed):
    rng, state_count, discount = np.random.default_rng(seed), 5, 0.9
    targets = np.c_[
        (np.arange(state_count) + 1) % state_count, rng.integers(state_count, size=state_count)
    ]
    problem = irrs.explore(
        lambda n: irrs.decision(
            f"I{n % 2}", a=irrs.goto(targets[n, 0]), b=irrs.goto(targets[n, 1])
        ),
        0,
        discount=discount,
    )
    x, transitions = oracle.sample_strategy(problem, seed), np.zeros((state_count, state_count))
    for n, action in itertools.product(range(state_count), range(2)):
        transitions[n, targets[n, action]] += discount * x[2 * (n % 2) + action]
    visits = np.linalg.solve(np.eye(state_count) - transitions.T, np.eye(state_count)[0])
    assert problem.explain(x)["visits"][::2].to_list() == pytest.approx(
        [visits[::2].sum(), visits[1::2].sum()]
    )
    assert sorted(problem.beliefs(x, "I0")["belief"]) == pytest.approx(
        sorted(visits[::2] / visits[::2].sum())
    )


@given(SEEDS)
def test_fixing_infosets_preserves_value(seed):
    cyclic = irrs.from_pomdp(*pomdps.generate_model(seed).arrays, discount=0.9)
    for problem in generate_case(seed)[0], cyclic:
        parts = oracle.split_by_infoset(problem, x := oracle.sample_strategy(problem, seed))
        fixed = problem.fix(
            {
                i.name: dict(zip(i.actions, parts[i.name], strict=True))
                for i in problem.infosets[::2]
            }
        )
        assert fixed.infosets == problem.infosets[1::2]
        remaining_x = np.concatenate([[], *(parts[infoset.name] for infoset in fixed.infosets)])
        assert fixed.value(remaining_x) == pytest.approx(problem.value(x), abs=1e-12)


@given(SEEDS)
def test_with_recall_matches_backward_induction(seed):
    problem, tree, _ = generate_case(seed)

    def compute_optimum(nodes):
        total, by_infoset = 0, defaultdict(list)
        while nodes:
            reach, node = nodes.pop()
            if not isinstance(node, tuple):
                total += reach * node
            elif node[0] == "chance":
                nodes += [(reach * p, child) for p, child in zip(*node[1:], strict=True)]
            else:
                by_infoset[node[1]].append([(reach, child) for child in node[2]])
        return total + sum(
            max(compute_optimum(list(a)) for a in zip(*branches, strict=True))
            for branches in by_infoset.values()
        )

    recall_problem = problem.with_recall()
    assert recall_problem.recall == "perfect"
    assert len({infoset.name for infoset in recall_problem.infosets}) == len(
        recall_problem.infosets
    )
    assert irrs.solve(recall_problem).value == pytest.approx(
        compute_optimum([(1, tree)]), abs=1e-12
    )


def test_with_recall_rejects_cyclic_problem(fixture_directory):
    with pytest.raises(irrs.InputError, match=r"without end.*horizon"):
        irrs.load(fixture_directory / "valve.pomdp").with_recall()


@settings(max_examples=60)
@given(SEEDS)
def test_edt_gap_matches_grid_search(seed):
    problem, tree, x = generate_case(seed, infoset_count=2)
    strategy, best_value = oracle.split_by_infoset(problem, x), problem.value(x)
    for name, distribution in strategy.items():
        grid = np.array(
            [
                c
                for c in itertools.product(range(121), repeat=len(distribution) - 1)
                if sum(c) <= 120
            ]
        )
        points = np.c_[grid, 120 - grid.sum(axis=1)].T / 120
        best_value = max(
            best_value, np.max(oracle.compute_utility(tree, strategy | {name: points}))
        )
    assert -1e-6 <= problem.edt_gap(x) - (best_value - problem.value(x)) <= 1e-3


def test_edt_gap_handles_cycles_and_raises_on_timeout(fixture_directory):
    problem, x = irrs.load(fixture_directory / "version-2.npz"), [0.5, 0.5]
    assert problem.edt_gap(x) == pytest.approx(irrs.solve(problem).value - problem.value(x))
    with pytest.raises(irrs.SolverError, match="the time limit expired at 1 infoset"):
        problem.edt_gap(x, time_limit=0)


def test_equilibria_group_runs_by_final_strategy():
    problem = irrs.from_polynomial("(x - 0.4)^2")
    result = irrs.solve(problem, "pgd_1e0", seeds=50)
    starts = [problem._data.native.sample_strategy(seed)[0] for seed in range(50)]
    high_start_count = sum(start > 0.4 for start in starts)
    assert result.equilibria["x"].to_list() == [[1, 0], [0, 1]]
    assert result.equilibria["runs"].to_list() == [high_start_count, 50 - high_start_count]
    assert result.equilibria["value"].to_list() == pytest.approx([0.36, 0.16])
    unreached = irrs.build(irrs.decision("I", a=1, b=irrs.decision("J", c=0, d=0)))
    assert irrs.solve(unreached, "rm+").equilibria["runs"].to_list() == [12]


def test_problems_and_answers_pickle_and_copy(fixture_directory):
    for problem in (
        irrs.suite.load("Rand-7k"),
        irrs.load(fixture_directory / "valve.pomdp", memory=2),
        irrs.build(1),
    ):
        unpickled = pickle.loads(pickle.dumps(problem))
        assert (unpickled.fingerprint, unpickled.infosets) == (
            problem.fingerprint,
            problem.infosets,
        )
        assert copy.deepcopy(problem).fingerprint == problem.fingerprint
        for answer in irrs.solve(problem), irrs.solve_global(problem, time_limit=0):
            table = answer.strategy
            for duplicate in (
                pickle.loads(pickle.dumps(answer)),
                copy.copy(answer),
                copy.deepcopy(answer),
            ):
                assert repr(duplicate) == repr(answer)
                assert duplicate.strategy.equals(table)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(
    "start_method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods()))
)
def test_solvers_run_in_process_pool(start_method):
    problems = [irrs.generate.simulation(bad=bad) for bad in (2, 5, 9)]
    expected = [irrs.solve(problem).value for problem in problems]
    with multiprocessing.get_context(start_method).Pool(2) as pool:
        assert [r.value for r in pool.map_async(irrs.solve, problems).get(120)] == expected
        proofs = pool.map_async(irrs.solve_global, problems).get(120)
    assert [proof.value for proof in proofs] == pytest.approx(expected)
