"""Migrations of the strategy and controller files that earlier releases wrote."""

from contextlib import suppress

from irrs._io.policy_matching import match_policy
from irrs._io.strategy_reader import ParsedStrategy
from irrs._model.combine import ADVERSARY_NAME, merge_infosets
from irrs._model.controllers.data import ControllerData
from irrs._model.problem_data import Floats, ProblemData
from irrs._runtime.errors import InputError


def migrate_flat_worst_of_policy(
    data: ProblemData, parsed: ParsedStrategy
) -> Floats | ControllerData | None:
    """Matches a file whose `worst_of` flattened its models' steps and memory into infoset names.

    Returns None if the file is not of that kind.
    """
    if not (parsed.is_saved and ADVERSARY_NAME in data.agents):
        return None
    for problem in data.memoryless, data:
        flattened = merge_infosets(problem, lambda _: None)
        for candidate in flattened, flattened.against(None):
            with suppress(InputError):
                policy = match_policy(candidate, parsed, ~flattened.team_mask)
                if problem is data.memoryless and isinstance(policy, ControllerData):
                    return ControllerData.from_unminimized(problem, policy.native)
                if problem is data:
                    return (
                        policy.to_strategy(candidate)
                        if isinstance(policy, ControllerData)
                        else policy
                    )
    return None


def drop_model_selector(agents: list[str]) -> list[str]:
    """Returns `agents` without the adversary, whose rule early files for `worst_of` contain."""
    return [agent for agent in agents if agent != ADVERSARY_NAME] or agents
