"""`ControllerData`: the core's controller, with its problem."""

from __future__ import annotations

import math
import warnings
from functools import cached_property

from irrs._core import (
    Controller as CoreController,
    SolverError,
    compute_guarantee as core_compute_guarantee,
    simulate_against,
)
from irrs._model.combine import MergedFrom, get_merged_from
from irrs._model.controllers.rules import Rule, list_team_rules
from irrs._model.evaluation import WorstCase
from irrs._model.payoffs import Totals
from irrs._model.preconditions import (
    require_adversary_model,
    require_objective,
    require_single_objective,
)
from irrs._model.problem_data import Floats, ProblemData
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.formatting import format_quantity
from irrs._runtime.pickling import State
from irrs._runtime.progress import Progress

# The timeout of the search for the best response of an adversary with imperfect recall.
RESPONSE_TIMEOUT_SECONDS = 60.0
INEXACT_VALUE_MESSAGE = (
    "the adversary's best response is not proved, so the value is only a lower bound on the "
    "guarantee"
)
INEXACT_RESPONSE_MESSAGE = (
    "the adversary's best response is not proved, so the result is for the strongest response "
    "that was found"
)


class ControllerData:
    """The content of a `Controller`. Its `problem` has no memory states."""

    is_loaded = False

    def __init__(
        self, problem: ProblemData, native: CoreController, value: float | None = None
    ) -> None:
        self.problem = problem
        self.native = native
        self.cached_value = value

    @staticmethod
    def from_unminimized(problem: ProblemData, native: CoreController) -> ControllerData:
        """Minimises `native`. Raises `InputError` if a reachable rule is missing."""
        with Progress("Minimising the controller") as progress:
            return ControllerData(problem, native.minimize(problem.native, False, progress))

    @staticmethod
    def from_strategy(data: ProblemData, x: Floats) -> ControllerData:
        with Progress("Converting the strategy") as progress:
            native = CoreController.from_strategy(data.native, data.normalize_strategy(x), progress)
        return ControllerData.from_unminimized(data.memoryless, native)

    @staticmethod
    def from_state(state: State) -> ControllerData:
        problem = ProblemData.from_state(state["problem"])
        native = CoreController(problem.native, state["choices"])
        return ControllerData(problem, native, state["value"])

    def to_state(self) -> State:
        choices = self.native.list_choices()
        return {"problem": self.problem, "choices": choices, "value": self.cached_value}

    @cached_property
    def rules(self) -> list[Rule]:
        return list_team_rules(self.problem, self.native)

    @property
    def memory(self) -> int:
        """The largest number of memory states of any agent."""
        return max(self.native.count_states(self.problem.native))

    @property
    def horizon(self) -> int | None:
        return self.problem.controller_info.horizon if self.problem.controller_info else None

    @property
    def team(self) -> list[str]:
        return [agent for agent in self.problem.agents if agent != self.problem.adversary]

    @property
    def merged_from(self) -> MergedFrom:
        return get_merged_from(self.problem)

    @property
    def value(self) -> float:
        """The expected payoff, the guarantee against an adversary, or -inf if infeasible."""
        if self.cached_value is None and self.problem.adversary is not None:
            self.cached_value = self._worst_case.value
            if not self._worst_case.is_exact:
                warnings.warn(INEXACT_VALUE_MESSAGE, stacklevel=3)
        if self.cached_value is None:
            require_objective(self.problem)
            with Progress("Evaluating") as progress:
                value = self.native.compute_value(self.problem.native, progress)
            payoffs = self.problem.payoffs
            is_infeasible = payoffs.constraints and payoffs.find_violated(self.totals)
            self.cached_value = -math.inf if is_infeasible else value
        return self.cached_value

    def get_value_or_nan(self) -> float:
        """Returns NaN if the problem leaves its objective or the adversary's recall unspecified."""
        if self.cached_value is None:
            try:
                self._require_defined_value()
            except InputError:
                return math.nan
        return self.value

    @cached_property
    def totals(self) -> Totals:
        data = self.problem
        if data.has_history_dependent_adversary:
            if data.payoffs.weights != (1,):
                raise InputError(
                    "against an adversary with recall, only the value is computed; "
                    "simulate gives each payoff",
                    location="totals",
                )
            return {data.payoffs.names[0]: self.value}
        joint = self.with_best_response()
        with Progress("Evaluating") as progress:
            return joint.problem.compute_totals(
                lambda native: joint.native.compute_value(native, progress)
            )

    def find_agent_name(self, agent: object) -> str:
        """Returns the name of the team's `agent`, which is a name or a number from 1."""
        name = self.problem.agents[self.problem.find_agent_index(agent, "agent")]
        if name not in self.team:
            raise InputError(
                f"{name!r} is the adversary, and a controller has rules only for the team",
                argument="agent",
            )
        return name

    def validate_action(self, agent: str, action: str) -> str:
        action_sets = {
            infoset.actions for infoset in self.problem.labelled_infosets if infoset.agent == agent
        }
        valid_actions = {name for action_set in action_sets for name in action_set}
        if action not in valid_actions:
            raise validation.make_unknown_name_error(
                "action for otherwise", action, sorted(valid_actions), max_listed=10
            )
        return action

    def complete_rules(self) -> ControllerData:
        """Returns the controller with rules also for the states that do not affect its value."""
        with Progress("Completing the controller") as progress:
            native = self.native.minimize(self.problem.native, True, progress)
        return ControllerData(self.problem, native, self.cached_value)

    def derandomize(self) -> ControllerData:
        data = self.problem
        require_single_objective(data)
        require_adversary_model(data, team_has_memory=self.memory > 1)
        with Progress("Searching") as progress:
            deterministic = ControllerData(data, self.native.derandomize(data.native, progress))
        for constraint in (
            data.payoffs.find_violated(deterministic.totals) if data.payoffs.constraints else ()
        ):
            raise SolverError(
                f"no deterministic controller was found with {constraint}; the closest has "
                f"{deterministic.totals[constraint.name]:.9g}. Keep the randomised controller, or "
                "relax the constraint"
            )
        return deterministic

    def to_strategy(self, data: ProblemData) -> Floats:
        """Returns a strategy of `data`, which is uniform in unused states and for an adversary."""
        if data.state_count is None or self.memory > data.state_count:
            required = format_quantity(self.memory, "memory state")
            available = "all" if data.state_count is None else data.state_count
            raise InputError(
                f"the controller has {required}, but the problem's memory is {available}"
            )
        with Progress("Converting the controller") as progress:
            return self.native.to_strategy(data.native, progress)

    def compute_worst_case(self, time_limit: float) -> WorstCase:
        self._require_defined_value()
        with Progress("Computing the best response") as progress:
            return WorstCase(
                **core_compute_guarantee(self.problem.native, self.native, time_limit, progress)
            )

    def with_response(self, x: Floats) -> ControllerData:
        """Returns the joint controller in which the adversary, now a teammate, plays `x`."""
        problem = self.problem.native
        assert problem.adversary is not None
        with Progress("Converting the controller") as progress:
            native = self.native.with_agent_strategy(problem, problem.adversary, x, progress)
        return ControllerData(self.problem.against(None), native)

    def with_best_response(self) -> ControllerData:
        """Returns `with_response` for the best response, or `self` without an adversary."""
        if self.problem.adversary is None:
            return self
        if not self._worst_case.is_exact:
            warnings.warn(INEXACT_RESPONSE_MESSAGE, stacklevel=3)
        return self.with_response(self._worst_case.x)

    def simulate(self, episode_count: int, seed: int) -> list[tuple[list[float], int]]:
        """Returns each episode's payoffs and number of decisions, against any best response."""
        with Progress("Simulating", "episodes") as progress:
            if self.problem.has_history_dependent_adversary:
                return simulate_against(
                    self.problem.native, self.native, episode_count, seed, progress
                )
            joint = self.with_best_response()
            return joint.native.simulate(joint.problem.native, episode_count, seed, progress)

    @cached_property
    def _worst_case(self) -> WorstCase:
        return self.compute_worst_case(RESPONSE_TIMEOUT_SECONDS)

    def _require_defined_value(self) -> None:
        require_objective(self.problem)
        require_adversary_model(self.problem, team_has_memory=self.memory > 1)
