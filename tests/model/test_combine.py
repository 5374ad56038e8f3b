"""Tests of `merge` and `worst_of`."""

import pickle

import numpy as np
import pytest

import irrs
from irrs import chance, decision
from support import games


def build_umbrella(
    rain_probability, action_order=("take", "leave"), infoset_names=("grey", "blue"), **options
):
    def make_decision(name, wet_probability):
        payoffs = {"take": 0.0, "leave": 1 - 3 * wet_probability, "drive": 0.5}
        return decision(name, {action: payoffs[action] for action in action_order})

    decisions = {
        "grey": make_decision(infoset_names[0], rain_probability),
        "blue": make_decision(infoset_names[1], rain_probability / 4),
    }
    return irrs.build(
        chance([(0.5, decisions[k]) for k in sorted(decisions, reverse=rain_probability > 0.5)]),
        **options,
    )


def build_valve(wear_rate, memory=1):
    transitions = np.array([[[1 - wear_rate, wear_rate], [0, 1]], [[1, 0], [1, 0]]])
    observations = np.array([[[0.8, 0.2], [0.4, 0.6]]] * 2)
    return irrs.from_pomdp(
        transitions, observations, [[1, -1], [-2, -2]], [1, 0], discount=0.9, memory=memory
    )


def test_worst_of_matches_actions_and_infosets_by_name():
    models = {"dry": build_umbrella(0.2), "wet": build_umbrella(0.9, ("leave", "take"))}
    family = irrs.worst_of(models)
    assert family.agents == ("agent", "adversary")
    strategy = {"grey": {"take": 0.3, "leave": 0.7}, "blue": {"take": 0.9, "leave": 0.1}}
    for name, model in models.items():
        assert family.value(strategy | {"model": {name: 1}}) == pytest.approx(model.value(strategy))
    answer = irrs.solve_global(family.against("adversary"))
    assert answer.value == pytest.approx(0.5 * (1 - 3 * 0.9 / 4)) and answer.status == "optimal"
    assert dict(answer.models.rows()) == pytest.approx(
        {k: m.value(answer) for k, m in models.items()}
    )


@pytest.mark.parametrize("memory", [1, 2])
def test_worst_of_controller_evaluates_on_each_model(memory):
    wear_rates = 0.02, 0.3
    family = irrs.worst_of([build_valve(wear_rate).with_memory(memory) for wear_rate in wear_rates])
    answer = irrs.solve_global(family.against("adversary"), time_limit=0.5)
    assert answer.value == pytest.approx(answer.models["value"].min())
    controller = build_valve(0.1).controller(answer)
    assert controller.memory <= memory
    for wear_rate, value in zip(wear_rates, answer.models["value"], strict=True):
        assert build_valve(wear_rate).value(controller) == pytest.approx(value)
        assert build_valve(wear_rate, memory).value(answer) == pytest.approx(value)
        assert build_valve(wear_rate).value(answer.strategy) == pytest.approx(value)
    family_with_memory = irrs.worst_of(
        [build_valve(wear_rate) for wear_rate in wear_rates]
    ).with_memory(memory)
    second_answer = irrs.solve_global(family_with_memory.against("adversary"), time_limit=0.5)
    assert second_answer.models["model"].to_list() == ["model 1", "model 2"]
    assert second_answer.value == pytest.approx(second_answer.models["value"].min())


def test_worst_of_keeps_adversary_infosets_separate_per_model():
    models = [
        games.build_problem(("t", [("a", [1.0, -k]), ("a", [-1.0, 1.0])])) for k in (1.0, 3.0)
    ]
    answer = irrs.solve_global(irrs.worst_of(models).against("adversary"))
    assert set(answer.response["infoset"]) == {"model", "model 1: a", "model 2: a"}
    assert answer.value == pytest.approx(
        games.solve_matrix_game(np.array([[1, -3], [-1, 1.0]])), abs=1e-6
    )


@pytest.mark.parametrize(
    ("other_model", "message"),
    [
        (
            build_umbrella(0.5, infoset_names=("grey", "red")),
            "'model 1' has the infoset 'blue', but 'model 2' does not",
        ),
        (
            build_umbrella(0.5, ("take", "leave", "drive")),
            "of 'model 2' has the action 'drive', but infoset",
        ),
        (
            build_umbrella(0.5, agent_of=lambda _: "pilot"),
            "belongs to 'agent', but .* 'model 2' to 'pilot'",
        ),
        ("file.efg", "must be a Problem"),
    ],
)
def test_worst_of_error_names_mismatch(other_model, message):
    with pytest.raises(irrs.InputError, match=message):
        irrs.worst_of([build_umbrella(0.2), other_model])


@pytest.mark.parametrize("argument", [[], {}, "models", build_umbrella(0.2)])
def test_worst_of_rejects_empty_or_invalid_collection(argument):
    with pytest.raises(irrs.InputError, match="problems"):
        irrs.worst_of(argument)


def test_merged_strategy_has_same_value_in_original():
    left, right = decision("left", a=1, b=4), decision("right", b=0, a=2)
    problem = irrs.build(decision("first", left=left, right=irrs.reward(1, right)))
    merged = problem.merge(lambda infoset: None if infoset.name == "first" else "second")
    assert [infoset.name for infoset in merged.infosets] == ["first", "second"]
    x = [0.25, 0.75, 0.1, 0.9]
    assert merged.value(x) == pytest.approx(0.25 * (0.1 + 3.6) + 0.75 * (1 + 0.2))
    assert problem.value(merged.unmerge(x)) == pytest.approx(merged.value(x))
    assert merged.unmerge({"second": {"a": 1}})["infoset"].unique().sort().to_list() == [
        "left",
        "right",
    ]
    merged_twice = pickle.loads(pickle.dumps(merged.merge(lambda infoset: infoset.name.upper())))
    for result in irrs.solve(merged), pickle.loads(pickle.dumps(irrs.solve_global(merged_twice))):
        assert problem.value(result) == merged.value(result) == pytest.approx(4)
    with pytest.raises(irrs.InputError, match="not a result of merge"):
        problem.unmerge(problem.uniform_strategy())


def test_merging_cyclic_problem_removes_observation():
    merged = build_valve(0.1).merge(lambda _: "any")
    result = irrs.solve(merged)
    assert len(merged.infosets) == 1 and result.value < irrs.solve(build_valve(0.1)).value
    assert build_valve(0.1).value(result) == pytest.approx(result.value)


def test_merge_rejects_mismatched_actions_and_agents():
    problem = games.build_problem(("t1", [("t2", [0.0, 1.0, 2.0]), ("a", [0.0, 1.0])]))
    with pytest.raises(irrs.InputError, match="'t2' has the action '2', but infoset 't1' does not"):
        problem.merge(lambda infoset: infoset.agent)
    with pytest.raises(
        irrs.InputError, match="'t1' belongs to 't', but infoset 'a' to 'adversary'"
    ):
        problem.merge(lambda infoset: len(infoset.actions))
    with pytest.raises(irrs.InputError, match="key: must be a function"):
        problem.merge("name")
