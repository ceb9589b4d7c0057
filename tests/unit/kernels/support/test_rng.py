import itertools

import numpy as np
import pytest
import scipy.stats

from switchingflow.kernels.support import rng


@pytest.mark.parametrize("shape", [0.01, 0.7, 12.0])
def test_keyed_gamma_draws(shape):
    draws = [
        rng.log_gamma_draw(shape, stream)
        for stream in np.random.default_rng(3).integers(2**63, size=5000).astype(np.uint64)
    ]
    assert scipy.stats.kstest(draws, scipy.stats.loggamma(shape).cdf).pvalue > 0.001


def test_each_event_gets_its_own_uniform_sample_without_replacement():
    keys, places = np.repeat(np.arange(300, dtype=np.uint64), 20), np.tile(np.arange(20), 300)
    drawn = rng.samples(keys, places, 5, 3, rng.salt(0, "test"))
    found, counts = np.unique(drawn, axis=0, return_counts=True)
    assert (
        set(map(tuple, found)) == set(itertools.permutations(range(5), 3))
        and scipy.stats.chisquare(counts).pvalue > 0.001
    )
    assert np.array_equal(drawn[40:], rng.samples(keys[40:], places[40:], 5, 3, rng.salt(0, "test")))
    assert (drawn != rng.samples(keys, places, 5, 3, rng.salt(1, "test"))).mean() > 0.7
