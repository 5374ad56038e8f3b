"""`ProblemData`: the core's problem, with its labels, its payoffs and its strategy layout."""

import hashlib
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irrs._core import (
    Problem as CoreProblem,
    from_archive,
    maximize,
    subject_to,
    with_memory,
    with_recall,
    without_clock,
    without_memory,
)
from irrs._model.controller_info import ControllerInfo
from irrs._model.payoffs import Payoffs, make_unbounded_error
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.formatting import make_unique_labels
from irrs._runtime.pickling import State
from irrs._runtime.progress import Progress

type Floats = NDArray[np.float64]
type Mask = NDArray[np.bool_]
type MergeHistory = tuple[dict[str, str], ...]

# The maximum violation of the simplex constraints (sum 1, entries >= 0) in a user's strategy.
STRATEGY_TOLERANCE = 1e-6
# The name of the only agent if the source of the problem names none.
DEFAULT_AGENT_NAME = "agent"


@dataclass(frozen=True, slots=True)
class Infoset:
    """A set of nodes that the agent cannot distinguish, with its `name` and its `actions`.

    `agent` is one of the problem's `agents`, and is ignored when infosets are compared.
    """

    name: str
    actions: tuple[str, ...]
    agent: str = field(default=DEFAULT_AGENT_NAME, compare=False)


class Observation(NamedTuple):
    # The step, counted from 1, or None if the agents do not observe it.
    step: int | None
    name: str


class OpenSpielSource(NamedTuple):
    """An OpenSpiel game or its possible name, with the key arguments of `from_openspiel`."""

    game: object
    infoset: object = None
    state: object = None

    @property
    def has_keys(self) -> bool:
        return self.infoset is not None or self.state is not None


class SinglePayoffProblem(NamedTuple):
    """A problem whose utility is one payoff multiplied by `sign`."""

    sign: float
    native: CoreProblem


