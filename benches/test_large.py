"""Benchmarks generation, best response and self-play on abrupt phantom tic-tac-toe."""

import pytest

import irrs


@pytest.fixture(scope="module")
def game():
    return irrs.generate.phantom("tic-tac-toe", abrupt=True).against(2, recall=True)


def test_generate_phantom(benchmark):
    assert benchmark(irrs.generate.phantom, "tic-tac-toe", abrupt=True).num_nodes > 27e9


def test_best_response(benchmark, game):
    assert benchmark(game.guarantee, game.uniform_strategy()).is_exact


def test_self_play_80_iterations(benchmark, game):
    result = benchmark.pedantic(irrs.solve, [game], {"max_iter": 161}, rounds=3)
    assert result.value > 0.5
