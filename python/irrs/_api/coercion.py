"""Converts any `strategy` argument to a flat array or a controller of one problem.

An array is validated. Every other input is matched by its infoset and action names.
"""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from irrs._api.controller import Controller
from irrs._io.controller_matching import transfer_controller
from irrs._io.loaded_controller import LoadedController
from irrs._io.merged_from import expand_rows, read_merged_from
from irrs._io.migrations import migrate_flat_worst_of_policy
from irrs._io.openspiel.policies import read_policy
from irrs._io.policy_matching import match_policy
from irrs._io.strategy_matching import check_numeric_labels, match_strategy, parse_distributions
from irrs._io.strategy_reader import ParsedStrategy, is_named_strategy, parse_strategy
from irrs._model.controllers.data import (
    INEXACT_RESPONSE_MESSAGE,
    RESPONSE_TIMEOUT_SECONDS,
    ControllerData,
)
from irrs._model.controllers.rules import Rule
from irrs._model.evaluation import compute_guarantee
from irrs._model.problem_data import Floats, Mask, ProblemData
from irrs._model.tables import Distributions, make_distributions
from irrs._runtime.errors import InputError, error_context


class PartialStrategy(NamedTuple):
    x: Floats
    # For each infoset, whether the input specifies its distribution.
    is_specified: list[bool]


class Solution:
    """A strategy `x` with its `value` and a reference to its problem."""

    x: Floats
    value: float

    _data: ProblemData

    def _get_controller_data(self) -> ControllerData | None:
        """Return the controller if the solution is represented by one, and otherwise None."""
        return None


def _parse_strategy(strategy: Any, data: ProblemData) -> ParsedStrategy:
    """Parse `strategy`, which is a mapping, a table, a file path or an OpenSpiel policy."""
    if hasattr(strategy, "action_probabilities"):
        return ParsedStrategy(mapping=read_policy(strategy, data))
    return parse_strategy(strategy)


def _unwrap_controller(strategy: Any) -> Any:
    """Return the `ControllerData` of `strategy` if it has one, and otherwise `strategy`."""
    if isinstance(strategy, Solution):
        return strategy._get_controller_data() or strategy
    return strategy._data if isinstance(strategy, Controller) else strategy


def _match_by_names(
    data: ProblemData, parsed: ParsedStrategy, optional_infosets: Mask | bool
) -> Floats | ControllerData:
    if parsed.is_csv:
        check_numeric_labels(data.memoryless if parsed.is_controller else data, parsed)
    try:
        return match_policy(data, parsed, optional_infosets)
    except InputError:
        if (migrated := migrate_flat_worst_of_policy(data, parsed)) is None:
            raise
        return migrated


def is_array(strategy: object) -> bool:
    # The other checks take a sixth of the time of a small gradient.
    return type(strategy) is np.ndarray or not (
        is_named_strategy(strategy) or isinstance(strategy, Controller | ControllerData | Solution)
    )


def unmerge_distributions(mapping: Distributions, merge_map: dict[str, str]) -> Distributions:
    """Map each infoset in `merge_map` to the distribution of its merged infoset, if present."""
    return {
        name: mapping[merged_name]
        for name, merged_name in merge_map.items()
        if merged_name in mapping
    }


