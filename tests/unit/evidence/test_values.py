"""Numbers of many shapes and units, judged without the sequence."""

import numpy as np
import pytest

from switchingflow.data.sequences import Timelines, offsets_of
from switchingflow.evidence.values.model import ValueModel
from switchingflow.evidence.values.source import Values
from switchingflow.stats.metrics import auc

N_USERS, LENGTH = 400, 50
N = N_USERS * LENGTH
SHAPES = {
    "normal": lambda random: random.normal(100, 5, N),
    "heavy tail": lambda random: random.lognormal(3, 1, N),
    "around zero": lambda random: random.standard_t(5, N),
    "mostly zeros": lambda random: random.exponential(30, N) * (random.random(N) < 0.2),
    "counts": lambda random: random.poisson(2, N).astype(float),
    "constant": lambda random: np.full(N, 7.0),
}


def log_of(values, ids=None):
    ids = np.zeros(N, np.int64) if ids is None else ids
    return Timelines.of(offsets_of([LENGTH] * N_USERS), np.arange(N_USERS), ids).replace(values=values[:, None])


def learned(log):
    return Values([ValueModel.learn(log, 0)])


@pytest.mark.parametrize("shape", SHAPES)
def test_far_values_come_first_in_any_unit_and_missing_ones_say_nothing(shape):
    values = SHAPES[shape](np.random.default_rng(0))
    reach = 10 * np.abs(values).max()
    values[[5, 5000]], values[7::100] = (reach, -reach), np.nan
    scores, in_thousandths = (learned(log).judge(log).log_ratio for log in (log_of(values), log_of(1000 * values)))
    assert set(np.argsort(-scores)[:2]) == {5, 5000} and (scores[7::100] <= scores.min()).all()
    assert np.maximum(scores, -5) == pytest.approx(np.maximum(in_thousandths, -5), abs=0.01)
    assert np.mean(scores > 4) < 0.03


def test_a_value_is_judged_for_its_action_and_for_its_user():
    random = np.random.default_rng(0)
    ids, spends_more = random.integers(2, size=N), np.repeat(np.arange(N_USERS) % 2, LENGTH)
    values = random.lognormal(3 * ids + 1.5 * spends_more, 0.2)
    by_action, by_user = np.flatnonzero(ids == 0)[:1], np.flatnonzero((ids == 0) & (spends_more == 0))[-1:]
    values[by_action] *= np.exp(3)
    values[by_user] *= np.exp(1.5)
    scores = learned(log := log_of(values, ids)).judge(log).log_ratio
    assert set(np.argsort(-scores)[:2]) == {*by_action, *by_user}


def test_users_who_are_a_little_off_throughout_rank_high():
    is_off = np.arange(N_USERS) < 10
    log = log_of(np.random.default_rng(0).normal(0.8 * np.repeat(is_off, LENGTH)))
    assert auc(is_off, learned(log).judge_users(log)) > 0.98
