"""Opens the pickles of release 0.4, which name that release's private modules, classes and fields.

To find a class, `pickle` imports its module, and so imports `irrs` first. `irrs` then registers a
shim for each of those modules. The shims convert each old state to a state of version 1.
All strings in this module are stored data.
"""

import math
import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

from irrs._api.answers.answer import Answer
from irrs._api.answers.tradeoff import Tradeoff
from irrs._api.controller import Controller
from irrs._api.optimizer import Optimizer
from irrs._api.player import Player
from irrs._api.problem import Problem
from irrs._builders import nodes
from irrs._model.controllers.rules import Rule
from irrs._model.polynomial import Polynomial
from irrs._model.problem_data import Infoset
from irrs._model.recall import Witness
from irrs._runtime.pickling import State
from irrs._solvers import methods
from irrs.bench._experiment import Experiment
from irrs.bench._result_set import Results


class _Record:
    """Holds the attributes of an object whose class no longer exists."""


class _TradeoffPoint(NamedTuple):
    controller: Controller
    total: float
    value: float
    bound: float


class _RewardNode(nodes.Reward):
    """A node whose state lacks the last field of `Reward`."""

    __slots__ = ()

    def __setstate__(self, field_values: list[Any]) -> None:
        nodes.Reward.__init__(self, *field_values)


def _restore_object(public_class: type, state: State, instance: Any = None) -> Any:
    """Restores the version 1 `state` in `instance`, or in a new object."""
    instance = _Record() if instance is None else instance
    instance.__class__ = public_class
    instance.__setstate__({"version": 1, **state})
    return instance


def _make_stand_in(public_class: type, convert_state: Callable[[State], State]) -> type:
    """Returns a class whose unpickled instances become instances of `public_class`."""

    class StandIn:
        def __setstate__(self, old_state: State) -> None:
            _restore_object(public_class, convert_state(old_state), self)

    return StandIn


def _convert_problem(
    archive: bytes, max_nodes: int | None, origins: tuple[dict[str, str], ...] = ()
) -> State:
    return {
        "archive": archive,
        "max_nodes": max_nodes,
        "merge_history": origins,
        "coarsened_agents": [],
    }


def _restore_problem(*arguments: Any) -> Any:
    return _restore_object(Problem, {"problem": _convert_problem(*arguments)})


def _restore_controller(problem: State, choices: list[Any], value: float | None) -> Any:
    return _restore_object(Controller, {"problem": problem, "choices": choices, "value": value})


def _restore_loaded_controller(file: _Record) -> Any:
    rows = [
        {"location": vars(row)["place"], "cells": vars(row)["cells"]} for row in vars(file)["rows"]
    ]
    return _restore_object(Controller, {"file": vars(file) | {"rows": rows}})


def _convert_answer(kind: str, old_state: State) -> State:
    # These defaults were class attributes, which a pickle does not contain.
    state: State = {"kind": kind, "bound": math.inf, "status": "evaluated", "message": ""}
    state |= {key: value for key, value in old_state.items() if not key.startswith("_")}
    state["problem"] = old_state["_base" if kind == "frontier" else "_problem"]._data
    if "_runs" in old_state:
        state["runs"] = [{"is_exact": True} | vars(run) for run in old_state["_runs"]]
    if "_controller" in old_state:
        state["controller"] = old_state["_controller"]._data.to_state()
    if kind == "frontier":
        search_times = old_state.get("_searched") or [0.0] * len(old_state["_found"])
        state["entries"] = [
            {
                "controller": controller._data.to_state(),
                "elapsed_seconds": elapsed_seconds,
                "search_seconds": search_seconds,
            }
            for (controller, elapsed_seconds), search_seconds in zip(
                old_state["_found"], search_times, strict=True
            )
        ]
    return state


def _convert_tradeoff(old_state: State) -> State:
    points = [
        point._asdict() | {"controller": point.controller._data.to_state()}
        for point in old_state["_points"]
    ]
    return {
        "problem": old_state["_base"]._data,
        "name": old_state["name"],
        "points": points,
        "bounds": [{"total": total, "bound": bound} for total, bound in old_state["_bounds"]],
        "status": old_state["status"],
        "max_states": old_state["_most"],
        "tolerance": old_state["_tol"],
        "threads": old_state["_threads"],
    }


