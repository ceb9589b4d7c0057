import numpy as np
import pytest

from switchingflow.stats.nulls import EmpiricalNull, GroupQuantileMap

seeds = pytest.mark.parametrize("seed", range(5))


def test_ties_count_against_flagging():
    null = EmpiricalNull.of(np.array([1.0, 2, 2, 3]))
    assert null.p_values(np.array([0.0, 2, 2.5, 3, 9])).tolist() == [1, 4 / 5, 2 / 5, 2 / 5, 1 / 5]


@seeds
def test_levelling_caps_a_noisy_group_and_leaves_a_quiet_one(seed):
    random, groups = np.random.default_rng(seed), np.repeat([0, 1, 2], 20_000)
    usual, (first, second) = random.normal(size=20_000), random.normal(size=(2, 60_000)) * np.array([1, 3, 0.3])[groups]
    levelled = GroupQuantileMap.fit(first, groups, usual, raised=[])(second, groups)
    assert np.mean(EmpiricalNull.of(usual).p_values(levelled[groups == 1]) <= 0.05) == pytest.approx(0.05, abs=0.008)
    assert np.array_equal(levelled[(groups == 2) & (second > 0.5)], second[(groups == 2) & (second > 0.5)])
    raised = GroupQuantileMap.fit(first, groups, usual, raised=[2])(second, groups)
    assert np.mean(EmpiricalNull.of(usual).p_values(raised[groups == 2]) <= 0.05) == pytest.approx(0.05, abs=0.008)
    assert (np.diff(levelled[groups == 1][np.argsort(second[groups == 1])]) >= -1e-12).all()
