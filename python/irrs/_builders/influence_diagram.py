"""Constructs a `Problem` from an influence diagram, in which a decision observes only its parents.

The variables are assigned in a topological order. A state holds the values of the live variables:
the assigned variables that are parents of an unassigned one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from irrs._api.problem import Problem
from irrs._builders.explore import MAX_STATES, explore
from irrs._builders.nodes import PROBABILITY_SUM_TOLERANCE, Subtree, chance, decision, goto, reward
from irrs._core import MAX_PAYOFF
from irrs._model.problem_data import Floats
from irrs._runtime.errors import InputError, Suggestion


@dataclass(frozen=True)
class Variable:
    name: str
    kind: Literal["chance", "decision", "utility"]
    values: tuple[str, ...]
    parents: tuple[str, ...]
    # Indexed by the parents' values and then the variable's value. Empty for a decision.
    table: Floats
    # For each entry of `table`, its number of printed decimals. None if it was not read from text.
    decimals: Floats | None = None


def _format_assignment(
    variables: dict[str, Variable], names: tuple[str, ...], value_indices: Any
) -> str:
    pairs = zip(names, value_indices, strict=True)
    return ", ".join(f"{name}={variables[name].values[index]}" for name, index in pairs)


def _make_row_error(variable: Variable, variables: dict[str, Variable], row: Any) -> InputError:
    condition = f" given {_format_assignment(variables, variable.parents, row)}" if row else ""
    entries = variable.table[row]
    message = f"variable {variable.name!r}{condition}: needs "
    if variable.kind == "utility":
        return InputError(f"{message}a finite number within ±{MAX_PAYOFF:g}, not {entries[0]}")
    message += f"probabilities that sum to 1, not {entries.tolist()}"
    if variable.decimals is not None and entries.min() >= 0 and 0 < entries.max() < math.inf:
        return InputError(
            message, suggestions=[Suggestion("normalize_chance", effect="rescales them")]
        )
    return InputError(message)


def _find_invalid_sums(variable: Variable, sums: Floats, exponent: int) -> NDArray[np.bool_]:
    """Return a mask of the nonzero `sums` that differ from `10**exponent` beyond rounding."""
    tolerance = np.full(sums.shape, PROBABILITY_SUM_TOLERANCE)
    if variable.decimals is not None:
        decimals = variable.decimals + exponent
        is_rounded = (variable.table > 0) & (decimals >= 2)
        bounds = np.where(is_rounded, 0.5 * 0.1 ** np.clip(decimals, 2, 20), 0)
        tolerance = np.maximum(tolerance, bounds.sum(axis=-1))
    return np.asarray((sums != 0) & (abs(sums / 10**exponent - 1) > 1.001 * tolerance))


def _validate_table(variable: Variable, variables: dict[str, Variable], normalize: bool) -> None:
    """Validate the table of `variable`, and normalise a chance variable's rows in place.

    The row of an unreachable parent assignment may be all zeros.
    """
    table = variable.table
    with np.errstate(over="ignore", invalid="ignore"):
        sums = table.sum(axis=-1)
    is_invalid = ~np.isfinite(sums)
    if variable.kind == "chance":
        is_invalid |= (table < 0).any(axis=-1)
        is_percentages = not _find_invalid_sums(variable, sums, 2).any()
        if not (normalize or is_percentages):
            is_invalid |= _find_invalid_sums(variable, sums, 0)
    else:
        is_invalid |= abs(sums) > MAX_PAYOFF
    if is_invalid.any():
        row = np.unravel_index(np.argmax(is_invalid), is_invalid.shape)
        raise _make_row_error(variable, variables, row)
    if variable.kind == "chance":
        table /= np.where(sums > 0, sums, 1)[..., None]


def _iterate_ancestors_first(
    variables: dict[str, Variable], targets: list[str], depths: dict[str, int]
) -> Iterator[str]:
    """Yield `targets` and their ancestors in topological order, with roots as late as possible."""
    visited = set()
    stack = [(name, False) for name in reversed(targets)]
    while stack:
        name, is_expanded = stack.pop()
        if is_expanded:
            yield name
        elif name not in visited:
            visited.add(name)
            stack.append((name, True))
            stack.extend(
                (parent, False)
                for parent in sorted(variables[name].parents, key=depths.__getitem__)
            )


def _iterate_live_variables(
    variables: dict[str, Variable], order: list[str]
) -> Iterator[tuple[str, ...]]:
    """Yield the live variables before each variable in `order`, and after the last."""
    last_use_index = {
        parent: index for index, name in enumerate(order) for parent in variables[name].parents
    }
    live_variables: tuple[str, ...] = ()
    for index, name in enumerate(order):
        yield live_variables
        live_variables = tuple(
            candidate
            for candidate in (*live_variables, name)
            if last_use_index.get(candidate, -1) > index
        )
    yield live_variables


def _bound_state_count(variables: dict[str, Variable], order: list[str]) -> float:
    """Return an upper bound on the state count of `order`, or infinity above `MAX_STATES**3`."""
    state_count = 0
    for live_variables in _iterate_live_variables(variables, order):
        state_count += math.prod(len(variables[name].values) for name in live_variables)
        if state_count > MAX_STATES**3:
            return math.inf
    return state_count


def _choose_variable_order(variables: dict[str, Variable]) -> list[str]:
    """Return the variable order with the smaller state bound among two candidates.

    One candidate proceeds level by level, which suits chains, and the other path by path.
    `variables` must be in topological order. Variables that no utility or decision depends on are
    omitted.
    """
    depths: dict[str, int] = {}
    # A union-find forest of the connected components, which must not interleave in the order.
    representatives = {name: name for name in variables}

    def find_representative(name: str) -> str:
        while representatives[name] != name:
            representatives[name] = representatives[representatives[name]]
            name = representatives[name]
        return name

    for name, variable in variables.items():
        depths[name] = 1 + max((depths[parent] for parent in variable.parents), default=0)
        for parent in variable.parents:
            representatives[find_representative(name)] = find_representative(parent)
    targets = [name for name, variable in variables.items() if variable.kind != "chance"]
    by_level = sorted(targets, key=lambda name: (find_representative(name), depths[name]))
    orders = [
        list(_iterate_ancestors_first(variables, target_order, depths))
        for target_order in (by_level, by_level[::-1])
    ]
    return min(orders, key=lambda order: _bound_state_count(variables, order))


def _check_state_count(variables: dict[str, Variable], order: list[str]) -> None:
    """Raise an `InputError` before exploration if `order` has more than `MAX_STATES` states.

    The count enumerates the reachable assignments of the live variables, vectorised over NumPy
    arrays.
    """
    if _bound_state_count(variables, order) <= MAX_STATES:
        return
    assignments: dict[str, NDArray[np.int32]] = {}
    assignment_count, state_count = 1, 0
    for name, live_variables in zip(
        order, list(_iterate_live_variables(variables, order))[1:], strict=True
    ):
        variable = variables[name]
        state_count += assignment_count * (variable.kind != "utility")
        if state_count > MAX_STATES or assignment_count * len(variable.values) > 20 * MAX_STATES:
            raise _make_state_limit_error(variables, order)
        is_reachable = np.ones((assignment_count, len(variable.values)), bool)
        if variable.kind == "chance":
            is_reachable &= (
                variable.table[tuple(assignments[parent] for parent in variable.parents)] > 0
            )
        rows, values = np.nonzero(is_reachable)
        may_merge = len(live_variables) < len(assignments) + (variable.kind != "utility")
        assignments = {
            live_name: assignments[live_name][rows]
            if live_name != name
            else values.astype(np.int32)
            for live_name in live_variables
        }
        assignment_count = len(rows)
        if may_merge:
            hashes = np.zeros(assignment_count, np.uint64)
            for column in assignments.values():
                # A hash collision only lowers the count, and `explore` enforces the exact limit.
                hashes = hashes * np.uint64(0x9E3779B97F4A7C15) + column.astype(np.uint64)
            unique_rows = np.unique(hashes, return_index=True)[1]
            assignments = {
                live_name: column[unique_rows] for live_name, column in assignments.items()
            }
            assignment_count = len(unique_rows)


def _make_state_limit_error(variables: dict[str, Variable], order: list[str]) -> InputError:
    state_bound = _bound_state_count(variables, order)
    count_text = (
        f"about {state_bound:.2g}" if math.isfinite(state_bound) else f"over {MAX_STATES**3:.0e}"
    )
    return InputError(
        f"the diagram requires {count_text} states, which exceeds the limit of {MAX_STATES:,}"
    )


def build_diagram_problem(
    variables: dict[str, Variable], normalize: bool, max_nodes: int | None
) -> Problem:
    """Return the problem for `variables`, which must be in topological order."""
    for variable in variables.values():
        if variable.kind != "decision":
            _validate_table(variable, variables, normalize)
    order = _choose_variable_order(variables)
    _check_state_count(variables, order)
    live_variables = list(_iterate_live_variables(variables, order))

    def make_successor(index: int, assignment: dict[str, int]) -> Subtree:
        """Return the rewards of the utilities from `index` on, followed by the next variable."""
        rewards = {}
        while index < len(order) and (variable := variables[order[index]]).kind == "utility":
            rewards[variable.name] = variable.table[
                (*(assignment[parent] for parent in variable.parents), 0)
            ]
            index += 1
        if index == len(order):
            return rewards
        return reward(rewards, goto((index, *(assignment[name] for name in live_variables[index]))))

    def expand_state(state: tuple[int, ...]) -> Subtree:
        index, *values = state
        if not order or variables[order[index]].kind == "utility":
            return make_successor(index, {})
        variable = variables[order[index]]
        assignment = dict(zip(live_variables[index], values, strict=True))
        parent_values = tuple(assignment[parent] for parent in variable.parents)
        successors = {
            label: make_successor(index + 1, assignment | {variable.name: value_index})
            for value_index, label in enumerate(variable.values)
        }
        if variable.kind == "chance":
            if not variable.table[parent_values].any():
                raise _make_row_error(variable, variables, parent_values)
            outcomes = zip(successors.items(), variable.table[parent_values].tolist(), strict=True)
            return chance(
                {
                    f"{variable.name}={label}": (probability, node)
                    for (label, node), probability in outcomes
                    if probability > 0
                }
            )
        assignment_text = _format_assignment(variables, variable.parents, parent_values)
        return decision(
            f"{variable.name} | {assignment_text}" if parent_values else variable.name, successors
        )

    try:
        problem = explore(expand_state, (0,), title="Influence diagram", max_nodes=max_nodes)
    except InputError as error:
        if "max_states" in str(error):
            raise _make_state_limit_error(variables, order) from None
        raise (error.__cause__ or error) from None
    return problem.maximize(dict.fromkeys(problem.payoffs, 1.0))
