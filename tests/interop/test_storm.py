"""PRISM and DRN models, against closed forms and Storm's model checker."""

import csv
import gzip
import json

import numpy as np
import pytest

import irrs

storm = pytest.importorskip("stormpy")

CROSSING_OBJECTIVE = 'Pmax=? [!"sunk" U "across"]'
WALK_MODEL = """mdp
const int N;
module walk
  x : [0..N] init 0;
  [slow] x<N -> 0.5:(x'=x+1) + 0.5:true;
  [jump] x<N -> 0.25:(x'=N) + 0.75:(x'=0);
  [idle] x<N -> true;
endmodule
rewards "time" [slow] true : 1; [jump] true : 2; endrewards
"""


@pytest.fixture
def load_ferry(fixture_directory):
    def load_with_objective(objective, **options):
        path = fixture_directory / "ferry.prism"
        return irrs.load(path, objective=objective, **{"constants": "RISK=0.5"} | options)

    return load_with_objective


@pytest.fixture
def load_content(tmp_path):
    def load_content(content, objective, **options):
        (tmp_path / "model").write_bytes(content.encode() if isinstance(content, str) else content)
        return irrs.load(tmp_path / "model", objective=objective, **options)

    return load_content


def build_storm_model(path, objective, constants=""):
    program = storm.parse_prism_program(str(path))
    properties = [storm.parse_property(objective, program)]
    program, properties = storm.instantiate_constants(program, constants, properties)
    options = storm.BuilderOptions(properties)
    options.set_build_choice_labels(True)
    return storm.build_model(program, options=options), properties[0]


def evaluate_with_storm(model, storm_property, controller):
    """Return Storm's value of the Markov chain that `controller` induces on `model`.

    The controller's observations are named o0, o1 and so on.
    """
    rules = {}
    for row in controller.table.to_dicts():
        rules.setdefault((row["observation"], row["memory"]), []).append(row)
    formula = storm_property.get_raw_formula()
    reward_model = (
        model.reward_models[formula.reward_name] if formula.is_reward_operator_formula else None
    )
    product_states, indices, rewards = [(model.initial_states[0], 1)], {}, []
    indices[product_states[0]] = 0
    matrix_builder = storm.datastructures.SparseMatrixBuilder()
    for index, (state, memory) in enumerate(product_states):
        choice_start, choice_end = model.nondeterministic_choice_indices[state : state + 2]
        choices = {
            "+".join(model.choice_labeling.get_labels_of_choice(choice_index))
            or "unnamed": choice_index
            for choice_index in range(choice_start, choice_end)
        }
        matching_rules = rules.get((f"o{model.get_observation(state)}", memory), [])
        row, reward = (
            {},
            reward_model.get_state_reward(state)
            if reward_model and reward_model.has_state_rewards
            else 0,
        )
        # Storm represents terminal states as self-loops.
        for rule in matching_rules if not model.is_sink_state(state) else ():
            choice = choices[rule["action"]]
            if reward_model and reward_model.has_state_action_rewards:
                reward += rule["probability"] * reward_model.get_state_action_reward(choice)
            for entry in model.transition_matrix.get_row(choice):
                successor = entry.column, rule["next"]
                product_states += [successor] * (successor not in indices)
                target = indices.setdefault(successor, len(indices))
                row[target] = row.get(target, 0) + rule["probability"] * entry.value
        for target, probability in sorted((row or {index: 1.0}).items()):
            matrix_builder.add_next_value(index, target, probability)
        rewards.append(reward)
    labels = storm.models.StateLabeling(len(product_states))
    for label in model.labeling.get_labels():
        labels.add_label(label)
        for index, (state, _) in enumerate(product_states):
            if index == 0 if label == "init" else model.labeling.get_state_has_label(label, state):
                labels.add_label_to_state(label, index)
    reward_models = (
        {formula.reward_name: storm.models.SparseRewardModel(rewards)} if reward_model else {}
    )
    chain = storm.models.SparseDtmc(
        storm.models.SparseModelComponents(matrix_builder.build(), labels, reward_models)
    )
    return storm.model_checking(chain, storm_property).get_value(0)


