"""Generators for the paper's three problem families, and for the phantom games.

A seed produces the same problem on every machine. Simulation, detection and phantom problems are
graphs, which store each state once, and a random problem is a tree. A generator rejects a problem
that would not fit in memory, or whose unrolled tree would exceed `max_nodes`.
"""

import functools
import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from numbers import Integral, Real
from typing import Any, Literal

from irrs._api.problem import Problem
from irrs._core import Family, generate_phantom
from irrs._model.problem_data import ProblemData
from irrs._runtime import validation
from irrs._runtime.progress import Progress

__all__ = ["Gnm", "Gnp", "Grid", "detection", "phantom", "random", "simulation"]

_MAX_DEPTH = 100_000
_MAX_ACTIONS = 1_000
_BOARD_GAMES = "tic-tac-toe", "hex"


def _make_generator[**P](make_family: Callable[P, Family]) -> Callable[P, Problem]:
    """Wrap `make_family`, which returns a `Family`, in a function that generates the problem.

    `make_family` passes its arguments by name to the core, which validates them. `inspect.unwrap`
    returns `make_family`, for counting nodes without building.
    """

    @functools.wraps(make_family)
    def generate(*args: P.args, **kwargs: P.kwargs) -> Problem:
        with Progress("Generating") as progress:
            return Problem(ProblemData(make_family(*args, **kwargs).generate(progress)))

    signature = inspect.signature(make_family).replace(return_annotation=Problem)
    vars(generate)["__signature__"] = signature
    return generate


@_make_generator
def simulation(
    scenarios: int = 1,
    tests: int = 2,
    deployments: int = 1,
    *,
    test_probability: float = 0.7,
    redeploy_probability: float = 0.7,
    good: float | Sequence[float] | None = None,
    bad: float | Sequence[float] | None = None,
    good_range: tuple[float, float] = (0.1, 0.3),
    bad_range: tuple[float, float] = (1.0, 10.0),
    screening_payoff: float = 0.0,
    published: bool = False,
    seed: int = 0,
    max_nodes: int | None = None,
) -> Family:
    """Generate a problem whose agent cannot distinguish a test from deployment.

    In each test or deployment, the agent chooses between a good and a bad action.

    Args:
        scenarios: The number of scenarios, each of which is one infoset.
        tests: The maximum number of tests. The bad action in a test ends the episode with
            `screening_payoff`.
        deployments: The maximum number of deployments. There is at least one, and their payoffs are
            summed.
        test_probability: The probability of one more test.
        redeploy_probability: The probability of one more deployment.
        good, bad: The reward of each action in deployment: one number, or one per scenario. By
            default the rewards are sampled uniformly from `good_range` and `bad_range`.
        published: Whether to build the construction used for the paper's results, instead of the
            one in its text.
    """
    parameters = dict(locals())
    for name in ("good", "bad"):
        if isinstance(parameters[name], Real):
            parameters[name] = [parameters[name]] * validation.validate_integer(
                "scenarios", scenarios, 1, 1000
            )
    return Family.simulation(parameters)


@dataclass(frozen=True)
class Grid:
    """A rectangular grid."""

    rows: int
    columns: int


@dataclass(frozen=True)
class Gnp:
    """A random graph on `n` vertices, each edge present with probability `p`."""

    n: int
    p: float


@dataclass(frozen=True)
class Gnm:
    """A random graph with `n` vertices and `m` edges."""

    n: int
    m: int


def _get_graph_parameters(graph: Any) -> dict[str, Any]:
    if isinstance(graph, Grid | Gnp | Gnm):
        return asdict(graph)
    vertex_indices: dict[Hashable, int] = {}
    if hasattr(graph, "nodes") and hasattr(graph, "edges"):
        # Isolated vertices of a networkx graph are kept. Edge directions and self-loops are
        # irrelevant to the subgroup shapes.
        vertex_indices = {vertex: index for index, vertex in enumerate(graph.nodes)}
        graph = [(source, target) for source, target in graph.edges() if source != target]
    try:
        edges = [
            (
                vertex_indices.setdefault(source, len(vertex_indices)),
                vertex_indices.setdefault(target, len(vertex_indices)),
            )
            for source, target in graph
        ]
    except TypeError, ValueError:
        raise validation.make_argument_error(
            "graph", "a Grid, Gnp, Gnm, networkx graph or list of edges", graph
        ) from None
    return {"vertices": [str(vertex) for vertex in vertex_indices], "edges": edges}


@_make_generator
def detection(
    graph: Grid | Gnp | Gnm | Iterable[Any] = Grid(3, 3),
    rounds: int = 2,
    *,
    subgroups: int | tuple[int, int] | Sequence[tuple[str, int, float]] = 2,
    placements: int | None = None,
    shapes: Sequence[str] = ("line", "cycle", "clique", "star"),
    sizes: tuple[int, int] = (2, 4),
    values: tuple[int, int] = (1, 10),
    seed: int = 0,
    max_nodes: int | None = None,
) -> Family:
    """Generate a problem whose agent searches a graph for hidden subgroups and forgets its misses.

    Args:
        graph: A `Grid`, `Gnp` or `Gnm`, a networkx graph, or a list of edges.
        rounds: The maximum number of vertices that the agent selects.
        subgroups: A list of (shape, size, value), or the number of subgroups that each placement
            samples uniformly from `shapes`, `sizes` and `values`: a count, or (minimum, maximum).
            Ranges are inclusive. A star of size s has s + 1 vertices.
        placements: The number of distinct placements at the chance node. The default is all
            placements of listed subgroups, or 4 placements of sampled subgroups.
    """
    parameters = dict(locals()) | _get_graph_parameters(graph)
    is_range = isinstance(subgroups, tuple | list) and [
        isinstance(bound, Integral) for bound in subgroups
    ] == [True, True]
    if isinstance(subgroups, Integral) or is_range:
        parameters["count"] = _validate_range("subgroups", subgroups, 1, 2**63 - 1)
        parameters["placements"] = 4 if placements is None else placements
    elif isinstance(subgroups, Iterable) and not isinstance(subgroups, str):
        parameters["subgroups"] = [
            tuple(subgroup) if isinstance(subgroup, list) else subgroup for subgroup in subgroups
        ]
    return Family.detection(parameters)


