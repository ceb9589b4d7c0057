import itertools

import numpy as np
import pytest

from switchingflow.kernels.features import ownership


def test_recall_matches_counting_outside_each_window():
    random, offsets, events = np.random.default_rng(0), np.array([0, 3, 40]), np.arange(40)
    ids, weights, wanted = random.integers(5, size=40), random.random(40), random.random(40) < 0.7
    vectors = random.integers(-99, 99, (5, 8)).astype(np.int8)
    found = ownership.recall(offsets, ids, weights, wanted, events - 4, events + 3, vectors, ids.astype(np.int32))
    for t in np.flatnonzero(wanted):
        own = events[(events < 3) == (t < 3)]
        kept = own[(own < t - 4) | (own >= t + 3)]
        profile, vector = weights[kept] @ vectors[ids[kept]], vectors[ids[t]].astype(float)
        since = min((t - s for s in own if s < t and ids[s] == ids[t]), default=2**20)
        cosine = profile @ vector / np.sqrt(profile @ profile * (vector @ vector) + 1)
        assert found[t] == pytest.approx(
            [weights[kept] @ (ids[kept] == ids[t]), weights[kept].sum(), cosine, since], abs=1e-5
        )


def test_recall_classes_matches_counting_outside_each_window():
    random, offsets, events = np.random.default_rng(0), np.array([0, 3, 3, 40]), np.arange(40)
    classes, weights, targets = random.integers(5, size=40), random.random(40), np.flatnonzero(random.random(40) < 0.7)
    found = ownership.recall_classes(offsets, classes, weights, targets, events - 4, events + 3, 6)
    for t, row in zip(targets, found, strict=True):
        kept = ((events < 3) == (t < 3)) & ((events < t - 4) | (events >= t + 3))
        assert row == pytest.approx(np.bincount(classes[kept], weights[kept], 6), abs=1e-5)


def test_the_chain_matches_a_sum_over_all_paths():
    random = np.random.default_rng(1)
    evidence, (enter, leave) = random.normal(size=8), random.uniform(0.05, 0.5, (2, 8))
    mass = np.zeros((6, 2))
    for path in itertools.product((0, 1), repeat=6):
        switch = np.where([0, *path[:-1]], leave[2:], enter[2:])
        mass[range(6), path] += np.where(np.diff(path, prepend=0), switch, 1 - switch).prod() * np.exp(
            evidence[2:] @ path
        )
    assert ownership.impostor_log_odds(np.array([0, 2, 8]), evidence, enter, leave)[2:] == pytest.approx(
        np.log(mass[:, 1] / mass[:, 0])
    )
