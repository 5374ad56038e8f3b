"""The public class `Player`, which executes the controller of one agent."""

import random
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from irrs._model.controllers.rules import Rule
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_surrogates
from irrs._runtime.pickling import State, check_state_version, reduce_to_state

MAX_LISTED_OBSERVATIONS = 10


class Player:
    """The execution state of one agent during one episode. `Controller.start` creates it."""

    def __init__(
        self, rules: Iterable[Rule], horizon: int | None, seed: int | None, otherwise: str | None
    ) -> None:
        self._rules: dict[tuple[int | None, int], dict[str, list[Rule]]] = defaultdict(dict)
        for rule in rules:
            self._rules[rule.step, rule.memory].setdefault(rule.observation, []).append(rule)
        self._horizon = horizon
        self._default_action = otherwise
        self._random = random.Random(seed)
        self._step = 1
        self._memory = 1

    def __repr__(self) -> str:
        return f"<Player before step {self._step}, in memory state m{self._memory}>"

    def act(self, observation: object) -> str:
        """Return the name of the action for `observation`, and advance to the next step.

        `observation` is an infoset name, or any object whose `str` is that name. In a POMDP it is
        the model's observation name, or "start" in the first step. An observation without a rule is
        an error, unless `Controller.start` was called with `otherwise`.
        """
        name = escape_surrogates(observation)
        step_rules, stationary_rules = (
            self._rules.get((step, self._memory), {}) for step in (self._step, None)
        )
        if choices := step_rules.get(name) or stationary_rules.get(name):
            [rule] = self._random.choices(choices, [choice.probability for choice in choices])
            self._step, self._memory = self._step + 1, rule.next
            return rule.action
        if self._default_action is not None:
            self._step += 1
            return self._default_action
        if self._horizon is not None and self._step > self._horizon:
            raise InputError(
                f"step {self._step} exceeds the horizon of {self._horizon}; start a new player"
            )
        hint = (
            f". No other observation can occur in step {self._step}, in memory state "
            f"m{self._memory}. To set a default action, pass `otherwise` to start"
        )
        raise validation.make_unknown_name_error(
            "observation", name, stationary_rules | step_rules, hint, MAX_LISTED_OBSERVATIONS
        )

    def __reduce__(self) -> tuple[Any, ...]:
        rules = [
            rule._asdict()
            for rules_by_observation in self._rules.values()
            for choices in rules_by_observation.values()
            for rule in choices
        ]
        state = {
            "rules": rules,
            "horizon": self._horizon,
            "otherwise": self._default_action,
            "random_state": self._random.getstate(),
            "step": self._step,
            "memory": self._memory,
        }
        return reduce_to_state(Player, state)

    def __setstate__(self, state: State) -> None:
        check_state_version(state)
        rules = (Rule(**fields) for fields in state["rules"])
        Player.__init__(self, rules, state["horizon"], None, state["otherwise"])
        self._random.setstate(state["random_state"])
        self._step, self._memory = state["step"], state["memory"]