class ProblemData:
    """The content of a `Problem`, on which all layers below the public classes work.

    A strategy is a flat array with one simplex for each infoset.
    """

    def __init__(self, native: CoreProblem) -> None:
        self.native = native
        self.controller_info = ControllerInfo.from_native(native)
        self.action_counts = native.count_actions()
        self.action_offsets = np.cumsum(self.action_counts) - self.action_counts
        self.num_actions = native.num_actions
        # For each earlier `merge`, oldest first: a map from its input's infoset names to the
        # current names.
        self.merge_history: MergeHistory = ()
        # The problem's OpenSpiel game, or else its title, which may be the name of a game.
        self.openspiel_source = OpenSpielSource(native.title)
        # The agents from which `merge` may have removed information that recall cannot restore.
        self.coarsened_agents: frozenset[str] = frozenset()
        self._can_recall_help_cache: dict[bool, bool] = {}

    def __len__(self) -> int:
        return len(self.action_counts)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles as a plain `dict`, which all objects of one pickle share. See `from_state`."""
        with Progress("Serialising") as progress:
            state = {
                "archive": self.native.to_archive(progress),
                "max_nodes": self.native.max_nodes,
                "merge_history": self.merge_history,
                "coarsened_agents": sorted(self.coarsened_agents),
            }
        return dict, (state,)

    def __deepcopy__(self, _: object) -> Self:
        return self

    @staticmethod
    def from_state(state: State | ProblemData) -> ProblemData:
        """Returns the problem of an unpickled `state`, and caches it there for other referrers.

        The module `copy` passes the problem itself as the state.
        """
        if isinstance(state, ProblemData):
            return state
        if "restored" not in state:
            with Progress("Deserialising") as progress:
                data = ProblemData(from_archive(state["archive"], state["max_nodes"], progress))
            data.merge_history = state["merge_history"]
            data.coarsened_agents = frozenset(state["coarsened_agents"])
            state["restored"] = data
        restored: ProblemData = state["restored"]
        return restored

    def derive(self, native: CoreProblem) -> ProblemData:
        """Wraps `native`, which was derived from this problem and has the same agents."""
        data = ProblemData(native)
        data.coarsened_agents = self.coarsened_agents
        return data

    @property
    def state_count(self) -> int | None:
        """The number of memory states per agent, or None if agents recall all observations."""
        return self.controller_info.state_count if self.controller_info else 1

    @property
    def memoryless(self) -> ProblemData:
        """The same problem without memory states."""
        return self if self.state_count == 1 else self._without_memory

    @cached_property
    def _without_memory(self) -> ProblemData:
        with Progress("Removing memory") as progress:
            return self.derive(without_memory(self.native, progress))

    def with_memory(self, state_count: int) -> ProblemData:
        if state_count == 1:
            return self
        with Progress("Adding memory") as progress:
            return self.derive(with_memory(self.native, state_count, progress))

    def without_clock(self) -> ProblemData:
        """Returns the problem in which the agents do not observe the step.

        A problem with perfect recall is returned unchanged, because its agents can count steps.
        """
        if not (self.controller_info and self.controller_info.horizon and self.state_count):
            return self
        with Progress("Removing the clock") as progress:
            data = self.derive(without_clock(self.memoryless.native, progress))
        return data.with_memory(self.state_count)

    def with_clock(self, clock: object) -> ProblemData:
        """Returns this problem if `clock` is true, and otherwise hides the step from the agents."""
        return self if validation.validate_bool("clock", clock) else self.without_clock()

    def with_recall(self, agent_index: int | None = None) -> ProblemData:
        with Progress("Splitting infosets") as progress:
            return self.derive(with_recall(self.native, agent_index, progress))

    def replace_memory(self, memory: int | str) -> ProblemData:
        """Returns the problem with `memory` states per agent; "all" means perfect recall."""
        state_count = validation.validate_memory(memory) or None
        if state_count == self.state_count:
            return self
        base = self.memoryless
        return base.with_memory(state_count) if state_count else base.with_recall()

    def _derive_with_same_infosets(self, native: CoreProblem) -> ProblemData:
        """Wraps `native`, which has the same infosets but another objective or adversary."""
        data = self.derive(native)
        data.merge_history, data.openspiel_source = self.merge_history, self.openspiel_source
        return data

    @cached_property
    def payoffs(self) -> Payoffs:
        return Payoffs.from_native(self.native)

    def maximize(self, weights: tuple[float, ...]) -> ProblemData:
        with Progress("Weighting payoffs") as progress:
            reweighted = maximize(self.native, weights, progress)
        if (native := reweighted["problem"]) is None:
            raise make_unbounded_error(self.payoffs, weights, reweighted["unbounded_cycle"] or "")
        return self._derive_with_same_infosets(native)

    def subject_to(self, name: object, lower_bound: float, upper_bound: float) -> ProblemData:
        payoff_index = self.payoffs.find_index(name)
        with Progress("Checking the constraint") as progress:
            return self._derive_with_same_infosets(
                subject_to(self.native, payoff_index, lower_bound, upper_bound, progress)
            )

    def with_second_objective(self, name: str) -> ProblemData:
        return self._derive_with_same_infosets(
            self.native.with_second_objective(self.payoffs.find_index(name))
        )

    @cached_property
    def single_payoff_problems(self) -> dict[str, SinglePayoffProblem | None]:
        """For each payoff name, the problem whose utility is that payoff times a sign.

        A utility may be -inf but not +inf, so with cycles a cost has the sign -1. The entry is None
        if the payoff's total can be infinite in both directions.
        """

        def make_problem(name: str) -> SinglePayoffProblem | None:
            candidates = []
            for sign in (1.0, -1.0) if self.native.has_cycles else (1.0,):
                with suppress(InputError):
                    native = self.maximize(self.payoffs.parse_weights({name: sign})).native
                    candidates.append(SinglePayoffProblem(sign, native))
                    if native.shares_model(self.native) or native.compute_payoff_range()[1] <= 0:
                        return candidates[-1]
            return next(iter(candidates), None)

        return {name: make_problem(name) for name in self.payoffs.names}

    def compute_fingerprint(self) -> str:
        with Progress("Fingerprinting") as progress:
            base_fingerprint = self.native.compute_fingerprint(progress)
            components: list[object] = [base_fingerprint]
            if self.payoffs.is_objective_ambiguous:
                signed_problems = filter(None, self.single_payoff_problems.values())
                components += [
                    native.compute_fingerprint(progress) for _, native in signed_problems
                ]
            for constraint in self.payoffs.constraints:
                sign, native = self.single_payoff_problems[constraint.name] or (0.0, self.native)
                components += [
                    sign,
                    native.compute_fingerprint(progress),
                    constraint.at_least,
                    constraint.at_most,
                ]
        if len(components) == 1:
            return base_fingerprint
        return hashlib.sha256(repr(components).encode()).hexdigest()[:16]

    def compute_totals(self, compute_value: Callable[[CoreProblem], float]) -> dict[str, float]:
        """Returns each payoff's total by calling `compute_value` on its single-payoff problem."""
        return {
            name: problem.sign * compute_value(problem.native) + 0.0 if problem else math.nan
            for name, problem in self.single_payoff_problems.items()
        }

    @cached_property
    def agents(self) -> tuple[str, ...]:
        return make_unique_labels(self.native.agents) or (DEFAULT_AGENT_NAME,)

    @property
    def adversary(self) -> str | None:
        return None if self.native.adversary is None else self.agents[self.native.adversary]

    @property
    def adversary_has_recall(self) -> bool:
        """Whether `recall=True` gives the adversary perfect recall."""
        return bool(self.recall_setting)

    @property
    def recall_setting(self) -> bool | None:
        """The argument `recall` of `Problem.against`."""
        return self.native.adversary_recall

    def can_recall_help(self, team_has_memory: bool) -> bool:
        """Returns False if perfect recall provably does not strengthen the adversary."""
        if (agent := self.native.adversary) is None:
            return False
        if team_has_memory not in self._can_recall_help_cache:
            with Progress("Checking recall") as progress:
                can_help = self.native.can_recall_help(agent, team_has_memory, progress)
            self._can_recall_help_cache[team_has_memory] = can_help
        return self._can_recall_help_cache[team_has_memory]

    @cached_property
    def adversary_has_imperfect_recall(self) -> bool:
        """Whether the problem has an adversary whose infosets have imperfect recall."""
        agent = self.native.adversary
        with Progress("Checking recall") as progress:
            return agent is not None and not self.native.has_perfect_recall(agent, progress)

    @property
    def has_history_dependent_adversary(self) -> bool:
        """Whether the best response depends on the history, so no strategy can represent it."""
        return self.adversary_has_recall and self.adversary_has_imperfect_recall

    def against(self, adversary: str | None, recall: bool | None = None) -> ProblemData:
        """Returns the same problem with `adversary` and its `recall` setting."""
        if (adversary, recall) == (self.adversary, self.recall_setting):
            return self
        if recall and self.native.has_cycles:
            raise InputError(
                "an adversary with perfect recall has infinitely many histories in a problem with "
                "cycles; set a finite horizon",
                argument="recall",
            )
        agent = None if adversary is None else self.agents.index(adversary)
        return self._derive_with_same_infosets(self.native.against(agent, recall))

    @cached_property
    def team_mask(self) -> Mask:
        """For each infoset, whether it belongs to an agent other than the adversary."""
        if (adversary := self.adversary) is None:
            return np.ones(len(self), dtype=bool)
        return np.array([infoset.agent != adversary for infoset in self.infosets], dtype=bool)

    def make_uniform_strategy(self) -> Floats:
        return np.repeat(1.0 / self.action_counts, self.action_counts)

    def find_agent_index(self, agent: object, argument_name: str) -> int:
        """Returns the index of `agent`, which is a name or a number from 1."""
        if not isinstance(agent, str):
            return validation.validate_integer(argument_name, agent, 1, len(self.agents)) - 1
        if agent not in self.agents:
            raise validation.make_unknown_name_error(
                argument_name, agent, self.agents, max_listed=10
            )
        return self.agents.index(agent)

    @cached_property
    def infosets(self) -> tuple[Infoset, ...]:
        infosets, native_action_sets = self.native.list_infosets(), self.native.list_action_sets()
        action_sets = [tuple(action_set) for action_set in native_action_sets]
        return tuple(
            Infoset(
                name if name.strip() else str(number),
                action_sets[action_set],
                self.agents[agent_index],
            )
            for number, (name, action_set, agent_index) in enumerate(infosets, 1)
        )

    @cached_property
    def labelled_infosets(self) -> tuple[Infoset, ...]:
        """The infosets with unique names, and with unique action names within each infoset."""
        names = make_unique_labels(infoset.name for infoset in self.infosets)
        make_unique_actions = cache(make_unique_labels)
        return tuple(
            Infoset(name, make_unique_actions(infoset.actions), infoset.agent)
            for name, infoset in zip(names, self.infosets, strict=True)
        )

    @cached_property
    def observations(self) -> list[Observation]:
        """The step and the observation of each infoset, for a problem without memory states."""
        if self.controller_info is None:
            return [Observation(None, infoset.name) for infoset in self.labelled_infosets]
        has_steps = self.controller_info.horizon is not None
        return [
            Observation(step + 1 if has_steps else None, observation)
            for step, observation in self.native.list_observations()
        ]

    def validate_array(self, array: ArrayLike, name: str = "x", max_ndim: int = 2) -> Floats:
        """Returns `array` as finite floats, with one entry per action along the last axis."""
        expected = f"a flat array of {self.num_actions} numbers, one for each action"
        try:
            x = np.asarray(array).astype(np.float64, order="C", casting="same_kind")
        except TypeError, ValueError:
            raise validation.make_argument_error(name, expected, array) from None
        if x.shape[-1:] != (self.num_actions,) or x.ndim > max_ndim:
            raise InputError(f"must be {expected}, but its shape is {x.shape}", argument=name)
        if not np.isfinite(x).all():
            index = tuple(np.argwhere(~np.isfinite(x))[0])
            index_text = ", ".join(map(str, index))
            raise InputError(
                f"entry {index_text} is {x[index]}, but all must be finite", argument=name
            )
        return x

    def validate_strategy(self, strategy: ArrayLike, name: str = "x") -> Floats:
        """Returns `strategy` as a vector on the simplices, within `STRATEGY_TOLERANCE`."""
        x = self.validate_array(strategy, name, 1)
        sums = np.add.reduceat(x, self.action_offsets)
        minima = np.minimum.reduceat(x, self.action_offsets)
        is_invalid = (np.abs(sums - 1) > STRATEGY_TOLERANCE) | (minima < -STRATEGY_TOLERANCE)
        if is_invalid.any():
            infoset_index = int(np.argmax(is_invalid))
            raise InputError(
                f"the probabilities at infoset {self.infosets[infoset_index].name!r} must be at "
                f"least 0 and sum to 1, but the minimum is {minima[infoset_index]:g} and the sum "
                f"is {sums[infoset_index]:.9g}",
                argument=name,
            )
        return x

    def normalize_strategy(self, x: Floats) -> Floats:
        """Returns `x` with negative entries clipped to 0 and each infoset rescaled to sum to 1."""
        x = np.maximum(x, 0)
        sums = np.add.reduceat(x, self.action_offsets)
        sums[np.abs(sums - 1) <= np.finfo(float).eps * self.action_counts] = 1
        x /= np.repeat(sums, self.action_counts)
        return x

    def find_adversary_name(self, adversary: object) -> str:
        """Returns the name of the agent `adversary`, which is a name or a number from 1."""
        if len(self.agents) < 2:
            raise InputError(
                "the problem has only one agent, and an adversary requires at least 2; "
                "assign agents with agent_of, or use worst_of",
                argument="adversary",
            )
        return self.agents[self.find_agent_index(adversary, "adversary")]

    def describe_adversary(self) -> str:
        """Returns the suffix of a problem's description that names the adversary, if any."""
        recall_suffix = " with perfect recall" * self.adversary_has_recall
        return "" if self.adversary is None else f", against {self.adversary!r}{recall_suffix}"

    def compile_circuit(self) -> int:
        """Compiles the circuit unless it is cached, and returns its number of coefficients."""
        with Progress("Compiling") as progress:
            return self.native.compile(progress)

    def prepare_for_solvers(self) -> None:
        """Compiles the circuit for the default solvers, so that their time limit excludes it."""
        if not self.has_history_dependent_adversary:
            self.compile_circuit()
