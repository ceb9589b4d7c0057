"""Floods as a source of evidence."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from switchingflow.data.histories import DAY
from switchingflow.data.sequences import Timelines
from switchingflow.data.survey import Survey
from switchingflow.evidence.floods.model import FloodModel, Levels
from switchingflow.evidence.floods.reasons import flood_reasons, windows_of
from switchingflow.evidence.floods.series import Clock
from switchingflow.evidence.source import NO_EVIDENCE, Judgement, Source, Texts
from switchingflow.evidence.training_log import TrainingLog
from switchingflow.storing import stored

FEWEST_PERIODS = 8  # in a log of a few hours, so that something can recur


def _clock_for(survey: Survey) -> Clock:
    # A few stray times must not stretch a log of hours into one of years.
    span = int(np.ptp(np.quantile(survey.times, [0.005, 0.995]))) * bool(survey.has_dates or survey.shape.pause)
    return Clock.of(int(np.clip(span // FEWEST_PERIODS, DAY // 1440, DAY)) if span else 0)


@stored("plain model only_clear gate clear_excess clear_surprise")
@dataclass(frozen=True)
class Floods(Source):
    kind, label, looks_ahead, screens = "flood", "the size of the flood", True, True

    model: FloodModel
    only_clear: bool  # the networks judge a finished case's counts already, against those of other cases
    # Every log is searched for floods, and most have only mild bursts. So their ratio is steeper up to `taper`, and
    # equals that of another source at this surprise.
    gate: float = 6.0
    # A burst that holds this many times the usual, or has this surprise, is kept from the model of the sequence.
    clear_excess: float = 50.0
    clear_surprise: float = 10.0  # one event in 20,000
    plain: float = field(default=4.0, kw_only=True)  # so that a flood stays in one piece

    @classmethod
    def fit(cls, log: TrainingLog) -> Self:
        clock, share = _clock_for(log.survey), log.survey.rate()
        model = FloodModel.of(clock, Levels(*log.total(lambda t, _: tuple(FloodModel.levels(t, clock)), None, share)))
        episodes = log.total(lambda t, model: model.episodes(t), model, share)
        return cls(model.with_tails(np.vstack(episodes)), log.settings.complete)

    def judge(self, timelines: Timelines) -> Judgement:
        excess = self.model.bursts(timelines).excess.take(timelines.targets, axis=0)
        largest, surprise = np.maximum(*excess.T), np.zeros(len(excess))
        inside = np.flatnonzero(largest > 1)
        surprise[inside] = self.model.surprises(excess[inside]).max(axis=1)
        is_clear = (largest >= self.clear_excess) | (surprise >= self.clear_surprise)
        ratio = self.log_ratio(surprise) + np.minimum(surprise, self.taper) - self.gate
        return Judgement(np.where(is_clear if self.only_clear else surprise > 0, ratio, NO_EVIDENCE), is_clear)

    def window(self, timelines: Timelines, event: int) -> tuple[int, int]:
        firsts, lasts, _ = windows_of(self.model.bursts(timelines), np.array([event]))
        return int(firsts[0]), int(lasts[0])

    def reasons(self, timelines: Timelines, events: np.ndarray, texts: Texts) -> list[str]:
        return flood_reasons(self.model, timelines, events)

    @property
    def needs_times(self) -> bool:
        """Without them, all events would come at once."""
        return bool(self.model.clock.period)
