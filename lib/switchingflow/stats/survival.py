"""How rare a score is among a sample of normal ones, as a smooth function that goes on rising past the highest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from switchingflow.storing import stored

FEWEST_ABOVE = 5  # the last knot has so many scores at or above it; further out, one clump would decide
N_IN_TREND = 4  # knots, over which the tail's slope is measured


@stored("scores surprises slope")
@dataclass(frozen=True)
class SurvivalFunction:
    """Straight between knots at which the tail halves, and then an exponential tail."""

    scores: np.ndarray  # ascending
    surprises: np.ndarray  # -log of the share that is at least as high
    slope: float

    @classmethod
    def of(cls, sample: np.ndarray) -> SurvivalFunction:
        ordered, n = np.sort(sample), len(sample)
        above = np.ceil(n / 2 ** np.arange(max(np.log2(n / FEWEST_ABOVE), 0) + 1e-9)).astype(np.int64)
        scores = np.unique(ordered[n - above])
        surprises = np.log(n / (n - np.searchsorted(ordered, scores)))
        first = max(len(scores) - N_IN_TREND, 0)
        if len(scores) > 1:
            return cls(scores, surprises, float((surprises[-1] - surprises[first]) / (scores[-1] - scores[first])))
        # Nearly all are equal, so the highest shows the scale, if it differs.
        return cls(scores, surprises, float(np.log(n) / (ordered[-1] - scores[0] or 1.0)))

    def surprise(self, scores: np.ndarray) -> np.ndarray:
        return np.interp(scores, self.scores, self.surprises) + self.slope * np.maximum(scores - self.scores[-1], 0)

    def with_slope(self, slope: float) -> SurvivalFunction:
        return SurvivalFunction(self.scores, self.surprises, slope)

    @classmethod
    def of_log_ratios(cls, sample: np.ndarray) -> SurvivalFunction:
        """Past the normal ones, a likelihood ratio is taken at its word: twice as high is twice as rare."""
        return cls.of(sample).with_slope(1.0)
