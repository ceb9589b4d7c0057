"""Situations in which one sort of evidence used to hide another, or a worse outlier scored lower."""

import numpy as np
import pandas as pd
import pytest

import logs
from switchingflow import Detector
from switchingflow.evaluation import synthetic
from switchingflow.evaluation.injection import inject
from switchingflow.report import wording

pytestmark = pytest.mark.filterwarnings("ignore::switchingflow.SwitchingflowWarning")
SMALL = {"environments": 4, "sweeps": 4, "alpha": 0.01}
SHOP = logs.shop_log(300, 36, seed=3)
HISTORY, LATER = SHOP[SHOP.day < 30], SHOP[SHOP.day >= 30].reset_index(drop=True)


@pytest.fixture(scope="module")
def shop():
    return Detector(value_cols="amount", **SMALL).fit(HISTORY)


def test_a_glaring_payment_is_the_first_incident_and_a_larger_one_is_more_severe(shop):
    def first(amount):
        found = shop.detect(LATER.assign(amount=LATER.amount.mask(LATER.index == 99, amount)), alpha=0.05)
        assert found.summary["findings"]["first_users"][0]["user"] == LATER.user[99]
        return found.incidents.iloc[0]

    large, huge = first(1e6), first(1e9)
    assert (large.user, large.kind) == (huge.user, huge.kind) == (LATER.user[99], "value")
    assert large.severity < huge.severity


def test_a_newcomers_huge_amounts_do_not_excuse_each_other(shop):
    rich = HISTORY[HISTORY.user == "u005"].tail(80)
    rich = rich.assign(user="rich", amount=5000 * rich.amount, time=rich.time + pd.Timedelta(days=20))
    found = shop.detect(pd.concat([LATER, rich], ignore_index=True))
    assert found.flags.is_outlier[found.flags.user == "rich"].mean() > 0.8
    assert "amount" in found.users.set_index("user").reason["rich"]


def test_the_false_discovery_rate_holds_among_many_odd_amounts(shop):
    is_odd = np.random.default_rng(0).random(len(LATER)) < 0.04
    flagged = shop.detect(LATER.assign(amount=LATER.amount * np.where(is_odd, 500, 1)), fdr=0.2).flags.is_outlier
    assert flagged[is_odd].mean() > 0.9 and (~is_odd[flagged]).mean() <= 0.25


def test_a_stranger_in_the_nights_does_not_taint_the_owners_days(shop):
    random, victims = np.random.default_rng(0), [f"u{user:03}" for user in range(0, 300, 30)]
    nights = pd.DataFrame([(user, day, step) for user in victims for day in range(30, 36) for step in range(8)])
    times = pd.Timestamp("2026-03-01 01:00") + pd.to_timedelta(nights[1] * 86400 + nights[2] * 100, "s")
    nights = pd.DataFrame(
        {"user": nights[0], "time": times, "action": random.choice(SHOP.action.unique(), len(nights))}
    )
    flags = shop.detect(pd.concat([LATER, nights], ignore_index=True)).flags
    is_owner = flags.index < len(LATER)
    assert (
        flags.is_outlier[~is_owner].mean() > 0.7
        and flags.is_outlier[is_owner & flags.user.isin(victims)].mean() <= 0.25
    )


def test_p_values_never_rise_with_the_score_within_a_group(shop):
    flags = shop.detect(inject(LATER, "swap", 0.05, 0)).flags
    n_events = flags.user.map(SHOP.user.value_counts())
    is_last = flags.position == flags.groupby("user").position.transform("max")
    has_days = flags.groupby("user").day.transform("nunique") > 2
    alike = flags[n_events.between(30, 190) & ~is_last & has_days].sort_values("score")
    assert len(alike) > 1000 and (np.diff(alike.p_value) <= 0).all()


def test_an_unused_column_or_another_unit_changes_no_flag(shop):
    def changed(log):
        return log.assign(amount=log.amount * 1024, note=np.random.default_rng(0).integers(9, size=len(log)))

    later = LATER.assign(amount=LATER.amount * np.where(LATER.index % 97, 1, 6))
    flags, other = (
        shop.detect(later).flags,
        Detector(value_cols="amount", **SMALL).fit(changed(HISTORY)).detect(changed(later)).flags,
    )
    assert (flags.kind == "value").sum() > 10 and flags.is_outlier.equals(other.is_outlier)


def test_a_flood_of_a_week_does_not_excuse_itself():
    log = logs.with_flood(logs.shop_log(40), "u007", "2026-03-10", 14_000, 7 * 86400)
    found = Detector(**SMALL).fit(log).detect(log)
    assert found.flags.is_outlier[log.is_flood].mean() > 0.9
    assert found.summary["findings"]["real_outliers"] == pytest.approx(14_000, rel=0.1)


