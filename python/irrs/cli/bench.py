"""The command `irrs-bench`."""

import dataclasses
import re
import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from irrs import bench
from irrs._runtime.escaping import escape_control_characters
from irrs._runtime.formatting import format_quantity
from irrs.bench._result_set import collect_instance_notes
from irrs.cli import _terminal

OUTPUT_WIDTH = 80

app = _terminal.make_app()


def show_results(results: bench.Results) -> None:
    """Print the tables of `results`, and write its report."""
    from irrs.bench import _tables

    def print_table(text_table: _tables.TextTable) -> None:
        _terminal.print_table(
            text_table.header, text_table.rows, bold_type=_tables.BoldCell, max_width=OUTPUT_WIDTH
        )
        print()

    for name, node_count, infoset_count, _, source in results.instances.rows():
        details = filter(
            None,
            (
                _tables.format_instance_size(node_count, infoset_count),
                _tables.format_source(source),
            ),
        )
        heading = escape_control_characters(f"{name}: {'; '.join(details)}")
        print(
            textwrap.fill(
                heading,
                OUTPUT_WIDTH,
                subsequent_indent="  ",
                break_long_words=False,
                break_on_hyphens=False,
            )
        )
        if note := collect_instance_notes(results)[name]:
            print(textwrap.fill(note, OUTPUT_WIDTH))
        table = results.table.filter(instance=name)
        print_table(_tables.make_method_table(table, is_compact=True))
        for skip_note in _tables.list_skipped(table):
            print(textwrap.fill(skip_note, OUTPUT_WIDTH), end="\n\n")
    if results.table["cut"].sum():
        print("* The time limit stopped some of these runs.\n")
    if results.instances.height > 1 and results.runs.height:
        print_table(_tables.make_aggregate_table(results.aggregate))
    if results.failures:
        _terminal.print_diagnostic(
            f"{format_quantity(len(results.failures), 'job')} without a result; see the report "
            "for the reasons."
        )
    _terminal.print_diagnostic(f"Wrote {results.report()}")


def _make_default_directory(experiment: bench.Experiment) -> Path:
    names = [Path(str(instance)).name for instance in experiment.instances[:1]]
    parts = [experiment.protocol, experiment.family, experiment.nodes, *names]
    return Path(
        "irrs-results", re.sub(r"[^\w.-]", "_", "-".join(str(part) for part in parts if part))
    )


@app.command()
def run_bench(
    instances: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[FILE|NAME]...", help="Problem files, or instances such as Det-86k."
        ),
    ] = None,
    family: Annotated[
        str | None, typer.Option(metavar="sim|det|rand", help="One family of the suite.")
    ] = None,
    nodes: Annotated[
        str | None,
        typer.Option(
            metavar="SIZE",
            help="The named instance with SIZE nodes, or a generated instance of "
            "approximately that size.",
        ),
    ] = None,
    max_nodes: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help="Exclude instances with more than SIZE nodes."),
    ] = None,
    methods: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="Methods, settings, auto, memory, or the global solvers irrs, gurobi and scip."
            "  [default: the paper's]",
        ),
    ] = None,
    protocol: Annotated[
        str | None,
        typer.Option(
            metavar="quick|paper",
            help="One setting of each method, or the paper's grids.  [default: quick]",
        ),
    ] = None,
    full_grid: Annotated[
        bool, typer.Option("--full-grid", help="Run every setting to completion, without racing.")
    ] = False,
    seeds: Annotated[
        int | None, typer.Option(help="The number of random starts.  [default: 12]")
    ] = None,
    tol: Annotated[
        float | None,
        typer.Option(
            help="The tolerance on the gap: the maximum gain of a deviation at one infoset, "
            "weighted by its expected visits.  [default: 1e-6]"
        ),
    ] = None,
    max_iter: Annotated[
        int | None, typer.Option(help="The maximum number of iterations per run.  [default: 6000]")
    ] = None,
    time_limit: Annotated[
        float | None,
        typer.Option(
            help="The time limit in seconds per method and instance.  [default: 20; paper: 120]"
        ),
    ] = None,
    payoff: _terminal.Payoff = None,
    normalize_chance: _terminal.NormalizeChance = False,
    horizon: _terminal.Horizon = None,
    no_clock: _terminal.NoClock = False,
    memory: _terminal.Memory = None,
    discount: _terminal.Discount = None,
    objective: _terminal.Objective = None,
    constants: _terminal.Constants = None,
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.toml", help="Read the experiment from a file. Flags override it."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="The output directory.  [default: a subdirectory of irrs-results]"
        ),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the jobs on this Dask scheduler.")
    ] = None,
    threads: _terminal.Threads = None,
    version: _terminal.Version = False,
) -> None:
    """Compare methods on instances. A repeated invocation runs only the unfinished jobs.

    \b
    Examples:
      irrs-bench --family rand --nodes 23m
      irrs-bench --protocol paper --max-nodes 100k --out small
      irrs-bench game.efg --methods auto,rm+,irrs
    """
    overrides: dict[str, Any] = {
        "instances": instances or None,
        "family": family and family.lower(),
        "nodes": nodes,
        "max_nodes": max_nodes,
        "methods": None if methods is None else methods.split(","),
        "protocol": protocol,
        "full_grid": full_grid or None,
        "seeds": seeds,
        "tol": tol,
        "max_iter": max_iter,
        "time_limit": time_limit,
        "payoff": _terminal.parse_payoff(payoff),
        "horizon": horizon,
        "clock": False if no_clock else None,
        "memory": _terminal.parse_integer_or_name(memory),
        "discount": discount,
        "objective": objective,
        "constants": constants,
        "normalize_chance": normalize_chance or None,
    }
    experiment = bench.Experiment.from_toml(config) if config else bench.Experiment()
    experiment = dataclasses.replace(
        experiment, **{name: value for name, value in overrides.items() if value is not None}
    )
    output_directory = out or _make_default_directory(experiment)
    try:
        results = bench.run(
            experiment,
            output_directory,
            scheduler=scheduler,
            threads=threads,
            log=_terminal.print_diagnostic,
        )
    except KeyboardInterrupt:
        _terminal.print_diagnostic(
            f"Interrupted. Finished jobs are in {output_directory}; the same command resumes."
        )
        raise typer.Exit(_terminal.EXIT_INTERRUPTED) from None
    show_results(results)
    # Gurobi is optional in the paper's protocol: its failure counts only if `methods` is set.
    if any(method != "gurobi" or experiment.methods for _, method, _ in results.failures):
        raise typer.Exit(
            _terminal.EXIT_FAILURE if results.runs.height else _terminal.EXIT_BAD_INPUT
        )
    if results.skipped and not results.runs.height:
        raise typer.Exit(_terminal.EXIT_BAD_INPUT)


def main() -> None:
    _terminal.run_app(app)
