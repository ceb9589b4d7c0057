from dataclasses import dataclass

import numpy as np

from switchingflow import Judgement, Source

HOUR = 3_600_000_000  # times are in microseconds


def hours(timelines):
    return timelines.times // HOUR % 24


@dataclass(frozen=True)
class QuietHours(Source):
    """Events at an hour when hardly anyone is active."""

    label = "the hour"

    counts: np.ndarray
    prior: float = 1.0  # a field, so that each stored model keeps its own

    @classmethod
    def fit(cls, log):
        if not log.survey.has_dates:
            return None
        return cls(log.total(lambda timelines, _: np.bincount(hours(timelines), minlength=24)))

    def judge(self, timelines):
        as_quiet = (self.counts <= self.counts[:, None]) @ self.counts + self.prior
        surprises = np.log((self.counts.sum() + self.prior) / as_quiet)
        return Judgement(self.log_ratio(surprises)[hours(timelines)[timelines.targets]])

    def reasons(self, timelines, events, texts):
        return [f"only {self.counts[hour]} earlier events at {hour}:00 UTC" for hour in hours(timelines)[events]]
