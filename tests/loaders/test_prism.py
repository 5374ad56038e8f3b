"""PRISM model and property semantics follow the PRISM manual, also where Storm differs."""

import subprocess
import sys
import warnings

import pytest

import irrs

SINGLE_STEP_MODULE = "module m s : [0..1]; [go] s=0 -> (s'=1); endmodule"
# "won" requires two consecutive heads, with probabilities 0.5 and 0.2.
COIN_MODEL = """mdp
module coins
  at : [0..3];
  [toss] at=0 -> 0.5:(at'=1) + 0.5:(at'=3);
  [toss] at=1 -> 0.2:(at'=2) + 0.8:(at'=3);
  [rest] at>1 -> true;
endmodule
label "won" = at=2;
rewards "tosses" at<2 : 1; endrewards
rewards [rest] true : 10; endrewards
"""
# The prize is in the first box with probability 0.8.
BOXES_MODULE = """
module boxes
  stage : [0..3];
  box : [1..2];
  [hide] stage=0 -> 0.8:(stage'=1) + 0.2:(stage'=1)&(box'=2);
  [first] stage=1 -> (stage'=box=1 ? 2 : 3);
  [second] stage=1 -> (stage'=box=2 ? 2 : 3);
endmodule
"""
PRIZE_OBJECTIVE = "Pmax=? [F stage=2]"
DRN_MODEL = """@type: MDP
@parameters

@reward_models
time fuel
@nr_states
2
@nr_choices
3
@model
state 0 [0, 0] init
\taction fast [1, 5]
\t\t1 : 1
\taction slow [3, 2]
\t\t1 : 1
state 1 [0, 0] home
\taction stay [0, 0]
\t\t1 : 1
"""


@pytest.fixture
def solve_model(tmp_path):
    def solve_model(text, objective, **options):
        (tmp_path / "model").write_text(text)
        problem = irrs.load(tmp_path / "model", objective=objective, **options)
        return pytest.approx(irrs.solve(problem).value)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield solve_model


def make_reward_model(expression, preamble="mdp"):
    return (
        f"{preamble} {SINGLE_STEP_MODULE} rewards s=0 : {expression}; endrewards",
        "Rmax=? [F s=1]",
    )


@pytest.mark.parametrize(
    ("preamble", "expression", "expected"),
    [
        ("", "1", 1),
        ("const N = 2; nondeterministic", "N", 2),
        ("mdp const A = B + 1; const B = 2 * C; const int C = 3;", "A", 7),
        ("mdp rate r = 0.5; prob p = r / 2;", "p", 0.25),
        ("/* Two\nlines. */ mdp", "7 % /* of */ 4", 3),
        ("mdp", "2^3^2", 512),
        ("mdp const N = -2;", "pow(N, 2) + N^(s + 2) + pow(-3, 2)", 17),
        ("mdp", "2 * 3^2 - 1", 17),
        ("mdp", "func(floor, 2.5) + func(max, 1, s, 4) + min(3)", 9),
        ("mdp", "!s=1 & !!true ? 1 : 2", 1),
        ("mdp", "s=1 <=> false ? 1 : s>0 ? 2 : 3", 1),
        ("mdp formula f = s=0 => s=1;", "f ? 1 : 2", 2),
        ("mdp", "mod(s - 7, 3) + round(-1.5) + 7 / 2", 4.5),
        ("mdp", "mod(s - 4, 2) + ((s + 8) / 10 = 0.8 ? 1 : 0) + ((s + 8) / 10 > 0.8 ? 2 : 0)", 1),
        ("mdp", "-2^2 + -(s+3)^2", 13),
        ("mdp", "false => false => false ? 1 : 2", 1),
        ("mdp const int HALF = 6 / 2;", "HALF", 3),
    ],
)
def test_declarations_and_expressions_evaluate_to_expected_values(
    solve_model, preamble, expression, expected
):
    assert solve_model(*make_reward_model(expression, preamble)) == expected


