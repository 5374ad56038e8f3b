"""POMDPs and Dec-POMDPs from arrays and from .pomdp and .dpomdp files."""

import csv
import gzip
import itertools

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import irrs
from support import oracle, pomdps

SEEDS = st.integers(0, 10**9)
DISCOUNTS = st.sampled_from([0.0, 0.5, 0.95, 0.99999])


@pytest.fixture(scope="module")
def load_content(tmp_path_factory):
    def load_content(content, **options):
        path = tmp_path_factory.getbasetemp() / "model"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return irrs.load(path, **options)

    return load_content


@pytest.fixture
def valve_text(fixture_directory):
    return (fixture_directory / "valve.pomdp").read_text()


@settings(max_examples=120)
@given(SEEDS, st.integers(1, 3), st.integers(1, 2), DISCOUNTS, st.sampled_from([None, None, 1, 4]))
def test_values_and_gradients_match_numpy(
    load_content, seed, agent_count, memory, discount, horizon
):
    model = pomdps.generate_model(seed, agent_count)
    problem = load_content(pomdps.format_model(model, discount), memory=memory, horizon=horizon)
    x, y = (oracle.sample_strategy(problem, seed + offset) for offset in range(2))

    def compute_dense_value(x):
        return pomdps.compute_value(
            model, pomdps.index_by_label(problem, x), memory, discount, horizon
        )

    scale = 1 / (1 - discount)
    assert problem.value(x) == pytest.approx(compute_dense_value(x), abs=1e-9 * scale)
    # The strategy set is convex, so every point between x and y is a strategy.
    midpoint, h = (x + y) / 2, 1e-4 * (y - x)
    for evaluate in compute_dense_value, problem.value:
        slope = (evaluate(midpoint + h) - evaluate(midpoint - h)) / 2e-4
        assert problem.gradient(midpoint) @ (y - x) == pytest.approx(slope, abs=1e-5 * scale)


@given(SEEDS, st.integers(1, 3), DISCOUNTS)
def test_from_pomdp_matches_loaded_file(load_content, seed, memory, discount):
    model = pomdps.generate_model(seed)
    from_arrays = irrs.from_pomdp(*model.arrays, discount=discount, memory=memory)
    from_file, x = (
        load_content(pomdps.format_model(model, discount), memory=memory),
        oracle.sample_strategy(from_arrays, 0),
    )
    assert from_arrays.infosets == from_file.infosets
    assert from_arrays.value(x) == pytest.approx(from_file.value(x), rel=1e-9)


@settings(max_examples=60)
@given(SEEDS, DISCOUNTS, st.sampled_from([0, 0.05]))
def test_bound_dominates_deterministic_and_sampled_controllers(seed, discount, time_limit):
    model = pomdps.generate_model(seed)
    problem = irrs.from_pomdp(*model.arrays, discount=discount)
    bound = irrs.solve_global(problem, time_limit=time_limit).bound
    pure_strategies = itertools.product(
        *(np.eye(len(infoset.actions)) for infoset in problem.infosets)
    )
    sampled_strategies = [
        oracle.sample_strategy(problem, sample_seed) for sample_seed in range(200)
    ]
    best_strategy = max(
        [*map(np.concatenate, pure_strategies), *sampled_strategies, irrs.solve(problem).x],
        key=problem.value,
    )
    assert problem.value(best_strategy) <= bound
    dense_value = pomdps.compute_value(
        model, pomdps.index_by_label(problem, best_strategy), 1, discount
    )
    assert dense_value <= bound + 1e-10 / (1 - discount)


