"""Abbreviates labels and durations for table cells."""

import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import takewhile

from irrs._runtime.escaping import escape_control_characters
from irrs._runtime.formatting import make_unique_labels


def truncate_label(label: str, max_length: int) -> str:
    label = escape_control_characters(label)
    return label if len(label) <= max_length else label[: max_length - 1] + "…"


def abbreviate_labels(labels: Iterable[str], max_length: int) -> dict[str, str]:
    """Maps each of `labels` to a unique abbreviation of about `max_length` characters.

    Long labels with a common prefix lose the middle of that prefix instead of their end.
    """
    abbreviations = {label: truncate_label(label, max_length) for label in labels}
    labels_by_prefix = defaultdict(list)
    for label in (
        label
        for label, abbreviation in abbreviations.items()
        if abbreviation != escape_control_characters(label)
    ):
        labels_by_prefix[escape_control_characters(label)[: max_length * 2 // 3]].append(label)
    for group in (group for group in labels_by_prefix.values() if len(group) > 1):
        texts = [escape_control_characters(label) for label in group]
        common_columns = takewhile(
            lambda characters: len(set(characters)) == 1, zip(*texts, strict=False)
        )
        common_prefix, head_length = (
            "".join(characters[0] for characters in common_columns),
            max_length // 3,
        )
        # Resumes at the start of the first differing word, if `max_length` allows.
        word_start = len(re.sub(r"[^\W_]*$", "", common_prefix))
        tail_start = max(
            word_start, len(common_prefix) - (max_length - head_length) // 2, head_length
        )
        for label, text in zip(group, texts, strict=True):
            abbreviations[label] = truncate_label(
                f"{text[:head_length]}…{text[tail_start:]}", max_length
            )
    return dict(zip(abbreviations, make_unique_labels(abbreviations.values()), strict=True))


def format_duration(seconds: float) -> str:
    if seconds >= 600:
        return f"{seconds / 60:.0f} min"
    for unit_seconds, unit_symbol in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")):
        if seconds >= 0.9995 * unit_seconds:
            return f"{seconds / unit_seconds:.3g} {unit_symbol}"
    return f"{seconds * 1e9:.0f} ns"
