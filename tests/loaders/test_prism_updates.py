"""Updates, transition rewards and composition in PRISM's language."""

import pytest

import irrs

VARIABLES = "done : bool; x : [0..3]; y : [0..3]; b : bool;"
# An expression that encodes the successor state as an integer.
SUCCESSOR = "x' + 4 * y' + (b' ? 16 : 0)"


@pytest.fixture
def load_model(tmp_path):
    def load_text(text, objective):
        (tmp_path / "model.prism").write_text(text)
        return irrs.load(tmp_path / "model.prism", objective=objective)

    return load_text


def compute_distribution(load_model, text):
    """Return the probability of each x + 4 y + 16 b after the only choice of the initial state."""
    rewards = [f'rewards "{k}" [go] {SUCCESSOR} = {k} : 1; endrewards' for k in range(32)]
    problem = load_model(" ".join([text, *rewards]), "Rmax=? [C<=1]")
    return {int(name): total for name, total in irrs.solve(problem).totals.items() if total}


@pytest.mark.parametrize(
    ("update", "expected"),
    [
        ("x'=1 & y'=2", {9: 1}),
        ("0.5: x'=1 & y'=1 + 0.5: x'=x+2", {5: 0.5, 2: 0.5}),
        ("0.5: x'=1 + 0.5: true", {1: 0.5, 0: 0.5}),
        ("x' = 0.25:x+1 + 1-0.25:x+2", {1: 0.25, 2: 0.75}),
        ("x' = 0.5:unif([1..2]) + 0.5:2", {1: 0.25, 2: 0.75}),
        ("0.5: x' = 0.5:1 + 0.5:2 + 0.5: y'=1", {1: 0.25, 2: 0.25, 4: 0.5}),
        ("(x' = 0.5:1 + 0.5:2) & y' = 0.2:0 + 0.8:1", {1: 0.1, 2: 0.1, 5: 0.4, 6: 0.4}),
        ("0.5:(x'=3) + 0.5:(0.5:(x'=1) + 0.5:true)", {3: 0.5, 1: 0.25, 0: 0.25}),
        ("x=0 ? 0.2 : 0.8 : (x'=1) + (x=0 ? 0.8 : 0.2) : (x'=2)", {1: 0.2, 2: 0.8}),
        ("0:(x'=9) + 1:(x'=1)", {1: 1}),
        ("(x',y') = (1,2)", {9: 1}),
        ("(x',b') = 0.3:(0,true) + 0.7:(1,false)", {16: 0.3, 1: 0.7}),
        ("(x',y',b') = (0.5:(0,0) + 0.5:(1,1)) & (1:true)", {16: 0.5, 21: 0.5}),
        ("x' = y=0 ? (0.5:1 + 0.5:2) : 3", {1: 0.5, 2: 0.5}),
        ("x=1 ? (x'=1) : x=0 ? (x'=2) & (y'=1) : true", {6: 1}),
        ("x=0 ? (x'=1) : (x'=2) & (y'=1)", {1: 1}),
        ("(x'=1) & (y'=x)", {1: 1}),
        ("(y'=x'+1) & (x' = 0.5:1 + 0.5:2)", {9: 0.5, 14: 0.5}),
        ("(y' = unif([0..x'-1])) & (x' = unif([1..2]))", {1: 0.5, 2: 0.25, 6: 0.25}),
        ("(x' = 0.5:1 + 0.5:2) & (x'>1 ? (y'=1) : (b'=true))", {17: 0.5, 6: 0.5}),
        ("(x'=1) & ((x'=0 ? 0.2 : 0.8):(y'=1) + (x'=0 ? 0.8 : 0.2):true)", {5: 0.8, 1: 0.2}),
        ("b' = !b & y'=2", {24: 1}),
        ("b' = (!b & y'=2)", {0: 1}),
        ("b' = b & (y'=2) | true", {16: 1}),
    ],
)
def test_update_gives_expected_distribution(load_model, update, expected):
    text = f"mdp module m {VARIABLES} [go] x=0 -> {update}; endmodule"
    assert compute_distribution(load_model, text) == pytest.approx(expected)


