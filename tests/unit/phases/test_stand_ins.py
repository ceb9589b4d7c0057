import numpy as np
import pytest

from switchingflow.calibration import groups
from switchingflow.data.histories import gaps_of
from switchingflow.data.sequences import Timelines, offsets_of
from switchingflow.phases.calibrate import stand_ins


@pytest.fixture(scope="module")
def held_out():
    """Ten users with 30 stored events, and 70 held out over 40 days."""
    random, offsets = np.random.default_rng(0), offsets_of([100] * 10)
    times = np.sort(random.uniform(20_000, 20_057, (10, 100)) * groups.DAY).astype(np.int64).ravel()
    t = Timelines.of(offsets, np.arange(10, dtype=np.uint64), np.arange(1000))
    history_index = np.where(t.positions < 30, t.positions, -1).astype(np.int32)
    return t.replace(times=times, gaps=gaps_of(times, offsets), history_index=history_index).aimed_at(t.positions >= 30)


@pytest.mark.parametrize("context_days", [0, 3])
def test_a_day_has_the_history_its_context_and_nothing_after_it(held_out, context_days):
    cut, day = stand_ins.days(held_out, context_days, 10**6, 0), held_out.times // groups.DAY
    due = []
    for user, last in sorted(set(zip(held_out.owners[held_out.targets], day[held_out.targets]))):
        own = held_out.owners == user
        judged = own & held_out.is_target & (day <= last) & (day >= last - context_days)
        if not context_days or (day[judged] < last).any():
            due.append(np.flatnonzero(judged | (own & ~held_out.is_target)).tolist())
    assert [each.tolist() for each in np.split(cut.ids, cut.offsets[1:-1])] == due
    assert np.array_equal(cut.gaps, gaps_of(cut.times, cut.offsets))
    assert (groups.groups_of(cut, False) & groups.ONE_DAY > 0).all() == (not context_days)


def test_days_are_drawn_up_to_the_budget(held_out):
    assert 100 <= len(stand_ins.days(held_out, 0, 100, 0).targets) < 110