def test_infoset_and_action_names_come_from_model(load_ferry):
    problem = load_ferry(CROSSING_OBJECTIVE)
    names = [infoset.name for infoset in problem.infosets]
    assert names == ["at=0 & !drifted", "at=1 & !drifted", "at=1 & drifted"]
    assert problem.infosets[1].actions == ("test", "direct", "angled")


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        ('Pmax=? [F<=1 "across"]', 0),
        ('Pmax=? [F<=2 "across"]', 0.75),
        ('Pmax=? [F<3 "across"]', 0.75),
        ('Pmax=? [!"sunk" U<=3 at=2]', 0.9),
        ('Pmax=? [F<=0 "across"]', 0),
        ("Pmax=? [F at=0]", 1),
        ("Pmax=? [at=0 U at=2]", 0),
        ('Pmin=? [F "sunk"]', 0),
        ("Pmin=? [F at=1]", -1),
        ('R{"fees"}min=? [F at>1]', 0),
        ('R{"waiting"}min=? [F at>1]', -1),
        ('R{"waiting"}min=? [C]', -1),
        ('R{"fees"}max=? [C<=4]', 4),
        ('R{"waiting"}max=? [F at=1]', 0),
    ],
)
def test_objectives_have_expected_values(load_ferry, objective, expected):
    solution = irrs.solve_global(load_ferry(objective))
    assert (solution.status, solution.value) == ("optimal", pytest.approx(expected, abs=1e-9))


def test_goal_not_almost_surely_reachable_has_infinite_cost(load_ferry):
    with pytest.warns(UserWarning, match="may remain forever in a cycle with costs"):
        assert irrs.solve_global(load_ferry('R{"fees"}min=? [F "across"]')).value == -np.inf


def test_zero_cost_cycle_that_avoids_goal_has_infinite_cost(load_content):
    problem = load_content(WALK_MODEL, 'R{"time"}min=? [F x=N]', constants={"N": 3})
    assert [infoset.name for infoset in problem.infosets] == ["x=0", "x=1", "x=2"]
    assert problem.value([0, 0, 1] * 3) == -np.inf
    solution = irrs.solve_global(problem)
    assert (solution.status, solution.value) == ("optimal", pytest.approx(-6))
    assert irrs.solve(
        load_content(WALK_MODEL, "Rmin=? [F x=N]", constants="N=6")
    ).value == pytest.approx(-8)
    assert irrs.solve(load_content(WALK_MODEL, "Rmin=? [C]", constants="N=3")).value == 0


def test_controller_value_matches_storm(fixture_directory, load_ferry):
    model, storm_property = build_storm_model(
        fixture_directory / "ferry.prism", CROSSING_OBJECTIVE, "RISK=0.5"
    )
    controller = irrs.solve_memory(
        irrs.from_storm(model, storm_property), max_memory=3, time_limit=0.5
    ).controller()
    assert controller.value > 0.95
    assert evaluate_with_storm(model, storm_property, controller) == pytest.approx(
        controller.value, rel=1e-5
    )
    uniform_values = [
        problem.value(problem.uniform_strategy())
        for problem in (irrs.from_storm(model, CROSSING_OBJECTIVE), load_ferry(CROSSING_OBJECTIVE))
    ]
    assert uniform_values == pytest.approx([0.75, 0.75])


def test_from_storm_matches_choices_by_index_only_with_positional_actions(
    fixture_directory, load_ferry
):
    program = storm.parse_prism_program(str(fixture_directory / "ferry.prism"))
    program, _ = storm.instantiate_constants(program, "RISK=0.5", [])
    options = storm.BuilderOptions()
    options.set_build_all_labels(True)
    model = storm.build_model(program, options=options)
    with pytest.raises(irrs.InputError, match="positional_actions=True"):
        irrs.from_storm(model, CROSSING_OBJECTIVE)
    problem = irrs.from_storm(model, CROSSING_OBJECTIVE, positional_actions=True)
    assert problem.infosets[1].actions == ("unnamed", "unnamed #2", "unnamed #3")
    assert problem.value(problem.uniform_strategy()) == pytest.approx(0.75)


@pytest.mark.parametrize("seed", range(12))
def test_load_and_from_storm_give_the_same_names_and_values(tmp_path, seed):
    rng = np.random.default_rng(seed)
    declarations = [f"const int N{index} = 1;" for index in range(rng.integers(40))]
    for index in range(rng.integers(1, 9)):
        domain, low, high = [("bool", "false", "true"), ("[0..1]", 0, 1)][rng.integers(2)]
        commands = [
            f"[{rng.choice(['', 'a', 'b', f'c{index}'])}] v{index}={old} -> "
            f"0.25:(v{index}'={new}) + 0.75:true;"
            for old, new in ((low, high), (high, low), (low, high))
        ]
        declarations.append(f"module m{index} v{index} : {domain}; {' '.join(commands)} endmodule")
    path, objective = tmp_path / "model", 'Pmax=? [F<=3 "goal"]'
    path.write_text(f'mdp {" ".join(declarations)} label "goal" = v{index}={high};')
    options = storm.BuilderOptions(build_full=True)
    options.set_build_choice_labels(True)
    options.set_build_state_valuations(True)
    options.set_add_out_of_bounds_state(True)
    model = storm.build_model(storm.parse_prism_program(str(path)), options=options)
    problems = irrs.load(path, objective=objective), irrs.from_storm(model, objective)
    names = [
        {infoset.name: infoset.actions for infoset in candidate.infosets} for candidate in problems
    ]
    values = [problem.value(problem.uniform_strategy()) for problem in problems]
    assert names[0] == names[1] and values[0] == pytest.approx(values[1])


