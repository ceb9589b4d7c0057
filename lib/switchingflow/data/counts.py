"""Integer counts that add up exactly, in any order, so that no result depends on the partitioning."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from switchingflow.storing import stored

FIXED_POINT = 2.0**20


@stored("keys counts")
@dataclass(frozen=True)
class SparseCounts:
    """Sparse counts: ascending distinct int64 keys, and how often each occurred."""

    keys: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, keys: np.ndarray) -> SparseCounts:
        return cls(*np.unique(keys, return_counts=True))

    def __add__(self, other: SparseCounts) -> SparseCounts:
        keys = np.concatenate([self.keys, other.keys])
        order = np.argsort(keys, kind="stable")  # merges the two sorted runs in linear time
        return SparseCounts(keys[order], np.concatenate([self.counts, other.counts])[order]).regrouped()

    def regrouped(self) -> SparseCounts:
        """Sums the counts of equal neighbouring keys."""
        if not len(self.keys):
            return self
        starts = np.flatnonzero(np.append(True, self.keys[1:] != self.keys[:-1]))
        return SparseCounts(self.keys[starts], np.add.reduceat(self.counts, starts))


class PackedCounts:
    """A dense count table that is mostly zeros. It travels as its non-zeros, and is unpacked only when read."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def __add__(self, other: PackedCounts) -> PackedCounts:
        return PackedCounts(self.values + other.values)

    def __getstate__(self) -> dict[str, Any]:
        if "values" not in vars(self):
            return vars(self)
        filled = self.values.ravel() != 0
        return {"packed": (self.values.shape, np.packbits(filled), self.values.ravel().take(np.flatnonzero(filled)))}

    @cached_property
    def values(self) -> np.ndarray:
        shape, bits, non_zeros = vars(self).pop("packed")
        values = np.zeros(shape, non_zeros.dtype)
        values.ravel()[np.flatnonzero(np.unpackbits(bits).view(bool))] = non_zeros
        return values


def add(left: Any, right: Any) -> Any:
    """Adds two results of a pass over a corpus; tuples add by position, lists join."""
    if isinstance(left, tuple):
        return tuple(add(a, b) for a, b in zip(left, right))
    return left + right