def test_saved_controller_value_matches_simulation(load_content, tmp_path):
    model = pomdps.generate_model(5, agent_count=2, state_count=4)
    problem = load_content(pomdps.format_model(model, 0.8), memory=2)
    result = irrs.solve(problem)
    result.strategy.write_csv(tmp_path / "x.csv")
    rows = csv.DictReader((tmp_path / "x.csv").read_text().splitlines())
    probabilities = {(row["infoset"], row["action"]): float(row["probability"]) for row in rows}
    returns = pomdps.simulate_returns(model, probabilities, 2, 0.8, 20_000, seed=0)
    standard_error = returns.std() / len(returns) ** 0.5
    assert abs(returns.mean() - result.value) < 4 * standard_error
    assert result.value > problem.value(problem.uniform_strategy()) + 40 * standard_error


@pytest.mark.parametrize("method", ["auto", "rm+", "prm", "optgd", "ams"])
@pytest.mark.parametrize("state_count", [4, 150])
def test_trace_is_independent_of_thread_count_and_other_seeds(method, state_count):
    problem = irrs.from_pomdp(
        *pomdps.generate_model(3, state_count=state_count).arrays, discount=0.5, memory=2
    )
    serial_trace, parallel_trace = (
        irrs.solve(problem, method, max_iter=12, threads=thread_count).trace.drop("seconds")
        for thread_count in (1, 3)
    )
    single_seed_trace = irrs.solve(problem, method, seeds=[7], max_iter=12).trace.drop("seconds")
    assert serial_trace.equals(parallel_trace)
    assert single_seed_trace.equals(serial_trace.filter(seed=7))


def test_infoset_and_action_names_come_from_file(load_content, valve_text):
    def list_infoset_names(**options):
        return [infoset.name for infoset in load_content(valve_text, **options).infosets]

    assert list_infoset_names() == ["start", "dry", "drip"]
    assert list_infoset_names(memory=2) == [
        "m1, start",
        "m1, dry",
        "m1, drip",
        "m2, dry",
        "m2, drip",
    ]
    assert load_content(valve_text, memory=2).infosets[0].actions[1:3] == (
        "run -> m2",
        "mend -> m1",
    )
    assert list_infoset_names(memory="all", horizon=3)[2:5] == [
        "step 2, drip",
        "step 3, dry dry",
        "step 3, dry drip",
    ]
    assert len(set(load_content(valve_text.replace("dry", "start")).infosets)) == 3


def test_full_memory_optimum_matches_dynamic_programming(load_content):
    model = pomdps.generate_model(11, state_count=3)

    def compute_optimum(belief, remaining_steps):
        next_beliefs = np.einsum("s,ast,ato->aot", belief, model.transitions, model.observations)
        future_values = [
            sum(compute_optimum(next_belief, remaining_steps - 1) for next_belief in action_beliefs)
            if remaining_steps > 1
            else 0
            for action_beliefs in next_beliefs
        ]
        return max(model.rewards @ belief + future_values)

    solution = irrs.solve_global(
        load_content(pomdps.format_model(model, 1), horizon=4, memory="all")
    )
    assert (solution.status, solution.value) == (
        "optimal",
        pytest.approx(compute_optimum(model.start, 4)),
    )
    assert "recall all their observations" in repr(solution)


SYNTAX_VARIANTS = [
    ("discount: 0.9", "discount : +.9 # a comment"),
    ("values: reward\n", ""),
    ("start: sound", "start:\n1.0 0.0"),
    ("start: sound", "start: 0"),
    ("start: sound", "start include: sound"),
    ("start: sound", "start exclude: worn"),
    ("states: sound worn", "states:\nsound\nworn"),
    ("\nactions", " actions"),
    ("T: run\n0.9 0.1\n0.0 1.0", "T:run identity T:0:0\n0.9\n0.1"),
    ("T: run\n", "T: * uniform\nT: * : * : * 0\nT: run :\n"),
    ("T: mend : * : sound 1", "T: mend : * reset"),
    ("T: mend : * : sound 1", "T: mend uniform T: 1 : * : worn 0 T: 1 : * : 0 :\n1"),
    ("0.8 0.2", "0.800004 0.200001"),
    ("R: run : worn : * : * -1", "R: run : worn\n7 7\n-1 -1"),
    ("R: run : worn : * : * -1", "R: run : worn : * : * 9\nR: run : worn : worn\n2 -3"),
    ("R: run : worn : * : * -1", "R: run : worn : * : dry -2.5"),
    ("R: run : sound", "R: * : * : * : * 55\nr: run : sound"),
]
ENCODING_VARIANTS = [
    *(
        lambda text, encoding=encoding: text.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16")
    ),
    lambda text: ("\ufeff" + text).encode("utf-16-be"),
    lambda text: b"# caf\xe9\n" + text.encode(),
    lambda text: gzip.compress(text.encode()),
    lambda text: text.replace("\n", "\r\n"),
    lambda text: text.replace("\n", "\r"),
    lambda text: "\n\n " + text.replace("\n", " \n\n\t").replace(" ", "\t").rstrip(),
]


