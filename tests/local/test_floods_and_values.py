"""The kinds `flood` and `value`, and the changes table, as a user gets them."""

import re

import numpy as np
import pandas as pd
import pytest

from logs import genre_log, process_log, shop_log, summary_in, with_flood, written
from switchingflow import Detector, UserError, compare_models, find_outliers

pytestmark = pytest.mark.filterwarnings("ignore::switchingflow.SwitchingflowWarning")
SMALL = {"environments": 4, "sweeps": 4}
LOG = shop_log(150, 34)
POLLS = pd.date_range("2026-03-01", "2026-04-04", freq="5min", inclusive="left")
POLLER = pd.DataFrame({"user": "poller", "time": POLLS, "action": "home", "country": "NL", "amount": 20.0})
LOG = pd.concat([LOG, POLLER.assign(day=(POLLS - POLLS[0]).days)], ignore_index=True)
HISTORY, LATER = LOG[LOG.day < 30], LOG[LOG.day >= 30].reset_index(drop=True)


@pytest.fixture(scope="module")
def detector():
    return Detector(attribute_cols="country", value_cols="amount", alpha=0.01, **SMALL).fit(HISTORY)


def test_ordinary_days_have_no_flood_and_no_change(detector):
    for day in range(30, 34):
        results = detector.detect(LATER[LATER.day == day])
        assert "flood" not in results.summary["flagged_by_kind"] and results.changes.empty
        assert not results.summary["drift"] and results.summary["flagged_share"] < 0.025


@pytest.mark.parametrize(("n", "seconds", "actions"), [(400, 360, ["view"]), (1500, 80_000, list(LOG.action.unique()))])
def test_a_flood_is_one_incident_with_its_counts_and_no_drift(detector, n, seconds, actions):
    results = detector.detect(log := with_flood(LATER, "u007", "2026-04-01 01:00", n, seconds, actions))
    [flood] = results.incidents.query("kind == 'flood'").itertuples()
    assert flood.Index == 0 and flood.user == "u007" and 0.97 * n <= flood.events <= 1.03 * n
    assert re.fullmatch(r"[\d,]+ (of this action|events) in [\d.]+ (minutes|hours); at most \d+ before", flood.reason)
    assert results.flags.is_outlier[log.is_flood].mean() > 0.97 and results.suspicious_users(1).user[0] == "u007"
    assert not results.summary["drift"] and results.changes.empty


def test_an_odd_event_within_a_flood_stays_visible(detector):
    log = with_flood(LATER, "u007", "2026-04-01 01:00", 400, 360)
    log.loc[len(log) - 200, ["action", "country"]] = "export all", "KP"
    own = detector.detect(log).incidents.query("user == 'u007'")
    assert (own.kind == "flood").sum() == 1 and "export all" in own.action.tolist()


def test_a_larger_flood_never_scores_lower(detector):
    def score(n):
        log = with_flood(LATER[LATER.user == "u007"], "u007", "2026-04-01 01:00", n, 600)
        return detector.detect(log).flags.score[log.is_flood].median()

    assert (np.diff([score(n) for n in (100, 300, 3000, 70_000)]) > 0).all()


def test_floods_that_are_most_of_their_own_training_log(cli, tmp_path):
    log = with_flood(with_flood(shop_log(40), "u003", "2026-03-09", 300, 60), "u007", "2026-03-20", 30_000, 3000)
    printed = cli("run", "--input", written(log, tmp_path / "log.parquet"), "--output", tmp_path / "out", "--sweeps", 4)
    flags, summary = pd.read_parquet(tmp_path / "out/flags"), summary_in(tmp_path / "out")
    scores = flags[flags.is_flood].groupby("user").score.median()
    assert flags.is_outlier[flags.is_flood].all() and scores["u007"] > scores["u003"]
    assert flags.is_outlier[~flags.is_flood].mean() < 0.07 and not summary["drift"]
    assert summary["findings"]["real_outliers"] > 25_000 and "fitted without 30,3" in printed
    assert "the size of the flood" in cli("explain", "--input", tmp_path / "out", "--user", "u003")


def test_a_flood_in_a_log_without_times():
    log = genre_log(100, 200).drop(columns="time")
    log = log.iloc[np.repeat(log.index, np.where(log.index == 100, 2000, 1))].reset_index(drop=True)
    results = Detector(time_col="none", **SMALL).fit(log).detect(log)
    first = results.incidents.iloc[0]
    assert (first.kind, first.user) == ("flood", "u0000") and "events; at most" in first.reason
    assert results.summary["events_seen_in_training"] == pytest.approx(20_000, abs=30)


