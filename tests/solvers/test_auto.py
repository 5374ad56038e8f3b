"""Tests of the default method on instances other than those it was tuned on."""

import numpy as np
import pytest

import irrs
from irrs import build, chance, decision, explore, goto
from irrs._instances.catalog import get_instance_spec
from support import oracle


@pytest.mark.parametrize(
    ("scale", "shift"), [(1, 0), (-1, 0), (1, 1000), (1, -50), (1e4, 0), (1e-2, 0)]
)
@pytest.mark.parametrize("name", ["Sim-66k", "Det-10.6k", "Det-86k", "Rand-24k", "Rand-165k"])
def test_converges_for_other_seeds_and_affine_payoff_transforms(tmp_path, name, scale, shift):
    for seed in 1001, 1002:
        get_instance_spec(name, seed).build().save(tmp_path / "a.npz")
        arrays = dict(np.load(tmp_path / "a.npz"))
        np.savez(tmp_path / "a.npz", **arrays | {"payoffs": arrays["payoffs"] * scale + shift})
        assert set(irrs.solve(irrs.load(tmp_path / "a.npz")).runs["status"]) == {"converged"}


def test_matches_rm_plus_value_with_a_third_of_the_evaluations():
    problem = get_instance_spec("Det-130k", 1003).build()
    auto_runs, rm_plus_runs = (irrs.solve(problem, method).runs for method in ("auto", "rm+"))
    assert auto_runs["value"].median() >= 0.995 * rm_plus_runs["value"].median()
    assert 3 * auto_runs["iterations"].sum() <= rm_plus_runs["iterations"].sum()


def scale_payoffs(problem, scale, path):
    if len(problem.payoffs) > 1:
        return problem.maximize({problem.payoffs[0]: scale})
    problem.save(path)
    arrays = dict(np.load(path))
    scaled_arrays = {
        name: arrays[name] * scale for name in ("payoffs", "rewards") if name in arrays
    }
    np.savez(path, **arrays | scaled_arrays)
    return irrs.load(path)


def build_tenth_exit():
    node = 0
    for junction in reversed(range(10)):
        node = decision("junction", exit=float(junction == 9), go=node)
    return build(node)


def build_corridor(length, has_imperfect_recall=False):
    node = 1
    for index in reversed(range(length)):
        node = decision(f"door {index}", exit=0, go=node)
    return build(decision("first", a=node, b=node) if has_imperfect_recall else node)


def build_saddle():
    return irrs.from_polynomial("a^2 - a^3 + b^2 - b^3 - 2*a*b")


def load_leduc():
    pytest.importorskip("pyspiel")
    return irrs.from_openspiel("leduc_poker", payoff=1)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("make_problem", "optimum"),
    [
        (build_tenth_exit, 0.9**9 / 10),
        (lambda: build_corridor(25), 1),
        (lambda: build_corridor(200, has_imperfect_recall=True), 1),
        (build_saddle, 4 / 27),
        (lambda: irrs.generate.random(depth=(4, 6), infoset_size=1, seed=0), 0.99927),
        (load_leduc, 10.33333),
        (irrs.examples.absentminded_driver, 4 / 3),
        (irrs.examples.bad_for_all, 8.1),
    ],
)
def test_escapes_local_optima(tmp_path, make_problem, optimum, scale):
    result = irrs.solve(scale_payoffs(make_problem(), scale, tmp_path / "a.npz"))
    assert result.value / scale == pytest.approx(optimum, rel=1e-5)
    assert set(result.runs["status"]) == {"converged"}


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("name", "optimum"), [("boxPushingUAI07", 66.081), ("Mars", 9.38)])
def test_finds_dec_pomdp_optima(reference_directory, tmp_path, name, optimum, scale):
    problem = irrs.load(
        reference_directory / "pomdp" / f"{name}.dpomdp.gz", horizon=3, memory="all"
    )
    result = irrs.solve(scale_payoffs(problem, scale, tmp_path / "a.npz"))
    assert result.value / scale == pytest.approx(optimum, rel=1e-5)


def test_matches_global_optimum_of_small_problems():
    problems = [oracle.generate_small_problem(seed) for seed in range(5000, 5300)]
    value_pairs = [
        (irrs.solve(problem).value, irrs.solve_global(problem).value) for problem in problems
    ]
    assert (
        sum(
            local_value < optimum - 1e-5 * abs(optimum) - 1e-12
            for local_value, optimum in value_pairs
        )
        <= 1
    )


@pytest.mark.parametrize("max_iter", [1, 2, 5, 40, 6000])
@pytest.mark.parametrize(
    "make_problem", [build_tenth_exit, irrs.examples.bad_for_regret_matching, build_saddle]
)
def test_final_value_is_at_least_initial_value(make_problem, max_iter):
    problem = make_problem()
    initial_values = irrs.solve(problem, "rm", max_iter=1).runs["value"]
    assert (irrs.solve(problem, max_iter=max_iter).runs["value"] >= initial_values - 1e-15).all()
    x0 = oracle.sample_strategy(problem, 0)
    assert irrs.solve(problem, x0=x0, max_iter=max_iter).value >= problem.value(x0) - 1e-15


def test_converges_despite_rounding_over_long_horizon():
    """A strategy whose probabilities round to a sum above 1 exceeds the optimum in digit 12."""

    def step(is_worn):
        run = chance([(0.8, goto(is_worn)), (0.2, goto(True))])
        repair = irrs.reward(-2, goto(False))
        return decision("blind", run=irrs.reward(0 if is_worn else 1, run), mend=repair)

    result = irrs.solve(explore(step, False, horizon=100_000), seeds=1, max_iter=400)
    assert result.status == "converged"


def test_single_run_escapes_saddle_point_and_plateau():
    assert irrs.solve(build_saddle(), x0=[0, 1, 0, 1]).value == pytest.approx(4 / 27)
    assert irrs.solve(build_tenth_exit(), x0=[0.99, 0.01]).value == pytest.approx(0.9**9 / 10)
    assert irrs.solve(build_corridor(30, has_imperfect_recall=True), x0=[1, 0] * 31).value == 1


def test_unreached_infoset_gets_its_best_action():
    unreached = decision("rare", bad=-5, good=-1)
    problem = build(decision("I", a=2, b=decision("I", a=unreached, b=0)))
    assert irrs.solve(problem, x0=[1, 0, 1, 0]).x.tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize("seed", range(20))
def test_perfect_recall_is_solved_in_one_iteration(seed):
    tree = oracle.generate_tree(seed, depth=5)

    def add_perfect_recall(node, history):
        if not isinstance(node, tuple):
            return node
        kind, name, children = node
        if kind == "chance":
            return kind, name, [add_perfect_recall(child, history) for child in children]
        return (
            kind,
            history + name,
            [add_perfect_recall(c, f"{history}{name}:{k} ") for k, c in enumerate(children)],
        )

    problem = oracle.build_problem(add_perfect_recall(tree, ""))
    result = irrs.solve(problem, seeds=[seed])
    assert (problem.recall, result.iterations) == ("perfect", 1)
    assert result.value == pytest.approx(irrs.solve_global(problem, tol=1e-11).bound, abs=1e-11)


def test_perfect_recall_with_chance_cycle_is_solved_in_one_iteration():
    steps = {
        "wait": chance([(0.5, goto("wait")), (0.5, goto("act"))]),
        "act": decision("I", stop=1, on=decision("J", wrong=-9, right=2)),
    }
    result = irrs.solve(explore(steps.get, "wait"), seeds=1)
    assert (result.value, result.iterations) == (pytest.approx(2), 1)
