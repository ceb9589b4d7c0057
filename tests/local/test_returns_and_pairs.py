"""Accounts that come back, and values that go together across steps or follow each other too soon."""

import numpy as np
import pandas as pd
import pytest

from switchingflow import Detector, check_source
from switchingflow.evidence import source_class
from timetables import DAY, HOUR, MONDAY, on_days, staff

pytestmark = pytest.mark.filterwarnings("ignore")
QUICK = {"sweeps": 2, "environments": 2, "alpha": 0.01}


def sleepers():
    """Three accounts sleep for ten weeks. A fourth always comes once a month."""
    log = staff(n=25, days=91)
    is_away = log.user.isin(["u1", "u2", "u3"]) & on_days(log, 14, 84)
    return log[~is_away & ((log.user != "u4") | ((log.time - MONDAY).dt.days % 28 < 3))]


def orders(n=1000):
    """Nobody approves their own order, and whoever claims it closes it. Of the last 200, twenty break a rule."""
    rng, rows = np.random.default_rng(0), []
    for case in range(n):
        maker, checker, clerk, other = (
            rng.choice(6, 2, replace=False).tolist() + rng.choice(6, 2, replace=False).tolist()
        )
        fault = {0: "approve", 1: "close"}.get(case % 20) if case >= n - 200 else None
        who = {"raise": maker, "claim": clerk, "check": rng.integers(6), "approve": checker, "close": clerk}
        who |= {"approve": {"approve": maker}, "close": {"close": other}}.get(fault, {})
        times = MONDAY + case * HOUR + pd.to_timedelta(rng.integers(60, 9000, 5).cumsum(), unit="s")
        rows += [(f"c{case}", time, step, f"p{who[step]}", step == fault) for time, step in zip(times, who)]
    return pd.DataFrame(rows, columns=["user", "time", "action", "resource", "planted"])


def travels():
    """Staff are in any of four countries on any day. u0 has a VPN, and late on some sittings get a foreign event."""
    log, rng = staff(n=60, days=42), np.random.default_rng(0)
    sittings = log.groupby(["user", log.time.dt.date]).ngroup()
    countries = rng.integers(4, size=sittings.max() + 1)[sittings]
    planted = (log.action == "edit") & (sittings % 11 == 0) & on_days(log, 35, 42) & (log.user != "u0")
    planted &= planted.groupby(sittings).cumsum() == 1
    countries = (countries + planted + (log.user == "u0") * rng.integers(2, size=len(log))) % 4
    return log.assign(country=np.array(["NL", "BR", "JP", "US"])[countries], planted=planted)


def test_the_sources_keep_the_contract():
    check_source(source_class("return"), sleepers())
    check_source(source_class("steps"), orders(), attribute_cols="resource")
    check_source(source_class("switch"), travels(), attribute_cols="country")


def test_a_dormant_account_is_flagged_as_it_wakes_but_not_a_monthly_one_or_after_a_hole_in_the_data():
    log = sleepers()
    detector, later = Detector(**QUICK).fit(log[on_days(log, 0, 84)]), log[on_days(log, 84, 91)]
    for shift in 0, 70:
        flags = detector.detect(later.assign(time=later.time + shift * DAY)).flags
        back = flags[flags.reason.str.startswith("back after", na=False)]
        assert sorted(back.user) == ["u1", "u2", "u3"] and (back.position == 0).all()


def test_rules_between_steps_are_learned_and_named():
    log = orders()
    flags = Detector(**QUICK, complete=True, attribute_cols="resource").fit(log[:4000]).detect(log[4000:]).flags
    planted = flags[flags.planted]
    assert planted.is_outlier.mean() >= 0.8 and flags.is_outlier[~flags.planted].mean() < 0.02
    reasons = " ".join(planted.reason.dropna())
    assert "is the same as at 'raise', which never happened in 800 cases" in reasons
    assert "is not the same as at 'claim'" in reasons


def test_a_second_country_within_minutes_is_flagged_but_not_travel_a_vpn_or_the_way_back():
    log = travels()
    detector = Detector(**QUICK, attribute_cols="country").fit(log[on_days(log, 0, 35)])
    flags = detector.detect(log[on_days(log, 35, 42)]).flags
    is_too_soon = flags.reason.str.contains("after another; it seldom changes so soon", na=False)
    assert flags.is_outlier[flags.planted].mean() >= 0.8 and is_too_soon.any() and flags.planted[is_too_soon].all()


def test_they_say_nothing_where_there_is_no_rule():
    log = staff(days=5)
    log["colour"] = np.random.default_rng(0).integers(5, size=len(log)).astype(str)
    for name in "return", "steps", "switch":
        with pytest.raises(AssertionError, match="nothing to say"):
            check_source(source_class(name), log, attribute_cols="colour")
