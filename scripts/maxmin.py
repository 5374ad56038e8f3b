"""Measures the guarantees in docs/results.md, and compares irrs with HiGHS on Leduc poker."""

import statistics
import time
from functools import partial

import pyspiel

import irrs
from sequence_form import build_linear_program, solve_linear_program
from speed import time_interleaved

LEDUC_TOLERANCE = 1e-4


def get_private_card_key(infoset: irrs.Infoset) -> str | None:
    return infoset.name[:4] if infoset.agent == "player 1" else None


def measure_guarantee(name: str, problem: irrs.Problem, adversary: int) -> None:
    durations = []
    for _ in range(5):
        start = time.perf_counter()
        answer = irrs.solve_global(problem.against(adversary), time_limit=10)
        durations.append(time.perf_counter() - start)
    print(f"{name}: {statistics.median(durations):.3f} s, {answer}", flush=True)


def compare_leduc_with_highs() -> None:
    """Print both solve times, which exclude the traversal of OpenSpiel's tree."""
    problem = irrs.from_openspiel("leduc_poker", 1).against(2)
    program = build_linear_program(pyspiel.load_game("leduc_poker"))
    run_irrs = partial(irrs.solve_global, problem, tol=LEDUC_TOLERANCE, threads=1)
    run_highs = partial(solve_linear_program, program)
    irrs_seconds, highs_seconds = time_interleaved(run_irrs, run_highs)
    print(f"Leduc, one thread: irrs {run_irrs().value:.6f} in {irrs_seconds:.2f} s")
    print(f"Leduc, one thread: HiGHS {run_highs():.6f} in {highs_seconds:.2f} s")


if __name__ == "__main__":
    kuhn = irrs.from_openspiel("kuhn_poker", 1)
    measure_guarantee("Kuhn", kuhn, 2)
    measure_guarantee("Kuhn, only their card", kuhn.merge(get_private_card_key), 2)
    for adversary in 1, 2, 3:
        team = [player for player in (1, 2, 3) if player != adversary]
        measure_guarantee(
            "Kuhn for three", irrs.from_openspiel("kuhn_poker(players=3)", team), adversary
        )
    measure_guarantee("Leduc", irrs.from_openspiel("leduc_poker", 1), 2)
    compare_leduc_with_highs()
