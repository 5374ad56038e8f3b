"""Detects a file's format, and reads the file as a `Problem`."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from irrs._api.problem import Problem
from irrs._core import ForeignFormatError, load_problem, read_pomdp_sizes
from irrs._loaders import prism
from irrs._loaders.bifxml import read_bifxml
from irrs._loaders.read_result import ReadResult
from irrs._model.problem_data import ProblemData
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_control_characters
from irrs._runtime.progress import Progress
from irrs._runtime.validation import (
    FilePath,
    Payoff,
    PlayerSelection,
    PomdpArguments,
    validate_path,
)

if TYPE_CHECKING:
    from irrs._core import _LoadedProblem

POMDP_OPTIONS = "horizon", "discount"
PRISM_OPTIONS = "objective", "constants"
UNSUPPORTED_OPTION_REASONS = {
    **dict.fromkeys(POMDP_OPTIONS, "only .pomdp and .dpomdp files support this argument"),
    **dict.fromkeys(PRISM_OPTIONS, "only PRISM and DRN files support this argument"),
    "payoff": "the file has no players to select from",
}
# The notice that is logged, and that the commands print, if players with different payoffs form one
# team.
COOPERATION_NOTICE = (
    "the players' payoffs differ, but all of them are made to cooperate for the chosen one. "
    "For what some can guarantee against another, use irrs solve --against PLAYER"
)


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `load` that follow the path."""

    payoff: Payoff = None
    normalize_chance: bool = False
    max_nodes: int | None = None
    horizon: int | None = None
    memory: int | str | None = None
    discount: float | None = None
    # `__post_init__` replaces a path with the text of the selected property.
    objective: FilePath | None = None
    constants: str | Mapping[str, object] | None = None
    # The adversary of a command. If `payoff` is None, the utility is the sum of the other players'
    # payoffs.
    against: int | str | None = None
    adversary_recall: bool | None = None
    clock: bool = True

    def __post_init__(self) -> None:
        validation.validate_payoff(self.payoff)
        validation.validate_max_nodes(self.max_nodes)
        validation.validate_bool("clock", self.clock)
        self.get_pomdp_arguments()
        if self.objective is not None:
            object.__setattr__(self, "objective", prism.read_objective(self.objective))
        prism.format_constants(self.constants)

    def get_pomdp_arguments(self) -> PomdpArguments:
        """Return the validated horizon, memory and discount for the core."""
        discount = None if self.discount is None else validation.validate_discount(self.discount)
        return PomdpArguments(
            validation.validate_horizon(self.horizon),
            validation.validate_memory(self.memory),
            discount,
        )

    def get_model_options(self) -> dict[str, object]:
        """Return the non-default options that control the conversion of a model to a problem."""
        names = "horizon", "memory", "discount", "objective", "constants"
        options = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        return options if self.clock else options | {"clock": False}

    def reject_options(self, *names: str) -> None:
        """Raise an `InputError` if one of the options `names`, unsupported by the file, is set."""
        for name in (name for name in names if getattr(self, name) is not None):
            raise InputError(UNSUPPORTED_OPTION_REASONS[name], argument=name)

    def apply_to(self, problem: Problem) -> Problem:
        """Return `problem` with the named payoff, the clock and the memory of these options."""
        if validation.is_named_payoff(self.payoff):
            problem = problem.maximize(self.payoff)
        data = problem._data.with_clock(self.clock or self.memory == "all")
        return Problem(data if self.memory is None else data.replace_memory(self.memory))


def load(
    path: FilePath,
    payoff: Payoff = None,
    normalize_chance: bool = False,
    *,
    max_nodes: int | None = None,
    horizon: int | None = None,
    clock: bool = True,
    memory: int | Literal["all"] | None = None,
    discount: float | None = None,
    objective: FilePath | None = None,
    constants: str | Mapping[str, object] | None = None,
) -> Problem:
    """Read a problem from a file, whose format is detected from its content.

    The formats are LiteEFG text, Gambit .efg, .pomdp, .dpomdp, PRISM, DRN, BIFXML and the .npz of
    irrs.

    Args:
        payoff: Several players form one team. If their payoffs differ, `payoff` selects the team's
            objective: a player number counted from 1, a list of players whose payoffs are summed,
            or "sum" for all players. For any file, it may also be an argument of
            `Problem.maximize`.
        normalize_chance: Whether to rescale the probabilities of every chance node to sum to 1.
        max_nodes: The maximum number of nodes in the unrolled tree.
        horizon: For a POMDP or Dec-POMDP: the number of steps. By default the horizon is infinite.
        clock: Whether the agent observes the step, if there is a horizon or the objective has a
            step bound. Without a clock, the agent can count steps only in its memory.
        discount: For a POMDP or Dec-POMDP: the discount factor. The default is the file's.
        memory: Each agent's number of memory states, as in `Problem.with_memory`. With "all", a
            POMDP's agents recall all their observations, which requires a horizon, and any other
            problem becomes its `with_recall`.
        objective: For a PRISM or DRN model: a property such as 'Pmax=? [F "goal"]', or the path of
            a property file. "model.props:2" selects one of several properties, by number or by
            name. A minimised property is a cost, so the utility is its negative. The constraints in
            `multi(...)` become the problem's constraints, and the model's rewards become additional
            payoffs.
        constants: For a PRISM model: the values of its undefined constants, such as "N=4,p=0.1".
    """
    name = validate_path(path)
    options = ReadOptions(
        payoff=payoff,
        normalize_chance=normalize_chance,
        max_nodes=max_nodes,
        horizon=horizon,
        memory=memory,
        discount=discount,
        objective=objective,
        constants=constants,
        clock=clock,
    )
    return read_problem(name, name, options)


