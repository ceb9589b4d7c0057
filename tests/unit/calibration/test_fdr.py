import numpy as np
import pytest
import scipy.stats

from switchingflow.calibration.fdr import PValues, benjamini_hochberg_cutoff, cautious_share, outlier_share
from switchingflow.calibration.nulls import EmpiricalNull

seeds = pytest.mark.parametrize("seed", range(5))


@seeds
def test_benjamini_hochberg_matches_scipy(seed):
    random = np.random.default_rng(seed)
    p_values = np.concatenate([random.random(900), random.random(100) / 200]).round(3) * 0.999 + 0.0001
    cutoff = benjamini_hochberg_cutoff(PValues.of(p_values[:300]) + PValues.of(p_values[300:]), 0.1)
    assert np.array_equal(p_values <= cutoff, scipy.stats.false_discovery_control(p_values) <= 0.1)
    assert cutoff > 0 == benjamini_hochberg_cutoff(PValues.of(np.repeat([0.5, 0.9], 3)), 0.1)


@seeds
@pytest.mark.parametrize("share", [0, 0.02, 0.1])
def test_a_log_that_is_its_own_reference_gives_up_its_outliers(seed, share):
    random, labels = np.random.default_rng(seed), np.arange(50_000) < 50_000 * share
    scores = random.normal(size=50_000) + 3.5 * labels
    null = EmpiricalNull.of(scores)
    planted = null.p_values(random.normal(3.5, 1, 3000))
    assert outlier_share(planted, 50_000) == pytest.approx(share, rel=0.15)
    assert outlier_share(planted, 50_000, PValues.of(null.p_values(scores[~labels]))) == 0


@seeds
def test_the_cautious_share_is_nearer_the_truth_where_outliers_are_faint(seed):
    random = np.random.default_rng(seed)
    null = EmpiricalNull.of(random.normal(size=200_000) + 2.2 * (np.arange(200_000) < 10_000))
    planted = null.p_values(random.normal(2.2, 1, 20_000))
    assert 0.045 < cautious_share(planted, 200_000) < min(0.055, outlier_share(planted, 200_000))
