import numpy as np
import pytest
import scipy.stats

import naive
from switchingflow.calibration.users import ScoredUsers, UserEvidence, UserNull, UserRule
from switchingflow.data.sequences import offsets_of

seeds = pytest.mark.parametrize("seed", range(5))


def evidence(lengths, scores):
    return ScoredUsers(offsets_of(lengths), scores, scipy.stats.norm.sf(scores / 2), np.zeros(len(lengths)))


def normal(random, n_users):
    """Neighbouring scores depend on each other, and each user has a level of their own."""
    lengths = np.exp(random.uniform(0, 5.5, n_users)).astype(int)
    noise = random.normal(size=lengths.sum() + 1)
    return evidence(lengths, 1.3 * (noise[1:] + noise[:-1]) + np.repeat(random.normal(0, 0.7, n_users), lengths))


@seeds
def test_the_stretch_is_the_best_of_all(seed):
    given = evidence([1, 30], np.random.default_rng(seed).normal(seed, 2, 31))
    found = UserEvidence.of(UserRule(), *given)
    best = naive.best_stretch(-np.log(given[2][1:]) - UserRule().penalty)
    assert (found.stretch_score[1], found.stretch_start[1], found.stretch_end[1]) == pytest.approx(best)


@pytest.mark.parametrize("seed", range(2))
def test_p_values_hold_for_short_and_long_users_and_stop_where_calibration_does(seed):
    random = np.random.default_rng(seed)
    null, users = UserNull.fit(normal(random, 20_000), False), UserEvidence.of(UserRule(), *normal(random, 40_000))
    p_values = null.p_values(users)[1]
    for own in (users.events < 4, users.events > 60):
        assert all((p_values[own] <= alpha).mean() < 1.5 * alpha for alpha in (0.05, 0.01, 0.001))
    assert (p_values <= 0.05).mean() > 0.025
    scores, p_values = null.p_values(UserEvidence.of(UserRule(), *evidence([3, 3], np.repeat([45.0, 49.0], 3))))
    assert p_values.tolist() == [1 / 20_001] * 2 and scores[0] < scores[1]


def test_one_bad_step_a_run_and_a_raised_level_all_stand_out():
    random = np.random.default_rng(0)
    null, scores = UserNull.fit(normal(random, 5000), False), random.normal(0, 2, 5 + 200 + 100)
    scores[2], scores[100:130], scores[205:] = 13, 8, scores[205:] + 3
    assert (null.p_values(UserEvidence.of(UserRule(), *evidence([5, 200, 100], scores)))[1] < 0.01).all()
