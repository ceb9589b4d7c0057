"""Silences of users, of their regular actions, and of the whole log."""

import numpy as np
import pandas as pd
import pytest

from switchingflow import Detector
from switchingflow.finders.silences.shared_time import HOUR as MICROS_AN_HOUR
from switchingflow.finders.silences.shared_time import Lull, SharedTime, Week
from timetables import DAY, HOUR, MONDAY, hosts, on_days, staff

pytestmark = pytest.mark.filterwarnings("ignore")
QUICK = {"refine": False, "sweeps": 2, "environments": 2}
HOSTS = hosts()
LATER = HOSTS[on_days(HOSTS, 28, 35)]


def fitted(log, **options):
    return Detector(**QUICK, **options).fit(log[on_days(log, 0, 28)])


def silences(detector, log, **options):
    return detector.detect(log, **options).incidents.query("kind == 'silence'")


@pytest.fixture(scope="module")
def fleet():
    return fitted(HOSTS)


def test_a_host_that_stops_or_pauses_is_one_incident_and_no_flag(fleet):
    gone = (LATER.user == "h1") | ((LATER.user == "h2") & on_days(LATER, 29, 31))
    found = silences(fleet, LATER[~gone]).set_index("user")
    assert sorted(found.index) == ["h1", "h2"] and (found.events == 0).all()
    assert found.reason["h2"] == "nothing for 56 hours; never over 8 hours before"
    assert found.first_time["h1"] == HOSTS.time[(HOSTS.user == "h1") & on_days(HOSTS, 0, 28)].max()
    assert silences(fleet, LATER).empty


def test_a_job_that_stops_is_one_incident_for_its_steps_and_one_for_a_whole_fleet(fleet):
    is_backup = LATER.action.isin(["dump", "upload"]) & on_days(LATER, 32, 35)
    [one] = silences(fleet, LATER[~(is_backup & (LATER.user == "h3"))]).itertuples()
    assert one.user == "h3" and one.action in ("dump", "upload") and "or 1 more" in one.reason
    found = silences(fleet, LATER[(LATER.action != "scan") | on_days(LATER, 0, 32)])
    assert found.user.isna().all() and any("no 'scan' from 20 users" in each for each in found.reason)


@pytest.mark.parametrize("hours", [7, 24, 48])
def test_a_time_with_no_data_is_one_finding(fleet, hours):
    start = MONDAY + 30 * DAY
    [found] = silences(fleet, LATER[~LATER.time.between(start, start + hours * HOUR)]).itertuples()
    assert pd.isna(found.user) and "nothing from anyone" in found.reason


def test_an_input_long_after_the_training_log_starts_afresh(fleet):
    assert silences(fleet, LATER.assign(time=LATER.time + 70 * DAY)).empty


def test_a_stray_time_silences_nobody(fleet):
    assert silences(fleet, pd.concat([LATER, LATER[:1].assign(time=pd.Timestamp("2200-01-01"))])).empty


def test_a_rule_hides_a_retired_host(fleet):
    rules = [{"where": "user = 'h1'", "kind": "silence"}, {"where": "user = 'h2'", "kind": "flood"}]
    assert list(silences(fleet, LATER[~LATER.user.isin(["h1", "h2"])], ignore=rules).user) == ["h2"]


@pytest.mark.parametrize("options", [{"complete": True, "refine": True}, {"look_for": "swap", "refine": True}])
def test_it_is_not_sought_in_finished_cases_or_where_other_kinds_are_named(options):
    detector = Detector(**QUICK | options).fit(HOSTS[on_days(HOSTS, 0, 28)])
    assert silences(detector, LATER[LATER.user != "h1"]).empty


def test_staff_who_come_on_most_weekdays_stay_quiet():
    """At most one in 1,000 days of a user is promised, and these are 6,300."""
    logs = [staff(seed=seed, days=49, presence=presence) for seed, presence in enumerate((0.6, 0.8, 0.8, 0.9, 0.97))]
    assert sum(len(silences(fitted(log), log[on_days(log, 28, 49)])) for log in logs) <= 6


def test_weekends_and_a_shared_holiday_do_not_count():
    log = staff(presence=1, days=42)
    later = log[on_days(log, 28, 42) & ~(on_days(log, 31, 36) & (log.user != "u0"))]
    found = silences(fitted(log), later[(later.user != "u1") | on_days(later, 0, 37)])
    assert list(found.user.dropna()) == ["u1"] and found.user.isna().sum() <= 1


def test_hosts_are_heard_among_staff():
    log = pd.concat([staff(), HOSTS])
    assert list(silences(fitted(log), log[on_days(log, 28, 31) & (log.user != "h1")]).user) == ["h1"]


def test_a_day_at_a_time_from_a_stored_model(cli, tmp_path):
    log = HOSTS[~((HOSTS.user == "h1") & on_days(HOSTS, 29, 35)) & ~on_days(HOSTS, 32, 33)]
    log.to_csv(tmp_path / "log.csv", index=False)
    fitted(HOSTS).save(tmp_path / "model")
    found = {}
    for day in range(28, 34):
        date = (MONDAY + day * DAY).date()
        where = [
            "--input-where",
            f"__sf_day = date'{date}'",
            "--context-where",
            f"__sf_day between date'2026-01-26' and date'{date}'",
        ]
        places = ["--input", tmp_path / "log.csv", "--model-dir", tmp_path / "model", "--output", tmp_path / "out"]
        cli("detect", *places, *where, "--partition", f"day={date}")
        rows = pd.read_parquet(tmp_path / f"out/incidents/day={date}").query("kind == 'silence'")
        found[day] = sorted(zip(rows.user.fillna("all"), rows.began_in_context))
    assert found == {
        28: [],
        29: [("h1", False)],
        30: [("h1", True)],
        31: [("h1", True)],
        32: [("all", False)],
        33: [("h1", True)],
    }


def test_the_hours_that_count_agree_with_a_walk_through_them():
    rng, first, n = np.random.default_rng(0), 490_000, 600
    time = SharedTime(Week(np.ones(168), 3), first, n, [Lull(first + 100, first + 130, 0, 30)])
    (starts, ends), weekdays = np.sort(first + rng.integers(n, size=(2, 50)), axis=0), rng.integers(128, size=50)
    walked = [
        sum(days >> (hour - 3) // 24 % 7 & 1 for hour in range(start, end) if not 99 <= hour - first <= 130)
        for start, end, days in zip(starts, ends, weekdays)
    ]
    assert time.between(starts * MICROS_AN_HOUR, ends * MICROS_AN_HOUR, weekdays).tolist() == walked
