"""`InputError`, and messages whose arguments each interface formats in its own syntax."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

from irrs._runtime.escaping import escape_control_characters
from irrs._runtime.pickling import State, add_state_version, check_state_version

# Takes an argument's name and, optionally, its value as Python source.
type ArgumentFormatter = Callable[[str, str | None], str]


def format_python_argument(argument: str, value: str | None) -> str:
    return argument if value is None else f"{argument}={value}"


class Suggestion(NamedTuple):
    """An argument that resolves an error or a warning."""

    argument: str
    # The value to pass, as Python source, if a specific one is needed.
    value: str | None = None
    # The rest of the sentence, which usually describes the argument's effect.
    effect: str = ""
    # The text between the preceding part of the message and the argument.
    prefix: str = "; "

    def format(self, format_argument: ArgumentFormatter) -> str:
        separator = " " if self.effect and self.effect[0] not in ",;." else ""
        return self.prefix + format_argument(self.argument, self.value) + separator + self.effect


class Message(str):
    """A reason followed by suggestions. The string value has the arguments in Python's syntax.

    A warning or a `SolverError` that names an argument has a `Message` as `args[0]`.
    """

    reason: str
    suggestions: tuple[Suggestion, ...]

    def __new__(cls, reason: str, *suggestions: Suggestion) -> Self:
        suggestion_texts = (suggestion.format(format_python_argument) for suggestion in suggestions)
        message = super().__new__(cls, reason + "".join(suggestion_texts))
        message.reason, message.suggestions = reason, suggestions
        return message

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)

    def render(self, format_argument: ArgumentFormatter) -> str:
        suggestion_texts = (suggestion.format(format_argument) for suggestion in self.suggestions)
        return self.reason + "".join(suggestion_texts)


class _Prefix(NamedTuple):
    text: str
    is_argument: bool


class InputError(ValueError):
    """Invalid input. The message has the location, the argument, the reason and the suggestions.

    Attributes:
        reason: The cause of the error.
        suggestions: The arguments that resolve the error. Each has the fields `argument`, `value`
            (Python source, or None) and `effect`.
    """

    def __init__(
        self,
        reason: str = "",
        *,
        argument: str | None = None,
        location: str | None = None,
        suggestions: Iterable[Suggestion | Mapping[str, Any]] = (),
    ) -> None:
        self.reason = reason
        self.suggestions = tuple(
            Suggestion(**entry) if isinstance(entry, Mapping) else entry for entry in suggestions
        )
        # The locations and arguments that precede the reason, outermost first.
        self._prefixes = [] if location is None else [_Prefix(location, is_argument=False)]
        if argument is not None:
            self._prefixes.append(_Prefix(argument, is_argument=True))
        super().__init__(self.render(format_python_argument))

    @property
    def argument(self) -> str | None:
        """The name of the invalid argument, or None."""
        return next((prefix.text for prefix in self._prefixes if prefix.is_argument), None)

    @property
    def location(self) -> str | None:
        """The location in the input, such as "game.efg: line 3", or None."""
        return ": ".join(prefix.text for prefix in self._prefixes if not prefix.is_argument) or None

    def render(self, format_argument: ArgumentFormatter) -> str:
        """Returns the message, with each argument formatted by `format_argument`."""
        prefixes = (
            format_argument(prefix.text, None) if prefix.is_argument else prefix.text
            for prefix in self._prefixes
        )
        message = Message(str(self.reason), *self.suggestions)
        return ": ".join([*prefixes, message.render(format_argument)])

    def with_location(self, location: str) -> InputError:
        """Returns a copy whose message begins with the enclosing `location`."""
        return self._with_prefix(_Prefix(location, is_argument=False))

    def with_argument(self, argument: str) -> InputError:
        """Returns a copy whose message begins with the enclosing `argument`."""
        return self._with_prefix(_Prefix(argument, is_argument=True))

    def _with_prefix(self, prefix: _Prefix) -> InputError:
        error = InputError(self.reason, suggestions=self.suggestions)
        error._prefixes = [prefix, *self._prefixes]
        error.args = (error.render(format_python_argument),)
        return error

    def __reduce__(self) -> tuple[Any, ...]:
        state = {
            "reason": self.reason,
            "prefixes": [
                {"text": prefix.text, "is_argument": prefix.is_argument}
                for prefix in self._prefixes
            ],
            "suggestions": [suggestion._asdict() for suggestion in self.suggestions],
            "notes": list(getattr(self, "__notes__", ())),
        }
        return InputError, (str(self),), add_state_version(state)

    def __setstate__(self, state: State | None) -> None:
        # An error of release 0.4 has only its message, and possibly notes.
        if not state or "version" not in state:
            super().__setstate__(state)
            return
        check_state_version(state)
        self.reason = state["reason"]
        self._prefixes = [
            _Prefix(entry["text"], entry["is_argument"]) for entry in state["prefixes"]
        ]
        self.suggestions = tuple(Suggestion(**entry) for entry in state["suggestions"])
        for note in state["notes"]:
            self.add_note(note)


@contextmanager
def error_context(
    source: object, argument: str | None = None, *, location: str | None = None
) -> Iterator[None]:
    """Prefixes an `InputError` with the path `source`, or else `argument` or `location`."""
    try:
        yield
    except InputError as error:
        if isinstance(source, str | os.PathLike):
            raise error.with_location(escape_control_characters(os.fsdecode(source))) from None
        if argument is not None:
            raise error.with_argument(argument) from None
        raise (error if location is None else error.with_location(location)) from None
