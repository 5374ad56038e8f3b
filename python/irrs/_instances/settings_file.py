"""Reads the YAML settings files of the paper's original generators.

Each file is converted to the arguments of an irrs generator, with the published construction.
"""

import ast
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from irrs._instances.generator_spec import GeneratorSpec
from irrs._runtime import validation
from irrs._runtime.decoding import make_decoding_error
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_control_characters
from irrs.generate import Gnm, Gnp, Grid

SETTINGS_SUFFIXES = (".yaml", ".yml")
MAX_FILE_BYTES = 2**20


def _parse_literals(value: Any) -> Any:
    """Return `value` with strings parsed as Python literals, also within a list.

    Generated files quote their lists, and YAML parses 1e-3 as a string.
    """
    if isinstance(value, list):
        return [_parse_literals(entry) for entry in value]
    try:
        return ast.literal_eval(value) if isinstance(value, str) else value
    except ValueError, SyntaxError, TypeError, MemoryError, RecursionError:
        return value


class _Section:
    """A YAML mapping at the dotted `path`, which may contain only `allowed_keys`."""

    def __init__(self, path: str, mapping: object, *allowed_keys: str) -> None:
        self._path = path
        if not isinstance(mapping, dict):
            raise validation.make_argument_error(
                path.rstrip(".") or "the file", "a mapping", mapping
            )
        for key in (key for key in mapping if key not in allowed_keys):
            raise validation.make_unknown_name_error(
                "key", f"{path}{key}", [f"{path}{allowed_key}" for allowed_key in allowed_keys]
            )
        self._mapping = mapping

    def get(self, key: str, default: object = None) -> Any:
        """Return the value of `key`, which is required unless `default` is set."""
        value = self._mapping.get(key, default)
        if value is None:
            raise InputError(f"the key {self._path}{key} is missing")
        return _parse_literals(value)

    def get_section(self, key: str, *allowed_keys: str) -> _Section:
        return _Section(f"{self._path}{key}.", self.get(key), *allowed_keys)

    def get_choice(self, key: str, *allowed_values: object) -> Any:
        """Return the value of `key`, one of `allowed_values`. A sole one is also the default."""
        value = self.get(key, allowed_values[0] if len(allowed_values) == 1 else None)
        if value not in allowed_values:
            raise validation.make_argument_error(
                f"{self._path}{key}", " or ".join(map(repr, allowed_values)), value
            )
        return value

    def get_pair(self, key: str) -> tuple[Any, Any]:
        value = self.get(key)
        if not isinstance(value, list | tuple) or len(value) != 2:
            raise validation.make_argument_error(
                f"{self._path}{key}", "a list of two numbers", value
            )
        return value[0], value[1]


def _read_simulation_arguments(root: _Section) -> dict[str, Any]:
    branching = root.get_section("decision_node_branching", "width", "method")
    testing = root.get_section("testing", "method", "sim_reroll_prob", "num_tests_max")
    reality = root.get_section("reality", "method", "real_reroll_prob", "num_deploy_max")
    payoffs = root.get_section(
        "payoffs", "reality_payoffs", "screened", "good_in_real_bounds", "bad_in_real_bounds"
    )
    branching.get_choice("width", 2)
    branching.get_choice("method", "exact")
    testing.get_choice("method", "chance")
    reality.get_choice("method", "chance")
    payoffs.get_choice("reality_payoffs", "uniform")
    return {
        "scenarios": root.get("scenarios"),
        "tests": testing.get("num_tests_max"),
        "deployments": reality.get("num_deploy_max"),
        "test_probability": testing.get("sim_reroll_prob"),
        "redeploy_probability": reality.get("real_reroll_prob"),
        "good_range": payoffs.get_pair("good_in_real_bounds"),
        "bad_range": payoffs.get_pair("bad_in_real_bounds"),
        "screening_payoff": payoffs.get("screened", 0),
        "published": True,
    }


def _read_detection_arguments(root: _Section) -> dict[str, Any]:
    graph = root.get_section("graph", "distribution", "parameter_list")
    graph_class = {"grid": Grid, "gnp": Gnp, "gnm": Gnm}[
        graph.get_choice("distribution", "grid", "gnp", "gnm")
    ]
    arguments = {
        "graph": graph_class(*graph.get_pair("parameter_list")),
        "rounds": root.get("num_rounds_max"),
    }
    sampling_keys = (
        "num_samples",
        "num_communities_bounds",
        "community_size_bounds",
        "valuation_bounds",
    )
    communities = root.get_section(
        "communities", "method", "community_list", "valuation_list", *sampling_keys
    )
    if communities.get_choice("method", "enumerate", "random") == "random":
        return arguments | {
            "subgroups": communities.get_pair("num_communities_bounds"),
            "placements": communities.get("num_samples"),
            "sizes": communities.get_pair("community_size_bounds"),
            "values": communities.get_pair("valuation_bounds"),
        }
    shapes = communities.get("community_list")
    values = communities.get("valuation_list")
    try:
        subgroups = [
            (shape, size, value) for (shape, size), value in zip(shapes, values, strict=True)
        ]
    except TypeError, ValueError:
        raise validation.make_argument_error(
            "communities.community_list", "a [shape, size] for each entry of valuation_list", shapes
        ) from None
    return arguments | {"subgroups": subgroups}