@pytest.mark.parametrize(
    "transform",
    [
        *(
            lambda text, replacement=replacement: text.replace(*replacement)
            for replacement in SYNTAX_VARIANTS
        ),
        *ENCODING_VARIANTS,
    ],
)
def test_syntax_and_encoding_variants_give_same_gradient(load_content, valve_text, transform):
    assert transform(valve_text) != valve_text
    x = [0.3, 0.7, 0.9, 0.1, 0.4, 0.6]
    assert load_content(transform(valve_text)).gradient(x) == pytest.approx(
        load_content(valve_text).gradient(x), rel=1e-12
    )


def test_costs_are_negated_and_preserved_by_save(load_content, valve_text, tmp_path):
    cost_problem = load_content(valve_text.replace("reward", "cost"), memory=2)
    x = cost_problem.uniform_strategy()
    assert cost_problem.value(x) == -load_content(valve_text, memory=2).value(x)
    cost_problem.save(tmp_path / "a.npz")
    assert irrs.load(tmp_path / "a.npz")._data.native.controller_info == {
        "pomdp_agent_count": 1,
        "horizon": None,
        "state_count": 2,
        "is_cost": True,
    }


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.9 0.1", "0.9 0.2", "line 10: .*'T: run : sound' sum to 1.1"),
        ("0.4 0.6", "0.4 0.5", "line 15: .*'O: run : worn' sum to 0.9"),
        ("0.9 0.1", "1.1 -0.1", "line 10: .*negative"),
        ("0.9 0.1", "0,9 0,1", "line 10: .*decimal comma"),
        ("0.0 1.0", "0.0", "line 9: the entry has 3 of its 4 numbers"),
        ("0.0 1.0", "0.0 1.0 0.0", "line 11: .*entry in line 9 too many numbers"),
        ("T: mend", "T: fix", "line 12: 'fix' is no action"),
        (": sound 1", ": 2 1", "line 12: there is no state with index '2'"),
        ("T: mend : * : sound 1", "", "no entry .*'T: mend : sound'"),
        ("* -2\n", "*", "line 18: .*truncated"),
        ("* -2", "* 1e200", "line 18: .*limit"),
        ("R: mend : * : * : *", "R: mend", "line 18: .*an action and a state"),
        ("observations: dry drip", "", "without 'observations:'"),
        ("dry drip", "dry dry", "line 6: 'dry' cannot name another"),
        ("values", "value", "line 3: expected agents"),
        ("reward", "gain", "line 3: expected reward or cost"),
        ("discount: 0.9", "discount: 1.5", "line 2: .*from 0 to 1"),
        ("discount: 0.9", "discount: 1", "Give a horizon"),
        ("discount: 0.9", "discount: 0.9 agents: 2", "line 5: 2 agents need a line each"),
        ("start: sound", "start: 0.5 0.4", "line 7: .*sum to 0.9"),
        ("start: sound", "start: 0.5 0.4 0.1", "line 7: .*needs 2 probabilities"),
        ("states: sound worn", "states: 1000000000", "line 4: 1,000,000,000 states.* GB"),
        ("states: sound worn", "states: 0", "line 4: .*at least 1"),
    ],
)
def test_malformed_file_error_reports_location(load_content, valve_text, old, new, message):
    with pytest.raises(irrs.InputError, match=f"model: .*{message}"):
        load_content(valve_text.replace(old, new))


