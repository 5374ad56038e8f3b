"""Tests that the Rust core's module dependencies are acyclic and respect its layers."""

import graphlib
import re
from pathlib import Path

import pytest

CORE_DIRECTORY = Path(__file__).parents[1] / "rust" / "core" / "src"
# Lowest layer first. Components of one layer must not import each other.
LAYERS = [
    {"runtime"},
    {"numerics"},
    {"model"},
    {"io", "generators", "evaluation"},
    {"search"},
    {f"solvers/{name}" for name in ("local", "global", "controller", "maxmin", "constrained")},
    {"api"},
]


def parse_use_tree(tree, prefix=()):
    """Yield the paths that the `use` declaration `tree` imports."""
    head, brace, remainder = tree.partition("{")
    prefix = (*prefix, *filter(None, head.split(" as ")[0].strip().split("::")))
    if not brace:
        yield tuple(part for part in prefix if part != "self")
        return
    for branch in re.findall(r"[^,{}]+(?:\{[^{}]*\})?", remainder.rpartition("}")[0]):
        if branch.strip():
            yield from parse_use_tree(branch, prefix)


def find_dependencies(sources):
    """Map each module to the modules that define the items it uses. A re-export is not a use."""
    reexports, used_paths = {}, {module: [] for module in sources}
    for module, text in sources.items():
        code = re.sub(r"//.*", "", text)
        body = re.sub(r"\b(use|mod) [^;{]+(\{[^;]+)?;", "", code)
        for visibility, tree in re.findall(r"^\s*(pub(?:\(\w+\))? )?use ([^;]+);", code, re.M):
            for path in parse_use_tree(tree):
                if visibility:
                    reexports[*module, path[-1]] = module, path
                if not visibility or re.search(rf"\b{path[-1]}\b", body):
                    used_paths[module].append(path)
        inline_paths = re.findall(r"\b\w+(?:::\w+)+", body)
        used_paths[module] += [tuple(path.split("::")) for path in inline_paths]

    def find_defining_module(module, path):
        if path[0] not in ("crate", "super") and (*module, path[0]) not in sources:
            return None
        for part in path:
            if part in ("crate", "super"):
                module = module[:-1] if part == "super" else ()
            elif (*module, part) in sources:
                module = (*module, part)
            elif (*module, part) in reexports:
                return find_defining_module(*reexports[*module, part]) or module
            else:
                break
        return module

    return {
        m: {find_defining_module(m, path) for path in module_paths} - {None, m}
        for m, module_paths in used_paths.items()
    }


def assert_acyclic(sources):
    graphlib.TopologicalSorter(find_dependencies(sources)).prepare()


def read_core_sources():
    def get_module_path(file):
        parts = file.relative_to(CORE_DIRECTORY).with_suffix("").parts
        return parts[:-1] if parts[-1] in ("mod", "lib") else parts

    def read_non_test_code(file):
        return file.read_text(encoding="utf-8").split("#[cfg(test)]\nmod tests {")[0]

    return {
        get_module_path(file): read_non_test_code(file) for file in CORE_DIRECTORY.rglob("*.rs")
    }


def test_core_has_no_dependency_cycles():
    assert_acyclic(read_core_sources())


def find_layer_violations(sources):
    """Return the imports from a higher layer, or from another component of the same layer."""

    def get_layer(module):
        component = "/".join(module[: 2 if module[0] == "solvers" else 1])
        ranks = (k for k, layer in enumerate(LAYERS, 1) if component in layer)
        return next(ranks, 0), component

    dependencies = find_dependencies(sources)
    pairs = (
        (importer, imported)
        for importer in dependencies
        for imported in dependencies[importer]
        if importer and imported
    )
    return {
        (importer, imported)
        for importer, imported in pairs
        if "tests" not in importer
        and get_layer(importer) != get_layer(imported)
        and get_layer(imported)[0] >= max(get_layer(importer)[0], 1)
    }


def test_core_has_no_layer_violations():
    directories = {file.name for file in CORE_DIRECTORY.iterdir() if file.is_dir()}
    directories -= {"solvers", "tests"}
    directories |= {
        f"solvers/{file.name}" for file in (CORE_DIRECTORY / "solvers").iterdir() if file.is_dir()
    }
    assert directories == set().union(*LAYERS)
    assert find_layer_violations(read_core_sources()) == set()


@pytest.mark.parametrize(
    ("importer", "imported"),
    [
        ("solvers/local", "solvers/maxmin"),
        ("model", "evaluation"),
        ("numerics", "model"),
        ("search", "api"),
    ],
)
def test_layer_violation_is_detected(importer, imported):
    importer, imported = tuple(importer.split("/")), tuple(imported.split("/"))
    sources = {
        (): "",
        ("solvers",): "",
        imported: "",
        importer: f"use crate::{'::'.join(imported)}::A;",
    }
    assert find_layer_violations(sources) == {(importer, imported)}


def test_infosets_import_no_other_model_module():
    dependencies = find_dependencies(read_core_sources())
    infoset_modules = [module for module in dependencies if module[:2] == ("model", "infosets")]
    imported_modules = {other[:2] for module in infoset_modules for other in dependencies[module]}
    assert infoset_modules and {module for module in imported_modules if module[0] == "model"} == {
        ("model", "infosets")
    }


def test_cycle_through_reexport_is_detected():
    sources = {(): "pub use a::A;", ("a",): "use super::b::{self, B};", ("b",): "use crate::A;"}
    with pytest.raises(graphlib.CycleError):
        assert_acyclic(sources)
