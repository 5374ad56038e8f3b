"""Replaces the Python argument names in the library's messages with command-line flags."""

from collections.abc import Collection, Sequence
from typing import Any

import typer

from irrs._runtime.errors import InputError, Message, format_python_argument

QUOTES = "'\""
_OPTION_BY_ARGUMENT = {"x0": "start", "adversary": "against", "recall": "adversary_recall"}


def list_flags(app: typer.Typer, argv: Sequence[str]) -> set[str]:
    """Return the flags of the command of `app` that `argv` invokes.

    With `--config`, the set is empty, because an argument name may refer to a key of that file.
    """
    command: Any = typer.main.get_command(app)
    command = getattr(command, "commands", {}).get(argv[0] if argv else "", command)
    if any(argument.startswith("--config") for argument in argv):
        return set()
    return {
        flag for parameter in command.params for flag in parameter.opts + parameter.secondary_opts
    }


def format_with_flags(exception: object, flags: Collection[str]) -> str:
    """Return the message of `exception`, with each argument that is in `flags` shown as a flag."""

    def format_argument(argument: str, value: str | None) -> str:
        name = _OPTION_BY_ARGUMENT.get(argument, argument).replace("_", "-")
        flag = f"--no-{name}" if value == "False" else f"--{name}"
        if flag not in flags:
            return format_python_argument(argument, value)
        return flag if value in (None, "True", "False") else f"{flag} {str(value).strip(QUOTES)}"

    if isinstance(exception, InputError):
        return exception.render(format_argument)
    match getattr(exception, "args", ()):
        case (Message() as message,):
            return message.render(format_argument)
    return str(exception)
