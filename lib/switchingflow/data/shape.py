"""What sort of log this is, which decides what can be judged in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from switchingflow.data.sequences import Timelines
from switchingflow.kinds import COMPLETE_ONLY, KINDS
from switchingflow.storing import stored

FEWEST_GAPS = 200  # to tell short ones from long ones
MOST_TIED = 0.5  # with more gaps of zero, the times are dates without a clock
MOST_ALIKE = 0.5  # with more gaps of one size, they are a counter


@stored("complete n_attributes pause n_values")
@dataclass(frozen=True)
class Shape:
    complete: bool = False
    n_attributes: int = 0
    pause: float = 0.0  # the seconds that end a session; 0 if the gaps say nothing
    n_values: int = 0

    @property
    def kinds(self) -> list[str]:
        possible = {"attribute": self.n_attributes, "timing": self.pause, "value": self.n_values}
        return [kind for kind in KINDS if possible.get(kind, self.complete or kind not in COMPLETE_ONLY)]

    def opens_session(self, timelines: Timelines) -> np.ndarray:
        return (timelines.positions == 0) | (timelines.gaps > (self.pause or np.inf))


def pause_of(gaps: np.ndarray) -> float:
    """Where the logarithms of the gaps split best into short and long (Otsu's method).

    0 for a counter, file order or heavily tied times.
    """
    known = gaps[gaps >= 0]
    values, counts = np.unique(known[known > 0], return_counts=True)
    if counts.sum() < max(FEWEST_GAPS, (1 - MOST_TIED) * len(known)) or counts.max() > MOST_ALIKE * counts.sum():
        return 0.0
    logs = np.log(np.maximum(values.astype(np.float64), np.median(known[known > 0])))  # bursts must not take the split
    below, sums = np.cumsum(counts)[:-1], np.cumsum(counts * logs)[:-1]
    separation = (sums - below * np.average(logs, weights=counts)) ** 2 / (below * (counts.sum() - below))
    return float(values[np.argmax(separation)])