def _convert_player(old_state: State) -> State:
    rules = [
        rule._asdict()
        for rules_by_observation in old_state["_rules"].values()
        for choices in rules_by_observation.values()
        for rule in choices
    ]
    return {
        "rules": rules,
        "horizon": old_state["_horizon"],
        "otherwise": old_state["_otherwise"],
        "random_state": old_state["_random"].getstate(),
        "step": old_state["_step"],
        "memory": old_state["_memory"],
    }


def _convert_results(old_state: State) -> State:
    return {
        "directory": str(old_state["folder"]),
        "settings": old_state["settings"],
        "recorded_jobs": old_state["_finished"],
        "unfinished_jobs": old_state["_unfinished"],
    }


def _make_answer_stand_in(kind: str) -> type:
    return _make_stand_in(Answer, partial(_convert_answer, kind))


def _restore_keyed_policy(*arguments: Any) -> Any:
    from irrs._interop.openspiel.keyed_policy import KeyedPolicy

    return KeyedPolicy(*arguments)


def _import_style_member(old_name: str) -> object:
    """Resolves a figure's names on first use, so that `import irrs` does not load matplotlib."""
    new_names = {"Picture": "StandaloneFigure", "_power_of_ten": "_format_power_of_ten"}
    if old_name not in new_names:
        raise AttributeError(old_name)
    from irrs._plotting import style

    return getattr(style, new_names[old_name])


_METHOD_NAMES = "Auto", "RM", "RMPlus", "RMPlusLazy", "PRM", "PRMPlus", "PGD", "OptGD", "AMSGrad"
# For each module of release 0.4, the replacement of each name that its pickles can contain.
_RELEASE_0_4_MODULES: dict[str, dict[str, object]] = {
    "irrs._model.controller": {
        "_unpickle": _restore_controller,
        "_Loaded": _restore_loaded_controller,
    },
    "irrs._model.controller.player": {"Player": _make_stand_in(Player, _convert_player)},
    "irrs._model.controller.rules": {"Rule": Rule},
    "irrs._model.polynomial": {"Polynomial": Polynomial},
    "irrs._model.problem": {"_unpickle": _restore_problem},
    "irrs._model.recall": {"Witness": Witness},
    "irrs._model.saved": {"Named": _Record, "Row": _Record},
    "irrs._model.simplices": {"Infoset": Infoset, "unpacked": _convert_problem},
    "irrs._solvers.maxmin": {
        "Guarantee": _make_answer_stand_in("guarantee"),
        "ControllerGuarantee": _make_answer_stand_in("controller_guarantee"),
    },
    "irrs._solvers.memory": {"Frontier": _make_answer_stand_in("frontier")},
    "irrs._solvers.methods": {name: getattr(methods, name) for name in _METHOD_NAMES},
    "irrs._solvers.optimizer": {"Optimizer": Optimizer},
    "irrs._solvers.proof": {
        "Proof": _make_answer_stand_in("proof"),
        "ProvedGuarantee": _make_answer_stand_in("proved_guarantee"),
    },
    "irrs._solvers.result": {
        "Result": _make_answer_stand_in("result"),
        "ClimbedGuarantee": _make_answer_stand_in("local_guarantee"),
        "Run": _Record,
    },
    "irrs._solvers.tradeoff": {
        "Tradeoff": _make_stand_in(Tradeoff, _convert_tradeoff),
        "Point": _TradeoffPoint,
    },
    "irrs._sources.nodes": {
        "End": nodes.Leaf,
        "Branching": nodes.InnerNode,
        "Reward": _RewardNode,
        "Goto": nodes.Goto,
    },
    "irrs._sources.openspiel.keyed_policy": {"KeyedPolicy": _restore_keyed_policy},
    "irrs._views.style": {"__getattr__": _import_style_member},
    "irrs.bench._experiment": {"Experiment": Experiment},
    "irrs.bench._results": {"Results": _make_stand_in(Results, _convert_results)},
    "irrs.bench._store": {"Store": _Record},
}


def register_release_0_4_modules() -> None:
    """Adds the shim modules, with their packages, to `sys.modules`.

    A current module with the name of an old one must have been imported already. Only its missing
    names are added.
    """
    for module_name, members in _RELEASE_0_4_MODULES.items():
        name = module_name
        while name not in sys.modules:
            sys.modules[name] = ModuleType(name)
            name = name.rpartition(".")[0]
        for member_name, member in members.items():
            vars(sys.modules[module_name]).setdefault(member_name, member)
