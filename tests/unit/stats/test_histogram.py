import functools
import operator

import numpy as np
import pytest

from switchingflow.stats.histogram import MOST_BARS, Histogram


@pytest.mark.parametrize("span", [1, 50, 10**6, 10**15])
def test_histograms_of_parts_add_up_to_that_of_the_whole(span):
    times = np.sort(np.random.default_rng(0).integers(span, size=500)) - 7
    total = functools.reduce(operator.add, map(Histogram.of, np.split(times, [0, 3, 3, 40, 499])))
    assert total.counts.tolist() == Histogram.of(times).counts.tolist()
    assert total.counts.sum() == 500 and min(span, MOST_BARS / 2) <= len(total.counts) <= MOST_BARS
