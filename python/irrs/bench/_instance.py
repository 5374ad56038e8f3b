"""An experiment's instance: a name, and a source from which any machine can build the problem."""

import hashlib
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from irrs._api.problem import Problem
from irrs._instances.catalog import make_not_found_error
from irrs._instances.generator_spec import GeneratorSpec
from irrs._loaders.load import ReadOptions, read_problem
from irrs._runtime.errors import InputError


@dataclass(frozen=True)
class ProblemFile:
    path: str
    digest: str
    options: ReadOptions

    @classmethod
    def from_path(cls, path: str, options: ReadOptions) -> Self:
        if not Path(path).exists():
            raise make_not_found_error(path)
        if not Path(path).is_file():
            raise InputError(
                "the path is a directory or a device, not a regular file", location=str(path)
            )
        with Path(path).open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        return cls(path, digest, options)

    def __str__(self) -> str:
        common_options = {
            "payoff": self.options.payoff,
            "normalize_chance": self.options.normalize_chance,
        }
        arguments = (
            f"{name}={value!r}"
            for name, value in (common_options | self.options.get_model_options()).items()
        )
        return f"load(<sha256 {self.digest}>, {', '.join(arguments)})"

    def build(self) -> Problem:
        return read_problem(self.path, self.path, self.options)

    def build_from_bytes(self, content: bytes) -> Problem:
        """Return the problem read from `content`, for a machine on which `path` does not exist."""
        with tempfile.TemporaryDirectory() as directory:
            Path(directory, "problem").write_bytes(content)
            return read_problem(str(Path(directory, "problem")), self.path, self.options)


@dataclass(frozen=True)
class InMemoryProblem:
    problem: Problem

    def __str__(self) -> str:
        adversary_description = self.problem._data.describe_adversary()
        return f"<Problem with fingerprint {self.problem.fingerprint}{adversary_description}>"

    def build(self) -> Problem:
        return self.problem


@dataclass(frozen=True)
class Instance:
    name: str
    source: GeneratorSpec | ProblemFile | InMemoryProblem
    # The `memory` option for a source other than a `ProblemFile`, which has it in `options`.
    memory: int | str | None = None

    def build(self) -> Problem:
        return ReadOptions(memory=self.memory).apply_to(self.source.build())

    def describe(self) -> str:
        return str(self.source) + ("" if self.memory is None else f" with memory={self.memory!r}")
