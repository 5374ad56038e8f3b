"""Shared options and terminal output of the commands.

Results go to standard output and diagnostics to standard error. Expected errors have no traceback.
"""

import logging
import os
import shutil
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Annotated, NoReturn

import typer
from rich.cells import cell_len

from irrs import InputError, SolverError, __version__
from irrs._runtime.escaping import escape_control_characters
from irrs.cli._flags import format_with_flags, list_flags

EXIT_BAD_INPUT = 2
EXIT_FAILURE = 1
EXIT_INTERRUPTED = 130


def make_app() -> typer.Typer:
    context_settings = {"help_option_names": ["-h", "--help"]}
    return typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings=context_settings,
    )


def _print_version(is_requested: bool) -> None:
    if is_requested:
        print(f"irrs {__version__}")
        raise typer.Exit


Version = Annotated[
    bool,
    typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Threads = Annotated[int | None, typer.Option(help="The maximum number of threads.  [default: all]")]
Payoff = Annotated[
    str | None,
    typer.Option(
        metavar="K[,K]|sum",
        help="The payoff that the team maximises: that of player K, or the sum over the listed "
        "players or over all players.",
    ),
]
Maximize = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The payoff to maximise, instead of the file's objective."),
]
SubjectTo = Annotated[
    list[str] | None,
    typer.Option(
        metavar="CONSTRAINT",
        help="A constraint on a payoff's expected total, such as 'risk<=0.1'. Repeatable.",
    ),
]
Against = Annotated[
    str | None,
    typer.Option(
        metavar="PLAYER",
        help="The name or number of the adversary, who minimises the payoff. "
        "The payoff then defaults to the sum over all other players.",
    ),
]
AdversaryRecall = Annotated[
    bool | None,
    typer.Option(
        "--adversary-recall/--no-adversary-recall",
        show_default=False,
        help="Give the adversary perfect recall of its infosets and actions, or restrict it to its "
        "current infoset. One of the two is required if imperfect recall may weaken the adversary.",
    ),
]
NormalizeChance = Annotated[
    bool, typer.Option("--normalize-chance", help="Rescale every chance node to sum to 1.")
]


Horizon = Annotated[
    int | None, typer.Option(metavar="H", help="A POMDP's number of steps.  [default: infinite]")
]
NoClock = Annotated[
    bool, typer.Option("--no-clock", help="With a horizon, the agent does not observe the step.")
]
Memory = Annotated[
    str | None,
    typer.Option(
        metavar="K|all",
        help="The number of memory states of each agent, or all for its full observation "
        "history.  [default: 1]",
    ),
]
Discount = Annotated[
    float | None,
    typer.Option(metavar="G", help="A POMDP's discount factor.  [default: from the file]"),
]

Objective = Annotated[
    str | None,
    typer.Option(
        metavar="TEXT|FILE", help='For PRISM and DRN: a property such as Pmax=? [F "goal"].'
    ),
]
Constants = Annotated[
    str | None,
    typer.Option(metavar="TEXT", help="Values for a PRISM model's constants, as in N=4,p=0.1."),
]


def parse_integer_or_name(text: str | None) -> int | str | None:
    return int(text) if text and text.isascii() and text.isdigit() and len(text) < 100 else text


def parse_payoff(text: str | None) -> int | list[int] | str | None:
    parts = [parse_integer_or_name(part.strip()) for part in (text or "").split(",")]
    players = [part for part in parts if isinstance(part, int)]
    return players if 1 < len(players) == len(parts) else parse_integer_or_name(text)


def get_terminal_size() -> os.terminal_size | None:
    """Return the terminal's size, or None if standard output is not a terminal."""
    is_terminal = sys.__stdout__ and sys.__stdout__.isatty()
    return shutil.get_terminal_size() if is_terminal else None


def exit_infeasible(message: str) -> NoReturn:
    print_diagnostic(f"error: {message}")
    raise typer.Exit(EXIT_FAILURE)


def print_diagnostic(text: str) -> None:
    print(escape_control_characters(text), file=sys.stderr, flush=True)


def print_table(
    header: Sequence[str],
    rows: Iterable[Sequence[str]],
    label_column_count: int = 1,
    bold_type: type | None = None,
    max_width: int | None = None,
) -> None:
    """Print a table with `label_column_count` left-aligned columns, then right-aligned ones.

    Cells of type `bold_type` are bold. A table wider than `max_width` characters is split into
    blocks of columns, each of which repeats the label columns.
    """
    lines = [header, *rows]
    widths = [
        max(cell_len(escape_control_characters(line[column])) for line in lines)
        for column in range(len(header))
    ]
    max_width = max_width or sys.maxsize
    separator = " " * (2 if sum(widths) + 2 * (len(widths) - 1) <= max_width else 1)
    column_blocks = [list(range(label_column_count + 1))]
    for column in range(label_column_count + 1, len(header)):
        block_width = sum(widths[index] + len(separator) for index in column_blocks[-1])
        if block_width + widths[column] > max_width:
            column_blocks.append(list(range(label_column_count)))
        column_blocks[-1].append(column)
    is_style_enabled = sys.stdout.isatty() and not os.environ.get("NO_COLOR")

    def format_cell(cell: str, column: int) -> str:
        text = escape_control_characters(cell)
        padding = " " * (widths[column] - cell_len(text))
        if type(cell) is bold_type and is_style_enabled:
            text = f"\x1b[1m{text}\x1b[0m"
        return text + padding if column < label_column_count else padding + text

    def format_line(line: Sequence[str], columns: list[int]) -> str:
        return separator.join(format_cell(line[column], column) for column in columns).rstrip()

    blocks = ("\n".join(format_line(line, columns) for line in lines) for columns in column_blocks)
    print(*blocks, sep="\n\n")


class _DiagnosticHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print_diagnostic(f"note: {record.getMessage()}")


def run_app(app: typer.Typer) -> None:
    """Run `app`, and convert each expected exception to a one-line message and an exit code."""

    def format_message(message: object) -> str:
        return format_with_flags(message, list_flags(app, sys.argv[1:]))

    warnings.showwarning = lambda message, *_, **__: print_diagnostic(
        f"warning: {format_message(message)}"
    )
    logger = logging.getLogger("irrs")
    logger.handlers, logger.propagate = [_DiagnosticHandler()], False
    logger.setLevel(logging.INFO)
    for stream in sys.stdout, sys.stderr:
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    try:
        try:
            app()
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        # The pipe is closed. Redirecting stdout keeps the interpreter's final flush from failing.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(EXIT_FAILURE)
    except KeyboardInterrupt:
        sys.exit(EXIT_INTERRUPTED)
    except (InputError, SolverError, OSError, MemoryError) as error:
        print_diagnostic(f"error: {format_message(error) or 'out of memory'}")
        is_path_error = isinstance(
            error, FileNotFoundError | IsADirectoryError | NotADirectoryError
        )
        sys.exit(EXIT_BAD_INPUT if is_path_error or isinstance(error, InputError) else EXIT_FAILURE)