def _transfer_answer(
    data: ProblemData, answer: Solution, optional_infosets: Mask | bool, team_only: bool
) -> Floats | ControllerData:
    """Return the strategy of `answer` as a strategy or a controller for the problem `data`.

    The adversary's response is included if `data` has that agent or one of its infosets, unless
    `team_only` is set and both problems have the same adversary.
    """
    source_data = answer._data
    if source_data.native.shares_model(data.native):
        return answer.x
    target_infosets = {infoset.name for infoset in data.labelled_infosets}
    adversary_infosets = (
        infoset.name
        for infoset in source_data.labelled_infosets
        if infoset.agent == source_data.adversary
    )
    target_has_adversary = source_data.adversary in data.agents or not target_infosets.isdisjoint(
        adversary_infosets
    )
    if target_has_adversary and not (team_only and source_data.adversary == data.adversary):
        source_data = source_data.against(None)
    if source_data.state_count != data.state_count and not source_data.merge_history:
        return transfer_controller(
            ControllerData.from_strategy(source_data, answer.x), data.memoryless
        )
    mapping = make_distributions(source_data, answer.x, source_data.team_mask)
    if merge_map := next(
        (entry for entry in source_data.merge_history[::-1] if target_infosets == entry.keys()),
        None,
    ):
        mapping = unmerge_distributions(mapping, merge_map)
    return _match_by_names(data, ParsedStrategy(mapping=mapping), optional_infosets)


def _drop_adversary_infosets(data: ProblemData, parsed: ParsedStrategy) -> ParsedStrategy:
    adversary_infosets = {
        infoset.name for infoset in data.labelled_infosets if infoset.agent == data.adversary
    }
    rows = [
        row
        for row in parsed.rows
        if parsed.is_controller or row.get_text("infoset") not in adversary_infosets
    ]
    mapping = parsed.mapping and {
        infoset: distribution
        for infoset, distribution in parsed.mapping.items()
        if str(infoset) not in adversary_infosets
    }
    return replace(parsed, rows=rows, mapping=mapping)


def _match_policy_argument(
    data: ProblemData, strategy: Any, optional_infosets: Mask | bool, team_only: bool
) -> Floats | ControllerData:
    strategy = _unwrap_controller(strategy)
    if isinstance(strategy, ControllerData):
        try:
            return transfer_controller(strategy, data.memoryless)
        except InputError:
            # The names in a file may be in a legacy format, or reformatted by a spreadsheet.
            if not isinstance(strategy, LoadedController):
                raise
        return _match_by_names(data, strategy.file, optional_infosets)
    if isinstance(strategy, Solution):
        return _transfer_answer(data, strategy, optional_infosets, team_only)
    parsed = _parse_strategy(strategy, data)
    parsed = expand_rows(parsed, read_merged_from(parsed), data) or parsed
    return _match_by_names(
        data, _drop_adversary_infosets(data, parsed) if team_only else parsed, optional_infosets
    )


def is_answer_for(answer: Solution, data: ProblemData) -> bool:
    """Return whether `answer.x` contains the best response of the adversary of `data`."""
    if answer._get_controller_data() is not None:
        return False
    source_data = answer._data
    has_same_adversary = (source_data.adversary, source_data.adversary_has_recall) == (
        data.adversary,
        data.adversary_has_recall,
    )
    return has_same_adversary and source_data.native.shares_model(data.native)


def coerce_strategy(
    data: ProblemData, strategy: Any, argument_name: str
) -> Floats | ControllerData:
    """Convert `strategy` to a flat array for `data`, or to a controller if it represents one.

    An answer for another problem is completed with the best response of the adversary of `data`.
    """
    if is_array(strategy):
        return data.validate_strategy(strategy, argument_name)
    is_foreign_answer = isinstance(strategy, Solution) and not is_answer_for(strategy, data)
    if (
        is_foreign_answer
        and data.adversary is not None
        and not data.has_history_dependent_adversary
    ):
        team_policy = coerce_team_policy(data, strategy, argument_name)
        if isinstance(team_policy, ControllerData):
            return team_policy
        x, _, is_exact = compute_guarantee(data, team_policy, RESPONSE_TIMEOUT_SECONDS)
        if not is_exact:
            warnings.warn(INEXACT_RESPONSE_MESSAGE, stacklevel=3)
        return x
    with error_context(strategy, argument_name):
        return _match_policy_argument(data, strategy, False, False)


