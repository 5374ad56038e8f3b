"""Measures the effect of each heuristic by disabling it on a fixed set of short benchmark cases.

Usage: ablation.py DIRECTORY [GROUP...]

DIRECTORY contains the models in pomdp/, prism/, memory/ and constraints/. Each heuristic is
measured in a single-threaded process, and two processes run concurrently. The output is the table
of docs/contributing/heuristics.md. The row "(noise)" repeats the baseline.
"""

import json
import math
import runpy
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import irrs
from irrs._core import set_disabled_heuristics
from maxmin import get_private_card_key
from proofs import build_motzkin

HEURISTICS = {
    "engine": [
        "partial-evaluation",
        "support-pruning",
        "momentum-lookahead",
        "zero-gradient-skipping",
    ],
    "default": [
        "regret-warmup",
        "optimistic-warmup",
        "rare-infoset-restart",
        "perturbation-restart",
        "resampling-restart",
        "gain-extrapolation",
        "same-basin-detection",
        "controller-warm-start",
    ],
    "global": [
        "belief-relaxation",
        "centered-form-bound",
        "bernstein-bound",
        "infoset-chain-bound",
        "lagrangian-bound",
        "linearization-bound",
        "controller-search",
        "adaptive-priorities",
    ],
    "large-tree": ["diving"],
    "controllers": [
        "incremental-growth",
        "fixed-size-search",
        "product-local-search",
        "simulated-episodes",
        "periodic-extension",
        "beam-widening",
        "greedy-extraction",
        "adaptive-priorities",
    ],
    "hard-pomdps": [
        "observation-augmentation",
        "observation-clustering",
        "belief-truncation",
        "action-repetition",
        "policy-gradient",
        "logit-noise",
        "state-splitting",
    ],
    "adversary": [
        "self-play",
        "annealed-self-play",
        "perfect-recall-self-play",
        "dual-smoothing",
        "adaptive-priorities",
        "mirror-descent",
    ],
    "recall": [
        "response-guidance",
        "strategy-projection",
        "adversary-histories",
        "history-retention",
        "adaptive-step-size",
        "inactive-rule-skipping",
        "transposition-table",
        "perfect-recall-expansion",
    ],
    "constraints": [
        "mixture-warm-start",
        "feasibility-restoration",
        "constrained-fixed-size-search",
        "small-controller-pricing",
        "constrained-bound-tightening",
    ],
}
# A case is repeated until its total CPU time reaches this value. The minimum time is reported.
MIN_TOTAL_SECONDS = 0.25
MAX_REPEATS = 5
MIN_REPORTED_PERCENT = 0.05


class Case(NamedTuple):
    name: str
    problem: irrs.Problem
    solve: Callable[[irrs.Problem], irrs.Answer]


class Measurement(NamedTuple):
    seconds: float
    value: float
    bound: float


# The keys are case names.
type Measurements = dict[str, Measurement]


def generate_engine_cases(directory: Path) -> Iterator[Case]:
    for name, method in (
        ("Rand-2m", "rm+"),
        ("Rand-2m", "ams"),
        ("Rand-6m", "rm"),
        ("Rand-13m", "rm+"),
        ("Det-18m", "rm+"),
    ):
        seed_count, max_iter = (12, 2000) if name.startswith("Det") else (4, 600)
        solve = partial(irrs.solve, method=method, seeds=seed_count, max_iter=max_iter, threads=1)
        yield Case(f"{name}, {method}", irrs.suite.load(name), solve)


def generate_default_solver_cases(directory: Path) -> Iterator[Case]:
    solve = partial(irrs.solve, threads=1)
    for name in (
        "Sim-105k",
        "Det-10.6k",
        "Det-139k",
        "Det-718k",
        "Rand-24k",
        "Rand-42k",
        "Rand-179k",
    ):
        yield Case(name, irrs.suite.load(name), solve)
    yield Case("bridge", irrs.from_openspiel("tiny_bridge_2p"), solve)
    for file, horizon, memory in (
        ("dectiger.dpomdp", 6, 3),
        ("broadcastChannel.dpomdp", 100, 1),
        ("4x3.95.pomdp", None, 3),
        ("tiger.95.pomdp", None, 5),
        ("hallway.pomdp", None, 1),
    ):
        yield Case(
            file, irrs.load(directory / "pomdp" / file, horizon=horizon, memory=memory), solve
        )


def generate_global_search_cases(directory: Path) -> Iterator[Case]:
    solve = partial(irrs.solve_global, time_limit=1.5, threads=1)
    for name in "Det-1.8k", "Det-1k", "Det-8k", "Det-10.6k", "Rand-179k", "Rand-2m":
        yield Case(name, irrs.suite.load(name), solve)
    yield Case("Motzkin", irrs.from_polynomial(build_motzkin()), solve)
    yield Case("bridge", irrs.from_openspiel("tiny_bridge_2p"), solve)
    pomdp_directory = directory / "pomdp"
    yield Case(
        "Dec-Tiger", irrs.load(pomdp_directory / "dectiger.dpomdp", horizon=4, memory="all"), solve
    )
    yield Case("simulation", irrs.generate.simulation(3, tests=100, deployments=10), solve)
    for file, memory in (
        ("tiger.95.pomdp", 1),
        ("1d.noisy.pomdp", 1),
        ("recycling.dpomdp", 1),
        ("tiger.95.pomdp", 2),
        ("dectiger.dpomdp", 1),
        ("cheese.95.pomdp", 2),
    ):
        yield Case(
            f"{file}, {memory}",
            irrs.load(pomdp_directory / file, memory=memory, discount=0.95),
            solve,
        )


