"""Dialects of the .pomdp and .dpomdp formats, and models with an initial observation."""

import json
import re

import numpy as np
import pytest
from hypothesis import assume, given, settings, strategies as st

import irrs
from support import oracle, pomdps


@pytest.fixture(scope="module")
def load_text(tmp_path_factory):
    def load_text(text, **options):
        path = tmp_path_factory.getbasetemp() / "dialect"
        path.write_text(text)
        return irrs.load(path, **options)

    return load_text


def compute_uniform_value(problem):
    return problem.value(problem.uniform_strategy())


def generate_entries(model, rng):
    """Yield the tables of `model` as token lists, in random matrix, row or cell form."""

    def format_joint_index(index, sizes):
        return [
            str(component)
            for component in (np.unravel_index(index, sizes) if rng.random() < 0.7 else [index])
        ]

    def format_numbers(numbers):
        return [
            f"{number:g}" if number == int(number) else repr(number)
            for number in np.ravel(numbers).tolist()
        ]

    is_team = len(model.action_counts) > 1
    for action in range(len(model.rewards)):
        for kind, table in ("T", model.transitions[action]), ("O", model.observations[action]):
            prefix = [kind, ":", *format_joint_index(action, model.action_counts)]
            if rng.random() < 0.3:
                yield prefix + format_numbers(table)
                continue
            for state, row in enumerate(table):
                if rng.random() < 0.5:
                    yield [*prefix, ":", str(state), *format_numbers(row)]
                    continue
                for column, probability in enumerate(row):
                    column_tokens = (
                        [str(column)]
                        if kind == "T"
                        else format_joint_index(column, model.observation_counts)
                    )
                    yield [
                        *prefix,
                        ":",
                        str(state),
                        ":",
                        *column_tokens,
                        *[":"] * is_team,
                        *format_numbers(probability),
                    ]
        for state, reward in enumerate(model.rewards[action]):
            for observation in range(model.observations.shape[-1]):
                reward_tokens = ["-"] * int(reward < 0) + format_numbers(abs(reward))
                fields = [
                    *format_joint_index(action, model.action_counts),
                    ":",
                    str(state),
                    ":",
                    "*",
                    ":",
                    *format_joint_index(observation, model.observation_counts),
                ]
                yield ["R", ":", *fields, *[":"] * is_team, *reward_tokens]


@settings(max_examples=200)
@given(st.integers(0, 10**9), st.integers(1, 2))
def test_line_breaks_within_entries_are_ignored(load_text, seed, agent_count):
    model, rng = pomdps.generate_model(seed, agent_count), np.random.default_rng(seed)
    # With one joint observation, only line breaks distinguish an index and probability from a
    # matrix in a Dec-POMDP.
    assume(agent_count == 1 or model.observations.shape[-1] > 1)
    model.rewards = model.rewards.round()
    header = pomdps.format_model(model, 0.5).partition("\nT:")[0].replace("agents: 1\n", "")
    tokens = [token for entry in generate_entries(model, rng) for token in entry]
    body = "".join(token + rng.choice([" ", "\n"]) for token in tokens)
    # A row "0 1" or "1 0" after a colon and line break is ambiguous, and is tested separately.
    body = re.sub(r":\n(0 1|1 0)(?=\s)", r": \1", body)
    problem = load_text(header + "\n" + body)
    x = oracle.sample_strategy(problem, seed)
    assert problem.value(x) == pytest.approx(
        pomdps.compute_value(model, pomdps.index_by_label(problem, x), 1, 0.5), abs=1e-9
    )


NUMERIC_STATES_POMDP = "discount: 0.5 states: 1 2 3 actions: go observations: 1 start: 0 1 0 "
NUMERIC_STATES_POMDP += "T: * identity O: * uniform\n"


@pytest.mark.parametrize(
    "rewards",
    [
        "R: go : 0 : * : * 1 R: go : 1 : * : * 2 R: go : 2 : * : * 4",
        "R: go : 1 : * : * 1 R: go : 2 : * : * 2 R: go : 3 : * : * 4",
        "R: go : * : * : * 2",
    ],
)
def test_numeric_states_are_all_names_or_all_indices(load_text, rewards):
    assert compute_uniform_value(load_text(NUMERIC_STATES_POMDP + rewards)) == pytest.approx(4)


def test_numbers_valid_as_both_names_and_indices_are_rejected(load_text):
    text = NUMERIC_STATES_POMDP + "R: go : 1 : * : * 1 R: go : 2 : * : * 2"
    with pytest.raises(irrs.InputError, match=r"line 1: .*name or an index.*by their count"):
        load_text(text)
    assert compute_uniform_value(
        load_text(text.replace("states: 1 2 3", "states: 3"))
    ) == pytest.approx(2)


