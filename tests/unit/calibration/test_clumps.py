import numpy as np
import pytest

from switchingflow.calibration.clumps import Count, UsualRate, design_effect

N = 100_000
EVENTS = np.arange(N)


def baseline(marks, user_events, day_events=N):
    return UsualRate(marks.mean(), marks, EVENTS % user_events == 0, EVENTS // day_events)


@pytest.mark.parametrize(("clump", "longest", "due"), [(1, 100, 1), (10, 100, 10), (10, 5, 5)])
def test_the_design_effect_is_the_size_of_a_clump_as_far_as_a_run_holds_it(clump, longest, due):
    marks = np.repeat(np.random.default_rng(0).random(N // clump) < 0.05, clump)
    assert design_effect(marks, EVENTS % 100 == 0, longest) == pytest.approx((due, longest), rel=0.12)


def test_users_who_move_together_on_a_day_count_as_one():
    random = np.random.default_rng(0)
    marks = random.random(N) < np.repeat(random.beta(2, 38, 100), 1000)
    assert baseline(marks, 1).clumping(1000, 1) == pytest.approx(1)
    assert baseline(marks, 1, 1000).clumping(1000, 1) == pytest.approx(1 + 999 / 41, rel=0.3)


@pytest.mark.parametrize("n_users", [3, 20, 200])
def test_ordinary_days_of_clumpy_users_seldom_alarm_and_changed_ones_do(n_users):
    random = np.random.default_rng(0)
    usual = baseline(random.random(N) < np.repeat(random.beta(0.25, 4.75, N // 50), 50), 50)

    def alarms(a, b, test):
        days = random.binomial(50, random.beta(a, b, (400, n_users))).sum(axis=1)
        return np.mean([test(Count(marked, 50 * n_users, 50)) for marked in days])

    assert alarms(0.25, 4.75, usual.is_exceeded) <= 0.015 and alarms(0.25, 4.75, usual.is_undercut) <= 0.015
    assert alarms(9, 1, usual.is_exceeded) == 1
    assert usual.is_undercut(Count(0, 50 * n_users, 50)) == (n_users == 200)
