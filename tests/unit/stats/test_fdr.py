import numpy as np
import pytest
import scipy.stats

from switchingflow.stats.fdr import benjamini_hochberg_cutoff, outlier_share, own_log_cutoff
from switchingflow.stats.nulls import EmpiricalNull

seeds = pytest.mark.parametrize("seed", range(5))


@seeds
def test_benjamini_hochberg_matches_scipy(seed):
    random = np.random.default_rng(seed)
    p_values = np.concatenate([random.random(900), random.random(100) / 200]).round(3) * 0.999 + 0.0001
    cutoff = benjamini_hochberg_cutoff(*np.unique(p_values, return_counts=True), 0.1)
    assert np.array_equal(p_values <= cutoff, scipy.stats.false_discovery_control(p_values) <= 0.1)
    assert cutoff > 0 == benjamini_hochberg_cutoff(np.array([0.5, 0.9]), np.array([3, 3]), 0.1)


@seeds
@pytest.mark.parametrize("share", [0, 0.02, 0.1])
def test_a_log_that_is_its_own_reference_gives_up_its_outliers(seed, share):
    random, labels = np.random.default_rng(seed), np.arange(50_000) < 50_000 * share
    scores = random.normal(size=50_000) + 3.5 * labels
    null = EmpiricalNull.of(scores)
    planted = null.p_values(random.normal(3.5, 1, 3000))
    flagged = null.p_values(scores) <= own_log_cutoff(planted, 50_000, 0.2)
    assert outlier_share(planted, 50_000) == pytest.approx(share, rel=0.15)
    assert (~labels[flagged]).sum() <= 0.25 * flagged.sum() and labels[flagged].sum() >= 0.6 * labels.sum()


@seeds
def test_faint_outliers_do_not_take_normal_events_with_them(seed):
    random, labels = np.random.default_rng(seed), np.arange(200_000) < 10_000
    scores = random.normal(size=len(labels)) + 1.9 * labels
    null = EmpiricalNull.of(scores)
    flagged = null.p_values(scores) <= own_log_cutoff(null.p_values(random.normal(1.9, 1, 5000)), len(labels), 0.2)
    assert (~labels[flagged]).sum() <= 0.35 * flagged.sum()