def test_synchronised_commands_share_primed_and_global_variables(load_model):
    text = """mdp global b : bool;
        module first x : [0..3]; [go] true -> x' = y' + 1; endmodule
        module second y : [0..3]; [go] true -> y' = unif([0..1]) & b' = true; endmodule"""
    assert compute_distribution(load_model, text) == {17: 0.5, 22: 0.5}
    with pytest.raises(irrs.InputError, match="b is assigned twice in one step"):
        compute_distribution(load_model, text.replace("y' + 1", "1 & b' = false"))
    with pytest.raises(irrs.InputError, match="depends on itself"):
        compute_distribution(load_model, text.replace("unif([0..1])", "x'"))


@pytest.mark.parametrize(
    ("update", "message"),
    [
        ("x'=x'+1", "the new value of x depends on itself"),
        ("(x'=y') & (y'=x')", "depends on itself"),
        ("(x'=1) ? (x'=1) : true", "depends on itself"),
        ("x'=1 & x'=2", "x is assigned twice"),
        ("(x',y') = (1,2,3)", "2 variables are assigned 3 values"),
        ("x' = unif([1..2]) + 1", "only as an assignment's value"),
        ("x' = unif([2..1])", "the range of unif is empty"),
        ("x' = 0.5:1 + 0.4:2", "sum to 0.9"),
        ("x' = -0.5:1 + 1.5:2", "the probability -0.5 is not from 0 to 1"),
        ("x' = [0.4,0.6]:1 + [0.4,0.6]:2", "interval probabilities"),
        ("x' = (y + 1) / 2", "not an integer; use floor"),
        ("x' = true", "type error: expecting a number"),
        ("x' = 2147483647 + 1 + x", "integer overflow"),
    ],
)
def test_invalid_update_error_reports_line_and_cause(load_model, update, message):
    with pytest.raises(irrs.InputError, match=f"line 2, column .*{message}"):
        load_model(f"mdp module m {VARIABLES}\n[go] true -> {update}; endmodule", "Pmax=? [F done]")


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        ("", ["a", "b", "c"]),
        ("system left || right endsystem", ["a", "b", "c"]),
        ("system left ||| right endsystem", ["a", "a #2", "b", "c"]),
        ("system left |[a,b]| right endsystem", ["a", "c"]),
        ("system left / {a} || right endsystem", ["a", "b", "c", "unnamed"]),
        ('system left || "r" endsystem system "r" right {c<-b} endsystem', ["a", "b"]),
    ],
)
def test_system_composition_determines_actions(load_model, system, expected):
    text = """mdp formula is_low = x=0;
        module left x : [0..1]; [a] is_low -> (x'=1); [b] is_low -> true; endmodule
        module right = left [x=y, b=c] endmodule"""
    assert (
        sorted(load_model(f"{text} {system}", "Pmax=? [F x+y>0]").infosets[0].actions) == expected
    )


def test_cancelling_rewards_give_zero_cost_cycle(load_model):
    text = """module m x : [0..4];
        [try] x=0 -> x' = 0.68:1 + 0.28:2 + 0.04:3; [back] x>0 & x<4 -> x'=0; [quit] x=0 -> x'=4;
        endmodule rewards [try] true : -1e4; [try] x'>0 : 1e4; [quit] true : 5; endrewards"""
    assert irrs.solve(load_model(text, "Rmin=? [C]")).value == 0


def test_hidden_action_gets_unlabelled_action_reward(load_model):
    text = """module m x : [0..1]; [a] x=0 -> x'=1; endmodule system m {a<-b} / {b} endsystem
        rewards [a] true : 1; [b] true : 2; [] true : 4; endrewards"""
    assert irrs.solve(load_model(text, "Rmax=? [C]")).value == 4


def test_infoset_and_action_name_format_is_stable(load_model):
    """Saved controllers refer to infoset and action names, so their format must not change."""
    text = """mdp const N = 1; global g : [0..1];
        module first x : [0..1]; fixed : [0..1]; on : bool; [both] true -> (x'=1) & (fixed'=fixed);
            [] true -> (on'=true); [alone] true -> (g'=1); endmodule
        module second y : [0..1]; [both] true -> (y'=1); [] true -> true; endmodule"""
    infoset = load_model(text, "Pmax=? [F on]").infosets[0]
    assert infoset.name == "!on & x=0 & g=0 & y=0"
    assert infoset.actions == ("unnamed", "alone", "unnamed #2", "both")
