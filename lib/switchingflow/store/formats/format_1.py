"""The calibration of format 1, kept so that its models score as they did. Calibrating again replaces it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from switchingflow.calibration import groups
from switchingflow.calibration.nulls import EmpiricalNull
from switchingflow.calibration.users import UserEvidence


@dataclass(frozen=True)
class LevelledReference:
    """Maps the scores of each group onto those of the usual events, which are the null."""

    knots: np.ndarray  # [knots, (group, score, mapped score)]
    nulls: list[EmpiricalNull]

    def p_values(self, statistic: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores, evidence = statistic.copy(), groups.in_reported_bands(evidence)
        for group in np.unique(self.knots[:, 0]):
            _, before, after = self.knots[self.knots[:, 0] == group].T
            scores[evidence == group] -= np.interp(statistic[evidence == group], before, before - after)
        return scores, np.max([null.p_values(scores) for null in self.nulls], axis=0)


@dataclass(frozen=True)
class WindowNull:
    """Stretch scores in windows of normal sequences."""

    lengths: np.ndarray  # the window length of each score, ascending
    scores: np.ndarray  # ascending within a length

    def p_values(self, users: UserEvidence) -> tuple[np.ndarray, np.ndarray]:
        scores, n_events = users.stretch_score, users.events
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
        return scores, np.maximum(out, np.finfo(float).tiny)
