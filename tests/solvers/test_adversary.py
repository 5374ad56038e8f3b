"""Tests that every solver, transformation and file format respects the problem's adversary."""

import importlib.util
import json
import math
import pickle

import numpy as np
import pytest

import irrs
from irrs import decision, goto, reward
from support import games

WEAR_RATES = 0.05, 0.1, 0.2
SOLVERS = (
    irrs.solve,
    irrs.solve_global,
    lambda problem: irrs.solve_memory(problem, max_memory=1, time_limit=0.3),
)


def build_machine(wear_rate):
    def step(is_worn):
        run = irrs.chance([(1 - wear_rate, goto(is_worn)), (wear_rate, goto(True))])
        return decision("blind", run=reward(0 if is_worn else 1, run), mend=reward(-2, goto(False)))

    return irrs.explore(step, False, discount=0.95)


def compute_machine_value(wear_rate, repair_probability):
    """Return the value for `repair_probability`, by solving the two Bellman equations."""
    run_probability = 1 - repair_probability
    transitions = [
        [run_probability * (1 - wear_rate) + repair_probability, run_probability * wear_rate],
        [repair_probability, run_probability],
    ]
    rewards = [run_probability - 2 * repair_probability, -2 * repair_probability]
    return np.linalg.solve(np.eye(2) - 0.95 * np.array(transitions), rewards)[0]


@pytest.fixture
def machine_family():
    return irrs.worst_of([build_machine(wear_rate) for wear_rate in WEAR_RATES])


def load_valves(fixture_directory, **options):
    return [
        irrs.load(fixture_directory / "valve.pomdp", discount=discount, **options)
        for discount in (0.5, 0.9)
    ]


def build_double_guess_game():
    """Return a game won if both guesses match the adversary's side. The team forgets its first."""
    guesses = "heads", "tails"

    def make_second_guess(side, first):
        return decision("second", {guess: float(side == first == guess) for guess in guesses})

    def make_first_guess(side):
        return decision("first", {guess: make_second_guess(side, guess) for guess in guesses})

    root = decision("side", {side: make_first_guess(side) for side in guesses})
    return irrs.build(root, agent_of=lambda name: "rival" if name == "side" else "caller")


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_returns_guarantee(machine_family, solver, tmp_path):
    grid = np.linspace(0, 0.2, 2001)
    optimum = max(
        min(compute_machine_value(wear_rate, repair_probability) for wear_rate in WEAR_RATES)
        for repair_probability in grid
    )
    answer = solver(machine_family)
    assert isinstance(answer, irrs.Answer) and machine_family.adversary == "adversary"
    assert answer.value == pytest.approx(optimum, abs=1e-5) and answer.bound >= optimum
    assert set(answer.strategy["infoset"]) == {"blind"} and answer.message == ""
    for name in "a.csv", "a.json":
        answer.save(tmp_path / name)
    for source in (
        answer,
        answer.strategy,
        answer.controller(),
        tmp_path / "a.csv",
        tmp_path / "a.json",
    ):
        guarantee = machine_family.guarantee(source)
        repair_probability = answer.strategy["probability"][1]
        assert guarantee.value == pytest.approx(answer.value) and guarantee.bound == math.inf
        expected = [
            compute_machine_value(wear_rate, repair_probability) for wear_rate in WEAR_RATES
        ]
        assert guarantee.models["value"].to_list() == pytest.approx(expected)
    assert pickle.loads(pickle.dumps(answer)).controller().value == pytest.approx(answer.value)
    cooperative_optimum = max(
        compute_machine_value(WEAR_RATES[0], repair_probability) for repair_probability in grid
    )
    assert solver(machine_family.against(None)).value == pytest.approx(
        cooperative_optimum, abs=1e-5
    )


@pytest.mark.parametrize("seed", range(12))
def test_all_solvers_match_linear_program(seed):
    game = games.generate_perfect_recall_game(seed)
    problem, optimum = (
        games.build_problem(game).against("adversary"),
        games.solve_sequence_form_lp(game),
    )
    for answer in irrs.solve(problem), irrs.solve_global(problem), irrs.solve_memory(problem):
        assert optimum - 1e-4 <= answer.value <= optimum + 1e-9 <= answer.bound + 2e-9