def generate_large_tree_cases(directory: Path) -> Iterator[Case]:
    yield Case(
        "Rand-13m",
        irrs.suite.load("Rand-13m"),
        partial(irrs.solve_global, time_limit=20, threads=1),
    )


def build_timer(step_count: int) -> irrs.Problem:
    """Return a POMDP without observations that rewards stopping after `step_count` steps."""
    state_count = step_count + 2
    wait = np.eye(state_count, k=1)
    wait[-1, -1] = 1
    stop = np.eye(state_count)[[-1] * state_count]
    rewards = np.zeros((2, state_count))
    rewards[1, step_count] = 1
    return irrs.from_pomdp(
        transitions=[wait, stop],
        observations=np.ones((2, state_count, 1)),
        rewards=rewards,
        start=np.eye(state_count)[0],
        discount=0.99,
    )


def generate_controller_search_cases(directory: Path) -> Iterator[Case]:
    solve = partial(irrs.solve_memory, time_limit=1.5, threads=1)
    pomdp_directory = directory / "pomdp"
    for file in "hallway.pomdp", "mit.pomdp.gz", "pentagon.pomdp.gz", "4x3.95.pomdp":
        yield Case(file, irrs.load(pomdp_directory / file), solve)
    yield Case("Dec-Tiger", irrs.load(pomdp_directory / "dectiger.dpomdp", discount=0.9), solve)
    for horizon in 20, 100:
        yield Case(
            f"Dec-Tiger, {horizon}",
            irrs.load(pomdp_directory / "dectiger.dpomdp", horizon=horizon, discount=1),
            solve,
        )
    yield Case("timer", build_timer(60), solve)
    yield Case("driver", irrs.examples.absentminded_driver(), partial(solve, max_memory=1))
    cost_objective = 'R{"cost"}min=? [F "goal"]'
    yield Case(
        "rocks", irrs.load(directory / "prism" / "rocks-12.prism", objective=cost_objective), solve
    )
    steps_objective = 'R{"steps"}min=? [F goal]'
    yield Case(
        "lanes",
        irrs.load(directory / "prism" / "lanes-100-combined-new.prism", objective=steps_objective),
        solve,
    )


def generate_hard_pomdp_cases(directory: Path) -> Iterator[Case]:
    solve = partial(irrs.solve_memory, time_limit=4, threads=1)
    models = runpy.run_path(str(directory / "memory" / "hard.py"))
    yield Case("dock", irrs.from_pomdp(**models["dock"]()), solve)
    yield Case("pentagon", irrs.load(directory / "pomdp" / "pentagon.pomdp.gz"), solve)
    hallway = irrs.load(directory / "pomdp" / "hallway2.pomdp.gz")
    yield Case("hallway 2, 8 states", hallway, partial(solve, max_memory=8))
    with tempfile.NamedTemporaryFile(suffix=".pomdp") as file:
        generator = directory / "memory" / "rocksample.py"
        subprocess.run([sys.executable, generator], stdout=file, check=True)
        yield Case("RockSample", irrs.load(file.name), solve)


def generate_maxmin_cases(directory: Path) -> Iterator[Case]:
    solve = partial(irrs.solve_global, time_limit=3, threads=1)
    yield Case(
        "Kuhn", irrs.from_openspiel("kuhn_poker", 1).merge(get_private_card_key).against(2), solve
    )
    for adversary_player, team in (1, [2, 3]), (2, [1, 3]), (3, [1, 2]):
        three_player_kuhn = irrs.from_openspiel("kuhn_poker(players=3)", team)
        yield Case(
            f"Kuhn for three, {adversary_player}",
            three_player_kuhn.against(adversary_player),
            solve,
        )
    leduc = irrs.from_openspiel("leduc_poker", 1).against(2)
    yield Case("Leduc", leduc, partial(solve, tol=1e-3))

    def get_key_without_bet_history(infoset: irrs.Infoset) -> str | None:
        is_team = infoset.agent != leduc.adversary
        return f"{infoset.name.split('[Round1')[0]} {infoset.actions}" if is_team else None

    yield Case("Leduc, forgetful", leduc.merge(get_key_without_bet_history), solve)
    yield Case(
        "liar's dice", irrs.from_openspiel("liars_dice_ir", 1).against(2, recall=False), solve
    )


