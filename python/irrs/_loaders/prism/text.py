"""Constructs a `Problem` from the content of a PRISM or DRN file."""

from collections.abc import Mapping

from irrs._core import measure_prism, read_prism
from irrs._loaders.prism.task import convert_task
from irrs._loaders.read_result import ReadResult
from irrs._runtime import validation
from irrs._runtime.escaping import escape_surrogates
from irrs._runtime.progress import Progress

type Constants = str | Mapping[str, object] | None


def format_constants(constants: Constants) -> str:
    """Return the argument `constants` as text, such as `N=4,p=0.1`."""
    if isinstance(constants, Mapping):
        literals = {"True": "true", "False": "false"}
        constants = ",".join(
            f"{name}={literals.get(str(value), value)}" for name, value in constants.items()
        )
    if not isinstance(constants, str | None):
        raise validation.make_argument_error(
            "constants", 'text such as "N=4,p=0.1", or a mapping', constants
        )
    return escape_surrogates(constants or "")


def read_model(
    content: bytes, objective: str, constants: Constants, clock: bool, max_nodes: int | None
) -> ReadResult:
    """Return the problem for the model in `content` and the property `objective`."""
    constants_text = format_constants(constants)
    with Progress("Building", "states") as progress:
        task = read_prism(content, objective, constants_text, bool(clock), max_nodes, progress)
    return ReadResult(convert_task(task), task["warnings"])


def measure_model(content: bytes, constants: Constants) -> dict[str, int]:
    """Return the numbers of states, choices and observations, independent of any objective."""
    with Progress("Building", "states") as progress:
        return measure_prism(content, format_constants(constants), progress)