def test_memory_recovers_perfect_recall_value():
    problem = build_double_guess_game().against("rival")
    frontier = irrs.solve_memory(problem)
    assert frontier.table["memory"].to_list()[:2] == [1, 2] and frontier.status == "optimal"
    assert frontier.table["value"].to_list()[:2] == pytest.approx([1 / 4, 1 / 2], abs=1e-6)
    assert 1 / 2 <= frontier.bound <= 1 / 2 + 2e-6
    assert set(frontier.controller().table["agent"]) == {"caller"}
    assert problem.guarantee(frontier.strategy).value == pytest.approx(1 / 2, abs=1e-6)
    assert problem.guarantee(frontier).strategy.equals(frontier.strategy)
    assert frontier.controller().deterministic().value == 0
    assert frontier.controller().start().act("first") in ("heads", "tails")
    with pytest.raises(irrs.InputError, match="'rival' is the adversary"):
        frontier.controller().start("rival")


def test_guarantee_ignores_adversary_entries():
    problem = build_double_guess_game().against("rival")
    team_strategy = {"first": {"heads": 0.5, "tails": 0.5}, "second": {"heads": 0.8, "tails": 0.2}}
    cooperative_strategy = team_strategy | {"side": {"heads": 1}}
    x = np.where(
        [infoset.agent == "rival" for infoset in problem.infosets for _ in infoset.actions],
        7,
        problem.strategy(cooperative_strategy),
    )
    for source in team_strategy, cooperative_strategy, team_strategy | {"side": {"edge": 3}}, x:
        guarantee = problem.guarantee(source)
        assert guarantee.value == pytest.approx(0.1) and guarantee.is_exact
        assert guarantee.response["probability"].to_list() == [0, 1]
    assert problem.value(cooperative_strategy) == pytest.approx(0.4)
    with pytest.raises(irrs.InputError, match="missing infoset 'second'"):
        problem.guarantee({"first": team_strategy["first"]})
    with pytest.raises(irrs.InputError, match="no adversary"):
        problem.against(None).guarantee(cooperative_strategy)


def test_transformations_and_files_preserve_adversary(tmp_path):
    problem = build_double_guess_game().against(1)
    problem.with_memory(2).save(tmp_path / "a.npz")
    fixed = problem.fix({"first": {"heads": 0.5, "tails": 0.5}})
    for derived, optimum in (
        (problem.with_memory(2), 1 / 2),
        (irrs.load(tmp_path / "a.npz"), 1 / 2),
        (problem.with_recall(), 1 / 2),
        (problem.merge(lambda infoset: infoset.agent), 1 / 4),
        (pickle.loads(pickle.dumps(problem)), 1 / 4),
        (fixed, 1 / 4),
    ):
        adversary_actions = [
            infoset.actions for infoset in derived.infosets if infoset.agent == "rival"
        ]
        assert (derived.adversary, adversary_actions) == ("rival", [("heads", "tails")])
        assert irrs.solve_global(derived).value == pytest.approx(optimum, abs=1e-6)
    assert irrs.solve(irrs.worst_of([problem, problem])).value == pytest.approx(1 / 4, abs=1e-6)
    problem.save(tmp_path / "a.efg")
    assert irrs.load(tmp_path / "a.efg").adversary == "rival"


def test_saved_cooperative_family_has_no_adversary(machine_family, tmp_path):
    machine_family.against(None).save(tmp_path / "a.npz")
    assert irrs.load(tmp_path / "a.npz").adversary is None


def test_methods_without_support_for_an_adversary_raise():
    problem = build_double_guess_game().against("rival")
    with pytest.raises(irrs.InputError, match="rm\\+ does not support the adversary 'rival'"):
        irrs.solve(problem, "rm+")
    for solver in "scip", "gurobi":
        with pytest.raises(irrs.InputError, match=f"{solver} does not support the adversary"):
            irrs.solve_global(problem, solver)
    result = irrs.solve(problem.against(None), "rm+")
    assert result.value == pytest.approx(1) and not isinstance(result, irrs.Guarantee)