def _read_random_arguments(root: _Section) -> dict[str, Any]:
    nodes = root.get_section("tree_nodes", "depth", "method", "chance_presence")
    chance = root.get_section("chance", "width", "method", "probs")
    branching = root.get_section("decision_node_branching", "width", "method")
    infosets = root.get_section("infosets", "method", "specs", "proportion", "root_power", "factor")
    nodes.get_choice("method", "bounds_linear")
    chance.get_choice("method", "bounds_uniform")
    chance.get_choice("probs", "uniform")
    branching.get_choice("method", "bounds_uniform")
    infosets.get_choice("specs", "nodesperinfoset")
    root.get_choice("payoffs", "uniform")
    proportion = infosets.get_choice("proportion", "root", "sqrt", "log")
    return {
        "depth": nodes.get_pair("depth"),
        "chance_probability": nodes.get("chance_presence"),
        "actions": branching.get_pair("width"),
        "chance_actions": chance.get_pair("width"),
        "infoset_size": "log" if proportion == "log" else "power",
        "infoset_exponent": infosets.get("root_power") if proportion == "root" else 0.5,
        "infoset_factor": infosets.get("factor", 1),
        "infoset_spread": 0.2 if infosets.get_choice("method", "pm20", "exact") == "pm20" else 0.0,
        "published": True,
    }


class _FamilySchema(NamedTuple):
    read_arguments: Callable[[_Section], dict[str, Any]]
    top_level_keys: tuple[str, ...]


_FAMILY_SCHEMAS = {
    "sim": _FamilySchema(
        _read_simulation_arguments,
        ("scenarios", "decision_node_branching", "testing", "reality", "payoffs"),
    ),
    "det": _FamilySchema(_read_detection_arguments, ("graph", "communities", "num_rounds_max")),
    "rand": _FamilySchema(
        _read_random_arguments,
        ("tree_nodes", "chance", "decision_node_branching", "infosets", "payoffs"),
    ),
}


def is_settings_file(path: object) -> bool:
    return str(path).lower().endswith(SETTINGS_SUFFIXES)


def _load_yaml(content: bytes) -> Any:
    import yaml

    try:
        return yaml.safe_load(content)
    except LookupError, AttributeError, TypeError, OverflowError:
        # PyYAML propagates any exception from a tag's constructor.
        line_numbers = [
            event.start_mark.line + 1
            for event in yaml.parse(content)
            if event.start_mark and getattr(event, "tag", None)
        ]
        raise InputError(
            "a value is invalid for its YAML tag, "
            f"in line {' or '.join(map(str, line_numbers[:5]))}"
        ) from None


def _check_unique_keys(node: Any) -> None:
    """Reject a duplicate key under the YAML `node`, of which PyYAML would keep the last value."""
    keys = set()
    for key, value in node.value if node is not None and node.id == "mapping" else ():
        if (name := str(key.value)) in keys:
            raise InputError(f"line {key.start_mark.line + 1}: duplicate key {name!r}")
        keys.add(name)
        _check_unique_keys(value)


def _parse_file(path: Path) -> Any:
    import yaml

    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
        if len(content) > MAX_FILE_BYTES:
            raise InputError("the file size exceeds the limit of 1 MiB")
        # A few nested aliases can expand to billions of entries, and no settings file needs an
        # alias.
        if any(isinstance(event, yaml.AliasEvent) for event in yaml.parse(content)):
            raise InputError("the file contains a YAML alias; replace the alias with its value")
        _check_unique_keys(yaml.compose(content, yaml.SafeLoader))
        return _load_yaml(content)
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    except InputError:
        raise
    except yaml.reader.ReaderError as error:
        if error.encoding != "unicode":
            raise make_decoding_error(content, error.position, error.encoding) from None
        line_number = content.count(b"\n", 0, content.find(chr(error.character).encode())) + 1
        raise InputError(
            f"YAML does not allow the character U+{error.character:04X}; "
            "remove it, and save the file as UTF-8",
            location=f"line {line_number}",
        ) from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"the file is not valid YAML: {' '.join(str(error).split())}") from None


def read_settings_spec(path: str) -> GeneratorSpec:
    """Return the spec in the file `path`, for the family that matches the most top-level keys."""
    try:
        document = _parse_file(Path(path))
        keys = set(document) if isinstance(document, dict) else set()
        family = max(
            _FAMILY_SCHEMAS,
            key=lambda family: len(keys & set(_FAMILY_SCHEMAS[family].top_level_keys)),
        )
        schema = _FAMILY_SCHEMAS[family]
        return GeneratorSpec(
            family, schema.read_arguments(_Section("", document, *schema.top_level_keys))
        )
    except InputError as error:
        raise error.with_location(escape_control_characters(path)) from None
