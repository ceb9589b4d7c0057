import numpy as np
import pytest

import logs
from arrays_of import packed
from switchingflow.data.holdout import Holdout


def held(log, complete=False):
    block = packed(log)
    times = np.repeat(block.times[block.offsets[:-1]], np.diff(block.offsets)) if complete else block.times
    marks = Holdout.plan(len(block.keys), len(log), times, complete, 0).marked(block).held
    # The block has its users in the order of their keys, and the log in that of their names.
    return marks[np.argsort(np.repeat(block.users.to_pylist(), np.diff(block.offsets)), kind="stable")]


def test_real_times_are_cut_by_the_calendar_and_a_counter_by_user():
    cases = logs.process_log(300)
    assert cases.time[held(cases)].min() > cases.time[~held(cases)].max()
    assert held(cases).mean() == pytest.approx(0.2, abs=0.01)
    counted = logs.genre_log()
    assert set(counted.user[held(counted)]) == set(counted.user) and held(counted)[counted.time >= 32].all()


@pytest.mark.parametrize("dated", [False, True])
def test_finished_cases_are_held_out_whole(dated):
    cases = logs.process_log(300)
    shares = (
        cases.assign(held=held(cases if dated else cases.assign(time=cases.index), True)).groupby("user").held.mean()
    )
    assert set(shares) == {0, 1} and shares.mean() == pytest.approx(0.25, abs=0.07)
    assert shares.is_monotonic_increasing == dated