def test_deadlock_has_state_reward_but_no_action_reward(solve_model):
    text = f"mdp {SINGLE_STEP_MODULE} rewards s=1 : 1; true : s; [] true : 100; endrewards"
    assert solve_model(text, "Rmax=? [C<=10]") == 18
    assert solve_model(text, 'Pmax=? ["init" U<=1 "deadlock"]') == 1


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        ("Rmax=? [C<=2*3]", 1.5),
        ("R{2}max=? [C<=3]", 15),
        ('R{"tosses"}min=? [F at>1]', -1.5),
        ("Rmax=? [C{discount=0.5}]", 1.25),
        ("R{2}max=? [C{discount=0.5}<=3]", 5),
        ("Rmax=? [C{discount=0}]", 1),
        ('R{2}min=? [F{discount=0.5} "won"]', -7),
        ('Pmax=? [G !"won"]', 0.9),
        ('Pmin=? [G !"won"]', -0.9),
        ("Pmax=? [G<=1 at!=3]", 0.5),
        ("Pmax=? [at=0 W at=1]", 0.5),
        ("Pmax=? [at=1 R at<2]", 0.5),
        ('Pmax=? [!(F "won")]', 0.9),
        ('Pmax=? [(at<2 U[0,2] "won")]', 0.1),
        ('filter(max, Pmax=? [F "won"], "init")', 0.1),
        ('"win": Pmax=? [F "won" {"init"}{max}];', 0.1),
    ],
)
def test_properties_have_expected_values(solve_model, objective, expected):
    assert solve_model(COIN_MODEL, objective) == expected


def test_property_file_supports_declarations_and_selection(solve_model, tmp_path):
    path = tmp_path / "all.props"
    path.write_text(
        'const int K;\nconst L = K + 1;\nlabel "lost" = !"won" & "over";\nlabel "over" = at>1;\n'
        'filter(forall, "won" => P>=1 [G "won"])\n\n// Soon\nPmax=? [F<=L "lost"]\n'
        '"ever": Pmin=? [F "lost"]'
    )
    with pytest.raises(irrs.InputError, match=r"3 properties.*2\. Pmax=\? .*3\. \"ever\": Pmin"):
        solve_model(COIN_MODEL, path)
    assert solve_model(COIN_MODEL, f"{path}:2", constants="K=0") == 0.5
    assert (
        solve_model(COIN_MODEL, f"{path}:ever")
        == solve_model(COIN_MODEL, f"{path}:3", constants="K=0")
        == -0.9
    )
    with pytest.raises(irrs.InputError, match="give values for K"):
        solve_model(COIN_MODEL, f"{path}:2")
    with pytest.raises(irrs.InputError, match="no property 'never'"):
        solve_model(COIN_MODEL, f"{path}:never")
    path.write_text("// Nothing yet.")
    with pytest.raises(irrs.InputError, match=r"has no property$"):
        solve_model(COIN_MODEL, f"{path}:1")


@pytest.mark.parametrize(
    ("text", "objective", "expected"),
    [
        (f"pomdp {BOXES_MODULE} observables stage endobservables", PRIZE_OBJECTIVE, 0.8),
        (f"mdp observables stage endobservables {BOXES_MODULE}", PRIZE_OBJECTIVE, 0.8),
        (f"observables stage endobservables {BOXES_MODULE}", PRIZE_OBJECTIVE, 0.8),
        (
            f'pomdp observable "at" = stage; observable "won" = stage=2; {BOXES_MODULE}',
            'Pmax=? [F "won"]',
            0.8,
        ),
        (f'pomdp observable "at" = stage + box / 4; {BOXES_MODULE}', PRIZE_OBJECTIVE, 1),
        (f'pomdp observable "at" = stage * 0.1; {BOXES_MODULE}', PRIZE_OBJECTIVE, 0.8),
    ],
)
def test_observables_determine_optimum(solve_model, text, objective, expected):
    assert solve_model(text, objective) == expected


