"""Writes a controller's rules as JSON, CSV or Graphviz DOT."""

import csv
import io
import itertools
import json
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from irrs._io.merged_from import COLUMN_NAME, add_column
from irrs._io.strategy_reader import CONTROLLER_FORMAT_VERSION
from irrs._model.combine import MergedFrom
from irrs._model.controllers.data import ControllerData
from irrs._model.controllers.rules import Rule
from irrs._runtime.atomic_write import write_text
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_control_characters, escape_csv_formula

CONTROLLER_SUFFIXES = (".json", ".csv", ".dot")


def serialize_controller(controller: ControllerData) -> dict[str, Any]:
    """Returns the keys that make a command's JSON output loadable as `controller`."""
    records = [rule._asdict() for rule in controller.rules]
    return {
        "version": CONTROLLER_FORMAT_VERSION,
        "memory": controller.memory,
        "controller": records,
    }


def _format_json(rules: Sequence[Rule], memory: int, value: float, merged_from: MergedFrom) -> str:
    """Returns a JSON document with one line per rule."""
    metadata = {
        "version": CONTROLLER_FORMAT_VERSION,
        "memory": memory,
        "value": value if math.isfinite(value) else str(value),
    }
    records = add_column([rule._asdict() for rule in rules], "observation", merged_from)
    lines = ",\n".join(map(json.dumps, records))
    return f'{json.dumps(metadata)[:-1]}, "controller": [\n{lines}\n]}}\n'


def _format_csv(rules: Sequence[Rule], merged_from: MergedFrom) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow([*Rule._fields, "version", *[COLUMN_NAME] * bool(merged_from)])
    records = [rule._asdict() | {"version": CONTROLLER_FORMAT_VERSION} for rule in rules]
    for record in add_column(records, "observation", merged_from):
        writer.writerow(
            escape_csv_formula(cell) if isinstance(cell, str) else cell for cell in record.values()
        )
    return buffer.getvalue()


def _quote_dot_label(*lines: str) -> str:
    """Returns `lines` as a quoted DOT label, with backslashes, quotes and ampersands escaped."""
    escape_table = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
    return (
        '"'
        + "\\n".join(escape_control_characters(line).translate(escape_table) for line in lines)
        + '"'
    )


def _format_dot(rules: Sequence[Rule], horizon: int | None) -> str:
    """Returns a DOT graph with a node per memory state, and transitions labelled by their rules."""
    lines = ["digraph controller {", "  rankdir=LR;", "  node [shape=circle];"]
    for agent_index, (agent, agent_rules) in enumerate(
        itertools.groupby(rules, lambda rule: rule.agent)
    ):
        edges: dict[tuple[str, str], list[str]] = defaultdict(list)
        nodes = {}
        for rule in agent_rules:
            step = rule.step or 0
            source, target = f"a{agent_index}s{step}m{rule.memory}", f"a{agent_index}end"
            nodes[source] = [f"step {step}"] * bool(step) + [f"m{rule.memory}"]
            if step != horizon:
                target = f"a{agent_index}s{step + bool(step)}m{rule.next}"
            nodes.setdefault(target, ["end"])
            probability_suffix = f" ({rule.probability:.3g})" if rule.probability < 1 else ""
            edges[source, target].append(f"{rule.observation}: {rule.action}{probability_suffix}")
        lines += [f"  subgraph cluster{agent_index} {{", f"    label={_quote_dot_label(agent)};"]
        lines += [
            f"    {node} [label={_quote_dot_label(*label)}];" for node, label in nodes.items()
        ]
        lines += [
            f"    {source} -> {target} [label={_quote_dot_label(*label)}];"
            for (source, target), label in edges.items()
        ]
        lines.append("  }")
    return "\n".join([*lines, "}", ""])


def write_controller(controller: ControllerData, path: Path) -> None:
    match path.suffix.lower():
        case ".json":
            value = controller.get_value_or_nan()
            text = _format_json(controller.rules, controller.memory, value, controller.merged_from)
        case ".csv":
            text = _format_csv(controller.rules, controller.merged_from)
        case ".dot":
            text = _format_dot(controller.rules, controller.horizon)
        case _:
            raise InputError(
                "the suffix must be .json, .csv or .dot",
                location=escape_control_characters(str(path)),
            )
    write_text(path, text)
