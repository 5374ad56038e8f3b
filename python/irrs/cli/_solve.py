"""The command `irrs solve`."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

import irrs
from irrs import Answer, Frontier, Guarantee, InputError, Problem, Proof, Result
from irrs._api.answers.answer import format_answer_json, summarize_answer
from irrs._api.answers.result import count_agreeing_runs
from irrs._io.controller_writer import CONTROLLER_SUFFIXES
from irrs._solvers.constraints import is_infeasible_value
from irrs.cli import (
    _answer_output,
    _files,
    _frontier_output,
    _guarantee_output,
    _terminal,
    _tradeoff_output,
)

# The command prints a note if at most this fraction of the runs reach the best value.
LOW_AGREEMENT_FRACTION = 0.25


def _warn_about_scale(problem: Problem, answer: Answer, tol: float) -> None:
    min_payoff, max_payoff = problem._data.native.compute_payoff_range()
    payoff_range = max_payoff - min_payoff
    payoff_scale = float(abs(problem.gradient(answer.x) * answer.x).max(initial=abs(answer.value)))
    is_scale_invariant = not isinstance(answer, Result) or answer.method == "auto"
    if 0 < payoff_range < 1000 * tol and not is_scale_invariant:
        cause = f"the payoffs span only {payoff_range:.3g}, so nearly any strategy is within"
    elif 0 < tol < 1e-14 * payoff_scale < math.inf and not answer.message:
        cause = f"the payoffs' scale of {payoff_scale:.3g} makes rounding errors as large as"
    else:
        return
    warnings.warn(
        f"{cause} the absolute tolerance {tol:g}; set --tol or rescale the payoffs", stacklevel=1
    )


def _report_low_agreement(result: Result) -> None:
    agreeing_count, run_count = count_agreeing_runs(result)
    if agreeing_count <= LOW_AGREEMENT_FRACTION * run_count:
        _terminal.print_diagnostic(
            f"note: only {agreeing_count} of {run_count} runs reached this value, "
            "so a higher one may exist. Try more --seeds, --global or --memory auto"
        )


def _print_answer(problem: Problem, answer: Answer) -> None:
    summary = summarize_answer(answer)
    if isinstance(answer, Frontier):
        _frontier_output.print_frontier(problem, summary, answer)
    elif isinstance(answer, Guarantee):
        _guarantee_output.print_guarantee(problem, summary, answer)
    else:
        if isinstance(answer, Proof):
            # A small first-order gap could be mistaken for a small optimality gap.
            summary.pop("gap", None)
        _answer_output.print_answer(problem, summary, answer.x)


def _write_outputs(
    problem: Problem,
    answer: Answer,
    strategy_path: Path | None,
    plot_path: Path | None,
    drawing_path: Path | None,
) -> None:
    if strategy_path:
        answer.save(strategy_path)
    if plot_path or drawing_path:
        from irrs._plotting import style

        if plot_path and isinstance(answer, Result | Frontier):
            style.save_figure(answer.plot(), plot_path)
        if drawing_path:
            is_frontier = isinstance(answer, Frontier)
            figure = answer.controller().draw() if is_frontier else problem.draw(answer.x)
            style.save_figure(figure, drawing_path)


def _find_specified_flag(values_by_flag: Mapping[str, object]) -> str | None:
    """Return the first flag whose value is not None, or None if there is no such flag."""
    return next((flag for flag, value in values_by_flag.items() if value is not None), None)


def run_solve(
    source: _files.Source,
    method: Annotated[
        str | None,
        typer.Option(
            help="auto, rm, rm+, rm+lazy, prm, prm+, pgd, optgd, ams, "
            "or a setting such as pgd_1e-2.  [default: auto]"
        ),
    ] = None,
    is_global: Annotated[
        bool, typer.Option("--global", help="Find a global optimum and prove its optimality.")
    ] = False,
    solver: Annotated[
        str | None,
        typer.Option(metavar="irrs|gurobi|scip", help="The global solver. Implies --global."),
    ] = None,
    seeds: Annotated[
        int | None, typer.Option(help="The number of random starts.  [default: 12]")
    ] = None,
    start: Annotated[
        Path | None,
        typer.Option(metavar="STRATEGY", help="The initial strategy, as written by --save."),
    ] = None,
    tol: Annotated[
        float,
        typer.Option(
            help="The tolerance on the gap: the maximum gain of a deviation at one infoset, "
            "weighted by its expected visits. With --global, the tolerance on the optimality gap."
        ),
    ] = 1e-6,
    max_iter: Annotated[
        int | None, typer.Option(help="The maximum number of iterations per run.  [default: 6000]")
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(
            help="The time limit in seconds.  [default: none, or 60 with --global, --against, "
            "--tradeoff or --memory auto]"
        ),
    ] = None,
    threads: _terminal.Threads = None,
    payoff: _terminal.Payoff = None,
    maximize: _terminal.Maximize = None,
    subject_to: _terminal.SubjectTo = None,
    tradeoff: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Compute the best value for every bound on the payoff NAME. "
            "--save writes the resulting table.",
        ),
    ] = None,
    against: _terminal.Against = None,
    adversary_recall: _terminal.AdversaryRecall = None,
    normalize_chance: _terminal.NormalizeChance = False,
    horizon: _terminal.Horizon = None,
    no_clock: _terminal.NoClock = False,
    memory: Annotated[
        str | None,
        typer.Option(
            metavar="K|all|auto",
            help="The number of memory states of each agent, or all for its full observation "
            "history. With auto, search for the best value at each memory size, and for an upper "
            "bound over all sizes.  [default: 1]",
        ),
    ] = None,
    max_memory: Annotated[
        int | None,
        typer.Option(
            metavar="K", help="The maximum number of memory states. Implies --memory auto."
        ),
    ] = None,
    discount: _terminal.Discount = None,
    objective: _terminal.Objective = None,
    constants: _terminal.Constants = None,
    max_nodes: _files.MaxNodes = None,
    as_json: _terminal.Json = False,
    save: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Write the strategy as .csv or .json, or as .dot for Graphviz."
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Plot convergence, or value against memory, as .png, .pdf or .svg."
        ),
    ] = None,
    draw: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the strategy: on the tree, or as a controller."),
    ] = None,
) -> None:
    """Optimise a strategy locally, or with --global to proved optimality.

    With --against, the value is a guarantee, and --global is implied unless --method, --seeds,
    --max-iter or --plot requests first-order runs.

    \b
    Examples:
      irrs solve driver.efg
      irrs solve Det-86k --method rm+ --plot convergence.png
      irrs solve tiger.pomdp --memory 3 --draw controller.png
      irrs solve tiger.pomdp --memory auto --plot memory.png --save best.json
      irrs solve kuhn.efg --against 2 --json
      irrs solve kuhn.efg --against 2 --memory auto
      irrs solve hex.npz --against 2 --adversary-recall --save strategy.csv
      irrs solve pump.npz --maximize profit --subject-to 'failures<=0.1' --memory auto
      irrs solve pump.npz --tradeoff failures --plot curve.png
    """
    is_global = is_global or solver is not None
    first_order_flags = {
        "--method": method,
        "--seeds": seeds,
        "--max-iter": max_iter,
        "--plot": plot,
    }
    if max_memory is not None and memory not in (None, "auto"):
        raise InputError(f"--max-memory requires --memory auto, not --memory {memory}")
    is_memory_search = memory == "auto" or max_memory is not None
    fixed_memory_flags = first_order_flags | {
        "--plot": None,
        "--global": is_global or None,
        "--start": start,
    }
    if is_memory_search and (flag := _find_specified_flag(fixed_memory_flags)):
        raise InputError(f"{flag} cannot be combined with --memory auto")
    # An adversary option implies --global, unless a first-order flag is specified.
    has_adversary_option = against is not None or adversary_recall is not None
    is_global = is_global or (has_adversary_option and not _find_specified_flag(first_order_flags))
    if is_global and (flag := _find_specified_flag(first_order_flags)):
        raise InputError(f"{flag} is for first-order runs, and cannot be combined with --global")
    if start and seeds is not None:
        raise InputError("--start performs a single run, and cannot be combined with --seeds")
    for path, suffixes in (
        (save, CONTROLLER_SUFFIXES),
        (plot, _files.IMAGE_SUFFIXES),
        (draw, _files.IMAGE_SUFFIXES),
    ):
        if path:
            _files.validate_output_path(path, suffixes)
    memory = None if is_memory_search else memory
    options = _files.make_read_options(
        payoff=payoff,
        normalize_chance=normalize_chance,
        max_nodes=max_nodes,
        horizon=horizon,
        no_clock=no_clock,
        memory=memory,
        discount=discount,
        objective=objective,
        constants=constants,
        against=against,
        adversary_recall=adversary_recall,
        maximize=maximize,
    )
    problem = _files.apply_constraints(
        _files.load_problem_for_strategy(source, options, start), subject_to or ()
    )
    non_tradeoff_flags = fixed_memory_flags | {"--draw": draw, "--memory": memory}
    if tradeoff is None and not _find_specified_flag(non_tradeoff_flags):
        tradeoff = problem._data.payoffs.second_objective
    effective_time_limit = 60 if time_limit is None else time_limit
    if tradeoff is not None:
        if flag := _find_specified_flag(non_tradeoff_flags):
            raise InputError(f"{flag} cannot be combined with --tradeoff")
        if save:
            _files.validate_output_path(save, (".csv",))
        curve = irrs.solve_tradeoff(
            problem,
            tradeoff,
            max_memory=max_memory,
            tol=tol,
            time_limit=effective_time_limit,
            threads=threads,
        )
        _tradeoff_output.report_tradeoff(curve, save, plot, as_json)
        return
    answer: Answer
    if is_memory_search:
        answer = irrs.solve_memory(
            problem,
            max_memory=max_memory,
            tol=tol,
            time_limit=effective_time_limit,
            threads=threads,
        )
    elif is_global:
        answer = irrs.solve_global(
            problem,
            solver or "irrs",
            x0=start,
            tol=tol,
            time_limit=effective_time_limit,
            threads=threads,
        )
    else:
        answer = irrs.solve(
            problem,
            method or "auto",
            seeds=12 if seeds is None else seeds,
            x0=start,
            tol=tol,
            max_iter=6000 if max_iter is None else max_iter,
            time_limit=time_limit,
            threads=threads,
        )
    if not is_memory_search and not problem._data.has_history_dependent_adversary:
        _warn_about_scale(problem, answer, tol)
    is_infeasible = is_infeasible_value(problem._data, answer.value)
    try:
        if not is_infeasible:
            _write_outputs(problem, answer, save, plot, draw)
    finally:
        if as_json:
            print(format_answer_json(answer))
        else:
            _print_answer(problem, answer)
    if answer.status == "interrupted":
        raise typer.Exit(_terminal.EXIT_INTERRUPTED)
    if is_infeasible:
        message_suffix = ", so nothing was saved" if save or plot or draw else ""
        _terminal.exit_infeasible(
            f"no strategy was found that satisfies the constraints{message_suffix}"
        )
    if isinstance(answer, Result):
        _report_low_agreement(answer)