def test_storm_formula_may_contain_expressions(fixture_directory):
    objective = "Pmax=? [at<3 & drift=0 U<=2 at=2 & !strong]"
    model, formula = build_storm_model(fixture_directory / "ferry.prism", objective, "RISK=0.5")
    assert irrs.solve(irrs.from_storm(model, formula)).value == pytest.approx(0.5)


def test_load_reads_drn_model_with_property_file(fixture_directory, tmp_path):
    storm.io.export_to_drn(
        build_storm_model(fixture_directory / "ferry.prism", CROSSING_OBJECTIVE, "RISK=0.5")[0],
        str(tmp_path / "m"),
    )
    (tmp_path / "goal.props").write_text('// In three steps.\r\nPmax=? [F<=3 "across"];\r\n')
    assert irrs.solve(
        irrs.load(tmp_path / "m", objective=tmp_path / "goal.props")
    ).value == pytest.approx(0.9)


@pytest.mark.parametrize(
    "encode_text",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: ("// Überfahrt\n" + text).encode("cp1252"),
        lambda text: ("\n" + text).replace("\n", "\r\n").encode("utf-16"),
    ],
)
def test_load_accepts_encoding_variants(load_content, encode_text):
    assert irrs.solve(
        load_content(encode_text(WALK_MODEL), "Rmin=? [F x=N]", constants="N=3")
    ).value == pytest.approx(-6)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (None, "needs one. What works: Pmax"),
        ('Pmax=? [G F "sunk"]', "a nested operator.*What works"),
        ("filter(max, Pmax=? [F at=2], at=1)", "a filter"),
        ("Pmax=? [F at=2 {at=1}{max}]", "a filter"),
        ("Rmin=? [F<=1 at=2]", "a step bound on the reward until a goal"),
        ("Rmin=? [S]", "long-run average"),
        ("Pmaxmin=? [F at=2]", "interval probabilities"),
        ("1 - Pmax=? [F at=2]", "another operator"),
        ("Pmax=? [F at=2] / 2", "arithmetic"),
        ("Pmax=? [F<=1/2 at=2]", "not an integer"),
        ('Pmax=? [X "sunk"]', "next"),
        ("Pmax=? [F at=2 || F at=1]", "a conditional probability"),
        ("Rmax=? [C<=4000000000]", "at least 4,000,000,000 nodes"),
        ("Pmax=? [F <<*>> P>0 [F at=1]]", "a coalition operator"),
        ("Rmax=? [C{discount=2}]", "the discount must be from 0 to 1"),
        ('P>0.5 [F "sunk"]', "a threshold"),
        ('P=? [F "sunk"]', "neither max nor min"),
        ('Pmax=? [F[2,4] "sunk"]', "another bound"),
        ('Pmax=? [F{"fees"}<=4 "sunk"]', "another bound"),
        ('Pmax=? [F P>0.5 [F "sunk"]]', "a nested operator"),
        ('R{"fees"}max=? [LRA]', "long-run average"),
        ('Tmin=? [F "sunk"]', "another operator"),
        ('R{"fee"}min=? [F "sunk"]', "unknown reward 'fee'. Did you mean 'fees'"),
        ('R{3}min=? [F "sunk"]', "a number from 1 to 2"),
        ('R{"fees"}max=? [F at>1]', "can miss the goal"),
        ('Pmax=? [F "ashore"]', "ashore"),
        ("Pmax=? [F at=]", "objective: line 1, column 14: expecting an expression"),
        ("highest", "neither a property nor a file"),
    ],
)
def test_unsupported_objective_is_rejected_with_reason(load_ferry, objective, message, capfd):
    with pytest.raises(irrs.InputError, match=message):
        load_ferry(objective)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("init 0;", "init 0", 'line 5, column .*expecting ";"'),
        ("[idle] x<N", "[idle] y<N", "line 7, column"),
        ("0.25:", "0.5:", "line 6, .*sum to 1.25, and not to 1, in the state x=0"),
        ("x+1", "x+2", r"line 5, .*x'=4 is out of the range \[0..3\], in the state x=2"),
        ("mdp", "dtmc", "the model type is DTMC"),
        ("const int N;", "const int N; const int M;", "constants: give values for M"),
        ("const int N;", "const int N = 2;", "constants: "),
    ],
)
def test_malformed_model_error_reports_location(load_content, old, new, message, capfd):
    with pytest.raises(irrs.InputError, match=f"model: {message}"):
        load_content(WALK_MODEL.replace(old, new), "Pmax=? [F x=N]", constants="N=3")
    assert capfd.readouterr() == ("", "")


