"""The command `irrs generate`."""

import ast
import inspect
from typing import Annotated, Any

import typer

from irrs import InputError, Problem, generate as generators
from irrs._instances.catalog import (
    find_canonical_name,
    get_instance_spec,
    parse_max_nodes,
    parse_size,
)
from irrs._instances.generator_spec import GENERATOR_NAMES, GeneratorSpec
from irrs._instances.settings_file import is_settings_file, read_settings_spec
from irrs._instances.size_search import find_nearest_instance
from irrs._runtime import validation
from irrs._runtime.formatting import format_problem_size
from irrs.cli import _files, _terminal

PHANTOM = "phantom"
GRAPH_CLASSES = {"grid": generators.Grid, "gnp": generators.Gnp, "gnm": generators.Gnm}


def _parse_literal(text: str) -> Any:
    """Return the value of the Python literal `text`, or `text` itself if it is not a literal."""
    try:
        return ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
    except ValueError, SyntaxError, TypeError, MemoryError, RecursionError:
        return text


def _parse_parameter_value(name: str, text: str) -> Any:
    kind, _, graph_arguments = text.partition(":")
    if name == "graph" and kind in GRAPH_CLASSES:
        argument_texts = graph_arguments.replace("x", ",").split(",")
        if len(argument_texts) != 2:
            raise validation.make_argument_error(
                "graph", "like grid:3x4, gnp:10,0.3 or gnm:10,30", text
            )
        return GRAPH_CLASSES[kind](*map(_parse_literal, argument_texts))
    value = _parse_literal(text)
    if name == "subgroups" and isinstance(value, str):
        subgroups = [subgroup.split(":") for subgroup in text.split(",")]
        if any(len(subgroup) != 3 for subgroup in subgroups):
            raise validation.make_argument_error(
                name, "a count, or SHAPE:SIZE:VALUE as in line:3:2,star:2:1", text
            )
        return [tuple(map(_parse_literal, subgroup)) for subgroup in subgroups]
    return value.split(",") if name == "shapes" and isinstance(value, str) else value


def _make_spec(source: str, nodes: str | None, max_nodes: int | None) -> GeneratorSpec:
    if is_settings_file(source):
        if nodes:
            raise InputError(
                "--nodes cannot be combined with a settings file, which fixes the size"
            )
        return read_settings_spec(source)
    if find_canonical_name(source) and not nodes:
        return get_instance_spec(source)
    abbreviations = {name: abbreviation for abbreviation, name in GENERATOR_NAMES.items()}
    family = abbreviations.get(source.lower(), source.lower())
    if family not in GENERATOR_NAMES:
        raise validation.make_unknown_name_error(
            "family",
            source,
            [*GENERATOR_NAMES, PHANTOM],
            ", or without --nodes an instance such as Det-86k",
        )
    return (
        find_nearest_instance(family, parse_size(nodes), max_nodes)[1]
        if nodes
        else GeneratorSpec(family, {})
    )


def _parse_arguments(generator: str, parameters: list[str]) -> dict[str, Any]:
    valid_names, arguments = inspect.signature(getattr(generators, generator)).parameters, {}
    for parameter in parameters:
        name, separator, text = parameter.partition("=")
        if not separator:
            raise InputError(
                f"expected KEY=VALUE, found {parameter!r}; specify the output file with --out"
            )
        if name not in valid_names:
            raise validation.make_unknown_name_error("parameter", name, valid_names)
        arguments[name] = _parse_parameter_value(name, text)
    return arguments


def _generate_phantom(parameters: list[str], nodes: str | None) -> Problem:
    """Return the phantom game for `parameters`, the first of which may omit its key `game=`."""
    if nodes:
        raise InputError(
            "--nodes and --max-nodes cannot be combined with phantom, whose board fixes the size"
        )
    if parameters and "=" not in parameters[0]:
        parameters = [f"game={parameters[0]}", *parameters[1:]]
    arguments = _parse_arguments(PHANTOM, parameters)
    if "game" not in arguments:
        raise InputError("phantom requires game=tic-tac-toe or game=hex")
    return generators.phantom(**arguments)


def run_generate(
    source: Annotated[
        str,
        typer.Argument(
            metavar="FAMILY|NAME|FILE.yaml",
            help="sim, det, rand, phantom, an instance, or settings for the paper's generators.",
        ),
    ],
    parameters: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[KEY=VALUE]...", help="Arguments of the family's function in irrs.generate."
        ),
    ] = None,
    out: Annotated[
        str,
        typer.Option(
            "--out", "-o", metavar="FILE", help="The output file. Its suffix selects the format."
        ),
    ] = "-",
    nodes: Annotated[
        str | None,
        typer.Option(
            metavar="SIZE", help="Search for parameters that produce approximately SIZE nodes."
        ),
    ] = None,
    max_nodes: _files.MaxNodes = None,
    stream_format: _files.StreamFormat = "txt",
) -> None:
    """Write a problem of one of the paper's families, or a phantom game.

    \b
    Examples:
      irrs generate Det-86k -o det.npz
      irrs generate sim scenarios=2 tests=3 bad=10,5 -o sim.efg
      irrs generate det graph=grid:3x4 rounds=3 placements=5 -o det.txt.gz
      irrs generate det subgroups=line:3:2,star:2:1 -o ships.npz
      irrs generate settings.yaml seed=7 -o drawn.npz
      irrs generate phantom game=hex rows=3 columns=3 abrupt=true -o hex.npz
      irrs generate rand --nodes 50k | irrs solve -

    Subgroups are SHAPE:SIZE:VALUE, or the number of random subgroups.
    A shape is line, cycle, clique or star.
    """
    if source.lower() == PHANTOM:
        problem, name = _generate_phantom(parameters or [], nodes or max_nodes), PHANTOM
    else:
        spec = _make_spec(source, nodes, parse_max_nodes(max_nodes))
        spec.arguments.update(_parse_arguments(GENERATOR_NAMES[spec.family], parameters or []))
        bounded_spec = GeneratorSpec(
            spec.family, {"max_nodes": parse_max_nodes(max_nodes)} | spec.arguments
        )
        problem, name = bounded_spec.build(), str(spec)
    _files.write_problem(problem, out, stream_format)
    _terminal.print_diagnostic(
        f"{name}: {format_problem_size(problem.num_nodes, problem.stored_nodes)}"
    )
