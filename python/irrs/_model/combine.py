"""Merges infosets and combines problems, matching infosets by name and actions."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from irrs._core import combine_problems
from irrs._model.problem_data import Infoset, ProblemData
from irrs._runtime.errors import InputError
from irrs._runtime.escaping import escape_surrogates
from irrs._runtime.formatting import make_unique_labels
from irrs._runtime.progress import Progress

if TYPE_CHECKING:
    from irrs._core import _Component

ADVERSARY_NAME = "adversary"


class _CombinedInfoset(NamedTuple):
    infoset_index: int
    # The first original infoset that was mapped to this one, and its description for errors.
    representative: Infoset
    description: str


class _InfosetMapping(NamedTuple):
    combined_index: int
    # For each action of the combined infoset, its index in the original infoset.
    action_order: list[int]


class _ProblemCombiner:
    """Collects the combined infosets, and maps each component's infosets to them."""

    def __init__(self) -> None:
        self.infosets: dict[str, _CombinedInfoset] = {}
        self._components: list[_Component] = []

    def add_infoset(self, name: str, infoset: Infoset, description: str) -> _InfosetMapping:
        """Maps `infoset` to the combined infoset `name`, which is created on first use."""
        index, representative, representative_description = self.infosets.setdefault(
            name, _CombinedInfoset(len(self.infosets), infoset, description)
        )
        if representative.agent != infoset.agent:
            raise InputError(
                f"{representative_description} belongs to {representative.agent!r}, but "
                f"{description} to {infoset.agent!r}"
            )
        action_indices = {
            action: action_index for action_index, action in enumerate(infoset.actions)
        }
        if action_indices.keys() != set(representative.actions):
            unmatched_action = min(action_indices.keys() ^ set(representative.actions))
            with_action, without_action = (
                (description, representative_description)
                if unmatched_action in action_indices
                else (representative_description, description)
            )
            raise InputError(
                f"{with_action} has the action {unmatched_action!r}, but {without_action} does not"
            )
        return _InfosetMapping(index, [action_indices[action] for action in representative.actions])

    def add_component(
        self,
        data: ProblemData,
        infosets: Iterable[tuple[str, Infoset]],
        description_suffix: str = "",
    ) -> None:
        mappings = [
            self.add_infoset(name, infoset, f"infoset {infoset.name!r}{description_suffix}")
            for name, infoset in infosets
        ]
        action_orders = [
            action_index for mapping in mappings for action_index in mapping.action_order
        ]
        self._components.append(
            {
                "problem": data.native,
                "infosets": [mapping.combined_index for mapping in mappings],
                "action_orders": action_orders,
            }
        )

    def build(
        self, title: str, agents: list[str], selector_index: int | None = None
    ) -> ProblemData:
        action_sets: dict[tuple[str, ...], int] = {}
        agent_indices = {agent: index for index, agent in enumerate(agents)}
        infosets = [
            (
                name,
                action_sets.setdefault(infoset.actions, len(action_sets)),
                agent_indices[infoset.agent],
            )
            for name, (_, infoset, _) in self.infosets.items()
        ]
        with Progress("Combining") as progress:
            return ProblemData(
                combine_problems(
                    self._components,
                    {
                        "title": title,
                        "agents": agents,
                        "action_sets": list(action_sets),
                        "infosets": infosets,
                    },
                    selector_index,
                    progress,
                )
            )


def _find_coarsened_agents(data: ProblemData, merged_names: Mapping[str, str]) -> set[str]:
    """Returns the agents that may be unable to distinguish merged infosets even with recall.

    By induction, an agent with perfect recall distinguishes merged infosets that have different
    parent actions.
    """
    coarsened = set()
    for agent_index, agent in enumerate(data.agents if len(data.agents) > 1 else ()):
        names = {
            index: merged_names[infoset.name]
            for index, infoset in enumerate(data.labelled_infosets)
            if infoset.agent == agent
        }
        if len(set(names.values())) < len(names):
            with Progress("Checking recall") as progress:
                parent_actions = data.native.find_parent_actions(agent_index, progress)
            if parent_actions is None or len(
                {(name, parent_actions[index]) for index, name in names.items()}
            ) < len(names):
                coarsened.add(agent)
    return coarsened


