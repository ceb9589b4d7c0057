"""The kernels behind floods, against slow and obvious versions."""

import itertools

import numpy as np
import pytest

from switchingflow.data.sequences import offsets_of
from switchingflow.kernels import bursts

WINDOWS, PACES, ALLOWANCE = np.array([4, 30, 200]), np.array([0.5, 2.0, 8.0]), 8.0
LULL = 16


def some_series(seed):
    random = np.random.default_rng(seed)
    gaps = [np.repeat(random.choice([0, 1, 3, 40], n), random.integers(1, 40, n)) for n in (0, 1, 6, 12)]
    return offsets_of([len(each) for each in gaps]), np.concatenate([each.cumsum() - 300 for each in gaps])


@pytest.mark.parametrize("seed", range(5))
def test_peaks_are_the_most_events_in_any_window_of_a_period(seed):
    offsets, clock = some_series(seed)
    firsts, periods, peaks = bursts.period_peaks(offsets, clock, WINDOWS, 200)
    for series, (start, end) in enumerate(itertools.pairwise(offsets)):
        own, rows = clock[start:end], slice(*firsts[series : series + 2])
        assert periods[rows].tolist() == sorted(set(own // 200))
        for period, found in zip(periods[rows], peaks[rows]):
            times = own[own // 200 == period]
            assert found.tolist() == [max(((times >= t) & (times < t + w)).sum() for t in times) for w in WINDOWS]


def test_highest_is_the_value_of_that_rank():
    random = np.random.default_rng(0)
    offsets, ranks = offsets_of(random.integers(0, 9, 50)), random.integers(0, 6, 50)
    peaks = random.integers(0, 1000, (offsets[-1], 3)).astype(np.int32)
    for found, rank, (start, end) in zip(bursts.highest(offsets, peaks, ranks), ranks, itertools.pairwise(offsets)):
        expected = np.sort(peaks[start:end], axis=0)[-rank] if 0 < rank <= end - start else [0, 0, 0]
        assert found.tolist() == list(expected)


def stretches(times, pace):
    """From each start, the number of events less those that the pace allows, until that falls too far."""
    start = 0
    while start < len(times):
        leads = np.arange(1, len(times) - start + 1) - (times[start:] - times[start]) / pace
        ends = [i for i in range(1, len(leads)) if leads[i] - 1 <= max(leads[:i].max() - LULL, 0)]
        length = min(ends, default=len(leads))
        yield start, start + int(leads[:length].argmax())
        start += length


@pytest.mark.parametrize("seed", range(5))
def test_bursts_hold_so_many_times_the_usual(seed):
    (offsets, clock), usual = some_series(seed), np.array([2.0, 5.0, 9.0])
    excess, first, last = bursts.bursts(
        offsets, clock, np.ones(len(clock)), WINDOWS, np.tile(usual, (4, 1)), PACES, ALLOWANCE, LULL
    )
    expected = np.ones(len(clock))
    for (start, end), pace in itertools.product(itertools.pairwise(offsets), PACES):
        for a, b in stretches(clock[start:end], pace):
            span, own = max(clock[start + b] - clock[start + a], 1), expected[start + a : start + b + 1]
            room = np.exp(np.interp(np.log(span), np.log(WINDOWS), np.log(usual))) * max(span / WINDOWS[-1], 1)
            own *= max((np.maximum(1 / own, 0.5) / own).sum() / (room + ALLOWANCE), 1)
    assert excess == pytest.approx(expected) and excess.max() > 2
    assert ((first <= np.arange(len(clock))) & (np.arange(len(clock)) <= last) & ((last > first) == (excess > 1))).all()
