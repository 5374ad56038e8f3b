"""Finds an OpenSpiel state's infoset and action probabilities in a strategy keyed by names."""

from collections.abc import Container
from typing import Any

from irrs._io.openspiel.keys import InfosetNamer, append_action_labels
from irrs._io.strategy_matching import normalize_csv_label
from irrs._model.tables import Distributions
from irrs._runtime import validation
from irrs._runtime.formatting import make_unique_labels


def locate_infoset(
    state: Any, get_infoset_name: InfosetNamer, names: Container[str]
) -> tuple[str, dict[str, int]]:
    """Returns the name of the infoset of `state` among `names`, and its action ids by label."""
    actions = state.legal_actions()
    labels = tuple(map(state.action_to_string, actions))
    unique_labels = make_unique_labels(
        label if label.strip() else str(number) for number, label in enumerate(labels, 1)
    )
    base_name = get_infoset_name(state)
    full_name = append_action_labels(base_name, labels)
    candidates = (
        base_name,
        full_name,
        normalize_csv_label(base_name),
        normalize_csv_label(full_name),
    )
    infoset = next((candidate for candidate in candidates if candidate in names), base_name)
    return infoset, dict(zip(unique_labels, actions, strict=True))


def look_up_distribution(
    state: Any, get_infoset_name: InfosetNamer, strategy: Distributions, *, is_ordered: bool
) -> dict[int, float] | None:
    """Returns probabilities by action id, or None if `strategy` lacks the infoset of `state`.

    If `is_ordered`, each distribution lists all actions in the order of their ids. Labels that
    depend on hidden information are then matched by index.
    """
    infoset, actions = locate_infoset(state, get_infoset_name, strategy)
    if (distribution := strategy.get(infoset)) is None:
        return None
    for ids_by_label in (
        actions,
        {normalize_csv_label(label): action for label, action in actions.items()},
    ):
        if distribution.keys() <= ids_by_label.keys():
            return {action: distribution.get(label, 0.0) for label, action in ids_by_label.items()}
    if not is_ordered or len(distribution) != len(actions):
        hint = ". If labels depend on hidden information, pass problem.controller(strategy)"
        label = min(distribution.keys() - actions.keys())
        raise validation.make_unknown_name_error(f"action at {infoset!r}", label, actions, hint)
    return dict(zip(actions.values(), distribution.values(), strict=True))
