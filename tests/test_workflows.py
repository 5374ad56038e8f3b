"""Tests of the CI workflows, the documented Dask commands and the package index page."""

import re
import shutil
import tomllib
from pathlib import Path

import yaml

import package_page

WORKFLOWS = Path(__file__).parent.parent / ".github" / "workflows"
# The minimum major version of each action.
MIN_ACTION_VERSIONS = {
    "checkout": 7,
    "setup-python": 7,
    "upload-artifact": 7,
    "download-artifact": 8,
}


def test_actions_meet_minimum_versions():
    text = "".join(path.read_text() for path in WORKFLOWS.iterdir())
    used_actions = set(re.findall(r"actions/([\w-]+)@v(\d+)", text))
    assert {
        name for name, version in used_actions if int(version) >= MIN_ACTION_VERSIONS[name]
    } == {n for n, _ in used_actions}
    assert len(used_actions) == len(MIN_ACTION_VERSIONS)


def test_manual_release_run_does_not_publish():
    publish = yaml.safe_load((WORKFLOWS / "release.yml").read_text())["jobs"]["publish"]
    assert publish["if"].startswith("github.event_name == 'push' &&")


def test_documented_dask_commands_bind_to_loopback():
    text = (WORKFLOWS.parent.parent / "docs" / "experiments.md").read_text()
    commands = re.findall(r"^dask .*", text, re.M)
    assert len(commands) == 2
    assert all(
        "--host 127.0.0.1" in command and "--dashboard-address 127.0.0.1:" in command
        for command in commands
    )


def extract_link_targets(markdown):
    return re.findall(r"\]\(([^)]+)\)", markdown)


def test_package_page_has_only_absolute_links(tmp_path):
    root = WORKFLOWS.parent.parent
    for name in "README.md", "pyproject.toml", ".github/package.md":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(root / name, tmp_path / name)
    page = tmp_path / tomllib.loads((root / "pyproject.toml").read_text())["project"]["readme"]
    assert all(target.startswith("https://") for target in extract_link_targets(page.read_text()))

    package_page.write_package_page(tmp_path, "https://example.org/us/irrs", "v1")
    link_targets = extract_link_targets(page.read_text(encoding="utf-8"))
    assert len(link_targets) == len(
        extract_link_targets((root / "README.md").read_text(encoding="utf-8"))
    )
    assert all(target.startswith("https://") for target in link_targets)
    assert "https://example.org/us/irrs/raw/v1/docs/images/memory.png" in link_targets
    assert "https://example.org/us/irrs/blob/v1/docs/results.md" in link_targets
    urls = tomllib.loads((tmp_path / "pyproject.toml").read_text())["project"]["urls"]
    assert urls["Source"] == "https://example.org/us/irrs"
