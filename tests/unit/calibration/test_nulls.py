import numpy as np
import pytest

from switchingflow.calibration.nulls import STAND_IN, EmpiricalNull, GroupedNull

seeds = pytest.mark.parametrize("seed", range(5))


def test_ties_count_against_flagging():
    null = EmpiricalNull.of(np.array([1.0, 2, 2, 3]))
    assert null.p_values(np.array([0.0, 2, 2.5, 3, 9])).tolist() == [1, 4 / 5, 2 / 5, 2 / 5, 1 / 5]


def grouped(scores, groups, **rules):
    return GroupedNull(GroupedNull.count(scores, groups, 256), 256, **rules)


@seeds
def test_p_values_are_the_conformal_ones_of_each_group(seed):
    random = np.random.default_rng(seed)
    groups, asked = random.integers(3, size=3000), random.integers(3, size=200)
    scores, new = (np.floor(random.normal(each) * 16) / 16 for each in (groups, asked))
    higher = (groups == asked[:, None]) & (scores >= new[:, None])
    due = (higher.sum(axis=1) + 1) / (np.bincount(groups)[asked] + 1)
    assert grouped(scores, groups).p_values(new, asked)[higher.any(axis=1)] == pytest.approx(due[higher.any(axis=1)])


@pytest.mark.parametrize(("n_wide", "alpha"), [(400, 0.05), (400, 0.01), (5000, 0.001)])
def test_a_small_group_with_wider_scores_holds_its_rate(n_wide, alpha):
    random, rates = np.random.default_rng(0), []
    groups = np.repeat([0, 1], [20_000, n_wide])
    for _ in range(200):
        null = grouped(random.normal(size=len(groups)) * (1 + 2 * groups), groups)
        rates.append((null.p_values(3 * random.normal(size=5000), np.ones(5000, int)) <= alpha).mean() / alpha)
    assert 0.88 < np.mean(rates) < 1.08


def test_a_score_above_its_whole_group_is_ranked_in_its_family_and_then_among_all():
    scores = np.concatenate([np.zeros(199), np.zeros(799), [5], np.zeros(8999), [9]])
    null = grouped(scores, np.repeat([2, 3, 0], [199, 800, 9000]), family=2)
    found = null.p_values(np.array([0.0, 4, 8, 1e9]), np.full(4, 2))
    assert found == pytest.approx([1, 2 / 1000, 2 / 10_000, 1 / 10_000])


def test_stand_ins_count_for_their_own_group_but_make_no_p_value_finer():
    null = grouped(np.repeat([0.0, 5, 0], [1000, 500, 4500]), np.repeat([0, 2 + STAND_IN], [1000, 5000]), family=2)
    assert null.p_values(np.array([4.0, 4, 9]), np.array([0, 2, 2])) == pytest.approx([1 / 1001, 501 / 5001, 1 / 1001])


def test_an_event_that_is_in_its_own_reference_counts_once():
    scores, groups = np.arange(1000.0), np.zeros(1000, int)
    assert grouped(scores, groups, is_whole_log=True).p_values(scores, groups) == pytest.approx(1 - scores / 1000)


def test_counts_add_up_to_the_null_of_all_the_events():
    scores, groups = np.random.default_rng(0).normal(size=3000), np.zeros(3000, int)
    parts = GroupedNull(GroupedNull.count(scores[:700], 0, 256) + GroupedNull.count(scores[700:], 0, 256), 256)
    assert np.array_equal(parts.p_values(scores, groups), grouped(scores, groups).p_values(scores, groups))
