"""Format 1 stored no features or mixture, and had a calibration of another sort. Calibrating again replaces that."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from switchingflow.calibration.nulls import EmpiricalNull
from switchingflow.calibration.users import UserEvidence
from switchingflow.evidence.sequence.refine.features import basic_names
from switchingflow.store.formats.format_2 import EarlyCalibration
from switchingflow.store.manifests import Files
from switchingflow.storing import Arrays, from_keys, numbered, under

# Its weights are in its networks' last biases.
MIXTURE = {"classes": ["swap", "run", "novel"], "terms": [[0, -100.0, 1]] * 3, "power": [], "floor": -1e4}
# It had no groups for one day's events, nor for very long users.
ONE_DAY, PER_BAND, N_BANDS = 128, 4, 5


def upgraded(files: Files, manifest: dict[str, Any]) -> dict[str, Any]:
    if not files.has("classifier"):
        return manifest
    return {
        "features": basic_names(len(files.read_arrays("associations")["identified"])),
        "mixture": MIXTURE,
    } | manifest


def is_own(arrays: Arrays) -> bool:
    return "fresh.knots" in arrays


def calibration(method: str, arrays: Arrays) -> EarlyCalibration:
    references = [
        LevelledReference(arrays[f"{side}.knots"], [from_keys(EmpiricalNull, each) for each in numbered(side, arrays)])
        for side in ("fresh", "counted")
    ]
    return EarlyCalibration.of(method, arrays, references, [WindowNull(**under("users", arrays))] * 2)


@dataclass(frozen=True)
class LevelledReference:
    """Maps the scores of each group onto those of the usual events, which are the null."""

    knots: np.ndarray  # [knots, (group, score, mapped score)]
    nulls: list[EmpiricalNull]

    def p_values(self, statistic: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores, groups = statistic.copy(), groups & ~ONE_DAY
        groups = np.where(groups >= PER_BAND * N_BANDS, groups - PER_BAND, groups)
        for group in np.unique(self.knots[:, 0]):
            _, before, after = self.knots[self.knots[:, 0] == group].T
            scores[groups == group] -= np.interp(statistic[groups == group], before, before - after)
        return scores, np.max([null.p_values(scores) for null in self.nulls], axis=0)


@dataclass(frozen=True)
class WindowNull:
    """Stretch scores in windows of normal sequences."""

    lengths: np.ndarray  # the window length of each score, ascending
    scores: np.ndarray  # ascending within a length

    size = 0  # of normal users: its windows do not count them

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
