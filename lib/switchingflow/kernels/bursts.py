"""Counts in windows, and the bursts that exceed them. A series is events with a clock that never runs backwards."""

import numpy as np

from switchingflow.kernels.support.jit import inline, kernel


@kernel
def period_peaks(
    offsets: np.ndarray, clock: np.ndarray, windows: np.ndarray, period: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The most events in any window of each length, for each period in which a series has any.

    Returns each series' offsets into those periods, their numbers, and [periods, windows].
    """
    firsts, peaks, n = np.zeros(len(offsets), np.int64), np.zeros((len(clock), len(windows)), np.int32), 0
    numbers = np.empty(len(clock), np.int64)
    for series in range(len(offsets) - 1):
        start, end = offsets[series], offsets[series + 1]
        while start < end:
            stop, next_period = start, (clock[start] // period + 1) * period
            while stop < end and clock[stop] < next_period:
                stop += 1
            for w in range(len(windows)):
                oldest, most = start, 0
                for t in range(start, stop):
                    while clock[t] - clock[oldest] >= windows[w]:
                        oldest += 1
                    most = max(most, t - oldest + 1)
                peaks[n, w] = most
            numbers[n], start, n = clock[start] // period, stop, n + 1
        firsts[series + 1] = n
    return firsts, numbers[:n], peaks[:n]


@inline
def _usual_in(span: float, windows: np.ndarray, usual: np.ndarray) -> float:
    """Between two windows it follows a power law, and beyond the longest it grows in proportion."""
    if span <= windows[0]:
        return usual[0]
    for w in range(1, len(windows)):
        if span <= windows[w]:
            share = np.log(span / windows[w - 1]) / np.log(windows[w] / windows[w - 1])
            return usual[w - 1] * (usual[w] / usual[w - 1]) ** share
    return usual[-1] * span / windows[-1]


@inline
def _counted_as(excess: float) -> float:
    """The weight of an event whose burst holds so many times too much: the burst then fills half of its room."""
    return max(1 / excess, 0.5) / excess


@kernel
def bursts(
    offsets: np.ndarray,
    clock: np.ndarray,
    weights: np.ndarray,
    windows: np.ndarray,
    usual: np.ndarray,
    paces: np.ndarray,
    allowance: float,
    longest_lull: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each event: how many times the usual number its bursts hold, and the first and last event of its largest.

    A burst is a stretch that keeps ahead of a pace, the time for one event, as in a leaky bucket. It may hold what is
    `usual` for its series in so long a time, plus the allowance. Paces go from fast to slow, and the events of a burst
    that holds too much then count for less than it may hold. So a flood is not blamed on the events around it.
    A burst ends once it has fallen `longest_lull` events behind its pace.
    """
    excess, largest = np.ones(len(clock)), np.zeros(len(clock))
    firsts, lasts = np.arange(len(clock)), np.arange(len(clock))
    for series in range(len(offsets) - 1):
        end = offsets[series + 1]
        for pace in paces:
            first = offsets[series]
            while first < end:
                last, t, lead, most = first, first + 1, 1.0, 1.0
                while t < end:
                    lead -= (clock[t] - clock[t - 1]) / pace
                    if lead <= max(most - longest_lull, 0.0):
                        break
                    lead += 1
                    if lead > most:
                        last, most = t, lead
                    t += 1
                if last - first + 1 > allowance:
                    room = _usual_in(float(clock[last] - clock[first]), windows, usual[series]) + allowance
                    held = 0.0
                    for e in range(first, last + 1):
                        held += weights[e] * _counted_as(excess[e])
                    for e in range(first, last + 1 if held > room else first):
                        excess[e] *= held / room
                        if (last - first + 1) / room > largest[e]:
                            largest[e], firsts[e], lasts[e] = (last - first + 1) / room, first, last
                first = t
    return excess, firsts, lasts


@kernel
def highest(offsets: np.ndarray, peaks: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """For each group of rows and each column, the value of this rank, counted from 1; 0 if there are fewer."""
    out = np.zeros((len(ranks), peaks.shape[1]))
    for group in range(len(ranks)):
        start, end = offsets[group], offsets[group + 1]
        for column in range(peaks.shape[1] if 0 < ranks[group] <= end - start else 0):
            low, high = 0, 1
            for row in range(start, end):
                high = max(high, peaks[row, column])
            while low < high:  # the largest count that so many rows reach
                middle, n = (low + high + 1) // 2, 0
                for row in range(start, end):
                    n += peaks[row, column] >= middle
                low, high = (middle, high) if n >= ranks[group] else (low, middle - 1)
            out[group, column] = low
    return out
