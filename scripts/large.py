"""Measures the tables on large games in docs/results.md, and plots the opening moves.

Usage: large.py phantom | mccfr | last-move | others | hex-4x3 SECONDS | picture FILE
"""

import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyspiel
from matplotlib.figure import Figure

import irrs

TIME_LIMIT_SECONDS = 30
THREAD_COUNT = 2
OBSERVATION_OPTIONS: dict[str, Any] = {"infoset": "observation", "state": "observations"}


class PhantomGame(NamedTuple):
    # The arguments of `generate.phantom`.
    name: Any
    abrupt: bool
    # OpenSpiel's name of the same game, and its `gameversion` parameter.
    openspiel_name: str
    openspiel_version: str


class Timed[T](NamedTuple):
    result: T
    seconds: float


PHANTOM_GAMES = {
    "Phantom tic-tac-toe": PhantomGame("tic-tac-toe", False, "phantom_ttt", "classical"),
    "The same, abrupt": PhantomGame("tic-tac-toe", True, "phantom_ttt", "abrupt"),
    "Dark Hex": PhantomGame("hex", False, "dark_hex", "cdh"),
    "Dark Hex, abrupt": PhantomGame("hex", True, "dark_hex", "adh"),
}
OTHER_GAMES = (
    "oshi_zumo(coins=25,size=3,min_bid=1)",
    "battleship(board_height=2,board_width=4,ship_sizes=[2],ship_values=[1],num_shots=5,"
    "allow_repeated_shots=False)",
)


def time_call[T](function: Callable[..., T], *arguments: Any, **keywords: Any) -> Timed[T]:
    start = time.perf_counter()
    return Timed(function(*arguments, **keywords), time.perf_counter() - start)


def measure_game(
    name: str, problem: irrs.Problem, build_seconds: float, time_limit: float = TIME_LIMIT_SECONDS
) -> None:
    problem = problem.against(2, recall=True)
    uniform_guarantee, evaluation_seconds = time_call(problem.guarantee, problem.uniform_strategy())
    proof, solve_seconds = time_call(
        irrs.solve_global, problem, time_limit=time_limit, threads=THREAD_COUNT
    )
    infoset_count = sum(infoset.agent == "player 1" for infoset in problem.infosets)
    peak_megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    print(
        f"{name}: {problem.num_nodes:.4g} histories, {problem.stored_nodes:,} states and "
        f"{infoset_count:,} infosets of player 1, built in {build_seconds:.2f} s; uniform play "
        f"{uniform_guarantee.value:.6f} in {evaluation_seconds:.2f} s; "
        f"{proof} in {solve_seconds:.1f} s; peak {peak_megabytes:.0f} MB",
        flush=True,
    )


def measure_phantom_games() -> None:
    for name, game in PHANTOM_GAMES.items():
        measure_game(name, *time_call(irrs.generate.phantom, game.name, abrupt=game.abrupt))
    for name, game in PHANTOM_GAMES.items():
        game_string = f"{game.openspiel_name}(gameversion={game.openspiel_version})"
        seconds = time_call(irrs.from_openspiel, game_string, 1, **OBSERVATION_OPTIONS).seconds
        print(f"{name} through from_openspiel: {seconds:.1f} s", flush=True)


def get_state_key(state: Any) -> tuple[Any, ...]:
    return state.current_player(), *map(state.observation_string, (0, 1))


def measure_mccfr(name: str) -> str:
    """Run OpenSpiel's outcome-sampling MCCFR on the game `name`, and return its guarantee as text.

    MCCFR is single-threaded, so its time limit is multiplied by `THREAD_COUNT`. As in irrs, each
    player's infoset is the observed board.
    """
    spec = PHANTOM_GAMES[name]
    game = pyspiel.load_game(f"{spec.openspiel_name}_ir(gameversion={spec.openspiel_version})")
    solver, start, iteration_count = (
        pyspiel.OutcomeSamplingMCCFRSolver(game, seed=0),
        time.perf_counter(),
        0,
    )
    while time.perf_counter() - start < THREAD_COUNT * TIME_LIMIT_SECONDS:
        solver.run_iteration()
        iteration_count += 1
    problem = irrs.from_openspiel(game, 1, state=get_state_key).against(2, recall=True)
    return f"{name}: {iteration_count:,} iterations, {problem.guarantee(solver.average_policy())}"