def test_in_finished_cases_only_a_clear_flood_is_one():
    later = process_log(100, seed=1).drop(columns="time")
    later = later.iloc[np.repeat(later.index, later.index.map({2: 14, 42: 500}).fillna(1).astype(int))]
    detector = Detector(time_col="none", complete=True, **SMALL).fit(process_log(600).drop(columns="time"))
    flags = detector.detect(later).flags
    assert flags.is_outlier[2].any() and set(flags.index[flags.kind == "flood"]) == {42}


def test_odd_amounts_get_the_usual_range(detector):
    odd = LATER.query("action == 'pay'").groupby("user").head(1).index[:20]
    log = LATER.assign(
        amount=LATER.amount.mask(LATER.index.isin(odd), LATER.amount * np.resize([30, 0.03], len(LATER)))
    )
    flags = detector.detect(log).flags.loc[odd]
    assert flags.is_outlier.all() and (flags.kind == "value").all()
    for flag in flags.itertuples():
        side, low, high = re.fullmatch(
            r"amount \S+ is (\w+) for this user and action; usually (\S+) to (\S+)", flag.reason
        ).groups()
        assert side == ("high" if flag.Index % 2 == 0 else "low")
        assert 0.3 * float(low.replace(",", "")) < LATER.amount[flag.Index] < 3 * float(high.replace(",", ""))


def test_numbers_among_the_attributes_get_a_warning_that_names_the_option():
    with pytest.warns(match="'amount' holds thousands of numbers.*--value-cols"):
        find_outliers(shop_log(30), attribute_cols="amount", **SMALL)


def test_a_stored_model_keeps_its_values_and_asks_for_them(detector, tmp_path):
    detector.save(tmp_path / "model")
    pd.testing.assert_frame_equal(Detector.load(tmp_path / "model").detect(LATER).flags, detector.detect(LATER).flags)
    with pytest.raises(UserError, match="amount"):
        detector.detect(LATER.drop(columns="amount"))


def test_only_floods_can_be_looked_for():
    log = with_flood(shop_log(40), "u003", "2026-03-09", 300, 60)
    flags = find_outliers(log, look_for="flood", **SMALL)
    assert flags.is_outlier[log.is_flood].all() and flags.is_outlier[~log.is_flood].mean() < 0.001


@pytest.mark.parametrize("kind", ["flood", "value"])
def test_the_new_kinds_can_be_planted(kind):
    found = compare_models(shop_log(60), models=["switchingflow"], inject=kind, value_cols="amount", **SMALL)
    assert found.auc.min() > 0.97


def test_a_renamed_action_is_a_change_that_explains_its_flags(detector):
    results = detector.detect(LATER.replace({"cart": "basket"}))
    changes, n = results.changes.set_index("value"), (LATER.action == "cart").sum()
    assert changes.direction.to_dict() == {"basket": "rise", "cart": "fall"}
    assert changes.events.to_dict() == {"basket": n, "cart": 0} and changes.expected["cart"] == pytest.approx(
        n, rel=0.2
    )
    assert changes.first_time["basket"].tz_localize(None) == LATER.time[LATER.action == "cart"].min()
    assert (results.incidents.query("action == 'basket'").change == "more action 'basket'").all()
    assert any(each.startswith("drift") and "more action 'basket'" in each for each in results.summary["warnings"])
    assert results.summary["findings"]["real_outliers"] < 0.1 * n


def test_a_column_gone_null_is_named_and_not_counted_as_outliers(detector, cli, tmp_path):
    detector.save(tmp_path / "model")
    source = written(LATER.assign(country=LATER.country.where(LATER.day < 32)), tmp_path / "later.parquet")
    printed = cli("detect", "--model-dir", tmp_path / "model", "--input", source, "--output", tmp_path / "out")
    first = pd.read_parquet(tmp_path / "out/changes").iloc[0]
    assert first.column == "country" and pd.isna(first.value) and first.events == (LATER.day >= 32).sum()
    assert "more country null" in printed and not summary_in(tmp_path / "out")["findings"]["real_outliers"]


def test_an_item_that_some_accounts_suddenly_share_is_a_change_but_one_users_is_not(detector):
    log = LATER.copy()
    log.loc[log.groupby("user").tail(1).index[:40], "action"] = "pills"
    log.loc[log.user == "u100", "action"] = "private"
    assert detector.detect(log).changes[["value", "users"]].values.tolist() == [["pills", 40]]