def test_unlabelled_commands_are_matched_by_source_command(solve_model):
    text = BOXES_MODULE.replace("[first]", "[]").replace("[second]", "[]")
    assert solve_model(f"pomdp observables stage endobservables {text}", PRIZE_OBJECTIVE) == 0.8
    assert solve_model(f"mdp {text}", PRIZE_OBJECTIVE) == 1


@pytest.mark.parametrize("targets", [(2, 3), (3, 2)])
def test_result_is_independent_of_command_order(solve_model, targets):
    def make_model(first_actions, second_actions):
        commands = [
            f"[{action}] stage=1 & box={box} -> (stage'={target});"
            for box, actions, order in ((1, first_actions, (2, 3)), (2, second_actions, targets))
            for action, target in zip(actions, order, strict=True)
        ]
        module_prefix = BOXES_MODULE.partition("[first]")[0]
        return f"observables stage endobservables {module_prefix} {' '.join(commands)} endmodule"

    assert (
        solve_model(make_model("ab", "ba" if targets == (2, 3) else "ab"), PRIZE_OBJECTIVE) == 0.8
    )
    with pytest.raises(irrs.InputError, match=r"stage=1 have several choices.*a label of its own"):
        solve_model(make_model(["", ""], ["", ""]), PRIZE_OBJECTIVE)
    with pytest.raises(irrs.InputError, match="stage=1 have different actions"):
        solve_model(make_model("ab", "ac"), PRIZE_OBJECTIVE)


def test_invalid_reward_is_rejected_only_if_objective_uses_it(solve_model):
    rewards = 'rewards "good" true : 1; endrewards rewards "bad" true : 1/s; endrewards'
    text = f"mdp {SINGLE_STEP_MODULE} {rewards}"
    with pytest.warns(UserWarning, match="'bad', which the objective does not need, are left out"):
        assert solve_model(text, "Rmin=? [F s=1]") == -1
    with pytest.raises(irrs.InputError, match=r"line 1, .*the reward is inf, in the state s=0"):
        solve_model(text, "R{2}min=? [F s=1]")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_load_accepts_encodings_and_line_endings(tmp_path, encoding, newline):
    def write_file(name, text):
        (tmp_path / name).write_bytes(f"// Über\n{text}".replace("\n", newline).encode(encoding))
        return tmp_path / name

    for model, goal, expected in (COIN_MODEL, "won", 0.1), (DRN_MODEL, "home", 1):
        property_path = write_file("all.props", f'Pmin=? [F false]\nPmax=? [F "{goal}"]')
        problem = irrs.load(write_file("model", model), objective=f"{property_path}:2")
        assert irrs.solve(problem).value == pytest.approx(expected)
    with pytest.raises(irrs.InputError, match="line 5, column 3: expecting"):
        irrs.load(write_file("model", COIN_MODEL.replace("3];", "3]")), objective="Pmax=? [F true]")


