"""Strategies specified by name, and CSV files that a spreadsheet has reformatted."""

import csv
import io
import json

import numpy as np
import polars as pl
import pytest

import irrs
from irrs import build, decision
from irrs._io.csv_writer import write_csv
from support import oracle

SPECIAL_LABELS = [
    "-1",
    "+2",
    "=A1",
    "'=A1",
    "0.50",
    "007",
    "a;b",
    'say "x", then',
    "é",
    " pad",
    "true",
]
DRIVER = irrs.examples.absentminded_driver()


@pytest.fixture(scope="module")
def special_label_problem():
    child = decision("-1", {label: index for index, label in enumerate(SPECIAL_LABELS)})
    return build(decision("1e3", {"probability": child, "two\nlines": 1}))


def test_mapping_is_accepted_as_strategy():
    mapping, x = {"junction": {"continue": 2 / 3, "exit": 1 / 3}}, [1 / 3, 2 / 3]
    assert DRIVER.strategy(mapping).tolist() == x
    assert DRIVER.strategy({"junction": {"continue": 1}}).tolist() == [0, 1]
    for method in DRIVER.value, DRIVER.gap, DRIVER.edt_gap:
        assert method(mapping) == pytest.approx(method(x), abs=1e-12)
    assert DRIVER.gradient(mapping).tolist() == DRIVER.gradient(x).tolist()
    assert irrs.solve(DRIVER, x0=mapping, max_iter=1).x.tolist() == x
    assert irrs.solve_global(DRIVER, x0=DRIVER.explain(mapping), time_limit=0).x.tolist() == x


def test_error_quotes_names_containing_commas():
    problem = irrs.build(irrs.decision("m1, dry", stay=0, go=irrs.decision("end", a=1, b=2)))
    with pytest.raises(irrs.InputError, match=r"Valid: 'm1, dry', end$"):
        problem.strategy({"x": {"a": 1}})


@pytest.mark.parametrize(
    ("strategy", "message"),
    [
        ({"juncton": {"exit": 1}}, "Did you mean 'junction'"),
        ({"junction": {"exti": 1}}, "infoset 'junction': .*Did you mean 'exit'"),
        ({}, "missing infoset 'junction'"),
        ({"junction": {"exit": 0.33, "continue": 0.66}}, "sum to 0.99"),
        ({"junction": {"exit": -1, "continue": 2}}, "action 'exit': must be"),
        ({"junction": "exit"}, "a mapping from actions"),
        (pl.DataFrame({"infoset": ["junction"]}), "needs the columns"),
    ],
)
def test_invalid_named_strategy_is_rejected(strategy, message):
    with pytest.raises(irrs.InputError, match=message):
        DRIVER.strategy(strategy)


def reformat_csv(
    text, delimiter=",", format_label=str, format_number=str, encoding="utf-8", preamble=""
):
    header, *rows = csv.reader(io.StringIO(text, newline=""))
    output = io.StringIO(newline="")
    rows = [
        [format_number(probability), format_label(action), format_label(infoset), ""]
        for infoset, action, probability in reversed(rows)
    ]
    csv.writer(output, delimiter=delimiter).writerows(
        [[*map(str.title, header[::-1]), "Notes"], *rows, []]
    )
    return (preamble + output.getvalue()).encode(encoding)


def autoformat_cell(cell):
    return {"0.50": "0,5", "007": "7", "1e3": "1,00E+03", "true": "TRUE", "'+2": "2"}.get(
        cell, cell
    )


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({}, 0),
        (
            {
                "delimiter": ";",
                "format_number": lambda probability: probability.replace(".", ","),
                "encoding": "utf-8-sig",
            },
            0,
        ),
        ({"delimiter": "\t"}, 0),
        ({"preamble": "My strategy\r\n\r\n"}, 0),
        ({"delimiter": ";", "format_label": autoformat_cell, "preamble": "sep=;\n"}, 0),
        ({"format_number": lambda probability: f"{float(probability):.2f}"}, 0.02),
        ({"format_number": lambda probability: f"{float(probability):.1%}"}, 0.002),
        ({"format_number": lambda probability: f"{float(probability):.2E}"}, 0.002),
    ],
)
def test_saved_strategy_loads_after_spreadsheet_reformatting(
    special_label_problem, tmp_path, options, tolerance
):
    x = oracle.sample_strategy(special_label_problem, 0)
    write_csv(irrs.solve(special_label_problem, x0=x, max_iter=1).strategy, tmp_path / "x.csv")
    assert special_label_problem.strategy(tmp_path / "x.csv") == pytest.approx(x, abs=1e-16)
    text = (tmp_path / "x.csv").read_bytes().decode()
    assert "\n-1,-1," in text
    (tmp_path / "x.csv").write_bytes(reformat_csv(text, **options))
    assert special_label_problem.strategy(tmp_path / "x.csv") == pytest.approx(
        x, abs=tolerance + 1e-16
    )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("junction,exit,0.5\njunction,continue,0.4", "sum to 0.9"),
        ("junction,exit,0,5\njunction,continue,0,5", "line 2: more cells than the 3"),
        ("junction,exit,half", "line 2: probability: must be"),
        ("junction,exit,-0.5", "line 2: probability: must be"),
        ("junction,exit,0.5\njunction,exit,0.5", "line 3: duplicate action 'exit'"),
        ("junction,exit,1\njunktion,exit,0", "line 3: .*Did you mean 'junction'"),
    ],
)
def test_malformed_csv_error_reports_line(tmp_path, rows, message):
    (tmp_path / "x.csv").write_text(f"infoset,action,probability\n{rows}\n")
    with pytest.raises(irrs.InputError, match=rf"x\.csv: .*{message}"):
        DRIVER.strategy(tmp_path / "x.csv")


def test_json_mapping_loads_as_strategy(tmp_path):
    (tmp_path / "x.json").write_text(json.dumps({"junction": {"exit": 1}}))
    assert DRIVER.strategy(str(tmp_path / "x.json")).tolist() == [1, 0]


def test_blank_and_duplicate_labels_get_unique_names_that_round_trip(tmp_path):
    text = 'EFG 2 R "" {""} p "" 1 1 "x" {"" ""} 0 p "" 1 2 "x" {"a" "a"} 0 t "" 1 {1} t "" 0 '
    text += 'p "" 1 2 0 t "" 0 t "" 1'
    (tmp_path / "a.efg").write_text(text)
    problem, x = irrs.load(tmp_path / "a.efg"), [0.25, 0.75, 0.125, 0.875]
    table = problem.explain(x)
    assert table.select("infoset", "action").rows() == [
        ("x", "1"),
        ("x", "2"),
        ("x #2", "a"),
        ("x #2", "a #2"),
    ]
    assert problem.strategy(table.reverse()).tolist() == x
    assert problem.witness.histories == ((("x", "1"),), (("x", "2"),))


@pytest.mark.parametrize("batch_size", [0, 1, 7])
def test_batch_evaluation_matches_single_evaluation(fixture_directory, batch_size):
    for problem in irrs.suite.load("Rand-7k"), irrs.load(fixture_directory / "valve.pomdp"):
        variable_count = len(problem.uniform_strategy())
        strategies = np.reshape(
            [oracle.sample_strategy(problem, seed) for seed in range(batch_size)],
            (batch_size, variable_count),
        )
        assert problem.value(np.asfortranarray(strategies)).tolist() == [
            problem.value(x) for x in strategies
        ]
        assert problem.gradient(strategies).tolist() == [
            problem.gradient(x).tolist() for x in strategies
        ]
