import numpy as np
import pytest

import gaussian
from switchingflow.findings import gate
from switchingflow.options.running import PublishSettings

EVEN = np.linspace(0, 1, 25_000)


def calibration(power=0.9, seed=0, **options):
    return gaussian.calibration(np.random.default_rng(seed), planted_p=np.where(power > EVEN, 0.01, 0.5), **options)


@pytest.mark.parametrize(
    ("candidate", "in_use", "alpha", "cause"),
    [
        (calibration(), calibration(0.95), 0.05, "None"),
        (calibration(), None, 3e-5, "None"),
        (calibration(), None, 1e-5, "could flag nothing"),
        (calibration(n=100), None, 0.05, "too few"),
        (calibration(later_p=EVEN / 3), None, 0.05, "flags 15.00% of the later ones"),
        (calibration(later_p=EVEN / 3), None, 3e-5, "flags 3.00% of the later ones"),
        (calibration(0.1), None, 0.05, "below --min-power"),
        (calibration(0.6), calibration(0.9), 0.05, "the version in use 90%"),
    ],
)
def test_each_thing_that_can_go_wrong_is_named(candidate, in_use, alpha, cause):
    assert cause in str(gate.objection(candidate, in_use, alpha, PublishSettings()))


def test_a_few_odd_users_do_not_stop_a_model():
    candidates = [calibration(seed=seed, n=6000, user_events=100, alike=0.6) for seed in range(100)]
    assert sum(each.later_rate(0.01) > 0.02 for each in candidates) > 6
    assert sum(gate.objection(each, None, 0.01, PublishSettings()) is not None for each in candidates) <= 3
