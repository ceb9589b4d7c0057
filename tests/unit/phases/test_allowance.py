import numpy as np
import pytest

from switchingflow.calibration.nulls import GroupedNull
from switchingflow.phases.calibrate import allowance


@pytest.mark.parametrize(("shift", "due"), [(-1, 0), (0.47, 0.5), (5, 1)])
def test_the_allowance_is_how_far_later_scores_have_risen_within_bounds(shift, due):
    earlier, later = np.random.default_rng(0).normal(size=(2, 200_000))
    null = GroupedNull(GroupedNull.count(earlier, 0, 256), 256)
    assert allowance.for_ageing(null, later + shift, np.zeros(len(later), int), np.arange(len(later)) // 100) == due


def test_one_odd_user_is_no_ageing():
    earlier, later = np.random.default_rng(0).normal(size=(2, 200_000))
    null, users = GroupedNull(GroupedNull.count(earlier, 0, 256), 256), np.arange(len(later)) // 4000
    assert allowance.for_ageing(null, later + 9 * (users == 7), 0 * users, users) <= 0.05
