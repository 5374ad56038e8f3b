"""Prints each dependency and extra of pyproject.toml, pinned to the lowest version it allows."""

import itertools
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())[
        "project"
    ]
    for requirement in itertools.chain(
        project["dependencies"], *project["optional-dependencies"].values()
    ):
        print(requirement.replace(">=", "=="))
