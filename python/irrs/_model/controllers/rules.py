"""A controller's rules, by the names of its observations and actions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from irrs._core import Controller as CoreController
from irrs._model.problem_data import ProblemData

if TYPE_CHECKING:
    import polars as pl


class Rule(NamedTuple):
    """One weighted choice of an agent. Steps and memory states count from 1."""

    agent: str
    step: int | None
    memory: int
    observation: str
    action: str
    next: int
    probability: float


def list_all_rules(data: ProblemData, native: CoreController) -> list[Rule]:
    """Returns the rules of all agents, including the adversary, in the core's order."""
    rules = []
    for index, memory, action, next_memory, probability in native.list_choices():
        infoset, (step, observation) = data.labelled_infosets[index], data.observations[index]
        rules.append(
            Rule(
                infoset.agent,
                step,
                memory + 1,
                observation,
                infoset.actions[action],
                next_memory + 1,
                probability,
            )
        )
    return rules


def list_team_rules(data: ProblemData, native: CoreController) -> list[Rule]:
    """Returns the team's rules, ordered by agent, step, memory state and observation."""
    agent_indices = {name: index for index, name in enumerate(data.agents)}
    rules = [rule for rule in list_all_rules(data, native) if rule.agent != data.adversary]
    return sorted(rules, key=lambda rule: (agent_indices[rule.agent], rule.step or 0, rule.memory))


def make_rule_table(rules: Sequence[Rule]) -> pl.DataFrame:
    import polars as pl

    dtypes = pl.String, pl.Int64, pl.Int64, pl.String, pl.String, pl.Int64, pl.Float64
    return pl.DataFrame(rules, list(zip(Rule._fields, dtypes, strict=True)), orient="row")
