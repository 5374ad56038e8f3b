"""Reads influence diagrams in BIFXML. Unknown elements are rejected, to prevent misreading."""

import graphlib
import math
import re
from typing import Literal, NamedTuple
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from irrs._builders.influence_diagram import Variable, build_diagram_problem
from irrs._loaders.read_result import ReadResult
from irrs._runtime import validation
from irrs._runtime.errors import InputError

# The allowed child tags of each tag. A PROPERTY is a comment, so its content is ignored.
ALLOWED_CHILD_TAGS = {
    "BIF": ("NETWORK",),
    "NETWORK": ("NAME", "PROPERTY", "VARIABLE", "DEFINITION"),
    "VARIABLE": ("NAME", "PROPERTY", "OUTCOME"),
    "DEFINITION": ("FOR", "GIVEN", "TABLE", "PROPERTY"),
}
VARIABLE_KINDS: dict[str, Literal["chance", "decision", "utility"]] = {
    "nature": "chance",
    "chance": "chance",
    "decision": "decision",
    "utility": "utility",
}
# A table has an axis per parent, and NumPy limits the number of axes.
MAX_PARENTS = 31
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# Some editors put blank lines before the declaration, which XML forbids.
_DECLARATION = re.compile(r"\A(\s*)<\?xml[^>]*\?>")
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([-\w.]{1,40})""")
_COMMENT = re.compile(r"<!--.*?(?:-->|\Z)|<PROPERTY>[^<]*", re.DOTALL | re.IGNORECASE)
_INVALID_BYTE = re.compile(r"[\udc80-\udcff]")


class _UnsupportedFormat(NamedTuple):
    name: str
    advice: str


class _Definition(NamedTuple):
    """The content of a DEFINITION element."""

    # In the order of the GIVEN elements, which is the order of the table's axes.
    parents: tuple[str, ...]
    table_tokens: list[str]


# The XML formats that irrs does not read, keyed by root tag.
UNSUPPORTED_ROOTS = {
    "POMDPX": _UnsupportedFormat("POMDPX", "Convert it to a .pomdp file"),
    "SMILE": _UnsupportedFormat("a GeNIe network (XDSL)", "Convert it to BIFXML"),
    "PROBMODELXML": _UnsupportedFormat("ProbModelXML", "Convert it to BIFXML"),
    "DOCUMENT": _UnsupportedFormat(
        "an XML document such as a Gambit workbook (.gbt)", "Export a game as .efg"
    ),
}


def _decode_xml(content: bytes) -> str:
    """Decode `content` in its declared encoding, or as UTF-8, and remove the XML declaration.

    A byte-order mark precedes the declaration and so overrides it.
    """
    declaration = _DECLARED_ENCODING.match(content)
    encoding = declaration[1].decode() if declaration else "UTF-8"
    try:
        text = content.decode(encoding, "surrogateescape").removeprefix("\ufeff")
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"cannot use the declared encoding {encoding}: {error}", location="line 1"
        ) from None
    text = _COMMENT.sub(lambda comment: _INVALID_BYTE.sub("?", comment[0]), text)
    if invalid_byte := _INVALID_BYTE.search(text):
        line = text.count("\n", 0, invalid_byte.start()) + 1
        raise InputError(
            f"the text is not {encoding}; name its encoding in the XML declaration",
            location=f"line {line}",
        )
    return _DECLARATION.sub(r"\1", text)


def _parse_network(text: str) -> Element:
    """Return the NETWORK element of `text`, with all tags in upper case and without namespaces."""
    if "<!ENTITY" in text:
        raise InputError("the file declares an XML entity; replace its references with its text")
    try:
        root = fromstring(text)
    except ParseError as error:
        raise InputError(f"the file is not well-formed XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].upper()
    if root.tag in UNSUPPORTED_ROOTS:
        name, advice = UNSUPPORTED_ROOTS[root.tag]
        raise InputError(f"the file is {name}, which irrs does not read. {advice}")
    if root.tag != "BIF" or len(root.findall("NETWORK")) != 1 or root.find("*/VARIABLE") is None:
        raise InputError("the XML file has no BIF element with one NETWORK of VARIABLEs")
    stack = [root]
    while stack:
        parent = stack.pop()
        for child in parent:
            if child.tag not in ALLOWED_CHILD_TAGS.get(parent.tag, ()):
                parent_name = (parent.findtext("NAME") or parent.findtext("FOR") or "").strip()[:80]
                location = f"{parent.tag} {parent_name!r}" if parent_name else parent.tag
                raise InputError(
                    f"the element {child.tag[:80]} is not allowed here", location=location
                )
        stack += (child for child in parent if child.tag != "PROPERTY")
    return root[0]


def _get_child_texts(parent: Element, tag: str) -> tuple[str, ...]:
    return tuple(" ".join((child.text or "").split()) for child in parent.iterfind(tag))


def _parse_declaration(element: Element) -> Variable:
    """Return the variable that `element` declares, without parents or a table."""
    names, outcomes = _get_child_texts(element, "NAME"), _get_child_texts(element, "OUTCOME")
    if len(names) != 1 or not names[0]:
        raise InputError(f"a VARIABLE needs one NAME, not {list(names)[:3]}")
    attributes = {key.rpartition("}")[2].upper(): text for key, text in element.attrib.items()}
    type_name = attributes.pop("TYPE", None)
    if type_name is None and attributes:
        raise InputError(
            f"variable {names[0]!r}: expected the attribute TYPE, found {min(attributes)}"
        )
    if (
        kind := VARIABLE_KINDS.get("chance" if type_name is None else type_name.strip().lower())
    ) is None:
        raise validation.make_argument_error(
            f"variable {names[0]!r}: TYPE", "nature, decision or utility", type_name
        )
    if kind != "utility" and not (
        outcomes and all(outcomes) and len(set(outcomes)) == len(outcomes)
    ):
        raise InputError(f"variable {names[0]!r}: requires OUTCOMEs with distinct names")
    return Variable(names[0], kind, ("0",) if kind == "utility" else outcomes, (), np.zeros(0))


def _apply_definition(
    variable: Variable, definition: _Definition, variables: dict[str, Variable]
) -> Variable:
    """Return `variable` with the table of `definition`, and its parents in declaration order."""
    name = variable.name
    listed_parents, tokens = definition
    for parent in listed_parents:
        if (
            parent not in variables
            or variables[parent].kind == "utility"
            or listed_parents.count(parent) > 1
        ):
            cause = (
                "is not a declared variable"
                if parent not in variables
                else "is a utility, or a duplicate"
            )
            raise InputError(f"the definition of {name!r}: {parent!r} {cause}")
    parents = (
        tuple(filter(set(listed_parents).__contains__, variables))
        if len(listed_parents) > 1
        else listed_parents
    )
    if variable.kind == "decision":
        return Variable(name, "decision", variable.values, parents, variable.table)
    shape = [len(variables[axis_name].values) for axis_name in (*listed_parents, name)]
    if len(tokens) != math.prod(shape):
        raise InputError(
            f"the table of {name!r} needs {math.prod(shape):,} numbers, but has {len(tokens):,}"
        )
    if len(listed_parents) > MAX_PARENTS:
        raise InputError(f"the table of {name!r} has more parents than the limit of {MAX_PARENTS}")
    for token in (token for token in tokens if not _NUMBER.fullmatch(token)):
        raise InputError(f"the table of {name!r}: expected a number, found {token[:40]!r}")
    axes = [*map(listed_parents.index, parents), len(listed_parents)]
    table, decimals = (
        np.array(entries, float).reshape(shape).transpose(axes)
        for entries in (tokens, [*map(_count_decimals, tokens)])
    )
    return Variable(name, variable.kind, variable.values, parents, table, decimals)


def _count_decimals(number: str) -> float:
    mantissa, _, exponent = number.lower().partition("e")
    return len(mantissa.partition(".")[2]) - float(exponent or 0)


def _parse_variables(network: Element) -> dict[str, Variable]:
    variables: dict[str, Variable] = {}
    for variable in map(_parse_declaration, network.iterfind("VARIABLE")):
        if variables.setdefault(variable.name, variable) is not variable:
            raise InputError(f"variable {variable.name!r}: duplicate declaration")
    definitions: dict[str, _Definition] = {}
    for element in network.iterfind("DEFINITION"):
        names, tables = _get_child_texts(element, "FOR"), _get_child_texts(element, "TABLE")
        if len(names) != 1 or names[0] not in variables or len(tables) > 1:
            raise InputError(
                f"the definition of {list(names)[:3]}: "
                "requires one FOR that names a variable, and at most one TABLE"
            )
        definition = _Definition(_get_child_texts(element, "GIVEN"), "".join(tables).split())
        if definitions.setdefault(names[0], definition) != definition:
            raise InputError(f"variable {names[0]!r} has two definitions that differ")
    for name, variable in variables.items():
        if variable.kind != "decision" and name not in definitions:
            raise InputError(f"variable {name!r} has no definition; the file may be truncated")
    return {
        name: _apply_definition(variable, definitions.get(name, _Definition((), [])), variables)
        for name, variable in variables.items()
    }


def _sort_topologically(variables: dict[str, Variable]) -> dict[str, Variable]:
    try:
        graphlib.TopologicalSorter(
            {name: variable.parents for name, variable in variables.items()}
        ).prepare()
    except graphlib.CycleError as error:
        cycle = " -> ".join(error.args[1])[:300]
        raise InputError(f"influence diagram contains a cycle: {cycle}") from None
    children: dict[str, list[str]] = {name: [] for name in variables}
    for name, variable in variables.items():
        for parent in variable.parents:
            children[parent].append(name)
    in_degrees = {name: len(variable.parents) for name, variable in variables.items()}
    ready_names, order = [name for name in variables if not in_degrees[name]], {}
    while ready_names:
        name = ready_names.pop()
        order[name] = variables[name]
        for child in children[name]:
            in_degrees[child] -= 1
            ready_names += [child] * (not in_degrees[child])
    return order


def read_bifxml(content: bytes, normalize: bool, max_nodes: int | None) -> ReadResult:
    """Return the problem for the `content` of a BIFXML file."""
    variables = _sort_topologically(_parse_variables(_parse_network(_decode_xml(content))))
    return ReadResult(build_diagram_problem(variables, normalize, max_nodes), warnings=[])