def test_mixed_names_and_indices_are_rejected(load_text):
    with pytest.raises(irrs.InputError, match="line 3: there is no state with index '3'"):
        load_text(NUMERIC_STATES_POMDP + "R: go : 0 : * : * 1\nR: go : 3 : * : * 4")


def test_row_after_final_colon_is_rejected_if_ambiguous_with_index(load_text):
    text = "discount: 0.5 states: 2 actions: 1 observations: 1 O: * uniform\n"
    text += "T: 0 : * :\n0 1 R: 0 : 0 : * : * 1"
    with pytest.raises(irrs.InputError, match=r"line 2: .*a row, or an index"):
        load_text(text)
    assert compute_uniform_value(load_text(text.replace(":\n0 1", ": 0 1"))) == pytest.approx(1.5)
    assert compute_uniform_value(load_text(text.replace(":\n0 1", "\n0 1"))) == pytest.approx(0.5)


def format_team(entries, state_count=2, agent_count=2):
    size_lines = "1\n" * agent_count
    header = f"agents: {agent_count} discount: 0 states: {state_count} start: 0\n"
    header += f"actions: {size_lines}observations: {size_lines}"
    return f"{header}T: * : uniform O: * : uniform\n{entries}"


def test_team_row_on_same_line_as_colon_is_rejected_if_ambiguous_with_index(load_text):
    text = format_team("T: * : * : 0 1\nR: * : * : 1 : * : 6")
    with pytest.raises(irrs.InputError, match=r"line 7: .*a row, or an index"):
        load_text(text)
    assert compute_uniform_value(load_text(text.replace(": 0 1", ":\n0 1"))) == 6


@pytest.mark.parametrize("state_count", [2, 3])
@pytest.mark.parametrize("rewards", ["1 0", "-2 0.5", "0 1 1"])
@pytest.mark.parametrize("fields", ["* : *", "* : * : *", "* : * : * : *"])
def test_per_agent_rewards_are_rejected(load_text, fields, rewards, state_count):
    text = format_team(f"R: {fields} : {rewards}", state_count, len(rewards.split()))
    with pytest.raises(irrs.InputError, match="one for each agent"):
        load_text(text)


def test_team_rewards_after_line_break_parse_as_row(load_text):
    assert compute_uniform_value(load_text(format_team("R: * : * :\n1 4"))) == 2.5


def test_overlapping_team_rewards_that_madp_sums_are_rejected(load_text):
    text = format_team("R: * : * : * : * : 2\nR: * : * : 1 : * : 6")
    with pytest.raises(irrs.InputError, match=r"line 8: .*reward in line 7\. MADP adds"):
        load_text(text)
    assert compute_uniform_value(load_text(text.replace("* : * : 2", "0 : * : 2"))) == 4
    assert compute_uniform_value(load_text(text.replace("* : 2", "* : 0"))) == 3
    assert compute_uniform_value(load_text(text.replace("1 : * : 6", "* : * : 6"))) == 6


@pytest.mark.parametrize("reward", ["+6", "6", "\n6"])
def test_load_accepts_sdms_dialect(load_text, reward):
    text = f"""agents: 2\nvalues: "rewards"\nstates: "high tide" "ebb"\nstart:\n"uniform"
    actions:\n"haul" "wait"\n"haul" "wait"\nobservations:\n"dry"\n"dry"
    T: "*" :\n"uniform"\nO: "*" :\n"uniform"
    R: "haul" "haul" : "high tide" : {reward}\nR: "haul" "*" : "ebb" : -2"""
    problem = load_text(text, horizon=2)
    assert problem.infosets[0].actions == ("haul", "wait")
    assert irrs.solve(problem).value == pytest.approx(4)


ROOMS_POMDP = """discount: 0.5 states: hall yard attic start: hall
actions: stay leave observations: dim bright
T: stay : hall : hall 1  T: stay : yard : yard 1  T: leave : hall : yard 1  T: leave : yard : yard 1
O: stay : hall : dim 1  O: * : yard : bright 1  R: * : yard : * : * 1
"""


def test_unreachable_rows_may_be_omitted(load_text):
    assert irrs.solve(load_text(ROOMS_POMDP)).value == pytest.approx(1)
    with pytest.raises(irrs.InputError, match="'O: leave : attic', which is reachable"):
        load_text(ROOMS_POMDP + "T: leave : hall 0 0 1")


@pytest.mark.parametrize("entry_suffix", ["* - 5", "*-5", "* -\n5"])
def test_sign_may_be_separated_from_number(load_text, entry_suffix):
    assert compute_uniform_value(
        load_text(ROOMS_POMDP + f"R: * : * : * : {entry_suffix}")
    ) == pytest.approx(-10)


def test_sign_may_be_observation_name(load_text):
    text = ROOMS_POMDP.replace("dim", "-").replace("bright", "+")
    assert [infoset.name for infoset in load_text(text).infosets] == ["start", "-", "+"]


