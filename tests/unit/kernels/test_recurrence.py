import itertools

import numpy as np
import pytest

from switchingflow.data.sequences import offsets_of
from switchingflow.kernels import recurrence


def some_peaks(seed):
    random = np.random.default_rng(seed)
    periods = [np.flatnonzero(random.random(100) < share) for share in (0, 0.05, 0.5, 1)]
    offsets = offsets_of([len(each) for each in periods])
    return offsets, np.concatenate(periods), random.integers(1, 99, (offsets[-1], 3), np.int32)


@pytest.mark.parametrize("seed", range(3))
def test_a_lasting_count_is_the_best_of_all_pairs_that_lie_far_apart(seed):
    (offsets, periods, counts), apart = some_peaks(seed), np.array([3, 0, 60, 14])
    for series, found in enumerate(recurrence.lasting(offsets, periods, counts, apart)):
        pairs = itertools.product(range(offsets[series], offsets[series + 1]), repeat=2)
        reached = [np.minimum(counts[a], counts[b]) for a, b in pairs if periods[b] - periods[a] >= apart[series]]
        assert found.tolist() == np.max([[0, 0, 0], *reached], axis=0).tolist()


@pytest.mark.parametrize(("cycle", "slack"), [(7.0, 0.0), (30.44, 4.0)])
def test_a_recurring_count_is_the_second_highest_of_four_cycles(cycle, slack):
    (offsets, periods, counts), (series, asked) = some_peaks(0), np.indices((4, 120)).reshape(2, -1)
    found = recurrence.recurring(offsets, periods, counts, series, asked, cycle, slack)
    owners = np.repeat(np.arange(4), np.diff(offsets))
    for one, day, own in zip(series, asked, found):
        masks = [(owners == one) & (np.abs(periods - day - k * cycle) <= slack) for k in (-2, -1, 1, 2)]
        assert own.tolist() == np.sort([counts[mask].max(axis=0, initial=0) for mask in masks], axis=0)[-2].tolist()
