"""Matches a controller's rules, by their names, to a problem without memory states."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

from irrs._core import Controller as CoreController
from irrs._io.merged_from import expand_rows
from irrs._io.strategy_matching import MAX_ROUNDING_ERROR, parse_probability
from irrs._io.strategy_reader import ParsedStrategy, Row
from irrs._model.controllers.data import ControllerData
from irrs._model.controllers.rules import Rule
from irrs._model.name_index import NameIndex
from irrs._model.problem_data import DEFAULT_AGENT_NAME, STRATEGY_TOLERANCE, ProblemData
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_surrogates, normalize_unicode, unescape_csv_formula

MAX_STATES = 100_000
# The core allocates a slot for each infoset and each memory state up to the infoset's highest.
MAX_SLOTS = 50_000_000


def _parse_positive_integer(row: Row, column: str) -> int:
    match = re.fullmatch(
        r"'?[mM+]?(\d{1,7})(?:[.,]0*)?(?:[eE]\+?0+)?",
        normalize_unicode(row.get_text(column)).strip(),
        re.ASCII,
    )
    if not match or not 1 <= int(match[1]) <= MAX_STATES:
        raise validation.make_argument_error(
            column, f"an integer from 1 to {MAX_STATES:,}", row.get_text(column)
        )
    return int(match[1])


class _InfosetFinder:
    """Finds the infosets to which a row applies."""

    def __init__(self, data: ProblemData, is_saved: bool) -> None:
        self._is_saved = is_saved
        self._horizon = data.controller_info.horizon if data.controller_info else None
        # Only a POMDP's agents can have observations of the same name.
        self._is_keyed_by_agent = (
            data.controller_info is not None and data.controller_info.pomdp_agent_count > 1
        )
        self._agent_lookup = NameIndex("agent", data.agents)
        agent_indices = {
            name: index * self._is_keyed_by_agent for index, name in enumerate(data.agents)
        }
        infoset_indices: dict[int, dict[str, dict[int | None, int]]] = defaultdict(
            lambda: defaultdict(dict)
        )
        for infoset_index, (infoset, (step, observation)) in enumerate(
            zip(data.labelled_infosets, data.observations, strict=True)
        ):
            infoset_indices[agent_indices[infoset.agent]][observation][step] = infoset_index
        self._infosets_by_step = {
            agent: list(by_observation.values())
            for agent, by_observation in infoset_indices.items()
        }
        self._observation_lookups = {
            index: NameIndex("observation", list(infoset_indices[index]))
            for index in agent_indices.values()
        }

    def find_infosets(self, row: Row) -> list[int]:
        """Returns the indices of the infosets with the agent, observation and step of `row`.

        A row without a step applies in all steps, and a row with an unreachable step in none.
        """
        agent = (
            self._agent_lookup.find(row.get_label("agent"), self._is_saved)
            if self._is_keyed_by_agent
            else 0
        )
        observation = self._observation_lookups[agent].find(
            row.get_label("observation"), self._is_saved
        )
        infosets_by_step = self._infosets_by_step[agent][observation]
        if row.is_missing("step"):
            return list(infosets_by_step.values())
        if self._horizon is None:
            raise InputError(
                "the rule has a step, but the problem has no horizon; set the controller's horizon"
            )
        step = _parse_positive_integer(row, "step")
        return [infosets_by_step[step]] if step in infosets_by_step else []


class _IndexedKey(NamedTuple):
    """The infoset and the memory state in which a rule applies, both counted from 0."""

    infoset: int
    memory: int


class _NamedKey(NamedTuple):
    """The leading fields of a `Rule`, which determine when the rule applies."""

    agent: str
    step: int | None
    memory: int
    observation: str


class _Choice[Key, Action](NamedTuple):
    key: Key
    action: Action
    # Counted from 1.
    next_memory: int
    probability: float


class _ChoiceCollector[Key, Action]:
    """Collects the distribution over actions and next memory states for each key."""

    def __init__(self) -> None:
        self._probabilities: dict[Key, dict[tuple[Action, int], float]] = defaultdict(dict)
        self._rounding_errors: dict[Key, float] = defaultdict(float)
        self._last_rows: dict[Key, Row] = {}

    def add(self, key: Key, action: Action, row: Row) -> None:
        probability, rounding_error = parse_probability(row.cells["probability"])
        next_memory = _parse_positive_integer(row, "next")
        if (choice := (action, next_memory)) in self._probabilities[key]:
            raise InputError(
                f"duplicate rule for memory={_parse_positive_integer(row, 'memory')}, "
                f"observation={row.get_label('observation')!r}, "
                f"action={row.get_label('action')!r}, next={next_memory}"
            )
        self._probabilities[key][choice] = probability
        self._rounding_errors[key] += rounding_error
        self._last_rows[key] = row

    def iter_normalized(self) -> Iterator[_Choice[Key, Action]]:
        """Yields each choice with a positive probability, normalised to sum to 1 for each key."""
        for key, choices in self._probabilities.items():
            total = sum(choices.values())
            if not abs(total - 1) <= STRATEGY_TOLERANCE + min(
                self._rounding_errors[key], MAX_ROUNDING_ERROR
            ):
                raise InputError(
                    f"the probabilities for this memory state and "
                    f"observation sum to {total:.9g}, not 1",
                    location=self._last_rows[key].location,
                )
            total = 1 if abs(total - 1) <= 1e-15 * len(choices) else total
            yield from (
                _Choice(key, *choice, probability / total)
                for choice, probability in choices.items()
                if probability > 0
            )


@contextmanager
def _row_error_context(row: Row) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise error.with_location(row.location) from None


def _match_rows(data: ProblemData, rows: Iterable[Row], is_saved: bool) -> CoreController:
    """Returns the core's controller for `rows`, ignoring the rows of the adversary."""
    finder, choices = _InfosetFinder(data, is_saved), _ChoiceCollector[_IndexedKey, int]()
    get_action_lookup = cache(lambda names: NameIndex("action", names))
    for row in (row for row in rows if row.get_label("agent") != data.adversary):
        with _row_error_context(row):
            memory = _parse_positive_integer(row, "memory") - 1
            for infoset in (
                infoset for infoset in finder.find_infosets(row) if data.team_mask[infoset]
            ):
                action = get_action_lookup(data.labelled_infosets[infoset].actions).find(
                    row.get_label("action"), is_saved
                )
                choices.add(_IndexedKey(infoset, memory), action, row)
    records = [
        (*key, action, next_memory - 1, probability)
        for key, action, next_memory, probability in choices.iter_normalized()
    ]
    if sum(dict(sorted(record[:2] for record in records)).values()) > MAX_SLOTS:
        raise InputError(
            f"the controller exceeds the limit of {MAX_SLOTS:,} pairs of infoset and memory state"
        )
    return CoreController(data.native, records)