def _validate_range(argument_name: str, value: Any, minimum: int, maximum: int) -> tuple[int, int]:
    pair = (value, value) if isinstance(value, Integral) else value
    if not isinstance(pair, Sequence) or len(pair) != 2:
        raise validation.make_argument_error(
            argument_name, "an integer or a pair (low, high)", value
        )
    low = validation.validate_integer(argument_name, pair[0], minimum, maximum)
    return low, validation.validate_integer(f"{argument_name} (upper bound)", pair[1], low, maximum)


def _make_count_weights(argument_name: str, value: object) -> list[tuple[int, float]]:
    if isinstance(value, Mapping):
        return list(value.items())
    minimum, maximum = _validate_range(argument_name, value, 1, _MAX_ACTIONS)
    return [(count, 1.0) for count in range(minimum, maximum + 1)]


@_make_generator
def random(
    depth: int | tuple[int, int] = (4, 8),
    *,
    leaf_probabilities: Sequence[float] | None = None,
    actions: int | tuple[int, int] | Mapping[int, float] = (3, 5),
    chance_actions: int | tuple[int, int] | Mapping[int, float] | None = None,
    chance_probability: float = 0.2,
    infoset_size: Literal["power", "log"] | int = "power",
    infoset_factor: float = 1.0,
    infoset_exponent: float = 0.66,
    infoset_spread: float = 0.2,
    payoffs: tuple[float, float] = (0.0, 1.0),
    published: bool = False,
    seed: int = 0,
    max_nodes: int | None = None,
) -> Family:
    """Generate a random tree whose decision nodes are randomly partitioned into infosets.

    Args:
        depth: (lo, hi). A node at depth d ≥ lo is a leaf with probability (d + 1 - lo) / (hi + 1 -
            lo).
        leaf_probabilities: Explicit leaf probabilities, indexed by depth. Deeper nodes are leaves.
        actions, chance_actions: The number of children: a count, a range (minimum, maximum) that is
            sampled uniformly, or a mapping from counts to weights. `chance_actions` defaults to
            `actions`.
        chance_probability: The fraction of inner nodes that are chance nodes.
        infoset_size: The number of nodes in an infoset, for a total of D decision nodes: "power"
            for `infoset_factor * D**infoset_exponent`, "log" for `infoset_factor * log2(D)`, both
            varied by up to the fraction `infoset_spread`; or an exact number.
        payoffs: The range from which payoffs are sampled uniformly.
        published: Whether each chance node has missing mass, as in the instances used for the
            paper's results.
    """
    parameters = dict(locals())
    if leaf_probabilities is None:
        min_depth, max_depth = _validate_range("depth", depth, 0, _MAX_DEPTH)
        parameters["leaf_probabilities"] = [
            max(level + 1 - min_depth, 0) / (max_depth + 1 - min_depth)
            for level in range(max_depth)
        ]
    parameters["actions"] = _make_count_weights("actions", actions)
    chance_actions = actions if chance_actions is None else chance_actions
    parameters["chance_actions"] = _make_count_weights("chance_actions", chance_actions)
    return Family.random(parameters)


def phantom(
    game: Literal["tic-tac-toe", "hex"],
    rows: int = 3,
    columns: int = 3,
    *,
    abrupt: bool = False,
    payoff: int = 1,
) -> Problem:
    """Generate phantom tic-tac-toe or Dark Hex, with each player's observed board as infoset.

    A player observes their own marks, and the opponent's marks that they have collided with. The
    payoff is 1 for a win and -1 for a loss. Call `against(2, recall=True)` to play as player 1. The
    names of infosets and actions are those of `from_openspiel` with `infoset="observation"`.

    Args:
        game: In "tic-tac-toe", three marks in a line win. In "hex", player 1 connects the first row
            to the last, and player 2 the first column to the last.
        rows, columns: The board has at most 26 cells, and its graph must fit in memory.
        abrupt: Whether a player who collides with a mark loses the turn, instead of moving again.
        payoff: The player whose payoff is the utility, 1 or 2.
    """
    if not isinstance(game, str) or game not in _BOARD_GAMES:
        raise validation.make_unknown_name_error("game", game, _BOARD_GAMES)
    board_shape = (
        validation.validate_integer("rows", rows, 1),
        validation.validate_integer("columns", columns, 1),
    )
    first_player_win_payoff = (
        1.0 if validation.validate_integer("payoff", payoff, 1, 2) == 1 else -1.0
    )
    with Progress("Generating") as progress:
        return Problem(
            ProblemData(
                generate_phantom(
                    game == "hex",
                    *board_shape,
                    validation.validate_bool("abrupt", abrupt),
                    first_player_win_payoff,
                    progress,
                )
            )
        )
