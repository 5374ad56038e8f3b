"""Solves a two-player zero-sum OpenSpiel game with HiGHS, as a sequence-form linear program.

With realisation plans x and y, the payoff matrix A and the flow constraints E x = e and F y = f,
the value is max f'v subject to F'v <= A'x, E x = e and x >= 0 (Koller, Megiddo and von Stengel).
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import block_array, coo_array, dok_array


class InfosetSequences(NamedTuple):
    parent: int
    # One sequence for each action.
    children: range


@dataclass
class Sequences:
    """One player's sequences. Index 0 is the empty sequence."""

    count: int = 1
    infosets: dict[str, InfosetSequences] = field(default_factory=dict)

    def get_or_add(self, name: str, parent: int, action_count: int) -> range:
        if name not in self.infosets:
            self.infosets[name] = InfosetSequences(
                parent, range(self.count, self.count + action_count)
            )
            self.count += action_count
        return self.infosets[name].children

    def build_flow_matrix(self) -> Any:
        matrix = dok_array((len(self.infosets) + 1, self.count))
        matrix[0, 0] = 1
        for row, (parent, children) in enumerate(self.infosets.values(), 1):
            matrix[row, parent] = -1
            matrix[row, children.start : children.stop] = 1
        return matrix.tocsr()


def build_linear_program(game: Any) -> dict[str, Any]:
    """Return the arguments of `linprog`. The variables are x followed by v."""
    players = Sequences(), Sequences()
    leaves = []
    stack = [(game.new_initial_state(), 1.0, [0, 0])]
    while stack:
        state, probability, last_sequences = stack.pop()
        if state.is_terminal():
            leaves.append((probability * state.returns()[0], *last_sequences))
        elif state.is_chance_node():
            stack += [
                (state.child(action), probability * edge_probability, last_sequences)
                for action, edge_probability in state.chance_outcomes()
            ]
        else:
            player_index, actions = state.current_player(), state.legal_actions()
            name = state.information_state_string()
            children = players[player_index].get_or_add(
                name, last_sequences[player_index], len(actions)
            )
            for action, child in zip(actions, children, strict=True):
                next_sequences = [
                    *last_sequences[:player_index],
                    child,
                    *last_sequences[player_index + 1 :],
                ]
                stack.append((state.child(action), probability, next_sequences))
    payoffs, rows, columns = zip(*leaves, strict=True)
    payoff_matrix = coo_array((payoffs, (rows, columns)), [player.count for player in players])
    team_flow, adversary_flow = (player.build_flow_matrix() for player in players)
    constraints = block_array([[team_flow, None], [-payoff_matrix.T, adversary_flow.T]]).tocsr()
    equality_count, plan_length = team_flow.shape
    variables = np.arange(constraints.shape[1])
    return {
        "c": -1.0 * (variables == plan_length),
        "A_eq": constraints[:equality_count],
        "b_eq": 1.0 * (np.arange(equality_count) == 0),
        "A_ub": constraints[equality_count:],
        "b_ub": np.zeros(players[1].count),
        "bounds": [(0 if index < plan_length else None, None) for index in variables],
    }


def solve_linear_program(program: dict[str, Any]) -> float:
    """Return the first player's value."""
    return float(-linprog(**program, method="highs").fun)
