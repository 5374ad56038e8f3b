"""Builds the graph of each agent's memory states, with rules weighted by expected visits."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from irrs._model.controllers.analysis import compute_rule_visits
from irrs._model.controllers.data import ControllerData
from irrs._model.controllers.rules import Rule
from irrs._runtime.labels import abbreviate_labels

# Rules with a lower probability are omitted.
MIN_SHOWN_PROBABILITY = 5e-4
# The maximum length of the list of observations in the text of one `RuleGroup`.
MAX_OBSERVATION_CHARACTERS = 26


class StateKey(NamedTuple):
    # 0 if the controller has no horizon.
    step: int
    memory: int


@dataclass
class RuleGroup:
    """The rules of one state that differ only in their observation."""

    action: str
    target: StateKey | None
    probability: float
    observations: dict[str, float] = field(default_factory=dict)
    weight: float = 0.0

    def format_text(self, has_memory: bool) -> str:
        ranked_observations = sorted(self.observations, key=lambda name: -self.observations[name])
        shown_count = len(ranked_observations)
        while shown_count > 1 and len(
            ", ".join(ranked_observations[:shown_count])
        ) > MAX_OBSERVATION_CHARACTERS - 4 * (shown_count < len(ranked_observations)):
            shown_count -= 1
        overflow_suffix = (
            f" +{len(ranked_observations) - shown_count}"
            if shown_count < len(ranked_observations)
            else ""
        )
        observation_text = ", ".join(
            name for name in self.observations if name in ranked_observations[:shown_count]
        )
        target_text = f" → m{self.target.memory}" if self.target and has_memory else ""
        probability_text = (
            f" ({self.probability:.1%})" if self.probability < 1 - MIN_SHOWN_PROBABILITY else ""
        )
        return f"{observation_text}{overflow_suffix}: {self.action}{target_text}{probability_text}"


@dataclass
class State:
    rule_groups: list[RuleGroup] = field(default_factory=list)

    @property
    def weight(self) -> float:
        return sum(group.weight for group in self.rule_groups)

    def compute_flows(self) -> dict[StateKey, float]:
        """Return the expected number of transitions to each state, in descending order."""
        flows: dict[StateKey, float] = defaultdict(float)
        for group in self.rule_groups:
            if group.target:
                flows[group.target] += group.weight
        return dict(sorted(flows.items(), key=lambda item: -item[1]))

    def compute_action_weights(self) -> dict[str, float]:
        """Return each action's probability, summed over the observations.

        Visit counts are ignored, since a state may exist only to handle a rare observation.
        """
        weights: dict[str, float] = defaultdict(float)
        for group in self.rule_groups:
            weights[group.action] += group.probability * len(group.observations)
        return dict(sorted(weights.items()))


StateGraph = dict[StateKey, State]


def _get_target(rule: Rule, horizon: int | None) -> StateKey | None:
    if rule.step is None:
        return StateKey(0, rule.next)
    return None if rule.step == horizon else StateKey(rule.step + 1, rule.next)


def build_diagrams(controller: ControllerData) -> dict[str, StateGraph]:
    visits = compute_rule_visits(controller)
    # Infinite visit counts are clipped to the largest finite count.
    max_finite_visits = max(filter(math.isfinite, visits), default=1.0)
    graphs: dict[str, StateGraph] = defaultdict(lambda: defaultdict(State))
    groups: dict[object, RuleGroup] = {}
    observation_labels = abbreviate_labels(
        (rule.observation for rule in controller.rules), MAX_OBSERVATION_CHARACTERS
    )
    action_labels = abbreviate_labels((rule.action for rule in controller.rules), 22)
    for rule, visit_count in zip(controller.rules, visits, strict=True):
        if rule.probability < MIN_SHOWN_PROBABILITY:
            continue
        state_key, target = (
            StateKey(rule.step or 0, rule.memory),
            _get_target(rule, controller.horizon),
        )
        group_key = rule.agent, state_key, rule.action, target, round(rule.probability, 3)
        if group_key not in groups:
            groups[group_key] = RuleGroup(action_labels[rule.action], target, rule.probability)
            graphs[rule.agent][state_key].rule_groups.append(groups[group_key])
        weight = min(visit_count, max_finite_visits) * rule.probability
        groups[group_key].observations[observation_labels[rule.observation]] = weight
        groups[group_key].weight += weight
    return {agent: dict(graph) for agent, graph in graphs.items()}


def select_most_visited(graph: StateGraph, max_states: int) -> StateGraph:
    """Return the `max_states` most visited states in key order, including the initial one."""
    initial_state = min(graph)
    ranked_states = sorted(
        graph, key=lambda state_key: (state_key != initial_state, -graph[state_key].weight)
    )
    return {state_key: graph[state_key] for state_key in sorted(ranked_states[:max_states])}
