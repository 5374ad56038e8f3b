"""The definition of an experiment, and its expansion into jobs."""

import dataclasses
import itertools
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, cast

from irrs import suite
from irrs._api.optimizer import OptimizerFactory, get_optimizer_name, is_optimizer
from irrs._api.problem import Problem
from irrs._api.solve.global_search import GLOBAL_SOLVERS
from irrs._instances.catalog import (
    find_canonical_name,
    get_instance_spec,
    get_nominal_size,
    parse_max_nodes,
    parse_size,
)
from irrs._instances.generator_spec import GENERATOR_NAMES, GeneratorSpec
from irrs._instances.settings_file import is_settings_file, read_settings_spec
from irrs._instances.size_search import find_nearest_instance
from irrs._loaders.load import POMDP_OPTIONS, PRISM_OPTIONS, ReadOptions, file_error_context
from irrs._runtime import validation
from irrs._runtime.decoding import decode_utf8
from irrs._runtime.errors import InputError
from irrs._runtime.formatting import make_unique_labels
from irrs._runtime.validation import FilePath, validate_path
from irrs._solvers import methods
from irrs._solvers.methods import PGD, AMSGrad, Method, OptGD
from irrs._solvers.runs import StoppingCriteria
from irrs.bench._instance import InMemoryProblem, Instance, ProblemFile
from irrs.bench._job import BOUNDING_METHODS, Job, MethodGroup


class _ExperimentProtocol(NamedTuple):
    methods: tuple[str, ...]
    # In seconds, for one method on one instance.
    time_limit: float


PAPER_METHODS = ("pgd", "optgd", "ams", "rm", "rm+", "prm", "prm+")
PROTOCOLS = {
    "quick": _ExperimentProtocol(PAPER_METHODS, time_limit=20.0),
    "paper": _ExperimentProtocol(("gurobi", *PAPER_METHODS), time_limit=120.0),
}
LEARNING_RATES = (1.0, 0.1, 0.01, 0.001)
BETA1_VALUES = (0.8, 0.9, 0.99)
BETA2_VALUES = (0.99, 0.999, 0.9999)
PARAMETER_GRIDS: dict[str, tuple[Method, ...]] = {
    "pgd": tuple(map(PGD, LEARNING_RATES)),
    "optgd": tuple(map(OptGD, LEARNING_RATES)),
    "ams": tuple(
        itertools.starmap(
            AMSGrad, itertools.product(LEARNING_RATES[:3], BETA1_VALUES, BETA2_VALUES)
        )
    ),
}


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """The methods and instances of an experiment. By default, all 61 suite instances are used.

    Args:
        protocol: "quick" runs one setting of each method. "paper" runs the paper's grids of
            settings for pgd, optgd and ams, and adds Gurobi.
        instances: Names from the suite, problem files, .yaml settings of the paper's original
            generators, or `Problem` objects, which are named by their titles.
        family: "sim", "det" or "rand".
        nodes: A size such as "23m". If no named instance has that size, generator parameters that
            approximate it are searched for.
        max_nodes: Named instances above this size are excluded, and other problems are rejected.
        methods: Names, `Method` objects, `Optimizer` subclasses, or the global solvers "irrs",
            "gurobi" and "scip", or "memory" for `solve_memory`.
            `functools.partial(Hedge, rate=0.1)` sets the parameters of a class.
        time_limit: Wall-clock seconds for all settings and seeds of one method on one instance;
            by default 20 for "quick" and 120 for "paper".
        full_grid: Run every setting to completion, instead of stopping those that lose the race.
        seeds, tol, max_iter: As in `irrs.solve`.
        payoff, normalize_chance, horizon, clock, memory, discount, objective, constants: As in
            `irrs.load`.
    """

    protocol: Literal["quick", "paper"] = "quick"
    instances: Sequence[FilePath | Problem] = ()
    family: Literal["sim", "det", "rand"] | None = None
    nodes: int | str | None = None
    max_nodes: int | str | None = None
    methods: Sequence[str | Method | OptimizerFactory] | None = None
    seeds: int | Sequence[int] = 12
    tol: float = 1e-6
    max_iter: int = 6000
    time_limit: float | None = None
    full_grid: bool = False
    payoff: validation.Payoff = None
    normalize_chance: bool = False
    horizon: int | None = None
    memory: int | Literal["all"] | None = None
    discount: float | None = None
    objective: FilePath | None = None
    constants: str | Mapping[str, object] | None = None
    clock: bool = True

    def __post_init__(self) -> None:
        if self.protocol not in list(PROTOCOLS):
            raise validation.make_unknown_name_error("protocol", self.protocol, PROTOCOLS)
        if self.family not in [None, *GENERATOR_NAMES]:
            raise validation.make_unknown_name_error("family", self.family, GENERATOR_NAMES)
        for name, sequence in ("instances", self.instances), ("methods", self.methods or ()):
            if isinstance(sequence, str) or not isinstance(sequence, Sequence):
                raise validation.make_argument_error(name, "a list", sequence)
        for name in "full_grid", "normalize_chance":
            if not isinstance(getattr(self, name), bool):
                raise validation.make_argument_error(name, "true or false", getattr(self, name))
        _make_read_options(self)
        validation.validate_seeds(self.seeds)
        make_stopping_criteria(self)
        list_method_groups(self)

    @classmethod
    def from_toml(cls, path: FilePath) -> Self:
        """Return the experiment whose arguments are the keys of the TOML file at `path`.

        Relative paths in the file are resolved against the file's directory.
        """
        file = Path(validate_path(path))
        try:
            config = tomllib.loads(decode_utf8(file.read_bytes()))
            if not config:
                raise InputError("the file has no keys")
            valid_keys = [field.name for field in dataclasses.fields(cls)]
            if unknown_keys := [key for key in config if key not in valid_keys]:
                raise validation.make_unknown_name_error("key", unknown_keys[0], valid_keys)
            if "[" not in str(config.get("objective", "[")):
                config["objective"] = file.parent / validate_path(config["objective"])
            experiment = cls(**config)
            instances = [
                find_canonical_name(instance) or file.parent / validate_path(cast(str, instance))
                for instance in experiment.instances
            ]
        except InputError as error:
            raise error.with_location(str(file)) from None
        except (OSError, ValueError, RecursionError) as error:
            raise InputError(str(getattr(error, "strerror", error)), location=str(file)) from None
        return dataclasses.replace(experiment, instances=instances)