def test_controller_search_against_imperfect_recall_requires_recall_argument():
    """The adversary chooses twice at one infoset. The team wins by recalling the first choice."""

    def make_guess_node(first_side):
        return decision("call", {side: float(side == first_side) for side in "ht"})

    def make_observation_node(first_side):
        return decision(
            f"sees {first_side}",
            wait=decision("side", {side: make_guess_node(first_side) for side in "ht"}),
        )

    root = decision("side", {first_side: make_observation_node(first_side) for first_side in "ht"})
    problem = irrs.build(root, agent_of=lambda name: "rival" if name == "side" else "caller")
    with pytest.raises(irrs.InputError, match="'rival' has imperfect recall"):
        irrs.solve_memory(problem.against("rival"))
    frontier = irrs.solve_memory(problem.against("rival", recall=False))
    assert frontier.table["value"].to_list() == pytest.approx([1 / 2, 1], abs=1e-6)


def test_stored_families_load_with_adversary(fixture_directory):
    expected = irrs.worst_of(load_valves(fixture_directory, horizon=2))
    version_3, version_4 = (
        irrs.load(fixture_directory / f"version-{name}.npz") for name in ("3-family", "4")
    )
    assert (version_3.adversary, version_3.fingerprint) == ("adversary", expected.fingerprint)
    assert (version_4.adversary, version_4.infosets) == (
        "adversary",
        expected.with_memory(2).infosets,
    )
    assert version_4.fingerprint == expected.with_memory(2).fingerprint
    for name in "family-controller-1.json", "family-strategy.json":
        stored = json.loads((fixture_directory / name).read_text())
        for problem in expected, version_3, version_4:
            assert problem.guarantee(fixture_directory / name).value == pytest.approx(
                stored["value"]
            )


@pytest.mark.parametrize("agents", [[2], [0, 1]])
def test_stored_adversary_must_be_single_agent(fixture_directory, tmp_path, agents):
    arrays = dict(np.load(fixture_directory / "version-4.npz"))
    np.savez(tmp_path / "a.npz", **arrays | {"adversary": np.uint32(agents)})
    with pytest.raises(irrs.InputError, match="'adversary' names none of its agents"):
        irrs.load(tmp_path / "a.npz")


def test_exported_policy_is_uniform_for_adversary():
    pytest.importorskip("pyspiel")
    kuhn = irrs.from_openspiel("kuhn_poker", 1).against(2)
    answer = irrs.solve_global(kuhn)
    for source in answer, answer.controller():
        x = kuhn.strategy(irrs.to_openspiel("kuhn_poker", source))
        adversary_mask = np.repeat([infoset.agent == "player 2" for infoset in kuhn.infosets], 2)
        assert set(x[adversary_mask]) == {0.5} and kuhn.guarantee(x).value == pytest.approx(
            answer.value
        )


@pytest.mark.parametrize(
    ("flags", "optimum"),
    [("", 1 / 4), ("--seeds 3", 1 / 4), ("--global", 1 / 4), ("--memory auto", 1 / 2)],
)
@pytest.mark.long
def test_commands_support_adversary(run_command, tmp_path, flags, optimum):
    build_double_guess_game().save(tmp_path / "cooperative.npz")
    build_double_guess_game().against("rival").save(tmp_path / "adversarial.npz")
    for source in "cooperative.npz --against rival", "adversarial.npz":
        assert "rival" in run_command(f"irrs solve {source} {flags} --save a.json").stdout
        for command in f"solve {source} {flags}", f"evaluate {source} a.json":
            summary = json.loads(run_command(f"irrs {command} --json").stdout)
            assert (summary["value"], summary["adversary"]) == (
                pytest.approx(optimum, abs=1e-6),
                "rival",
            )
        assert "best response" in run_command(f"irrs evaluate {source} a.json").stdout


@pytest.mark.long
def test_pillars_family_reaches_reference_values(reference_directory):
    spec = importlib.util.spec_from_file_location(
        "tasks", reference_directory / "constraints" / "models.py"
    )
    spec.loader.exec_module(models_module := importlib.util.module_from_spec(spec))
    models = [irrs.from_pomdp(**arguments) for arguments in models_module.pillars()]
    frontier = irrs.solve_memory(irrs.worst_of(models), time_limit=30)
    for memory, lower_bound in (1, -26.496), (2, -10.616):
        assert min(model.value(frontier.controller(memory)) for model in models) >= lower_bound
    assert frontier.status == "optimal"
