from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any, Literal, Protocol, Self, TypedDict, final, type_check_only

import numpy as np
from numpy.typing import NDArray

__all__ = [
    "MAX_PAYOFF",
    "RELATIVE_OPTIMALITY_TOLERANCE",
    "SUPPORTED_OBJECTIVES",
    "VERSION",
    "Controller",
    "Family",
    "ForeignFormatError",
    "GraphBuilder",
    "Problem",
    "SolverError",
    "TreeBuilder",
    "check_method",
    "check_tree_size",
    "check_writable",
    "combine_problems",
    "compute_beliefs",
    "compute_controller_beliefs",
    "compute_edt_gap",
    "compute_guarantee",
    "compute_player_weights",
    "compute_response",
    "compute_utility",
    "convert_storm_arrays",
    "find_property_spans",
    "fix_infosets",
    "from_archive",
    "from_pomdp",
    "generate_phantom",
    "get_free_bytes",
    "get_instruction_set",
    "get_payoffs",
    "load_problem",
    "maximize",
    "measure_prism",
    "read_pomdp_sizes",
    "read_prism",
    "sample_trace",
    "select_property",
    "set_disabled_heuristics",
    "simulate",
    "simulate_against",
    "solve",
    "solve_global",
    "solve_memory",
    "solve_tradeoff",
    "subject_to",
    "with_memory",
    "with_recall",
    "without_clock",
    "without_memory",
    "write_atomically",
]

type _Floats = NDArray[np.float64]
type _ProgressCallback = Callable[[int, float | None, float | None], None]
# The structs in rust/python/src document the fields of the following tuples and classes.
type _EdgeRecord = tuple[float, float | int]
type _ChoiceRecord = tuple[int, int, int, int, float]
type _Episodes = list[tuple[list[float], int]]
type _LabelledStep = tuple[int | None, str]

@type_check_only
class _Beliefs(TypedDict):
    history_nodes: list[tuple[int, _LabelledStep]]
    final_histories: list[tuple[int, float, bool]]

@type_check_only
class _ControllerBeliefs(TypedDict):
    state_visits: list[tuple[str, float]] | None
    histories: _Beliefs

@type_check_only
class _Decision(TypedDict):
    state: str | None
    infoset: int
    memory: int
    action: int
    reward: float

@type_check_only
class _EpisodeTrace(TypedDict):
    decisions: list[_Decision]
    has_terminated: bool

@type_check_only
class _EdtGap(TypedDict):
    gain: float
    timed_out_count: int
    stalled_count: int

@type_check_only
class _Component(TypedDict):
    problem: Problem
    infosets: Sequence[int]
    action_orders: Sequence[int]

@type_check_only
class _CombinedLabels(TypedDict):
    title: str
    agents: Sequence[str]
    action_sets: Sequence[Sequence[str]]
    infosets: Sequence[tuple[str, int, int]]

@type_check_only
class _WorstCase(TypedDict):
    x: _Floats
    value: float
    is_exact: bool

@type_check_only
class _ResponseHistory(TypedDict):
    parent_index: int
    infoset: int
    action: int
    reach_probability: float

@type_check_only
class _MethodParameters(TypedDict):
    algorithm: str
    learning_rate: float
    beta1: float
    beta2: float

@type_check_only
class _Run(TypedDict):
    method_index: int
    start_index: int
    x: _Floats
    status: str
    is_exact: bool
    trace: _Floats

@type_check_only
class _LocalSolution(TypedDict):
    runs: list[_Run]
    is_interrupted: bool

@type_check_only
class _GlobalSolution(TypedDict):
    x: _Floats
    value: float
    is_exact: bool
    bound: float
    status: str

@type_check_only
class _FrontierEntry(TypedDict):
    controller: Controller
    value: float
    is_exact: bool
    elapsed_seconds: float
    search_seconds: float

@type_check_only
class _Frontier(TypedDict):
    entries: list[_FrontierEntry]
    bound: float
    status: str

@type_check_only
class _TradeoffPoint(TypedDict):
    controller: Controller
    total: float
    value: float
    bound: float

