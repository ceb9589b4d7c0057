"""Requested against realised rates, on generated logs and on events that calibration never saw."""

import numpy as np
import pytest
import scipy.stats
from switchingflow.local.reading import events_of

import logs
from switchingflow.evaluation.injection import inject
from switchingflow.local.detector import LocalDetector
from switchingflow.method import summary
from switchingflow.options import DecisionSettings, ReadSettings

ALPHAS = (0.05, 0.01, 0.001)


def assert_rates(p_values, least, most):
    """Beyond the bounds by no more than chance, for events that come in clumps of about four."""
    for alpha in ALPHAS:
        due, found = alpha * len(p_values) / 4, (p_values <= alpha).sum() / 4
        assert scipy.stats.poisson.ppf(0.005, least * due) <= found <= scipy.stats.poisson.isf(0.005, most * due), alpha


@pytest.fixture(scope="module")
def calendar():
    log = logs.listening_log(300)
    history, later = log[log.time < "2026-03-22"], log[log.time >= "2026-03-22"]
    detector = LocalDetector.fit(history, environments=32, sweeps=10)
    return detector, detector.flagger(), history, later


def test_the_next_days_hold_alpha_for_known_and_new_users(calendar):
    detector, flagger, history, later = calendar
    p_values, is_known = flagger(detector.timelines(later), 0).p_value, later.user.isin(history.user).to_numpy()
    assert (~is_known).sum() > 1000
    for own in (p_values, p_values[is_known], p_values[~is_known]):
        assert_rates(own, 0.6, 1.25)


@pytest.mark.parametrize("own_log", [False, True])
def test_users_p_values_hold_for_short_and_long_users(calendar, own_log):
    detector, flagger, history, later = calendar
    timelines = detector.timelines(history if own_log else later)
    users = flagger.users(timelines, flagger(timelines, 0))
    is_long = users.evidence.events > np.median(users.evidence.events)
    for own in (users.p_value[is_long], users.p_value[~is_long]):
        assert all((own <= alpha).sum() <= scipy.stats.poisson.isf(0.01, 1.5 * alpha * len(own)) for alpha in ALPHAS)
    assert users.p_value.min() >= 1 / 301


def test_identical_events_are_flagged_together_or_not_at_all():
    log = logs.process_log(600).assign(time=lambda log: log.groupby("user").cumcount())
    detector = LocalDetector.fit(log, environments=4, sweeps=6, refine=False)
    later = log.assign(
        user="new" + log.user, p_value=lambda later: detector.flagger()(detector.timelines(later), 0).p_value
    )
    assert later.groupby([later.groupby("user").action.transform("sum"), "time"]).p_value.nunique().max() == 1


@pytest.mark.parametrize("share", [0, 0.05])
def test_the_false_discovery_rate_holds_on_the_training_log_itself(share):
    log = logs.listening_log(100).assign(time=lambda log: log.groupby("user").cumcount())
    log = inject(log, "swap", share, 0)
    detector = LocalDetector.fit(log, environments=32, sweeps=10)
    flagger = detector.flagger()
    p_values = flagger(detector.timelines(log), 0).p_value
    flagged = p_values <= summary.fdr_cutoff(
        flagger.calibration, *np.unique(p_values, return_counts=True), len(log), 0.2
    )
    assert (flagged & ~log.label).sum() <= 0.25 * flagged.sum() and (flagged & log.label).sum() >= 0.5 * log.label.sum()


def test_a_small_alpha_enlarges_the_calibration_and_holds():
    log = logs.genre_log(n_users=2500, length=1000)
    history, later = logs.split(log, 600)
    detector = LocalDetector.fit(history, environments=4, sweeps=4, refine=False, calibration="holdout")
    usual, fine = detector.flagger(), detector.flagger(alpha=1e-5)
    assert usual.calibration.n_normal_events() < 120_000 and fine.calibration.n_normal_events() > 300_000
    p_values = fine(detector.timelines(later), 0).p_value
    assert p_values.min() < 1e-5 and (p_values <= 1e-5).sum() <= 30 and 10 < (p_values <= 1e-4).sum() < 160


@pytest.mark.parametrize("seed", range(3))
def test_alpha_holds_where_all_users_are_equally_long_and_the_input_is_longer_than_what_was_held_out(seed):
    history, later = logs.split(logs.genre_log(length=50))
    detector = LocalDetector.fit(history, environments=6, sweeps=8, seed=seed)
    assert (detector.flagger()(detector.timelines(later), 0).p_value <= 0.05).mean() < 0.085


@pytest.mark.parametrize("rate", [0, 0.01])
def test_broken_cases_are_counted_in_a_log_that_is_its_own_training_data(rate):
    log = inject(logs.process_log(1500), "order", rate, 0)
    detector = LocalDetector.fit(log, complete=True, environments=8, sweeps=8)
    found = detector.detect(detector.flagger(), events_of(log, ReadSettings()), DecisionSettings()).summary["findings"]
    assert bool(found["real_outliers"]) == bool(rate) and found["real_outliers"] <= 2 * log.label.sum()
