"""Requested against realised rates, on generated logs and on events that calibration never saw."""

import pandas as pd
import pytest

import logs
from switchingflow.evaluation.injection import inject
from switchingflow.evaluation.open_fit import OpenFit
from switchingflow.phases.calibrate import tail_sample

CUT, DAY = pd.Timestamp("2026-03-22"), pd.Timedelta(days=1)
PROMISED_DAYS = 13  # alpha holds as far ahead as the held-out events reach back


def over_alpha(p_values, alpha):
    """The realised rate over the requested one, where enough flags are due for that to mean something."""
    assert alpha * len(p_values) >= 25
    return (p_values <= alpha).mean() / alpha


@pytest.fixture(scope="module")
def calendar():
    log = logs.listening_log(450)
    history, later = log[log.time < CUT], log[log.time >= CUT]
    detector = OpenFit.fit(history, environments=32, sweeps=10)
    return detector, detector.flagger(), history, later.assign(day=(later.time - CUT) // DAY)


def one_day(calendar, log, day, context_days, **options):
    detector, flagger, *_ = calendar
    context = {"context_where": f"day < {day} and day >= {day - context_days}"} if context_days else {}
    return detector.detect(flagger, log, input_where=f"day = {day}", **context, **options)


def next_weeks(log):
    detector = OpenFit.fit(log[log.time < CUT], environments=32, sweeps=10)
    return detector.detect(detector.flagger(), log[log.time >= CUT]).flags


def test_the_next_weeks_hold_alpha_for_known_and_new_users():
    flags = next_weeks(logs.listening_log(1200, staggered=True))
    assert 0.5 < over_alpha(flags.p_value, 0.05) < 1.25 and 0.5 < over_alpha(flags.p_value, 0.01) < 1.25
    assert over_alpha(flags.p_value, 0.001) < 1.25
    assert all(0.5 < over_alpha(own, 0.05) < 1.25 for _, own in flags.p_value.groupby(flags.new_user))


@pytest.mark.xfail(strict=True, reason="no held-out event had a new action, so nearly every later one is flagged")
def test_alpha_holds_when_the_whole_catalogue_grows_just_after_the_fit():
    assert over_alpha(next_weeks(logs.listening_log(1200)).p_value, 0.01) < 1.25


@pytest.mark.parametrize("context_days", [0, 14])
def test_ordinary_days_hold_alpha_and_raise_no_alarm(calendar, context_days):
    days = [one_day(calendar, calendar[3], day, context_days) for day in range(PROMISED_DAYS)]
    flags, users = (pd.concat(getattr(day, name) for day in days) for name in ("flags", "users"))
    assert all(0.5 < over_alpha(flags.p_value, alpha) < 1.25 for alpha in (0.05, 0.01))
    assert 0.3 < over_alpha(users.p_value, 0.05) < 1.25
    assert sum(day.summary["drift"] or day.summary["findings"]["real_outliers"] > 0 for day in days) <= 1


def test_an_old_model_holds_alpha_with_context_and_warns_of_drift_without(calendar):
    with_context, alone = (
        [one_day(calendar, calendar[3], day, n) for day in range(PROMISED_DAYS, 20)] for n in (14, 0)
    )
    assert all(over_alpha(pd.concat(day.flags for day in with_context).p_value, alpha) < 1.25 for alpha in (0.05, 0.01))
    assert sum(day.summary["drift"] for day in alone) > len(alone) / 2


def test_a_changed_day_raises_both_alarms(calendar):
    found = one_day(calendar, inject(calendar[3], "swap", 0.2, 0), 10, 14)
    assert found.summary["drift"] and found.summary["findings"]["flags_by_chance"] == round(0.05 * len(found.flags))
    assert 1 / 1.5 < found.summary["findings"]["real_outliers"] / found.flags.label.sum() < 1.5


def test_an_impostor_in_the_context_does_not_vouch_for_today(calendar):
    detector, flagger, history, later = calendar
    victims = history.user.value_counts().index[:20]
    others = logs.listening_log(40, seed=1).query("time >= @CUT and user.str[-1].astype('int') % 2 == 0")
    others = others.assign(
        user=others.user.map(dict(zip(others.user.unique(), victims))), day=(others.time - CUT) // DAY
    )
    log = pd.concat([later[~later.user.isin(victims)], others]).query("day <= 12")
    day, batch = one_day(calendar, log, 12, 14, alpha=0.01), detector.detect(flagger, log, alpha=0.01)
    both = day.flags.merge(batch.flags, on=["user", "time"])
    assert len(both) == len(day.flags) and (both.p_value_x == both.p_value_y).all()
    assert both.is_outlier_x[both.user.isin(victims)].mean() > 0.4
    midnight, incidents = CUT + 12 * DAY, batch.incidents
    began_before = incidents.user[(incidents.first_time < midnight) & (incidents.last_time >= midnight)]
    assert len(began_before) and sorted(day.incidents.user[day.incidents.began_in_context]) == sorted(began_before)


@pytest.fixture(scope="module")
def users_p_values(request):
    """A fit calibrates on a few thousand users however long the log is, so the rates of several fits are pooled."""
    log = logs.genre_log(n_users=20_000, length=60)
    short = log.user.unique()[10_000:]
    history, later = logs.split(log[~log.user.isin(short) | log.time.between(20, 52)], 48)
    options, found = {"environments": 4, "sweeps": 4, "refine": False, "calibration": "holdout"}, []
    for seed in range(1, 7):
        detector = OpenFit.fit(history, seed=seed + 6 * request.config.getoption("fit_seed"), **options)
        flagger = detector.flagger()
        for name, judged in {"own": history, "later": later}.items():
            found.append(detector.detect(flagger, judged).users.assign(log=name))
    return pd.concat(found, ignore_index=True).assign(is_short=lambda users: users.user.isin(short))


TOO_MANY_SHORT = pytest.mark.xfail(strict=True, reason="short users are flagged at about 1.4 times alpha")


@pytest.mark.parametrize(
    ("log", "alpha"), [("own", 0.05), ("own", 0.01), ("later", 0.05), pytest.param("later", 0.01, marks=TOO_MANY_SHORT)]
)
def test_users_p_values_hold_for_short_and_long_users(users_p_values, log, alpha):
    users = users_p_values[users_p_values.log == log]
    assert users.p_value.min() >= 1 / 20_001
    for _, own in users.p_value.groupby(users.is_short):
        assert 0.3 < over_alpha(own, alpha) < 1.25


def test_identical_events_are_flagged_together_or_not_at_all():
    log = logs.process_log(600).assign(time=lambda log: log.groupby("user").cumcount())
    detector = OpenFit.fit(log, environments=4, sweeps=6, refine=False)
    later = log.assign(
        user="new" + log.user, p_value=lambda later: detector.flagger()(detector.timelines(later), 0).p_value
    )
    assert later.groupby([later.groupby("user").action.transform("sum"), "time"]).p_value.nunique().max() == 1
    assert all(over_alpha(later.p_value, alpha) < 1.25 for alpha in (0.1, 0.05, 0.02, 0.01))


@pytest.mark.parametrize("share", [0, 0.05])
def test_the_false_discovery_rate_and_the_count_hold_on_the_training_log_itself(share):
    log = inject(logs.listening_log(500), "swap", share, 0)
    detector = OpenFit.fit(log, environments=32, sweeps=10)
    flags, *_, summary = detector.detect(detector.flagger(), log, fdr=0.2)
    assert (flags.is_outlier & ~flags.label).sum() <= 0.25 * flags.is_outlier.sum()
    assert flags.is_outlier.any() == bool(share)
    assert summary["findings"]["real_outliers"] == pytest.approx(flags.label.sum(), rel=0.35)


@pytest.fixture(scope="module")
def fine_p_values():
    history, later = logs.split(logs.genre_log(n_users=2500, length=1000), 600)
    detector = OpenFit.fit(history, environments=4, sweeps=4, refine=False, calibration="holdout")
    usual, fine = detector.flagger(), detector.flagger(alpha=1e-5)
    assert usual.calibration.n_normal_events() < 120_000 and fine.calibration.n_normal_events() > 300_000
    return fine(detector.timelines(later), 0).p_value


def test_a_small_alpha_enlarges_the_calibration_and_holds(fine_p_values):
    # Only three calibration events lie within 1e-5, so there the rate is known to a factor of two or three.
    assert (fine_p_values <= 1e-5).sum() <= 25 and over_alpha(fine_p_values, 1e-4) < 1.25


@pytest.mark.xfail(strict=True, reason="lift must stand out under both fits, which is cautious so far out")
def test_a_small_alpha_is_not_wasted(fine_p_values):
    assert (fine_p_values <= 1e-5).any() and over_alpha(fine_p_values, 1e-4) > 0.4


def test_a_log_of_long_users_is_judged_by_more_than_the_stored_sample_has(monkeypatch):
    for module in ("evidence.training_log", "phases.calibrate.tail_sample"):
        monkeypatch.setattr(f"switchingflow.{module}.SAMPLE_EVENTS", 2000)
    detector = OpenFit.fit(logs.genre_log(n_users=600, length=200), environments=4, sweeps=4, refine=False)
    n_users = detector.flagger().calibration.in_sample_users.null.size
    assert len(detector.fitted.in_sample) < 20 and n_users == pytest.approx(tail_sample.WANTED_USERS, rel=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_alpha_holds_where_all_users_are_equally_long_and_the_input_is_longer_than_what_was_held_out(seed):
    history, later = logs.split(logs.genre_log(n_users=400, length=50))
    detector = OpenFit.fit(history, environments=6, sweeps=8, seed=seed)
    assert (detector.flagger()(detector.timelines(later), 0).p_value <= 0.05).mean() < 1.25 * 0.05


@pytest.mark.parametrize("rate", [0, 0.01])
def test_broken_cases_are_counted_in_a_log_that_is_its_own_training_data(rate):
    log = inject(logs.process_log(1500), "order", rate, 0)
    detector = OpenFit.fit(log, complete=True, environments=8, sweeps=8)
    found, n_cases = detector.detect(detector.flagger(), log).summary["findings"], log.user[log.label].nunique()
    assert bool(found["real_outliers"]) == bool(rate) and n_cases / 1.5 <= found["real_outlier_users"] <= 1.5 * n_cases


def test_a_cases_last_steps_are_no_cleaner_period():
    log = logs.process_log(1500).assign(time=lambda log: log.groupby("user").cumcount())
    detector = OpenFit.fit(log, complete=True, attribute_cols="resource", environments=8, sweeps=8)
    assert detector.detect(detector.flagger(), log).summary["findings"]["real_outliers"] <= 0.005 * len(log)
