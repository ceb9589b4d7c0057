import numpy as np
import pytest
import scipy.stats

import naive
from switchingflow.stats.users import TOLL, UserNull, stretches

seeds = pytest.mark.parametrize("seed", range(5))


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
