"""Decision making under imperfect recall: problems, fast first-order solvers and proved optima."""

from irrs import _pickle_migration, bench, examples, generate, suite
from irrs._api.answers.answer import Answer
from irrs._api.answers.frontier import Frontier
from irrs._api.answers.guarantee import Guarantee
from irrs._api.answers.proof import Proof
from irrs._api.answers.result import Result
from irrs._api.answers.tradeoff import Tradeoff
from irrs._api.controller import Controller
from irrs._api.optimizer import Optimizer
from irrs._api.player import Player
from irrs._api.problem import Problem
from irrs._api.solve.global_search import solve_global
from irrs._api.solve.local_search import solve
from irrs._api.solve.memory_search import solve_memory
from irrs._api.solve.tradeoff_search import solve_tradeoff
from irrs._builders.builder import build
from irrs._builders.explore import explore
from irrs._builders.nodes import Node, chance, decision, goto, leaf, reward
from irrs._builders.polynomial import from_polynomial
from irrs._builders.pomdp import from_pomdp
from irrs._builders.worst_of import worst_of
from irrs._core import VERSION as _VERSION, SolverError
from irrs._interop.gymnasium import from_gymnasium
from irrs._interop.openspiel import from_openspiel, to_openspiel
from irrs._interop.pyagrum import from_pyagrum
from irrs._interop.storm import from_storm
from irrs._loaders.load import load
from irrs._model.polynomial import Polynomial
from irrs._model.problem_data import Infoset
from irrs._model.recall import Witness
from irrs._runtime.errors import InputError
from irrs._solvers.methods import (
    PGD,
    PRM,
    RM,
    AMSGrad,
    Auto,
    Method,
    OptGD,
    PRMPlus,
    RMPlus,
    RMPlusLazy,
)

__version__ = _VERSION

__all__ = [
    "PGD",
    "PRM",
    "RM",
    "AMSGrad",
    "Answer",
    "Auto",
    "Controller",
    "Frontier",
    "Guarantee",
    "Infoset",
    "InputError",
    "Method",
    "Node",
    "OptGD",
    "Optimizer",
    "PRMPlus",
    "Player",
    "Polynomial",
    "Problem",
    "Proof",
    "RMPlus",
    "RMPlusLazy",
    "Result",
    "SolverError",
    "Tradeoff",
    "Witness",
    "bench",
    "build",
    "chance",
    "decision",
    "examples",
    "explore",
    "from_gymnasium",
    "from_openspiel",
    "from_polynomial",
    "from_pomdp",
    "from_pyagrum",
    "from_storm",
    "generate",
    "goto",
    "leaf",
    "load",
    "reward",
    "solve",
    "solve_global",
    "solve_memory",
    "solve_tradeoff",
    "suite",
    "to_openspiel",
    "worst_of",
]

# A pickle refers to a class by its `__module__`, which must therefore be the public module.
for _name in __all__:
    if isinstance(_member := globals()[_name], type):
        _member.__module__ = __name__
_pickle_migration.register_release_0_4_modules()