def measure_last_move_recall() -> None:
    def get_last_action(state: Any) -> list[int]:
        return [move.action for move in state.full_history() if move.player == 0][-1:]

    def get_infoset_name(state: Any) -> str:
        suffix = get_last_action(state) if state.current_player() == 0 else ""
        return f"{state.observation_string()} {suffix}"

    def get_key_with_last_action(state: Any) -> tuple[Any, ...]:
        return *get_state_key(state), *get_last_action(state)

    game = "phantom_ttt(gameversion=abrupt)"
    measure_game(
        "With its last move",
        *time_call(
            irrs.from_openspiel, game, 1, infoset=get_infoset_name, state=get_key_with_last_action
        ),
        60,
    )
    measure_game("By the board", *time_call(irrs.generate.phantom, "tic-tac-toe", abrupt=True), 60)


def measure_other_games() -> None:
    for game in OTHER_GAMES:
        measure_game(game, *time_call(irrs.from_openspiel, game, 1, **OBSERVATION_OPTIONS))
    measure_game("liars_dice_ir", *time_call(irrs.from_openspiel, "liars_dice_ir", 1), 10)


def plot_opening_moves(output_path: str) -> None:
    """Plot player 1's first three moves in abrupt tic-tac-toe, along the most probable line."""
    problem = irrs.generate.phantom("tic-tac-toe", abrupt=True).against(2, recall=True)
    strategy = irrs.solve_global(problem, time_limit=TIME_LIMIT_SECONDS).strategy

    def get_move_probabilities(board: str) -> Any:
        rows = "\n".join(board[k : k + 3] for k in (0, 3, 6))
        probabilities = np.full((3, 3), np.nan)
        for _, action, probability in strategy.filter(infoset=f"P1 {rows}").rows():
            probabilities[int(action[2]), int(action[4])] = probability
        return probabilities

    first_cell = int(np.argmax(get_move_probabilities("." * 9)))
    second_board = "".join("x" if k == first_cell else "." for k in range(9))
    second_cell = int(np.nanargmax(get_move_probabilities(second_board)))
    prefix, suffix = second_board[:second_cell], second_board[second_cell + 1 :]
    boards_by_title = {
        "First move": "." * 9,
        "Second move": second_board,
        "Third, if that cell was free": f"{prefix}x{suffix}",
        "Third, if it was taken": f"{prefix}o{suffix}",
    }
    figure = Figure(figsize=(9, 2.5), layout="constrained")
    for axes, (title, board) in zip(figure.subplots(1, 4), boards_by_title.items(), strict=True):
        image = axes.imshow(
            probabilities := get_move_probabilities(board), cmap="Blues", vmin=0, vmax=1
        )
        for (row, column), probability in np.ndenumerate(probabilities):
            mark = board[3 * row + column].upper()
            text, font_size = (f"{probability:.0%}", 10) if mark == "." else (mark, 20)
            colour = "white" if probability > 0.6 else "black"
            axes.text(column, row, text, ha="center", va="center", color=colour, size=font_size)
        axes.set(xticks=[0.5, 1.5], yticks=[0.5, 1.5], xticklabels=[], yticklabels=[])
        axes.set_title(title, size=10)
        axes.tick_params(length=0)
        axes.grid(color="grey")
    figure.colorbar(image, ax=figure.axes, label="Chance of trying the cell", shrink=0.8)
    figure.savefig(output_path, dpi=100)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["phantom"]:
            measure_phantom_games()
        case ["mccfr"]:
            with ProcessPoolExecutor(THREAD_COUNT) as pool:
                print(*pool.map(measure_mccfr, PHANTOM_GAMES), sep="\n")
        case ["last-move"]:
            measure_last_move_recall()
        case ["others"]:
            measure_other_games()
        case ["hex-4x3", time_limit]:
            measure_game(
                "Dark Hex 4x3", *time_call(irrs.generate.phantom, "hex", 4, 3), float(time_limit)
            )
        case ["picture", output_path]:
            plot_opening_moves(output_path)
        case _:
            sys.exit(__doc__)
