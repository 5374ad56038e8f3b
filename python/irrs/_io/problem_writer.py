"""Saves a problem to a file."""

from irrs._model.preconditions import require_single_objective
from irrs._model.problem_data import ProblemData
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_control_characters
from irrs._runtime.progress import Progress
from irrs._runtime.validation import FilePath, validate_path


def write_problem(data: ProblemData, path: FilePath) -> None:
    name = validate_path(path)
    try:
        if not name.lower().endswith(".npz"):
            # Other programs read the utility from a text format, so it must be well defined.
            require_single_objective(data)
        with Progress(f"Writing {name}") as progress:
            data.native.save(name, progress)
    except InputError as error:
        raise error.with_location(escape_control_characters(name)) from None
    except OSError as error:
        raise type(error)(
            f"{escape_control_characters(name)}: cannot write the file: {error}"
        ) from None
