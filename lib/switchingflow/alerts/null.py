"""How far the sums of ordinary users rise, measured on the held-out events that every calibration keeps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from switchingflow.alerts.sums import Sum
from switchingflow.alerts.user_days import Surprise, cut_into_days
from switchingflow.calibration.reference import ASSUMED_USER_EVENTS, Calibration
from switchingflow.data.histories import DAY
from switchingflow.findings.incidents import PENALTY
from switchingflow.phases.fit.metadata import Metadata

# The highest values, from which the tail beyond the very highest is estimated (Hill, 1975).
TAIL_VALUES = 20


def _mean_excess(ascending: np.ndarray) -> float:
    top = ascending[-TAIL_VALUES - 1 :]
    return float(np.mean(top[1:] - top[0])) if len(top) > 1 else 0.0


def _reaching(ascending: np.ndarray, values: np.ndarray | float) -> np.ndarray:
    return len(ascending) - np.searchsorted(ascending, values)


@dataclass(frozen=True)
class NullDistribution:
    stretches: np.ndarray  # of the held-out users' days, ascending
    peaks: np.ndarray
    heights: np.ndarray  # the highest level of each rise of a held-out user's sum, ascending
    days_a_day: float | None  # how many users have events on an ordinary day; None without held-out dates

    @classmethod
    def of(cls, calibration: Calibration, metadata: Metadata) -> NullDistribution:
        checks, complete = calibration.checks, metadata.shape.complete
        p_values = checks["p"] if "p" in checks else checks["simulated_p"]
        # The allowance makes these p-values too large, for the sake of later events. Those may use it up.
        p_values = np.minimum(p_values, np.searchsorted(np.sort(p_values), p_values, side="right") / len(p_values))
        opens = checks.get("opens", np.arange(len(p_values)) % ASSUMED_USER_EVENTS == 0)
        days = checks["day"].astype(np.int64) if metadata.by_date and "day" in checks else None
        offsets = cut_into_days(opens, days, complete and "opens" in checks)
        surprise, days_a_day = Surprise.of(offsets, p_values), None
        numbers = np.arange(len(offsets) - 1) if days is None else days[offsets[1:] - 1]
        if days is not None and metadata.holdout and metadata.holdout.cut is not None:
            recent = numbers[numbers >= metadata.holdout.cut // DAY]
            sampled = min(len(p_values) / max(metadata.held_out_events, 1), 1)
            days_a_day = len(recent) / sampled / len(np.unique(recent)) if len(recent) else None
        stretches, peaks = np.sort(surprise.stretch), np.sort(surprise.peak)
        # Each held-out day is ranked among the others, as a later day is among them all.
        ranks = np.minimum(_reaching(stretches, surprise.stretch), _reaching(peaks, surprise.peak))
        heights = _heights(opens[offsets[:-1]], numbers, -np.log(ranks / len(ranks)))
        return cls(stretches, peaks, heights, days_a_day)

    def evidence(self, stretch: np.ndarray, peak: np.ndarray) -> np.ndarray:
        """-log of a day's p-value, by its best stretch or its strongest event.

        Beyond the longest held-out stretch the tail is taken for a power law, so that a huge burst is raised at once
        however many users there are. It never falls faster than it would for independent events.
        """
        ranks = np.minimum(_reaching(self.stretches, stretch), _reaching(self.peaks, peak))
        logs = np.log(np.maximum(self.stretches[-TAIL_VALUES - 1 :] + PENALTY, 1))
        beyond = np.maximum(np.log(np.maximum(stretch + PENALTY, 1)) - logs[-1], 0)
        return -np.log((ranks + 1) / (len(self.peaks) + 1)) + beyond / max(_mean_excess(logs), np.exp(-logs[-1]))

    @cached_property
    def _tail(self) -> tuple[np.ndarray, float, float]:
        return self.heights[-TAIL_VALUES - 1 :], self.heights.max(initial=0), max(_mean_excess(self.heights), 1)

    def share_reaching(self, level: np.ndarray | float) -> np.ndarray:
        """The rises to this level, for each ordinary day of a user.

        Near the top they are too few to count, and beyond it there are none. So an exponential tail is fitted to the
        highest, and the larger figure is taken.
        """
        top, highest, scale = self._tail
        counted = (_reaching(self.heights, level) + 1) * np.exp(-np.maximum(level - highest, 0) / scale)
        fitted = len(top) * np.exp(-np.maximum(level - top[0], 0) / scale) if len(top) else 0
        return np.maximum(counted, fitted) / (len(self.peaks) + 1)


def _heights(opens: np.ndarray, days: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    heights: list[float] = []
    rising: Sum | None = None
    for is_new_user, day, own in zip(opens.tolist(), days.tolist(), evidence.tolist()):
        if rising and not is_new_user and not rising.has_ended(day):
            rising.begin_day(day)
            rising.evidence = own
            heights[-1] = max(heights[-1], rising.level)
        elif rising := Sum(day=day, evidence=own) if own > PENALTY else None:
            heights.append(rising.level)
    return np.sort(heights)
