"""Converts nodes to a `Problem`, in time linear in the number of distinct nodes."""

from collections.abc import Callable, Hashable
from typing import NamedTuple
from weakref import WeakKeyDictionary

from irrs._api.problem import Problem
from irrs._builders.nodes import Goto, InnerNode, Leaf, Node, Reward, Subtree, coerce_node
from irrs._builders.reward_table import RewardTable
from irrs._core import GraphBuilder, TreeBuilder
from irrs._model.problem_data import ProblemData
from irrs._runtime import validation
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_surrogates
from irrs._runtime.progress import Progress

# A reward and a target, in the core's encoding. A float target is a leaf's payoff, a non-negative
# integer is a node index, and ~k is the state with index k.
type Edge = tuple[float, float | int]

type AgentOf = Callable[[str], object]

PROGRESS_INTERVAL_NODES = 2**12
MAX_STATE_NAME_LENGTH = 200


class InfosetEntry(NamedTuple):
    infoset_index: int
    # In the order of the infoset's first node.
    actions: tuple[str, ...]


class LabelRegistry:
    """Interns action sets by their labels, and infosets and agents by their names."""

    def __init__(
        self, core_builder: TreeBuilder | GraphBuilder, agent_of: AgentOf | None = None
    ) -> None:
        if agent_of is not None and not callable(agent_of):
            raise validation.make_argument_error(
                "agent_of", "a function from an infoset's name to its agent's", agent_of
            )
        self._core_builder = core_builder
        self._agent_of = agent_of
        self.agent_indices: dict[str, int] = {}
        self._action_sets: dict[tuple[str, ...], int] = {}
        self._infosets: dict[str, InfosetEntry] = {}

    def intern_action_set(self, actions: tuple[str, ...]) -> int:
        if actions not in self._action_sets:
            self._action_sets[actions] = self._core_builder.add_action_set(actions)
        return self._action_sets[actions]

    def intern_agent(self, name: str) -> int:
        if name not in self.agent_indices:
            self._core_builder.add_agent(name)
        return self.agent_indices.setdefault(name, len(self.agent_indices))

    def _resolve_agent(self, infoset: str) -> int:
        if self._agent_of is None:
            return 0
        try:
            name = self._agent_of(infoset)
        except Exception as error:
            error.add_note(f"Raised by agent_of({infoset!r}).")
            raise
        if name is None or not str(name).strip():
            raise validation.make_argument_error(f"agent_of({infoset!r})", "an agent's name", name)
        return self.intern_agent(escape_surrogates(name))

    def intern_infoset(self, name: str, actions: tuple[str, ...]) -> InfosetEntry:
        """Return the entry of the infoset `name`, adding it with `actions` if it is new."""
        if name not in self._infosets:
            infoset_index = self._core_builder.add_infoset(
                name, self.intern_action_set(actions), self._resolve_agent(name)
            )
            self._infosets[name] = InfosetEntry(infoset_index, actions)
        expected_actions = self._infosets[name].actions
        if actions != expected_actions and sorted(actions) != sorted(expected_actions):
            raise InputError(
                f"infoset {name!r}: its nodes' actions differ, {expected_actions} and {actions}"
            )
        return self._infosets[name]


def _reject_goto(state: Hashable) -> int:
    raise InputError(f"goto({state!r}) requires a step function; use explore instead of build")


class ProblemBuilder:
    """Adds each distinct node to the core once. `get_state_index` indexes the `goto` states."""

    def __init__(
        self,
        title: str,
        progress: Progress,
        get_state_index: Callable[[Hashable], int] = _reject_goto,
        agent_of: AgentOf | None = None,
    ) -> None:
        self.graph_builder = GraphBuilder(title)
        self.labels = LabelRegistry(self.graph_builder, agent_of)
        self.reward_table = RewardTable(self.graph_builder)
        self._progress = progress
        self._get_state_index = get_state_index
        # The keys are weak, so a finished step's nodes are freed unless the user references them.
        self._node_indices: WeakKeyDictionary[Node, int] = WeakKeyDictionary()

    def _make_edge(self, node: Node) -> Edge:
        amount = 0.0
        if isinstance(node, Reward):
            amount, node = self.reward_table.encode(node.amount), node.node
        if isinstance(node, Leaf):
            return amount, self.reward_table.encode(node.payoff)
        if isinstance(node, Goto):
            return amount, ~self._get_state_index(node.state)
        return amount, self._node_indices[node]

    def _add_inner_node(self, node: InnerNode) -> None:
        edges = [self._make_edge(child) for child in node.children]
        if node.infoset is None:
            node_index = self.graph_builder.add_chance(
                self.labels.intern_action_set(node.actions), edges, node.probabilities
            )
        else:
            infoset_index, action_order = self.labels.intern_infoset(node.infoset, node.actions)
            if action_order != node.actions:
                edge_by_action = dict(zip(node.actions, edges, strict=True))
                edges = [edge_by_action[action] for action in action_order]
            node_index = self.graph_builder.add_decision(infoset_index, edges)
        self._node_indices[node] = node_index
        if node_index % PROGRESS_INTERVAL_NODES == 0:
            self._progress(node_index)

    def add_state(self, root: Node, state_name: str | None = None) -> None:
        """Add the next state in index order, with all nodes that `root` reaches in its step."""
        self.add_nodes(root, state_name)
        self.graph_builder.add_state(self._make_edge(root))

    def add_nodes(self, root: Node, state_name: str | None) -> None:
        """Add the nodes that `root` reaches, and label the new ones with `state_name`."""
        # A node's infoset and payoff names are registered in pre-order, and the node is added in
        # post-order.
        stack = [(root, False)]
        while stack:
            node, is_expanded = stack.pop()
            if isinstance(node, Reward):
                if isinstance(node.amount, dict):
                    self.reward_table.declare(node.amount)
                    self.reward_table.leading_names.update(node.inner_leading_names)
                node = node.node
            if not isinstance(node, InnerNode):
                if isinstance(node, Leaf) and isinstance(node.payoff, dict):
                    self.reward_table.declare(node.payoff)
                continue
            if is_expanded:
                self._add_inner_node(node)
            elif node not in self._node_indices:
                if node.infoset is not None:
                    self.labels.intern_infoset(node.infoset, node.actions)
                stack.append((node, True))
                stack.extend((child, False) for child in reversed(node.children))
        self.graph_builder.set_state_name(state_name and state_name[:MAX_STATE_NAME_LENGTH])

    def finish(
        self, max_nodes: int | None, horizon: int | None = None, discount: float = 1.0
    ) -> Problem:
        payoff_spec = self.reward_table.get_payoff_spec(self.labels.agent_indices)
        native = self.graph_builder.finish(
            horizon, discount, payoff_spec, max_nodes, self._progress
        )
        return Problem(ProblemData(native))


def build(
    root: Subtree, title: str = "", *, agent_of: AgentOf | None = None, max_nodes: int | None = None
) -> Problem:
    """Return the problem whose root node is `root`.

    Infosets are ordered by first occurrence. A node with several parents is stored once.
    `max_nodes` is the maximum number of nodes in the unrolled tree. `agent_of` is a function from
    an infoset's name to its agent's name. By default there is one agent.
    """
    max_nodes = validation.validate_max_nodes(max_nodes)
    with Progress("Building") as progress:
        builder = ProblemBuilder(str(title), progress, agent_of=agent_of)
        builder.add_state(coerce_node("root", root))
        return builder.finish(max_nodes)