@contextmanager
def file_error_context(name: str) -> Iterator[None]:
    """Re-raise an `InputError` or `OSError` as an `InputError` with the location `name`."""
    try:
        yield
    except InputError as error:
        raise error.with_location(escape_control_characters(name)) from None
    except OSError as error:
        raise InputError(str(error), location=escape_control_characters(name)) from None


def _read_native_format(path: str, options: ReadOptions, progress: Progress) -> ReadResult:
    """Read a file that `load_problem` supports, or raise `ForeignFormatError`."""

    def load_for_players(players: PlayerSelection | None) -> _LoadedProblem:
        normalize_chance = bool(options.normalize_chance)
        max_nodes = validation.validate_max_nodes(options.max_nodes)
        return load_problem(
            path, players, normalize_chance, max_nodes, options.get_pomdp_arguments(), progress
        )

    adversary = options.against
    if adversary is None or options.payoff is not None:
        loaded = load_for_players(validation.validate_payoff(options.payoff))
    else:
        if isinstance(adversary, str):
            data = ProblemData(
                load_for_players(PlayerSelection([0], is_complement=True))["problem"]
            )
            adversary = data.find_agent_index(adversary, "adversary") + 1
        loaded = load_for_players(
            PlayerSelection(
                [validation.validate_integer("adversary", adversary, 1)], is_complement=True
            )
        )
    problem = Problem(ProblemData(loaded["problem"]))
    forces_cooperation = loaded["has_distinct_payoffs"] and adversary is None
    if forces_cooperation and len({infoset.agent for infoset in problem.infosets}) > 1:
        logging.getLogger("irrs").info(COOPERATION_NOTICE)
    return ReadResult(problem, loaded["warnings"])


def _read_any_format(path: str, options: ReadOptions, progress: Progress) -> ReadResult:
    normalize = bool(options.normalize_chance)
    max_nodes = validation.validate_max_nodes(options.max_nodes)
    try:
        result = _read_native_format(path, options, progress)
    except ForeignFormatError as error:
        format_name, content = error.args
    else:
        options.reject_options(*PRISM_OPTIONS)
        return result
    options.reject_options(
        *POMDP_OPTIONS, *([] if validation.is_named_payoff(options.payoff) else ["payoff"])
    )
    if format_name == "XML":
        options.reject_options(*PRISM_OPTIONS)
        return read_bifxml(content, normalize, max_nodes)
    objective = str(options.objective or "")
    return prism.read_model(content, objective, options.constants, options.clock, max_nodes)


def read_problem(path: str, name: str, options: ReadOptions) -> Problem:
    """Read `path` as `load` does, with `name` as the file's name in messages."""
    with file_error_context(name), Progress(f"Reading {name}") as progress:
        problem, warning_messages = _read_any_format(path, options, progress)
        problem = options.apply_to(problem)
    for message in warning_messages:
        warnings.warn(f"{escape_control_characters(name)}: {message}", stacklevel=3)
    return problem


def read_model_sizes(
    path: str, name: str, options: ReadOptions
) -> dict[str, int | list[int]] | None:
    """Return a model's state, action and observation counts, or None for other files.

    For a team, the action and observation counts are lists with an entry per agent.
    """
    with file_error_context(name), Progress(f"Reading {name}") as progress:
        try:
            sizes = read_pomdp_sizes(path, bool(options.normalize_chance), progress)
        except ForeignFormatError as error:
            format_name, content = error.args
            return (
                None
                if format_name == "XML"
                else dict(prism.measure_model(content, options.constants))
            )
    if sizes is None:
        return None

    def unwrap_single(counts: list[int]) -> int | list[int]:
        return counts if len(counts) > 1 else counts[0]

    return {
        "states": sizes["state_count"],
        "actions": unwrap_single(sizes["action_counts"]),
        "observations": unwrap_single(sizes["observation_counts"]),
    }
