"""The return type of every file reader."""

from typing import NamedTuple

from irrs._api.problem import Problem


class ReadResult(NamedTuple):
    problem: Problem
    warnings: list[str]