@pytest.mark.parametrize(
    "rewards",
    [
        "R: a : x : * 1 R: b : y : y 3",
        "R: a : x : * : * 1 R: b : y 0 3",
        "R: a 1 1 0 0 R: b 0 0 0 3",
    ],
)
def test_mdp_observes_initial_state(load_text, rewards):
    problem = load_text(f"discount: 0.5 states: x y actions: a b T: * identity {rewards}")
    assert [infoset.name for infoset in problem.infosets] == ["x", "y"]
    assert irrs.solve(problem).value == pytest.approx(4)


def test_reward_averaging_above_work_limit_is_rejected(load_text):
    text = "discount: 0.9 states: 900 actions: 4 observations: 900 "
    text += "T: * uniform O: * uniform R: * : * : * : 5 1"
    with pytest.raises(irrs.InputError, match=r"averaging the rewards .* past the limit"):
        load_text(text)


def test_info_prints_model_sizes_without_horizon(run_command, fixture_directory, tmp_path):
    (tmp_path / "pair").write_text(
        (fixture_directory / "pair.dpomdp").read_text().replace("t: 0.9", "t: 1")
    )
    process = run_command("irrs info pair")
    assert re.findall(r"model (\w+) +(.*)", process.stdout) == [
        ("states", "2"),
        ("actions", "2 x 2"),
        ("observations", "2 x 2"),
    ]
    assert "Give a horizon" in process.stderr
    info = json.loads(run_command("irrs info pair --horizon 2 --json").stdout)
    assert (info["model"]["actions"], info["infosets"]) == ([2, 2], 6)


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("memory", ["all", 1])
def test_first_observations_and_terminal_states_match_belief_recursion(seed, memory):
    model = pomdps.generate_model(seed, state_count=4)
    first_observations = model.observations[0]
    problem = irrs.from_pomdp(
        *model.arrays,
        discount=0.9,
        horizon=4,
        memory=memory,
        first_observations=first_observations,
        terminal=[2],
    )
    model.transitions[:, :, 2] = model.start[2] = 0
    optimum = sum(
        pomdps.compute_belief_optimum(model, model.start * likelihoods, 0.9, 4)
        for likelihoods in first_observations.T
    )
    solution = irrs.solve(problem) if memory == "all" else irrs.solve_memory(problem, tol=1e-9)
    assert solution.value == pytest.approx(optimum, abs=1e-8)


def build_door_problem(**options):
    """Return a one-step POMDP whose first observation identifies the rewarded action."""
    transitions = np.zeros((2, 3, 3))
    transitions[:, :2, 2] = 1
    names = {
        "states": ["left", "right", "out"],
        "actions": ["L", "R"],
        "observation_names": ["l", "r"],
    }
    arguments = (
        names | {"first_observations": [[1, 0], [0, 1], [0, 0]], "terminal": ["out"]} | options
    )
    return irrs.from_pomdp(
        transitions, np.zeros((2, 3, 2)), np.eye(2, 3), [0.5, 0.5, 0], **arguments
    )


def test_from_pomdp_preserves_names_and_allows_zero_terminal_rows():
    assert irrs.solve(build_door_problem()).strategy.filter(probability=1).rows() == [
        ("l", "L", 1),
        ("r", "R", 1),
    ]
    assert irrs.solve(build_door_problem(first_observations=None)).value == 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terminal": None}, r"observations\[0, 2\]: the probabilities sum to 0"),
        ({"terminal": [3]}, "terminal: must be an integer from 0 to 2"),
        ({"terminal": ["outt"]}, "unknown terminal state 'outt'"),
        ({"actions": ["L", "L"]}, "actions: must be a list of 2 distinct names"),
        ({"first_observations": np.eye(3, 2)[[0, 2, 1]]}, r"first_observations\[1\]: .*sum to 0"),
        ({"first_observations": np.eye(2)}, r"first_observations: .*of shape \(3, 2\)"),
    ],
)
def test_from_pomdp_rejects_invalid_arguments(options, message):
    with pytest.raises(irrs.InputError, match=message):
        build_door_problem(**options)


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("numbered-names.pomdp", {}, 30),
        ("line-break.pomdp", {"horizon": 1}, 2.5),
        ("sdms-dialect.dpomdp", {"horizon": 2}, 3),
        ("unreachable-observation-row.dpomdp", {"horizon": 3}, 3),
        ("impossible-row.bifxml", {}, 8),
        *(
            (f"{name}.bifxml", {}, 68.1)
            for name in ("namespace", "no-type", "repeated-definition", "lower-case-given")
        ),
    ],
)
def test_reference_dialect_files_have_expected_values(reference_directory, name, options, expected):
    assert irrs.solve(
        irrs.load(reference_directory / "faults" / name, **options)
    ).value == pytest.approx(expected)
