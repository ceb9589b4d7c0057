"""Outliers that a log or a user could be taken to vouch for: those that recur, and new addresses and hours."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.metrics import average_precision_score

from switchingflow.evaluation.open_fit import OpenFit

QUICK = {"environments": 8, "sweeps": 8}
START, N_DAYS, FIRST_NEW_DAY, N_TEAMS, N_STEPS = pd.Timestamp("2026-03-02"), 24, 21, 5, 6


def shift_log(n_users=100):
    """A morning session of ten events a day, mostly in the order of the team's steps."""
    random, shape = np.random.default_rng(0), (n_users, N_DAYS, 10)
    user, day, _ = (each.ravel() for each in np.indices(shape))
    steps = random.choice(N_STEPS, shape, p=[0.004, 0.7, 0.288, 0.003, 0.003, 0.002]).cumsum(axis=2).ravel() % N_STEPS
    seconds = day * 86400 + (9 + user % 3) * 3600 + random.integers(20, 200, shape).cumsum(axis=2).ravel()
    time = START + pd.to_timedelta(seconds, "s")
    return pd.DataFrame({"user": user, "time": time, "action": user % N_TEAMS * 10 + steps, "day": day})


def test_many_outliers_of_one_sort_are_not_learned_as_normal():
    log, random = shift_log(), np.random.default_rng(1)
    label = random.random(len(log)) < 0.015
    log.loc[label, "action"] = (log.user[label] + 1) % N_TEAMS * 10 + random.integers(N_STEPS, size=label.sum())
    detector = OpenFit.fit(log, **QUICK)
    scores = detector.fitted.scorer.score(detector.timelines(log))
    assert detector.fitted.scorer.statistic == "refined"
    assert average_precision_score(label, scores.statistic) > max(0.9, average_precision_score(label, scores.surprise))


@pytest.fixture(scope="module")
def staff():
    """Every third user has a new address each day."""
    log = shift_log()
    log["address"] = log.user.astype(str) + "." + (log.day * (log.user % 3 == 0)).astype(str)
    detector = OpenFit.fit(log[log.day < FIRST_NEW_DAY], attribute_cols="address", **QUICK)
    flagger = detector.flagger()

    def flags_of(later):
        found = flagger(detector.timelines(later), 0.01, {"address": pa.array(later.address)})
        return later.assign(flagged=found.p_value <= 0.01, reason=found.reason)

    return flags_of, log[log.day >= FIRST_NEW_DAY].reset_index(drop=True)


@pytest.mark.parametrize(("address", "words"), [("elsewhere", "is new"), ("98.0", "is new for this user")])
def test_a_new_address_counts_only_for_users_who_keep_theirs(staff, address, words):
    flags_of, later = staff
    stolen = (later.user % 3 > 0) & (later.user < 15) & (later.day == FIRST_NEW_DAY + 1)
    flags = flags_of(later.assign(address=later.address.mask(stolen, address)))
    assert flags.flagged[stolen].mean() > 0.8
    assert flags.flagged[later.user % 3 == 0].mean() < 0.02
    assert (flags.reason[stolen & flags.flagged] == f"address {address} {words}").mean() > 0.8


def test_the_reason_for_a_session_at_night_names_the_hour(staff):
    flags_of, later = staff
    at_night = (later.user % 3 == 1) & (later.user < 30) & (later.day == FIRST_NEW_DAY + 1)
    flags = flags_of(later.assign(time=later.time - at_night * pd.Timedelta(hours=7)))
    found = flags[at_night & flags.flagged]
    assert found.user.nunique() >= 8
    assert all(f"at {row.time:%H:%M} UTC" in row.reason for row in found.itertuples())
    assert not flags.reason[~at_night].str.contains("UTC").any()
