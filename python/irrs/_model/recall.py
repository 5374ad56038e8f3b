"""Classifies a problem's recall, with a witness if the recall is imperfect."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from irrs._model.problem_data import Infoset, ProblemData
from irrs._runtime.progress import Progress

type Recall = Literal["perfect", "imperfect", "absentminded"]


@dataclass(frozen=True, slots=True)
class Witness:
    """Two `histories` that end in one `infoset`, although the agent's actions in them differ.

    A history lists (infoset name, action) from the root; the name is None at a chance node.
    """

    infoset: Infoset
    histories: tuple[tuple[tuple[str | None, str], ...], ...]


class RecallInfo(NamedTuple):
    kind: Recall
    witness: Witness | None


def classify_recall(data: ProblemData) -> RecallInfo:
    with Progress("Classifying recall") as progress:
        info = data.native.classify_recall(progress)
    if (witness := info["witness"]) is None:
        return RecallInfo(info["kind"], None)
    histories = tuple(
        tuple(
            (None if index is None else data.infosets[index].name, action)
            for index, action in steps
        )
        for steps in witness["histories"]
    )
    return RecallInfo(info["kind"], Witness(data.infosets[witness["infoset"]], histories))
