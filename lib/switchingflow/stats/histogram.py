"""Counts of times in equal bars. Histograms add up with no range agreed beforehand, since widths are powers of two."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

MOST_BARS = 96  # each is still several pixels wide in the report


def _shift(low: int, high: int) -> int:
    return next(shift for shift in range(64) if (high >> shift) - (low >> shift) < MOST_BARS)


@dataclass(frozen=True)
class Histogram:
    low: int
    high: int
    counts: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray) -> Histogram:
        if not len(times):
            return cls(0, 0, np.zeros(0, np.int64))
        shift = _shift(low := int(times.min()), high := int(times.max()))
        return cls(low, high, np.bincount((times >> shift) - (low >> shift)))

    def over(self, low: int, high: int) -> np.ndarray:
        """The counts in the bars of a range that holds this one."""
        own, shift = _shift(self.low, self.high), _shift(low, high)
        bars = (((self.low >> own) + np.arange(len(self.counts))) >> (shift - own)) - (low >> shift)
        return np.bincount(bars, self.counts, (high >> shift) - (low >> shift) + 1).astype(np.int64)

    def __add__(self, other: Histogram) -> Histogram:
        if not (len(self.counts) and len(other.counts)):
            return self if len(self.counts) else other
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Histogram(low, high, self.over(low, high) + other.over(low, high))
