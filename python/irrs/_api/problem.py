"""The public class `Problem`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np
from numpy.typing import ArrayLike

from irrs._api.answers.guarantee import Guarantee, evaluate_guarantee
from irrs._api.coercion import (
    Solution,
    coerce_array,
    coerce_controller,
    coerce_partial_strategy,
    coerce_strategy,
    is_answer_for,
    is_array,
    unmerge_distributions,
)
from irrs._api.controller import Controller
from irrs._core import SolverError, compute_edt_gap, fix_infosets, simulate, simulate_against
from irrs._io.problem_writer import write_problem
from irrs._io.strategy_reader import is_named_strategy
from irrs._model.combine import merge_infosets
from irrs._model.controllers.analysis import (
    compute_belief_table,
    explain_controller,
    sample_episode,
)
from irrs._model.controllers.data import ControllerData
from irrs._model.evaluation import (
    ArrayEvaluation,
    compute_totals,
    evaluate_array,
    evaluate_strategy,
    explain_strategy,
)
from irrs._model.name_index import NameIndex
from irrs._model.payoffs import validate_constraint_bounds, warn_about_infinite_totals
from irrs._model.polynomial import Polynomial, to_polynomial
from irrs._model.preconditions import require_adversary_model, require_objective
from irrs._model.problem_data import Floats, Infoset, ProblemData
from irrs._model.recall import Recall, RecallInfo, Witness, classify_recall
from irrs._model.tables import (
    compute_infoset_belief_table,
    make_distribution_columns,
    make_distributions,
    make_episode_table,
    make_table,
)
from irrs._plotting.dispatch import draw_controller, draw_episode, draw_problem
from irrs._runtime import validation
from irrs._runtime.errors import InputError, Message, Suggestion, error_context
from irrs._runtime.escaping import escape_control_characters
from irrs._runtime.formatting import (
    convert_finite_to_int,
    format_html_table,
    format_problem_size,
    format_quantity,
)
from irrs._runtime.pickling import State, check_state_version, reduce_to_state
from irrs._runtime.progress import Progress
from irrs._runtime.validation import FilePath

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


type Strategy = ArrayLike | Mapping[Any, Any] | pl.DataFrame | FilePath | Controller | Solution

MAX_HTML_INFOSETS = 8


class Problem:
    """A decision problem, as returned by `load`, `build`, `explore` or a generator.

    A problem is immutable, so methods such as `against` return a new problem. An infoset is a set
    of decision nodes that the agent cannot distinguish. A strategy `x` is a flat array with the
    probability of each action, ordered by infoset.
    """

    def __init__(self, data: ProblemData) -> None:
        self._data = data

    def __repr__(self) -> str:
        title = f" {self._data.native.title!r}" if self._data.native.title else ""
        sizes = (
            format_problem_size(self.num_nodes, self.stored_nodes),
            format_quantity(len(self._data), "infoset"),
        )
        return f"<Problem{title}: {', '.join(sizes)}, {self._describe_recall()}>"

    def _repr_html_(self) -> str:
        data = self._data
        sizes = [
            format_problem_size(self.num_nodes, self.stored_nodes),
            format_quantity(len(data), "infoset"),
        ]
        heading = (
            f"{self._data.native.title or 'Problem'}: {', '.join(sizes)}, {self._describe_recall()}"
        )
        rows = [
            (infoset.name[:80], ", ".join(infoset.actions)[:80])
            for infoset in data.labelled_infosets[:MAX_HTML_INFOSETS]
        ]
        return format_html_table(heading, rows + [("...", "")] * (len(data) > MAX_HTML_INFOSETS))

    def _describe_recall(self) -> str:
        observability_text = (
            " but harmless, as the state is observed"
            if is_fully_observed_with_imperfect_recall(self)
            else ""
        )
        constraints = ", ".join(map(str, self._data.payoffs.constraints))
        constraints_text = constraints and f", subject to {escape_control_characters(constraints)}"
        adversary_text = self._data.describe_adversary()
        return f"recall {self.recall}{observability_text}{adversary_text}{constraints_text}"

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce_to_state(Problem, {"problem": self._data})

    def __setstate__(self, state: State) -> None:
        check_state_version(state)
        self._data = ProblemData.from_state(state["problem"])

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, _: object) -> Self:
        return self

    @property
    def num_nodes(self) -> int | float:
        """The number of nodes of the problem when unrolled to a tree.

        The count is rounded above 2**53. It is `math.inf` if it overflows a float, or if the
        problem has cycles.
        """
        return convert_finite_to_int(self._data.native.num_nodes)

    @property
    def stored_nodes(self) -> int:
        """The number of nodes in memory, where identical subgraphs are stored once."""
        return self._data.native.stored_nodes

    @cached_property
    def fingerprint(self) -> str:
        """A hash that is equal for problems that differ only in their labels.

        The hash covers the structure, the infosets, the probabilities, the objective, and any
        constraints with their payoffs.
        """
        return self._data.compute_fingerprint()

    @cached_property
    def infosets(self) -> tuple[Infoset, ...]:
        """The infosets, in the order in which their actions appear in a strategy."""
        return self._data.infosets

    @property
    def agents(self) -> tuple[str, ...]:
        """The names of the players or agents. Each infoset belongs to one agent.

        A problem whose source declares no agents has a single agent.
        """
        return self._data.agents

    @property
    def adversary(self) -> str | None:
        """The agent that opposes all others, or None if all agents cooperate. See `against`."""
        return self._data.adversary

    @property
    def payoffs(self) -> tuple[str, ...]:
        """The names of the payoffs.

        `maximize` selects the objective among them. Rewards that are specified as plain numbers
        belong to the payoff named "payoff".
        """
        return self._data.payoffs.names

    @property
    def recall(self) -> Recall:
        """The recall class of the team, treated as a single agent.

        The class is "perfect" if the team recalls all its observations and actions, "absentminded"
        if one episode can visit an infoset twice, and otherwise "imperfect". If the state is fully
        observable, as in an MDP, imperfect recall does not reduce the optimal value.
        """
        return self._recall.kind

    def recall_of(self, agent: str | int) -> Recall:
        """Return the `recall` class of `agent`, which is a name or an index from 1.

        A team whose agents each have perfect recall is still "imperfect" as a whole, unless the
        agents observe each other's moves.
        """
        data = self._data
        agent_name = data.agents[data.find_agent_index(agent, "agent")]
        is_other_agent = [infoset.agent != agent_name for infoset in data.labelled_infosets]
        with Progress("Classifying recall") as progress:
            single_agent = fix_infosets(
                data.native, data.make_uniform_strategy(), is_other_agent, progress
            )
            return single_agent.classify_recall(progress)["kind"]

    @property
    def witness(self) -> Witness | None:
        """Two histories that demonstrate imperfect recall, or None if recall is perfect."""
        return self._recall.witness

    def uniform_strategy(self) -> Floats:
        """Return the strategy with the uniform distribution at every infoset."""
        return self._data.make_uniform_strategy()

    def strategy(self, strategy: Strategy) -> Floats:
        """Return the flat array for a `strategy` that is specified by infoset and action names.

        `strategy` is a mapping such as `{"junction": {"exit": 1/3, "go": 2/3}}`, a table with the
        columns infoset, action and probability, or the path of a saved .csv or .json file. An
        omitted action has probability 0, but an omitted infoset is an error. `strategy` may also be
        an answer, an OpenSpiel policy, or a controller with no more memory than the problem. Every
        method with a `strategy` parameter accepts all of these types.
        """
        return coerce_array(self._data, strategy, "strategy")

    def controller(self, strategy: Strategy) -> Controller:
        """Return the controller for a strategy, an answer, another controller or a saved file.

        Every `strategy` except a flat array is matched by names, so it may belong to another
        problem with the same names and any number of memory states.
        """
        controller = coerce_controller(self._data, strategy)
        if isinstance(strategy, Controller) and strategy._data is controller:
            return strategy
        return Controller(controller)

    def simulate(self, strategy: Strategy, plays: int = 1000, *, seed: int = 0) -> pl.DataFrame:
        """Sample `plays` episodes, and return a table with the columns play, payoff and steps.

        `payoff` is the total of the objective. If the problem has several payoffs, each also has a
        column. `steps` is the number of decisions, where a joint action of a Dec-POMDP counts as
        one. A discounted episode is truncated once the cumulative discount reaches 1e-12.

        A controller is simulated against the best response of any adversary. The same applies to an
        answer if the adversary has `recall`.
        """
        plays, seed = (
            validation.validate_integer("plays", plays, 1),
            validation.validate_integer("seed", seed, 0),
        )
        data = self._data
        require_objective(data)
        policy = coerce_strategy(data, strategy, "strategy")
        if isinstance(policy, ControllerData):
            episodes = policy.simulate(plays, seed)
        elif isinstance(strategy, Solution) and data.has_history_dependent_adversary:
            with Progress("Simulating", "episodes") as progress:
                episodes = simulate_against(
                    self._data.native, data.normalize_strategy(policy), plays, seed, progress
                )
        else:
            with Progress("Simulating", "episodes") as progress:
                episodes = simulate(
                    self._data.native, data.normalize_strategy(policy), plays, seed, progress
                )
        return make_episode_table(data, episodes)

    @overload
    def value(
        self, strategy: Mapping[Any, Any] | FilePath | Sequence[float] | Controller | Solution
    ) -> float: ...
    @overload
    def value(self, strategy: Strategy) -> Any: ...
    def value(self, strategy: Strategy) -> float | Floats:
        """Return the expected payoff of `strategy`, or of each row of a 2-D array.

        The value is a polynomial in `strategy`, which may contain any finite numbers. If the
        problem has cycles, `strategy` must consist of probability distributions, and its value is
        minus infinity if it may remain forever in a cycle with costs. A controller may have any
        memory, and may belong to another problem with the same names.

        The value of an answer or a controller is its guarantee against any adversary, and is minus
        infinity if it violates a constraint. A full strategy, as an array or by names, also
        specifies the adversary's strategy, and its value is always that of the polynomial.
        """
        data = self._data
        if is_array(strategy):
            return self._evaluate(strategy).value
        if isinstance(strategy, Solution) and data.adversary is not None:
            require_adversary_model(data)
            return (
                strategy.value if is_answer_for(strategy, data) else self.guarantee(strategy).value
            )
        policy = coerce_strategy(data, strategy, "strategy")
        if isinstance(policy, ControllerData):
            return policy.value
        value = self._evaluate(policy).value
        is_constrained_answer = isinstance(strategy, Solution) and data.payoffs.constraints
        if is_constrained_answer and data.payoffs.find_violated(compute_totals(data, policy)):
            return -math.inf
        return value

    def totals(self, strategy: Strategy) -> dict[str, float]:
        """Return the expected total of each payoff for a strategy, an answer or a controller.

        A controller is evaluated against the best response of any adversary. An infinite total
        causes a warning.
        """
        data = self._data
        if isinstance(strategy, Solution) and data.has_history_dependent_adversary:
            return warn_about_infinite_totals(dict(coerce_controller(data, strategy).totals))
        policy = coerce_strategy(data, strategy, "strategy")
        if isinstance(policy, ControllerData):
            return warn_about_infinite_totals(dict(policy.totals))
        return warn_about_infinite_totals(compute_totals(data, policy))

    def gradient(self, strategy: Strategy) -> Floats:
        """Return the partial derivatives of `value` at any `strategy` that `value` accepts.

        If an episode can be infinite, the value can be discontinuous where an action's probability
        becomes positive. The entry of such an action is larger in magnitude than all other entries,
        and has the sign of the discontinuity. Where the value is minus infinity, the result is the
        gradient of the probability of avoiding the cycles with costs.
        """
        return self._evaluate(strategy).gradient

    def gap(self, strategy: Strategy) -> float:
        """Return the maximum gain from deviating from `strategy` at a single visit to an infoset.

        With the gradient `g`, the gap is the maximum of `g[a] - <x, g>` within any infoset. Gains
        are weighted by the expected number of visits, so a rarely visited infoset contributes
        little. A strategy whose gap is at most ε is an ε-equilibrium of causal decision theory
        (CDT).
        """
        return evaluate_strategy(self._data, coerce_array(self._data, strategy, "strategy")).gap

    def edt_gap(self, strategy: Strategy, *, time_limit: float | None = 60) -> float:
        """Return the maximum gain from deviating from `strategy` at all visits to one infoset.

        The gap is 0 at an equilibrium of evidential decision theory (EDT). If an episode can visit
        an infoset twice, the computation requires a global search, which is accurate to 1e-6.

        Raises:
            SolverError: `time_limit` or rounding error stopped the global search. The message
                contains the largest gain found.
        """
        require_objective(self._data)
        x = self._data.normalize_strategy(coerce_array(self._data, strategy, "strategy"))
        timeout_seconds = validation.validate_time_limit(time_limit)
        with Progress("Searching", "infosets") as progress:
            result = compute_edt_gap(self._data.native, x, timeout_seconds, progress)

        def describe_failure(cause: str, infoset_count: int) -> str:
            infosets_text = format_quantity(infoset_count, "infoset")
            return f"{cause} at {infosets_text}, so the EDT gap may exceed {result['gain']:.9g}"

        if result["timed_out_count"]:
            reason = describe_failure("the time limit expired", result["timed_out_count"])
            raise SolverError(Message(reason, Suggestion("time_limit", prefix="; raise ")))
        if result["stalled_count"]:
            reason = describe_failure("rounding error stalled the search", result["stalled_count"])
            raise SolverError(f"{reason}; shift the payoffs towards 0, or set a discount")
        return result["gain"]

    def explain(self, strategy: Strategy) -> pl.DataFrame:
        """Return a table of the expected visits and the action values under `strategy`.

        For a strategy, the table has a row for each action: infoset, action, probability, visits
        and value. A controller with more memory than the problem is not a strategy of the problem,
        and has a row for each rule: the columns of `Controller.table`, visits and value.

        `visits` is the expected number of visits to the infoset or rule, where a discount counts as
        the continuation probability. `value` is the expected remaining payoff if the action is
        taken and `strategy` is followed afterwards, and is null if there are no visits. Where an
        episode remains forever, `visits` is infinite and `value` is a long-run average. If the
        problem has several payoffs, each has a column with the action's value in that payoff.
        """
        data = self._data
        require_objective(data)
        policy = coerce_strategy(data, strategy, "strategy")
        if data.has_history_dependent_adversary and isinstance(strategy, Solution):
            policy = coerce_controller(data, strategy)
        has_more_memory = isinstance(policy, ControllerData) and policy.memory > (
            data.state_count or 0
        )
        if isinstance(policy, ControllerData) and (
            has_more_memory or data.has_history_dependent_adversary
        ):
            return explain_controller(policy)
        return make_table(explain_strategy(data, coerce_array(self._data, policy, "strategy")))

    def beliefs(
        self,
        strategy: Strategy,
        infoset: str | Infoset | None = None,
        *,
        memory: int | None = None,
        agent: str | int | None = None,
        step: int | None = None,
    ) -> pl.DataFrame:
        """Return the beliefs of an agent that follows `strategy`, at an infoset or a memory state.

        A belief is a fraction of the expected visits. For an infoset and a strategy, the table has
        a row for each history that ends in the infoset: history and belief. The beliefs are null if
        `strategy` never reaches the infoset. With cycles, or with millions of histories, the
        histories that lead to the same stored node are aggregated in one row.

        For a controller, the table has a row for each reachable state of the model: state and
        belief, in descending order of belief. If the model has no state names, the rows are
        histories.

        Args:
            infoset: The infoset, or for a controller also an observation.
            memory: A memory state of the controller, numbered from 1.
            agent: The team member to which `memory` refers.
            step: The step to condition on, numbered from 1. By default all steps are aggregated.
        """
        data = self._data
        name = infoset.name if isinstance(infoset, Infoset) else infoset
        name = None if name is None else str(name)
        if name is None and memory is None:
            raise InputError("infoset or memory is required", location="beliefs")
        policy = coerce_strategy(data, strategy, "strategy")
        has_more_memory = isinstance(policy, ControllerData) and policy.memory > (
            data.state_count or 0
        )
        if name is None or has_more_memory or (memory, agent, step) != (None, None, None):
            return compute_belief_table(coerce_controller(data, policy), name, memory, agent, step)
        infoset_index = NameIndex(
            "infoset", [candidate.name for candidate in data.labelled_infosets]
        ).find(name)
        return compute_infoset_belief_table(
            data,
            data.normalize_strategy(coerce_array(self._data, policy, "strategy")),
            infoset_index,
        )

    def against(self, adversary: str | int | None, *, recall: bool | None = None) -> Problem:
        """Return the problem in which the agent `adversary` opposes all other agents.

        The adversary knows the strategy of the other agents and minimises the payoff, but does not
        observe their random draws. The other agents form a team, whose members randomise
        independently and may have imperfect recall. All solvers then maximise the guarantee, which
        is the team's worst-case value.

        Args:
            adversary: An agent's name, or its index from 1. None makes all agents cooperate again.
            recall: True gives the adversary perfect recall of its infosets and actions. The problem
                must then be acyclic, and its size is unchanged. False restricts the adversary to
                its current infoset. `recall` may be omitted if imperfect recall provably costs the
                adversary nothing; otherwise solving without it is an error.
        """
        recall = None if recall is None else validation.validate_bool("recall", recall)
        if recall and adversary is None:
            raise InputError("True requires an adversary, but adversary is None", argument="recall")
        name = None if adversary is None else self._data.find_adversary_name(adversary)
        data = self._data.against(name, None if name is None else recall)
        return self if data is self._data else Problem(data)

    def maximize(self, payoff: str | Mapping[str, float]) -> Problem:
        """Return the problem whose objective is `payoff`: a name, or a weighted sum of payoffs.

        To minimise a cost, use a negative weight, as in `maximize({"time": -1})`.
        """
        return Problem(self._data.maximize(self._data.payoffs.parse_weights(payoff)))

    def subject_to(
        self, name: str, *, at_most: float | None = None, at_least: float | None = None
    ) -> Problem:
        """Return the problem with a constraint on the expected total of the payoff `name`.

        The total is discounted like the value. To constrain the probability of reaching a terminal
        state, define a reward of 1 on entering that state. Existing constraints of the problem
        remain in force.
        """
        self._data.payoffs.find_index(name)
        if at_most is None and at_least is None:
            raise InputError(f"at_most or at_least is required for {name!r}", location="subject_to")
        lower_bound, upper_bound = validate_constraint_bounds(at_most, at_least)
        if (lower_bound, upper_bound) == (-math.inf, math.inf):
            return self
        return Problem(self._data.subject_to(name, lower_bound, upper_bound))

    def guarantee(self, strategy: Strategy, *, time_limit: float | None = 60) -> Guarantee:
        """Return the worst-case value of a strategy or a controller, and the best response to it.

        The adversary's entries in `strategy` are ignored, and may be omitted. The best-response
        search can be slow if the adversary has imperfect recall, or has `recall` in a large game. A
        warning is issued if `time_limit` stops the search.
        """
        if self.adversary is None:
            raise InputError(
                "the problem has no adversary; set one with against", location="guarantee"
            )
        return evaluate_guarantee(self._data, strategy, validation.validate_time_limit(time_limit))

    def fix(self, strategy: Mapping[Any, Any] | pl.DataFrame | FilePath) -> Problem:
        """Return the problem in which the infosets in `strategy` are replaced by chance nodes.

        The chance nodes have the probabilities that `strategy` specifies.
        """
        if not is_named_strategy(strategy):
            raise validation.make_argument_error(
                "strategy", "a mapping from infosets to distributions", strategy
            )
        with error_context(strategy, location="fix"):
            x, is_fixed = coerce_partial_strategy(self._data, strategy)
        with Progress("Fixing") as progress:
            return Problem(
                self._data.derive(fix_infosets(self._data.native, x, is_fixed, progress))
            )

    def merge(self, key: Callable[[Infoset], Any]) -> Problem:
        """Return the abstraction in which infosets with the same `key(infoset)` are merged.

        The name of a merged infoset is the key. Its members must have the same agent, and the same
        actions in any order. An infoset whose key is None is unchanged. An answer for the
        abstraction is also a strategy of the original problem.

        Memory cannot recover information that merging removes, because the agent never observes it.
        To model information that is observed once and may then be remembered, keep it in the
        infoset where it is observed, and remove it only from later infosets.
        """
        if not callable(key):
            raise validation.make_argument_error("key", "a function from an infoset to a name", key)
        return Problem(merge_infosets(self._data, key))

    def unmerge(self, strategy: Strategy) -> pl.DataFrame:
        """Convert a `strategy` of a result of `merge` to a table for the original problem.

        Infosets that `strategy` omits, such as the adversary's, are also omitted from the table.
        """
        data = self._data
        if not data.merge_history:
            raise InputError(
                "the problem is not a result of merge, or was loaded from a file",
                location="unmerge",
            )
        if is_named_strategy(strategy):
            with error_context(strategy, "strategy"):
                x, is_specified = coerce_partial_strategy(data, strategy)
            mapping = make_distributions(data, x, np.array(is_specified))
        else:
            mapping = make_distributions(data, coerce_array(self._data, strategy, "strategy"))
        return make_table(
            make_distribution_columns(unmerge_distributions(mapping, data.merge_history[-1]))
        )

    def with_memory(self, k: int) -> Problem:
        """Return the problem in which each agent has `k` private memory states.

        An agent starts in the first state, observes its state at each decision, and selects the
        next state together with its action. An adversary receives no memory. If the agents already
        have memory states, their number is multiplied by `k`.

        The problem size is quadratic in `k`. For more than about 16 states, use `solve_memory`.
        """
        k = min(validation.validate_integer("k", k, 1), 2**32 - 1)
        return self if k == 1 else Problem(self._data.with_memory(k))

    def with_recall(self, agent: str | int | None = None) -> Problem:
        """Return the problem with perfect recall of all observations and actions.

        By default the whole team has one shared perfect memory, and an adversary is unchanged. With
        `agent`, which is a name or an index from 1, that agent recalls its own observations and
        actions, and all other agents are unchanged.
        """
        agent_index = None if agent is None else self._data.find_agent_index(agent, "agent")
        return Problem(self._data.with_recall(agent_index))

    def save(self, path: FilePath) -> None:
        """Write the problem to `path` atomically.

        The suffix selects the format: .txt for LiteEFG or .efg for Gambit, each optionally followed
        by .gz, or .npz. Every format preserves the agents, the payoffs, the adversary and the
        constraints. The text formats store them in comments, which other programs ignore.
        """
        write_problem(self._data, path)

    def to_polynomial(self) -> Polynomial:
        """Return the value as a polynomial, in which `x3` denotes entry 3 of a strategy."""
        require_objective(self._data)
        return to_polynomial(self._data)

    def draw(self, strategy: Strategy | None = None, *, ax: Axes | None = None) -> Figure:
        """Return a matplotlib figure of the tree or its top levels, with `strategy` on the edges.

        If the top levels would omit part of `strategy`, the strategy is drawn as a grid if the
        infosets are grid coordinates, and otherwise as a bar for each infoset. For a POMDP or a
        problem with memory, `Controller.draw` draws the strategy. A notebook displays the figure,
        and a script can call its `show` or `savefig` method.
        """
        require_objective(self._data)
        policy = None if strategy is None else coerce_strategy(self._data, strategy, "strategy")
        if isinstance(policy, ControllerData) or (
            policy is not None and self._data.controller_info
        ):
            return draw_controller(coerce_controller(self._data, policy), ax, None)
        return draw_problem(self._data, policy, ax)

    def draw_play(
        self, strategy: Strategy, decisions: int = 24, *, seed: int = 0, ax: Axes | None = None
    ) -> Figure:
        """Return a matplotlib figure of one sampled episode, as a timeline.

        For up to `decisions` decisions from the start, the figure shows the observation, the memory
        state, the action and the reward. It also shows the hidden state if the model has state
        names. An adversary follows its best response.
        """
        require_objective(self._data)
        max_decisions, seed = (
            validation.validate_integer("decisions", decisions, 1, 1000),
            validation.validate_integer("seed", seed, 0),
        )
        return draw_episode(
            sample_episode(coerce_controller(self._data, strategy), max_decisions, seed), ax
        )

    def _evaluate(self, strategy: Any) -> ArrayEvaluation:
        if is_array(strategy):
            return evaluate_array(self._data, strategy)
        require_objective(self._data)
        evaluation = evaluate_strategy(self._data, coerce_array(self._data, strategy, "strategy"))
        return ArrayEvaluation(evaluation.value, evaluation.gradient)

    @cached_property
    def _is_fully_observed(self) -> bool:
        with Progress("Checking recall") as progress:
            return self._data.native.is_fully_observed(progress)

    @cached_property
    def _recall(self) -> RecallInfo:
        return classify_recall(self._data)


def validate_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise validation.make_argument_error(
            "problem", "a Problem, such as irrs.load returns", problem
        )
    return problem


def is_fully_observed_with_imperfect_recall(problem: Problem) -> bool:
    """Return whether `problem` has imperfect recall but is fully observable, like an MDP."""
    return problem.recall != "perfect" and problem._is_fully_observed
