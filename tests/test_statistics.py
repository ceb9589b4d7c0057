import numpy as np
import pytest
import scipy.stats
from sklearn import metrics as reference

import naive
from switchingflow.stats import metrics
from switchingflow.stats.fdr import benjamini_hochberg_cutoff
from switchingflow.stats.friendship import bayesian_p_value, friendship_tests
from switchingflow.stats.nulls import Leveller, Null
from switchingflow.stats.users import TOLL, UserNull, stretches

seeds = pytest.mark.parametrize("seed", range(5))


def test_ties_count_against_flagging():
    null = Null.of(np.array([1.0, 2, 2, 3]))
    assert null.p_values(np.array([0.0, 2, 2.5, 3, 9])).tolist() == [1, 4 / 5, 2 / 5, 2 / 5, 1 / 5]


@seeds
def test_levelling_caps_a_noisy_group_and_leaves_a_quiet_one(seed):
    random, groups = np.random.default_rng(seed), np.repeat([0, 1, 2], 20_000)
    usual, (first, second) = random.normal(size=20_000), random.normal(size=(2, 60_000)) * np.array([1, 3, 0.3])[groups]
    levelled = Leveller.fit(first, groups, usual, raised=[])(second, groups)
    assert np.mean(Null.of(usual).p_values(levelled[groups == 1]) <= 0.05) == pytest.approx(0.05, abs=0.008)
    assert np.array_equal(levelled[(groups == 2) & (second > 0.5)], second[(groups == 2) & (second > 0.5)])
    raised = Leveller.fit(first, groups, usual, raised=[2])(second, groups)
    assert np.mean(Null.of(usual).p_values(raised[groups == 2]) <= 0.05) == pytest.approx(0.05, abs=0.008)
    assert (np.diff(levelled[groups == 1][np.argsort(second[groups == 1])]) >= -1e-12).all()


@seeds
def test_benjamini_hochberg_matches_scipy(seed):
    random = np.random.default_rng(seed)
    p_values = np.concatenate([random.random(900), random.random(100) / 200]).round(3) * 0.999 + 0.0001
    cutoff = benjamini_hochberg_cutoff(*np.unique(p_values, return_counts=True), 0.1)
    assert np.array_equal(p_values <= cutoff, scipy.stats.false_discovery_control(p_values) <= 0.1)
    assert cutoff > 0 == benjamini_hochberg_cutoff(np.array([0.5, 0.9]), np.array([3, 3]), 0.1)


@seeds
def test_the_stretch_is_the_best_of_all(seed):
    p_values = np.random.default_rng(seed).random(31) ** (seed + 0.5)
    found = stretches(np.array([0, 1, 31]), p_values)
    assert [each[1] for each in found] == pytest.approx(naive.best_stretch(-np.log(p_values[1:]) - TOLL))


@pytest.mark.parametrize("length", [1, 7, 40, 400])
def test_user_p_values_are_calibrated_under_dependence(length):
    random = np.random.default_rng(length)

    def normal(n_users, n_events):
        noise = random.normal(size=(n_users, n_events + 1))
        return np.arange(n_users + 1) * n_events, scipy.stats.norm.cdf((noise[:, 1:] + noise[:, :-1]).ravel() / 2**0.5)

    p_values = UserNull.fit(*normal(3000, 60)).p_values(stretches(*normal(3000, length))[0], np.full(3000, length))
    assert 0.025 < (p_values <= 0.05).mean() < 0.075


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


@seeds
def test_metrics_match_scikit_learn(seed):
    random = np.random.default_rng(seed)
    labels = random.random(500) < 0.2
    scores = (random.normal(size=500) + labels).round(1)
    assert metrics.auc(labels, scores) == pytest.approx(reference.roc_auc_score(labels, scores))
    found = metrics.confusion(labels, scores > 1)
    assert [found[name] for name in ("precision", "recall", "f1")] == pytest.approx(
        reference.precision_recall_fscore_support(labels, scores > 1, average="binary")[:3]
    )
