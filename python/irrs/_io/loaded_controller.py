"""A controller that was read from a file without its problem."""

from __future__ import annotations

import math

from irrs._io.controller_matching import parse_rules
from irrs._io.merged_from import read_merged_from
from irrs._io.migrations import drop_model_selector
from irrs._io.strategy_reader import ParsedStrategy
from irrs._model.combine import MergedFrom
from irrs._model.controllers.data import ControllerData
from irrs._model.problem_data import DEFAULT_AGENT_NAME, ProblemData
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.pickling import State


class LoadedController(ControllerData):
    """A controller that has named rules but no `problem`."""

    is_loaded = True

    def __init__(self, file: ParsedStrategy) -> None:
        if not file.is_controller:
            raise InputError(
                "the file contains a strategy, and conversion to a controller requires its "
                "problem; call problem.controller(path), and save the result"
            )
        self.file = file
        self.rules = parse_rules(file)
        try:
            self.cached_value = float(str(file.value))
        except ValueError:
            self.cached_value = math.nan

    def to_state(self) -> State:
        return {"file": self.file.to_state()}

    @property
    def problem(self) -> ProblemData:  # type: ignore[override]
        raise InputError(
            "this controller was loaded without its problem; attach one with "
            "problem.controller(controller)"
        )

    @property
    def memory(self) -> int:
        return max((max(rule.memory, rule.next) for rule in self.rules), default=1)

    @property
    def merged_from(self) -> MergedFrom:
        return read_merged_from(self.file)

    @property
    def team(self) -> list[str]:
        agents = list(dict.fromkeys(rule.agent for rule in self.rules)) or [DEFAULT_AGENT_NAME]
        return drop_model_selector(agents)

    @property
    def horizon(self) -> int | None:
        return max((rule.step for rule in self.rules if rule.step), default=None)

    def find_agent_name(self, agent: object) -> str:
        agents = list(dict.fromkeys([*self.team, *(rule.agent for rule in self.rules)]))
        if isinstance(agent, str):
            if agent not in agents:
                raise validation.make_unknown_name_error("agent", agent, agents, max_listed=10)
            return agent
        # A file omits the adversary, so "player 2" can be the first agent in the file.
        matching_names = [name for name in agents if name in (f"player {agent}", f"agent {agent}")]
        return (
            matching_names
            or [agents[validation.validate_integer("agent", agent, 1, len(agents)) - 1]]
        )[0]

    def validate_action(self, agent: str, action: str) -> str:
        return action
