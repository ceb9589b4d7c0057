import numpy as np
import pytest
import scipy.stats

from switchingflow.stats.friendship import bayesian_p_value, friendship_tests


def test_friendship_tests_on_a_case_worked_by_hand():
    # Of C(8, 4) = 70 ways to flag four of eight likes, 16 + 1 flag three or more of the four friends', and as many
    # one or none.
    found = friendship_tests(np.array([[3, 1], [1, 3]]))
    assert (found["odds_ratio"], found["fisher_p"]) == pytest.approx((9, 34 / 70))
    # With c = 2, P(friend | outlier) is Beta(2, 1), whose distribution function is x^2. P(friend) is Beta(1.5, 1.5),
    # so the p-value is its second moment: 1.5 * 2.5 / (3 * 4).
    assert bayesian_p_value(np.array([[1, 0], [0, 1]]), prior_weight=2) == pytest.approx(5 / 16, abs=1e-4)


def test_the_bayesian_test_matches_sampling_and_knows_the_direction():
    table = np.array([[14, 86], [90, 810]])
    outliers = scipy.stats.dirichlet((table + table.sum(axis=0) / 1000).ravel()).rvs(200_000, 0)
    overall = scipy.stats.beta(104.104, 896.896).rvs(200_000, 1)
    assert bayesian_p_value(table) == pytest.approx(
        np.mean(outliers[:, 0] / outliers[:, :2].sum(axis=1) <= overall), abs=0.004
    )
    backwards = friendship_tests(np.array([[1, 99], [200, 700]]))
    assert backwards["fisher_p"] < 1e-6 and backwards["bayesian_p"] > 0.99
