"""Null distributions as exact counts, for all events and by group."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from switchingflow.data.counts import SparseCounts

OFFSET = 2**31  # of a score's step in a key
STAND_IN = 1000  # added to the group of made-up events, which count for that group alone
FEWEST_TO_CAP, FEWEST_TO_STAND_ALONE = 20, 300
NEAR_TIE = 0.2
TAIL, TAIL_CAUTION = 30, 1.25
FAR_FACTOR, FAR_SHARES = 2.5, (1e-5, 1e-3)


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

    def p_values(self, scores: np.ndarray) -> np.ndarray:
        """Ties count against flagging, and so does the event itself."""
        return (self.at_least[np.searchsorted(self.values, scores)] + 1) / (self.size + 1)

    @property
    def finest(self) -> float:
        """The smallest alpha at which a score as high as any normal one is flagged."""
        return float(self.p_values(self.values[-1:])[0]) if self.size else 1.0

    def continued(self, scores: np.ndarray) -> np.ndarray:
        """The p-values, falling past the highest normal score as an exponential tail fitted to the highest."""
        counts = np.diff(-np.minimum(self.at_least, TAIL))
        top = np.repeat(self.values, counts)
        scale = TAIL_CAUTION * max(top.mean() - top[0], 1)
        return self.p_values(scores) * np.exp(-np.maximum(scores - self.values[-1], 0) / scale)

    def smoothed(self, scores: np.ndarray) -> np.ndarray:
        """The same without steps: the event's own count fades as it nears the next normal score.

        A new score passes the k-th highest of n with probability k / (n + 1), so steps waste half a rank on average.
        """
        above = np.searchsorted(self.values, scores)
        between = (above > 0) & (above < len(self.values))
        low, high, faded = self.values[above[between] - 1], self.values[above[between]], np.zeros(len(scores))
        faded[between] = (scores[between] - low) / (high - low)
        return self.continued(scores) - faded / (self.size + 1)


@dataclass(frozen=True)
class GroupedNull:
    """Counts of normal events by group and score. Scores are rounded down to a grid, so counts add up anywhere.

    An event is compared with its own group, which so holds its rate at every alpha. In a small group, or one of the
    `capped`, it must also stand out among all events, and among those whose group has the same `family` bits.
    """

    counts: SparseCounts
    steps: int  # of the grid, in one unit of score
    capped: tuple[int, ...] = ()
    family: int = 0

    @staticmethod
    def count(scores: np.ndarray, groups: np.ndarray | int, steps: int) -> SparseCounts:
        return SparseCounts.of((np.asarray(groups, np.int64) << 32) + OFFSET + _on_grid(scores, steps))

    @cached_property
    def _groups(self) -> np.ndarray:
        return self.counts.keys >> 32

    def _null_of(self, mask: np.ndarray) -> EmpiricalNull:
        distinct, places = np.unique((self.counts.keys[mask] & (2**32 - 1)) - OFFSET, return_inverse=True)
        return EmpiricalNull.counted(
            distinct / self.steps, np.bincount(places, self.counts.counts[mask]).astype(np.int64)
        )

    @cached_property
    def overall(self) -> EmpiricalNull:
        return self._null_of(self._groups < STAND_IN)

    @property
    def size(self) -> int:
        return self.overall.size

    @property
    def finest(self) -> float:
        return self.overall.finest

    def p_values(self, scores: np.ndarray, groups: np.ndarray) -> np.ndarray:
        scores = _on_grid(scores, self.steps) / self.steps
        found = self.overall.p_values(scores)
        for group in np.unique(groups).tolist():
            own, null = groups == group, self._null_of(self._groups % STAND_IN == group)
            if null.size >= FEWEST_TO_STAND_ALONE and group not in self.capped:
                found[own] = np.maximum(null.smoothed(scores[own]), 1 / (max(self.size, null.size) + 1))
                continue
            if null.size >= FEWEST_TO_CAP:
                found[own] = np.maximum(found[own], null.continued(scores[own]))
            if self.family:
                found[own] = np.maximum(found[own], self._in_family(scores[own], group))
        return found

    def _in_family(self, scores: np.ndarray, group: int) -> np.ndarray:
        """In a small family one odd user decides the rate, so its p-values are raised by their standard error."""
        null = self._null_of((self._groups < STAND_IN) & ((self._groups ^ group) & self.family == 0))
        if null.size < FEWEST_TO_CAP:
            return np.zeros(len(scores))
        found = null.continued(scores)
        return np.minimum(found + np.sqrt(found / null.size) * (null.size < FEWEST_TO_STAND_ALONE), 1)

    def with_far_margin(self) -> GroupedNull:
        """Raises the rarest scores to those that are up to FAR_FACTOR times rarer.

        They come of steps that a fit never saw, which the final fit thinks rarer still.
        """
        if not self.size:
            return self
        null, steps = self.overall, (self.counts.keys & (2**32 - 1)) - OFFSET
        at_least = np.maximum(null.at_least[np.searchsorted(null.values, steps / self.steps)], 1)
        factors = FAR_FACTOR ** np.interp(np.log(at_least / null.size), np.log(FAR_SHARES), (1, 0))
        rarer = null.values[np.searchsorted(-null.at_least, -np.ceil(at_least / factors), side="right") - 1]
        margins = np.maximum(_on_grid(rarer, self.steps) - steps, 0) * (factors > 1) * (self._groups < STAND_IN)
        return dataclasses.replace(
            self, counts=SparseCounts(self.counts.keys + margins, self.counts.counts).regrouped()
        )


def tied_among(scores: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(scores, return_counts=True)
    return distinct[counts > 1]


def with_near_ties(scores: np.ndarray, margin: np.ndarray | float | None, tied: np.ndarray | None = None) -> np.ndarray:
    """Raises the scores by the margin, and further those that are `tied`. A margin of None leaves them as they are.

    Held-out events are scored by the holdout fit, so a block of equal scores moves a little under the final one,
    and could cross the threshold all at once.
    """
    if margin is None:
        return scores
    return scores + margin + NEAR_TIE * np.isin(scores, tied_among(scores) if tied is None else tied)


def _on_grid(scores: np.ndarray, steps: int) -> np.ndarray:
    return np.floor(np.clip(scores, -1e4, 1e4) * steps).astype(np.int64)