def test_a_monthly_batch_is_a_habit_and_hides_nothing():
    log = logs.shop_log(30, 153, seed=1)
    for month in range(3, 8):
        for user in ("u001", "u002", "u003"):
            log = logs.with_flood(log, user, f"2026-{month:02}-28 02:00", 130 + 5 * month, 3000, ["review"])
    log = logs.with_flood(
        log.rename(columns={"is_flood": "is_batch"}), "u009", "2026-07-27 02:00", 150, 3000, ["review"]
    )
    history, later = log[log.time < "2026-07-24"], log[log.time >= "2026-07-24"]
    later = later.assign(is_new=~later.is_flood & ~later.is_batch & (np.arange(len(later)) % 70 == 3))
    flags = Detector(**SMALL).fit(history).detect(later.assign(action=later.action.mask(later.is_new, "export"))).flags
    shares = [flags.is_outlier[flags[name]].mean() for name in ("is_batch", "is_flood", "is_new")]
    assert shares[0] < 0.1 and shares[1] > 0.9 and shares[2] > 0.5


def test_jobs_that_keep_a_local_clock_stay_normal_when_it_changes():
    random, rows = np.random.default_rng(0), []
    for host in range(40):
        for job, minutes in enumerate(np.sort(random.choice(np.arange(240, 1380, 90), 4, replace=False))):
            starts = pd.date_range("2026-02-20", "2026-04-01") + pd.Timedelta(minutes=minutes)
            for start in starts.tz_localize("Europe/Berlin").tz_convert("UTC"):
                seconds = random.uniform(5, 60, 3).cumsum().round(3)
                rows += [(f"h{host}", start + pd.Timedelta(seconds=s), f"{job}-{i}") for i, s in enumerate(seconds)]
    log = pd.DataFrame(rows, columns=["user", "time", "action"])
    found = Detector(**SMALL).fit(log[log.time < "2026-03-28"]).detect(log[log.time >= "2026-03-28"])
    assert found.summary["flagged_share"] < 0.025 and not found.summary["drift"]


def test_confirmed_outliers_of_the_training_log_are_no_drift():
    log = logs.shop_log(60)
    is_taken = (log.user == "u004") & (log.day > 8)
    log.loc[is_taken, "action"] = np.random.default_rng(0).choice(log.action.unique(), is_taken.sum())
    verdicts = log.loc[is_taken, ["user", "time"]].assign(label=True)
    found = Detector(verdicts=verdicts, **SMALL).fit(log).detect(log)
    assert found.summary["model"]["left_out"] == {"confirmed": is_taken.sum()} and not found.summary["drift"]


def test_a_small_log_is_refined_and_says_what_it_cannot_tell():
    log = logs.shop_log(10, 45)
    detector = Detector(**SMALL).fit(history := log[log.day < 30])
    assert len(history) < 1600 and detector.error_rates()["statistic"] == "refined"
    assert wording.answer(detector.detect(log[log.day == 30].head(12)).summary)[0].startswith("Too small to tell")


def test_accounts_that_are_too_regular_or_too_erratic_come_first_and_are_counted():
    def accounts(name, n, shares):
        random = np.random.default_rng(n)
        posts = [random.choice(["post", "share", "reply"], 120, p=shares(random)) for _ in range(n)]
        return pd.DataFrame({"user": np.repeat([f"{name}{i}" for i in range(n)], 120), "action": np.concatenate(posts)})

    def people(random):
        return random.dirichlet([9, 5, 3])

    bots = accounts("bot", 20, lambda _: [0.01, 0.99, 0])
    erratic = accounts("odd", 10, people).assign(
        action=lambda log: np.random.default_rng(0).integers(99, size=len(log)).astype(str)
    )
    log = pd.concat([bots, erratic, accounts("new", 300, people)], ignore_index=True)
    found = Detector(time_col="none", **SMALL).fit(accounts("old", 1500, people)).detect(log)
    first = found.users.sort_values(["p_value", "score"], ascending=[True, False]).head(30)
    assert first.user.str.match("bot|odd").mean() >= 0.9 and "; most have" in first.set_index("user").reason["bot0"]
    assert 20 <= found.summary["findings"]["real_outlier_users"] <= 45


def test_likes_between_the_pins_are_flagged_at_the_rate_that_was_asked_for():
    log = synthetic.events(np.arange(8000), 8000, 0.05, 7).to_pandas()
    found = Detector(alpha=0.01).fit(log[log.kind == "pin"]).detect(log[log.kind == "like"])
    normal = found.flags.p_value[~found.flags.label]
    assert all(0.6 <= (normal <= alpha).mean() / alpha <= 1.25 for alpha in (0.05, 0.01))
    assert found.summary["findings"]["real_outliers"] > 0
