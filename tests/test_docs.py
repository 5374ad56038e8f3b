"""Tests that the manual's examples run and that its API reference is complete."""

import inspect
import os
import re
import shutil
import subprocess
import sys
from functools import cached_property
from pathlib import Path
from types import FunctionType

import pytest

import irrs
import irrs.bench

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE_PAGES = [page for page in PAGES if page.name not in ("api.md", "results.md")]
MODULES = irrs, irrs.generate, irrs.suite, irrs.examples, irrs.bench


def extract_code_blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", EXAMPLE_PAGES, ids=lambda p: p.name)
def test_examples_print_documented_output(page, tmp_path, monkeypatch, capsys):
    """Expected output is the comment after a `print`, or the lines after a `$` command."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    assert extract_code_blocks(page, "python") or extract_code_blocks(page, "console")
    code = "\n".join(
        block for block in extract_code_blocks(page, "python") if "# Not run here" not in block
    )
    exec(compile(code, page.name, "exec"), {"__name__": "example"})
    output_lines = capsys.readouterr().out.splitlines()
    for expected in re.findall(r"^print\(.*\)  # (.*)$", code, re.M):
        assert expected in output_lines
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    }
    for example in "".join(extract_code_blocks(page, "console")).split("$ ")[1:]:
        command, *expected = example.splitlines()
        process = subprocess.run(
            command, shell=True, env=environment, capture_output=True, text=True
        )
        assert process.returncode == 0, process.stderr
        for line in expected:
            assert line.split() in [
                output_line.split() for output_line in process.stdout.splitlines()
            ] + [["..."]]


@pytest.mark.parametrize(
    "page",
    [ROOT / name for name in ("README.md", "CONTRIBUTING.md", "CHANGELOG.md")],
    ids=lambda p: p.name,
)
def test_relative_links_resolve(page):
    """The site build checks the links of the other pages."""
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_api_reference_lists_all_public_names():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"\birrs\.(\w+)", text)) == set(irrs.__all__)


def test_public_objects_have_docstrings_and_short_signatures():
    public_objects = [getattr(module, name) for module in MODULES for name in module.__all__]
    public_objects += [
        member
        for cls in filter(inspect.isclass, public_objects)
        for name, member in vars(cls).items()
        if name[0] != "_" and isinstance(member, FunctionType | property | cached_property)
    ]
    assert [
        public_object for public_object in public_objects if not inspect.getdoc(public_object)
    ] == []
    for function in filter(inspect.isfunction, public_objects):
        signature = str(inspect.signature(function))
        assert len(signature) < 700 and "numpy._" not in signature, function
