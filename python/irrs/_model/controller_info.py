"""The metadata of a problem whose strategies are controllers."""

from dataclasses import dataclass

from irrs._core import Problem as CoreProblem
from irrs._runtime.formatting import format_quantity


@dataclass(frozen=True)
class ControllerInfo:
    # The number of agents of a POMDP, or 0 for any other problem with memory states.
    pomdp_agent_count: int
    horizon: int | None
    # None if the agents recall all their observations.
    state_count: int | None
    is_cost: bool

    @staticmethod
    def from_native(native: CoreProblem) -> ControllerInfo | None:
        return ControllerInfo(**info) if (info := native.controller_info) else None

    @property
    def scope(self) -> str:
        """A description of the class of controllers for which a bound is valid."""
        if self.state_count is None:
            return "controllers that recall all their observations"
        return f"controllers with {format_quantity(self.state_count, 'memory state')}"


def describe_value_scope(info: ControllerInfo | None, any_memory: bool = False) -> str:
    """Returns a note on the scope and sign of values and bounds, if strategies are controllers."""
    cost_note = " They are minus the file's costs." if info and info.is_cost else ""
    if any_memory:
        return f"Values are exact, and the bound holds for any memory.{cost_note}"
    return f"Values and bounds are for {info.scope}.{cost_note}" if info else ""
