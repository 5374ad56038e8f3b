"""Describes the code of a user's optimiser, so that a change to it invalidates its saved jobs."""

import ast
import importlib.util
import inspect
import sys
import sysconfig
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np

from irrs._api.optimizer import Optimizer, OptimizerFactory, get_optimizer_class

DATA_TYPES = (int, float, str, tuple, list, dict, np.generic, np.ndarray)


def is_installed(path: Path) -> bool:
    """Return whether `path` belongs to the standard library or to an installed package."""
    directories = (sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
    return any(map(path.is_relative_to, directories)) or "site-packages" in path.parts


def _list_imports(source: bytes, package: str | None) -> Iterator[str]:
    """Yield the absolute names that `source` imports, also inside functions."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                name = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (name, *(f"{name}.{alias.name}" for alias in node.names))


def _read_local_sources(path: Path, package: str | None) -> list[bytes]:
    """Return the sources of `path` and of the uninstalled modules that it transitively imports."""
    sources: dict[Path, bytes] = {}
    pending_modules = [(path, package)]
    while pending_modules:
        path, package = pending_modules.pop()
        if path in sources:
            continue
        sources[path] = path.read_bytes()
        for name in _list_imports(sources[path], package) if path.suffix == ".py" else ():
            # Finding a submodule imports its package, so an installed package is excluded first.
            with suppress(ImportError, ValueError, AttributeError):
                root_name = name.partition(".")[0]
                root_spec = None if root_name == "irrs" else importlib.util.find_spec(root_name)
                if root_spec is None or (root_spec.origin and is_installed(Path(root_spec.origin))):
                    continue
                if (spec := importlib.util.find_spec(name)) and spec.has_location:
                    pending_modules.append((Path(cast(str, spec.origin)), spec.parent))
    return list(sources.values())


def describe_optimizer(factory: OptimizerFactory) -> str:
    """Return a cache key for the source code, arguments and referenced values of `factory`."""
    cls = cast(type, get_optimizer_class(factory))
    parts: list[object] = [(factory.args, factory.keywords)] if isinstance(factory, partial) else []
    for base in (base for base in cls.__mro__ if base not in Optimizer.__mro__):
        values = {name: value for name, value in vars(base).items() if name[:2] != "__"}
        for function in filter(inspect.isfunction, vars(base).values()):
            closure = inspect.getclosurevars(function)
            values |= {
                **closure.globals,
                **closure.nonlocals,
                function.__name__: function.__defaults__,
            }
        parts.append(
            {name: value for name, value in values.items() if isinstance(value, DATA_TYPES)}
        )
        try:
            package = getattr(inspect.getmodule(base), "__package__", None)
            parts += _read_local_sources(Path(inspect.getfile(base)), package)
        except OSError, TypeError, SyntaxError:
            # Without source code, changes are undetectable, so a random UUID forces a cache miss.
            parts.append(uuid.uuid4())
    with np.printoptions(threshold=sys.maxsize, precision=17):
        return repr(parts)
