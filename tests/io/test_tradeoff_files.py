"""The files that `irrs solve --tradeoff` writes."""

import polars as pl

import irrs
from irrs._io.csv_writer import write_csv


def test_payoff_name_in_header_is_formula_escaped(run_command, tmp_path):
    root = irrs.decision("A", a={"gain": 0, "=2*3": 0}, b={"gain": 1, "=2*3": 1})
    irrs.build(root).save(tmp_path / "problem.npz")
    run_command("irrs solve problem.npz --tradeoff =2*3 --save curve.csv")
    assert pl.read_csv(tmp_path / "curve.csv").columns == ["'=2*3", "value", "bound", "memory"]


def test_every_formula_prefix_is_escaped_in_headers_and_cells(tmp_path):
    labels = ["=a", "+a", "-a", "@a", " =a", "\ta", "\uff1da", "'=a"]
    write_csv(pl.DataFrame({label: [label] for label in labels}), tmp_path / "table.csv")
    rows = pl.read_csv(tmp_path / "table.csv", has_header=False).rows()
    assert rows == [tuple(f"'{label}" for label in labels)] * 2


def test_infeasible_tradeoff_fails_and_writes_no_files(run_command, tmp_path):
    root = irrs.decision("A", a={"gain": 0, "risk": 0}, b={"gain": 1, "risk": 1})
    irrs.build(root).subject_to("gain", at_least=2).save(tmp_path / "problem.npz")
    process = run_command(
        "irrs solve problem.npz --tradeoff risk --save curve.csv --plot curve.png", code=1
    )
    assert "infeasible" in process.stdout and not list(tmp_path.glob("curve.*"))
