"""Matches a parsed strategy or controller to a problem with any number of memory states."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping

from irrs._io.controller_matching import match_controller, transfer_controller
from irrs._io.strategy_matching import match_strategy
from irrs._io.strategy_reader import ParsedStrategy
from irrs._model.controllers.data import ControllerData
from irrs._model.problem_data import Floats, Mask, ProblemData
from irrs._runtime import validation
from irrs._runtime.errors import InputError


def infer_saved_memory(base: ProblemData, parsed: ParsedStrategy) -> int | str:
    """Returns the `memory` setting for which `parsed` was saved. `base` has no memory states.

    A CSV file does not record the setting, but its action names contain the next memory states.
    """
    if parsed.memory is not None:
        return validation.validate_memory(parsed.memory) or "all"
    action_counts = Counter(row.get_text("infoset") for row in parsed.rows)
    action_counts.update(
        {
            name: len(distribution)
            for name, distribution in (parsed.mapping or {}).items()
            if isinstance(distribution, Mapping)
        }
    )
    if len(action_counts) <= len(base) and set(action_counts) & {
        infoset.name for infoset in base.labelled_infosets
    }:
        return 1
    actions = [row.get_text("action") for row in parsed.rows]
    actions += [
        str(action)
        for distribution in (parsed.mapping or {}).values()
        if isinstance(distribution, Mapping)
        for action in distribution
    ]
    next_states = {
        int(match[1])
        for action in actions
        if (match := re.search(r"-> *m(\d{1,6})\s*$", action, re.I))
    }
    # Only consecutive states from 1 count, which excludes a mistyped state number.
    if (
        state_count := next(count for count in itertools.count() if count + 1 not in next_states)
    ) > 1:
        return state_count
    has_complete_infosets = min(action_counts.values(), default=0) >= base.action_counts.min(
        initial=base.num_actions or 1
    )
    return "all" if has_complete_infosets and len(action_counts) > len(base) else 1


def match_policy(
    data: ProblemData, parsed: ParsedStrategy, optional_infosets: Mask | bool
) -> Floats | ControllerData:
    """Matches `parsed` to `data`. A strategy for another memory size becomes a controller."""
    if parsed.is_controller:
        return match_controller(data.memoryless, parsed.rows, parsed.is_saved)
    try:
        return match_strategy(data, parsed, optional_infosets)[0]
    except InputError:
        state_count = infer_saved_memory(data.memoryless, parsed)
        if isinstance(state_count, str) or state_count == data.state_count:
            raise
    saved_problem = data.memoryless.with_memory(state_count)
    x, _ = match_strategy(saved_problem, parsed, ~saved_problem.team_mask)
    return transfer_controller(ControllerData.from_strategy(saved_problem, x), data.memoryless)
