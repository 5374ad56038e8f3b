"""Generates the package index description from the README, with absolute link URLs.

Usage: package_page.py REPOSITORY_URL REVISION

The release workflow runs this script before building, since only CI has the repository URL.
"""

import re
import sys
from pathlib import Path


def write_package_page(root: Path, repository: str, revision: str) -> None:
    def make_absolute_link(link: re.Match[str]) -> str:
        url_kind = "raw" if link[1].startswith("!") else "blob"
        return f"{link[1]}({repository}/{url_kind}/{revision}/{link[2]})"

    readme = (root / "README.md").read_text(encoding="utf-8")
    page = re.sub(r"(!?\[[^]]*\])\((?!https?:)([^)]+)\)", make_absolute_link, readme)
    (root / ".github" / "package.md").write_text(page, encoding="utf-8")
    pyproject_path = root / "pyproject.toml"
    urls = f'[project.urls]\nSource = "{repository}"\nIssues = "{repository}/issues"\n'
    pyproject_path.write_text(pyproject_path.read_text().replace("[project.urls]\n", urls))


if __name__ == "__main__":
    write_package_page(Path(__file__).parent.parent, *sys.argv[1:])