@type_check_only
class _TradeoffBound(TypedDict):
    total: float
    bound: float

@type_check_only
class _TradeoffCurve(TypedDict):
    points: list[_TradeoffPoint]
    bounds: list[_TradeoffBound]
    status: str

@type_check_only
class _LoadedProblem(TypedDict):
    problem: Problem
    warnings: list[str]
    has_distinct_payoffs: bool

@type_check_only
class _PomdpSizes(TypedDict):
    state_count: int
    action_counts: list[int]
    observation_counts: list[int]

@type_check_only
class _PomdpInput(TypedDict):
    transitions: _Floats
    observations: _Floats
    rewards: _Floats
    start: _Floats
    first_observations: _Floats
    terminal_states: Sequence[int]
    action_names: Sequence[str]
    state_names: Sequence[str]
    observation_names: Sequence[str]
    payoff_names: Sequence[str]

@type_check_only
class _ReweightedProblem(TypedDict):
    problem: Problem | None
    unbounded_cycle: str | None

@type_check_only
class _PrismConstraint(TypedDict):
    payoff_name: str
    lower_bound: float | None
    upper_bound: float | None

@type_check_only
class _PrismTask(TypedDict):
    problem: Problem
    constraints: list[_PrismConstraint]
    second_objective: str | None
    warnings: list[str]

@type_check_only
class _Witness(TypedDict):
    infoset: int
    histories: list[list[_LabelledStep]]

@type_check_only
class _RecallInfo(TypedDict):
    kind: Literal["perfect", "imperfect", "absentminded"]
    witness: _Witness | None

@type_check_only
class _NodeInfo(TypedDict):
    infoset: int | None
    payoff: float | None
    actions: list[str]
    probabilities: list[float]

@type_check_only
class _ControllerInfo(TypedDict):
    pomdp_agent_count: int
    horizon: int | None
    state_count: int | None
    is_cost: bool

@type_check_only
class _TreeStatistics(TypedDict):
    decision_count: float
    chance_count: float
    leaf_count: float
    depth: float

@type_check_only
class _Sequences(TypedDict):
    parents: NDArray[np.uint32]
    actions: NDArray[np.uint32]
    coefficients: _Floats

@type_check_only
class _Evaluation(TypedDict):
    value: float
    gradient: _Floats
    gap: float

@type_check_only
class _BatchEvaluation(TypedDict):
    values: _Floats
    gradients: _Floats

@type_check_only
class _ValueAndGradient(TypedDict):
    value: float
    gradient: _Floats

@type_check_only
class _PlayerSelection(Protocol):
    @property
    def players(self) -> Sequence[int]: ...
    @property
    def is_complement(self) -> bool: ...

@type_check_only
class _PomdpArguments(Protocol):
    @property
    def horizon(self) -> int | None: ...
    @property
    def memory(self) -> int | None: ...
    @property
    def discount(self) -> float | None: ...

@type_check_only
class _RunLimits(Protocol):
    @property
    def tolerance(self) -> float: ...
    @property
    def max_iterations(self) -> int: ...
    @property
    def time_limit(self) -> float: ...

@type_check_only
class _ControllerSearchOptions(Protocol):
    @property
    def max_states(self) -> int: ...
    @property
    def tolerance(self) -> float: ...
    @property
    def time_limit(self) -> float: ...
    @property
    def threads(self) -> int | None: ...

@type_check_only
class _ConstraintInfo(TypedDict):
    payoff_index: int
    at_least: float
    at_most: float
    relaxed_at_least: float
    relaxed_at_most: float

@type_check_only
class _PayoffInfo(TypedDict):
    names: list[str]
    weights: list[float]
    constraints: list[_ConstraintInfo]
    is_objective_ambiguous: bool
    is_objective_inferred: bool
    second_objective_index: int | None

@type_check_only
class _PayoffSpec(Protocol):
    @property
    def names(self) -> Sequence[str]: ...
    @property
    def weights(self) -> Sequence[float] | None: ...
    @property
    def has_unnamed(self) -> bool: ...

