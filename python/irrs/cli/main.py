"""The command `irrs`."""

from pathlib import Path
from typing import Annotated

import typer

from irrs import bench
from irrs.cli import _evaluate, _files, _generate, _info, _solve, _terminal
from irrs.cli.bench import show_results

app = _terminal.make_app()


@app.callback(no_args_is_help=True)
def parse_global_options(version: _terminal.Version = False) -> None:
    """Decision making under imperfect recall.

    \b
    Examples:
      irrs info Sim-3k
      irrs solve Sim-3k --global
      irrs convert game.efg game.npz
    """


app.command("solve")(_solve.run_solve)
app.command("evaluate")(_evaluate.run_evaluate)
app.command("info")(_info.run_info)
app.command("generate")(_generate.run_generate)


@app.command("convert")
def run_convert(
    source: _files.Source,
    destination: Annotated[
        str,
        typer.Argument(
            metavar="OUT",
            help="A file ending in .txt, .efg, .npz, .txt.gz or .efg.gz, or - for standard output.",
        ),
    ],
    payoff: _terminal.Payoff = None,
    normalize_chance: _terminal.NormalizeChance = False,
    horizon: _terminal.Horizon = None,
    no_clock: _terminal.NoClock = False,
    memory: _terminal.Memory = None,
    discount: _terminal.Discount = None,
    objective: _terminal.Objective = None,
    constants: _terminal.Constants = None,
    max_nodes: _files.MaxNodes = None,
    stream_format: _files.StreamFormat = "txt",
) -> None:
    """Write a problem in another format.

    \b
    Examples:
      irrs convert large.txt.gz large.npz
      irrs convert driver.txt - --format efg
    """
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
    )
    problem = _files.load_problem(source, options)
    _files.write_problem(problem, destination, stream_format)


@app.command("report")
def run_report(
    directory: Annotated[
        Path, typer.Argument(metavar="DIR", help="An output directory of irrs-bench.")
    ],
) -> None:
    """Rebuild an experiment's tables, plots and report.html.

    \b
    Example:
      irrs report irrs-results/paper
    """
    show_results(bench.load(directory))


def main() -> None:
    _terminal.run_app(app)