def test_load_rejects_dense_table_exceeding_memory(load_content):
    with pytest.raises(irrs.InputError, match="GB of memory"):
        load_content("states: 1000000 actions: 1 observations: 1 T: * uniform")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"memory": 10**6}, r"about [\d,]+ nodes.*less memory"),
        ({"memory": 10**30}, "less memory"),
        ({"memory": "all", "horizon": 200}, "less memory"),
        ({"horizon": 10**12}, "shorter horizon"),
        ({"memory": "all"}, "needs a horizon"),
        ({"memory": 0}, "memory: must be"),
        ({"memory": "some"}, "memory: must be"),
        ({"discount": 1}, "Give a horizon"),
        ({"payoff": 2}, "share one reward"),
    ],
)
def test_load_rejects_invalid_options(load_content, valve_text, options, message):
    with pytest.raises(irrs.InputError, match=message):
        load_content(valve_text, **options)


@pytest.mark.parametrize("name", ["version-1.efg", "version-1.txt", "version-2.npz"])
@pytest.mark.parametrize("option", ["horizon", "discount"])
def test_other_formats_reject_pomdp_options(fixture_directory, name, option):
    with pytest.raises(irrs.InputError, match=f"{option}: only .pomdp"):
        irrs.load(fixture_directory / name, **{option: 1})


@pytest.mark.parametrize(
    ("index", "transform", "message"),
    [
        (0, lambda array: array * 0.9, r"transitions\[0, 0\]: .*sum to 0.9"),
        (0, lambda array: array[0], "transitions: .*axes"),
        (1, lambda array: -array, r"observations\[0, 0\]: .*no probability"),
        (2, lambda array: array[:, 1:], "rewards: .*of shape"),
        (2, lambda array: array * np.inf, r"rewards\[0, 0\] is .*inf"),
        (3, lambda array: "uniform", "start: must be"),
    ],
)
def test_from_pomdp_rejects_invalid_arrays(index, transform, message):
    arrays = list(pomdps.generate_model(0, state_count=3).arrays)
    arrays[index] = transform(arrays[index])
    with pytest.raises(irrs.InputError, match=message):
        irrs.from_pomdp(*arrays, discount=0.9)


def test_reference_files_have_expected_values(reference_directory):
    rows = list(
        csv.DictReader((reference_directory / "pomdp" / "files.csv").read_text().splitlines())
    )
    assert len(rows) == 45
    for row in rows:
        path = reference_directory / "pomdp" / row["file"]
        for column, options in (
            ("uniform_5_steps", {"horizon": 5, "discount": 1}),
            ("uniform_forever", {}),
        ):
            if row[column]:
                problem = irrs.load(path, **options)
                assert problem.value(problem.uniform_strategy()) == pytest.approx(
                    float(row[column]), rel=1e-8
                )
        if row["optimum_2_steps"]:
            solution = irrs.solve_global(irrs.load(path, horizon=2, discount=1, memory="all"))
            assert solution.status == "optimal"
            assert solution.value == pytest.approx(float(row["optimum_2_steps"]), abs=1e-6)


@pytest.mark.parametrize(
    ("name", "horizon", "optimum"),
    [
        ("dectiger.dpomdp", 3, 5.190812),
        ("dectiger.dpomdp", 4, 4.802755),
        ("boxPushingUAI07.dpomdp.gz", 3, 66.081),
        ("Mars.dpomdp.gz", 3, 9.38),
    ],
)
def test_solve_global_certifies_published_optima(reference_directory, name, horizon, optimum):
    solution = irrs.solve_global(
        irrs.load(reference_directory / "pomdp" / name, horizon=horizon, memory="all")
    )
    assert (solution.status, solution.value) == ("optimal", pytest.approx(optimum, abs=1e-6))
