"""A user's most suspicious stretch, and how rare such a stretch is among normal users with as many events."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from switchingflow.data.sequences import offsets_of, ranges
from switchingflow.kernels.stretches import best_stretches

# Normal events average -log p = 1, so a stretch grows only where p-values stay below exp(-2).
TOLL = 2.0
LENGTHS = np.unique(np.round(1.3 ** np.arange(32)).astype(np.int64))
FEWEST_WINDOWS, MOST_WINDOWS = 50, 20_000


def stretches(offsets: np.ndarray, p_values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each user: the stretch's score, and its first and last position."""
    return best_stretches(offsets, -np.log(p_values) - TOLL)


@dataclass(frozen=True)
class UserNull:
    """Stretch scores in windows of normal sequences, which keep the dependence between neighbouring p-values."""

    lengths: np.ndarray  # the window length of each score, ascending
    scores: np.ndarray  # ascending within a length

    @classmethod
    def fit(cls, offsets: np.ndarray, p_values: np.ndarray) -> UserNull:
        lengths, scores = [], []
        for length in LENGTHS:
            n_windows = np.diff(offsets) // length
            if length > 1 and n_windows.sum() < FEWEST_WINDOWS:
                break
            windows = p_values[ranges(offsets[:-1], n_windows * length)].reshape(-1, length)
            windows = windows[:: len(windows) // MOST_WINDOWS + 1]
            scores.append(np.sort(stretches(offsets_of(np.full(len(windows), length)), windows.ravel())[0]))
            lengths.append(np.full(len(windows), length))
        return cls(np.concatenate(lengths), np.concatenate(scores))

    def p_values(self, scores: np.ndarray, n_events: np.ndarray) -> np.ndarray:
        out, known = np.ones(len(scores)), np.unique(self.lengths)
        nearest = np.minimum(np.searchsorted(known, n_events), len(known) - 1)
        for i, length in enumerate(known):
            own, null = nearest == i, self.scores[self.lengths == length]
            p = (len(null) - np.searchsorted(null, scores[own]) + 1) / (len(null) + 1)
            # Past the highest normal score, continue with the exponential tail that such maxima have.
            top = null[-max(len(null) // 10, 2) :]
            p *= np.exp(-np.maximum(scores[own] - null[-1], 0) / max(top.mean() - top[0], 1))
            # A longer user has that many more windows in which to look suspicious.
            with np.errstate(divide="ignore"):
                out[own] = -np.expm1(np.maximum(n_events[own] / length, 1) * np.log1p(-p))
        return np.maximum(out, np.finfo(float).tiny)
