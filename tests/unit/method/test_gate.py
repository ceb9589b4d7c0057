from types import SimpleNamespace

import numpy as np
import pytest

from switchingflow.method import gate
from switchingflow.method.reference import Calibration
from switchingflow.options.running import PublishSettings

EVEN = np.linspace(0, 1, 4000)


def calibration(power=0.9, later=EVEN):
    checks = {"p": EVEN, "later_p": later, "planted_p": np.where(power > EVEN, 0.01, 0.5)}
    return Calibration("both", *[SimpleNamespace()] * 5, checks)


@pytest.mark.parametrize(
    ("candidate", "in_use", "cause"),
    [
        (calibration(), calibration(0.95), "None"),
        (calibration(later=EVEN / 3), None, "flags 15.00% of the later ones"),
        (calibration(0.1), None, "below --min-power"),
        (calibration(0.6), calibration(0.9), "the version in use 90%"),
    ],
)
def test_each_thing_that_can_go_wrong_is_named(candidate, in_use, cause):
    assert cause in str(gate.objection(candidate, in_use, 0.05, PublishSettings()))
