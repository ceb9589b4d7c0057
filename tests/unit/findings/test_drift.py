import numpy as np
import pytest

import gaussian
from switchingflow.findings import drift

CLUMPY = {"user_events": 40, "alike": 0.4}


def warnings(calibration, scores, alpha=0.05, own=gaussian.NONE, new_actions=0):
    cube = np.zeros((5, 4, 2), int)
    cube[4, 0, 0], cube[4, 3, 0] = len(scores) - new_actions, new_actions
    counts = gaussian.counts(gaussian.p_values(calibration.out_of_sample, scores), own, CLUMPY["user_events"])
    return " ".join(drift.warnings(calibration, counts, cube, alpha))


@pytest.fixture(scope="module")
def calibration():
    return gaussian.calibration(np.random.default_rng(0), popularity=np.zeros(50_000), **CLUMPY)


@pytest.mark.parametrize("alpha", [0.05, 0.01])
@pytest.mark.parametrize("n_events", [80, 800])
def test_ordinary_days_seldom_drift(calibration, alpha, n_events):
    random = np.random.default_rng(1)
    days = (gaussian.normal_scores(random, n_events, **CLUMPY) for _ in range(300))
    assert sum(bool(warnings(calibration, day, alpha)) for day in days) <= 6


@pytest.mark.parametrize(("shift", "n_events"), [(1.2, 800), (-1.5, 20_000)])
def test_a_change_either_way_is_drift_however_much_of_the_input_the_model_has_seen(calibration, shift, n_events):
    day = gaussian.normal_scores(np.random.default_rng(1), n_events, **CLUMPY) + shift
    assert "within alpha" in warnings(calibration, day, own=np.linspace(0.001, 1, 10 * n_events))


def test_a_few_glaring_outliers_are_not_drift_at_a_small_alpha(calibration):
    day = gaussian.normal_scores(np.random.default_rng(1), 20_000, **CLUMPY) + 9 * (np.arange(20_000) < 50)
    assert not warnings(calibration, day, 1e-5)
    assert "within 0.01" in warnings(calibration, day + 1, 1e-5)
    assert "new or rare action" in warnings(calibration, day, 1e-5, new_actions=1000)
