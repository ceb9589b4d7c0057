"""Long absences as a source of evidence, at the event that ends them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from switchingflow.data.histories import DAY, EARLIEST_DATE, SECOND
from switchingflow.data.sequences import NOT_IN_HISTORY, Timelines
from switchingflow.evidence.source import Judgement, Source, Texts
from switchingflow.evidence.training_log import TrainingLog
from switchingflow.evidence.words import duration
from switchingflow.storing import stored

FEWEST_RETURNS = 200  # to place the longest hundredth of them
# Machines' pauses are all alike, which would make a tail with no width.
LEAST_STEP = 1.5


@stored("long_pause step until beyond_all beyond_own shortest")
@dataclass(frozen=True)
class Returns(Source):
    """The pauses between sessions get a Pareto tail, through those that one in ten and one in a hundred exceed."""

    kind, label = "timing", "the time away"

    long_pause: float  # in seconds: one pause in a hundred is longer
    step: float  # the factor by which a pause ten times as rare is longer
    until: int  # the end of the training log
    # There is evidence only past this many times `long_pause`, this many times the user's own longest, and a day.
    beyond_all: float = 3.0
    beyond_own: float = 2.0
    shortest: float = DAY / SECOND

    @classmethod
    def fit(cls, log: TrainingLog) -> Self | None:
        if log.settings.complete or not log.survey.has_dates:
            return None
        sample = log.sample
        pauses = sample.gaps[sample.gaps > log.survey.shape.pause].astype(np.float64)
        if len(pauses) < FEWEST_RETURNS:
            return None
        usual, long = np.quantile(pauses, [0.9, 0.99]).tolist()
        first, last = np.quantile(sample.times, [0.001, 0.999]).tolist()
        # A log that is not much longer than its pauses has cut the long ones off.
        if cls.beyond_all * long * SECOND > last - first:
            return None
        # A stray time in the far future is not the end.
        return cls(long, max(long / usual, LEAST_STEP), int(sample.times[sample.times <= last + DAY].max()))

    def _absences(self, t: Timelines) -> tuple[np.ndarray, np.ndarray]:
        """In seconds: how long the user is known to have been away before each event, and their longest before that."""
        before, is_stored = np.roll(t.times, 1), t.history_index != NOT_IN_HISTORY
        # The input may start long after the training log ended, and the user may have been there in between.
        ends = np.where(np.roll(is_stored, 1) & ~is_stored, np.minimum(t.times, self.until), t.times)
        away = np.where((t.positions > 0) & (before >= EARLIEST_DATE), np.maximum(ends - before, 0) / SECOND, 0)
        longest = pd.Series(away).groupby(t.owners).cummax().to_numpy()
        return away, np.where(t.positions > 0, np.roll(longest, 1), 0)

    def judge(self, timelines: Timelines) -> Judgement:
        away, longest = (each[timelines.targets] for each in self._absences(timelines))
        is_odd = away > np.maximum(self.beyond_own * longest, max(self.beyond_all * self.long_pause, self.shortest))
        tenfolds = 2 + np.log(np.maximum(away, 1) / self.long_pause) / np.log(self.step)
        return Judgement(self.log_ratio(np.where(is_odd, tenfolds * np.log(10), 0)))

    def reasons(self, timelines: Timelines, events: np.ndarray, texts: Texts) -> list[str]:
        away, longest = (each[events].tolist() for each in self._absences(timelines))
        return [
            f"back after {duration(seconds)} or more; "
            + (f"this user was never away over {duration(own)}" if own > self.long_pause else self._usual)
            for seconds, own in zip(away, longest)
        ]

    @property
    def _usual(self) -> str:
        return f"users are seldom away over {duration(self.long_pause)}"

    @property
    def needs_times(self) -> bool:
        return True