def generate_recall_adversary_cases(directory: Path) -> Iterator[Case]:
    solve = partial(irrs.solve_global, time_limit=6, threads=1)
    load_with_observation_infosets = partial(
        irrs.from_openspiel, payoff=1, infoset="observation", state="observations"
    )
    for name, problem in {
        "tic-tac-toe": irrs.generate.phantom("tic-tac-toe", abrupt=True),
        "hex": irrs.generate.phantom("hex", abrupt=True),
        "goofspiel": load_with_observation_infosets(
            "goofspiel(num_cards=6,imp_info=True,points_order=descending)"
        ),
        "oshi-zumo": load_with_observation_infosets("oshi_zumo(coins=20,size=3,min_bid=1)"),
    }.items():
        yield Case(name, problem.against(2, recall=True), solve)
    kuhn = irrs.from_openspiel("kuhn_poker", 2).merge(lambda infoset: infoset.name[:4])
    yield Case("Kuhn", kuhn.against(1, recall=True), solve)


def generate_constrained_cases(directory: Path) -> Iterator[Case]:
    models = runpy.run_path(str(directory / "constraints" / "models.py"))
    for name, payoff, threshold in (
        ("tiger", "mauled", 0.063),
        ("pump", "failures", 0.077),
        ("marsh", "bogs", 0.46),
    ):
        problem = irrs.from_pomdp(**models[name]()).subject_to(payoff, at_most=threshold)
        yield Case(
            f"{name}, local search", problem.with_memory(2), partial(irrs.solve, seeds=4, threads=1)
        )
        yield Case(
            name, problem, partial(irrs.solve_memory, max_memory=2, time_limit=1.5, threads=1)
        )
    yield Case("marsh, any memory", problem, partial(irrs.solve_memory, time_limit=4, threads=1))


CASE_GENERATORS = {
    "engine": generate_engine_cases,
    "default": generate_default_solver_cases,
    "global": generate_global_search_cases,
    "large-tree": generate_large_tree_cases,
    "controllers": generate_controller_search_cases,
    "hard-pomdps": generate_hard_pomdp_cases,
    "adversary": generate_maxmin_cases,
    "recall": generate_recall_adversary_cases,
    "constraints": generate_constrained_cases,
}


def measure_group(directory: Path, group: str, disabled: list[str]) -> Measurements:
    set_disabled_heuristics(disabled)
    warnings.simplefilter("ignore")
    measurements: Measurements = {}
    for name, problem, solve in CASE_GENERATORS[group](directory):
        problem._data.prepare_for_solvers()
        durations: list[float] = []
        while sum(durations) < MIN_TOTAL_SECONDS and len(durations) < MAX_REPEATS:
            start = time.process_time()
            answer = solve(problem)
            durations.append(time.process_time() - start)
        # The mean over the runs is more sensitive to a regression than their maximum.
        value = (
            statistics.fmean(answer.runs["value"])
            if isinstance(answer, irrs.Result)
            else answer.value
        )
        measurements[name] = Measurement(min(durations), value, answer.bound)
    return measurements


def measure_in_subprocess(directory: Path, group: str, disabled: list[str]) -> Measurements:
    command = [sys.executable, __file__, "--measure", str(directory), group, *disabled]
    rows = json.loads(subprocess.check_output(command))
    return {name: Measurement(*row) for name, row in rows.items()}


def format_changes(baseline: Measurements, ablated: Measurements) -> str:
    """Return a cell for each metric: the mean percentage loss, and the largest with its case."""
    changes: dict[str, dict[str, float]] = {"time": {}, "value": {}, "bound": {}}
    for name, (seconds, value, bound) in baseline.items():
        scale = abs(value) if abs(value) > 2e-2 else 1
        changes["time"][name] = 100 * ((ablated[name].seconds + 0.005) / (seconds + 0.005) - 1)
        changes["value"][name] = 100 * (value - ablated[name].value) / scale
        changes["bound"][name] = (
            100 * (ablated[name].bound - bound) / scale if bound < math.inf else 0
        )
    cells = []
    for case_changes in changes.values():
        worst_case = max(case_changes, key=case_changes.__getitem__)
        mean_change = statistics.mean(case_changes.values())
        if any(abs(change) >= MIN_REPORTED_PERCENT for change in case_changes.values()):
            cells.append(f"{mean_change:+.1f} ({case_changes[worst_case]:+.1f}: {worst_case})")
        else:
            cells.append("0")
    return " | ".join(cells)


def main(directory: Path, groups: list[str]) -> None:
    with ThreadPoolExecutor(2) as pool:
        for group in groups or HEURISTICS:
            names = ["(noise)", *(f"`{name}`" for name in HEURISTICS[group])]
            disabled_sets = [[], [], *([name] for name in HEURISTICS[group])]
            baseline, *ablations = pool.map(
                partial(measure_in_subprocess, directory, group), disabled_sets
            )
            for name, ablated in zip(names, ablations, strict=True):
                print(f"| {group} | {name} | {format_changes(baseline, ablated)} |", flush=True)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--measure", directory, group, *disabled]:
            print(json.dumps(measure_group(Path(directory), group, disabled)))
        case [directory, *groups] if set(groups) <= set(HEURISTICS):
            main(Path(directory), groups)
        case _:
            sys.exit(__doc__)
