"""Analyses a controller in its problem: rule visits and values, beliefs, and sampled episodes."""

from __future__ import annotations

import math
from collections import Counter
from typing import TYPE_CHECKING, Any, NamedTuple

from irrs._core import Problem as CoreProblem, compute_controller_beliefs, sample_trace
from irrs._model.controllers.data import ControllerData
from irrs._model.controllers.rules import Rule, list_all_rules, make_rule_table
from irrs._model.name_index import NameIndex
from irrs._model.problem_data import ProblemData
from irrs._model.tables import add_payoff_columns, make_history_table, make_table
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_control_characters
from irrs._runtime.progress import Progress

if TYPE_CHECKING:
    import polars as pl


class Decision(NamedTuple):
    """One decision of an episode.

    `rewards` has each payoff's undiscounted reward until the next decision. A reward is NaN if the
    payoff's total can be infinite in both directions.
    """

    agent: str
    state: str | None
    observation: str
    memory: int
    action: str
    rewards: dict[str, float]


class _RuleStatistics(NamedTuple):
    visits: float
    value: float


def _add_best_response(controller: ControllerData) -> ControllerData:
    """Returns `controller` with the rules of the adversary's best response, if there is one."""
    if (data := controller.problem).has_history_dependent_adversary:
        raise InputError(
            f"the best response of {data.adversary!r} depends on its history, so its infosets "
            "cannot represent it. Use simulate or answer.response, or give it an infoset for each "
            f"history with with_recall({data.adversary!r})"
        )
    return controller.with_best_response()


def _compute_rule_statistics(
    controller: ControllerData, rules: list[Rule], problem: CoreProblem
) -> list[_RuleStatistics]:
    """Returns the expected visits and the value of each of `rules`, under `problem`'s utility."""
    data, native = controller.problem, controller.native
    with Progress("Evaluating the rules") as progress:
        statistics_by_rule = dict(
            zip(
                list_all_rules(data, native),
                native.compute_rule_statistics(problem, progress),
                strict=True,
            )
        )
    return [_RuleStatistics(*statistics_by_rule[rule]) for rule in rules]


def compute_rule_visits(controller: ControllerData) -> list[float]:
    """Returns each rule's expected number of visits, or 1 if `controller` has no problem."""
    if controller.is_loaded:
        return [1.0] * len(controller.rules)
    statistics = _compute_rule_statistics(controller, controller.rules, controller.problem.native)
    return [visits for visits, _ in statistics]


def explain_controller(controller: ControllerData) -> pl.DataFrame:
    """Returns the rule table with visits and values, against the best response of any adversary."""
    import polars as pl

    rules, joint = controller.rules, _add_best_response(controller)
    data = joint.problem

    def extract_values(sign: float, statistics: list[_RuleStatistics]) -> list[float | None]:
        return [None if math.isnan(value) else sign * value + 0.0 for _, value in statistics]

    statistics = _compute_rule_statistics(joint, rules, data.native)
    table = make_rule_table(rules).with_columns(
        visits=pl.Series([visits for visits, _ in statistics], dtype=pl.Float64),
        value=pl.Series(extract_values(1.0, statistics), dtype=pl.Float64),
    )
    if data.payoffs.weights == (1,):
        return table
    payoff_columns = {
        name: pl.Series(
            extract_values(problem.sign, _compute_rule_statistics(joint, rules, problem.native))
            if problem
            else [None] * len(rules),
            dtype=pl.Float64,
        )
        for name, problem in data.single_payoff_problems.items()
    }
    return pl.DataFrame(add_payoff_columns(table.to_dict(), payoff_columns))


def _select_infosets(
    data: ProblemData, infoset: str | None, agent: object, step: object
) -> list[bool]:
    """Returns, for each infoset, whether it matches the filters `infoset`, `agent` and `step`."""
    team = [name for name in data.agents if name != data.adversary]
    if infoset is None and agent is None and len(team) > 1:
        raise InputError(
            f"required when the team has {len(team)} agents; expected one of "
            f"{escape_control_characters(', '.join(team))}",
            argument="agent",
        )
    agents = team if agent is None else [data.agents[data.find_agent_index(agent, "agent")]]
    if step is not None:
        if not (data.controller_info and data.controller_info.horizon):
            raise InputError("the agents of this problem do not observe the step", argument="step")
        step = validation.validate_integer("step", step, 1, data.controller_info.horizon)
    names = [candidate.name for candidate in data.labelled_infosets]
    if infoset is not None and infoset not in names:
        # An observation selects its infosets in all steps.
        observations = list(dict.fromkeys(observation for _, observation in data.observations))
        infoset = observations[NameIndex("observation", observations).find(infoset)]
    return [
        candidate.agent in agents
        and step in (None, candidate_step)
        and infoset in (None, candidate.name, observation)
        for candidate, (candidate_step, observation) in zip(
            data.labelled_infosets, data.observations, strict=True
        )
    ]


def compute_belief_table(
    controller: ControllerData, infoset: str | None, memory: Any, agent: Any, step: Any
) -> pl.DataFrame:
    data = controller.problem
    is_selected = _select_infosets(data, infoset, agent, step)
    if memory is not None:
        memory = validation.validate_integer("memory", memory, 1, controller.memory) - 1
    native = _add_best_response(controller).native
    with Progress("Computing beliefs") as progress:
        result = compute_controller_beliefs(data.native, native, is_selected, memory, progress)
    if (state_visits := result["state_visits"]) is None:
        return make_history_table(data, result["histories"])
    visits: Counter[str] = Counter()
    for state, node_visits in state_visits:
        visits[state] += node_visits  # type: ignore[assignment]
    names = [state for state, _ in visits.most_common()]
    return make_table({"state": names, "belief": [visits[name] / visits.total() for name in names]})


class Episode(NamedTuple):
    decisions: list[Decision]
    # False if the episode continues after `decisions`.
    has_terminated: bool


def sample_episode(controller: ControllerData, max_decisions: int, seed: int) -> Episode:
    """Samples an episode of at most `max_decisions`, against the best response of any adversary."""
    data = controller.problem
    with Progress("Simulating") as progress:
        native = _add_best_response(controller).native
        trace = sample_trace(data.native, native, max_decisions, seed, progress)
        records = trace["decisions"]
        rewards = {data.payoffs.names[0]: [record["reward"] for record in records]}
        # The single-payoff problems differ only in rewards, so `seed` gives the same episode.
        for name, payoff_problem in (
            data.single_payoff_problems.items() if len(data.payoffs.names) > 1 else ()
        ):
            rewards[name] = [math.nan] * len(records)
            if payoff_problem is not None:
                sign, problem = payoff_problem
                replay = sample_trace(problem, native, max_decisions, seed, progress)["decisions"]
                rewards[name] = [sign * record["reward"] + 0.0 for record in replay]
    decisions = []
    for index, record in enumerate(records):
        decision_rewards = {name: amounts[index] for name, amounts in rewards.items()}
        infoset, (_, observation) = (
            data.labelled_infosets[record["infoset"]],
            data.observations[record["infoset"]],
        )
        decisions.append(
            Decision(
                infoset.agent,
                record["state"],
                observation,
                record["memory"] + 1,
                infoset.actions[record["action"]],
                decision_rewards,
            )
        )
    return Episode(decisions, trace["has_terminated"])
