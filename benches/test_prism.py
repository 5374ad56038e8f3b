"""Benchmarks loading PRISM models."""

import pytest

import irrs
from prism_loading import GRID, QUEUES


@pytest.mark.parametrize(
    ("text", "objective", "size"),
    [(GRID, 'Pmax=? [F "goal"]', 99), (QUEUES, "Rmin=? [F a+b+c=0]", 20)],
    ids=["grid", "queues"],
)
def test_load(benchmark, tmp_path, text, objective, size):
    (tmp_path / "model.prism").write_text(text)
    constants = {"N": size}
    problem = benchmark(
        irrs.load, tmp_path / "model.prism", objective=objective, constants=constants
    )
    assert problem.stored_nodes > 30_000
