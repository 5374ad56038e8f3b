"""Rounded chance probabilities and the maximum payoff magnitude, in every file format."""

from collections.abc import Callable
from pathlib import Path

import pytest

import irrs

pytestmark = pytest.mark.filterwarnings("error")
type Formatter = Callable[[list[str]], str]


# In each format, the three outcomes have payoffs 90, 0 and 0.
def format_efg(probabilities: list[str]) -> str:
    actions = " ".join(
        f'"o{index}" {probability}' for index, probability in enumerate(probabilities)
    )
    return f'EFG 2 R "" {{"A"}}\nc "" 1 "" {{{actions}}} 0\nt "" 1 "" {{90}} t "" 0 t "" 0'


def format_liteefg(probabilities: list[str]) -> str:
    actions = " ".join(f"o{index}={probability}" for index, probability in enumerate(probabilities))
    leaves = (
        f"node /C:o{index} leaf payoffs 1={payoff}" for index, payoff in enumerate((90, 0, 0))
    )
    return "\n".join([f"node / chance actions {actions}", *leaves])


POMDP = "discount: 0 states: 3 actions: 1 observations: 3\n"


def format_start(probabilities: list[str]) -> str:
    entries = "T: * identity O: * uniform R: * : 0 : * : * 90"
    return f"{POMDP}start: {' '.join(probabilities)}\n{entries}"


def format_transition_row(probabilities: list[str]) -> str:
    return f"{POMDP}T: * : * {' '.join(probabilities)}\nO: * uniform R: * : * : 0 : * 90"


def format_observation_cells(probabilities: list[str]) -> str:
    cells = "\n".join(
        f"O: * : * : {index} {probability}" for index, probability in enumerate(probabilities)
    )
    return f"{POMDP}T: * identity O: * : * : * 0.01\n{cells}\nR: * : * : * : 0 90"


def format_bifxml(probabilities: list[str]) -> str:
    return f"""<BIF><NETWORK>
    <VARIABLE><NAME>c</NAME><OUTCOME>x</OUTCOME><OUTCOME>y</OUTCOME><OUTCOME>z</OUTCOME></VARIABLE>
    <VARIABLE TYPE="utility"><NAME>u</NAME></VARIABLE>
    <DEFINITION><FOR>c</FOR><TABLE>{" ".join(probabilities)}</TABLE></DEFINITION>
    <DEFINITION><FOR>u</FOR><GIVEN>c</GIVEN><TABLE>90 0 0</TABLE></DEFINITION></NETWORK></BIF>"""


STRICT_FORMATTERS = [
    format_efg,
    format_start,
    format_transition_row,
    format_observation_cells,
    format_bifxml,
]


def compute_value(directory: Path, text: str, *, normalize_chance: bool = False) -> float:
    (directory / "problem").write_text(text)
    problem = irrs.load(directory / "problem", normalize_chance=normalize_chance)
    return problem.value(problem.uniform_strategy())


@pytest.mark.parametrize("formatter", [*STRICT_FORMATTERS, format_liteefg])
@pytest.mark.parametrize(
    "row", ["0.33 0.33 0.33", ".333 .333 .333", "3.3e-1 33E-2 0.33", "0.17 0.17 0.67", ".13 .88 0"]
)
def test_rounded_probabilities_are_rescaled(tmp_path: Path, formatter: Formatter, row: str) -> None:
    numbers = [float(token) for token in row.split()]
    expected = 90 * numbers[0] / sum(numbers)
    assert compute_value(tmp_path, formatter(row.split())) == pytest.approx(expected)


@pytest.mark.parametrize("formatter", STRICT_FORMATTERS)
@pytest.mark.parametrize(
    "row", ["0.3 0.3 0.3", "0.330 0.330 0.330", "0.34 0.34 0.34", "0.99 0.00 0.00"]
)
def test_other_sums_require_normalize_chance(
    tmp_path: Path, formatter: Formatter, row: str
) -> None:
    text, numbers = formatter(row.split()), [float(token) for token in row.split()]
    with pytest.raises(irrs.InputError, match="normalize_chance"):
        compute_value(tmp_path, text)
    expected = 90 * numbers[0] / sum(numbers)
    assert compute_value(tmp_path, text, normalize_chance=True) == pytest.approx(expected)


def test_fractions_are_exact(tmp_path: Path) -> None:
    with pytest.raises(irrs.InputError, match=r"line 2: .*chance node 1 sum to 0\.99"):
        compute_value(tmp_path, format_efg(["33/100"] * 3))


def test_rounded_percentages_are_rescaled(tmp_path: Path) -> None:
    assert compute_value(tmp_path, format_bifxml(["33.3"] * 3)) == pytest.approx(30)


def test_liteefg_rescales_rounded_node_below_node_with_missing_mass(tmp_path: Path) -> None:
    subtree = format_liteefg(["0.33"] * 3).replace("/C:", "/C:a/C:").replace("/ ", "/C:a ")
    with pytest.warns(UserWarning, match=r"line 1: .*sum to 0\.5"):
        value = compute_value(tmp_path, f"node / chance actions a=0.5\n{subtree}")
    assert value == pytest.approx(15)


@pytest.mark.parametrize(
    ("text", "payoff"),
    [
        ('EFG 2 R "" {"A" "B"} t "" 1 "" {1 1e200}', 1),
        ('EFG 2 R "" {"A" "B"} t "" 1 "" {-1e200 1e200}', "sum"),
        ("node / leaf payoffs 1=1 2=-1e200", 1),
        (format_bifxml(["1", "0", "0"]).replace("90 0", "90 1e200"), None),
    ],
)
def test_load_rejects_any_payoff_above_maximum_magnitude(
    tmp_path: Path, text: str, payoff: int | str | None
) -> None:
    (tmp_path / "problem").write_text(text)
    with pytest.raises(irrs.InputError, match=r"±1e\+?100"):
        irrs.load(tmp_path / "problem", payoff=payoff)


@pytest.mark.parametrize("name", ["missing-mass.efg", "missing-mass.txt"])
def test_saved_missing_mass_is_not_rescaled(fixture_directory: Path, name: str) -> None:
    """The files are from version 0.4.0. One chance node has 3 outcomes of 0.33 and payoff 100."""
    assert irrs.load(fixture_directory / name).gradient([1, 0]) == pytest.approx([99, 3])
