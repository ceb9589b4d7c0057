"""EmpiricalNull distributions as exact counts, and the correction that keeps flags from piling up on one group."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

LEVELS = np.array([0.9, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001])
FEWEST_IN_TAIL = 15


@dataclass(frozen=True)
class EmpiricalNull:
    values: np.ndarray  # distinct scores of normal events, ascending
    at_least: np.ndarray  # how many scored at least that, and a final 0

    @classmethod
    def of(cls, scores: np.ndarray) -> EmpiricalNull:
        values, counts = np.unique(scores, return_counts=True)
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


@dataclass(frozen=True)
class GroupQuantileMap:
    """A rising map of scores for each group whose normal events would be flagged more often than the reference's.

    A group that is flagged less often keeps its low rate unless it is among `raised`: it may hold little evidence.
    """

    knots: np.ndarray  # [knots, (group, score, levelled score)]

    @classmethod
    def fit(
        cls, scores: np.ndarray, groups: np.ndarray, reference: np.ndarray, raised: Any, unsure: Any = ()
    ) -> GroupQuantileMap:
        """An `unsure` group rests on few users, so it is aimed at half the reference's rate."""
        knots = [np.empty((0, 3))]
        for group in np.unique(groups):
            own = scores[groups == group]
            levels = LEVELS[LEVELS * min(len(own), len(reference)) >= FEWEST_IN_TAIL]
            if len(levels) < 3:
                continue
            before = np.quantile(own, 1 - levels / (2 if group in unsure else 1), method="higher")
            # Just below the reference's quantile, so that a block of tied scores stays on the unflagged side.
            after = np.quantile(reference, 1 - levels, method="lower") - 1e-6
            after = after if group in raised else np.minimum(before, after)
            before, firsts = np.unique(before, return_index=True)
            knots.append(np.column_stack([np.full(len(before), group), before, after[firsts]]))
        return cls(np.vstack(knots))

    def __call__(self, scores: np.ndarray, groups: np.ndarray) -> np.ndarray:
        levelled = scores.copy()
        for group in np.unique(self.knots[:, 0]):
            _, before, after = self.knots[self.knots[:, 0] == group].T
            own = groups == group
            levelled[own] -= np.interp(scores[own], before, before - after)
        return levelled