def _make_read_options(experiment: Experiment) -> ReadOptions:
    return ReadOptions(
        payoff=experiment.payoff,
        normalize_chance=experiment.normalize_chance,
        max_nodes=parse_max_nodes(experiment.max_nodes),
        horizon=experiment.horizon,
        memory=experiment.memory,
        discount=experiment.discount,
        objective=experiment.objective,
        constants=experiment.constants,
        clock=experiment.clock,
    )


def make_stopping_criteria(experiment: Experiment) -> StoppingCriteria:
    time_limit = (
        PROTOCOLS[experiment.protocol].time_limit
        if experiment.time_limit is None
        else experiment.time_limit
    )
    tol = validation.validate_number("tol", experiment.tol, 0)
    max_iter = validation.validate_integer("max_iter", experiment.max_iter, 1)
    return StoppingCriteria(tol, max_iter, validation.validate_time_limit(time_limit))


def _make_method_group(experiment: Experiment, method: object) -> MethodGroup:
    if is_optimizer(method):
        factory = cast(OptimizerFactory, method)
        optimizer_name = get_optimizer_name(factory)
        if optimizer_name in (*GLOBAL_SOLVERS, *methods.METHOD_CLASSES):
            raise InputError(
                f"the name {optimizer_name} is reserved for a built-in method", argument="methods"
            )
        return MethodGroup(optimizer_name, optimizer=factory)
    name = method.strip().lower() if isinstance(method, str) else None
    if name in BOUNDING_METHODS:
        return MethodGroup(name)
    if experiment.protocol == "paper" and name in PARAMETER_GRIDS:
        return MethodGroup(name, PARAMETER_GRIDS[name])
    setting = methods.parse_method(method, extra_names=BOUNDING_METHODS)
    return MethodGroup(name if name in methods.METHOD_CLASSES else setting.name, (setting,))