MAX_PAYOFF: float
RELATIVE_OPTIMALITY_TOLERANCE: float
SUPPORTED_OBJECTIVES: str
VERSION: str

class SolverError(RuntimeError): ...
class ForeignFormatError(ValueError): ...

@final
class Problem:
    @property
    def title(self) -> str: ...
    @property
    def num_nodes(self) -> float: ...
    @property
    def stored_nodes(self) -> int: ...
    @property
    def has_cycles(self) -> bool: ...
    @property
    def num_actions(self) -> int: ...
    @property
    def adversary(self) -> int | None: ...
    @property
    def adversary_recall(self) -> bool | None: ...
    def against(self, adversary: int | None, recall: bool | None) -> Problem: ...
    def with_second_objective(self, payoff_index: int) -> Problem: ...
    def can_recall_help(
        self, agent: int, team_has_memory: bool, progress: _ProgressCallback
    ) -> bool: ...
    def find_parent_actions(
        self, agent: int, progress: _ProgressCallback
    ) -> list[int | None] | None: ...
    def is_team_markov(self, adversary: int, progress: _ProgressCallback) -> bool: ...
    def shares_model(self, other: Problem) -> bool: ...
    def has_perfect_recall(self, agent: int, progress: _ProgressCallback) -> bool: ...
    @property
    def controller_info(self) -> _ControllerInfo | None: ...
    @property
    def agents(self) -> list[str]: ...
    def list_observations(self) -> list[tuple[int, str]]: ...
    def compute_visits(self, x: _Floats, progress: _ProgressCallback) -> _Floats: ...
    def compute_action_values(self, x: _Floats, progress: _ProgressCallback) -> _Floats: ...
    def is_fully_observed(self, progress: _ProgressCallback) -> bool: ...
    def has_penalties(self, progress: _ProgressCallback) -> bool: ...
    def count_actions(self) -> NDArray[np.int64]: ...
    def list_infosets(self) -> list[tuple[str, int, int]]: ...
    def list_action_sets(self) -> list[list[str]]: ...
    def compute_fingerprint(self, progress: _ProgressCallback) -> str: ...
    def compute_payoff_range(self) -> tuple[float, float]: ...
    def compute_statistics(self, progress: _ProgressCallback) -> _TreeStatistics: ...
    def classify_recall(self, progress: _ProgressCallback) -> _RecallInfo: ...
    def collect_top_nodes(
        self, max_count: int, max_depth: int, progress: _ProgressCallback
    ) -> list[_NodeInfo]: ...
    def get_edge_reward(self, actions: Sequence[int]) -> float: ...
    def compute_sequences(self, progress: _ProgressCallback) -> _Sequences: ...
    def compile(self, progress: _ProgressCallback) -> int: ...
    def sample_strategy(self, seed: int) -> _Floats: ...
    def evaluate(self, x: _Floats, progress: _ProgressCallback) -> _Evaluation: ...
    @property
    def max_nodes(self) -> int | None: ...
    def evaluate_many(self, xs: _Floats, progress: _ProgressCallback) -> _BatchEvaluation: ...
    def to_archive(self, progress: _ProgressCallback) -> bytes: ...
    def to_tree(self, progress: _ProgressCallback) -> Problem: ...
    def compute_reference_gradient(self, x: _Floats) -> _ValueAndGradient: ...
    def save(self, path: str | PathLike[str], progress: _ProgressCallback) -> None: ...

@final
class Controller:
    def __new__(cls, base: Problem, choices: Sequence[_ChoiceRecord]) -> Self: ...
    @staticmethod
    def from_strategy(problem: Problem, x: _Floats, progress: _ProgressCallback) -> Controller: ...
    @staticmethod
    def from_mixture(
        base: Problem,
        controllers: Sequence[Controller],
        weights: Sequence[float],
        progress: _ProgressCallback,
    ) -> Controller: ...
    def to_strategy(self, problem: Problem, progress: _ProgressCallback) -> _Floats: ...
    def list_choices(self) -> list[_ChoiceRecord]: ...
    def count_states(self, base: Problem) -> list[int]: ...
    def minimize(
        self, base: Problem, complete: bool, progress: _ProgressCallback
    ) -> Controller: ...
    def with_agent_strategy(
        self, base: Problem, agent: int, x: _Floats, progress: _ProgressCallback
    ) -> Controller: ...
    def derandomize(self, base: Problem, progress: _ProgressCallback) -> Controller: ...
    def compute_value(self, base: Problem, progress: _ProgressCallback) -> float: ...
    def compute_rule_statistics(
        self, base: Problem, progress: _ProgressCallback
    ) -> list[tuple[float, float]]: ...
    def simulate(
        self, base: Problem, episode_count: int, seed: int, progress: _ProgressCallback
    ) -> _Episodes: ...

