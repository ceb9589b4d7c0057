"""Cutoffs for a false discovery rate, and the share of outliers in a log that is its own reference."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from switchingflow.data.counts import SparseCounts
from switchingflow.data.sequences import offsets_of

# The shares of the planted outliers above whose scores the log's events are counted. Lower down, most are normal.
POWERS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6])
# With fewer planted outliers, their strongest tenth is a handful.
FEWEST_PLANTED = 100
# Fewer events above a score could be one clump.
FEWEST_ABOVE = 20
# The estimate is the median at this many powers, the strongest that have enough events.
N_COMPARED = 3
# Over those powers, the tail of normal events falls off by more than this factor, and outliers do not.
PLATEAU = 0.5


@dataclass(frozen=True)
class PValues:
    """How often each p-value occurs. Scores are compared on a grid, so there are few, and blocks' counts add up."""

    counts: SparseCounts  # keyed by the bits of the p-value, which sort as it does

    @classmethod
    def of(cls, p_values: np.ndarray) -> PValues:
        return cls(SparseCounts.of(np.ascontiguousarray(p_values, np.float64).view(np.int64)))

    def __add__(self, other: PValues) -> PValues:
        return PValues(self.counts + other.counts)

    @property
    def values(self) -> np.ndarray:
        return self.counts.keys.view(np.float64)

    @property
    def size(self) -> int:
        return int(self.counts.counts.sum())

    def within(self, levels: np.ndarray | float) -> np.ndarray:
        return offsets_of(self.counts.counts)[np.searchsorted(self.values, levels, side="right")]


def largest_cutoff(p_values: PValues, false_flags: Callable[[np.ndarray], np.ndarray], rate: float) -> float:
    """The largest p-value at which the false flags that are expected are at most `rate` of all flags, or 0."""
    levels = p_values.values
    return float(levels[false_flags(levels) <= rate * p_values.within(levels)].max(initial=0))


def benjamini_hochberg_cutoff(p_values: PValues, rate: float) -> float:
    """At most a share p of normal events has a p-value within p."""
    return largest_cutoff(p_values, lambda levels: levels * p_values.size, rate)


def shares_by_power(planted: np.ndarray, n_events: int, log: PValues | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The POWERS that enough events lie above, and the share of outliers that each implies; none for no plateau."""
    if len(planted) < FEWEST_PLANTED or not n_events:
        return POWERS[:0], POWERS[:0]
    cutoffs = np.quantile(planted, POWERS, method="higher")
    above = cutoffs if log is None else log.within(cutoffs) / n_events
    shares = above / (np.searchsorted(np.sort(planted), cutoffs, side="right") / len(planted))
    enough = above * n_events >= FEWEST_ABOVE
    enough &= enough.sum() >= N_COMPARED and shares[enough][0] >= PLATEAU * shares[enough][N_COMPARED - 1]
    return POWERS[enough], shares[enough]


def outlier_share(planted: np.ndarray, n_events: int, log: PValues | None = None) -> float:
    """The share of outliers in a log, from the p-values that planted ones get with that log as the reference.

    If a share s of the log is like the planted outliers, the events above their median are at least s / 2 of the
    log, and so for any quantile. Where those events are all outliers, each quantile gives the same s. Where
    it keeps falling towards the top, they are only the tail of the normal events, and the share is 0.

    `log` has the p-values of the events that may count as outliers; by default, all of the reference.
    """
    _, shares = shares_by_power(planted, n_events, log)
    return float(np.median(shares[:N_COMPARED])) if len(shares) else 0.0


def cautious_share(planted: np.ndarray, n_events: int, log: PValues | None = None) -> float:
    """Normal events among the top scores make the share too high, the more so the weaker the planted outliers.

    So this takes the least of the shares, or their trend at the strongest tenth if that is lower.
    """
    powers, shares = shares_by_power(planted, n_events, log)
    if not len(shares):
        return 0.0
    trend = float(np.polyval(np.polyfit(powers, shares, 1), POWERS[0]))
    return float(np.clip(trend, 0, shares.min()))
