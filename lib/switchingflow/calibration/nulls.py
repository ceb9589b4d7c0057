"""Conformal p-values: where a score ranks among those of normal events, overall or within its group (Mondrian).

See Vovk, Gammerman and Shafer, "Algorithmic Learning in a Random World".
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from switchingflow.data.counts import SparseCounts
from switchingflow.storing import stored

# A key holds a group in its upper half and a step of the grid in its lower half. This makes every step positive.
OFFSET = 2**31
# Added to the group of a stand-in: a real event, scored again in circumstances of which too few were held out.
STAND_IN = 1000
# A bit of a group, for what is scored a day at a time.
ONE_DAY = 128
# Scores are clipped to this, so that their steps fit in a key.
LARGEST_SCORE = 1e4


@stored("values at_least")
@dataclass(frozen=True)
class EmpiricalNull:
    values: np.ndarray  # distinct scores of normal events, ascending
    at_least: np.ndarray  # how many scored at least that, and a final 0

    @classmethod
    def of(cls, scores: np.ndarray) -> EmpiricalNull:
        return cls.counted(*np.unique(scores, return_counts=True))

    @classmethod
    def counted(cls, values: np.ndarray, counts: np.ndarray) -> EmpiricalNull:
        return cls(values, np.append(np.cumsum(counts[::-1])[::-1], 0))

    @property
    def size(self) -> int:
        return int(self.at_least[0])

    def reached_by(self, scores: np.ndarray) -> np.ndarray:
        """How many normal events score at least as high."""
        return self.at_least[np.searchsorted(self.values, scores)]

    def p_values(self, scores: np.ndarray) -> np.ndarray:
        """Ties count against flagging, and so does the event itself."""
        return (self.reached_by(scores) + 1) / (self.size + 1)

    @property
    def finest(self) -> float:
        """The smallest alpha at which a score as high as any normal one is flagged."""
        return float(self.p_values(self.values[-1:])[0]) if self.size else 1.0


@dataclass(frozen=True)
class GroupedNull:
    """Counts of normal events by group and score. Scores are rounded down to a grid, so counts add up anywhere.

    An event is ranked within its own group. If it is above them all, that group is too small to say how rare it is,
    and is merged with those that have the same `family` bits, and then with all real events. So each group holds every
    alpha down to one over its size, and a small group can still be flagged at a small alpha.
    """

    counts: SparseCounts
    steps: int  # of the grid, in one unit of score
    family: int = 0
    is_whole_log: bool = False  # then an event that is judged is among the counts, and must not count twice
    fewest_in_group: int = 100  # a smaller one could not give a p-value of 0.01, and is merged with its family

    @staticmethod
    def count(scores: np.ndarray, groups: np.ndarray | int, steps: int) -> SparseCounts:
        return SparseCounts.of((np.asarray(groups, np.int64) << 32) + OFFSET + on_grid(scores, steps))

    @cached_property
    def groups(self) -> np.ndarray:
        """Of each key."""
        return self.counts.keys >> 32

    def null_of(self, keys: np.ndarray) -> EmpiricalNull:
        """Of the keys under the mask."""
        distinct, places = np.unique((self.counts.keys[keys] & (2**32 - 1)) - OFFSET, return_inverse=True)
        counts = np.bincount(places, self.counts.counts[keys]).astype(np.int64)
        return EmpiricalNull.counted(distinct / self.steps, counts)

    @cached_property
    def overall(self) -> EmpiricalNull:
        return self.null_of(self.groups < STAND_IN)

    @property
    def size(self) -> int:
        return self.overall.size

    @property
    def finest(self) -> float:
        return self.overall.finest

    def p_values(self, scores: np.ndarray, groups: np.ndarray) -> np.ndarray:
        scores, found, itself = on_grid(scores, self.steps) / self.steps, np.ones(len(scores)), int(self.is_whole_log)
        for group in np.unique(groups).tolist():
            events = np.flatnonzero(groups == group)
            for null in self._widening(group):
                others = np.maximum(null.reached_by(scores[events]) - itself, 0)
                found[events] = np.minimum(found[events], (others + 1) / (max(null.size - itself, 0) + 1))
                if not len(events := events[others == 0]):
                    break
        # Stand-ins repeat real events, so they cannot make a p-value finer than those do.
        return np.maximum(found, 1 / (self.size + 1))

    def _widening(self, group: int) -> Iterator[EmpiricalNull]:
        differing = (self.groups % STAND_IN) ^ group
        if (own := self.null_of(differing == 0)).size >= self.fewest_in_group:
            yield own
        yield self.null_of(differing & self.family == 0)
        yield self.overall


def on_grid(scores: np.ndarray, steps: int) -> np.ndarray:
    return np.floor(np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE) * steps).astype(np.int64)