@final
class TreeBuilder:
    def __new__(cls, title: str, players: _PlayerSelection | None) -> Self: ...
    def add_action_set(self, labels: Sequence[str]) -> int: ...
    def add_agent(self, name: str) -> None: ...
    def add_infoset(self, name: str, action_set: int, agent: int) -> int: ...
    def push_leaf(self, payoffs: Sequence[float]) -> None: ...
    def push_chance(self, action_set: int, probabilities: Sequence[float]) -> None: ...
    def push_decision(self, infoset: int) -> None: ...
    def finish(self, payoff_names: Sequence[str]) -> Problem: ...

@final
class GraphBuilder:
    def __new__(cls, title: str) -> Self: ...
    def add_action_set(self, labels: Sequence[str]) -> int: ...
    def add_agent(self, name: str) -> None: ...
    def add_infoset(self, name: str, action_set: int, agent: int) -> int: ...
    def freeze_infoset_order(self) -> None: ...
    def show_step(self) -> None: ...
    def set_state_name(self, name: str | None) -> None: ...
    def mark_as_pomdp(self, is_cost: bool) -> None: ...
    def add_decision(self, infoset: int, edges: Sequence[_EdgeRecord]) -> int: ...
    def add_chance(
        self, action_set: int, edges: Sequence[_EdgeRecord], probabilities: Sequence[float]
    ) -> int: ...
    def add_state(self, entry_edge: _EdgeRecord) -> None: ...
    def intern_rewards(self, rewards: Sequence[tuple[int, float]]) -> float: ...
    def finish(
        self,
        horizon: int | None,
        discount: float,
        payoffs: _PayoffSpec,
        max_nodes: int | None,
        progress: _ProgressCallback,
    ) -> Problem: ...

@final
class Family:
    @staticmethod
    def simulation(parameters: dict[str, Any]) -> Family: ...
    @staticmethod
    def detection(parameters: dict[str, Any]) -> Family: ...
    @staticmethod
    def random(parameters: dict[str, Any]) -> Family: ...
    def count_nodes(self, progress: _ProgressCallback) -> float: ...
    def generate(self, progress: _ProgressCallback) -> Problem: ...