def coerce_team_policy(
    data: ProblemData, strategy: Any, argument_name: str, allow_missing: bool = False
) -> Floats | ControllerData:
    """Convert `strategy` like `coerce_strategy`, but set the adversary's infosets to uniform.

    With `allow_missing`, the team's infosets that `strategy` omits are also set to uniform.
    """
    if is_array(strategy):
        policy: Floats | ControllerData = data.validate_array(strategy, argument_name, 1)
    else:
        with error_context(strategy, argument_name):
            policy = _match_policy_argument(
                data, strategy, ~data.team_mask | allow_missing, data.adversary is not None
            )
    if isinstance(policy, ControllerData):
        return policy
    return data.validate_strategy(
        np.where(
            np.repeat(data.team_mask, data.action_counts), policy, data.make_uniform_strategy()
        ),
        argument_name,
    )


def coerce_controller(data: ProblemData, strategy: Any) -> ControllerData:
    policy = coerce_team_policy(data, strategy, "strategy")
    return (
        policy if isinstance(policy, ControllerData) else ControllerData.from_strategy(data, policy)
    )


def coerce_array(data: ProblemData, strategy: Any, argument_name: str) -> Floats:
    """Convert `strategy` to a flat array for `data`.

    A controller may have fewer memory states than `data`, and is completed with the best response
    of any adversary.
    """
    policy = coerce_strategy(data, strategy, argument_name)
    with error_context(strategy, argument_name):
        return (
            policy.with_best_response().to_strategy(data)
            if isinstance(policy, ControllerData)
            else policy
        )


def coerce_team_array(
    data: ProblemData, strategy: Any, argument_name: str, allow_missing: bool = False
) -> Floats:
    """Return the result of `coerce_team_policy` as a flat array, normalised at each infoset."""
    policy = coerce_team_policy(data, strategy, argument_name, allow_missing)
    with error_context(strategy, argument_name):
        return data.normalize_strategy(
            policy.to_strategy(data) if isinstance(policy, ControllerData) else policy
        )


def get_problem_data(strategy: object) -> ProblemData | None:
    """Return the problem of `strategy` if it is an answer or a controller with one, else None."""
    strategy = _unwrap_controller(strategy)
    if isinstance(strategy, ControllerData):
        return None if strategy.is_loaded else strategy.problem
    return strategy._data if isinstance(strategy, Solution) else None


def _convert_rules_to_distributions(rules: list[Rule]) -> Distributions | None:
    """Return the distribution for each observation, or None if `rules` use memory or the step."""
    if any(rule.step or rule.next > 1 or rule.memory > 1 for rule in rules):
        return None
    mapping: Distributions = {}
    for rule in rules:
        mapping.setdefault(rule.observation, {})[rule.action] = rule.probability
    return mapping


def extract_distributions(strategy: Any) -> Distributions | None:
    """Return the team's distributions in `strategy` by infoset name, without a target problem.

    Return None if `strategy` has memory, or cannot be interpreted without a problem, like an array.
    """
    with error_context(strategy, "strategy"):
        if isinstance(strategy, Controller) and strategy._data.is_loaded:
            return _convert_rules_to_distributions(strategy._data.rules)
        if (data := get_problem_data(strategy)) is None:
            is_parsable = is_named_strategy(strategy) and not hasattr(
                strategy, "action_probabilities"
            )
            return parse_distributions(parse_strategy(strategy)) if is_parsable else None
        policy = coerce_team_policy(data, strategy, "strategy")
        if data.controller_info or (isinstance(policy, ControllerData) and policy.memory > 1):
            return None
        mapping = make_distributions(
            data, coerce_team_array(data, policy, "strategy"), data.team_mask
        )
    return unmerge_distributions(mapping, data.merge_history[0]) if data.merge_history else mapping


def coerce_partial_strategy(data: ProblemData, strategy: Any) -> PartialStrategy:
    """Match `strategy` by names, and allow it to omit infosets."""
    if (parsed := _parse_strategy(strategy, data)).is_controller:
        raise InputError("expected a distribution for each infoset, not a controller")
    return PartialStrategy(*match_strategy(data, parsed, optional_infosets=True))