@pytest.mark.parametrize(
    ("text", "line"),
    [(COIN_MODEL.replace("won", "wön"), 8), (DRN_MODEL.replace("home", "höme"), 16)],
)
def test_invalid_bytes_outside_comments_report_line(tmp_path, text, line):
    (tmp_path / "model").write_bytes(text.encode("cp1252"))
    with pytest.raises(irrs.InputError, match=rf"line {line}\b.*not valid UTF-8"):
        irrs.load(tmp_path / "model", objective="Pmax=? [F true]")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            COIN_MODEL.replace("0.5:", "[0.4,0.6]:"),
            "line 4, column 18: the model has interval probabilities",
        ),
        (COIN_MODEL.replace("mdp", "imdp"), "interval probabilities"),
        (COIN_MODEL.replace("mdp", "mdp hole int H in {1,2};"), "has a hole"),
        (COIN_MODEL.replace("[0..3]", "clock"), "the model type is PTA"),
        (
            COIN_MODEL.replace("mdp", "mdp const A = B; const B = A;"),
            "cyclic definition: A -> B -> A",
        ),
        (COIN_MODEL.replace("at=0 ", "(" * 999), "brackets nest beyond the limit"),
        (DRN_MODEL.replace("\t\t1 : 1", "\t\t1 : [0.9, 1]"), "interval probabilities"),
        (DRN_MODEL.replace("\t\t1 : 1", "\t\t2 : 1", 1), "line 13: the state 2 does not exist"),
        (DRN_MODEL.replace("\t\t1 : 1", "\t\t1 : 0.9"), "line 12: the probabilities sum to 0.9"),
        (DRN_MODEL.replace("[1, 5]", "[1]"), "line 12: expecting 2 rewards"),
        (DRN_MODEL.replace("state 1", "state 7"), "line 16: expecting the state 1"),
        (DRN_MODEL.replace("MDP", "POMDP"), "line 11: the state has no observation"),
        (
            DRN_MODEL.replace("\n2\n", "\n9000000000\n"),
            "line 7: @nr_states says 9000000000.* has 2",
        ),
        (
            DRN_MODEL.replace("\n3\n", "\n9000000000\n"),
            "line 9: @nr_choices says .* Correct the header",
        ),
    ],
)
def test_unsupported_or_malformed_model_is_rejected_with_reason(solve_model, text, message):
    with pytest.raises(irrs.InputError, match=message):
        solve_model(text, 'Pmax=? [F "init"]')


def test_pomdpx_is_rejected_by_name(tmp_path):
    (tmp_path / "model").write_text('<?xml version="1.0"?>\n<pomdpx version="1.0"></pomdpx>')
    with pytest.raises(irrs.InputError, match="is POMDPX"):
        irrs.load(tmp_path / "model")


def test_drn_choice_count_is_optional(solve_model):
    text = DRN_MODEL.replace("@nr_choices\n3\n", "")
    assert solve_model(text, 'Rmin=? [F "home"]') == -1
    assert solve_model(text, 'R{2}min=? [F "home"]') == -2


def test_loading_does_not_import_stormpy(tmp_path):
    (tmp_path / "model").write_text(COIN_MODEL)
    code = "import irrs, sys; irrs.load('model', objective='Pmax=? [F at=2]'); print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert "irrs" in output.split() and "stormpy" not in output.split()


@pytest.mark.skipif(sys.platform == "win32", reason="os.kill cannot send Ctrl-C there")
def test_keyboard_interrupt_stops_model_construction(tmp_path, schedule_interrupt):
    # Each of the 900,000 states evaluates 200,000 comparisons, which would take minutes.
    guard = " & ".join(["x>=0"] * 200_000)
    (tmp_path / "model").write_text(f"module m x : [0..900000]; [] {guard} -> x'=x+1; endmodule")
    with pytest.raises(KeyboardInterrupt):
        schedule_interrupt()
        irrs.load(tmp_path / "model", objective="Pmax=? [F x=900000]")


def test_init_predicate_must_select_exactly_one_state(solve_model):
    declarations = " ".join(f"b{index} : bool;" for index in range(40))
    text = f"mdp const N = 9; module m s : [0..N]; {declarations} [] s>0 -> (s'=s-1); endmodule"
    with pytest.raises(irrs.InputError, match="several initial states"):
        solve_model(f"{text} init s=2 endinit", "Pmax=? [F s=0]")
    all_false = " & ".join(f"!b{index}" for index in range(40))
    assert solve_model(f"{text} init s>=N & {all_false} endinit", "Pmax=? [F<=8 s=0]") == 0
    with pytest.raises(irrs.InputError, match="no state satisfies"):
        solve_model(f"{text} init s>N endinit", "Pmax=? [F s=0]")