def get_free_bytes() -> float: ...
def from_archive(content: bytes, max_nodes: int | None, progress: _ProgressCallback) -> Problem: ...
def compute_beliefs(
    problem: Problem, x: _Floats, infoset: int, progress: _ProgressCallback
) -> _Beliefs: ...
def fix_infosets(
    problem: Problem, x: _Floats, is_fixed: Sequence[bool], progress: _ProgressCallback
) -> Problem: ...
def combine_problems(
    components: Sequence[_Component],
    labels: _CombinedLabels,
    selector_infoset: int | None,
    progress: _ProgressCallback,
) -> Problem: ...
def compute_controller_beliefs(
    base: Problem,
    controller: Controller,
    is_selected: Sequence[bool],
    memory: int | None,
    progress: _ProgressCallback,
) -> _ControllerBeliefs: ...
def sample_trace(
    base: Problem,
    controller: Controller,
    max_decisions: int,
    seed: int,
    progress: _ProgressCallback,
) -> _EpisodeTrace: ...
def without_clock(problem: Problem, progress: _ProgressCallback) -> Problem: ...
def with_recall(problem: Problem, agent: int | None, progress: _ProgressCallback) -> Problem: ...
def with_memory(problem: Problem, state_count: int, progress: _ProgressCallback) -> Problem: ...
def without_memory(problem: Problem, progress: _ProgressCallback) -> Problem: ...
def simulate(
    problem: Problem, x: _Floats, episode_count: int, seed: int, progress: _ProgressCallback
) -> _Episodes: ...
def compute_edt_gap(
    problem: Problem, x: _Floats, time_limit: float, progress: _ProgressCallback
) -> _EdtGap: ...
def set_disabled_heuristics(names: Sequence[str]) -> None: ...
def get_instruction_set() -> str: ...
def check_tree_size(node_count: float, max_nodes: int | None) -> None: ...
def check_method(parameters: _MethodParameters) -> None: ...
def load_problem(
    path: str | PathLike[str],
    players: _PlayerSelection | None,
    normalize_chance: bool,
    max_nodes: int | None,
    pomdp_arguments: _PomdpArguments,
    progress: _ProgressCallback,
) -> _LoadedProblem: ...
def check_writable(path: str | PathLike[str]) -> None: ...
def write_atomically(path: str | PathLike[str], content: bytes) -> None: ...
def read_pomdp_sizes(
    path: str | PathLike[str], normalize_chance: bool, progress: _ProgressCallback
) -> _PomdpSizes | None: ...
def from_pomdp(
    pomdp: _PomdpInput, arguments: _PomdpArguments, progress: _ProgressCallback
) -> Problem: ...
def solve(
    problem: Problem,
    methods: Sequence[_MethodParameters],
    starts: _Floats | Sequence[int],
    limits: _RunLimits,
    race: bool,
    threads: int | None,
    progress: _ProgressCallback,
) -> _LocalSolution: ...
def solve_global(
    problem: Problem,
    start: _Floats | None,
    tolerance: float,
    time_limit: float,
    threads: int | None,
    progress: _ProgressCallback,
) -> _GlobalSolution: ...
def compute_guarantee(
    problem: Problem, policy: _Floats | Controller, time_limit: float, progress: _ProgressCallback
) -> _WorstCase: ...
def compute_response(
    problem: Problem, policy: _Floats | Controller, time_limit: float, progress: _ProgressCallback
) -> list[_ResponseHistory]: ...
def simulate_against(
    problem: Problem,
    policy: _Floats | Controller,
    episode_count: int,
    seed: int,
    progress: _ProgressCallback,
) -> _Episodes: ...
def solve_memory(
    base: Problem,
    options: _ControllerSearchOptions,
    initial_controllers: Sequence[Controller],
    progress: _ProgressCallback,
) -> _Frontier: ...
def solve_tradeoff(
    base: Problem, payoff_index: int, options: _ControllerSearchOptions, progress: _ProgressCallback
) -> list[_TradeoffCurve]: ...
def get_payoffs(problem: Problem) -> _PayoffInfo: ...
def maximize(
    problem: Problem, weights: Sequence[float], progress: _ProgressCallback
) -> _ReweightedProblem: ...
def subject_to(
    problem: Problem,
    payoff_index: int,
    lower_bound: float,
    upper_bound: float,
    progress: _ProgressCallback,
) -> Problem: ...
def compute_player_weights(player_count: int, players: _PlayerSelection | None) -> list[float]: ...
def compute_utility(payoffs: Sequence[float], players: _PlayerSelection | None) -> float: ...
def generate_phantom(
    is_hex: bool,
    rows: int,
    columns: int,
    abrupt: bool,
    first_player_win_payoff: float,
    progress: _ProgressCallback,
) -> Problem: ...
def read_prism(
    content: bytes,
    objective: str,
    constants: str,
    shows_step: bool,
    max_nodes: int | None,
    progress: _ProgressCallback,
) -> _PrismTask: ...
def measure_prism(
    content: bytes, constants: str, progress: _ProgressCallback
) -> dict[str, int]: ...
def convert_storm_arrays(
    arrays: object, objective: str, progress: _ProgressCallback
) -> _PrismTask: ...
def select_property(content: bytes, selector: str | None) -> str: ...
def find_property_spans(text: str) -> list[tuple[int, int]]: ...
