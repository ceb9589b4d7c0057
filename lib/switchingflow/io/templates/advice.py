"""Tells a user whose actions are free text about --templates."""

from __future__ import annotations

import re

import pyarrow as pa

from switchingflow.io.templates.masking import ANY, shapes_of

# How many of the rarest actions are looked at.
SAMPLE_ACTIONS = 2000
# With a smaller share of the events in rare actions that a template would join, the option changes little.
LEAST_SHARE = 0.05
# The number of different actions that make a shape worth having.
FEWEST_ALIKE = 10


def advice(rare: pa.Array, share: float, column: str) -> list[str]:
    """`rare` is a sample of the actions that are too rare to learn from, which have this `share` of the events."""
    shapes = shapes_of(rare).to_pylist()
    found = pa.table({"shape": pa.array(shapes, pa.string())}).group_by("shape").aggregate([([], "count_all")])
    # Bare ids, such as those of products, have no words to keep.
    alike = {
        shape: n
        for shape, n in zip(*found.to_pydict().values())
        if n >= FEWEST_ALIKE and ANY in shape and re.search(r"[^\W\d_]{2}", shape)
    }
    if not alike or share * sum(alike.values()) / len(shapes) < LEAST_SHARE:
        return []
    shape = max(sorted(alike), key=alike.__getitem__)
    return [
        f"many values of {column!r} differ only by numbers or ids, so each counts as a rare action of its own; "
        f"--templates would read {rare[shapes.index(shape)].as_py()[:80]!r} as {shape[:80]!r}"
    ]
