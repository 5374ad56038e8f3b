"""The public class `Controller`."""

from __future__ import annotations

import math
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from irrs._api.player import Player
from irrs._io.controller_writer import write_controller
from irrs._io.loaded_controller import LoadedController
from irrs._io.strategy_reader import ParsedStrategy, parse_strategy
from irrs._model.controllers.data import ControllerData
from irrs._model.controllers.rules import make_rule_table
from irrs._model.payoffs import warn_about_infinite_totals
from irrs._plotting.dispatch import draw_controller
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_control_characters, escape_surrogates
from irrs._runtime.formatting import format_html_table, format_quantity
from irrs._runtime.pickling import State, check_state_version, reduce_to_state
from irrs._runtime.validation import FilePath

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_HTML_RULES = 12


class Controller:
    """A finite-state controller: a policy with memory.

    For each memory state and observation, a rule specifies the action and the next memory state, or
    a probability distribution over such pairs.

    An answer's `controller()`, `Problem.controller` and `Controller.load` return instances. A
    controller contains only reachable rules. It has no two equivalent memory states, and its states
    are numbered from 1 in the order in which they are first reached. If the problem has an
    adversary, the controller contains only the team's rules.
    """

    def __init__(self, data: ControllerData) -> None:
        self._data = data

    @staticmethod
    def load(path: FilePath) -> Controller:
        """Read a controller from the .json or .csv file at `path`, without its problem.

        The controller can be listed, drawn, saved and executed, and the methods of any problem
        accept it. Its `value` is the value stored in a JSON file, and otherwise NaN.
        """
        file_name = validation.validate_path(path)
        try:
            return Controller(LoadedController(parse_strategy(file_name)))
        except InputError as error:
            raise error.with_location(escape_control_characters(file_name)) from None

    def __repr__(self) -> str:
        value = self._data.get_value_or_nan()
        value_text = "" if math.isnan(value) else f", value {value:.9g}"
        return f"<Controller: {format_quantity(self.memory, 'memory state')}{value_text}>"

    def _repr_html_(self) -> str:
        is_team = len(self._data.team) > 1
        rows = [
            [rule.agent[:80]] * is_team
            + [f"step {rule.step}"] * bool(rule.step)
            + [f"m{rule.memory}", rule.observation[:80], rule.action[:80], f"→ m{rule.next}"]
            + [f"{rule.probability:.6g}"]
            for rule in self._data.rules[:MAX_HTML_RULES]
        ]
        return format_html_table(
            repr(self)[1:-1], rows + [["..."]] * (len(self._data.rules) > MAX_HTML_RULES)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_to_state(Controller, self._data.to_state())

    def __setstate__(self, state: State) -> None:
        check_state_version(state)
        if "file" in state:
            self._data = LoadedController(ParsedStrategy.from_state(state["file"]))
        else:
            self._data = ControllerData.from_state(state)

    @property
    def value(self) -> float:
        """The exact expected payoff, or the guarantee if the problem has an adversary.

        The value is minus infinity if the controller violates a constraint of its problem.
        """
        return self._data.value

    @property
    def totals(self) -> dict[str, float]:
        """The expected total of each payoff, under the best response of any adversary."""
        return warn_about_infinite_totals(dict(self._data.totals))

    @property
    def memory(self) -> int:
        """The maximum number of memory states of any agent.

        If the agents observe the step, the maximum is over the individual steps.
        """
        return self._data.memory

    @cached_property
    def table(self) -> pl.DataFrame:
        """A table with a row for each choice of each rule.

        The columns are agent, step, memory, observation, action, next and probability.
        """
        return make_rule_table(self._data.rules)

    def deterministic(self) -> Controller:
        """Return a deterministic controller with at most as many memory states as `self`.

        A controller that is already deterministic is returned unchanged. Otherwise a short search
        starts from its choices, and returns the best controller found. With an adversary or
        constraints, irrs only evaluates several roundings of the probabilities.

        Raises:
            SolverError: None of those roundings satisfies the problem's constraints.
        """
        if all(rule.probability == 1 for rule in self._data.rules):
            return self
        return Controller(self._data.derandomize())

    def start(
        self, agent: str | int | None = None, seed: int | None = None, *, otherwise: object = None
    ) -> Player:
        """Return a `Player` at the start of an episode, which tracks the memory state and step.

        Args:
            agent: The team member to execute: a name, or an index from 1.
            seed: The seed of the player's random choices. Use a different seed for each team
                member.
            otherwise: The default action for an observation without a rule, which can occur if the
                environment differs from the model. The memory state is then unchanged. Without
                `otherwise`, such an observation is an error.
        """
        agents = self._data.team
        if agent is None and len(agents) > 1:
            raise InputError(
                "required for a team; expected one of "
                f"{escape_control_characters(', '.join(agents))}",
                argument="agent",
            )
        agent_name = agents[0] if agent is None else self._data.find_agent_name(agent)
        seed = None if seed is None else validation.validate_integer("seed", seed, 0)
        default_action = (
            None
            if otherwise is None
            else self._data.validate_action(agent_name, escape_surrogates(otherwise))
        )
        agent_rules = (rule for rule in self._data.rules if rule.agent == agent_name)
        return Player(agent_rules, self._data.horizon, seed, default_action)

    def draw(self, *, ax: Axes | None = None, grid: bool | int | None = None) -> Figure:
        """Return a matplotlib figure of the controller.

        If the observations are grid coordinates, each cell shows its action. Otherwise the figure
        shows the memory states of each agent and the transitions between them.

        Args:
            grid: By default, a grid is drawn for tuples with two integers and for Gymnasium's grid
                worlds, unless there are more than 8 memory states. True forces a grid, and False
                forces the state diagram. An integer arranges observations 0, 1, 2, ... in rows of
                that length.
        """
        return draw_controller(self._data, ax, grid)

    def save(self, path: FilePath) -> None:
        """Write the rules to `path`: a .json or .csv file, or a .dot file for Graphviz.

        `Controller.load` reads the .json and .csv formats.
        """
        write_controller(self._data, Path(validation.validate_path(path)))
