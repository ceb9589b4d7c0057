"""Learns from a sample of the users what counts are usual."""

from __future__ import annotations

import numpy as np

from switchingflow.data.corpus import Corpus
from switchingflow.data.histories import DAY, Histories
from switchingflow.data.survey import Survey, sampled_users
from switchingflow.evidence.floods.model import FloodModel, Levels
from switchingflow.evidence.floods.series import Clock

FEWEST_PERIODS = 8  # in a log of a few hours, so that something can recur


def _clock_for(survey: Survey) -> Clock:
    span = int(np.ptp(survey.times)) * bool(survey.has_dates or survey.shape.pause)
    return Clock(int(np.clip(span // FEWEST_PERIODS, DAY // 1440, DAY)) if span else 0)


def learn_floods(histories: Corpus, survey: Survey, seed: int) -> FloodModel:
    clock, rate = _clock_for(survey), survey.rate()

    def levels(block: Histories, _: None) -> tuple[list[np.ndarray], ...]:
        return tuple(FloodModel.levels(sampled_users(block, rate, seed), clock))

    def episodes(block: Histories, model: FloodModel) -> list[np.ndarray]:
        return model.episodes(sampled_users(block, rate, seed))

    model = FloodModel.of(clock, Levels(*histories.total(levels)))
    return model.with_tails(np.vstack(histories.total(episodes, model)))