def test_load_rejects_model_exceeding_state_limit(load_content):
    text = "mdp module m x : [0..1000000000] init 0; [] x<1000000000 -> (x'=x+1); endmodule"
    with pytest.raises(irrs.InputError, match="more states than the limit of 1,000,000"):
        load_content(text, "Pmax=? [F x<0]")


def test_inapplicable_options_and_wrong_model_type_are_rejected(load_ferry, fixture_directory):
    with pytest.raises(irrs.InputError, match="horizon: only"):
        load_ferry(CROSSING_OBJECTIVE, horizon=3)
    with pytest.raises(irrs.InputError, match="objective: only PRISM"):
        irrs.load(fixture_directory / "valve.pomdp", objective=CROSSING_OBJECTIVE)
    with pytest.raises(irrs.InputError, match="model: must be a sparse"):
        irrs.from_storm("ferry.prism", CROSSING_OBJECTIVE)


def test_commands_and_experiments_accept_objective(run_command, fixture_directory, tmp_path):
    (tmp_path / "goal").write_text('R{"waiting"}min=? [F at>1]')
    (tmp_path / "ferry").write_bytes((fixture_directory / "ferry.prism").read_bytes())
    sizes = json.loads(run_command("irrs info ferry --constants RISK=0.5 --json").stdout)["model"]
    assert sizes == {"states": 13, "choices": 21, "observations": 7}
    run_command("irrs convert ferry ferry.npz --objective goal --constants RISK=0.5")
    assert (
        "minus the file's costs"
        in run_command("irrs solve ferry.npz --memory auto --save c.json").stdout
    )
    output = run_command(
        "irrs evaluate ferry c.json --objective goal --constants RISK=0.1 --json"
    ).stdout
    assert json.loads(output)["value"] == -1
    (tmp_path / "e.toml").write_text(
        'instances=["ferry"]\nmethods=["memory"]\nobjective="goal"\nconstants={RISK=0.5}'
    )
    results = irrs.bench.run(irrs.bench.Experiment.from_toml(tmp_path / "e.toml"), tmp_path / "out")
    assert results.table["value"].to_list() == [-1]


def read_reference_rows(reference_directory):
    return list(
        csv.DictReader((reference_directory / "prism" / "expected.csv").read_text().splitlines())
    )


def test_uniform_strategy_value_matches_reference_models(reference_directory):
    for row in filter(lambda row: row["uniform"], read_reference_rows(reference_directory)):
        problem = irrs.load(reference_directory / "prism" / row["file"], objective=row["objective"])
        assert abs(problem.value(problem.uniform_strategy())) == pytest.approx(
            float(row["uniform"]), rel=1e-4
        )


@pytest.mark.parametrize(
    "name", ["drone-4-1", "refuel-06", "maze-alex", "grid-avoid-4-0", "hallway"]
)
def test_controller_value_matches_storm_on_small_reference_models(reference_directory, name):
    [row] = [
        row for row in read_reference_rows(reference_directory) if row["file"].startswith(name)
    ]
    path = reference_directory / "prism" / row["file"]
    if path.suffix == ".drn":
        options = storm.io.DirectEncodingParserOptions()
        options.build_choice_labeling = True
        model = storm.build_model_from_drn(str(path), options=options)
        storm_property = storm.parse_property(row["objective"])
    else:
        model, storm_property = build_storm_model(path, row["objective"])
    controller = irrs.solve_memory(
        irrs.from_storm(model, storm_property), time_limit=0.5
    ).controller()
    # Storm's value iteration stops prematurely on a controller with very small probabilities.
    controller = controller.deterministic()
    assert evaluate_with_storm(model, storm_property, controller) == pytest.approx(
        abs(controller.value), rel=1e-4
    )
