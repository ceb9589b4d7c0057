import numpy as np
import pytest

from switchingflow.stats.nulls import EmpiricalNull, GroupedNull

seeds = pytest.mark.parametrize("seed", range(5))


def test_ties_count_against_flagging():
    null = EmpiricalNull.of(np.array([1.0, 2, 2, 3]))
    assert null.p_values(np.array([0.0, 2, 2.5, 3, 9])).tolist() == [1, 4 / 5, 2 / 5, 2 / 5, 1 / 5]


def grouped(scores, groups, **rules):
    return GroupedNull(GroupedNull.count(scores, groups, 256), 256, **rules)


@seeds
@pytest.mark.parametrize("n_wide", [400, 20_000])
def test_a_group_with_wider_scores_holds_every_alpha_however_few_its_events(seed, n_wide):
    random, rates = np.random.default_rng(seed), []
    groups = np.repeat([0, 1], [50_000, n_wide])
    for _ in range(20):
        null = grouped(random.normal(size=len(groups)) * (1 + 2 * groups), groups)
        p_values = null.p_values(3 * random.normal(size=20_000), np.ones(20_000, int))
        rates.append([(p_values <= alpha).mean() / alpha for alpha in (0.05, 0.01, 0.001)])
    assert (np.mean(rates, axis=0) < 1.25).all() and (np.mean(rates, axis=0)[:2] > 0.6).all()


def test_a_capped_group_is_flagged_only_where_it_stands_out_among_all():
    scores, groups = np.random.default_rng(0).normal(size=20_000), np.arange(20_000) % 2
    scores *= 1 - 0.7 * groups
    free, capped = (grouped(scores, groups, capped=each).p_values(scores, groups)[1::2] for each in ((), (1,)))
    assert (free <= 0.05).mean() == pytest.approx(0.05, abs=0.003) and (capped <= 0.05).mean() < 0.001


def test_counts_add_up_to_the_null_of_all_the_events():
    scores, groups = np.random.default_rng(0).normal(size=3000), np.zeros(3000, int)
    parts = GroupedNull(GroupedNull.count(scores[:700], 0, 256) + GroupedNull.count(scores[700:], 0, 256), 256)
    on_grid = np.floor(scores * 256)
    at_least = (on_grid >= on_grid[:, None]).sum(axis=1)
    assert parts.p_values(scores, groups) == pytest.approx(at_least / 3001 + (at_least == 3000) / 3001)


@seeds
def test_small_groups_use_up_a_small_alpha_between_them(seed):
    random, groups, rates = np.random.default_rng(seed), np.arange(15_000) % 10, []
    for _ in range(20):
        null = grouped(random.exponential(1 + groups / 3), groups)
        later = np.tile(groups, 3)
        rates.append((null.p_values(random.exponential(1 + later / 3), later) <= 0.001).mean() / 0.001)
    assert 0.8 < np.mean(rates) < 1.2


def test_one_odd_user_in_a_small_family_does_not_decide_its_rate():
    scores, groups = np.append(np.zeros(2000), [*np.zeros(51), 9]), np.repeat([2, 0], [2000, 52])
    assert grouped(scores, groups, family=2).p_values(np.array([5.0]), np.array([0])) > 0.05


def test_the_far_margin_raises_only_the_rarest_scores():
    scores, groups = np.random.default_rng(0).exponential(size=1_000_000), np.zeros(3, int)
    null, asked = grouped(scores, 0), -np.log([0.01, 1e-4, 2e-5])
    ratios = null.with_far_margin().p_values(asked, groups) / null.p_values(asked, groups)
    assert ratios[0] == 1 and 1.2 < ratios[1] < ratios[2] < 3
    assert null.with_far_margin().overall.values[-1] == null.overall.values[-1]  # a bounded score can still be flagged
