"""The p-values of format 2, kept so that its models score as they did. Calibrating again replaces them.

Its stored scores already hold its margins. The constants here are part of the format, and must not change.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from switchingflow.calibration import fdr
from switchingflow.calibration.nulls import ONE_DAY, STAND_IN, EmpiricalNull, GroupedNull, on_grid
from switchingflow.calibration.reference import Calibration, Reference
from switchingflow.calibration.users import UserNull, UserRule
from switchingflow.data.counts import SparseCounts
from switchingflow.storing import Arrays, from_keys, numbered, rebuilt, under

FEWEST_TO_CAP = 20
FEWEST_TO_STAND_ALONE = 300
TAIL = 30
TAIL_CAUTION = 1.25
N_IN_TREND = 5
CAUTION = 0.6
USER_BANDS, USER_STEPS = tuple(range(8)), 1024
SIDES = ("out_of_sample", "in_sample")


@dataclass(frozen=True)
class EarlyCalibration(Calibration):
    """Of format 1 or 2. Its planted outliers were ranked among the held-out events alone."""

    stored: Arrays  # as it was read, to be written again

    trusts_context = True

    @classmethod
    def of(cls, method: str, arrays: Arrays, references: list[Any], users: list[Any]) -> EarlyCalibration:
        ranks, checks = [from_keys(EmpiricalNull, each) for each in numbered("ranks", arrays)], under("checks", arrays)
        rule = rebuilt(UserRule, under("user_rule", arrays))
        return cls(method, references[0], references[1], ranks, users[0], users[1], checks, None, rule, arrays)

    def own_share(self, n_events: int, p_values: fdr.PValues) -> float:
        return fdr.outlier_share(self.own_planted, len(self.checks["p"]))

    def fixed_own_cutoff(self, rate: float) -> float:
        return own_log_cutoff(self.own_planted, len(self.checks.get("p", ())), rate)


def is_own(arrays: Arrays) -> bool:
    return "allowance" not in arrays


def calibration(method: str, arrays: Arrays) -> EarlyCalibration:
    def null(stored: Arrays) -> CappedNull:
        """That of users has neither a grid nor rules."""
        capped = tuple(stored["capped"].tolist()) if "capped" in stored else USER_BANDS
        steps, family = int(stored.get("steps", USER_STEPS)), int(stored.get("family", 0))
        return CappedNull(SparseCounts(stored["keys"], stored["counts"]), steps, family, capped=capped)

    rule = rebuilt(UserRule, under("user_rule", arrays))
    references = [Reference([null(each) for each in numbered(side, arrays)]) for side in SIDES]
    users = [
        UserNull(each["weights"], each["shifts"], null(each), bool(each["complete"]), rule)
        for each in (under(f"{side}_users", arrays) for side in SIDES)
    ]
    return EarlyCalibration.of(method, arrays, references, users)


@dataclass(frozen=True)
class CappedNull(GroupedNull):
    """In a small group, or one of the `capped`, an event must also stand out among all events and in its family."""

    capped: tuple[int, ...] = ()

    def p_values(self, scores: np.ndarray, groups: np.ndarray) -> np.ndarray:
        scores, groups = on_grid(scores, self.steps) / self.steps, groups & ~ONE_DAY
        found = self.overall.p_values(scores)
        for group in np.unique(groups).tolist():
            own, null = groups == group, self.null_of(self.groups % STAND_IN == group)
            if null.size >= FEWEST_TO_STAND_ALONE and group not in self.capped:
                found[own] = np.maximum(_smoothed(null, scores[own]), 1 / (max(self.size, null.size) + 1))
                continue
            if null.size >= FEWEST_TO_CAP:
                found[own] = np.maximum(found[own], _continued(null, scores[own]))
            if self.family:
                found[own] = np.maximum(found[own], self._in_family(scores[own], group))
        return found

    def _in_family(self, scores: np.ndarray, group: int) -> np.ndarray:
        """A small family's p-values are raised by their standard error."""
        null = self.null_of((self.groups < STAND_IN) & ((self.groups ^ group) & self.family == 0))
        if null.size < FEWEST_TO_CAP:
            return np.zeros(len(scores))
        found = _continued(null, scores)
        return np.minimum(found + np.sqrt(found / null.size) * (null.size < FEWEST_TO_STAND_ALONE), 1)


def _continued(null: EmpiricalNull, scores: np.ndarray) -> np.ndarray:
    """The p-values, falling past the highest normal score as an exponential tail fitted to the highest."""
    top = np.repeat(null.values, np.diff(-np.minimum(null.at_least, TAIL)))
    scale = TAIL_CAUTION * max(top.mean() - top[0], 1)
    return null.p_values(scores) * np.exp(-np.maximum(scores - null.values[-1], 0) / scale)


def _smoothed(null: EmpiricalNull, scores: np.ndarray) -> np.ndarray:
    """The same without steps: the event's own count fades as it nears the next normal score."""
    above = np.searchsorted(null.values, scores)
    between = (above > 0) & (above < len(null.values))
    low, high, faded = null.values[above[between] - 1], null.values[above[between]], np.zeros(len(scores))
    faded[between] = (scores[between] - low) / (high - low)
    return _continued(null, scores) - faded / (null.size + 1)


def own_log_cutoff(planted: np.ndarray, n_reference: int, rate: float) -> float:
    """For `--fdr` on the training log, from the held-out events alone."""
    powers, shares = (each[:N_IN_TREND] for each in fdr.shares_by_power(planted, n_reference))
    if not len(shares):
        return 0.0
    trend = float(np.polyval(np.polyfit(powers, shares, 1), fdr.POWERS[0]))
    most = min(fdr.outlier_share(planted, n_reference) / (1 - CAUTION * rate), trend / max(1 - rate, 1e-9))
    cutoffs, counts = np.unique(planted, return_counts=True)
    return float(cutoffs[cutoffs <= most * np.cumsum(counts) / len(planted)].max(initial=0))