def list_method_groups(experiment: Experiment) -> list[MethodGroup]:
    selected_methods = (
        PROTOCOLS[experiment.protocol].methods if experiment.methods is None else experiment.methods
    )
    groups = [_make_method_group(experiment, method) for method in selected_methods]
    # Distinct classes from one factory function have the same name, so each gets a unique suffix.
    names = make_unique_labels(group.name for group in groups)
    optimizers = [group.optimizer for group in groups if group.optimizer]
    if len(set(map(id, optimizers))) == len(optimizers):
        groups = [
            dataclasses.replace(group, name=name) if group.optimizer else group
            for group, name in zip(groups, names, strict=True)
        ]
    if not groups or len({group.name for group in groups}) < len(groups):
        raise validation.make_argument_error(
            "methods", "one or more methods with distinct names", [group.name for group in groups]
        )
    return groups


def _make_file_source(path: str, options: ReadOptions) -> GeneratorSpec | ProblemFile:
    if not is_settings_file(path):
        return ProblemFile.from_path(path, options)
    spec = read_settings_spec(path)
    if options.max_nodes is not None:
        spec.arguments["max_nodes"] = options.max_nodes
    return spec


def list_instances(experiment: Experiment) -> list[Instance]:
    max_nodes = parse_max_nodes(experiment.max_nodes)
    selected_instances = list(experiment.instances)
    families = [experiment.family] if experiment.family else list(GENERATOR_NAMES)
    suite_names = [name for name in suite.names() if name.lower().partition("-")[0] in families]
    instances: dict[str, Instance] = {}
    if experiment.nodes is not None:
        size = parse_size(experiment.nodes)
        matching_names = [name for name in suite_names if get_nominal_size(name) == size]
        selected_instances += matching_names
        for family in families if not matching_names else ():
            name, spec = find_nearest_instance(family, size, max_nodes)
            instances[name] = Instance(name, spec)
    elif experiment.family or not selected_instances:
        selected_instances += suite_names
    problems = [entry for entry in selected_instances if isinstance(entry, Problem)]
    titles = iter(
        make_unique_labels(problem._data.native.title or "Problem" for problem in problems)
    )
    for entry in selected_instances:
        if isinstance(entry, Problem):
            name = next(titles)
            name = name if name not in instances else f"{name} (given)"
            instances[name] = Instance(name, InMemoryProblem(entry))
            continue
        if canonical_name := find_canonical_name(entry):
            if max_nodes is None or get_nominal_size(canonical_name) <= max_nodes:
                instances[canonical_name] = Instance(
                    canonical_name, get_instance_spec(canonical_name)
                )
            continue
        path = validate_path(entry)
        source = _make_file_source(path, _make_read_options(experiment))
        name = Path(path).name
        name = name if name not in instances or instances[name].source == source else path
        instances[name] = Instance(name, source)
    for name, instance in instances.items():
        if not isinstance(instance.source, ProblemFile):
            with file_error_context(name):
                _make_read_options(experiment).reject_options(*POMDP_OPTIONS, *PRISM_OPTIONS)
            instances[name] = dataclasses.replace(instance, memory=experiment.memory)
    if not instances:
        raise InputError(
            f"no selected instance has at most {max_nodes:,} nodes", argument="max_nodes"
        )
    return list(instances.values())


def list_jobs(experiment: Experiment) -> list[Job]:
    seeds = validation.validate_seeds(experiment.seeds)
    criteria = make_stopping_criteria(experiment)
    pairs = itertools.product(list_instances(experiment), list_method_groups(experiment))
    return [
        Job(instance, group, seeds, criteria, not experiment.full_grid) for instance, group in pairs
    ]


def summarize_settings(experiment: Experiment) -> dict[str, Any]:
    """Return the settings of `experiment` for the manifest and the report."""
    tol, max_iter, time_limit = make_stopping_criteria(experiment)
    return {
        "protocol": experiment.protocol,
        "methods": {
            group.name: [setting.name for setting in group.settings]
            for group in list_method_groups(experiment)
        },
        "seeds": validation.validate_seeds(experiment.seeds),
        "tol": tol,
        "max_iter": max_iter,
        "time_limit": None if time_limit == float("inf") else time_limit,
        "full_grid": experiment.full_grid,
    }
