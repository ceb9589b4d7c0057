import collections
import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from switchingflow import check_source
from switchingflow.data.sequences import Timelines, offsets_of
from switchingflow.evidence.accounts.source import Accounts
from switchingflow.evidence.accounts.traits import traits_of


def test_traits_are_what_counting_gives():
    random, lengths = np.random.default_rng(0), [1, 2, 40, 300]
    t = Timelines.of(offsets_of(lengths), np.arange(4), random.integers(5, size=sum(lengths)))
    t = t.replace(gaps=np.where(t.positions > 0, random.exponential(60, t.n_events), -1).astype(np.float32))
    shares = np.log([0.4, 0.3, 0.2, 0.01])
    for found, (a, b) in zip(traits_of(t, np.arange(3), shares, np.array([2]), True), itertools.pairwise(t.offsets)):
        own, n, gaps = t.ids[a:b].tolist(), b - a, pd.Series(np.log1p(t.gaps[a + 1 : b].astype(float)))
        before = [-1, *own[:-1]]
        of_actions, of_before, of_steps = (
            scipy.stats.entropy(list(collections.Counter(each).values())) for each in (own, before, zip(before, own))
        )
        repeats, twos = sum(x == y for x, y in zip(before, own)), own.count(2)
        expected = [
            *np.log([n, of_actions + 1 / n, of_steps - of_before + 1 / n, (repeats + 0.5) / (n - 0.5 - repeats)])
        ]
        expected += [
            shares[np.minimum(own, 3)].mean(),
            np.log((twos + 0.5) / (n - twos + 0.5)),
            gaps.mean(),
            gaps.std(),
        ]
        assert found == pytest.approx(expected, nan_ok=True)


def test_it_keeps_the_contract():
    random, users = np.random.default_rng(0), np.repeat(np.arange(200), 20)
    times = pd.Timestamp("2026-01-01") + pd.to_timedelta(users * 3600 + random.uniform(0, 3000, len(users)), "s")
    check_source(
        Accounts, pd.DataFrame({"user": users, "time": times.round("ms"), "action": random.integers(4, size=4000)})
    )
