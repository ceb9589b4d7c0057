"""Numbers as the sources' reasons write them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

LONGEST_NAME = 40  # characters, so that a reason fits on a line


def duration(seconds: float) -> str:
    size, unit = next(
        (each for each in ((86400, "days"), (3600, "hours"), (60, "minutes")) if seconds >= 2 * each[0]), (1, "seconds")
    )
    return f"{seconds / size:,.{0 if seconds >= 10 else 1}f} {unit}"


def number(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):,.15g}"


def attribute(attributes: Mapping[str, Sequence[str | None]], column: int, event: int) -> str:
    """A column's name, and its text at one of the events that are asked about."""
    if column >= len(attributes):
        return "an attribute"
    name, texts = list(attributes.items())[column]
    return f"{name} {texts[event]}"
