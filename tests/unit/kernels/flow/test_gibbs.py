from collections import Counter

import numpy as np
import pytest
import scipy.stats

import naive
from arrays_of import timelines_of
from switchingflow.data.counts import FIXED_POINT
from switchingflow.kernels.flow import gibbs


def assert_drawn_from(paths, posterior):
    seen = Counter(map(tuple, paths))
    assert set(seen) <= set(posterior)
    expected, observed = np.array([(len(paths) * p, seen[path]) for path, p in posterior.items()]).T
    common = expected >= 5
    assert scipy.stats.chi2.sf(((observed - expected) ** 2 / expected)[common].sum(), common.sum()) > 0.001


@pytest.mark.parametrize(("n_environments", "last"), [(16, 10), (24, 18), (40, 26)])
def test_default_sweep_draws_the_enumerated_posterior_without_the_events_own_counts(n_environments, last):
    random, k, n = np.random.default_rng(1), 3.0, 40_000
    used = np.array([1, 7, last])  # on both sides of a vector's edge
    actions, rows, states = (
        np.array([0, 1, 1, 2], np.int32),
        np.array([0, 1, 0, 2], np.int32),
        np.array([3, 2, 2, 2 * last + 1], np.uint16),
    )
    transitions = np.vstack([np.zeros(n_environments), random.integers(2, 5, (2, n_environments))]).astype(np.int32)
    departures, arrivals = (
        random.integers(6, 12, (3, n_environments)).astype(np.int32),
        random.uniform(1.5, 6, (3, n_environments)).astype(np.float32),
    )
    scale, hazard = (
        (1 / arrivals.sum(axis=0)).astype(np.float32),
        random.uniform(0.1, 0.5, n_environments).astype(np.float32),
    )
    prior = np.zeros(n_environments, np.float32)
    prior[used] = 0.7

    def is_own(t, z):
        return states[t] >> 1 == used[z]

    def base(t, z):
        return (arrivals[actions[t], used[z]] - (is_own(t, z) and (states[t] & 1 or rows[t] == 0))) * scale[used[z]]

    def stay(t, z):
        own = is_own(t, z) and not states[t] & 1
        return (max(transitions[rows[t], used[z]] - own, 0) + k * base(t, z)) / (
            departures[actions[t - 1], used[z]] - own + k
        )

    preferences = np.array([1.7, 0.7, 1.7]) / 4.1
    posterior, evidence = naive.path_posterior(4, preferences, lambda t, z: hazard[used[z]], base, stay)
    users = (
        np.arange(n + 1) * 4,
        np.arange(n, dtype=np.uint64),
        *(np.tile(each, n) for each in (actions, rows, states)),
    )
    drawn, log_likelihood = gibbs.sweep(
        *users, transitions, departures, arrivals, scale, hazard, prior, k, np.uint64(5)
    )
    assert_drawn_from(
        drawn.reshape(n, 4),
        {tuple(2 * used[state >> 1] + (state & 1) for state in path): p for path, p in posterior.items()},
    )
    assert log_likelihood / FIXED_POINT / n == pytest.approx(np.log(evidence), abs=1e-4)


def test_counts_match_a_loop():
    random = np.random.default_rng(2)
    log = timelines_of([random.integers(4, size=n) for n in (1, 9, 30)])
    rows, states = random.integers(5, size=40).astype(np.int32), random.integers(16, size=40).astype(np.uint16)
    states[log.offsets[:-1]] |= 1
    expected = [np.zeros((n, 8), int) for n in (5, 4, 4, 3)]
    for t, (z, jumped) in enumerate(zip(states >> 1, states & 1)):
        if jumped:
            expected[2][log.actions[t], z] += 1
            expected[3][0, z] += 1
            expected[3][1, states[t - 1] >> 1] += t not in log.offsets
        else:
            expected[0 if rows[t] else 2][rows[t] or log.actions[t], z] += 1
            expected[1][log.actions[t - 1], z] += 1
            expected[3][2, z] += 1
    found = gibbs.count(log.offsets, log.actions, rows, states, 5, 4, 8)
    assert all(np.array_equal(*pair) for pair in zip(found, expected))
