import numpy as np

from arrays_of import timelines_of
from switchingflow.data.sequences import MAX_PIECE


def test_windows_bound_the_length_and_keep_each_target_once():
    timelines = timelines_of([np.arange(5), np.arange(4 * MAX_PIECE), np.arange(3)])
    timelines = timelines.aimed_at(np.arange(MAX_PIECE + 17, timelines.n_events))
    windows = timelines.windows()
    assert np.array_equal(windows.ids[windows.targets], timelines.ids[timelines.targets])
    assert windows.lengths.max() <= MAX_PIECE + 10_000


def test_short_timelines_have_the_same_windows_beside_a_long_one():
    short = [np.arange(5), np.arange(4), np.arange(0), np.arange(3)]
    alone, beside = (
        timelines_of(each).aimed_at(np.array([1, 3, 11])).windows() for each in (short, [*short, np.arange(MAX_PIECE)])
    )
    assert alone.lengths.tolist() == [5, 3]
    assert all(np.array_equal(own, vars(beside)[name]) for name, own in vars(alone).items())