def merge_infosets(data: ProblemData, key: Callable[[Infoset], Any]) -> ProblemData:
    merged_names = {
        infoset.name: infoset.name if (name := key(infoset)) is None else escape_surrogates(name)
        for infoset in data.labelled_infosets
    }
    combiner = _ProblemCombiner()
    try:
        combiner.add_component(
            data, zip(merged_names.values(), data.labelled_infosets, strict=True)
        )
    except InputError as error:
        raise InputError(f"{error}, so they cannot be merged", location="merge") from None
    result = combiner.build(data.native.title, list(data.agents))
    result = result.against(data.adversary, data.recall_setting)
    # `labelled_infosets` replaces a blank name with the infoset's number.
    display_names = dict(
        zip(combiner.infosets, (infoset.name for infoset in result.labelled_infosets), strict=True)
    )
    stages = *data.merge_history, {name: name for name in merged_names}
    result.merge_history = tuple(
        {
            original_name: display_names[merged_names[current_name]]
            for original_name, current_name in stage.items()
        }
        for stage in stages
    )
    result.openspiel_source = data.openspiel_source
    result.coarsened_agents = data.coarsened_agents | _find_coarsened_agents(data, merged_names)
    return result


def _combine_recall_settings(models: Mapping[str, ProblemData]) -> bool | None:
    """Returns the `recall` setting of the single adversary that replaces those of `models`.

    If one adversary has `recall=True`, no other may have imperfect recall.
    """
    models_with_recall = [model for model, data in models.items() if data.adversary_has_recall]
    for model, data in models.items() if models_with_recall else ():
        if not data.adversary_has_recall and data.adversary_has_imperfect_recall:
            raise InputError(
                f"the adversary of {models_with_recall[0]!r} has recall=True, but the adversary of "
                f"{model!r} has imperfect recall"
            )
    settings = {
        data.recall_setting
        for data in models.values()
        if data.adversary_has_imperfect_recall or data.adversary in data.coarsened_agents
    }
    return True if models_with_recall else False if settings == {False} else None


def combine_worst_case(models: Mapping[str, ProblemData]) -> ProblemData:
    """Returns the problem in which an adversary selects one of `models`.

    A model's existing adversary becomes part of the new one, and observes the selected model.
    """
    infosets_by_model = {
        model: [
            replace(infoset, agent=ADVERSARY_NAME) if infoset.agent == data.adversary else infoset
            for infoset in data.labelled_infosets
        ]
        for model, data in models.items()
    }
    team_names = {
        model: {
            infoset.name for infoset in infosets_by_model[model] if infoset.agent != ADVERSARY_NAME
        }
        for model in models
    }
    first_model = next(iter(models))
    for model, names in team_names.items():
        for name in sorted(names ^ team_names[first_model])[:1]:
            with_infoset, without_infoset = (
                (model, first_model) if name in names else (first_model, model)
            )
            raise InputError(
                f"{with_infoset!r} has the infoset {name!r}, but {without_infoset!r} does not"
            )
    adversary_keys = [
        (model, infoset.name)
        for model in models
        for infoset in infosets_by_model[model]
        if infoset.agent == ADVERSARY_NAME
    ]
    requested_names = [
        *team_names[first_model],
        *(f"{model}: {name}" for model, name in adversary_keys),
        "model",
    ]
    *adversary_names, selector_name = make_unique_labels(requested_names)[
        len(team_names[first_model]) :
    ]
    names_by_key = dict(zip(adversary_keys, adversary_names, strict=True))
    combiner = _ProblemCombiner()
    for model, data in models.items():
        combined_names = (
            names_by_key.get((model, infoset.name), infoset.name)
            for infoset in infosets_by_model[model]
        )
        combiner.add_component(
            data, zip(combined_names, infosets_by_model[model], strict=True), f" of {model!r}"
        )
    selector = Infoset(selector_name, tuple(models), ADVERSARY_NAME)
    selector_index = combiner.add_infoset(selector_name, selector, selector_name).combined_index
    agents = [
        agent for data in models.values() for agent in data.agents if agent != data.adversary
    ] + [ADVERSARY_NAME]
    result = combiner.build(
        f"The worst of {len(models)} models", list(dict.fromkeys(agents)), selector_index
    )
    result.coarsened_agents = frozenset(
        ADVERSARY_NAME if agent == data.adversary else agent
        for data in models.values()
        for agent in data.coarsened_agents
    )
    return result.against(ADVERSARY_NAME, _combine_recall_settings(models))


# For each merged infoset, the names of its parts in all problems that it was merged from.
type MergedFrom = Mapping[str, list[str]]


def get_merged_from(data: ProblemData) -> MergedFrom:
    """Returns the original names of each infoset that `merge` changed."""
    original_names: dict[str, dict[str, None]] = defaultdict(dict)
    for stage in data.merge_history:
        for original_name, merged_name in stage.items():
            original_names[merged_name][original_name] = None
    return {name: list(names) for name, names in original_names.items() if list(names) != [name]}
