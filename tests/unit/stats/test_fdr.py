import numpy as np
import pytest
import scipy.stats

from switchingflow.stats.fdr import benjamini_hochberg_cutoff

seeds = pytest.mark.parametrize("seed", range(5))


@seeds
def test_benjamini_hochberg_matches_scipy(seed):
    random = np.random.default_rng(seed)
    p_values = np.concatenate([random.random(900), random.random(100) / 200]).round(3) * 0.999 + 0.0001
    cutoff = benjamini_hochberg_cutoff(*np.unique(p_values, return_counts=True), 0.1)
    assert np.array_equal(p_values <= cutoff, scipy.stats.false_discovery_control(p_values) <= 0.1)
    assert cutoff > 0 == benjamini_hochberg_cutoff(np.array([0.5, 0.9]), np.array([3, 3]), 0.1)