def parse_rules(parsed: ParsedStrategy) -> list[Rule]:
    """Returns the rules of the controller file `parsed`, without matching them to a problem."""

    def read_label(row: Row, column: str) -> str:
        return escape_surrogates(
            unescape_csv_formula(row.get_text(column)) if parsed.is_csv else row.get_text(column)
        )

    if not parsed.rows:
        raise InputError("the controller file has no rules")
    choices = _ChoiceCollector[_NamedKey, str]()
    for row in parsed.rows:
        with _row_error_context(row):
            step = None if row.is_missing("step") else _parse_positive_integer(row, "step")
            key = _NamedKey(
                read_label(row, "agent") or DEFAULT_AGENT_NAME,
                step,
                _parse_positive_integer(row, "memory"),
                read_label(row, "observation"),
            )
            choices.add(key, read_label(row, "action"), row)
    rules = [
        Rule(*key, action, next_memory, probability)
        for key, action, next_memory, probability in choices.iter_normalized()
    ]
    agent_indices = {
        name: index for index, name in enumerate(dict.fromkeys(rule.agent for rule in rules))
    }
    return sorted(rules, key=lambda rule: (agent_indices[rule.agent], rule.step or 0, rule.memory))


def match_controller(data: ProblemData, rows: Iterable[Row], is_saved: bool) -> ControllerData:
    """Returns the controller of `rows` for `data`, which has no memory states.

    If `is_saved` is true, a spreadsheet may have reformatted the names.
    """
    return ControllerData.from_unminimized(data, _match_rows(data, rows, is_saved))


def transfer_controller(controller: ControllerData, data: ProblemData) -> ControllerData:
    """Returns the controller with the same rules, by their names, for the memoryless `data`."""
    if not controller.is_loaded and data is controller.problem:
        return controller
    rows = [
        Row(f"m{rule.memory} on {rule.observation!r}", rule._asdict()) for rule in controller.rules
    ]
    parsed = ParsedStrategy(rows, is_controller=True)
    parsed = expand_rows(parsed, controller.merged_from, data) or parsed
    observations = {observation for _, observation in data.observations}
    rows = [row for row in parsed.rows if row.get_text("observation") in observations]
    return match_controller(data, rows, False)
